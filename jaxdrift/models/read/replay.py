"""Comparing all the rows of an update with each other and with earlier ones: to drop repeats, and to number rows."""

from typing import NamedTuple

import numpy as np

from jaxdrift._core import trees
from jaxdrift.models.read.admit import Choice, Gate, Part
from jaxdrift.models.read.repeats import Runs, Seen, equal_to_earlier, first_rows, sent_again
from jaxdrift.models.state import Cursor, State
from jaxdrift.models.table import NEVER, keys_of, places_in, ranks_in_runs, run_starts, streams_of, windows_of


class Prints(NamedTuple):
    """Some rows, in the order of the log."""

    keys: np.ndarray
    times: np.ndarray
    hashes: np.ndarray
    has_id: np.ndarray


def prints_of(part: Part, gate: Gate) -> Prints:
    rows = gate.admit(part).taken
    keys, times, hashes = (rows[name].to_numpy() for name in ("key", "time", "hash"))
    return Prints(keys, times, hashes, rows["id"].is_not_null().to_numpy())


class Replay(NamedTuple):
    """A log that is being read again from its start, perhaps in several calls. It is not saved."""

    runs: Runs  # as they were when it began
    cursor: Cursor  # likewise, less the rows that have come again since
    has_begun: np.ndarray  # whether each model's rows have shown that they do start again
    open_keys: np.ndarray  # cells of which only the first rows have come again,
    open_rows: np.ndarray  # and how many more are to come

    @classmethod
    def of(cls, state: State) -> "Replay":
        cursor, none = state.models.cursor, np.zeros(0, np.int64)
        return cls(state.runs, cursor, (cursor.first == 0) & (cursor.rows == state.models.rows), none, none)

    def overlaps(self, keys: np.ndarray) -> bool:
        """Whether rows in these cells could be repeats."""
        return bool(np.isin(keys, self.runs.keys).any() or self.cursor.rows.any())


def _at_cursor(
    replay: Replay, prints: Prints, places: np.ndarray, went_back: np.ndarray
) -> tuple[np.ndarray, Replay]:
    """The rows at each model's cursor that it has had already. The models that `went_back` had earlier rows too."""
    cursor, models = replay.cursor, streams_of(prints.keys)
    count = len(cursor.rows)
    known = np.flatnonzero(models < count)
    tied = known[places[known] == cursor.place[models[known]]]
    has_begun = replay.has_begun | np.isin(np.arange(count), went_back)
    has_begun[models[tied][prints.hashes[tied] == cursor.first[models[tied]]]] = True
    again = np.zeros(len(models), bool)
    again[tied] = first_rows(models[tied], (cursor.rows * has_begun)[models[tied]])
    left = cursor.rows - np.bincount(models[again], minlength=count)
    left[models[known][places[known] > cursor.place[models[known]]]] = 0
    return again, replay._replace(cursor=cursor._replace(rows=left), has_begun=has_begun)


def _in_runs(replay: Replay, prints: Prints) -> tuple[np.ndarray, Replay]:
    """The rows that repeat earlier runs."""
    keys, _, hashes, _ = prints
    owed = np.append(replay.open_rows, 0)[places_in(replay.open_keys, keys)]
    again = np.zeros(len(keys), bool)
    again[owed > 0] = first_rows(keys[owed > 0], owed[owed > 0])
    again[owed == 0] = sent_again(replay.runs, *(field[owed == 0] for field in prints[:3]))

    # A call that comes after earlier windows, and stops within the first run of its last cell, leaves the rest to come.
    cells, firsts, sizes = np.unique(keys, return_index=True, return_counts=True)
    runs = trees.select(replay.runs, run_starts(replay.runs.keys))
    at = places_in(runs.keys, cells)
    begins = (at >= 0) & (np.append(runs.first, np.uint64(0))[at] == hashes[firsts])
    is_sure = again[firsts] | np.isin(streams_of(cells), streams_of(keys[again]))
    due = np.where(begins & is_sure, np.append(runs.rows, 0)[at], owed[firsts])
    is_open = due > sizes
    again |= np.isin(keys, cells[is_open])
    return again, replay._replace(open_keys=cells[is_open], open_rows=(due - sizes)[is_open])


def _numbered(state: State, prints: Prints) -> tuple[np.ndarray, Cursor]:
    """Each row's window where windows are of rows, and the cursor after them."""
    order = np.lexsort((prints.times, streams_of(prints.keys)))
    models, times = streams_of(prints.keys)[order], prints.times[order]
    starts = run_starts(models)
    windows = np.empty(len(order), np.int64)
    windows[order] = (state.models.rows[models] + ranks_in_runs(starts, len(order))) // state.options.every

    own, sizes = models[starts], np.diff(starts, append=len(order))
    latest, old = times[starts + sizes - 1], trees.select(state.models.cursor, models[starts])
    tied = np.bincount(models[times == np.repeat(latest, sizes)], minlength=len(state.names))[own]
    stays = latest == old.place
    first = np.where(stays, old.first, prints.hashes[order][starts + sizes - tied])
    return windows, trees.replaced(state.models.cursor, own, Cursor(latest, tied + stays * old.rows, first))


class Compared(NamedTuple):
    choices: list[Choice]
    keys: list[np.ndarray]  # of each part's new rows
    times: list[np.ndarray]
    repeats: int
    state: State
    replay: Replay | None


def compare(
    state: State, parts: list[Prints], replay: Replay | None, went_back: np.ndarray, held: int
) -> Compared:
    """`went_back` are the models that also had rows which were too late. The first `held` rows had been set aside."""
    prints = trees.stacked(parts)
    is_counted = state.options.clock is None
    models = streams_of(prints.keys)
    is_late = is_counted & (prints.times < state.models.cursor.place[models])
    again = np.zeros(len(models), bool)
    if replay is not None:
        places = prints.times if is_counted else windows_of(prints.keys)
        again, replay = _at_cursor(replay, prints, places, np.append(went_back, models[is_late]))
    if replay is not None and not is_counted:
        rest = ~again & ~prints.has_id & (np.arange(len(again)) >= held)
        again[rest], replay = _in_runs(replay, trees.select(prints, rest))
    again[:held] = np.isin(prints.hashes[:held], prints.hashes[held:])
    if prints.has_id.any():
        since = -NEVER if is_counted else windows_of(prints.keys.min())
        seen = state.seen.hashes[state.seen.keys >= keys_of(since, 0)]
        rest = ~again & prints.has_id
        again[rest] = equal_to_earlier(seen, prints.hashes[rest])

    is_new = ~again & ~is_late
    new = trees.select(prints, is_new)
    windows = windows_of(new.keys)
    if is_counted:
        windows, cursor = _numbered(state, new)
        new = new._replace(keys=keys_of(windows, streams_of(new.keys)))
        state = state.having(models=state.models._replace(cursor=cursor))
    state = state.having(seen=trees.stacked([state.seen, Seen(new.keys[new.has_id], new.hashes[new.has_id])]))

    chosen = np.split(is_new, np.cumsum([len(part.keys) for part in parts])[:-1])
    cuts = np.cumsum([each.sum() for each in chosen])[:-1]
    choices = [
        Choice(each, own if is_counted else None)
        for each, own in zip(chosen, np.split(windows, cuts), strict=True)
    ]
    return Compared(
        choices, np.split(new.keys, cuts), np.split(new.times, cuts), int(again.sum()), state, replay
    )
