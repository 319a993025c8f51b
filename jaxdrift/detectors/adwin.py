"""Adaptive windowing."""

import functools
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdrift._core.control import larger
from jaxdrift._core.parameters import leaf, static
from jaxdrift.detectors.contract import Signal
from jaxdrift.detectors.mean_t_test import LARGEST
from jaxdrift.detectors.strided import Strided

LEVELS = 21


class Histogram(NamedTuple):
    """An exponential histogram. Level l has up to `max_buckets` buckets of 2**l observations.

    Which buckets exist follows from the width alone, so only sums are stored: for each bucket, the sum
    of all that came after it. That is what a cut needs, and is most exact for the newest cuts.
    Observations come in blocks of a power of two. Buckets smaller than a block then have the same ages
    after every block, and each higher level gains at most one bucket: no step needs a computed index.
    """

    width: Array
    phase: Array  # observations since the last test
    total: Array
    variance: Array
    small: Array  # for the buckets smaller than a block, youngest first
    large: tuple[Array, ...]  # each level's youngest bucket, then each level's second, ...


class ADWIN(Strided):
    """A growing window that is tested at every edge of an exponential histogram (Bifet and Gavalda, 2007).

    Every `clock` observations it compares the means on the two sides of each edge, and alarms when they
    differ by more than sqrt(2 m v d) + 2 m d / 3, where v is the window's variance,
    d = ln(2 ln(width) / delta), and m sums 1 / (size - min_window_length + 1) over the sides. The last
    term assumes values of order 1. The score is the largest ratio of a difference to its bound.

    The paper drops old buckets after an alarm; river starts again, and so does this. The longest window
    is about `max_buckets` * 2**21 observations. Beyond that the oldest bucket leaves, and the variance
    is carried over. `signal.detail` holds the window's "width" and "variance".

    Args:
        delta: The level of the test.
        clock: Observations between tests.
        max_buckets: Buckets on each level of the histogram.
        min_window_length: The least size of a side.
        grace_period: Tests start once the window is longer than this.

    Example:
        >>> import jaxdrift as jd
        >>> jd.run(jd.ADWIN(), [0] * 200 + [1] * 200).drift.nonzero()[0].tolist()
        [223]
    """

    delta: float = leaf(0.002, "(0, 1)")
    clock: int = static(32, "[1, 1000000]")
    max_buckets: int = static(5, "[2, 64]")
    min_window_length: int = leaf(5, "[1, inf)")
    grace_period: int = leaf(10, "[0, inf)")

    values = "relative"
    threshold_name = "delta"
    threshold_direction = "below"

    @property
    def _stride(self) -> int:
        return min(self.clock & -self.clock, 32)

    @property
    def _large_levels(self) -> np.ndarray:
        return np.arange(self._stride.bit_length() - 1, LEVELS, dtype=np.int32)

    def _made(self, width: Any, level: Any) -> Any:
        """How many buckets of `level` the first `width` observations have given; negative before the first."""
        return ((width + self.max_buckets - 1) >> level) - (self.max_buckets - 1)

    def _small_ages(self) -> list[int]:
        """The observations after each small bucket, then after the youngest bucket of a block's size."""
        width, lowest = 2**LEVELS, int(self._large_levels[0])
        ages = [
            width - (number << level)
            for level in range(lowest)
            for number in range(self._made(width, level), 2 * self._made(width, level + 1), -1)
        ]
        return [*ages, width - (self._made(width, lowest) << lowest)]

    def start(self, example: Array, key: Array) -> Histogram:
        large = (jnp.zeros(len(self._large_levels)),) * self.max_buckets
        zero = jnp.int32(0)
        return Histogram(zero, zero, example, example, jnp.zeros(len(self._small_ages())), large)

    def update(self, memory: Histogram, x: Array) -> tuple[Histogram, Signal]:
        new = self._insert(self._make_room(memory), jnp.clip(x, -LARGEST, LARGEST))
        width, least = new.width, self.min_window_length
        d = jnp.log(2 * jnp.log(width.astype(x.dtype)) / self.delta)

        def judged(edges: Array, exists: Any, tails: Array) -> tuple[Array, Array]:
            """Whether each cut's gap exceeds its bound, and their ratio, which is worked out only if it is kept."""
            n0, n1 = edges.astype(x.dtype), (width - edges).astype(x.dtype)
            sizes, reduced = n0 * n1, (n0 - least + 1) * (n1 - least + 1)
            # Divisions and roots are most of a test's time, so the alarm takes one division and no root.
            inverse = 1 / (sizes * reduced)
            m = (n0 + n1 - 2 * least + 2) * (sizes * inverse)
            gap = jnp.abs((new.total - tails) * n1 - tails * n0) * (reduced * inverse)
            beyond = larger(gap - 2 / 3 * d * m, 0)
            squared = 2 * m * new.variance * d
            tested = exists & (n0 >= least) & (n1 >= least)
            return tested & (beyond**2 > squared), jnp.where(
                tested, gap / (jnp.sqrt(squared) + 2 / 3 * d * m), 0
            )

        levels = self._large_levels
        numbers = [self._made(width, levels) - age for age in range(self.max_buckets)]
        merged = 2 * self._made(width, levels + 1)
        cuts = [judged(n << levels, n > merged, tails) for n, tails in zip(numbers, new.large, strict=True)]
        exceeded, ratios = zip(*cuts, strict=True)
        small_exceeded, small_ratios = judged(width - np.array(self._small_ages(), np.int32), True, new.small)

        due = (new.phase == 0) & (width > self.grace_period)
        drift = due & (small_exceeded.any() | functools.reduce(operator.or_, exceeded).any())
        score = jnp.where(
            due, jnp.maximum(small_ratios.max(), functools.reduce(larger, ratios).max()), jnp.nan
        )
        return new, Signal(drift, False, score, {"width": width, "variance": new.variance})

    def _insert(self, old: Histogram, block: Array) -> Histogram:
        size, ages = self._stride, self._small_ages()
        width = old.width + size

        def add(sums: tuple[Array, Array], x: Array) -> tuple[tuple[Array, Array], Array]:
            return (sums[0] + x, sums[1] + (x - block[0]) ** 2), sums[0]

        (total, squares), within = lax.scan(add, (jnp.zeros_like(old.total),) * 2, block, reverse=True)
        in_block = np.array([max(size - 1 - age, 0) for age in ages], np.int32)
        earlier = np.array([ages.index(age - size) if age >= size else 0 for age in ages], np.int32)
        small = jnp.where(np.array(ages) < size, within[in_block], old.small[earlier] + total)

        # A level that overflows merges its two oldest buckets; the merged one ends where the second did.
        gains = self._made(width, self._large_levels) > self._made(old.width, self._large_levels)
        aged = [tails + total for tails in old.large]
        younger = [jnp.concatenate([small[-1:], aged[-2][:-1]]), *aged[:-1]]
        large = tuple(jnp.where(gains, a, b) for a, b in zip(younger, aged, strict=True))

        share, mean = size / width.astype(block.dtype), total / size
        spread = squares / size - (mean - block[0]) ** 2
        gap = mean - old.total / jnp.maximum(old.width, 1)
        variance = old.variance + share * (larger(spread, 0) - old.variance + (1 - share) * gap**2)
        phase = jnp.where(old.phase + size == self.clock, 0, old.phase + size)
        return Histogram(width, phase, old.total + total, variance, small, large)

    def _make_room(self, old: Histogram) -> Histogram:
        """Drop the oldest bucket if the next block would need a level that there is no room for."""
        full = self._made(old.width + self._stride, LEVELS) > 0
        width = jnp.where(full, old.width - 2 ** (LEVELS - 1), old.width)
        return old._replace(width=width, total=jnp.where(full, old.large[-1][-1], old.total))
