"""A stream's usual level and noise, and telling spikes from them."""

from typing import Any, NamedTuple

import numpy as np

RUN = 16  # observations whose mean shows how much they depend on one another
FENCE = 4.0  # interquartile ranges. Those of so few values are often narrow, and Tukey's 3 clips plain noise.
LEAST_DEVIATION = 1e-3  # as a share of the level: what a nearly constant stream is taken to vary by


class Usual(NamedTuple):
    """Each stream's reference, once its cycles and its trend are out. NaN if it has none."""

    level: Any = np.nan
    scale: Any = np.nan  # the standard deviation
    move: Any = np.nan  # the mean difference between consecutive observations
    dependence: Any = 1.0  # how many observations are worth one independent one


def usual_of(values: np.ndarray) -> Usual:
    """For `values` (streams, rows), with the largest one in 500 clipped."""
    count, rows = values.shape
    origin = np.median(values, axis=1, keepdims=True)
    rank = rows - 1 - rows // 500 - (rows > 20)
    fence = np.partition(np.abs(values - origin), rank, axis=1)[:, [rank]]
    clipped = np.clip(values - origin, -fence, fence)
    scale = clipped.std(axis=1)
    dependence = np.ones(count)
    if rows >= 4 * RUN:
        means = clipped[:, : rows // RUN * RUN].reshape(count, -1, RUN).mean(axis=2)
        dependence = np.maximum(RUN * means.var(axis=1) / (scale**2 + 1e-300), 1)
    move = np.abs(np.diff(clipped, axis=1)).sum(axis=1) / max(rows - 1, 1)
    return Usual(origin[:, 0] + clipped.mean(axis=1), scale, move, dependence)


def fences(neighbours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounds beyond which a value is a spike among its 8 or 9 `neighbours`, along the last axis.

    Where most of them are equal, as rare errors are, the others are the signal, and there are no bounds.
    """
    ordered = np.sort(neighbours, axis=-1)
    low = ordered[..., 2]
    high = ordered[..., -3]
    reach = np.where(high > low, FENCE * (high - low), np.inf)
    return low - reach, high + reach
