"""From the objects of format 3 to the table of windows.

That format kept a column's latest windows, and for older ones only the sums of its reference and of each change. So
each change becomes one row of the table, at its first window. What was found before the migration is never revised.
"""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxdrift._core import trees
from jaxdrift.baseline.expectation import cycles_at
from jaxdrift.detectors.level_shift import LevelShift
from jaxdrift.models.checkpoints import earlier_rows
from jaxdrift.models.checkpoints.earlier_columns import Converted, converted
from jaxdrift.models.checkpoints.version_3 import Earlier, Node, fields_of
from jaxdrift.models.columns.distances import LEAST_SCALE
from jaxdrift.models.columns.joint import JOINT
from jaxdrift.models.columns.kind import QUOTES
from jaxdrift.models.diagnose.incidents import with_incident_numbers
from jaxdrift.models.fit import with_streams
from jaxdrift.models.judge.blocks import reported
from jaxdrift.models.judge.cycles import Profiles, cycles_of, fit_profiles
from jaxdrift.models.judge.levels import judge_levels
from jaxdrift.models.judge.marks import Log, Mark, Quoted
from jaxdrift.models.judge.thresholds import References, begun, calibrated
from jaxdrift.models.judge.watch import NOTES, Limits, Progress, Tally, Watch
from jaxdrift.models.levels.catalogue import LEVELS, model_and_level
from jaxdrift.models.levels.outcomes import TASKS
from jaxdrift.models.options import ModelOptions
from jaxdrift.models.read.log import LogColumn, LogReader
from jaxdrift.models.state import Cursor, Group, Models, State, Uses
from jaxdrift.models.table import NEVER, Table, keys_of
from jaxdrift.monitor.derived import StoredMonitor
from jaxdrift.monitor.kinds import OUTCOMES

MOST_PROFILED = 4096  # windows at which an earlier profile is read


def _recent_windows(model: Node, closed: int) -> np.ndarray:
    """Those that its columns had kept."""
    windows = model.ledger.summary.windows
    return windows[windows < closed][::-1][: len(model.times)][::-1]


def _models(fleet: Node, options: ModelOptions) -> Models:
    own = fleet.windows.columns
    has_rows, closed = own["rows"] > 0, own["closed"].clip(-NEVER)
    last = np.where(
        has_rows, own["last"] if options.clock else (own["rows"] - 1) // options.every, -NEVER
    ).astype(np.int64)
    is_fitted = np.array([model.fitted for model in fleet.models], bool)
    ends = [model.reference_span[-1] if model.fitted else NEVER for model in fleet.models]
    shown = [
        np.append(_recent_windows(model, stop), stop)[0]
        for model, stop in zip(fleet.models, closed, strict=True)
    ]
    return trees.filled(len(last), Models())._replace(
        first=np.where(has_rows, own["first"], NEVER),
        last=last,
        whole=closed,
        rows=own["rows"].astype(np.int64),
        fitted=is_fitted,
        reference_end=np.array(ends, np.int64),
        task=np.array([TASKS.index(model.ledger.task) for model in fleet.models], np.int8),
        kept_from=np.array(
            [-NEVER if model.ledger.cut is None else model.ledger.cut for model in fleet.models], np.int64
        ),
        sealed=np.maximum(last, closed),
        shown_from=np.where(is_fitted, shown, -NEVER).astype(np.int64),
        cursor=Cursor(
            own["last"].astype(float), own["tied"].astype(np.int64), np.zeros(len(last), np.uint64)
        ),
    )


def _window_at(state: State, model: Node, time: float) -> int:
    if (clock := state.options.clock) is not None:
        return int(np.floor((time - clock.origin) / clock.length + 1e-6))
    summary = model.ledger.summary
    return int(summary.windows[min(np.searchsorted(summary.times, time), len(summary.times) - 1)])


def _marks(state: State, model: Node, changes: list[Node], fixed: int) -> tuple[Mark, ...]:
    """A boundary for the beginning of each change, and one for each time at which some ended."""
    marks: list[Mark] = []
    in_force: list[float] = []  # the times at which they end

    def end_those_before(time: float) -> None:
        while (ended := min(in_force, default=np.inf)) <= time and ended < np.inf:
            depth, last = in_force.index(ended), marks[-1]
            window = max(_window_at(state, model, ended), last.began + (not last.ends))
            found = min(max(window, last.found), fixed - 1)
            marks.append(Mark(window, found, len(in_force) - depth, False, 0, 0, ended, ended, 0.0))
            del in_force[depth:]

    for change in sorted(changes, key=lambda change: change.began):
        end_those_before(change.began_time)
        has_ended = not np.isnan(change.ended_time)
        began, found = (_window_at(state, model, time) for time in (change.began_time, change.time))
        figures = change.began, change.index, change.began_time, change.time, change.size, change.incident
        quoted = change.told and Quoted(change.told.description, change.told.before, change.told.after)
        outcome = (
            str(OUTCOMES[change.outcome]) if has_ended or OUTCOMES[change.outcome] == "lasting" else None
        )
        marks.append(Mark(began, min(found, fixed - 1), 0, bool(change.sudden), *figures, outcome, quoted))  # type: ignore[arg-type]
        in_force.append(change.ended_time if has_ended else np.inf)
    end_those_before(np.inf)
    return tuple(marks)


class _Column(NamedTuple):
    number: int  # of its model
    model: Node
    name: str
    now: Converted
    uses: Uses

    @property
    def follower(self) -> Node:
        return self.model.columns[self.name]


def _columns(fleet: Node) -> list[_Column]:
    outputs = {column.name for column in fleet.reader.columns if not column.feature}
    columns = []
    for number, model in enumerate(fleet.models):
        scores = model.columns[JOINT].metric.scores if JOINT in model.columns else {}
        for name, follower in model.columns.items():
            searched, joined = (
                np.int8([*names].index(name) if name in names else -1) for names in (model.searched, scores)
            )
            uses = trees.filled(1, Uses(name not in outputs, searched, joined, int(model.reference_span[-1])))
            columns.append(
                _Column(number, model, name, converted(number, follower.metric, scores.get(name)), uses)
            )
    return columns


def _table(column: _Column, stream: int, windows: np.ndarray, earlier: np.ndarray) -> Table:
    sums, slots = column.now.sums(earlier.astype(float)), column.now.kind.slots
    return Table.of(keys_of(windows, stream), sums[:, :slots].round(), sums[:, slots:])


def _rows_of(state: State, column: _Column, stream: int, log: Log) -> Table:
    model, follower = column.model, column.follower
    closed = int(state.closed[column.number])
    kept = _recent_windows(model, closed)[len(model.times) - len(follower.recent) :]
    numbers = model.seen - len(kept) + np.arange(len(kept))
    pending = model.pending.sums.get(column.name, follower.recent[:0])
    windows, sums = [kept, model.pending.windows[: len(pending)]], [follower.recent, pending]
    changes = sorted(follower.changes, key=lambda change: change.began)
    for change, (first, stop) in zip(
        changes, (each.after for each in log.course(closed).changes), strict=True
    ):
        rest = change.after - follower.recent[(numbers < change.upto) & (kept < stop)].sum(
            axis=0, dtype=float
        )
        if change.after.any() and first < kept.min(initial=closed):
            windows.append(np.array([first]))
            sums.append(rest[None])
    return _table(column, stream, np.concatenate(windows), np.concatenate(sums))


def _profiles(state: State, monitor: StoredMonitor, places: np.ndarray) -> Profiles:
    cycles, clock = cycles_of(state.options), state.options.clock
    profiles = Profiles.flat(len(places), cycles)
    some = np.flatnonzero(monitor.state.baseline.traits.cycle[places] > 0)
    if not (cycles and len(some) and clock):
        return profiles
    windows = np.unique(np.linspace(0, 3 * cycles[-1].period, MOST_PROFILED, endpoint=False).astype(np.int64))
    values = cycles_at(monitor.state.baseline, places[some], clock.times(windows)[:, None])[0].T.ravel()
    own = np.repeat(np.arange(len(some)), len(windows)), np.tile(windows, len(some))
    return trees.replaced(
        profiles, some, fit_profiles(cycles, len(some), *own, values, np.ones(len(values)))[0]
    )


def _column_watch(state: State, monitor: StoredMonitor, watch: Watch, columns: list[_Column]) -> Watch:
    """Each detector carries on from where it was."""
    old, horizon = monitor.state, state.options.horizon
    places = np.array([monitor.places[state.stream_name(each.number, each.name)] for each in columns])
    numbers = np.array([each.number for each in columns])
    models, learning = trees.select(state.models, numbers), trees.select(old.learning, places)
    tally = Tally(
        old.counts.rows[places].astype(np.int64),
        old.counts.missing[places].astype(np.int64),
        models.first,
        watch.fixed - 1,
    )
    wander, calm = (np.array([vars(each.follower)[name] for each in columns]) for name in ("wander", "calm"))
    parameters, memory = trees.select(old.detectors[:2], places)
    sudden = trees.select(old.sudden.limits, places)
    level, scale = (
        (parameters.mean, parameters.scale) if isinstance(parameters, LevelShift) else (calm, sudden.scale)
    )
    scale = np.where(np.isfinite(scale), np.maximum(scale, LEAST_SCALE), 1.0)
    limits = Limits(
        ready=np.ones(len(places), bool),
        start=models.reference_end,
        reference_rows=learning.rows.astype(np.int64),
        level=np.asarray(level, float),
        scale=scale.astype(float),
        far=sudden.far * sudden.scale / scale,
        rises_only=np.ones(len(places), bool),
        wander=wander,
        run_length=learning.run_length,
        note=np.where(learning.note < len(NOTES), learning.note, 0).astype(np.int8),
    )
    since = np.full(len(places), NEVER)
    for stream, each in enumerate(columns):
        if isinstance(parameters, LevelShift) and not np.array_equal(
            each.follower.standing, each.follower.reference
        ):
            marks = watch.logs.get(stream, Log()).marks
            since[stream] = marks[-1].began if marks else models.shown_from[stream]
    progress = Progress(
        memory, since, (since != NEVER) | np.isin(np.arange(len(places)), list(watch.logs)), tally
    )
    watch = begun(watch, np.arange(len(places)), (limits, parameters), watch.fixed, progress, horizon)
    watch = watch._replace(profiles=_profiles(state, monitor, places))

    waiting = np.flatnonzero(~learning.ready)  # for the first window after their references
    if not len(waiting):
        return watch
    own = trees.select((numbers, np.maximum(models.reference_end, watch.fixed)), waiting)
    values = np.pad(old.gathered.values.read(places[waiting]).T, ((0, 0), (0, 1)), constant_values=np.nan)
    traits = np.full(len(waiting), LEAST_SCALE), np.ones(len(waiting), bool), wander[waiting]
    return calibrated(state, watch, References(waiting, *own, values, trees.select(tally, waiting), *traits))


def _group(state: State, earlier: Earlier, group: Group, columns: list[_Column]) -> Group:
    fixed = np.minimum(state.closed, state.models.last + 1)[group.kind.model]
    logs, tables, references, quotes = {}, [], [], []
    for stream, column in enumerate(columns):
        marks = _marks(state, column.model, column.follower.changes, int(fixed[stream]))
        log = Log(marks, (), earlier.fleet.alarms.get(state.stream_name(column.number, column.name), 0))
        if log != Log():
            logs[stream] = log
        tables.append(_rows_of(state, column, stream, log))
        references.append(_table(column, stream, np.zeros(1, int), column.follower.reference[None]))
        windows = [mark.began for mark in marks if not mark.ends] + [int(fixed[stream]) - 1]
        windows = windows if group.kind.name.startswith("categories") else windows[-1:]
        quotes += [(stream, window, text, 0) for text in column.now.quotes for window in windows]
    return group._replace(
        table=group.table.plus(tables),
        reference=group.reference.plus(references),
        quotes=pl.DataFrame(quotes, QUOTES, orient="row"),
        watch=_column_watch(state, earlier.monitor, group.watch._replace(logs=logs, fixed=fixed), columns),
    )


def as_change(row: dict[str, Any], **more: Any) -> Node:
    """A row of the monitor's changes, in the form of a column's."""
    figures = {name: np.nan if row[name] is None else row[name] for name in ("size", "ended_time")}
    own = {
        "sudden": row["kind"] == "sudden",
        "outcome": OUTCOMES.tolist().index(row["outcome"]),
        "told": None,
    }
    return Node(**row | figures | own | more)


def _with_levels(state: State, earlier: Earlier) -> State:
    """All their windows were kept, so their detectors run over those again."""
    fleet, monitor = earlier
    changes: dict[str, list[Node]] = {}
    for row in monitor.full_changes():
        given = fleet.incidents.get(f"{row['index']} {row['stream']}", 0)
        changes.setdefault(row["stream"], []).append(as_change(row, incident=given))
    watch = state.levels.grown(len(state.names) * len(LEVELS))
    fixed, logs = watch.fixed.copy(), {}
    for stream in range(len(fixed)):
        number, level = model_and_level(stream)
        name, model = state.stream_name(number, level.name), fleet.models[number]
        if name in monitor.places and np.isfinite(
            last_time := monitor.state.counts.last_time[monitor.places[name]]
        ):
            fixed[stream] = _window_at(state, model, last_time) + 1
        if name in changes or name in fleet.alarms:
            logs[stream] = Log(
                _marks(state, model, changes.get(name, []), int(fixed[stream])), (), fleet.alarms.get(name, 0)
            )
    watch = watch._replace(fixed=fixed, logs=logs)
    everything = np.full(len(state.names), -NEVER)
    state = judge_levels(state.having(levels=watch), everything, everything)[0]
    return state.having(levels=reported(watch._replace(done=state.levels.done), state.levels)[0])


def migrated(earlier: Earlier) -> State:
    fleet, monitor = earlier
    monitoring = dict(fleet.monitoring)
    seed = tuple(monitoring.pop("seed"))
    options = ModelOptions(**fields_of(fleet.options) | monitoring)
    state = State.blank(options, monitor.detector, seed).having(
        reader=LogReader(
            tuple(LogColumn(**fields_of(each)) for each in fleet.reader.columns), fleet.reader.stored
        ),
        time_kind=fleet.time_kind,
        has_matched=fleet.has_matched,
        late_rows=fleet.windows.late,
        joiner=earlier_rows.joiner_of(fleet.joiner),
    )
    if not fleet.models:
        return state
    state = state.having(
        names=pl.Series(fleet.windows.names, dtype=pl.String),
        models=_models(fleet, options),
        score_bins=earlier_rows.score_bins_of(fleet.models),
        outcomes=earlier_rows.outcomes_of(fleet.models, options.clock is None),
        sample=earlier_rows.sample_of(fleet.models),
        held=earlier_rows.held_of(fleet.models),
    )
    columns = _columns(fleet)
    state = with_streams(state, [(each.now.kind, each.uses) for each in columns])
    groups = {
        name: _group(state, earlier, group, [each for each in columns if each.now.kind.name == name])
        for name, group in state.groups.items()
    }
    return with_incident_numbers(_with_levels(state.having(groups=groups), earlier), monitor.incident_numbers)
