"""Looking at streams' histories: at each alarm, and now and then for as long as a change is followed.

A look sees the history as it was at its own observation, so no cut of the rows changes what it finds.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdrift._core import trees
from jaxdrift.engine.runner import Alarms
from jaxdrift.monitor import history, renewal
from jaxdrift.monitor.changes import ChangeLog, Origin, is_wanted
from jaxdrift.monitor.describe import Description, aftermath, describe, reviewed, unheard
from jaxdrift.monitor.detect import Detected
from jaxdrift.monitor.fit_step import Alarm
from jaxdrift.monitor.kinds import LEVEL, MOVE, PASSED
from jaxdrift.monitor.measure import Boundary, Change, Figures
from jaxdrift.monitor.rows import Observations, stretches
from jaxdrift.monitor.state import NEVER, State
from jaxdrift.monitor.streams import listed_places, mean_interval
from jaxdrift.monitor.sudden import RETURN, RISE

# Reviews fall on multiples of this, so that a fleet's are made together. It is fewer than the rows that a
# history keeps one by one, so a return is dated to its row.
REVIEW = 64
PATIENCE = 8  # a change's age divided by this is the wait for its next review
WIDTH = 512  # streams that are looked at together, which bounds the memory


class Cues(NamedTuple):
    """Observations that call for a look."""

    lane: np.ndarray
    step: np.ndarray
    alarm: Alarm
    tells: np.ndarray  # whether the alarm's detector says what changed


class Raised(NamedTuple):
    """Alarms, and what each is about."""

    place: np.ndarray
    row: np.ndarray
    time: np.ndarray
    sudden: np.ndarray
    tells: np.ndarray
    figures: Figures
    began: Boundary


def _drift_cues(alarms: Alarms) -> Cues:
    detail = alarms.fields.get("detail", {})
    count = len(alarms.steps)
    tells = {"change", "age"} <= detail.keys()
    alarm = trees.filled(count, Alarm(raised=True))
    if tells:
        alarm = alarm._replace(
            age=np.maximum(detail["age"], 1.0),
            measure=np.where(detail["change"] < 2, LEVEL, MOVE),
            sign=np.where(detail["change"] % 2, -1.0, 1.0),
        )
    return Cues(alarms.streams, alarms.steps, alarm, np.full(count, tells))


def _sudden_cues(events: Alarms) -> Cues:
    event = events.fields["event"]
    raised = event != RETURN
    sign = np.where(event == RISE, 1.0, -1.0)
    alarm = Alarm(raised, raised, events.fields["age"], np.full(len(event), LEVEL), sign)
    return Cues(events.streams, events.steps, alarm, np.ones(len(event), bool))


def cues_of(detected: Detected) -> Cues | None:
    """In order of stream and then of step. At one step, a sudden alarm comes first."""
    parts = [*map(_sudden_cues, detected.sudden), *map(_drift_cues, detected.drift)]
    if not parts:
        return None
    cues = parts[0] if len(parts) == 1 else jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
    return trees.select(cues, np.lexsort((cues.step, cues.lane)))


class Follower(NamedTuple):
    state: State
    log: ChangeLog
    min_change: float
    listens: bool  # whether a review raises an alarm for a step that the detector did not hear

    def follow(self, observations: Observations, detected: Detected) -> list[Raised]:
        """Add `observations` to the history, with every look that they call for. Returns the alarms to report."""
        state = self.state
        at, sizes = observations.at, observations.sizes
        entries = history.Entries(observations.times, observations.row, observations.values, detected.shape)
        cues = cues_of(detected)
        raised = []
        wanted = state.review[at] <= state.history.total[at] + sizes
        if cues is not None:
            wanted[cues.lane] = True
        lanes = np.flatnonzero(wanted)
        places = listed_places(at)[lanes] if len(lanes) else lanes
        origins = state.history.total[places]
        live = len(observations.values) == 1  # then every look is at the last observation
        if live:
            history.append(state.history, at, entries, sizes)
        for first in range(0, len(lanes), WIDTH):
            some = slice(first, first + WIDTH)
            own = [] if live else [np.broadcast_to(each, observations.values.shape) for each in entries]
            raised += self._looks(places[some], lanes[some], own, origins[some], sizes[lanes[some]], cues)
        if not live:
            history.append(state.history, at, entries, sizes)
        return raised

    def _looks(
        self,
        places: np.ndarray,
        lanes: np.ndarray,
        entries: list[np.ndarray],
        origin: np.ndarray,
        sizes: np.ndarray,
        cues: Any,
    ) -> list[Raised]:
        """Take a copy of these streams' histories from one look to the next.

        Each had `origin` observations before its `sizes` new ones. Those that its history lacks are in `entries`.
        """
        state = self.state
        copied = trees.select(state.history, places)
        entries = [field[:, lanes].astype(float) for field in entries]
        cue_lanes, cue_steps = (np.zeros(0, int),) * 2 if cues is None else cues[:2]
        next_cue = np.searchsorted(cue_lanes, lanes)
        last_cue = np.searchsorted(cue_lanes, lanes, "right")
        cue_steps = np.append(cue_steps, 0)
        raised: list[Raised] = []
        while True:
            cued = np.where(next_cue < last_cue, origin + cue_steps[next_cue] + 1, NEVER)
            when = np.minimum(cued, state.review[places])
            due = np.flatnonzero(when <= origin + sizes)
            if not len(due):
                return raised
            more = when[due] - copied.total[due]
            if more.any():
                new = stretches([field[:, due] for field in entries], (copied.total - origin)[due], more)
                history.append(copied, due, history.Entries(*new), more)

            is_cued = cued[due] == when[due]
            alarmed = is_cued & (
                cues is not None and cues.alarm.raised[np.minimum(next_cue[due], len(cue_lanes) - 1)]
            )
            if alarmed.any():
                own = trees.select(cues, next_cue[due[alarmed]])
                past = history.past_of(copied, due[alarmed])
                raised += self._alarm(places[due[alarmed]], past, own.alarm, own.tells)
            quiet = due[~alarmed & self._listens_to(places[due])]
            if len(quiet):
                raised += self._listen(places[quiet], history.past_of(copied, quiet))
            reviews = due[~alarmed & state.change.followed[places[due]]]
            if len(reviews):
                self._review(places[reviews], history.past_of(copied, reviews))
            self._schedule(places[due], when[due])
            next_cue[due] += is_cued

    def _listens_to(self, places: np.ndarray) -> np.ndarray:
        # After a change, a cycle's profile may no longer fit, and what is left of the cycle looks like steps.
        return self.listens & (self.state.baseline.traits.cycle[places] == 0)

    def _listen(self, places: np.ndarray, past: history.Past) -> list[Raised]:
        old, traits = trees.select((self.state.change, self.state.baseline.traits), places)
        alarm = unheard(past, traits, old)
        if not alarm.raised.any():
            return []
        places, past, alarm = trees.select((places, past, alarm), alarm.raised)
        return self._alarm(places, past, alarm, np.ones(len(places), bool))

    def _review(self, places: np.ndarray, past: history.Past) -> None:
        old, traits = trees.select((self.state.change, self.state.baseline.traits), places)
        self._keep(places, past, old, reviewed(past, traits, old))

    def _alarm(self, places: np.ndarray, past: history.Past, alarm: Alarm, tells: np.ndarray) -> list[Raised]:
        state = self.state
        old, traits = trees.select((state.change, state.baseline.traits), places)
        found = describe(past, traits, old, alarm)
        self._keep(places, past, old, found.change)
        row = past.entries.row[:, -1].astype(int)
        time = past.entries.time[:, -1]
        self._log(places, row, time, found)

        direction = state.direction[places]
        wanted = is_wanted(found.told, direction, 0.0)
        # An alarm for one more step of a ramp counts by the whole ramp, and one for a return by what it ends.
        wanted &= (found.told.share >= self.min_change) | (found.change.figures.share >= self.min_change)
        untold = (found.change.figures.outcome == PASSED) & ~is_wanted(found.change.figures, direction, 0.0)
        wanted &= ~(found.repeats & (alarm.sudden | untold))
        raised = Raised(places, row, time, alarm.sudden, tells, found.told, found.began)
        return [raised if wanted.all() else trees.select(raised, wanted)] if wanted.any() else []

    def _keep(self, places: np.ndarray, past: history.Past, old: Change, new: Change) -> None:
        trees.assign(self.state.change, places, new)
        renewal.after_look(self.state, places, past.first[:, -1] + 1, old, new)

    def _log(self, places: np.ndarray, row: np.ndarray, time: np.ndarray, found: Description) -> None:
        new = found.change
        replaced = found.opened & (new.serial > 1)
        if replaced.any():
            self.log.end(places[replaced], new.serial[replaced] - 1, trees.select(found.previous, replaced))
        if found.opened.any():
            origin = Origin(
                place=places,
                serial=new.serial,
                kind=new.figures.kind,
                row=row,
                time=time,
                began=new.boundary.row,
                began_time=new.boundary.time,
                interval=mean_interval(self.state.counts, places, row, time),
                sudden=new.figures.sudden,
                current=found.opened,
            )
            self.log.begin(origin, new.figures, found.opened)

    def _schedule(self, places: np.ndarray, now: np.ndarray) -> None:
        state = self.state
        age = now - state.change.boundary.number[places]
        passed = state.change.figures.outcome[places] == PASSED
        just_passed = passed & (age < aftermath(state.baseline.traits.horizon[places]))
        followed = state.change.followed[places] | (just_passed & self._listens_to(places))
        review = (now + age * followed // PATIENCE) // REVIEW * REVIEW + REVIEW
        due = state.renewal.due[places]  # a change gets a last look before a new baseline settles it
        state.review[places] = np.where(followed, np.where(due > now, np.minimum(review, due), review), NEVER)


def latest_changes(state: State) -> Change:
    """Each stream's latest change as its rows so far show it. The state stays as it is."""
    change = jax.tree.map(np.copy, state.change)
    followed = np.flatnonzero(change.followed)
    for first in range(0, len(followed), WIDTH):
        places = followed[first : first + WIDTH]
        old, traits = trees.select((change, state.baseline.traits), places)
        trees.assign(change, places, reviewed(history.past_of(state.history, places), traits, old))
    return change
