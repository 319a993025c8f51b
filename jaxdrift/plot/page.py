"""The report: one HTML file that needs nothing else."""

import os
from collections.abc import Mapping
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import polars as pl

from jaxdrift._core.files import write_atomically
from jaxdrift._core.text import printable
from jaxdrift.models.monitor import ModelMonitor
from jaxdrift.plot import figures, incidents, models
from jaxdrift.plot.images import image
from jaxdrift.report.summary import described, outcomes, overview, ranked, shortfalls

WORST = 12
LISTED = 4  # alarms under one stream's figure


def _when(alarm: dict[str, Any]) -> str:
    return (
        f"{alarm['time']}".split(".")[0] if hasattr(alarm.get("time"), "year") else f"row {alarm['index']:,}"
    )


def _span(status: pl.DataFrame) -> Any:
    """The first and the last time of the streams' rows, if they are known."""
    if "first_time" not in status.columns:
        return None
    ends = pl.concat([status["first_time"], status["last_time"]]).drop_nulls().sort()
    return ends[[0, -1]].to_numpy() if len(ends) else None


def _cautions(status: pl.DataFrame) -> list[str]:
    learning = status.filter(status="learning")["stream"].to_list()
    reasons = {"not watched yet, since the reference is not complete": learning} | shortfalls(status)
    return [
        printable(f"{', '.join(names[:3])}{f' and {len(names) - 3:,} more' * (len(names) > 3)}: {reason}.")
        for reason, names in reasons.items()
        if names
    ]


def _rows(states: dict[str, Any], worst: pl.DataFrame, monitor: Any, timed: bool) -> list[list[Any]]:
    """A row for each stream, with its largest change as it now stands, or without `monitor` its largest alarm."""
    counts, largest = dict(worst["stream", "count"].iter_rows()), worst
    if monitor is not None:
        order = [pl.col("outcome") != "passed", "size"]
        changes = monitor.changes().sort(order, descending=True, nulls_last=True, maintain_order=True)
        largest = changes.unique("stream", keep="first", maintain_order=True)
    largest_of, rows = {row["stream"]: row for row in largest.iter_rows(named=True)}, []
    for name in largest_of | states:
        state, change = states[name], largest_of.get(name, {})
        size = None if change.get("size") is None else float(f"{min(change['size'], 1e9):.3g}")
        words = (
            state["status"]
            + ", now back" * (change.get("outcome") == "passed")
            + ", silent" * state["silent"]
        )
        starts = [change.get(column) for column in (("began_time", "time") if timed else ("began", "index"))]
        began = next((incidents.when(time, timed) for time in starts if time is not None), "")
        rows.append(
            [
                printable(name),
                words,
                counts.get(name, 0),
                size,
                printable(described(change)),
                began,
                state["rows"],
                state["missing"],
            ]
        )
    return rows


def report(
    path: str | os.PathLike[str],
    alarms: pl.DataFrame,
    status: pl.DataFrame,
    data: Mapping[str, tuple[Any, Any]] | None = None,
    *,
    title: str = "Drift report",
    by_chance: float | None = None,
    monitor: Any = None,
) -> None:
    """Write a page with what changed, the alarms over time, and a sortable table of all streams.

    Args:
        path: The file to write.
        alarms: From `Monitor.update`.
        status: From `Monitor.status`.
        data: For a stream's name, `(times, values)` of its latest rows; `times` may be None. Only the
            streams that are drawn are looked up.
        title: The page's heading.
        by_chance: How many alarms would be expected with no drift, if the thresholds are calibrated.
        monitor: The monitor that gave the alarms. With it the page leads with its incidents, each drawn against
            the expected band, or with its models if it is a `ModelMonitor`. Without it, the page has the 12
            streams that had the largest alarms.
    """
    worst, states = ranked(alarms), {row["stream"]: row for row in status.iter_rows(named=True)}
    sections = []
    for largest in worst.head(WORST if monitor is None else 0).iter_rows(named=True):
        name, drawn = largest["stream"], None
        own = alarms.filter(pl.col("stream") == name)
        if data is not None and name in data:
            times, values = data[name]
            first = states[name]["rows"] - len(values)
            shown = own.with_columns(pl.col("index", "began") - first)
            reference = max(states[name]["reference_rows"] - first, 0)
            drawn = image(1.9, partial(figures.stream, values, shown, times=times, reference=reference))
        listed = (
            own.sort("size", descending=True, nulls_last=True, maintain_order=True).head(LISTED).sort("index")
        )
        largest_alarms = [
            (_when(alarm), printable(described(alarm)) or "alarm") for alarm in listed.iter_rows(named=True)
        ]
        sections.append(
            {
                "name": printable(name),
                "image": drawn,
                "alarms": largest_alarms,
                "more": len(own) - len(listed),
            }
        )

    named = min(len(worst), figures.NAMED_ROWS)
    span = _span(status) if "time" in alarms.columns else (0, status["rows"].max())
    glance = image(
        3.6 if len(worst) > named else 0.9 + 0.125 * named, partial(figures.fleet, alarms, span=span)
    )
    lines, told = overview(alarms, status, by_chance), {}
    if monitor is not None:
        lines = overview(alarms, status, monitor.expected_alarms() if by_chance is None else by_chance)
        lines += outcomes(monitor.changes(), monitor.incidents())
        told = incidents.sections(monitor, states, data or {}, "time" in alarms.columns)
    if isinstance(monitor, ModelMonitor):
        told |= models.sections(monitor)
    source = resources.files("jaxdrift.plot").joinpath("report.html").read_text("utf-8")
    page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    text = page.render(
        title=printable(title),
        overview=lines,
        glance=glance,
        sections=sections,
        rows=_rows(states, worst, monitor, "time" in alarms.columns),
        cautions=_cautions(status),
        watched=status["status"].is_in(["watching", "drifted"]).any(),
        drifted=len(worst),
        **told,
    )
    write_atomically(Path(path), text.encode())
