"""The Page-Hinkley test."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdrift._core.control import larger, smaller
from jaxdrift._core.parameters import leaf, static
from jaxdrift.detectors.contract import Detector, Signal


class Sums(NamedTuple):
    n: Array
    mean: Array
    up: Array
    down: Array
    lowest_up: Array
    highest_down: Array


class PageHinkley(Detector):
    """Cumulative sums of the deviations from the running mean (Page, 1954).

    With d = x - mean, it keeps U = alpha U + d - delta and D = alpha D + d + delta, and alarms when
    U - min U or max D - D exceeds `threshold`. The score is that distance.

    Args:
        min_instances: Observations before the first test.
        delta: The change in mean to tolerate, in the stream's units.
        threshold: The alarm level, in the stream's units.
        alpha: The forgetting factor of the sums.
        mode: "up", "down" or "both".

    Example:
        >>> import jaxdrift as jd
        >>> jd.run(jd.PageHinkley(), [0] * 100 + [5] * 100).drift.nonzero()[0].tolist()
        [110]
    """

    min_instances: int = leaf(30, "[0, inf)")
    delta: float = leaf(0.005, "[0, inf)")
    threshold: float = leaf(50.0, "(0, inf]")
    alpha: float = leaf(0.9999, "(0, 1]")
    mode: str = static("both", ("up", "down", "both"))

    values = "relative"

    def start(self, example: Array, key: Array) -> Sums:
        return Sums(example, example, example, example, example + jnp.inf, example - jnp.inf)

    def update(self, memory: Sums, x: Array) -> tuple[Sums, Signal]:
        n = memory.n + 1  # a float32 count stops at 2**24, and the mean then forgets at that rate
        mean = memory.mean + (x - memory.mean) / n
        up = self.alpha * memory.up + (x - mean) - self.delta
        down = self.alpha * memory.down + (x - mean) + self.delta
        lowest_up = smaller(memory.lowest_up, up)
        highest_down = larger(memory.highest_down, down)

        rise, fall = up - lowest_up, highest_down - down
        score = {"up": rise, "down": fall, "both": larger(rise, fall)}[self.mode]
        drift = (n >= self.min_instances) & (score > self.threshold)
        return Sums(n, mean, up, down, lowest_up, highest_down), Signal(drift, False, score)
