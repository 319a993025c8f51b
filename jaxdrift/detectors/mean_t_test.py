"""A t-test of a sliding window against all that came before it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

from jaxdrift._core.parameters import leaf, static
from jaxdrift.detectors.contract import Detector, Signal

LARGEST = 1e15  # beyond it, sums of squares would leave float32


class Sides(NamedTuple):
    window: Array
    filled: Array
    n: Array
    mean: Array
    variance: Array


class MeanTTest(Detector):
    """Student's t-test of a sliding window against a growing reference (Hinder et al., 2022, Example 2).

    An observation that leaves the window joins the reference's mean and variance. The test is
    two-sided with a pooled variance, since with no drift the sides share one; Welch's form would alarm
    whenever a window of 0/1 values happened to be constant. The score is |t|.

    Args:
        alpha: The level of each step's test.
        window_size: Observations in the window.
        min_reference: Observations in the reference before the first test.

    Example:
        >>> import jaxdrift as jd
        >>> jd.run(jd.MeanTTest(), [0, 1] * 100 + [2, 3] * 20).drift.nonzero()[0].tolist()
        [206]
    """

    alpha: float = leaf(1e-4, "(0, 1)")
    window_size: int = static(30, "[5, 10000]")
    min_reference: int = leaf(30, "[5, inf)")

    values = "relative"
    threshold_name = "alpha"
    threshold_direction = "below"

    def start(self, example: Array, key: Array) -> Sides:
        return Sides(jnp.zeros(self.window_size), example, example, example, example)

    def update(self, memory: Sides, x: Array) -> tuple[Sides, Signal]:
        size, leaving = self.window_size, memory.window[0]
        window = jnp.append(memory.window[1:], jnp.clip(x, -LARGEST, LARGEST))

        n = memory.n + (memory.filled == size)
        weight = 1 / jnp.maximum(n, 1)  # until the window is full, zeros leave it and change nothing
        mean = memory.mean + weight * (leaving - memory.mean)
        variance = memory.variance + weight * ((leaving - memory.mean) * (leaving - mean) - memory.variance)

        freedom = n + size - 2
        pooled = (n * variance + size * window.var()) / freedom
        gap = window.mean() - mean
        # Rounding alone separates the means of two equal constants by less than this.
        tested = (n >= self.min_reference) & (jnp.abs(gap) > 1e-6 * jnp.abs(mean))
        t = jnp.where(tested, jnp.abs(gap) / jnp.sqrt(pooled * (weight + 1 / size)), 0)
        after = Sides(window, jnp.minimum(memory.filled + 1, size), n, mean, variance)
        return after, Signal(two_sided_pvalue(t, freedom) < self.alpha, False, t)


def two_sided_pvalue(t: Array, freedom: Array) -> Array:
    """P(|T| > t) by Hill's (1970) series in the normal, which avoids iterating the beta function."""
    a = freedom - 0.5
    b = 48 * a**2
    y = a * jnp.log1p(jnp.minimum(t, 1e6) ** 2 / freedom)
    z = ((((((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y**2 + 100 + b)) + y + 3) / b + 1) * jnp.sqrt(y)
    return erfc(z * 0.5**0.5)
