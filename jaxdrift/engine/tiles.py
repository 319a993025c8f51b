"""Cutting a fleet's data into tiles of one shape, and passing them through a compiled kernel."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxdrift._core.precision import Pair, real, split_into
from jaxdrift._core.rows import store_rows
from jaxdrift.detectors.contract import COUNT_LIMIT, Detector, Plan, Signal, State
from jaxdrift.engine.fleet import Layout, init_fleet, per_stream
from jaxdrift.engine.placement import aligned_zeros, as_one_call, compiled, cores, on_cpu, padded, spread
from jaxdrift.engine.progress import progress
from jaxdrift.engine.strip import SPAN, Strip, strip_in_place

CPU_TILE = 2**20  # numbers in one call: enough to hide the dispatch, few enough to stay in cache
ACCELERATOR_TILE = 2**25

init_tile = jax.jit(init_fleet, static_argnums=(2, 3))


def tile_width(detector: Detector, count: int, size: int, mesh: Mesh | None) -> int:
    """Streams per call, from a few fixed values, so that fleets of any size share their kernels."""
    devices = 1 if mesh is None else mesh.size
    if not on_cpu(mesh):
        width = min(1 << (-(-count // devices) - 1).bit_length(), max(1, 2**20 // size))
    elif count <= 4:
        width = 1
    else:
        width = detector._lanes if count > 256 else min(detector._lanes, 32)
    return width * devices


def is_plain(detector: Detector) -> bool:
    """Whether the detector's loop is known to compile as one call; a user's own may hold anything."""
    return detector._one_call and type(detector).__module__.startswith("jaxdrift.")


def planned(one_call: bool, function: Callable[[Plan], Any]) -> tuple[Any, list[jax.Array]]:
    """`function(plan)`, whose loops are single calls if `one_call`, and what `jit` must also return."""
    readings = []

    def call(*arguments: Any) -> Any:
        result, reading = as_one_call(*arguments)
        readings.append(reading)
        return result

    return function(Plan(call=call) if one_call else Plan()), readings


@functools.lru_cache(64)
def fleet_kernel(fields: tuple[str, ...], gaps: bool, mesh: Mesh | None, one_call: bool, x64: bool) -> Any:
    def keep(signal: Signal) -> list[Any]:
        return [getattr(signal, name) for name in fields]

    def kernel(fleet: Detector, state: State, xs: Pair | Strip, length: jax.Array) -> Any:
        def scan(plan: Plan) -> tuple[State, Any]:
            return fleet._scan_fleet(state, xs, length, Plan(keep, gaps, plan.call, isinstance(xs, Strip)))

        with jax.enable_x64(x64):  # the call itself has x64 on if it passes a float64 Strip
            return planned(one_call, scan)

    return compiled(kernel, mesh, (0, 0, 1, None), ((0, 1), None), one_call=one_call)


class Tiles:
    """One pass of a detector over host data."""

    def __init__(
        self, detector: Detector, data: np.ndarray, layout: Layout, fields: tuple[str, ...], mesh: Mesh | None
    ) -> None:
        self.detector, self.data, self.layout, self.fields, self.mesh = detector, data, layout, fields, mesh
        self.cpu, self.x64 = on_cpu(mesh), real() == np.float64
        self.one_call = self.cpu and is_plain(detector)
        self.steps, self.width = self._shape()
        # A large fleet repays two more compilations: a kernel that assumes no gaps, and reading strips.
        self.tuned = self.one_call and mesh is None and self.width >= 128 and self.steps > 1
        self.dtype = real() if np.can_cast(data.dtype, real()) else np.dtype(np.float64)
        self.wide = self.tuned and self.dtype != real()
        if data.dtype.itemsize == 1:  # errors often come as bool, and a quarter of the bytes is read sooner
            self.dtype = data.dtype
        self.in_place = self.tuned and data.flags.c_contiguous and data.dtype == self.dtype
        self.in_place &= data.size > SPAN and layout.count <= SPAN // 256
        self.chunk = min(self.steps, SPAN // layout.count - 1) if self.in_place else self.steps
        self.local = threading.local()

    def _shape(self) -> tuple[int, int]:
        steps, count, size = self.layout.steps, self.layout.count, math.prod(self.layout.observation)
        width = tile_width(self.detector, count, size, self.mesh)
        if steps <= 4 and count > 8 * width and size == 1:
            # A live fleet's update: one wide call per step costs less than many narrow ones.
            return 1, width * min(-(-count // (8 * width)) * 8, 64)
        if self.cpu and width == 256 and count >= 2048 * cores():
            width = 1024  # long runs of a row let the memory stream them
        numbers = CPU_TILE * (1 if self.mesh is None else self.mesh.size) if self.cpu else ACCELERATOR_TILE
        longest = 2**14 if width == 1 else 2**12 if self.detector.observation_ndim == 0 else 2**10
        return max(1, min(numbers // (width * size), longest)), width

    def run(self, before: State | None, key: Any, after: State, signal: Signal) -> None:
        """Fill `after` and `signal`, which hold zeros."""
        layout, fleet = self.layout, per_stream(self.detector, self.layout.streams)
        wanted = jax.tree.leaves([getattr(signal, name) for name in self.fields])

        first_state = None
        if before is None and not any(map(np.ndim, jax.tree.leaves(self.detector))):
            first_state = init_tile(
                per_stream(self.detector, (self.width,)), key, layout.observation, self.width
            )

        def work(first: int) -> None:
            part = slice(first, min(first + self.width, layout.count))
            used = part.stop - first
            tile, state = jax.tree.map(lambda a: padded(a[part], self.width), (fleet, before))
            if state is None:
                state = first_state or init_tile(tile, key, layout.observation, self.width)
            for start in range(0, layout.steps, self.chunk):
                steps = slice(start, min(start + self.chunk, layout.steps))
                state, rows = self._advance(tile, state, steps, part)
                for whole, piece in zip(wanted, jax.tree.leaves(rows), strict=True):
                    store_rows(whole[steps, part], np.asarray(piece))
                advance((steps.stop - start) * used)
            for whole, piece in zip(jax.tree.leaves(after), jax.tree.leaves(state), strict=True):
                whole[part] = np.asarray(piece)[:used]

        with progress("Scanning", layout.steps * layout.count) as advance:
            spread(work, range(0, layout.count, self.width), threads=self.mesh is None and self.cpu)

    def _advance(self, tile: Detector, state: State, steps: slice, part: slice) -> tuple[State, Any]:
        values = self._read(steps, part)
        place = steps.start * self.layout.count + part.start, self.layout.count, len(values)
        strip = strip_in_place(self.data, *place, self.steps, self.width) if self.in_place else None
        xs = strip or self._load(values)

        def attempt(gaps: bool) -> tuple[State, Any, bool]:
            kernel = fleet_kernel(self.fields, gaps, self.mesh, self.one_call, self.x64)
            with jax.enable_x64(True) if self.wide else contextlib.nullcontext():
                (after, rows), _ = kernel(tile, state, xs, np.int32(len(values)))
            skipped = np.asarray(after.skipped)
            moved = (skipped != np.asarray(state.skipped)) | (skipped == COUNT_LIMIT)
            return after, rows, bool(moved[: values.shape[1]].any())

        gaps = not self.tuned or getattr(self.local, "gaps", False)
        after, rows, self.local.gaps = attempt(gaps)
        # The kernel skips a refused or overflowing value, so only a tile with skips needs a second look.
        if self.local.gaps or values.ndim == 4:
            name = self.layout.name
            self.detector._check_values(
                values, lambda at: f"{name(part.start + at[1])}, row {steps.start + at[0]}"
            )
            if self.wide:
                split_into(values, np.empty(values.shape, real()), None)
        if self.local.gaps and not gaps:
            after, rows, _ = attempt(True)
        return after, rows

    def _read(self, steps: slice, part: slice) -> np.ndarray:
        """Values by steps and flat streams, never copying the whole of the data."""
        layout = self.layout
        if len(layout.streams) < 2 or self.data.flags.c_contiguous:
            return self.data.reshape(layout.steps, layout.count, *layout.observation)[steps, part]
        places: Any = np.unravel_index(np.arange(part.start, part.stop), layout.streams)
        return self.data[steps, *places]

    def _load(self, values: np.ndarray) -> Pair | Strip:
        """`values` in this thread's buffer. Spare lanes hold zeros, and their results are dropped."""
        shape, (length, used) = (self.steps, self.width, *self.layout.observation), values.shape[:2]
        if not hasattr(self.local, "buffers"):
            sizes = [((SPAN,), self.dtype)] if self.tuned else [(shape, real())] * 2
            self.local.buffers = [aligned_zeros(*size) for size in sizes]
        rows, *low = (buffer.reshape(-1)[: math.prod(shape)].reshape(shape) for buffer in self.local.buffers)
        rows[:length, used:] = 0
        if self.tuned:
            rows[:length, :used] = values
            return Strip(self.local.buffers[0], np.int32(0), np.int32(self.width), *shape)
        exact = self.detector.values == "relative" or self.detector._takes_pairs
        split_into(values, rows[:length, :used], low[0][:length, :used] if exact else None)
        return Pair(rows, low[0])
