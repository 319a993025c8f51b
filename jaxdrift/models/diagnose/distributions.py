"""A stream's shares in its bins, before and after."""

import numpy as np
import polars as pl

from jaxdrift.lifecycle.segments import Span
from jaxdrift.models.columns.joint import Joint
from jaxdrift.models.columns.kind import Shares, proportions
from jaxdrift.models.diagnose.changes import column_sides, dated_changes, dated_fault
from jaxdrift.models.diagnose.status import OF_LEVELS
from jaxdrift.models.diagnose.windows import history, one_stream
from jaxdrift.models.judge.columns import Windows
from jaxdrift.models.levels.labels import LABELS
from jaxdrift.models.levels.record import Record
from jaxdrift.models.state import Group, State
from jaxdrift.models.table import NEVER
from jaxdrift.report.findings import plain

QUARTILES = [0, 0.25, 0.5, 0.75, 1]


def _of_column(group: Group, stream: int, sides: tuple[np.ndarray, np.ndarray], first: int) -> Shares:
    quotes = group.kind.quotes_between(group.quotes.filter(stream=stream), first, NEVER)
    return group.kind.of(stream).distribution(*sides, quotes) if group.kind.size(sides[1]) else {}


def _of_latest(state: State, group: Group, stream: int) -> Shares:
    windows, model = Windows(group), group.kind.model[stream]
    stop = int(state.models.last[model]) + 1
    latest = Span(max(stop - state.options.horizon, state.models.shown_from[model]), stop)
    sides = windows.state(stream, None), windows.state(stream, latest)
    kind = group.kind.of(stream)
    return (
        kind.correlations(*sides)
        if isinstance(kind, Joint)
        else _of_column(group, stream, sides, latest.first)
    )


def _of_classes(record: Record, horizon: int) -> Shares:
    labelled = record.windows[record.ripe]
    masks = (
        record.reference(record.ripe),
        record.ripe & (record.windows > labelled.max(initial=-NEVER) - horizon),
    )
    before, after = (proportions(record.by_class(record.classes.labels, mask)) for mask in masks)
    return dict(
        sorted((record.class_name(at), (before[at], after[at])) for at in np.flatnonzero(before + after))
    )


def _of_values(found: pl.DataFrame, horizon: int) -> Shares:
    """Of the windows in a history, by the quartiles of the reference's."""
    found = found.drop_nulls("value")
    sides = found.filter("reference")["value"].to_numpy(), found["value"].tail(horizon).to_numpy()
    if not len(sides[0]):
        return {}
    least, *inner = np.quantile(sides[0], QUARTILES)
    edges = np.append(np.nextafter(least, -np.inf), np.unique(inner))
    digits = next(
        (n for n in range(4, 15) if len({plain(edge, n) for edge in edges[1:]}) == len(edges) - 1), 4
    )
    names = [
        f"< {plain(least, digits)}",
        *(f"≤ {plain(edge, digits)}" for edge in edges[1:]),
        f"> {plain(edges[-1], digits)}",
    ]
    shares = (proportions(np.bincount(edges.searchsorted(side), minlength=len(names))) for side in sides)
    return dict(zip(names, zip(*shares, strict=True), strict=True))


def _shares(state: State, name: str, began: int | None) -> Shares:
    stream = one_stream(state, name).row(0, named=True)
    group, place = None if stream["group"] == OF_LEVELS else state.groups[stream["group"]], stream["place"]
    if began is not None:
        owner = stream["number"], stream["own_name"]
        faults = (
            dated_fault(state, each) for each in state.faults if each[:2] == owner and not each.withdrawn
        )
        changes = [
            *(each._replace(stream=place) for each in faults),
            *(each for each in dated_changes(state, group) if each.stream == place),
        ]
        dated = next((each for each in changes if each.mark.began_index == began), None)
        if dated is None:
            raise ValueError(f"stream {name!r} has no change that began at {began}")
        return (
            {}
            if group is None
            else _of_column(group, place, column_sides(state, Windows(group), dated), dated.mark.began)
        )
    if group is not None:
        return _of_latest(state, group, place)
    record = Record.of(state, np.array([stream["number"]]))
    if stream["own_name"] == LABELS.name and not record.is_regressor[0]:
        return _of_classes(record, state.options.horizon)
    return _of_values(history(state, name), state.options.horizon)


def distribution(state: State, name: str, began: int | None) -> pl.DataFrame:
    rows = [(label, *map(float, sides)) for label, sides in _shares(state, name, began).items() if any(sides)]
    return pl.DataFrame(rows, {"bin": pl.String, "before": pl.Float64, "after": pl.Float64}, orient="row")
