"""Steps inside a reference, which would otherwise pass for noise and blunt the stream."""

import itertools

import numpy as np
import scipy

MOST_STEPS = 3  # a reference with more belongs to a stream that switches as a habit
CLEAR = 4.0  # deviations that a step must reach
WIDTH = 9  # of the running median that hides spikes, and so the fewest rows between steps


def _deviation(values: np.ndarray) -> float:
    """The standard deviation of Gaussian noise, from the median distance to the median."""
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


def _best_split(values: np.ndarray) -> tuple[float, int]:
    """The sum of squares that one step explains, and the row at which it comes."""
    left = np.arange(WIDTH, len(values) - WIDTH + 1)
    if not len(left):
        return 0.0, 0
    totals = np.cumsum(values - values.mean())[left - 1]
    gains = totals**2 * len(values) / (left * (len(values) - left))
    return float(gains.max()), int(left[gains.argmax()])


def _levels(values: np.ndarray) -> np.ndarray:
    """One stream's level at each row: that of the stretch between clear steps in which the row lies."""
    smooth = scipy.ndimage.median_filter(values, WIDTH, mode="mirror")
    cuts = [0, len(values)]
    for _ in range(MOST_STEPS):
        splits = [(*_best_split(smooth[first:last]), first) for first, last in itertools.pairwise(cuts)]
        _, row, first = max(splits)
        cuts = sorted({*cuts, first + row})
    while len(cuts) > 2:
        parts = np.split(values, cuts[1:-1])
        sizes = [
            abs(np.median(b) - np.median(a)) / (max(_deviation(a), _deviation(b)) + 1e-300)
            for a, b in itertools.pairwise(parts)
        ]
        if min(sizes) >= CLEAR:
            break
        del cuts[1 + int(np.argmin(sizes))]
    return np.repeat([np.median(part) for part in np.split(values, cuts[1:-1])], np.diff(cuts))


def step_offsets(values: np.ndarray) -> np.ndarray:
    """What to take from `values` (streams, rows) to bring each row to its stream's latest level."""
    offsets = np.zeros(values.shape)
    if values.shape[1] < 4 * WIDTH:
        return offsets
    # Steps make a stream vary by far more than its moves suggest. This spares the others the search.
    moves = np.abs(np.diff(values, axis=1)).mean(axis=1)
    for stream in np.flatnonzero(values.std(axis=1) > 1.5 * moves):
        levels = _levels(values[stream])
        if (values[stream] - levels).std() < values[stream].std() / 2:
            offsets[stream] = levels - levels[-1]
    return offsets
