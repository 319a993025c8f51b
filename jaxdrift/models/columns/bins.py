"""Putting numbers in bins that a reference has set."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdrift.models.columns.tiles import CALL_VALUES, Tiles, in_calls
from jaxdrift.tables.cells.kinds import UNREADABLE

QUANTILES = np.linspace(0, 1, 101)
ROWS_IN_A_BIN = 12  # of a usual window
FEWEST_BINS, MOST_BINS = 4, 14
# Further edges on each side of the reference's range, in interquartile ranges. Without them, a column that had
# left that range could move on unseen.
OUTER = 0.5 * 1.6 ** np.arange(12)
LEAST = len(OUTER)  # the edge that lies just below the reference's least value
EDGES = 2 * len(OUTER) + MOST_BINS + 1
SLOTS = EDGES + 2  # the first is of missing values


@jax.jit
def slots_of(values: jax.Array, edges: jax.Array) -> jax.Array:
    """For `values` (tiles, rows), 1 more than the `edges` (tiles, edges) that lie below each; 0 for NaN.

    With so few edges, comparing with each in turn is several times as fast as a search or a reduction.
    """
    slots = (values == values).astype(jnp.int32)
    for edge in range(edges.shape[1]):
        slots += values > edges[:, edge, None]
    return slots.astype(jnp.uint8)


class Bins(NamedTuple):
    """For each stream. A bin takes in its upper edge."""

    edges: np.ndarray  # (streams, EDGES), padded with infinity
    centre: np.ndarray  # Values are measured from this and in this unit, or float32 would lose 1e9 + 0.5.
    unit: np.ndarray

    @classmethod
    def around(cls, inner: np.ndarray, quantiles: np.ndarray) -> "Bins":
        """From distinct `inner` edges that span the reference, and that are padded with infinity."""
        unit = unit_of(quantiles)
        highest = inner.max(axis=1, where=np.isfinite(inner), initial=-np.inf, keepdims=True)
        beyond = unit[:, None] * OUTER
        edges = np.sort(np.hstack([inner[:, :1] - beyond, inner, highest + beyond]), axis=1)
        padded = np.pad(edges, ((0, 0), (0, EDGES - edges.shape[1])), constant_values=np.inf)
        return cls(padded, quantiles[:, 50].copy(), unit)

    def slots(self, values: np.ndarray, tiles: Tiles, streams: np.ndarray) -> "Placed":
        """Each cell has one of `streams`. Values must be finite or NaN."""
        own, places = np.unique(streams, return_inverse=True)
        of_tile = places[tiles.cell]
        centre, unit = self.centre[own, None], self.unit[own, None]
        centred = tiles.packed(values, np.nan)
        with np.errstate(over="ignore"):
            edges = ((self.edges[own] - centre) / unit).astype(np.float32)
            centred -= centre[of_tile]
            scaled = np.divide(centred, unit[of_tile], out=np.empty(centred.shape, np.float32))
        # Rounding has moved that edge onto the least value. XLA takes a subnormal number for 0.
        edges[:, LEAST] -= np.maximum(np.abs(np.spacing(edges[:, LEAST])), 1e-30)
        slots = in_calls(slots_of, CALL_VALUES // scaled.shape[1], scaled, edges[of_tile])
        np.copyto(centred, 0, where=slots == 0)
        return Placed(slots, centred, scaled)


class Placed(NamedTuple):
    """Some values, in tiles."""

    slots: np.ndarray
    centred: np.ndarray  # less their centre, and 0 where they are missing
    scaled: np.ndarray  # and in their unit, as float32 with NaN


def unit_of(quantiles: np.ndarray) -> np.ndarray:
    """The interquartile range, or where that is 0 the first of some other sizes that is not."""
    sizes = [quantiles[:, 75] - quantiles[:, 25], np.ptp(quantiles, axis=1), np.abs(quantiles[:, 50])]
    return np.select([size > 0 for size in sizes], sizes, 1.0)


def at_shares(ordered: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The quantiles of each row of `ordered`, which has its missing values last."""
    sizes = np.isfinite(ordered).sum(axis=1, keepdims=True)
    return np.take_along_axis(ordered, (shares * (sizes - 1)).astype(int), axis=1)


def fit_bins(values: np.ndarray, window_rows: np.ndarray) -> tuple[Bins, np.ndarray]:
    """The bins and the percentiles of each row of `values`, which must hold a finite one.

    `window_rows` is the size of each stream's usual window.
    """
    ordered = np.sort(np.where(np.abs(values) < UNREADABLE, values, np.nan), axis=1)
    count = np.clip(window_rows // ROWS_IN_A_BIN, FEWEST_BINS, MOST_BINS)
    inner = at_shares(ordered, np.minimum(np.arange(MOST_BINS + 1) / count[:, None], 1))
    inner[:, 0] = np.nextafter(inner[:, 0], -np.inf)
    inner[:, 1:][inner[:, 1:] == inner[:, :-1]] = np.inf
    quantiles = at_shares(ordered, QUANTILES)
    return Bins.around(inner, quantiles), quantiles
