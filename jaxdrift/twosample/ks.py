"""The Kolmogorov-Smirnov distance."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdrift._core.control import larger
from jaxdrift.twosample.estimator import Estimator


class KS(Estimator):
    """The largest gap between the sides' distribution functions; with several features, in any of them.

    The functions are compared only after a whole run of equal values, so ties are exact.

    Example:
        >>> import jaxdrift as jd
        >>> round(float(jd.permutation_test([0, 0, 1], [0, 1, 1], estimator=jd.KS()).statistic), 4)
        0.3333
    """

    _ranked = True

    def describe(self, window: Array, key: Array) -> Any:
        ordered, order = lax.sort_key_val(window, lax.broadcasted_iota(jnp.int32, window.shape, 0), 0)
        return order, ordered != jnp.roll(ordered, -1, axis=0)

    def compare(self, descriptor: tuple[Array, Array], sides: Array) -> Array:
        order, ends_run = descriptor
        first, size = sides.T, sides.sum(axis=1)[None]
        rows = len(first)

        def climb(carry: tuple[Array, Array], step: tuple[Array, Array, Array]) -> tuple[Any, None]:
            row, compared, seen = step
            count = carry[0] + first[row]
            gap = jnp.abs(count * rows - seen * size)
            return (count, larger(carry[1], jnp.where(compared[:, None], gap, 0))), None

        zeros = jnp.zeros((order.shape[1], len(sides)))
        largest = lax.scan(climb, (zeros, zeros), (order, ends_run, jnp.arange(1.0, rows + 1)))[0][1]
        return (largest / (size * (rows - size))).max(axis=0)
