"""Grouping changes that began together. Pure: changes in, groups out.

A change is placed once, from the changes that had alarmed by its own first alarm, and keeps that number.
"""

import hashlib
from typing import Protocol

import numpy as np
import polars as pl
import scipy

CHANCE = 0.01  # the chance that a change with no common cause is put with others
VOTERS = 64  # the latest changes, among which one looks for its incident
DOUBT = 0.75  # the share of the time that a change took to find, by which its date may be off
EXAMPLES = 3
LARGEST, LONGEST = 10, 10  # the size and the length in horizons beyond which a change weighs no more
UNKNOWN_SIZE = 3.0  # for a change that has none
PASSED_WEIGHT = 1e-3


class Beginnings(Protocol):
    """What is known of some changes at their first alarms, with an array for each field."""

    @property
    def place(self) -> np.ndarray: ...  # of the stream, among the names
    @property
    def kind(self) -> np.ndarray: ...
    @property
    def row(self) -> np.ndarray: ...  # the alarm's index in its stream
    @property
    def time(self) -> np.ndarray: ...
    @property
    def began_time(self) -> np.ndarray: ...
    @property
    def interval(self) -> np.ndarray: ...  # between the stream's observations
    @property
    def incident(self) -> np.ndarray: ...  # 0 until it is given


def _number(name: str, row: int, kind: int) -> int:
    """48 bits, which JSON and spreadsheets keep exactly."""
    text = f"{row} {kind} {name}".encode(errors="surrogatepass")
    return int.from_bytes(hashlib.blake2b(text, digest_size=6).digest())


def incident_numbers(
    changes: Beginnings, names: list[str], slack: np.ndarray, rate: np.ndarray
) -> np.ndarray:
    """The incident of each of `changes`, which are in order of alarm. One that has a number keeps it.

    Args:
        slack: For each change, the time within which even a prompt alarm cannot date it.
        rate: For each change, the fleet's rate of such changes by chance when it alarmed.
    """
    time, began = changes.time, changes.began_time
    reach = slack + DOUBT * (time - began)
    first = np.searchsorted(time, began - reach)
    last = np.searchsorted(time, time, "right")
    others = last - first - 1
    crowded = (others > 0) & (
        scipy.special.pdtrc(np.maximum(others - 1, 0), rate * (time - began + reach)) < CHANCE
    )
    # Too few changes for a crowd may still have begun too closely for chance, and in the same direction.
    # `close` is the gap between beginnings that chance would seldom give.
    close = (CHANCE / np.maximum(rate, 1e-300) - changes.interval) / 2
    may_join = crowded | ((others > 0) & (close >= 0))

    # An incident's founder is its first change. A new change joins the founder that most of its neighbours have.
    numbers = changes.incident.copy()
    known, first_rows, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    founders = np.where(known[inverse] > 0, first_rows[inverse], np.arange(len(time)))
    for row in np.flatnonzero(numbers == 0).tolist():
        if may_join[row]:
            around = np.arange(max(first[row], row - VOTERS), min(last[row], row + VOTERS))
            around = around[(numbers[around] > 0) & (changes.place[around] != changes.place[row])]
            apart = np.abs(began[around] - began[row])
            near = apart <= np.maximum(reach[row], np.minimum(reach[around], 3 * reach[row]))
            near &= crowded[row] | ((apart <= close[row]) & (changes.kind[around] == changes.kind[row]))
            if near.any():
                candidates, votes = np.unique(founders[around[near]], return_counts=True)
                founders[row] = candidates[::-1][votes[::-1].argmax()]
        numbers[row] = numbers[founders[row]] or _number(
            names[changes.place[row]], changes.row[row], changes.kind[row]
        )
    return numbers


def incident_frame(changes: pl.DataFrame) -> pl.DataFrame:
    """A row for each incident: the heaviest first, and those that passed last.

    Args:
        changes: As `Monitor.changes` gives them, with each one's "rank" and "length" from its `Figures`.
    """
    passed = pl.col("outcome") == "passed"
    rank = pl.col("rank").fill_nan(UNKNOWN_SIZE)
    # An outage that is going on must not wait to grow old before it comes first.
    pressing = (pl.col("outcome") == "open") & (pl.col("kind") == "sudden")
    length = pl.col("length").clip(pl.when(pressing).then(1).otherwise(0.1), LONGEST)
    weight = rank.clip(upper_bound=LARGEST) * length
    weighed = changes.with_columns(
        rank=rank, weight=weight * pl.when(passed).then(PASSED_WEIGHT).otherwise(1)
    )
    largest = weighed.sort([passed, pl.col("rank").round(9), "stream"], descending=[False, True, False])
    largest = largest.with_columns(
        kind_weight=pl.col("weight").round(9).sum().over("incident", "change").round(7)
    )
    commonest = pl.col("change").get(pl.col("kind_weight").arg_max())
    typical = pl.col("change") == commonest
    grouped = largest.group_by("incident", maintain_order=True).agg(
        pl.col("began_time").filter(typical).quantile(0.5, "lower"),
        outcome=_first_among("outcome", ["lasting", "open", "passed"]),
        streams=pl.col("stream").n_unique().cast(pl.Int64),
        change=commonest,
        size=pl.col("size").filter(typical).median(),
        examples=pl.col("stream").unique(maintain_order=True).head(EXAMPLES),
        kind=_first_among("kind", ["sudden", "drift"]),
        weight=pl.col("weight").sum().round(9),
    )
    return grouped.sort([passed, "weight"], descending=[False, True], maintain_order=True).drop("weight")


def _first_among(column: str, words: list[str]) -> pl.Expr:
    return pl.coalesce(pl.when((pl.col(column) == word).any()).then(pl.lit(word)) for word in words)
