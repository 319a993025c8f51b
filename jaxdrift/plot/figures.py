"""The figures. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from typing import Any

import matplotlib.dates
import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator

from jaxdrift._core.arrays import as_numbers
from jaxdrift._core.text import printable

INK, PALE, ALARM, REFERENCE = "#2b5d8a", "#a3c1dc", "#c8372d", "#e3e7eb"
POINTS = 900  # drawn for one stream, however long
NAMED_ROWS, MOST_ROWS, COLUMNS = 40, 100, 100


def plain_axes(ax: Axes | None, height: float) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(9, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def positions(ax: Axes, times: Any) -> np.ndarray:
    """`times` as numbers along the x axis, which is labelled to suit."""
    times = np.asarray(times)
    if times.dtype.kind != "M":
        return times.astype(float)
    locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=9)
    ax.xaxis.set(major_locator=locator, major_formatter=matplotlib.dates.ConciseDateFormatter(locator))
    return matplotlib.dates.date2num(times)


def stream(
    values: Any, alarms: Any = None, *, times: Any = None, reference: int = 0, ax: Axes | None = None
) -> Axes:
    """One stream, with its reference shaded and its alarms marked.

    Args:
        values: (time,), or (time, features) for a line each.
        alarms: A bool per step, such as `result.drift`; or this stream's rows of a monitor's alarms,
            whose changes of level are then drawn from where they began.
        times: The time of each step. None numbers them.
        reference: How many of the first steps are the reference.
        ax: Where to draw.
    """
    values = as_numbers("values", values).astype(float)
    if values.ndim not in (1, 2) or not len(values):
        raise ValueError(
            f"values of shape {values.shape} is not allowed: it must be (time,) or (time, features)"
        )
    ax = plain_axes(ax, 2.4)
    x = positions(ax, np.arange(len(values)) if times is None else times)
    if not isinstance(alarms, pl.DataFrame):
        flags = np.zeros(len(values), bool) if alarms is None else np.asarray(alarms)
        if flags.shape != (len(values),) or flags.dtype != bool:
            raise ValueError(
                f"alarms of {flags.dtype}{list(flags.shape)} is not allowed: it must be a frame, or a "
                "bool per step"
            )
        alarms = pl.DataFrame({"index": np.flatnonzero(flags)})

    # The least and the greatest of each run of steps keep every spike, at a fraction of the size.
    starts = np.arange(0, len(values), max(1, 2 * len(values) // POINTS))
    finite = np.where(np.isfinite(values), values, np.nan)
    extremes = np.stack([np.fmin.reduceat(finite, starts), np.fmax.reduceat(finite, starts)], axis=1)
    ax.plot(
        x[starts].repeat(2),
        extremes.reshape(-1, *values.shape[1:]),
        lw=0.7,
        color=(PALE if len(starts) < len(values) else INK) if values.ndim == 1 else None,
    )
    if values.ndim == 1 and len(starts) < len(values):  # a mean shows what the extremes of 0/1 values hide
        runs, known = starts[::3], np.isfinite(values)
        counts = np.add.reduceat(known, runs, dtype=float)
        means = np.add.reduceat(np.where(known, values, 0), runs) / np.where(counts > 0, counts, np.nan)
        ax.plot(x[(runs + np.append(runs[1:], len(x))) // 2], means, lw=1, color=INK)
    if reference:
        ax.axvspan(x[0], x[min(reference, len(x)) - 1], color=REFERENCE, lw=0, zorder=0, label="reference")
    alarms = alarms.filter(pl.col("index").is_between(0, len(x) - 1))
    if len(alarms):
        marked = np.unique(x[alarms["index"].to_numpy()])
        ax.vlines(
            marked[:: -(-len(marked) // POINTS)],
            0,
            1,
            transform=ax.get_xaxis_transform(),
            color=ALARM,
            lw=1,
            alpha=0.8,
            label="alarm",
        )
    if "change" in alarms.columns:
        for row in alarms.filter(pl.col("change").str.starts_with("level")).head(50).iter_rows(named=True):
            began, width = x[max(row["began"], 0)], (x[-1] - x[0]) / 60
            ends = [max(began - width, x[0]), began, began, min(max(x[row["index"]], began + width), x[-1])]
            ax.plot(ends, [row["before"]] * 2 + [row["after"]] * 2, color="black", lw=1.4)
    ax.margins(x=0.005)
    ax.set_xlabel("step" if times is None else "")
    return ax


def fleet(alarms: Any, *, span: tuple[Any, Any] | None = None, ax: Axes | None = None) -> Axes:
    """A heat map of alarms over time, with the streams that alarmed in order of their first alarm.

    Args:
        alarms: A monitor's alarms, or `result.drift` shaped (time, streams).
        span: The first and last time, or index, to show. None fits the alarms.
        ax: Where to draw.
    """
    if not isinstance(alarms, pl.DataFrame):
        drift = np.asarray(alarms)
        steps, streams = np.nonzero(drift.reshape(len(drift), -1))
        alarms, span = pl.DataFrame({"stream": streams.astype(str), "index": steps}), span or (0, len(drift))
    ax = plain_axes(ax, 3.6)
    if alarms.is_empty():
        ax.set_axis_off()
        ax.text(0.5, 0.5, "No alarms", ha="center", va="center", transform=ax.transAxes)
        return ax
    along = "time" if "time" in alarms.columns else "index"
    alarms = alarms.sort(along, maintain_order=True)
    names = alarms["stream"].unique(maintain_order=True)
    x, y = (
        positions(ax, alarms[along].to_numpy()),
        alarms["stream"].cast(pl.Enum(names)).to_physical().to_numpy(),
    )
    ends = x if span is None else np.concatenate([x, positions(ax, span)])
    low, high = ends.min(), ends.max() + (ends.max() == ends.min())
    counts = np.histogram2d(y, x, [min(len(names), MOST_ROWS), COLUMNS], [(0, len(names)), (low, high)])[0]

    colours = LinearSegmentedColormap.from_list("alarms", ["#e8897a", ALARM, "#4d0d08"])
    most = max(counts.max(), 2)
    image = ax.imshow(
        np.ma.masked_equal(counts, 0),
        colours,
        vmin=1,
        vmax=most,
        aspect="auto",
        interpolation="none",
        extent=(low, high, len(names), 0),
    )
    if counts.max() > 1:
        ax.figure.colorbar(
            image,
            ax=ax,
            label="alarms",
            ticks=MaxNLocator(4, integer=True),
            aspect=min(max(len(names), 6), 20),
            fraction=0.025,
            pad=0.015,
        )
    if len(names) <= min(NAMED_ROWS, ax.bbox.height / ax.figure.dpi * 72 / 8):  # if 8-point labels fit
        labels = [printable(name if len(name) <= 36 else f"{name[:17]}…{name[-18:]}") for name in names]
        ax.set_yticks(np.arange(len(names)) + 0.5, labels, parse_math=False, fontsize=8)
    else:
        ax.set_ylabel("streams, by first alarm")
    ax.set_xlabel("" if alarms[along].dtype == pl.Datetime else "step" if along == "index" else "time")
    return ax


def curve(found: Any, *, ax: Axes | None = None) -> Axes:
    """The curve of one window from `locate`, with the change that it found."""
    ax = plain_axes(ax, 2.4)
    ax.plot(found.curve, color=INK)
    label = f"change at row {found.index}" + f", p = {found.pvalue:.3g}" * bool(np.isfinite(found.pvalue))
    ax.axvline(found.index, color=ALARM, label=label)
    ax.set(xlabel="split", ylabel="distance", xlim=(0, len(found.curve)))
    ax.legend(frameon=False)
    return ax


def segments(series: Any, found: Any, *, times: Any = None, ax: Axes | None = None) -> Axes:
    """A series with the changes that `segment` found, and the straight line that fits each part."""
    values = as_numbers("series", series).astype(float)
    indices = np.asarray(getattr(found, "indices", found), int)
    ax = stream(values, pl.DataFrame({"index": indices}), times=times, ax=ax)
    x = positions(ax, np.arange(len(values)) if times is None else times)
    for part in np.split(np.arange(len(values)), indices) if values.size == len(values) else ():
        known = part[np.isfinite(values.ravel()[part])]
        if len(known) > 1 and np.ptp(x[known]):
            line = np.polynomial.Polynomial.fit(x[known], values.ravel()[known], 1)
            ax.plot(x[known[[0, -1]]], line(x[known[[0, -1]]]), color="black", lw=1.2)
    return ax
