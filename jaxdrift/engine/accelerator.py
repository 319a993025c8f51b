"""Running a fleet on an accelerator or a mesh, without making it wait for the host.

The state stays on the device, every loop has a fixed length, and the next chunk is sent before the last
one's results are fetched. Streams and steps are padded to a few sizes, so that kernels are reused.
"""

import copy
import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding

from jaxdrift._core.precision import Pair, real, split_into
from jaxdrift.detectors.contract import Detector, State
from jaxdrift.detectors.interface import needs_low_part
from jaxdrift.engine.devices import compiled, partition
from jaxdrift.engine.fleet import Rows, init_fleet, padded
from jaxdrift.engine.progress import progress
from jaxdrift.engine.runner import Alarms, Runner
from jaxdrift.engine.scan.loop import scan_fleet

CHUNK = 2**24  # numbers in one call, for each device
LONGEST = 2**12  # steps in one call

Loop = Callable[..., tuple[State, dict[str, Any]]]  # takes the first five arguments of `scan_fleet`


def to_device(tree: Any, mesh: Mesh | None, axis: int | None) -> Any:
    """Send arrays to the device, or shard them along `axis`."""
    return jax.device_put(tree, None if mesh is None else NamedSharding(mesh, partition(axis)))


def to_host(tree: Any) -> Any:
    """Fetch arrays, and wait for them."""
    return jax.device_get(tree)


def power_of_two(count: int) -> int:
    """The least that is not below `count`."""
    return 1 << (count - 1).bit_length()


def padded_width(count: int, mesh: Mesh | None) -> int:
    """`count` raised to one of four sizes in each doubling, for each device."""
    devices = 1 if mesh is None else mesh.size
    each = -(-count // devices)
    unit = max(power_of_two(each) // 8, 1)
    return -(-each // unit) * unit * devices


@functools.lru_cache(64)
def fleet_kernel(loop: Loop, fields: tuple[str, ...], mesh: Mesh | None) -> Any:
    """`loop`, compiled. The low part of its input may be None, which stands for zeros."""

    def kernel(fleet: Detector, state: State, xs: Pair, length: jax.Array) -> Any:
        return loop(
            fleet, state, Pair(xs.high, jnp.zeros_like(xs.high) if xs.low is None else xs.low), length, fields
        )

    return compiled(kernel, mesh, (0, 0, 1, None), (0, 1))


@functools.lru_cache(64)
def start_kernel(observation: tuple[int, ...], width: int, mesh: Mesh | None) -> Any:
    """From a fleet of `width` streams and a key to its first state."""
    each = width // (1 if mesh is None else mesh.size)
    return compiled(lambda fleet, key: init_fleet(fleet, key, observation, each), mesh, (0, None), 0)


@jax.jit
def _at(tree: Any, steps: jax.Array, streams: jax.Array) -> Any:
    return jax.tree.map(lambda a: a[steps, streams], tree)


@jax.jit
def _taken(tree: Any, places: jax.Array) -> Any:
    return jax.tree.map(lambda a: a[places], tree)


@jax.jit
def _put(tree: Any, places: jax.Array, part: Any) -> Any:
    return jax.tree.map(lambda a, some: a.at[places].set(some, mode="drop"), tree, part)


class DeviceRunner(Runner):
    """`loop` is the scan, unless another is given."""

    def __init__(
        self,
        fleet: Detector,
        state: State | None,
        key: Any,
        shape: tuple[int, ...],
        mesh: Mesh | None,
        loop: Loop | None,
    ) -> None:
        self.detector, self.count, self.observation = fleet, shape[0], shape[1:]
        self.mesh, self.loop, self.width = mesh, loop or scan_fleet, padded_width(shape[0], mesh)
        self.fleet, self.current = to_device(
            jax.tree.map(lambda a: padded(a, self.width), (fleet, state)), mesh, 0
        )
        if state is None:
            self.current = start_kernel(self.observation, self.width, mesh)(
                self.fleet, to_device(key, mesh, None)
            )

    def state(self) -> State:
        return jax.tree.map(lambda a: np.array(a[: self.count]), to_host(self.current))

    def fill(self, rows: Rows, outputs: dict[str, Any]) -> None:
        for steps, signals in self._chunks(rows, tuple(outputs)):
            for whole, piece in zip(jax.tree.leaves(outputs), jax.tree.leaves(to_host(signals)), strict=True):
                whole[steps] = piece[: steps.stop - steps.start, : self.count]

    def alarms(self, rows: Rows, fields: tuple[str, ...]) -> list[Alarms]:
        found = []
        for chunk, signals in self._chunks(rows, ("drift", *fields)):
            steps, streams = np.nonzero(
                to_host(signals.pop("drift"))[: chunk.stop - chunk.start, : self.count]
            )
            if len(steps):
                places = [
                    padded(a.astype(np.int32), max(16, power_of_two(len(steps)))) for a in (steps, streams)
                ]
                further = to_host(_at(signals, *to_device(places, self.mesh, None)))
                found.append(
                    Alarms(
                        steps + chunk.start,
                        streams,
                        jax.tree.map(operator.itemgetter(slice(len(steps))), further),
                    )
                )
        return found

    def alarms_among(self, places: np.ndarray, rows: Rows, fields: tuple[str, ...]) -> list[Alarms]:
        part = copy.copy(self)
        part.count, part.width = len(places), padded_width(len(places), self.mesh)
        # Spare lanes get a place beyond the fleet, which reads the last stream and writes nowhere.
        given = to_device(
            np.pad(places, (0, part.width - part.count), constant_values=self.width).astype(np.int32),
            self.mesh,
            None,
        )
        part.fleet, part.current = _taken((self.fleet, self.current), given)
        found = part.alarms(rows, fields)
        self.current = _put(self.current, given, part.current)
        return found

    def _chunks(self, rows: Rows, fields: tuple[str, ...]) -> Iterator[tuple[slice, dict[str, Any]]]:
        """Each chunk's steps and signals, yielded once the chunk after it is under way."""
        kernel, everyone = fleet_kernel(self.loop, fields, self.mesh), slice(0, self.count)
        numbers = (
            CHUNK * (1 if self.mesh is None else self.mesh.size) // (self.width * math.prod(self.observation))
        )
        length = min(power_of_two(max(numbers, 2)) // 2, LONGEST)
        waiting: list[tuple[slice, dict[str, Any]]] = []
        exact = needs_low_part(self.detector) and not np.can_cast(rows.values.dtype, real())
        with progress("Scanning", rows.steps) as advance:
            for start in range(0, rows.steps, length):
                steps = slice(start, min(start + length, rows.steps))
                used = np.s_[: steps.stop - start, : self.count]
                shape = power_of_two(steps.stop - start), self.width, *self.observation
                xs = Pair(np.zeros(shape, real()), np.zeros(shape, real()) if exact else None)
                rows.check(self.detector, steps, everyone)
                split_into(rows.read(steps, everyone), xs.high[used], xs.low[used] if exact else None)
                given = to_device(xs, self.mesh, 1), to_device(np.int32(steps.stop - start), self.mesh, None)
                self.current, signals = kernel(self.fleet, self.current, *given)
                yield from waiting
                waiting = [(steps, signals)]
                advance(steps.stop - start)
            yield from waiting
