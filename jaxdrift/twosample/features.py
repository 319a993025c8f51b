"""Preparing a window's features: free of units, of outliers, or reduced to ranks and distances."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdrift._core.robust import FENCE, inliers, masked_mean


def standardized(window: Array) -> Array:
    """`window` (..., rows, features) as (..., features, rows) with mean 0 and deviation 1, in NumPy or JAX.

    Outliers are left out of both and then clipped at FENCE, so one wild value cannot crowd the other
    rows together. A feature that is constant but for its outliers is scaled by those.
    """
    xp, values = window.__array_namespace__(), window.swapaxes(-1, -2)
    values = np.ascontiguousarray(values) if xp is np else values  # type: ignore[assignment]
    kept = inliers(values, xp.ones(values.shape, dtype=bool))
    kept |= xp.where(kept, values, -np.inf).max(-1, keepdims=True) == xp.where(kept, values, np.inf).min(
        -1, keepdims=True
    )
    deviations = xp.where(varying(values)[..., None], values - masked_mean(values, kept), 0)
    # Dividing by the mean deviation first keeps the squares inside float32 at any scale.
    deviations /= nonzero(masked_mean(abs(deviations), kept))
    return xp.clip(deviations / xp.sqrt(nonzero(masked_mean(deviations**2, kept))), -FENCE, FENCE)


def nonzero(scale: Array) -> Array:
    return scale.__array_namespace__().where(scale > 0, scale, 1)


def varying(values: Array) -> Array:
    """Which features of `values` (features, rows) are not constant."""
    return (values != values[..., :1]).any(axis=-1)


def unit_range(values: Array) -> Array:
    """Each feature of `values` (features, rows) scaled to [0, 1]."""
    low = values.min(axis=1, keepdims=True)
    return (values - low) / nonzero(values.max(axis=1, keepdims=True) - low)


def doubled_ranks(values: Array) -> Array:
    """For `values` (features, rows): how many are less than each, plus how many are no greater."""
    if values.shape[1] <= 512:  # XLA sorts so slowly on CPU that comparing every pair is quicker

        def count(total: Array, other: Array) -> tuple[Array, None]:
            return total + (other[:, None] < values) + (other[:, None] <= values), None

        return lax.scan(count, jnp.zeros(values.shape, jnp.int32), values.T)[0]

    def ranks(row: Array) -> Array:
        ordered = jnp.sort(row)
        return jnp.searchsorted(ordered, row, "left") + jnp.searchsorted(ordered, row, "right")

    return jax.vmap(ranks)(values).astype(jnp.int32)


def squared_distances(values: Array, count: int | None = None) -> Array:
    """From each row of `values` (features, rows) to the first `count`, or to all.

    They are summed from differences, so that equal rows give exactly 0.
    """

    def add(total: Array, feature: Array) -> tuple[Array, None]:
        return total + (feature[:, None] - feature[None, :count]) ** 2, None

    return lax.scan(
        add, jnp.zeros((values.shape[1], values[:, :count].shape[1]), values.dtype), values, unroll=16
    )[0]
