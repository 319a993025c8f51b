"""Taking a stream's daily and weekly cycles out of it, in front of any detector of numbers.

The adjusted stream has the same units and the same mean. Each row's departure from the profile is divided by
the usual noise at that point of the cycle, so that a quiet night and a busy noon look alike to the detector.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdrift._core import trees
from jaxdrift._core.control import select
from jaxdrift.baseline.profiles import FOLDS, Phases, profile_of, slot_of
from jaxdrift.engine.native.machine import Machine

FIRST_SLOTS, LATER_SLOTS = 288, 336  # five minutes of a day; half an hour of a week
FEWEST_ROWS = 4  # in a cycle
LEAST_NOISE = 0.25  # as a share of the mean noise, so that an hour that has always been 0 does not dominate
CLIP = 4.0  # mean deviations that one row may count for, in a profile or in the tracking
ROUNDING = 1e-5  # in deviations of a profile: a smaller departure may come from storing it as float32
DAYS_IN_ROWS = (7, 24, 48, 72, 96, 144, 288, 480, 720, 1440, 2880, 8640)  # 7 is a week of days
# The share by which traffic strays from its profile, from month to month, with no change to tell of.
DRIFT = 0.15
SWING = 0.5  # and likewise for the amplitude of its cycle


class Adjustment(NamedTuple):
    """A stream's constants. If `rate` is 0 it has no cycle, and passes through unchanged."""

    level: Any = 0.0
    gain: Any = 1.0  # on a departure where the noise is the mean noise
    noise: Any = 0.0  # the mean size of an adjusted departure
    rate: Any = 0.0  # of the tracking, per row
    # The profile's mean and variance, and the mean weight, with rows weighted by 1 / noise ** 2.
    centre: Any = 1.0
    variance: Any = 1.0
    weight: Any = 1.0


class Tracking(NamedTuple):
    """How the stream now differs from its profile."""

    shift: Any = 0.0
    stretch: Any = 0.0  # of the cycle's amplitude, less 1
    excess: Any = 0.0  # of the departures' recent size over the usual


class Adjusting(NamedTuple):
    constants: Adjustment = Adjustment()
    tracking: Tracking = Tracking()


def adjusted(state: Adjusting, inputs: Any) -> tuple[Adjusting, tuple[Any]]:
    """One row, given the profile there and its noise, less 1.

    A stream that halves also halves its cycle, which a fixed profile would leave in it for good. So its level
    and amplitude are tracked over about one cycle, and the tracked level is passed on. A change of amplitude
    is passed on as far as the level's does not explain it.
    """
    constants, old = state
    x, profile, noise = inputs
    calm, shape = 1 / jnp.maximum(1 + noise, LEAST_NOISE), profile - constants.centre
    departure = x - constants.level - profile - old.shift - old.stretch * shape
    departure = jnp.where(departure**2 < ROUNDING**2 * constants.variance, 0, departure)
    scaled = constants.gain * calm * departure
    shift = old.shift - old.stretch * constants.centre
    share = jnp.clip(shift / (constants.level + 1e-300), -1, 1e6)
    explained = jnp.clip(old.stretch, jnp.minimum(share, 0) - SWING, jnp.maximum(share, 0) + SWING)
    y = constants.level + shift + scaled + (old.stretch - explained) * profile

    usual = constants.noise + old.excess
    size = jnp.minimum(jnp.abs(scaled), CLIP * usual)
    step = constants.rate * calm**2 / constants.weight
    step *= departure * size / (jnp.abs(scaled) * (1 + step * (1 + shape**2 / constants.variance)) + 1e-300)
    excess = jnp.maximum(old.excess + 2 * constants.rate * (size - usual), 0)
    new = Tracking(old.shift + step, old.stretch + step * shape / constants.variance, excess)
    applies = (constants.rate > 0) & jnp.isfinite(x)
    return Adjusting(constants, select(applies, new, old)), (jnp.where(applies, y, x),)


def run_adjustment(
    machine: Machine, values: np.ndarray, profile: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """`values` (rows, streams) adjusted. The `profile` and its `noise` broadcast to them."""
    result = np.empty(values.shape)
    for rows, (output,) in machine.run([values, profile, noise]):
        result[rows] = output
    return result


class Cycles(NamedTuple):
    """What was learned from some streams' references. The last axis is of streams."""

    periods: np.ndarray  # (cycles, streams), by the stream's clock; NaN where one is not used
    profiles: list[np.ndarray]  # for each cycle, (slots, streams)
    noises: list[np.ndarray]
    constants: Adjustment
    reference: np.ndarray  # adjusted, each row by a profile that has not seen it
    held_out: tuple[np.ndarray, np.ndarray]  # that profile and its noise, at each row
    wanted: np.ndarray  # a period that the reference hints at but is too short for, or 0


def slots_of(number: int) -> int:
    """The length of the tables of a stream's first cycle, or of a later one."""
    return LATER_SLOTS if number else FIRST_SLOTS


def learn_cycles(values: np.ndarray, clock: np.ndarray, periods: np.ndarray, interval: np.ndarray) -> Cycles:
    """Fit the candidate `periods` (cycles, streams), shortest first.

    Args:
        values: (rows, streams), with NaN after each stream's last.
        clock: Of each row.
        interval: The usual time between a stream's rows.
    """
    values, clock = np.ascontiguousarray(values.T), np.ascontiguousarray(clock.T)
    present = np.isfinite(values)
    clock = np.where(present, clock, clock[:, :1])
    span = clock.max(axis=1) - clock.min(axis=1) + interval
    fine = periods >= FEWEST_ROWS * interval
    alike = all((a == a[:1]).all() for a in (clock, present, np.where(fine, periods, np.inf).T))
    distinct = slice(1 if alike else None)
    cycles = []
    for number, period in enumerate(np.where(fine, periods, np.inf)):
        slot = slot_of(clock[distinct], period[distinct, None], slots_of(number))
        fold = ((clock[distinct] - clock[distinct, :1]) / period[distinct, None]).astype(np.int64) % FOLDS
        fineness = round(float(np.fmax.reduce(periods[0] / periods[number], initial=0)), 6) or 1.0
        possible = fine[number] & (span >= 1.95 * period)
        cycles.append(Phases(slots_of(number), slot, fold, present[distinct], fineness, possible))
    rows_of = np.maximum(present.sum(axis=1, keepdims=True), 1)

    def mean(a: np.ndarray) -> np.ndarray:
        # Unlike a plain sum, a masked one rounds alike however much padding follows a stream's rows.
        return a.sum(axis=1, keepdims=True, where=present) / rows_of

    def tamed(a: np.ndarray, limit: float) -> np.ndarray:
        for _ in range(2):  # the second pass finds what a far larger spike hid
            fence = limit * mean(np.abs(a))
            a = np.clip(a, -fence, fence)
        return a

    middles = (rows_of - np.array([[1, 0]])) // 2
    origin = np.nan_to_num(np.take_along_axis(np.sort(values, axis=1), middles, axis=1).mean(axis=1))
    x = np.where(present, values - origin[:, None], 0)
    cleaned = tamed(x, 8 * CLIP)
    for _ in range(2):  # the second pass is on rows clipped around the first one's profile
        level = mean(cleaned)
        profile = profile_of(cleaned - level, present, cycles)
        if not profile.used.any():
            break
        departures = x - level - profile.held_out
        sizes = np.abs(tamed(departures, 3 * CLIP))
        typical = np.maximum(mean(sizes), 1e-6 * mean(np.abs(profile.held_out)) + 1e-300)
        noise = profile_of(sizes / typical - 1, present, cycles)
        calm = 1 / np.maximum(1 + noise.held_out, LEAST_NOISE)
        # A stream with no cycle stays as it is, so that it gets the verdict that it would get alone.
        clipped = x - departures + np.clip(departures, -CLIP * typical / calm, CLIP * typical / calm)
        cleaned = np.where(profile.used.sum(axis=0)[:, None] > 0, clipped, cleaned)

    cyclic, count = profile.used.sum(axis=0) > 0, len(values)
    constants, tracking = trees.filled(count, Adjusting())
    held_out = np.zeros((2, *values.T.shape), np.float32)
    reference, noises, left = values.T, profile.tables, cleaned - level
    if cyclic.any():
        level, weight = level + origin[:, None], mean(calm**2)
        centre = mean(calm**2 * profile.held_out) / weight
        variance = mean(calm**2 * (profile.held_out - centre) ** 2) / weight
        # So that a change of some share, in a stream that is never negative, moves the adjusted one as much.
        expected = np.where(
            values.min(axis=1, initial=0, where=present)[:, None] < 0,
            1,
            np.maximum(level + profile.held_out, 0),
        )
        gain = mean(expected) / np.maximum(mean(calm * expected), 1e-300)
        rows = np.where(profile.used, periods, np.inf).min(axis=0) / interval
        rate = np.where(cyclic, 1 / np.maximum(rows, 48), 0)[:, None]
        fields = (
            level,
            np.where(cyclic[:, None], gain, 1),
            gain * typical,
            rate,
            centre,
            variance + 1e-300,
            weight,
        )
        constants = Adjustment(*(a[:, 0] for a in fields))
        machine = Machine(adjusted, Adjusting(constants, tracking), 3)
        reference = run_adjustment(machine, values.T, profile.held_out.T, noise.held_out.T)
        held_out[:] = profile.held_out.T * cyclic, noise.held_out.T * cyclic
        noises, left = (
            noise.tables,
            np.where(cyclic[:, None], (cleaned - level + origin[:, None] - profile.held_out) * calm, left),
        )
    short = fine & (span < 1.95 * periods) & (span > 0.3 * periods)
    return Cycles(
        np.where(profile.used | (cyclic & np.array([t.any(axis=1) for t in noises])), periods, np.nan),
        [table.T.astype(np.float32) for table in profile.tables],
        [(table.T * cyclic).astype(np.float32) for table in noises],
        constants,
        reference,
        (held_out[0], held_out[1]),
        _hinted(left * present, present, clock, np.where(short, periods, np.nan), cyclic),
    )


def tolerance_of(cycles: Cycles) -> np.ndarray:
    """How far each stream's level may stray from its profile, in its units. 0 if it has no cycle.

    A few weeks of reference cannot show the seasons. So the level may stray by a share of itself, or of three
    deviations of its cycle where the cycle is only a ripple on it or the stream goes below zero.
    """
    swing = 3 * np.sqrt(
        sum(np.ascontiguousarray(table.T).var(axis=1, dtype=float) for table in cycles.profiles)
    )
    level = np.abs(cycles.constants.level)
    return np.where(cycles.constants.rate > 0, DRIFT * np.minimum(swing, np.maximum(level, swing / 3)), 0)


def holiday_of(cycle: np.ndarray) -> np.ndarray:
    """For how many rows a moderate change may be only a holiday: two cycles, each of `cycle` rows.

    A stream with more than 50 rows in a cycle is sampled for quick answers, and does not wait.
    """
    return np.where(cycle <= 50, 2 * cycle, 0)


def _hinted(
    left: np.ndarray, present: np.ndarray, clock: np.ndarray, periods: np.ndarray, cyclic: np.ndarray
) -> np.ndarray:
    """The shortest of `periods` on whose scale what is `left` of a stream swings, or 0.

    A longer cycle is suspected only in a stream that has a shorter one.
    """
    wanted = np.zeros(len(left))
    for number, stream in np.argwhere(np.isfinite(periods))[::-1]:
        rows, period = present[stream], periods[number, stream]
        if cyclic[stream] == (number > 0):
            part = ((clock[stream, rows] - clock[stream, rows].min()) / period * 28).astype(int)
            sums, counts = np.bincount(part, left[stream, rows]), np.maximum(np.bincount(part), 1)
            explained = (sums**2 / counts).sum() / max((left[stream, rows] ** 2).sum(), 1e-300)
            chance = len(sums) / rows.sum()
            wanted[stream] = (
                period if explained - chance > (0.25 if number else 0.5) * (1 - chance) else wanted[stream]
            )
    return wanted


def day_in_rows(values: np.ndarray) -> float:
    """Which of DAYS_IN_ROWS one stream repeats over, or NaN. `values` has NaN where a row is missing.

    An estimated period would be a little off, and so drift out of phase over months. These are exact.
    """
    known = np.isfinite(values)
    x = np.where(known, values - np.median(values[known]), 0)
    x = np.clip(x, -6 * np.abs(x).mean(), 6 * np.abs(x).mean())
    x = (x - x[known].mean()) * known
    lags = [lag for lag in DAYS_IN_ROWS if 2 * lag <= len(x)]
    likeness = np.array(
        [[(x[lag:] * x[:-lag]).mean() for lag in (whole // 2, whole)] for whole in lags]
    ).reshape(-1, 2)
    scores = np.minimum(likeness[:, 1] - likeness[:, 0], 2 * likeness[:, 1])
    if not scores.max(initial=0) > 0.05 * (x**2).mean():
        return np.nan
    return lags[np.argmax(scores >= 0.8 * scores.max())]  # an odd multiple of the period scores as well
