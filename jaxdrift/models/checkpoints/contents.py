"""A fleet of models as the settings and the arrays of a checkpoint, and back.

It is a tree of dataclasses. That becomes JSON, in which arrays and frames are places in one run of bytes.
"""

import dataclasses
import io
import json
import zlib
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.level_shift import LevelShift
from jaxdrift.models.checkpoints.version_2 import from_version_2
from jaxdrift.models.clock import Windows
from jaxdrift.models.columns.categories import Categories
from jaxdrift.models.columns.joint import Joint
from jaxdrift.models.columns.numbers import Numbers
from jaxdrift.models.columns.text import Text
from jaxdrift.models.columns.vectors import Vectors
from jaxdrift.models.diagnose.sample import Sample
from jaxdrift.models.diagnose.told import Told
from jaxdrift.models.fleet import ModelFleet
from jaxdrift.models.follow import Change, Follower
from jaxdrift.models.ledger import Ledger
from jaxdrift.models.levels.level import Outcomes
from jaxdrift.models.model import Model
from jaxdrift.models.options import ModelOptions
from jaxdrift.models.read.labels import Joiner
from jaxdrift.models.read.log import LogColumn, LogReader
from jaxdrift.models.summary import Summary
from jaxdrift.monitor.derived import DerivedMonitor

# Their names and their fields are part of the format. Nothing else can be made from a file.
_PARTS = (
    ModelFleet,
    ModelOptions,
    LogReader,
    LogColumn,
    Windows,
    Joiner,
    Model,
    Ledger,
    Outcomes,
    Summary,
    Sample,
)
_CLASSES = {
    kind.__name__: kind
    for kind in (*_PARTS, Follower, Change, Told, Numbers, Categories, Vectors, Text, Joint)
}


def _encoded(value: Any, data: bytearray) -> Any:
    """Anything but a plain value becomes a list that begins with its type."""
    start = len(data)
    if isinstance(value, np.ndarray):
        data += value.tobytes()
        return ["array", start, value.dtype.str, value.shape]
    if isinstance(value, pl.DataFrame):
        data += value.rename(json.dumps).write_ipc(None).getvalue()  # a name may hold a zero byte
        return ["frame", start, len(data)]
    if isinstance(value, dict):
        return ["dict", {key: _encoded(each, data) for key, each in value.items()}]
    if isinstance(value, list):
        return ["list", [_encoded(each, data) for each in value]]
    if type(value).__name__ in _CLASSES:
        names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
        return [type(value).__name__, {name: _encoded(getattr(value, name), data) for name in names}]
    return value.item() if isinstance(value, np.generic) else value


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
    return fields if kind == "dict" else _CLASSES[kind](**fields)


def of(fleet: ModelFleet) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    settings, arrays = fleet.monitor.contents()
    for model in fleet.models:  # a frame costs a header, and a slice of one would bring all of its text along
        model.held = [pl.concat(model.held, how="diagonal", rechunk=True)] if model.held else []
    data = bytearray()
    tree = json.dumps(_encoded(fleet, data)).encode()
    own = {"models/tree": tree, "models/data": bytes(data)}
    packed = {name: np.frombuffer(zlib.compress(content, 1), np.uint8) for name, content in own.items()}
    return settings | {"models": {}}, arrays | packed


def restored(
    settings: dict[str, Any], arrays: dict[str, np.ndarray], detector: Detector | None
) -> ModelFleet:
    if detector is None and settings["detector"]["class"] == "own:LevelShift":
        detector = LevelShift(**settings["detector"]["fields"])
    if "models/tree" not in arrays:
        return from_version_2(settings, arrays, detector)
    monitor = DerivedMonitor.from_contents(settings, arrays, detector)
    tree, data = (zlib.decompress(arrays[name].tobytes()) for name in ("models/tree", "models/data"))
    fleet: ModelFleet = _decoded(json.loads(tree), data)
    fleet.start(monitor.detector, monitor)
    return fleet
