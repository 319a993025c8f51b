"""Alarms as rows of a frame."""

import functools
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxdrift.monitor.follow import Raised
from jaxdrift.monitor.kinds import KINDS
from jaxdrift.tables.blocks import time_series


class AlarmRows(NamedTuple):
    """Some alarms. Any field but the first may be one value for all."""

    place: Any = 0
    row: Any = 0
    time: Any = np.nan
    detector: Any = ""
    change: Any = ""
    before: Any = np.nan
    after: Any = np.nan
    size: Any = np.nan
    began: Any = -1
    began_time: Any = np.nan


def of_numbers(raised: Raised, detector: str) -> AlarmRows:
    """Only the alarms of a detector that says what changed have figures."""

    def told(column: np.ndarray, blank: Any = np.nan) -> np.ndarray:
        return np.where(raised.tells, column, blank)

    return AlarmRows(
        place=raised.place,
        row=raised.row,
        time=raised.time,
        detector=np.where(raised.sudden, "sudden", detector),
        change=told(KINDS[raised.figures.kind], ""),
        before=told(raised.figures.before),
        after=told(raised.figures.after),
        size=told(raised.figures.size),
        began=told(raised.began.row.astype(int), -1),
        began_time=told(raised.began.time),
    )


def with_distances(alarms: AlarmRows, detail: dict[str, np.ndarray], features: list[str]) -> AlarmRows:
    """The alarms of a detector of vectors, naming the feature that moved most if its `detail` tells."""
    if "distances" not in detail:
        return alarms
    distances = np.nan_to_num(detail["distances"])
    distances = distances.max(axis=1) if distances.ndim == 3 else distances
    words = np.array([f"most in {features[feature]}" for feature in distances.argmax(axis=1)])
    return alarms._replace(change=words, size=distances.mean(axis=1))


def alarm_frame(parts: list[AlarmRows], names: list[str], time_kind: str | None) -> pl.DataFrame:
    """All of `parts`, in order of time, or of index where there is none."""
    return _frame(parts, names, time_kind) if parts else _empty(time_kind).clone()


@functools.cache
def _empty(time_kind: str | None) -> pl.DataFrame:
    return _frame([], [], time_kind)


def _frame(parts: list[AlarmRows], names: list[str], time_kind: str | None) -> pl.DataFrame:
    def joined(field: int, blank: Any) -> np.ndarray:
        if len(parts) == 1 and isinstance(parts[0][field], np.ndarray) and not isinstance(blank, str):
            return parts[0][field].astype(type(blank), copy=False)
        return np.concatenate([np.full(0, blank), *(np.full(len(part.place), part[field]) for part in parts)])

    alarms = AlarmRows(*(joined(field, blank) for field, blank in enumerate(AlarmRows())))
    streams = np.array([names[place] for place in alarms.place.tolist()], object)
    later = alarms.detector != "sudden"
    keys = (alarms.row, streams, alarms.time) if time_kind else (streams, alarms.row)
    order = np.lexsort((alarms.detector, later, *keys))
    alarms = AlarmRows(*(column[order] for column in alarms))
    columns = [
        pl.Series("stream", streams[order].tolist(), pl.String),
        pl.Series("index", alarms.row),
        *([time_series("time", alarms.time, time_kind)] if time_kind else []),
        pl.Series("detector", alarms.detector.tolist(), pl.String),
        pl.Series("change", [text or None for text in alarms.change.tolist()], pl.String),
        *(pl.Series(name, getattr(alarms, name), nan_to_null=True) for name in ("before", "after", "size")),
        pl.Series("began", [None if row < 0 else row for row in alarms.began.tolist()], pl.Int64),
        *([time_series("began_time", alarms.began_time, time_kind)] if time_kind else []),
    ]
    return pl.DataFrame(columns)
