"""What a monitor takes a caller's frames, series and times for."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxdrift as jd

STEP = np.r_[np.zeros(100), np.full(100, 5.0)]


def plain():
    return jd.Monitor(jd.PageHinkley(), None)


def test_thresholds_never_go_to_another_column():
    frame = pl.DataFrame(np.random.default_rng(0).normal(size=(300, 2)) * [1, 1000], ["small", "large"])
    tuned = jd.calibrate(jd.PageHinkley(), frame, 200)
    np.testing.assert_array_equal(jd.run(tuned, frame).drift, jd.run(tuned, frame.to_numpy()).drift)
    with pytest.raises(ValueError, match=r"order \['small', 'large'\]"):
        jd.run(tuned, frame["large", "small"])


def test_a_series_is_a_stream_or_a_step_by_its_index():
    times, monitor = pd.date_range("2024-01-01", periods=200, freq="h"), plain()
    assert monitor.update(pd.Series(STEP, times, name="x"))["stream", "time"].rows() == [("x", times[110])]
    monitor = plain()
    monitor.update(pd.Series({"a": 1.0, "b": 2.0}))
    assert monitor.status()["stream", "rows"].rows() == [("a", 1), ("b", 1)]
    assert plain().update(pl.Series("x", STEP), time=np.arange(200))["index"].to_list() == [110]
    for series in (pd.Series(STEP), pl.Series(STEP)):
        with pytest.warns(UserWarning, match="to_frame"):
            plain().update(series)


@pytest.mark.parametrize(
    "frame", [pd.DataFrame([[0, 7.0]]), pl.DataFrame({"1": [7.0]})], ids=["a column", "a time"]
)
def test_a_time_of_0_is_a_time(frame):
    monitor = plain()
    monitor.update(frame, time=0)
    assert monitor.status()["stream", "last_time"].rows() == [("1", 0)]


def test_a_monitor_with_a_calibrated_detector_loads(tmp_path):
    noise = np.random.default_rng(0).normal(size=(700, 1))
    monitor = jd.Monitor(jd.calibrate(jd.LevelSpread(), noise[:500, 0], 500), None)
    monitor.update(noise[500:600])
    monitor.save(tmp_path / "state")
    found = jd.Monitor.load(tmp_path / "state").update(noise[600:] + 4)
    assert_frame_equal(found, monitor.update(noise[600:] + 4))
    assert len(found)


@pytest.mark.slow
def test_a_forked_worker_gets_an_error_and_does_not_hang():
    program = """
import multiprocessing, jaxdrift as jd
jd.run(jd.ADWIN(), [0.0] * 99)
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply_async(jd.run, (jd.KSWIN(), [0.0] * 999)).get(20)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert "get_context('spawn')" in done.stderr.splitlines()[-1]


def test_a_frames_clocks_ids_and_counters_go_by_the_readers_rules(tmp_path):
    rows = np.arange(200)
    frame = pl.DataFrame(
        {
            "Wall time": 1.7e9 + 3 * rows,
            "Step": rows,
            "order_id": rows**2,
            "sent_total": np.cumsum(STEP + 1),
            "x": STEP,
        }
    )
    monitor = plain()
    with pytest.warns(UserWarning, match="as a rate: 'sent_total'.*left out: 'Wall time' .*'order_id'"):
        monitor.update(frame[:90])
    monitor.save(tmp_path / "state")
    monitor = jd.Monitor.load(tmp_path / "state")
    found = pl.concat([monitor.update(row) for row in frame[90:].iter_slices(1)])
    assert found["stream", "time"].rows() == [("sent_total", 110), ("x", 110)]
    assert plain().update(frame, value="sent_total", counter=[])["index"][0] < 100


def test_text_that_would_cut_streams_up_is_no_key():
    frame = pl.DataFrame(
        {
            "time": np.repeat(np.arange(200), 2),
            "site": "eu",
            "metric": ["a", "b"] * 200,
            "x": np.repeat(STEP, 2),
        }
    )
    with pytest.warns(UserWarning, match="'status'"):
        found = plain().update(
            frame.with_columns(status=np.random.default_rng(0).choice(["ok", "slow"], 400))
        )
    assert found["stream", "index"].rows() == [("eu/a", 110), ("eu/b", 110)]


def test_single_steps_through_an_hour_that_comes_twice_are_all_taken():
    minutes = np.r_[0:180:10, 120:240:10]
    monitor, names = plain(), ["a", "b"]
    for time in np.datetime64("2024-10-27T00:00") + minutes:
        monitor.update(np.ones(2), time=time, stream=names)
    assert monitor.status()["rows", "repeated"].rows() == [(len(minutes), 0)] * 2
