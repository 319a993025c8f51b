"""Choosing how long the blocks of a permutation must be, from how much rows depend on their neighbours."""

from typing import Any

import numpy as np
import scipy

from jaxdrift._core.parameters import check_number

FEWEST_BLOCKS = 16
LOST = 0.11  # the share of a mean's variance that the joints between blocks may lose
# Few, so that tests share their permutations.
LENGTHS = np.unique(np.round(2 ** np.arange(0, 24, 0.5))).astype(int)
PLAINLY = 4  # a block length from which the commands warn


def check_block_length(block_length: Any, rows: int) -> None:
    if block_length is not None and not (isinstance(block_length, str) and block_length == "auto"):
        check_number("block_length", block_length, f"[1, {max(rows // 2, 1)}]", whole=True)


def _without_a_step(values: np.ndarray, split: int | None) -> np.ndarray:
    """`values` (..., rows) less each side's mean, so that drift is not taken for dependence. None finds the split."""
    rows, values = values.shape[-1], values - values.mean(axis=-1, keepdims=True)
    sums, before = np.cumsum(values, axis=-1)[..., :-1], np.arange(1, rows)
    at = (
        (sums**2 / (before * (rows - before))).argmax(axis=-1)[..., None] + 1
        if split is None
        else np.full((*values.shape[:-1], 1), split)
    )
    total = np.take_along_axis(sums, at - 1, axis=-1)
    return values - np.where(np.arange(rows) < at, total / at, -total / (rows - at))


def needed_lengths(windows: np.ndarray, split: int | None) -> np.ndarray:
    """For finite `windows` (tests, rows, features), the block length that would suit each; 1 if rows are independent.

    Blocks of length b lose about 2 sum(k r_k) / b of the variance of a mean, where r is the autocorrelation. That is
    summed until r is within noise, and is at least what an AR(1) would give. Absolute values count too, because
    bursts cluster where levels do not. The most dependent feature decides.
    """
    values, rows = windows.astype(float).swapaxes(1, 2), windows.shape[1]
    if rows < 20:
        return np.ones(len(windows))
    values = values - np.median(values, axis=-1, keepdims=True)
    fence = 6 * np.abs(values).mean(axis=-1, keepdims=True)
    left = _without_a_step(np.clip(values / (fence + 1e-300), -1, 1), split)
    series = np.concatenate([left, _without_a_step(np.abs(left), split)], axis=1)
    size = scipy.fft.next_fast_len(rows + rows // 8 + 2)
    sums = scipy.fft.irfft(np.abs(scipy.fft.rfft(series, size)) ** 2, size)[..., : rows // 8 + 2]
    r = sums[..., 1:] / (sums[..., :1] + 1e-20)
    kept = r * np.logical_and.accumulate(r > 2 / np.sqrt(rows), axis=-1)
    memory = 2 * (kept * np.arange(1, r.shape[-1] + 1)).sum(axis=-1) / (1 + 2 * kept.sum(axis=-1))
    first = np.minimum(r[..., 0], 0.999)
    dependent = first > -scipy.special.ndtri(0.02 / series.shape[1]) / np.sqrt(rows)
    return np.maximum((dependent * np.maximum(memory, 2 * first / (1 - first**2))).max(axis=1) / LOST, 1)


def block_lengths(windows: np.ndarray, split: int | None) -> np.ndarray:
    """The length to use for each of `windows`, which leaves enough blocks to permute."""
    step = max(1, 2**22 // windows[0].size)
    needed = np.concatenate(
        [needed_lengths(windows[first : first + step], split) for first in range(0, len(windows), step)]
    )
    return np.minimum(
        LENGTHS[np.abs(np.log(LENGTHS[None] / needed[:, None])).argmin(axis=1)],
        max(windows.shape[1] // FEWEST_BLOCKS, 1),
    )


def dependence_note(window: np.ndarray, split: int | None, block_length: Any) -> str | None:
    """A warning for a command, if the rows of `window` depend on one another more than its blocks allow for."""
    needed = needed_lengths(window[None, :, :256], split)[0]
    if block_length is None and needed >= PLAINLY:
        return "neighbouring rows depend on one another, which makes p-values too small; give --block-length auto"
    if block_length == "auto" and needed > max(PLAINLY, 3 * len(window) / FEWEST_BLOCKS):
        return "the rows trend or wander on a scale that is too long for blocks, so p-values may still be too small"
    return None
