"""The scan on a CPU: tiles of one shape, which threads take in turn."""

import functools
import math
import threading
from typing import Any

import jax
import numpy as np

from jaxdrift._core.precision import Pair, real, split_into
from jaxdrift.detectors.contract import COUNT_LIMIT, Detector, State
from jaxdrift.detectors.interface import needs_low_part
from jaxdrift.engine.fleet import Rows, init_tile, padded, signal_shapes, state_shapes, zeros_for
from jaxdrift.engine.progress import progress
from jaxdrift.engine.runner import Alarms, HostRunner, alarms_in
from jaxdrift.engine.scan.loop import Looping, scan_fleet
from jaxdrift.engine.scan.xla_cpu import compiled_for_cpu, suits_one_call
from jaxdrift.engine.threads import spread

TILE = 2**20  # numbers in one call: enough to hide the dispatch, few enough to stay in cache
STATE_BYTES = 80_000  # of one tile, which is about what the first cache holds
PIECE = 2**21  # numbers whose alarms are gathered at once; their details take several times their memory


def tile_width(detector: Detector, count: int, observation: tuple[int, ...]) -> int:
    """Streams per call, from a few fixed values, so that fleets of any size share their kernels."""
    if count <= 4:
        return 1
    shapes = jax.tree.leaves(state_shapes(detector, observation))
    size = sum(shape.size * shape.dtype.itemsize for shape in shapes) + 8 * math.prod(observation)
    fitting = 1 << max(STATE_BYTES // size, 4).bit_length() - 1
    return min(fitting, 256 if count > 256 else 32)


@functools.lru_cache(64)
def _kernel(fields: tuple[str, ...], one_call: bool) -> Any:
    def kernel(looping: Looping, fleet: Detector, state: State, xs: Pair, length: jax.Array) -> Any:
        return scan_fleet(fleet, state, xs, length, fields, looping)

    return compiled_for_cpu(kernel, one_call)


def _aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros on a 64-byte boundary, which JAX on CPU reads in place instead of copying."""
    size = math.prod(shape) * real().itemsize
    raw = np.zeros(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(real()).reshape(shape)


class TileRunner(HostRunner):
    """The state is in NumPy arrays, and each tile's part goes through XLA and back."""

    def __init__(self, fleet: Detector, state: State | None, key: Any, shape: tuple[int, ...]) -> None:
        super().__init__(fleet, state, key, shape)
        self.width = tile_width(fleet, self.count, self.observation)
        self._state = zeros_for(state_shapes(fleet, self.observation), (self.count,))
        if state is not None:
            self._store(slice(0, self.count), state)
        elif all(leaf.strides == (0,) for leaf in jax.tree.leaves(fleet)):
            first = init_tile(_part(fleet, slice(0, 1), self.width), key, self.observation, self.width)
            self._store(slice(0, self.count), jax.tree.map(lambda a: np.asarray(a)[:1], first))
        else:
            for part in self._parts(self.width):
                self._store(
                    part, init_tile(_part(fleet, part, self.width), key, self.observation, self.width)
                )

    def state(self) -> State:
        return self._state

    def alarms(self, rows: Rows, fields: tuple[str, ...]) -> list[Alarms]:
        shapes, found = signal_shapes(self.fleet, self.observation), []
        length = max(256, PIECE // (self.count * math.prod(self.observation)))
        for first in range(0, rows.steps, length):
            piece = rows.between(first, first + length)
            outputs = zeros_for(
                {name: shapes[name] for name in ("drift", *fields)}, (piece.steps, self.count)
            )
            self.fill(piece, outputs)
            found.append(alarms_in(outputs.pop("drift"), outputs, first))
        return found

    def fill(self, rows: Rows, outputs: dict[str, Any]) -> None:
        length, width = self._tile_shape(rows.steps)
        kernel = _kernel(tuple(outputs), suits_one_call(self.fleet))
        exact, local = needs_low_part(self.fleet), threading.local()

        def work(part: slice) -> None:
            if not hasattr(local, "xs"):
                local.xs = Pair(*(_aligned_zeros((length, width, *self.observation)) for _ in range(2)))
            (tile, state), used = _part((self.fleet, self._state), part, width), part.stop - part.start
            local.xs.high[:, used:] = 0  # the results of spare lanes are dropped
            for start in range(0, rows.steps, length):
                steps = slice(start, min(start + length, rows.steps))
                high, low = local.xs.at(np.s_[: steps.stop - start, :used])
                split_into(rows.read(steps, part), high, low if exact else None)
                before = np.asarray(state.skipped)
                state, signals = kernel(tile, state, local.xs, np.int32(len(high)))
                skipped = np.asarray(state.skipped)
                # A refused number is skipped, so only a tile with skips needs a second look.
                if high.ndim == 4 or ((skipped != before) | (skipped == COUNT_LIMIT))[:used].any():
                    rows.check(self.fleet, steps, part)
                for whole, piece in zip(jax.tree.leaves(outputs), jax.tree.leaves(signals), strict=True):
                    _write(whole[steps, part], np.asarray(piece)[: len(high), :used])
                advance(len(high) * used)
            self._store(part, state)

        with progress("Scanning", rows.steps * self.count) as advance:
            spread(work, self._parts(width))

    def _tile_shape(self, steps: int) -> tuple[int, int]:
        width, size = self.width, math.prod(self.observation)
        if steps <= 4 and self.count > 8 * width and size == 1:
            # A live fleet's update: one wide call per step costs less than many narrow ones.
            return 1, width * min(-(-self.count // (8 * width)) * 8, 64)
        longest = 2**14 if width == 1 else 2**10 if self.observation else 2**12
        return max(1, min(TILE // (width * size), longest)), width

    def _parts(self, width: int) -> list[slice]:
        return [slice(first, min(first + width, self.count)) for first in range(0, self.count, width)]

    def _store(self, part: slice, state: State) -> None:
        for whole, piece in zip(jax.tree.leaves(self._state), jax.tree.leaves(state), strict=True):
            whole[part] = np.asarray(piece)[: part.stop - part.start]


def _write(zeros: np.ndarray, piece: np.ndarray) -> None:
    """Alarms are rare, and pages of zeros cost nothing until they are written to."""
    rows = piece.any(axis=1) if piece.dtype == bool and piece.ndim == 2 else slice(None)
    zeros[rows] = piece[rows]


def _part(tree: Any, part: slice, width: int) -> Any:
    return jax.tree.map(lambda a: padded(a[part], width), tree)
