"""Broken inputs planted in real logs: python -m benchmarks.faults [PYTHON]

A fault is planted in one column, from a random day at least 30 days after the reference. It is named if that column
alarms on that day or the next three. No labels are given. PYTHON is one with NannyML installed.

Targets: 80% are named on weather and 65% on the others, four in five of those as the right kind. With none planted,
weather has at most 3 faults a year, and the others 3 faults each.
"""

import copy
import json
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

import jaxdrift as jd
from benchmarks.common import data_folder, print_table, rival

KINDS = "scale", "default", "empty", "constant", "unrelated", "swapped"
DAYS_TO_NAME, SHARE, REPEATS = 4, 0.3, 4


class Log(NamedTuple):
    left_out: list[str]
    score: str
    reference: int  # days
    columns: list[str]  # that faults are planted in


LOGS = {
    "weather": Log(
        ["forecast", "max_tomorrow", "rain"],
        "y_proba",
        84,
        "MinTemp MaxTemp Humidity9am Humidity3pm Pressure9am Temp3pm WindGustSpeed WindSpeed3pm".split(),  # noqa: SIM905
    ),
    "hotel": Log(
        ["Index", "partition", "is_canceled"],
        "y_pred_proba",
        153,
        ["lead_time", "adr", "stays_in_week_nights", "total_of_special_requests"],
    ),
    "flights": Log(["late"], "y_proba", 84, ["distance", "hour", "dep_delay", "temp", "wind_speed"]),
}
NANNYML = """
import json, warnings, pandas as pd, nannyml as nml
warnings.simplefilter("ignore")
log, trials = pd.read_parquet({folder!r} + "/log.parquet"), pd.read_parquet({folder!r} + "/trials.parquet")
columns = {columns!r}
by_day = dict(timestamp_column_name="time", chunk_period="D")
drift = nml.UnivariateDriftCalculator(columns, treat_as_numerical=columns, **by_day)
drift.fit(log[log.day < {reference}])
def alerts(rows):
    found = drift.calculate(rows).filter(period="analysis").to_df().tail(rows.day.nunique())
    return found.xs("alert", axis=1, level=-1).droplevel(-1, axis=1)
false = int(alerts(log[log.day >= {reference}]).sum().sum())
named = [bool(alerts(rows)[rows.column.iloc[0]].any()) for _, rows in trials.groupby("trial")]
print(json.dumps([named, false]))
"""


def read(name):
    """With each row's `time` and `day`."""
    log = pl.read_csv(data_folder() / f"logs/{name}.csv.gz", infer_schema_length=None)
    log = log.drop(LOGS[name].left_out).cast(dict.fromkeys(LOGS[name].columns, pl.Float64))
    written = next(each for each in log.columns if each.lower() in ("time", "timestamp", "date"))
    log = log.rename({written: "time"}).with_columns(
        pl.col("time").str.to_datetime().dt.replace_time_zone(None)
    )
    return log.with_columns(day=(pl.col("time").dt.date() - pl.min("time").dt.date()).dt.total_days())


def planted(log, rows, kind, column, other, random):
    """`rows` of `log`, with a fault in `column`."""
    cells, is_hit = pl.col(column), pl.Series(random.random(len(rows)) < SHARE)
    last_sound = log.filter(pl.col("day") < rows["day"].min())[column].drop_nulls()[-1]
    faults = {
        "scale": {column: cells * 10},
        "default": {column: pl.when(is_hit).then(log[column].median()).otherwise(cells)},
        "empty": {column: pl.when(~is_hit).then(cells)},
        "constant": {column: pl.lit(last_sound, pl.Float64)},
        "unrelated": {column: cells.shuffle(int(random.integers(2**31))).over("day")},
        "swapped": {column: pl.col(other), other: cells},
    }
    return rows.with_columns(**faults[kind])


def trials(name, log, seed, repeats=REPEATS):
    """Each one's first day, kind, column and rows, in order of day."""
    random, columns = np.random.default_rng(seed), LOGS[name].columns
    cases = [(kind, place) for kind in KINDS for place in range(len(columns))] * repeats
    days = np.sort(random.integers(LOGS[name].reference + 30, log["day"].max() - DAYS_TO_NAME, len(cases)))
    for day, case in zip(days.tolist(), random.permutation(len(cases)), strict=True):
        kind, place = cases[case]
        rows = log.filter(pl.col("day").is_between(day, day + DAYS_TO_NAME - 1))
        other = columns[(place + 1) % len(columns)]
        yield day, kind, columns[place], planted(log, rows, kind, columns[place], other, random)


def outcomes(name, seed=0, repeats=REPEATS):
    """A row for each trial, and the monitor of the log as it is."""
    log, rows, taken = read(name), [], 0
    monitor = jd.ModelMonitor(
        reference=LOGS[name].reference, prediction="y_pred", score=LOGS[name].score, exclude="day"
    )
    for day, kind, column, broken in trials(name, log, seed, repeats):
        monitor.update(log.filter(pl.col("day").is_between(taken, day - 1)), complete=True)
        taken = day
        alarms = copy.copy(monitor).update(broken, complete=True).filter(stream=column)
        rows.append((kind, column, len(alarms) > 0, kind in alarms["fault"]))
    monitor.update(log.filter(pl.col("day") >= taken))
    return pl.DataFrame(rows, ["kind", "column", "named", "right"], orient="row"), monitor


def by_nannyml(name, python):
    """Whether each trial is named, and the alerts in those columns with none planted."""
    log = read(name)
    broken = [
        rows.with_columns(trial=number, column=pl.lit(column))
        for number, (_, _, column, rows) in enumerate(trials(name, log, 0))
    ]
    with tempfile.TemporaryDirectory() as folder:
        log.write_parquet(Path(folder, "log.parquet"))
        pl.concat(broken).write_parquet(Path(folder, "trials.parquet"))
        program = NANNYML.format(folder=folder, columns=LOGS[name].columns, reference=LOGS[name].reference)
        return json.loads(rival(python, program))


def main(python=None):
    rows = []
    for name in LOGS:
        found, monitor = outcomes(name)
        shares = dict(found.group_by("kind").agg(pl.mean("named")).rows())
        changes = monitor.changes()
        figures = [
            found["named"].mean(),
            found["right"].sum() / found["named"].sum(),
            *map(shares.get, KINDS),
        ]
        rows.append([name, *(f"{each:.0%}" for each in figures), changes["fault"].count(), len(changes)])
        if python:
            named, false = by_nannyml(name, python)
            rows[-1] += [f"{np.mean(named):.0%}", false]
    header = ["Log", "Named", "Right kind", *KINDS, "Faults, none planted", "All its changes"]
    print_table(header + ["NannyML: named", "Its alerts, none planted"] * bool(python), rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
