"""Recognising rows that have been sent before, from fingerprints that take little room.

A *cell* is one window of one model, and a *run* is the rows that one call brought to a cell.
"""

from typing import NamedTuple

import numpy as np

from jaxdrift._core import trees
from jaxdrift.models.read.hashes import mixed
from jaxdrift.models.table import places_in, ranks_in_runs, run_starts

MOST_RUNS = 100  # of a cell. Earlier ones are joined, and are then known only when they all come again.


class Runs(NamedTuple):
    """In order of cell, and then of arrival."""

    keys: np.ndarray
    rows: np.ndarray
    total: np.ndarray  # of the rows' hashes
    first: np.ndarray  # the hash of the first row
    last: np.ndarray
    distinct: np.ndarray  # whether no two rows are equal, so that one row marks a place in the run

    @classmethod
    def of(cls, keys: np.ndarray, hashes: np.ndarray, is_distinct: np.ndarray) -> "Runs":
        """From rows that are in order of cell."""
        return cls(keys, np.ones(len(keys), np.int64), hashes, hashes, hashes, is_distinct).joined()

    @classmethod
    def empty(cls) -> "Runs":
        return cls.of(np.zeros(0, np.int64), np.zeros(0, np.uint64), np.zeros(0, bool))

    def joined(self, starts: np.ndarray | None = None) -> "Runs":
        """With one run from each of `starts` on, or one for each cell."""
        if not len(self.keys):
            return self
        starts = run_starts(self.keys) if starts is None else starts
        ends = np.append(starts[1:], len(self.keys)) - 1
        rows, total = (np.add.reduceat(field, starts) for field in (self.rows, self.total))
        distinct = np.logical_and.reduceat(self.distinct, starts)
        return Runs(self.keys[starts], rows, total, self.first[starts], self.last[ends], distinct)

    def bounded(self) -> "Runs":
        starts = run_starts(self.keys)
        ranks = ranks_in_runs(starts, len(self.keys))
        sizes = np.diff(starts, append=len(self.keys))
        return self.joined(np.flatnonzero((ranks == 0) | (np.repeat(sizes, sizes) - ranks < MOST_RUNS)))


def in_order(parts: list[Runs]) -> Runs:
    runs = trees.stacked(parts)
    return trees.select(runs, np.argsort(runs.keys, kind="stable"))


def _covered(starts: np.ndarray, stops: np.ndarray, rows: int) -> np.ndarray:
    edges = np.bincount(starts, minlength=rows + 1) - np.bincount(stops, minlength=rows + 1)
    return edges.cumsum()[:rows] > 0


class _Arrived(NamedTuple):
    """New rows, in order of cell."""

    keys: np.ndarray
    hashes: np.ndarray

    def cells_of(self, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
        return np.searchsorted(self.keys, runs.keys), np.searchsorted(self.keys, runs.keys, "right")

    def holds(self, runs: Runs, starts: np.ndarray) -> np.ndarray:
        """Whether each run lies whole at one of `starts`, in any order."""
        sums = np.append(np.uint64(0), self.hashes.cumsum())
        stops = starts + runs.rows
        fits = (starts >= 0) & (stops <= self.cells_of(runs)[1])
        return fits & (sums[stops * fits] - sums[starts * fits] == runs.total)

    def place_of(self, runs: Runs, hashes: np.ndarray) -> np.ndarray:
        """The first row with each of `hashes` in its run's cell, or -1."""
        marks, firsts = np.unique(self.hashes + mixed(self.keys), return_index=True)
        return np.append(firsts, -1)[places_in(marks, hashes + mixed(runs.keys))]


def _whole_cells(arrived: _Arrived, cells: Runs) -> np.ndarray:
    """The rows that begin a cell with all that it had, as those of a file that grows do."""
    starts = arrived.cells_of(cells)[0]
    found = arrived.holds(cells, starts)
    return _covered(starts[found], (starts + cells.rows)[found], len(arrived.keys))


def _single_runs(arrived: _Arrived, runs: Runs) -> np.ndarray:
    """The rows that are a run, or its head or its tail, as those of exports that overlap are."""
    begins, ends = arrived.cells_of(runs)
    first, last = arrived.place_of(runs, runs.first), arrived.place_of(runs, runs.last)
    is_head = runs.distinct & (first >= 0) & (last < 0) & (ends - first < runs.rows)
    is_tail = runs.distinct & (last >= 0) & (first < 0) & (last + 1 - begins < runs.rows)
    cases = [arrived.holds(runs, begins), arrived.holds(runs, first), is_head, is_tail]
    starts = np.select(cases, [begins, first, first, begins])
    stops = np.select(cases, [begins + runs.rows, first + runs.rows, ends, last + 1])
    return _covered(starts, stops, len(arrived.keys))


def sent_again(runs: Runs, keys: np.ndarray, times: np.ndarray, hashes: np.ndarray) -> np.ndarray:
    """Which rows repeat some of the `runs`. They come in the order of the log."""
    again = np.zeros(len(keys), bool)
    known = np.flatnonzero(places_in(runs.keys, keys) >= 0)
    as_sent = known[np.argsort(keys[known], kind="stable")]
    by_time = known[np.lexsort((times[known], keys[known]))]
    cells = runs.joined()
    attempts = (as_sent, _whole_cells, cells), (by_time, _whole_cells, cells), (as_sent, _single_runs, runs)
    for order, rule, against in attempts:
        rest = order[~np.isin(keys[order], keys[again])]
        again[rest] = rule(_Arrived(keys[rest], hashes[rest]), against)
    return again


def first_rows(groups: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Which rows are among the first of their group. `counts` says how many, for each row."""
    order = np.argsort(groups, kind="stable")
    chosen = np.zeros(len(groups), bool)
    chosen[order] = ranks_in_runs(run_starts(groups[order]), len(groups)) < counts[order]
    return chosen


class Seen(NamedTuple):
    """The rows of a log that has ids."""

    keys: np.ndarray
    hashes: np.ndarray

    @classmethod
    def empty(cls) -> "Seen":
        return cls(np.zeros(0, np.int64), np.zeros(0, np.uint64))


def equal_to_earlier(seen: np.ndarray, hashes: np.ndarray) -> np.ndarray:
    """Which of `hashes` are among those `seen`, or have come already."""
    again = np.ones(len(hashes), bool)
    distinct, firsts = np.unique(hashes, return_index=True)
    again[firsts] = places_in(np.sort(seen), distinct) >= 0
    return again
