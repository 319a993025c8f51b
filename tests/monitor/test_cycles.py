import datetime
import functools

import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter

import jaxdrift as jd
from benchmarks import cycles as benchmark
from benchmarks import servers

HOURS = np.arange(10 * 168)
TIMES = np.datetime64("2026-01-05", "us") + HOURS * np.timedelta64(1, "h")
DAILY = 1 + 0.8 * np.sin(2 * np.pi * HOURS / 24)
WEEKLY = DAILY * np.where(HOURS % 168 >= 120, 0.5, 1)


def kinds():
    random = np.random.default_rng(0)
    return {
        "noise": random.normal(size=len(HOURS)),
        "daily": random.poisson(100 * DAILY),
        "weekly": random.poisson(100 * WEEKLY),
        "below zero": random.normal(10 * (DAILY - 1)),
        "sparse": random.poisson(0.5 * DAILY),
    }


def test_a_cycle_is_used_only_where_it_predicts():
    monitor = jd.Monitor(reference="4w", run_length=1e5)
    assert monitor.update(pl.DataFrame({"time": TIMES, **kinds()})).is_empty()
    assert monitor.status()["cycles"].to_list() == [None, "1d", "1d,1w", "1d", "1d"]
    band = monitor.expected("weekly", TIMES)
    assert band["expected"].to_numpy() == pytest.approx(100 * WEEKLY, abs=20)
    assert 0.88 < pl.Series(kinds()["weekly"]).is_between(band["low"], band["high"]).mean() < 0.99


@pytest.mark.parametrize("timed", [True, False])
def test_a_cycle_with_no_noise_alarms_only_when_it_changes(timed):
    exact = {"wave": 100 * DAILY, "job": 1.0 * (HOURS % 24 == 3), "saw": 1e6 + HOURS % 24 / 3}
    exact |= {"week": 100 * WEEKLY} if timed else {"days": 1.0 * (HOURS % 7)}
    frame = pl.DataFrame(exact).with_columns(pl.all() + 50 * (HOURS >= 1500))
    alarms = jd.Monitor(reference=672).update(frame.with_columns(time=TIMES) if timed else frame)
    assert alarms["index"].min() >= 1500 and set(alarms["stream"]) == set(exact)


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("detector", [None, jd.PageHinkley()])
def test_a_change_within_the_cycles_swing_is_found(timed, detector):
    values = np.random.default_rng(0).poisson(
        np.outer(100 * WEEKLY * np.where(HOURS >= 1200, 0.7, 1), np.ones(20))
    )
    monitor = jd.Monitor(detector, 1e5, reference=672)
    alarms = monitor.update(values, time=TIMES if timed else None)
    assert (
        alarms.filter(pl.col("index").is_between(1200, 1200 + (96 if detector is None else 480)))[
            "stream"
        ].n_unique()
        == 20
    )
    found = monitor.changes().filter(outcome="lasting", change="level down")
    assert len(found) >= 18 and (found["after"] / found["before"]).median() == pytest.approx(0.7, abs=0.03)


def test_a_tripled_swing_is_found_in_a_smooth_stream_that_wanders():
    random, steps = np.random.default_rng(0), np.arange(5000)[:, None]
    wander = lfilter([1], [1, -0.99], random.normal(size=(len(steps), 20)), axis=0)
    swing = 25 * np.sin(2 * np.pi * (steps / 288 + random.random(20))) + wander
    alarms = jd.Monitor(reference=4032).update(200 + swing * np.where(steps >= 4500, 3, 1))
    assert alarms.filter(pl.col("index").is_between(4500, 4500 + 144))["stream"].n_unique() >= 19


def test_a_gap_does_not_shift_the_profile():
    frame = pl.DataFrame({"time": TIMES, **kinds()})
    assert jd.Monitor(reference="4w", run_length=1e5).update(pl.concat([frame[:900], frame[935:]])).is_empty()


def test_a_profile_follows_local_time_through_a_change_of_clocks():
    times = pl.datetime_range(
        datetime.datetime(2026, 2, 16), datetime.datetime(2026, 4, 20), "1h", time_zone="UTC", eager=True
    )
    hour = times.dt.convert_time_zone("Europe/Paris").dt.hour().to_numpy()
    frame = pl.DataFrame({"time": times, "x": np.random.default_rng(0).normal(100 * (hour == 9))})
    for zone, follows in (("Europe/Paris", True), (None, False)):
        monitor = jd.Monitor(reference="4w", timezone=zone)
        monitor.update(frame)
        error = (monitor.expected("x", times)["expected"] - frame["x"]).abs()
        assert error[:900].max() < 10 and (error[-400:].max() < 10) == follows


def test_a_reference_too_short_for_a_cycle_is_noted_or_by_default_lengthened():
    times = TIMES[0] + np.arange(6000) * np.timedelta64(1, "m")
    values = np.random.default_rng(0).normal(10 * np.sin(2 * np.pi * np.arange(6000) / 1440))[:, None]
    fixed, default = jd.Monitor(reference=1000), jd.Monitor()
    fixed.update(values, time=times), default.update(values, time=times)
    assert fixed.status()["note", "cycles"].row(0) == ("cycle", None)
    assert default.status()["note", "cycles", "reference_rows"].row(0) == (None, "1d", 3 * 1440)


def test_a_daily_cycle_takes_a_whole_week_where_there_are_rows_to_spare():
    hours = np.arange(4 * 7 * 288) / 12
    times = TIMES[0] + np.arange(len(hours)) * np.timedelta64(5, "m")
    busy = 100 * (1 + 0.5 * np.sin(2 * np.pi * hours / 24))
    means = np.stack([busy * np.where(hours % 168 >= 120, 0.6, 1), busy, 100 + 0 * busy], axis=1)
    values, monitor = np.random.default_rng(0).poisson(means), jd.Monitor(None, 1e6, reference=(1000, 4032))
    assert monitor.update(values, time=times).is_empty()
    assert monitor.status()["reference_rows", "cycles"].rows() == [
        (4032, "1d,1w"),
        (2016, "1d"),
        (1000, None),
    ]
    assert monitor.status()["first_time"].to_list() == [TIMES[0].item()] * 3


def test_a_fleets_rate_is_shared_among_its_streams():
    monitor = jd.Monitor(false_alarms="1/week", reference=datetime.timedelta(weeks=4))
    monitor.update(np.random.default_rng(0).normal(size=(len(HOURS), 30)), time=TIMES)
    assert monitor.expected_alarms() == pytest.approx(6, rel=0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reference": "4 fortnights"}, "a duration is written like"),
        ({"false_alarms": "often"}, "a rate is written like"),
        ({"false_alarms": "1/week", "run_length": 99}, "only one of them"),
        ({"timezone": "Mars/Olympus"}, "Europe/Paris"),
        ({"reference": (None, 5)}, "least, most"),
        ({"run_length": 2e9}, "run_length"),
        ({"cycles": ["1d", 288]}, "cycles"),
        ({"run_length": "90d"}, "needs rows with dates"),
    ],
)
def test_a_bad_option_is_explained(options, words):
    with pytest.raises(ValueError, match=words):
        jd.Monitor(**options).update(np.zeros((3, 1)))


def test_halved_routes_last_and_tripled_hours_pass(data_folder):
    ((times, values, rows),) = benchmark.taxi()
    chosen = np.random.default_rng(0).permutation(values.shape[1])
    values[1000:, chosen[:40]] *= 0.5
    values[1000:1030, chosen[40:60]] *= 3
    monitor = jd.Monitor(reference=rows)
    monitor.update(values, time=times)
    lasting, stream = monitor.changes().filter(outcome="lasting"), pl.col("stream").cast(int)
    halved = lasting.filter(stream.is_in(chosen[:40].tolist()), change="level down")
    assert halved["stream"].n_unique() >= 36 and halved["incident"].value_counts()["count"].max() >= 30
    assert lasting.filter(stream.is_in(chosen[40:60].tolist()))["stream"].n_unique() <= 3


@pytest.mark.slow
def test_march_2020_is_aucklands_first_incident(data_folder):
    times, values, _ = benchmark.read("auckland")
    monitor = jd.Monitor()
    monitor.update(values, time=times)
    first = monitor.incidents().row(0, named=True)
    assert (f"{first['began_time']:%Y-%m}", first["change"], first["outcome"]) == (
        "2020-03",
        "level down",
        "lasting",
    )
    assert first["streams"] >= 10


@pytest.mark.slow
@pytest.mark.parametrize(("sets", "least"), [(benchmark.taxi, (150, 0.8)), (benchmark.auckland, (70, 0.8))])
def test_the_score_on_real_traffic(data_folder, sets, least):
    days, found, bursts, (median_hours, most_hours) = benchmark.score(sets())
    assert median_hours <= 5 and most_hours <= 14
    assert days >= least[0] and found >= least[1] and bursts <= 0.03


@pytest.mark.slow
def test_taking_out_cycles_costs_real_servers_nothing(data_folder):
    # Sudden alarms are left out: these servers have real outages of a few rows, which they are meant to hear.
    drift_only = functools.partial(servers.monitored, sudden=False)
    found = servers.evaluate(servers.load("asd"), *servers.SETS["asd"], drift_only)
    run_length, levels, spreads = found[:3]
    assert run_length >= 5000 and levels >= 0.95 and spreads >= 0.94
