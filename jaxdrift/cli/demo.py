"""jaxdrift demo"""

from typing import Annotated

import numpy as np
import polars as pl
import typer

from jaxdrift.cli import options as shared
from jaxdrift.cli.output import notify, put, write
from jaxdrift.cli.scan import check_report, summarize, write_report
from jaxdrift.monitor.monitor import Monitor

STEPS, DAY = 4032, 288


def generated_fleet(count: int, after: int, seed: int) -> tuple[list[str], np.ndarray, dict[str, int]]:
    """Two weeks of four kinds of metric. About one stream in seven changes for good, some steps past `after`."""
    random, clock = np.random.default_rng(seed), np.arange(STEPS)
    names, columns, changes = [], [], {}
    for number in range(count):
        kind = ("latency_ms", "requests", "errors", "score")[number % 4]
        names.append(f"model-{number // 4:03}/{kind}")
        start = int(random.integers(after + 50, STEPS - 300)) if random.random() < 0.15 else STEPS
        changed, cycle = (
            (clock >= start) * random.uniform(1, 2),
            np.sin(2 * np.pi * (clock / DAY + random.random())),
        )
        if kind == "latency_ms":
            values = 80 + 6 * cycle + 3 * random.standard_t(3, STEPS) + 10 * changed
        elif kind == "requests":
            values = random.poisson(200 + 40 * cycle - 45 * changed)
        elif kind == "errors":
            values = random.random(STEPS) < 0.05 + 0.15 * changed
        else:
            values = random.normal(0.7, 0.02 + 0.03 * changed)
        columns.append(values)
        if start < STEPS:
            changes[names[-1]] = start
    return names, np.stack(columns, axis=1, dtype=np.float64), changes


def demo(
    streams: Annotated[int, typer.Option(min=1, max=20_000, metavar="N", help="Streams in the fleet.")] = 120,
    reference: Annotated[
        int, typer.Option(min=100, max=3500, metavar="ROWS", help="Calibrate on each stream's first rows.")
    ] = 2016,
    run_length: Annotated[
        int, typer.Option(metavar="STEPS", help="Steps between false alarms, for each stream.")
    ] = 30_000,
    report: shared.Report = None,
    form: shared.Format = "table",
    seed: shared.Seed = None,
) -> None:
    """Watch a generated fleet with known drifts."""
    check_report(report, [])
    names, values, changes = generated_fleet(streams, reference, seed or 0)
    times = np.datetime64("2026-01-05", "us") + np.arange(STEPS) * np.timedelta64(5, "m")
    monitor = Monitor(run_length=run_length, reference=reference, seed=seed or 0)
    alarms = monitor.update(values, time=times, stream=names)
    status, by_chance = monitor.status(), monitor.expected_alarms()

    starts = pl.col("stream").replace_strict(changes, default=STEPS, return_dtype=pl.Int64)
    timely = alarms.select("stream", delay=pl.col("index") - starts).filter(
        pl.col("delay").is_between(0, DAY)
    )
    delays = timely.group_by("stream").min()["delay"].to_numpy()
    truth = f"The truth: {len(changes)} streams changed, and {len(delays)} of them alarmed within a day"
    truth += f", after a median of {np.median(delays):.0f} steps." if len(delays) else "."
    if form != "table":
        write(alarms, form)
    summarize(alarms, status, by_chance, form)
    if form == "table":
        put(truth + "\n")
    else:
        notify(truth, None)
    if report is not None:
        write_report(
            report,
            alarms,
            status,
            lambda worst: {n: (times, values[:, names.index(n)]) for n in worst},
            by_chance,
        )
