"""jaxdrift watch"""

import time as clock
from typing import Annotated

import numpy as np
import polars as pl
import typer
from typer import Option

from jaxdrift.cli import options as shared
from jaxdrift.cli.inputs import arguments
from jaxdrift.cli.output import listed, notify, write
from jaxdrift.cli.results import Revisions, explain_status, repeated_rows
from jaxdrift.cli.scan import learn
from jaxdrift.cli.state import MonitorOptions, opened
from jaxdrift.cli.stdin import arriving_lines
from jaxdrift.detectors.interface import refusals
from jaxdrift.monitor.monitor import Monitor
from jaxdrift.tables.live import LineReader
from jaxdrift.tables.options import Options

Reference = Annotated[
    str | None,
    Option(
        metavar="ROWS|DURATION|FILE",
        help="Calibrate on this many of each stream's first observations, on a time such as 4w, or on a file. "
        "[default: 1000, or more for a cycle]",
    ),
]


@shared.raises_alarms
@shared.reads_tables
def watch(
    reading: Options,
    alarming: shared.Alarming,
    detector: shared.DetectorName = None,
    settings: shared.Settings = None,
    reference: Reference = None,
    run_length: shared.RunLength = None,
    batch_size: shared.BatchSize = None,
    state: shared.StatePath = None,
    save_every: Annotated[float, Option(min=0, metavar="SECONDS", help="Time between checkpoints.")] = 30,
    replay: Annotated[
        bool,
        Option(
            "--replay",
            help="The input begins again from its first row: skip the rows that --state has seen. Needed "
            "where it has no time column.",
        ),
    ] = False,
    metrics_port: Annotated[
        int | None, Option(min=1, max=65535, metavar="PORT", help="Serve Prometheus metrics.")
    ] = None,
    metrics_host: Annotated[str, Option(metavar="ADDRESS", help="Where to serve them.")] = "127.0.0.1",
    seed: shared.Seed = None,
    fail_on_drift: shared.FailOnDrift = False,
) -> None:
    """Watch CSV or JSON Lines on standard input, and print alarms as JSON Lines."""
    chosen = MonitorOptions(detector, settings, run_length, reference, batch_size, seed, reading, alarming)
    with opened(chosen, state) as (monitor, new):
        reading, bad_lines, alarms = chosen.reading_for(monitor), 0, 0
        if new and chosen.reference_file:
            learn(monitor, chosen.reference_file, reading, None)
        monitor.rewind(certain=replay)

        def reject(line: int, cause: str) -> None:
            nonlocal bad_lines
            bad_lines += 1
            notify(f"line {line} is skipped: {cause[:300]}", "warning")

        revisions = Revisions(monitor, alarming.show) if alarming.show in ("changes", "incidents") else None
        metrics = None
        if metrics_port is not None:
            from jaxdrift.cli.metrics import Metrics

            metrics = Metrics(metrics_host, metrics_port, monitor.status())
        reader = LineReader(reading, monitor.detector.observation_ndim > 0, reject)
        repeated, shown = repeated_rows(monitor), monitor.status()
        saved_line, saved_at, shown_line, shown_at = 0, clock.monotonic(), 0, 0.0
        for lines in arriving_lines(reading.encoding):
            table = reader.read(lines, lambda cells: _refused(monitor, cells))
            if table is not None:
                found = monitor.update(**arguments(table))
                # Before any save, so that a crash may repeat an alarm but cannot lose one.
                write(found, "jsonl") if revisions is None else revisions.print()
                alarms += len(found)
            now = clock.monotonic()
            if state is not None and reader.number > saved_line and now - saved_at >= save_every:
                try:
                    monitor.save(state)
                    saved_line = reader.number
                except OSError as error:
                    notify(
                        f"{state} could not be saved, and keeps its earlier state: {error.strerror}",
                        "warning",
                    )
                saved_at = now
            if reader.number > shown_line and now - shown_at >= 1:
                status, shown_line, shown_at = monitor.status(), reader.number, now
                _warn_of_gaps(shown, status)
                shown = status
                if metrics is not None:
                    metrics.snapshot = status, reader.number, bad_lines

        if state is not None:
            monitor.save(state)
        explain_status(monitor, monitor.status(), repeated_rows(monitor) - repeated)
        notify(f"{reader.number:,} line(s), {bad_lines:,} of them bad; {alarms:,} alarm(s).", None)
        if bad_lines and monitor.status().is_empty():
            raise ValueError("standard input: no line could be used")
    if fail_on_drift and alarms:
        raise typer.Exit(1)


def _warn_of_gaps(before: pl.DataFrame, now: pl.DataFrame) -> None:
    """A watcher may run for months, so what stops a stream from being watched cannot wait for its exit."""
    both = now.join(before, on="stream", how="left", suffix="_before", maintain_order="left")
    silent = both.filter(pl.col("silent") & ~pl.col("silent_before").fill_null(False))
    if len(silent):
        notify(f"{listed(silent['stream'].to_list())}: gone silent", "warning")
    late = both.filter(pl.col("repeated") > pl.col("repeated_before").fill_null(0))
    if len(late):
        names, last = listed(late["stream"].to_list()), late["last_time"][0]
        notify(
            f"{names}: skipping rows that were seen before or are older than the last, at {last}", "warning"
        )


def _refused(monitor: Monitor, cells: pl.DataFrame) -> tuple[pl.Series, str]:
    """The cells that would make the monitor refuse the whole update."""
    values, cause = cells["value"].to_numpy(), "is beyond float32's range"
    bad = np.isfinite(values) & (np.abs(values) > 3.4e38)
    features = cells["column"].n_unique() if monitor.detector.observation_ndim else 1
    refused = refusals(monitor.detector, values.reshape(-1, max(features, 1)))
    if refused is not None:
        bad, cause = bad | refused[0].reshape(-1), f"is refused: the detector takes {refused[1]}"
    return pl.Series(bad), cause
