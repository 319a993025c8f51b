"""How far a window is from the reference, on a scale that does not depend on the window's size.

Each distance is a sum of squares, with a known mean and variance for rows drawn from the reference. Its cube root
is nearly normal (Wilson and Hilferty, 1931), and is standardised.
"""

import numpy as np

FEWEST_JOINED_ROWS = 10
RAREST = 0.03  # an expected count. Rarer bins weigh no more than this one.
TAME = 5.0  # deviations beyond which a distance grows only as a logarithm, since it swings more as it grows
LEAST_SCALE = 0.75  # of a distance, which has a deviation of 1 where rows are independent


def standardized(total: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    spread = variance / (9 * mean**2)
    return (np.cbrt(total / mean) - 1 + spread) / np.sqrt(spread)


def chi_square(counts: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The statistic of `counts` (..., bins) against `reference`, its mean and its variance, along a new first axis.

    One is added to each expected count below the line, so that a bin that the reference lacks counts finitely. The
    moments are exact for a multinomial, but for a small floor that keeps a constant column defined.
    """
    rows, others = counts.sum(axis=-1, keepdims=True), np.maximum(reference.sum(axis=-1, keepdims=True), 1)
    share = reference / others
    expected, weight = rows * share, 1 / (rows * share + 1)
    own = expected * (1 - share)
    total = (weight * (counts - expected) ** 2).sum(axis=-1) / (1 + rows / others)[..., 0]
    shared = weight * expected * share
    variance = (weight**2 * own * (2 * own + 1 - 6 * share * (1 - share))).sum(axis=-1)
    variance += 2 * (shared.sum(axis=-1) ** 2 - (shared**2).sum(axis=-1))
    return np.stack([total + 0.25, (weight * own).sum(axis=-1) + 0.25, np.maximum(variance, 0.1)])


def repeats(counts: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The distance of `counts` (..., bins) where most bins are rare, as words are.

    Taking each count from its square leaves only the pairs within a bin (Valiant and Valiant, 2017). So a rare word
    that comes once counts for nothing, and one that keeps coming for much.
    """
    rows, others = counts.sum(axis=-1, keepdims=True), np.maximum(reference.sum(axis=-1, keepdims=True), 1)
    expected = rows * reference / others
    weight = 1 / (expected + RAREST)
    total = (weight * ((counts - expected) ** 2 - counts - expected * rows / others)).sum(axis=-1)
    deviation = np.sqrt(2 * ((weight * expected) ** 2).sum(axis=-1) + 1) * (1 + rows / others)[..., 0]
    return TAME * np.arcsinh(total / deviation / TAME)


def correlations(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From sums of products (..., 1 + features, 1 + features) whose first feature is 1. Also the variances."""
    rows = np.maximum(products[..., :1, :1], 1)
    means = products[..., :1, 1:] / rows
    covariances = products[..., 1:, 1:] / rows - means * means.swapaxes(-1, -2)
    variances = np.maximum(np.diagonal(covariances, axis1=-2, axis2=-1), 0)
    deviations = np.sqrt(variances) + 1e-6
    return covariances / (deviations[..., None] * deviations[..., None, :]), variances


def correlation_changes(products: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each pair's correlation in the `reference` and in `products`, and whether the pair counts.

    A feature that has lost half its variance does not, since its own stream shows that.
    """
    now, variances = correlations(products)
    usual, usual_variances = correlations(reference)
    first, second = np.triu_indices(now.shape[-1], 1)
    steady = (variances > 0.5 * usual_variances) & (usual_variances > 0)
    return usual[..., first, second], now[..., first, second], steady[..., first] & steady[..., second]


def dependence(products: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The distance between two sets of correlations: the sum of the squared changes in Fisher's z."""
    usual, now, counted = correlation_changes(products, reference)
    rows = products[..., 0, 0]
    others = np.maximum(reference[..., 0, 0], 1)
    changes = np.arctanh(np.clip(now, -0.97, 0.97)) - np.arctanh(np.clip(usual, -0.97, 0.97))
    pairs = np.where((rows >= FEWEST_JOINED_ROWS) & counted.any(axis=-1), counted.sum(axis=-1), np.nan)
    total = (counted * changes**2).sum(axis=-1) * np.maximum(rows - 3, 0) / (1 + rows / others)
    return standardized(total, pairs, 2 * pairs)
