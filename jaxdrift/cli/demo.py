"""jaxdrift demo"""

from pathlib import Path
from typing import Annotated

import typer

from jaxdrift.cli import options as shared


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
    import numpy as np
    import polars as pl

    from jaxdrift.cli.examples import save_examples
    from jaxdrift.cli.generated import DAY, STEPS, delays_of, generated_fleet
    from jaxdrift.cli.output import notify, put
    from jaxdrift.cli.results import check_report, show_results, write_report
    from jaxdrift.monitor.monitor import Monitor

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

    delays = delays_of(alarms, fleet.changes, DAY)
    truth = f"The truth: {len(fleet.changes)} streams changed, and {len(delays)} of them alarmed within a day"
    truth += f", after a median of {np.median(delays):.0f} steps." if len(delays) else "."
    truth += (
        f"\n{fleet.together} of the changes had one cause. {len(fleet.bursts)} other streams had a burst, "
    )
    truth += f"and {len(delays_of(alarms, fleet.bursts, 24))} of them alarmed."
    show_results(monitor, alarms, status, by_chance, "incidents" if form == "table" else None, form)
    if form == "table":
        put(truth + "\n")
    else:
        notify(truth.replace("\n", " "), None)
    if report is not None:
        data = {name: (times, values) for name, values in zip(fleet.names, fleet.values.T, strict=True)}
        write_report(report, "a generated fleet", monitor, alarms, status, lambda _: data, by_chance)
