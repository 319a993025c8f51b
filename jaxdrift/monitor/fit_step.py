"""Finding the step that an alarm is about."""

from typing import Any, NamedTuple

import numpy as np

from jaxdrift.baseline.expectation import HORIZON, Traits
from jaxdrift.monitor.history import ROWS
from jaxdrift.monitor.kinds import LEVEL, MOVE
from jaxdrift.monitor.track import Track, at_entry

REACH = 3  # times the age that an alarm gives its change: how far back a step is looked for
NEAREST = 24  # observations that are looked at, at the least
UNTOLD_REACH = 10  # horizons, where the detector gives no age
BEFORE = 2  # horizons before a step that say where the stream was
LATELY = 0.5  # horizons that do so if their mean differs from that,
MOVED = 0.1  # by a deviation and by this share of the step
FEWEST = 8  # observations that show a stream's noise
CLEAR = 3.0  # deviations at which a step is plain to the eye
MOVE_NOISE = 0.75  # the deviation of one move, as a share of their mean


class Alarm(NamedTuple):
    """What is known of a look's cause. A look that is only a review has no alarm `raised`."""

    raised: Any = False
    sudden: Any = False
    age: Any = 0.0  # about how many observations the change spans, or 0 if the detector does not tell
    measure: Any = LEVEL
    sign: Any = 0.0  # of the change, or 0 likewise


class Step(NamedTuple):
    entry: np.ndarray  # the first after the step
    measure: np.ndarray  # LEVEL or MOVE
    before: np.ndarray  # of that measure
    after: np.ndarray
    noise: np.ndarray  # its deviation before the step
    evidence: np.ndarray  # the step in standard errors
    abrupt: np.ndarray  # whether a step fits better than a slope
    earlier: np.ndarray  # the stretch before it

    @property
    def rise(self) -> np.ndarray:
        return self.after - self.before

    def exceeds(self, deviations: Any) -> np.ndarray:
        return self.abrupt & (np.abs(self.rise) > deviations * self.noise)


def _best_split(track: Track, series: np.ndarray, window: np.ndarray, sign: np.ndarray) -> tuple[Any, Any]:
    """The entry at which one step fits `series` best in the `window`, and whether it beats a straight line."""
    weight = track.weight * window
    upto = weight.cumsum(axis=1)
    whole = upto[:, -1:]
    centred = (series - (series * weight).sum(axis=1, keepdims=True) / whole) * weight
    rise = -centred.cumsum(axis=1)[:, :-1]
    balance = (upto * (whole - upto) / whole)[:, :-1]
    gain = np.where((balance > 0) & (rise * sign[:, None] >= 0), rise**2 / balance, -1)

    middle = track.first + track.size / 2
    middle = middle - (middle * weight).sum(axis=1, keepdims=True) / whole
    line = (centred * middle).sum(axis=1) ** 2 / (weight * middle**2).sum(axis=1)
    last = gain.shape[1]  # of equally good splits the latest is taken, and so the last entry if there is none
    return last - gain[:, ::-1].argmax(axis=1), gain.max(axis=1) > line


def _fitted(
    track: Track, traits: Traits, since: np.ndarray, span: Any, measure: np.ndarray, sign: np.ndarray
) -> Step:
    # The move into a boundary's own row is the jump of the change that began or ended there.
    allowed = track.first >= (since + (measure == MOVE))[:, None]
    ends = track.first + track.size
    of_moves = measure == MOVE
    series = np.where(of_moves[:, None], track.move, track.level)
    entry, abrupt = _best_split(track, series, allowed & (ends > (track.now - span)[:, None]), sign)

    start = at_entry(track.first, entry)[:, None]
    later = track.first >= start
    earlier = allowed & ~later & (ends > start - BEFORE * traits.horizon[:, None])
    # If the stream had moved in that time too, only the last part of it says where the stream was.
    lately = earlier & (ends > start - LATELY * traits.horizon[:, None])
    overall, recently, after = track.mean(series, np.array([earlier, lately, later]))
    scatter = track.deviation(recently, lately)
    moved = np.abs(recently - overall) > np.maximum(MOVED * np.abs(after - overall), scatter)
    earlier = np.where((moved & ~of_moves)[:, None], lately, earlier)
    sides = np.array([earlier, later])
    before, after = track.mean(series, sides)
    before = np.where(np.isnan(before), at_entry(series, entry - 1), before)
    count_before, count_after = (track.weight * sides).sum(axis=2)

    noise = track.deviation(before, earlier)
    noise = np.where(count_before >= FEWEST, noise, np.fmax(noise, traits.usual.scale))
    noise = np.where(of_moves, MOVE_NOISE * np.minimum(before, after), noise)
    widest = np.where(of_moves, MOVE_NOISE * np.maximum(before, after), noise)
    error = widest * np.sqrt(traits.usual.dependence * (1 / count_before + 1 / count_after))
    return Step(entry, measure, before, after, noise, np.abs(after - before) / error, abrupt, earlier)


def _stays_together(track: Track, step: Step) -> np.ndarray:
    """Whether `step` is clear beside the scatter of the rows since it."""
    since = track.first >= at_entry(track.first, step.entry)[:, None]
    return np.abs(step.rise) > CLEAR * track.deviation(step.after, since)


def plain_step(track: Track, traits: Traits, since: np.ndarray, span: Any) -> tuple[Step, np.ndarray]:
    """The best step of level among the latest `span` observations, and its age if it is plain on both sides, or 0."""
    count = len(since)
    step = _fitted(track, traits, since, span, np.full(count, LEVEL), np.zeros(count))
    is_plain = step.exceeds(CLEAR) & _stays_together(track, step)
    is_plain &= (track.size * step.earlier).sum(axis=1) >= FEWEST
    return step, (track.now - at_entry(track.first, step.entry)) * is_plain


def fit_step(track: Track, traits: Traits, since: np.ndarray, alarm: Alarm) -> Step:
    """The step behind each alarm, among the observations from the number `since` on.

    A clear step in the level of the latest rows is the answer, whatever the detector took it for. A smaller
    change needs a longer view, and is looked for in the measure and the direction that the detector names.
    """
    told = alarm.age > 0
    of_level = alarm.measure == LEVEL
    span = np.where(told, np.clip(REACH * alarm.age, NEAREST, ROWS), ROWS)
    near = _fitted(track, traits, since, span, np.full(len(told), LEVEL), alarm.sign * of_level)
    is_clear = near.exceeds(CLEAR)
    if not of_level.all():
        # The first rows of a wider spread can look like a step, but they do not stay together.
        rows = track.now - at_entry(track.first, near.entry)
        is_clear &= of_level | (_stays_together(track, near) & (rows >= 3))
    is_clear |= alarm.sudden | ~alarm.raised
    if is_clear.all():
        return near
    span = np.where(told, REACH * np.maximum(alarm.age, HORIZON / 2), UNTOLD_REACH * traits.horizon)
    wide = _fitted(track, traits, since, span, alarm.measure, alarm.sign)
    return Step(*(np.where(is_clear, a.T, b.T).T for a, b in zip(near, wide, strict=True)))
