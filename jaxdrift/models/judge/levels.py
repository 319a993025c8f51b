"""Judging the streams of one number a window: errors, labels and traffic."""

import dataclasses
import functools

import numpy as np

from jaxdrift._core import trees
from jaxdrift.lifecycle.decisions import Split, Steps
from jaxdrift.lifecycle.segments import Span
from jaxdrift.models.judge.blocks import judged
from jaxdrift.models.judge.columns import SURE, WANDER
from jaxdrift.models.judge.cycles import cycles_of, shapes_in
from jaxdrift.models.judge.references import stretches_of
from jaxdrift.models.judge.seasons import has_earlier_year, is_seasonal
from jaxdrift.models.judge.thresholds import References, by_stream, calibrated, tally_of
from jaxdrift.models.judge.watch import Limits, Watch
from jaxdrift.models.levels.catalogue import LEVEL_NAMED, LEVELS, level_streams, model_and_level, series_of
from jaxdrift.models.levels.error import ERROR
from jaxdrift.models.levels.expected_error import EXPECTED_ERROR
from jaxdrift.models.levels.outcomes import TASKS
from jaxdrift.models.levels.record import Record
from jaxdrift.models.levels.series import Level, Series
from jaxdrift.models.state import State
from jaxdrift.models.table import NEVER, places_in

REACH = 8  # horizons of windows among which a change may begin. A small one takes long to alarm.
CHANCE = 2.0  # standard errors by which a state may be off
FORESEEN = 1 / 3  # the share of a move in the error that the expected error must make too, to explain it
WEIGHT, TOTAL, SQUARES, WINDOWS = range(4)  # a state's sums, of departures from the reference's level


def _mean(state: np.ndarray) -> np.ndarray:
    return state[..., TOTAL] / np.maximum(state[..., WEIGHT], 1e-300)


@dataclasses.dataclass(frozen=True)
class _Measure:
    source: "_Source"
    model: int
    steps: Steps  # all of them
    recent: Steps
    horizon: int
    cycle: int
    limits: Limits  # of this stream
    usual: float
    least_change: float

    def state(self, span: Span | None) -> np.ndarray:
        return self.steps.within(*(span or (-NEVER, self.limits.start))).sums.sum(axis=0)

    def gap(self, first: np.ndarray, second: np.ndarray) -> float:
        return float(abs(_mean(second) - _mean(first)))

    def evidence(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        first, second = earlier[..., WEIGHT], later[..., WEIGHT]
        return (_mean(later) - _mean(earlier)) ** 2 * first * second / (first + second)

    def chance(self, state: np.ndarray) -> float:
        return float(CHANCE * self.limits.scale / np.sqrt(max(state[WEIGHT], 1e-300)))

    def wander(self) -> float:
        return float(self.limits.wander)

    def matters(self, before: np.ndarray, after: np.ndarray, alarmed: bool) -> bool:
        gap = self.gap(before, after)
        if gap < self.least_change * abs(self.usual + _mean(before)) or not gap:
            return False
        if self.limits.rises_only and _mean(after) < _mean(before):
            return False
        return alarmed or gap > max(WANDER * self.wander(), self.limits.scale) + self.chance(after)

    def improves(self, before: np.ndarray, after: np.ndarray) -> bool:
        return bool(self.source.level.better * (_mean(after) - _mean(before)) > 0)

    def is_seasonal(self, split: Split) -> bool:
        """The record at hand may lack the earlier years, so they are read again."""
        level, state = self.source.level, self.source.record.state
        if not level.seasons or not has_earlier_year(
            state.options, state.models.first[self.model], split.began + split.steps
        ):
            return False
        record = Record.of(state, np.array([self.model]))
        if level.seasons == "expected":
            expected = _Source(EXPECTED_ERROR, record, self.source.watch).steps(0)
            foreseen = _mean(expected.within(split.began, split.began + split.steps).sums.sum(axis=0))
            if foreseen / _mean(split.later) < FORESEEN:
                return False
        return is_seasonal(self, _Source(level, record, self.source.watch).steps(0), state.options, split)

    def differ(self, split: Split) -> bool:
        sides = np.array([split.earlier, split.later])
        within = (sides[:, SQUARES] - sides[:, TOTAL] * _mean(sides)).sum() / max(
            sides[:, WINDOWS].sum() - 2, 1
        )
        return bool(self.evidence(split.earlier, split.later) > SURE**2 * max(within, self.limits.scale**2))

    def size(self, before: np.ndarray, after: Span) -> float:
        return self.gap(before, self.state(after)) / float(self.limits.scale)


class _Source:
    """One level's streams, for the models of a record."""

    def __init__(self, level: Level, record: Record, watch: Watch) -> None:
        self.level, self.record, self.watch = level, record, watch
        self.series = series_of(level, record)
        self.streams = level_streams(level, record.models)
        self._steps: dict[int, Steps] = {}

    @functools.cached_property
    def by_window(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.series.points.windows, kind="stable")
        return order, self.series.points.windows[order]

    def steps(self, own: int) -> Steps:
        if own not in self._steps:
            points = trees.select(
                self.series.points, slice(*np.searchsorted(self.series.points.model, [own, own + 1]))
            )
            departures = (points.adjusted - self.series.traits.usual[own]).clip(-1e100, 1e100)
            sums = np.column_stack(
                [*(points.weights * departures**power for power in range(3)), np.ones(len(departures))]
            )
            self._steps[own] = Steps(points.windows, np.nan_to_num(sums))
        return self._steps[own]

    def watched(self, rows: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Some points as the detector gets them, if each model is expected to be at this `level`."""
        points = trees.select(self.series.points, rows)
        with np.errstate(over="ignore", invalid="ignore"):
            return self.series.traits.usual[points.model] + self.level.departure(
                points.adjusted, level[points.model], points.weights
            )


class _Sources:
    def __init__(self, sources: list[_Source]) -> None:
        self.of_level = {source.level.name: source for source in sources}

    def block(self, streams: np.ndarray, block: Span, since: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.full((block.stop - block.first, len(streams)), np.nan)
        present = np.zeros(values.shape, bool)
        for source in self.of_level.values():
            points, traits = source.series
            lanes = places_in(streams, source.streams)
            order, windows = source.by_window
            rows = order[slice(*np.searchsorted(windows, block))]
            rows = rows[lanes[points.model[rows]] >= 0]
            level = traits.usual.copy()
            for own in np.flatnonzero((lanes >= 0) & (since[lanes] != NEVER)).tolist():
                first = max(since[lanes[own]], block.first - REACH * (block.stop - block.first))
                level[own] += _mean(source.steps(own).within(first, block.first).sums.sum(axis=0))
            places = points.windows[rows] - block.first, lanes[points.model[rows]]
            values[places], present[places] = source.watched(rows, level), True
        return values, present

    def measure(self, stream: int, now: int) -> _Measure:
        model, level = model_and_level(stream)
        source = self.of_level[level.name]
        options, limits = source.record.options, trees.select(source.watch.limits, stream)
        own = int(np.searchsorted(source.record.models, model))
        steps = source.steps(own)
        recent = steps.within(max(now - REACH * options.horizon, limits.start), now)
        periods = [shape.period for shape in shapes_in(cycles_of(options), source.series.traits.shapes[own])]
        cycle = min(round(min(periods, default=0)), options.horizon)
        least = max(level.least_change, options.min_change or 0)
        return _Measure(
            source,
            model,
            steps,
            recent,
            options.horizon,
            cycle,
            limits,
            source.series.traits.usual[own],
            least,
        )


def _references(source: _Source, own: np.ndarray, horizon: int) -> References:
    """Of some models of the record."""
    points, traits = source.series
    lanes = np.where(source.series.in_reference, places_in(own, points.model), -1)
    rows = np.flatnonzero(lanes >= 0)
    lanes, values = lanes[rows], source.watched(rows, traits.usual)
    stretches, most = stretches_of(lanes, len(own), horizon)
    weights, totals = (
        np.bincount(lanes * most + stretches, each, len(own) * most).reshape(len(own), most)
        for each in (points.weights[rows], points.weights[rows] * points.adjusted[rows])
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        rest = (totals.sum(axis=1, keepdims=True) - totals) / (weights.sum(axis=1, keepdims=True) - weights)
        wander = np.fmax.reduce(np.abs(totals / weights - rest), axis=1, initial=0)
    return References(
        streams=source.streams[own],
        models=source.record.models[own],
        start=traits.end[own],
        values=by_stream(lanes, values, len(own)),
        tally=tally_of(lanes, points.windows[rows], values, len(own)),
        least_scale=traits.least_scale[own],
        rises_only=traits.rises_only[own],
        wander=wander,
    )


def _is_complete(series: Series, level: Level) -> np.ndarray:
    """Whether each model's reference is. One that waits for labels must have had a later window too."""
    model, count = series.points.model, len(series.traits.end)
    has_later = np.bincount(model[~series.in_reference], minlength=count) > 0
    return has_later if level.waits_for_labels else series.traits.frontier >= series.traits.end


def _touched(state: State, watch: Watch, new_rows: np.ndarray, new_labels: np.ndarray) -> np.ndarray:
    """For each stream, the first window that has changed, or -NEVER if its reference may have."""
    models = np.arange(len(state.names))
    either = np.minimum(new_rows, new_labels)
    touched = np.full(len(watch.done), NEVER)
    # Labels in the reference of the error say what the scores mean.
    errors = level_streams(ERROR, models)
    recalibrates = new_labels < np.where(watch.limits.ready, watch.limits.start, NEVER)[errors]
    for name in state.options.levels:
        level = LEVEL_NAMED[name]
        own = either if level.waits_for_labels else new_rows
        touched[level_streams(level, models)] = np.where(recalibrates & (name != "[rows]"), -NEVER, own)
    horizon = state.options.horizon
    is_lost = watch.resume_at(touched, horizon) < watch.snapshots.oldest(len(touched))
    return np.where(watch.limits.ready & ((touched < watch.limits.start) | is_lost), -NEVER, touched)


def _record(state: State, watch: Watch, touched: np.ndarray) -> Record:
    """Of the models that may have something to judge, and without the windows that nothing will look at."""
    count, horizon = len(state.names), state.options.horizon
    is_ready = watch.limits.ready & (touched > -NEVER)
    is_behind = watch.done.reshape(count, -1)[:, -1] != state.closed
    models = np.flatnonzero(
        ((touched < NEVER).reshape(count, -1).any(axis=1) | is_behind) & (state.models.rows > 0)
    )
    needs_all = touched == -NEVER
    needs_all[list(watch.logs)] = True
    if ERROR.name in state.options.levels:
        needs_all[level_streams(ERROR, models)] |= ~is_ready[level_streams(ERROR, models)]
    # A stream may yet be learning, and then needs all its reference.
    reach = max(REACH * horizon, (state.options.reference_windows or 0) + horizon)
    resume = np.where(is_ready, watch.resume_at(touched, horizon) - reach, NEVER)
    since = np.where(needs_all, -NEVER, resume).reshape(count, -1).min(axis=1)
    end = np.where(is_ready, watch.limits.start, -NEVER).reshape(count, -1).max(axis=1)
    return Record.of(state, models, (end[models], np.where(since < NEVER, since, -NEVER)[models]))


def judge_levels(state: State, new_rows: np.ndarray, new_labels: np.ndarray) -> tuple[State, Record]:
    """Each model has `new_rows` from some window on, and `new_labels` likewise. Also returns what was looked at."""
    watch = state.levels.grown(len(state.names) * len(LEVELS))
    touched = _touched(state, watch, new_rows, new_labels)
    record = _record(state, watch, touched)
    if not record.count:
        return state.having(levels=watch), record
    is_ready = watch.limits.ready & (touched > -NEVER)
    # A stream that is judged from its start again cannot revise what it found in windows that have been dropped.
    fixed = np.maximum(watch.fixed, np.repeat(state.models.kept_from, len(LEVELS)))
    watch = watch._replace(limits=watch.limits._replace(ready=is_ready), fixed=fixed)
    frontier, references = watch.done.copy(), []
    sources = [_Source(LEVEL_NAMED[name], record, watch) for name in state.options.levels]
    for source in sources:
        traits = source.series.traits
        frontier[source.streams] = traits.frontier
        new = np.flatnonzero(~is_ready[source.streams] & _is_complete(source.series, source.level))
        if len(new):
            references.append(_references(source, new, state.options.horizon))
            shapes = trees.replaced(watch.profiles.shapes, source.streams[new], traits.shapes[new])
            watch = watch._replace(profiles=watch.profiles._replace(shapes=shapes))
    if references:
        width = max(each.values.shape[1] for each in references)
        padded = [
            np.pad(each.values, ((0, 0), (0, width - each.values.shape[1])), constant_values=np.nan)
            for each in references
        ]
        watch = calibrated(
            state,
            watch,
            trees.stacked([each._replace(values=v) for each, v in zip(references, padded, strict=True)]),
        )
    for source in sources:
        source.watch = watch
    # A stream whose reference is no longer complete has no changes.
    logs = {
        stream: log._replace(marks=tuple(mark for mark in log.marks if mark.found < fixed[stream]))
        for stream, log in watch.logs.items()
        if not watch.limits.ready[stream]
    }
    watch = watch._replace(logs=watch.logs | logs)
    watch = judged(state, watch, _Sources(sources), touched, frontier)

    has_task = watch.limits.ready[level_streams(ERROR, record.models)]
    task = np.where(record.is_regressor, TASKS.index("regression"), TASKS.index("classification")) * has_task
    tasks = trees.replaced(
        state.models.task, record.models, np.maximum(task.astype(np.int8), state.models.task[record.models])
    )
    return state.having(levels=watch, models=state.models._replace(task=tasks)), record
