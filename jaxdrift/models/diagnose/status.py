"""A ModelMonitor's streams: their names, and how far each has got."""

import re
from collections import Counter
from typing import Any

import numpy as np
import polars as pl

from jaxdrift._core import trees
from jaxdrift.detectors.interface import threshold_of
from jaxdrift.models.diagnose.changes import dated_changes, faults_by_model, is_accounted_for
from jaxdrift.models.diagnose.importance import Importance
from jaxdrift.models.judge.cycles import cycles_of, shapes_in
from jaxdrift.models.judge.thresholds import BY_NO_CHANCE, reported_shares
from jaxdrift.models.judge.watch import NOTES, Watch
from jaxdrift.models.judge.weekdays import poolings_of
from jaxdrift.models.levels.catalogue import LEVELS
from jaxdrift.models.levels.error import ERROR
from jaxdrift.models.levels.rows import ROWS
from jaxdrift.models.state import State
from jaxdrift.tables.blocks import time_series
from jaxdrift.tables.roles.infer import some
from jaxdrift.tables.sources import as_names

OF_LEVELS = ""  # in place of a group's name


def _watches(state: State) -> dict[str, Watch]:
    return {OF_LEVELS: state.levels} | {name: group.watch for name, group in state.groups.items()}


def every_stream(state: State) -> pl.DataFrame:
    """With the levels that a model does not have. Each has its `group`, and its `place` there."""
    levels = pl.Series([level.name for level in LEVELS])
    count = len(state.levels.done)
    owners = {OF_LEVELS: (np.arange(count) // len(LEVELS), levels.gather(np.arange(count) % len(LEVELS)))}
    owners |= {name: (group.kind.model, group.kind.column) for name, group in state.groups.items()}
    frame = pl.concat(
        pl.DataFrame({"number": models, "own_name": names}).with_columns(
            group=pl.lit(group), place=pl.int_range(pl.len()), model=state.names.gather(models)
        )
        for group, (models, names) in owners.items()
    )
    name = (
        pl.col("own_name")
        if state.options.model is None
        else pl.concat_str("model", "own_name", separator="/")
    )
    return frame.with_columns(stream=name, model=pl.col("model").replace("", None))


def stream_names(state: State) -> pl.DataFrame:
    """As `every_stream`, for those that are watched, and those that are sure to be."""
    streams = every_stream(state)
    is_ready = np.concatenate([watch.limits.ready for watch in _watches(state).values()])
    models = trees.select(state.models, streams["number"].to_numpy())
    is_level, name = pl.col("group") == OF_LEVELS, pl.col("own_name")
    awaited = ((name == ERROR.name) & (ERROR.name in state.options.levels)) | (
        (name == ROWS.name) & ~pl.Series(models.fitted)
    )
    return (
        streams.with_columns(ready=is_ready)
        .with_row_index("row")
        .filter(pl.col("ready") | (is_level & awaited))
    )


def chosen(streams: pl.DataFrame, names: Any) -> pl.DataFrame:
    """The `streams` that some names stand for. A name is a stream's, or else a model's, or else a pattern with `*`."""
    is_chosen = pl.repeat(False, len(streams), eager=True)
    for name in as_names(names):
        pattern = (
            "(?s)^"
            + ".*".join(
                re.sub(r"[^\w\s]", lambda c: f"\\x{{{ord(c[0]):x}}}", part) for part in name.split("*")
            )
            + "$"
        )
        choices = streams["stream"] == name, streams["model"] == name, streams["stream"].str.contains(pattern)
        found = next((each for each in choices if each.any()), None)
        if found is None:
            raise ValueError(
                f"no stream or model is named {name!r}; the streams are {some(map(repr, streams['stream']))}"
            )
        is_chosen |= found.fill_null(False)
    return streams.filter(is_chosen)


def _cycle_names(state: State, shapes: np.ndarray) -> pl.Series:
    if not shapes.any():
        return pl.repeat(None, len(shapes), dtype=pl.String, eager=True)
    sets, numbers = np.unique(shapes, axis=0, return_inverse=True)
    names = [
        ",".join(shape.name for shape in shapes_in(cycles_of(state.options), each)) or None for each in sets
    ]
    return pl.Series(names, dtype=pl.String).gather(numbers)


def _of_watch(state: State, watch: Watch) -> tuple[Any, ...]:
    alarms = np.zeros(len(watch.done), np.int64)
    alarms[list(watch.logs)] = [max(log.alarms - len(log.withdrawn), 0) for log in watch.logs.values()]
    threshold = getattr(watch.parameters, threshold_of(state.detector).name, np.full(len(alarms), np.nan))
    return watch.limits, watch.tally, watch.profiles.shapes, alarms, np.asarray(threshold, float)


def _pooling_names(state: State) -> pl.Series:
    names = pl.Series([*(each.shape.name for each in poolings_of(state.options)), None], dtype=pl.String)
    places = [np.full(len(state.levels.done), -1), *(group.uses.pooling for group in state.groups.values())]
    return names.gather(np.concatenate(places) % len(names))


def _importance(state: State, is_wanted: bool) -> np.ndarray:
    """For every stream."""
    importance = Importance(state, np.arange(len(state.names) * is_wanted))
    return np.concatenate([np.full(len(state.levels.done), np.nan), *map(importance.of_group, state.groups)])


def _alarms_of_faults(state: State, streams: pl.DataFrame) -> np.ndarray:
    """What faults add to each stream's count of alarms. One stands for the ordinary changes that it accounts for."""
    faults = faults_by_model(state)
    if not faults:
        return np.zeros(len(streams), np.int64)
    counts = Counter((fault.model, fault.column) for own in faults.values() for fault in own)
    for group in state.groups.values():
        counts.subtract(
            (each.model, each.name) for each in dated_changes(state, group) if is_accounted_for(each, faults)
        )
    added = pl.DataFrame(
        [(*owner, count) for owner, count in counts.items()], ["number", "own_name", "added"], orient="row"
    )
    return (
        streams.join(added, ["number", "own_name"], "left", maintain_order="left")["added"]
        .fill_null(0)
        .to_numpy()
    )


def status(state: State, with_importance: bool) -> pl.DataFrame:
    streams = stream_names(state)
    whole = trees.stacked([_of_watch(state, watch) for watch in _watches(state).values()])
    limits, tally, shapes, alarms, threshold = trees.select(whole, streams["row"].to_numpy())
    alarms = alarms + _alarms_of_faults(state, streams)
    models, is_ready = streams["number"].to_numpy(), limits.ready
    has_labels = state.outcomes.labelled_models(len(state.names))
    is_traffic = (streams["own_name"] == ROWS.name).to_numpy()
    has_no_data = np.where(is_ready, tally.rows == tally.missing, ~is_traffic & ~has_labels[models])

    # Until its reference is complete, the traffic has had every window that is closed.
    first, closed = state.models.first[models], state.closed[models]
    gathered = (closed - first).clip(0) * is_traffic * (state.options.clock is not None)
    rows = np.where(is_ready, tally.rows, gathered)
    ends = np.where(is_ready, tally.first, first), np.where(is_ready, tally.last, closed - 1)
    first_time, last_time = (
        np.where(rows > 0, state.times_of(models, each * (rows > 0)), np.nan) for each in ends
    )
    none = np.zeros(len(rows), np.int64)
    words = np.select([alarms > 0, has_no_data, ~is_ready], ["drifted", "no data", "learning"], "watching")
    columns = {
        "stream": streams["stream"],
        "status": pl.Series(words, dtype=pl.String),
        "silent": none
        > 0,  # a stream is quiet while it waits for labels, and [rows] tells of a model that has stopped
        "alarms": alarms,
        "rows": rows,
        "missing": tally.missing * is_ready,
        "reference_rows": np.where(is_ready, limits.reference_rows, gathered),
        "repeated": none,
        "last_time": time_series("", last_time, state.shown_kind),
        "threshold": pl.Series(np.where(is_ready, threshold, np.nan), nan_to_null=True),
        "note": pl.Series([note or None for note in NOTES]).gather(limits.note * is_ready),
        "cycles": _cycle_names(state, shapes).fill_null(_pooling_names(state).gather(streams["row"])),
        "missing_alarms": none,
        "first_time": time_series("", first_time, state.shown_kind),
        "model": streams["model"],
        "importance": pl.Series(
            _importance(state, with_importance)[streams["row"].to_numpy()], nan_to_null=True
        ),
    }
    return pl.DataFrame(columns).sort("model", "stream")


def expected_alarms(state: State) -> float | None:
    if not state.options.calibrated:
        return None
    of_levels = np.resize([level.name != BY_NO_CHANCE for level in LEVELS], len(state.levels.done))
    shares = [
        of_levels,
        *(reported_shares(state.options, group.uses.feature) for group in state.groups.values()),
    ]
    total = 0.0
    for watch, share in zip(_watches(state).values(), shares, strict=True):
        tally, limits = watch.tally, watch.limits
        observed = (tally.rows - limits.reference_rows) * (1 - tally.missing / tally.rows.clip(1))
        total += np.nansum(share * limits.ready * observed / limits.run_length)
    return float(total)
