"""Where kernels run: on every CPU core, on an accelerator, or over a mesh of devices."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import AxisType, Mesh, PartitionSpec

Job = TypeVar("Job")

# The tuning below leans on XLA's behaviour, so it is on only for releases that the tests have run on.
_TUNED_XLA = jax.__version_info__[:2] <= (0, 12)


def on_cpu(mesh: Mesh | None = None) -> bool:
    device = jax.default_device.value if mesh is None else mesh.devices.flat[0]
    return getattr(device, "platform", device or jax.default_backend()) == "cpu"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def flat_mesh(mesh: Mesh | None, *, local: bool) -> Mesh | None:
    """The devices of `mesh` on one axis; only this process's if `local`."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise ValueError(f"mesh={mesh!r} is not allowed: it must be a jax.sharding.Mesh or None")
    devices = mesh.local_devices if local else list(mesh.devices.flat)
    return Mesh(np.array(devices), ("work",), axis_types=(AxisType.Auto,))


def compiled(
    function: Callable[..., Any], mesh: Mesh | None, inputs: Any, outputs: Any, *, one_call: bool = False
) -> Any:
    """`function` jitted. On a mesh, `inputs` and `outputs` name the axis to shard, or None to replicate.

    `one_call` says that it uses `as_one_call`.
    """
    if mesh is not None:

        def specs(axes: Any) -> Any:
            if isinstance(axes, tuple):
                return tuple(map(specs, axes))
            return PartitionSpec() if axes is None else PartitionSpec(*[None] * axes, "work")

        function = jax.shard_map(
            function, mesh=mesh, in_specs=specs(inputs), out_specs=specs(outputs), check_vma=False
        )
    options: dict[str, Any] = {}
    if one_call and _TUNED_XLA:
        # XLA stops at 256-bit vectors unless asked, and such a call cannot hold calls to libraries.
        options = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_experimental_ynn_fusion_type": ""}
    return jax.jit(function, compiler_options=options)


def as_one_call(function: Callable[..., Any], *arguments: Any) -> tuple[Any, jax.Array]:
    """Call `function`, marked so that XLA on CPU compiles its loops into one machine function.

    Otherwise XLA's runtime dispatches each fused operation of each step by itself, which costs more
    than a detector's arithmetic. `function` must not sort, scatter, branch or multiply matrices. XLA
    aborts on an unused argument of such a call, so a second result reads them all: return it from `jit`.
    """

    def call(*arguments: Any) -> tuple[Any, Any]:
        reading = sum(a[(0,) * a.ndim].astype(np.float32) for a in jax.tree.leaves(arguments))
        return function(*arguments), reading

    result = jax.jit(call)(*arguments)
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false") if _TUNED_XLA else result


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(2 * cores(), thread_name_prefix="jaxdrift")


def spread(work: Callable[[Job], None], jobs: Sequence[Job], *, threads: bool = True) -> None:
    """Do every job, on all cores.

    A compiled loop uses one core. Two threads to a core keep it busy while one waits to be woken.
    """
    if not threads or min(cores(), len(jobs)) < 2:
        for job in jobs:
            work(job)
        return
    x64, device = jax.enable_x64.value, jax.default_device.value
    queue, lock, stop = enumerate(jobs), threading.Lock(), threading.Event()
    failures: dict[int, Exception] = {}

    def drain() -> None:
        # JAX's context managers are per thread, so the caller's must be entered again here.
        with jax.enable_x64(x64), jax.default_device(device):
            while not stop.is_set():
                with lock:
                    number, job = next(queue, (-1, jobs[0]))
                if number < 0:
                    return
                try:
                    work(job)
                except Exception as error:
                    failures[number] = error
                    stop.set()

    helpers = [_pool(os.getpid()).submit(drain) for _ in range(min(2 * cores(), len(jobs)) - 1)]
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(stop.set)
        drain()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    if failures:
        raise failures[min(failures)]


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray:
    """Zeros on a 64-byte boundary, which JAX on CPU reads in place instead of copying."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)


def padded(rows: np.ndarray, length: int) -> np.ndarray:
    """`rows` with its last row repeated up to `length`, so that every tile has one shape."""
    if len(rows) == length:
        return rows
    return np.concatenate([rows, np.broadcast_to(rows[-1:], (length - len(rows), *rows.shape[1:]))])
