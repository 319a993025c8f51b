"""jaxdrift models"""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Option

from jaxdrift.cli import options as shared
from jaxdrift.cli.watching import Ignore, Sudden, Watching
from jaxdrift.tables.options import Options

if TYPE_CHECKING:
    from jaxdrift.models.monitor import ModelMonitor

_FLAGS = {"features": "--value"}
_FORM_OF_FILE = "header", "delimiter", "decimal", "date_order", "encoding", "sheet"


def _column(text: str) -> Any:
    return Option(metavar="COLUMN", help=text)


def _needed_without_state(context: typer.Context, files: list[Path] | None) -> list[Path] | None:
    if not files and context.params.get("state") is None:
        raise typer.BadParameter("give the log, or a --state that has had one")
    return files


@shared.raises_alarms_for_models
@shared.reads_tables
def models(
    reading: Options,
    alarming: shared.Alarming,
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[FILE...]",
            callback=_needed_without_state,
            help="The log, with a row per prediction: files or folders. With --state, it may be left out.",
        ),
    ] = None,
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
    complete: Annotated[
        bool, Option("--complete", help="The log's last window is whole, so judge it now.")
    ] = False,
    replace: Annotated[
        bool, Option("--replace", help="The log's windows take the place of those in --state.")
    ] = False,
    skip_bad_rows: Annotated[
        bool, Option("--skip-bad-rows", help="Count the rows that cannot be read, name the first, and go on.")
    ] = False,
) -> None:
    """Find which models are broken, which are worse, and why, from a prediction log."""
    from jaxdrift.cli.output import names_of, notify
    from jaxdrift.cli.paging import alertmanager_for, save_and_page
    from jaxdrift.cli.results import check_report, expected_since, explain_models, show_results, write_report
    from jaxdrift.cli.state import MonitorOptions, locked
    from jaxdrift.services.cluster import connected

    if reading.stream or reading.counter:
        raise ValueError("--stream and --counter are for scan and watch; name a log's models with --model")
    if not files and state is not None and not state.exists():
        raise ValueError(f"--state {state} does not exist yet, so give the log too")
    if not files and (complete or replace):
        raise ValueError("--complete and --replace need a log")
    named = {
        "prediction": prediction,
        "score": score[0] if score and len(score) == 1 else score,
        "label": label,
        "model": model,
        "id": id,
        "time": reading.time,
        "features": list(reading.value),
        "exclude": list(reading.exclude),
        "category": list(reading.category),
        "text": text,
    }
    settings = {"sudden": sudden, "task": task, "min_effect": min_effect}
    given = _spans(every=every, reference=reference, label_delay=label_delay)
    given |= {name: value for name, value in named.items() if value}
    given |= MonitorOptions(None, None, run_length, None, None, seed, reading, alarming).arguments()
    given |= {name: value for name, value in settings.items() if value is not None}
    periods = Watching(ignore=ignore).periods()
    sources = [path for path in (*(files or ()), state, labels) if path is not None]
    check_report(report, [*sources])
    only_shows = not files and labels is None
    with locked(None if only_shows else state) as exists, contextlib.ExitStack() as stack:
        monitor = _opened(state if exists or only_shows else None, given, periods)
        sender = None if only_shows else stack.enter_context(alertmanager_for(monitor, alarming, state))
        before, counts = monitor.expected_alarms() or 0, monitor.counts
        monitor.rewind()
        alarms = monitor.update(
            files or None,
            labels,
            client=stack.enter_context(connected(scheduler)),
            complete=complete,
            replace=replace,
            skip_bad_rows=skip_bad_rows,
            growing=state is not None and not complete,
            **{name: getattr(reading, name) for name in _FORM_OF_FILE},
        )
        status, by_chance = monitor._status_in_brief(), expected_since(monitor, before)  # noqa: SLF001
        for note in monitor.notes:
            notify(note)
        is_watching = not status["status"].is_in(["learning", "no data"]).all()
        if state is None and not is_watching and not len(alarms) and alarming.show != "windows":
            raise ValueError(
                f"the log has too few windows: it ends before its reference of {monitor.options['reference']} does, so "
                "nothing was watched. Give a shorter --reference and smaller windows, such as --reference 1w "
                "--every 1h. Or give --state FILE to keep these rows, and carry on when there are more"
            )
        explain_models(monitor, status, counts)
        show = alarming.show or ("models" if only_shows else None)
        # Alarms go out before the state that has consumed them is saved: a crash repeats them, and loses none.
        show_results(monitor, alarms, status, by_chance, show, form)
        if report is not None:
            write_report(report, names_of(files or sources[:1]), monitor)
        if not only_shows:
            save_and_page(monitor, sender, state)
    if fail_on_drift and len(alarms):
        raise typer.Exit(1)


def _flag(name: str) -> str:
    return _FLAGS.get(name, f"--{name.replace('_', '-')}")


def _spans(**texts: str | None) -> dict[str, Any]:
    """Those that were given, as `ModelMonitor` takes them."""
    from jaxdrift._core.durations import months_in
    from jaxdrift.cli.settings import count_or_duration
    from jaxdrift.models.options import is_date

    spans = {name: text for name, text in texts.items() if text}
    given = {
        name: text if is_date(text) else count_or_duration(_flag(name), text) for name, text in spans.items()
    }
    months = months_in(spans.get("every"))
    return given | ({"every": f"{months}mo"} if months else {})


def _opened(state: Path | None, given: dict[str, Any], periods: Any) -> "ModelMonitor":
    """A new monitor with the `given` arguments, or that of a checkpoint which agrees with them."""
    from jaxdrift._core.durations import duration, months_in, written
    from jaxdrift.cli.state import check_same
    from jaxdrift.models.monitor import ModelMonitor

    if state is None:
        monitor = ModelMonitor(**given, ignore=periods)
        kept = {name: given[name] for name in ("reference", "seed") if name in given}
        monitor.metadata["given"] = {"seed": 0} | kept
        return monitor
    monitor = ModelMonitor.load(state, ignore=periods)
    stored = monitor.options | monitor.metadata.get("given", {})
    if months_in(given.get("every")) and stored["every"] == written(duration("every", given["every"])):
        stored["every"] = given["every"]  # a state of format 3 or earlier has months of the mean length
    flags = [{_flag(name): value for name, value in each.items()} for each in (given, stored)]
    check_same(flags[0], flags[1], state)
    return monitor
