"""A monitor as one safetensors file. docs/checkpoints.md describes the format."""

import contextlib
import dataclasses
import hashlib
import json
import os
import shutil
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors
import safetensors.numpy

from jaxdrift._core.parameters import Parameters
from jaxdrift._core.precision import real
from jaxdrift.detectors.catalogue import CLASSES
from jaxdrift.detectors.contract import Detector
from jaxdrift.monitor.ledger import COLUMNS

FORMAT, VERSION = "jaxdrift.monitor", 1


def as_settings(value: Any) -> Any:
    """A detector, or one of its parameters, as JSON."""
    if isinstance(value, Parameters):
        fields = {field.name: as_settings(getattr(value, field.name)) for field in dataclasses.fields(value)}
        name = type(value).__name__
        return {"class": name if CLASSES.get(name) is type(value) else f"own:{name}", "fields": fields}
    if isinstance(value, tuple | list):
        return [as_settings(item) for item in value]
    if isinstance(value, np.generic | np.ndarray | jax.Array):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    return {"class": f"own:{getattr(value, '__name__', type(value).__name__)}", "fields": {}}


def _from_settings(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if value["class"] not in CLASSES:
        raise ValueError(f"it was made with your own {value['class'][4:]}: give Monitor.load that detector")
    return CLASSES[value["class"]](**{name: _from_settings(field) for name, field in value["fields"].items()})


def _named(prefix: str, tree: Any) -> dict[str, Any]:
    paths = jax.tree.leaves_with_path(tree)
    return {f"{prefix}/{jax.tree_util.keystr(path, simple=True, separator='/')}": a for path, a in paths}


def _digest(text: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(arrays):
        digest.update(f"{name} {arrays[name].dtype} {list(arrays[name].shape)}".encode())
        digest.update(arrays[name].reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def save(monitor: Any, path: str | os.PathLike[str]) -> None:
    watched = monitor._watched
    settings = {
        "detector": as_settings(monitor.detector),
        "run_length": monitor.run_length,
        "reference": monitor.reference,
        "batch_size": monitor._batch_size,
        "precision": str(real()),
        "clock": monitor._clock,
        "time_kind": monitor._time_kind,
        "features": monitor._features,
        "extra": monitor._extra,
    }
    # Names are an array because the header may hold only 100 MB.
    names = np.frombuffer(json.dumps(monitor._ledger.names).encode(), np.uint8)
    arrays = {"key": monitor._key, "names": names} | _named("ledger", monitor._ledger.columns)
    if watched is not None:
        arrays |= _named("state", watched.state) | _named("fleet", watched.fleet)
        sizes = [(place, len(rows)) for place, rows in watched.held.items()]
        arrays["held/sizes"] = np.array(sizes, np.int64).reshape(-1, 2)
        arrays["held/rows"] = np.concatenate(
            [np.zeros((0, *watched.observation[-1:])), *watched.held.values()]
        )
    arrays = {name: np.ascontiguousarray(a) for name, a in arrays.items()}
    text = json.dumps(settings)
    header = {"format": FORMAT, "version": str(VERSION), "settings": text, "sha256": _digest(text, arrays)}
    write_atomically(Path(path), safetensors.numpy.save(arrays, header))


def write_atomically(path: Path, content: bytes) -> None:
    path = path.resolve()
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with open(partial, "wb") as file:
            if path.exists():
                shutil.copymode(path, partial)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def load(cls: Any, path: str | os.PathLike[str], detector: Detector | None) -> Any:
    with open(path, "rb"):
        pass  # for the system's own error if it cannot be read
    try:
        return _restored(cls, *_read(path), detector)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)} cannot be opened, and is left as it is: {error}") from None


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with safetensors.safe_open(path, "numpy") as file:
            header = file.metadata() or {}
            arrays = {name: np.array(file.get_tensor(name)) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError, OSError) as error:
        raise ValueError(f"it is damaged, or is not a checkpoint ({error})") from None
    if header.get("format") != FORMAT or not header.get("version", "").isdecimal():
        raise ValueError("it is damaged, or is not a checkpoint of jaxdrift")
    if int(header["version"]) > VERSION:
        raise ValueError(
            f"it has format version {header['version']}, newer than this release's {VERSION}; upgrade "
            "jaxdrift"
        )
    if header["version"] != str(VERSION) or _digest(header.get("settings", ""), arrays) != header.get(
        "sha256"
    ):
        raise ValueError("it is damaged: its contents do not match their checksum")
    return json.loads(header["settings"]), arrays


def _restored(
    cls: Any, settings: dict[str, Any], arrays: dict[str, np.ndarray], detector: Detector | None
) -> Any:
    if settings["precision"] != str(real()):
        raise ValueError(
            f"it holds {settings['precision']}: set JAX_ENABLE_X64={int(settings['precision'] == 'float64')}"
        )
    if detector is not None and as_settings(detector) != settings["detector"]:
        raise ValueError(f"it was made with {settings['detector']}, not with detector={detector!r}")
    detector = detector or _from_settings(settings["detector"])
    monitor = cls(
        detector,
        settings["run_length"],
        reference=settings["reference"],
        batch_size=settings["batch_size"],
        seed=arrays["key"],
    )
    monitor._clock, monitor._time_kind, monitor._extra = (
        settings["clock"],
        settings["time_kind"],
        settings["extra"],
    )
    monitor._ledger.add(json.loads(arrays["names"].tobytes()))
    monitor._ledger.columns = {name: arrays[f"ledger/{name}"] for name in COLUMNS}
    if "held/sizes" in arrays:
        watched = monitor._prepare(settings["features"])

        def filled(prefix: str, like: Any) -> Any:
            named = _named(prefix, like)
            if any(name not in arrays or arrays[name].shape[1:] != a.shape[1:] for name, a in named.items()):
                raise ValueError(
                    f"its {prefix} does not fit {type(detector).__name__} as that is now written"
                )
            return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in named])

        watched.fleet, watched._state = filled("fleet", watched.fleet), filled("state", watched.state)
        places, sizes = arrays["held/sizes"].T
        watched.held = dict(
            zip(places.tolist(), np.split(arrays["held/rows"], np.cumsum(sizes)), strict=False)
        )
    return monitor
