"""Preparing series for `segment`, and finding the few places at which each might change."""

from typing import NamedTuple

import numpy as np

SHORTEST = 3  # rows in a segment
FENCE = 3.5  # deviations from a running median, beyond which a row is an outlier
WILD_MOVES = 6  # those of three outliers; in a long series, 2% of the moves
WILD = 10.0  # times the next largest move, at which they are clipped
PLAUSIBLE = 2.5  # deviations, for the contrast at a candidate


class Series(NamedTuple):
    """Each one's rows come first, and its last row is repeated after them."""

    values: np.ndarray  # (series, features, rows)
    places: np.ndarray  # (series, rows): of each row in the series as it was given
    lengths: np.ndarray

    def take(self, chosen: np.ndarray) -> "Series":
        return Series(*(a[chosen] for a in self))

    def part(self, lane: int, first: int, last: int) -> "Series":
        """Some rows of one series."""
        return Series(
            self.values[lane, None, :, first:last],
            self.places[lane, None, first:last],
            np.array([last - first]),
        )

    @property
    def present(self) -> np.ndarray:
        return (np.arange(self.places.shape[1])[None] < self.lengths[:, None])[:, None]


def _running_median(values: np.ndarray) -> np.ndarray:
    """Of five rows, which a step passes through and two outliers do not."""
    padded = np.pad(values, ((0, 0), (0, 0), (2, 2)), "reflect")
    a, b, c, d, e = (padded[..., first : first + values.shape[2]] for first in range(5))
    low, high = np.maximum(np.minimum(a, b), np.minimum(c, d)), np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), e))


def _moves(values: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Differences of consecutive rows less their mean, and their deviation with the largest clipped."""
    moves, count = np.diff(values, axis=2, prepend=values[..., :1]), present.sum(axis=2, keepdims=True) - 1
    # A few wild moves would swell the mean so far that clipping at a multiple of it left them wild.
    rank = moves.shape[2] - 1 - min(max(WILD_MOVES, moves.shape[2] // 50), moves.shape[2] // 2)
    usual = np.partition(np.abs(moves), rank, axis=2)[..., rank, None]
    limit = np.where(usual > 0, WILD * usual, np.inf)
    moves = (moves - np.clip(moves, -limit, limit).sum(axis=2, keepdims=True) / count) * present
    moves[..., 0] = 0
    sizes = np.minimum(np.abs(moves), limit)
    for _ in range(2):
        typical = sizes.sum(axis=2, keepdims=True) / count
        sizes = np.minimum(sizes, 4 * typical)
    return moves, 1.25 * typical + 1e-12


def cleaned(series: Series) -> Series:
    """In units of each feature's noise, with outliers clipped."""
    values = series.values - np.median(
        series.values[..., :: max(1, series.values.shape[2] // 32)], axis=2, keepdims=True
    )
    size = np.abs(_running_median(values)).max(axis=2, keepdims=True)
    values /= np.where(size > 0, size, np.abs(values).max(axis=2, keepdims=True) + 1e-300)
    values /= _moves(values, series.present)[1] / np.sqrt(2)
    middle = _running_median(values)
    values = np.clip(values, middle - FENCE, middle + FENCE)
    return series._replace(
        values=values - (values * series.present).sum(axis=2, keepdims=True) / series.lengths[:, None, None]
    )


def _contrasts(values: np.ndarray, series: Series, narrowest: int) -> np.ndarray:
    """At each row, the largest squared contrast of the rows after it with those before, over widths that double."""
    (count, _, rows), present = values.shape, series.present
    sums = np.cumsum(np.pad(values * present, ((0, 0), (0, 0), (rows + 1, rows))), axis=2, dtype=float)
    sums = sums.astype(np.float32) if np.abs(sums).max() < 1e5 else sums
    at, best, width = (
        np.arange(rows, dtype=np.float32)[None, None],
        np.zeros((count, rows), np.float32),
        narrowest,
    )
    left = series.lengths[: 1 if np.ptp(series.lengths) == 0 else None, None, None].astype(np.float32) - at
    while width < rows:
        before, after = np.clip(at, 1, width), np.clip(left, 1, width)
        middle = sums[..., rows : 2 * rows]
        gap = (sums[..., rows + width : 2 * rows + width] - middle) / after - (
            middle - sums[..., rows - width : 2 * rows - width]
        ) / before
        squares = (gap**2).sum(axis=1) * (before * after / (before + after))[:, 0]
        # A wide contrast is high all around a change, and only its peak may count.
        steps = max(1, width // 2)
        blocks = np.pad(squares, ((0, 0), (0, -rows % steps))).reshape(count, -1, steps)
        peaks, where = blocks.max(axis=2), blocks.argmax(axis=2) + steps * np.arange(blocks.shape[1])[None]
        around = np.pad(peaks, ((0, 0), (1, 1)))
        lanes, which = np.nonzero((peaks > around[:, :-2]) & (peaks >= around[:, 2:]))
        where = where[lanes, which]
        best[lanes, where], width = np.maximum(best[lanes, where], peaks[lanes, which]), 2 * width
    return best * ((at[0] >= SHORTEST) & (left[:, 0] >= SHORTEST))


def candidates(series: Series) -> np.ndarray:
    """For each series, sorted places: 0, where its level or its slope may change, and its length, repeated to fill."""
    moves, scale = _moves(series.values, series.present)
    rows, features = series.places.shape[1], series.values.shape[1]
    found = [np.zeros((len(moves), 1), int), series.lengths[:, None]]
    for values, narrowest, most in (
        (series.values, 4, max(16, rows // 40)),
        (np.clip(moves / scale, -4, 4), 4, 8),
    ):
        scores, most = _contrasts(values, series, narrowest), min(most, rows - 1, 2000)
        best = np.argpartition(-scores, most, axis=1)[:, :most]
        plausible = np.take_along_axis(scores, best, axis=1) > features - 1 + PLAUSIBLE**2
        found.append(np.where(plausible, best, series.lengths[:, None]))
    places = np.sort(np.hstack(found), axis=1)
    places[:, 1:] = np.where(places[:, 1:] == places[:, :-1], series.lengths[:, None], places[:, 1:])
    places.sort(axis=1)
    return places[:, : (places < series.lengths[:, None]).sum(axis=1).max() + 1]
