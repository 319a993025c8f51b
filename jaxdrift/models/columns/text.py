"""Columns of free text: their length, their empties and their words."""

import dataclasses
import hashlib
from typing import Self

import jax
import numpy as np
import polars as pl

from jaxdrift.models.columns.bins import SLOTS
from jaxdrift.models.columns.distances import Array, library_of, repeats
from jaxdrift.models.columns.kind import (
    QUOTES,
    Kind,
    Shares,
    Summed,
    Values,
    emptied,
    gains_in_errors,
    total_variation,
)
from jaxdrift.models.columns.numbers import Numbers, summed
from jaxdrift.report.findings import Finding

BUCKETS = 4096  # that words are hashed into. Each word has one in two tables, which together tell it from the others.
MOST_WORDS = 50_000  # that can be named: those seen last
NAMED = 6
WORD = r"[\p{Han}\p{Hiragana}\p{Katakana}]|\w{1,40}"  # scripts without spaces go by the character
CLEARLY_RISEN = 3.5  # standard errors by which a word must have become more common
NEW = 4.0  # times its old share, from which a word is as good as a new category
LENGTH_TOO = 0.2  # the effect from which the length is told beside the words
WORDS = slice(SLOTS, SLOTS + 2 * BUCKETS)


def lengths_of(cells: pl.Series) -> np.ndarray:
    lengths = cells.str.len_chars().cast(pl.Float64).to_numpy()
    return np.where(lengths > 0, lengths, np.nan)


def _buckets(words: list[str]) -> np.ndarray:
    """(words, 2). Python's and polars' own hashes differ between runs or releases."""
    digests = b"".join(hashlib.blake2b(word.encode(), digest_size=4).digest() for word in words)
    return np.frombuffer(digests, "<u2").reshape(-1, 2).astype(int) % BUCKETS + [0, BUCKETS]


def _of_length(sums: np.ndarray) -> np.ndarray:
    return np.concatenate([sums[..., : WORDS.start], sums[..., WORDS.stop :]], axis=-1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Text(Kind):
    """The sums are those of the length. Between its counts and its totals are the texts with a word in each bucket."""

    length: Numbers

    totals = Numbers.totals

    @property
    def slots(self) -> int:
        return WORDS.stop

    @classmethod
    def blank(cls, slots: int) -> Self:
        return cls.by_length(Numbers.blank())

    @classmethod
    def by_length(cls, length: Numbers) -> Self:
        return cls(length.model, length.column, length)

    def summarise(self, values: Values) -> Summed:
        cells, tiles = values.cells.cast(pl.String), values.tiles
        length = summed(self.length.binning, lengths_of(cells), values)[0]
        tile, place = np.nonzero(tiles.rows >= 0)
        words = cells[tiles.rows[tile, place]].str.to_lowercase().str.extract_all(WORD).list.unique()
        uses = pl.DataFrame({"cell": tiles.cell[tile], "text": words}).explode("text", empty_as_null=True)
        uses = uses.drop_nulls().group_by("cell", "text").len()
        cell = uses["cell"].to_numpy()
        distinct = uses["text"].unique()
        buckets = _buckets(distinct.to_list())[uses["text"].cast(pl.Enum(distinct)).to_physical().to_numpy()]
        counts = np.zeros((len(tiles.keys), WORDS.stop), np.int32)
        counts[:, : WORDS.start] = length.counts
        np.add.at(
            counts, (cell[:, None], WORDS.start + buckets), uses["len"].to_numpy().astype(np.int32)[:, None]
        )
        quotes = uses.select("text", stream=values.streams[cell], window=tiles.windows[cell], priority=0)
        return Summed(counts, length.totals, quotes=self.thinned(quotes.select(*QUOTES).cast(QUOTES), None))

    @staticmethod
    def quotes_between(quotes: pl.DataFrame, first: int, stop: int) -> pl.DataFrame:
        return quotes.filter(pl.col("window") >= first)

    @staticmethod
    def thinned(quotes: pl.DataFrame, is_wanted: np.ndarray | None) -> pl.DataFrame:
        """Each word once, with the last window that had it."""
        latest = quotes.group_by("stream", "text").agg(pl.max("window"), pl.max("priority")).select(*QUOTES)
        if len(latest) <= MOST_WORDS:
            return latest
        latest = latest.sort("window", "text", descending=True)
        return latest.filter(pl.int_range(pl.len()).over("stream") < MOST_WORDS)

    @staticmethod
    def bins(sums: Array) -> Array:
        return sums[..., :SLOTS]

    @classmethod
    def distance(cls, before: Array, after: Array) -> Array:
        words = repeats(after[..., WORDS], before[..., WORDS])
        return library_of(words).maximum(words, Numbers.distance(before, after))

    @classmethod
    def effect(cls, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return np.maximum(
            Numbers.effect(before, after), total_variation(before[..., WORDS], after[..., WORDS])
        )

    @classmethod
    def evidence(cls, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """A few windows show the words' effect too faintly to date it."""
        return np.asarray(cls.distance(cls.possible(before), cls.possible(after)))

    def means(self, streams: np.ndarray, sums: np.ndarray) -> np.ndarray:
        return self.length.means(streams, _of_length(sums))

    def _risen(self, before: np.ndarray, after: np.ndarray, quotes: pl.DataFrame) -> Shares:
        """The words that have most clearly become more common, with the share of texts that have each."""
        words = quotes["text"].unique().sort().to_list()
        buckets = _buckets(words)
        # Other words may share one of its buckets, so the smaller count is nearer to a word's own.
        first, second = (
            side[WORDS][buckets].min(axis=1) / max(self.size(side), 1) for side in (before, after)
        )
        evidence = gains_in_errors(before[WORDS], after[WORDS])[buckets].min(axis=1)
        best = np.argsort(-evidence, kind="stable")[:NAMED]
        return {
            words[at]: (float(first[at]), float(second[at])) for at in best if evidence[at] > CLEARLY_RISEN
        }

    def describe(self, before: np.ndarray, after: np.ndarray, quotes: pl.DataFrame) -> Finding:
        if finding := emptied(
            self.bins(before), self.bins(after), float(self.effect(before, after)) / 2, "empty"
        ):
            return finding
        length = Finding("length", self.length.mean(_of_length(before)), self.length.mean(_of_length(after)))
        risen = self._risen(before, after, quotes)
        if not risen:
            return length
        return Finding(
            "words",
            *next(iter(risen.values())),
            names=tuple(risen),
            urgent=any(second > NEW * first for first, second in risen.values()),
            also=length if Numbers.effect(before, after) > LENGTH_TOO else None,
        )

    def distribution(self, before: np.ndarray, after: np.ndarray, quotes: pl.DataFrame) -> Shares:
        if self.describe(before, after, quotes).what == "words":
            return self._risen(before, after, quotes)
        return self.length.distribution(before, after, quotes)
