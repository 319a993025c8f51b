"""Deciding, at an alarm or a review, whether a stream has come back or has begun a new segment.

A detector says only that something has happened. The stream's latest steps say since when, and how far it has gone.
A *state* is an array of sums, which add up over steps. A `Measure` knows what they mean.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np

from jaxdrift.lifecycle.segments import Boundary, Change, Span, course_of

BACK = 0.25  # of how far a stream had gone: once it is this near, it is back
BACK_IF_USUAL = 0.5  # or this near, where its reference strayed as far, or chance could
# Of a move: if the steps beside it differ more from their own side, it is a ramp and not a step.
STEADY = 1 / 3
DWARFS = 2.0  # the factor by which a move must exceed a change that has only just begun, to be a further one
KEPT_GAIN = 6  # horizons after which an improvement is the new normal, so that losing it is a change
SPIKE = 3  # a change of fewer steps has ended once the stream is back for this many

Cause = Literal["sudden", "drift", "review", "return"]  # "return" asks only whether the stream is back


class Steps(NamedTuple):
    """Some consecutive steps of one stream, with a state for each."""

    numbers: np.ndarray
    sums: np.ndarray

    def within(self, first: float, stop: float = np.inf) -> "Steps":
        part = slice(*np.searchsorted(self.numbers, [first, stop]))
        return Steps(self.numbers[part], self.sums[part])


class Split(NamedTuple):
    """A segment cut in two."""

    began: int  # the first step of the later part
    steps: int  # that the later part spans
    earlier: np.ndarray
    later: np.ndarray


class Measure(Protocol):
    """One stream, as far as its life cycle needs to know it."""

    @property
    def horizon(self) -> int:
        """The steps for which a change must hold to be lasting."""

    @property
    def cycle(self) -> int:
        """The steps in its shortest cycle, or 0."""

    @property
    def recent(self) -> Steps:
        """The latest steps, among which a segment may begin."""

    def state(self, span: Span | None) -> np.ndarray:
        """The sum over some steps, or over the reference."""

    def gap(self, first: np.ndarray, second: np.ndarray) -> float:
        """How far apart two states are."""

    def evidence(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        """Highest for the right one among the ways of splitting some steps, which lie along the first axis."""

    def chance(self, state: np.ndarray) -> float:
        """The gap that the noise in so few steps would give."""

    def wander(self) -> float:
        """The furthest that a horizon of the reference strayed from the rest of it."""

    def matters(self, before: np.ndarray, after: np.ndarray, alarmed: bool) -> bool:
        """Whether a move is worth telling of. One that raised no alarm must be beyond doubt."""

    def improves(self, before: np.ndarray, after: np.ndarray) -> bool:
        """Whether a move is for the better."""

    def is_seasonal(self, split: Split) -> bool:
        """Whether the later part is as the stream was at this time in an earlier year."""

    def differ(self, split: Split) -> bool:
        """Whether the parts of a change differ by more than its own steps do among themselves."""


def best_split(measure: Measure, start: np.ndarray, steps: Steps) -> Split:
    """The cut of `steps` whose sides differ most surely. The state `start` comes before them."""
    later = steps.sums[::-1].cumsum(axis=0)[::-1]
    earlier = start + later[0] - later
    evidence = np.nan_to_num(measure.evidence(earlier, later), nan=-np.inf)
    count = 1 + int(evidence[::-1].argmax())
    began = int(steps.numbers[-count])
    return Split(began, int(steps.numbers[-1]) + 1 - began, earlier[-count], later[-count])


def _is_back_all_round(measure: Measure, home: np.ndarray, split: Split, away: int, furthest: float) -> bool:
    """A change in the weekends alone has not ended just because the weekdays are as usual."""
    steps = measure.recent.within(split.began)
    last_seen = min(away, max(measure.cycle // 4, 1))  # the steps at which it was last away
    is_same = (steps.numbers - split.began + last_seen) % measure.cycle < last_seen
    same = steps.sums[is_same].sum(axis=0)
    return not is_same.any() or measure.gap(home, same) <= max(BACK_IF_USUAL * furthest, measure.chance(same))


def _repeats_its_cycle(measure: Measure, change: Change, split: Split) -> bool:
    """Whether the later part is as the same steps were a cycle earlier, in the same change."""
    first = split.began - measure.cycle
    same = measure.recent.within(first, first + min(split.steps, measure.cycle)).sums
    if first < change.after.first or not len(same):
        return False
    return measure.gap(same.sum(axis=0), split.later) < measure.gap(split.earlier, split.later) / 2


def is_back(measure: Measure, home: np.ndarray, split: Split, away: int) -> bool:
    """Whether the later part of a segment is in the state `home`, and its latest steps still are.

    The segment had been `away` for so many steps.
    """
    remaining, furthest = measure.gap(home, split.later), measure.gap(home, split.earlier)
    usual = max(measure.wander(), measure.chance(split.later))
    if remaining > np.clip(usual, BACK * furthest, BACK_IF_USUAL * furthest):
        return False
    if measure.cycle and not _is_back_all_round(measure, home, split, away, furthest):
        return False
    latest = measure.recent.within(split.began).sums[-(measure.horizon // 2) :].sum(axis=0)
    return measure.gap(home, latest) <= max(BACK_IF_USUAL * furthest, measure.chance(latest))


def steps_to_be_back(measure: Measure, away: int) -> float:
    """How long a stream that was `away` for so many steps must stay back, so that one that hovers has one change."""
    if away < SPIKE:
        return max(SPIKE, measure.cycle)
    return max(min(away, measure.horizon), measure.horizon // 2, measure.cycle)


def is_further_change(measure: Measure, change: Change, split: Split, alarmed: bool) -> bool:
    """Whether the later part of a change's segment is a change of its own, and not more of the same."""
    if not (measure.matters(split.earlier, split.later, alarmed) and measure.differ(split)):
        return False
    if _repeats_its_cycle(measure, change, split):
        return False
    before = measure.state(change.before)
    so_far, in_all = measure.gap(before, split.earlier), measure.gap(before, split.later)
    move = measure.gap(split.earlier, split.later)
    half = measure.horizon // 2
    if split.began - change.after.first < half:  # so few steps say little of where it stood
        return alarmed and move > DWARFS * max(so_far, measure.chance(split.earlier))
    if move > so_far and in_all > so_far / 2:
        return True

    def is_steady(side: np.ndarray, first: int) -> bool:
        beside = measure.recent.within(first, first + half).sums
        return len(beside) > 0 and measure.gap(side, beside.sum(axis=0)) < STEADY * move

    is_small = move < max(so_far, measure.gap(measure.state(None), split.earlier)) / 2
    if is_small or not is_steady(split.earlier, split.began - half):
        return False
    is_on_its_way_back = in_all < so_far / 2
    return not is_on_its_way_back or (split.steps >= measure.horizon and is_steady(split.later, split.began))


def _open_steps(measure: Measure, boundaries: Sequence[Boundary]) -> Steps:
    """Those at which a segment may begin. A return has vouched for all but the last few before it was found."""
    if not boundaries:
        return measure.recent
    last = boundaries[-1]
    vouched = last.found - measure.horizon // 2 if last.ends else last.began
    return measure.recent.within(max(last.began, vouched) + 1)


def _sudden_part(measure: Measure, steps: Steps, split: Split) -> Split:
    """Without the steps in front that have moved much less than the latest, and so are no part of a sudden change."""
    while split.steps > 1:
        if measure.gap(split.earlier, split.later) >= measure.gap(split.earlier, steps.sums[-1]) / DWARFS:
            break
        first = steps.within(split.began).sums[0]
        split = best_split(measure, split.earlier + first, steps.within(split.began + 1))
    return split


def _nearest_home(measure: Measure, in_force: list[Change], split: Split) -> int:
    """The change whose earlier state the later part is nearest. A stream cannot return to where it is already."""
    homes = [measure.state(change.before) for change in in_force]
    left = np.array([measure.gap(home, split.earlier) for home in homes])
    remaining = [measure.gap(home, split.later) for home in homes]
    return int(np.where(left >= BACK * left[-1], remaining, np.inf).argmin())


def new_boundary(measure: Measure, boundaries: Sequence[Boundary], cause: Cause) -> Boundary | None:
    """The return or the change that a stream gains at its latest step, if any."""
    steps = _open_steps(measure, boundaries)
    if not len(steps.numbers):
        return None
    now = int(steps.numbers[-1])
    course = course_of(boundaries, now + 1)
    in_force = course.in_force
    is_in_change = bool(boundaries) and not boundaries[-1].ends
    start = measure.state(
        Span(boundaries[-1].began, int(steps.numbers[0])) if is_in_change else course.standing
    )
    split = best_split(measure, start, steps)

    alarmed = cause in ("sudden", "drift")
    if in_force:
        depth = _nearest_home(measure, in_force, split)
        home, away = measure.state(in_force[depth].before), split.began - in_force[depth].after.first
        if is_back(measure, home, split, away):
            has_stayed = split.steps >= steps_to_be_back(measure, away)
            was_gain = away >= KEPT_GAIN * measure.horizon and measure.improves(home, split.earlier)
            if was_gain and (alarmed or has_stayed) and not measure.is_seasonal(split):
                return Boundary(split.began, now, sudden=cause == "sudden")
            return Boundary(split.began, now, ends=len(in_force) - depth) if has_stayed else None

    if cause == "return" or (not alarmed and split.steps < measure.horizon):
        return None
    if cause == "sudden":
        split = _sudden_part(measure, steps, split)
    if is_in_change:
        begins = is_further_change(measure, in_force[-1], split, alarmed)
    else:
        begins = measure.matters(start, split.later, alarmed)
    return (
        Boundary(split.began, now, sudden=cause == "sudden")
        if begins and not measure.is_seasonal(split)
        else None
    )
