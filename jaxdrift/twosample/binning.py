"""Estimators that count rows in bins."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdrift._core.parameters import check_choice, static
from jaxdrift._core.precision import matmul, real
from jaxdrift._core.randomness import as_key
from jaxdrift.twosample.bits import packed, shared_ones
from jaxdrift.twosample.distances import DISTANCES
from jaxdrift.twosample.estimator import Estimator, sums_before
from jaxdrift.twosample.features import doubled_ranks, standardized, unit_range

UNROLLED_BINS = 32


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

    def _statistics(self, windows: Array, key: Array, times: Array, split: Array) -> Array:
        if (type(self).describe, type(self).compare) != (Binning.describe, Binning.compare):
            return super()._statistics(windows, key, times, split)
        sides = times < split
        words, sizes = packed(sides), sides.sum(axis=1).astype(float)

        def distances(window: Array) -> Array:
            assigned, bins = self.assign(window, key)
            inside = packed(assigned[None] == jnp.arange(bins)[:, None, None])
            total = lax.population_count(inside).sum(axis=0).astype(float)
            if not isinstance(self, _Assigned) or not 1 < bins <= UNROLLED_BINS:
                return self._between(shared_ones(inside, words).astype(float), total, sizes, len(window))
            # Every row is in some bin, so the last holds the rest.
            first = shared_ones(inside[:, :-1], words).astype(float)
            rest = sizes[None] - sum(first[at] for at in range(bins - 1))
            return self._between(jnp.concatenate([first, rest[None]]), total, sizes, len(window))

        return lax.map(distances, windows)

    def _curve(self, descriptor: Array, times: Array, step: int) -> Array:
        first = sums_before(descriptor.transpose(2, 0, 1), times, step).transpose(1, 2, 0)
        splits = jnp.arange(0, len(times), step).astype(float)
        return self._between(first, descriptor.sum(axis=2), splits, len(times))

    def _between(self, first: Array, total: Array, size: Array, rows: int) -> Array:
        """From the first side's counts (bins, partitions, splits) and sizes (splits,), and all counts."""
        total, size = total[..., None], size[None, None]
        if self.distance == "total_variation" and len(first) <= UNROLLED_BINS:
            # The same with no division for each bin, and with no sum over an axis, which XLA runs slowly.
            gaps: Any = sum(jnp.abs(first[at] * rows - total[at] * size[0]) for at in range(len(first)))
            gaps = gaps.mean(axis=0) if self.aggregate == "mean" else gaps.max(axis=0)
            return gaps / (2 * size * (rows - size))[0, 0]
        extra = jnp.where(total > 0, 0.5 if self.distance == "kl" else 0, 0).astype(first.dtype)
        added = extra.sum(axis=0, keepdims=True)
        p, q = (first + extra) / (size + added), (total - first + extra) / (rows - size + added)
        distance = DISTANCES[self.distance] if isinstance(self.distance, str) else self.distance
        each = jax.vmap(jax.vmap(distance, in_axes=1), in_axes=1)(p, q)
        return each.mean(axis=0) if self.aggregate == "mean" else each.max(axis=0)


def members(assigned: Array, bins: int) -> Array:
    """Bins (partitions, rows) as indicators (bins, partitions, rows), so that counting is a product."""
    return (assigned[None] == jnp.arange(bins)[:, None, None]).astype(float)


def _bin_of_rank(doubled: Any, rows: int, bins: int) -> Any:
    return (doubled.astype(real()) * (bins / (2 * rows)) + 1e-6).astype(np.int32)


def _cut(values: Array, bins: int, edges: str) -> Array:
    if edges == "equilikely":
        return _bin_of_rank(doubled_ranks(values), values.shape[1], bins)
    return jnp.minimum((unit_range(values) * bins).astype(jnp.int32), bins - 1)


def _equilikely_on_host(values: np.ndarray, bins: int) -> np.ndarray:
    """As `_cut`, along the last axis, from one sort. NumPy sorts many times faster than XLA does on a CPU."""
    rows = values.shape[-1]
    ordered = np.sort(values, axis=-1)
    assigned = np.zeros(values.shape, np.uint8 if bins <= 256 else np.uint16)
    least_ranks = np.searchsorted(_bin_of_rank(np.arange(2 * rows), rows, bins), np.arange(1, bins))
    for least in least_ranks[least_ranks < 2 * rows].tolist():
        edge = ordered[..., least // 2, None]
        above, reaching = values > edge, values >= edge
        # The values that equal the edge go together, by their mid-rank.
        rank = 2 * rows - np.count_nonzero(above, axis=-1) - np.count_nonzero(reaching, axis=-1)
        assigned += above | (reaching & (rank >= least)[..., None])
    return assigned


class _Assigned(Binning):
    """For windows that hold each row's bin in each partition."""

    bins: int = static(2)

    _thrift = 8  # a test holds bits, and `locate` the descriptor of 32-bit floats

    def assign(self, window: Array, key: Array) -> tuple[Array, int]:
        return window.T, self.bins


@jax.jit
def _assign_each(binning: Binning, windows: Array, key: Array) -> Array:
    return lax.map(lambda window: binning.assign(window, as_key(key))[0].astype(jnp.uint16), windows)


class AssignedOnce(Binning):
    """Base of our binnings that ignore time. A test finds their bins once, and not for each chunk of permutations."""

    @property
    def _bins(self) -> int:
        raise NotImplementedError

    def _prepared(self, windows: np.ndarray, key: np.ndarray) -> np.ndarray:
        return np.asarray(_assign_each(self, windows, key)).swapaxes(1, 2)

    def _for_prepared(self) -> Binning:
        return _Assigned(self.distance, self.aggregate, self._bins)


class _AlongLines(AssignedOnce):
    """Base of the binnings that cut along lines through the rows."""

    @property
    def _bins(self: Any) -> int:
        return int(self.bins)

    def _along(self, windows: np.ndarray, key: np.ndarray) -> np.ndarray:
        """Each row's place on each line, (windows, lines, rows)."""
        raise NotImplementedError

    def _prepared(self: Any, windows: np.ndarray, key: np.ndarray) -> np.ndarray:
        if self.edges != "equilikely":
            return super()._prepared(windows, key)
        return _equilikely_on_host(self._along(windows, key), self.bins).swapaxes(1, 2)


@functools.lru_cache(8)
def _directions(key: tuple[int, ...], shape: tuple[int, int], dtype: Any) -> np.ndarray:
    return np.asarray(jax.random.normal(as_key(np.array(key, np.uint32)), shape, dtype))


class MarginalBinning(_AlongLines):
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

    def _along(self, windows: np.ndarray, key: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(windows.swapaxes(1, 2))


class RandomProjectionBinning(_AlongLines):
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

    def _along(self, windows: np.ndarray, key: np.ndarray) -> np.ndarray:
        directions = _directions(tuple(key.tolist()), (self.projections, windows.shape[2]), windows.dtype)
        # Not a product by BLAS, whose own threads would compete with the engine's, and which may part equal rows.
        return np.einsum("lf,wfr->wlr", directions, standardized(windows))  # type: ignore[arg-type]
