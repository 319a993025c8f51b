"""jaxdrift demo"""

from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import polars as pl
import typer

from jaxdrift.cli import options as shared
from jaxdrift.cli.examples import save_examples
from jaxdrift.cli.output import notify, put
from jaxdrift.cli.results import check_report, show_results, write_report
from jaxdrift.monitor.monitor import Monitor

STEPS, DAY = 4032, 288
KINDS = "latency_ms", "requests", "errors", "score"


class Generated(NamedTuple):
    names: list[str]
    values: np.ndarray
    changes: dict[str, int]  # the step at which each lasting change begins
    together: int  # how many of those make the incident
    bursts: dict[str, int]


def generated_fleet(count: int, after: int, seed: int) -> Generated:
    """Two weeks of four kinds of metric, two of them with a daily cycle.

    Some steps past `after`, half of the models lose traffic at once, a few other streams change for good, and a few
    have a burst of 20 minutes.
    """
    random, clock = np.random.default_rng(seed), np.arange(STEPS)
    names, columns, changes, bursts = [], [], {}, {}
    outage = after + (STEPS - after) // 3
    for number in range(count):
        kind, fate, start = KINDS[number % 4], random.random(), int(random.integers(after + 50, STEPS - 300))
        names.append(f"model-{number // 4:03}/{kind}")
        if number % 8 == 1 or fate < 0.06:
            changes[names[-1]] = outage if number % 8 == 1 else start
        changed = (clock >= changes.get(names[-1], STEPS)) * random.uniform(1, 1.5)
        cycle = np.sin(2 * np.pi * (clock / DAY + 0.1 * random.random()))
        if kind == "latency_ms":
            values = 80 + 12 * cycle + 3 * random.standard_t(3, STEPS) + 20 * changed
        elif kind == "requests":
            values = random.poisson((200 + 130 * cycle) * (1 - 0.35 * changed))
        elif kind == "errors":
            values = random.random(STEPS) < 0.05 + 0.15 * changed
        else:
            values = random.normal(0.7, 0.02 + 0.03 * changed)
        if number % 16 == 0 and names[-1] not in changes:
            values[start : start + 4] *= 4
            bursts[names[-1]] = start
        columns.append(values)
    return Generated(names, np.stack(columns, axis=1, dtype=np.float64), changes, (count + 6) // 8, bursts)


def _delays(alarms: pl.DataFrame, starts: dict[str, int], within: int) -> np.ndarray:
    """For each stream that alarms soon after its start, how soon."""
    start = pl.col("stream").replace_strict(starts, default=STEPS, return_dtype=pl.Int64)
    timely = alarms.select("stream", delay=pl.col("index") - start).filter(
        pl.col("delay").is_between(0, within)
    )
    return timely.group_by("stream").min()["delay"].to_numpy()


def demo(
    streams: Annotated[int, typer.Option(min=1, max=20_000, metavar="N", help="Streams in the fleet.")] = 120,
    reference: Annotated[
        int, typer.Option(min=100, max=3500, metavar="ROWS", help="Calibrate on each stream's first rows.")
    ] = 2016,
    run_length: Annotated[
        int, typer.Option(metavar="STEPS", help="Steps between false alarms, for each stream.")
    ] = 200_000,
    report: shared.Report = None,
    form: shared.Format = "table",
    seed: shared.Seed = None,
    examples: Annotated[
        Path | None,
        typer.Option(
            "--save-examples",
            metavar="FOLDER",
            help="Write metrics.csv and predictions.csv, to try the other commands on.",
        ),
    ] = None,
) -> None:
    """Watch a generated fleet with daily cycles, bursts, lone changes and an incident."""
    check_report(report, [])
    fleet = generated_fleet(streams, reference, seed or 0)
    times = np.datetime64("2026-01-05", "us") + np.arange(STEPS) * np.timedelta64(5, "m")
    if examples is not None:
        save_examples(
            examples,
            pl.DataFrame({"time": times} | dict(zip(fleet.names, fleet.values.T, strict=True))),
            seed or 0,
        )
    monitor = Monitor(run_length=run_length, reference=reference, seed=seed or 0)
    alarms = monitor.update(fleet.values, time=times, stream=fleet.names)
    status, by_chance = monitor.status(), monitor.expected_alarms()

    delays = _delays(alarms, fleet.changes, DAY)
    truth = f"The truth: {len(fleet.changes)} streams changed, and {len(delays)} of them alarmed within a day"
    truth += f", after a median of {np.median(delays):.0f} steps." if len(delays) else "."
    truth += (
        f"\n{fleet.together} of the changes had one cause. {len(fleet.bursts)} other streams had a burst, "
    )
    truth += f"and {len(_delays(alarms, fleet.bursts, 24))} of them alarmed."
    show_results(monitor, alarms, status, by_chance, "incidents" if form == "table" else None, form)
    if form == "table":
        put(truth + "\n")
    else:
        notify(truth.replace("\n", " "), None)
    if report is not None:
        data = {name: (times, values) for name, values in zip(fleet.names, fleet.values.T, strict=True)}
        write_report(report, "a generated fleet", monitor, alarms, status, lambda _: data, by_chance)
