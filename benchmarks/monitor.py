"""The monitor and the command line: python -m benchmarks.monitor [update] [start] [scan] [watch]

river's loop uses one core, so on Linux put `taskset -c 0` in front of the command for `update`.

Targets: an update from an array at 5 times river, and 4 kB of history for a stream.
"""

import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import polars as pl
from river import drift

import jaxdrift as jd
from benchmarks.common import describe_machine, in_process, print_table, seconds
from jaxdrift.monitor.history import History

STREAMS = 10_000


def inputs():
    """For each form that an update may take, a function from a time and a row to its arguments."""
    names, random = [f"model-{i}" for i in range(STREAMS)], np.random.default_rng(0)

    def long(library, shuffled=False):
        def make(time, row):
            order = random.permutation(STREAMS) if shuffled else np.arange(STREAMS)
            keys = [names[i] for i in order]
            return {
                "frame": library.DataFrame(
                    {"time": np.full(STREAMS, time), "stream": keys, "value": row[order]}
                )
            }

        return make

    return {
        "An array": lambda time, row: {"frame": row, "time": time, "stream": names},
        "Wide, polars": lambda time, row: {
            "frame": pl.from_numpy(row[None], names, orient="row").with_columns(time=time)
        },
        "Wide, pandas": lambda time, row: {"frame": pd.DataFrame(row[None], [time], names)},
        "Long, polars": long(pl),
        "Long, pandas": long(pd),
        "Long, pandas, in a new order each time": long(pd, True),
    }


def update(folder):
    random, rounds, rows = np.random.default_rng(0), 9, []
    times = np.datetime64("2026-01-05", "us") + np.arange(10_000) * np.timedelta64(5, "m")
    data, names = random.normal(20, 0.5, (1000, STREAMS)), [f"model-{i}" for i in range(STREAMS)]
    theirs, lists = [drift.PageHinkley() for _ in range(STREAMS)], data[:12].tolist()

    def by_river():
        alarms = []
        for row in lists:
            for stream, (detector, x) in enumerate(zip(theirs, row, strict=True)):
                detector.update(x)
                if detector.drift_detected:
                    alarms.append(stream)

    monitors = {
        "learning": jd.Monitor(reference=5000),
        "quiet": jd.Monitor(reference=1000, false_alarms="1/day"),
        "watching": jd.Monitor(reference=1000),
        "Page-Hinkley": jd.Monitor(jd.PageHinkley(), None),
    }
    took = {
        label: seconds(lambda m=m: m.update(data, time=times[:1000], stream=names))
        for label, m in monitors.items()
    }
    clock = iter(times[1000:])
    for form, make in inputs().items():
        cells, count = [form], 100 if form == "An array" else 12  # enough for every kind of step to occur
        for monitor in monitors.values():
            monitor.update(**make(next(clock), data[0]))
            ours, river = [], []
            for _ in range(rounds):
                given = [make(next(clock), row) for row in random.normal(20, 0.5, (count, STREAMS))]
                ours.append(
                    seconds(lambda m=monitor, given=given: [m.update(**each) for each in given]) / count
                )
                river.append(seconds(by_river) / len(lists))
            cells.append(f"{1e3 * np.median(ours):.2f} ms, {np.median(np.divide(river, ours)):.1f} x")
        rows.append([*cells, f"{1e3 * np.median(river):.1f} ms"])
    print_table(
        [
            "One update of 10,000 streams",
            "The default, learning",
            "Watching, with an alarm a day",
            "Watching, with two alarms in each update",
            "Page-Hinkley",
            "river",
        ],
        rows,
    )
    print(f"Calibrating them on 1,000 rows, once: {took['watching']:.0f} s")
    print(f"A stream's history: {sum(leaf.nbytes for leaf in jax.tree.leaves(History.blank(1))):,} bytes\n")


def long_rows(first, steps, streams):
    names = pl.Series([f"model-{i}" for i in range(streams)])
    time, stream = np.divmod(np.arange(first * streams, (first + steps) * streams), streams)
    values = np.random.default_rng(first).normal(size=len(time)).round(4)
    return pl.DataFrame({"time": 1_700_000_000 + 60 * time, "stream": names[stream], "value": values})


def start(folder):
    long_rows(0, 2000, 3).write_csv(folder / "small.csv")
    commands = {
        "import jaxdrift": ["-c", "import jaxdrift"],
        "scan, 3 streams of 2,000 rows, Page-Hinkley": [
            "-m",
            "jaxdrift",
            "scan",
            folder / "small.csv",
            "--detector",
            "page-hinkley",
        ],
        "scan, the same, by default": ["-m", "jaxdrift", "scan", folder / "small.csv"],
        "A first permutation_test": [
            "-c",
            "import jaxdrift as jd; jd.permutation_test(range(75), range(75))",
        ],
    }
    rows = [
        [label, f"{np.median([in_process(command)[1] for _ in range(3)]):.1f}"]
        for label, command in commands.items()
    ]
    print_table(["In a new process", "Seconds"], rows)


def scan(folder):
    rows = []
    for steps in (10_000, 100_000):
        for first in range(0, steps, 5000):
            long_rows(first, 5000, 1000).write_parquet(folder / f"part-{first:06}.parquet")
        pl.scan_parquet(folder / "part-*.parquet").sink_parquet(folder / "long.parquet")
        _, took, peak = in_process(["-m", "jaxdrift", "scan", folder / "long.parquet", "--format", "csv"])
        rows.append([f"{1000 * steps:,}", f"{took:.0f}", f"{peak:,.0f}"])
    print_table(["scan, long Parquet of 1,000 streams: rows", "Seconds", "Peak MB"], rows)


def watch(folder):
    rows = []
    for steps in (2000, 10_000):
        long_rows(0, steps, 1000).write_csv(folder / "lines.csv")
        with open(folder / "lines.csv") as lines:
            _, took, peak = in_process(
                ["-m", "jaxdrift", "watch", "--state", folder / f"{steps}.state"], lines
            )
        rows.append([f"{1000 * steps:,}", f"{took:.0f}", f"{1000 * steps / took:,.0f}", f"{peak:,.0f}"])
    print_table(["watch, long CSV of 1,000 streams: lines", "Seconds", "Lines/s", "Peak MB"], rows)


if __name__ == "__main__":
    describe_machine()
    with tempfile.TemporaryDirectory() as scratch:
        for part in (update, start, scan, watch):
            if part.__name__ in (sys.argv[1:] or [part.__name__]):
                part(Path(scratch))
