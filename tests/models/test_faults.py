"""Broken inputs: each is named as what it is, and a sound column is left alone."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxdrift as jd
from benchmarks import faults as benchmark
from tests.models.logs import OPTIONS, START, daily, days_of, log_of

DAY = (pl.col("time") - START.item()).dt.total_days()
X, CHANCE = pl.col("x"), pl.col("chance")


def sound_log(days=110, rows=200, seed=0):
    day, random = days_of(days, rows), np.random.default_rng(seed)
    shared, x, y, z, other = random.normal(size=(5, len(day)))
    columns = {"x": 0.8 * shared + 0.6 * x, "y": 50 + 4 * shared + 3 * y, "z": 0.8 * shared + 0.6 * z}
    columns |= {"celsius": 22 + 5 * other, "amount": random.lognormal(3, 0.8, len(day))}
    columns |= {"rare": (random.random(len(day)) < 0.04) * random.random(len(day))}
    columns |= {
        "kind": random.choice(["web", "app", "shop"], len(day)),
        "chance": np.resize(random.permutation(rows) / rows, len(day)),
    }
    return daily(day, **columns)


def with_fault(log, first=100, stop=np.inf, **cells):
    is_broken = (first <= DAY) & (stop > DAY)
    return log.with_columns(
        pl.when(is_broken).then(each).otherwise(name).alias(name) for name, each in cells.items()
    )


def watched(log, **options):
    monitor = jd.ModelMonitor(exclude="chance" if "chance" in log.columns else (), **options)
    return monitor, monitor.update(log)


# The broken cells, the rows in a window, the kind of fault and its words.
FAULTS = {
    "a third go missing": ({"x": pl.when(CHANCE >= 0.3).then(X)}, 200, "empty", "missing 0% to 30%"),
    "a category goes missing": ({"kind": None}, 200, "empty", "missing 0% to 100%"),
    "a sensor sticks": ({"celsius": 21.4}, 200, "constant", "stuck at 21.4"),
    "a rare feature becomes all 0": ({"rare": 0.0}, 1000, "constant", "stuck at 0"),
    "a category sticks": ({"kind": pl.lit("app")}, 200, "constant", "stuck at `app`"),
    "a fifth become 0": (
        {"x": pl.when(CHANCE < 0.2).then(0).otherwise(X)},
        1000,
        "default",
        "20% of rows are exactly 0, where under 2% were",
    ),
    "a few become a code": (
        {"x": pl.when(CHANCE < 0.03).then(-999).otherwise(X)},
        1000,
        "range",
        "3% of rows are -999, below",
    ),
    "a few amounts become -1": (
        {"amount": pl.when(CHANCE < 0.03).then(-1).otherwise("amount")},
        1000,
        "range",
        "3% of rows are -1, below",
    ),
    "a few amounts are in cents": (
        {"amount": pl.col("amount") * pl.when(CHANCE < 0.04).then(100).otherwise(1)},
        1000,
        "range",
        "% of rows are far above",
    ),
    "all amounts are in cents": ({"amount": pl.col("amount") * 100}, 1000, "scale", "100 times as large"),
    "a centred number shrinks": ({"x": X / 10}, 1000, "scale", "1/10 as large"),
    "degrees Fahrenheit": (
        {"celsius": pl.col("celsius") * 1.8 + 32},
        1000,
        "scale",
        "spread 1.8 times as large",
    ),
    "a wrong join": ({"x": X.shuffle(0).over("time")}, 200, "unrelated", "no longer goes with"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named_as_what_it_is_within_three_windows(name):
    cells, rows, kind, words = FAULTS[name]
    monitor, alarms = watched(with_fault(sound_log(rows=rows), **cells))
    (column,) = cells
    change = monitor.changes().filter(pl.col("stream") != "[joint]")
    assert change["stream", "fault", "began", "kind"].rows() == [(column, kind, 100, "sudden")]
    assert words in change["description"][0]
    assert (
        alarms.filter(stream=column)["fault"].to_list() == [kind]
        and alarms.drop_nulls("fault")["index"][0] <= 102
    )
    assert monitor.health()["state"][0] == "broken" and monitor.health()["reason"][0].startswith(
        f"{column}: "
    )


def test_swapped_columns_name_each_other():
    monitor, _ = watched(with_fault(sound_log(), y=pl.col("celsius"), celsius=pl.col("y")))
    told = dict(monitor.changes().filter(fault="swapped")["stream", "description"].rows())
    assert "places with `celsius`: mean 50" in told["y"] and "places with `y`" in told["celsius"]
    assert len(monitor.incidents()) == 1


@pytest.mark.parametrize("at_once", [False, True])
def test_numbers_that_become_text_are_a_fault_and_the_rest_go_on(at_once):
    log = with_fault(sound_log(), z=pl.col("z") + 1)
    bands = log.filter(DAY >= 100).with_columns(
        celsius=pl.format("{}-{}", *[pl.col("celsius").cast(int)] * 2)
    )
    parts = [log.filter(DAY < 100).cast({"celsius": pl.String} if at_once else {}), bands]
    monitor = jd.ModelMonitor(exclude="chance")
    for part in [pl.concat(parts)] if at_once else parts:
        monitor.update(part)
    assert monitor.changes().sort("stream")["stream", "fault"].rows() == [("celsius", "type"), ("z", None)]
    assert any("'celsius' held numbers, and now holds text such as" in note for note in monitor.notes)


@pytest.mark.parametrize(("later", "kind"), [([1.0] * 16, "type"), ([0.0] * 32, "constant"), (None, "empty")])
def test_vectors_have_faults_too(later, kind):
    day = days_of(40, 30)
    vectors = np.random.default_rng(0).normal(size=(len(day), 32)).tolist()
    broken = [each if at < 35 else later for each, at in zip(vectors, day, strict=True)]
    monitor, _ = watched(daily(day, vector=pl.Series(broken)), reference=30)
    assert monitor.changes()["stream", "fault", "began"].rows() == [("vector", kind, 35)]


def test_the_length_of_lists_is_watched():
    day, random = days_of(110, 50), np.random.default_rng(0)
    lengths = random.integers(1, 8, len(day)) * (day < 100)
    monitor, _ = watched(daily(day, items=pl.Series([["a"] * length for length in lengths])))
    assert monitor.changes()["stream", "description"].rows() == [("items", "stuck at 0")]


@pytest.mark.parametrize("shift", [1, 3, 100])
def test_a_column_that_moves_as_a_whole_has_only_drifted(shift):
    monitor, _ = watched(with_fault(sound_log(), celsius=pl.col("celsius") + 5 * shift))
    assert monitor.changes()["stream", "fault"].rows() == [("celsius", None)]
    assert monitor.health()["state"][0] == "moved"


def test_a_fault_alarms_whatever_min_effect_says_and_is_drift_without_sudden():
    log = with_fault(sound_log(rows=1000), x=pl.when(CHANCE < 0.03).then(-999).otherwise(X))
    assert watched(log, min_effect=0.9, sudden=False)[0].changes()["fault", "kind"].rows() == [
        ("range", "drift")
    ]


def test_a_fault_that_begins_within_a_window_is_one_change():
    log = sound_log().with_columns(
        celsius=pl.when(pl.int_range(pl.len()) < 100 * 200 + 50).then("celsius").otherwise(0)
    )
    assert watched(log)[0].changes()["stream", "fault"].rows() == [("celsius", "constant")]


def test_a_fault_that_a_replacement_takes_away_leaves_no_trace():
    monitor, alarms = watched(with_fault(sound_log(), 105, x=None))
    monitor.update(sound_log().filter(DAY >= 105), replace=True)
    assert (
        len(alarms) == 1 and monitor.changes().is_empty() and set(monitor.status()["status"]) == {"watching"}
    )


def test_a_fault_ends_and_may_come_again():
    log = with_fault(with_fault(sound_log(140), 100, 108, x=None), 115, 120, x=None)
    monitor, alarms = watched(log)
    ended = (monitor.changes()["ended_time"] - START.item()).dt.total_days()
    assert alarms["index", "fault"].rows() == [(100, "empty"), (115, "empty")] and ended.to_list() == [
        108,
        120,
    ]
    assert monitor.health()["state"][0] == "steady"
    assert monitor.status().filter(stream="x")["alarms"][0] == 2


def test_a_fault_is_found_before_the_reference_is_complete_and_outlasts_it(tmp_path):
    log, monitor, alarms = with_fault(sound_log(45), 20, celsius=21.4), jd.ModelMonitor(reference=40), []
    for day in range(0, 45, 3):
        alarms.append(monitor.update(log.drop("chance").filter(DAY.is_between(day, day + 2)), complete=True))
        if day == 21:
            assert monitor.health()["state"][0] == "broken"
            monitor.report(tmp_path / "report.html")
        monitor.save(tmp_path / "state")
        monitor = jd.ModelMonitor.load(tmp_path / "state")
    assert pl.concat(alarms)["stream", "index", "fault"].rows() == [("celsius", 20, "constant")]
    assert monitor.health()["state"][0] == "broken"


def test_day_by_day_gives_the_faults_of_one_call():
    log = with_fault(
        sound_log(75, 100), 35, 50, x=pl.when(CHANCE < 0.3).then(0).otherwise(X), y=pl.col("y") * 10
    )
    whole, monitor = watched(log, reference=30)[0], watched(log.filter(DAY <= 30), reference=30)[0]
    alarms = pl.concat(monitor.update(log.filter(day == DAY)) for day in range(31, 75))
    assert_frame_equal(monitor.changes().drop("incident"), whole.changes().drop("incident"))
    assert (
        sorted(alarms["fault"].drop_nulls())
        == sorted(whole.changes()["fault"].drop_nulls())
        == ["default", "scale"]
    )


def test_one_fault_in_a_column_that_many_models_share_is_one_incident():
    log = log_of([None] * 12, 110, volume=(30, 100))
    monitor, _ = watched(with_fault(log, a=pl.when(pl.col("model") > "m4").then("a")), **OPTIONS)
    incidents = monitor.incidents()
    assert incidents["streams"].to_list() == [7] and "a" in incidents["common"][0].split()


def test_a_migrated_model_gains_faults_from_the_windows_that_follow():
    from tests.monitor.stored_3 import model_cases
    from tests.monitor.test_version_3 import FOLDER

    _, rows, taken = model_cases()["fleet"]
    monitor = jd.ModelMonitor.load(FOLDER / "fleet.state")
    monitor.update(rows[taken:].with_columns(passed=pl.when(pl.col("id") < 105 * 90).then("passed")))
    assert monitor.changes().drop_nulls("fault")["stream", "fault"].rows() == [
        ("new/passed", "empty"),
        ("old/passed", "empty"),
    ]


@pytest.mark.slow
def test_at_most_1_in_100_sound_models_gets_a_fault():
    log = log_of([None] * 500, 128, volume=(20, 200), extra=4)
    log = log.with_columns(pl.when(pl.col("x0") < 0.5).then("x1"), pl.col("x2").round(), pl.col("x3").clip(1))
    assert watched(log, **OPTIONS)[0].changes().drop_nulls("fault")["model"].n_unique() <= 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least", "most"), [("weather", 0.8, 12), ("hotel", 0.65, 3), ("flights", 0.65, 3)]
)
def test_faults_planted_in_real_logs_are_named(data_folder, name, least, most):
    found, monitor = benchmark.outcomes(name, seed=7, repeats=2)
    assert found["named"].mean() >= least and found["right"].sum() >= 0.8 * found["named"].sum()
    assert monitor.changes()["fault"].count() <= most
