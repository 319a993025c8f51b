"""Learning what each stream does at each point of a cycle, and whether that predicts rows it has not seen.

Arrays are (streams, rows). A stream's results depend on its own rows alone.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.fft

FOLDS = 8  # cycles are dealt among this many groups, each of which is predicted from the others
SECTORS = 6  # parts of a cycle, whose gains in each group count as separate evidence
WIDTHS = np.array([0.4, 2, 6, 16]) / 288  # of the smoothing kernels tried, in shortest cycles
LEAST_GAIN = 0.02  # the share of the variance that a cycle must explain
LEAST_EVIDENCE = 2.5  # the t statistic of that gain


class Phases(NamedTuple):
    """Where each row falls in one cycle."""

    slots: int
    slot: np.ndarray
    fold: np.ndarray
    fineness: float  # the shortest cycle as a share of this one
    possible: np.ndarray  # for each stream: whether its rows cover the cycle twice


def slot_of(clock: np.ndarray, period: np.ndarray | float, slots: int) -> np.ndarray:
    """The slot of the cycle that is nearest to each reading of the clock."""
    return np.floor(clock / period * slots + 0.5).astype(np.int64) % slots


class Profile(NamedTuple):
    """The sum of each cycle's table."""

    tables: list[np.ndarray]  # (streams, slots), with a mean of about 0
    used: np.ndarray  # (cycles, streams)
    held_out: np.ndarray  # the prediction of each row from the other groups of cycles


@functools.cache
def _kernels(slots: int, fineness: float) -> np.ndarray:
    """The spectra of Gaussian kernels. Their faint tails fill slots that have no rows from the nearest that do."""
    distance = np.minimum(np.arange(slots), slots - np.arange(slots))
    kernels = (
        np.exp(-0.5 * (distance / (WIDTHS[:, None] * slots * fineness)) ** 2) + 1e-3 / (1 + distance) ** 4
    )
    return scipy.fft.rfft(kernels).real


def _one_cycle(
    values: np.ndarray, present: np.ndarray, phases: Phases
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The table, its weight, and the held-out predictions, for `values` that are 0 where not present.

    The weight is what the table keeps of the slots' means, from 0 if it is of no use to 1.
    """
    streams, shape = np.arange(len(values)), (len(values), FOLDS, phases.slots)
    cell = ((streams[:, None] * FOLDS + phases.fold) * phases.slots + phases.slot).reshape(-1)
    sums, counts = (
        np.bincount(cell, a.reshape(-1), np.prod(shape)).reshape(shape) for a in (values, present)
    )
    spectra = scipy.fft.rfft(np.stack([sums, counts]))
    whole = spectra.sum(axis=2, keepdims=True)
    spectra = np.concatenate([whole - spectra, whole], axis=2)  # without each group, then with all

    best, means = np.full(len(values), -np.inf), np.zeros((len(values), FOLDS + 1, phases.slots))
    kept = np.zeros(len(values))
    for kernel in _kernels(phases.slots, phases.fineness):
        total, weight = scipy.fft.irfft(spectra * kernel, phases.slots)
        smooth = total / np.maximum(weight, 1e-13)
        agreement, size = (
            (smooth[:, :-1] * sums).sum(axis=(1, 2)),
            (smooth[:, :-1] ** 2 * counts).sum(axis=(1, 2)),
        )
        # A noisy table does best when it is shrunk toward no cycle.
        shrinkage = np.clip(agreement / np.maximum(size, 1e-300), 0, 1)
        gain = 2 * shrinkage * agreement - shrinkage**2 * size
        better, best = gain > best, np.maximum(gain, best)
        means[better], kept[better] = (smooth * shrinkage[:, None, None])[better], shrinkage[better]

    def by_sector(a: np.ndarray) -> np.ndarray:
        return a.reshape(len(values), FOLDS * SECTORS, -1).sum(axis=2)

    gains, cells = (
        by_sector(2 * means[:, :-1] * sums - means[:, :-1] ** 2 * counts),
        (by_sector(counts) > 0).sum(axis=1),
    )
    variance = np.maximum((gains**2).sum(axis=1) - best**2 / np.maximum(cells, 1), 0)
    used = (
        phases.possible
        & (best > LEAST_GAIN * (values**2).sum(axis=1))
        & (best**2 > LEAST_EVIDENCE**2 * variance)
    )
    means[~used] = 0
    return means[:, -1], kept * used, means[:, :-1].reshape(-1)[cell].reshape(values.shape)


def profile_of(values: np.ndarray, present: np.ndarray, cycles: list[Phases]) -> Profile:
    """Each cycle in turn, on what the ones before it leave of `values`, whose mean is 0."""
    tables, used, left = [], [], values * present
    held_out, fitted = np.zeros((2, *values.shape))
    for phases in cycles:
        if not phases.possible.any():
            tables.append(np.zeros((len(values), phases.slots)))
            used.append(phases.possible)
            continue
        table, weight, predicted = _one_cycle(left, present, phases)
        tables.append(table)
        used.append(weight > 0)
        # This table makes up for whatever the earlier ones lack, so their held-out errors are not counted twice.
        held_out += predicted + weight[:, None] * (fitted - held_out)
        fitted += np.take_along_axis(table, phases.slot, axis=1)
        left = (values - fitted) * present
    return Profile(tables, np.array(used), held_out)
