"""Breakages that a monitor must hear at once and tell truly."""

import copy
import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxdrift as jd
from benchmarks import breakages
from benchmarks.breakages import hourly


def noise(rows, streams=1, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, streams))


def since(row, rows):
    return np.arange(rows)[:, None] >= row


@pytest.mark.parametrize("exact", [False, True])
def test_a_nightly_job_that_stops(exact):
    hours = np.arange(70 * 24)
    means = 5000 * ((hours % 24 == 6) & (hours < 49 * 24))
    monitor = jd.Monitor(reference="4w")
    counts = means if exact else np.random.default_rng(0).poisson(means)
    alarms = monitor.update(counts[:, None], time=hourly(hours))
    assert 49 * 24 + 6 <= alarms["index"][0] <= 50 * 24 + 6
    (change,) = monitor.changes().iter_rows(named=True)
    assert (change["change"], change["outcome"]) == ("level down", "lasting")
    assert 0 <= change["after"] < 1 and 150 < change["before"] <= counts.max()


def test_a_fall_in_steady_growth():
    values = 1000 + np.arange(1000)[:, None] + 3 * noise(1000) - 100 * since(800, 1000)
    monitor = jd.Monitor(reference=300, run_length=1e5)
    alarms = monitor.update(values, time=hourly(24 * np.arange(1000)))
    assert 800 <= alarms["index"][0] < 803
    assert monitor.changes()["change", "began", "outcome"].rows() == [("level down", 800, "lasting")]
    plain = jd.Monitor(reference=300, trend="none")
    assert plain.update(values)["change"][0] == "level up"


def test_a_growing_stream_that_falls_below_its_start_alarms_once():
    values = 100 + np.arange(1000)[:, None] + 3 * noise(1000) - 700 * since(700, 1000)
    assert jd.Monitor(reference=300).update(values).filter(detector="sudden")["index"].to_list() == [701]


def test_a_huge_step_after_a_tiny_reference():
    assert jd.Monitor(reference=15).update(noise(40) + 100 * since(25, 40))["began"][0] == 25


def test_lone_ones_are_no_lasting_change():
    values = np.zeros((2000, 1))
    values[[1200, 1500, 1800]] = 1
    monitor = jd.Monitor(false_alarms="1/year")
    monitor.update(values, time=hourly(np.arange(2000)))
    assert set(monitor.changes()["outcome"]) <= {"passed"}


def test_counts_that_fall_are_a_fall_in_level():
    monitor = jd.Monitor(min_change=0.1, run_length=1e8)
    monitor.update(np.random.default_rng(0).poisson(np.where(since(1500, 2500), 1, 10), (2500, 20)))
    found = monitor.changes()
    assert found["change"].to_list() == ["level down"] * 20
    assert found["before", "after"].to_numpy() == pytest.approx(np.tile([10, 1], (20, 1)), rel=0.15)


def test_a_leak_is_one_rise_that_goes_on():
    monitor = jd.Monitor(run_length=1e6)
    monitor.update(500 + noise(9000) + 0.05 * np.clip(np.arange(9000)[:, None] - 1500, 0, None))
    (change,) = monitor.changes().iter_rows(named=True)
    assert (change["change"], change["outcome"], change["ongoing"]) == ("level up", "lasting", True)
    assert change["after"] > 800


def test_an_earlier_change_leaves_a_stream_able_to_hear_an_outage():
    values = (100 + noise(1600, 20) + 20 * since(1200, 1600)) * ~since(1230, 1600)
    alarms = jd.Monitor().update(values).filter(detector="sudden", change="level down", began=1230)
    assert len(alarms) == 20 and alarms["index"].max() <= 1232


def test_a_step_in_the_reference_does_not_blunt_a_stream():
    values = noise(1600, 20) + 30 * since(400, 1600) + 3 * since(1400, 1600)
    alarms = jd.Monitor().update(values).filter(pl.col("index").is_between(1400, 1450))
    assert alarms["stream"].n_unique() == 20


def test_a_named_detector_has_no_sudden_alarms_unless_it_asks():
    values = noise(1300) + 50 * since(1200, 1300)
    assert "sudden" not in jd.Monitor(jd.PageHinkley()).update(values)["detector"]
    assert "sudden" in jd.Monitor(jd.PageHinkley(), sudden=True).update(values)["detector"]


def test_sudden_changes_at_one_moment_are_one_incident_with_the_largest_first():
    monitor = jd.Monitor(run_length=1e6)
    monitor.update(noise(1400, 4) + [[20, -90, 40, 0]] * since(1200, 1400), stream=list("abcd"))
    assert monitor.incidents()["examples", "kind"].rows() == [(["b", "c", "a"], "sudden")]


def test_an_incident_keeps_its_number_when_its_founder_retires():
    monitor = jd.Monitor(run_length=1e6)
    monitor.update(noise(1400, 5) + 20 * since(1200, 1400))
    (number,) = monitor.incidents()["incident"]
    monitor.retire(monitor.changes()["stream"][0])
    assert monitor.incidents()["incident", "streams"].rows() == [(number, 4)]


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda monitor: pickle.loads(pickle.dumps(monitor))])
def test_a_copy_is_independent(copied):
    def begun():
        monitor = jd.Monitor()
        monitor.learn(noise(1000, 8))
        monitor.update(noise(5, 7, seed=1))
        return monitor

    original, later = begun(), noise(300, 7, seed=2)
    assert len(copied(original).update(later + 30)) >= 7
    assert_frame_equal(original.update(later - 3), begun().update(later - 3))


@pytest.mark.slow
def test_a_baseline_keeps_up_with_a_moved_peak_and_with_growth():
    few_changes, fall_found = breakages.moved_peak()
    assert few_changes >= 0.95 and fall_found >= 0.9 and breakages.growth() < 0.5


@pytest.mark.slow
def test_real_breakages(data_folder):
    assert breakages.large_steps() >= 0.9 and breakages.faulty_service_first() >= 0.75
    truly, precision = breakages.told_truly()
    assert truly >= 0.8 and precision >= 0.5
