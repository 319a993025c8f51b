"""The report's part on models: a row for each, and the worst with their errors and their columns drawn."""

from functools import partial
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxdrift._core.text import printable
from jaxdrift.models.incidents import is_worse
from jaxdrift.models.ledger import LEVELS, PERFORMANCE
from jaxdrift.models.monitor import ModelMonitor
from jaxdrift.plot import figures
from jaxdrift.plot.images import image
from jaxdrift.plot.incidents import when

DRAWN = 8  # models
PANELS, ACROSS = 12, 3  # distributions for one model, and side by side
ERROR, EXPECTED, ROWS = "[error]", "[expected error]", "[rows]"


def _history(history: pl.DataFrame, changes: pl.DataFrame, label: str, ax: Axes) -> None:
    x, values = (
        figures.positions(figures.plain_axes(ax, 0), history["time"].to_numpy()),
        history["value"].to_numpy(),
    )
    reference, weights = (
        history["reference"].to_numpy(),
        history["rows"].to_numpy() if label != "rows" else np.ones(len(x)),
    )
    week = np.ones(min(len(x), max(7, len(x) // 40)))
    ax.plot(x, values, color=figures.PALE, lw=0.8)
    ax.plot(
        x,
        np.convolve(values * weights, week, "same") / np.convolve(weights, week, "same"),
        color=figures.INK,
        lw=1.4,
    )
    if reference.any():
        ax.axvspan(x[0], x[reference][-1], color=figures.REFERENCE, lw=0, zorder=0)
        ax.axhline(np.average(values[reference], weights=weights[reference]), color="black", lw=0.7, ls="--")
    for began in figures.positions(ax, changes["began_time"].to_numpy()):
        ax.axvline(began, color=figures.ALARM, lw=1)
    if label in ("error rate", "expected error", "balanced error"):
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(ylabel=label, ylim=(0, None))
    ax.margins(x=0)


def _bars(shares: pl.DataFrame, ax: Axes) -> None:
    x = np.arange(len(shares))
    figures.plain_axes(ax, 0).bar(x - 0.2, shares["before"], 0.4, color="#aab3bc")
    ax.bar(x + 0.2, shares["after"], 0.4, color=figures.INK)
    labels = [printable(name if len(name) <= 12 else name[:11] + "…") for name in shares["bin"]]
    ax.set_xticks(x, labels, rotation=40, ha="right", rotation_mode="anchor", fontsize=8, parse_math=False)
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def _section(
    monitor: ModelMonitor, model: str | None, changes: pl.DataFrame, watched: set[str]
) -> dict[str, Any]:
    prefix, histories, columns = "" if model is None else f"{model}/", [], list[dict[str, Any]]()
    for stream in LEVELS:
        own = changes.filter(stream=prefix + stream)
        if prefix + stream in watched and (stream in (ERROR, EXPECTED) or len(own)):
            history = monitor.history(prefix + stream)
            wrong = (history["value"] * history["rows"]).to_numpy()
            rate = np.allclose(wrong, wrong.round()) and (history["value"] <= 1).all()
            label = stream.strip("[]") if stream != ERROR else "error rate" if rate else "absolute error"
            histories.append(
                {
                    "lines": list(map(partial(_line, prefix), own.to_dicts())),
                    "image": image(1.9, partial(_history, history, own, label)),
                }
            )
    for change in changes.filter(~pl.col("stream").is_in([prefix + name for name in LEVELS])).to_dicts():
        drawn = change["outcome"] != "passed" and sum(bool(each["image"]) for each in columns) < PANELS
        shares = monitor.distribution(change["stream"], change["began"]) if drawn else pl.DataFrame()
        columns.append(
            _line(prefix, change)
            | {"image": len(shares) and image(1.9, partial(_bars, shares), width=10.5 / ACROSS)}
        )
    return {"name": printable(model or "The model"), "histories": histories, "columns": columns}


def _line(prefix: str, change: dict[str, Any]) -> dict[str, Any]:
    name = change["stream"].removeprefix(prefix)
    return {
        "name": printable(name),
        "what": printable(change["description"]),
        "began": when(change["began_time"]),
        "outcome": change["outcome"],
    }


def sections(monitor: ModelMonitor) -> dict[str, Any]:
    """The page's table of "models", worst first, and the "drawn_models"."""
    status, holds = monitor.status(), pl.col("outcome") != "passed"
    changes = monitor.changes().with_columns(worse=is_worse())
    changes = changes.sort(
        ["worse", holds, pl.col("size").fill_null(np.inf)], descending=True, maintain_order=True
    )
    order = pl.coalesce(
        pl.when(pl.col("stream").str.ends_with(level.name)).then(place)
        for place, level in enumerate(PERFORMANCE)
    )
    moved = holds & order.is_null()
    each = changes.group_by("model", maintain_order=True).agg(
        growth=(pl.max_horizontal("after", "before") / pl.min_horizontal("after", "before"))
        .filter("worse")
        .max(),
        error=pl.col("description")
        .sort_by(~pl.col("worse"), order)
        .filter((holds & ~moved).sort_by(~pl.col("worse"), order))
        .first(),
        moved=pl.col("stream").filter(moved).unique(maintain_order=True),
        changes=pl.len(),
    )
    learning = status.group_by("model", maintain_order=True).agg(
        learning=pl.col("status").is_in(["learning", "no data"]).all()
    )
    ranked = learning.join(each, "model", "left", nulls_equal=True, maintain_order="left")
    ranked = ranked.sort(
        ["growth", pl.col("moved").list.len(), "changes"],
        descending=True,
        nulls_last=True,
        maintain_order=True,
    )
    watched, rows = set(status.filter(pl.col("status").is_in(["watching", "drifted"]))["stream"]), []
    for row in ranked.to_dicts():
        prefix = "" if row["model"] is None else f"{row['model']}/"
        error = row["error"] or ("no change" if prefix + ERROR in watched else "not known")
        names = ", ".join(name.removeprefix(prefix) for name in row["moved"] or ())
        state = (
            "learning" if row["learning"] else "worse" if row["growth"] else "moved" if names else "steady"
        )
        rows.append(
            {
                "name": printable(row["model"] or "The model"),
                "state": state,
                "error": error,
                "moved": printable(names),
            }
        )
    drawn = [
        _section(monitor, model, changes.filter(pl.col("model").eq_missing(model)), watched)
        for model in ranked.filter(
            pl.col("changes").is_not_null() | (pl.len() <= DRAWN), ~pl.col("learning")
        )["model"].head(DRAWN)
    ]
    return {"models": rows, "drawn_models": drawn}
