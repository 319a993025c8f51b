"""A column of vectors, such as embeddings, watched along a few random directions."""

import dataclasses
from typing import Self

import numpy as np
import polars as pl

from jaxdrift.models.columns.distances import chi_square, standardized
from jaxdrift.models.columns.kind import Column, Rows, emptied
from jaxdrift.models.columns.numbers import Numbers
from jaxdrift.models.diagnose.told import Told

PROJECTIONS = 16


def directions_of(width: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(PROJECTIONS, width))


def projected(cells: pl.Series) -> np.ndarray:
    """(directions, rows), with NaN for an empty cell."""
    vectors = cells.to_numpy()
    return np.where(cells.is_null().to_numpy(), np.nan, directions_of(vectors.shape[1]) @ vectors.T)


@dataclasses.dataclass
class Vectors(Column):
    """Its sums are those of each projection in turn."""

    name: str
    parts: list[Numbers]

    @classmethod
    def fit(cls, name: str, values: np.ndarray, window_rows: float) -> Self:
        """`values` are projected."""
        return cls(name, [Numbers.fit(name, each, window_rows) for each in values])

    def sums(self, rows: Rows) -> np.ndarray:
        cells = rows.cells(self.name, pl.Array(pl.Float64, 1))
        own = rows._replace(slots={})
        return np.hstack(
            [part.sums_of(each, own) for part, each in zip(self.parts, projected(cells), strict=True)]
        )

    def _pairs(self, before: np.ndarray, after: np.ndarray) -> list[tuple[Numbers, np.ndarray, np.ndarray]]:
        cuts = np.cumsum([part.width for part in self.parts[:-1]])
        return list(
            zip(self.parts, np.split(before, cuts, axis=-1), np.split(after, cuts, axis=-1), strict=True)
        )

    def counts(self, sums: np.ndarray) -> np.ndarray:
        return sums[..., : self.parts[0].width - 1]

    def distance(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        moments = [chi_square(part.counts(b), part.counts(a)) for part, a, b in self._pairs(before, after)]
        return standardized(*np.sum(moments, axis=0))

    def effect(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return np.mean([part.effect(a, b) for part, a, b in self._pairs(before, after)], axis=0)

    def describe(self, before: np.ndarray, after: np.ndarray) -> Told:
        told = emptied(self.counts(before), self.counts(after), float(self.effect(before, after)) / 2)
        return told or Told("the vectors have moved")
