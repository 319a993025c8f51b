"""The page of a large fleet: python -m benchmarks.page

Targets, for 100,000 streams with 1,000 incidents: it opens in under 2 s when served, and its file is under 10 MB.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

import jaxdrift as jd
from benchmarks.common import describe_machine, print_table, seconds
from tests.report.pages import documents_of, opened, served

STREAMS, INCIDENTS, STEPS = 100_000, 1000, 400


def large_fleet():
    """Each incident is a step in three streams. They come 20 steps apart, in groups that report at different times."""
    random = np.random.default_rng(0)
    monitor = jd.Monitor(reference=100, run_length=1e9, cycles=None)
    groups = INCIDENTS // 10
    size = STREAMS // groups
    for group in range(groups):
        data = random.normal(100, 1, (STEPS, size))
        for number in range(10):
            data[150 + 20 * number :, 3 * number : 3 * number + 3] += 30
        times = np.datetime64("2026-01-01", "us") + (group * STEPS + np.arange(STEPS)) * np.timedelta64(
            1, "m"
        )
        names = [f"zone-{group}/service-{at // 3}/metric-{at % 3}" for at in range(size)]
        monitor.update(data, time=times, stream=names)
    return monitor


def browsing(address):
    """The seconds until the first screen is whole, with its timeline, and then for an incident and for a search."""
    with opened(address) as page:
        page.wait_for_selector(".js-plotly-plot .point")
        took = [page.evaluate("performance.now()") / 1000]
        for act, done in (
            (lambda: page.locator("tbody a").first.click(), ".change .js-plotly-plot"),
            (lambda: page.get_by_role("searchbox").fill("zone-77/service-300/"), "#streams tbody tr"),
        ):
            began = time.perf_counter()
            act()
            page.wait_for_selector(done)
            took.append(time.perf_counter() - began)
    return [f"{each:.1f}" for each in took]


if __name__ == "__main__":
    describe_machine()
    monitor = large_fleet()
    with tempfile.TemporaryDirectory() as scratch:
        state, file = Path(scratch) / "fleet.state", Path(scratch) / "report.html"
        monitor.save(state)
        writing = seconds(lambda: monitor.report(file))
        print(f"{len(monitor.status()):,} streams and {len(monitor.incidents()):,} incidents.")
        print(f"The file has {file.stat().st_size / 1e6:.1f} MB, and took {writing:.0f} s to write.")
        print(documents_of(file)[""]["overview"]["left_out"])
        began = time.perf_counter()
        with served(state) as (url, _):
            print(f"serve read {state.stat().st_size / 1e6:.0f} MB in {time.perf_counter() - began:.0f} s.\n")
            rows = [["Served", *browsing(url)], ["The file", *browsing(file)]]
    print_table(["Seconds", "To open", "To show an incident", "For the first search"], rows)
