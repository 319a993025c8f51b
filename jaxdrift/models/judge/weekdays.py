"""Comparing a column's window with those like it, where its reference shows that weekdays or hours differ.

A *pool* is the reference's windows at some part of a cycle, such as the weekend. A window is *adjusted* by how its
pool differs from the whole reference, and can then be compared with any other.
"""

from typing import NamedTuple

import numpy as np

from jaxdrift.lifecycle.segments import Span
from jaxdrift.models.judge.cycles import Cycle, Shape, cycles_of
from jaxdrift.models.options import ModelOptions
from jaxdrift.models.state import Group
from jaxdrift.models.table import Table, keys_of, places_in


class Pooling(NamedTuple):
    cycle: Cycle
    shape: Shape

    def pools_of(self, windows: np.ndarray) -> np.ndarray:
        return self.shape.pools[self.cycle.slots_of(windows)]


def poolings_of(options: ModelOptions) -> list[Pooling]:
    """The simplest first. A stream's `Uses.pooling` is a place among these, or -1."""
    return [Pooling(cycle, shape) for cycle in cycles_of(options) for shape in cycle.shapes]


def pooled(group: Group, rows: np.ndarray, pooling: Pooling) -> Table:
    """The sums of some `rows` of the table, with each pool in the place of a window."""
    own = group.table.take(rows)
    return Table.of(keys_of(pooling.pools_of(own.windows), own.streams), own.counts, own.totals)


def adjusted(group: Group, options: ModelOptions, rows: np.ndarray, is_part: bool = False) -> np.ndarray:
    """The sums of some `rows` of the table. A row that `is_part` of its pool is left out of it."""
    kind, own = group.kind, group.table.take(rows)
    sums, poolings = own.sums(), poolings_of(options)
    for number in np.unique(group.uses.pooling[own.streams]).tolist():
        if number < 0:
            continue
        some = np.flatnonzero(group.uses.pooling[own.streams] == number)
        streams = own.streams[some]
        places = places_in(group.pools.keys, keys_of(poolings[number].pools_of(own.windows[some]), streams))
        like = group.pools.sums(places) - is_part * sums[some]
        whole = group.reference.sums(places_in(group.reference.keys, streams)) - is_part * sums[some]
        is_known = (places >= 0) & (kind.size(like) > 0)
        whole, like = (each / kind.size(each).clip(1)[:, None] for each in (whole, like))
        sums[some] = kind.possible(sums[some] + (is_known * kind.size(sums[some]))[:, None] * (whole - like))
    return sums


def reference_like(group: Group, options: ModelOptions, stream: int, span: Span) -> np.ndarray:
    """A stream's reference, with its weekdays or hours in the proportions of a `span`."""
    pooling = poolings_of(options)[group.uses.pooling[stream]]
    slots = np.bincount(pooling.shape.pools)
    weights = np.bincount(pooling.pools_of(np.arange(*span)), minlength=len(slots)) / slots
    places = places_in(group.pools.keys, keys_of(np.arange(len(slots)), stream))
    return (weights / weights.max() * (places >= 0)) @ group.pools.sums(places)
