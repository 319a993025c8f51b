"""Gathering each stream's reference, and starting to watch the stream once that is complete."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdrift._core import trees
from jaxdrift._core.durations import duration, is_duration, time_between
from jaxdrift.monitor import renewal, sudden
from jaxdrift.monitor.detect import Detection
from jaxdrift.monitor.learn import References, cycles_of, learn_baseline, learn_sudden, rows_wanted
from jaxdrift.monitor.options import Options
from jaxdrift.monitor.rows import Rows
from jaxdrift.monitor.state import State
from jaxdrift.monitor.streams import listed_places, times_at

NOTES = ("", "empty", "short", "constant", "noisy", "quiet", "cycle")  # stored by number: add at the end only
GROUP = 2**24  # observations in the references that are calibrated at once


class Learner(NamedTuple):
    """A monitor's way of learning from references."""

    options: Options
    detection: Detection
    adapts: bool  # whether it allows for trends and steps, and learns again after a lasting change
    direct: bool  # whether it calibrates as format 1 did, so that such a checkpoint gives the alarms that it would have
    dated: bool
    others_began: np.ndarray  # the first times of the fleet's streams that other processes hold

    def gather(self, state: State, rows: Rows) -> np.ndarray:
        """Add to the references that are not complete. Returns the step at which each stream's watch begins."""
        places = listed_places(rows.at)
        learning = ~state.learning.ready[places]
        if not self.options.calibrated:
            self.detection.begin(state, places[learning], self.detection.as_given(learning.sum()))
            state.learning.ready[places] = True
            return rows.start
        watch_from = rows.start
        while learning.any():  # more than once if a reference is lengthened
            chosen, ends, complete = self._lacking(state, rows, learning, watch_from)
            _add(state, rows, chosen)
            watch_from = np.where(learning, ends, watch_from)
            if not complete.any():
                break
            # The row that completed it: its last, or the first that came after its duration.
            lanes = np.flatnonzero(complete)
            last = ends[lanes] - (not is_duration(self.options.reference))
            self.complete(
                state, places[lanes], times_at(rows.times, np.minimum(last, len(chosen) - 1), lanes)
            )
            learning = complete & ~state.learning.ready[places]
        state.learning.rows[places] += watch_from - rows.start
        return watch_from

    def _lacking(self, state: State, rows: Rows, learning: np.ndarray, first: np.ndarray) -> tuple[Any, ...]:
        """The rows from `first` on that references still lack, where those end, and which are then complete."""
        options = self.options
        wanted = np.maximum(state.learning.wanted[rows.at], options.reference_rows[0])
        lacking = wanted - state.gathered.values.sizes[rows.at]
        chosen = rows.present & learning & (rows.steps >= first)
        ends = rows.lengths
        if is_duration(options.reference):
            until = state.learning.start_time[rows.at] + duration("reference", options.reference)
            ends = np.minimum((~(rows.times >= until)).sum(axis=0), ends)
            chosen &= rows.steps < ends
        complete = learning & (ends < rows.lengths)
        if len(chosen) >= lacking[learning].min():
            counts = np.cumsum(chosen, axis=0, dtype=np.int32)
            full = learning & (counts[-1] >= lacking)
            chosen &= counts <= lacking
            ends = np.where(full, (counts < lacking).sum(axis=0) + 1, ends)
            complete |= full
        return chosen, ends, complete

    def replace(self, state: State, rows: Rows, phased: bool) -> None:
        """Learn from all of `rows`, in place of the references that their streams have."""
        places = listed_places(rows.at)[rows.present.any(axis=0)]
        _clear(state, places)
        _add(state, rows, rows.present)
        self.complete(state, places, np.full(len(places), np.inf), phased)
        state.baseline.traits.since[places] = state.history.total[places]
        renewal.after_learning(state, places)

    def complete(self, state: State, places: np.ndarray, now: np.ndarray, phased: bool = True) -> None:
        """Start watching the streams whose references were complete at the times `now`.

        One that is too short for a cycle goes on gathering instead, unless its `now` is infinite.
        """
        for some in _groups(state, places):
            at = places[some]
            references = self._references(state, at)._replace(phased=phased)
            cycles = cycles_of(self.options, references)
            if cycles is not None:
                wanted = rows_wanted(self.options, references, cycles)
                least = self.options.reference_rows[0]
                longer = (wanted > references.sizes) & (references.sizes >= least) & np.isfinite(now[some])
                if longer.any():
                    state.learning.wanted[at[longer]] = wanted[longer]
                    lanes = np.flatnonzero(~longer)
                    at, some = at[lanes], some[lanes]
                    references = references.among(lanes)
                    cycles = jax.tree.map(lambda a, lanes=lanes: a[..., lanes], cycles)
            if len(at):
                self._learn(state, at, references, cycles, now[some])
                state.learning.ready[at] = True
                state.learning.ready_time[at] = np.where(np.isinf(now[some]), -np.inf, now[some])
                if self.adapts:
                    state.renewal.length[at] = renewal.length_of(references.sizes, state, at)

    def renew(self, state: State, places: np.ndarray) -> None:
        """Learn again, from the references that streams have gathered while they were watched."""
        former = state.baseline.traits.usual.scale[places]
        for some in _groups(state, places):
            references = self._references(state, places[some])
            self._learn(state, places[some], references, cycles_of(self.options, references), None)
        state.renewal.stale[places] |= state.baseline.traits.usual.scale[places] > renewal.BLUNTER * former
        state.baseline.traits.since[places] = state.history.total[places]
        renewal.after_learning(state, places)

    def _references(self, state: State, places: np.ndarray) -> References:
        values, clock = state.gathered
        return References(values.read(places), clock.read(places), values.sizes[places], self.dated)

    def _learn(self, state: State, places: np.ndarray, references: References, cycles: Any, now: Any) -> None:
        """Set the baselines and the thresholds. With no time `now`, the streams keep their run lengths."""
        _clear(state, places)
        learned = learn_baseline(self.options, references, cycles, self.adapts)
        traits = learned.baseline.traits
        if now is not None:
            state.learning.run_length[places] = self._run_length(state, places, now, traits.interval)
            state.learning.interval[places] = traits.interval
            state.learning.cycle[places] = traits.cycle
        run_length = state.learning.run_length[places]
        if self.options.sudden:
            test = learn_sudden(learned, references.sizes, run_length / sudden.SHARE)
            trees.assign(state.sudden, places, test)

        asked = run_length / (1 - sudden.SHARE * (self.options.sudden and self.adapts))
        parameters, notes = self.detection.calibrated(
            learned.adjusted, references.sizes, self._shared(asked), learned.hints, self.direct
        )
        self.detection.begin(state, places, parameters)
        trees.assign(state.baseline, places, learned.baseline)
        notes = np.where((notes == "") & learned.short, "cycle", notes)
        state.learning.note[places] = [NOTES.index(note) for note in notes.tolist()]
        renewal.settle(state, places, learned)

    def _shared(self, run_length: np.ndarray) -> Any:
        """One number, if the run length was given as a count."""
        counted = self.options.false_alarms is None and not is_duration(self.options.run_length)
        return run_length[0] if counted else run_length

    def _run_length(self, state: State, places: np.ndarray, now: np.ndarray, interval: np.ndarray) -> Any:
        """Steps between false alarms."""
        options = self.options
        between: Any
        if options.false_alarms is not None:
            # It is shared among the streams that had begun by then, which no cut of the rows changes.
            starts = np.append(state.learning.start_time, self.others_began)
            begun = np.where(np.isinf(now), len(starts), np.searchsorted(np.sort(starts), now))
            between = time_between("false_alarms", options.false_alarms) * np.maximum(begun, 1)
        elif is_duration(options.run_length):
            between = duration("run_length", options.run_length)
        else:
            return options.run_length
        rows = options.batch_size if len(self.detection.observation) == 2 else 1
        return np.clip(between / interval / rows, 2, 1e9)


def _groups(state: State, places: np.ndarray) -> list[np.ndarray]:
    width = max(1, GROUP // int(state.gathered.values.sizes[places].max(initial=1)))
    return [np.arange(first, min(first + width, len(places))) for first in range(0, len(places), width)]


def _add(state: State, rows: Rows, chosen: np.ndarray) -> None:
    places = listed_places(rows.at)
    state.gathered.values.add(places, rows.values, chosen)
    state.gathered.clock.add(places, np.broadcast_to(rows.clock, chosen.shape), chosen)


def _clear(state: State, places: np.ndarray) -> None:
    for held in state.gathered:
        held.clear(places)
