"""A frame's rows as blocks, by the roles of its columns."""

import contextlib
import functools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxdrift.tables.blocks import (
    Arrivals,
    Block,
    LastTimes,
    as_times,
    given_times,
    repeats_an_hour,
    wide_block,
)
from jaxdrift.tables.cells.clock_changes import in_file_order
from jaxdrift.tables.cells.kinds import holds_numbers
from jaxdrift.tables.counters import named_counters
from jaxdrift.tables.frames import Frame, as_frame
from jaxdrift.tables.options import Options
from jaxdrift.tables.roles.infer import infer_roles
from jaxdrift.tables.roles.known import Known

ONLY_STREAM = "stream"  # the name of a frame's one stream of vectors
SAMPLE_CELLS = 2**22


class Choice(NamedTuple):
    """The arguments of `Monitor.update` that give columns their roles."""

    time: Any = None
    stream: Any = None
    value: Any = None
    counter: Any = None
    exclude: Any = None

    def listed(self) -> "Choice":
        names = [each if each is None else _listed(each) for each in self[1:]]
        return Choice(self.time, *names)


def _listed(names: Any) -> list[str]:
    return [str(names)] if isinstance(names, str | int) else list(map(str, names))


class Places(NamedTuple):
    """The places of a frame's columns, by what they are for."""

    time: int | None
    keys: list[int]
    values: np.ndarray
    value_names: tuple[str, ...]
    counters: Callable[[str], bool] | None
    dtypes: list[Any]  # of the time and the keys


def _sample(frame: Frame, places: dict[str, int], dtypes: list[Any]) -> dict[str, Any]:
    """The first rows, as `infer_roles` takes them."""
    head = frame.head(max(50, SAMPLE_CELLS // max(len(places), 1)))
    numeric = [name for name, place in places.items() if holds_numbers(dtypes[place])]
    numbers = head.numbers(np.array([places[name] for name in numeric], int)) if numeric else None
    columns: dict[str, Any] = dict.fromkeys(places) | dict(
        zip(numeric, () if numbers is None else numbers.T, strict=True)
    )
    for name in places.keys() - numeric:
        column = head.column(places[name]).alias("")
        columns[name] = column = (
            column.cast(pl.String) if column.dtype in (pl.Categorical, pl.Enum) else column
        )
        if column.dtype == pl.String and column.str.contains(r"^\d{4}-\d\d-\d\d([ T]\d\d:|$)").all():
            with contextlib.suppress(pl.exceptions.PolarsError):
                columns[name] = column.str.to_datetime(time_unit="us")
    return columns


class FrameReader:
    """A live fleet's frames repeat their columns and keys, so the last ones' are remembered.

    Args:
        streams: Gives the names of the streams, or features, that are watched already.
    """

    def __init__(
        self, vectors: bool, streams: Callable[[], Sequence[str]] = tuple, last: LastTimes | None = None
    ) -> None:
        self.vectors, self.streams, self.last = (
            vectors,
            streams,
            last or (lambda names: np.full(len(names), np.nan)),
        )
        self.stored: dict[str, Any] | None = {"counters": [], "left_out": {}}  # for the checkpoint
        self._places: tuple[Any, Places] | None = None
        self._keys: tuple[list[pl.Series], tuple[str, ...], np.ndarray] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_places": None, "_keys": None}

    def read(self, data: Any, choice: Choice) -> Arrivals:
        frame, choice, given = as_frame(data), choice.listed(), None
        time = choice.time
        if not (
            time is None
            or time is False
            or isinstance(time, str)
            or (type(time) is int and time in frame.names)
        ):
            given, choice = given_times(time), choice._replace(time=False)
        places, columns, numbers = self._split(frame, choice)
        zone = None if places.time is None else getattr(columns[0].dtype, "time_zone", None)
        times, kind = (None, None) if places.time is None else as_times(columns.pop(0))
        if given is not None:
            if len(given[0]) not in (1, len(numbers)):
                raise ValueError(
                    f"time holds {len(given[0])} times, which is not allowed: the frame has {len(numbers)} rows"
                )
            times, kind = np.broadcast_to(given[0], len(numbers)), given[1]
        if columns:
            blocks = self._long_blocks(columns, numbers, times, kind, places.value_names)
        elif self.vectors:
            blocks = [wide_block([ONLY_STREAM], numbers[:, None], times, kind, self.last)]
        else:
            blocks = [wide_block(places.value_names, numbers, times, kind, self.last)]
        features = list(places.value_names) if self.vectors else None
        return Arrivals(blocks, kind, features, zone, places.counters, [column.name for column in columns])

    def _long_blocks(
        self,
        columns: list[pl.Series],
        numbers: np.ndarray,
        times: Any,
        kind: str | None,
        values: tuple[str, ...],
    ) -> list[Block]:
        known = self._keys is not None and len(columns) == len(self._keys[0])
        if self._keys is None or not (
            known and all(a.equals(b, check_dtypes=True) for a, b in zip(columns, self._keys[0], strict=True))
        ):
            self._keys = ([column.clone() for column in columns], *_keys(columns))
        names, streams = self._keys[1:]
        if len(numbers) > 2**20:
            self._keys = None
        if kind == "datetime" and repeats_an_hour(times):
            several = len(values) > 1 and not self.vectors
            times = in_file_order(times, streams, self.last(_paired(names, values[:1]) if several else names))
        return [
            block if self.vectors else _by_column(block, values)
            for block in _long(names, streams, numbers, times)
        ]

    def _split(self, frame: Frame, choice: Choice) -> tuple[Places, list[pl.Series], np.ndarray]:
        """The places, the time and key columns, and the values."""
        given = frame.names, choice, choice.time is False  # since False == 0
        fresh = self._places is None or self._places[0] != given
        if self._places is None or fresh:
            self._places = given, self._find_places(frame, choice)
        places = self._places[1]
        columns = [frame.column(place) for place in (places.time, *places.keys) if place is not None]
        numbers = frame.numbers(places.values)
        if numbers is None or [column.dtype for column in columns] != places.dtypes:
            assert not fresh
            self._places = None
            return self._split(frame, choice)
        if not len(numbers):  # no rows settle nothing
            self._places = None
        return places, columns, numbers

    def _find_places(self, frame: Frame, choice: Choice) -> Places:
        names, dtypes = list(map(str, frame.names)), frame.dtypes()
        places = {name: place for place, name in enumerate(names)}
        if len(places) < len(names):
            raise ValueError(
                f"the frame has two columns named {next(n for i, n in enumerate(names) if places[n] != i)!r}"
            )
        time = None if choice.time is None or choice.time is False else str(choice.time)
        for argument, given in (
            ("time", [time]),
            ("stream", choice.stream),
            ("value", choice.value),
            ("exclude", choice.exclude),
        ):
            for name in given or ():
                if name is not None and name not in places:
                    raise ValueError(f"{argument}={name!r} is not allowed: the columns are {names[:20]}")
        for name in choice.value or ():
            if not holds_numbers(dtypes[places[name]]):
                raise ValueError(
                    f"column {name!r} holds {dtypes[places[name]]}, not numbers; choose columns with value="
                )
        keys, values, counters = choice.stream, choice.value, choice.counter
        if choice.time is None or keys is None or not values or counters is None:
            kept = {name: place for name, place in places.items() if name not in set(choice.exclude or ())}
            time, keys, values, counters = self._infer(_sample(frame, kept, dtypes), choice)
        if not values:
            held = "; ".join(
                f"column {name!r} holds {dtype}" for name, dtype in zip(names[:20], dtypes, strict=False)
            )
            raise ValueError(f"the frame has no column of numbers to watch: {held}")
        every = bool(keys) and len(values) == 1 and values[0] in counters
        return Places(
            None if time is None else places[time],
            [places[name] for name in keys],
            np.array([places[name] for name in values]),
            tuple(values),
            (lambda name: True) if every else named_counters(counters),
            [frame.column(places[name]).dtype for name in [time] * (time is not None) + keys],
        )

    def _infer(
        self, columns: dict[str, Any], choice: Choice
    ) -> tuple[str | None, list[str], list[str], list[str]]:
        time = None if choice.time is None else "none" if choice.time is False else str(choice.time)
        counter = () if choice.counter is None else tuple(choice.counter or ["none"])
        use = "features" if self.vectors else "streams"
        options = Options(
            time, tuple(choice.stream or ()), tuple(choice.value or ()), counter=counter, use=use
        )
        known = Known.of(self.stored, self.streams())
        if choice.stream == [] or choice.exclude is not None:
            known = known._replace(
                stored=(self.stored or {"counters": [], "left_out": {}})
                | ({"keys": []} if choice.stream == [] else {})
            )
        roles = infer_roles(columns, options, known, frame=True)
        roles.left_out |= dict.fromkeys(roles.categories, "text")
        if choice.value:
            roles.left_out = {}
        told = roles.counters
        roles.counters = [name for name in told if name not in {*counter, *known.get("counters", ())}]
        if roles.values and (note := roles.note()):
            note = note.replace("--counter none", "counter=[]").replace("--time none", "time=False")
            warnings.warn(re.sub(r"--(\w+)", r"\1=", note), stacklevel=8)
        if self.stored is not None and roles.values and len(next(iter(columns.values()))):
            self.stored["left_out"] |= dict.fromkeys(roles.left_out, "")
            self.stored["counters"] += roles.counters
        return roles.time, roles.keys, roles.values, told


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
