"""What the commands that run a monitor print, and their report."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import polars as pl

from jaxdrift.cli.output import as_table, listed, notify, put, readable, write
from jaxdrift.models.columns.joint import JOINT
from jaxdrift.models.monitor import ModelMonitor
from jaxdrift.monitor.monitor import Monitor
from jaxdrift.report import health
from jaxdrift.report.page import write_page
from jaxdrift.report.summary import described, incident_words, outcomes, overview, ranked, shortfalls
from jaxdrift.report.turnover import turnover_note
from jaxdrift.report.view import view_of
from jaxdrift.tables.inputs import key_columns

LISTED = 20  # incidents in a table for a terminal


def repeated_rows(monitor: Monitor) -> int:
    return int(monitor.status()["repeated"].sum())


def expected_since(monitor: Any, before: float) -> float | None:
    """The alarms expected by chance since `monitor.expected_alarms()` was `before`."""
    expected = monitor.expected_alarms()
    return None if expected is None else expected - before


def explain_status(monitor: Monitor, status: pl.DataFrame, repeated: int) -> None:
    """Say what became of every row and stream that raised no alarm for a reason other than no drift."""
    if repeated:
        notify(
            f"{repeated:,} observation(s) were seen before, or are older than their stream's last, and "
            "were skipped"
        )
    if status["missing"].sum():
        notify(f"{status['missing'].sum():,} missing value(s) have been skipped")
    wanted = (
        monitor.reference if isinstance(monitor.reference, str) else f"{monitor.reference:,} observations"
    )
    reasons = {
        "no data": pl.col("status") == "no data",
        f"not watched yet: --reference takes {wanted}, or more for a cycle": pl.col("status") == "learning",
        "gone silent": pl.col("silent"),
    }
    for reason, holds in reasons.items():
        names = status.filter(holds)["stream"].to_list()
        if names:
            notify(f"{listed(names)}: {reason}")
    if len(status) and status["status"].is_in(["learning", "no data"]).all() and (status["rows"] > 1).any():
        notify("nothing was watched; a shorter --reference begins sooner, though calibration takes 50 rows")
    if len(status) > 2 and status["rows"].max() == 1:
        notify(
            f"each of the {len(status):,} rows is a stream of its own; see --stream, --exclude and --time",
            "warning",
        )
    if note := turnover_note(status, key_columns(monitor.metadata)):
        notify(note, "warning")
    explain_shortfalls(status)
    if monitor.detector.observation_ndim == 2:
        watched = status.filter(pl.col("status") != "learning")
        left = ((watched["rows"] - watched["reference_rows"]) % monitor.options["batch_size"]).sum()
        if left:
            notify(
                f"the last {left:,} row(s) do not fill a batch of {monitor.options['batch_size']:,}, and are not "
                "tested yet"
            )


def explain_shortfalls(status: pl.DataFrame) -> None:
    for reason, names in shortfalls(status).items():
        notify(f"{listed(names)}: {reason}")


def show_results(
    monitor: Any,
    alarms: pl.DataFrame,
    status: pl.DataFrame,
    by_chance: float | None,
    show: str | None,
    form: str,
) -> None:
    """Print the alarms, the changes or the incidents, and then a summary."""
    brief = show is None and form == "table" and sys.stdout.isatty()
    is_models = isinstance(monitor, ModelMonitor)
    show = show or ("alarms" if not brief else "models" if is_models else "incidents")
    shows_segments = show == "changes" or (show == "incidents" and form == "table")
    changes = monitor._changes_in_brief() if is_models and not shows_segments else monitor.changes()  # noqa: SLF001
    frames = {"alarms": alarms, "changes": changes, "incidents": monitor.incidents()}
    incidents = frames["incidents"]
    lines = overview(alarms, status, by_chance) + outcomes(changes, incidents)
    if is_models:
        frames["models"] = monitor.health()
        lines.insert(0, health.summary(frames["models"]))
    if show == "windows":
        frames[show] = monitor.windows()
    if form != "table":
        write(frames[show], form)
        notify(" ".join(lines), None)
        return
    if show == "windows":
        text = as_table(frames[show])
    elif show == "models":
        shown = frames[show].head(LISTED) if brief else frames[show]
        text = health_table(shown)
        lines += [f"{len(frames[show]) - len(shown):,} more model(s) are left out; see --show models."] * (
            len(shown) < len(frames[show])
        )
    elif show == "alarms":
        text = as_table(readable(alarms))
        worst = readable(ranked(alarms).head(10)).drop("detector").rename({"count": "alarms"})
        if len(worst) > 1:
            text += f"\n{'Largest changes' if worst['size'].count() else 'Most alarms'}:\n{as_table(worst)}"
    elif show == "changes":
        words = pl.Series([described(row) for row in changes.iter_rows(named=True)], dtype=pl.String)
        text = as_table(
            _rounded(
                changes.with_columns(change=words)["stream", "change", "outcome", *_TIMES, "size", "incident"]
            )
        )
    else:
        shown = incidents.filter(pl.col("outcome") != "passed").head(LISTED) if brief else incidents
        worded = incident_words(shown, changes).with_columns(pl.col("examples").list.join(", "))
        worded = worded.drop("incident", "common")
        if (
            "description" in changes.columns
        ):  # a model's change is a sentence, which would push the rest out of sight
            worded = worded.select(pl.exclude("change", "examples"), "examples", "change")
        text = as_table(_rounded(worded))
        if len(shown) < len(incidents):
            lines.append(
                f"{len(incidents) - len(shown):,} smaller or passed incident(s) are left out; see --show incidents."
            )
    put(text + "\n" * bool(text) + "".join(line + "\n" for line in lines))


_TIMES = "began_time", "ended_time"


def health_table(models: pl.DataFrame) -> str:
    """From `ModelMonitor.health`. The reason is long, so it comes last, and midnight goes without saying."""
    since = models["since"]
    if since.dtype == pl.Datetime and (since == since.dt.truncate("1d")).all():
        models = models.with_columns(since.dt.date())
    return as_table(models.select(pl.exclude("reason"), "reason"))


def _rounded(frame: pl.DataFrame) -> pl.DataFrame:
    """For a table. The times are estimates, and their names say so."""
    frame = frame.with_columns(pl.selectors.datetime().dt.round("1s"), pl.col("size").clip(upper_bound=999))
    return frame.rename({name: name.replace("time", "about") for name in _TIMES}, strict=False)


class Revisions:
    """Prints a running monitor's changes or incidents: each when it is new, and again when its outcome changes."""

    def __init__(self, monitor: Any, show: str) -> None:
        self.table = getattr(monitor, show)
        self.keys = ["incident", "outcome"] + (["stream", "change", "began"] if show == "changes" else [])
        self.known = self.table()[self.keys]

    def print(self) -> None:
        table = self.table()
        write(table.join(self.known, self.keys, "anti", maintain_order="left"), "jsonl")
        self.known = table[self.keys]


def check_report(report: Path | None, others: list[Path | None]) -> None:
    if report is not None and (not report.resolve().parent.is_dir() or report.is_dir()):
        raise ValueError(f"--report {report}: it must be a file in a folder that exists")
    if report is not None and any(path and path.resolve() == report.resolve() for path in others):
        raise ValueError(f"--report {report} would overwrite an input")


def write_report(
    path: Path, source: str, monitor: Any, data_of: Callable[[list[str]], Any] | None = None
) -> None:
    write_page(path, view_of(monitor, data_of), f"Drift report: {source}")
    notify(f"wrote {path}")


def explain_models(monitor: ModelMonitor, status: pl.DataFrame, before: dict[str, int]) -> None:
    counts = monitor.counts
    if counts["unmatched_labels"] <= before["unmatched_labels"]:  # an earlier run has said so
        counts["unmatched_labels"] = 0
    for name, words in {
        "waiting": "prediction(s) have no label yet",
        "given_up": "prediction(s) never got a label",
        "unmatched_labels": "label(s) match no prediction",
    }.items():
        if counts[name]:
            notify(f"{counts[name]:,} {words}")
    joint = pl.col("stream").str.ends_with(JOINT)
    reasons = {
        "no label yet": (pl.col("status") == "no data") & ~joint,
        "no window has enough rows in which two features vary": (pl.col("status") == "no data") & joint,
        "not watched yet, since the reference is not complete": pl.col("status") == "learning",
        "the reference has too few windows with rows, so the threshold is not calibrated": pl.col("note")
        == "short",
    }
    for reason, holds in reasons.items():
        if names := status.filter(holds)["stream"].to_list():
            notify(f"{listed(names)}: {reason}")
