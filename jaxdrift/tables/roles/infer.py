"""Giving each column of a table one role. Files, standard input and frames all go by these rules."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.tables.options import Options
from jaxdrift.tables.roles.keys import KeySearch, codes_of, joined_codes
from jaxdrift.tables.roles.known import NOTHING_KNOWN, Known
from jaxdrift.tables.roles.names import COUNTER, ID, KEY_NAMES, PLACE_IN_EPOCH, SCHEDULE, VALUE, named_like
from jaxdrift.tables.roles.rising import is_schedule, rising_kind
from jaxdrift.tables.roles.samples import Columns, is_dates, is_numbers, is_text, is_whole
from jaxdrift.tables.roles.time_column import choose_time, is_timelike

_CALENDAR = {"year", "month", "day", "hour", "minute", "second"}
RISES = "only rises"
FREE_TEXT = "an id or free text"
_FOR_WANT = "is used, for want of other numbers (--counter watches its rate)"
_REASONS = {
    "clock": "a clock or a row number",
    "rising": RISES,
    "counter": "a running count",
    "schedule": "a learning rate",
}


@dataclasses.dataclass
class Roles:
    time: str | None
    keys: list[str]
    values: list[str] = dataclasses.field(default_factory=list)
    # Columns among the values, or metrics that a key names.
    counters: list[str] = dataclasses.field(default_factory=list)
    categories: list[str] = dataclasses.field(default_factory=list)
    vectors: list[str] = dataclasses.field(default_factory=list)
    # Each with the reason, or "" if it was asked for.
    left_out: dict[str, str] = dataclasses.field(default_factory=dict)
    remarks: list[str] = dataclasses.field(default_factory=list)
    unsure: bool = False  # whether a few more rows could change a role

    def stored(self) -> dict[str, Any]:
        """What a checkpoint keeps. It knows the values by its streams."""
        return {"time": self.time, "keys": self.keys, "counters": self.counters, "left_out": self.left_out}

    def note(self) -> str | None:
        """What was decided that one might not expect, and the options that override it."""
        parts, left = list(self.remarks), [f"{name!r} ({why})" for name, why in self.left_out.items() if why]
        if self.counters:
            parts.append(f"watched as a rate: {some(map(repr, self.counters))} (--counter none)")
        if left:
            parts.append(f"left out: {some(left)} (--value brings a column back)")
        if RISES in self.left_out.values():
            parts.append("--counter COLUMN watches how fast a column rises")
        return "; ".join(parts) or None


def some(items: Iterable[str]) -> str:
    every = list(items)
    return ", ".join(every[:8]) + f" and {len(every) - 8:,} more" * (len(every) > 8)


def _choose_keys(
    columns: Columns, times: Any, options: Options, known: Known, roles: Roles, frame: bool
) -> list[str]:
    if options.stream:
        return list(options.stream)
    taken = {roles.time, *options.value, *options.category, *options.counter, *known.get("left_out", ())}
    free = {name: column for name, column in columns.items() if name not in taken}
    if set(known.get("keys", [None])) <= free.keys():
        return known.get("keys", None)
    texts = {name: column for name, column in free.items() if is_text(column)}
    named = [
        name
        for name in free
        if (frame and name in texts)
        or (name.lower() in KEY_NAMES and (frame or name in texts or name.lower() == "stream"))
    ] * (len(columns) > 1)
    if known.running or options.use in ("table", "log") or not (texts or times is not None):
        return named
    wholes = {
        n: c
        for n, c in list(free.items())[:200]
        if n not in named and is_whole(c) and not named_like(PLACE_IN_EPOCH, n)
    }
    candidates = texts | {name: pl.Series(free[name]) for name in named if name not in texts}
    numbers = [
        n
        for n in options.value or free
        if is_numbers(columns[n]) and n not in named and not named_like(ID, n)
    ]
    numbers = [n for n in numbers if np.isfinite(columns[n]).any()] if len(numbers) < 200 else numbers
    numbers = [n for n in numbers if named_like(VALUE, n)] or numbers
    search = KeySearch(candidates, wholes, times, [columns[name] for name in numbers])
    if {
        "label",
        "threadName",
    } <= texts.keys() and "elapsed" in numbers:  # JMeter, whose requests come at any time
        roles.remarks.append("the streams are named by 'label' (--stream)")
        return ["label"]
    if frame and named:
        return _frame_keys(search, named)
    keys = search.keys(named)
    if keys != named:
        roles.remarks.append(f"the streams are named by {some(map(repr, keys))} (--stream)")
    if search.doubt:
        roles.unsure = search.rows < 200
        roles.remarks.append(
            f"times repeat, and none of {some(map(repr, search.doubt))} tells the rows apart (--stream)"
        )
    return [name for name in columns if name in keys]


def _frame_keys(search: KeySearch, texts: list[str]) -> list[str]:
    """All of a frame's text names its streams, but for a column that would cut them up, such as a status or an id."""
    if search.times is None or search.steps < 10:
        return texts
    keys = [
        name
        for name in texts
        if name.lower() in KEY_NAMES or search.texts[name].n_unique() <= search.rows / 2
    ]
    found = search.smallest(search.varied(keys), []) if search.rows >= 1.5 * search.steps else []
    if not found:
        return keys
    streams = joined_codes([search.codes[name] for name in found[0]], search.rows)
    count = len(np.unique(streams))
    return [
        name
        for name in keys
        if len(np.unique(joined_codes([streams, search.codes[name]], search.rows))) == count
    ]


@np.errstate(invalid="ignore")  # of the difference between two infinities
def infer_roles(
    columns: Columns, options: Options, known: Known = NOTHING_KNOWN, *, frame: bool = False
) -> Roles:
    """The roles of `columns`, whose excluded ones are already gone. `frame` says that they are a caller's frame."""
    remarks: list[str] = []
    roles = Roles(choose_time(columns, options, known, remarks), [], remarks=remarks)
    time = None if roles.time is None else columns[roles.time]
    times = time.dt.epoch("us").cast(pl.Float64).to_numpy() if time is not None and is_dates(time) else time
    times = times if is_numbers(times) else None
    roles.keys = _choose_keys(columns, times, options, known, roles, frame)
    rows = len(next(iter(columns.values()), ()))
    streams = joined_codes([codes_of(columns[name]) for name in roles.keys], rows)
    order = np.argsort(streams, kind="stable") if times is None else np.lexsort((times, streams))
    judge = _Judge(roles, options, known, time, order, streams[order])
    for name in options.value or columns:
        if name != roles.time and name not in roles.keys:
            judge.place(name, columns[name])
    if (
        not roles.values
        and options.use != "log"
        and not (options.use == "table" and roles.categories + roles.vectors)
    ):
        judge.keep_some(columns)
    if len(roles.values) == 1 and roles.keys and options.use == "streams":
        judge.find_counted_metrics(columns)
        if roles.counters:
            roles.remarks = [remark for remark in roles.remarks if _FOR_WANT not in remark]
    return roles


class _Judge:
    """Places the columns that are neither the time nor a key."""

    def __init__(
        self, roles: Roles, options: Options, known: Known, time: Any, order: np.ndarray, streams: np.ndarray
    ) -> None:
        self.roles, self.options, self.known, self.time, self.order, self.streams = (
            roles,
            options,
            known,
            time,
            order,
            streams,
        )
        self.stored = known.stored or {"counters": [], "left_out": {}}
        self.asked = set(options.value)

    def place(self, name: str, column: Any) -> None:
        roles, use = self.roles, self.options.use
        asked = name in self.asked or name in self.options.category
        if name in self.stored["left_out"] and not asked and name not in self.options.counter:
            roles.left_out[name] = ""
        elif is_numbers(column):
            self._place_numbers(name, column)
        elif is_text(column):
            distinct = column.drop_nulls().n_unique() > max(19, 0.8 * len(column))
            if distinct and not asked and name not in self.known.watched:
                roles.left_out[name] = FREE_TEXT
            elif use != "streams":
                roles.categories.append(name)
            elif name in self.asked:
                raise ValueError(f"--value {name!r} holds text, not numbers")
            else:
                varies = column.drop_nulls().n_unique() > 1
                roles.left_out[name] = "text" + "; if it names the streams, give --stream" * varies
        elif is_dates(column):
            roles.left_out[name] = "a second clock"
        elif use in ("table", "log") and isinstance(column.dtype, pl.Array):
            roles.vectors.append(name)
        elif asked or name in self.known.watched:
            raise ValueError(f"column {name!r} holds {column.dtype}, not numbers")
        else:
            roles.left_out[name] = f"holds {type(column.dtype).__name__}"

    def _place_numbers(self, name: str, values: np.ndarray) -> None:
        roles, options = self.roles, self.options
        if name in options.counter or name in self.stored["counters"]:
            kind: str | None = "counter"
        elif name in self.known.watched or (self.known.running and (self.known.stored is None or roles.keys)):
            kind = None
        else:
            kind = self._kind(name, values)
            kind = None if kind == "counter" and options.counter else kind
        if kind == "counter" and options.use == "streams":
            roles.counters.append(name)
        elif kind == "code" and options.use != "streams" and name not in self.asked:
            roles.categories.append(name)
            return
        elif kind is not None and name not in self.asked:
            roles.left_out[name] = _REASONS.get(kind, "an id")
            return
        roles.values.append(name)

    def _kind(self, name: str, values: np.ndarray) -> str | None:
        if not np.isfinite(values).any():
            return "id" if name.lower().startswith("unnamed") else None
        if named_like(ID, name) and is_whole(values) and not name.lower().startswith("unnamed"):
            return "code" if len(np.unique(values)) < min(len(values) / 4, 1000) else "id"
        if named_like(ID, name) and is_whole(values) and (np.diff(values[np.isfinite(values)]) > 0).all():
            return "clock"
        if named_like(SCHEDULE, name) and is_schedule(values[self.order]):
            return "schedule"
        dated = self.time is not None and is_dates(self.time)
        if dated and name.lower() in _CALENDAR and (getattr(self.time.dt, name.lower())() == values).all():
            return "clock"
        if is_timelike(name, values, False):
            return "clock"
        first = self.order[:2000]
        if (np.diff(values[first]) < 0)[np.diff(self.streams[:2000]) == 0].sum() > 500 and values[1] - values[
            0
        ] != 1:
            return None  # as most are, and the rest of the column need not be looked at
        kind = rising_kind(name, values[self.order], self.streams)
        if kind in (None, "unsure") and len(values) > 20 and (np.diff(values) == 1).all():
            return "clock"  # in the file's order
        self.roles.unsure |= kind == "unsure"
        return None if kind == "unsure" else kind

    def keep_some(self, columns: Columns) -> None:
        """A table whose only numbers rise is about those numbers."""
        roles = self.roles
        left = [name for name, why in roles.left_out.items() if why and is_numbers(columns[name])]
        roles.values = [name for name in left if roles.left_out[name] == RISES] or left
        for name in roles.values:
            why = roles.left_out.pop(name)
            roles.remarks.append(f"{name!r} ({why}) {_FOR_WANT}")

    def find_counted_metrics(self, columns: Columns) -> None:
        """In a long table, the metrics that are running counts."""
        roles, values = self.roles, columns[self.roles.values[0]][self.order]
        named = {*self.stored["counters"], *self.options.counter} - {"none", *columns}
        roles.counters += sorted(named)
        for key in roles.keys if not self.options.counter and not self.known.running else ():
            if is_text(columns[key]):
                metrics = columns[key].gather(self.order).alias("metric").str.replace(r"(?s)\{.*", "")
                groups = (
                    metrics.to_frame()
                    .with_row_index()
                    .drop_nulls()
                    .group_by("metric", maintain_order=True)
                    .all()
                )
                for metric, rows in zip(groups["metric"], groups["index"], strict=True):
                    if named_like(COUNTER, metric):
                        kind = rising_kind(metric, values[rows.to_numpy()], self.streams[rows.to_numpy()])
                        roles.counters += [metric] * (kind == "counter")
                        roles.unsure |= kind == "unsure"
