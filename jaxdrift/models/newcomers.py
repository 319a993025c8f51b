"""Columns that a model gains after its reference. Their values are held until each has a reference of its own."""

import numpy as np
import polars as pl

from jaxdrift.models.columns.tiles import Tiles
from jaxdrift.models.fit import Due, drawn_from, fitted_alone
from jaxdrift.models.levels.outcomes import COUNTS
from jaxdrift.models.read.log import LogColumn, stored_name
from jaxdrift.models.state import State
from jaxdrift.models.summarise import Streams, group_sums
from jaxdrift.models.table import NEVER, Table, earliest_windows, places_in, streams_of
from jaxdrift.report import notes as words


def _firsts(state: State, column: LogColumn) -> np.ndarray:
    """For each model, the first window in which it has had a held value of a column, or NEVER."""
    name = stored_name(column.name)
    keys = (
        state.newcomers.drop_nulls(name)["key"].to_numpy()
        if name in state.newcomers.columns
        else np.zeros(0, int)
    )
    return earliest_windows(keys, len(state.names))


def _with_missing_rows(state: State, rows: pl.DataFrame, first: np.ndarray) -> tuple[pl.DataFrame, Table]:
    """Only values are held, so the other rows of those windows are made up. Also the rows of each window."""
    table = state.outcomes.table
    table = table.take(table.windows >= first[table.streams])
    sizes = table.counts[:, COUNTS.index("rows")].astype(np.int64)
    present = np.bincount(places_in(table.keys, rows["key"].to_numpy()), minlength=len(sizes))
    keys = np.repeat(table.keys, sizes - present)
    missing = pl.DataFrame({"key": keys, "priority": np.full(len(keys), 2**32 - 1, np.uint32)})
    whole = pl.concat([rows, missing], how="diagonal").with_columns(score=None, guess=None)
    return whole, Table.of(table.keys, present[:, None])


def _with_column(state: State, column: LogColumn, first: np.ndarray, end: np.ndarray) -> State:
    """With a stream for each model whose `first` window is not NEVER."""
    name, held = stored_name(column.name), state.newcomers
    is_due = held[name].is_not_null().to_numpy() & (first < NEVER)[streams_of(held["key"].to_numpy())]
    rows, cells = _with_missing_rows(state, held.filter(is_due).select("key", "priority", name), first)
    due = Due.of(np.where(first < NEVER, end, -NEVER), cells)
    state = fitted_alone(state, column, drawn_from(rows, (column,), due), due)
    own = {}
    for group_name, group in state.groups.items():
        streams = Streams.of(group.kind, group.uses, len(state.names))
        of_models = streams.of_column.get(column.name, np.full(len(first), -1))
        own[group_name] = streams._replace(of_column={column.name: np.where(first < NEVER, of_models, -1)})
    sums = group_sums(rows, Tiles.of(rows["key"].to_numpy()), own)[0]
    groups = {name: group.plus([sums[name]]) for name, group in state.groups.items()}
    return state.having(groups=groups, newcomers=held.filter(~is_due))


def with_due_newcomers(state: State) -> State:
    """Each gets as many windows as its model's reference had."""
    models = state.models
    for column in state.reader.columns if len(state.newcomers) else ():
        first = _firsts(state, column)
        end = first + models.reference_end - models.first
        is_due = (first < NEVER) & (state.closed >= end)
        if is_due.any():
            state = _with_column(state, column, np.where(is_due, first, NEVER), end)
    return state


def newcomer_notes(before: State, state: State) -> list[str]:
    """On the columns that have come since `before`."""
    notes = []
    for column in state.reader.columns if len(state.newcomers) else ():
        first = _firsts(state, column)
        is_new = (first < NEVER) & (first >= state.models.reference_end)
        is_new[: len(before.names)] &= _firsts(before, column) == NEVER
        if is_new.any():
            notes.append(words.of_models(state.names.filter(is_new).to_list(), words.new_column(column.name)))
    return notes
