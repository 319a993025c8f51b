"""The monitor and the command line: python -m benchmarks.monitor [update] [start] [scan] [watch]"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from river import drift

import jaxdrift as jd
from benchmarks.common import describe_machine, in_process, print_table, race

STREAMS = 10_000


def update(folder):
    data, rows = np.random.default_rng(0).normal(0, 0.5, (500, STREAMS)), []
    theirs, lists = [drift.PageHinkley() for _ in range(STREAMS)], data[:10].tolist()

    def by_river():
        alarms = []
        for row in lists:
            for stream, (detector, x) in enumerate(zip(theirs, row, strict=True)):
                detector.update(x)
                if detector.drift_detected:
                    alarms.append(stream)

    for label, monitor in (
        ("Page-Hinkley", jd.Monitor(jd.PageHinkley(), None)),
        ("The default, calibrated", jd.Monitor(reference=400)),
    ):
        monitor.update(data), monitor.update(data[0])
        fresh = iter(np.random.default_rng(1).normal(0, 0.5, (9, 100, STREAMS)))
        times = race(
            9,
            ours=lambda monitor=monitor, fresh=fresh: list(map(monitor.update, next(fresh))),
            river=by_river,
        )
        ours, river = times["ours"] / 100, times["river"] / 10
        rows.append(
            [
                label,
                f"{1e3 * np.median(ours):.2f}",
                f"{1e3 * np.median(river):.1f}",
                f"{np.median(river / ours):.1f}",
            ]
        )
    print_table(["One update of 10,000 streams", "ms", "river's Page-Hinkley, ms", "Ratio"], rows)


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
