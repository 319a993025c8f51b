"""A column as format 3 kept it, turned into one stream of a kind.

The sums of `Numbers` were its bins, its missing values and its total. Those of `Categories` were its common ones, and
then the rare, unseen and missing. `Text` had its length's and then its words', `Vectors` each projection's, and
`Joint` a whole square of products.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import polars as pl

from jaxdrift.models.checkpoints.version_3 import Node
from jaxdrift.models.columns import categories, joint
from jaxdrift.models.columns.bins import EDGES, SLOTS, Bins, unit_of
from jaxdrift.models.columns.categories import Categories
from jaxdrift.models.columns.joint import JOINT, Joint
from jaxdrift.models.columns.kind import MISSING, STEPS, Kind, named, ranks_of
from jaxdrift.models.columns.numbers import Numbers
from jaxdrift.models.columns.text import Text
from jaxdrift.models.columns.vectors import Vectors


class Converted(NamedTuple):
    kind: Kind
    sums: Callable[[np.ndarray], np.ndarray]  # from (rows, earlier slots)
    quotes: list[str]


def slots_now(metric: Node) -> np.ndarray:
    """The slot that each of the earlier counts has now, for numbers and categories."""
    if metric.type == "Categories":
        return np.r_[
            categories.FIRST + np.arange(len(metric.common)), categories.RARE, categories.UNSEEN, MISSING
        ]
    return np.r_[1 + np.arange(len(metric.edges) + 1), MISSING]


def _moved(values: np.ndarray, slots: np.ndarray, width: int) -> np.ndarray:
    moved = np.zeros((*values.shape[:-1], width))
    moved[..., slots] = values
    return moved


def _ranks(metric: Node, scores: np.ndarray | None, shares: np.ndarray) -> np.ndarray:
    """Those that the stored products were made of, if there are any."""
    if scores is None:
        return ranks_of(shares)[None]
    return _moved(np.round(STEPS * scores), slots_now(metric), len(shares) + 1).astype(np.int8)[None]


def _numbers(model: int, metric: Node, scores: np.ndarray | None = None) -> Converted:
    quantiles = metric.quantiles[None]
    edges = np.pad(metric.edges, (0, EDGES - len(metric.edges)), constant_values=np.inf)
    usual = np.pad(metric.usual, (0, EDGES + 1 - len(metric.usual)))
    bins = Bins(edges[None], quantiles[:, 50], unit_of(quantiles))
    own = named(np.array([model]), metric.name)
    kind = Numbers(
        *own, bins, quantiles, usual[None], np.array([metric.binary]), _ranks(metric, scores, usual)
    )
    return Converted(
        kind, lambda sums: _moved(sums, np.append(slots_now(metric), SLOTS), SLOTS + Numbers.totals), []
    )


def _categories(model: int, metric: Node, scores: np.ndarray | None) -> Converted:
    common = np.array([len(metric.common)])
    width = int(categories.width_for(common)[0])
    known = pl.Series([metric.common + metric.rare], dtype=pl.List(pl.String))
    kind = Categories(
        *named(np.array([model]), metric.name), known, common, _ranks(metric, scores, np.zeros(width - 1))
    )
    return Converted(
        kind, lambda sums: _moved(sums, slots_now(metric), width), [metric.example] if metric.example else []
    )


def _text(model: int, metric: Node) -> Converted:
    length, cut = _numbers(model, metric.length), len(metric.length.edges) + 3
    assert isinstance(length.kind, Numbers)

    def sums(earlier: np.ndarray) -> np.ndarray:
        own = length.sums(earlier[:, :cut])
        return np.hstack([own[:, :SLOTS], earlier[:, cut:], own[:, SLOTS:]])

    return Converted(Text.by_length(length.kind), sums, list(metric.words))


def _vectors(model: int, metric: Node) -> Converted:
    parts = [_numbers(model, part) for part in metric.parts]
    cuts = np.cumsum([len(part.edges) + 3 for part in metric.parts[:-1]])
    bins = jax.tree.map(
        lambda *leaves: np.stack(leaves, axis=1), *(vars(part.kind)["binning"] for part in parts)
    )

    def sums(earlier: np.ndarray) -> np.ndarray:
        return np.hstack(
            [
                part.sums(own)[:, :SLOTS]
                for part, own in zip(parts, np.split(earlier, cuts, axis=1), strict=True)
            ]
        )

    return Converted(Vectors(*named(np.array([model]), metric.name), bins), sums, [])


def _joint(model: int, metric: Node) -> Converted:
    count = len(metric.scores)
    width = int(joint.width_for(np.array(count)))
    kind = Joint(
        *named(np.array([model]), JOINT), pl.Series([list(metric.scores)]), np.arange(width)[None] < count
    )
    units = np.r_[1, np.full(width, STEPS)]

    def sums(earlier: np.ndarray) -> np.ndarray:
        squares = np.pad(earlier.reshape(-1, count + 1, count + 1), ((0, 0), *[(0, width - count)] * 2))
        return np.round(squares * np.outer(units, units))[:, *np.triu_indices(width + 1)]

    return Converted(kind, sums, [])


def converted(model: int, metric: Node, scores: np.ndarray | None) -> Converted:
    """`scores` are those that `[joint]` had for the column's slots."""
    if metric.type in ("Numbers", "Categories"):
        return (_numbers if metric.type == "Numbers" else _categories)(model, metric, scores)
    return {"Text": _text, "Vectors": _vectors, "Joint": _joint}[metric.type](model, metric)
