"""A monitor's streams, and the stages by which new rows become alarms and changes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from jaxdrift._core import trees
from jaxdrift.baseline.calendar import local
from jaxdrift.baseline.ignored import Ignored
from jaxdrift.detectors.catalogue import name_of
from jaxdrift.detectors.contract import Detector
from jaxdrift.monitor import absence, alarms, history, missing, record, renewal, replay, streams
from jaxdrift.monitor.alarms import AlarmRows
from jaxdrift.monitor.changes import ChangeLog
from jaxdrift.monitor.detect import Detection
from jaxdrift.monitor.follow import Follower
from jaxdrift.monitor.options import Options
from jaxdrift.monitor.reference import Learner
from jaxdrift.monitor.rows import Observations, Rows, observations_of
from jaxdrift.monitor.state import State
from jaxdrift.monitor.streams import Names, listed_places
from jaxdrift.tables.blocks import Arrivals, Block, is_dated
from jaxdrift.tables.counters import rates

FEW_STEPS = 8  # in a live update


class Fleet:
    """All that a `Monitor` holds.

    Args:
        adapts: Whether baselines allow for trends and steps, and are learned again after a lasting change.
    """

    def __init__(self, detector: Detector, options: Options, key: np.ndarray, adapts: bool) -> None:
        self.detector = detector
        self.options = options
        self.key = key
        self.adapts = adapts
        self.direct = False  # as in `Learner`
        self.names = Names()
        self.state = State.blank(0, options)
        self.log = ChangeLog()
        self.steps = 0  # taken by the fleet, as a clock for rows with no times
        self.time_kind: str | None = None
        self.zone = options.timezone
        self.features: list[str] | None = None
        self.keys: list[str] = []  # the columns behind the streams' names
        self.others_began = np.zeros(0)  # if this is a share of a fleet: as in `Learner`
        self._detection: Detection | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Compiled loops hold addresses, so a copy makes its own."""
        self.release()
        return self.__dict__ | {"_detection": None}

    @property
    def detection(self) -> Detection:
        if self._detection is None:
            observation = (self.options.batch_size, len(self.features or ()))[
                2 - self.detector.observation_ndim :
            ]
            self._detection = Detection(self.detector, observation, self.options.calibrated, self.key)
        return self._detection

    @property
    def has_begun(self) -> bool:
        return self.state.detectors is not None

    def begin(self, features: list[str] | None) -> None:
        """The first rows settle the features, and with them the shape of the state."""
        if not self.has_begun:
            self.features = features
            self.state = self.blank(0)

    def blank(self, count: int) -> State:
        return State.blank(count, self.options, self.detection.blank)

    def release(self) -> None:
        """Make `state` whole, before it is copied, saved or resized."""
        if self._detection is not None:
            self._detection.release(self.state)

    def clock(self, times: np.ndarray, kind: str | None = None) -> np.ndarray:
        """The readings at `times` of the clock that cycles follow."""
        return local(times, kind or self.time_kind, self.zone)

    def keep(self, kept: np.ndarray) -> None:
        record.numbered_changes(self)
        self.log.keep(kept)
        self.release()
        self.names = Names([name for name, keep in zip(self.names.listed, kept, strict=True) if keep])
        if self.has_begun:
            self.state = trees.concatenate(self.blank(0), trees.select(self.state, np.flatnonzero(kept)))

    def find(self, names: Any, is_counter: Callable[[str], bool] | None) -> Any:
        """The places of `names`. Those that are new join the fleet."""
        at = self.names.find(names)
        joining = self.names.listed[len(self.state.review) :]
        if joining:
            new = self.blank(len(joining))
            new.direction[:] = self.options.directions(joining)
            if is_counter is not None:
                new.counters.is_counter[:] = list(map(is_counter, joining))
            self.release()
            self.state = trees.concatenate(self.state, new)
        return at

    def _learner(self, kind: str | None = None) -> Learner:
        dated = is_dated(kind or self.time_kind)
        return Learner(self.options, self.detection, self.adapts, self.direct, dated, self.others_began)

    def update(self, arrivals: Arrivals, complete: bool = True) -> pl.DataFrame:
        """Take rows that have been admitted. Unless they are `complete`, other streams' are still to come."""
        blocks = [block for block in arrivals.blocks if block.values.size]
        self.begin(arrivals.features)
        replay.notice(self.state.replay, self.state.counts, self.names, blocks)
        if len(blocks) > 1:  # so that each stream's calibration knows of the others
            for block in blocks:
                self._note_starts(block, self.find(block.names, arrivals.counters))
        found = []
        for block in blocks:
            at = self.find(block.names, arrivals.counters)
            found += self._take(block, at, self._learner())
        if complete and self.options.absent == "alarm":
            now = np.fmax.reduce(self.state.counts.last_time, initial=-np.inf)
            silences = absence.present_silences(
                self.state.absence, self.state.learning.ready, now, self._elapsed
            )
            found += record.silences(self, silences)
        if self.log.is_untidy and complete:
            record.numbered_changes(self)
        elif self.log.is_untidy:  # the changes still to come may be of the same incidents
            self.log.table(self.names.listed)
        return alarms.alarm_frame(found, self.names.listed, self.time_kind)

    def _take(self, block: Block, at: Any, learner: Learner) -> list[AlarmRows]:
        """The stages that a block goes through."""
        state = self.state
        start = replay.seen_rows(state.replay, state.counts, block, at)
        rows, ignored = self._rows(block, at, start, self._with_rates(block, at, start))
        found = self._count(block, rows, ignored)

        watch_from = start
        if not state.learning.ready[at].all():
            self._note_starts(block, at)
            watch_from = self._gather(rows, learner)
        if not (watch_from < rows.lengths).any():
            return found
        watched = rows.present & (rows.steps >= watch_from) if watch_from.any() else rows.present
        if self.options.absent == "alarm":
            found += self._silences(rows, watched, True)
        if rows.values.ndim > 2:
            for each in self.detection.on_vectors(state, rows, watch_from):
                found.append(record.vector_alarms(self, rows, each))
        elif watched.any():
            found += self._watch(observations_of(rows, watched), learner)
        return found

    def _rows(
        self, block: Block, at: Any, start: np.ndarray, values: np.ndarray, kind: str | None = None
    ) -> tuple[Rows, np.ndarray | None]:
        """`block` with NaN in place of the rows before `start` and of those that are ignored; and which those are."""
        steps = np.arange(len(values))[:, None]
        first_rows = self.state.counts.rows[at] - start
        row = steps + (first_rows if first_rows.min() < first_rows.max() else first_rows[:1])
        times = row.astype(float) if block.times is None else block.times
        clock = times if block.times is None else self.clock(times, kind)
        dropped = steps < start if start.any() else None
        ignored = None
        if self.options.ignore:
            ignored = (
                Ignored(self.options.ignore, self.zone).covers(clock)
                & (steps >= start)
                & (steps < block.lengths)
            )
            dropped = ignored | (steps < start)
        if dropped is not None:
            values = values.astype(np.float64)
            values[dropped] = np.nan
        return Rows(at, values, _present(values), times, clock, row, start, block.lengths), ignored

    def _with_rates(self, block: Block, at: Any, start: np.ndarray) -> np.ndarray:
        """The block's values, with each running count turned into its rate."""
        counters = self.state.counters
        if not counters.is_counter.any():
            return block.values
        lanes = np.flatnonzero(counters.is_counter[at])
        places = listed_places(at)[lanes]
        values = block.values.astype(np.float64)
        steps = np.arange(len(values))[:, None]
        if block.times is None:
            times = steps + self.state.counts.rows[places] - start[lanes]
        else:
            times = streams.times_at(block.times, slice(None), lanes)
        counts = np.where(steps < start[lanes], np.nan, values[:, lanes])
        last = np.stack([counters.last_count[places], counters.last_time[places]])
        values[:, lanes], last = rates(counts, times, is_dated(self.time_kind), last)
        counters.last_count[places], counters.last_time[places] = last
        return values

    def _count(self, block: Block, rows: Rows, ignored: np.ndarray | None) -> list[AlarmRows]:
        """Count the new rows, and return the jumps in their share of missing values."""
        state = self.state
        counts = state.counts
        taken = rows.lengths - rows.start
        filled = rows.present if ignored is None else rows.present | ignored
        begun = counts.rows[rows.at] > counts.missing[rows.at]
        self.steps += int(taken.max())
        replay.remember(state.replay, counts, block, rows.at, rows.start)
        streams.count_rows(counts, block, rows.at, rows.start, self.steps)
        if not filled.all():
            counts.missing[rows.at] += taken - filled.sum(axis=0)
        if ignored is not None:
            counts.ignored[rows.at] += ignored.sum(axis=0)
        return [
            record.jumps(self, rows, jumps)
            for jumps in missing.find_jumps(state.missing, rows, filled, begun)
        ]

    def first_times(self, block: Block) -> np.ndarray:
        """Of each stream's first observation in `block`, or NaN."""
        if block.times is None:
            return np.full(len(block.names), np.nan)
        present = _present(block.values)
        if self.options.ignore:
            present &= ~Ignored(self.options.ignore, self.zone).covers(self.clock(block.times))
        times = streams.times_at(block.times, present.argmax(axis=0), np.arange(present.shape[1]))
        return np.where(present.any(axis=0), times, np.nan)

    def _note_starts(self, block: Block, at: Any) -> None:
        known = self.state.learning.start_time[at]
        if np.isnan(known).any():
            self.state.learning.start_time[at] = np.where(np.isnan(known), self.first_times(block), known)

    def _gather(self, rows: Rows, learner: Learner) -> np.ndarray:
        """Give rows to the references that are not complete, and return where each stream's watch begins."""
        state = self.state
        learning = ~state.learning.ready[rows.at]
        watch_from = learner.gather(state, rows)
        taught = rows.present & (rows.steps < watch_from)
        if self.options.absent == "alarm":
            self._silences(rows, taught, False)
        if rows.values.ndim == 2 and taught.any():
            own = observations_of(rows, taught)
            entries = history.Entries(own.times, own.row, own.values, np.zeros((1, 1), np.float32))
            history.append(state.history, rows.at, entries, own.sizes)
        begun = listed_places(rows.at)[learning & state.learning.ready[rows.at]]
        if len(begun):
            state.baseline.traits.since[begun] = state.history.total[begun]
            renewal.after_learning(state, begun)
        return watch_from

    def _watch(self, observations: Observations, learner: Learner) -> list[AlarmRows]:
        """Detect, look at the history, and renew baselines, stopping wherever a new baseline falls due."""
        state = self.state
        count = len(self.names)
        many = not isinstance(observations.at, slice) and 4 * len(observations.at) >= count
        if many and len(observations.values) <= FEW_STEPS:
            # Running the whole fleet, with NaN for the other streams, is faster than gathering these ones' states.
            observations = observations.widened(count)
        follower = Follower(state, self.log, self.options.min_change or 0.0, self.adapts)
        found = []
        for part in renewal.pieces(state, observations):
            detected = self.detection.on_numbers(state, part, self.options.sudden)
            found += [
                record.raised(self, raised, name_of(self.detector))
                for raised in follower.follow(part, detected)
            ]
            complete = renewal.gather(state, part)
            if len(complete):
                learner.renew(state, complete)
        return found

    def _elapsed(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        if not self.options.ignore:
            return last - first
        ignored = Ignored(self.options.ignore, self.zone)
        before, after = (ignored.total(self.clock(np.nan_to_num(times))) for times in (first, last))
        return last - first - (after - before)

    def _silences(self, rows: Rows, chosen: np.ndarray, watched: bool) -> list[AlarmRows]:
        if not chosen.any():
            return []
        observations = observations_of(rows._replace(values=np.zeros(chosen.shape)), chosen)
        return record.silences(
            self, absence.ended_silences(self.state.absence, observations, watched, self._elapsed)
        )

    def learn(self, arrivals: Arrivals) -> None:
        """Calibrate the streams in `arrivals` on all of their rows."""
        blocks = [block for block in arrivals.blocks if block.values.size]
        self.begin(arrivals.features)
        record.numbered_changes(self)  # while the run lengths are those that they were raised under
        places = [listed_places(self.find(block.names, arrivals.counters)) for block in blocks]
        for block, at in zip(blocks, places, strict=True):
            values = block.values
            is_counter = self.state.counters.is_counter[at]
            if is_counter.any():
                times = np.arange(len(values))[:, None] if block.times is None else block.times
                values = np.where(is_counter, rates(values, times, is_dated(arrivals.time_kind))[0], values)
            rows = self._rows(block, at, np.zeros(len(at), int), values, arrivals.time_kind)[0]
            if block.times is None:  # such rows are taken to end just before each stream's next
                rows = rows._replace(clock=rows.clock - block.lengths)
            self._learner(kind=arrivals.time_kind).replace(self.state, rows, phased=block.times is not None)


def _present(values: np.ndarray) -> np.ndarray:
    finite = np.isfinite(values)
    return finite if values.ndim == 2 else finite.all(axis=2)
