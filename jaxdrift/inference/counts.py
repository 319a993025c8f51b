"""Permutation tests of one column, on its counts alone.

A permutation only decides how many of each value fall on the first side. Those counts are hypergeometric, and are
drawn directly, at a cost that does not grow with the rows.
"""

from collections.abc import Callable, Iterator

import numpy as np

from jaxdrift.inference.sequential import Hits, Tally, drive

LARGEST_ROUND = 1024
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
        self.tally = Tally.zeros(1)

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

        def draw(_: np.ndarray) -> Hits:
            drawn = int(self.tally.drawn[0])
            size = min(permutations - drawn, max(2 * stop_after, drawn), LARGEST_ROUND)
            return Hits((self._distances(self._draws(size)) >= self.observed)[None, None, None], size)

        def rounds() -> Iterator[Callable[[np.ndarray], Hits]]:
            while self.tally.drawn[0] < permutations:
                yield draw

        drive(self.tally, rounds(), stop_after)
        return float(self.tally.pvalues(stop_after)[0, 0])
