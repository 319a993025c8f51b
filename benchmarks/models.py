"""Prediction logs: python -m benchmarks.models [PYTHON]

PYTHON is one with NannyML and statsmodels installed, whose pins clash with ours. Both tools get the same rows and daily
windows, and watch each column's distribution and the accuracy.

Targets: the weekly error without labels is missed by at most 0.012 on the hotel log and 0.021 on flights.
"""

import json
import sys
import tempfile
from pathlib import Path

import polars as pl

import jaxdrift as jd
from benchmarks.common import data_folder, describe_machine, in_process, print_table, rival
from tests.models.logs import FAULTS, MODEL_FAULTS, log_of

# Each prints its start-up, the seconds of its first and of a later run, and its alarms.
TIMING = """
loaded = time.perf_counter() - began
took = []
for _ in range(3):
    began = time.perf_counter()
    alarms = work()
    took.append(time.perf_counter() - began)
print(json.dumps([loaded, took[0], min(took[1:]), alarms]))
"""
READ = """
import json, time, warnings, pandas as pd
warnings.simplefilter("ignore")
log = pd.read_csv({path!r}, parse_dates=["time"], keep_default_na=False, na_values=[""], low_memory=False)
began = time.perf_counter()
"""
OURS = """
import jaxdrift as jd
jd.ModelMonitor
def work():
    return len(jd.ModelMonitor("1d", {end!r}, prediction="guess", score="score", label="truth").update(log))
"""
NANNYML = """
import nannyml as nml
reference, later = log[log.time < {end!r}], log[log.time >= {end!r}]
def work():
    shared = dict(timestamp_column_name="time", chunk_period="D")
    names = [name for name in log if name not in ("time", "truth")]
    drift = nml.UnivariateDriftCalculator(names, treat_as_categorical=["guess"], **shared)
    columns = dict(y_pred="guess", y_pred_proba="score", y_true="truth")
    accuracy = nml.PerformanceCalculator(["accuracy"], problem_type="classification_binary", **columns, **shared)
    results = [each.fit(reference).calculate(later).filter(period="analysis").to_df() for each in (drift, accuracy)]
    return int(sum(result.xs("alert", axis=1, level=-1).sum().sum() for result in results))
"""


def hotel():
    log = pl.read_csv(data_folder() / "logs/hotel.csv.gz", infer_schema_length=None).drop(
        "Index", "partition"
    )
    return log.rename(
        {"timestamp": "time", "y_pred": "guess", "y_pred_proba": "score", "is_canceled": "truth"}
    )


def against_nannyml(folder, python):
    real, rows = hotel(), []
    generated = log_of([None], volume=(5000, 5001), extra=14).drop("model").cast({"guess": int, "truth": int})
    logs = {
        "Generated, 600,000 x 20": (generated, "2026-03-30"),
        "Hotel": (real, "2016-10-01"),
        "Hotel, shuffled": (
            real.sample(fraction=1, shuffle=True, seed=0).with_columns(time=real["time"]),
            "2016-10-01",
        ),
    }
    for name, (log, end) in logs.items():
        log.write_csv(folder / "log.csv")
        for tool, (runner, program) in {
            "jaxdrift": (sys.executable, OURS),
            "NannyML": (python, NANNYML),
        }.items():
            if runner:
                text = (READ + program + TIMING).format(path=str(folder / "log.csv"), end=end)
                loaded, first, later, alarms = json.loads(rival(runner, text))
                rows.append(
                    [
                        name,
                        tool,
                        f"{loaded:.1f}",
                        f"{first:.2f}",
                        f"{later:.2f}",
                        f"{len(log) / later:,.0f}",
                        alarms,
                    ]
                )
    print_table(["Log", "Tool", "Import, s", "First run, s", "Later run, s", "Rows/s", "Alarms"], rows)


CBPE = """
import json, warnings, pandas as pd, nannyml as nml
warnings.simplefilter("ignore")
log = pd.read_csv({path!r})
columns = dict(y_pred="guess", y_pred_proba="score", y_true="truth")
fitted = nml.CBPE(["accuracy"], problem_type="classification_binary", chunk_number=1, **columns).fit(log[log.week < 0])
weeks = [fitted.estimate(rows.drop(columns="truth")) for _, rows in log[log.week >= 0].groupby("week")]
print(json.dumps([1 - each.filter(period="analysis").to_df()["accuracy", "value"].iloc[-1] for each in weeks]))
"""


def real_logs():
    """Each log's name, its labelled rows, and the end of its reference."""
    flights = pl.read_csv(data_folder() / "logs/flights.csv.gz", infer_schema_length=None)
    flights = flights.rename({"y_pred": "guess", "y_proba": "score", "late": "truth"}).drop_nulls("truth")
    for name, log, end in (("Hotel", hotel(), "2016-10-01"), ("Flights", flights, "2013-05-24")):
        yield name, log.select(pl.col("time").str.to_datetime(), "guess", "score", "truth"), end


def weekly_misses(log, end, folder=None, python=None):
    """The mean absolute miss of each whole week's error after the reference, with no label from then on."""
    start = pl.lit(end).str.to_datetime()
    week = (pl.col("time") - start).dt.total_seconds() // (7 * 86_400)
    monitor = jd.ModelMonitor("1d", end, prediction="guess", score="score", label="truth")
    monitor.update(log.with_columns(truth=pl.when(pl.col("time") < start).then("truth")))
    log = log.with_columns(week=week).filter(pl.col("week") < pl.max("week"))
    errors = (
        log.group_by(pl.col("week").clip(-1)).agg((pl.col("guess") != pl.col("truth")).mean()).sort("week")
    )
    usual, real = errors["guess"][0], errors["guess"][1:]
    weekly = monitor.history("[expected error]").group_by(week=week)
    ours = weekly.agg(pl.col("value").dot("rows") / pl.sum("rows")).filter(pl.col("week") >= 0).sort("week")
    estimates = {"jaxdrift": ours["value"][: len(real)], "Assuming no change": usual}
    if python:
        log.write_csv(folder / "log.csv")
        estimates["NannyML's CBPE"] = pl.Series(
            json.loads(rival(python, CBPE.format(path=str(folder / "log.csv"))))
        )
    return {name: (real - estimate).abs().mean() for name, estimate in estimates.items()}


def without_labels(folder, python):
    misses = {name: weekly_misses(log, end, folder, python) for name, log, end in real_logs()}
    rows = [[name, *(f"{miss:.3f}" for miss in each.values())] for name, each in misses.items()]
    print_table(["Mean miss of the weekly error", *misses["Hotel"]], rows)


def fleet(folder):
    streams_of = FAULTS | MODEL_FAULTS
    faults, days = [*streams_of] * 10 + [None] * 910, 129
    log = log_of(faults, days, volume=(20, 200), extra=13)
    log.write_parquet(folder / "fleet.parquet")
    columns = ["--model", "model", "--prediction", "guess", "--score", "score", "--label", "truth"]
    command = [
        "-m",
        "jaxdrift",
        "models",
        folder / "fleet.parquet",
        *columns,
        "--false-alarms",
        "1/day",
        "--format",
        "jsonl",
    ]
    lines, took, peak = in_process(command)
    streams = [json.loads(line)["stream"] for line in lines]
    planted = {f"m{number}/{streams_of[fault]}" for number, fault in enumerate(faults) if fault}
    print(f"1,000 models, 20 columns and {len(log):,} rows from Parquet: {took:.0f} s, {peak:,.0f} MB.")
    others = sum(faults[int(name[1:].partition("/")[0])] is None for name in streams)
    found = len(planted & set(streams))
    print(
        f"{found} of {len(planted)} faults found; {others} alarms in sound models, "
        f"where {0.91 * (days - 85):.0f} were asked for.\n"
    )


def halves(folder):
    log = pl.read_csv(data_folder() / "logs/hotel.csv.gz", infer_schema=False)
    log[: len(log) // 2].write_csv(folder / "a.csv"), log[len(log) // 2 :].write_csv(folder / "b.csv")
    took = in_process(["-m", "jaxdrift", "compare", folder / "a.csv", folder / "b.csv"])[1]
    print(f"compare on the halves of the hotel log: {took:.1f} s")


if __name__ == "__main__":
    describe_machine()
    with tempfile.TemporaryDirectory() as scratch:
        against_nannyml(Path(scratch), next(iter(sys.argv[1:]), None))
        without_labels(Path(scratch), next(iter(sys.argv[1:]), None))
        fleet(Path(scratch))
        halves(Path(scratch))
