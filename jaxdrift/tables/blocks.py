"""New rows as blocks of named streams."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxdrift._core.arrays import as_numbers
from jaxdrift.tables.cells.clock_changes import in_file_order, may_repeat


class Block(NamedTuple):
    """Rows in time order. Stream s has `lengths[s]` of them, and then NaN at its last time."""

    names: Sequence[str]
    values: np.ndarray  # (time, streams) or (time, streams, features)
    times: np.ndarray | None  # float64 (time, streams) or (time, 1); microseconds if they are dates
    lengths: np.ndarray


class Arrivals(NamedTuple):
    blocks: list[Block]
    time_kind: str | None  # "integer", "number", "datetime" or "utc"
    features: list[str] | None
    zone: str | None = None  # that the times came in
    counters: Callable[[str], bool] | None = None  # whether a new stream is a running count
    keys: Sequence[str] = ()  # the columns whose cells were joined to name the streams


LastTimes = Callable[[Sequence[str]], np.ndarray]  # each named stream's, or NaN


def is_dated(time_kind: str | None) -> bool:
    return time_kind in ("datetime", "utc")


def repeats_an_hour(times: np.ndarray) -> bool:
    """Whether local `times` may begin in, or go through, an hour that comes twice."""
    return len(times) > 0 and bool(may_repeat(times[:1])[0] or (times[1:] < times[:-1]).any())


def as_times(column: pl.Series) -> tuple[np.ndarray, str]:
    if column.dtype == pl.String and column.str.contains(r"^\d{4}-").all():
        with contextlib.suppress(pl.exceptions.PolarsError):
            column = column.str.to_datetime(time_unit="us")
    if column.dtype in (pl.Datetime, pl.Date):
        kind = "utc" if getattr(column.dtype, "time_zone", None) else "datetime"
        times = column.dt.epoch("us").cast(pl.Float64).to_numpy()
    elif column.dtype.is_numeric():
        kind, times = "integer" if column.dtype.is_integer() else "number", column.cast(pl.Float64).to_numpy()
    else:
        raise ValueError(
            f"the time column {column.name!r} must hold datetimes, ISO dates or numbers, not {column.dtype}"
        )
    if not np.isfinite(times).all():
        raise ValueError(f"the time column {column.name!r} is empty in row {np.isfinite(times).argmin()}")
    return times, kind


def given_times(time: Any) -> tuple[np.ndarray, str]:
    """As `as_times`, for one time or any sequence of them."""
    if isinstance(time, pl.Series):
        return as_times(time)
    given = np.atleast_1d(np.asarray(time))
    if (
        given.dtype.kind == "M" and not np.isnat(given).any()
    ):  # without polars, which would slow a live update
        return given.astype("datetime64[us]").astype(np.float64), "datetime"
    given = given.astype("datetime64[us]") if given.dtype.kind == "M" else given
    return as_times(pl.Series("time", given.tolist() if given.dtype == object else given))


def time_series(name: str, times: np.ndarray, kind: str | None) -> pl.Series:
    """The inverse of `as_times`, with null for NaN."""
    if kind in (None, "number"):
        return pl.Series(name, times, pl.Float64, nan_to_null=True)
    if kind != "utc" and np.isfinite(times).all():  # a cast in polars would slow a live update
        return pl.Series(name, np.round(times).astype(np.int64 if kind == "integer" else "datetime64[us]"))
    whole = pl.Series(name, np.round(times), nan_to_null=True).cast(pl.Int64)
    return whole if kind == "integer" else whole.cast(pl.Datetime("us", "UTC" if kind == "utc" else None))


@functools.lru_cache(4)
def _numbered(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))


def from_array(data: Any, time: Any, names: Any, vectors: bool, last: LastTimes) -> Arrivals:
    values = as_numbers("data", data)
    if values.ndim not in (1 + vectors, 2 + vectors):
        tail = ", features" * vectors
        raise ValueError(
            f"data of shape {values.shape} is not allowed: it must be (time, streams{tail}), or one step "
            "of it"
        )
    values = values if values.ndim == 2 + vectors else values[None]
    steps, count = values.shape[:2]
    names = _numbered(count) if names is None else [names] if isinstance(names, str) else names
    if len(names) != count:
        raise ValueError(f"stream holds {len(names)} names, which is not allowed: data has {count} streams")
    times, kind = None, None
    if time is not None and time is not False:
        times, kind = given_times(time)
        if len(times) != steps:
            raise ValueError(f"time holds {len(times)} times, which is not allowed: data has {steps} steps")
    features = list(_numbered(values.shape[2])) if vectors else None
    return Arrivals([wide_block(names, values, times, kind, last)], kind, features)


def wide_block(
    names: Sequence[str], values: np.ndarray, times: np.ndarray | None, kind: str | None, last: LastTimes
) -> Block:
    if times is not None and kind == "datetime" and repeats_an_hour(times):
        latest = np.fmax.reduce(last(names), initial=np.nan, keepdims=True)
        if len(times) > 1 or times[0] < latest[0]:
            times = in_file_order(times, None, latest)
    if times is not None and (np.diff(times) < 0).any():
        order = np.argsort(times, kind="stable")
        values, times = values[order], times[order]
    return Block(names, values, None if times is None else times[:, None], np.full(len(names), len(values)))
