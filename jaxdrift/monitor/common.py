"""What the streams of an incident share, that the others do not."""

import functools
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl
import scipy

from jaxdrift.tables.roles.stream_names import keys_of

COVERS = 0.8  # the share of an incident's streams that must have it
CHANCE = 0.05  # that something stands out among streams which were drawn at random
MOST = 3  # things that are named


def marks_of(name: str, keys: Sequence[str]) -> list[str]:
    """A stream's keys and labels, such as "zone=eu-1", and the parts of the rest of its name."""
    known = keys_of(name, keys)
    rest = name.partition("{")[0] if name.endswith("}") else name.split("/", len(known))[-1]
    rest = "" if len(known) == name.count("/") + 1 and not name.endswith("}") else rest
    parts = [word for part in rest.split("/") for word in (part, *re.split(r"[_.: ]", part))]
    return list(dict.fromkeys([*(f"{key}={cell}" for key, cell in known.items()), *filter(None, parts)]))


def _log_chance(hits: int, drawn: int, marked: int, streams: int) -> float:
    """That at least `hits` of `drawn` streams are among the `marked` ones: the hypergeometric tail."""

    def ways(n: int, k: np.ndarray | int) -> np.ndarray:
        return scipy.special.gammaln(n + 1) - scipy.special.gammaln(k + 1) - scipy.special.gammaln(n - k + 1)

    counts = np.arange(hits, min(drawn, marked) + 1)
    return float(
        scipy.special.logsumexp(ways(marked, counts) + ways(streams - marked, drawn - counts))
        - ways(streams, drawn)
    )


class Marks:
    """The streams that have each mark."""

    def __init__(self, names: Sequence[str], keys: Sequence[str]) -> None:
        self.of = {name: marks_of(name, keys) for name in names}
        self.holders: dict[str, set[str]] = {}
        for name, marks in self.of.items():
            for mark in marks:
                self.holders.setdefault(mark, set()).add(name)
        self.sizes = np.array(list(map(len, self.holders.values())))

    def common(self, streams: Sequence[str]) -> str | None:
        """The mark that is least likely by chance, then any that narrows it further. None if none stands out."""
        own = set(streams)
        among: set[str] | None = None
        tries = (self.sizes >= COVERS * len(own)).sum()
        found: list[str] = []
        while len(own) > 1 and len(found) < MOST:
            counts = Counter(mark for name in sorted(own) for mark in self.of[name])
            holders = {
                mark: self.holders[mark] if among is None else self.holders[mark] & among
                for mark, count in counts.items()
                if count >= COVERS * len(streams)
            }
            total = len(self.of if among is None else among)
            chances = {
                mark: _log_chance(counts[mark], len(own), len(each), total) for mark, each in holders.items()
            }
            best = min(chances, key=chances.__getitem__, default=None)
            if best is None or chances[best] > np.log(CHANCE / tries):
                break
            found.append(best)
            among = holders[best]
            own &= among
        return " & ".join(found) or None


_marks = functools.lru_cache(1)(Marks)  # a watcher asks after every update, and its streams seldom change


def with_common(
    incidents: pl.DataFrame, changes: pl.DataFrame, names: Sequence[str], keys: Sequence[str]
) -> pl.DataFrame:
    """`incidents` with their `common`. `names` are all of the fleet's, and `keys` the columns behind them."""
    members = (
        changes.group_by("incident").agg(pl.col("stream").unique()).filter(pl.col("stream").list.len() > 1)
    )
    marks = _marks(tuple(names), tuple(keys)) if len(members) else Marks((), ())
    common = {number: marks.common(streams) for number, streams in members.iter_rows()}
    return incidents.with_columns(
        common=pl.Series(list(map(common.get, incidents["incident"])), dtype=pl.String)
    )
