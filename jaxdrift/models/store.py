"""Adding windows to the table, taking some out, and merging the old ones so that the state stays bounded."""

import numpy as np
import polars as pl

from jaxdrift._core import trees
from jaxdrift.models.columns.joint import Joint
from jaxdrift.models.diagnose.sample import Quotas
from jaxdrift.models.judge.columns import REACH
from jaxdrift.models.levels.catalogue import LEVELS
from jaxdrift.models.levels.outcomes import COUNTS, Counted
from jaxdrift.models.options import LATE
from jaxdrift.models.state import Group, State
from jaxdrift.models.summarise import Binned
from jaxdrift.models.table import NEVER, keys_of, places_in, streams_of, windows_of

FORTNIGHTS = 57  # that are kept apart: two years, and two months for the seasons to be late in
KEPT = 20_000  # windows of outcomes, besides those of the references


def quotas_of(state: State) -> Quotas:
    """A window's age counts from the last that has labels, since only then can its rows say anything."""
    models, table = state.models, state.outcomes.table
    if state.options.label is None:  # only the references' rows are of use, to learn what matters
        return Quotas(models.first, models.reference_end, np.full(len(models.last), NEVER))
    if state.options.id is None:  # no label can come later
        return Quotas(models.first, models.reference_end, models.last)
    table = table.between(int(models.last[models.rows > 0].min(initial=NEVER)) - LATE, NEVER)
    table = table.take(table.counts[:, COUNTS.index("labelled")] > 0)
    latest = models.last - LATE
    np.maximum.at(latest, table.streams, table.windows)
    return Quotas(models.first, models.reference_end, latest)


def with_sums(state: State, counted: list[Counted], binned: list[Binned]) -> State:
    groups = {
        name: group.plus([each.groups[name] for each in binned]) for name, group in state.groups.items()
    }
    state = state.having(
        groups=groups, outcomes=state.outcomes.plus(counted, [each.scores for each in binned])
    )
    return state.having(sample=state.sample.plus([each.sample for each in binned], quotas_of(state)))


def without_cells(state: State, cells: np.ndarray) -> State:
    """As if these windows of these models had had no rows."""

    def others(keys: np.ndarray) -> np.ndarray:
        return places_in(cells, keys) < 0

    groups = {}
    for name, group in state.groups.items():
        table, models = group.table, group.kind.model
        quotes, repeats = (
            frame.filter(others(keys_of(frame["window"].to_numpy(), models[frame["stream"].to_numpy()])))
            for frame in (group.quotes, group.repeats)
        )
        table = table.take(others(keys_of(table.windows, models[table.streams])))
        groups[name] = group._replace(table=table, quotes=quotes, repeats=repeats)
    gone = state.outcomes.table.take(~others(state.outcomes.table.keys))
    rows = state.models.rows - np.bincount(gone.streams, gone.counts[:, 0], len(state.names)).astype(np.int64)
    held, newcomers, predictions = (
        frame.filter(others(frame["key"].to_numpy())) if len(frame) else frame
        for frame in (state.held, state.newcomers, state.joiner.predictions)
    )
    return state.having(
        models=state.models._replace(rows=rows),
        outcomes=state.outcomes.without(cells),
        groups=groups,
        sample=state.sample.take(others(state.sample.keys)),
        joiner=state.joiner._replace(predictions=predictions),
        held=held,
        newcomers=newcomers,
        runs=trees.select(state.runs, others(state.runs.keys)),
        seen=trees.select(state.seen, others(state.seen.keys)),
    )


def _fault_boundaries(state: State, group: Group) -> list[tuple[int, int]]:
    """The stream and the window at which each fault began or ended."""
    ends = [
        (f.model, f.column, at)
        for f in state.faults
        if not f.withdrawn
        for at in (f.mark.began, f.ended)
        if at is not None
    ]
    if not ends:
        return []
    streams = pl.DataFrame({"model": group.kind.model, "column": group.kind.column}).with_row_index("stream")
    faults = pl.DataFrame(ends, ["model", "column", "window"], orient="row")
    return streams.join(faults, ["model", "column"]).select("stream", "window").rows()


def _segment_starts(state: State, group: Group, streams: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """For some windows of some streams, the first window that each may be merged with."""
    models = trees.select(state.models, group.kind.model)
    starts = np.maximum(models.first, models.shown_from)[streams]
    end = group.uses.reference_end[streams]
    starts = np.where(windows >= end, np.maximum(starts, end), starts)
    boundaries = [(stream, mark.began) for stream, log in group.watch.logs.items() for mark in log.marks]
    boundaries += _fault_boundaries(state, group)
    if boundaries:
        owners, began = np.array(sorted(boundaries)).T
        latest = np.searchsorted(owners * 2 * NEVER + began, streams * 2 * NEVER + windows, "right") - 1
        starts = np.where(
            (latest >= 0) & (owners[latest] == streams), np.maximum(starts, began[latest]), starts
        )
    return np.minimum(starts, windows)


def with_old_windows_merged(state: State, group: Group) -> Group:
    """A window stays whole for as long as a late row could make it the start of a change.

    Older ones are merged by fortnight, but never across a boundary. The oldest become one row for each segment.
    """
    options, watch, fortnight = state.options, group.watch, state.options.fortnight
    judged = watch._replace(done=np.minimum(watch.done, state.models.last[group.kind.model] + 1))
    revisable = judged.revisable_from(options.horizon)
    whole_from = np.minimum(revisable - REACH * options.horizon, judged.done - 1 - LATE - options.fault_reach)
    old = group.table.between(-NEVER, int(whole_from.max(initial=-NEVER)))
    windows, streams = old.windows, old.streams
    starts = _segment_starts(state, group, streams, windows)
    if not isinstance(group.kind, Joint):  # whose products take more room than all the rest
        is_apart = windows // fortnight >= whole_from[streams] // fortnight - FORTNIGHTS
        starts = np.where(is_apart, np.maximum(starts, windows // fortnight * fortnight), starts)
    table = group.table.merged(np.where(windows < whole_from[streams], starts, windows))

    quotes, repeats = group.quotes, group.repeats
    repeats = repeats.filter(repeats["window"].to_numpy() >= whole_from[repeats["stream"].to_numpy()])
    is_wanted = quotes["window"].to_numpy() >= whole_from[quotes["stream"].to_numpy()]
    for stream in np.intersect1d(list(watch.logs), quotes["stream"]).tolist():
        for mark in watch.logs[stream].marks:
            is_first = quotes["window"].is_between(mark.began, mark.found + options.horizon)
            is_wanted |= ((quotes["stream"] == stream) & is_first).to_numpy()
    return group._replace(
        table=table, repeats=repeats, quotes=group.kind.thinned(quotes, is_wanted) if len(quotes) else quotes
    )


def trimmed(state: State) -> State:
    """Without the fingerprints of rows that could no longer come again, and without the oldest outcomes."""
    models, outcomes = state.models, state.outcomes

    def is_recent(keys: np.ndarray) -> np.ndarray:
        return windows_of(keys) >= models.last[streams_of(keys)] - LATE

    runs = trees.select(state.runs, is_recent(state.runs.keys)).bounded()
    state = state.having(runs=runs, seen=trees.select(state.seen, is_recent(state.seen.keys)))
    # Windows that are empty take no room, but a model with as many rows in its outcomes has at least this span.
    is_long = np.bincount(outcomes.table.streams, minlength=len(models.last)) > KEPT
    if not is_long.any():
        return state
    limits = state.levels.limits
    end = (
        np.where(limits.ready, limits.start, -NEVER)
        .reshape(-1, len(LEVELS))
        .max(axis=1)
        .clip(models.reference_end)
    )
    table = outcomes.table.take(is_long[outcomes.table.streams])
    ages = pl.DataFrame({"model": table.streams, "window": table.windows})
    cuts = ages.group_by("model").agg(pl.col("window").top_k(KEPT).min())
    kept_from = models.kept_from.copy()
    kept_from[cuts["model"]] = cuts["window"]
    is_dropped = (table.windows >= end[table.streams]) & (table.windows < kept_from[table.streams])
    kept_from = np.where(kept_from > end, kept_from, models.kept_from)
    return state.having(
        outcomes=outcomes.without(table.keys[is_dropped]), models=models._replace(kept_from=kept_from)
    )
