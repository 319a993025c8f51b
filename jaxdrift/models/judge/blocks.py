"""Judging streams block by block. The detectors run on all of them at once, and only those that alarm are looked into.

Blocks are a horizon long and lie at fixed windows, so the result does not depend on where an update stopped.
"""

from typing import NamedTuple, Protocol

import jax
import numpy as np

from jaxdrift._core import trees
from jaxdrift.detectors.level_shift import LevelShift, after_return
from jaxdrift.engine.run import run
from jaxdrift.lifecycle.decisions import Cause, Measure, new_boundary
from jaxdrift.lifecycle.segments import Boundary, Change, Span, course_of
from jaxdrift.models.judge.marks import Log, Mark, revised
from jaxdrift.models.judge.thresholds import LARGEST, fresh_memory
from jaxdrift.models.judge.watch import Progress, Snapshots, Tally, Watch
from jaxdrift.models.state import State
from jaxdrift.models.table import NEVER, keys_of, streams_of, windows_of


class StreamMeasure(Measure, Protocol):
    @property
    def model(self) -> int: ...

    def size(self, before: np.ndarray, after: Span) -> float:
        """How far some of the latest windows lie from a state, in deviations of one window."""


class Source(Protocol):
    """Some streams' windows, as the numbers that are watched."""

    def block(self, streams: np.ndarray, block: Span, since: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers (windows, streams), and whether each stream has each window. `since` is as in `Progress`."""

    def measure(self, stream: int, now: int) -> StreamMeasure:
        """With its windows before `now`."""


class _Block(NamedTuple):
    """One stream's part in a block."""

    span: Span  # up to where the stream is judged
    is_whole: bool
    cues: list[tuple[int, bool]]  # the windows that alarmed, and whether each was sudden
    indices: np.ndarray  # for each window of the block, how many the stream has had by its end


class _Follower(NamedTuple):
    """One stream that has alarmed, or is in a change."""

    state: State
    source: Source
    stream: int
    fixed: int
    far: float
    marks: list[Mark]

    def look(self, window: int, cause: Cause, block: _Block) -> None:
        if window < self.fixed:
            return
        measure = self.source.measure(self.stream, window + 1)
        boundaries = [mark.boundary for mark in self.marks]
        boundary = new_boundary(measure, boundaries, cause)
        if boundary is not None:
            windows = int(block.indices[window - block.span.first])
            self.marks.append(self._marked(measure, [*boundaries, boundary], windows))

    def _marked(self, measure: StreamMeasure, boundaries: list[Boundary], windows: int) -> Mark:
        """The last of `boundaries`, once the stream has had so many `windows`."""
        began, found, ends, sudden = boundaries[-1]
        size = 0.0
        if not ends:
            change = course_of(boundaries, found + 1).changes[-1]
            size = measure.size(measure.state(change.before), change.after)
        began_index = windows - len(measure.recent.within(began).numbers)
        times = self.state.times_of(np.full(2, measure.model), np.array([began, found])).tolist()
        return Mark(began, found, ends, sudden, began_index, windows - 1, times[0], times[1], size)

    def _is_far(self, window: int) -> bool:
        """Whether a window is far from the state that the stream is in."""
        measure = self.source.measure(self.stream, window + 1)
        standing = Log(tuple(self.marks)).course(window + 1).standing
        return measure.size(measure.state(standing), Span(window, window + 1)) > self.far

    def follow(self, block: _Block, since: int) -> None:
        for window, is_sudden in block.cues:
            # After a return, the rest of the block is still compared with where the stream had gone.
            if since == NEVER or not self._has_returned(block):
                self.look(window, "sudden" if is_sudden else "drift", block)
            if self._has_returned(block) and self._is_far(window):
                self.look(window, "sudden", block)
        last = block.span.stop - 1
        is_in_change = bool(Log(tuple(self.marks)).course(block.span.stop).in_force)
        # A detector that compares a stream with its own recent past is deaf to a slow move.
        is_deaf = is_in_change or (since != NEVER and not self._has_returned(block))
        if block.is_whole and is_deaf:
            self.look(last, "review", block)
        elif is_in_change:
            self.look(last, "return", block)

    def _has_returned(self, block: _Block) -> bool:
        return bool(self.marks and self.marks[-1].ends and self.marks[-1].found >= block.span.first)

    def standing(self, stop: int, since: int) -> tuple[int, bool]:
        """The `since` and `followed` of its progress at the end of a block."""
        marks = tuple(mark for mark in self.marks if mark.found < stop)
        if Log(marks).course(stop).in_force:
            return marks[-1].began, True
        measure = self.source.measure(self.stream, stop)
        back_since = marks[-1].began if marks else -NEVER
        own = measure.recent.within(back_since)
        lately = own.sums.sum(axis=0)
        # A stream that has moved by too little to tell of is compared with where it is, so its detector hears more.
        is_settled = len(own.numbers) >= measure.horizon
        if is_settled and measure.gap(measure.state(None), lately) > measure.wander() + measure.chance(
            lately
        ):
            return since if back_since <= since < NEVER else int(own.numbers[0]), True
        return NEVER, len(marks) < len(self.marks) or len(own.numbers) < len(measure.recent.numbers)


def _counted(tally: Tally, windows: np.ndarray, values: np.ndarray, present: np.ndarray) -> Tally:
    return Tally(
        rows=tally.rows + present.sum(axis=0),
        missing=tally.missing + (present & np.isnan(values)).sum(axis=0),
        first=np.minimum(tally.first, np.where(present, windows, NEVER).min(axis=0)),
        last=np.maximum(tally.last, np.where(present, windows, -NEVER).max(axis=0)),
    )


class _Judge(NamedTuple):
    state: State
    watch: Watch
    source: Source
    frontier: np.ndarray
    marks: dict[int, list[Mark]]

    def block(self, streams: np.ndarray, first: int, before: Progress) -> Progress:
        watch, stop = self.watch, first + self.state.options.horizon
        limits, parameters = trees.select((watch.limits, watch.parameters), streams)
        windows = np.arange(first, stop)[:, None]
        values, present = self.source.block(streams, Span(first, stop), before.since)
        present &= (windows >= watch.fed_from[streams]) & (windows < self.frontier[streams])
        values = np.where(present, values.clip(-LARGEST, LARGEST), np.nan)
        result = run(parameters, values, before.memory)
        deviations = (values - limits.level) / limits.scale
        is_far = np.where(limits.rises_only, deviations, np.abs(deviations)) > limits.far
        is_cue = result.drift | is_far
        indices = before.tally.rows + present.cumsum(axis=0)

        since, followed = before.since.copy(), before.followed | is_cue.any(axis=0)
        for lane in np.flatnonzero(followed).tolist():
            stream = int(streams[lane])
            span = Span(first, min(stop, int(self.frontier[stream])))
            cues = [
                (first + step, bool(is_far[step, lane])) for step in np.flatnonzero(is_cue[:, lane]).tolist()
            ]
            marks = self.marks.setdefault(stream, [])
            follower = _Follower(
                self.state, self.source, stream, watch.fixed[stream], limits.far[lane], marks
            )
            if span.stop > first:
                follower.follow(_Block(span, span.stop == stop, cues, indices[:, lane]), since[lane])
            if span.stop == stop:
                since[lane], followed[lane] = follower.standing(stop, since[lane])

        memory = result.state
        if not isinstance(self.state.detector, LevelShift):  # it would take a distance's fall for a change
            since = before.since
        if len(moved := np.flatnonzero(since != before.since)):
            fresh = fresh_memory(self.state, trees.select(parameters, moved))
            fresh = fresh._replace(memory=after_return(fresh.memory, since[moved] == NEVER))
            memory = trees.replaced(memory, moved, fresh)
        return Progress(memory, since, followed, _counted(before.tally, windows, values, present))


def judged(state: State, watch: Watch, source: Source, touched: np.ndarray, frontier: np.ndarray) -> Watch:
    """With each stream that is ready judged up to its `frontier`, and again from the window that was `touched`.

    Its logs have the new marks, but not yet what `reported` adds.
    """
    horizon = state.options.horizon
    # A frontier may fall back, as when labels begin to take longer, but only as far as a stream can be judged again.
    frontier = np.maximum(frontier, np.minimum(watch.snapshots.oldest(len(frontier)), watch.done))
    frontier = np.maximum(frontier, watch.fed_from)
    is_due = watch.limits.ready & ((touched < watch.done) | (frontier != watch.done))
    streams = np.flatnonzero(is_due)
    if not len(streams):
        return watch
    resume = watch.resume_at(np.minimum(touched, frontier), horizon)
    marks = {
        stream: [mark for mark in log.marks if mark.found < max(resume[stream], watch.fixed[stream])]
        for stream, log in watch.logs.items()
        if is_due[stream]
    }
    judge = _Judge(state, watch, source, frontier, marks)
    progress = watch.snapshots.at(keys_of(resume[streams], streams))
    watch = watch._replace(done=np.where(is_due, frontier, watch.done))
    kept_from = watch.revisable_from(horizon)
    added = []
    next_block = resume[streams]
    while (waiting := next_block < frontier[streams]).any():
        first = int(next_block[waiting].min())
        lanes = np.flatnonzero(waiting & (next_block == first))
        own = streams[lanes]
        after = judge.block(own, first, trees.select(progress, lanes))
        trees.assign(progress, lanes, after)
        next_block[lanes] += horizon
        is_kept = (first + horizon <= frontier[own]) & (first + horizon >= kept_from[own])
        added.append(jax.tree.map(np.array, Snapshots(keys_of(first + horizon, own), after).take(is_kept)))

    owners, windows = streams_of(watch.snapshots.keys), windows_of(watch.snapshots.keys)
    earlier = watch.snapshots.take(
        ~is_due[owners] | ((windows <= resume[owners]) & (windows >= kept_from[owners]))
    )
    logs = {stream: Log(tuple(own)) for stream, own in marks.items() if own or stream in watch.logs}
    tally = trees.replaced(watch.tally, streams, progress.tally)
    return watch._replace(tally=tally, snapshots=earlier.plus(added), logs=watch.logs | logs)


def reported(old: Watch, new: Watch) -> tuple[Watch, list[tuple[int, Change]]]:
    """`new` with what had been said of the changes in `old`, and each stream's changes that are yet to be reported."""
    logs, found = {}, []
    for stream, log in new.logs.items():
        before = old.logs.get(stream, Log())
        logs[stream], changes = revised(before, int(old.done[stream]), log.marks, int(new.done[stream]))
        found += [(stream, change) for change in changes]
    return new._replace(logs=logs), found
