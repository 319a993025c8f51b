"""The page's pictures of metrics: each stream against its expected band."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxdrift.report.view import DRAWN, Document, View, gaps, moment, moments, numbers

POINTS = 1500  # in a chart; more rows are drawn as their means
CLOSE = 150  # rows before a change in its close-up, or three days if the stream has a cycle
HISTORY_BEFORE = 60  # points before it, if it is drawn from the history
DAY = 86_400_000  # on the page's clock
KEPT = {"steps": True, "note": "This is the kept history, in which older rows are merged into their means."}
WHOLE = 200  # streams whose rows are read again

DataOf = Callable[[list[str]], dict[str, tuple[Any, Any]]]


class Rows(NamedTuple):
    times: np.ndarray
    values: np.ndarray  # (rows,) or (rows, features)

    def take(self, part: slice) -> "Rows":
        return Rows(self.times[part], self.values[part])


def _means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    counts = np.add.reduceat(known, starts, dtype=float)
    return np.add.reduceat(np.where(known, values, 0), starts) / np.where(counts > 0, counts, np.nan)


def chart_of(rows: Rows, band: pl.DataFrame | None, daily: bool = False) -> Document:
    """Many rows are drawn as their means: by the day if the stream is `daily`, as its cycle would be a blur."""
    x = moments(rows.times)
    starts = np.arange(0, len(x), -(-len(x) // POINTS))
    note = ""
    if len(x) > POINTS:
        by_day = daily and x[-1] - x[0] > 40 * DAY
        note = "Means of each day." if by_day else f"Means of {starts[1]:,} rows."
        starts = np.unique((x - x[0]) // DAY, return_index=True)[1] if by_day else starts
    columns = rows.values.reshape(len(x), -1).T
    names = ["value"] if len(columns) == 1 else [f"feature {number}" for number in range(1, len(columns) + 1)]
    lines = [{"name": name, "y": numbers(_means(y, starts))} for name, y in zip(names, columns, strict=True)]
    chart = {"gaps": gaps(x[starts]), "lines": lines, "note": note}
    if band is not None and band["low"].count():
        low = band["low"].to_numpy() if (columns < 0).any() else band["low"].clip(0).to_numpy()
        chart |= {
            "low": numbers(_means(low, starts)),
            "high": numbers(_means(band["high"].to_numpy(), starts)),
        }
    return chart


class MetricsView(View):
    """`band_before(stream, times, values, began)` gives the band that would have held without a change.

    With no times and values, it gives that of each point of the history.
    """

    def __init__(
        self, monitor: Any, data_of: DataOf | None, band_before: Callable[..., pl.DataFrame] | None
    ) -> None:
        super().__init__(monitor)
        self._data_of = data_of
        self._band_before = band_before

    @functools.cached_property
    def _data(self) -> dict[str, Rows]:
        if self._data_of is None:
            return {}
        leading = [
            row["stream"] for number in list(self._leaders)[:10] for row in self._of_incident(number)[:DRAWN]
        ]
        wanted = list(dict.fromkeys([*leading, *(self.names[name] for name in self.by_need()[:WHOLE])]))
        lengths = dict(self.status["stream", "rows"].iter_rows())
        found = {}
        for name, (times, values) in self._data_of(wanted[:WHOLE]).items():
            times = np.arange(lengths[name] - len(values), lengths[name]) if times is None else times
            if len(values):
                found[name] = Rows(pl.Series(times).to_numpy(), np.asarray(values, float))
        return found

    def _history(self, stream: str) -> pl.DataFrame | None:
        history = self.monitor.history(stream)
        return history if len(history) else None

    def _is_daily(self, stream: str) -> bool:
        return self._dated and self.status.filter(stream=stream)["cycles"][0] is not None

    def _has_band(self, rows: Rows) -> bool:
        return rows.values.ndim == 1 and self._band_before is not None

    def _chart(self, stream: str) -> Document | None:
        rows, history = self._data.get(stream), self._history(stream)
        if rows is not None and (history is None or moments(rows.times[:1])[0] <= moment(history["time"][0])):
            band = self.monitor.expected(stream, rows.times) if self._has_band(rows) else None
            return chart_of(rows, band, daily=band is not None and self._is_daily(stream))
        if history is None:
            return None
        kept = Rows(history["time"].to_numpy(), history["value"].to_numpy())
        return chart_of(kept, history) | KEPT

    def _picture(self, change: dict[str, Any]) -> Document:
        stream, began = change["stream"], moment(change["began_time"])
        rows = self._data.get(stream)
        if rows is None or moments(rows.times[:1])[0] > began:
            return self._from_history(stream, began)
        x = moments(rows.times)
        start = int(np.searchsorted(x, began))
        cycles = (
            int(start - np.searchsorted(x, began - 3 * DAY))
            if self._has_band(rows) and self._is_daily(stream)
            else 0
        )
        reach = min(max(CLOSE, cycles), POINTS // 3)
        end = start if change["ended_time"] is None else int(np.searchsorted(x, moment(change["ended_time"])))
        near = rows.take(slice(max(start - reach, 0), max(start + 2 * reach, end + reach)))
        band = None
        if self._band_before is not None and near.values.ndim == 1:
            band = self._band_before(stream, near.times, near.values, rows.times[min(start, len(x) - 1)])
        return {"chart": chart_of(near, band)}

    def _from_history(self, stream: str, began: float) -> Document:
        history = self._history(stream)
        if history is None or self._band_before is None or moment(history["time"][0]) > began:
            return {"chart": None}
        x = moments(history["time"].to_numpy())
        history = history[max(int(np.searchsorted(x, began)) - HISTORY_BEFORE, 0) :]
        rows = Rows(history["time"].to_numpy(), history["value"].to_numpy())
        start = rows.times[min(int(np.searchsorted(moments(rows.times), began)), len(history) - 1)]
        return {
            "chart": chart_of(rows, self._band_before(stream, None, None, start).tail(len(history))) | KEPT
        }
