"""Each change as typed fields, worked out from the table. Only the streams that have alarmed come here."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxdrift.lifecycle.segments import Change, Outcome, Span
from jaxdrift.models.diagnose.where import where_it_rose
from jaxdrift.models.judge.columns import Windows
from jaxdrift.models.judge.marks import Mark
from jaxdrift.models.judge.watch import Watch
from jaxdrift.models.levels.balanced_error import BALANCED_ERROR
from jaxdrift.models.levels.catalogue import model_and_level, series_of
from jaxdrift.models.levels.error import ERROR
from jaxdrift.models.levels.record import Record
from jaxdrift.models.levels.series import Sides
from jaxdrift.models.state import Group, State
from jaxdrift.models.table import NEVER
from jaxdrift.report.findings import Finding


class Dated(NamedTuple):
    """A change, as far as its stream's log tells."""

    stream: int  # in its watch
    model: int
    name: str  # within the model
    mark: Mark
    change: Change
    outcome: Outcome
    ended_time: float | None


class Told(NamedTuple):
    dated: Dated
    finding: Finding
    rises: bool  # whether the number that is watched does. A column's distance always has.
    matters: bool = True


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


def _quoted(mark: Mark) -> Finding | None:
    return mark.quoted and Finding("quoted", *mark.quoted[1:], names=(mark.quoted.description,))


def column_sides(windows: Windows, dated: Dated) -> tuple[np.ndarray, np.ndarray]:
    """The sums before a column's change and after it."""
    before = windows.state(dated.stream, dated.change.before)
    is_kept = windows.group.kind.size(before) > 0
    return before if is_kept else windows.state(dated.stream, None), windows.state(
        dated.stream, dated.change.after
    )


def told_of_column(state: State, windows: Windows, dated: Dated) -> Told:
    group, mark = windows.group, dated.mark
    before, after = column_sides(windows, dated)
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
    if locate and finding.worse and level in (ERROR, BALANCED_ERROR):
        finding = finding._replace(
            where=where_it_rose(state, dated.model, before, after, record.is_regressor[own])
        )
    first, second = finding.before or 0, finding.after or 0
    is_kept = dated.mark.found < state.levels.fixed[dated.stream]
    return Told(
        dated, finding, second >= first, bool(abs(second - first) >= level.least_change * first or is_kept)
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
    return [each for each in told if each.matters]
