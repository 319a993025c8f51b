"""Dropping the cuts of a series that do not hold up beside the rows on their own two sides."""

import functools
import itertools
from collections.abc import Callable, Container
from typing import NamedTuple

import numpy as np
import scipy

CHANCE = 5e-4  # the most that Welch's test may give a step which the search has already chosen
BORROWED = 4  # rows' worth of noise that a side takes from the other, so that a few rows can still be judged
CLIPPED = 0.01  # the share of a side's rows at each extreme, and at least one, that cannot hide a step
# A step within twice the noise is also dropped if it is under a twentieth of the range of the series' levels, where
# a plot would not show it.
NOISES, RANGE_SHARE = 2.0, 0.05
FAR = 5.0  # median absolute deviations, beyond which a row does not count toward its segment's level


class _Side(NamedTuple):
    mean: np.ndarray
    squares: np.ndarray
    rows: int

    @classmethod
    def of(cls, values: np.ndarray) -> "_Side":
        rows = values.shape[1]
        clipped = max(1, int(CLIPPED * rows)) if rows >= 8 else 0
        ordered = np.sort(values, axis=1)
        values = np.clip(ordered, ordered[:, clipped, None], ordered[:, rows - 1 - clipped, None])
        mean = values.mean(axis=1)
        return cls(mean, ((values - mean[:, None]) ** 2).sum(axis=1), rows)

    def variance(self, other: "_Side") -> np.ndarray:
        borrowed = min(BORROWED, other.rows - 1)
        return (self.squares + borrowed * other.squares / (other.rows - 1)) / (
            self.rows - 1 + borrowed
        ) + 1e-30


def _weakest_first(
    edges: list[int], strength: Callable[[int, int, int], float], kept: Container[int]
) -> list[int]:
    """`edges` less each cut whose strength is under 1. A dropped cut changes its neighbours' strengths."""
    edges = list(edges)
    strength = functools.cache(strength)
    while len(edges) > 2:
        threes = zip(edges, edges[1:], edges[2:], strict=False)
        strengths = [np.inf if cut in kept else strength(first, cut, last) for first, cut, last in threes]
        if min(strengths) >= 1:
            break
        del edges[1 + strengths.index(min(strengths))]
    return edges


def plain_steps(values: np.ndarray, edges: list[int], kept: Container[int] = ()) -> list[int]:
    """Those of the `edges` of `values` (features, rows) at which the level plainly steps, and all that are `kept`."""
    side = functools.cache(lambda first, last: _Side.of(values[:, first:last]))
    ranges = np.ptp([side(*span).mean for span in itertools.pairwise(edges)], axis=0)
    least = scipy.special.chdtri(len(values), CHANCE)

    def strength(first: int, cut: int, last: int) -> float:
        before, after = side(first, cut), side(cut, last)
        step = np.abs(after.mean - before.mean)
        noises = before.variance(after), after.variance(before)
        errors = noises[0] / before.rows, noises[1] / after.rows
        shares = errors[0] / (errors[0] + errors[1])
        freedom = 1 / (
            shares**2 / (before.rows - 1 + BORROWED) + (1 - shares) ** 2 / (after.rows - 1 + BORROWED)
        )
        scores = scipy.special.ndtri(scipy.special.stdtr(freedom, -step / np.sqrt(errors[0] + errors[1])))
        visible = np.minimum(NOISES * np.sqrt(np.maximum(*noises)), RANGE_SHARE * ranges) + 1e-300
        return min(np.sqrt((scores**2).sum() / least), (step / visible).max())

    return _weakest_first(edges, strength, kept)


def level_of(values: np.ndarray) -> np.ndarray:
    """The mean of each feature of `values` (features, rows), outliers aside."""
    gaps = np.abs(values - np.median(values, axis=1, keepdims=True))
    typical = np.median(gaps, axis=1, keepdims=True)
    return values.mean(axis=1, where=(gaps <= FAR * typical) | (typical == 0))


def large_steps(values: np.ndarray, edges: list[int], min_change: float) -> list[int]:
    """Those of the `edges` at which some feature's level moves by `min_change` of what it was."""

    def strength(first: int, cut: int, last: int) -> float:
        before, after = level_of(values[:, first:cut]), level_of(values[:, cut:last])
        return float((np.abs(after - before) / (min_change * np.abs(before) + 1e-200)).max()) + 1e-9

    return _weakest_first(edges, strength, ())
