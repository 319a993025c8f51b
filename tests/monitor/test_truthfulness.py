"""What holds for every change, whatever the data."""

import copy
import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxdrift as jd
from benchmarks import breakages, cycles, servers


def check_changes(changes, values, times):
    for change in changes.iter_rows(named=True):
        own = values[:, int(change["stream"])]
        measure, way = change["change"].split()
        before, after = change["before"], change["after"]
        low, high = {
            "level": (np.nanmin(own), np.nanmax(own)),
            "spread": (0, np.sqrt(2) * (np.nanmax(own) - np.nanmin(own))),
            "missing": (0, 1),
        }[measure]
        rounding = 1e-6 * max(abs(low), abs(high))
        assert after > before if way == "up" else after < before, change
        assert low - rounding <= min(before, after) and max(before, after) <= high + rounding, change
        assert times[change["began"]] == change["began_time"], change
        assert change["ended_time"] is None or change["ended_time"] >= change["began_time"], change


def fleet(seed, rows=2600, streams=24):
    """Streams with and without cycles, growth and gaps, each with a few steps, bursts, ramps or outages."""
    random = np.random.default_rng(seed)
    hours = np.arange(rows)[:, None]
    means = 1 + random.choice([0, 0.8], streams) * np.sin(2 * np.pi * hours / 24)
    means *= 10 ** random.uniform(0, 4, streams) * (1 + random.choice([0, 0, 3e-4], streams) * hours)
    for _ in range(3):
        age = hours - random.integers(700, rows, streams)
        reached = np.clip(age / random.choice([1, 1, 200], streams), 0, 1)
        reached *= age < random.choice([5, 60, rows], streams)
        means *= 1 + reached * random.choice([-1, -0.5, 0, 0.3, 4], streams)
    values = np.where(
        random.random(streams) < 0.5, random.poisson(means), means - 3 * random.standard_t(3, means.shape)
    )
    values[random.random(values.shape) < random.choice([0, 0.05], streams)] = np.nan
    return values, breakages.hourly(hours[:, 0])


def restarted(monitor, folder):
    monitor.save(folder / "state")
    return jd.Monitor.load(folder / "state")


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_a_generated_fleet_is_told_truly_and_alike_after_any_cut_restart_or_copy(seed, tmp_path):
    values, times = fleet(seed)
    whole = jd.Monitor(reference="4w")
    alarms = whole.update(values, time=times)
    assert len(whole.changes()) > 24
    check_changes(whole.changes(), values, times)

    random = np.random.default_rng(seed)
    breaks = [
        copy.deepcopy,
        lambda each: pickle.loads(pickle.dumps(each)),
        lambda each: restarted(each, tmp_path),
    ]
    cuts = np.unique([*random.integers(1, len(values), 9), *(alarms["index"][5] + np.arange(-4, 5))])
    monitor, parts = jd.Monitor(reference="4w"), []
    for number, rows in enumerate(np.split(np.arange(len(values)), cuts)):
        parts.append(monitor.update(values[rows], time=times[rows]))
        monitor = breaks[number % 3](monitor)
    assert_frame_equal(pl.concat(parts), alarms)
    assert_frame_equal(monitor.changes(), whole.changes())


def real_series(name):
    """The values, the times and the reference of each fleet in a set."""
    if name in servers.SETS:
        return [(servers.load(name), None, servers.SETS[name][0])]
    if name == "rtt":
        return [(values[:, None], None, 500) for values, _ in breakages.latencies()]
    if name == "sockshop":
        return [(frame.to_numpy(), None, rows) for frame, _, rows in breakages.shop_runs()]
    times, values, _ = cycles.read(name)
    return [(values, times, None)]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["taxi", "auckland", "kpi", "asd", "smd", "rtt", "sockshop"])
def test_real_changes_are_told_truly(data_folder, name):
    count = 0
    for values, times, reference in real_series(name):
        monitor = jd.Monitor(reference=reference)
        monitor.update(values, time=times)
        check_changes(monitor.changes(), values, np.arange(len(values)) if times is None else times)
        count += len(monitor.changes())
    assert count
