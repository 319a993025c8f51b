"""Permutation tests of one column, on its counts alone.

A permutation only decides how many of each value fall on the first side. Those counts are hypergeometric, and are
drawn directly, at a cost that does not grow with the rows.
"""

import numpy as np

MOST_CELLS = 256  # a column with more distinct numbers is tested at this many quantiles


class CountTest:
    """A sequential test (Besag and Clifford, 1991) of the cells that the two sides' rows fall in.

    The distance is Kolmogorov-Smirnov's if the cells are `ordered`, and otherwise the total variation. With a
    `block` of more than one row, whole blocks change sides, and the rows left over take no part in the test.
    """

    def __init__(
        self, cells: np.ndarray, split: int, ordered: bool, random: np.random.Generator, block: int = 1
    ) -> None:
        self.totals, self.split, self.ordered, self.random = np.bincount(cells), split, ordered, random
        first = np.bincount(cells[:split], minlength=len(self.totals))
        self.effect = float(self._distances(first[None])[0]) / (split * (len(cells) - split))
        if len(self.totals) > MOST_CELLS:
            coarse = np.unique((np.cumsum(self.totals) - 1) * MOST_CELLS // len(cells), return_inverse=True)[
                1
            ]
            cells = coarse[cells]
        self.blocks: np.ndarray | None = None
        if block > 1:
            self.split = split // block * block
            cells = np.r_[
                cells[split - self.split : split], cells[split:][: (len(cells) - split) // block * block]
            ]
            width = cells.max() + 1
            self.blocks = np.bincount(
                np.arange(len(cells)) // block * width + cells, minlength=len(cells) // block * width
            ).reshape(-1, width)
        self.totals = np.bincount(cells)
        first = np.bincount(cells[: self.split], minlength=len(self.totals))
        self.observed = self._distances(first[None])[0]
        self.drawn = self.reached = 0

    def _distances(self, first: np.ndarray) -> np.ndarray:
        """Times the product of the sides' sizes, which keeps them whole numbers, so that ties are exact."""
        gaps = first * self.totals.sum() - self.totals * self.split
        return np.abs(np.cumsum(gaps, axis=1)).max(axis=1) if self.ordered else np.abs(gaps).sum(axis=1) // 2

    def _draws(self, size: int) -> np.ndarray:
        if self.blocks is None:
            return self.random.multivariate_hypergeometric(self.totals, self.split, size)
        sides = np.tile(
            np.arange(len(self.blocks)) < self.split * len(self.blocks) // self.totals.sum(), (size, 1)
        )
        return (self.random.permuted(sides, axis=1).astype(float) @ self.blocks).astype(np.int64)

    def pvalue(self, permutations: int, stop_after: int) -> float:
        """Draw until there are `permutations`, or `stop_after` have reached the distance. A later call carries on."""
        while self.drawn < permutations and self.reached < stop_after:
            size = min(permutations - self.drawn, max(2 * stop_after, self.drawn), 1024)
            draws = self._draws(size)
            reached = self.reached + np.cumsum(self._distances(draws) >= self.observed)
            size = min(size, int(np.searchsorted(reached, stop_after)) + 1)
            self.drawn, self.reached = self.drawn + size, int(reached[size - 1])
        return (
            stop_after / self.drawn if self.reached == stop_after else (1 + self.reached) / (1 + self.drawn)
        )
