"""Opening the models of a format 3 checkpoint.

That format kept a tree of objects, with one for each column of each model. It is stored as JSON, in which arrays and
frames are places in one run of bytes. Each object is read as a `Node`, whose `type` is its class's name:

    ModelFleet  options, monitoring, reader, windows, joiner, models, time_kind, has_matched, alarms, incidents
    Model       ledger, held, fitted, columns, pending, seen, times, sample, searched, reference_span
    Ledger      summary, classes, quantiles, unbinned, cut, task
    Summary     windows, times, sums
    Follower    metric, wander, calm, reference, standing, recent, changes
    Change      began, began_time, index, time, after, upto, size, sudden, outcome, ended_time, incident, told
    Numbers, Categories, Text, Vectors and Joint are the metrics, which `earlier_columns.py` describes.
"""

import io
import json
import zlib
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxdrift.detectors.contract import Detector
from jaxdrift.monitor.derived import StoredMonitor

WINDOW, ROW = "\0window", "\0row"  # columns of the rows that were held

Node = SimpleNamespace


class Earlier(NamedTuple):
    fleet: Node
    monitor: StoredMonitor


def _decoded(value: Any, data: bytes) -> Any:
    if not isinstance(value, list):
        return value
    kind, content, *rest = value
    if kind == "array":
        return np.ndarray(rest[1], rest[0], data, content).copy()
    if kind == "frame":
        return pl.read_ipc(io.BytesIO(data[content : rest[0]])).rename(json.loads)
    if kind == "list":
        return [_decoded(each, data) for each in content]
    fields = {key: _decoded(each, data) for key, each in content.items()}
    return fields if kind == "dict" else Node(type=kind, **fields)


def fields_of(node: Node) -> dict[str, Any]:
    return {name: value for name, value in vars(node).items() if name != "type"}


def from_version_3(settings: dict[str, Any], arrays: dict[str, np.ndarray], detector: Detector) -> Earlier:
    tree, data = (zlib.decompress(arrays[name].tobytes()) for name in ("models/tree", "models/data"))
    return Earlier(_decoded(json.loads(tree), data), StoredMonitor.of(settings, arrays, detector))
