"""jaxdrift scan"""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import polars as pl
import typer

from jaxdrift.calibration.calibrate import NOTES
from jaxdrift.cli import options as shared
from jaxdrift.cli.inputs import Feed
from jaxdrift.cli.output import as_table, listed, put, readable, tell, write
from jaxdrift.cli.state import Wishes, opened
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
    wishes = Wishes(detector, settings, run_length, reference, batch_size, seed, reading)
    check_report(report, [*files, state, wishes.reference_file])
    with opened(wishes, state) as (monitor, new):
        reading = wishes.reading_for(monitor)
        feed = Feed(files, dataclasses.replace(reading, growing=state is not None), monitor)
        if monitor._extra.setdefault("several_files", len(files) > 1) != (len(files) > 1):
            raise ValueError(
                f"{state} was made with {'one file' if len(files) > 1 else 'several files'}, and streams are "
                "named differently with one file and with several; use a new --state"
            )
        if new and reference is None:
            least = 10 * monitor._batch_size if monitor.detector.observation_ndim == 2 else 100
            least = least if state is None else monitor.reference
            monitor._reference = max(least, min(feed.usual_length // 5, 50 * least, max(5000, 10 * least)))
        if new and wishes.reference_file:
            learn(monitor, wishes.reference_file, reading, feed)

        before, repeated = watched_steps(monitor), int(monitor._ledger["repeated"].sum())
        monitor._ledger.rewind()
        found = []
        with progress("Scanning", sum(source.rows for source in feed.sources)) as advance:
            for blamed, given in feed.updates():
                found.append(blame(blamed, monitor.update, given))
                advance(len(given["frame"]))
        if monitor._time_kind is None:
            monitor._ledger.check_replayed()
        alarms = pl.concat(found, how="vertical_relaxed")
        alarms = alarms.sort(
            ["time", "stream", "index"] if "time" in alarms.columns else ["index", "stream"],
            maintain_order=True,
        )
        status = monitor.status().with_columns(
            silent=pl.col("silent") & (len(files) == 1 or state is not None)
        )
        by_chance = monitor.run_length and (watched_steps(monitor) - before) / monitor.run_length

        # Alarms go out before the state that has consumed them is saved: a crash repeats them, and loses none.
        write(readable(alarms) if form == "table" else alarms, form)
        remark(monitor, status, int(monitor._ledger["repeated"].sum()) - repeated)
        summarize(alarms, status, by_chance, form)
        if report is not None:
            write_report(report, alarms, status, feed.data_of, by_chance)
        if state is not None:
            monitor.save(state)
    if fail_on_drift and len(alarms):
        raise typer.Exit(1)


def blame(place: str, call: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    try:
        return call(**arguments)
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def learn(monitor: Monitor, path: Path, reading: Options, feed: Feed | None) -> None:
    source = Feed([path], reading, monitor)
    if feed is not None and len(feed.sources) > 1:
        raise ValueError("--reference FILE goes with one FILE to scan; for several, give --reference ROWS")
    source.lone_name = feed.lone_name if feed else "stream"
    given = [arguments for _, arguments in source.updates()]
    blame(str(path), monitor.learn, given[0] | {"frame": pl.concat([each["frame"] for each in given])})


def watched_steps(monitor: Monitor) -> float:
    """The steps on which a false alarm could have come, so far."""
    ledger = monitor._ledger
    observed = (ledger["rows"] - ledger["reference_rows"]) * (1 - ledger["missing"] / ledger["rows"].clip(1))
    return float(observed.sum()) / (monitor._batch_size if monitor.detector.observation_ndim == 2 else 1)


def remark(monitor: Monitor, status: pl.DataFrame, repeated: int) -> None:
    """Say what became of every row and stream that raised no alarm for a reason other than no drift."""
    if repeated:
        tell(
            f"{repeated:,} observation(s) were seen before, or are older than their stream's last, and "
            "were skipped"
        )
    if status["missing"].sum():
        tell(f"{status['missing'].sum():,} missing value(s) have been skipped")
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
            tell(f"{listed(names)}: {reason}")
    if monitor.detector.observation_ndim == 2 and monitor._watched is not None:
        left = sum(
            len(rows) for place, rows in monitor._watched.held.items() if monitor._ledger["ready"][place]
        )
        if left:
            tell(
                f"the last {left:,} row(s) do not fill a batch of {monitor._batch_size:,}, and are not "
                "tested yet"
            )


def summarize(alarms: pl.DataFrame, status: pl.DataFrame, by_chance: float | None, form: str) -> None:
    lines = overview(alarms, status, by_chance)
    if form != "table":
        tell(" ".join(lines), None)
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
    tell(f"wrote {path}")
