"""Columns of categories."""

import dataclasses
from typing import Self

import jax
import numpy as np
import polars as pl

from jaxdrift.models.columns.kind import (
    MISSING,
    QUOTES,
    Kind,
    Shares,
    Summed,
    Values,
    clear_gains,
    emptied,
    named,
    no_streams,
    proportions,
    ranks_of,
    total_variation,
)
from jaxdrift.models.table import keys_of, places_in, ranks_in_runs, run_starts
from jaxdrift.report.findings import Finding
from jaxdrift.tables.cells.codes import codes_of

UNSEEN, RARE, FIRST = 1, 2, 3  # slots
MOST_COMMON = 500  # categories with a slot of their own
MOST_RARE = 10_000  # that share one. Any others count as unseen.
WIDTHS = np.array([16, 128, FIRST + MOST_COMMON])  # few, since each is compiled
DRAWN = 12
SEARCHED = 50  # that a segment may name


def width_for(common: np.ndarray) -> np.ndarray:
    return WIDTHS[np.searchsorted(WIDTHS, FIRST + common)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Categories(Kind):
    """The sums are the counts of missing, unseen and rare categories, and then of each common one."""

    known: pl.Series  # of lists: the common categories, and then the rare ones
    common: np.ndarray  # how many are common
    ranks: np.ndarray  # of each slot

    @property
    def slots(self) -> int:
        return self.ranks.shape[-1]

    @classmethod
    def blank(cls, slots: int) -> Self:
        known = pl.Series(dtype=pl.List(pl.String))
        return cls(*no_streams(), known, np.zeros(0, np.int64), np.zeros((0, slots), np.int8))

    @classmethod
    def fit(cls, column: str, seen: pl.DataFrame) -> list[tuple[Self, np.ndarray]]:
        """The streams of each width, with their shares in the slots that are not of missing values.

        `seen` has each `model`'s count of `rows` for each `name`, and whether it `recurs`. A category that only one
        window had counts as unseen, and so shows how often an unseen one comes by chance.
        """
        seen = seen.sort("model", "recurs", "rows", "name", descending=[False, True, True, False])
        starts = run_starts(seen["model"].to_numpy())
        places = ranks_in_runs(starts, len(seen))
        is_known = seen["recurs"].to_numpy() & (places < MOST_COMMON + MOST_RARE)
        slots = np.select([~is_known, places < MOST_COMMON], [UNSEEN, FIRST + places], RARE)
        counts = np.zeros((len(starts), WIDTHS[-1]))
        np.add.at(counts, (np.cumsum(places == 0) - 1, slots), seen["rows"].to_numpy())
        lists = seen.with_columns(is_known=is_known).group_by("model", maintain_order=True)
        models, known = lists.agg(pl.col("name").filter("is_known"))
        common = np.minimum(known.list.len().to_numpy().astype(np.int64), MOST_COMMON)
        kinds = []
        for width in np.unique(width_for(common)):
            some = np.flatnonzero(width_for(common) == width)
            shares = proportions(counts[some, 1:width])
            own = named(models.to_numpy()[some], column)
            kinds.append((cls(*own, known[some].alias(""), common[some], ranks_of(shares)), shares))
        return kinds

    def summarise(self, values: Values) -> Summed:
        (distinct, codes), tiles = codes_of(values.cells), values.tiles
        own, places = np.unique(values.streams, return_inverse=True)
        names = self.known[own].explode(empty_as_null=False)
        vocabulary = pl.Enum(names.unique(maintain_order=True))
        unknown = len(vocabulary.categories)
        known_codes = distinct.cast(vocabulary, strict=False).to_physical().cast(pl.Int32).fill_null(unknown)
        codes = np.where(distinct.is_null(), unknown + 1, known_codes).take(codes)

        owners = np.repeat(np.arange(len(own)), self.known[own].list.len().to_numpy())
        ranks = ranks_in_runs(run_starts(owners), len(owners))
        known = _Lookup(owners, names.cast(vocabulary).to_physical().to_numpy(), unknown + 2)
        tiled = tiles.packed(codes, unknown + 1)
        slots = known.slots(
            np.where(ranks < self.common[own][owners], FIRST + ranks, RARE), places[tiles.cell], tiled
        )
        np.copyto(slots, MISSING, where=tiled > unknown)
        counts = tiles.counts(slots, self.slots)
        quotes = _examples(values, slots) if counts[:, UNSEEN].any() else None
        return Summed(counts, np.zeros((len(counts), 0)), slots, quotes)

    @classmethod
    def effect(cls, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return total_variation(before, after)

    def describe(self, before: np.ndarray, after: np.ndarray, quotes: pl.DataFrame) -> Finding:
        first, second = (np.append(0, proportions(side[1:])) for side in (before, after))
        gains = second - first
        if finding := emptied(before, after, np.abs(gains).max()):
            return finding
        is_new = second[UNSEEN] > 2 * first[UNSEEN] and clear_gains(before, after)[UNSEEN] > 0
        is_most = gains[UNSEEN] > np.abs(gains).max() / 2
        if is_most or (is_new and self.effect(before, after) < 4 * gains[UNSEEN]):
            drawn = quotes.group_by("text").agg(pl.len(), pl.min("priority"))
            example = drawn.sort("len", "priority", "text", descending=[True, False, False])["text"].head(1)
            figures = float(first[UNSEEN]), float(second[UNSEEN])
            return Finding("unseen", *figures, names=tuple(example), urgent=bool(is_new))
        # Of two shares that move alike, the one that grew says more.
        slot = 1 + int(np.maximum(gains, -0.8 * gains)[1:].argmax())
        figures = float(first[slot]), float(second[slot])
        if slot < FIRST:
            return Finding("rare" if slot == RARE else "unseen", *figures)
        return Finding("category", *figures, names=(self.known[slot - FIRST],))

    def conditions(self) -> list[tuple[int, int, str]]:
        """The slots that a segment may name."""
        names = dict(enumerate(self.known[: min(int(self.common), SEARCHED)], FIRST))
        names |= {UNSEEN: "(unseen)", MISSING: "(empty)"}
        return [(slot, slot, f"{self.column}={name}") for slot, name in names.items()]

    def distribution(self, before: np.ndarray, after: np.ndarray, quotes: pl.DataFrame) -> Shares:
        sides = np.array([proportions(before), proportions(after)])
        common = sides[:, FIRST : FIRST + int(self.common)]
        drawn = np.sort(np.argsort(-common.max(axis=0), kind="stable")[:DRAWN])
        rest = sides[:, RARE] + np.delete(common, drawn, axis=1).sum(axis=1)
        bins = {self.known[place]: common[:, place] for place in drawn.tolist()}
        bins |= {"(rare)": rest, "(unseen)": sides[:, UNSEEN], "(missing)": sides[:, MISSING]}
        return {name: (pair[0], pair[1]) for name, pair in bins.items()}


@dataclasses.dataclass(frozen=True)
class _Lookup:
    """The pairs of a stream and a code that are known, among codes up to `count`."""

    streams: np.ndarray
    codes: np.ndarray
    count: int

    def slots(self, of_pairs: np.ndarray, streams: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """For `codes` in tiles, each tile of one of `streams`."""
        known = self.streams * self.count + self.codes
        wanted = streams[:, None] * self.count + codes
        size = (int(streams.max(initial=0)) + 1) * self.count
        if size <= 4 * codes.size:  # then filling a plain array is quicker than searching
            dense = np.full(size, UNSEEN, np.int16)
            dense[known] = of_pairs
            return dense.take(wanted)
        order = np.argsort(known)
        return np.append(of_pairs[order], UNSEEN).astype(np.int16)[places_in(known[order], wanted)]


def _examples(values: Values, slots: np.ndarray) -> pl.DataFrame:
    """For each cell, one of its unseen categories at random."""
    tiles = values.tiles
    tile, place = np.nonzero(slots == UNSEEN)
    rows, cell = tiles.rows[tile, place], tiles.cell[tile]
    order = np.argsort(keys_of(cell, values.priorities[rows] >> 4))
    chosen = order[run_starts(cell[order])]
    rows, cell = rows[chosen], cell[chosen]
    columns = [
        values.streams[cell],
        tiles.windows[cell],
        values.cells[rows].cast(pl.String),
        values.priorities[rows] >> 4,
    ]
    return pl.DataFrame(dict(zip(QUOTES, columns, strict=True)), QUOTES)
