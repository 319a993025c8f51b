"""Alarms as rows of a frame."""

import functools
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.detectors.level_spread.sums import CHANGES
from jaxdrift.tables.blocks import time_series

Columns = dict[str, Any]  # columns of some alarms


def explained(detail: dict[str, np.ndarray], features: list[str] | None) -> Columns:
    """The columns that a detector's `signal.detail` can fill."""
    rows: Columns = {}
    if {"change", "origin", "before", "after", "size"} <= detail.keys():
        origin = detail["origin"].astype(np.float64)
        rows = {name: origin + detail[name] for name in ("before", "after")}
        rows["after"][np.abs(rows["after"]) < 1e-5 * np.abs(rows["before"])] = 0  # what is left is rounding
        rows |= {
            "change": np.array(CHANGES)[detail["change"]],
            "size": detail["size"],
            "kind": detail["change"] + 1,
        }
    elif "distances" in detail and features:
        distances = np.nan_to_num(detail["distances"])
        distances = distances.max(axis=1) if distances.ndim == 3 else distances
        rows = {
            "change": np.array([f"most in {features[i]}" for i in distances.argmax(axis=1)]),
            "size": distances.mean(axis=1),
        }
    rows = rows if "age" in detail else {name: column for name, column in rows.items() if name != "kind"}
    return rows | ({"age": detail["age"]} if "age" in detail else {})


def alarm_frame(parts: list[Columns], names: list[str], time_kind: str | None) -> pl.DataFrame:
    """All of `parts`, in order of time, or of index where there is none."""
    return _frame(parts, names, time_kind) if parts else _empty(time_kind).clone()


@functools.cache
def _empty(time_kind: str | None) -> pl.DataFrame:
    return _frame([], [], time_kind)


def _frame(parts: list[Columns], names: list[str], time_kind: str | None) -> pl.DataFrame:
    def column(name: str, blank: Any) -> np.ndarray:
        pieces = [np.full(len(part["index"]), part.get(name, blank)) for part in parts]
        return np.concatenate([np.full(0, blank), *pieces])

    place, index, time, detector = (
        column("place", 0),
        column("index", 0),
        column("time", np.nan),
        column("detector", ""),
    )
    streams = np.array([names[i] for i in place.tolist()], object)
    order = np.lexsort((detector, index, streams, time) if time_kind else (detector, streams, index))
    began = column("began", -1)[order]
    columns = [
        pl.Series("stream", streams[order].tolist(), pl.String),
        pl.Series("index", index[order]),
        *([time_series("time", time[order], time_kind)] if time_kind else []),
        pl.Series("detector", detector[order].tolist(), pl.String),
        pl.Series("change", [text or None for text in column("change", "")[order].tolist()], pl.String),
        *(
            pl.Series(name, column(name, np.nan)[order], nan_to_null=True)
            for name in ("before", "after", "size")
        ),
        pl.Series("began", [None if row < 0 else row for row in began.tolist()], pl.Int64),
        *([time_series("began_time", column("began_time", np.nan)[order], time_kind)] if time_kind else []),
    ]
    return pl.DataFrame(columns)
