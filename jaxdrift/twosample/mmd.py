"""Maximum mean discrepancy."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdrift._core.parameters import leaf, static
from jaxdrift._core.precision import matmul
from jaxdrift.twosample.estimator import Estimator, sums_before
from jaxdrift.twosample.features import nonzero, squared_distances, standardized

BANDWIDTH_ROWS = 40


class MMD(Estimator):
    """The squared maximum mean discrepancy (Gretton et al., 2012), with kernel exp(-d^2 / (2 bandwidth^2)).

    Args:
        bandwidth: In the data's own units. None standardises the features and takes the median of the
            positive distances among at most 40 rows, chosen without looking at the sides.
        scales: How many bandwidths to combine, from twice `bandwidth` down by halves. Their
            kernels are each divided by their norm, which evens out their spread with no drift, and
            summed. The sum is one kernel, so the test is as valid and almost as fast as with one.
        unbiased: Leave out each row's kernel with itself. The result may then be negative.
        random_features: Approximate each kernel by this many random Fourier features, which makes time
            and memory linear in the rows. None is exact.

    Example:
        >>> import jaxdrift as jd
        >>> round(float(jd.permutation_test([0, 0], [1, 1], estimator=jd.MMD(1.0)).statistic), 4)
        0.7869
    """

    bandwidth: float | None = leaf(None, "(0, inf)")
    scales: int = static(1, "[1, 16]")
    unbiased: bool = static(False, (False, True))
    random_features: int | None = static(None, "[2, 65536]")

    _order = 2
    _longest_curve = 2**31

    def describe(self, window: Array, key: Array) -> Any:
        """The kernel matrix up to a constant, or the centred features whose products approximate it."""
        if self.bandwidth is None:
            values = standardized(window)
            values /= jnp.sqrt(
                _median_positive(squared_distances(values[:, :: -(-len(window) // BANDWIDTH_ROWS)]))
            )
        else:
            values = window.T / self.bandwidth
        widths = [2.0 ** ((self.scales > 1) - i) for i in range(self.scales)]

        if self.random_features is None:
            distances = squared_distances(values)
            # Less 1, which cancels in the statistic: equal rows then give exactly 0.
            kernels = [jnp.exp(distances / (-2 * w**2)) - 1 for w in widths]
            return kernels[0] if self.scales == 1 else sum(map(_evened, kernels)) / self.scales

        waves = (self.random_features + 1) // 2
        phases = matmul(values.T, jax.random.normal(key, (len(values), waves)))
        parts = [jnp.concatenate([jnp.cos(phases / w), jnp.sin(phases / w)], axis=1) for w in widths]
        parts = [_centred(part - part[:1]) / waves**0.5 for part in parts]
        if self.scales > 1:
            parts = [p * jnp.sqrt(len(p) / self.scales / _norm(matmul(p.T, p))) for p in parts]
        return jnp.concatenate(parts, axis=1)

    def compare(self, descriptor: Array, sides: Array) -> Array:
        return self._comparison(sides)(descriptor)

    def _distances(self, descriptors: Array, times: Array, split: Array) -> Array:
        return lax.map(self._comparison((times < split).astype(float)), descriptors)

    def _comparison(self, sides: Array) -> Callable[[Array], Array]:
        """All permutations are one product. What depends on them alone is done here, outside any loop."""
        size, rows = sides.sum(axis=1), sides.shape[1]
        signed = sides - size[:, None] / rows
        width = 64 * -(-rows // (64 * 3))
        strips = [
            (start, signed[:, start:], signed[:, start : start + width]) for start in range(0, rows, width)
        ]

        def quadratic_forms(kernel: Array) -> Array:
            """s' K s for each row s of `signed`. By symmetry, the blocks above the diagonal are not needed."""
            total = jnp.zeros(len(sides))
            for start, onward, own in strips:
                twice = jnp.where(jnp.arange(rows - start) < width, 1, 2)[:, None]
                total += (matmul(onward, kernel[start:, start : start + width] * twice) * own).sum(axis=1)
            return total

        def compare(descriptor: Array) -> Array:
            exact = self.random_features is None
            within = quadratic_forms(descriptor) if exact else (matmul(signed, descriptor) ** 2).sum(axis=1)
            diagonal = self._diagonal(descriptor)
            return self._statistic(within, matmul(sides, diagonal), diagonal, size)

        return compare

    def _curve(self, descriptor: Array, times: Array, step: int) -> Array:
        diagonal = self._diagonal(descriptor)
        if self.random_features is None:
            earlier = jnp.where(times[:, None] < times[None], _doubly_centred(descriptor), 0).sum(axis=0)
            within = sums_before(2 * earlier + diagonal, times, step)
        else:
            within = (sums_before(descriptor, times, step) ** 2).sum(axis=1)
        size = jnp.arange(0, len(times), step).astype(float)
        return self._statistic(within, sums_before(diagonal, times, step), diagonal, size)

    def _diagonal(self, descriptor: Array) -> Array:
        """Of the centred kernel."""
        if self.random_features is None:
            means = descriptor.mean(axis=1)
            return jnp.diagonal(descriptor) - 2 * means + means.mean()
        return (descriptor**2).sum(axis=1)

    def _statistic(self, within: Array, own: Array, diagonal: Array, n1: Array) -> Array:
        """A centred kernel sums to `within` inside either side, and to minus that across them."""
        n2 = len(diagonal) - n1
        if not self.unbiased:
            return jnp.maximum(within, 0) * (1 / n1 + 1 / n2) ** 2
        first = (within - own) / (n1 * jnp.maximum(n1 - 1, 1))
        second = (within - (diagonal.sum() - own)) / (n2 * jnp.maximum(n2 - 1, 1))
        return first + second + 2 * within / (n1 * n2)


def _centred(values: Array) -> Array:
    return values - values.mean(axis=0, keepdims=True)


def _doubly_centred(kernel: Array) -> Array:
    means = kernel.mean(axis=1)
    return kernel - means[:, None] - means[None] + means.mean()


def _norm(matrix: Array) -> Array:
    return nonzero(jnp.sqrt((matrix**2).sum()))


def _evened(kernel: Array) -> Array:
    """Scaled so that its centred entries off the diagonal, which alone vary with the sides, have mean square 1."""
    return (
        kernel * len(kernel) / _norm(jnp.where(jnp.eye(len(kernel), dtype=bool), 0, _doubly_centred(kernel)))
    )


def _median_positive(values: Array) -> Array:
    """The lower median of the positive values, or 1 if there is none.

    Positive floats order as their bits do, so it is found bit by bit, by counting. That is exact, and
    far quicker than XLA's sort.
    """
    integer = jnp.int32 if values.dtype == jnp.float32 else jnp.int64
    bits = lax.bitcast_convert_type(values, integer).reshape(-1)
    zeros = (bits == 0).sum()
    rank = zeros + (len(bits) - zeros - 1) // 2
    top = 8 * values.dtype.itemsize - 2

    def settle(i: Array, found: Array) -> Array:
        trial = found | integer(1) << (top - i).astype(integer)
        return jnp.where((bits < trial).sum() <= rank, trial, found)

    return nonzero(lax.bitcast_convert_type(lax.fori_loop(0, top + 1, settle, integer(0)), values.dtype))
