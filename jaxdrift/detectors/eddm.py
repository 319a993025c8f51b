"""The Early Drift Detection Method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdrift._core.control import select
from jaxdrift._core.parameters import leaf
from jaxdrift.detectors.contract import Detector, Signal


class Gaps(NamedTuple):
    n: Array
    gap: Array
    errors: Array
    mean: Array
    squares: Array
    best: Array
    warning: Array


class EDDM(Detector):
    """The distance between errors against the best that it has been (Baena-Garcia et al., 2006).

    1 is an error. At each error it takes the mean gap plus two deviations, as a share of its largest
    value so far. It warns below `alpha` and alarms below `beta`. The score is one minus that share.
    As in river, a warning stands until the next error that is tested, through an alarm too.

    Args:
        warm_start: Tests start after more than this many errors.
        alpha: The share that opens the warning zone.
        beta: The share that raises the alarm. If it is above `alpha`, no warning comes first.

    Example:
        >>> import jaxdrift as jd
        >>> errors = ([0] * 9 + [1]) * 40 + [1] * 200
        >>> jd.run(jd.EDDM(), errors).drift.nonzero()[0].tolist()
        [448]
    """

    warm_start: int = leaf(30, "[0, inf)")
    alpha: float = leaf(0.95, "(0, 1]")
    beta: float = leaf(0.9, "(0, 1]")

    values = "binary"
    threshold_name = "beta"
    threshold_direction = "below"

    def start(self, example: Array, key: Array) -> Gaps:
        return Gaps(example, example, example, example, example, example - 1, jnp.asarray(False))

    def update(self, memory: Gaps, x: Array) -> tuple[Gaps, Signal]:
        n, gap, errors = memory.n + 1, memory.gap + 1, memory.errors + 1
        mean = memory.mean + (gap - memory.mean) / errors
        squares = memory.squares + (gap - memory.mean) * (gap - mean)
        reach = mean + 2 * jnp.sqrt(squares / jnp.maximum(errors - 1, 1))

        warm = n > self.warm_start
        best = jnp.where(warm, jnp.maximum(reach, memory.best), memory.best)
        tested = (x == 1) & warm & (reach <= memory.best) & (errors > self.warm_start)
        share = reach / memory.best
        drift = tested & (share < self.beta)
        warning = jnp.where(tested & ~drift, share < self.alpha, memory.warning)

        after_error = Gaps(n, jnp.zeros_like(gap), errors, mean, squares, best, warning)
        after_success = memory._replace(n=n, gap=gap, warning=warning)
        signal = Signal(drift, warning, jnp.where(tested, 1 - share, 0))
        return select(x == 1, after_error, after_success), signal
