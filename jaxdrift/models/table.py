"""The table of windows: a row of sums for each window of each stream.

Sums add up over rows of the log, so tables merge in any order, and a late row is one more term.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

STREAM_BITS = 28
NEVER = 2**34  # as a window. It and its negative lie beyond every real one, and still fit in a key.
LONG_STRETCH = 512  # rows
CHUNK_CELLS = 2**20  # that are widened for adding at once. Fresh memory is slow, and this much is reused.


def keys_of(windows: Any, streams: Any) -> np.ndarray:
    """Keys sort by window first, so that new windows go at the end."""
    return (np.asarray(windows, np.int64) << STREAM_BITS) | np.asarray(streams, np.int64)


def windows_of(keys: np.ndarray) -> np.ndarray:
    return keys >> STREAM_BITS


def streams_of(keys: np.ndarray) -> np.ndarray:
    return keys & (2**STREAM_BITS - 1)


def earliest_windows(keys: np.ndarray, streams: int) -> np.ndarray:
    """Each stream's first window among some `keys`, or NEVER."""
    first = np.full(streams, NEVER)
    np.minimum.at(first, streams_of(keys), windows_of(keys))
    return first


def run_starts(values: np.ndarray) -> np.ndarray:
    """Where sorted `values` take new values."""
    return np.flatnonzero(np.append(True, values[1:] != values[:-1])[: len(values)])


def ranks_in_runs(starts: np.ndarray, rows: int) -> np.ndarray:
    return np.arange(rows) - np.repeat(starts, np.diff(starts, append=rows))


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`range(start, start + size)` for each start and size, end to end."""
    return np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)


def places_in(ordered: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of `wanted` is in `ordered`, or -1."""
    if not len(ordered):
        return np.full(np.shape(wanted), -1)
    places = np.searchsorted(ordered, wanted).clip(max=len(ordered) - 1)
    return np.where(ordered[places] == wanted, places, -1)


def narrowed(counts: np.ndarray) -> np.ndarray:
    """In the smallest signed integers that hold them."""
    largest = max(int(counts.max(initial=0)), -int(counts.min(initial=0)))
    return counts.astype(np.min_scalar_type(-largest - 1), copy=False)


def sum_by(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The float64 sum of the rows of `values` in each of `count` groups. A row whose group is -1 is in none."""
    rows = np.flatnonzero(groups >= 0)
    if values.ndim == 1:
        return np.bincount(groups[rows], values[rows], count).astype(float)
    rows = rows[np.argsort(groups[rows], kind="stable")]
    totals = np.zeros((count, values.shape[1]))
    step = max(CHUNK_CELLS // max(values.shape[1], 1), 1)
    for first in range(0, len(rows), step):
        some = rows[first : first + step]
        starts = run_starts(groups[some])
        adder = scipy.sparse.csr_array(
            (np.ones(len(some)), np.arange(len(some)), np.append(starts, len(some)))
        )
        totals[groups[some[starts]]] += adder @ values[some]
    return totals


def _added(values: np.ndarray, order: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The sum of each run of `values[order]`. Most runs are of one row, and those are only copied."""
    sums = values[order[starts]]
    sizes = np.diff(starts, append=len(order))
    shared = np.flatnonzero(sizes > 1)
    if len(shared) and values.shape[1]:
        groups = np.full(len(order), -1)
        groups[order[np.repeat(sizes > 1, sizes)]] = np.repeat(np.arange(len(shared)), sizes[shared])
        totals = sum_by(groups, values, len(shared))
        if values.dtype.kind == "i":
            totals = narrowed(totals)
            sums = sums.astype(np.result_type(sums, totals), copy=False)
        sums[shared] = totals
    return sums


class Table(NamedTuple):
    """Only windows that have rows are here. A merged row stands for several windows, and has the first one's key."""

    keys: np.ndarray  # distinct, and in order
    counts: np.ndarray  # (rows, slots), in small integers
    totals: np.ndarray  # (rows, further slots), in float64

    @classmethod
    def empty(cls, counts: int, totals: int = 0) -> "Table":
        return cls(np.zeros(0, np.int64), np.zeros((0, counts), np.int8), np.zeros((0, totals)))

    @classmethod
    def of(cls, keys: np.ndarray, counts: np.ndarray, totals: np.ndarray | None = None) -> "Table":
        """From rows in any order. Those with one key are added."""
        counts = narrowed(counts)
        totals = np.zeros((len(keys), 0)) if totals is None else totals
        if (keys[1:] > keys[:-1]).all():
            return cls(keys, counts, totals)
        order = np.argsort(keys, kind="stable")
        starts = run_starts(keys[order])
        return cls(keys[order[starts]], _added(counts, order, starts), _added(totals, order, starts))

    @property
    def windows(self) -> np.ndarray:
        return windows_of(self.keys)

    @property
    def streams(self) -> np.ndarray:
        return streams_of(self.keys)

    def take(self, rows: np.ndarray | slice) -> "Table":
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            rows = slice(None) if rows.all() else np.flatnonzero(rows)
        return Table(self.keys[rows], self.counts[rows], self.totals[rows])

    def between(self, first: int, stop: int) -> "Table":
        """The windows from `first` up to `stop`, with no copy."""
        return self.take(slice(*np.searchsorted(self.keys, keys_of([first, stop], 0))))

    def sums(self, rows: np.ndarray | slice = slice(None), dtype: Any = float) -> np.ndarray:
        """The counts of some rows, and then their totals."""
        with np.errstate(over="ignore"):
            return np.concatenate([self.counts[rows], self.totals[rows]], axis=-1, dtype=dtype)

    def sums_by(self, groups: np.ndarray, count: int) -> np.ndarray:
        """As `sum_by`."""
        return np.hstack([sum_by(groups, part, count) for part in (self.counts, self.totals)])

    def plus(self, others: Sequence["Table"]) -> "Table":
        """Most rows are in only one of the tables, and those are copied once."""
        tables = [table for table in (self, *others) if len(table.keys)]
        if len(tables) < 2:
            return tables[0] if tables else self
        ordered = np.sort(np.concatenate([table.keys for table in tables]), kind="stable")
        is_again = np.append(False, ordered[1:] == ordered[:-1])
        keys, shared = ordered[~is_again], np.unique(ordered[is_again])
        found = (places_in(table.keys, shared) for table in tables)
        tables.append(
            Table.of(*_stacked([table.take(at[at >= 0]) for table, at in zip(tables, found, strict=True)]))
        )
        counts = np.empty(
            (len(keys), self.counts.shape[1]), np.result_type(*(each.counts for each in tables))
        )
        totals = np.empty((len(keys), self.totals.shape[1]))
        for table in tables:
            for own, places in _stretches(keys, table.keys):
                counts[places], totals[places] = table.counts[own], table.totals[own]
        return Table(keys, counts, totals)

    def merged(self, windows: np.ndarray) -> "Table":
        """With its first rows moved to these `windows`, none of which is later than a row's own."""
        old = self.take(slice(len(windows)))
        if np.array_equal(old.windows, windows):
            return self
        rest = self.take(slice(len(windows), None))
        return _stacked([Table.of(keys_of(windows, old.streams), old.counts, old.totals), rest])


def _stretches(keys: np.ndarray, some: np.ndarray) -> list[tuple[np.ndarray | slice, np.ndarray | slice]]:
    """Parts of `some` of the `keys`, each with where it is among those. A slice is far quicker to copy than rows."""
    if not len(some):
        return []
    first = int(np.searchsorted(keys, some[0]))
    if keys[first + len(some) - 1] == some[-1]:
        return [(slice(None), slice(first, first + len(some)))]
    places = first + np.searchsorted(keys[first:], some)
    starts = run_starts(places - np.arange(len(some)))
    sizes = np.diff(starts, append=len(some))
    is_long = sizes >= LONG_STRETCH
    rest = np.flatnonzero(np.repeat(~is_long, sizes))
    long = zip(
        starts[is_long].tolist(), places[starts[is_long]].tolist(), sizes[is_long].tolist(), strict=True
    )
    return [(rest, places[rest]), *((slice(a, a + size), slice(b, b + size)) for a, b, size in long)]


def _stacked(tables: Sequence[Table]) -> Table:
    return Table(*map(np.concatenate, zip(*tables, strict=True)))
