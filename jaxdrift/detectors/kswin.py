"""Kolmogorov-Smirnov windowing."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdrift._core.arrays import as_numbers
from jaxdrift._core.control import select
from jaxdrift._core.parameters import leaf, static
from jaxdrift._core.precision import Pair, real, split
from jaxdrift._core.randomness import as_key, key_words, mix, uniform
from jaxdrift.detectors.contract import Detector, Signal


class Window(NamedTuple):
    """A ring of observations, and the order of the recent ones within it.

    Sets of ring slots are bits, 32 to a word. Keeping, for each recent value, the slots that hold
    less (and no more) turns a distribution function into a population count, with no sort.
    """

    ring: Pair  # (32 * words,)
    recent: Pair  # (stat_size,)
    less: Array  # (words, stat_size)
    no_more: Array  # (words, stat_size)
    filled: Array
    slot: Array  # of the newest observation in the ring
    column: Array  # of the newest observation among the recent
    draw: Array


class KSWIN(Detector):
    """A Kolmogorov-Smirnov test of the newest observations against older ones (Raab et al., 2020).

    Once the window is full, each step compares its last `stat_size` values with as many drawn without
    replacement from the rest. The score is their distance D, taken after whole runs of equal values.
    An alarm empties the window.

    Args:
        alpha: The level of each test.
        window_size: Observations in the window, at least twice `stat_size`.
        stat_size: Observations on each side of the test.
        seed: Fixes the draws, whatever key `init` or `run` is given.
        window: Earlier observations to start from.
        rule: "exact" alarms when the exact p-value is at most `alpha` and D > 0.1, as river does.
            "bound" alarms when D > sqrt(-ln(alpha) / stat_size), as published.

    Example:
        >>> import jaxdrift as jd
        >>> jd.run(jd.KSWIN(), [0] * 100 + [1] * 50).drift.nonzero()[0].tolist()
        [113]
    """

    alpha: float = leaf(0.005, "(0, 1)")
    window_size: int = static(100, "[2, 10000]")
    stat_size: int = static(30, "[1, 5000]")
    seed: Any = static(None)
    window: Any = static(None)
    rule: str = static("exact", ("exact", "bound"))

    threshold_name = "alpha"
    threshold_direction = "below"
    _takes_pairs = True
    _simulated_alarms = 60

    def _check(self) -> None:
        self._require(lambda n, r: n >= 2 * r, "window_size", "at least twice", "stat_size")
        if self.seed is not None:
            high, low = np.asarray(key_words(self.seed)).tolist()
            object.__setattr__(self, "seed", high << 32 | low)
        if self.window is not None:
            values = as_numbers("window", self.window).astype(float)
            if values.ndim != 1:
                raise ValueError(f"window of shape {values.shape} is not allowed: it must be (time,)")
            kept = values[np.isfinite(values)][-self.window_size :]
            object.__setattr__(self, "window", tuple(kept.tolist()))

    def start(self, example: Array, key: Array) -> Window:
        words = -(-self.window_size // 32)
        high, low = jax.random.key_data(key if self.seed is None else as_key(self.seed))
        sets = jnp.zeros((words, self.stat_size), jnp.uint32)
        zero = jnp.int32(0)
        ring, recent = Pair.zeros((32 * words,)), Pair.zeros((self.stat_size,))
        return Window(ring, recent, sets, sets, zero, zero, zero, mix(mix(high) + low))

    def _first(self, shape: tuple[int, ...], key: Array) -> Window:
        empty = super()._first(shape, key)
        if not self.window:
            return empty
        return lax.scan(lambda w, x: (self._insert(w, x), None), empty, split(np.array(self.window)))[0]

    def _restart(self, memory: Window, shape: tuple[int, ...], key: Array) -> Window:
        # Every slot is overwritten before the next test, so the arrays need no clearing.
        return memory._replace(filled=jnp.int32(0))

    def update(self, memory: Window, x: Pair) -> tuple[Window, Signal]:
        window = self._insert(memory, x)
        drawn, newest = self._sides(window)

        def count(sets: Array, side: Array) -> Any:
            return sum(lax.population_count(s & w).astype(jnp.int32) for s, w in zip(sets, side, strict=True))

        # The recent side leads most just after one of its values, and lags most just before one.
        lead = count(window.no_more, newest) - count(window.no_more, drawn)
        lag = count(window.less, drawn) - count(window.less, newest)
        gap = jnp.where(window.filled == self.window_size, jnp.maximum(lead, lag).max(), 0)

        level = jnp.asarray(self._levels(), real())[gap]
        drift = level <= self.alpha if self.rule == "exact" else level < self.alpha
        return window, Signal(drift, False, gap / self.stat_size)

    def _levels(self) -> list[float]:
        """For each D = gap / stat_size, the least alpha at which it alarms."""
        r = self.stat_size
        if self.rule == "bound":
            return [math.exp(-(gap**2) / r) for gap in range(r + 1)]
        paths = [math.comb(2 * r, r - k) for k in range(r + 1)]

        def pvalue(gap: int) -> float:  # by reflection (Gnedenko and Korolyuk)
            return 2 * (sum(paths[gap :: 2 * gap]) - sum(paths[2 * gap :: 2 * gap])) / paths[0]

        return [pvalue(gap) if gap / r > 0.1 else 1.0 for gap in range(r + 1)]

    def _insert(self, old: Window, x: Pair) -> Window:
        words = len(old.less)
        slot = jnp.where(old.slot == self.window_size - 1, 0, old.slot + 1)
        column = jnp.where(old.column == self.stat_size - 1, 0, old.column + 1)
        ring = select(jnp.arange(32 * words) == slot, x, old.ring)
        is_new = jnp.arange(self.stat_size) == column
        bit = jnp.where(jnp.arange(words) == slot >> 5, 1 << (slot & 31).astype(jnp.uint32), 0)[:, None]
        weights = 1 << jnp.arange(32, dtype=jnp.uint32)[None]

        def updated(sets: Array, below: Any) -> Array:
            own = jnp.where(below(ring.minus(x), 0).reshape(words, 32), weights, 0).sum(1, dtype=jnp.uint32)
            others = jnp.where(below(x.minus(old.recent), 0)[None], sets | bit, sets & ~bit)
            return jnp.where(is_new[None], own[:, None], others)

        less, no_more = updated(old.less, jnp.less), updated(old.no_more, jnp.less_equal)
        filled = jnp.minimum(old.filled + 1, self.window_size)
        return Window(ring, select(is_new, x, old.recent), less, no_more, filled, slot, column, old.draw + 1)

    def _sides(self, window: Window) -> tuple[Array, Array]:
        """The slots of the subsample, by selection sampling, and the slots of the recent values."""
        n, r = self.window_size, self.stat_size
        seed = mix(window.draw)

        def word(left: tuple[Array, Array], base: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            def choose(i: Array, drawn: Array) -> Array:
                earlier = older & ((1 << i.astype(jnp.uint32)) - 1)
                candidates = left[0] - _size(earlier)
                chance = uniform(mix(seed + (base + i).astype(jnp.uint32) * np.uint32(0x9E3779B9)))
                taken = chance * candidates.astype(jnp.float32) < (left[1] - _size(drawn))
                return drawn | (older & (taken.astype(jnp.uint32) << i.astype(jnp.uint32)))

            last = window.slot + 1 - base
            newest = _span(last - r, last) | _span(last - r + n, n - base)
            older = _span(-base, n - base) & ~newest
            drawn = lax.fori_loop(0, 32, choose, jnp.zeros_like(older))
            return (left[0] - _size(older), left[1] - _size(drawn)), (drawn, newest)

        bases = jnp.arange(0, n, 32, dtype=jnp.int32)
        return lax.scan(word, (jnp.int32(n - r), jnp.int32(r)), bases)[1]


def _size(bits: Array) -> Array:
    return lax.population_count(bits).astype(jnp.int32)


def _span(start: Array, stop: Array) -> Array:
    """The word with the bits in [start, stop) set."""

    def below(bound: Array) -> Array:
        return (jnp.uint32(1) << jnp.clip(bound, 0, 32).astype(jnp.uint32)) - 1  # XLA shifts out to 0

    return below(stop) & ~below(start)
