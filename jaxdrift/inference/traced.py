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
from jaxdrift.inference.arrangements import NULL, SHUFFLE, Design
from jaxdrift.inference.sequential import Hits, Null, Plan, Tally, reaching
from jaxdrift.inference.windows import check_size, chunk_size
from jaxdrift.twosample.estimator import Estimator, traits_of

CONSTANT_LIMIT = 2**24  # numbers in the permutations that are compiled into the program


def check_traceable(block_length: Any, mesh: Mesh | None) -> None:
    if mesh is not None:
        raise ValueError("mesh is not allowed inside jit or vmap")
    if isinstance(block_length, str):
        raise ValueError("block_length='auto' is not allowed inside jit or vmap; give a number of rows")


class TracedWindows:
    """As `Windows`, and with the same permutations for a seed that is not traced.

    Sorting random numbers on the device would cost more than a test. So the permutations are constants, which `vmap`
    shares, and a traced seed shuffles the rows that they apply to.
    """

    def __init__(self, estimator: Estimator, values: Any, seed: Seed, design: Design) -> None:
        self.count, self.rows, features = values.shape
        check_size(estimator, self.rows, features)
        self.estimator = jax.tree.map(lambda a: jnp.asarray(a, real()), estimator)
        self.key = key_words(seed)
        self.design = design
        self.host_key = np.zeros(2, np.uint32) if is_traced(self.key) else np.asarray(self.key)
        self.shuffle: Any = host_generator(self.host_key, SHUFFLE).permutation(self.rows)
        if is_traced(self.key):
            self.shuffle = jax.random.permutation(self._key(SHUFFLE), self.rows)
        # NumPy takes an offset out while the values have all their digits.
        xp = jnp if is_traced(values) else np
        values = values.astype(real() if xp is jnp else float)
        self.missing = (~xp.isfinite(values).all(axis=2)).sum(axis=1)
        values = xp.where(xp.isfinite(values), values, 0)[
            :, np.asarray(self.shuffle) if not is_traced(self.key) else slice(None)
        ]
        if traits_of(estimator).ignores_offset:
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
        return places if self.design.free else jnp.asarray(places)[..., self.shuffle]

    def arrangements(self, count: int, *path: int) -> Array:
        """The observed places of the shuffled rows, then `count` random ones."""
        places = self._in_order(self.design.on_host(self.host_key, path, count))
        return jnp.concatenate([jnp.asarray(self.shuffle, jnp.int32)[None], places])

    def null(self, function: Callable[..., Array], extra: Any, plan: Plan, statistics: int = 1) -> Null:
        """Only the observed statistic has a gradient. Stopping early gives its p-value, but saves no time here."""
        estimator, values = lax.stop_gradient((self.estimator, self.values))
        observed = function(
            self.estimator, self.values, self.key, jnp.asarray(self.shuffle, jnp.int32)[None], extra
        )
        observed = observed.reshape(self.count, statistics)

        def of_chunk(places: Any) -> Array:
            found = function(estimator, values, self.key, self._in_order(places), extra)
            return found.reshape(self.count, -1, statistics)

        null = (
            self._over_chunks(of_chunk, plan)
            if plan.permutations
            else jnp.zeros((1, self.count, 0, statistics))
        )
        null = null.transpose(1, 3, 0, 2).reshape(self.count, statistics, -1)[..., : plan.permutations]
        hits = Hits(reaching(lax.stop_gradient(observed), null, plan.alternative, jnp), plan.permutations)
        tally = Tally(*map(jnp.asarray, Tally.zeros(self.count, statistics, plan.alternative)))
        tally = tally.after(hits, plan.stop_after, jnp)
        kept = jnp.where(jnp.arange(plan.permutations)[None] < tally.drawn[:, None], null[:, 0], jnp.nan)
        whole = (self.missing == 0)[:, None]
        pvalues = jnp.where(whole, tally.pvalues(plan.stop_after, plan.exact, jnp), jnp.nan)
        return Null(
            jnp.where(whole, observed, jnp.nan)[:, 0], pvalues[:, 0], tally.drawn, kept, pvalues[:, 1:]
        )

    def _over_chunks(self, of_chunk: Callable[[Any], Array], plan: Plan) -> Array:
        chunk = chunk_size(self.estimator, self.rows, plan.permutations, plan.stop_after)
        chunks = -(-plan.permutations // chunk)
        # A traced seed varies constant arrangements by its shuffle, but only where every order of the rows is allowed.
        constant = not is_traced(self.key) or self.design.free
        if plan.exact or plan.foreseen or (constant and plan.permutations * self.rows <= CONSTANT_LIMIT):
            places = [self.design.on_host(self.host_key, (NULL, number), chunk) for number in range(chunks)]
            return lax.map(of_chunk, np.stack(places))
        return lax.map(
            lambda n: of_chunk(self.design.on_device(self._key(NULL, n), chunk)), jnp.arange(chunks)
        )
