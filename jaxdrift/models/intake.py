"""The first passes over a log: which rows are new, which cells they fall in, and which references they complete."""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxdrift.models.levels.outcomes import COUNTS, TOTALS
from jaxdrift.models.read.admit import (
    Census,
    Choice,
    Gate,
    Part,
    census_of,
    model_numbers,
    oldest_taken,
    range_of,
    with_reference_settled,
)
from jaxdrift.models.read.replay import Replay, compare, prints_of
from jaxdrift.models.state import State
from jaxdrift.models.store import without_cells
from jaxdrift.models.table import NEVER, Table, keys_of, places_in, run_starts
from jaxdrift.models.workers import Workers
from jaxdrift.report import notes as words


class Request(NamedTuple):
    """What a caller says of a log."""

    origin: str = ""
    complete: bool = False
    replace: bool = False
    skip_bad_rows: bool = False


class Intake(NamedTuple):
    state: State  # with the models and the windows that the log brings, but not yet its sums
    parts: list[Part]
    gate: Gate
    choices: list[Choice | None]
    cells: list[Table]  # of each part: the new rows in each window of each model
    repeats: int
    replay: Replay | None
    notes: list[str]


def _with_time_kind(state: State, censuses: list[Census], origin: str) -> State:
    if not sum(census.rows for census in censuses):
        raise ValueError(f"{origin}: it has no rows")
    for census in censuses:
        if len(state.names) and census.rows and census.time_kind != state.time_kind:
            raise ValueError(
                f"the log's times are of another kind than before: {census.time_kind or 'none'}, not "
                f"{state.time_kind or 'none'}"
            )
    return state.having(time_kind=next(census.time_kind for census in censuses if census.rows))


def _stray_notes(cells: pl.DataFrame, first: int, last: int) -> list[str]:
    notes = []
    for strays, note in (
        (cells.filter(pl.col("window") < first), words.far_behind),
        (cells.filter(pl.col("window") > last), words.far_ahead),
    ):
        if len(strays):
            names = strays["name"].unique().sort().to_list()
            notes.append(note(int(strays["rows"].sum()), float(strays["time"].to_numpy().min()), names))
    return notes


def _cells_of(census: Census, gate: Gate) -> tuple[Table, np.ndarray]:
    """The rows that the gate lets through, and the models that have rows which are too late."""
    cells = census.cells.filter(pl.col("window").is_between(gate.first, gate.last))
    models, windows = model_numbers(cells["name"], gate.names), cells["window"].to_numpy()
    is_taken = windows >= gate.oldest[models]
    return Table.of(keys_of(windows, models)[is_taken], cells["rows"].to_numpy()[is_taken, None]), models[
        ~is_taken
    ]


def _counted(keys: np.ndarray) -> Table:
    distinct, rows = np.unique(keys, return_counts=True)
    return Table.of(distinct, rows[:, None])


def _with_opening_times(state: State, keys: np.ndarray, times: np.ndarray) -> State:
    """A window of rows has the time of its first."""
    order = np.lexsort((times, keys))
    firsts = order[run_starts(keys[order])]
    firsts = firsts[places_in(state.outcomes.table.keys, keys[firsts]) < 0]
    totals = np.zeros((len(firsts), len(TOTALS)))
    totals[:, TOTALS.index("time")] = times[firsts]
    opened = Table.of(keys[firsts], np.zeros((len(firsts), len(COUNTS)), np.int8), totals)
    return state.having(outcomes=state.outcomes._replace(table=state.outcomes.table.plus([opened])))


def _with_cells(state: State, cells: Table) -> State:
    models = state.models
    first, last = models.first.copy(), models.last.copy()
    np.minimum.at(first, cells.streams, cells.windows)
    np.maximum.at(last, cells.streams, cells.windows)
    rows = models.rows + np.bincount(cells.streams, cells.counts[:, 0], len(first)).astype(np.int64)
    return state.having(models=models._replace(first=first, last=last, rows=rows))


def _completed(state: State, cells: Table) -> State:
    """With the last window of a log closed, for the models that it has rows of."""
    whole = state.models.whole.copy()
    last = (
        state.models.last[cells.streams] if state.options.clock is None else cells.windows.max(initial=-NEVER)
    )
    whole[cells.streams] = np.maximum(whole[cells.streams], last + 1)
    return state.having(models=state.models._replace(whole=whole))


def joined(cells: list[Table]) -> Table:
    return Table.empty(1).plus(cells)


def take_in(
    state: State, pieces: list[Part], request: Request, replay: Replay | None, workers: Workers
) -> Intake:
    options = state.options
    if request.replace and options.clock is None:
        raise ValueError(
            "replace needs windows of a duration, such as every='1d': windows of rows have no fixed place"
        )
    censuses = list(
        workers.each(census_of, [(piece,) for piece in pieces], options, not request.skip_bad_rows)
    )
    state = _with_time_kind(state, censuses, request.origin)
    new = pl.concat([census.cells for census in censuses])
    parts = [state.ahead, *pieces] if len(state.ahead) else pieces
    ahead = census_of(state.ahead, options, True).cells if len(state.ahead) else new.clear()
    censuses = [Census(ahead, state.time_kind, len(ahead))] * bool(len(ahead)) + censuses
    first, last = range_of(state, new, ahead)
    notes = _stray_notes(new, first, last)
    usual = pl.concat([new, ahead]).filter(pl.col("window").is_between(first, last))
    if len(usual):
        state = state.having(options=with_reference_settled(options, usual["time"].to_numpy().min()))
    state = state.with_models(usual["name"])
    gate = Gate(state.options, state.reader, state.names, oldest_taken(state), first, last)
    cells, went_back = map(list, zip(*(_cells_of(census, gate) for census in censuses), strict=True))
    offered = joined(cells)

    rows_before = int(state.models.rows.sum())
    if request.replace:
        replaced = int((places_in(state.outcomes.table.keys, offered.keys) >= 0).sum())
        stored = state.outcomes.table.keys
        state, replay = without_cells(state, offered.keys), None
    choices: list[Choice | None] = [None] * len(parts)
    repeats = 0
    released = int(cells[0].counts.sum()) if len(ahead) else 0
    may_repeat = options.id is not None or released or (replay is not None and replay.overlaps(offered.keys))
    if options.clock is None or may_repeat:
        prints = list(workers.each(prints_of, [(part,) for part in parts], gate))
        compared = compare(state, prints, replay, np.concatenate(went_back), released)
        state, replay, repeats, choices = (
            compared.state,
            compared.replay,
            compared.repeats,
            list(compared.choices),
        )
        cells = list(map(_counted, compared.keys))
        if options.clock is None:
            offered = joined(cells)
            state = _with_opening_times(state, np.concatenate(compared.keys), np.concatenate(compared.times))
    taken = joined(cells)
    if request.replace and replaced:
        after = int(taken.counts[places_in(stored, taken.keys) >= 0].sum())
        notes.append(words.replaced(replaced, rows_before - int(state.models.rows.sum()), after))
    state = _with_cells(state, taken)
    if request.complete:
        state = _completed(state, offered)
    return Intake(state, parts, gate, choices, cells, repeats, replay, notes)
