"""A column of texts as codes and their names, so that the work on each distinct text is done once."""

import numpy as np
import polars as pl

BUCKET_BITS = 16  # in the first round: few enough for the cache
REPEATED = 4  # cells for each distinct text, from which codes are worth their making


def distinct_hashes(hashes: np.ndarray, most_bits: int = BUCKET_BITS) -> tuple[np.ndarray, np.ndarray]:
    """A row for each distinct one of some well mixed `hashes`, and each row's place among those.

    In each round, one hash takes each bucket and the others wait. That is several times as fast as sorting.
    """
    bits = min(len(hashes).bit_length() + 1, most_bits)
    holders = np.full(2**bits, -1)
    buckets = (hashes >> np.uint64(64 - bits)).view(np.int64)
    holders[buckets] = np.arange(len(hashes))
    is_held = holders >= 0
    rows, codes = holders[is_held], (is_held.cumsum() - 1).take(buckets)
    waiting = np.flatnonzero(hashes[rows].take(codes) != hashes)
    if len(waiting):
        turned = (hashes[waiting] << np.uint64(bits)) | buckets[waiting].view(np.uint64)
        more, places = distinct_hashes(turned, most_bits=32)
        codes[waiting] = len(rows) + places
        rows = np.concatenate([rows, waiting[more]])
    return rows, codes


def codes_of(cells: pl.Series) -> tuple[pl.Series, np.ndarray]:
    """Distinct texts in no set order, of which one may be empty, and each cell's place among them."""
    if isinstance(cells.dtype, pl.Enum):
        names = cells.dtype.categories.extend_constant(None, 1)
        return names, cells.to_physical().cast(pl.Int64).fill_null(len(names) - 1).to_numpy()
    cells = cells.cast(pl.String)
    rows, codes = distinct_hashes(cells.hash().to_numpy())
    return cells.gather(rows), codes


def coded(names: pl.Series, codes: np.ndarray) -> pl.Series:
    """The cells, as an Enum if they have few `names`."""
    if REPEATED * len(names) <= len(codes):
        names = names.cast(pl.Enum(names.drop_nulls().unique()))
    return names.gather(codes)


def spelled(frame: pl.DataFrame) -> pl.DataFrame:
    """With texts in place of codes, which mean nothing beside those of another frame."""
    return frame.with_columns(cells.cast(pl.String) for cells in frame if isinstance(cells.dtype, pl.Enum))
