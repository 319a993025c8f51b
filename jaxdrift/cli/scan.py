"""jaxdrift scan"""

import contextlib
import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from jaxdrift.cli import options as shared
from jaxdrift.cli.watching import Watching, watches_streams
from jaxdrift.tables.options import Options

Reference = Annotated[
    str | None,
    typer.Option(
        metavar="ROWS|DURATION|FILE",
        help="Calibrate on this many of each stream's first observations, on a time such as 4w, or on another "
        "file. [default: a fifth of the rows, from 100 to 5000, or more for a cycle; with --state, at least 1000]",
    ),
]


@shared.reads_prometheus
@watches_streams
@shared.raises_alarms
@shared.reads_tables
def scan(
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[FILE]...", help="CSV, Parquet, JSON, .xlsx or .npy, their gzip, or a folder."
        ),
    ] = None,
    *,
    reading: Options,
    alarming: shared.Alarming,
    watching: Watching,
    querying: shared.Querying,
    detector: shared.DetectorName = None,
    settings: shared.Settings = None,
    reference: Reference = None,
    run_length: shared.RunLength = None,
    batch_size: shared.BatchSize = None,
    state: shared.StatePath = None,
    report: shared.Report = None,
    form: shared.Format = "table",
    seed: shared.Seed = None,
    fail_on_drift: shared.FailOnDrift = False,
    scheduler: shared.Scheduler = None,
) -> None:
    """Find which streams drifted, and when."""
    import polars as pl

    from jaxdrift.cli.inputs import inputs_for, learn, usual_reference
    from jaxdrift.cli.output import names_of, notify
    from jaxdrift.cli.paging import alertmanager_for, save_and_page
    from jaxdrift.cli.polling import Range, check_querying, fetched
    from jaxdrift.cli.results import (
        check_report,
        expected_since,
        explain_status,
        repeated_rows,
        show_results,
        write_report,
    )
    from jaxdrift.cli.state import MonitorOptions, opened
    from jaxdrift.services.cluster import connected

    chosen = MonitorOptions(
        detector, settings, run_length, reference, batch_size, seed, reading, alarming, watching
    )
    check_report(report, [*(files or ()), state, chosen.reference_file])
    check_querying(querying, reading)
    if bool(files) == bool(querying.prometheus):
        raise ValueError("give either a FILE to scan, or --prometheus URL")
    if scheduler is not None and querying.prometheus:
        raise ValueError(
            "--scheduler needs files that its workers can read, and does not go with --prometheus"
        )
    with opened(chosen, state) as (monitor, new), contextlib.ExitStack() as stack:
        client = stack.enter_context(connected(scheduler))
        steps = Range(querying, monitor, state) if querying.prometheus else None
        files = files if steps is None else stack.enter_context(fetched(steps))
        if not files:
            if new:
                raise ValueError("the query gives no series in that range; check --query and --since")
            notify("Prometheus has no new samples")
            save_and_page(monitor, stack.enter_context(alertmanager_for(monitor, alarming, state)), state)
            return
        reading = chosen.reading_for(monitor)
        inputs = inputs_for(monitor, files, dataclasses.replace(reading, growing=state is not None), client)
        inputs.label = None if steps is None else "Prometheus"
        several = len(inputs.sources) > 1
        if monitor.metadata.setdefault("several_files", several) != several:
            raise ValueError(
                f"{state} was made with {'one file' if several else 'several files'}, and streams are "
                "named differently with one file and with several; use a new --state"
            )
        if new and reference is None:
            monitor = chosen.new(usual_reference(monitor, inputs, state is not None), monitor.metadata)
            inputs.metadata = monitor.metadata
        if new and chosen.reference_file:
            learn(monitor, chosen.reference_file, reading, inputs)
        sender = stack.enter_context(alertmanager_for(monitor, alarming, state))

        before, repeated = monitor.expected_alarms() or 0, repeated_rows(monitor)
        monitor.rewind()
        alarms = monitor.update(inputs, client=client)
        monitor.check_replay()
        by_chance = expected_since(monitor, before)
        status = monitor.status().with_columns(silent=pl.col("silent") & (not several or state is not None))
        if steps is not None:
            steps.explain_history(monitor)
        # Alarms go out before the state that has consumed them is saved: a crash repeats them, and loses none.
        explain_status(monitor, status, repeated_rows(monitor) - repeated)
        show_results(monitor, alarms, status, by_chance, alarming.show, form)
        if report is not None:
            source = names_of(files) if steps is None else steps.query
            write_report(report, source, monitor, inputs.data_of)
        save_and_page(monitor, sender, state)
    if fail_on_drift and len(alarms):
        raise typer.Exit(1)
