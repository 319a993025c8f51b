"""Following one column from change to change, on the sums of its latest windows.

The monitor says when the column's distance has risen. The windows' own counts say since when, and by how much. Once a
change is lasting, the distance is taken from the column's new state, so that a further move in any direction shows.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxdrift.models.columns.kind import Column
from jaxdrift.models.diagnose.told import Told
from jaxdrift.monitor.kinds import LASTING, OPEN, PASSED
from jaxdrift.monitor.measure import SETTLED

REACH = 2  # horizons of windows that are kept
KEPT = 200  # changes of one column
NOISE = 0.5  # over the root of the rows: about what chance adds to an effect
UNALARMED = 0.05  # the least effect of a change that a review finds with no alarm,
WANDER = 1.5  # and likewise this many times the most that a stretch of the reference strayed from the rest
SURE = 4.0  # the distance between the parts of a change from which they may be two
DWARFS = 2.0  # the factor by which a move must exceed a change that is still open, to take its place


class Recent(NamedTuple):
    """A column's latest windows. They are numbered among those of its model that have rows."""

    sums: np.ndarray
    times: np.ndarray
    now: int  # the number of the next

    def since(self, number: int) -> "Recent":
        start = max(len(self.sums) - (self.now - number), 0)
        return Recent(self.sums[start:], self.times[start:], self.now)


class Step(NamedTuple):
    number: int
    time: float
    earlier: np.ndarray
    later: np.ndarray


@dataclasses.dataclass(frozen=True)
class Change:
    began: int
    began_time: float
    index: int  # of the window that alarmed
    time: float
    before: np.ndarray
    after: np.ndarray
    upto: int  # the first window that is not in `after`
    size: float  # the distance of a window at the alarm
    sudden: bool
    outcome: int = OPEN
    ended_time: float = np.nan
    incident: int = 0  # if an earlier release gave it
    told: Told | None = None  # likewise, where it kept no sums


def best_step(metric: Column, start: np.ndarray, recent: Recent) -> Step:
    """The split of `recent` whose sides differ most surely. The sums `start` come before it."""
    later = recent.sums[::-1].cumsum(axis=0, dtype=float)[::-1]
    earlier = start + later[0] - later
    gains = metric.evidence(earlier, later)
    split = len(gains) - 1 - int(gains[::-1].argmax())
    return Step(recent.now - len(gains) + split, float(recent.times[split]), earlier[split], later[split])


def wander_of(metric: Column, reference: np.ndarray, horizon: int) -> float:
    """The largest effect between a horizon of the `reference`'s windows and the rest of them."""
    length = max(min(horizon, len(reference) // 3), 1)
    stretches = np.add.reduceat(reference, np.arange(0, len(reference) - length + 1, length))
    return float(metric.effect(reference.sum(axis=0) - stretches, stretches).max())


@dataclasses.dataclass
class Follower:
    metric: Column
    horizon: int  # windows for which a change must hold, and between reviews
    least: float  # the effect that is worth an alarm
    wander: float
    calm: float  # the mean distance of the reference's windows
    reference: np.ndarray
    usual: np.ndarray  # what a new change is told against: the reference, or the state after the last change
    standing: np.ndarray  # what a window's distance is taken from
    recent: np.ndarray
    since: int  # the first window that may begin a change
    unsettled: bool = False  # whether it has moved with no change to tell of, and so is reviewed
    changes: list[Change] = dataclasses.field(default_factory=list)

    @property
    def current(self) -> Change | None:
        return self.changes[-1] if self.changes and np.isnan(self.changes[-1].ended_time) else None

    @property
    def is_home(self) -> bool:
        """Whether distances are taken from the usual state."""
        return np.array_equal(self.standing, self.usual)

    def _is_large(self, before: np.ndarray, after: np.ndarray, least: float) -> bool:
        noise = NOISE / np.sqrt(self.metric.size(after))
        return bool(not least or self.metric.effect(before, after) >= least + noise)

    def _distance(self, state: np.ndarray, recent: Recent) -> float:
        """The mean over some windows, less what is usual."""
        return float(np.nan_to_num(self.metric.distance(state, recent.sums.astype(float))).mean()) - self.calm

    def _is_back(self, home: np.ndarray, change: Change, step: Step, recent: Recent) -> bool:
        """Both the effect and the distance must say so, since a few windows overstate an effect."""
        halved = self.metric.effect(home, step.later) < self.metric.effect(home, step.earlier) / 2
        return bool(halved and not self._distance(home, recent.since(step.number)) > max(change.size / 3, 1))

    def revised(self, change: Change, recent: Recent) -> tuple[Change, Step | None, np.ndarray | None]:
        """`change` as the windows so far show it, the best step within it, and the state that it has come back to."""
        after = change.after + recent.since(change.upto).sums.sum(axis=0, dtype=float)
        held = recent.now - change.began >= self.horizon
        change = dataclasses.replace(change, after=after, upto=recent.now)
        own = recent.since(max(change.began + 1, self.since))
        if not len(own.sums):
            return change, None, None
        step = best_step(self.metric, after - own.sums.sum(axis=0, dtype=float), own)
        home = next(
            (each for each in (change.before, self.reference) if self._is_back(each, change, step, recent)),
            None,
        )
        length = step.number - change.began
        if home is None:
            return dataclasses.replace(change, outcome=LASTING if held else change.outcome), step, None
        if recent.now - step.number < np.clip(length, self.horizon / 2, self.horizon):
            return change, step, None  # it may be coming back
        outcome = LASTING if length >= SETTLED * self.horizon else PASSED
        return (
            dataclasses.replace(change, after=step.earlier, outcome=outcome, ended_time=step.time),
            step,
            home,
        )

    def latest(self, recent: Recent) -> list[Change]:
        """The changes, with a last look at the current one. The state stays as it is."""
        return (
            self.changes
            if self.current is None
            else [*self.changes[:-1], self.revised(self.current, recent)[0]]
        )

    def look(self, recent: Recent, alarm: bool, sudden: bool = False) -> Change | None:
        """At an `alarm`, or else at a review. Returns the change that it begins, if any."""
        if self.current is not None:
            self.changes[-1], step, home = self.revised(self.current, recent)
            if step is None:
                return None
            if home is None:
                return (
                    self._begin(step.earlier, step, recent, sudden)
                    if self._moves_on(step, recent, alarm, sudden)
                    else None
                )
            self._come_back(step, home)
            alarm = sudden  # distances were taken from where it had stood, so the return itself explains the alarm
        own = recent.since(self.since)
        if not len(own.sums):
            return None
        step = best_step(self.metric, self.usual, own)
        if alarm:
            begins = (
                self._is_large(self.usual, step.later, self.least)
                or self.metric.describe(self.usual, step.later).urgent
            )
        else:
            begins = self._is_plain(self.usual, step, recent)
        self.unsettled |= alarm
        return self._begin(self.usual, step, recent, sudden) if begins else None

    def _is_plain(self, before: np.ndarray, step: Step, recent: Recent) -> bool:
        """Whether a step is beyond doubt, though no alarm speaks for it."""
        least = max(self.least, UNALARMED, WANDER * self.wander)
        return recent.now - step.number >= self.horizon and self._is_large(before, step.later, least)

    def _moves_on(self, step: Step, recent: Recent, alarm: bool, sudden: bool) -> bool:
        """Whether a step within the current change is a change of its own."""
        change = self.changes[-1]
        pairs = (change.before, step.earlier), (step.earlier, step.later), (change.before, step.later)
        so_far, move, in_all = (float(self.metric.effect(*pair)) for pair in pairs)
        if not (
            self._is_large(step.earlier, step.later, self.least)
            if alarm
            else self._is_plain(step.earlier, step, recent)
        ):
            return False
        if not self.metric.distance(step.earlier, step.later) > self.calm + SURE:
            return False  # a larger window is further from where the column was, and so may alarm again
        if in_all < so_far / 2 or self.metric.effect(self.reference, step.later) < move / 2:
            return False  # it may be coming back
        if step.number - change.began < self.horizon / 2:  # so few windows say little of where it stood
            return alarm and move > DWARFS * so_far
        # A smaller move onward, or part of the way back, is more of the same change.
        in_line = abs(in_all - so_far) > move / 2
        return move > so_far or (sudden and move > so_far / 2) or (not in_line and move > so_far / 2)

    def _come_back(self, step: Step, home: np.ndarray) -> None:
        if home is self.reference:
            self.changes = [
                dataclasses.replace(each, ended_time=step.time) if np.isnan(each.ended_time) else each
                for each in self.changes
            ]
        self.usual = home
        self.since = step.number
        self.unsettled = True

    def _begin(self, before: np.ndarray, step: Step, recent: Recent, sudden: bool) -> Change:
        if (old := self.current) is not None:
            held = step.number - old.began >= self.horizon
            outcome, ended_time = (LASTING, np.nan) if held else (PASSED, step.time)
            self.changes[-1] = dataclasses.replace(
                old, after=step.earlier, outcome=outcome, ended_time=ended_time
            )
            before = before if held else old.before
        change = Change(
            began=step.number,
            began_time=step.time,
            index=recent.now - 1,
            time=float(recent.times[-1]),
            before=before,
            after=step.later,
            upto=recent.now,
            size=max(self._distance(before, recent.since(step.number)), 0),
            sudden=sudden,
        )
        self.changes = [*self.changes[1 - KEPT :], change]
        self.since = step.number
        return change

    def review(self, recent: Recent) -> Change | None:
        """Once in each horizon. It also moves the state that distances are taken from."""
        if self.current is None and not self.unsettled:
            return None
        begun = self.look(recent, alarm=False)
        own = recent.since(self.since).sums
        lately = own.sum(axis=0, dtype=float)
        if self.current is None and not (
            len(own) >= self.horizon and self._is_large(self.usual, lately, self.wander)
        ):
            self.standing = self.usual
            self.unsettled = len(own) < REACH * self.horizon
        elif len(own) >= self.horizon:
            self.standing = lately
        return begun
