"""The search over conjunctions of conditions, for the real sides and for many permutations of them at once.

It is a beam search. Every condition is scored, then every condition together with each of the best few, and then
once more. All of those sums are products of matrices, which one compiled kernel makes.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdrift._core import trees
from jaxdrift.explanation.conditions import Condition
from jaxdrift.explanation.scores import Noise, Sums

DEPTH = 3  # conditions in a segment
BEAM = 6  # segments of each depth that are refined
ALIKE = 2  # of those that may have the same columns
SIMPLER = 0.85  # what each further condition does to a score, so that it must explain clearly more
CHUNK = 8192  # rows in one product. Longer sums in float32 would lose counts.
BATCH = 25  # permutations in one product
ALL = 0  # the condition that every row meets

Score = Callable[[Sums, Sums, Noise], Any]


class Rows(NamedTuple):
    codes: np.ndarray  # (rows, columns)
    weight: np.ndarray
    total: np.ndarray  # of the value

    def take(self, chosen: Any) -> "Rows":
        return Rows(*(field[chosen] for field in self))


class Found(NamedTuple):
    """Segments, for each of some arrangements of the rows into sides."""

    terms: np.ndarray  # (arrangements, segments, DEPTH): the conditions, padded with ALL
    scores: np.ndarray
    sums: Sums


def bounds_of(conditions: list[Condition]) -> np.ndarray:
    """(3, conditions): ALL, then `conditions`, then empty ones up to a round number, so that kernels are reused."""
    listed = [(0, np.iinfo(np.int16).min, np.iinfo(np.int16).max), *(each[:3] for each in conditions)]
    return np.array(listed + [(0, 1, 0)] * (-len(listed) % 64), np.int16).T


def members(codes: Any, bounds: Any) -> Any:
    """(rows, conditions)"""
    own = codes[:, bounds[0]]
    return (own >= bounds[1:2]) & (own <= bounds[2:])


@jax.jit
def _chunk_sums(
    codes: jax.Array, amounts: jax.Array, after: jax.Array, bounds: jax.Array, parents: jax.Array
) -> jax.Array:
    """(amounts, sides, arrangements, parents, conditions): sums over the rows that meet both."""
    inside = members(codes, bounds[:, parents.ravel()]).T.reshape(*parents.shape, -1).all(axis=2)
    sides = jnp.stack([~after, after])[:, :, None] & inside[None]
    weighted = jnp.where(sides[None], amounts[:, None, None, None], 0)
    met = members(codes, bounds).astype(amounts.dtype)
    sums = jnp.matmul(weighted.reshape(-1, len(codes)), met, precision="highest")
    return sums.reshape(*weighted.shape[:-1], -1)


def _sums(rows: Rows, after: np.ndarray, bounds: np.ndarray, parents: np.ndarray, with_totals: bool) -> Sums:
    size = min(CHUNK, max(256, 1 << (len(rows.weight) - 1).bit_length()))
    sums = np.zeros((2, 2, *parents.shape[:2], bounds.shape[1]))
    amounts = np.array([rows.weight, rows.total][: 1 + with_totals], np.float32)
    for first in range(0, len(rows.weight), size):
        part = slice(first, first + size)
        padding = (0, size - len(rows.weight[part]))
        codes = np.pad(rows.codes[part], (padding, (0, 0)))
        others = (np.pad(each[:, part], ((0, 0), padding)) for each in (amounts, after))
        sums[: len(amounts)] += np.asarray(_chunk_sums(codes, *others, bounds, parents))
    return Sums(*sums.reshape(4, *sums.shape[2:]))


def search(
    rows: Rows, after: np.ndarray, bounds: np.ndarray, score: Score, noise: Noise, with_totals: bool
) -> Found:
    """Every segment that the search scores. `after` (arrangements, rows) says which side each row is on."""
    count = len(after)
    arrangement = np.arange(count)[:, None]
    parents = np.full((count, 1, DEPTH), ALL, np.int32)
    levels = []
    for depth in range(DEPTH):
        sums = _sums(rows, after, bounds, parents, with_totals)
        if depth == 0:
            whole = Sums(*(field[:, :, :1] for field in sums))
        with np.errstate(all="ignore"):
            scores = score(sums, whole, noise) * SIMPLER**depth
        # A condition that leaves out no row of its parent adds nothing.
        weight = sums.weight_before + sums.weight_after
        scores = np.where(weight < weight[:, :, :1] * (1 - 1e-6), scores, 0).reshape(count, -1)
        terms = np.repeat(parents, bounds.shape[1], axis=1)
        terms[:, :, depth] = np.tile(np.arange(bounds.shape[1]), parents.shape[1])
        levels.append(Found(terms, scores, Sums(*(field.reshape(count, -1) for field in sums))))
        if depth + 1 < DEPTH:
            parents = terms[arrangement, _best_distinct(scores, terms, bounds)]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *levels)


def search_each(
    rows: Rows, after: np.ndarray, bounds: np.ndarray, scores: list[Score], noise: Noise
) -> list[Found]:
    """A search of the real sides by each of `scores`. They share the passes over the rows."""

    def each(sums: Sums, whole: Sums, noise: Noise) -> np.ndarray:
        return np.array([score(*trees.select((sums, whole), at), noise) for at, score in enumerate(scores)])

    found = search(rows, np.tile(after, (len(scores), 1)), bounds, each, noise, with_totals=True)
    return [trees.select(found, [at]) for at in range(len(scores))]


def _best_distinct(scores: np.ndarray, terms: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The places of the BEAM best, with no more than ALIKE on the same columns, and none that only renames another."""
    order = np.argsort(-scores, axis=1, kind="stable")[:, : 16 * BEAM]
    ranked = np.take_along_axis(scores, order, axis=1)
    repeated = np.isclose(ranked, np.roll(ranked, 1, axis=1), 1e-6, 0) & (np.arange(order.shape[1]) > 0)
    own = np.take_along_axis(terms, order[..., None], axis=1)
    columns = np.sort(np.where(own == ALL, -1, bounds[0][own]), axis=2)
    earlier = np.tril((columns[:, :, None] == columns[:, None]).all(axis=3), -1) & ~repeated[:, None]
    spare = repeated | (earlier.sum(axis=2) >= ALIKE)
    return np.take_along_axis(order, np.argsort(spare, axis=1, kind="stable")[:, :BEAM], axis=1)


def best_by_chance(
    rows: Rows, after: np.ndarray, bounds: np.ndarray, score: Score, noise: Noise, with_totals: bool
) -> Iterator[np.ndarray]:
    """The best score for each of the arrangements `after`, a batch at a time."""
    for first in range(0, len(after), BATCH):
        batch = after[first : first + BATCH]
        padded = np.resize(batch, (BATCH, after.shape[1]))
        yield search(rows, padded, bounds, score, noise, with_totals).scores.max(axis=1)[: len(batch)]
