"""This checkout beside an earlier commit: python -m benchmarks.release [COMMIT]

Each runs in a process of its own, and they take turns on the same 3,000 x 10,000 float64.
"""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.common import describe_machine, print_table, race

ROOT, RELEASE = Path(__file__).parents[1], "fc95b81"
# The detector, the share of missing values, the steps, the rounds and the target.
CASES = {
    "PageHinkley": ("PageHinkley", 0, 3000, 15, 2),
    "DDM": ("DDM", 0, 3000, 15, 2),
    "LevelSpread": ("LevelSpread", 0, 3000, 15, 1.7),
    "LevelSpread, 1% missing": ("LevelSpread", 0.01, 3000, 15, 3),
    "A user's own CUSUM": ("Cusum", 0, 3000, 15, 4),
    "ADWIN": ("ADWIN", 0, 3000, 11, 1),
    "KSWIN, 300 steps": ("KSWIN", 0, 300, 7, 1),
}
WORKER = """
import sys, time, jax, numpy as np, jaxdrift as jd
from fleets import Cusum, fleet
name, missing, steps = sys.argv[1:]
detector = getattr(jd, name, Cusum)()
data = fleet(detector, int(steps), 10_000)
data[np.random.default_rng(1).random(data.shape) < float(missing)] = np.nan
jax.devices()
print(flush=True)
for _ in sys.stdin:
    began = time.perf_counter()
    drift = jd.run(detector, data).drift
    print(time.perf_counter() - began, np.count_nonzero(drift), flush=True)
"""


def compare(label, earlier):
    *arguments, rounds, target = CASES[label]
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, *map(str, arguments)],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(ROOT / "benchmarks")},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for folder in (earlier, ROOT)
    ]

    def timed(worker):
        print(file=worker.stdin, flush=True)
        return list(map(float, worker.stdout.readline().split()))

    for worker in workers:
        worker.stdout.readline()
    (first, *times), alarms = np.moveaxis([list(map(timed, workers)) for _ in range(1 + rounds)], 2, 0)
    for worker in workers:
        worker.communicate()
    usual, ratio = np.median(times, axis=0), np.median([old / new for old, new in times])
    rates = (f"{arguments[2] / 100 / each:.3g}" for each in usual)
    counts = " and ".join(f"{count:,.0f}" for count in alarms[0])
    return [label, *rates, f"{ratio:.2f}", target, f"{max(first[1] - usual[1], 0):.2f}", counts]


def scan(earlier):
    """The default command, which here also takes out cycles and follows alarms up."""
    steps, path = np.arange(8064), Path(earlier) / "fleet.parquet"
    counts = np.random.default_rng(0).poisson(100 + 60 * np.sin(2 * np.pi * steps / 288), (300, len(steps)))
    pl.from_numpy(counts.T).with_columns(time=1_700_000_000 + 300 * steps).write_parquet(path)
    command = [sys.executable, "-m", "jaxdrift", "scan", path, "--reference", "2016", "--format", "csv"]
    run = functools.partial(subprocess.run, command, capture_output=True, check=True)
    old, new = race(2, old=lambda: run(cwd=earlier), new=lambda: run(cwd=ROOT)).values()
    print(f"scan of 300 cyclic streams of 8,064 rows: {old.mean():.1f} s before, {new.mean():.1f} s now")


if __name__ == "__main__":
    describe_machine()
    with tempfile.TemporaryDirectory() as scratch:
        commit = sys.argv[1] if len(sys.argv) > 1 else RELEASE
        archive = subprocess.run(
            ["git", "archive", commit, "jaxdrift"], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", scratch], input=archive.stdout, check=True)
        header = ["Detector", f"{commit}, M/s", "Now, M/s", "Ratio", "Target", "Compiling, s", "Alarms"]
        print_table(header, (compare(label, scratch) for label in CASES))
        scan(scratch)
