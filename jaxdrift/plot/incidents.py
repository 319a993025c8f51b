"""The report's incidents, each with its largest changes drawn against what was expected."""

import datetime
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from jaxdrift._core.text import printable
from jaxdrift.plot import figures
from jaxdrift.plot.images import image
from jaxdrift.report.summary import described, incident_words

DRAWN, LISTED = 10, 200  # incidents with figures, and in each list of the others
BAND = "#5fac69"
CLOSE = 100  # rows on each side of a change in its close-up, or two days if the stream has a cycle
POINTS = 500


def drawn_streams(monitor: Any) -> list[str]:
    """The streams whose rows the report draws."""
    return list(dict.fromkeys(name for row in _leading(monitor.incidents()) for name in row["examples"]))


def _leading(incidents: pl.DataFrame) -> list[dict[str, Any]]:
    return incidents.filter(pl.col("outcome") != "passed").head(DRAWN).to_dicts()


def when(time: Any, timed: bool = True) -> str:
    if isinstance(time, datetime.datetime):
        return f"{time:%Y-%m-%d %H:%M %Z}".strip().removesuffix(" 00:00")
    return f"{'time' if timed else 'row'} {time:,.10g}"


def _means(columns: np.ndarray, starts: np.ndarray) -> np.ndarray:
    known = np.isfinite(columns)
    counts = np.add.reduceat(known, starts, axis=1, dtype=float)
    return np.add.reduceat(np.where(known, columns, 0), starts, axis=1) / np.where(counts > 0, counts, np.nan)


def _against_band(ax: Axes, times: Any, values: np.ndarray, band: np.ndarray, daily: bool) -> np.ndarray:
    """Many rows are drawn as their means: by the day where that hides a cycle that is too fine to see."""
    x = figures.positions(figures.plain_axes(ax, 0), times)
    starts = np.arange(0, len(x), max(1, len(x) // POINTS))
    by_day = daily and x[-1] - x[0] > 25
    if by_day:
        starts = np.unique(np.floor(x - x[0]), return_index=True)[1]
    middle, y, low, high = _means(np.vstack([x, values, band]), starts)
    if not (values < 0).any():
        low = np.maximum(low, 0)
    ax.fill_between(middle, low, high, color=BAND, alpha=0.3, lw=0)
    if len(x) > 1.5 * len(starts):
        ax.set_ylabel("daily means" if by_day else f"means of {starts[1]:,} rows", fontsize=8)
    ax.plot(middle, y, color=figures.INK, lw=0.9)
    ax.margins(x=0)
    return x


def _draw(
    monitor: Any, change: dict[str, Any], state: dict[str, Any], data: tuple[Any, Any], ax: Any
) -> None:
    times, values = data[0], np.asarray(data[1], float)
    first = state["rows"] - len(values)
    times = first + np.arange(len(values)) if times is None else np.asarray(times)
    band = monitor.expected(change["stream"], times)["low", "high"].to_numpy().T
    dated, start = times.dtype.kind == "M", int(np.clip(change["began"] - first, 0, len(values) - 1))
    daily = dated and state["cycles"] is not None
    x = _against_band(ax[0], times, values, band, daily)
    if state["reference_rows"] > first:
        ax[0].axvspan(
            x[0], x[min(state["reference_rows"] - first, len(x)) - 1], color=figures.REFERENCE, lw=0, zorder=0
        )
    reach = max(CLOSE, int((np.abs(x - x[start]) <= 2).sum() / 2) * daily)
    near = slice(max(start - reach, 0), start + reach * 3 // 2)
    _against_band(ax[1], times[near], values[near], band[:, near], False)
    for each in ax:
        each.axvline(x[start], color=figures.ALARM, lw=1)


def _figure(monitor: Any, change: dict[str, Any], state: dict[str, Any], data: tuple[Any, Any]) -> str:
    if np.ndim(data[1]) == 1:
        return image(1.7, partial(_draw, monitor, change, state, data), (1, 1))
    marked = pl.DataFrame({"index": [change["began"] - state["rows"] + len(data[1])]})
    return image(1.9, partial(figures.stream, data[1], marked, times=data[0]))


def sections(monitor: Any, states: dict[str, Any], data: Mapping[str, Any], timed: bool) -> dict[str, Any]:
    """The page's "leading" incidents, with figures where there is `data`, and the "folded" ones, a line each."""
    changes = monitor.changes()
    incidents = incident_words(monitor.incidents(), changes)

    def line(incident: dict[str, Any]) -> dict[str, Any]:
        count, examples = incident["streams"], incident["examples"]
        names = ", ".join(examples) + " and more" * (count != str(len(examples)))
        return {
            "where": printable(names),
            "title": printable(names if count == "1" else f"{count} streams"),
            "what": printable(incident["change"]),
            "began": when(incident["began_time"], timed),
            "outcome": incident["outcome"],
        }

    leading = []
    for incident in _leading(incidents):
        own = changes.filter(incident=incident["incident"]).sort(
            pl.col("outcome") == "passed", maintain_order=True
        )
        parts = []
        for name in incident["examples"]:
            change = own.filter(stream=name).row(0, named=True)
            drawn = name in data and len(data[name][1]) and _figure(monitor, change, states[name], data[name])
            ended = "" if change["ended_time"] is None else f", back by {when(change['ended_time'], timed)}"
            parts.append(
                {"name": printable(name), "what": printable(described(change)) + ended, "image": drawn}
            )
        names = own["stream"].unique().sort()
        rest = printable(", ".join(names.head(LISTED))) + ", …" * (len(names) > LISTED)
        leading.append(line(incident) | {"changes": parts, "count": len(names), "names": rest})
    passed, others = (
        incidents.filter(outcome="passed"),
        incidents.filter(pl.col("outcome") != "passed")[DRAWN:],
    )
    folded = [
        {
            "title": title,
            "count": len(some),
            "lines": [line(row) for row in some.head(LISTED).iter_rows(named=True)],
        }
        for title, some in (("Smaller incidents", others), ("Passed, and back to usual", passed))
    ]
    return {"leading": leading, "folded": [each for each in folded if each["count"]]}
