"""The log of a fleet's changes."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdrift._core import trees
from jaxdrift.monitor.kinds import LASTING, MISSING_DOWN, MISSING_UP, PASSED, sign_of
from jaxdrift.monitor.measure import Figures

KEPT = 50_000  # changes that are over, or two for each stream if that is more
PENDING = 2000  # additions that may wait to be sorted in
BACK = 0.1  # a share of missing values that is within this of the old one has come back


class Origin(NamedTuple):
    """What is fixed about a change at its first alarm. Where rows have no times, their index stands in."""

    place: Any = 0
    serial: Any = 0  # among its stream's followed changes, from 1; below 0 for a silence; otherwise 0
    kind: Any = 0  # as it seemed then
    row: Any = 0
    time: Any = 0.0
    began: Any = 0
    began_time: Any = 0.0
    interval: Any = 1.0  # the stream's mean time between rows
    sudden: Any = False
    current: Any = False  # whether its figures are still being revised
    incident: Any = 0  # 0 until it is given


class Table(NamedTuple):
    """Changes, with an array for each field."""

    origin: Origin = Origin()
    figures: Figures = Figures()


def _typed(count: int, tree: Any, blank: Any) -> Any:
    return jax.tree.map(lambda field, like: np.full(count, field, type(like)), tree, blank)


def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)


class ChangeLog:
    """A row for each change. Additions wait until the table is asked for, so that an update stays quick."""

    def __init__(self, table: Table | None = None) -> None:
        self._table = trees.filled(0, Table()) if table is None else table
        self._begun: list[tuple[Table, Any]] = []
        self._ended: list[tuple[np.ndarray, np.ndarray, Figures]] = []

    @property
    def is_untidy(self) -> bool:
        return len(self._begun) + len(self._ended) > PENDING

    def begin(self, origin: Origin, figures: Figures, chosen: Any = slice(None)) -> None:
        """Add the `chosen` changes. A field may be one number for all."""
        self._begun.append((Table(origin, figures), chosen))

    def end(self, places: np.ndarray, serials: np.ndarray, figures: Figures) -> None:
        """Give changes their last figures."""
        self._ended.append((places, serials, figures))

    def table(self, names: list[str]) -> Table:
        """The changes in order of their first alarms. Incident numbers may be written into it."""
        if not self._begun and not self._ended:
            return self._table
        new = [
            trees.select(_typed(len(part.origin.place), part, Table()), chosen)
            for part, chosen in self._begun
        ]
        table = _joined([self._table, *new])
        origin = table.origin
        if self._ended:
            places, serials, figures = _joined(
                [(*key, _typed(len(key[0]), last, Figures())) for *key, last in self._ended]
            )
            keys = (origin.place << 40) + origin.serial
            order = np.argsort(keys)
            rows = order[np.searchsorted(keys, (places << 40) + serials, sorter=order)]
            trees.assign(table.figures, rows, figures)
            origin.current[rows] = False
        streams, stream = np.unique(origin.place, return_inverse=True)
        by_name = np.argsort(np.argsort(np.array([names[place] for place in streams.tolist()], object)))[
            stream
        ]
        self._table = trees.select(table, np.lexsort((origin.kind, origin.row, by_name, origin.time)))
        self._begun = []
        self._ended = []
        return self._table

    def trim(self, streams: int) -> None:
        """Drop the oldest changes that are over, if there are too many. The table must be up to date."""
        over = ~self._table.origin.current
        later = np.cumsum(over[::-1])[::-1]
        if later[:1].sum() > max(KEPT, 2 * streams):
            self._table = trees.select(self._table, ~over | (later <= max(KEPT, 2 * streams)))

    def keep(self, kept: np.ndarray) -> None:
        """Drop the changes of streams that are not `kept`. The table must be up to date."""
        self._table = trees.select(self._table, kept[self._table.origin.place])
        places = self._table.origin.place
        places[:] = (np.cumsum(kept) - 1)[places]


def is_wanted(figures: Figures, direction: np.ndarray, min_change: float) -> np.ndarray:
    """Whether changes are large enough, and go the way that their streams alarm."""
    return ~(figures.share < min_change) & (sign_of(figures.kind) * direction >= 0)


def join_gaps(table: Table, missing: np.ndarray) -> np.ndarray:
    """Make one change of a stream's jumps in its share of missing values, until that share is as it was.

    Revises `table`, and returns which of its rows remain. `missing` is each stream's share since its last jump.
    """
    origin, figures = table
    remains = np.ones(len(origin.place), bool)
    jumps = np.flatnonzero((origin.kind == MISSING_UP) | (origin.kind == MISSING_DOWN))
    jumps = jumps[np.argsort(origin.place[jumps], kind="stable")]
    for place, group in itertools.groupby(jumps.tolist(), origin.place.item):
        rows = list(group)
        first = None
        for row, since in zip(rows, [*figures.before[rows[1:]], missing[place]], strict=True):
            first = row if first is None else first
            remains[row] = row == first
            sign = 1 if origin.kind[first] == MISSING_UP else -1
            latest = figures.after[row] if np.isnan(since) else since
            if sign * (latest - figures.before[first]) < BACK:
                figures.outcome[first] = PASSED
                figures.ended_time[first] = origin.time[row]
                first = None
            elif not np.isnan(since):
                figures.outcome[first] = LASTING
                figures.after[first] = since
    return remains
