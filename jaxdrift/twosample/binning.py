"""Estimators that count rows in bins."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdrift._core.parameters import check_choice, static
from jaxdrift._core.precision import matmul
from jaxdrift.twosample.distances import DISTANCES
from jaxdrift.twosample.estimator import Estimator, sums_before
from jaxdrift.twosample.features import doubled_ranks, standardized, unit_range


class Binning(Estimator):
    """Base of the estimators whose descriptor is one or more partitions of the rows into bins.

    A subclass defines `assign`, and then works with every distance.

    Args:
        distance: "total_variation"; "hellinger", scaled to [0, 1]; "jensen_shannon", the square root of
            the divergence in nats; "kl", of the first side from the second, with half a row added to
            each side of every occupied bin; or a function of two histograms `(p, q)` of shares.
        aggregate: "mean" or "max" of the partitions' distances.

    Example:
        >>> import jaxdrift as jd
        >>> class AboveMean(jd.Binning):
        ...     def assign(self, window, key):
        ...         return (window > window.mean(0, keepdims=True)).T.astype(int), 2
        >>> largest_gap = AboveMean(distance=lambda p, q: abs(p - q).max())
        >>> float(jd.permutation_test([0, 1], [4, 5], estimator=largest_gap).statistic)
        1.0
    """

    distance: str | Callable[[Array, Array], Array] = static("total_variation")
    aggregate: str = static("mean", ("mean", "max"))

    _longest_curve = 2**31
    _way_out = "take a subsample, or use fewer bins or partitions"

    def assign(self, window: Array, key: Array) -> tuple[Array, int]:
        """Each row's bin in each partition, (partitions, rows), and the number of bins."""
        raise NotImplementedError(f"{type(self).__name__} must define assign(window, key)")

    def _check(self) -> None:
        if not callable(self.distance):
            check_choice("distance", self.distance, DISTANCES)

    @property
    def _order(self) -> int:  # type: ignore[override]
        return 2 if self.distance == "kl" else 1

    def describe(self, window: Array, key: Array) -> Any:
        return members(*self.assign(window, key))

    def compare(self, descriptor: Array, sides: Array) -> Array:
        bins, partitions, rows = descriptor.shape
        first = matmul(descriptor.reshape(-1, rows), sides.T).reshape(bins, partitions, -1)
        return self._between(first, descriptor.sum(axis=2), sides.sum(axis=1), rows)

    def _curve(self, descriptor: Array, times: Array, step: int) -> Array:
        first = sums_before(descriptor.transpose(2, 0, 1), times, step).transpose(1, 2, 0)
        splits = jnp.arange(0, len(times), step).astype(float)
        return self._between(first, descriptor.sum(axis=2), splits, len(times))

    def _between(self, first: Array, total: Array, size: Array, rows: int) -> Array:
        """From the first side's counts (bins, partitions, splits) and sizes (splits,), and all counts."""
        total, size = total[..., None], size[None, None]
        extra = jnp.where(total > 0, 0.5 if self.distance == "kl" else 0, 0).astype(first.dtype)
        added = extra.sum(axis=0, keepdims=True)
        p, q = (first + extra) / (size + added), (total - first + extra) / (rows - size + added)
        distance = DISTANCES[self.distance] if isinstance(self.distance, str) else self.distance
        each = jax.vmap(jax.vmap(distance, in_axes=1), in_axes=1)(p, q)
        return each.mean(axis=0) if self.aggregate == "mean" else each.max(axis=0)


def members(assigned: Array, bins: int) -> Array:
    """Bins (partitions, rows) as indicators (bins, partitions, rows), so that counting is a product."""
    return (assigned[None] == jnp.arange(bins)[:, None, None]).astype(float)


def _cut(values: Array, bins: int, edges: str) -> Array:
    if edges == "equilikely":
        return (doubled_ranks(values) * (bins / (2 * values.shape[1])) + 1e-6).astype(jnp.int32)
    return jnp.minimum((unit_range(values) * bins).astype(jnp.int32), bins - 1)


class MarginalBinning(Binning):
    """A histogram of each feature (Hinder et al., 2022). Blind to a change in dependence alone.

    Args:
        bins: Bins per feature.
        edges: "equidistant" spans the range, outliers aside; "equilikely" cuts at the rows' mid-ranks.

    Example:
        >>> import jaxdrift as jd
        >>> float(jd.permutation_test([0, 0, 1, 1], [1, 1, 1, 1], estimator=jd.MarginalBinning()).statistic)
        0.5
    """

    bins: int = static(4, "[2, 1024]")
    edges: str = static("equilikely", ("equidistant", "equilikely"))

    def assign(self, window: Array, key: Array) -> tuple[Array, int]:
        values = window.T if self.edges == "equilikely" else standardized(window)
        return _cut(values, self.bins, self.edges), self.bins


class RandomProjectionBinning(Binning):
    """Histograms along random Gaussian directions through the standardised rows (Hinder et al., 2022).

    Args:
        projections: The number of directions.
        bins: Bins per direction.
        edges: "equidistant" or "equilikely".
    """

    projections: int = static(50, "[1, 10000]")
    bins: int = static(4, "[2, 1024]")
    edges: str = static("equilikely", ("equidistant", "equilikely"))

    def assign(self, window: Array, key: Array) -> tuple[Array, int]:
        directions = jax.random.normal(key, (self.projections, window.shape[1]))
        return _cut(matmul(directions, standardized(window)), self.bins, self.edges), self.bins
