"""False alarms, lasting changes and bursts on traffic with daily and weekly cycles: python -m benchmarks.cycles

All at a run length of 5,000 hours. A lasting change multiplies a stream by 0.7 or 1.3 from a random hour, and is
found if it alarms within a week. A burst multiplies 4 hours by 4, and counts if an alarm follows within a day.
"""

import tempfile
from pathlib import Path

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


def alarms_of(times, reference, runs, **options):
    """A function, good for so many `runs`, from the rows after the reference to a bool for each."""
    rows = len(reference)
    with tempfile.TemporaryDirectory() as folder:
        monitor = jd.Monitor(reference=rows, **options)
        monitor.update(reference, time=None if times is None else times[:rows])
        monitor.save(Path(folder) / "state")
        copies = [jd.Monitor.load(Path(folder) / "state") for _ in range(runs)]

    def run(later):
        found = copies.pop().update(later, time=None if times is None else times[rows:])
        drift = np.zeros(later.shape, bool)
        drift[found["index"].to_numpy() - rows, found["stream"].cast(int).to_numpy()] = True
        return drift

    return run


def score(sets, **options):
    """Days per alarm, the share of lasting changes found, and the share of bursts that alarm."""
    random, hours, alarms, found, bursts = np.random.default_rng(0), 0, 0, [], []
    for times, values, rows in sets:
        run, later = alarms_of(times, values[:rows], 1 + 2 * INJECTIONS, **options), values[rows:]
        hours, alarms = hours + later.size, alarms + run(later).sum()
        for _ in range(INJECTIONS):
            since = np.arange(len(later))[:, None] - random.integers(72, len(later) - 192, later.shape[1])
            changed = later * np.where(since >= 0, random.choice([0.7, 1.3], later.shape[1]), 1)
            found.extend((run(changed) & (since >= 0) & (since < WEEK)).any(axis=0))
            burst = later * np.where((since >= 0) & (since < 4), 4, 1)
            bursts.extend((run(burst) & (since >= 0) & (since < 24)).any(axis=0))
    return hours / 24 / max(alarms, 1), np.mean(found), np.mean(bursts)


RIVALS = {
    "The default `Monitor`": {},
    "The same with `cycles=None`": {"cycles": None},
    "ADWIN, calibrated": {"detector": jd.ADWIN(), "cycles": None},
    "ADWIN, calibrated, cycles taken out": {"detector": jd.ADWIN()},
    "Page-Hinkley, calibrated": {"detector": jd.PageHinkley(), "cycles": None},
    "Page-Hinkley, calibrated, cycles taken out": {"detector": jd.PageHinkley()},
}

if __name__ == "__main__":
    describe_machine()
    for name, sets in (("Taxi", taxi()), ("Auckland", list(auckland()))):
        print_table(
            [name, "Days per alarm", "Lasting changes found", "Bursts that alarm"],
            (
                [label, *map(format, score(sets, **options), (".0f", ".0%", ".1%"))]
                for label, options in RIVALS.items()
            ),
        )
