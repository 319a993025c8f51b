"""The few numbers of each window by which a broken input shows, worked out from the table."""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxdrift.models.columns.bins import LEAST, OUTER, SLOTS
from jaxdrift.models.columns.categories import FIRST, Categories
from jaxdrift.models.columns.kind import MISSING, proportions
from jaxdrift.models.columns.numbers import Numbers
from jaxdrift.models.columns.repeats import is_unusual
from jaxdrift.models.columns.vectors import Vectors
from jaxdrift.models.faults.relations import Relations
from jaxdrift.models.state import Group
from jaxdrift.models.table import CHUNK_CELLS, Table, keys_of, places_in, streams_of, windows_of
from jaxdrift.tables.cells.kinds import UNREADABLE

FAR = 4  # the outer edge beyond which a value is far outside the reference: about 3 interquartile ranges
FEWEST_VALUES = 5  # in a window, for its mean and its spread to count


class Signs(NamedTuple):
    """A place for each window of each stream, in order of stream and window. Shares are of the window's rows."""

    row: np.ndarray  # in the table
    stream: np.ndarray
    window: np.ndarray
    rows: np.ndarray
    missing: np.ndarray
    unreadable: np.ndarray  # the share of cells that are of another type than the column's
    beyond: np.ndarray  # the share outside the reference's range,
    below: np.ndarray  # and the shares that are far outside it
    above: np.ndarray
    value: np.ndarray  # the commonest among those that the reference seldom had, or the only one; else NaN
    share: np.ndarray  # of the rows that have it
    usual_share: np.ndarray  # in the reference
    stuck: np.ndarray  # if all rows are equal, how many the reference would have had with another value
    mean: np.ndarray
    spread: np.ndarray  # the logarithm of the standard deviation
    kept: np.ndarray  # these three are as in `Relations`
    kept_rows: np.ndarray
    leads: np.ndarray

    def at(self, places: np.ndarray) -> "Signs":
        return Signs(*(field[places] for field in self))


def _slot_sums(table: Table, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For some `rows` of a table, the sum of the first slots times each column of `weights`."""
    sums = np.empty((len(rows), weights.shape[1]), np.float32)
    step = CHUNK_CELLS // 8 // len(weights)
    for first in range(0, len(rows), step):
        counts = table.counts[:, : len(weights)][rows[first : first + step]]
        sums[first : first + step] = counts.astype(np.float32) @ weights.astype(np.float32)
    return sums


def _outside(kind: Numbers, table: Table, signs: Signs) -> Signs:
    """Streams that have as many edges have their outer bins in the same slots."""
    slots = np.arange(SLOTS)
    edges = np.isfinite(kind.binning.edges).sum(axis=1)
    shares = np.zeros((3, len(signs.row)), np.float32)
    for count in np.unique(edges).tolist():
        own = np.flatnonzero((edges == count)[signs.stream])
        highest = count - len(OUTER)  # the slot of the reference's greatest value
        parts = (slots <= LEAST + 1) | (slots > highest), slots <= LEAST - FAR, slots > highest + 1 + FAR
        sums = _slot_sums(table, signs.row[own], np.column_stack(parts) * (slots != MISSING)[:, None])
        shares[:, own] = sums.T / signs.rows[own]
    return signs._replace(beyond=shares[0], below=shares[1], above=shares[2])


def _moments(kind: Numbers, table: Table, signs: Signs) -> Signs:
    present = np.round(signs.rows * (1 - signs.missing))
    totals = table.totals.take(signs.row, axis=0)
    with np.errstate(all="ignore"):
        mean, squares = totals.T / np.where(present >= FEWEST_VALUES, present, np.nan)
        variance = squares - mean**2
        spread = np.log(np.where(variance > 1e-12 * squares, variance, np.nan)).astype(np.float32) / 2
    return signs._replace(mean=mean + kind.binning.centre[signs.stream], spread=spread)


def _places(signs: Signs, table: Table, repeats: pl.DataFrame) -> np.ndarray:
    """Of the windows of some `repeats`, or -1."""
    place_of_row = np.full(len(table.keys) + 1, -1)
    place_of_row[signs.row] = np.arange(len(signs.row))
    return place_of_row[places_in(table.keys, keys_of(repeats["window"], repeats["stream"]))]


def _unreadable(group: Group, signs: Signs) -> Signs:
    repeats = group.repeats.filter(pl.col("value") == UNREADABLE)
    if not len(repeats):
        return signs
    places = _places(signs, group.table, repeats)
    rows = np.bincount(places[places >= 0], repeats["rows"].to_numpy()[places >= 0], len(signs.row))
    return signs._replace(unreadable=rows / signs.rows)


def _commonest_number(kind: Numbers, group: Group, signs: Signs) -> Signs:
    repeats = group.repeats.filter(pl.col("value") != UNREADABLE).sort("rows", "value")
    places = _places(signs, group.table, repeats) if len(repeats) else np.zeros(0, int)
    repeats, places = repeats.filter(places >= 0), places[places >= 0]
    if not len(places):
        return signs
    streams, values, rows = (repeats[name].to_numpy() for name in ("stream", "value", "rows"))
    present = np.round(signs.rows[places] * (1 - signs.missing[places]))
    usual = kind.usual_shares(streams, values)
    is_only = rows == present
    is_default = is_unusual(rows / present, usual) & ~((usual > 0) & kind.has_few_values(streams))
    is_code = kind.is_outside(streams, values) & (rows > 1)
    counts = is_only | is_default | is_code
    found = {"value": values, "share": rows / signs.rows[places], "usual_share": usual}
    # One value that keeps coming is no tail of a distribution, however near it is.
    is_low = values < kind.binning.centre[streams]
    for name, is_side in (("below", is_low), ("above", ~is_low)):
        found[name] = np.maximum(getattr(signs, name)[places], found["share"] * is_code * is_side)
    found["stuck"] = is_only * present * (1 - usual)
    return _with_fields(signs, places[counts], {name: each[counts] for name, each in found.items()})


def _with_fields(signs: Signs, places: np.ndarray, fields: dict[str, np.ndarray]) -> Signs:
    """Where a place comes more than once, the last one counts."""
    whole = {name: getattr(signs, name).astype(float) for name in fields}
    for name, values in fields.items():
        whole[name][places] = values
    return signs._replace(**whole)


def _only_slot(group: Group, signs: Signs, parts: int, first: int) -> Signs:
    """For windows whose rows all have one slot, from the `first` on, in each of the `parts` of the counts."""
    counts = group.table.counts.take(signs.row, axis=0).reshape(
        len(signs.row), parts, group.kind.slots // parts
    )
    present = np.round(signs.rows * (1 - signs.missing))
    places = np.flatnonzero(
        (counts[:, :, first:].max(axis=2) == present[:, None]).all(axis=1) & (present > 0)
    )
    slots = first + counts[places, 0, first:].argmax(axis=1)
    reference = group.reference.counts[places_in(group.reference.keys, signs.stream[places])]
    usual = proportions(reference[:, 1 : counts.shape[2]])[np.arange(len(places)), slots - 1]
    return _with_fields(signs, places, {"value": slots, "stuck": present[places] * (1 - usual)})


def signs_of(group: Group, rows: np.ndarray, relations: Relations) -> Signs:
    """Of some `rows` of a group's table."""
    kind, table = group.kind, group.table
    streams = table.streams[rows]
    rows = rows[np.argsort(streams.astype(np.min_scalar_type(len(kind.model))), kind="stable")]
    own = table.keys[rows]
    width = kind.bins(np.zeros(kind.slots)).shape[-1]
    sizes = _slot_sums(table, rows, np.ones((width, 1)))[:, 0]
    zeros, unknown = (np.broadcast_to(np.float32(each), len(rows)) for each in (0, np.nan))
    fields = dict.fromkeys(Signs._fields, zeros) | dict.fromkeys(("value", "mean", "spread", "kept"), unknown)
    fields |= {"row": rows, "rows": sizes, "missing": table.counts[rows, MISSING] / sizes}
    signs = Signs(**fields | {"stream": streams_of(own), "window": windows_of(own)})
    signs = _unreadable(group, signs)
    if isinstance(kind, Numbers):
        signs = _commonest_number(kind, group, _moments(kind, table, _outside(kind, table, signs)))
    elif isinstance(kind, Categories):
        signs = _only_slot(group, signs, 1, FIRST)
    elif isinstance(kind, Vectors):
        signs = _only_slot(group, signs, kind.slots // SLOTS, 1)
    places, found = relations.of(kind.model, group.uses.joined, signs.stream, signs.window)
    return _with_fields(signs, places, found) if len(places) else signs
