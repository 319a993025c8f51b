import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import jaxdrift as jd
from tests.monitor.fleets import long_rows, monitors
from tests.streams import steps_of, varied_numbers


def plain():
    return jd.Monitor(jd.PageHinkley(), None)


def status_of(monitor, column="status"):
    return dict(monitor.status().select("stream", column).rows())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default", "adwin", "hdddm"])
def test_any_cut_with_checkpoints_gives_one_runs_alarms(name, tmp_path):
    rows, whole = long_rows(), monitors()[name]
    expected = whole.update(rows)
    assert len(expected.filter(pl.col("detector") != "missing")) >= 3

    @settings(max_examples=8, deadline=None, derandomize=True, database=None)
    @given(st.lists(st.integers(0, len(rows)), max_size=8))
    def cut(places):
        monitor, found = monitors()[name], []
        for start, stop in zip([0, *sorted(places)], [*sorted(places), len(rows)], strict=True):
            found.append(monitor.update(rows[start:stop]))
            monitor.save(tmp_path / "state")
            monitor = jd.Monitor.load(tmp_path / "state")
        assert_frame_equal(pl.concat(found), expected, check_row_order=False)
        assert_frame_equal(monitor.status(), whole.status(), check_row_order=False)

    cut()


def test_every_form_of_the_same_rows_gives_runs_alarms():
    data = varied_numbers(3, 600)
    times = pd.date_range("2026-01-01", periods=600, freq="min", tz="Europe/Oslo")
    wide = pd.DataFrame(data, index=times, columns=["a", "b", "c"])
    long = wide.melt(ignore_index=False).sample(frac=1, random_state=0)
    expected = plain().update(wide)
    for lane, name in enumerate("abc"):
        assert expected.filter(stream=name)["index"].to_list() == steps_of(
            jd.run(jd.PageHinkley(), data).drift[:, lane]
        )
    assert expected["time"].to_list() == list(times[expected["index"].to_list()]) != []
    assert_frame_equal(plain().update(long), expected)
    assert_frame_equal(plain().update(data, time=times, stream=["a", "b", "c"]), expected)


def test_single_steps_of_a_large_fleet_equal_one_update():
    data = varied_numbers(300, 260)
    one, many = (jd.Monitor(jd.LevelSpread(threshold=8.0), None) for _ in range(2))
    found = (
        [many.update(row) for row in data[:200]]
        + [many.update(data[200:230])]
        + [many.update(row) for row in data[230:]]
    )
    assert_frame_equal(pl.concat(found), one.update(data))
    assert_frame_equal(many.status(), one.status())


@pytest.mark.parametrize("form", ["wide", "long", "shuffled"])
@pytest.mark.parametrize("library", [pl, pd])
def test_a_live_fleets_frames_equal_one_update(library, form):
    data, names, random = varied_numbers(40, 330), [f"s{i}" for i in range(40)], np.random.default_rng(0)
    data[random.random(data.shape) < np.linspace(0, 0.6, 330)[:, None] ** 2 * 2] = np.nan
    one, many, found = (
        jd.Monitor(run_length=200, reference=100),
        jd.Monitor(run_length=200, reference=100),
        [],
    )
    for time, row in enumerate(data):
        order = random.permutation(40) if form == "shuffled" else np.arange(40)
        columns = {"key": np.array(names)[order], "v": row[order]}
        columns = dict(zip(names, row[:, None], strict=True)) if form == "wide" else columns
        found.append(many.update(library.DataFrame(columns | {"time": time})))
    expected = one.update(data, time=np.arange(330), stream=names)
    assert set(expected["detector"]) == {"missing", "level-spread", "sudden"}
    assert_frame_equal(pl.concat(found), expected)
    assert_frame_equal(many.status(), one.status(), check_row_order=False)


def test_a_column_that_changes_its_type_is_looked_at_again():
    monitor, row = plain(), {name: [1.0] for name in "abcdef"}
    monitor.update(row)
    with pytest.raises(ValueError, match="column 'c' holds List"):
        monitor.update(row | {"c": [[1.0]]})
    monitor.update(row | {"c": ["1.5"]})
    assert "1.5/a" in status_of(monitor)


def test_a_replay_skips_what_was_taken_and_metadata_is_saved(tmp_path):
    data, monitor = varied_numbers(2, 300), plain()
    monitor.update(data[:200])
    monitor.metadata["source"] = {"file": "a.csv"}
    monitor.save(tmp_path / "state")
    monitor, other = jd.Monitor.load(tmp_path / "state"), jd.Monitor.load(tmp_path / "state")
    monitor.rewind(), monitor.update(data), monitor.check_replay()
    assert monitor.status().select("rows", "repeated").rows() == [(300, 200)] * 2
    assert monitor.metadata == {"source": {"file": "a.csv"}}
    data[50] += 1
    other.rewind(), other.update(data)
    with pytest.raises(ValueError, match="does not begin as it did"):
        other.check_replay()


def test_several_keys_and_values_name_the_streams():
    monitor = plain()
    monitor.update(
        pl.DataFrame({"host": ["a", "b"], "shard": [1, 2], "cpu": [0.1, 0.2], "ram": [1, 2]}),
        stream=["host", "shard"],
    )
    assert monitor.status()["stream"].to_list() == ["a/1/cpu", "a/1/ram", "b/2/cpu", "b/2/ram"]


def test_status_follows_a_streams_life():
    noise = np.random.default_rng(0).normal(size=400)
    monitor = jd.Monitor(reference=300, run_length=20_000)
    monitor.update({"calm": noise[:320], "moves": noise[:320], "empty": [None] * 320})
    alarms = monitor.update({"calm": noise[320:], "moves": noise[320:] + 5, "late": noise[320:]})
    assert alarms.select("stream", "change", "began").rows() == [("moves", "level up", 320)]
    assert status_of(monitor) == {
        "calm": "watching",
        "moves": "drifted",
        "empty": "no data",
        "late": "learning",
    }
    assert status_of(monitor, "silent") == {"calm": False, "moves": False, "empty": True, "late": False}
    monitor.acknowledge("moves")
    monitor.retire(["calm", "empty"])
    monitor.update({"late": noise[:300], "calm": noise[:300] * np.nan})
    assert status_of(monitor) == {"moves": "watching", "late": "watching", "calm": "no data"}
    assert status_of(monitor, "reference_rows")["late"] == 300


def test_learn_takes_the_reference_from_elsewhere():
    noise, monitor = np.random.default_rng(0).normal(size=600), jd.Monitor()
    monitor.learn({"x": noise[:550]})
    (index,) = monitor.update({"x": noise[550:] + 5})["index"]
    assert index < 10


def test_a_jump_in_the_share_of_empty_cells_is_reported_once():
    random = np.random.default_rng(0)
    data = np.where(
        random.random((2000, 50)) < np.c_[np.repeat([0, 0.5], 1000), np.full((2000, 49), 0.3)], np.nan, 1.0
    )
    (alarm,) = plain().update(data).rows(named=True)
    assert (alarm["stream"], alarm["index"], alarm["change"], alarm["before"]) == ("0", 1099, "missing up", 0)


def test_a_slow_stream_is_not_silent_but_a_stopped_one_is():
    minutes = {"fast": range(1000), "slow": range(0, 1000, 60), "stopped": range(900)}
    start, monitor = datetime.datetime(2026, 1, 1), plain()
    monitor.update(
        pl.DataFrame(
            [
                {"time": start + datetime.timedelta(minutes=m), "stream": s, "value": 1}
                for s in minutes
                for m in minutes[s]
            ]
        )
    )
    assert status_of(monitor, "silent") == {"fast": False, "slow": False, "stopped": True}


def test_late_rows_are_skipped_and_counted():
    monitor = plain()
    monitor.update({"time": [1, 5], "x": [0, 0]})
    monitor.update({"time": [3, 5, 6], "x": [0, 0, 0]})
    assert monitor.status().select("rows", "repeated", "last_time").row(0) == (4, 1, 6)


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        ({"time": [3, 4], "b": [0, 0], "a": [1, 2]}, "stream 'a', row 3 holds 2"),
        ({"a": [1]}, "no times"),
        ({"time": [None, 4], "a": [1, 1]}, "empty in row 0"),
        ({"time": [3], "stream": [None], "a": [1]}, "key column 'stream' is empty"),
        ({"time": [3], "a": [[1, 2]]}, "column 'a' holds List"),
        ({"time": [3, 3], "k": ["a/b", "a"], "l": ["c", "b/c"], "v": [0, 0]}, "one name"),
    ],
)
def test_a_refused_update_changes_nothing(frame, words):
    monitor = jd.Monitor(jd.DDM(), None)
    monitor.update({"time": [1, 2], "a": [0, 1]})
    before = monitor.status()
    with pytest.raises(ValueError, match=words):
        monitor.update(frame)
    assert_frame_equal(monitor.status(), before)


@pytest.mark.parametrize("orders", [["abc"], ["abc", "cab"], ["cba", "abc", "abc"]])
def test_a_reference_gathered_step_by_step_goes_to_its_own_stream(orders):
    levels, monitor = {"a": 10, "b": 20, "c": 30}, jd.Monitor(run_length=100, reference=60)
    for step, noise in enumerate(np.random.default_rng(0).normal(0, 0.1, (60, 3))):
        names = list(orders[step % len(orders)])
        monitor.update(noise + [levels[name] for name in names], stream=names)
    assert {name: round(monitor.expected(name, [60])["expected"][0]) for name in levels} == levels
