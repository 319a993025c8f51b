import datetime
import hashlib

import numpy as np
import polars as pl
import pytest

DAYS = [datetime.datetime(2024, 3, 1) + datetime.timedelta(days=day) for day in range(40)]
COMMITS = [hashlib.sha1(bytes([day])).hexdigest()[:10] for day in range(40)]


def history(**steps):
    """Three benchmarks with 1% of noise. Each of `steps` is a day and a factor."""
    random = np.random.default_rng(0)
    columns = {}
    for name, level in (("parse", 100), ("render", 2), ("save", 5000)):
        day, factor = steps.get(name, (0, 1))
        columns[name] = level * random.normal(1, 0.01, 40) * np.where(np.arange(40) >= day, factor, 1)
    return pl.DataFrame({"time": DAYS, "commit": COMMITS, **columns})


@pytest.mark.parametrize("marks", [["time"], ["commit"], ["time", "commit"]], ids="+".join)
@pytest.mark.parametrize("layout", ["wide", "by name", "by day"])
def test_one_benchmark_steps(command, marks, layout):
    table = history(render=(25, 1.2)).select(*marks, "parse", "render", "save")
    if layout != "wide":
        table = table.unpivot(index=marks, variable_name="name")
        table = table[np.arange(120).reshape(3, 40).T.ravel()] if layout == "by day" else table
    table.write_csv("t.csv")
    (found,) = command("locate t.csv --each --format csv").rows.to_dicts()
    assert (found["name"], found["index"]) == ("render", 25)
    assert (found["before"], found["after"], found["percent"]) == pytest.approx((2, 2.4, 20), rel=0.05)
    assert found.get("label") == (COMMITS[25] if "commit" in marks else None)
    assert ("2024-03-26" in str(found.get("time"))) == ("time" in marks)


def test_changes_at_one_row_stand_together_and_small_ones_can_be_ignored(command):
    history(parse=(30, 1.5), render=(10, 1.04), save=(30, 0.2)).write_csv("t.csv")
    assert command("locate t.csv --each --format csv").rows["name"].to_list() == ["render", "save", "parse"]
    assert command("locate t.csv --each --min-change 5% --format csv").rows["name"].to_list() == [
        "save",
        "parse",
    ]
    assert command("locate t.csv --each --min-change 90%").out.startswith("0 change(s)")


def test_a_label_can_be_named(command):
    history(save=(12, 2)).rename({"commit": "what"}).drop("time").write_csv("t.csv")
    assert command("locate t.csv --each --label what --format csv").rows["label"].to_list() == [COMMITS[12]]
