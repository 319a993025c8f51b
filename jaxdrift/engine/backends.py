"""Choosing the back end that runs a detector."""

from typing import Any

from jax.sharding import Mesh

from jaxdrift._core.parameters import check_choice
from jaxdrift.detectors.contract import Detector, State
from jaxdrift.engine import devices, pallas
from jaxdrift.engine.accelerator import DeviceRunner
from jaxdrift.engine.elementwise.steps import block_program_of, obstacle
from jaxdrift.engine.native.blocks import BlockRunner
from jaxdrift.engine.native.runner import NativeRunner
from jaxdrift.engine.runner import Runner
from jaxdrift.engine.scan.tiles import TileRunner

BACKENDS = ("auto", "scan", "native", "pallas")


def choose_backend(
    detector: Detector, fields: tuple[str, ...], mesh: Mesh | None, backend: str = "auto"
) -> str:
    """The back end for these fields of the signal: the one named if it can give them, or else the fastest.

    The fastest may be "blocks", a native loop for a detector that tests once a block.
    """
    check_choice("backend", backend, BACKENDS)
    platform = devices.platform(mesh)
    if backend == "auto":
        if platform == "cpu" and mesh is None and block_program_of(detector, fields):
            return "blocks"
        if platform not in ("cpu", "gpu") or obstacle(detector, fields):
            return "scan"
        backend = "native" if platform == "cpu" else "pallas"
    if backend == "scan":
        return backend
    reason = obstacle(detector, fields)
    if backend == "native" and mesh is not None and platform != "cpu":
        reason = f"it runs on the CPU, and the mesh is of {platform} devices"
    if backend == "pallas" and platform not in ("cpu", "gpu"):
        reason = f"it is for GPUs, and the device is a {platform}"
    if reason:
        raise ValueError(
            f"backend={backend!r} cannot run {type(detector).__name__}: {reason}. Use backend='auto' or 'scan'"
        )
    if backend == "pallas" and platform == "gpu" and not pallas.agrees_with_scan(detector, fields, mesh):
        return "scan"
    return backend


def runner_for(
    backend: str,
    fleet: Detector,
    state: State | None,
    key: Any,
    shape: tuple[int, ...],
    mesh: Mesh | None = None,
) -> Runner:
    """A runner for a detector with flat leaves. `shape` is that of one step: (streams, *observation).

    With no `state`, the streams start afresh from `key`.
    """
    if backend == "native":
        return NativeRunner(fleet, state, key, shape)
    if backend == "blocks":
        return BlockRunner(fleet, state, key, shape)
    if backend == "scan" and mesh is None and devices.platform() == "cpu":
        return TileRunner(fleet, state, key, shape)
    return DeviceRunner(
        fleet, state, key, shape, mesh, pallas.loop_for(mesh) if backend == "pallas" else None
    )
