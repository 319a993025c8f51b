"""Counting a detector's alarms on streams resampled from their references."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxdrift._core.precision import Pair, check_range, real, split
from jaxdrift.calibration.blocks import Blocks
from jaxdrift.calibration.resampling import Circle, Cursor, circle_of, cursor_at, moved, rows_from
from jaxdrift.detectors.contract import Detector, State
from jaxdrift.detectors.interface import advance
from jaxdrift.engine import accelerator, devices, pallas
from jaxdrift.engine.elementwise.program import Program, program_of
from jaxdrift.engine.fleet import init_tile, leaf_shapes, state_shapes
from jaxdrift.engine.native import compiler
from jaxdrift.engine.native.loop import Interface
from jaxdrift.engine.native.runner import started
from jaxdrift.engine.native.streams import Streams, address, lanes_for
from jaxdrift.engine.scan.loop import Looping, scan_fleet
from jaxdrift.engine.scan.tiles import tile_width
from jaxdrift.engine.scan.xla_cpu import compiled_for_cpu, suits_one_call
from jaxdrift.engine.threads import cores

CHUNK = 2**19  # numbers resampled in one call of XLA on a CPU
NATIVE_CHUNK = 2**24  # a call cannot be interrupted, so it is kept to a small part of a second


class Bootstrap:
    """One tile of streams.

    Args:
        reference: (streams, time, *observation), with each stream's `sizes` observations first.
    """

    def __init__(
        self,
        reference: np.ndarray,
        sizes: np.ndarray,
        blocks: Blocks,
        key: Any,
        backend: str,
        mesh: Mesh | None,
    ) -> None:
        check_range(reference)
        self.sizes, self.blocks, self.key, self.backend, self.mesh = sizes, blocks, key, backend, mesh
        self.count, self.observation = len(reference), reference.shape[2:]
        self.room = 1 << (reference.shape[1] - 1).bit_length()  # so that similar lengths share a kernel
        # A power of two apart, all streams would fall in one cache set.
        self.room += 16 * (reference.ndim == 2)
        padding = [(0, 0), (0, self.room - reference.shape[1])] + [(0, 0)] * (reference.ndim - 2)
        self.table: Any = np.pad(reference, padding)
        if backend != "native":
            self.table = accelerator.to_device(split(self.table), mesh, 0)

    def alarms(self, fleet: Detector, trial: int, steps: int) -> np.ndarray:
        """How often each stream alarms in `steps` steps of trial number `trial`."""
        circle = circle_of(self.blocks, self.sizes, self.room, self.key, trial)
        return (self._native if self.backend == "native" else self._compiled)(fleet, circle, steps)

    def _native(self, fleet: Detector, circle: Circle, steps: int) -> np.ndarray:
        cursor = cursor_at(circle, 0)
        program = _program(jax.tree.structure(fleet), tuple(a.dtype for a in (*circle, *cursor)), real())
        streams = Streams(program, (fleet, circle), self.count)
        streams.set_carry((cursor, started(fleet, self.key, self.count).carry, 0))
        interface = Interface(lanes_for(self.count), self.table.dtype, row=int(program.carry[0].row))
        kernel = compiler.kernel_for(program, interface, compiler.host())
        width = -(-self.count // interface.lanes) * interface.lanes
        for start in range(0, steps, NATIVE_CHUNK // width):
            length = min(NATIVE_CHUNK // width, steps - start)
            streams.call(kernel, [address(self.table), self.table.size], 0, width, length)
        return streams.carry[2]

    def _compiled(self, fleet: Detector, circle: Circle, steps: int) -> np.ndarray:
        mesh, numbers = self.mesh, self.count * math.prod(self.observation)
        if mesh is None and self.backend == "scan" and devices.on_cpu():
            chunk = int(np.clip(CHUNK // numbers, 1, 2**13))
            kernel, fleet = _cpu_kernel(chunk, suits_one_call(fleet)), jax.device_put(fleet)
            state = init_tile(fleet, self.key, self.observation, self.count)
        else:
            chunk = accelerator.power_of_two(int(np.clip(accelerator.CHUNK // numbers, 1, 2**9)))
            kernel = device_kernel(
                chunk, pallas.loop_for(mesh) if self.backend == "pallas" else scan_fleet, mesh
            )
            fleet = accelerator.to_device(fleet, mesh, 0)
            state = accelerator.start_kernel(self.observation, self.count, mesh)(fleet, self.key)
        total: Any = accelerator.to_device(np.zeros(self.count, np.int32), mesh, 0)
        placed = accelerator.to_device(circle, mesh, 0)
        for start in range(0, steps, chunk):
            length = np.int32(min(chunk, steps - start))
            state, total = kernel(fleet, state, total, self.table, placed, cursor_at(circle, start), length)
        return accelerator.to_host(total)


def tile_size(fleet: Detector, shape: tuple[int, ...], backend: str, mesh: Mesh | None) -> int:
    """How many streams of a reference shaped (time, streams, *observation) to calibrate together."""
    count, numbers = shape[1], max(shape[0], 1) * math.prod(shape[2:])
    if backend == "native":
        share = -(-count // cores())
        return max(1, min(share if share < 4 else -(-share // 32) * 32, 512, 2**22 // numbers))
    if mesh is None and devices.on_cpu():
        # The references should fit the cache.
        return min(tile_width(fleet, 257 if count > 64 else count, shape[2:]), 128)
    return accelerator.padded_width(max(1, min(count, 2**26 // numbers)), mesh)


def _resampled_step(parameters: tuple[Detector, Circle], carry: Any, x: Pair) -> tuple[Any, dict[str, Any]]:
    cursor, state, alarms = carry
    after, signal = advance(parameters[0], state, x)
    return (moved(parameters[1], cursor), after._replace(skipped=state.skipped), alarms + signal.drift), {}


@functools.lru_cache(64)
def _program(structure: Any, dtypes: tuple[Any, ...], precision: Any) -> Program:
    detector, shapes = leaf_shapes(structure), [jax.ShapeDtypeStruct((), dtype) for dtype in dtypes]
    circle, cursor = Circle(*shapes[: len(Circle._fields)]), Cursor(*shapes[len(Circle._fields) :])
    return program_of(
        _resampled_step, (detector, circle), (cursor, state_shapes(detector, ()), cursor.row), spare=5
    )


def _counter(steps: int, loop: accelerator.Loop, call: Any) -> Any:
    def count(
        fleet: Detector, state: State, total: Any, table: Pair, circle: Circle, cursor: Cursor, length: Any
    ) -> tuple[State, Any]:
        # Each device has only its own references.
        circle = circle._replace(first=circle.first - circle.first[0])
        # A call of its own, or XLA on CPU would work out each row inside the gathers, one number at a time.
        rows = call(functools.partial(rows_from, steps=steps), circle, cursor)
        xs = jax.tree.map(
            lambda a: a.reshape(-1, *a.shape[2:]).at[rows].get(mode="clip", wrap_negative_indices=False),
            table,
        )
        after, signals = loop(fleet, state, xs, length, ("drift",))
        return after, total + signals["drift"].sum(axis=0, dtype=jnp.int32)

    return count


@functools.lru_cache(32)
def _cpu_kernel(steps: int, one_call: bool) -> Any:
    def count(looping: Looping, *arguments: Any) -> Any:
        return _counter(steps, functools.partial(scan_fleet, looping=looping), looping.call)(*arguments)

    return compiled_for_cpu(count, one_call)


@functools.lru_cache(32)
def device_kernel(steps: int, loop: accelerator.Loop, mesh: Mesh | None) -> Any:
    """Resamples `steps` steps, runs `loop` over them, and adds their alarms to a total."""
    return devices.compiled(_counter(steps, loop, Looping().call), mesh, (0,) * 6 + (None,), (0, 0))
