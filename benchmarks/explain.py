"""Finding where a change is: python -m benchmarks.explain

Targets: the published cause first in 60% of incidents and among the first five in 90%; a p-value of 0.05 or less in at
most 7% of trials with no change; a million rows of 20 columns in 10 s and 2 GB, and at most 10 times a tenth of them.
"""

import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import jaxdrift as jd
from benchmarks.common import data_folder, describe_machine, in_process, print_table

TIMED = """
import time, jaxdrift as jd
for _ in range(2):
    began = time.perf_counter()
    jd.explain({before!r}, {after!r}, "wrong")
    print(time.perf_counter() - began)
"""


def stalls():
    """For each incident, the place of a published cause in the list, from 0, or infinity."""
    folder = data_folder() / "stalls"
    places = []
    for incident in json.loads((folder / "truth.json").read_text()):
        rows = pl.read_csv(folder / f"{incident['data']}.csv.gz", infer_schema_length=None).filter(
            pl.col("cnt") > 0
        )
        sides = (
            rows.filter(test(pl.col("min"), incident["timestamp"])).drop("min")
            for test in (pl.Expr.lt, pl.Expr.eq)
        )
        found = jd.explain(*sides, "value", per="cnt", category=rows.drop("min", "value", "cnt").columns)
        causes = [{f"{name}={cell}" for name, cell in cause.items()} for cause in incident["cause"]]
        hits = [place for place, text in enumerate(found["segment"]) if set(text.split(" & ")) in causes]
        places.append(min(hits, default=np.inf))
    return np.array(places)


def level(trials=200, rows=2000):
    """The share of trials with a p-value of 0.05 or less, when flights are dealt to the sides at random."""
    log = pl.read_csv(data_folder() / "logs/flights.csv.gz", infer_schema_length=None).drop_nulls("late")
    log = log.select(
        "carrier", "origin", "distance", "hour", "temp", wrong=pl.col("late") != pl.col("y_pred")
    )
    samples = (log.sample(rows, shuffle=True, seed=trial) for trial in range(trials))
    return np.mean([jd.explain(each[::2], each[1::2], "wrong")["pvalue"].min() <= 0.05 for each in samples])


def generated(rows, seed):
    """Ten columns of numbers and ten of categories. With seed 1, errors are more common in one segment."""
    random = np.random.default_rng(seed)
    numbers = {f"x{at}": random.normal(size=rows) for at in range(10)}
    codes = {f"c{at}": random.integers(3 + 3 * at, size=rows) for at in range(10)}
    wrong = random.random(rows) < 0.1 + 0.2 * seed * ((codes["c1"] == 2) & (numbers["x0"] > 0))
    return pl.DataFrame(numbers | codes).with_columns(
        pl.col(*codes).cast(pl.String).str.replace("^", "kind "), wrong=wrong
    )


def speed(folder):
    table = []
    for rows in (100_000, 1_000_000):
        paths = {name: str(folder / f"{name}.parquet") for name in ("before", "after")}
        for seed, path in enumerate(paths.values()):
            generated(rows // 2, seed).write_parquet(path)
        (first, later), _, peak = in_process(["-c", TIMED.format(**paths)])
        table.append([f"{rows:,}", f"{float(first):.1f}", f"{float(later):.1f}", f"{peak:,.0f}"])
    print_table(["Rows of 20 columns, from Parquet", "First call, s", "Once compiled, s", "Peak MB"], table)


if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        speed(Path(scratch))
    first, five = np.mean(stalls()[:, None] < [1, 5], axis=0)
    print(f"stalls: the published cause is first in {first:.0%}, and in the first five in {five:.0%}")
    print(f"With no change, {level():.1%} of trials have a p-value of 0.05 or less")
