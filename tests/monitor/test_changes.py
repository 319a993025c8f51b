import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxdrift as jd
from jaxdrift.monitor import changes as change_log

STEPS = np.arange(2400)[:, None]


def noise(streams, seed=0):
    return np.random.default_rng(seed).normal(size=(len(STEPS), streams))


def watched(values, **options):
    monitor = jd.Monitor(**{"run_length": 1e6} | options)
    return monitor, monitor.update(values)


def between(first, last):
    return (first <= STEPS) & (last > STEPS)


@pytest.mark.parametrize(
    ("shift", "factor", "change", "after", "size"),
    [(2, 1, "level up", 2, 2), (-30, 1, "level down", -30, 30), (0, 3, "spread up", 3 * 1.128, np.log2(3))],
)
def test_a_step_is_one_lasting_change_measured_on_all_its_rows(shift, factor, change, after, size):
    found = watched(np.where(STEPS >= 1500, shift + factor * noise(100), noise(100)))[0].changes()
    right = found.filter(pl.col("stream").is_unique(), change=change, outcome="lasting")
    assert len(right) >= 95 and abs(right["began"].median() - 1500) < (15 if factor > 1 else 5)
    assert right["after"].to_numpy() == pytest.approx(after, rel=0.1)
    assert right["size"].median() == pytest.approx(size, rel=0.05)


def test_a_change_is_open_until_it_has_held_or_come_back():
    values, monitor = (
        10 + noise(2) + 5 * np.hstack([between(1500, 2400), between(1500, 1580)]),
        jd.Monitor(None, 1e6),
    )
    monitor.update(values[:1550])
    assert monitor.changes()["outcome"].to_list() == ["open", "open"]
    monitor.update(values[1550:])
    found = monitor.changes().sort("stream")
    assert found["outcome"].to_list() == ["lasting", "passed"]
    assert found["ended_time"].to_list() == [None, pytest.approx(1580, abs=3)]


@pytest.mark.slow
def test_a_short_burst_is_no_drift():
    monitor, alarms = watched(noise(200) + 50 * between(1500, 1504))
    assert len(alarms.filter(pl.col("detector") != "sudden")) <= 2
    assert len(monitor.changes().filter(kind="sudden", outcome="passed", began=1500, ended_time=1504)) == 200


def test_a_step_of_3_deviations_is_found_within_30_steps():
    alarms = watched(noise(200) + 3 * (STEPS >= 1500), run_length=5000)[1]
    assert alarms.filter(pl.col("index").is_between(1500, 1529))["stream"].n_unique() >= 195


@pytest.mark.parametrize("second", [100, -100])
def test_no_cooldown_hides_a_large_step(second):
    alarms = watched(noise(200) + 3 * (STEPS >= 1500) + second * (STEPS >= 1540), run_length=5000)[1]
    told = alarms.filter(pl.col("index").is_between(1540, 1599), pl.col("after").abs() > 50)
    assert told["stream"].n_unique() >= 198


@pytest.mark.parametrize(("height", "length"), [(5, 300), (30, 600), (10, 900)])
def test_a_ramp_is_one_change(height, length):
    monitor, alarms = watched(noise(50) + height * np.clip((STEPS - 1300) / length, 0, 1))
    found = monitor.changes()
    assert (
        len(alarms) > 75
        and len(found) <= 52
        and len(found.filter(change="level up", outcome="lasting")) >= 50
    )


def test_min_change_drops_small_changes():
    monitor, alarms = watched(100 + noise(2) + [[5, 20]] * (STEPS >= 1500), min_change=0.1)
    assert alarms["stream", "detector"].rows() == [("1", "sudden"), ("1", "level-spread")]
    assert monitor.changes()["stream"].to_list() == ["1"]
    assert monitor.status()["status"].to_list() == ["watching", "drifted"]


def test_a_detector_that_does_not_explain_is_followed_up_too():
    monitor = watched(noise(5) - 4 * (STEPS >= 1500), detector=jd.PageHinkley(), run_length=None)[0]
    found = monitor.changes().filter(outcome="lasting", change="level down")
    assert found["after"].to_list() == pytest.approx([-4] * 5, abs=0.3)


def test_a_gap_passes_and_an_end_lasts():
    gaps = np.hstack([between(1470, 1530), between(1450, 1830), between(1550, 2400)])
    found = watched(np.where(gaps, np.nan, noise(3)))[0].changes().sort("stream")
    assert found["change", "outcome"].rows() == [("missing up", "passed")] * 2 + [("missing up", "lasting")]
    assert found["after"][2] == 1


@pytest.mark.slow
def test_changes_that_began_together_are_one_incident_and_others_are_not():
    starts = np.r_[[1700] * 40, 1200, 1400, 2100, [9999] * 157]
    monitor = watched(noise(200) + 4 * (starts[None] <= STEPS))[0]
    incidents = monitor.incidents()
    assert incidents["streams"].to_list()[:4] == [40, 1, 1, 1] and abs(incidents["began_time"][0] - 1700) < 3
    assert (monitor.changes()["incident"] == incidents["incident"][0]).sum() == 40


@pytest.mark.slow
def test_changes_by_chance_in_a_large_fleet_stay_apart():
    monitor = watched(noise(1000), run_length=2000)[0]
    assert len(monitor.incidents()) > 0.9 * len(monitor.changes()) > 200


@pytest.mark.parametrize(("other", "sizes"), [((1500, 20), [2]), ((1504, 20), [1, 1]), ((1500, -20), [1, 1])])
def test_two_changes_in_a_small_fleet_are_one_incident_only_if_they_are_alike_beyond_chance(other, sizes):
    times = np.datetime64("2026-03-01", "us") + STEPS[:, 0] * np.timedelta64(1, "h")
    monitor = jd.Monitor(false_alarms="1/week", sudden=False)
    monitor.update(noise(2) + [[20, other[1]]] * ([[1500, other[0]]] <= STEPS), time=times)
    assert monitor.incidents().filter(pl.col("size") > 10)["streams"].to_list() == sizes


def test_any_cut_and_restart_gives_the_same(tmp_path):
    times = np.datetime64("2026-03-01", "us") + STEPS[:, 0] * np.timedelta64(1, "h")
    cycle = np.sin(2 * np.pi * STEPS / 24) * (np.arange(12) % 3 > 0)[None]
    values = (50 + 20 * cycle + 2 * noise(12)) * np.where(
        between(1500, np.r_[[9999] * 6, [1560] * 6][None]), 0.5, 1
    )
    values[np.random.default_rng(1).random(values.shape) < 0.02] = np.nan
    whole, monitor, parts = jd.Monitor(reference="4w"), jd.Monitor(reference="4w"), []
    alarms, numbers = whole.update(values, time=times), set()
    cuts = np.unique([*np.random.default_rng(2).integers(2400, size=12), *range(1505, 1520)])
    for rows in np.split(STEPS[:, 0], cuts):
        parts.append(monitor.update(values[rows], time=times[rows]))
        numbers |= set(monitor.changes().filter(pl.col("change").str.starts_with("level"))["incident"])
        monitor.save(tmp_path / "state")
        monitor = jd.Monitor.load(tmp_path / "state")
    assert_frame_equal(pl.concat(parts), alarms)
    for table in ("changes", "incidents", "status"):
        assert_frame_equal(getattr(monitor, table)(), getattr(whole, table)())
    assert len(alarms) >= 12 and numbers <= set(whole.changes()["incident"])


def test_the_record_stops_growing(monkeypatch, tmp_path):
    monkeypatch.setattr(change_log, "KEPT", 100)
    monitor, sizes, alarms = jd.Monitor(run_length=300, reference=500), [], 0
    for seed in range(6):
        alarms += len(monitor.update(noise(20, seed)))
        monitor.save(tmp_path / "state")
        sizes.append((tmp_path / "state").stat().st_size)
    assert alarms > 400 and len(monitor.changes()) <= 120 and sizes[-1] < 1.05 * sizes[2]


@pytest.mark.parametrize("excursion", [70, 90])
def test_a_plain_step_is_heard_while_the_detector_learns_from_an_earlier_one(excursion):
    data = np.random.default_rng(0).normal(size=(1300, 40))
    data[620 : 620 + excursion] += 8
    data[810:] += 4
    monitor = jd.Monitor(reference=500)
    monitor.update(data)
    found = monitor.changes().filter((pl.col("began") - 810).abs() <= 5, pl.col("outcome") == "lasting")
    assert found["stream"].n_unique() >= 36
    assert np.allclose(found["after"], 4, atol=0.3)


def test_a_burst_in_a_new_reference_does_not_blunt_a_stream_for_good():
    data = np.random.default_rng(0).normal(size=(4000, 20))
    data[600:] += 5
    data[1000:1006] += 400
    data[3000:] += 3
    monitor = jd.Monitor(reference=500, run_length=1e6)
    monitor.update(data)
    assert monitor.changes().filter((pl.col("began") - 3000).abs() <= 10)["stream"].n_unique() == 20
