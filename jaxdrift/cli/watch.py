"""jaxdrift watch"""

import contextlib
import dataclasses
from typing import Annotated

import typer
from typer import Option

from jaxdrift.cli import options as shared
from jaxdrift.cli.watching import Watching, watches_streams
from jaxdrift.tables.options import Options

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
    from jaxdrift.cli.inputs import learn
    from jaxdrift.cli.output import notify
    from jaxdrift.cli.paging import alertmanager_for
    from jaxdrift.cli.piped import follow_stdin
    from jaxdrift.cli.polling import Range, check_querying, follow
    from jaxdrift.cli.state import MonitorOptions, opened
    from jaxdrift.cli.stdin import stop_requests
    from jaxdrift.cli.watcher import Watcher
    from jaxdrift.tables.inputs import known_to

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
                follow_stdin(watcher, reading, known)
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
