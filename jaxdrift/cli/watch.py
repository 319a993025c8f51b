"""jaxdrift watch"""

import contextlib
import dataclasses
from typing import Annotated

import numpy as np
import typer
from typer import Option

from jaxdrift.cli import options as shared
from jaxdrift.cli.inputs import learn, print_notes
from jaxdrift.cli.output import notify
from jaxdrift.cli.paging import alertmanager_for
from jaxdrift.cli.polling import Range, check_querying, follow
from jaxdrift.cli.state import MonitorOptions, opened
from jaxdrift.cli.stdin import MOST_BYTES, arriving, stop_requests
from jaxdrift.cli.watcher import Watcher
from jaxdrift.cli.watching import Watching, watches_streams
from jaxdrift.detectors.interface import refusals
from jaxdrift.monitor.monitor import Monitor
from jaxdrift.tables.inputs import in_file, known_to, remember_roles, with_codes
from jaxdrift.tables.live import LiveReader
from jaxdrift.tables.options import Options
from jaxdrift.tables.roles.known import Known
from jaxdrift.tables.streams import as_update

Reference = Annotated[
    str | None,
    Option(
        metavar="ROWS|DURATION|FILE",
        help="Calibrate on this many of each stream's first observations, on a time such as 4w, or on a file. "
        "[default: 1000, or more for a cycle]",
    ),
]


@shared.reads_prometheus
@watches_streams
@shared.raises_alarms
@shared.reads_tables
def watch(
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
    """Watch standard input, or Prometheus, and print alarms as JSON Lines."""
    chosen = MonitorOptions(
        detector, settings, run_length, reference, batch_size, seed, reading, alarming, watching
    )
    check_querying(querying, reading)
    with opened(chosen, state) as (monitor, new), contextlib.ExitStack() as stack:
        steps = Range(querying, monitor, state) if querying.prometheus else None
        sender = stack.enter_context(alertmanager_for(monitor, alarming, state))
        reading = dataclasses.replace(chosen.reading_for(monitor), growing=state is not None)
        known = known_to(monitor.metadata, monitor.status()["stream"].to_list())("")
        if new and chosen.reference_file:
            known = learn(monitor, chosen.reference_file, chosen.reading_for(monitor), None)
        watcher = Watcher(monitor, alarming.show, state, save_every, sender)
        if metrics_port is not None:
            watcher.serve_metrics(metrics_host, metrics_port)
        try:
            if steps is None:
                monitor.rewind(certain=replay)
                _follow_stdin(watcher, reading, known)
            else:
                follow(steps, watcher, reading.counter, stop_requests())
        except (ValueError, OSError):
            watcher.save()  # these leave the monitor as it was after its last update
            raise
        watcher.finish()
        lines = f"{watcher.lines:,} line(s), {watcher.bad_lines:,} of them bad; " * (steps is None)
        notify(f"{lines}{watcher.alarms:,} alarm(s).", None)
        if watcher.bad_lines and monitor.status().is_empty():
            raise ValueError("standard input: no line could be used")
    if fail_on_drift and watcher.alarms:
        raise typer.Exit(1)


def _follow_stdin(watcher: Watcher, reading: Options, known: Known) -> None:
    monitor, vectors = watcher.monitor, reading.use == "features"

    def reject(line: int, cause: str) -> None:
        watcher.bad_lines += 1
        notify(f"line {line} is skipped: {('it' + cause if cause[0] == ' ' else cause[2:])[:300]}", "warning")

    reader = LiveReader(reading, known, reject, lambda values: _refused(monitor, values))
    for content, final, cut, error in arriving():
        table = in_file("standard input", reader.read, content, final, cut)
        if table is not None and reader.schema is not None:
            remember_roles(monitor.metadata, "", reader.schema, vectors)
            watcher.update(
                as_update(with_codes(table, monitor.metadata, reading.value, reader.notes), vectors)
            )
        print_notes("standard input", reader.notes)
        watcher.lines = reader.decoder.lines
        # What was waiting when it began is history, and a file's worth comes in full pieces.
        watcher.caught_up |= reader.schema is not None and len(content) < MOST_BYTES // 2
        watcher.tick()
        if error is not None:
            raise error
    watcher.caught_up |= not cut


def _refused(monitor: Monitor, values: np.ndarray) -> tuple[np.ndarray, str]:
    """The values that would make the monitor refuse the whole update."""
    bad, refused = np.isfinite(values) & (np.abs(values) > 3.4e38), refusals(monitor.detector, values)
    return (
        (bad, "is beyond float32's range")
        if refused is None
        else (bad | refused[0], f"is refused: the detector takes {refused[1]}")
    )
