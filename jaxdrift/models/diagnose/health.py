"""Each model as it is now: whether it needs attention, since when, and the likeliest reason."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxdrift.models.diagnose.changes import Told
from jaxdrift.models.levels.catalogue import LEVELS, PERFORMANCE, series_of
from jaxdrift.models.levels.error import ERROR
from jaxdrift.models.levels.expected_error import EXPECTED_ERROR
from jaxdrift.models.levels.labelled import LABELLED
from jaxdrift.models.levels.record import Record
from jaxdrift.models.levels.series import Level
from jaxdrift.models.state import State
from jaxdrift.models.table import NEVER
from jaxdrift.report import health as words
from jaxdrift.report.health import STATES, Condition, Named
from jaxdrift.tables.blocks import time_series

USUAL_GAPS = 3  # of a model's usual gap between windows, after which it is silent
STOPPED = 0.05  # of the usual share of labels, below which they have stopped
UNKNOWN_IMPORTANCE = 0.1
LEAST_IMPORTANCE = 0.05  # of a column whose move is given as the reason for a worse model
_LEADING = [level.name for level in PERFORMANCE]


class _Verdict(NamedTuple):
    state: Condition
    since: float
    reason: str
    weight: float = 0.0  # by which models in one state are ordered


def _named(told: list[Told]) -> list[Named]:
    return [Named(each.dated.name, each.finding) for each in told]


def weight_of(told: Told) -> float:
    """How much a change in a column matters."""
    importance = UNKNOWN_IMPORTANCE if told.importance is None else told.importance
    return (told.finding.effect or 0) * (importance + 0.01)


def _has_no_labels(told: Told) -> bool:
    finding = told.finding
    return finding.what == "labelled" and (finding.after or 0) <= STOPPED * (finding.before or 0)


def _verdict(standing: list[Told], outputs: set[str | None]) -> _Verdict | None:
    """From the changes of one model that have not ended."""
    in_order = sorted(standing, key=lambda each: each.dated.mark.began)
    latest = {each.dated.name: each for each in in_order}.values()
    faults = [each for each in standing if each.finding.fault]
    # A broken input is the cause of an output that breaks with it.
    faults = [each for each in faults if each.dated.name not in outputs] or faults
    faults.sort(key=weight_of, reverse=True)
    worse = [each for each in standing if each.finding.worse]
    worse.sort(key=lambda each: (_LEADING.index(each.dated.name), -each.dated.mark.began))
    moved = [each for each in latest if each.finding.worse is None]
    moved.sort(key=lambda each: (each.importance is None, -weight_of(each)))
    stopped = list(filter(_has_no_labels, latest))
    if faults:
        reason = words.broken(_named(faults), _named(worse[:1]))
        return _Verdict("broken", faults[0].dated.mark.began_time, reason, len(worse) + weight_of(faults[0]))
    if worse:
        inputs = [each for each in moved if (each.importance or 0) >= LEAST_IMPORTANCE]
        reason = words.worse(_named(worse)[0], _named(inputs[:1]), bool(stopped))
        return _Verdict("worse", worse[0].dated.mark.began_time, reason, worse[0].finding.effect or 0)
    if stopped:
        return _Verdict("silent", stopped[0].dated.mark.began_time, words.NO_LABELS)
    if moved:
        reason = words.moved(_named(moved))
        return _Verdict("moved", moved[0].dated.mark.began_time, reason, weight_of(moved[0]))
    return None


def _silent(state: State) -> np.ndarray:
    """The models that have had no rows for longer than is usual for them, while others have."""
    models = state.models
    windows = np.bincount(state.outcomes.table.streams, minlength=len(state.names))
    gap = (models.last + 1 - np.maximum(models.first, models.kept_from)) / windows.clip(1) - 1
    return (
        (models.rows > 0)
        & (state.closed - models.last - 1 > USUAL_GAPS * gap.clip(0))
        & (state.options.clock is not None)
    )


def _latest(level: Level, record: Record) -> pl.Series:
    """Each model's mean over the last horizon of windows that it has."""
    means = np.full(record.count, np.nan)
    if level.name in record.options.levels:
        points = series_of(level, record).points
        last = np.full(record.count, -NEVER)
        np.maximum.at(last, points.model, points.windows)
        weights = points.rows * (points.windows > last[points.model] - record.options.horizon)
        totals, rows = (
            np.bincount(points.model, each, record.count) for each in (weights * points.values, weights)
        )
        means = totals / np.where(rows > 0, rows, np.nan)
    return pl.Series(means, nan_to_null=True)


def health(state: State, told: list[Told]) -> pl.DataFrame:
    """`told` are all the changes."""
    count = len(state.names)
    standing = defaultdict(list)
    for each in told:
        if each.dated.change.ended is None:
            standing[each.dated.model].append(each)
    is_silent, everyone = _silent(state), np.arange(count)
    silent_since = state.times_of(everyone, np.where(is_silent, state.models.last + 1, 0))
    is_watched = state.levels.limits.ready.reshape(count, len(LEVELS)).any(axis=1)
    for group in state.groups.values():
        is_watched[group.kind.model[group.watch.limits.ready]] = True
    verdicts = [
        _Verdict("steady" if each else "learning", np.nan, "" if each else words.LEARNING)
        for each in is_watched
    ]
    outputs = {state.options.prediction, *state.options.scores}
    for model, own in standing.items():
        verdicts[model] = _verdict(own, outputs) or verdicts[model]
    for model in np.flatnonzero(is_silent).tolist():
        verdicts[model] = _Verdict("silent", silent_since[model], words.NO_ROWS, 1)

    record = Record.of(state, everyone)
    columns = {
        "model": state.names.replace("", None),
        "state": pl.Series([each.state for each in verdicts], dtype=pl.String),
        "since": time_series("", np.array([each.since for each in verdicts], float), state.shown_kind),
        "reason": pl.Series([each.reason or None for each in verdicts], dtype=pl.String),
        "error": _latest(ERROR, record),
        "expected_error": _latest(EXPECTED_ERROR, record),
        "labelled": _latest(LABELLED, record),
        "version": pl.repeat(None, count, dtype=pl.String, eager=True),
    }
    order = (
        pl.col("state").cast(pl.Enum(STATES)),
        -pl.Series([each.weight for each in verdicts], dtype=pl.Float64),
        "model",
    )
    frame = pl.DataFrame(columns)
    is_known = pl.col("state") != "silent"  # or its latest errors are old
    return frame.with_columns(error=pl.when(is_known).then("error")).sort(*order)
