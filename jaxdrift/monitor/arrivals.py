"""Frames and arrays as blocks of named streams."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxdrift._core.arrays import as_numbers
from jaxdrift._core.columns import KEY_NAMES, TIME_NAMES
from jaxdrift.monitor.frames import Frame, as_frame, holds_numbers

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
    zone: str | None = None  # that the times came in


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
        times, kind = given_times(time)
        if len(times) != steps:
            raise ValueError(f"time holds {len(times)} times, which is not allowed: data has {steps} steps")
    features = list(_numbered(values.shape[2])) if vectors else None
    return Arrivals([_wide(names, values, times)], kind, features)


def _wide(names: Sequence[str], values: np.ndarray, times: np.ndarray | None) -> Block:
    if times is not None and (np.diff(times) < 0).any():
        order = np.argsort(times, kind="stable")
        values, times = values[order], times[order]
    return Block(names, values, None if times is None else times[:, None], np.full(len(names), len(values)))


class Roles(NamedTuple):
    """The places of a frame's columns, by what they are for."""

    time: int | None
    keys: list[int]
    values: np.ndarray
    value_names: tuple[str, ...]
    dtypes: list[Any]  # of the time and the keys


def _listed(places: dict[str, int], argument: str, names: Any) -> list[str]:
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in places:
            raise ValueError(f"{argument}={name!r} is not allowed: the columns are {list(places)[:20]}")
    return names


def _roles(frame: Frame, time: Any, stream: Any, value: Any) -> Roles:
    names = list(map(str, frame.names))
    places, schema = (
        {name: place for place, name in enumerate(names)},
        dict(zip(names, frame.dtypes(), strict=True)),
    )
    if len(places) < len(names):
        raise ValueError(
            f"the frame has two columns named {next(n for i, n in enumerate(names) if places[n] != i)!r}"
        )
    if time is None:
        dated = [name for name, dtype in schema.items() if dtype in (pl.Datetime, pl.Date)]
        time = next(iter(dated or [name for name in schema if name.lower() in TIME_NAMES - {"date"}]), None)
    times = [] if time in (None, False) else _listed(places, "time", time)[:1]
    values = [] if value is None else _listed(places, "value", value)
    if stream is None:
        text, taken = (pl.String, pl.Categorical, pl.Enum), {*times, *values}
        stream = [n for n in schema if n not in taken and (schema[n] in text or n.lower() in KEY_NAMES)]
    keys = _listed(places, "stream", stream)
    values = values or [name for name in schema if name not in times and name not in keys]
    if not values:
        raise ValueError(f"the frame has no column of numbers: its columns are {schema}")
    for name in values:
        if not holds_numbers(schema[name]):
            raise ValueError(f"column {name!r} holds {schema[name]}, not numbers; choose columns with value=")
    return Roles(
        places[times[0]] if times else None,
        [places[name] for name in keys],
        np.array([places[name] for name in values]),
        tuple(values),
        [frame.column(places[name]).dtype for name in times + keys],
    )


class FrameReader:
    """Frames as blocks. A live fleet's frames repeat their columns and keys, so the last ones' are remembered."""

    def __init__(self, vectors: bool) -> None:
        self.vectors = vectors
        self._roles: tuple[Any, Roles] | None = None
        self._keys: tuple[list[pl.Series], tuple[str, ...], np.ndarray] | None = None

    def read(self, data: Any, time: Any, stream: Any, value: Any) -> Arrivals:
        frame = as_frame(data)
        roles, columns, numbers = self._split(frame, time, stream, value)
        zone = None if roles.time is None else getattr(columns[0].dtype, "time_zone", None)
        times, kind = (None, None) if roles.time is None else as_times(columns.pop(0))
        if not columns:
            blocks = [
                _wide([ONLY_STREAM], numbers[:, None], times)
                if self.vectors
                else _wide(roles.value_names, numbers, times)
            ]
        else:
            known = self._keys is not None and len(columns) == len(self._keys[0])
            if (
                self._keys is None
                or not known
                or not all(
                    a.equals(b, check_dtypes=True) for a, b in zip(columns, self._keys[0], strict=True)
                )
            ):
                self._keys = ([column.clone() for column in columns], *_keys(columns))
            blocks = list(_long(*self._keys[1:], numbers, times))
            if len(numbers) > 2**20:
                self._keys = None
            if not self.vectors:
                blocks = [_by_column(block, roles.value_names) for block in blocks]
        return Arrivals(blocks, kind, list(roles.value_names) if self.vectors else None, zone)

    def _split(self, frame: Frame, time: Any, *choices: Any) -> tuple[Roles, list[pl.Series], np.ndarray]:
        """The roles, the time and key columns, and the values."""
        stream, value = (
            names if names is None or isinstance(names, str) else list(names) for names in choices
        )
        given = frame.names, time, stream, value
        fresh = self._roles is None or self._roles[0] != given
        if self._roles is None or fresh:
            self._roles = given, _roles(frame, time, stream, value)
        roles = self._roles[1]
        columns = [frame.column(place) for place in (roles.time, *roles.keys) if place is not None]
        numbers = frame.numbers(roles.values)
        if numbers is None or [column.dtype for column in columns] != roles.dtypes:
            assert not fresh
            self._roles = None
            return self._split(frame, time, stream, value)
        return roles, columns, numbers


def _keys(columns: list[pl.Series]) -> tuple[tuple[str, ...], np.ndarray]:
    """The streams' names in order of appearance, and each row's stream."""
    for column in columns:
        if column.null_count():
            raise ValueError(f"the key column {column.name!r} is empty in row {column.is_null().arg_max()}")
    parts = [column.cast(pl.String) for column in columns]
    joined = functools.reduce(lambda a, b: a + "/" + b, parts)
    names = joined.unique(maintain_order=True)
    if len(parts) > 1 and pl.DataFrame(parts).n_unique() > len(names):
        keys = [column.name for column in columns]
        raise ValueError(f"different keys in {keys} give one name when joined by '/'; rename one of them")
    if len(names) == len(joined):
        return tuple(names.to_list()), np.arange(len(names))
    return tuple(names.to_list()), joined.cast(pl.Enum(names)).to_physical().to_numpy()


def _long(
    names: Sequence[str], streams: np.ndarray, numbers: np.ndarray, times: np.ndarray | None
) -> Iterator[Block]:
    """Streams of like lengths share a block, so that one busy stream does not pad out all the others."""
    if len(names) == len(streams) > 0:
        yield Block(names, numbers[None], None if times is None else times[None], np.ones(len(names), int))
        return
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
        yield Block(
            [names[i] for i in group.tolist()], values, None if times is None else times[rows], lengths[group]
        )


@functools.lru_cache(2)
def _paired(names: tuple[str, ...], columns: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"{name}/{column}" for name in names for column in columns)


def _by_column(block: Block, columns: tuple[str, ...]) -> Block:
    if len(columns) == 1:
        return block._replace(values=block.values[..., 0])
    names = _paired(tuple(block.names), columns)
    times = None if block.times is None else block.times.repeat(len(columns), axis=1)
    return Block(
        names, block.values.reshape(len(block.values), -1), times, block.lengths.repeat(len(columns))
    )
