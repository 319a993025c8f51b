"""Putting numbers in bins."""

import numpy as np

CHUNK = 8192  # values that are compared at once, so that the comparisons stay in the cache


def bins_of(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How many of up to 255 `edges` lie below each value; none for NaN.

    With so few edges, comparing each value with them all is several times as fast as a binary search.
    """
    bins = np.empty(len(values), np.intp)
    for first in range(0, len(values), CHUNK):
        above = values[first : first + CHUNK] > edges[:, None]
        bins[first : first + CHUNK] = above.view(np.uint8).sum(axis=0, dtype=np.uint8)
    return bins
