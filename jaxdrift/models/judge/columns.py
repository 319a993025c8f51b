"""Judging the streams of a group: each window's distance from what is expected of it."""

import dataclasses
import functools

import numpy as np

from jaxdrift.lifecycle.decisions import Split, Steps
from jaxdrift.lifecycle.segments import Span
from jaxdrift.models.columns.joint import Joint
from jaxdrift.models.judge.blocks import judged
from jaxdrift.models.judge.cycles import cycles_of, shapes_in
from jaxdrift.models.judge.references import distances, with_references
from jaxdrift.models.judge.seasons import has_earlier_year, is_seasonal
from jaxdrift.models.judge.weekdays import adjusted, poolings_of
from jaxdrift.models.state import Group, State
from jaxdrift.models.table import NEVER, keys_of, places_in, run_starts

REACH = 2  # horizons of windows among which a change may begin
NOISE = 0.5  # over the root of the rows: about what chance adds to an effect
UNALARMED = 0.05  # the least effect of a change that a review finds with no alarm,
WANDER = 2.0  # and likewise this many times the most that a stretch of the reference strayed from the rest
SURE = 4.0  # the distance between the parts of a change from which they may be two


class Windows:
    """A group's table, read by stream."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self._steps: dict[int, Steps] = {}

    @functools.cached_property
    def _windows(self) -> np.ndarray:
        windows = self.group.table.windows
        return windows[run_starts(windows)]

    def of(self, stream: int) -> Steps:
        if stream not in self._steps:
            rows = places_in(self.group.table.keys, keys_of(self._windows, stream))
            self._steps[stream] = Steps(self._windows[rows >= 0], self.group.table.sums(rows[rows >= 0]))
        return self._steps[stream]

    def rows_of(self, stream: int, windows: np.ndarray) -> np.ndarray:
        return places_in(self.group.table.keys, keys_of(windows, stream))

    def state(self, stream: int, span: Span | None) -> np.ndarray:
        """The sum over some windows, or over the reference."""
        if span is None:
            return self.group.reference.sums(np.searchsorted(self.group.reference.keys, [stream]))[0]
        return self.of(stream).within(*span).sums.sum(axis=0)


@dataclasses.dataclass(frozen=True)
class _Measure:
    fleet: State
    windows: Windows
    stream: int
    recent: Steps  # adjusted for their weekdays
    horizon: int
    cycle: int
    least: float  # the effect that is worth an alarm

    @property
    def _group(self) -> Group:
        return self.windows.group

    @property
    def model(self) -> int:
        return int(self._group.kind.model[self.stream])

    def state(self, span: Span | None) -> np.ndarray:
        if span is None or not len(self.recent.numbers):
            return self.windows.state(self.stream, span)
        older = Span(span.first, min(span.stop, int(self.recent.numbers[0])))
        return self.windows.state(self.stream, older) + self.recent.within(*span).sums.sum(axis=0)

    def gap(self, first: np.ndarray, second: np.ndarray) -> float:
        return float(self._group.kind.effect(first, second))

    def evidence(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        return self._group.kind.evidence(earlier, later)

    def chance(self, state: np.ndarray) -> float:
        return 2 * NOISE / np.sqrt(max(float(self._group.kind.size(state)), 1))

    def wander(self) -> float:
        return float(self._group.watch.limits.wander[self.stream])

    def matters(self, before: np.ndarray, after: np.ndarray, alarmed: bool) -> bool:
        least = self.least if alarmed else max(self.least, UNALARMED, WANDER * self.wander())
        if not least or self.gap(before, after) >= least + self.chance(after) / 2:
            return True
        quotes = self._group.quotes.filter(stream=self.stream)
        return alarmed and self._group.kind.of(self.stream).describe(before, after, quotes).urgent

    def improves(self, before: np.ndarray, after: np.ndarray) -> bool:
        return False

    def is_seasonal(self, split: Split) -> bool:
        options, column = self.fleet.options, self._group.kind.column[self.stream]
        has_years = has_earlier_year(options, self.fleet.models.first[self.model], split.began + split.steps)
        if not has_years or isinstance(self._group.kind, Joint):  # whose old windows are not kept apart
            return False
        faults = [
            each for each in self.fleet.faults if each[:2] == (self.model, column) and not each.withdrawn
        ]
        return is_seasonal(self, self.windows.of(self.stream), options, split, faults)

    def differ(self, split: Split) -> bool:
        usual = self._group.watch.limits.level[self.stream]
        return bool(self._group.kind.distance(split.earlier, split.later) > usual + SURE)

    def size(self, before: np.ndarray, after: Span) -> float:
        each = self._group.kind.distance(before, self.recent.within(*after).sums)
        limits = self._group.watch.limits
        beyond = np.nan_to_num(each).mean() - limits.level[self.stream]
        return max(float(beyond / limits.scale[self.stream]), 0)


class _Source:
    def __init__(self, state: State, group: Group) -> None:
        self.state, self.options, self.group, self.windows = state, state.options, group, Windows(group)
        self.cycles = cycles_of(state.options)

    def _recent(self, stream: int, span: Span) -> Steps:
        steps = self.windows.of(stream).within(*span)
        if self.group.uses.pooling[stream] < 0:
            return steps
        return steps._replace(
            sums=adjusted(self.group, self.options, self.windows.rows_of(stream, steps.numbers))
        )

    def _expected(self, streams: np.ndarray, first: int, since: np.ndarray) -> np.ndarray:
        """The reference of each stream, or its latest windows `since` it moved."""
        group = self.group
        expected = group.reference.counts[np.searchsorted(group.reference.keys, streams)].astype(np.float32)
        for lane in np.flatnonzero(since != NEVER).tolist():
            span = Span(max(since[lane], first - REACH * self.options.horizon), first)
            lately = self._recent(int(streams[lane]), span).sums.sum(axis=0)
            if group.kind.size(lately):
                expected[lane] = lately[: group.kind.slots]
        return expected

    def block(self, streams: np.ndarray, block: Span, since: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = self.group.table
        rows = np.arange(*np.searchsorted(table.keys, keys_of(block, 0)))
        own = table.between(*block)
        lane_of = np.full(len(self.group.kind.model), -1)
        lane_of[streams] = np.arange(len(streams))
        lanes = lane_of[own.streams]
        rows, windows, lanes = rows[lanes >= 0], own.windows[lanes >= 0], lanes[lanes >= 0]
        found = distances(
            self.group, self.options, self._expected(streams, block.first, since), lanes, rows, is_part=False
        )
        values = np.full((block.stop - block.first, len(streams)), np.nan)
        present = np.zeros(values.shape, bool)
        values[windows - block.first, lanes] = found - self.group.watch.profiles.at(
            self.cycles, streams[lanes], windows
        )
        present[windows - block.first, lanes] = True
        return values, present

    def measure(self, stream: int, now: int) -> _Measure:
        watch, horizon = self.group.watch, self.options.horizon
        recent = self._recent(stream, Span(max(now - REACH * horizon, watch.limits.start[stream]), now))
        shapes = shapes_in(self.cycles, watch.profiles.shapes[stream])
        if (pooling := self.group.uses.pooling[stream]) >= 0:
            shapes.append(poolings_of(self.options)[pooling].shape)
        cycle = min(round(min((shape.period for shape in shapes), default=0)), horizon)
        least = self.options.min_effect * self.group.uses.feature[stream]
        return _Measure(self.state, self.windows, stream, recent, horizon, cycle, least)


def with_due_references(state: State, group: Group, closed: np.ndarray) -> Group:
    """For each model, the windows before `closed` have all their rows."""
    new = np.flatnonzero(~group.watch.limits.ready & (closed[group.kind.model] >= group.uses.reference_end))
    return with_references(state, group, new) if len(new) else group


def judge_group(state: State, group: Group, touched: np.ndarray, closed: np.ndarray) -> Group:
    """For each model, the windows from `touched` on have new rows."""
    models = group.kind.model
    frontier = np.minimum(closed, state.models.last + 1)[models]
    return group._replace(watch=judged(state, group.watch, _Source(state, group), touched[models], frontier))
