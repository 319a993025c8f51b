"""Hashes of rows. They are stored, so they must not change, as Python's and Polars' own do between releases."""

import zlib

import numpy as np
import polars as pl

from jaxdrift.models.table import ranks_in_runs, run_starts
from jaxdrift.tables.cells.codes import codes_of

GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def mixed(numbers: np.ndarray) -> np.ndarray:
    """Steele, Lea and Flood's SplitMix64. It leaves 0 as it is."""
    bits = numbers.astype(np.uint64, copy=False) * GOLDEN
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits


def _of_numbers(numbers: np.ndarray) -> np.ndarray:
    """Mixed just enough to be multiplied and added. NaN gives 0."""
    bits = ~(numbers + 0.0).view(np.uint64)  # adding 0 turns -0.0 into 0.0
    bits ^= bits >> np.uint64(29)
    bits *= GOLDEN
    bits ^= bits >> np.uint64(32)
    bits[np.isnan(numbers)] = 0
    return bits


def _of_distinct_texts(texts: pl.Series) -> np.ndarray:
    """The sum of a text's bytes, each times a random number for its place."""
    sizes = texts.str.len_bytes().to_numpy().astype(np.int64)
    letters = np.frombuffer(texts.str.join().cast(pl.Binary).item(), np.uint8)
    starts = np.cumsum(sizes) - sizes
    factors = mixed(np.arange(1, sizes.max(initial=0) + 1))
    terms = factors[np.arange(len(letters)) - np.repeat(starts, sizes)] * (letters + np.uint64(1))
    sums = np.append(np.uint64(0), terms.cumsum())
    return mixed(sums[starts + sizes] - sums[starts] + np.uint64(1))


def _of_texts(cells: pl.Series) -> np.ndarray:
    distinct, codes = codes_of(cells)
    return (_of_distinct_texts(distinct.fill_null("")) * distinct.is_not_null().to_numpy()).take(codes)


def cell_hashes(cells: pl.Series) -> np.ndarray:
    """0 for an empty cell, so that a column which is absent counts as an empty one."""
    if not cells.count():
        return np.zeros(len(cells), np.uint64)
    if cells.dtype in (pl.String, pl.Enum):
        return _of_texts(cells)
    bits = _of_numbers(cells.to_numpy().astype(float, copy=False))
    if bits.ndim == 1:
        return bits
    return (bits * mixed(np.arange(1, bits.shape[1] + 1))).sum(axis=1) * cells.is_not_null().to_numpy()


def row_hashes(rows: pl.DataFrame) -> np.ndarray:
    """Of every cell, whatever the order of the columns."""
    total = np.zeros(len(rows), np.uint64)
    for cells in rows.get_columns():
        if cells.count():
            bits = cell_hashes(cells)
            bits *= mixed(np.array([zlib.crc32(cells.name.encode())])) | np.uint64(1)
            total += bits
    return mixed(total)


def copy_numbers(hashes: np.ndarray) -> np.ndarray:
    """For each row, how many earlier ones are equal to it."""
    numbers = np.zeros(len(hashes), np.uint64)
    ordered = np.sort(hashes)
    if (ordered[1:] == ordered[:-1]).any():
        numbers[np.argsort(hashes, kind="stable")] = ranks_in_runs(run_starts(ordered), len(hashes))
    return numbers


def priorities_of(hashes: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Random numbers by which rows are sampled, the lowest first. Equal rows are drawn one by one."""
    return (mixed(hashes + copies) >> np.uint64(32)).astype(np.uint32)
