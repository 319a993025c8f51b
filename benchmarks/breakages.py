"""How soon the default monitor hears a breakage, and how truly it tells it: python -m benchmarks.breakages

Each function's docstring has its method. Targets: 90% of large steps within 4 rows; 85% of clear changes told truly,
at a precision of 65%; the faulty service first in 75% of runs; at most 3 changes for a moved peak and a later fall,
which is found within 3 days; and under 0.5 alarms a year in growing traffic.
"""

import warnings

import numpy as np
import polars as pl

import jaxdrift as jd
from benchmarks import servers
from benchmarks.common import data_folder, describe_machine, print_table
from benchmarks.cycles import WEEK, delays, marked, trained

CLOSE = 5  # rows within which a change is dated rightly


def large_steps(name="asd", repeats=5):
    """The share of steps of 20 deviations, up or down at a random row, that alarm by their fourth row."""
    rows, run_length, _ = servers.SETS[name]
    data = servers.load(name)
    later = data[rows:]
    run = trained(None, data[:rows], run_length=run_length)
    random = np.random.default_rng(0)
    prompt = []
    for _ in range(repeats):
        since = np.arange(len(later))[:, None] - random.integers(len(later) - 100, size=data.shape[1])
        step = 20 * data[:rows].std(axis=0) * random.choice([-1, 1], data.shape[1])
        prompt.extend(delays(marked(run(later + step * (since >= 0))[1], later.shape, rows), since) < 4)
    return np.mean(prompt)


def latencies():
    """Each series of round-trip times, with NaN for a lost probe, and the rows that its labellers marked."""
    for path in sorted((data_folder() / "rtt").glob("*.csv.gz")):
        frame = pl.read_csv(path, infer_schema_length=None)
        values = frame["rtt"].cast(pl.Float64).to_numpy()
        yield np.where(values > 0, values, np.nan), np.flatnonzero(frame["cp"].to_numpy())


def clear_changes(values, marks, reference):
    """(row, before, after) for each mark that has no other within 100 rows, and is a step of 3 deviations."""
    edges = [0, *marks, len(values)]
    for previous, mark, following in zip(edges, marks, edges[2:], strict=False):
        if mark < reference or (np.abs(marks - mark) <= 100).sum() > 1:
            continue
        sides = values[max(previous, mark - 200) : mark], values[mark : min(following, mark + 200)]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            before, after = map(np.nanmedian, sides)
            deviation = 1.4826 * max(np.nanmedian(np.abs(side - np.nanmedian(side))) for side in sides)
        if abs(after - before) >= 3 * deviation:
            yield mark, before, after


def told_truly(reference=500):
    """The share of clear changes that are told truly, and the share of beginnings and ends that lie near a mark.

    A change is told truly if one began near it with figures within a quarter of the step, or if one ended near it.
    """
    truly, near = [], []
    for values, marks in latencies():
        monitor = jd.Monitor(reference=reference)
        monitor.update(values[:, None])
        changes = monitor.changes().filter(~pl.col("change").str.starts_with("missing"))
        ends = changes["ended_time"].drop_nulls().to_numpy()
        near += [np.abs(marks - row).min(initial=len(values)) <= CLOSE for row in (*changes["began"], *ends)]
        for mark, before, after in clear_changes(values, marks, reference):
            slack = abs(after - before) / 4
            begun = changes.filter(
                (pl.col("began") - mark).abs() <= CLOSE,
                (pl.col("before") - before).abs() <= slack,
                (pl.col("after") - after).abs() <= slack,
            )
            truly.append(len(begun) > 0 or (np.abs(ends - mark) <= CLOSE).any())
    return np.mean(truly), np.mean(near)


def shop_runs():
    """Each run's metrics, its faulty service, and all but the last 30 of its normal rows as its reference."""
    for case, service, rows in pl.read_csv(data_folder() / "sockshop" / "truth.csv").iter_rows():
        frame = pl.read_csv(data_folder() / "sockshop" / f"{case}.csv.gz", infer_schema_length=None)
        yield frame.cast(pl.Float64), service, rows - 30


def faulty_service_first():
    """The share of runs in which the first example of the first incident is a metric of the faulty service."""
    right = []
    for frame, service, reference in shop_runs():
        monitor = jd.Monitor(reference=reference)
        monitor.update(frame.to_numpy(), stream=frame.columns)
        right.append(monitor.incidents()["examples"][0][0].startswith(f"{service}_"))
    return np.mean(right)


def hourly(hours):
    return np.datetime64("2026-01-05", "us") + hours * np.timedelta64(1, "h")


def moved_peak(streams=40):
    """Counts whose daily peak moves by 6 hours in week 7, and which fall by 40% eight weeks later.

    Returns the shares of streams that have at most 3 changes, and in which the fall alarms within 3 days.
    """
    random = np.random.default_rng(0)
    hours = np.arange(18 * WEEK)[:, None]
    moved = 6 * WEEK + random.integers(WEEK, size=streams)
    wave = np.cos(2 * np.pi * (hours - 14 - 6 * (hours >= moved)) / 24)
    peaked = np.arange(streams) % 2 == 0
    means = np.geomspace(30, 3000, streams) * np.where(peaked, 0.2 + np.exp(3 * (wave - 1)), 1 + 0.7 * wave)
    since = hours - moved - 8 * WEEK
    monitor = jd.Monitor(reference="4w")
    alarms = monitor.update(random.poisson(means * np.where(since >= 0, 0.6, 1)), time=hourly(hours[:, 0]))
    changes = np.bincount(monitor.changes()["stream"].cast(int), minlength=streams)
    return np.mean(changes <= 3), np.mean(delays(marked(alarms, since.shape, 0), since) < 72)


def growth(streams=40):
    """Alarms per stream in a year of hourly counts with both cycles that grow by 3% a week, after 8 weeks."""
    hours = np.arange(60 * WEEK)[:, None]
    cycles = (1 + 0.7 * np.sin(2 * np.pi * hours / 24)) * np.where(hours % WEEK >= 120, 0.7, 1)
    means = np.geomspace(10, 3000, streams) * cycles * 1.03 ** (hours / WEEK)
    counts = np.random.default_rng(0).poisson(means)
    return len(jd.Monitor(reference="8w").update(counts, time=hourly(hours[:, 0]))) / streams


if __name__ == "__main__":
    describe_machine()
    print_table(
        ["The default `Monitor`", "Result"],
        [
            ["`asd`: steps of 20 deviations that alarm within 4 rows", f"{large_steps():.0%}"],
            ["`rtt`: clear changes told truly, and precision", "{:.0%}, {:.0%}".format(*told_truly())],
            ["`sockshop`: the faulty service is the first example", f"{faulty_service_first():.0%}"],
            [
                "A moved peak and a fall: at most 3 changes, and the fall found",
                "{:.0%}, {:.0%}".format(*moved_peak()),
            ],
            ["Growth of 3% a week: alarms per stream in a year", f"{growth():.2f}"],
        ],
    )
