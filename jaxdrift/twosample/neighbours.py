"""Estimators on each row's nearest neighbours among the standardised rows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdrift._core.parameters import static
from jaxdrift._core.precision import matmul
from jaxdrift.twosample.estimator import Estimator, sums_before
from jaxdrift.twosample.features import squared_distances, standardized, varying


def _to_others(values: Array) -> Array:
    """Squared distances, with each row infinitely far from itself."""
    return jnp.where(jnp.eye(values.shape[1], dtype=bool), jnp.inf, squared_distances(values))


class LDD(Estimator):
    """The mean local drift degree (Liu et al., 2017).

    A row's degree is (other / n_other) / (own / n_own) - 1, where `other` and `own` count the sides among
    the row and its k nearest neighbours. Counting the row itself keeps the ratio finite. Rows tied for
    the last place share it equally. The distance is the mean of min(|degree|, 1): without the cap,
    chance would score higher than a complete separation when one side is small.

    Args:
        k: Neighbours of each row, at most a third of the rows.
    """

    k: int = static(10, "[1, inf)")

    def describe(self, window: Array, key: Array) -> Any:
        k = max(1, min(self.k, len(window) // 3))
        distances = _to_others(standardized(window))
        last = -lax.top_k(-distances, k)[0].min(axis=1, keepdims=True)
        nearer, tied = distances < last, distances == last
        share = (k - nearer.sum(axis=1, keepdims=True)) / tied.sum(axis=1, keepdims=True)
        return jnp.where(tied, share, nearer).T

    def compare(self, descriptor: Array, sides: Array) -> Array:
        return self._degree(matmul(sides, descriptor), descriptor, sides)

    def _curve(self, descriptor: Array, times: Array, step: int) -> Array:
        sides = (times[None] < jnp.arange(0, len(times), step)[:, None]).astype(float)
        return self._degree(sums_before(descriptor, times, step), descriptor, sides)

    def _degree(self, first: Array, weights: Array, sides: Array) -> Array:
        """From each row's neighbours on the first side, (splits, rows)."""
        k = jnp.round(weights[:, 0].sum())
        size = sides.sum(axis=1, keepdims=True)
        balance = size / (sides.shape[1] - size)
        ratio = jnp.where(sides > 0, (k - first) / (first + 1) * balance, first / (k - first + 1) / balance)
        return jnp.minimum(jnp.abs(ratio - 1), 1).mean(axis=1)


class Neighbours(NamedTuple):
    nearest: Array  # (rank, rows)
    growth: Array  # (rank, rows): how much the log distance grows from this rank to the next
    dimension: Array


class KNNDivergence(Estimator):
    """The Kullback-Leibler divergence of the first side from the second (Perez-Cruz, 2008).

    With r and s the distances from a row of the first side to its k-th neighbour on its own side and on
    the other, it is d mean(ln(s / r)) + ln(n2 / (n1 - 1)), for d features that are not constant.
    Duplicates stand at half the least positive distance, and a side with too few rows gives the
    distance to the farthest row, so the result is always finite.

    Args:
        k: The neighbour to use.
    """

    k: int = static(5, "[1, inf)")

    _order = 2
    _longest_curve = 1000

    def describe(self, window: Array, key: Array) -> Any:
        values = standardized(window)
        negated, nearest = lax.top_k(-_to_others(values), len(window) - 1)
        least = jnp.where(negated < 0, -negated, 1e30).min()
        logs = jnp.log(jnp.maximum(-negated.T, least / 4)) / 2
        return Neighbours(nearest.T, jnp.diff(logs, axis=0, append=logs[-1:]), varying(values).sum())

    def _distances(self, descriptors: Any, times: Array, split: Array) -> Array:
        # The observed sides may lie far apart and need every rank; the permuted ones need few.
        parts = [times[:1], times[1:]] if len(times) > 1 else [times]
        return jnp.concatenate(
            [Estimator._distances(self, descriptors, part, split) for part in parts], axis=1
        )

    def compare(self, descriptor: Neighbours, sides: Array) -> Array:
        first = sides.T
        rows, size = len(first), sides.sum(axis=1)

        def searching(search: tuple[Array, Array, Array]) -> Array:
            rank, own, _ = search
            return (rank < rows - 1) & ((first > 0) & ((own < self.k) | (rank - own < self.k))).any()

        def widen(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rank, own, log_ratio = search
            own += first[descriptor.nearest[rank]]
            # The log ratio grows while only the other side is short of k, and falls while only this one is.
            sign = (rank + 1 - own < self.k).astype(float) - (own < self.k)
            return rank + 1, own, log_ratio + sign * descriptor.growth[rank][:, None]

        zeros = jnp.zeros_like(first)
        log_ratio = lax.while_loop(searching, widen, (jnp.int32(0), zeros, zeros))[2]
        mean = (log_ratio * first).sum(axis=0) / size
        return descriptor.dimension * mean + jnp.log((rows - size) / jnp.maximum(size - 1, 1))
