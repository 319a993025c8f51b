"""Frames and arrays as blocks of named streams."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxdrift._core.arrays import as_numbers
from jaxdrift._core.columns import KEY_NAMES, TIME_NAMES

ONLY_STREAM = "stream"  # the name of a frame's one stream of vectors


class Block(NamedTuple):
    """Rows in time order. Stream s has `lengths[s]` of them, and NaN after."""

    names: Sequence[str]
    values: np.ndarray  # (time, streams) or (time, streams, features)
    times: np.ndarray | None  # float64 (time, streams) or (time, 1); microseconds if they are dates
    lengths: np.ndarray


class Arrivals(NamedTuple):
    blocks: list[Block]
    time_kind: str | None  # "integer", "number", "datetime" or "utc"
    features: list[str] | None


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


def time_series(name: str, times: np.ndarray, kind: str | None) -> pl.Series:
    """The inverse of `as_times`, with null for NaN."""
    if kind in (None, "number"):
        return pl.Series(name, times, pl.Float64, nan_to_null=True)
    whole = pl.Series(name, np.round(times), nan_to_null=True).cast(pl.Int64)
    return whole if kind == "integer" else whole.cast(pl.Datetime("us", "UTC" if kind == "utc" else None))


@functools.lru_cache(4)
def _numbered(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))


def from_array(data: Any, time: Any, names: Any, vectors: bool) -> Arrivals:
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
    if time is not None:
        given = np.atleast_1d(np.asarray(time))
        given = given.astype("datetime64[us]") if given.dtype.kind == "M" else given
        times, kind = as_times(pl.Series("time", given.tolist() if given.dtype == object else given))
        if len(times) != steps:
            raise ValueError(f"time holds {len(times)} times, which is not allowed: data has {steps} steps")
    features = list(_numbered(values.shape[2])) if vectors else None
    return Arrivals([_wide(names, values, times)], kind, features)


def _wide(names: Sequence[str], values: np.ndarray, times: np.ndarray | None) -> Block:
    if times is not None and (np.diff(times) < 0).any():
        order = np.argsort(times, kind="stable")
        values, times = values[order], times[order]
    return Block(names, values, None if times is None else times[:, None], np.full(len(names), len(values)))


def as_polars(frame: Any) -> pl.DataFrame:
    if isinstance(frame, pl.LazyFrame):
        return frame.collect()
    if isinstance(frame, pl.DataFrame):
        return frame
    if isinstance(frame, dict):
        return pl.DataFrame({str(name): column for name, column in frame.items()}, strict=False)
    if frame.index.dtype.kind == "M" or any(frame.index.names):
        frame = frame.reset_index()
    if frame.columns.has_duplicates:
        raise ValueError(f"the frame has two columns named {frame.columns[frame.columns.duplicated()][0]!r}")
    return pl.DataFrame([_from_pandas(str(name), column) for name, column in frame.items()])


def _from_pandas(name: str, column: Any) -> pl.Series:
    # By hand, because polars' own conversion needs pyarrow.
    if column.dtype.kind == "M":
        times = pl.Series(name, column.to_numpy("datetime64[us]"))
        return times.dt.replace_time_zone("UTC") if column.dt.tz else times
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return pl.Series(name, column.to_numpy())
    return pl.Series(name, column.astype(object).where(column.notna(), None).tolist(), strict=False)


def _listed(frame: pl.DataFrame, argument: str, names: Any) -> list[str]:
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in frame.schema:
            raise ValueError(f"{argument}={name!r} is not allowed: the columns are {frame.columns[:20]}")
    return names


def from_frame(data: Any, time: Any, stream: Any, value: Any, vectors: bool) -> Arrivals:
    frame = as_polars(data)
    schema = frame.schema
    if time is None:
        dated = [name for name, dtype in schema.items() if dtype in (pl.Datetime, pl.Date)]
        time = next(iter(dated or [name for name in schema if name.lower() in TIME_NAMES - {"date"}]), None)
    times, kind = (None, None) if time in (None, False) else as_times(frame[_listed(frame, "time", time)[0]])
    values = None if value is None else _listed(frame, "value", value)
    if stream is None:
        text = (pl.String, pl.Categorical, pl.Enum)
        others = [name for name in schema if name != time and name not in (values or ())]
        stream = [name for name in others if schema[name] in text or name.lower() in KEY_NAMES]
    keys = _listed(frame, "stream", stream)
    values = values or [name for name in schema if name != time and name not in keys]
    if not values:
        raise ValueError(f"the frame has no column of numbers: its columns are {dict(schema)}")
    for name in values:
        if not (schema[name].is_numeric() or schema[name] in (pl.Boolean, pl.Null)):
            raise ValueError(f"column {name!r} holds {schema[name]}, not numbers; choose columns with value=")
    numbers = frame.select(pl.selectors.by_name(values).cast(pl.Float64)).to_numpy(order="c")

    if not keys:
        blocks = [_wide([ONLY_STREAM], numbers[:, None], times) if vectors else _wide(values, numbers, times)]
    else:
        blocks = list(_long(*_keys(frame, keys), numbers, times))
        if not vectors:
            blocks = [_by_column(block, values) for block in blocks]
    return Arrivals(blocks, kind, values if vectors else None)


def _keys(frame: pl.DataFrame, keys: list[str]) -> tuple[list[str], np.ndarray]:
    """The streams' names in order of appearance, and each row's stream."""
    for key in keys:
        if frame[key].null_count():
            raise ValueError(f"the key column {key!r} is empty in row {frame[key].is_null().arg_max()}")
    parts = [frame[key].cast(pl.String) for key in keys]
    joined = functools.reduce(lambda a, b: a + "/" + b, parts)
    names = joined.unique(maintain_order=True)
    if len(keys) > 1 and pl.DataFrame(parts).n_unique() > len(names):
        raise ValueError(f"different keys in {keys} give one name when joined by '/'; rename one of them")
    return names.to_list(), joined.cast(pl.Enum(names)).to_physical().to_numpy()


def _long(
    names: list[str], streams: np.ndarray, numbers: np.ndarray, times: np.ndarray | None
) -> Iterator[Block]:
    """Streams of like lengths share a block, so that one busy stream does not pad out all the others."""
    if times is None or (np.diff(times) >= 0).all():
        order = np.argsort(streams, kind="stable")
    else:
        order = np.lexsort((times, streams))
    lengths = np.bincount(streams, minlength=len(names))
    starts, kinds = np.cumsum(lengths) - lengths, np.ceil(np.log2(np.maximum(lengths, 16)) / 2)
    for kind in np.unique(kinds):
        group = np.flatnonzero(kinds == kind)
        step = np.arange(lengths[group].max())[:, None]
        rows = order[starts[group] + np.minimum(step, lengths[group] - 1)]
        values = numbers[rows]
        values[step >= lengths[group]] = np.nan
        yield Block([names[i] for i in group], values, None if times is None else times[rows], lengths[group])


def _by_column(block: Block, columns: list[str]) -> Block:
    if len(columns) == 1:
        return block._replace(values=block.values[..., 0])
    names = [f"{name}/{column}" for name in block.names for column in columns]
    times = None if block.times is None else block.times.repeat(len(columns), axis=1)
    return Block(
        names, block.values.reshape(len(block.values), -1), times, block.lengths.repeat(len(columns))
    )
