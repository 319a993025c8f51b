"""This checkout beside an earlier commit: python -m benchmarks.release [COMMIT] [CASE...]

Each runs in a process of its own, and they take turns on the same data. A first round, which compiles, is shown apart.
The target is that no case is slower than in the release.
"""

import functools
import os
import subprocess
import sys
import tempfile

import numpy as np
import polars as pl

from benchmarks.common import RELEASE, ROOT, describe_machine, print_table, race, unpack_commit
from tests.models.logs import log_of

ROUNDS = 3


def tests_of(estimator, rows, count):
    data = f"x, y = random.normal(size=(2, {count}, {rows}, 10))"
    return f"{data}; work = lambda: jd.permutation_test(x, y, jd.{estimator}(), 1000)"


def run_of(detector, steps=3000):
    return f"detector = jd.{detector}(); data = fleet(detector, {steps}, 10_000); work = lambda: jd.run(detector, data)"


# Code that defines `work`.
CASES = {
    "learning": "frame = pl.read_parquet(folder + '/fleet.parquet')[:2016];"
    "work = lambda: jd.Monitor(reference=2016, false_alarms='1/week').update(frame)",
    "log": "log = pl.read_parquet(folder + '/log.parquet');"
    "work = lambda: jd.ModelMonitor(model='model', prediction='guess', score='score', label='truth').update(log)",
    **{
        f"{estimator}-{rows}": tests_of(estimator, rows, count)
        for estimator in ("RandomProjectionBinning", "MarginalBinning", "RandomTrees", "KdqTree")
        for rows, count in ((75, 1000), (1000, 100))
    },
    "MomentTrees-75": tests_of("MomentTrees", 75, 8),
    **{
        name: run_of(name)
        for name in ("ADWIN", "DDM", "HDDMW", "HDDMA", "EDDM", "FHDDM", "PageHinkley", "LevelSpread")
    },
    **{name: run_of(name, 300) for name in ("KSWIN", "MeanTTest")},
}
COMMANDS = {
    "scan": "scan {folder}/fleet.parquet --reference 1w --false-alarms 1/week --format csv",
    "help": "--help",
}
WORKER = """
import sys, time, numpy as np, polars as pl, jaxdrift as jd
from fleets import fleet
folder, random = sys.argv[1], np.random.default_rng(0)
exec(sys.argv[2])
print(flush=True)
for _ in sys.stdin:
    began = time.perf_counter()
    work()
    print(time.perf_counter() - began, flush=True)
"""


def write_data(folder):
    """2,000 cyclic streams of 4,032 rows, and a log of 150 models with 1.5 million rows."""
    steps = np.arange(4032)
    counts = np.random.default_rng(0).poisson(100 + 60 * np.sin(2 * np.pi * steps / 288), (2000, len(steps)))
    times = np.datetime64("2026-01-05", "us") + steps * np.timedelta64(5, "m")
    pl.from_numpy(counts.T).with_columns(time=times).write_parquet(f"{folder}/fleet.parquet")
    log_of([None] * 150, 100, volume=(100, 101)).write_parquet(f"{folder}/log.parquet")


def in_python(code, earlier):
    """The seconds (rounds, 2) of the earlier commit and of this one."""
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, earlier, code],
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
        return float(worker.stdout.readline())

    for worker in workers:
        worker.stdout.readline()
    times = [list(map(timed, workers)) for _ in range(1 + ROUNDS)]
    while np.sum(times) < 8:  # a quick case needs more rounds to see past the noise
        times.append(list(map(timed, workers)))
    for worker in workers:
        worker.communicate()
    return np.array(times)


def as_command(line, earlier):
    command = [sys.executable, "-m", "jaxdrift", *line.format(folder=earlier).split()]
    run = functools.partial(subprocess.run, command, capture_output=True, check=True)
    return np.transpose(list(race(ROUNDS, old=lambda: run(cwd=earlier), new=lambda: run(cwd=ROOT)).values()))


def compare(name, earlier):
    what = (CASES | COMMANDS)[name]
    times = in_python(what, earlier) if name in CASES else as_command(what, earlier)
    warm = times[1:] if name in CASES else times
    old, new = np.median(warm, axis=0)
    compiling = f"{max(times[0, 1] - new, 0):.1f}" if name in CASES else "included"
    return [name, f"{old:.3g}", f"{new:.3g}", f"{np.median(warm[:, 0] / warm[:, 1]):.1f}", compiling]


if __name__ == "__main__":
    describe_machine()
    commit, *names = sys.argv[1:] or [RELEASE]
    with tempfile.TemporaryDirectory() as scratch:
        unpack_commit(commit, scratch)
        write_data(scratch)
        header = ["Case", f"{commit}, s", "Now, s", "Ratio", "Compiling, s"]
        print_table(header, (compare(name, scratch) for name in names or [*CASES, *COMMANDS]))
