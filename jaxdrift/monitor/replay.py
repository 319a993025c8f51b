"""Rows that have been seen before, when an input begins again or overlaps the last one.

A row older than its stream's last is always skipped. Rows at that last time, or with no times at all, are told
apart by their count and checked by their values.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxdrift.monitor.streams import Counts, Names
from jaxdrift.tables.blocks import Block

EXPECTED, POSSIBLE = -1, -2  # in place of a count: a replay whose tied rows have not begun


class Replay(NamedTuple):
    tied_rows: Any = 0  # at the last time; with no times, all rows
    tied_value: Any = np.nan  # the first of those
    checksum: Any = np.uint64(0)  # with no times, the sum of all values' bits
    to_skip: Any = 0  # in a replay, the tied rows still to come, or EXPECTED or POSSIBLE
    unmatched: Any = np.uint64(0)  # in a replay with no times, the checksum still to come

    def ended(self) -> "Replay":
        return self._replace(to_skip=np.zeros_like(self.to_skip), unmatched=np.zeros_like(self.unmatched))


def rewind(replay: Replay, certain: bool) -> None:
    """Expect the rows already taken to come a second time; unless `certain`, only once an older row does."""
    replay.to_skip[:] = np.where(replay.tied_rows > 0, EXPECTED if certain else POSSIBLE, 0)
    replay.unmatched[:] = replay.checksum


def last_times(replay: Replay, counts: Counts, places: Any) -> np.ndarray:
    """NaN for a stream that is new, which has the place -1, or whose rows are coming a second time."""
    return np.append(np.where(replay.to_skip > 0, np.nan, counts.last_time), np.nan)[places]


def notice(replay: Replay, counts: Counts, names: Names, blocks: list[Block]) -> None:
    """A stream that has had only one time has no older row to show a replay, so it goes by the others'."""
    if not replay.to_skip.any():
        return
    young = (counts.first_time == counts.last_time) & (replay.to_skip == POSSIBLE)
    for block in blocks if young.any() else ():
        last = np.append(counts.last_time, np.nan)[names.known(block.names)]
        if block.times is not None and (block.times[:1] < last).any():
            replay.to_skip[young] = EXPECTED


def check_replayed(replay: Replay, names: Names) -> None:
    """After a replay with no times, raise unless the rows skipped were the ones taken before."""
    other = (replay.to_skip != EXPECTED) & ((replay.to_skip > 0) | (replay.unmatched != 0))
    if other.any():
        raise _not_the_same(names.listed[other.argmax()])


def seen_rows(replay: Replay, counts: Counts, block: Block, at: Any) -> np.ndarray:
    """How many of each stream's first rows have been taken before, or come too late to be."""
    steps = np.arange(len(block.values))[:, None]
    late = np.zeros_like(block.lengths)
    tied = block.lengths if block.times is None else late
    last = counts.last_time[at]
    if block.times is not None and (block.times[0] <= last).any():
        late = ((block.times < last) & (steps < block.lengths)).sum(axis=0)
        tied = ((block.times == last) & (steps < block.lengths)).sum(axis=0)
    to_skip = replay.to_skip[at]
    if not to_skip.any():
        return late

    # A row at the last time is an old one only if the rows at that time begin as they did before.
    to_skip = np.where((to_skip == POSSIBLE) & (late > 0), EXPECTED, to_skip)
    first = _values_at(block, late)
    known = replay.tied_value[at]
    same = (to_skip == EXPECTED) & ((first == known) | (np.isnan(first) & np.isnan(known)))
    undecided = (to_skip < 0) & (tied > 0)
    if block.times is None and (undecided & ~same).any():
        raise _not_the_same(block.names[(undecided & ~same).argmax()])
    to_skip = np.where(undecided, np.where(same, replay.tied_rows[at], 0), to_skip)
    skipped = np.minimum(np.maximum(to_skip, 0), tied)
    replay.to_skip[at] = np.where(late + tied < block.lengths, 0, to_skip - skipped)
    if block.times is None:
        replay.unmatched[at] -= _checksum(block.values, steps < skipped)
    return late + skipped


def remember(replay: Replay, counts: Counts, block: Block, at: Any, start: np.ndarray) -> None:
    """Note what will identify the rows of `block` from `start` on. `counts` must not hold them yet."""
    taken = block.lengths > start
    if block.times is None:
        replay.checksum[at] += _checksum(block.values, np.arange(len(block.values))[:, None] >= start)
        first_tied = start
        afresh = taken & (counts.rows[at] == 0)
    else:
        last = block.times[-1]
        first_tied = start if len(block.times) == 1 else np.maximum((block.times < last).sum(axis=0), start)
        afresh = taken & (last != counts.last_time[at])
    if afresh.any():
        replay.tied_rows[at] *= ~afresh
        replay.tied_value[at] = np.where(afresh, _values_at(block, first_tied), replay.tied_value[at])
    replay.tied_rows[at] += block.lengths - first_tied


def _not_the_same(name: str) -> ValueError:
    return ValueError(
        f"stream {name!r} does not begin as it did before. With no time column, rows are told apart by "
        "their count, so the input must be the same one, grown"
    )


def _checksum(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """For each stream, a wrapping sum over the `chosen` steps' finite values, which no cut of the rows changes."""
    flat = values.astype(np.float64, copy=False).reshape(*values.shape[:2], -1)
    bits = np.where(chosen[..., None] & np.isfinite(flat), flat, 0.0).view(np.uint64)
    mixed = bits ^ bits >> np.uint64(32)
    return mixed.reshape(-1) if mixed.size == values.shape[1] else mixed.sum(axis=(0, 2))


def _values_at(block: Block, steps: np.ndarray) -> np.ndarray:
    """One number for each stream's row at `steps`, to know it again by."""
    values = block.values[0]
    if len(block.values) > 1:
        values = block.values[np.minimum(steps, len(block.values) - 1), np.arange(len(steps))]
    return np.asarray(values if values.ndim == 1 else np.nansum(values, axis=1), np.float64)
