"""Grouping changes that began together.

Each change is placed when its first alarm comes, from the changes that have alarmed by then. So later rows never
move it to another incident.
"""

import hashlib

import numpy as np
import polars as pl
from scipy.special import pdtrc

from jaxdrift.monitor.changes import KINDS, Table

LEVEL = 0.01  # the chance that a change with no common cause is put with others
VOTERS = 64  # the latest changes, among which one looks for its incident
EXAMPLES = 3
LARGEST, LONGEST = 10, 10  # the size and the length in horizons beyond which a change weighs no more


def _number(name: str, index: int, kind: int) -> int:
    """48 bits, which JSON and spreadsheets keep exactly."""
    text = f"{index} {kind} {name}".encode(errors="surrogatepass")
    return int.from_bytes(hashlib.blake2b(text, digest_size=6).digest())


def incident_numbers(table: Table, names: list[str], slack: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """For each change in `table`, which is in order of alarm, the number of its incident.

    Args:
        slack: For each change, the time within which even a prompt alarm cannot date it.
        rate: For each change, the fleet's rate of changes by chance when it alarmed.
    """
    time, began, place = table["time"], table["began_time"], table["place"]
    reach = slack + 0.75 * (time - began)  # a change that took long to find is dated less well
    first, last = np.searchsorted(time, began - reach), np.searchsorted(time, time, "right")
    others = last - first - 1
    crowded = (others > 0) & (pdtrc(np.maximum(others - 1, 0), rate * (time - began + reach)) < LEVEL)

    # Too few changes for a crowd may still have begun too closely for chance, and in the same direction.
    close = (LEVEL / np.maximum(rate, 1e-300) - table["interval"]) / 2

    founders = np.arange(len(time))
    for row in np.flatnonzero(crowded | ((others > 0) & (close >= 0))).tolist():
        earlier = np.arange(max(first[row], row - VOTERS), row)
        apart = np.abs(began[earlier] - began[row])
        near = apart <= np.maximum(reach[row], np.minimum(reach[earlier], 3 * reach[row]))
        near &= crowded[row] | ((apart <= close[row]) & (table["kind"][earlier] == table["kind"][row]))
        voters = founders[earlier[near & (place[earlier] != place[row])]]
        if len(voters):
            candidates, votes = np.unique(voters, return_counts=True)
            founders[row] = candidates[::-1][votes[::-1].argmax()]
    known, inverse = np.unique(founders, return_inverse=True)
    numbers = [_number(names[place[row]], table["index"][row], table["kind"][row]) for row in known.tolist()]
    return np.array(numbers, np.int64)[inverse]


def change_frame(table: Table, names: list[str]) -> pl.DataFrame:
    """The judged changes, with the "weight" that each gives its incident, and with times still as numbers."""
    size = np.minimum(np.nan_to_num(table["size"], nan=3.0), LARGEST)
    weight = size * np.clip(table["length"], 0.1, LONGEST) * np.where(table["outcome"] == "passed", 1e-3, 1)
    return pl.DataFrame(
        [
            pl.Series("stream", [names[place] for place in table["place"].tolist()], pl.String),
            pl.Series("change", KINDS[table["kind"]].tolist(), pl.String),
            *(pl.Series(name, table[name]) for name in ("began", "began_time")),
            pl.Series("outcome", table["outcome"].tolist(), pl.String),
            *(
                pl.Series(name, table[name], nan_to_null=True)
                for name in ("ended_time", "before", "after", "size")
            ),
            pl.Series("incident", table["incident"]),
            pl.Series("weight", weight),
        ]
    )


def incident_frame(changes: pl.DataFrame) -> pl.DataFrame:
    """A row for each incident of `change_frame`: the heaviest first, and those that passed last."""
    outcome = pl.col("outcome")
    heaviest = changes.sort(["weight", "size", "stream"], descending=[True, True, False], nulls_last=True)
    heaviest = heaviest.with_columns(
        kind_weight=pl.col("weight").round(9).sum().over("incident", "change").round(7)
    )
    commonest = pl.col("change").get(pl.col("kind_weight").arg_max())
    typical = pl.col("kind_weight") == pl.col("kind_weight").max()
    grouped = heaviest.group_by("incident", maintain_order=True).agg(
        pl.col("began_time").filter(typical).quantile(0.5, "lower"),
        outcome=pl.coalesce(
            pl.when((outcome == name).any()).then(pl.lit(name)) for name in ("lasting", "open", "passed")
        ),
        streams=pl.col("stream").n_unique().cast(pl.Int64),
        change=commonest,
        size=pl.col("size").filter(typical).median(),
        examples=pl.col("stream").unique(maintain_order=True).head(EXAMPLES),
        weight=pl.col("weight").sum().round(9),
    )
    return grouped.sort([outcome == "passed", "weight"], descending=[False, True], maintain_order=True).drop(
        "weight"
    )
