"""The pure kernels of permutation tests and change location, each over a batch of windows.

Every window's rows arrive shuffled. `times` (arrangements, rows) gives each row's place in the window:
its first arrangement is the observed one, and the others are drawn at random.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdrift._core.randomness import as_key
from jaxdrift.twosample.estimator import Estimator, curve_of, split_weights

NULL_SPLITS = 512  # a longer window's p-value searches this many evenly spaced splits


def split_statistics(estimator: Estimator, windows: Array, key: Array, times: Array, split: Array) -> Array:
    """The distance at `split`, (windows, arrangements)."""
    return estimator._statistics(windows, as_key(key), times, split)


def curves(estimator: Estimator, windows: Array, key: Array, times: Array) -> Array:
    """The observed curve and the mean of the others, (windows, 2, rows)."""

    def both(descriptor: Any) -> Array:
        each = lax.map(lambda one: curve_of(estimator, descriptor, one, 1), times)
        return jnp.stack([each[0], each[1:].mean(axis=0)])

    return lax.map(both, estimator._describe_each(windows, as_key(key)))


def search_statistics(
    estimator: Estimator, windows: Array, key: Array, times: Array, baselines: Array
) -> Array:
    """The peak of the evened curve, (windows, arrangements). `baselines` is NaN where no split is allowed."""
    rows = windows.shape[1]
    step = -(-rows // NULL_SPLITS)

    def peaks(each: tuple[Any, Array]) -> Array:
        descriptor, baseline = each[0], each[1][::step]

        def peak(one: Array) -> Array:
            curve = curve_of(estimator, descriptor, one, step)
            return jnp.where(
                jnp.isnan(baseline), -jnp.inf, excess(curve, baseline) * split_weights(estimator, rows, step)
            ).max()

        return lax.map(peak, times)

    return lax.map(peaks, (estimator._describe_each(windows, as_key(key)), baselines))


def excess(curve: Any, baseline: Any) -> Any:
    """How far a curve stands above its mean with no drift, rounding aside."""
    return (curve - baseline) * (abs(curve - baseline) > 1e-5 * abs(baseline))
