import datetime
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxdrift as jd
from benchmarks.breakages import hourly

HOURS = np.arange(1600)
NOISE = np.random.default_rng(0).normal(100, 1, (1600, 3))
STEPPED = NOISE + np.outer(HOURS >= 1200, [30, -30, -30])
NAMES = ["web errors", "db errors", "orders"]


@pytest.mark.parametrize(
    ("direction", "heard"),
    [("up", NAMES[:1]), ("down", NAMES[1:]), ({"*errors": "up"}, NAMES[::2]), ("both", NAMES)],
)
def test_the_other_direction_raises_no_alarm(direction, heard):
    monitor = jd.Monitor(run_length=1e6, direction=direction)
    alarms = monitor.update(STEPPED, stream=NAMES)
    assert set(alarms["stream"]) == set(monitor.changes()["stream"]) == set(heard)


@pytest.mark.parametrize(
    "ignore",
    [
        ["2026-01-15", datetime.date(2026, 2, 24)],
        [("2026-01-15", "2026-01-16T00:00"), "2026-02-24T00:00/2026-02-25T00:00"],
    ],
)
def test_ignored_rows_neither_teach_nor_alarm(ignore):
    holidays = np.isin(HOURS // 24, [10, 50])[:, None]
    found = []
    for values in (NOISE, NOISE * ~holidays):
        monitor = jd.Monitor(run_length=1e6, ignore=ignore)
        assert monitor.update(values, time=hourly(HOURS)).is_empty()
        found.append(monitor.status())
    assert_frame_equal(*found)
    assert len(jd.Monitor(run_length=1e6).update(NOISE * ~holidays, time=hourly(HOURS))) >= 3


def test_a_silent_stream_alarms_once_and_passes_when_it_is_back():
    rows = pl.DataFrame(NOISE, NAMES).with_columns(time=hourly(HOURS)).unpivot(index="time").sort("time")
    silence = (pl.col("variable") == "orders") & pl.col("time").is_between(hourly(1200), hourly(1399))
    rows = rows.filter(~silence)
    assert jd.Monitor(run_length=1e6).update(rows).is_empty()
    monitor = jd.Monitor(run_length=1e6, absent="alarm")
    alarms = monitor.update(rows.filter(pl.col("time") < hourly(1220)))
    assert alarms["stream", "detector"].rows() == [("orders", "absent")]
    assert monitor.update(rows.filter(pl.col("time") >= hourly(1220))).is_empty()
    assert monitor.changes()["change", "outcome", "ended_time"].rows() == [("absent", "passed", hourly(1400))]


def test_update_takes_paths(tmp_path):
    rows = pl.DataFrame(STEPPED, NAMES).with_columns(time=hourly(HOURS))
    rows[:900].write_parquet(tmp_path / "part-0.parquet")
    rows[900:].write_parquet(tmp_path / "part-1.parquet")
    expected = jd.Monitor().update(rows)
    for paths in (tmp_path, [str(path) for path in sorted(Path(tmp_path).iterdir())]):
        assert_frame_equal(jd.Monitor().update(paths), expected)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"direction": "sideways"}, "direction"),
        ({"trend": "up"}, "trend"),
        ({"absent": True}, "absent"),
        ({"absent": "alarm"}, "needs rows with times"),
        ({"ignore": ["Christmas"]}, "ignore"),
        ({"ignore": ["2026-12-25"]}, "no times"),
        ({"ignore": [("2026-12-25", "2026-12-01")]}, "ignore"),
    ],
)
def test_a_bad_option_is_explained(options, words):
    with pytest.raises(ValueError, match=words):
        jd.Monitor(**options).update(NOISE[:3])
