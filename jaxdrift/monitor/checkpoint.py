"""Settings and arrays as one safetensors file. docs/checkpoints.md describes the format."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from jaxdrift._core.files import write_atomically
from jaxdrift._core.precision import real
from jaxdrift.monitor.migrations import from_version_1, from_version_2

FORMAT, VERSION = "jaxdrift.monitor", 4


def _digest(text: str, arrays: dict[str, np.ndarray], version: str = str(VERSION)) -> str:
    digest = hashlib.sha256((text if version == "1" else f"{version} {text}").encode())
    for name in sorted(arrays):
        digest.update(f"{name} {arrays[name].dtype} {list(arrays[name].shape)}".encode())
        digest.update(arrays[name].reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def write(path: str | os.PathLike[str], settings: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Replace the file in one step. `settings` must be JSON."""
    settings = settings | {"precision": str(real())}
    arrays = {name: np.ascontiguousarray(a) for name, a in arrays.items()}
    text = json.dumps(settings)
    header = {"format": FORMAT, "version": str(VERSION), "settings": text, "sha256": _digest(text, arrays)}
    write_atomically(Path(path), safetensors.numpy.save(arrays, header))


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """The settings and arrays, in the present format. A ValueError in the block is given the file's name."""
    with open(path, "rb"):
        pass  # for the system's own error if it cannot be read
    try:
        yield _read(path)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)} cannot be opened, and is left as it is: {error}") from None


def holds_models(path: str | os.PathLike[str]) -> bool:
    """Whether the file is a `ModelMonitor`'s, by its header alone. False if that cannot be read."""
    try:
        with safetensors.safe_open(path, "numpy") as file:
            return "models" in json.loads(file.metadata()["settings"])
    except (safetensors.SafetensorError, TypeError, KeyError, ValueError, OSError):
        return False


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with safetensors.safe_open(path, "numpy") as file:
            header = file.metadata() or {}
            arrays = {name: np.require(file.get_tensor(name), requirements="W") for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError, OSError) as error:
        raise ValueError(f"it is damaged, or is not a checkpoint ({error})") from None
    if header.get("format") != FORMAT or not header.get("version", "").isdecimal():
        raise ValueError("it is damaged, or is not a checkpoint of jaxdrift")
    if int(header["version"]) > VERSION:
        raise ValueError(
            f"it has format version {header['version']}, newer than this release's {VERSION}; upgrade "
            "jaxdrift"
        )
    known = header["version"] in map(str, range(1, VERSION + 1))
    if not known or _digest(header.get("settings", ""), arrays, header["version"]) != header.get("sha256"):
        raise ValueError("it is damaged: its contents do not match their checksum")
    settings = json.loads(header["settings"])
    if settings["precision"] != str(real()):
        raise ValueError(
            f"it holds {settings['precision']}: set JAX_ENABLE_X64={int(settings['precision'] == 'float64')}"
        )
    if header["version"] == "1":
        from_version_1(settings, arrays)
    if header["version"] in ("1", "2"):
        arrays = from_version_2(settings, arrays)
    return settings, arrays
