import itertools

import numpy as np
import polars as pl
import pytest

import jaxdrift as jd
from jaxdrift.monitor.common import Marks
from jaxdrift.report.summary import incident_words

FLEET = list(
    itertools.product([f"eu-{n}" for n in range(5)], [f"s{n}" for n in range(20)], map(str, range(10)))
)
KEYS = ["zone", "service", "pod"]
FORMS = {
    "keys": ("/".join, KEYS, "zone=eu-1"),
    "labels": (lambda cells: 'up{{pod="{2}",service="{1}",zone="{0}"}}'.format(*cells), [], "zone=eu-1"),
    "names": ("_".join, [], "eu-1"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_zone_stands_out_and_a_random_choice_does_not(form):
    write, keys, zone = FORMS[form]
    names, random = list(map(write, FLEET)), np.random.default_rng(0)
    marks = Marks(names, keys)
    assert (
        marks.common([write(each) for each in FLEET if each[0] == "eu-1" and each[1] in ("s3", "s4")]) == zone
    )
    assert marks.common([write(each) for each in FLEET if each[:2] == ("eu-1", "s3")]).count(" & ") == 1
    assert {marks.common(random.choice(names, 50, replace=False).tolist()) for _ in range(100)} == {None}


def test_what_all_streams_share_is_not_named():
    names = [
        f"{service}_{metric}" for service in ("carts", *"abcdefghij") for metric in ("cpu", "mem", "lat")
    ]
    assert Marks(names, []).common(names[:3]) == "carts"
    assert (
        Marks([f"shop/{name}" for name in names], []).common(["shop/a_cpu", "shop/b_mem", "shop/c_lat"])
        is None
    )


@pytest.mark.parametrize("source", ["frame", "file"])
def test_a_monitor_knows_its_key_columns_after_a_restart(source, tmp_path):
    streams = pl.DataFrame([each for each in FLEET if each[2] == "0"], KEYS, orient="row").drop("pod")
    rows = pl.DataFrame({"time": np.arange(150)}).join(streams, how="cross")
    moved = (pl.col("zone") == "eu-1") & (pl.col("time") >= 130)
    rows = rows.with_columns(value=pl.Series(np.random.default_rng(0).normal(size=len(rows))) + 30 * moved)
    rows.write_parquet(tmp_path / "rows.parquet")
    monitor = jd.Monitor(reference=100)
    monitor.update(rows if source == "frame" else tmp_path / "rows.parquet", stream=KEYS[:2])
    monitor.save(tmp_path / "state")
    incidents = jd.Monitor.load(tmp_path / "state").incidents()
    assert incidents["common"][0] == "zone=eu-1"
    assert incident_words(incidents, monitor.changes())["change"][0] == "zone=eu-1: level up"
