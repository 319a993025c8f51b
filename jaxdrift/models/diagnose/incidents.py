"""Grouping a log's changes. Those of one model that tell of one event go together, and then those of the fleet."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
import polars as pl

from jaxdrift.lifecycle.incidents import DOUBT, EXAMPLES
from jaxdrift.models.diagnose.told import WORSE
from jaxdrift.models.ledger import PERFORMANCE

SLACK = 3  # windows within which two prompt alarms may date one event differently
OVERLAP = 3  # horizons within which two measures of a model's performance tell of one event
_LEADING = [level.name for level in PERFORMANCE]


def _founders(changes: pl.DataFrame, horizon: int) -> np.ndarray:
    """For each change, the first one of its model's event. `changes` are in order of alarm."""
    began, time, interval = (changes[name].to_numpy() for name in ("began_time", "time", "interval"))
    ended = changes["ended_time"].fill_null(np.inf).to_numpy()
    of_performance = changes["own_name"].is_in(_LEADING).to_numpy()
    streams = changes["stream"].to_numpy()
    reach = np.minimum(SLACK * interval + DOUBT * (time - began), horizon * interval)
    founders = np.arange(len(changes))
    rows_of: dict[str, list[int]] = defaultdict(list)
    for row, (model, number) in enumerate(changes["model", "incident"].iter_rows()):
        earlier = np.array(rows_of[model], int)
        rows_of[model].append(row)
        apart = np.abs(began[founders[earlier]] - began[row])
        overlaps = of_performance[row] & of_performance[earlier] & (ended[earlier] > began[row])
        overlaps &= np.abs(began[earlier] - began[row]) <= OVERLAP * horizon * interval[row]
        near = (overlaps | (apart <= np.maximum(reach[row], reach[earlier]))) & (
            streams[earlier] != streams[row]
        )
        if near.any() and not number:
            founders[row] = founders[earlier[np.where(near, apart * ~overlaps, np.inf).argmin()]]
    return founders


def numbered(
    changes: pl.DataFrame, horizon: int, numbers_of: Callable[[pl.DataFrame], np.ndarray]
) -> pl.DataFrame:
    """`changes` in order of alarm, each with its `incident`. `numbers_of` groups the founders across the fleet."""
    changes = changes.sort("time", "stream", maintain_order=True)
    founders, founder = np.unique(_founders(changes, horizon), return_inverse=True)
    return changes.with_columns(incident=numbers_of(changes[founders])[founder])


def is_worse() -> pl.Expr:
    """Of changes: a fall in a model's performance that has not passed."""
    return pl.col("description").str.ends_with(WORSE) & (pl.col("outcome") != "passed")


def worse_first(incidents: pl.DataFrame, changes: pl.DataFrame) -> pl.DataFrame:
    """A model that has got worse matters more than any number of columns that have moved."""
    order = pl.col("own_name").replace_strict(_LEADING, range(len(_LEADING)), default=len(_LEADING))
    worse = changes.filter(is_worse()).sort(order, -pl.col("size"), nulls_last=True, maintain_order=True)
    worse = worse.group_by("incident", maintain_order=True).agg(worse="stream").with_row_index("rank")
    ranked = incidents.join(worse, "incident", "left", maintain_order="left")
    examples = pl.concat_list(pl.col("worse").fill_null([]), "examples").list.unique(maintain_order=True)
    ranked = ranked.sort("rank", nulls_last=True, maintain_order=True)
    return ranked.with_columns(examples=examples.list.head(EXAMPLES)).drop("rank", "worse")
