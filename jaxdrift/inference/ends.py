"""A large change in the first or last few rows of a window, which is too near the end for a curve to show.

It shows as a run of rows at an end that are a feature's most extreme. The chance of that in a random order is known
exactly, so it takes no permutations. A window with no small group of far-off rows has no such chance at all, and its
test is as it would be without this one.
"""

import math
from typing import Any, NamedTuple

import numpy as np

FAR = 3.0  # robust deviations, for each of a group of far-off rows
FARTHEST = 4.0  # and for one of them at least
MOST = 6  # far-off rows on one side; more than that make a change that the curve shows
RUNS = (2, 3, 4)
# The most chance that one event may have: a run that is the very extremes, or one with others among them.
EXACT, LOOSE, TOTAL = 0.006, 2e-4, 0.03


class End(NamedTuple):
    """For each window."""

    chance: Any  # with no drift, of any event
    pvalue: Any  # infinity if there is no event
    index: Any


def end_change(windows: Any, xp: Any = np) -> End:
    """For finite `windows` (windows, rows, features). `xp` is NumPy or JAX's."""
    rows = windows.shape[1]
    most, values = min(max(MOST, min(rows // 50, 20)), rows // 3), windows.swapaxes(1, 2)
    ordered = xp.sort(values, axis=2)
    middle, spread = (
        ordered[..., rows // 2, None],
        (ordered[..., (3 * rows) // 4] - ordered[..., rows // 4])[..., None] / 1.35,
    )
    # Each feature twice, for its highest and its lowest rows.
    far, top = (
        xp.concatenate([a - middle, (middle - a)[..., ::step]], axis=1)
        for a, step in ((values, 1), (ordered, -1))
    )
    top, limit = top[..., ::-1][..., : most + 1], FAR * xp.concatenate([spread, spread], axis=1)
    count = (top > limit).sum(axis=2) * (top[..., 0] > FARTHEST / FAR * limit[..., 0])
    chances, seen, places = [], [], []
    for run in (run for run in RUNS if run <= most):
        ranks = np.arange(run, most + 1)
        each = np.array([math.comb(rank, run) / math.comb(rows, run) for rank in ranks.tolist()])
        ranks, each = (a[each <= np.where(ranks == run, EXACT, LOOSE)] for a in (ranks, each))
        # A rank counts only where no tie straddles it.
        possible = (
            (ranks[None, None] <= count[..., None])
            & (count <= most)[..., None]
            & (top[..., ranks - 1] > top[..., ranks])
        )
        for last in (False, True) if len(ranks) else ():
            edge = far[..., ::-1][..., : most + 1] if last else far[..., : most + 1]
            length = xp.cumprod(edge > limit, axis=2).sum(axis=2, keepdims=True)
            chances.append(xp.where(possible, each[None, None], 0))
            seen.append(possible & (edge[..., :run].min(axis=2, keepdims=True) >= top[..., ranks - 1]))
            places.append(xp.broadcast_to(rows - length if last else length, possible.shape))
    if not chances:
        return End(xp.zeros(len(windows)), xp.full(len(windows), np.inf), xp.zeros(len(windows), int))
    chance, found, place = (
        xp.concatenate(parts, axis=2).reshape(len(windows), -1) for parts in (chances, seen, places)
    )
    chance = xp.where((chance.sum(axis=1, keepdims=True) > TOTAL) & (chance > LOOSE), 0, chance)
    rarest = xp.where(found & (chance > 0), chance, np.inf)
    least = rarest.min(axis=1, keepdims=True)
    pvalue = xp.where(least[:, 0] < np.inf, xp.where(chance <= least, chance, 0).sum(axis=1), np.inf)
    usable = chance.sum(axis=1) <= TOTAL
    index = xp.take_along_axis(place, rarest.argmin(axis=1)[:, None], axis=1)[:, 0]
    return End(xp.where(usable, chance.sum(axis=1), 0), xp.where(usable, pvalue, np.inf), index)


def with_end(end: End, pvalue: Any, index: Any, xp: Any = np) -> tuple[Any, Any]:
    """The p-value and the index of both tests together. Events at an end rank before anything that the curve shows."""
    found = end.pvalue < np.inf
    return xp.where(found, end.pvalue + 0 * pvalue, xp.minimum(pvalue + end.chance, 1)), xp.where(
        found, end.index, index
    )
