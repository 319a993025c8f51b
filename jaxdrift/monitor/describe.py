"""What a stream's history says at an alarm, or at a review: which change it is, since when, and how large.

Detectors say when; the history says what. All here is pure, and works on many streams at once.
"""

from typing import NamedTuple

import numpy as np

from jaxdrift._core import trees
from jaxdrift.baseline.expectation import HORIZON, Traits
from jaxdrift.monitor.fit_step import CLEAR, Alarm, Step, fit_step, plain_step
from jaxdrift.monitor.history import Past
from jaxdrift.monitor.kinds import LASTING, LEVEL, LEVEL_DOWN, OPEN, PASSED, sign_of
from jaxdrift.monitor.measure import Before, Boundary, Change, Figures, figures_of, is_near, measured
from jaxdrift.monitor.sudden import RUN
from jaxdrift.monitor.track import MOVE_PER_DEVIATION, Track, track_of

SIGNIFICANT = 3.0  # standard errors
DISTINCT = 1.5  # deviations at which a step is a change of its own, and not more of a lasting one
DWARFS = 3.0  # the factor by which a step must exceed a change that is still open, to take its place
SHORT = 16  # observations: a level that held for fewer is not where a stream was
INFLATED = 2.0  # times the deviation before a change, beyond which that of the reference is not believed
AFTERMATH = 3  # horizons after a change has passed, in which a detector may still be answering to it
UNHEARD = 32  # observations for which a plain step has held. A listening detector has alarmed by then.
AUDIBLE = 1.0  # of the reference's deviation. A smooth stream that wanders takes many smaller steps.


class Description(NamedTuple):
    change: Change  # the stream's latest, from now on
    opened: np.ndarray  # whether that is a new one
    previous: Figures  # if so, the last word on the one before it
    told: Figures  # of what the alarm is about
    began: Boundary  # likewise
    repeats: np.ndarray  # whether the alarm is only the latest change again, or its return


def aftermath(horizon: np.ndarray) -> np.ndarray:
    """AFTERMATH in observations."""
    return AFTERMATH * np.maximum(horizon, HORIZON)


def _begun(track: Track, traits: Traits, old: Change, step: Step, alarm: Alarm) -> Change:
    """The change that `step` would begin."""
    level, move = track.mean(np.array([track.level, track.move]), step.earlier)
    level = np.where(step.measure == LEVEL, step.before, level)
    noise = track.deviation(level, step.earlier)
    # The reference knows the deviation best, unless spikes that the stream no longer has blew it up.
    scale = traits.usual.scale
    shown = (noise > 0) & ((track.weight * step.earlier).sum(axis=1) >= SHORT)
    noise = np.where(np.isnan(scale), noise, np.where(shown, np.minimum(scale, INFLATED * noise), scale))
    distance = MOVE_PER_DEVIATION * noise
    before = Before(
        np.where(np.isnan(level), step.after, level), np.where(np.isnan(move), old.move, move), distance
    )
    boundary = Boundary.at(track, step.entry)
    blip = boundary.number - old.boundary.number < np.minimum(SHORT, traits.horizon)
    return old._replace(
        serial=old.serial + 1,
        boundary=boundary,
        before=trees.choose(blip, old.before, before),
        noise=noise,
        figures=trees.filled(len(level), Figures())._replace(sudden=alarm.sudden),
    )


def _is_return(old: Change, step: Step) -> np.ndarray:
    """Whether `step` takes the stream back to where it was before the change `old`, and not far past that."""
    of_level = step.measure == LEVEL
    origin = np.where(of_level, old.before.level, old.before.move)
    shift = np.where(of_level, old.level, old.move) - origin
    noise = np.fmax(old.noise, step.noise)
    alike = of_level == (old.figures.kind <= LEVEL_DOWN)
    return alike & is_near(step.after, origin, shift, noise) & is_near(step.after, origin, -shift, noise)


def _opens(track: Track, traits: Traits, old: Change, step: Step, alarm: Alarm) -> np.ndarray:
    """Whether each alarm begins a new change. That depends on what has become of the latest one, `old`.

    - Still followed: the step must be distinct from it, replace it, and not be its return.
    - Lasting and settled: any step will do, except more of a rise that goes on.
    - Passed: likewise, but just afterwards the step must be significant and lead away from the level.
    """
    outcome = old.figures.outcome
    significant = (step.evidence > SIGNIFICANT) | step.exceeds(CLEAR)
    onward = old.figures.ongoing & (np.sign(step.rise) == sign_of(old.figures.kind))
    least = np.where(((outcome == LASTING) & ~onward) | alarm.sudden, DISTINCT, CLEAR)
    standing = np.where(step.measure == LEVEL, old.level, old.move)
    distinct = significant & step.exceeds(least) & (np.abs(step.after - standing) > least * step.noise)

    # Until a change is lasting, the stages by which it builds up or ebbs are part of it.
    origin = np.where(step.measure == LEVEL, old.before.level, old.before.move)
    overshoots = (step.after - origin) * sign_of(old.figures.kind) < 0
    dwarfs = np.abs(step.rise) > DWARFS * np.abs(old.figures.after - old.figures.before)
    replaces = (outcome == LASTING) | overshoots | dwarfs
    if_followed = distinct & replaces & ~_is_return(old, step)
    if_settled = distinct | ~onward
    lately = track.now - old.boundary.number < aftermath(traits.horizon)
    leaves = np.abs(step.after - standing) > np.abs(step.rise) / 2
    if_passed = (significant & leaves) | ~lately
    return alarm.raised & np.where(
        old.followed, if_followed, np.where(outcome == LASTING, if_settled, if_passed)
    )


def _replaced(old: Change, new: Change, step: Step) -> Figures:
    """The last word on a change whose place a `new` one takes."""
    ends = (old.figures.outcome == OPEN) | ((old.figures.outcome == LASTING) & _is_return(old, step))
    return old.figures._replace(
        outcome=np.where(old.figures.outcome == OPEN, PASSED, old.figures.outcome),
        ongoing=np.zeros(len(ends), bool),
        ended_time=np.where(ends, new.boundary.time, old.figures.ended_time),
    )


def _reversed(figures: Figures) -> Figures:
    opposite = figures.kind + sign_of(figures.kind)
    return figures._replace(kind=opposite, before=figures.after, after=figures.before)


def reviewed(past: Past, traits: Traits, change: Change) -> Change:
    """Each followed `change`, as the rows so far show it."""
    with np.errstate(all="ignore"):
        track = track_of(past, traits, change.level, change.move, np.zeros(len(past.size), bool))
        return measured(track, traits, change, track.now)


def unheard(past: Past, traits: Traits, old: Change) -> Alarm:
    """An alarm for each stream with a plain, new step that raised none.

    After an alarm a detector spends a while learning where the stream is, and takes a step in that time for normal.
    """
    with np.errstate(all="ignore"):
        track = track_of(past, traits, old.level, old.move, np.zeros(len(past.size), bool))
        step, age = plain_step(track, traits, old.boundary.number, aftermath(traits.horizon))
        missed = (age >= UNHEARD) & (np.abs(step.rise) > AUDIBLE * traits.usual.scale)
        alarm = Alarm(missed, np.zeros(len(age), bool), age, step.measure, np.sign(step.rise))
        return alarm._replace(raised=_opens(track, traits, old, step, alarm))


def describe(past: Past, traits: Traits, old: Change, alarm: Alarm) -> Description:
    """Decide whether each alarm is a new change, more of the latest one, or its return."""
    with np.errstate(all="ignore"):
        track = track_of(past, traits, old.level, old.move, alarm.sudden | (alarm.age < RUN))
        step = fit_step(track, traits, old.boundary.number, alarm)
        opened = _opens(track, traits, old, step, alarm)
        new = _begun(track, traits, old, step, alarm)
        new = measured(track, traits, new, track.now, new=True)
        returns = old.followed & _is_return(old, step)
        if old.followed.any():
            until = np.where(opened, new.boundary.number, track.now)
            old = trees.choose(old.followed, measured(track, traits, old, until), old)
        previous = _replaced(old, new, step)
        if opened.all():
            return Description(new, opened, previous, new.figures, new.boundary, ~opened)

        # An alarm with no step of its own is about the latest change: its beginning, or else its end.
        has_step = opened | (step.evidence > SIGNIFICANT) | step.exceeds(CLEAR)
        passed = old.figures.outcome == PASSED
        own = figures_of(track, new, traits, step.measure, step.before, step.after)
        latest = trees.choose(passed, _reversed(old.figures), old.figures)
        told = trees.choose(opened, new.figures, trees.choose(has_step, own, latest))
        began = trees.choose(has_step, new.boundary, old.boundary)
        repeats = ~opened & (returns | passed | (old.figures.sudden & ~step.exceeds(DISTINCT)))
        sudden = old.figures.sudden | (alarm.sudden & ~repeats)
        old = old._replace(figures=old.figures._replace(sudden=sudden))
        return Description(trees.choose(opened, new, old), opened, previous, told, began, repeats)
