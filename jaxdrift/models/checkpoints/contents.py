"""A ModelMonitor's state as the settings and the arrays of a checkpoint, and back.

The state is a tree. Each array or frame in it is stored under its path, and the rest as settings.
"""

import dataclasses
import io
import json
import zlib
from typing import Any, TypeGuard

import jax
import numpy as np
import polars as pl

from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.level_shift import LevelShift
from jaxdrift.engine.threads import in_turn
from jaxdrift.models.columns.categories import Categories
from jaxdrift.models.columns.joint import Joint
from jaxdrift.models.columns.kind import Kind
from jaxdrift.models.columns.numbers import Numbers
from jaxdrift.models.columns.text import Text
from jaxdrift.models.columns.vectors import Vectors
from jaxdrift.models.faults.log import Fault
from jaxdrift.models.judge.marks import Log, Mark, Quoted, Withdrawn
from jaxdrift.models.judge.watch import Watch
from jaxdrift.models.options import ModelOptions
from jaxdrift.models.read.log import LogColumn, LogReader
from jaxdrift.models.state import Group, State
from jaxdrift.monitor.settings import as_settings, from_settings
from jaxdrift.report.findings import FaultKind, Finding

_KINDS: dict[str, type[Kind]] = {
    kind.__name__.lower(): kind for kind in (Numbers, Categories, Text, Vectors, Joint)
}
_PLAIN = "time_kind", "has_matched", "late_rows"
_TREES = (
    "names",
    "models",
    "score_bins",
    "outcomes",
    "levels",
    "groups",
    "sample",
    "joiner",
    "held",
    "newcomers",
    "ahead",
    "runs",
    "seen",
)
FAULTS = "models/faults"
PACKED_FROM = 2**14  # bytes. A smaller array would gain less by compression than a header costs.
PACKED_SHARE = 0.35  # of its size, that an array must shrink to

Leaf = np.ndarray | pl.Series | pl.DataFrame | int | dict[int, Log]


def _is_logs(node: object) -> bool:
    return isinstance(node, dict) and all(isinstance(log, Log) for log in node.values())


def _leaves(state: State) -> tuple[dict[str, Leaf], Any]:
    """By path, and the structure that holds them."""
    tree = {name: getattr(state, name) for name in _TREES if name != "groups" or state.groups}
    paths, structure = jax.tree.flatten_with_path(tree, _is_logs)
    return {
        "models/" + jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in paths
    }, structure


def _as_bytes(frame: pl.DataFrame) -> np.ndarray:
    file = io.BytesIO()
    frame.write_ipc(file, compression="zstd" if frame.estimated_size() >= PACKED_FROM else "uncompressed")
    return np.frombuffer(file.getbuffer(), np.uint8)


def _as_json(tuples: object) -> np.ndarray:
    return np.frombuffer(json.dumps(tuples, default=np.generic.item).encode(), np.uint8)


def _fault(
    model: int, column: str, kind: FaultKind, mark: Any, finding: Any, usual: Any, *rest: Any
) -> Fault:
    told = Finding(*finding)
    return Fault(
        model, column, kind, Mark(*mark), told._replace(names=tuple(told.names)), tuple(usual), *rest
    )


def _packs_well(leaf: Leaf) -> TypeGuard[np.ndarray]:
    """Whether it is an array that is worth the time to compress, by a trial on its last bytes."""
    if not isinstance(leaf, np.ndarray) or leaf.nbytes < PACKED_FROM:
        return False
    trial = leaf.flat[-PACKED_FROM // leaf.itemsize :].tobytes()
    return len(zlib.compress(trial, 1)) < PACKED_SHARE * len(trial)


def _encoded(leaf: Leaf) -> np.ndarray:
    """Frames, and arrays that are compressed, become the bytes of an Arrow file."""
    if isinstance(leaf, dict):
        return _as_json(list(leaf.items()))
    if isinstance(leaf, pl.Series | pl.DataFrame):
        return _as_bytes(leaf.alias("").to_frame() if isinstance(leaf, pl.Series) else leaf)
    array = np.asarray(leaf)
    return _as_bytes(pl.DataFrame({"": array.ravel()})) if _packs_well(array) else array


def _log(marks: list[list[Any]], withdrawn: list[list[int]], alarms: int) -> Log:
    own = (Mark(*fields, quoted=quoted and Quoted(*quoted)) for *fields, quoted in marks)  # type: ignore[misc]
    return Log(tuple(own), tuple(Withdrawn(*each) for each in withdrawn), alarms)


def _decoded(stored: np.ndarray, like: Leaf, shape: list[int] | None) -> Leaf:
    """`shape` is that of an array which was compressed."""
    if isinstance(like, dict):
        return {stream: _log(*log) for stream, log in json.loads(stored.tobytes())}
    if isinstance(like, int):
        return int(stored.item())
    if isinstance(like, np.ndarray) and shape is None:
        return stored
    frame = pl.read_ipc(stored.tobytes())
    if isinstance(like, np.ndarray):
        return frame.to_series().to_numpy().reshape(shape)
    return frame.to_series() if isinstance(like, pl.Series) else frame


def of(state: State, metadata: dict[str, Any]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    leaves = _leaves(state)[0]
    own = {name: getattr(state, name) for name in _PLAIN} | {
        "options": dataclasses.asdict(state.options),
        "seed": state.seed,
        "reader": dataclasses.asdict(state.reader),
        "groups": list(state.groups),
        "shapes": {path: leaf.shape for path, leaf in leaves.items() if _packs_well(leaf)},
    }
    settings = {"detector": as_settings(state.detector), "metadata": metadata, "models": own}
    arrays = dict(zip(leaves, in_turn(_encoded, list(leaves.values())), strict=True))
    return settings, arrays | {FAULTS: _as_json(state.faults)}


def _detector(stored: dict[str, Any], given: Detector | None) -> Detector:
    if given is None:
        return (
            LevelShift(**stored["fields"]) if stored["class"] == "own:LevelShift" else from_settings(stored)
        )
    if as_settings(given) != stored:
        raise ValueError(f"it was made with {stored}, not with detector={given!r}")
    return given


def _blank(own: dict[str, Any], detector: Detector) -> State:
    """A state with the stored settings, and with the stored groups, but with nothing in them."""
    state = State.blank(ModelOptions(**own["options"]), detector, tuple(own["seed"]))
    watch = Watch.blank(0, detector, state.options)
    kinds = (_KINDS[name].blank(int(slots)) for name, slots in (each.split("-") for each in own["groups"]))
    reader = LogReader(tuple(LogColumn(**each) for each in own["reader"]["columns"]), own["reader"]["stored"])
    groups = {kind.name: Group.blank(kind, watch) for kind in kinds}
    return state.having(reader=reader, groups=groups, **{name: own[name] for name in _PLAIN})


def _migrated(settings: dict[str, Any], arrays: dict[str, np.ndarray], detector: Detector) -> State:
    """The readers of earlier formats are loaded only when one is needed."""
    from jaxdrift.models.checkpoints.migration import migrated
    from jaxdrift.models.checkpoints.version_2 import from_version_2
    from jaxdrift.models.checkpoints.version_3 import from_version_3

    read = from_version_3 if "models/tree" in arrays else from_version_2
    return migrated(read(settings, arrays, detector))


def restored(settings: dict[str, Any], arrays: dict[str, np.ndarray], detector: Detector | None) -> State:
    own, detector = settings["models"], _detector(settings["detector"], detector)
    if "groups" not in own:
        return _migrated(settings, arrays, detector)
    state = _blank(own, detector)
    likes, structure = _leaves(state)
    if {*likes, FAULTS} != arrays.keys():
        raise ValueError("its state does not fit the detector as that is now written")
    leaves = in_turn(lambda path: _decoded(arrays[path], likes[path], own["shapes"].get(path)), list(likes))
    state = state.having(**jax.tree.unflatten(structure, list(leaves)))
    faults = tuple(_fault(*fields) for fields in json.loads(arrays[FAULTS].tobytes()))
    return state.having(groups={name: state.groups[name] for name in own["groups"]}, faults=faults)
