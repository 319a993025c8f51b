"""A stream's past as series that changes can be fitted to: its level, and how far it moves from row to row.

Arrays are (streams, entries), oldest first. A stretch is a mask of entries.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxdrift._core import trees
from jaxdrift.baseline.expectation import Traits, weight_of
from jaxdrift.baseline.noise import fences
from jaxdrift.monitor.history import SLOTS, Past

PEAK = 4.0  # times the mean: a row that is expected to be this high, as a nightly job's is, is no spike
MOVE_PER_DEVIATION = 1.128  # the mean difference of two Gaussian values

_POSITIONS = np.arange(SLOTS)
_AROUND = np.arange(-4, 5)
_PREVIOUS = np.maximum(_POSITIONS - 1, 0)
# The neighbours that show a spike. The latest rows are believed where they alone have raised an alarm.
_NEIGHBOURS = np.stack(
    [
        np.maximum(np.minimum(_POSITIONS, SLOTS - 5)[:, None] + _AROUND, 0),
        np.clip(_POSITIONS[:, None] + _AROUND, 0, SLOTS - 1),
    ]
)


class Track(NamedTuple):
    level: np.ndarray  # that the entry implies, with cycles and trend allowed for, and without spikes
    move: np.ndarray
    weight: np.ndarray  # its observations times its `busy`
    busy: np.ndarray  # how much of a change in level shows in it
    shape: np.ndarray
    first: np.ndarray
    size: np.ndarray
    row: np.ndarray
    time: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]  # for each stream, of the figures that may be told of it

    @property
    def now(self) -> np.ndarray:
        """Each stream's observations so far."""
        return self.first[:, -1] + 1

    def mean(self, series: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        """Weighted, and NaN for an empty stretch. Either argument may have more axes in front."""
        weight = self.weight * stretch
        return (series * weight).sum(axis=-1) / weight.sum(axis=-1)

    def distance(self, level: np.ndarray) -> np.ndarray:
        """How far each entry's rows lie from `level`, on the scale of a move: for plain noise the two agree."""
        between = (self.level - level[:, None]) * self.busy
        return np.sqrt(2 * between**2 + (self.size > 1) * self.move**2)

    def deviation(self, level: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        """The standard deviation about `level` in a stretch, for a row that is as busy as the mean."""
        within = (self.size > 1) * (self.move / MOVE_PER_DEVIATION) ** 2
        squares = ((self.level - level[:, None]) ** 2 * self.busy + within / self.busy) * self.size
        return np.sqrt((squares * stretch).sum(axis=1) / (self.size * stretch).sum(axis=1))


def at_entry(array: np.ndarray, entry: np.ndarray) -> np.ndarray:
    return array[np.arange(len(entry)), entry]


def track_of(past: Past, traits: Traits, level: np.ndarray, move: np.ndarray, believed: np.ndarray) -> Track:
    """Where the record is young, the `level` and `move` at which a stream stood stand in for what came before.

    A stream's last rows may be taken for a spike, unless they are `believed`.
    """
    columns: Traits = trees.select(traits, np.s_[:, None])
    origin = np.where(np.isnan(columns.usual.level), past.entries.value[:, -1:], columns.usual.level)
    shape: Any = past.entries.shape.astype(np.float64)
    residual = past.entries.value - origin - shape
    moves = past.move
    busy = np.ones(residual.shape)
    shaped = (traits.cycle > 0) | traits.trending | shape.any(axis=1)
    if shaped.any():
        # What was expected of rows before this baseline says nothing of how they compare with it.
        outdated = shaped[:, None] & (past.first < columns.since)
        shape[outdated] = residual[outdated] = 0
        busy = weight_of(shape, columns)

    streams = np.arange(len(residual))[:, None, None]
    low, high = fences(residual[streams, _NEIGHBOURS[believed.astype(int)]])
    is_peak = (busy > 1) & (busy.max(axis=1, keepdims=True) > PEAK)  # or a bucket that holds one
    residual = np.where(is_peak, residual, np.minimum(np.maximum(residual, low), high))
    moves = np.where(past.size > 1, moves, np.abs(residual - residual[:, _PREVIOUS]))
    if shaped.any():
        moves = np.where(outdated, columns.usual.move, moves)

    levels = origin + residual / busy
    first = past.first
    size = past.size
    padding = (size == 0).sum(axis=1)
    young = np.flatnonzero((padding > 0) & (first[:, 0] == 0) & np.isfinite(level))
    if len(young):
        where = young, padding[young] - 1
        first = first.copy()
        size = size.astype(float)
        levels[where] = level[young]
        moves[where] = moves[young, padding[young]] = move[young]
        busy[where] = 1
        first[where] = -1
        size[where] = traits.horizon[young]
    # Only a stream whose reference came from elsewhere has been anywhere that its record does not show.
    stand_in = np.where((first.min(axis=1) < 0) & (traits.since == 0), level, np.nan)
    lowest = np.where(shaped, np.fmin(past.entries.value.min(axis=1), stand_in), -np.inf)
    highest = np.where(shaped, np.fmax(past.entries.value.max(axis=1), stand_in), np.inf)
    entries = past.entries
    return Track(
        levels, moves, size * busy, busy, shape, first, size, entries.row, entries.time, (lowest, highest)
    )
