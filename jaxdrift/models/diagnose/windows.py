"""The table of windows as a frame, in each stream's own terms."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.models.columns.kind import MISSING, stability_index
from jaxdrift.models.diagnose.status import OF_LEVELS, chosen, every_stream
from jaxdrift.models.levels.catalogue import LEVEL_NAMED, level_streams, series_of
from jaxdrift.models.levels.record import Record
from jaxdrift.models.levels.rows import ROWS
from jaxdrift.models.levels.series import Level, relative_change
from jaxdrift.models.state import Group, State
from jaxdrift.models.table import CHUNK_CELLS, places_in
from jaxdrift.tables.blocks import time_series

FIGURES = "value", "expected", "missing", "effect", "psi"


def _frame(
    places: np.ndarray, windows: np.ndarray, rows: np.ndarray, reference: np.ndarray, **figures: np.ndarray
) -> pl.DataFrame:
    numbers = {name: figures.get(name, np.full(len(rows), np.nan)).astype(float) for name in FIGURES}
    columns = {
        "place": places,
        "window": windows,
        "rows": rows.round().astype(np.int64),
        **numbers,
        "reference": reference,
    }
    return pl.DataFrame(columns, nan_to_null=True)


def _of_columns(state: State, group: Group, places: np.ndarray, stop: np.ndarray) -> Iterator[pl.DataFrame]:
    """Each model's windows before `stop`."""
    kind, table = group.kind, group.table
    models = kind.model[table.streams]
    is_kept = (table.windows >= state.models.shown_from[models]) & (table.windows < stop[models])
    wanted = np.flatnonzero(is_kept & np.isin(table.streams, places))
    for rows in np.array_split(wanted, len(wanted) * kind.slots // CHUNK_CELLS + 1):
        own = table.take(rows)
        after, before = own.sums(), group.reference.sums(places_in(group.reference.keys, own.streams))
        figures = {"value": kind.means(own.streams, after), "expected": kind.means(own.streams, before)}
        figures["effect"] = kind.effect(before, after)
        if (shares := kind.shares(after)) is not None:
            figures["missing"] = shares[:, MISSING]
            figures["psi"] = stability_index(np.asarray(kind.bins(before)), np.asarray(kind.bins(after)))
        in_reference = own.windows < state.models.reference_end[models[rows]]
        yield _frame(own.streams, own.windows, kind.size(after), in_reference, **figures)


def _of_level(level: Level, record: Record, places: np.ndarray, must_be_ready: bool) -> pl.DataFrame:
    series = series_of(level, record)
    points, traits = series
    own = level_streams(level, record.models)[points.model]
    moved = np.where(
        traits.relative[points.model],
        relative_change(points.expected, points.values),
        np.abs(points.values - points.expected),
    )
    is_ready = (
        record.state.levels.limits.ready[own]
        if record.waits
        else (traits.end <= traits.frontier)[points.model]
    )
    figures = {"expected": np.where(is_ready, points.expected, np.nan)}
    figures["effect"] = np.where(is_ready & ~traits.rises_only[points.model], moved, np.nan)
    frame = _frame(own, points.windows, points.rows, series.in_reference, value=points.values, **figures)
    return frame.filter(np.isin(own, places) & (is_ready | (not must_be_ready)))


def _offered(state: State) -> pl.DataFrame:
    """Every stream that could have a window."""
    return every_stream(state).filter(
        (pl.col("group") != OF_LEVELS) | pl.col("own_name").is_in([*state.options.levels, ROWS.name])
    )


def windows_of_streams(state: State, streams: pl.DataFrame, judged_only: bool) -> pl.DataFrame:
    """`streams` are rows of `every_stream`."""
    levels = streams.filter(group=OF_LEVELS)
    record = Record.of(state, np.unique(levels["number"].to_numpy()))
    record = record if judged_only else record.so_far()
    places = levels["place"].to_numpy()
    none = np.zeros(0, np.int64)
    parts = [(OF_LEVELS, _frame(none, none, none, none > 0))]
    for level in map(LEVEL_NAMED.__getitem__, levels["own_name"].unique()):
        parts.append(
            (OF_LEVELS, _of_level(level, record, places, must_be_ready=judged_only and level is not ROWS))
        )
    stop = state.closed if judged_only else state.models.last + 1
    for name, group in state.groups.items():
        if len(places := streams.filter(group=name)["place"].to_numpy()):
            parts += [(name, frame) for frame in _of_columns(state, group, places, stop)]
    order = streams.sort("model", "stream").with_row_index("order")
    found = pl.concat(
        frame.join(order.filter(group=name).select("place", "order"), "place") for name, frame in parts
    ).sort("order", "window")
    own = order.select("model", "stream", "number")[found["order"]]
    times = time_series(
        "time", state.times_of(own["number"].to_numpy(), found["window"].to_numpy()), state.shown_kind
    )
    return own.drop("number").with_columns(times).hstack(found.select("rows", *FIGURES, "reference"))


def windows(state: State, names: Any) -> pl.DataFrame:
    streams = _offered(state)
    return windows_of_streams(state, streams if names is None else chosen(streams, names), judged_only=False)


def one_stream(state: State, name: str) -> pl.DataFrame:
    """Its row of `every_stream`."""
    streams = every_stream(state).filter(pl.col("stream") == name).head(1)
    if not len(streams):
        raise ValueError(f"stream={name!r} is not allowed: it must be one of those in status()")
    return streams


def history(state: State, name: str) -> pl.DataFrame:
    stream = one_stream(state, name)
    is_offered = stream["group"][0] != OF_LEVELS or stream["own_name"][0] in (
        *state.options.levels,
        ROWS.name,
    )
    found = windows_of_streams(state, stream.head(int(is_offered)), judged_only=True)
    value = "value" if found["value"].count() else "effect"
    return found.select("time", value=value, rows="rows", reference="reference")
