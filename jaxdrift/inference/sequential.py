"""The driver of permutation tests: count the arrangements that reach the observed statistic, and stop when decided.

Stopping follows Besag and Clifford (1991). A test may count several statistics, of which the first decides, and two
tails, of which the rarer decides.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

TAILS = {"greater": (1,), "less": (-1,), "two-sided": (1, -1)}
TIES = {
    4: 3e-5,
    8: 1e-11,
}  # by a float's bytes: statistics that are equal on paper differ by less than this share


class Hits(NamedTuple):
    """Of one round of arrangements."""

    counts: (
        Any  # (tests, statistics, tails, steps); a step is one arrangement, or several if no test may stop
    )
    drawn: int


def reaching(observed: Any, null: Any, alternative: str = "greater", xp: Any = np) -> Any:
    """Which of `null` (..., arrangements) reach `observed` (...), as (..., tails, arrangements).

    `xp` is NumPy or JAX's. A statistic that is NaN counts as reaching, which errs toward a large p-value.
    """
    sizes = xp.abs(null)
    typical = xp.sum(sizes, axis=-1, where=sizes < np.inf) / max(null.shape[-1], 1)
    scale = xp.maximum(xp.where(xp.isfinite(observed), xp.abs(observed), 0), typical)
    tolerance = TIES.get(null.dtype.itemsize, TIES[4]) * scale
    short = [
        null < (observed - tolerance)[..., None] if tail > 0 else null > (observed + tolerance)[..., None]
        for tail in TAILS[alternative]
    ]
    return ~xp.stack(short, axis=-2)


class Tally(NamedTuple):
    reached: Any  # (tests, statistics, tails)
    drawn: Any  # (tests,)

    @classmethod
    def zeros(cls, tests: int, statistics: int = 1, alternative: str = "greater") -> "Tally":
        return cls(np.zeros((tests, statistics, len(TAILS[alternative])), int), np.zeros(tests, int))

    def decided(self, stop_after: int | None) -> Any:
        return self.reached[:, 0].min(axis=1) >= (stop_after or np.inf)

    def after(self, hits: Hits, stop_after: int | None, xp: Any = np) -> "Tally":
        """With `hits` counted, up to the one that decides each test."""
        if not stop_after:
            return Tally(self.reached + hits.counts.sum(axis=3), self.drawn + hits.drawn)
        before = self.reached[:, 0, :, None] + xp.cumsum(hits.counts[:, 0], axis=2) - hits.counts[:, 0]
        taken = before.min(axis=1) < stop_after
        return Tally(
            self.reached + (hits.counts & taken[:, None, None]).sum(axis=3), self.drawn + taken.sum(axis=1)
        )

    def pvalues(self, stop_after: int | None, exact: bool = False, xp: Any = np) -> Any:
        """(tests, statistics). Arrangements that are `exact` are all that there are, the observed one among them."""
        reached, drawn = self.reached.min(axis=2), self.drawn[:, None]
        complete = self.decided(stop_after)[:, None] & (np.arange(reached.shape[1]) == 0)[None] | exact
        one_tail = xp.where(complete, reached / xp.maximum(drawn, 1), (1 + reached) / (1 + drawn))
        return xp.minimum(one_tail * self.reached.shape[2], 1)


def drive(tally: Tally, rounds: Iterable[Callable[[np.ndarray], Hits]], stop_after: int | None) -> None:
    """Add each round's hits to `tally`, until every test is decided. A round is given the tests that are not."""
    for draw in rounds:
        active = np.flatnonzero(~tally.decided(stop_after))
        if not len(active):
            return
        counted = Tally(tally.reached[active], tally.drawn[active]).after(draw(active), stop_after)
        tally.reached[active] = counted.reached
        tally.drawn[active] = counted.drawn


class Plan(NamedTuple):
    """How many arrangements a test takes, and how it counts them."""

    permutations: int
    stop_after: int | None = None
    alternative: str = "greater"
    exact: bool = False  # whether the design gives every arrangement once
    keep_null: bool = False
    foreseen: bool = False  # whether the statistic is compiled for the arrangements that the host draws


class Null(NamedTuple):
    """For each test."""

    observed: Any
    pvalue: Any
    drawn: Any
    statistics: Any  # (tests, permutations), or None
    parts: Any  # (tests, parts): the p-values of the statistics after the first
