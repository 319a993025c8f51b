"""Finding the columns that name a long table's streams."""

import itertools
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.tables.clock_changes import may_repeat
from jaxdrift.tables.names import DESCRIPTION, ID, METRIC, PART, named_like

MOST_CANDIDATES = 12
REPEATED, RESOLVED = (
    0.2,
    0.02,
)  # shares of rows that repeat a time: that call for a key, and that a key may leave


def codes_of(column: Any) -> np.ndarray:
    """A column of text, or of numbers, as 0, 1, 2, ... An empty cell is one more value."""
    return pl.Series("", column).rank("dense").fill_null(0).to_numpy().astype(np.int64)


def joined_codes(columns: list[np.ndarray], rows: int) -> np.ndarray:
    total = np.zeros(rows, np.int64)
    for number, codes in enumerate(columns):
        total = codes_of(total * (codes.max(initial=0) + 1) + codes) if number else codes
    return total


def _count(codes: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(codes)))


def _rounds(times: np.ndarray) -> np.ndarray:
    """A number for each round of readings: times that are close beside the usual wait are one."""
    distinct, codes = np.unique(np.nan_to_num(times), return_inverse=True)
    gaps = np.diff(distinct)
    waits = np.sort(gaps)
    usual = waits[np.searchsorted(np.cumsum(waits), waits.sum() / 2)] if len(gaps) else 0
    return np.r_[0, np.cumsum(gaps > usual / 5)][codes]


def _separates(codes: np.ndarray, value: np.ndarray, times: np.ndarray | None) -> bool:
    """Whether the groups take turns, and their values lie apart as those of unlike metrics do."""
    known, in_time = np.isfinite(value), codes if times is None else codes[np.argsort(times, kind="stable")]
    if known.sum() < 10 * _count(codes) or (np.diff(in_time) != 0).mean() < 0.3:
        return False
    ranks, codes = pl.Series(value[known]).rank().to_numpy(), codes[known]
    ranks = ranks - ranks.mean()
    between = (np.bincount(codes, ranks) ** 2 / np.maximum(np.bincount(codes), 1)).sum()
    return bool(between > 0.6 * (ranks**2).sum())


def _best(found: list[list[str]]) -> list[str]:
    """Of keys that would each do, the one whose names say that it is meant."""
    plain = [keys for keys in found if not any(named_like(DESCRIPTION, name) for name in keys)] or found
    best = [keys for keys in plain if any(named_like(METRIC, name) for name in keys)] or plain
    if len(best) > 1:
        listed = ", ".join(" + ".join(map(repr, keys)) for keys in best[:8])
        raise ValueError(
            f"it has several rows per time, and each of {listed} could name the streams; choose with --stream"
        )
    return best[0]


class KeySearch:
    """Looks for the key that gives each stream one row per time.

    Args:
        texts: The columns of text or of ids that may be keys.
        wholes: Columns of whole numbers, which are keys only if nothing else will do.
        times: Each row's time, or None.
        value: The table's one column of values, or None if it has several.
    """

    def __init__(self, texts: dict[str, Any], wholes: dict[str, Any], times: Any, value: Any) -> None:
        self.codes = {name: codes_of(column) for name, column in texts.items()}
        self.texts, self.wholes, self.value, self.clock = texts, wholes, value, times
        self.rows = len(next(iter([*texts.values(), *wholes.values()]), ()))
        self.times = None if times is None else codes_of(times)
        self.doubt: list[str] = []  # candidates of which none would do
        if times is not None and self.rows:
            twice = may_repeat(times) & (times > 1e14)
            self.counted = ~twice if twice.mean() < 0.9 else np.ones(self.rows, bool)

    def _repeats(self, keys: Any) -> float:
        """The share of rows whose stream has had their time already."""
        if self.times is None or not self.rows:
            return 0.0
        codes = joined_codes([self.times, *(self.codes[name] for name in keys)], self.rows)[self.counted]
        return 1 - _count(codes) / len(codes)

    def _streams(self, keys: Any) -> int:
        return _count(joined_codes([self.codes[name] for name in keys], self.rows))

    def _resolves(self, keys: Any) -> bool:
        return self._repeats(keys) <= RESOLVED and (self._streams(keys) <= self.rows / 2 or self.steps < 3)

    @property
    def steps(self) -> int:
        return self.rows if self.times is None else _count(self.times)

    def smallest(self, names: list[str], beside: list[str]) -> list[list[str]]:
        """The shortest lists of `names` that resolve the table together with `beside`."""
        if self._repeats(beside + names) <= RESOLVED:
            for size in sorted({1, 2, 3, len(names)}):
                found = [
                    list(keys)
                    for keys in itertools.combinations(names, size)
                    if self._resolves([*beside, *keys])
                ]
                if found:
                    return found
        return []

    def varied(self, names: Any) -> list[str]:
        most = self.rows if self.steps < 3 else self.rows / 2
        return [name for name in names if 1 < _count(self.codes[name]) <= most][:MOST_CANDIDATES]

    def keys(self, named: list[str]) -> list[str]:
        """The key, given the columns `named` like one. A ValueError lists the candidates if it is not clear."""
        others = self.varied(name for name in self.texts if name not in named)
        if self._repeats(named) < REPEATED:
            if found := self._by_rounds(others, named):
                return named + _best(found)
            if self.value is None or (self.times is None and named):
                return named
            # Metrics that are stamped one by one never share a time.
            telling = [
                n
                for n in others
                if named_like(METRIC, n) or (not named and _separates(self.codes[n], self.value, self.times))
            ]
            return named + telling if len(telling) == 1 else named
        kept = [name for name in self.varied(named) if not self.texts[name].has_nulls()]
        found = self.smallest(others, kept) or self._numbered(kept)
        if found:
            return kept + _best(found)
        metrics = [name for name in others if named_like(METRIC, name)]
        if len(metrics) == 1 and self.value is not None:
            return kept + metrics
        self.doubt = others
        if self.value is not None and any(
            _separates(self.codes[name], self.value, self.times) for name in others
        ):
            raise ValueError(
                f"it has several rows per time, and none of {', '.join(map(repr, named + others))} gives each stream "
                "just one; name the streams with --stream, or take the rows as they are with --exclude"
            )
        return named

    def _by_rounds(self, others: list[str], named: list[str]) -> list[list[str]]:
        """The keys of streams that are all read in each round, a moment apart."""
        if self.clock is None or not (others or self.wholes):
            return []
        # Whole numbers that merely take turns may be a metric, so here they must be named like an id.
        ids = {
            name: column
            for name, column in self.wholes.items()
            if named_like(ID, name) or named_like(PART, name)
        }
        rounds = KeySearch(self.texts, ids, _rounds(self.clock), self.value)
        if rounds.steps < 10 or rounds._repeats(named) < REPEATED:
            return []
        found = rounds.smallest(others, named) or rounds._numbered(named)
        return [keys for keys in found if self.rows >= 0.8 * rounds.steps * rounds._streams(named + keys)]

    def _numbered(self, beside: list[str]) -> list[list[str]]:
        """A column such as a GPU's number, which takes the same few values at every time."""
        found = []
        for name in list(self.wholes)[:MOST_CANDIDATES] if self.steps >= 4 else ():
            self.codes[name] = codes_of(self.wholes[name])
            if _count(self.codes[name]) <= 1.5 * self.rows / self.steps and not self._repeats(
                [*beside, name]
            ):
                found.append([name])
        return found
