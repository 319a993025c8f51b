"""Counting a detector's alarms on streams resampled from their references."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxdrift._core.precision import Pair, split
from jaxdrift._core.randomness import host_generator, mix, uniform
from jaxdrift.calibration.blocks import Blocks
from jaxdrift.detectors.contract import Detector, Plan, State
from jaxdrift.engine.placement import compiled, on_cpu
from jaxdrift.engine.tiles import init_tile, is_plain, planned

CHUNK = 2**19  # numbers resampled per call


def _rows(plan: Array, period: Array, word: Array, steps: int, room: int) -> Array:
    """The next `steps` of a circular block bootstrap, (steps, streams), as rows of the references
    laid end to end, `room` rows each.

    `plan` (streams, 6) holds each stream's circle, block length, jitter, the phase at which its current block began,
    that block's number, and the place in it.
    """
    circle, length, jitter, phase, block, place = (plan[None, :, i] for i in range(6))
    place = place + jnp.arange(steps, dtype=jnp.int32)[:, None]
    # In floats, where integer division would not be vectorised.
    ahead = ((place.astype(jnp.float32) + 0.5) / length.astype(jnp.float32)).astype(jnp.int32)
    bits = mix(mix((block + ahead).astype(jnp.uint32)) + word)
    cycles = jnp.round(circle.astype(jnp.float32) / period[None])
    turns = (phase + ahead * length).astype(jnp.float32) / period[None]
    start = (period[None] * (jnp.floor(uniform(bits) * cycles) + turns - jnp.floor(turns)) + 0.5).astype(
        jnp.int32
    )
    start += (uniform(mix(bits)) * (2 * jitter + 1).astype(jnp.float32)).astype(jnp.int32)
    row = start + place - ahead * length
    for _ in range(3):
        row = jnp.where(row >= circle, row - circle, row)
    return row + room * jnp.arange(len(plan), dtype=jnp.int32)[None]


@functools.lru_cache(32)
def counting_kernel(steps: int, mesh: Mesh | None, one_call: bool) -> Any:
    def count(
        fleet: Detector, state: State, reference: Pair, plan: Array, period: Array, word: Array, length: Array
    ) -> Any:
        def alarms(how: Plan) -> tuple[State, Array]:
            # A call of its own, or XLA would work out each row inside the gathers, one number at a time.
            rows = how.call(
                functools.partial(_rows, steps=steps, room=reference.high.shape[1]), plan, period, word
            )
            flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), reference)
            xs = jax.tree.map(lambda a: a.at[rows].get(mode="clip", wrap_negative_indices=False), flat)
            after, drift = fleet._scan_fleet(state, xs, length, Plan(lambda s: s.drift, False, how.call))
            return after, drift.sum(axis=0, dtype=jnp.int32)

        return planned(one_call, alarms)

    return compiled(count, mesh, (0, 0, 0, 0, 0, None, None), (0, None), one_call=one_call)


class Bootstrap:
    """One tile of streams. All of them use the same random numbers, so none depends on its place."""

    def __init__(
        self, reference: np.ndarray, sizes: np.ndarray, blocks: Blocks, key: Any, mesh: Mesh | None
    ) -> None:
        """`reference` is (streams, time, *observation), with each stream's `sizes` observations first."""
        room = 1 << (reference.shape[1] - 1).bit_length()  # so that similar lengths share a kernel
        room += 16 * (reference.ndim == 2)  # a power of two apart, all streams would fall in one cache set
        padding = [(0, 0), (0, room - reference.shape[1])] + [(0, 0)] * (reference.ndim - 2)
        self.reference = jax.device_put(split(np.pad(reference, padding)))
        self.circle, self.blocks, self.key, self.mesh = (
            np.round(sizes // blocks.period * blocks.period),
            blocks,
            key,
            mesh,
        )
        numbers = CHUNK * (1 if mesh is None else mesh.size) * (1 if on_cpu(mesh) else 32)
        self.steps = int(np.clip(numbers // (len(reference) * math.prod(reference.shape[2:])), 1, 2**13))

    def alarms(self, fleet: Detector, trial: int, steps: int) -> np.ndarray:
        """How often each stream alarms in `steps` steps of trial number `trial`."""
        generator = host_generator(self.key, trial)
        word, phase = (
            generator.integers(2**32, dtype=np.uint32),
            (generator.random() * self.blocks.period).astype(int),
        )
        kernel = counting_kernel(self.steps, self.mesh, on_cpu(self.mesh) and is_plain(fleet))
        fleet = jax.device_put(fleet)
        state = init_tile(fleet, self.key, self.reference.high.shape[2:], len(self.circle))
        total = np.zeros(len(self.circle), int)
        for start in range(0, steps, self.steps):
            block, place = np.divmod(start, self.blocks.length)
            began = np.round((phase + start - place) % self.blocks.period)
            plan = np.stack(
                [self.circle, self.blocks.length, self.blocks.jitter, began, block, place], axis=1
            )
            length = np.int32(min(self.steps, steps - start))
            (state, count), _ = kernel(
                fleet,
                state,
                self.reference,
                plan.astype(np.int32),
                np.float32(self.blocks.period),
                word,
                length,
            )
            total += np.asarray(count)
        return total
