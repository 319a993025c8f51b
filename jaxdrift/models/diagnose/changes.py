"""Each change as typed fields, worked out from the table. Only the streams that have alarmed come here."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxdrift.lifecycle.segments import Change, Outcome, Span
from jaxdrift.models.diagnose.importance import Importance
from jaxdrift.models.diagnose.where import where_it_rose
from jaxdrift.models.faults.log import Fault
from jaxdrift.models.judge.columns import Windows
from jaxdrift.models.judge.marks import Mark
from jaxdrift.models.judge.watch import Watch
from jaxdrift.models.judge.weekdays import reference_like
from jaxdrift.models.levels.balanced_error import BALANCED_ERROR
from jaxdrift.models.levels.catalogue import LEVEL_NAMED, PERFORMANCE, model_and_level, series_of
from jaxdrift.models.levels.error import ERROR, has_selected_labels
from jaxdrift.models.levels.labelled import LABELLED
from jaxdrift.models.levels.record import Record
from jaxdrift.models.levels.series import Sides
from jaxdrift.models.state import Group, State
from jaxdrift.models.table import NEVER
from jaxdrift.report.findings import Cause, Finding

_OF_PERFORMANCE = {level.name for level in PERFORMANCE}
USED = 0.01  # the importance below which a broken column does not explain a model's errors
MOVES = "mean", "median", "ones", "below", "above"  # of an output, that its inputs may explain
LONGEST_LEAD = (
    14  # windows by which a fault may begin or end before the change in performance that it explains
)


class Dated(NamedTuple):
    """A change, as far as its stream's log tells."""

    stream: int  # in its watch
    model: int
    name: str  # within the model
    mark: Mark
    change: Change
    outcome: Outcome
    ended_time: float | None
    fault: Fault | None = None  # then it has no stream


class Told(NamedTuple):
    dated: Dated
    finding: Finding
    rises: bool  # whether the number that is watched does. A column's distance always has.
    matters: bool = True
    importance: float | None = None


def _dated(state: State, watch: Watch, stream: int, model: int, name: str, change: Change) -> Dated:
    marks = watch.logs[stream].marks
    mark = marks[change.boundary]
    outcome = change.outcome(int(watch.done[stream]), state.options.horizon)
    ended = next((each.began_time for each in marks if each.ends and each.began == change.ended), None)
    return Dated(stream, model, name, mark, change, mark.outcome or outcome, ended)


def _owner(group: Group | None, stream: int) -> tuple[int, str]:
    if group is None:
        model, level = model_and_level(stream)
        return model, level.name
    return int(group.kind.model[stream]), group.kind.column[stream]


def dated_changes(state: State, group: Group | None) -> Iterator[Dated]:
    """Of a group's streams, or with None of the levels."""
    watch = state.levels if group is None else group.watch
    for stream, log in watch.logs.items():
        for change in log.course(int(watch.done[stream])).changes:
            yield _dated(state, watch, stream, *_owner(group, stream), change)


def _as_found(state: State, group: Group | None, found: list[tuple[int, Change]]) -> Iterator[Dated]:
    """Some changes with only the windows up to their alarms."""
    watch = state.levels if group is None else group.watch
    for stream, change in found:
        mark = watch.logs[stream].marks[change.boundary]
        change = change._replace(after=Span(mark.began, mark.found + 1))
        yield _dated(state, watch, stream, *_owner(group, stream), change)


def dated_fault(state: State, fault: Fault) -> Dated:
    now = int(state.models.checked[fault.model])
    change = fault.as_change(now)
    ended = (
        None
        if fault.ended is None
        else state.times_of(np.array([fault.model]), np.array([fault.ended])).item()
    )
    outcome = change.outcome(now, state.options.horizon)
    return Dated(-1, fault.model, fault.column, fault.mark, change, outcome, ended, fault)


def told_of_fault(state: State, fault: Fault) -> Told:
    return Told(dated_fault(state, fault), fault.finding, rises=True)


def faults_by_model(state: State) -> dict[int, list[Fault]]:
    """Those that stand."""
    faults = defaultdict(list)
    for fault in state.faults:
        if not fault.withdrawn:
            faults[fault.model].append(fault)
    return faults


def is_accounted_for(dated: Dated, faults: dict[int, list[Fault]]) -> bool:
    """Whether a fault tells of an ordinary change already."""
    return any(
        each.column == dated.name and each.accounts_for(dated.mark) for each in faults.get(dated.model, ())
    )


def _with_broken_input(told: Told, faults: list[Told]) -> Told:
    """One of its model's `faults` explains a change in performance if it began with that, and held about as long."""
    mark, finding = told.dated.mark, told.finding
    outlasted = told.dated.change.after.stop - LONGEST_LEAD

    def explains(each: Told) -> bool:
        fault = each.dated.fault
        is_used = each.importance is None or each.importance >= USED
        is_near = mark.began - LONGEST_LEAD <= each.dated.mark.began <= mark.found + 1
        return fault is not None and is_used and is_near and fault.overlaps(max(mark.began, outlasted), NEVER)

    causes = list(filter(explains, faults))
    if not causes:
        return told
    column = max(causes, key=lambda each: -1 if each.importance is None else each.importance).dated.name
    if not finding.worse:  # the rows that it still answers say nothing of the others
        return told._replace(finding=finding._replace(worse=None, cause=Cause("during", column=column)))
    return told._replace(finding=finding._replace(cause=Cause("broken", column=column), where=None))


def diagnosed(state: State, ordinary: list[Told], faults: Sequence[Fault]) -> list[Told]:
    """Some `faults`, and the `ordinary` changes that no fault accounts for, with their importance and their causes."""
    standing = faults_by_model(state)
    ordinary = [each for each in ordinary if not is_accounted_for(each.dated, standing)]
    affected = {each.dated.model for each in ordinary if each.dated.name in _OF_PERFORMANCE}
    suspects = [fault for model in affected for fault in standing.get(model, ())]
    told = _with_importance(
        state, [*ordinary, *(told_of_fault(state, each) for each in (*faults, *suspects))]
    )
    count = len(ordinary) + len(faults)
    of_model = defaultdict(list)
    for each in told[count:]:
        of_model[each.dated.model].append(each)
    return [
        _with_broken_input(each, of_model[each.dated.model]) if each.dated.name in _OF_PERFORMANCE else each
        for each in told[:count]
    ]


def _quoted(mark: Mark) -> Finding | None:
    return mark.quoted and Finding("quoted", *mark.quoted[1:], names=(mark.quoted.description,))


def column_sides(state: State, windows: Windows, dated: Dated) -> tuple[np.ndarray, np.ndarray]:
    """The sums before a column's change and after it. A reference has the weekdays that the change has had."""
    group, change = windows.group, dated.change
    before, after = (windows.state(dated.stream, span) for span in (change.before, change.after))
    if change.before is None and group.uses.pooling[dated.stream] >= 0:
        before = reference_like(group, state.options, dated.stream, change.after)
    return before if group.kind.size(before) > 0 else windows.state(dated.stream, None), after


def told_of_column(state: State, windows: Windows, dated: Dated) -> Told:
    group, mark = windows.group, dated.mark
    before, after = column_sides(state, windows, dated)
    if mark.quoted or not group.kind.size(after):
        return Told(dated, _quoted(mark) or Finding("unknown"), rises=True)
    span = mark.began, min(dated.change.after.stop, mark.found + state.options.horizon + 1)
    quotes = group.kind.quotes_between(group.quotes.filter(stream=dated.stream), *span)
    finding = group.kind.of(dated.stream).describe(before, after, quotes)
    effect = float(group.kind.effect(before, after))
    least = state.options.min_effect * group.uses.feature[dated.stream]
    matters = effect >= least or finding.urgent or mark.found < group.watch.fixed[dated.stream]
    return Told(dated, finding._replace(effect=effect), True, bool(matters))


def told_of_level(state: State, record: Record, dated: Dated, locate: bool) -> Told:
    """`record` has the change's model. With `locate`, a rise in an error gets its segment."""
    level, change = model_and_level(dated.stream)[1], dated.change
    series = series_of(level, record)
    own = int(np.searchsorted(record.models, dated.model))
    sides = Sides(own, change.before or Span(-NEVER, int(series.traits.end[own])), change.after)
    windows = series.points.windows[slice(*np.searchsorted(series.points.model, [own, own + 1]))]
    before, after = (windows[slice(*np.searchsorted(windows, span))] for span in (sides.before, sides.after))
    if not (len(before) and len(after)):
        return Told(dated, Finding("unknown"), rises=True)
    with np.errstate(over="ignore", invalid="ignore"):
        finding = level.describe(record, series, sides)
        if level in PERFORMANCE and level.waits_for_labels and has_selected_labels(record, sides):
            finding = finding._replace(cause=Cause("selected"), also=None)
    if finding.cause is not None and finding.cause.kind == "selected":
        finding = finding._replace(worse=None)
    if level.waits_for_labels and level is not LABELLED:
        finding = finding._replace(wild=int(sum(mask.sum() for mask in sides.masks(record, record.wild))))
    if locate and finding.worse and level in (ERROR, BALANCED_ERROR):
        finding = finding._replace(
            where=where_it_rose(state, dated.model, before, after, record.is_regressor[own])
        )
    first, second = finding.before or 0, finding.after or 0
    is_kept = dated.mark.found < state.levels.fixed[dated.stream]
    return Told(
        dated,
        finding,
        second >= first,
        bool(abs(second - first) >= level.least_change * abs(first) or is_kept),
    )


def column_alarms(state: State, group: Group, found: list[tuple[int, Change]]) -> list[Told]:
    windows = Windows(group)
    return [told_of_column(state, windows, dated) for dated in _as_found(state, group, found)]


def level_alarms(state: State, record: Record, found: list[tuple[int, Change]]) -> list[Told]:
    return [told_of_level(state, record, dated, locate=False) for dated in _as_found(state, None, found)]


def all_changes(state: State, locate: bool) -> list[Told]:
    """Those that are worth telling of."""
    told = []
    for group in state.groups.values():
        windows = Windows(group)
        told += [told_of_column(state, windows, dated) for dated in dated_changes(state, group)]
    if levels := list(dated_changes(state, None)):
        record = Record.of(state, np.unique([dated.model for dated in levels]))
        told += [told_of_level(state, record, dated, locate) for dated in levels]
    faults = [fault for fault in state.faults if not fault.withdrawn]
    return diagnosed(state, [each for each in told if each.matters], faults)


def _with_importance(state: State, told: list[Told]) -> list[Told]:
    """With each column's importance, and with the sources of each move in an output."""
    of_columns = [each.dated.model for each in told if each.dated.name not in LEVEL_NAMED]
    if not of_columns:
        return told
    importance = Importance(state, np.array(of_columns))
    shares, outputs = importance.by_column(), {state.options.prediction, *state.options.scores}

    def completed(each: Told) -> Told:
        dated, finding = each.dated, each.finding
        if dated.name in outputs and finding.what in MOVES:
            finding = finding._replace(sources=importance.sources(dated.model, dated.change))
        return each._replace(finding=finding, importance=shares.get((dated.model, dated.name)))

    return list(map(completed, told))
