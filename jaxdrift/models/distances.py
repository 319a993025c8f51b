"""How far a window is from the reference, on a scale that does not depend on the window's size.

Each distance is a sum of squares, with a known mean and variance for rows drawn from the reference. Its cube root
is nearly normal (Wilson and Hilferty, 1931), and is standardised.
"""

import numpy as np

FEWEST_JOINED_ROWS = 10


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


def correlations(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From sums of products (..., 1 + features, 1 + features) whose first feature is 1. Also the variances."""
    rows = np.maximum(products[..., :1, :1], 1)
    means = products[..., :1, 1:] / rows
    covariances = products[..., 1:, 1:] / rows - means * means.swapaxes(-1, -2)
    variances = np.maximum(np.diagonal(covariances, axis1=-2, axis2=-1), 0)
    deviations = np.sqrt(variances) + 1e-6
    return covariances / (deviations[..., None] * deviations[..., None, :]), variances


def dependence(products: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """For each window's sums of products: the distance, the pair that moved most, and that pair's correlation.

    It sums the squared changes of Fisher's z over all pairs. A feature that has lost half its variance is left out,
    since its own stream shows that.
    """
    (now, variances), (usual, usual_variances) = correlations(products), correlations(reference)
    rows, others, width = products[:, 0, 0], np.maximum(reference[:, 0, 0], 1), now.shape[1]
    if width < 2:
        return np.full((4, len(now)), np.nan)
    (first, second), steady = (
        np.triu_indices(width, 1),
        (variances > 0.5 * usual_variances) & (usual_variances > 0),
    )
    counted, now = steady[:, first] & steady[:, second], now[:, first, second]
    squares = (
        counted
        * (np.arctanh(np.clip(now, -0.97, 0.97)) - np.arctanh(np.clip(usual[:, first, second], -0.97, 0.97)))
        ** 2
    )
    pairs = np.where((rows >= FEWEST_JOINED_ROWS) & counted.any(axis=1), counted.sum(axis=1), np.nan)
    total = squares.sum(axis=1) * np.maximum(rows - 3, 0) / (1 + rows / others)
    most = squares.argmax(axis=1)
    return np.stack(
        [standardized(total, pairs, 2 * pairs), first[most], second[most], now[np.arange(len(now)), most]]
    )
