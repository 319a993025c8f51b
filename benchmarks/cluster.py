"""Logs and metrics on Dask workers of one core each: python -m benchmarks.cluster [ROWS]

Targets: on 100 million rows of logs, two workers at 1.5 times one; the client's memory flat as the rows grow tenfold.
The scheduler and the client share the workers' cores. It needs Linux, and 20 bytes of disk for each row.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import psutil

import jaxdrift as jd
from benchmarks.common import describe_machine, in_process, print_table
from tests.cluster.dask_cluster import local_cluster
from tests.models.logs import log_of

DAYS, MODELS, STREAMS, STEPS = 100, 10, 4000, 4032
CLIENT = """
import time, warnings, jaxdrift as jd
from jaxdrift.services.cluster import connected
warnings.simplefilter("ignore")
with connected({address!r}) as client:
    monitor = {monitor}
    began = time.perf_counter()
    alarms = monitor.update({folder!r}, client=client)
    print(time.perf_counter() - began, len(alarms))
"""
OF_LOGS = "jd.ModelMonitor(reference='4w', model='model', prediction='guess', score='score', label='truth')"
OF_METRICS = "jd.Monitor(reference='1w', false_alarms='1/week')"


def write_log(folder, rows):
    """A file for each day, with 10 columns. One model's feature moves on day 60."""
    folder.mkdir()
    volume = rows // (DAYS * MODELS) + 0.5
    for day in range(DAYS):
        log = log_of(["shift", *[None] * (MODELS - 1)], 1, int(day < 60), (volume, volume), seed=day)
        log.with_columns(pl.col("time") + pl.duration(days=day)).write_parquet(folder / f"part-{day}.parquet")
    return folder


def write_metrics(folder):
    folder.mkdir()
    steps = np.arange(STEPS)
    counts = np.random.default_rng(0).poisson(100 + 60 * np.sin(2 * np.pi * steps / 288), (STREAMS, STEPS))
    pl.from_numpy(counts.T).with_columns(time=1_700_000_000 + 300 * steps).write_parquet(
        folder / "part-0.parquet"
    )
    return folder


def hold_to(core):
    for thread in psutil.Process().threads():
        os.sched_setaffinity(thread.id, {core})


def timed(client, monitor, folder):
    """Seconds, alarms, and the peak megabytes of a client in a new process."""
    program = CLIENT.format(address=client.scheduler.address, monitor=monitor, folder=str(folder))
    (line,), _, peak = in_process(["-c", program])
    return *map(float, line.split()), peak


if __name__ == "__main__":
    describe_machine()
    rows = int(float(sys.argv[1])) if sys.argv[1:] else 100_000_000
    os.environ["POLARS_MAX_THREADS"] = "1"
    table = []
    with tempfile.TemporaryDirectory() as scratch:
        jobs = {
            f"A log of {size:,} rows": (OF_LOGS, write_log(Path(scratch) / str(size), size))
            for size in (rows // 10, rows)
        }
        jobs[f"{STREAMS:,} metrics of {STEPS:,} rows"] = OF_METRICS, write_metrics(Path(scratch) / "metrics")
        found = {}
        for workers in (1, 2):
            with local_cluster(workers) as client:
                for worker, core in zip(client.nthreads(), sorted(os.sched_getaffinity(0)), strict=False):
                    client.run(hold_to, core, workers=[worker])
                client.run(
                    lambda: jd.Monitor(reference=100).update(np.random.default_rng(0).random((200, 8))).height
                )
                found[workers] = [timed(client, *job) for job in jobs.values()]
    for name, one, two in zip(jobs, found[1], found[2], strict=True):
        if one[1] != two[1]:
            raise SystemExit(f"{name}: one worker and two gave different alarms")
        table.append([name, f"{one[0]:.0f}", f"{two[0]:.0f}", f"{one[0] / two[0]:.2f}", f"{two[2]:,.0f}"])
    print_table(["Work", "One worker, s", "Two, s", "Ratio", "The client's peak MB"], table)
