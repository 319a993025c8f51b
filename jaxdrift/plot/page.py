"""The report: one HTML file that needs nothing else."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import polars as pl
from matplotlib.figure import Figure

from jaxdrift._core.files import write_atomically
from jaxdrift._core.text import printable
from jaxdrift.monitor.summary import described, overview, ranked
from jaxdrift.plot import figures

WORST = 12
LISTED = 4  # alarms under one stream's figure


def _image(height: float, draw: Callable[..., Any]) -> str:
    """A figure as an SVG image, whose text the browser sets, in any script."""
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "font.size": 9, "svg.hashsalt": ""}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure(figsize=(10.5, height), layout="constrained")
        draw(ax=figure.subplots())
        content = io.BytesIO()
        figure.savefig(content, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()


def _when(alarm: dict[str, Any]) -> str:
    return (
        f"{alarm['time']}".split(".")[0] if hasattr(alarm.get("time"), "year") else f"row {alarm['index']:,}"
    )


def report(
    path: str | os.PathLike[str],
    alarms: pl.DataFrame,
    status: pl.DataFrame,
    data: Mapping[str, tuple[Any, Any]] | None = None,
    *,
    title: str = "Drift report",
    by_chance: float | None = None,
) -> None:
    """Write a page with the fleet at a glance, the 12 worst streams, and a sortable table of all.

    Args:
        path: The file to write.
        alarms: From `Monitor.update`.
        status: From `Monitor.status`.
        data: For a stream's name, `(times, values)` of its latest rows; `times` may be None. Only the
            worst streams are looked up.
        title: The page's heading.
        by_chance: How many alarms would be expected with no drift, if the thresholds are calibrated.
    """
    worst, states = ranked(alarms), {row["stream"]: row for row in status.iter_rows(named=True)}
    sections = []
    for largest in worst.head(WORST).iter_rows(named=True):
        name, image = largest["stream"], None
        own = alarms.filter(pl.col("stream") == name)
        if data is not None and name in data:
            times, values = data[name]
            first = states[name]["rows"] - len(values)
            shown = own.with_columns(pl.col("index", "began") - first)
            reference = max(states[name]["reference_rows"] - first, 0)
            image = _image(1.9, partial(figures.stream, values, shown, times=times, reference=reference))
        listed = (
            own.sort("size", descending=True, nulls_last=True, maintain_order=True).head(LISTED).sort("index")
        )
        lines = [
            (_when(alarm), printable(described(alarm)) or "alarm") for alarm in listed.iter_rows(named=True)
        ]
        sections.append(
            {"name": printable(name), "image": image, "alarms": lines, "more": len(own) - len(lines)}
        )

    largest_of = {row["stream"]: row for row in worst.iter_rows(named=True)}
    rows = []
    for name in [*largest_of, *(name for name in states if name not in largest_of)]:
        state, alarm = states[name], largest_of.get(name, {})
        size = None if alarm.get("size") is None else float(f"{min(alarm['size'], 1e9):.3g}")
        words = state["status"] + ", silent" * state["silent"]
        change = (printable(described(alarm)), _when(alarm)) if alarm else ("", "")
        rows.append(
            [printable(name), words, alarm.get("count", 0), size, *change, state["rows"], state["missing"]]
        )

    named = min(len(worst), figures.NAMED_ROWS)
    span = (0, status["rows"].max()) if "time" not in alarms.columns else None
    glance = _image(
        3.6 if len(worst) > named else 0.9 + 0.125 * named, partial(figures.fleet, alarms, span=span)
    )
    source = resources.files("jaxdrift.plot").joinpath("report.html").read_text("utf-8")
    page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    text = page.render(
        title=printable(title),
        overview=overview(alarms, status, by_chance),
        glance=glance,
        sections=sections,
        rows=rows,
        drifted=len(worst),
    )
    write_atomically(Path(path), text.encode())
