"""A column of free text: its length, its empties and its words."""

import dataclasses
import hashlib
import itertools
from typing import Self

import numpy as np
import polars as pl

from jaxdrift.models.columns.distances import repeats
from jaxdrift.models.columns.kind import Column, Rows, emptied, gains_in_errors, total_variation
from jaxdrift.models.columns.numbers import Numbers
from jaxdrift.models.diagnose.told import Told, numbers

BUCKETS = 4096  # that words are hashed into. Each word has one in two tables, which together tell it from the others.
MOST_WORDS = 50_000  # that can be named: those seen last
NAMED = 6
WORD = r"[\p{Han}\p{Hiragana}\p{Katakana}]|\w{1,40}"  # scripts without spaces go by the character
CLEAR = 3.5  # standard errors by which a word must have become more common
NEW = 4.0  # times its old share, from which a word is as good as a new category


def _lengths(cells: pl.Series) -> np.ndarray:
    lengths = cells.str.len_chars().cast(pl.Float64).to_numpy()
    return np.where(lengths > 0, lengths, np.nan)


def _buckets(words: list[str]) -> np.ndarray:
    """(words, 2). Python's and polars' own hashes differ between runs or releases."""
    digests = b"".join(hashlib.blake2b(word.encode(), digest_size=4).digest() for word in words)
    return np.frombuffer(digests, "<u2").reshape(-1, 2).astype(int) % BUCKETS + [0, BUCKETS]


@dataclasses.dataclass
class Text(Column):
    """Its sums are those of the length, and then for each bucket the texts that have a word in it."""

    name: str
    length: Numbers
    words: dict[str, None] = dataclasses.field(default_factory=dict)  # only quoted, and no part of any sum

    @classmethod
    def fit(cls, name: str, cells: pl.Series, window_rows: float) -> Self:
        return cls(name, Numbers.fit(name, _lengths(cells), window_rows))

    def sums(self, rows: Rows) -> np.ndarray:
        cells = rows.cells(self.name, pl.String)
        words = cells.str.to_lowercase().str.extract_all(WORD).list.unique()
        uses = (
            pl.DataFrame({"place": rows.places, "word": words})
            .explode("word", empty_as_null=True)
            .drop_nulls()
        )
        distinct = uses["word"].unique().sort().to_list()
        self.quote(distinct)
        buckets = _buckets(distinct)[uses["word"].cast(pl.Enum(distinct)).to_physical().to_numpy()]
        slots = uses["place"].to_numpy()[:, None] * 2 * BUCKETS + buckets
        counts = np.bincount(slots.ravel(), minlength=rows.windows * 2 * BUCKETS).reshape(rows.windows, -1)
        return np.hstack([self.length.sums_of(_lengths(cells), rows._replace(slots={})), counts])

    def quotes(self) -> list[str]:
        return list(self.words)

    def quote(self, quotes: list[str]) -> None:
        for word in quotes:
            self.words.pop(word, None)
            self.words[word] = None
        for word in list(itertools.islice(self.words, max(len(self.words) - MOST_WORDS, 0))):
            del self.words[word]

    def _of_length(self, sums: np.ndarray) -> np.ndarray:
        return sums[..., : self.length.width]

    def _of_words(self, sums: np.ndarray) -> np.ndarray:
        return sums[..., self.length.width :]

    def counts(self, sums: np.ndarray) -> np.ndarray:
        return self.length.counts(self._of_length(sums))

    def distance(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        words = repeats(self._of_words(after), self._of_words(before))
        return np.maximum(words, super().distance(before, after))

    def _effects(self, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the length and of the words."""
        length = self.length.effect(self._of_length(before), self._of_length(after))
        return length, total_variation(self._of_words(before), self._of_words(after))

    def effect(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return np.maximum(*self._effects(before, after))

    def evidence(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """A few windows show the words' effect too faintly to date it."""
        return self.distance(before, after)

    def _risen(self, before: np.ndarray, after: np.ndarray) -> dict[str, tuple[float, float]]:
        """The words that have most clearly become more common, with the share of texts that have each."""
        words = sorted(self.words)
        buckets = _buckets(words)
        sizes = [max(self.size(side), 1) for side in (before, after)]
        # Other words may share one of its buckets, so the smaller count is nearer to a word's own.
        first, second = (self._of_words(side)[buckets].min(axis=1) for side in (before, after))
        evidence = gains_in_errors(self._of_words(before), self._of_words(after))[buckets].min(axis=1)
        best = np.argsort(-evidence, kind="stable")[:NAMED]
        return {
            words[at]: (first[at] / sizes[0], second[at] / sizes[1]) for at in best if evidence[at] > CLEAR
        }

    def describe(self, before: np.ndarray, after: np.ndarray) -> Told:
        of_length, of_words = self._effects(before, after)
        if told := emptied(self.counts(before), self.counts(after), max(of_length, of_words) / 2, "empty"):
            return told
        lengths = numbers(
            "mean length", *(self.length.mean(self._of_length(side)) for side in (before, after))
        )
        risen = self._risen(before, after)
        if not risen:
            return lengths
        words = "words that became common: " + ", ".join(f"`{word}`" for word in risen)
        also = f"; {lengths.description}" * bool(of_length > 0.2)
        is_new = any(second > NEW * first for first, second in risen.values())
        return Told(words + also, *next(iter(risen.values())), urgent=is_new)

    def distribution(self, before: np.ndarray, after: np.ndarray) -> dict[str, tuple[float, float]]:
        if self.describe(before, after).description.startswith("words"):
            return self._risen(before, after)
        return self.length.distribution(self._of_length(before), self._of_length(after))
