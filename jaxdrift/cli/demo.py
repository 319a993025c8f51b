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
    """Watch three generated models, of which one is broken and one stale, and metrics with an outage and a drift."""
    import polars as pl

    from jaxdrift.cli.examples import FAULT, LOG_COLUMNS, generated_log, save_examples
    from jaxdrift.cli.generated import found_words, generated_fleet
    from jaxdrift.cli.output import notify, put
    from jaxdrift.cli.results import check_report, health_table, show_results
    from jaxdrift.models.monitor import ModelMonitor
    from jaxdrift.monitor.monitor import Monitor
    from jaxdrift.report.page import write_page
    from jaxdrift.report.view import view_of

    check_report(report, [])
    fleet = generated_fleet(streams, reference, seed or 0)
    log = generated_log(seed or 0)
    columns = dict(zip(fleet.names, fleet.values.T, strict=True))
    if examples is not None:
        save_examples(examples, pl.DataFrame({"time": fleet.times} | columns), log)
    monitor = Monitor(run_length=run_length, reference=reference, seed=seed or 0)
    alarms = monitor.update(fleet.values, time=fleet.times, stream=fleet.names)
    models = ModelMonitor(**LOG_COLUMNS, seed=seed or 0)
    model_alarms = models.update(log)

    truth = [
        f"The truth: an outage stopped {len(fleet.outage)} streams, and {found_words(alarms, fleet.outage)}.",
        f"{len(fleet.drifts)} drifted over three days, and {found_words(alarms, fleet.drifts)}.",
    ]
    if form == "table":
        put("The prediction log of three models:\n\n")
        put(health_table(models.health()) + "\n")
        show_results(models, model_alarms, models.status(), models.expected_alarms(), "incidents", form)
        put(f"The truth: {FAULT}\n\nThe metrics:\n\n")
    show = "incidents" if form == "table" else None
    show_results(monitor, alarms, monitor.status(), monitor.expected_alarms(), show, form)
    if form == "table":
        put("\n".join([*truth, ""]))
    else:
        notify(" ".join(truth), None)
    if report is not None:
        metrics = view_of(monitor, lambda names: {name: (fleet.times, columns[name]) for name in names})
        write_page(report, {"Metrics": metrics, "Prediction log": view_of(models)}, "Drift report: the demo")
        notify(f"wrote {report}")
