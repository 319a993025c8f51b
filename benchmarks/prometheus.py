"""Reading a fleet from a real Prometheus on loopback: python -m benchmarks.prometheus"""

import datetime
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxdrift as jd
from benchmarks.common import describe_machine, in_process, print_table
from jaxdrift.monitor.detect import Detection
from jaxdrift.services.http import Server
from tests.services.servers import prometheus, stand_in

SERIES, STEPS, POLLS = 2000, 2016, 1000
STEP = datetime.timedelta(minutes=5)


def timed(owner, name, seconds):
    plain = getattr(owner, name)

    def measured(*arguments, **options):
        began = time.perf_counter()
        try:
            return plain(*arguments, **options)
        finally:
            seconds[name] = seconds.get(name, 0) + time.perf_counter() - began

    setattr(owner, name, measured)


def resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def history_and_polls(url, first):
    """As `watch` does them. The polls read steps that are already stored, so that they need not wait for the clock."""
    seconds, monitor, sizes = {}, jd.Monitor(false_alarms="1/week"), []
    timed(Server, "post", seconds), timed(Detection, "calibrated", seconds)
    with (
        jd.services.Prometheus(url, "load", STEP) as server,
        stand_in() as (hook, _),
        jd.services.Alertmanager(hook, monitor) as sender,
    ):
        began = time.perf_counter()
        for page in server.pages(first, first + (STEPS - 1) * STEP):
            monitor.update(page.frame)
        took, (fetching, calibrating) = time.perf_counter() - began, seconds.values()
        ours = took - fetching - calibrating
        row = [f"{took:.1f}", f"{fetching:.1f}", f"{calibrating:.1f}", f"{ours:.1f}, {ours / took:.0%}"]
        print_table(["The history, s", "Fetching", "Calibrating", "All the rest"], [row])
        began = time.perf_counter()
        for _ in range(POLLS):
            (page,) = server.pages(page.next, page.next)
            monitor.update(page.frame), monitor.status(), sender.review(), sender.send()
            sizes.append(resident())
    took = 1e3 * (time.perf_counter() - began) / POLLS
    after = ", ".join(f"{sizes[n - 1]:,.0f}" for n in (100, 500, 1000))
    print(f"A poll: {took:.0f} ms. Memory after 100, 500 and 1,000: {after} MB")


if __name__ == "__main__":
    describe_machine()
    random, times = (
        np.random.default_rng(0),
        (time.time() // 300 - 1 - np.arange(STEPS + POLLS)[::-1]).astype(int) * 300,
    )
    values = random.poisson(
        10 ** random.uniform(1, 3, (SERIES, 1)) * (1 + 0.6 * np.sin(2 * np.pi * times / 86_400))
    )
    series = {f'load{{host="h{number}"}}': each.tolist() for number, each in enumerate(values)}
    with tempfile.TemporaryDirectory() as folder, prometheus(Path(folder), series, times.tolist()) as daemon:
        query = ["--prometheus", daemon.url, "--query", "load", "--since", "7d", "--step", "5m"]
        _, took, peak = in_process(
            ["-m", "jaxdrift", "scan", *query, "--false-alarms", "1/week", "--format", "csv"]
        )
        print(f"scan of {SERIES:,} series over 7 days at 5-minute steps: {took:.0f} s, {peak:,.0f} MB\n")
        history_and_polls(daemon.url, datetime.datetime.fromtimestamp(times[0], datetime.UTC))
