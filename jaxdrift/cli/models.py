"""jaxdrift models"""

import contextlib
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Option

from jaxdrift.cli import options as shared
from jaxdrift.cli.watching import Ignore, Sudden, Watching
from jaxdrift.tables.options import Options

_FLAGS = {"features": "--value"}


def _column(text: str) -> Any:
    return Option(metavar="COLUMN", help=text)


@shared.raises_alarms
@shared.reads_tables
def models(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="The log, with a row per prediction: files or folders."),
    ],
    reading: Options,
    alarming: shared.Alarming,
    every: Annotated[
        str | None, Option(metavar="DURATION|ROWS", help="A window, such as 1h. [default: 1d]")
    ] = None,
    reference: Annotated[
        str | None,
        Option(
            metavar="DURATION|WINDOWS|DATE",
            help="The start of each model's log that counts as normal, or the date at which that ends. "
            "[default: 84 windows]",
        ),
    ] = None,
    prediction: Annotated[str | None, _column("The predicted class or number.")] = None,
    score: Annotated[
        list[str] | None, _column("The score, such as a probability. Repeat it for each class.")
    ] = None,
    label: Annotated[str | None, _column("The true value, in the log or in --labels.")] = None,
    model: Annotated[str | None, _column("The model's name, if the log has several.")] = None,
    id: Annotated[str | None, _column("What joins a label to its prediction.")] = None,
    labels: Annotated[
        Path | None, Option(metavar="FILE", help="Labels that came later, with the --id and --label columns.")
    ] = None,
    label_delay: Annotated[
        str | None,
        Option(
            metavar="DURATION", help="How long a window waits for labels that have not come. [default: 30d]"
        ),
    ] = None,
    run_length: Annotated[
        str | None,
        Option(
            metavar="WINDOWS|DURATION",
            help="Calibrate each stream to one false alarm in this long. [default: 20000]",
        ),
    ] = None,
    state: shared.StatePath = None,
    report: shared.Report = None,
    form: shared.Format = "table",
    seed: shared.Seed = None,
    fail_on_drift: shared.FailOnDrift = False,
    sudden: Sudden = None,
    ignore: Ignore = None,
    task: Annotated[
        Literal["classification", "regression"] | None,
        Option(help="What the models do. [default: a guess for each]"),
    ] = None,
    min_effect: Annotated[
        float | None,
        Option(help="The smallest change in a feature that alarms, from 0 to 1. [default: 0.05]"),
    ] = None,
    text: Annotated[
        list[str] | None, _column("Free text, whose length and words are watched. May be repeated.")
    ] = None,
    scheduler: shared.Scheduler = None,
) -> None:
    """Find which models got worse, and which of their columns moved, from a prediction log."""
    from jaxdrift.cli.output import names_of, notify
    from jaxdrift.cli.paging import alertmanager_for, save_and_page
    from jaxdrift.cli.results import check_report, expected_since, explain_models, show_results, write_report
    from jaxdrift.cli.settings import count_or_duration
    from jaxdrift.cli.state import MonitorOptions, check_same, locked
    from jaxdrift.models.monitor import ModelMonitor
    from jaxdrift.models.options import is_date
    from jaxdrift.services.cluster import connected

    if reading.stream or reading.counter:
        raise ValueError("--stream and --counter are for scan and watch; name a log's models with --model")
    spans = {"every": every, "reference": reference, "label_delay": label_delay}
    given: dict[str, Any] = {
        name: span if is_date(span) else count_or_duration(_flag(name), span)
        for name, span in spans.items()
        if span
    }
    columns = {
        "prediction": prediction,
        "score": score[0] if score and len(score) == 1 else score,
        "label": label,
        "model": model,
        "id": id,
        "time": reading.time,
    }
    lists = {
        "features": list(reading.value),
        "exclude": list(reading.exclude),
        "category": list(reading.category),
        "text": text,
    }
    given |= {name: value for name, value in (columns | lists).items() if value}
    given |= MonitorOptions(None, None, run_length, None, None, seed, reading, alarming).arguments()
    settings = {"sudden": sudden, "task": task, "min_effect": min_effect}
    given |= {name: value for name, value in settings.items() if value is not None}
    periods = Watching(ignore=ignore).periods()
    check_report(report, [*files, state, labels])
    with locked(state) as exists, contextlib.ExitStack() as stack:
        if state is not None and exists:
            monitor = ModelMonitor.load(state, ignore=periods)
            stored = monitor.options | monitor.metadata.get("given", {})
            flags = [{_flag(name): value for name, value in each.items()} for each in (given, stored)]
            check_same(flags[0], flags[1], state)
        else:
            monitor = ModelMonitor(**given, ignore=periods)
            monitor.metadata["given"] = {"seed": 0} | {
                name: given[name] for name in ("reference", "seed") if name in given
            }
        sender = stack.enter_context(alertmanager_for(monitor, alarming, state))
        before, counts = monitor.expected_alarms() or 0, monitor.counts
        monitor.rewind()
        form_of_file = {
            name: getattr(reading, name)
            for name in ("header", "delimiter", "decimal", "date_order", "encoding", "sheet")
        }
        client = stack.enter_context(connected(scheduler))
        alarms = monitor.update(files, labels, client=client, growing=state is not None, **form_of_file)
        status, by_chance = monitor.status(), expected_since(monitor, before)
        for note in monitor.notes:
            notify(note)
        if state is None and status["status"].is_in(["learning", "no data"]).all():
            raise ValueError(
                f"the log has too few windows: it ends before its reference of {monitor.options['reference']} does, so "
                "nothing was watched. Give a shorter --reference and smaller windows, such as --reference 1w "
                "--every 1h. Or give --state FILE to keep these rows, and carry on when there are more"
            )
        explain_models(monitor, status, counts)
        # Alarms go out before the state that has consumed them is saved: a crash repeats them, and loses none.
        show_results(monitor, alarms, status, by_chance, alarming.show, form)
        if report is not None:
            write_report(report, names_of(files), monitor)
        save_and_page(monitor, sender, state)
    if fail_on_drift and len(alarms):
        raise typer.Exit(1)


def _flag(name: str) -> str:
    return _FLAGS.get(name, f"--{name.replace('_', '-')}")
