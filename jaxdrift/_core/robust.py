"""Location and scale that outliers do not move, without sorting. The arrays are NumPy's or JAX's."""

from jax import Array

FENCE = 10.0


def inliers(values: Array, present: Array) -> Array:
    """Which of `values` (..., rows) lie within FENCE mean deviations of their mean, taken twice over.

    The second pass finds outliers that a far larger one hid in the first.
    """
    kept = present
    for _ in range(2):
        distance = abs(values - masked_mean(values, kept))
        kept = kept & (distance <= FENCE * masked_mean(distance, kept))
    return kept


def masked_mean(values: Array, kept: Array) -> Array:
    """The mean of the kept values along the last axis, which stays with length 1."""
    xp = values.__array_namespace__()
    count = xp.maximum(kept.sum(-1, keepdims=True, dtype=values.dtype), 1)
    return xp.where(kept, values, 0).sum(-1, keepdims=True) / count
