"""Finding the columns that name a long table's streams."""

import itertools
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.tables.cells.clock_changes import may_repeat
from jaxdrift.tables.roles.names import DESCRIPTION, ID, METRIC, PART, STATUS, named_like

MOST_CANDIDATES = 12
REPEATED = 0.2  # the share of rows that repeat a time, from which a key is looked for
RESOLVED = 0.02  # and the share that a key may leave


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


def _separates(groups: np.ndarray, value: np.ndarray, within: np.ndarray) -> bool:
    """Whether the groups' values lie apart as those of unlike metrics do, inside each of the streams `within`."""
    rows = pl.DataFrame({"group": groups, "value": value, "within": within}).filter(
        pl.col("value").is_finite()
    )
    ranks = rows.select((pl.col("value").rank() - (pl.len() + 1) / 2).over("within")).to_series().to_numpy()
    codes = rows["group"].to_numpy()
    between = (np.bincount(codes, ranks) ** 2 / np.maximum(np.bincount(codes), 1)).sum()
    return len(codes) >= 10 * _count(groups) and bool(between > 0.6 * (ranks**2).sum())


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
        values: The table's columns of values.
    """

    def __init__(
        self, texts: dict[str, Any], wholes: dict[str, Any], times: Any, values: list[np.ndarray]
    ) -> None:
        self.codes = {name: codes_of(column) for name, column in texts.items()}
        self.texts, self.wholes, self.values, self.clock = texts, wholes, values, times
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

    def _codes(self, keys: Any) -> np.ndarray:
        return joined_codes([self.codes[name] for name in keys], self.rows)

    def _streams(self, keys: Any) -> int:
        return _count(self._codes(keys))

    def _resolves(self, keys: Any) -> bool:
        """Whether each stream has one row per time, and not merely because a log has many users or requests."""
        repeats, streams = self._repeats(keys), self._streams(keys)
        if repeats > RESOLVED or (streams > self.rows / 2 and self.steps >= 3):
            return False
        if (
            self.times is None
            or self.rows > 0.5 * self.steps * streams
            or (self.steps < 3 and self.rows < 20)
        ):
            return True
        shares = np.bincount(self._codes(keys)) / self.rows
        together = np.bincount(self.times)
        by_chance = (together * (together - 1) / 2).sum() * (shares**2).sum()
        beyond_chance = by_chance >= 5 and repeats * self.rows < min(by_chance, self.rows - self.steps) / 3
        return (beyond_chance and streams < self.rows) or self._unlike(keys, [])

    def _turns(self, name: str) -> int:
        """How often the column changes, in order of time."""
        order = slice(None) if self.times is None else np.argsort(self.times, kind="stable")
        return int(np.count_nonzero(np.diff(self.codes[name][order])))

    def _unlike(self, keys: Any, beside: list[str]) -> bool:
        """Whether the groups take turns, and lie apart in most columns of values. A status may do so too."""
        groups, within, values = (
            self._codes([*beside, *keys]),
            self._codes(beside),
            self.values[:MOST_CANDIDATES],
        )
        return (
            not any(named_like(STATUS, name) for name in keys)
            and max(map(self._turns, keys), default=0) >= 0.3 * (self.rows - 1)
            and 2 * sum(_separates(groups, value, within) for value in values) > len(values)
        )

    def _names_metrics(self, name: str) -> bool:
        """Whether it is named so, and is not the label of a period, such as a release's tag, or of a few rows."""
        periods = (
            self.times is not None and self.rows >= 20 and self._turns(name) < 2 * _count(self.codes[name])
        )
        sparse = self.texts[name].null_count() > self.rows / 2
        return len(self.values) == 1 and named_like(METRIC, name) and not periods and not sparse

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
            if self.times is None and (named or len(self.values) != 1):
                return named
            # Metrics that are stamped one by one never share a time.
            telling = [name for name in others if self._names_metrics(name) or self._unlike([name], named)]
            return named + telling if len(telling) == 1 else named
        kept = [name for name in self.varied(named) if not self.texts[name].has_nulls()]
        found = self.smallest(others, kept) or self._numbered(kept)
        if found:
            return kept + _best(found)
        metrics = list(filter(self._names_metrics, others))
        if len(metrics) == 1:
            return kept + metrics
        self.doubt = others
        if len(self.values) == 1 and any(self._unlike([name], []) for name in others):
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
        rounds = KeySearch(self.texts, ids, _rounds(self.clock), self.values)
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
