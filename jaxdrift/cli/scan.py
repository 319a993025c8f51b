"""jaxdrift scan"""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import polars as pl
import typer

from jaxdrift.calibration.calibrate import NOTES
from jaxdrift.cli import options as shared
from jaxdrift.cli.inputs import Inputs
from jaxdrift.cli.output import as_table, listed, notify, put, readable, write
from jaxdrift.cli.state import MonitorOptions, opened
from jaxdrift.engine.progress import progress
from jaxdrift.monitor.monitor import Monitor
from jaxdrift.monitor.summary import overview, ranked
from jaxdrift.tables.options import Options

Reference = Annotated[
    str | None,
    typer.Option(
        metavar="ROWS|FILE",
        help="Calibrate on this many of each stream's first observations, or on another file. [default: "
        "a fifth of the rows, from 100 to 5000; with --state, at least 1000]",
    ),
]


@shared.reads_tables
def scan(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="CSV, TSV, Parquet, JSON Lines or .npy, or their gzip."),
    ],
    reading: Options,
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
) -> None:
    """Find which streams drifted, and when."""
    chosen = MonitorOptions(detector, settings, run_length, reference, batch_size, seed, reading)
    check_report(report, [*files, state, chosen.reference_file])
    with opened(chosen, state) as (monitor, new):
        reading = chosen.reading_for(monitor)
        inputs = Inputs(files, dataclasses.replace(reading, growing=state is not None), monitor)
        if monitor.metadata.setdefault("several_files", len(files) > 1) != (len(files) > 1):
            raise ValueError(
                f"{state} was made with {'one file' if len(files) > 1 else 'several files'}, and streams are "
                "named differently with one file and with several; use a new --state"
            )
        if new and reference is None:
            least = 10 * monitor.batch_size if monitor.detector.observation_ndim == 2 else 100
            least = least if state is None else monitor.reference
            rows = max(least, min(inputs.usual_length // 5, 50 * least, max(5000, 10 * least)))
            monitor = chosen.new(rows, monitor.metadata)
        if new and chosen.reference_file:
            learn(monitor, chosen.reference_file, reading, inputs)

        before, repeated = monitor.expected_alarms() or 0, repeated_rows(monitor)
        monitor.rewind()
        found = []
        with progress("Scanning", sum(source.rows for source in inputs.sources)) as advance:
            for origin, given in inputs.updates():
                found.append(in_file(origin, monitor.update, given))
                advance(len(given["frame"]))
        monitor.check_replay()
        alarms = pl.concat(found, how="vertical_relaxed")
        alarms = alarms.sort(
            ["time", "stream", "index"] if "time" in alarms.columns else ["index", "stream"],
            maintain_order=True,
        )
        status = monitor.status().with_columns(
            silent=pl.col("silent") & (len(files) == 1 or state is not None)
        )
        by_chance = monitor.run_length and (monitor.expected_alarms() or 0) - before

        # Alarms go out before the state that has consumed them is saved: a crash repeats them, and loses none.
        write(readable(alarms) if form == "table" else alarms, form)
        explain_status(monitor, status, repeated_rows(monitor) - repeated)
        summarize(alarms, status, by_chance, form)
        if report is not None:
            write_report(report, alarms, status, inputs.data_of, by_chance)
        if state is not None:
            monitor.save(state)
    if fail_on_drift and len(alarms):
        raise typer.Exit(1)


def in_file(place: str, call: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    try:
        return call(**arguments)
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def learn(monitor: Monitor, path: Path, reading: Options, inputs: Inputs | None) -> None:
    source = Inputs([path], reading, monitor)
    if inputs is not None and len(inputs.sources) > 1:
        raise ValueError("--reference FILE goes with one FILE to scan; for several, give --reference ROWS")
    source.lone_name = inputs.lone_name if inputs else "stream"
    given = [arguments for _, arguments in source.updates()]
    in_file(str(path), monitor.learn, given[0] | {"frame": pl.concat([each["frame"] for each in given])})


def repeated_rows(monitor: Monitor) -> int:
    return int(monitor.status()["repeated"].sum())


def explain_status(monitor: Monitor, status: pl.DataFrame, repeated: int) -> None:
    """Say what became of every row and stream that raised no alarm for a reason other than no drift."""
    if repeated:
        notify(
            f"{repeated:,} observation(s) were seen before, or are older than their stream's last, and "
            "were skipped"
        )
    if status["missing"].sum():
        notify(f"{status['missing'].sum():,} missing value(s) have been skipped")
    reasons = {
        "no data": pl.col("status") == "no data",
        f"not watched yet, with fewer than the {monitor.reference:,} observations of --reference": pl.col(
            "status"
        )
        == "learning",
        "gone silent": pl.col("silent"),
        **{text: pl.col("note") == note for note, text in NOTES.items()},
    }
    for reason, holds in reasons.items():
        names = status.filter(holds)["stream"].to_list()
        if names:
            notify(f"{listed(names)}: {reason}")
    if monitor.detector.observation_ndim == 2:
        watched = status.filter(pl.col("status") != "learning")
        left = ((watched["rows"] - watched["reference_rows"]) % monitor.batch_size).sum()
        if left:
            notify(
                f"the last {left:,} row(s) do not fill a batch of {monitor.batch_size:,}, and are not "
                "tested yet"
            )


def summarize(alarms: pl.DataFrame, status: pl.DataFrame, by_chance: float | None, form: str) -> None:
    lines = overview(alarms, status, by_chance)
    if form != "table":
        notify(" ".join(lines), None)
        return
    worst = readable(ranked(alarms).head(10)).drop("detector").rename({"count": "alarms"})
    if len(worst) > 1:
        put(f"\n{'Largest changes' if worst['size'].count() else 'Most alarms'}:\n{as_table(worst)}")
    put("\n" * (len(alarms) > 0) + "".join(line + "\n" for line in lines))


def check_report(report: Path | None, others: list[Path | None]) -> None:
    if report is not None and (not report.resolve().parent.is_dir() or report.is_dir()):
        raise ValueError(f"--report {report}: it must be a file in a folder that exists")
    if report is not None and any(path and path.resolve() == report.resolve() for path in others):
        raise ValueError(f"--report {report} would overwrite an input")


def write_report(
    path: Path,
    alarms: pl.DataFrame,
    status: pl.DataFrame,
    data_of: Callable[[list[str]], Any],
    by_chance: float | None,
) -> None:
    from jaxdrift.plot import page  # matplotlib is slow to import

    page.report(
        path,
        alarms,
        status,
        data_of(ranked(alarms)["stream"].head(page.WORST).to_list()),
        by_chance=by_chance,
    )
    notify(f"wrote {path}")
