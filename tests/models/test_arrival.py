"""Results depend on the rows alone, and not on how they arrived."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxdrift as jd
from tests.models.logs import OPTIONS, START, log_of

REFERENCE = 30
DAY = (pl.col("time") - START.item()).dt.total_days()


def log_with_changes(seed, days):
    """Some changes last, one passes, and one model stops for a while."""
    log = log_of(["shift", "labels", "category", "empty", "dependence"], days, 45, (30, 90), seed=seed)
    log = log.with_columns(pl.col("b") + 2 * DAY.is_between(38, 49) * (pl.col("model") == "m1"))
    return log.filter(~(DAY.is_between(55, 64) & (pl.col("model") == "m0"))).with_row_index("id")


def as_a_scheduler_sends(log, random):
    """The reference, and then pieces of any size: some by model, some up to 40 days late, and some twice."""
    later = log.filter(DAY > REFERENCE)
    cuts = np.sort(random.integers(len(later), size=10))
    pieces = []
    for rows in np.split(np.arange(len(later)), cuts):
        is_apart = pl.col("model") == f"m{random.integers(8)}"
        pieces += [
            piece for piece in (later[rows].filter(is_apart), later[rows].remove(is_apart)) if len(piece)
        ]
    pieces += [pieces[place] for place in random.integers(len(pieces), size=4)]
    due = [piece.select(DAY.min()).item() + random.choice([0, 0, 40]) * random.random() for piece in pieces]
    return [log.filter(DAY <= REFERENCE), *(pieces[place] for place in np.argsort(due, kind="stable"))]


@pytest.mark.parametrize("ids", [False, True])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_pieces_in_any_order_with_repeats_and_restarts_give_what_one_call_does(seed, ids, tmp_path):
    log = log_with_changes(seed, days=150 if seed % 2 else 80).drop([] if ids else "id")
    options = OPTIONS | {"reference": REFERENCE, "id": "id" if ids else None}
    whole, monitor = (jd.ModelMonitor(**options) for _ in range(2))
    whole.update(log)
    alarms = []
    for piece in as_a_scheduler_sends(log, np.random.default_rng(seed)):
        monitor.rewind()
        alarms.append(monitor.update(piece))
        monitor.save(tmp_path / "state")
        monitor = jd.ModelMonitor.load(tmp_path / "state")
    assert monitor.counts["rows"] == len(log)
    assert_frame_equal(monitor.windows(), whole.windows())
    assert_frame_equal(monitor.changes().drop("incident"), whole.changes().drop("incident"))
    assert {"m0/a", "m0/[rows]", "m1/b", "m1/[error]", "m2/kind", "m3/d"} <= set(whole.changes()["stream"])
    assert pl.concat(alarms).select("stream", "began_time").is_unique().all()


def test_a_late_window_raises_no_second_alarm_and_the_incident_keeps_its_number():
    log = log_of(["shift"], 60, 45, (100, 200))
    monitor = jd.ModelMonitor(**OPTIONS, reference=REFERENCE)
    assert monitor.update(log.filter(DAY != 45))["stream"].to_list().count("m0/a") == 1
    first = monitor.changes().filter(stream="m0/a")
    assert "m0/a" not in monitor.update(log.filter(DAY == 45))["stream"]
    revised = monitor.changes().filter(stream="m0/a")
    assert revised["began_time"].item() < first["began_time"].item()
    assert revised["incident"].item() == first["incident"].item()


def test_a_row_that_is_too_late_is_counted_and_named():
    log = log_of([None], 100, volume=(20, 21))
    monitor = jd.ModelMonitor(**OPTIONS, reference=REFERENCE)
    monitor.update(log.filter(DAY != 35))
    monitor.update(log.filter(DAY == 35))
    assert monitor.counts["late_rows"] == 20 and "too long after their window" in monitor.notes[-1]


def test_an_update_that_fails_changes_nothing():
    log = log_of([None], 40)
    monitor = jd.ModelMonitor(**OPTIONS, reference=REFERENCE)
    monitor.update(log.filter(DAY < 35))
    before = monitor.windows()
    with pytest.raises(ValueError, match="'score'"):
        monitor.update(log.filter(DAY >= 35).with_columns(score=pl.lit("high")))
    assert_frame_equal(monitor.windows(), before)
