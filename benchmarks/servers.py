"""False alarms and detection on real servers: python -m benchmarks.servers

Changes are injected at random times into the rows after the reference. A level shift adds or takes one
standard deviation of the reference; a tripled spread triples the distance from the reference's mean.
"""

import functools
import warnings

import numpy as np

import jaxdrift as jd
from benchmarks.common import data_folder, describe_machine, print_table
from benchmarks.cycles import marked, trained

SETS = {"asd": (4032, 5000, 288), "smd": (11520, 20_000, 1440)}  # reference, run length, steps allowed
INJECTIONS = 30  # per stream, of each kind


def load(name):
    """The training halves, side by side, without the streams that are constant in the reference."""
    tables = [np.loadtxt(path, delimiter=",") for path in sorted((data_folder() / name).glob("*_train.csv*"))]
    data = np.hstack([table[: min(map(len, tables))] for table in tables])
    return data[:, np.ptp(data[: SETS[name][0]], axis=0) > 0]


def calibrated(detector):
    def prepare(reference, run_length):
        with warnings.catch_warnings(action="ignore", category=jd.CalibrationWarning):
            tuned = jd.calibrate(detector, reference, run_length)
        return lambda data: jd.run(tuned, data).drift

    return prepare


def monitored(reference, run_length, sudden=None):
    """The default `Monitor`, which finds a daily cycle by counting rows."""
    run = trained(None, reference, run_length=run_length, sudden=sudden)
    return lambda data: marked(run(data)[1], data.shape, len(reference))


def published(detector, standardize=False):
    """Run from the reference's first row. These detectors give river's alarms; KSWIN, its rate of them."""

    def prepare(reference, run_length):
        mean, deviation = (reference.mean(axis=0), reference.std(axis=0)) if standardize else (0, 1)
        state = jd.run(detector, (reference - mean) / deviation).state
        return lambda data: jd.run(detector, (data - mean) / deviation, state).drift

    return prepare


def every(reference, run_length):
    phases = np.random.default_rng(0).integers(run_length, size=reference.shape[1])
    return lambda data: np.arange(len(data))[:, None] % run_length == phases


def evaluate(data, rows, run_length, allowed, prepare=None):
    """Steps per alarm; the shares of level shifts and of tripled spreads found; and their median delays."""
    reference, later = data[:rows], data[rows:]
    alarms_on = (prepare or calibrated(jd.LevelSpread()))(reference, run_length)
    random, (mean, deviation) = np.random.default_rng(0), (reference.mean(axis=0), reference.std(axis=0))
    delays = np.empty((2, INJECTIONS, data.shape[1]))
    for kind, number in np.ndindex(2, INJECTIONS):
        start = random.integers(len(later) - allowed, size=data.shape[1])
        after = np.arange(len(later))[:, None] >= start
        changed = (
            mean + 3 * (later - mean) if kind else later + deviation * random.choice([-1, 1], data.shape[1])
        )
        found = alarms_on(np.where(after, changed, later)) & after
        delays[kind, number] = np.where(found.any(axis=0), found.argmax(axis=0) - start, np.inf)
    medians = [np.median(each[each < allowed]) for each in delays]
    return later.size / alarms_on(later).sum(), *(delays < allowed).mean(axis=(1, 2)), *medians


if __name__ == "__main__":
    describe_machine()
    for name, (rows, run_length, allowed) in SETS.items():
        data = load(name)
        print(
            f"{name}: {data.shape[1]} streams, reference {rows:,} rows, run length {run_length:,}, found "
            f"within {allowed:,} steps\n"
        )
        rivals = {
            "The default `Monitor`": monitored,
            "The same with `sudden=False`": functools.partial(monitored, sudden=False),
            "LevelSpread, calibrated": None,
            "Page-Hinkley, calibrated": calibrated(jd.PageHinkley()),
            "ADWIN, calibrated": calibrated(jd.ADWIN()),
            "KSWIN, calibrated": calibrated(jd.KSWIN()),
            "Page-Hinkley, as published, standardised": published(jd.PageHinkley(), standardize=True),
            "ADWIN, as published": published(jd.ADWIN()),
            "KSWIN, as published": published(jd.KSWIN()),
            f"Every {run_length:,} steps": every,
        }
        found = {
            label: evaluate(data, rows, run_length, allowed, prepare) for label, prepare in rivals.items()
        }
        print_table(
            [
                "Detector",
                "Steps per alarm",
                "Level shifts found",
                "Median delay",
                "Tripled spreads found",
                "Median delay",
            ],
            [
                [label, f"{r:,.0f}", f"{a:.1%}", f"{c:.0f}", f"{b:.1%}", f"{d:.0f}"]
                for label, (r, a, b, c, d) in found.items()
            ],
        )
