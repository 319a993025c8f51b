"""The parts of `Combined()`, which share one matrix of distances."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdrift._core.precision import matmul
from jaxdrift.twosample.estimator import Estimator, sums_before
from jaxdrift.twosample.features import doubled_ranks, nonzero, squared_distances, standardized

# A kernel exp(-d^2 / q) reaches about this share of the other rows, where q is that quantile of d^2.
REACHES = {"finest": 0.015, "fine": 0.04, "medium": 0.1, "coarse": 0.4}
QUANTILE_ROWS = 96  # their pairs put about 70 distances below the least quantile
NEIGHBOURS = 10
STRIPS = 5  # of a symmetric matrix; with five, the products take 60% of the arithmetic


class Parts(NamedTuple):
    similarities: list[Array]  # each (rows, rows), symmetric
    ranks: Array  # (rows, 2 features + 1), standardised: of each feature, of its distance from its median, of depth


def _standard_ranks(values: Array) -> Array:
    ranks = (doubled_ranks(values) - values.shape[1]).astype(float)
    return ranks / jnp.sqrt(nonzero((ranks**2).mean(axis=1, keepdims=True)))


def _widths(distances: Array) -> Array:
    """The quantiles of `REACHES` among the positive `distances` of some rows."""
    sample = lax.stop_gradient(distances[:QUANTILE_ROWS, :QUANTILE_ROWS])
    pairs = sample[np.triu_indices(len(sample), 1)]
    zeros = (pairs == 0).sum()
    places = zeros + (np.array(list(REACHES.values())) * (len(pairs) - zeros)).astype(int)
    return nonzero(jnp.sort(pairs)[jnp.minimum(places, len(pairs) - 1)])


def _neighbour_graph(distances: Array) -> Array:
    """Rows tied for the last place share it, and a row is its own nearest."""
    count = 1 + max(1, min(NEIGHBOURS, len(distances) // 3))
    last = -lax.top_k(-distances, count)[0].min(axis=1, keepdims=True)
    nearer = distances < last
    tied = distances == last
    share = (count - nearer.sum(axis=1, keepdims=True)) / tied.sum(axis=1, keepdims=True)
    even = share.dtype.type(count) / len(distances)  # taken off as the kernels' 1 is
    # The distances are symmetric, so this is the graph plus its transpose, without moving a matrix.
    weights = [jnp.where(distances == r, s, distances < r) for r, s in ((last, share), (last.T, share.T))]
    return (weights[0] - even) + (weights[1] - even)


class Battery(Estimator):
    """Its distance is a vector, with an entry for each of `NAMES`. None depends on the sides' sizes with no drift.

    - Four Gaussian kernels, as in `MMD`, for differences from fine to coarse.
    - The graph of nearest neighbours, for local differences among many features.
    - The largest squared rank sum among the features, for a shift in a few of many.
    - The same of the distance from the median, for a change of spread in a few of many.
    - The squared rank sum of each row's mean distance to the others, for a change of spread in all of them.
    """

    NAMES: ClassVar[tuple[str, ...]] = (
        *(f"{name} kernel" for name in REACHES),
        "neighbours",
        "shift",
        "spread",
        "overall spread",
    )

    _order = 0
    _longest_curve = 2**31

    def describe(self, window: Array, key: Array) -> Parts:
        distances = squared_distances(standardized(window))
        # Less 1, which cancels in the statistic: equal rows then give exactly 0.
        kernels = [jnp.exp(distances * (-1 / width)) - 1 for width in _widths(distances)]
        levels = _standard_ranks(window.T)
        depth = jnp.sqrt(lax.stop_gradient(distances)).mean(axis=0)
        ranks = jnp.concatenate([levels, _standard_ranks(jnp.concatenate([abs(levels), depth[None]]))])
        return Parts([*kernels, _neighbour_graph(lax.stop_gradient(distances))], ranks.T)

    def compare(self, descriptor: Parts, sides: Array) -> Array:
        rows = sides.shape[1]
        sizes = sides.sum(axis=1)
        signed = sides - sizes[:, None] / rows
        width = 32 * -(-rows // (32 * STRIPS))

        def within(matrix: Array) -> Array:
            total = jnp.zeros(len(sides))
            for start in range(0, rows, width):
                twice = jnp.where(jnp.arange(rows - start) < width, 1, 2)[:, None]
                product = matmul(signed[:, start:], matrix[start:, start : start + width] * twice)
                total += (product * signed[:, start : start + width]).sum(axis=1)
            return total

        sums = [within(matrix) for matrix in descriptor.similarities]
        return self._vector(sums, matmul(signed, descriptor.ranks), sizes, rows)

    def _curve(self, descriptor: Parts, times: Array, step: int) -> Array:
        rows = len(times)
        sizes = jnp.arange(0, rows, step).astype(float)
        earlier = times[:, None] < times[None]

        def within(matrix: Array) -> Array:
            means = matrix.mean(axis=0)
            inside = sums_before(
                2 * jnp.where(earlier, matrix, 0).sum(axis=0) + jnp.diagonal(matrix), times, step
            )
            return inside - 2 * sizes * sums_before(means, times, step) + sizes**2 * means.mean()

        sums = [within(matrix) for matrix in descriptor.similarities]
        return self._vector(sums, sums_before(descriptor.ranks, times, step), sizes, rows)

    def _vector(self, within: list[Array], rank_sums: Array, sizes: Array, rows: int) -> Array:
        features = rank_sums.shape[1] // 2
        largest = [part.max(axis=1) for part in jnp.split(rank_sums**2, [features, 2 * features], axis=1)]
        return jnp.stack([*within, *largest], axis=1) / nonzero(sizes * (rows - sizes) / rows)[:, None]
