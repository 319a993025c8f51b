"""The daily and weekly cycles in the numbers that are watched, for all streams at once.

A *profile* holds, for each slot of a cycle, how far a window there usually lies from its stream's level.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxdrift._core.durations import DAY, WEEK, duration, is_duration
from jaxdrift.models.options import ModelOptions

MONDAY = 4 * DAY  # after the start of 1970
HOURS, MOST_SLOTS = 24, 168
BETTER = 0.8  # the share of the squared error that may remain, for a finer profile to be worth its noise


class Shape(NamedTuple):
    """A way to pool the slots of a cycle."""

    name: str
    period: float  # in windows
    pools: np.ndarray  # of each slot


class Cycle(NamedTuple):
    period: float  # in windows
    offset: float  # of window 0 from the start of a period
    shapes: tuple[Shape, ...]  # the simplest first

    @property
    def slots(self) -> int:
        return len(self.shapes[0].pools)

    def slots_of(self, windows: np.ndarray) -> np.ndarray:
        middles = (windows + 0.5 + self.offset) % self.period
        return (middles * self.slots / self.period).astype(int).clip(max=self.slots - 1)


@functools.lru_cache(16)
def _cycles(named: str | tuple[str | float, ...], length: float | None, origin: float) -> tuple[Cycle, ...]:
    if named == "auto":
        if length is None or length > DAY:
            return ()
        per_day, week = min(int(DAY / length), HOURS), WEEK / length
        day, hour = np.divmod(np.arange(7 * per_day), per_day)
        daily = [Shape("1d", DAY / length, hour)] * (per_day > 1)
        name = "1d,1w" if daily else "1w"
        weekly = [Shape(name, week, (day >= 5) * per_day + hour), Shape(name, week, day * per_day + hour)]
        return (Cycle(week, (origin - MONDAY) / length, (*daily, *weekly)),)
    cycles = []
    for each in named:
        period = float(each) if not is_duration(each) else duration("cycles", each) / (length or np.inf)
        if period >= 2:
            shape = Shape(
                each if isinstance(each, str) else f"{each:g}",
                period,
                np.arange(min(round(period), MOST_SLOTS)),
            )
            cycles.append(Cycle(period, (origin - MONDAY) / length if length else 0, (shape,)))
    return tuple(cycles)


def cycles_of(options: ModelOptions) -> tuple[Cycle, ...]:
    """Those that are looked for."""
    named = options.cycles if options.cycles == "auto" else tuple(options.cycles or ())
    return _cycles(named, options.length, options.clock.origin if options.clock else 0)


class Profiles(NamedTuple):
    """For each stream."""

    values: np.ndarray  # the slots of each cycle in turn
    shapes: np.ndarray  # for each cycle, 1 more than the place of the shape that it has, or 0

    @classmethod
    def flat(cls, count: int, cycles: tuple[Cycle, ...]) -> "Profiles":
        slots = sum(cycle.slots for cycle in cycles)
        return cls(np.zeros((count, slots), np.float32), np.zeros((count, len(cycles)), np.int8))

    def at(self, cycles: tuple[Cycle, ...], streams: np.ndarray, windows: np.ndarray) -> np.ndarray:
        total, first = np.zeros(np.broadcast_shapes(streams.shape, windows.shape)), 0
        for cycle in cycles if self.shapes.any() else ():
            total += self.values[streams, first + cycle.slots_of(windows)]
            first += cycle.slots
        return total


def shapes_in(cycles: tuple[Cycle, ...], numbers: np.ndarray) -> list[Shape]:
    """Those that one stream has, from its row of `Profiles.shapes`."""
    return [
        cycle.shapes[number - 1] for cycle, number in zip(cycles, numbers.tolist(), strict=True) if number
    ]


def fit_profiles(
    cycles: tuple[Cycle, ...],
    count: int,
    streams: np.ndarray,
    windows: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
) -> tuple[Profiles, np.ndarray]:
    """From a value for each of some streams' windows. Also each window's profile as the other windows predict it.

    A stream gets a shape only if that predicts windows which it has not seen clearly better than a simpler one does.
    """
    profiles, held_out = Profiles.flat(count, cycles), np.zeros(len(values))
    weight = np.bincount(streams, weights, count).clip(1e-300)
    left = values - (np.bincount(streams, weights * values, count) / weight)[streams]
    first = 0
    for number, cycle in enumerate(cycles):
        slots, predicted = cycle.slots_of(windows), np.zeros(len(values))
        best = np.bincount(streams, weights * left**2, count)
        for place, shape in enumerate(cycle.shapes):
            width = shape.pools.max() + 1
            pools = streams * width + shape.pools[slots]
            totals, sizes = (np.bincount(pools, each, count * width) for each in (weights * left, weights))
            others = sizes[pools] - weights
            guess = (totals[pools] - weights * left) / np.where(others > 1e-9, others, np.inf)
            error = np.bincount(streams, weights * (left - guess) ** 2, count)
            is_better = error < BETTER * best
            means = (totals / np.where(sizes > 0, sizes, np.inf)).reshape(count, width)
            profiles.values[is_better, first : first + cycle.slots] = means[is_better][:, shape.pools]
            profiles.shapes[is_better, number] = place + 1
            best, predicted = np.where(is_better, error, best), np.where(is_better[streams], guess, predicted)
        left, held_out, first = left - predicted, held_out + predicted, first + cycle.slots
    return profiles, held_out
