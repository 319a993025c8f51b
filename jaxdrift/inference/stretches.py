"""Cutting a series where its noise changes, so that `segment` can judge each stretch by its own.

The noise shows in the size of the moves from row to row, which a step or a trend hardly touches. Their ranks are
tested, so that heavy tails and outliers do not pass for a change.
"""

import functools
import itertools

import numpy as np

from jaxdrift.inference.partitions import penalty

SHORTEST_STRETCH = 12  # rows; fewer cannot show their noise
LEAST_RATIO = 2.0  # of two stretches' noise; below it, one noise serves both well enough
SHARED_ROW = 2.0  # neighbouring moves share a row, which at most doubles the variance of a sum of their ranks
TWO_CUTS = 1.5  # how much more a span inside the series must stand out than one at an end
GRID = 64  # the most places at which a span may start or end, before its ends are refined
WILDEST = 0.98  # the quantile at which moves are clipped


@functools.lru_cache(64)
def _spans(rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Starts and ends that leave no stretch too short, and the variance of a sum of ranks over each."""
    inner = np.linspace(SHORTEST_STRETCH, rows - SHORTEST_STRETCH, min(rows // 4, GRID)).astype(int)
    grid = np.unique([0, *inner])
    start, end = (grid[index] for index in np.triu_indices(len(grid), 1))
    long = end - start >= SHORTEST_STRETCH
    start, end = start[long], end[long]
    share = (end - start) / rows
    return start, end, rows * share * (1 - share) / 12 * SHARED_ROW * np.where(start > 0, TWO_CUTS, 1)


def _plainest_span(sizes: np.ndarray) -> tuple[float, int, list[int]]:
    """The span whose moves differ most from the rest: its squared score, its feature and its cuts."""
    rows = sizes.shape[1]
    ranks = np.empty(sizes.shape)
    for feature, row in enumerate(sizes):
        _, kind, counts = np.unique(row, return_inverse=True, return_counts=True)
        ranks[feature] = (np.cumsum(counts) - counts / 2)[kind] / rows - 0.5
    sums = np.cumsum(ranks, axis=1) - ranks
    start, end, variance = _spans(rows)
    scores = (sums[:, end] - sums[:, start]) ** 2 / variance[None]
    feature, best = np.unravel_index(scores.argmax(), scores.shape)
    return scores[feature, best], int(feature), [int(cut) for cut in (start[best], end[best]) if cut]


def _likeliest_cut(sizes: np.ndarray) -> tuple[int, float]:
    """Where Laplace moves change their scale, and the ratio of the larger scale to the smaller."""
    sizes = np.minimum(sizes, np.quantile(sizes, WILDEST, method="higher"))
    sums = np.cumsum(sizes + 1e-6 * sizes.mean() + 1e-300)
    before = np.arange(SHORTEST_STRETCH, len(sizes) - SHORTEST_STRETCH + 1)
    first = sums[before - 1] / before
    second = (sums[-1] - sums[before - 1]) / (len(sizes) - before)
    best = (before * np.log(first) + (len(sizes) - before) * np.log(second)).argmin()
    ratio = first[best] / second[best]
    # The move into a quiet stretch still has one noisy end.
    return int(before[best] - (ratio > 1)), max(ratio, 1 / ratio)


def spread_cuts(values: np.ndarray, level: float) -> list[int]:
    """The rows of `values` (features, rows) at which the noise changes, by circular binary segmentation."""
    sizes = np.abs(np.diff(values, axis=1, prepend=values[:, 1:2]))
    least = float(penalty(level / len(values), np.array(values.shape[1]), 1))
    cuts: list[int] = []
    waiting = [(0, values.shape[1])]
    while waiting:
        first, last = waiting.pop()
        if last - first < 2 * SHORTEST_STRETCH:
            continue
        score, feature, rough = _plainest_span(sizes[:, first:last])
        if score < least:
            continue
        edges = [first]
        for following in [*(first + cut for cut in rough[1:]), last]:
            if following - edges[-1] >= 2 * SHORTEST_STRETCH:
                cut, ratio = _likeliest_cut(sizes[feature, edges[-1] : following])
                edges += [edges[-1] + cut] if ratio >= LEAST_RATIO else []
        cuts += edges[1:]
        waiting += itertools.pairwise([*edges, last]) if len(edges) > 1 else ()
    return sorted(cuts)
