"""Fitting LevelSpread's baseline to a reference."""

from typing import Any

import numpy as np

from jaxdrift._core.precision import split
from jaxdrift.detectors.level_spread.baseline import (
    CLIP,
    FENCE,
    SPREAD_WEIGHT,
    Baseline,
    Fitted,
    Level,
    Spread,
    Tolerances,
    bounded_move,
    gains,
)

SHORTEST = 16  # observations in a reference that is fitted


def fit(
    reference: np.ndarray, allowance: np.ndarray, warmup: np.ndarray, residual: np.ndarray
) -> tuple[Fitted, np.ndarray]:
    """The baseline of each stream in the finite `reference` (streams, time), and the warm-up that it needs.

    `residual` marks the streams that have had a cycle taken out.
    """
    streams, steps = reference.shape
    zero = np.zeros(streams)
    if steps < SHORTEST:  # too few to fit: the stream will learn as it goes
        return Fitted(Baseline.unknown(zero), Tolerances()), warmup
    origin = np.median(reference, axis=1)
    values = reference - origin[:, None]
    moves = np.abs(np.diff(values, axis=1, prepend=values[:, 1:2]))
    kept = _fenced(values)

    def column(statistic: Any, of: np.ndarray) -> np.ndarray:
        return statistic(of, axis=1, keepdims=True)

    mean = column(np.mean, kept)
    spread = Spread(
        steps, column(np.std, kept), column(np.mean, _fenced(moves)), column(np.mean, moves > 0), 0
    )
    spread = spread._replace(usual=column(np.mean, bounded_move(spread, moves)))
    z = (kept - mean) / (spread.scale + 1e-37)
    peaks = [_peak(gain) for gain in gains(spread, np.clip(z, -CLIP, CLIP), moves, allowance[:, None])]
    # A spread that swings more than the level is weighted down, so that each gets the threshold it needs.
    balanced = np.maximum(np.maximum(*peaks[:2]), 5) / np.maximum(np.maximum(*peaks[2:]), 1e-3)
    # What a cycle leaves often wanders, which takes a high threshold. The spread sums must be able to reach it.
    weight = np.maximum(np.minimum(balanced, SPREAD_WEIGHT), residual * balanced / 4)

    # A stream that seldom moves needs long enough to show some moves.
    active = spread.active[:, 0]
    warmup = warmup * np.ceil(np.where(active > 0, np.minimum(20 / (active + 1e-9), 500), 1) / warmup)
    tolerances = Tolerances(weight, *_wander(z, np.minimum(warmup, steps // 2).astype(int)))
    baseline = Baseline(
        Level(steps, split(origin + mean[:, 0])), Spread(steps, *(a[:, 0] for a in spread[1:]))
    )
    return Fitted(baseline, tolerances), warmup


def _wander(z: np.ndarray, stretch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far, by chance, the mean and the deviation of `stretch` consecutive values stray from 0 and 1."""
    starts = (np.linspace(0, 1, 64)[None] * (z.shape[1] - 1 - stretch[:, None])).astype(int)

    def means(values: np.ndarray) -> np.ndarray:
        total = np.cumsum(values, axis=1)
        return (
            np.take_along_axis(total, starts + stretch[:, None], 1) - np.take_along_axis(total, starts, 1)
        ) / stretch[:, None]

    level = means(z)
    scale = np.sqrt(np.maximum(means(z**2) - level**2, 0))
    return np.minimum(4 * level.std(axis=1), 0.75), np.minimum(1 + 4 * scale.std(axis=1), 1.5)


def _fenced(values: np.ndarray) -> np.ndarray:
    """`values` (streams, time) clipped to a fence that the largest few of them do not move."""
    sizes = np.abs(values)
    spare = max(2, values.shape[1] // 1000)
    tame = np.minimum(sizes, np.partition(sizes, -1 - spare, axis=1)[:, [-1 - spare]])
    fence = np.maximum(FENCE * np.sqrt((tame**2).mean(axis=1)), tame.max(axis=1))[:, None]
    return np.clip(values, -fence, fence)


def _peak(gain: np.ndarray) -> np.ndarray:
    """The highest that a cumulative sum of `gain` (streams, time), held at 0 or above, gets."""
    total = np.cumsum(gain, axis=1)
    return (total - np.minimum(np.minimum.accumulate(total, axis=1), 0)).max(axis=1)
