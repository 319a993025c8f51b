"""A bounded record of each stream's past: its latest observations, and older ones in ever coarser buckets.

The record is in tiers, each a ring of entries. When a tier is full, its oldest 8 entries are merged into one
entry of the next. What it holds depends on the observations alone, never on how they were cut into updates.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxdrift.baseline.noise import fences

MERGED = 8
CAPACITIES = (96, 24, 16, 16)  # entries of 1, 8, 64 and 512 observations; 3,880 bytes a stream
ROWS = CAPACITIES[0]
SLOTS = sum(CAPACITIES)

# For each entry of a full record, oldest first: its tier, that tier's capacity and first slot, and its age in it.
_TIER = np.repeat(np.arange(len(CAPACITIES)), CAPACITIES)[::-1]
_CAPACITY = np.array(CAPACITIES)[_TIER]
_FIRST_SLOT = np.cumsum([0, *CAPACITIES])[_TIER]
_AGE = np.concatenate([np.arange(capacity, 0, -1) for capacity in reversed(CAPACITIES)])
_SIZE = MERGED**_TIER


class Entries(NamedTuple):
    """Observations, or buckets of them. A bucket has its first one's time and index, and means without spikes."""

    time: np.ndarray
    row: np.ndarray  # the index among the stream's rows, missing ones too
    value: np.ndarray
    shape: np.ndarray  # how far above its level the stream was expected to be, by its cycles and trend


class History(NamedTuple):
    total: np.ndarray  # observations so far
    entries: Entries  # (streams, SLOTS)
    moves: np.ndarray  # for the buckets only: the mean difference between consecutive observations

    @classmethod
    def blank(cls, count: int) -> "History":
        types = np.float64, np.uint32, np.float64, np.float32
        entries = Entries(*(np.zeros((count, SLOTS), dtype) for dtype in types))
        return cls(np.zeros(count, int), entries, np.zeros((count, SLOTS - ROWS), np.float32))


class Past(NamedTuple):
    """Some streams' records as (streams, SLOTS), oldest first. Entries of size 0 pad the front."""

    entries: Entries
    move: np.ndarray  # of a bucket
    first: np.ndarray  # the number of the entry's first observation
    size: np.ndarray


def _merged_so_far(entered: np.ndarray, capacity: int) -> np.ndarray:
    """The entries that a tier has given to the next, once so many have `entered` it."""
    return np.maximum(entered - capacity + MERGED - 1, 0) // MERGED


def past_of(history: History, places: np.ndarray) -> Past:
    entered = [history.total[places]]
    for capacity in CAPACITIES:
        entered.append(_merged_so_far(entered[-1], capacity))
    counts = np.array(entered).T
    number = counts[:, _TIER] - _AGE
    held = number >= MERGED * counts[:, _TIER + 1]

    # Close the gaps between the tiers. The padding repeats the oldest entry.
    streams = np.arange(len(places))[:, None]
    padding = SLOTS - held.sum(axis=1, keepdims=True)
    order = held.argsort(axis=1, kind="stable")[streams, np.clip(np.arange(SLOTS), padding, SLOTS - 1)]
    number = number[streams, order]
    slots = _FIRST_SLOT[order] + number % _CAPACITY[order]
    return Past(
        entries=Entries(*(field[places[:, None], slots] for field in history.entries)),
        move=history.moves[places[:, None], np.maximum(slots - ROWS, 0)],
        first=number * _SIZE[order],
        size=_SIZE[order] * (np.arange(SLOTS) >= padding),
    )


def append(history: History, at: Any, observations: Entries, sizes: np.ndarray) -> None:
    """Give each of the streams `at` the first `sizes` of `observations`, which broadcast to (steps, streams)."""
    new = [np.broadcast_to(field, (len(observations.value), len(sizes))) for field in observations]
    entered = history.total[at].copy()
    history.total[at] += sizes
    first_slot = 0
    for capacity in CAPACITIES:
        rings = [field.T[first_slot : first_slot + capacity] for field in history.entries]
        if first_slot:
            rings.append(history.moves.T[first_slot - ROWS : first_slot - ROWS + capacity])
        first_slot += capacity
        # Streams that are in step share one row of slots, which is far quicker to read and write.
        if entered.min() == entered.max():
            entered = entered[:1]
        given = _merged_so_far(entered, capacity)
        due = _merged_so_far(entered + sizes, capacity) - given
        if first_slot == SLOTS or not due.any():
            _write(rings, at, new, entered, sizes)
            return
        lanes = slice(None) if due.all() else np.flatnonzero(due)
        places = at if due.all() else np.arange(len(history.total))[at][lanes]
        own = slice(None) if len(entered) == 1 else lanes
        leaving = [
            _oldest(ring, places, field[:, lanes], MERGED * given[own], entered[own], MERGED * due.max())
            for ring, field in zip(rings, new, strict=True)
        ]
        _write(rings, at, new, entered, sizes)
        at = places
        new = _buckets(leaving)
        entered = given[own]
        sizes = due[lanes]


def _oldest(
    ring: np.ndarray, at: Any, new: np.ndarray, first: np.ndarray, entered: np.ndarray, count: int
) -> np.ndarray:
    """`count` entries from the number `first` on, of those in the `ring` and then the `new` ones."""
    held = entered - first
    steps = np.arange(min(count, held.max()))[:, None]
    slots = (first + steps) % len(ring)
    old = (
        ring[slots[:, 0], at] if len(first) == 1 and isinstance(at, slice) else ring[slots, _listed(at, ring)]
    )
    if count <= held.min():
        return old
    both = np.concatenate([old, new], dtype=ring.dtype, casting="unsafe")
    if len(first) == 1:
        return both[:count]
    steps = np.arange(count)[:, None]
    rows = np.where(steps < held, steps, steps - held + len(old))
    return np.take_along_axis(both, np.minimum(rows, len(both) - 1), axis=0)


def _listed(at: Any, ring: np.ndarray) -> np.ndarray:
    return np.arange(ring.shape[1])[at] if isinstance(at, slice) else at


def _write(rings: list[np.ndarray], at: Any, new: list[np.ndarray], entered: np.ndarray, sizes: Any) -> None:
    """Put the latest of the `new` entries in the rings."""
    capacity = len(rings[0])
    longest = sizes.max()
    if len(entered) == 1 and isinstance(at, slice) and sizes.min() == longest:
        steps = np.arange(max(longest - capacity, 0), longest)
        for ring, field in zip(rings, new, strict=True):
            ring[(entered + steps) % capacity, at] = field[longest - len(steps) : longest]
        return
    ages, lanes = np.nonzero(np.arange(min(longest, capacity))[:, None] < sizes)
    steps = sizes[lanes] - 1 - ages
    slots = (np.broadcast_to(entered, sizes.shape)[lanes] + steps) % capacity
    places = _listed(at, rings[0])[lanes]
    for ring, field in zip(rings, new, strict=True):
        ring[slots, places] = field[steps, lanes]


def _mean(groups: np.ndarray) -> np.ndarray:
    """Over the second axis, always added in one order: NumPy's own order depends on the array's layout."""
    return sum(groups[:, member] for member in range(groups.shape[1])) / groups.shape[1]


def _buckets(leaving: list[np.ndarray]) -> list[np.ndarray]:
    """An entry and its move for each MERGED of the `leaving` entries."""
    time, row, value, shape, *moves = (field.reshape(-1, MERGED, field.shape[1]) for field in leaving)
    if moves:
        return [time[:, 0], row[:, 0], _mean(value), _mean(shape), _mean(moves[0])]
    residual = value - shape
    low, high = fences(np.ascontiguousarray(residual.swapaxes(1, 2)))
    tamed = np.minimum(np.maximum(residual, low[:, None]), high[:, None])
    if shape.any():
        # The row in which a nightly job runs is unlike its neighbours by design, and is no spike.
        height = shape - shape.min(axis=1, keepdims=True)
        tamed = np.where(height > MERGED / 2 * _mean(height)[:, None], residual, tamed)
    moves_within = np.abs(np.diff(tamed, axis=1))
    mean = np.clip(_mean(tamed) + _mean(shape), value.min(axis=1), value.max(axis=1))
    return [time[:, 0], row[:, 0], mean, _mean(shape), _mean(moves_within)]
