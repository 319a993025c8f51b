"""Maximum mean discrepancy."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdrift._core.parameters import leaf, static
from jaxdrift._core.precision import matmul
from jaxdrift.twosample.estimator import Estimator, sums_before
from jaxdrift.twosample.features import nonzero, squared_distances, standardized

BANDWIDTH_ROWS = 40
STRIPS = 5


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
    _most_prepared = 100
    _longest_curve = 2**31

    def _in_bandwidths(self, window: Array) -> Array:
        """The window as (features, rows), in units of the bandwidth."""
        if self.bandwidth is not None:
            return window.T / self.bandwidth
        values = standardized(window)
        sample = values[:, :: -(-len(window) // BANDWIDTH_ROWS)]
        return values / jnp.sqrt(_median_positive(squared_distances(sample)))

    def _prepared(self, windows: np.ndarray, key: np.ndarray) -> np.ndarray:
        # Compiling these few small steps would take as long as compiling all the rest.
        if self.bandwidth is not None:
            return windows
        values = np.asarray(standardized(windows))  # type: ignore[arg-type]
        sample = values[..., :: -(-windows.shape[1] // BANDWIDTH_ROWS)]
        first, second = np.triu_indices(sample.shape[2], 1)
        gaps = np.ascontiguousarray(sample.T)
        gaps = gaps[first] - gaps[second]
        distances = np.sort(np.einsum("pfw,pfw->wp", gaps, gaps), axis=1)
        zeros = (distances == 0).sum(axis=1, keepdims=True)
        middle = np.take_along_axis(
            distances, np.minimum((zeros + len(first) - 1) // 2, len(first) - 1), axis=1
        )
        return (values / np.sqrt(np.where(middle > 0, middle, 1))[..., None]).swapaxes(1, 2)

    def _for_prepared(self) -> "MMD":
        return self if self.bandwidth is not None else dataclasses.replace(self, bandwidth=1.0)

    def describe(self, window: Array, key: Array) -> Any:
        """The kernel matrix up to a constant, or the centred features whose products approximate it."""
        values = self._in_bandwidths(window)
        widths = [2.0 ** ((self.scales > 1) - i) for i in range(self.scales)]

        if self.random_features is None:
            distances = squared_distances(values)
            kernels = [_kernel(distances / w**2) for w in widths]
            return kernels[0] if self.scales == 1 else sum(map(_evened, kernels)) / self.scales

        waves = (self.random_features + 1) // 2
        phases = matmul(values.T, jax.random.normal(key, (len(values), waves)))
        parts = [jnp.concatenate([jnp.cos(phases / w), jnp.sin(phases / w)], axis=1) for w in widths]
        parts = [_centred(part - part[:1]) / waves**0.5 for part in parts]
        if self.scales > 1:
            parts = [p * jnp.sqrt(len(p) / self.scales / _norm(matmul(p.T, p))) for p in parts]
        return jnp.concatenate(parts, axis=1)

    def compare(self, descriptor: Array, sides: Array) -> Array:
        # All permutations are one product.
        size = sides.sum(axis=1)
        signed = sides - size[:, None] / sides.shape[1]
        product = matmul(signed, descriptor)
        within = (product * (signed if self.random_features is None else product)).sum(axis=1)
        diagonal = self._diagonal(descriptor)
        return self._statistic(within, matmul(sides, diagonal), diagonal, size)

    def _statistics(self, windows: Array, key: Array, times: Array, split: Array) -> Array:
        """The plain statistic needs only the kernel's blocks on and below the diagonal, a strip at a time."""
        if self.scales > 1 or self.unbiased or self.random_features is not None:
            return super()._statistics(windows, key, times, split)
        rows = times.shape[1]
        size = (times < split).sum(axis=1, keepdims=True).astype(float)
        width = 32 * -(-rows // (32 * STRIPS))
        signs = jnp.where(times < split, 1 / size, -1 / (rows - size))
        # Cut here, since XLA would cut them again for every window.
        strips = [(i, signs[:, i:], signs[:, i : i + width]) for i in range(0, rows, width)]

        def statistics(values: Array) -> Array:
            # Each strip's own distances are less work to run, and one whole kernel is less to compile.
            total, whole = (
                jnp.zeros(len(times)),
                None if len(windows) > 1 else _kernel(squared_distances(values)),
            )
            for start, onward, own in strips:
                twice = jnp.where(jnp.arange(rows - start) < width, 1, 2)[:, None]
                block = (
                    _kernel(squared_distances(values[:, start:], width))
                    if whole is None
                    else whole[start:, start : start + width]
                )
                total += (matmul(onward, block * twice) * own).sum(axis=1)
            return jnp.maximum(total, 0)

        return lax.map(statistics, jax.vmap(self._in_bandwidths)(windows))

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


def _kernel(distances: Array) -> Array:
    """Less 1, which cancels in the statistic: equal rows then give exactly 0."""
    return jnp.exp(distances * -0.5) - 1


def _centred(values: Array) -> Array:
    return values - values.mean(axis=0, keepdims=True)


def _doubly_centred(kernel: Array) -> Array:
    means = kernel.mean(axis=1)
    return kernel - means[:, None] - means[None] + means.mean()


def _norm(matrix: Array) -> Array:
    return jnp.sqrt(nonzero((matrix**2).sum()))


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
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), integer).reshape(-1)
    zeros = (bits == 0).sum()
    rank = zeros + (len(bits) - zeros - 1) // 2
    top = 8 * values.dtype.itemsize - 2

    def settle(i: Array, found: Array) -> Array:
        trial = found | integer(1) << (top - i).astype(integer)
        return jnp.where((bits < trial).sum() <= rank, trial, found)

    median = lax.bitcast_convert_type(lax.fori_loop(0, top + 1, settle, integer(0)), values.dtype)
    return nonzero(_as_one_of(median, values))


@jax.custom_jvp
def _as_one_of(chosen: Array, values: Array) -> Array:
    """`chosen`, with the gradient of those of `values` that equal it."""
    return chosen


@_as_one_of.defjvp
def _as_one_of_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    equal = primals[1] == primals[0]
    return primals[0], jnp.where(equal, tangents[1], 0).sum() / jnp.maximum(equal.sum(), 1)
