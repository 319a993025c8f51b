"""A user's own statistic, as the kernels need it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdrift._core.parameters import static
from jaxdrift.twosample.estimator import Estimator

CACHED = 2**17  # values gathered at once


class OwnStatistic(Estimator):
    """`function(a, b)` of the two sides' rows, each in the order of their places."""

    function: Callable[[Array, Array], Any] = static(None)
    sizes: tuple[int, ...] = static(())  # every size that the first side takes; each is compiled by itself
    flat: bool = static(False)  # whether the samples came as (rows,)

    _ignores_offset = False
    _wide = True
    _way_out = "take a subsample"

    def describe(self, window: Array, key: Array) -> Any:
        return window

    def _one(self, a: Array, b: Array) -> Array:
        try:
            value = jnp.asarray(self.function(a[:, 0], b[:, 0]) if self.flat else self.function(a, b))
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "statistic must be a JAX function: use jax.numpy in place of NumPy or SciPy, and jnp.where in "
                "place of if"
            ) from error
        if value.size != 1 or jnp.iscomplexobj(value):
            raise ValueError(
                f"statistic must return one real number, not {value.dtype} of shape {value.shape}"
            )
        return value.reshape(()).astype(value.dtype if jnp.issubdtype(value.dtype, jnp.floating) else float)

    def _statistics(self, windows: Array, key: Array, times: Array, split: Array) -> Array:
        # With the tests along the last axis, one gather moves a row of them all, and the arithmetic is vectorised.
        values = windows.transpose(1, 2, 0)
        of_tests = jax.vmap(self._one, in_axes=2)
        by_size = [lambda order, n=n: of_tests(values[order[:n]], values[order[n:]]) for n in self.sizes]
        rows = jnp.arange(times.shape[1], dtype=jnp.uint32)

        def one(places: Array) -> Array:
            first = places.min()  # not 0 where the first side has grown or shrunk
            order = (
                jnp.zeros_like(rows)
                .at[places - first]
                .set(rows, unique_indices=True, mode="promise_in_bounds")
            )
            return lax.switch((np.array(self.sizes) < split - first).sum(), by_size, order)

        # Under vmap, a switch would run every branch.
        at_once = max(1, CACHED // values.size) if len(self.sizes) == 1 else None
        return lax.map(one, times, batch_size=at_once).T
