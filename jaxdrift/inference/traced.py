"""A window's permutations as pure JAX, for input that is traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxdrift._core.parameters import is_traced
from jaxdrift._core.precision import real
from jaxdrift._core.randomness import Seed, as_key, host_generator, key_words
from jaxdrift.inference.arrangements import NULL, SHUFFLE, block_of_rows, random_places
from jaxdrift.inference.windows import Null, check_size, chunk_size
from jaxdrift.twosample.estimator import Estimator
from jaxdrift.twosample.pvalues import reaching, sequential_pvalues

CONSTANT_LIMIT = 2**24  # numbers in the permutations that are compiled into the program


class TracedWindows:
    """As `Windows`, and with the same permutations for a seed that is not traced.

    Sorting random numbers on the device would cost more than a test. So the permutations are constants, which `vmap`
    shares, and a traced seed shuffles the rows that they apply to.
    """

    def __init__(
        self, estimator: Estimator, values: Any, seed: Seed, block_length: Any, split: int, mesh: Mesh | None
    ) -> None:
        if mesh is not None or isinstance(block_length, str):
            what = "mesh" if mesh is not None else "block_length='auto'"
            raise ValueError(
                f"{what} is not allowed inside jit or vmap" + "; give a number of rows" * (mesh is None)
            )
        self.count, self.rows, features = values.shape
        check_size(estimator, self.rows, features)
        self.estimator = jax.tree.map(lambda a: jnp.asarray(a, real()), estimator)
        self.key, self.blocks = key_words(seed), block_of_rows(self.rows, block_length or 1, split)
        self.host_key = np.zeros(2, np.uint32) if is_traced(self.key) else np.asarray(self.key)
        self.shuffle: Any = host_generator(self.host_key, SHUFFLE).permutation(self.rows)
        if is_traced(self.key):
            self.shuffle = jax.random.permutation(self._key(SHUFFLE), self.rows)
        xp = (
            jnp if is_traced(values) else np
        )  # which takes an offset out while the values have all their digits
        values = values.astype(real() if xp is jnp else float)
        self.missing = (~xp.isfinite(values).all(axis=2)).sum(axis=1)
        values = xp.where(xp.isfinite(values), values, 0)[
            :, np.asarray(self.shuffle) if not is_traced(self.key) else slice(None)
        ]
        if type(estimator).__module__.startswith("jaxdrift."):
            middle = xp.median(values[:, :15], axis=1, keepdims=True)
            values = values - (lax.stop_gradient(middle) if xp is jnp else middle)
        self.values = jnp.asarray(values, real())[:, self.shuffle if is_traced(self.key) else slice(None)]

    def _key(self, *path: Any) -> Array:
        key = as_key(self.key)
        for number in path:
            key = jax.random.fold_in(key, number)
        return key

    def _in_order(self, places: Any) -> Any:
        """Random places of the rows, as places of the shuffled rows."""
        return places if self.blocks[-1] == self.rows - 1 else jnp.asarray(places)[..., self.shuffle]

    def _drawn(self, count: int, *path: Any) -> Array:
        """`random_places`, on the device."""
        luck = jax.random.bits(self._key(*path), (count, int(self.blocks[-1]) + 1))
        return jnp.argsort(jnp.argsort(luck[:, self.blocks], axis=1), axis=1).astype(jnp.int32)

    def arrangements(self, count: int, *path: int) -> Array:
        places = self._in_order(random_places(self.host_key, path, count, self.blocks))
        return jnp.concatenate([jnp.asarray(self.shuffle, jnp.int32)[None], places])

    def null(
        self, function: Callable[..., Array], extra: Any, permutations: int, stop_after: int | None
    ) -> Null:
        """Only the observed statistic has a gradient. Stopping early gives its p-value, but saves no time here."""
        estimator, values = lax.stop_gradient((self.estimator, self.values))
        shuffle, chunk = (
            jnp.asarray(self.shuffle, jnp.int32)[None],
            chunk_size(self.estimator, self.rows, permutations, stop_after),
        )
        observed = function(self.estimator, self.values, self.key, shuffle, extra)[:, 0]

        def statistics(places: Any) -> Array:
            return function(estimator, values, self.key, self._in_order(places), extra)

        null, chunks = jnp.zeros((1, self.count, 0)), -(-permutations // (chunk or 1))
        constant = (
            not is_traced(self.key) or self.blocks[-1] == self.rows - 1
        )  # a shuffle does not vary blocks
        if chunks and constant and permutations * self.rows <= CONSTANT_LIMIT:
            null = lax.map(
                statistics,
                np.stack(
                    [random_places(self.host_key, (NULL, n), chunk, self.blocks) for n in range(chunks)]
                ),
            )
        elif chunks:
            null = lax.map(lambda number: statistics(self._drawn(chunk, NULL, number)), jnp.arange(chunks))
        null = null.swapaxes(0, 1).reshape(self.count, -1)[:, :permutations]
        hits = reaching(lax.stop_gradient(observed), null, jnp)
        reached, drawn = hits.sum(axis=1), jnp.full(self.count, permutations)
        if stop_after:
            drawn = jnp.minimum(1 + (jnp.cumsum(hits, axis=1) < stop_after).sum(axis=1), permutations)
            reached, null = (
                jnp.minimum(reached, stop_after),
                jnp.where(jnp.arange(permutations)[None] < drawn[:, None], null, jnp.nan),
            )
        pvalue = sequential_pvalues(reached, drawn, stop_after, jnp)
        observed, pvalue = (jnp.where(self.missing > 0, jnp.nan, a) for a in (observed, pvalue))
        return Null(observed, pvalue, drawn, null)
