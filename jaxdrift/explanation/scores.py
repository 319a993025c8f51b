"""How strongly a segment accounts for a change. Scores are log likelihood ratios, or on that scale."""

from typing import Any, NamedTuple

import numpy as np
import scipy

OPPOSITE = 0.5  # the weight of a segment that moved against the whole


class Sums(NamedTuple):
    """Of some rows, on each side. A row's weight is 1, or its `per`."""

    weight_before: Any
    weight_after: Any
    total_before: Any
    total_after: Any

    def outside(self, whole: "Sums") -> "Sums":
        return Sums(*(everything - own for everything, own in zip(whole, self, strict=True)))

    @property
    def before(self) -> Any:
        return self.total_before / self.weight_before

    @property
    def after(self) -> Any:
        return self.total_after / self.weight_after

    @property
    def mean(self) -> Any:
        return (self.total_before + self.total_after) / (self.weight_before + self.weight_after)


class Noise(NamedTuple):
    variance: float  # of the value, for a weight of 1
    counts: bool  # whether the values are counts, which change by a factor and not by an amount


def _poisson(observed: Any, expected: Any) -> Any:
    return scipy.special.xlogy(observed, observed / expected)


def _directed(score: Any, inside: Any, outside: Any, whole: Any) -> Any:
    """Of a segment and the rest, the one that moved further is to blame."""
    return np.where(np.abs(inside) > np.abs(outside), np.where(inside * whole < 0, OPPOSITE, 1) * score, 0)


def rate_score(inside: Sums, whole: Sums, noise: Noise) -> Any:
    """The evidence that the value moved otherwise inside than outside."""
    outside = inside.outside(whole)
    held = (np.minimum(inside.weight_before, inside.weight_after) > 0) & (
        np.minimum(outside.weight_before / whole.weight_before, outside.weight_after / whole.weight_after)
        > 1e-5
    )
    if noise.counts:  # Kulldorff's scan, with each side's rate pulled toward the whole's by one event
        pull = whole.weight_before / np.maximum(whole.total_before, 1)
        expected = [
            each.weight_after * (each.total_before + 1) / (each.weight_before + pull)
            for each in (inside, outside)
        ]
        observed = np.maximum(inside.total_after, 0), np.maximum(outside.total_after, 0)
        score = sum(map(_poisson, observed, expected)) - _poisson(sum(observed), sum(expected))
        # What is expected is itself unsure.
        score *= inside.weight_before / (inside.weight_before + inside.weight_after)
        moves = [np.log((seen + 1) / (usual + 1)) for seen, usual in zip(observed, expected, strict=True)]
    else:
        moves = [each.after - each.before for each in (inside, outside)]
        variance = noise.variance * sum(1 / weight for each in (inside, outside) for weight in each[:2])
        score = (moves[0] - moves[1]) ** 2 / variance / 2
    return np.where(held, np.nan_to_num(_directed(score, moves[0], moves[1], whole.after - whole.before)), 0)


def share_score(inside: Sums, whole: Sums, noise: Noise) -> Any:
    """The evidence that the segment has grown: the G-test."""
    outside = inside.outside(whole)
    share = whole.weight_after / (whole.weight_before + whole.weight_after)
    score = 0
    for part in (inside, outside):
        weights = np.maximum(part.weight_before, 0), np.maximum(part.weight_after, 0)
        score += np.nan_to_num(
            _poisson(weights[0], sum(weights) * (1 - share)) + _poisson(weights[1], sum(weights) * share)
        )
    return np.where(growth(inside, whole) > 0, score, 0)


def growth(inside: Sums, whole: Sums) -> Any:
    return inside.weight_after / whole.weight_after - inside.weight_before / whole.weight_before


def unlikeness(inside: Sums, whole: Sums) -> Any:
    """How far the segment's value lies from the rest's."""
    return np.nan_to_num(inside.mean - inside.outside(whole).mean)


def grown_score(inside: Sums, whole: Sums, noise: Noise) -> Any:
    """What a segment's growth does to the value, on the scale of `rate_score`: how unlike the rest its new rows are."""
    rows = growth(inside, whole) / (1 / whole.weight_before + 1 / whole.weight_after)
    return np.minimum(
        rows * unlikeness(inside, whole) ** 2 / noise.variance / 2, share_score(inside, whole, noise)
    )
