"""`[joint]`: the rank correlations between a model's features."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl

from jaxdrift.models.columns.distances import Array, correlation_changes, dependence, features_in
from jaxdrift.models.columns.kind import Kind, Shares, named, no_streams
from jaxdrift.models.columns.tiles import CALL_VALUES, Tiles, in_calls
from jaxdrift.report.findings import Finding

JOINT = "[joint]"
MOST_FEATURES = 32
LOPSIDED = 0.9  # a feature with this share of its rows in one bin says little
ROUNDED = 4  # the features are padded to a multiple of this, since each width is compiled


def width_for(features: np.ndarray) -> np.ndarray:
    return -(-features // ROUNDED) * ROUNDED


@jax.jit
def products_of(ranks: jax.Array) -> jax.Array:
    """From (tiles, features, rows), the upper triangle of each tile's sums of products."""
    values = ranks.astype(jnp.float32)
    products = jnp.einsum("tir,tjr->tij", values, values, precision="highest")
    first, second = np.triu_indices(ranks.shape[1])
    return products.reshape(len(ranks), -1)[:, first * ranks.shape[1] + second]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Joint(Kind):
    """The sums are the products of each pair among 1 and the ranks of the features' slots."""

    features: pl.Series  # of lists of names
    used: np.ndarray  # (streams, features with their padding)

    @property
    def slots(self) -> int:
        width = self.used.shape[-1]
        return (width + 1) * (width + 2) // 2

    @classmethod
    def blank(cls, slots: int) -> Self:
        return cls(
            *no_streams(), pl.Series(dtype=pl.List(pl.String)), np.zeros((0, features_in(slots)), bool)
        )

    @classmethod
    def fit(cls, varied: pl.DataFrame) -> list[Self]:
        """The streams of each width, from each `model` and each `column` of it that varies enough."""
        lists = varied.group_by("model").agg(pl.col("column").sort().head(MOST_FEATURES)).sort("model")
        models, features = lists.filter(pl.col("column").list.len() > 1)
        sizes = features.list.len().to_numpy().astype(int)
        kinds = []
        for width in np.unique(width_for(sizes)):
            some = np.flatnonzero(width_for(sizes) == width)
            used = np.arange(width) < sizes[some, None]
            kinds.append(cls(*named(models.to_numpy()[some], JOINT), features[some].alias(""), used))
        return kinds

    @staticmethod
    def products(ranks: np.ndarray, tiles: Tiles) -> np.ndarray:
        """Each cell's sums, from `ranks` (1 + features, tiles, rows) whose first feature is yet to be filled."""
        ranks[0] = ~tiles.is_padding
        return tiles.totals(in_calls(products_of, CALL_VALUES // 4 // ranks.shape[2], ranks.swapaxes(0, 1)))

    @classmethod
    def size(cls, sums: np.ndarray) -> np.ndarray:
        return sums[..., 0]

    @classmethod
    def possible(cls, sums: np.ndarray) -> np.ndarray:
        return sums

    @classmethod
    def shares(cls, sums: np.ndarray) -> None:
        return None

    @classmethod
    def distance(cls, before: Array, after: Array) -> Array:
        return dependence(after, before)

    @classmethod
    def effect(cls, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Half of the largest change in a correlation, which runs from -1 to 1."""
        usual, now, counted = map(np.asarray, correlation_changes(after, before))
        return (np.abs(now.clip(-1, 1) - usual.clip(-1, 1)) * counted).max(axis=-1) / 2

    def describe(self, before: np.ndarray, after: np.ndarray, quotes: pl.DataFrame) -> Finding:
        usual, now, counted = correlation_changes(after, before)
        pair = int((np.abs(now - usual) * counted).argmax())
        names = tuple(self.features[int(side[pair])] for side in np.triu_indices(len(self.used), 1))
        return Finding("correlation", float(usual[pair]), float(now[pair]), names=names)

    def correlations(self, before: np.ndarray, after: np.ndarray) -> Shares:
        """Of each pair of features."""
        usual, now, _ = correlation_changes(after, before)
        pairs = enumerate(zip(*np.triu_indices(len(self.used), 1), strict=True))
        return {
            f"{self.features[int(a)]} and {self.features[int(b)]}": (float(usual[at]), float(now[at]))
            for at, (a, b) in pairs
            if self.used[b]
        }
