"""A fleet of models from the command line, beside the release: python -m benchmarks.fleet [CASE...] [--rival PYTHON]

Every figure is of a new process, so it includes starting and compiling. PYTHON is one with NannyML installed.

Targets:
- fleet: the whole log 8 times as fast as the release and the day's run 6 times, in 2.5 GB, with a checkpoint no larger.
- tenfold: ten times the rows take at most ten times as long, in 4 GB.
- years: after two years, the checkpoint and the day's run are at most twice as large and as long.
- single: one model takes at most 2 s longer than in the release.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.common import RELEASE, ROOT, describe_machine, in_process, print_table, rival, unpack_commit
from benchmarks.models import hotel
from tests.models.logs import log_of

MODELS, DAYS, VOLUME = 1000, 128, (20, 200)
COLUMNS = ["--prediction", "guess", "--score", "score", "--label", "truth", "--format", "csv"]
RIVAL_MODELS = 3
NANNYML = """
import time, warnings, pandas as pd, nannyml as nml
warnings.simplefilter("ignore")
log = pd.read_parquet({path!r})
end = log.time.min().floor("D") + pd.Timedelta(days=84)
names = [name for name in log if name not in ("time", "model", "truth")]
def watch(rows):
    reference, later = rows[rows.time < end], rows[rows.time >= end]
    shared = dict(timestamp_column_name="time", chunk_period="D")
    columns = dict(y_pred="guess", y_pred_proba="score", y_true="truth")
    drift = nml.UnivariateDriftCalculator(names, treat_as_categorical=["guess"], **shared)
    accuracy = nml.PerformanceCalculator(["accuracy"], problem_type="classification_binary", **columns, **shared)
    return [each.fit(reference).calculate(later) for each in (drift, accuracy)]
models = [rows for _, rows in log.groupby("model")]
watch(models[0])
began = time.perf_counter()
for rows in models:
    watch(rows)
print((time.perf_counter() - began) / len(models))
"""


def sound_days(first, days, times=1):
    """A fleet in which nothing changes: 16 columns of numbers, 4 of categories, a score, a prediction and a label."""
    log = log_of([None] * MODELS, days, volume=np.multiply(VOLUME, times), extra=12, seed=first)
    random = np.random.default_rng(first)
    categories = {
        f"k{count}": pl.Series([f"c{each}" for each in range(count)]).gather(
            random.integers(count, size=len(log))
        )
        for count in (4, 8, 12)
    }
    return log.with_columns(pl.col("time") + pl.duration(days=first), **categories)


def write_log(path, days, times=1):
    """One file in order of time, and the next day's beside it. Returns the rows."""
    with tempfile.TemporaryDirectory() as scratch:
        step = max(32 // times, 1)
        for first in range(0, days, step):
            sound_days(first, min(step, days - first), times).write_parquet(
                f"{scratch}/{first:04}", compression="lz4"
            )
        pl.scan_parquet(f"{scratch}/*").sink_parquet(path)
    sound_days(days, 1, times).write_parquet(path.with_suffix(".day.parquet"))
    return pl.scan_parquet(path).select(pl.len()).collect().item()


def run_models(checkout, path, *more):
    """The alarms, the seconds and the peak memory in MB."""
    lines, took, peak = in_process(["-m", "jaxdrift", "models", path, *COLUMNS, *more], folder=checkout)
    return len(lines) - 1, took, peak


def days_run(checkout, path):
    """The checkpoint's MB after the log, and the least seconds of two runs that load it, take a day and save."""
    state, copy = path.with_suffix(".state"), path.with_suffix(".copy")
    run_models(checkout, path, "--model", "model", "--state", state)
    size, took = state.stat().st_size / 1e6, []
    for _ in range(2):
        shutil.copy(state, copy)
        took.append(run_models(checkout, path.with_suffix(".day.parquet"), "--state", copy)[1])
    state.unlink()
    return size, min(took)


def usual_log(folder):
    path = folder / "fleet.parquet"
    if not path.exists():
        print(f"{MODELS:,} models, {DAYS} days and {write_log(path, DAYS):,} rows\n")
    return path


def fleet(folder, python):
    path, figures = usual_log(folder), []
    for checkout in (folder, ROOT):
        alarms, took, peak = run_models(checkout, path, "--model", "model")
        size, day = days_run(checkout, path)
        figures.append([took, day, peak, size, alarms])
    names = "The whole log, s", "The day's run, s", "Peak memory, MB", "Checkpoint, MB", "False alarms"
    rows = [
        [name, f"{old:,.1f}", f"{new:,.1f}", f"{old / max(new, 1e-9):.1f}"]
        for name, old, new in zip(names, *figures, strict=True)
    ]
    print_table(["", RELEASE, "Now", "Ratio"], rows)
    reading = in_process(["-c", f"import polars; polars.read_parquet({str(path)!r})"])[1]
    print(f"Reading the file with Polars, and nothing else: {reading:.1f} s")
    if python:
        some = pl.scan_parquet(path).filter(
            pl.col("model").is_in([f"m{each}" for each in range(RIVAL_MODELS)])
        )
        some.cast({"guess": pl.Int64, "truth": pl.Int64}).sink_parquet(folder / "some.parquet")
        each = float(rival(python, NANNYML.format(path=str(folder / "some.parquet"))))
        print(
            f"NannyML, warm and from memory: {each:.1f} s a model, or {each * MODELS / 2:,.0f} s for all on two cores"
        )
    print()


def tenfold(folder, python):
    large = folder / "large.parquet"
    count = write_log(large, DAYS, times=10)
    runs = [run_models(ROOT, path, "--model", "model") for path in (usual_log(folder), large)]
    large.unlink()
    rows = [
        [name, f"{took:.1f}", f"{peak:,.0f}"]
        for name, (_, took, peak) in zip(("Usual", f"{count:,}"), runs, strict=True)
    ]
    print_table(["Rows", "Seconds", "Peak memory, MB"], rows)


def years(folder, python):
    long = folder / "long.parquet"
    write_log(long, 730)
    runs = {DAYS: days_run(ROOT, usual_log(folder)), 730: days_run(ROOT, long)}
    long.unlink()
    rows = [[days, f"{size:.0f}", f"{took:.1f}"] for days, (size, took) in runs.items()]
    print_table(["Days behind it", "Checkpoint, MB", "The day's run, s"], rows)


def single(folder, python):
    logs = {
        "Hotel": (hotel(), ["--reference", "2016-10-01"]),
        "600,000 rows": (log_of([None], volume=(5000, 5001), extra=14).drop("model"), []),
    }
    rows = []
    for name, (log, more) in logs.items():
        log.write_parquet(folder / "one.parquet")
        took = [
            [run_models(each, folder / "one.parquet", *more)[1] for each in (folder, ROOT)] for _ in range(3)
        ]
        rows.append([name, *(f"{seconds:.1f}" for seconds in np.median(took, axis=0))])
    print_table(["One model", f"{RELEASE}, s", "Now, s"], rows)


if __name__ == "__main__":
    cases = {case.__name__: case for case in (fleet, tenfold, years, single)}
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--rival")
    given = parser.parse_args()
    describe_machine()
    with tempfile.TemporaryDirectory() as scratch:
        unpack_commit(RELEASE, scratch)
        for name in given.cases:
            cases[name](Path(scratch), given.rival)
