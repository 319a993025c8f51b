"""False alarms, lasting changes and bursts on traffic with daily and weekly cycles: python -m benchmarks.cycles

All at a run length of 5,000 hours. A lasting change multiplies a stream by 0.7 or 1.3 from a random hour, and is
found if it alarms within a week. A burst multiplies 4 hours by 4, and counts if an alarm other than a sudden
one follows within a day, or if it is called lasting. An outage multiplies a stream by 0; its hours include the one
that alarms, and are given as the median and the 90th percentile.

Targets for the default: 140 days per alarm on taxi and 70 in Auckland, 80% found, 3% of bursts, and 5 and 14 hours.
"""

import copy
from typing import NamedTuple

import numpy as np
import polars as pl

import jaxdrift as jd
from benchmarks.common import data_folder, describe_machine, print_table

WEEK, INJECTIONS = 168, 20


def read(name):
    frame = pl.read_csv(
        data_folder() / "cycles" / f"{name}.csv.gz", try_parse_dates=True, infer_schema_length=None
    )
    return frame[:, 0].to_numpy(), frame[:, 1:].cast(pl.Float64).to_numpy(), np.array(frame.columns[1:])


def taxi():
    """The routes with 10 trips an hour or more, and a reference of 4 weeks."""
    times, values, _ = read("taxi")
    return [(times, values[:, values[: 4 * WEEK].mean(axis=0) >= 10], 4 * WEEK)]


def auckland(mondays=("2019-02-04", "2019-05-06", "2019-08-05")):
    """Twelve weeks of the sensors with no gap and under 8% zeros, and a reference of 6 weeks."""
    times, values, _ = read("auckland")
    for monday in mondays:
        rows = (times >= np.datetime64(monday)) & (times < np.datetime64(monday) + np.timedelta64(84, "D"))
        kept = np.isfinite(values[rows]).all(axis=0) & ((values[rows] == 0).mean(axis=0) < 0.08)
        yield times[rows], values[rows][:, kept], 6 * WEEK


def trained(times, reference, **options):
    """A function from the rows after the reference to a new copy of the monitor that took them, and its alarms."""
    rows = len(reference)
    monitor = jd.Monitor(reference=rows, **options)
    monitor.update(reference, time=None if times is None else times[:rows])

    def run(later):
        own = copy.deepcopy(monitor)
        return own, own.update(later, time=None if times is None else times[rows:])

    return run


def marked(table, shape, rows, column="index"):
    """A bool for each of the rows after a reference of `rows`: whether `table` names it."""
    marks = np.zeros(shape, bool)
    table = table.filter(pl.col(column) >= rows)
    marks[table[column].to_numpy() - rows, table["stream"].cast(int).to_numpy()] = True
    return marks


def delays(marks, since):
    """For each stream, the rows from a change's first to the first mark, or infinity."""
    return np.where(marks & (since >= 0), since, np.inf).min(axis=0)


class Score(NamedTuple):
    days_per_alarm: float
    found: float
    bursts: float
    outage_hours: tuple[float, float]  # the median and the 90th percentile


def score(sets, **options):
    random = np.random.default_rng(0)
    hours = alarms = 0
    found, bursts, outages = [], [], []
    for times, values, rows in sets:
        run = trained(times, values[:rows], **options)
        later = values[rows:]
        hours += later.size
        alarms += len(run(later)[1])
        for _ in range(INJECTIONS):
            since = np.arange(len(later))[:, None] - random.integers(72, len(later) - 192, later.shape[1])
            changed = later * np.where(since >= 0, random.choice([0.7, 1.3], later.shape[1]), 1)
            found.extend(delays(marked(run(changed)[1], later.shape, rows), since) < WEEK)
            outages.extend(delays(marked(run(later * (since < 0))[1], later.shape, rows), since) + 1)

            monitor, raised = run(later * np.where((since >= 0) & (since < 4), 4, 1))
            drifts = marked(raised.filter(pl.col("detector") != "sudden"), later.shape, rows)
            lasting = marked(monitor.changes().filter(outcome="lasting"), later.shape, rows, "began")
            bursts.extend((delays(drifts, since) < 24) | (delays(lasting, since + 2) < 8))
    hours_to_alarm = np.percentile(outages, [50, 90], method="higher")
    return Score(hours / 24 / max(alarms, 1), np.mean(found), np.mean(bursts), tuple(hours_to_alarm))


RIVALS = {
    "The default `Monitor`": {},
    "The same with `sudden=False`": {"sudden": False},
    "The same with `cycles=None`": {"cycles": None},
    "ADWIN, calibrated": {"detector": jd.ADWIN(), "cycles": None},
    "ADWIN, calibrated, cycles taken out": {"detector": jd.ADWIN()},
    "Page-Hinkley, calibrated": {"detector": jd.PageHinkley(), "cycles": None},
    "Page-Hinkley, calibrated, cycles taken out": {"detector": jd.PageHinkley()},
}

if __name__ == "__main__":
    describe_machine()
    for name, sets in (("Taxi", taxi()), ("Auckland", list(auckland()))):
        scores = {label: score(sets, **options) for label, options in RIVALS.items()}
        print_table(
            [
                name,
                "Days per alarm",
                "Lasting changes found",
                "Bursts taken for drift",
                "Hours to hear an outage",
            ],
            (
                [label, f"{days:.0f}", f"{found:.0%}", f"{bursts:.1%}", "{:.0f}, {:.0f}".format(*hours)]
                for label, (days, found, bursts, hours) in scores.items()
            ),
        )
