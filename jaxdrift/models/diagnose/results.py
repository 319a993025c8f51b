"""A ModelMonitor's alarms, changes and incidents, as frames."""

from typing import Any

import numpy as np
import polars as pl

from jaxdrift.detectors.catalogue import name_of
from jaxdrift.lifecycle.incidents import LARGEST, incident_frame
from jaxdrift.models.diagnose.changes import Told
from jaxdrift.models.diagnose.incidents import pressing_first
from jaxdrift.models.diagnose.status import stream_names
from jaxdrift.models.levels.catalogue import LEVEL_NAMED
from jaxdrift.models.state import State
from jaxdrift.monitor.common import with_common
from jaxdrift.monitor.results import with_times
from jaxdrift.report.findings import sentence

RANK_PER_EFFECT = 20  # puts an effect on the scale of deviations by which an incident's changes are ordered
UNUSED = 0.1  # the share of its rank that a change keeps in a column which the model does not use
_FIGURES = {"before": pl.Float64, "after": pl.Float64, "size": pl.Float64}
_BEGAN = {"began": pl.Int64, "began_time": pl.Float64}
_TOLD = {"description": pl.String, "model": pl.String}
ALARMS = {
    "stream": pl.String,
    "index": pl.Int64,
    "time": pl.Float64,
    "detector": pl.String,
    "change": pl.String,
}
ALARMS |= _FIGURES | _BEGAN | _TOLD | {"fault": pl.String}
CHANGES = {"stream": pl.String, "change": pl.String, **_BEGAN, "outcome": pl.String, "ended_time": pl.Float64}
CHANGES |= _FIGURES | {"incident": pl.Int64} | _TOLD
CHANGES |= {
    "kind": pl.String,
    "ongoing": pl.Boolean,
    "effect": pl.Float64,
    "segment": pl.String,
    "worse": pl.Boolean,
}
CHANGES |= {"fault": pl.String, "importance": pl.Float64}
_INNER = {"rank": pl.Float64, "length": pl.Float64, "own_name": pl.String}


def _fields(state: State, told: Told) -> dict[str, Any]:
    dated, finding = told.dated, told.finding
    mark = dated.mark
    rank = np.nan if finding.effect is None else RANK_PER_EFFECT * finding.effect
    if told.importance is not None:
        rank = min(rank, LARGEST) * (UNUSED + (1 - UNUSED) * told.importance)
    return {
        "stream": state.stream_name(dated.model, dated.name),
        "model": state.names[dated.model] or None,
        "own_name": dated.name,
        "index": mark.found_index,
        "time": mark.found_time,
        "detector": "sudden" if mark.sudden else name_of(state.detector),
        "kind": "sudden" if mark.sudden else "drift",
        "change": "level up" if told.rises else "level down",
        "began": mark.began_index,
        "began_time": mark.began_time,
        "outcome": dated.outcome,
        "ended_time": dated.ended_time,
        "ongoing": False,
        "incident": mark.incident,
        "before": finding.before,
        "after": finding.after,
        "size": mark.size,
        "effect": finding.effect,
        "segment": finding.where and finding.where.segment,
        "worse": finding.worse,
        "fault": finding.fault,
        "importance": told.importance,
        "description": sentence(finding),
        "rank": mark.size if dated.name in LEVEL_NAMED else rank,
        "length": (dated.change.after.stop - mark.began) / state.options.horizon,
    }


def _frame(state: State, told: list[Told]) -> pl.DataFrame:
    """In order of alarm."""
    frame = pl.DataFrame([_fields(state, each) for each in told], ALARMS | CHANGES | _INNER)
    return frame.sort("time", "stream", "began")


def alarms(state: State, told: list[Told]) -> pl.DataFrame:
    return with_times(_frame(state, told).select(*ALARMS), state.shown_kind)


def changes(state: State, told: list[Told]) -> pl.DataFrame:
    return with_times(_frame(state, told).select(*CHANGES), state.shown_kind)


def incidents(state: State, told: list[Told]) -> pl.DataFrame:
    found = _frame(state, told)
    keys = [state.options.model] if state.options.model else []
    ranked = pressing_first(incident_frame(found), found)
    return with_times(
        with_common(ranked, found, stream_names(state)["stream"].to_list(), keys), state.shown_kind
    )
