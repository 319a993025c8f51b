"""Measuring a change on the rows since it began, and judging whether the stream has come back."""

from typing import Any, NamedTuple

import numpy as np

from jaxdrift._core import trees
from jaxdrift.baseline.expectation import Traits
from jaxdrift.monitor.fit_step import CLEAR, FEWEST, MOVE_NOISE
from jaxdrift.monitor.kinds import DISTANCE, LASTING, LEVEL, MOVE, OPEN, PASSED, kind_of
from jaxdrift.monitor.track import MOVE_PER_DEVIATION, PEAK, Track, at_entry

SETTLED = 10  # horizons after which a change stays lasting, even if it ends
SMALLEST = 0.25  # deviations: a smaller shift is no lasting change
NEGLIGIBLE = 0.003  # of the level: nobody would notice less, however steady the stream is
SPREAD_WEIGHT = 0.35  # against a shift of level. Counts that rise also spread, and that is a change of level.
MISFIT = 2.0  # the factor by which the distance from a profile must grow to count
NEAR = 1.5  # deviations from where it was, within which a stream is back
NEAR_SHARE = 0.1  # or this share of the change, if that is more
NEAR_SPREAD = 0.5  # a spread is back within this share of what it was
ONWARD = 0.15  # the share of a change by which its latest quarter must be further, for it to be going on
ONWARD_ERRORS = 8.0  # and the standard errors of its mean: about 3 of a difference between two quarters
ROUNDING = 1e-6  # profiles are float32, so what is left of a row that was 0 is up to this share of them
MOST_DOUBLINGS = 10.0  # in the size of a change of spread, which may be to or from 0


class Figures(NamedTuple):
    """What is told of a change."""

    kind: Any = 0
    before: Any = np.nan
    after: Any = np.nan
    size: Any = np.nan  # in deviations, or in doublings of the spread
    rank: Any = np.nan  # the same with a least deviation, by which changes are compared
    share: Any = np.inf  # of the level
    length: Any = 1.0  # in horizons
    outcome: Any = OPEN
    ongoing: Any = False
    sudden: Any = False
    ended_time: Any = np.nan


class Boundary(NamedTuple):
    """The row at which a change began or ended."""

    number: Any = -(2**62)  # among the observations
    row: Any = 0
    time: Any = np.nan

    @classmethod
    def at(cls, track: Track, entry: np.ndarray) -> "Boundary":
        return cls(*(at_entry(field, entry) for field in (track.first, track.row, track.time)))


class Before(NamedTuple):
    """Each measure just before a change."""

    level: Any = np.nan
    move: Any = np.nan
    distance: Any = np.nan


class Change(NamedTuple):
    """A stream's latest change."""

    serial: Any = 0  # 0 if it has had none
    followed: Any = False  # until it has passed or settled
    boundary: Boundary = Boundary()  # its beginning, or its end once it has passed
    before: Before = Before()
    noise: Any = np.nan  # the stream's deviation at the time
    shape: Any = 0.0  # the means of the track's `shape` and `busy` during it
    busy: Any = 1.0
    level: Any = np.nan  # where the stream now stands
    move: Any = np.nan
    figures: Figures = Figures()


def figures_of(
    track: Track, change: Change, traits: Traits, measure: np.ndarray, before: Any, after: Any
) -> Figures:
    """The figures of a move in one `measure`. Levels become the values that rows have at those levels."""
    of_level = measure == LEVEL
    offset = change.shape - np.nan_to_num(traits.usual.level) * (change.busy - 1)
    rise = np.abs(after - before)
    scale = change.noise
    level = np.abs(change.before.level)
    doublings = np.fmin(np.abs(np.log2(after / before)), MOST_DOUBLINGS)
    least = np.maximum(scale, NEGLIGIBLE * np.where(level > 0, level, rise))
    # Traffic is rougher when it is heavier. Allowing for that, a recovery ranks no higher than the fall before it.
    least *= np.where(traits.proportional & of_level, np.maximum(after / traits.usual.level, 1), 1)
    values = np.clip(offset + change.busy * np.array([before, after]), *track.bounds)
    values[np.abs(values) < ROUNDING * np.abs(track.shape).max(axis=1)] = 0
    return change.figures._replace(
        kind=kind_of(measure, after - before),
        before=np.where(of_level, values[0], before),
        after=np.where(of_level, values[1], after),
        size=np.where(scale > 0, np.where(of_level, rise / scale, doublings), np.nan),
        rank=np.where(of_level, rise / least, doublings * np.minimum(rise / least, 1)),
        share=np.where(rise > 0, rise / level, 0),
    )


def is_near(value: Any, before: Any, shift: Any, noise: Any) -> np.ndarray:
    """Whether a stream that had moved by `shift` is back, or further, when it stands at `value`."""
    near = np.minimum(np.abs(shift) / 2, np.maximum(NEAR * noise, NEAR_SHARE * np.abs(shift)))
    return np.sign(shift) * (value - before) < near


def _strongest(track: Track, after: np.ndarray, before: np.ndarray, traits: Traits) -> np.ndarray:
    """The measure that has changed most, from the (measures, streams) means."""
    strength = np.abs(after - before)
    strength[LEVEL + 1 :] *= SPREAD_WEIGHT
    # The row in which a nightly job runs multiplies a shift of level, and with it the moves into and out of that row.
    peak = track.busy.max(axis=1)
    strength[LEVEL + 1 :] /= np.where(peak > PEAK, peak, 1)
    strength[DISTANCE] *= (traits.cycle > 0) & (after[DISTANCE] > MISFIT * before[DISTANCE])
    return np.nan_to_num(strength).argmax(axis=0)


def _return(
    track: Track,
    traits: Traits,
    series: np.ndarray,
    during: np.ndarray,
    before: Any,
    noise: Any,
    rough: Any,
    doubt: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest entry at which the stream came back, and the share of the proof of that which has come.

    `noise` is as for `is_near`, and `rough` is the larger deviation of `series`, before the change or since.
    After a change that lasted, the rows since must be near by a margin of `doubt` over the root of their number.
    """
    weight = track.weight * during
    upto = weight.cumsum(axis=1)
    total = ((series - before[:, None]) * weight).cumsum(axis=1)
    last = np.where(upto > 0, total**2 / upto, -1).argmax(axis=1)
    length = at_entry(upto, last)
    shift = at_entry(total, last) / length
    back = upto[:, -1] - length
    since = before + (total[:, -1] - at_entry(total, last)) / back
    since += np.sign(shift) * doubt / np.sqrt(back) * (length >= traits.horizon)

    # The longer a change has held, and the less clear it is, the longer its return must hold.
    least = np.where(np.abs(shift) > CLEAR * rough, FEWEST, np.inf)
    needed = np.minimum(np.maximum(length / 4, np.minimum(least, traits.horizon / 2)), traits.horizon)
    # What comes at the same hours every day has not passed in between.
    needed = np.maximum(needed, np.minimum(traits.cycle, 3 * length))
    entry = np.minimum(last + 1, series.shape[1] - 1)
    return entry, np.where(is_near(since, before, shift, noise), back / needed, 0)


def measured(track: Track, traits: Traits, change: Change, until: np.ndarray, new: bool = False) -> Change:
    """`change` as the observations before the number `until` show it. One that is `new` cannot have passed."""
    start = change.boundary.number
    during = (track.first >= start[:, None]) & (track.first < until[:, None])
    every = np.array([track.level, track.move, track.distance(change.before.level)])
    befores = np.array(change.before)
    means = track.mean(every, during)
    measure = _strongest(track, means, befores, traits)
    streams = np.arange(len(measure))
    series = every[measure, streams]
    before = befores[measure, streams]
    after = means[measure, streams]
    noise = np.where(measure == LEVEL, change.noise, MOVE_NOISE * before)

    length = (until - start) / traits.horizon
    due = length >= 1
    outcome = change.figures.outcome
    ongoing = np.zeros(len(measure), bool)
    end = change.boundary
    if not new:
        rough = np.where(measure == LEVEL, means[MOVE] / MOVE_PER_DEVIATION, MOVE_NOISE * after)
        rough = np.fmax(noise, rough)
        near = np.where(measure == LEVEL, noise, NEAR_SPREAD / NEAR * before)
        entry, proof = _return(track, traits, series, during, before, near, rough, 2 * noise)
        per_noise = np.sqrt(traits.usual.dependence / (track.weight * during).sum(axis=1))
        certain = np.abs(after - before) > 2 * noise * per_noise
        faded = np.abs(after - before) <= SMALLEST * noise
        passed = (proof >= 1) | (due & faded) | ((length >= SETTLED) & ~certain)
        outcome = np.where(passed, PASSED, np.where(due & certain & (proof < 0.5), LASTING, outcome))
        end = trees.choose(passed, Boundary.at(track, entry), end)
        during &= ~passed[:, None] | (track.first < np.maximum(end.number, start + 1)[:, None])

        # In a ramp, the mean since the beginning is a level that the stream has left behind.
        quarter = (until - start)[:, None] / 4
        middle = track.first + track.size / 2
        latest = during & (middle > until[:, None] - quarter)
        previous = during & ~latest & (middle > until[:, None] - 2 * quarter)
        after, recently, earlier = track.mean(series, np.array([during, latest, previous]))
        doubt = ONWARD_ERRORS * rough * per_noise
        margin = np.sign(after - before) * np.maximum(ONWARD * np.abs(after - before), doubt)
        ongoing = due & ~passed & ((recently - earlier) / margin > 1)
        after = np.where(due & ~passed & ((recently - after) / margin > 1), recently, after)
        length = np.where(passed, (end.number - start) / traits.horizon, length)

    rows = track.size * during
    shape, busy = (np.array([track.shape, track.busy]) * rows).sum(axis=2) / rows.sum(axis=1)
    # A stream with a trend is told as it was around the change, however far it has grown since.
    frozen = traits.trending & (change.figures.length >= 1) & (not new)
    shifted = (measure == LEVEL) & (outcome != PASSED)
    revised = change._replace(
        followed=(outcome != PASSED) & ((length < SETTLED) | ongoing),
        boundary=end,
        shape=np.where(frozen, change.shape, shape),
        busy=np.where(frozen, change.busy, busy),
        level=np.where(shifted, after, change.before.level),
        move=np.where(outcome == PASSED, change.before.move, means[MOVE]),
    )
    figures = figures_of(track, revised, traits, measure, before, after)._replace(
        length=length,
        outcome=outcome,
        ongoing=ongoing,
        ended_time=np.where(outcome == PASSED, end.time, np.nan),
    )
    return trees.choose(np.isfinite(after), revised._replace(figures=figures), change)
