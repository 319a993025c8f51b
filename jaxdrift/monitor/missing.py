"""Jumps in a stream's share of missing values.

From a stream's first observation on, each stretch of its rows is compared with all the stretches since its last jump.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdrift.monitor.rows import Rows
from jaxdrift.monitor.streams import listed_places, times_at

STRETCH = 100  # rows over which the share is taken
LEAST_JUMP = 0.2
LEAST_EVIDENCE = 5.0  # standard errors


class Missing(NamedTuple):
    stretch_rows: Any = 0
    stretch_missing: Any = 0
    stretch_time: Any = np.nan  # of its first row
    usual_rows: Any = 0
    usual_missing: Any = 0

    @property
    def share(self) -> np.ndarray:
        """Since the last jump, or NaN if it is too soon to tell."""
        return self.usual_missing / np.where(self.usual_rows > 0, self.usual_rows, np.nan)


class Jumps(NamedTuple):
    steps: np.ndarray  # at which a stretch ended
    lanes: np.ndarray
    began_time: np.ndarray
    before: np.ndarray
    after: np.ndarray


def find_jumps(missing: Missing, rows: Rows, filled: np.ndarray, begun: np.ndarray) -> Iterator[Jumps]:
    """Take `rows`, of which those that are not `filled` are missing. Streams that have `begun` had a value before."""
    places = listed_places(rows.at)
    left = filled.sum(axis=0)
    cursor = rows.start.copy()
    if not begun.all():
        cursor = np.where(begun, cursor, np.where(left > 0, filled.argmax(axis=0), rows.lengths))
    filled_before = None
    while True:
        held = missing.stretch_rows[rows.at]
        opening = np.flatnonzero(held == 0)
        opening = opening[cursor[opening] < rows.lengths[opening]]
        missing.stretch_time[places[opening]] = times_at(rows.times, cursor[opening], opening)
        lanes = np.flatnonzero(held + rows.lengths - cursor >= STRETCH)
        if not len(lanes):
            break
        if filled_before is None:
            filled_before = np.pad(np.cumsum(filled, axis=0, dtype=np.int32), ((1, 0), (0, 0)))
        end = cursor[lanes] + STRETCH - held[lanes]
        found = filled_before[end, lanes] - filled_before[cursor[lanes], lanes]
        jumped, before, after = _end_stretch(missing, places[lanes], end - cursor[lanes] - found)
        if jumped.any():
            began = missing.stretch_time[places[lanes[jumped]]]
            yield Jumps(end[jumped] - 1, lanes[jumped], began, before[jumped], after[jumped])
        cursor[lanes] = end
        left[lanes] -= found
    added = rows.lengths - cursor
    missing.stretch_rows[rows.at] += added
    missing.stretch_missing[rows.at] += added - left


def _end_stretch(missing: Missing, places: np.ndarray, more: np.ndarray) -> tuple[np.ndarray, ...]:
    """Whether the share jumped in stretches that end with `more` missing values, and the shares before and now."""
    count = missing.stretch_missing[places] + more
    rows = missing.usual_rows[places]
    usual = missing.usual_missing[places]
    before = usual / np.maximum(rows, 1)
    after = count / STRETCH
    pooled = (usual + count) / (rows + STRETCH)
    error = np.sqrt(pooled * (1 - pooled) * (1 / STRETCH + 1 / np.maximum(rows, 1)))
    jumped = (rows > 0) & (np.abs(after - before) >= np.maximum(LEAST_JUMP, LEAST_EVIDENCE * error))
    missing.usual_rows[places] = np.where(jumped, 0, rows + STRETCH)
    missing.usual_missing[places] = np.where(jumped, 0, usual + count)
    missing.stretch_rows[places] = 0
    missing.stretch_missing[places] = 0
    return jumped, before, after
