"""The detector for streams that have one observation a window, and so a reference of only some dozens."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdrift._core.control import larger, select, smaller
from jaxdrift._core.parameters import leaf
from jaxdrift._core.precision import Pair
from jaxdrift.detectors.contract import Detector, Gains, Signal

CLIP = 3.0  # deviations that one observation can count for
RETURNED = 4.0  # the evidence at which a stream is back
RAISED = 1.5  # the share by which the threshold is higher just after a return
WARY = 90  # observations after a return over which a raised threshold comes down again
MEMORY = 30  # observations behind the level of a stream that has moved
WARMUP = 50  # observations that stand in for a reference, where there is none


class Sum(NamedTuple):
    evidence: Array  # a cumulative sum, held at 0 or above
    steps: Array  # since it was 0
    total: Array  # of their standardised values


class Warmup(NamedTuple):
    """The first observations, measured from the very first."""

    high: Array
    low: Array
    seen: Array
    total: Array
    squares: Array


class Memory(NamedTuple):
    up: Sum
    down: Sum
    sign: Array  # of the shift that the stream is in, or 0
    steps: Array
    level: Array  # in that shift, standardised
    spread: Array
    back: Array  # evidence that it has ended
    wary: Array  # the share by which the threshold is raised
    warmup: Warmup


def _added(old: Sum, gain: Array, z: Array) -> Sum:
    evidence = larger(old.evidence + gain, 0)
    return select(evidence > 0, Sum(evidence, old.steps + 1, old.total + z), Sum(*[jnp.zeros_like(z)] * 3))


def after_return(memory: Memory, has_returned: np.ndarray) -> Memory:
    """Fresh memories, of which some are as wary as if they had seen their streams come back."""
    return memory._replace(wary=np.where(has_returned, RAISED, memory.wary).astype(memory.wary.dtype))  # type: ignore[arg-type]


class LevelShift(Detector):
    """Page's cumulative sum against a fixed reference, which alarms once for as long as a stream stays away.

    After an alarm it waits for the stream to come back. Until then, only a further large step alarms. The
    threshold is then higher for a while, so that a stream which hovers gives few alarms.

    Args:
        threshold: The alarm level, in deviations summed.
        allowance: Shifts below this many deviations are ignored.
        falls: 1 to alarm on falls too, or 0 for rises alone.
        least_scale: The least deviation that is believed of a reference.
        mean: Of the reference.
        scale: Its deviation. If that is infinite, both are taken from the first observations.
    """

    threshold: float = leaf(8.0, "(0, inf]")
    allowance: float = leaf(0.75, "[0, 2]")
    falls: float = leaf(1.0, "[0, 1]")
    least_scale: float = leaf(0.0, "[0, inf)")
    mean: float = leaf(0.0, "(-inf, inf)")
    scale: float = leaf(float("inf"), "[0, inf]")

    _takes_pairs = True
    _least_threshold = 0.5
    _simulated_alarms = 40  # the reference's own error is far larger than this leaves
    _shortest_reference = 14

    def start(self, example: Array, key: Array) -> Memory:
        zero = example
        empty = Sum(zero, zero, zero)
        return Memory(empty, empty, zero, zero, zero, zero, zero, zero, Warmup(zero, zero, zero, zero, zero))

    def _restart(self, memory: Memory, shape: tuple[int, ...], key: Array) -> Memory:
        return memory

    def _fitted(self, reference: np.ndarray, blocks: np.ndarray) -> Self:
        if reference.shape[1] < 3:
            return self
        middle = np.median(reference, axis=1, keepdims=True)
        fence = np.sort(np.abs(reference - middle), axis=1)[:, [-2]]  # so that one wild window does not count
        kept = np.clip(reference, middle - 1.5 * fence, middle + 1.5 * fence)
        scale = np.maximum(
            kept.std(axis=1, ddof=1), np.maximum(self.least_scale, 1e-3 * np.abs(middle[:, 0]))
        )
        return dataclasses.replace(self, mean=kept.mean(axis=1), scale=scale)

    def _caution(self, sizes: np.ndarray, run_length: np.ndarray) -> Any:
        # Fitted to Gaussian references of 28 to 153 observations, at run lengths from 1,000 to 200,000.
        return np.exp(np.minimum(0.025 * np.log(run_length) ** 4 / sizes, 25))

    def _gains(self, x: Pair, last: Pair) -> Gains:
        z = ((x.high - self.mean + x.low) / (self.scale + 1e-30)).clip(-CLIP, CLIP)
        return Gains((z - self.allowance, -z * self.falls - self.allowance), abs(z) >= CLIP, 0)

    def _warmed(self, old: Warmup, x: Pair) -> tuple[Warmup, Array, Array]:
        """The warm-up after `x`, how far `x` lies from its mean, and its deviation. The distance is 0 until it ends."""
        origin = select(old.seen > 0, Pair(old.high, old.low), x)
        value = x.minus(origin)
        warming = old.seen < WARMUP
        new = select(warming, Warmup(*origin, old.seen + 1, old.total + value, old.squares + value**2), old)
        mean = old.total / WARMUP
        scale = larger(jnp.sqrt(larger(old.squares / WARMUP - mean**2, 0)), self.least_scale)
        return new, jnp.where(warming, 0, value - mean), scale + 1e-30

    def _centred(self, old: Warmup, x: Pair) -> tuple[Warmup, Array, Array]:
        """Likewise, by the reference."""
        return old, x.high - self.mean + x.low, jnp.zeros_like(x.high) + self.scale + 1e-30

    def update(self, memory: Memory, x: Pair) -> tuple[Memory, Signal]:
        warmup, departure, scale = lax.cond(
            self.scale < jnp.inf, self._centred, self._warmed, memory.warmup, x
        )
        z = larger(smaller(departure / scale, 1e6), -1e6)
        away, size = memory.sign != 0, jnp.abs(memory.level)
        # A distance from the reference swings more as it grows.
        unit = jnp.where(away, larger(larger(memory.spread, 1), size / 2), 1)
        step = larger(smaller((z - memory.level) / unit, CLIP), -CLIP)
        allowance = jnp.where(away, 2, self.allowance)
        up = _added(memory.up, jnp.where(memory.sign >= 0, step - allowance, -jnp.inf), z)
        down = _added(
            memory.down, jnp.where((memory.sign <= 0) & (self.falls > 0), -step - allowance, -jnp.inf), z
        )
        rising = up.evidence >= down.evidence
        leader = select(rising, up, down)
        drift, shift = (
            leader.evidence > self.threshold * (1 + memory.wary),
            leader.total / larger(leader.steps, 1),
        )

        near = larger(smaller(size / 2, larger(1.5, size / 5)), 0.75)
        back = larger(memory.back + larger(smaller(near - memory.sign * z, 1), -2), 0)
        steps, pull = smaller(memory.steps + 1, MEMORY), step * unit
        spread = memory.spread + (1.25 * jnp.abs(pull) - memory.spread) / steps
        zero, wary = jnp.zeros_like(z), jnp.where(away, RAISED, larger(memory.wary - RAISED / WARY, 0))
        empty = Memory(
            Sum(zero, zero, zero), Sum(zero, zero, zero), zero, zero, zero, zero, zero, wary, warmup
        )
        held = Memory(up, down, memory.sign, steps, memory.level + pull / steps, spread, back, wary, warmup)
        moved = empty._replace(
            sign=jnp.where(rising, 1, -1) + zero, steps=leader.steps, level=shift, spread=zero + 1
        )
        after = select(
            drift, moved, select(away, select(back > RETURNED, empty, held), empty._replace(up=up, down=down))
        )

        detail = {
            "change": (~rising).astype(jnp.int8),
            "origin": x.high - departure,
            "before": memory.level * scale,
            "after": jnp.where(jnp.abs(shift) < 1e5, shift * scale, departure),
            "size": jnp.abs(shift - memory.level),
            "age": leader.steps.astype(jnp.int32),
        }
        return after, Signal(drift, False, leader.evidence, detail)
