"""Where XLA's kernels run: on the default device, or sharded over a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec


def platform(mesh: Mesh | None = None) -> str:
    """The kind of the mesh's devices, or of the default one: "cpu", "gpu" or "tpu"."""
    device = jax.default_device.value if mesh is None else mesh.devices.flat[0]
    return getattr(device, "platform", device or jax.default_backend())


def on_cpu(mesh: Mesh | None = None) -> bool:
    return platform(mesh) == "cpu"


def flat_mesh(mesh: Mesh | None, *, local: bool) -> Mesh | None:
    """The devices of `mesh` on one axis; only this process's if `local`."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise ValueError(f"mesh={mesh!r} is not allowed: it must be a jax.sharding.Mesh or None")
    devices = mesh.local_devices if local else list(mesh.devices.flat)
    return Mesh(np.array(devices), ("work",), axis_types=(AxisType.Auto,))


def partition(axis: Any) -> Any:
    """How to shard along `axis`, or to replicate if it is None. A tuple gives a tuple."""
    if isinstance(axis, tuple):
        return tuple(map(partition, axis))
    return PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, "work")


def compiled(function: Callable[..., Any], mesh: Mesh | None, inputs: Any, outputs: Any) -> Any:
    """`function` jitted. On a mesh, `inputs` and `outputs` name the axis to shard, or None to replicate."""
    if mesh is not None:
        function = jax.shard_map(
            function, mesh=mesh, in_specs=partition(inputs), out_specs=partition(outputs), check_vma=False
        )
    return jax.jit(function)
