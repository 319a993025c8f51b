"""Which rows of a log are taken, and the window and the model of each. It is all settled before any is counted."""

import dataclasses
import datetime
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxdrift._core.durations import DAY, written
from jaxdrift.baseline.calendar import local
from jaxdrift.baseline.ignored import Ignored, is_dated
from jaxdrift.models.options import LATE, ModelOptions, is_date
from jaxdrift.models.read.hashes import copy_numbers, priorities_of, row_hashes
from jaxdrift.models.read.log import LogColumn, LogReader, names_of, times_of
from jaxdrift.models.read.strays import Cells, usual_range
from jaxdrift.models.state import State
from jaxdrift.models.table import NEVER, keys_of, streams_of, windows_of
from jaxdrift.tables.blocks import given_times
from jaxdrift.tables.cells.codes import codes_of, spelled
from jaxdrift.tables.pieces import Piece
from jaxdrift.tables.raw import BadRows, Notes

MOST_WINDOWS = 2 * 10**7  # of all models, in one update
IMPOSSIBLE_GAP = 3653 * DAY  # after which no log resumes
_DURATIONS = "every", "reference", "label_delay", "false_alarms", "run_length"
_UNHASHED = "number_label", "text_label", "time"

Part = Piece | pl.DataFrame  # of the log, or rows that an earlier update set aside


class Census(NamedTuple):
    """What a part holds, in brief."""

    cells: pl.DataFrame  # for each model's `name` and `window`, its `rows` and the `time` of the first
    time_kind: str | None
    rows: int  # with those that are ignored


def _windows(times: np.ndarray, options: ModelOptions) -> np.ndarray:
    """Windows of rows are numbered later, once the rows are in order."""
    return np.zeros(len(times), np.int64) if options.clock is None else options.clock.windows(times)


def _heeded(times: np.ndarray, options: ModelOptions) -> np.ndarray:
    if not options.ignore:
        return np.ones(len(times), bool)
    return ~Ignored(options.ignore, options.timezone).covers(times)


def census_of(part: Part, options: ModelOptions, keys_only: bool) -> Census:
    kind = None
    if isinstance(part, pl.DataFrame):
        names, times = part["name"], part["time"].to_numpy()
    else:
        table = part.read(keys_only).table
        names, (found, kind) = names_of(table, options), times_of(table, options)
        _check_times(options, kind)
        times = np.zeros(len(names)) if found is None else found
    distinct, codes = codes_of(names)
    windows = _windows(times, options)
    rows = pl.DataFrame({"key": keys_of(windows, codes), "time": times}).filter(_heeded(times, options))
    cells = rows.group_by("key").agg(pl.min("time"), rows=pl.len().cast(pl.Int64))
    keys = cells["key"].to_numpy()
    cells = cells.select("time", "rows", name=distinct.gather(streams_of(keys)), window=windows_of(keys))
    return Census(cells, kind, len(times))


def _check_times(options: ModelOptions, kind: str | None) -> None:
    dated = kind in ("datetime", "utc")
    for name in _DURATIONS:
        if isinstance(value := getattr(options, name), str) and not dated:
            raise ValueError(
                f"{name}={value!r} needs dates, and the log has none; name its time column, or give a count"
            )
    for period in options.ignore:
        if kind is None or is_dated(period) != dated:
            raise ValueError(f"ignore holds {period!r}, which does not fit the log's times")


def with_reference_settled(options: ModelOptions, first_time: float) -> ModelOptions:
    """A date becomes the time from the log's start until then, which models that begin later get too."""
    if not is_date(options.reference):
        return options
    end = local(*given_times(datetime.datetime.fromisoformat(options.reference)), options.timezone)
    span, clock = end[0] - first_time, options.clock
    if clock is not None and clock.months:
        span = (clock.windows(end - 1)[0] + 1 - clock.windows(np.array([first_time]))[0]) * clock.length
    elif clock is not None:
        span = end[0] - clock.times(clock.windows(np.array([first_time])))[0]
    if span <= 0:
        raise ValueError(f"reference={options.reference!r} is not allowed: the log begins after it")
    settled = dataclasses.replace(options, reference=written(span))
    settled.check()
    return settled


def range_of(state: State, new: pl.DataFrame, ahead: pl.DataFrame) -> tuple[int, int]:
    """The first and the last window that take rows, given the cells that are `new` and those held `ahead`."""
    clock, stored = state.options.clock, state.outcomes.table
    if clock is None:
        return -NEVER, NEVER
    cells = pl.concat([new, ahead])
    names = pl.concat([state.names, cells["name"].alias("")]).unique(maintain_order=True)
    # Of what is stored, the ends say enough.
    latest = state.models.last.max(initial=-NEVER)
    stored = stored.take(
        (stored.windows > latest - LATE) | (stored.windows == state.models.first[stored.streams])
    )
    windows = np.concatenate([stored.windows, cells["window"].to_numpy()])
    models = np.concatenate([stored.streams, model_numbers(cells["name"], names)])
    rows = np.concatenate([stored.counts[:, 0], cells["rows"].to_numpy()])
    first, last = usual_range(Cells(windows, models, rows), IMPOSSIBLE_GAP / clock.length)
    reached = max(latest, new.filter(pl.col("window") <= last)["window"].to_numpy().max(initial=-NEVER))
    first, last = min(first, int(state.models.first.min(initial=NEVER))), int(reached)

    taken = windows[(windows >= first) & (windows <= last)]
    span = last - (latest if latest > -NEVER else taken.min(initial=last))
    if span * len(names) > MOST_WINDOWS or span > MOST_WINDOWS / 20:
        raise ValueError(
            f"the rows span {span:,.0f} windows, which is too many; check their times, or lengthen the windows"
        )
    return first, last


def oldest_taken(state: State) -> np.ndarray:
    """For each model, the first window that still takes rows."""
    models = state.models
    if state.options.clock is None:
        return np.full(len(models.last), -NEVER)
    return np.max([models.last - LATE, models.sealed, np.where(models.fitted, models.first, -NEVER)], axis=0)


def model_numbers(names: pl.Series, known: pl.Series) -> np.ndarray:
    """-1 for a name that is not `known`."""
    distinct, codes = codes_of(names)
    numbers = distinct.cast(pl.Enum(known), strict=False).to_physical().cast(pl.Int64)
    return numbers.fill_null(-1).to_numpy().take(codes)


def hashes_of(rows: pl.DataFrame) -> np.ndarray:
    """Of all but the label, which may come later."""
    return row_hashes(rows.drop(_UNHASHED))


class Choice(NamedTuple):
    """What comparing all the parts has settled about the rows of one that its `Gate` lets through."""

    new: np.ndarray  # whether each is, and is no repeat
    windows: np.ndarray | None = None  # of the new ones, where windows are of rows


class Admitted(NamedTuple):
    """A part's rows, as `LogReader.rows_of` gives them."""

    taken: (
        pl.DataFrame
    )  # with their `key`, `hash` and `priority`, and whether each is `distinct` from earlier ones
    skipped: pl.DataFrame  # too late, or repeats. They may still bring labels.
    ahead: pl.DataFrame
    columns: tuple[LogColumn, ...]
    notes: Notes
    bad_rows: BadRows


class Gate(NamedTuple):
    """All that any process needs to admit a part's rows."""

    options: ModelOptions
    reader: LogReader
    names: pl.Series
    oldest: np.ndarray  # as from `oldest_taken`
    first: int
    last: int

    def admit(self, part: Part, choice: Choice | None = None) -> Admitted:
        if isinstance(part, pl.DataFrame):
            rows, columns, notes, bad_rows = part, self.reader.columns, Notes(), BadRows()
        else:
            table, notes, bad_rows = part.read()
            rows, columns = self.reader.rows_of(table, self.options)
        times = rows["time"].to_numpy()
        windows, models = _windows(times, self.options), model_numbers(rows["name"], self.names)
        is_heeded = _heeded(times, self.options) & (windows >= self.first)
        is_ahead = is_heeded & (windows > self.last)
        is_taken = is_heeded & ~is_ahead & (windows >= np.append(self.oldest, NEVER)[models])
        if choice is not None:
            is_taken[is_taken] = choice.new
        windows = windows[is_taken] if choice is None or choice.windows is None else choice.windows

        taken = rows if is_taken.all() else rows.filter(is_taken)
        hashes = hashes_of(taken)
        copies = copy_numbers(hashes)
        keys = keys_of(windows, models[is_taken])
        taken = taken.with_columns(
            key=keys, hash=hashes, priority=priorities_of(hashes, copies), distinct=copies == 0
        )
        skipped = spelled(rows.filter(is_heeded & ~is_ahead & ~is_taken))
        return Admitted(taken, skipped, spelled(rows.filter(is_ahead)), columns, notes, bad_rows)
