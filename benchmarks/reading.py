"""How reading grows with a file's rows, columns and keys: python -m benchmarks.reading [large]

`large` adds a scan of a 5 GB CSV, which needs that much room in the temporary folder.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.common import describe_machine, in_process, print_table
from benchmarks.monitor import long_rows

SCAN = ["-m", "jaxdrift", "scan", "--detector", "page-hinkley", "--set", "threshold=500", "--format", "csv"]


def long_csv(path, steps, streams=1000):
    with open(path, "wb") as file:
        for first in range(0, steps, 5000):
            long_rows(first, min(5000, steps - first), streams).write_csv(file, include_header=not first)


def shuffled_csv(path, steps):
    long_rows(0, steps, 1000).sample(fraction=1, shuffle=True, seed=0).write_csv(path)


def wide_csv(path, columns):
    pl.from_numpy(np.random.default_rng(0).normal(size=(200, columns)).round(3)).write_csv(path)


def own_keys(path, lines):
    path.write_text("".join(json.dumps({f"key {line}": 1}) + "\n" for line in range(lines)))


CASES = {
    "Rows of a long CSV, in thousands": (long_csv, 2000),
    "The same in random order": (shuffled_csv, 2000),
    "Columns of 200 rows": (wide_csv, 5000),
    "Keys of a long CSV, with 30 rows each": (lambda path, keys: long_csv(path, 30, keys), 20_000),
    "JSON lines, each with its own key": (own_keys, 60_000),
}

if __name__ == "__main__":
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        path, rows = Path(folder) / "table", []
        for label, (write, size) in CASES.items():
            measured = []
            for count in (size, 10 * size):
                write(path, count)
                measured.append(in_process([*SCAN, path])[1:])
            (short, _), (long, peak) = measured
            rows.append([label, f"{size:,}", f"{short:.1f}", f"{long:.1f}", f"{peak:,.0f}"])
        print_table(
            ["scan, with Page-Hinkley", "Size", "Seconds", "At 10 times the size", "Its peak MB"], rows
        )
        if "large" in sys.argv:
            long_csv(path, 180_000)
            _, took, peak = in_process(["-m", "jaxdrift", "scan", path, "--format", "csv"])
            print(
                f"The default scan of a CSV of {path.stat().st_size / 1e9:.1f} GB: {took:.0f} s, {peak:,.0f} MB"
            )
