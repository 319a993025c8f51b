"""`[joint]`: the rank correlations between a model's features."""

import dataclasses
from typing import Self

import numpy as np
from scipy.special import ndtri

from jaxdrift.models.columns.distances import correlation_changes, dependence
from jaxdrift.models.columns.kind import Column, Rows, proportions
from jaxdrift.models.diagnose.told import Told

JOINT = "[joint]"
MOST_FEATURES = 32
LOPSIDED = 0.9  # a feature with this share of its rows in one bin says little
STEPS = 16  # in a deviation. Scores are whole numbers, so that their sums are exact however the rows are cut.


def scores_of(counts: np.ndarray) -> np.ndarray:
    """Each bin's rank on a normal scale, from the reference's counts. The last bin, of missing values, has 0."""
    spread = proportions(counts[:-1])
    ranks = np.clip(np.cumsum(spread) - spread / 2, 0.02, 0.98)
    return np.append(np.round(STEPS * ndtri(ranks)), 0)


@dataclasses.dataclass
class Joint(Column):
    """Its sums are the products of each pair among 1 and the features' scores. It is summed after those features."""

    scores: dict[str, np.ndarray]

    @classmethod
    def fit(cls, counts: dict[str, np.ndarray]) -> Self | None:
        """From each feature's counts in the reference. None if fewer than two vary."""
        varied = [
            name
            for name, each in sorted(counts.items())
            if proportions(each[:-1]).max() < LOPSIDED and each[:-1].sum() > each[-1]
        ]
        return (
            cls({name: scores_of(counts[name]) for name in varied[:MOST_FEATURES]})
            if len(varied) > 1
            else None
        )

    def sums(self, rows: Rows) -> np.ndarray:
        scores = np.array(
            [np.ones(len(rows.places)), *(each[rows.slots[name]] for name, each in self.scores.items())]
        )
        if (np.diff(rows.places) < 0).any():
            scores = scores[:, np.argsort(rows.places)]
        parts = np.split(scores, np.bincount(rows.places).cumsum()[:-1], axis=1)
        return np.array([(part @ part.T).ravel() for part in parts])

    def _products(self, sums: np.ndarray) -> np.ndarray:
        return sums.reshape(*sums.shape[:-1], len(self.scores) + 1, -1).astype(float)

    def size(self, sums: np.ndarray) -> np.ndarray:
        return sums[..., 0]

    def distance(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return dependence(self._products(after), self._products(before))

    def effect(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Half of the largest change in a correlation, which runs from -1 to 1."""
        usual, now, counted = correlation_changes(self._products(after), self._products(before))
        return (np.abs(now - usual) * counted).max(axis=-1) / 2

    def describe(self, before: np.ndarray, after: np.ndarray) -> Told:
        usual, now, counted = correlation_changes(self._products(after), self._products(before))
        pair = (np.abs(now - usual) * counted).argmax()
        first, second = (side[pair] for side in np.triu_indices(len(self.scores), 1))
        return self.told(first, second, usual[pair], now[pair])

    def told(self, first: int, second: int, before: float, after: float) -> Told:
        names = list(self.scores)
        words = f"correlation of `{names[first]}` and `{names[second]}` {before:.2f} to {after:.2f}"
        return Told(words, float(before), float(after))
