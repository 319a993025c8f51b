"""A column of categories."""

import dataclasses
import functools
from typing import Self

import numpy as np
import polars as pl

from jaxdrift.models.columns.kind import Column, Rows, clear_gains, emptied, proportions, total_variation
from jaxdrift.models.diagnose.told import Told, shares

MOST_COMMON = 500  # categories with a bin of their own
MOST_RARE = 10_000  # that share one. Any others count as unseen.
DRAWN = 12
SEARCHED = 50  # that a segment may name
RARE, UNSEEN, MISSING = -3, -2, -1  # the last bins


@dataclasses.dataclass
class Categories(Column):
    """Its sums are the count of each common category, and then of rare, unseen and missing ones."""

    name: str
    common: list[str]
    rare: list[str]
    example: str | None = None  # the latest unseen category. It is only quoted, and is no part of any sum.

    @classmethod
    def fit(cls, name: str, cells: pl.Series, windows: pl.Series) -> Self:
        seen = pl.DataFrame({"name": cells, "window": windows}).drop_nulls().group_by("name")
        counts = seen.agg(rows=pl.len(), recurs=pl.min("window") < pl.max("window"))
        # A category that only one window had shows how often an unseen one comes by chance.
        names = counts.filter("recurs").sort("rows", "name", descending=[True, False])["name"].to_list()
        return cls(name, names[:MOST_COMMON], names[MOST_COMMON : MOST_COMMON + MOST_RARE])

    @functools.cached_property
    def _known(self) -> pl.Enum:
        return pl.Enum(self.common + self.rare)

    @property
    def width(self) -> int:
        return len(self.common) + 3

    def codes(self, rows: Rows) -> np.ndarray:
        cells = rows.cells(self.name, pl.String)
        known = cells.cast(self._known, strict=False).to_physical().to_numpy()
        slots = np.fmin(known.astype(float), self.width + RARE).astype(int)
        if known.dtype.kind == "f":  # some are not known
            slots[np.isnan(known)] = self.width + UNSEEN
            slots[cells.is_null().to_numpy()] = self.width + MISSING
        return slots

    def conditions(self) -> list[tuple[int, int, str]]:
        names = dict(enumerate(self.common[:SEARCHED])) | {
            self.width + UNSEEN: "(unseen)",
            self.width + MISSING: "(empty)",
        }
        return [(code, code, f"{self.name}={name}") for code, name in names.items()]

    def sums(self, rows: Rows) -> np.ndarray:
        slots = rows.slots[self.name] = self.codes(rows)
        unseen = np.flatnonzero(slots == self.width + UNSEEN)
        if len(unseen):
            self.example = rows.cells(self.name, pl.String)[int(unseen[-1])]
        return rows.counts(slots, self.width).astype(float)

    def quotes(self) -> str | None:
        return self.example

    def quote(self, quotes: str | None) -> None:
        self.example = quotes or self.example

    def effect(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return total_variation(before, after)

    def describe(self, before: np.ndarray, after: np.ndarray) -> Told:
        first, second = proportions(before[:MISSING]), proportions(after[:MISSING])
        gains = second - first
        if told := emptied(before, after, np.abs(gains).max()):
            return told
        unseen = self.width + UNSEEN
        is_new = second[unseen] > 2 * first[unseen] and clear_gains(before, after)[unseen] > 0
        if gains[unseen] > np.abs(gains).max() / 2 or (
            is_new and self.effect(before, after) < 4 * gains[unseen]
        ):
            example = "" if self.example is None else f", such as `{self.example[:100]}`,"
            return shares(f"share of unseen categories{example}", first[unseen], second[unseen])._replace(
                urgent=bool(is_new)
            )
        # Of two shares that move alike, the one that grew says more.
        slot = int(np.maximum(gains, -0.8 * gains).argmax())
        what = [*(f"`{name}`" for name in self.common), "rare categories", "unseen categories"][slot]
        return shares(f"share of {what}", first[slot], second[slot])

    def distribution(self, before: np.ndarray, after: np.ndarray) -> dict[str, tuple[float, float]]:
        sides = np.array([proportions(before), proportions(after)])
        drawn = np.sort(np.argsort(-sides[:, :RARE].max(axis=0), kind="stable")[:DRAWN])
        rest = np.delete(sides[:, :UNSEEN], drawn, axis=1).sum(axis=1)
        bins = {self.common[slot]: sides[:, slot] for slot in drawn}
        bins |= {"(rare)": rest, "(unseen)": sides[:, UNSEEN], "(missing)": sides[:, MISSING]}
        return {name: (pair[0], pair[1]) for name, pair in bins.items()}
