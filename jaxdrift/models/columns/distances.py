"""How far a window is from the reference, on a scale that does not depend on the window's size.

Each distance is a sum of squares, with a known mean and variance for rows drawn from the reference. Its cube root
is nearly normal (Wilson and Hilferty, 1931), and is standardised. They all take NumPy's arrays or JAX's.
"""

import math
from typing import Any

import jax
import numpy as np

Array = np.ndarray | jax.Array

FEWEST_JOINED_ROWS = 10
RAREST = 0.03  # an expected count. Rarer bins weigh no more than this one.
TAME = 5.0  # deviations beyond which a distance grows only as a logarithm, since it swings more as it grows
LEAST_SCALE = 0.75  # of a distance, which has a deviation of 1 where rows are independent
STRONGEST = 0.97  # a correlation, beyond which Fisher's z would magnify any wobble


def library_of(array: Array) -> Any:
    return array.__array_namespace__()


def standardized(total: Array, mean: Array, variance: Array) -> Array:
    xp = library_of(total)
    spread = variance / (9 * mean**2)
    return (xp.cbrt(total / mean) - 1 + spread) / xp.sqrt(spread)


def chi_square(counts: Array, reference: Array) -> tuple[Array, Array, Array]:
    """The statistic of `counts` (..., bins) against `reference`, its mean and its variance.

    One is added to each expected count below the line, so that a bin that the reference lacks counts finitely. The
    moments are exact for a multinomial, but for a small floor that keeps a constant column defined.
    """
    xp = library_of(counts)
    rows = counts.sum(axis=-1, keepdims=True)
    others = xp.maximum(reference.sum(axis=-1, keepdims=True), 1)
    share = reference / others
    expected = rows * share
    weight = 1 / (expected + 1)
    own = expected * (1 - share)
    total = (weight * (counts - expected) ** 2).sum(axis=-1) / (1 + rows / others)[..., 0]
    shared = weight * expected * share
    apart = weight**2 * own * (2 * own + 1 - 6 * share * (1 - share)) - 2 * shared**2
    variance = apart.sum(axis=-1) + 2 * shared.sum(axis=-1) ** 2
    return total + 0.25, (weight * own).sum(axis=-1) + 0.25, xp.maximum(variance, 0.1)


def repeats(counts: Array, reference: Array) -> Array:
    """The distance of `counts` (..., bins) where most bins are rare, as words are.

    Taking each count from its square leaves only the pairs within a bin (Valiant and Valiant, 2017). So a rare word
    that comes once counts for nothing, and one that keeps coming for much.
    """
    xp = library_of(counts)
    rows = counts.sum(axis=-1, keepdims=True)
    others = xp.maximum(reference.sum(axis=-1, keepdims=True), 1)
    expected = rows * reference / others
    weight = 1 / (expected + RAREST)
    total = (weight * ((counts - expected) ** 2 - counts - expected * rows / others)).sum(axis=-1)
    deviation = xp.sqrt(2 * ((weight * expected) ** 2).sum(axis=-1) + 1) * (1 + rows / others)[..., 0]
    return TAME * xp.arcsinh(total / deviation / TAME)


def features_in(products: int) -> int:
    """How many features have so many products, which are the upper triangle over 1 and those features."""
    return math.isqrt(2 * products) - 1


def covariances(products: Array) -> tuple[Array, Array]:
    """Of each pair of features, in the order of `np.triu_indices`, and each feature's variance."""
    xp = library_of(products)
    count = features_in(products.shape[-1])
    first, second = np.triu_indices(count)
    moments = products / xp.maximum(products[..., :1], 1)
    means = moments[..., 1 : 1 + count]
    central = moments[..., 1 + count :] - means[..., first] * means[..., second]
    return central[..., np.flatnonzero(first < second)], xp.maximum(
        central[..., np.flatnonzero(first == second)], 0
    )


def correlation_changes(products: Array, reference: Array) -> tuple[Array, Array, Array]:
    """Each pair's correlation in the `reference` and in `products`, and whether the pair counts.

    A feature that has lost half its variance does not, since its own stream shows that.
    """
    xp = library_of(products)
    first, second = np.triu_indices(features_in(products.shape[-1]), 1)

    def correlations(pairs: Array, variances: Array) -> Array:
        inverse = 1 / (xp.sqrt(variances) + 1e-6)
        return pairs * inverse[..., first] * inverse[..., second]

    now, usual = covariances(products), covariances(reference)
    steady = (now[1] > 0.5 * usual[1]) & (usual[1] > 0)
    return correlations(*usual), correlations(*now), steady[..., first] & steady[..., second]


def dependence(products: Array, reference: Array) -> Array:
    """The distance between two sets of correlations: the sum of the squared changes in Fisher's z."""
    xp = library_of(products)
    usual, now, counted = correlation_changes(products, reference)
    usual, now = xp.clip(usual, -STRONGEST, STRONGEST), xp.clip(now, -STRONGEST, STRONGEST)
    changes = xp.log((1 + now) * (1 - usual) / ((1 - now) * (1 + usual))) / 2
    rows, others = products[..., 0], xp.maximum(reference[..., 0], 1)
    pairs = counted.sum(axis=-1).astype(changes.dtype)
    pairs = xp.where((rows >= FEWEST_JOINED_ROWS) & (pairs > 0), pairs, np.nan)
    total = (counted * changes**2).sum(axis=-1) * xp.maximum(rows - 3, 0) / (1 + rows / others)
    return standardized(total, pairs, 2 * pairs)
