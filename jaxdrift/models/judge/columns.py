"""Judging the streams of a group: each window's distance from what is expected of it."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxdrift._core import trees
from jaxdrift.engine.threads import spread
from jaxdrift.lifecycle.decisions import Split, Steps
from jaxdrift.lifecycle.segments import Span
from jaxdrift.models.columns.distances import LEAST_SCALE, Array
from jaxdrift.models.columns.tiles import in_calls
from jaxdrift.models.judge.blocks import judged
from jaxdrift.models.judge.cycles import cycles_of, fit_profiles, shapes_in
from jaxdrift.models.judge.thresholds import References, by_stream, calibrated, tally_of
from jaxdrift.models.state import Group, State
from jaxdrift.models.table import NEVER, Table, keys_of, places_in, run_starts

REACH = 2  # horizons of windows among which a change may begin
NOISE = 0.5  # over the root of the rows: about what chance adds to an effect
UNALARMED = 0.05  # the least effect of a change that a review finds with no alarm,
WANDER = 2.0  # and likewise this many times the most that a stretch of the reference strayed from the rest
SURE = 4.0  # the distance between the parts of a change from which they may be two
CALL_SLOTS = 2**14, 2**19  # that a kernel takes at once, for a few streams and for many


@functools.cache
def distance_kernel(distance: Callable[..., Array]) -> Callable[..., jax.Array]:
    return jax.jit(distance)


def distances(
    group: Group, expected: np.ndarray, lanes: np.ndarray, rows: np.ndarray, is_part: bool
) -> np.ndarray:
    """Of some `rows` of the table, each from one of the `expected` sums, which leave it out if it `is_part` of them."""
    kind = group.kind
    size = max(CALL_SLOTS[len(kind.model) * kind.slots > CALL_SLOTS[0] // 4] // kind.slots, 8)
    expected = expected[:, : kind.slots].astype(np.float32)
    found = np.empty(len(rows))

    def measure(first: int) -> None:
        part = slice(first, first + size)
        after = group.table.counts.take(rows[part], axis=0).astype(np.float32)
        before = expected.take(lanes[part], axis=0)
        if is_part:
            before -= after
        found[part] = in_calls(distance_kernel(kind.distance), size, before, after)

    spread(measure, range(0, len(rows), size), per_core=1)
    return found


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

    def state(self, stream: int, span: Span | None) -> np.ndarray:
        """The sum over some windows, or over the reference."""
        if span is None:
            return self.group.reference.sums(np.searchsorted(self.group.reference.keys, [stream]))[0]
        return self.of(stream).within(*span).sums.sum(axis=0)


@dataclasses.dataclass(frozen=True)
class _Measure:
    windows: Windows
    stream: int
    recent: Steps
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
        return self.windows.state(self.stream, span)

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
        self.options, self.group, self.windows = state.options, group, Windows(group)
        self.cycles = cycles_of(state.options)

    def _expected(self, streams: np.ndarray, first: int, since: np.ndarray) -> np.ndarray:
        """The reference of each stream, or its latest windows `since` it moved."""
        group = self.group
        expected = group.reference.counts[np.searchsorted(group.reference.keys, streams)].astype(np.float32)
        for lane in np.flatnonzero(since != NEVER).tolist():
            span = Span(max(since[lane], first - REACH * self.options.horizon), first)
            lately = self.windows.state(int(streams[lane]), span)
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
        found = distances(self.group, self._expected(streams, block.first, since), lanes, rows, is_part=False)
        values = np.full((block.stop - block.first, len(streams)), np.nan)
        present = np.zeros(values.shape, bool)
        values[windows - block.first, lanes] = found - self.group.watch.profiles.at(
            self.cycles, streams[lanes], windows
        )
        present[windows - block.first, lanes] = True
        return values, present

    def measure(self, stream: int, now: int) -> _Measure:
        watch, horizon = self.group.watch, self.options.horizon
        recent = self.windows.of(stream).within(max(now - REACH * horizon, watch.limits.start[stream]), now)
        cycle = min(
            (shape.period for shape in shapes_in(self.cycles, watch.profiles.shapes[stream])), default=0
        )
        least = self.options.min_effect * self.group.uses.feature[stream]
        return _Measure(self.windows, stream, recent, horizon, min(round(cycle), horizon), least)


def stretches_of(lanes: np.ndarray, count: int, horizon: int) -> tuple[np.ndarray, int]:
    """Cut each lane's windows into three stretches, or more of a horizon. Returns each one's, and the most."""
    order = np.argsort(lanes.astype(np.min_scalar_type(count)), kind="stable")
    sizes = np.bincount(lanes, minlength=count)
    ranks = np.empty(len(lanes), int)
    ranks[order] = np.arange(len(lanes)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    length = np.clip(sizes // 3, 1, horizon)
    stretches = np.minimum(ranks // length[lanes], (sizes // length - 1)[lanes])
    return stretches, int(stretches.max(initial=0)) + 1


def reference_totals(group: Group, end: np.ndarray) -> Table:
    """As `Group.reference`, from each stream's windows before its `end`."""
    table, slots = group.table, group.kind.slots
    totals = table.sums_by(np.where(table.windows < end[table.streams], table.streams, -1), len(end))
    return Table.of(np.arange(len(end)), totals[:, :slots], totals[:, slots:])


def _with_references(state: State, group: Group, streams: np.ndarray) -> Group:
    """With these streams calibrated on their references. Each window is compared with the rest, as a later one is."""
    kind, count, cycles = group.kind, len(streams), cycles_of(state.options)
    end = state.models.reference_end[kind.model]
    table = group.table.between(-NEVER, int(end[streams].max()))
    lanes = np.where(table.windows < end[table.streams], places_in(streams, table.streams), -1)
    rows = np.flatnonzero(lanes >= 0)
    windows, own = table.windows[rows], lanes[rows]
    stretches, most = stretches_of(own, count, state.options.horizon)
    lanes[rows] = own * most + stretches
    parts = table.sums_by(lanes, count * most).reshape(count, most, -1)
    totals = parts.sum(axis=1)
    wander = np.where(kind.size(parts) > 0, kind.effect(totals[:, None] - parts, parts), 0).max(axis=1)

    found = distances(group, totals, own, rows, is_part=True)
    known = np.isfinite(found)
    profiles, held_out = fit_profiles(
        cycles, count, own[known], windows[known], found[known], np.ones(known.sum())
    )
    references = References(
        streams=streams,
        models=kind.model[streams],
        start=end[streams],
        values=by_stream(own[known], found[known] - held_out, count),
        tally=tally_of(own, windows, found, count),
        least_scale=np.full(count, LEAST_SCALE),
        rises_only=np.ones(count, bool),
        wander=wander,
    )
    watch = calibrated(state, group.watch, references)
    reference = group.reference.plus([Table.of(streams, totals[:, : kind.slots], totals[:, kind.slots :])])
    return group._replace(
        reference=reference, watch=watch._replace(profiles=trees.replaced(watch.profiles, streams, profiles))
    )


def judge_group(state: State, group: Group, touched: np.ndarray, closed: np.ndarray) -> Group:
    """For each model, the windows before `closed` have all their rows, and those from `touched` on have new ones."""
    models = group.kind.model
    new = np.flatnonzero(~group.watch.limits.ready & (closed >= state.models.reference_end)[models])
    if len(new):
        group = _with_references(state, group, new)
    frontier = np.minimum(closed, state.models.last + 1)[models]
    return group._replace(watch=judged(state, group.watch, _Source(state, group), touched[models], frontier))
