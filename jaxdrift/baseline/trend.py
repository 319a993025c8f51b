"""Steady growth or decline: by so much, or by such a share, in each unit of time."""

from typing import Any, NamedTuple

import numpy as np

BLOCKS = 24  # parts of a reference whose means are fitted, so that quick swings do not count as evidence
LEAST_ROWS = 2 * BLOCKS
LEAST_EVIDENCE = 6.0  # the slope's t statistic. A wrong trend does more harm than a missed one.
MOST_CORRELATION = 0.5  # between neighbouring blocks' misses; with more, the stream only wanders
LEAST_RISE = 0.5  # deviations over the reference. The detector's own allowance covers less.
LEAST_BUSY = 0.05  # of the mean: what a part in which nothing is expected is divided by
MOST_GROWTH = 50.0  # the logarithm at which growth is held, so that a row from a far time stays finite


class Trend(NamedTuple):
    """A stream has a `slope` or a `rate`, or neither. Without its trend, it stays as it was at `anchor`."""

    anchor: Any = 0.0
    slope: Any = 0.0
    rate: Any = 0.0

    @property
    def in_use(self) -> Any:
        return (self.slope != 0) | (self.rate != 0)

    def factor(self, clock: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(self.rate * (clock - self.anchor), -MOST_GROWTH, MOST_GROWTH))

    def removed(self, values: np.ndarray, clock: np.ndarray) -> np.ndarray:
        return (values - self.slope * (clock - self.anchor)) / self.factor(clock)

    def added(self, values: np.ndarray, clock: np.ndarray) -> np.ndarray:
        return values * self.factor(clock) + self.slope * (clock - self.anchor)


def _line(times: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares slope through each stream's row of `means`, and the fitted values."""
    times = times - times.mean(axis=1, keepdims=True)
    slope = (times * means).sum(axis=1) / np.maximum((times**2).sum(axis=1), 1e-300)
    return slope, means.mean(axis=1, keepdims=True) + slope[:, None] * times


def _squares(rows: np.ndarray) -> np.ndarray:
    return (rows**2).sum(axis=1)


def _best_step(centred: np.ndarray) -> np.ndarray:
    """How much of each row's sum of squares one step explains."""
    left = np.arange(1, BLOCKS)
    return (np.cumsum(centred, axis=1)[:, :-1] ** 2 * BLOCKS / (left * (BLOCKS - left))).max(axis=1)


def _block_means(rows: np.ndarray) -> np.ndarray:
    return rows[:, rows.shape[1] % BLOCKS :].reshape(len(rows), BLOCKS, -1).mean(axis=2)


def fit_trend(values: np.ndarray, clock: np.ndarray, profile: np.ndarray, proportional: np.ndarray) -> Trend:
    """The trend that each stream of `values` (streams, rows) shows beyond doubt.

    Args:
        clock: Of each row.
        profile: How far above its mean the cycles put each row.
        proportional: The streams whose cycle grows with their level, and which therefore take a rate.
    """
    count, rows = values.shape
    if rows < LEAST_ROWS:
        return Trend(*np.zeros((3, count)))
    anchor = clock[:, -1]
    times = _block_means(clock - anchor[:, None])
    level = np.where(proportional, values.mean(axis=1), np.inf)[:, None]
    busy = np.maximum(1 + _block_means(profile) / level, LEAST_BUSY)
    means = np.where(proportional[:, None], _block_means(values) / busy, _block_means(values - profile))

    slope, straight = _line(times, means)
    positive = means.min(axis=1) > 0
    rate, logarithms = _line(times, np.log(np.where(positive[:, None], means, 1)))
    curved = np.exp(logarithms)
    compounds = positive & (proportional | (_squares(means - curved) < _squares(means - straight)))
    fitted = np.where(compounds[:, None], curved, straight)

    centred = means - means.mean(axis=1, keepdims=True)
    misses = means - fitted
    missed = _squares(misses) + 1e-12 * _squares(centred) + 1e-300
    explained = _squares(centred) - missed
    correlation = np.clip((misses[:, 1:] * misses[:, :-1]).sum(axis=1) / missed, 0, 1)
    independent = (BLOCKS - 2) * (1 - correlation) / (1 + correlation)
    steady = (
        (explained * independent > LEAST_EVIDENCE**2 * missed)
        & (correlation < MOST_CORRELATION)
        & (explained > _best_step(centred))
        & (np.ptp(fitted, axis=1) > LEAST_RISE * (values - profile).std(axis=1))
    )
    return Trend(anchor * steady, slope * (steady & ~compounds), rate * (steady & compounds))
