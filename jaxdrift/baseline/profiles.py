"""Learning what each stream does at each point of a cycle, and whether that predicts rows it has not seen.

Arrays are (streams, rows). A stream's results depend on its own rows alone.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

FOLDS = 8  # cycles are dealt among this many groups, each of which is predicted from the others
SECTORS = 6  # parts of a cycle, whose gains in each group count as separate evidence
WIDTHS = np.array([0.4, 2, 6, 16]) / 288  # of the smoothing kernels tried, in shortest cycles
LEAST_GAIN = 0.02  # the share of the variance that a cycle must explain
LEAST_EVIDENCE = 2.5  # the t statistic of that gain


@dataclasses.dataclass
class Phases:
    """Where each row falls in one cycle. Streams whose rows all fall alike may share one row of these arrays."""

    slots: int
    slot: np.ndarray
    fold: np.ndarray
    present: np.ndarray
    fineness: float  # the shortest cycle as a share of this one
    possible: np.ndarray  # for each stream: whether its rows cover the cycle twice

    @functools.cached_property
    def cells(self) -> np.ndarray:
        """Each row's place in an array (streams, FOLDS, slots)."""
        streams = np.arange(len(self.possible))[:, None]
        return streams * (FOLDS * self.slots) + (self.fold * self.slots + self.slot)

    def sums(self, values: np.ndarray) -> np.ndarray:
        shape = (len(values), FOLDS, self.slots)
        return np.bincount(self.cells[: len(values)].ravel(), values.ravel(), np.prod(shape)).reshape(shape)

    @functools.cached_property
    def counts(self) -> np.ndarray:
        return self.sums(self.present)

    def smoothed(self, sums: np.ndarray) -> Iterator[np.ndarray]:
        """By each kernel: the sums without each group, and then with all."""
        spectra = scipy.fft.rfft(sums)
        whole = spectra.sum(axis=1, keepdims=True)
        spectra = np.concatenate([whole - spectra, whole], axis=1)
        return (
            scipy.fft.irfft(spectra * kernel, self.slots) for kernel in _kernels(self.slots, self.fineness)
        )

    @functools.cached_property
    def weights(self) -> list[np.ndarray]:
        return [np.maximum(weight, 1e-13) for weight in self.smoothed(self.counts)]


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


def _one_cycle(values: np.ndarray, phases: Phases) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The table, its weight, and the held-out predictions, for `values` that are 0 where not present.

    The weight is what the table keeps of the slots' means, from 0 if it is of no use to 1.
    """
    sums = phases.sums(values)
    counts = np.broadcast_to(phases.counts, sums.shape)
    best = np.full(len(values), -np.inf)
    kept = np.zeros(len(values))
    means = np.zeros((len(values), FOLDS + 1, phases.slots))
    for smooth, weight in zip(phases.smoothed(sums), phases.weights, strict=True):
        smooth /= weight
        agreement = np.einsum("sfk,sfk->s", smooth[:, :-1], sums)
        size = np.einsum("sfk,sfk,sfk->s", smooth[:, :-1], smooth[:, :-1], counts)
        # A noisy table does best when it is shrunk toward no cycle.
        shrinkage = np.clip(agreement / np.maximum(size, 1e-300), 0, 1)
        gain = 2 * shrinkage * agreement - shrinkage**2 * size
        better = gain > best
        best = np.maximum(gain, best)
        means[better] = smooth[better]
        kept[better] = shrinkage[better]
    means *= kept[:, None, None]

    def by_sector(a: np.ndarray) -> np.ndarray:
        return a.reshape(len(a), FOLDS * SECTORS, -1).sum(axis=2)

    gains, cells = (
        by_sector(means[:, :-1] * (2 * sums - means[:, :-1] * counts)),
        (by_sector(phases.counts) > 0).sum(axis=1),
    )
    variance = np.maximum((gains**2).sum(axis=1) - best**2 / np.maximum(cells, 1), 0)
    used = (
        phases.possible
        & (best > LEAST_GAIN * (values**2).sum(axis=1))
        & (best**2 > LEAST_EVIDENCE**2 * variance)
    )
    means[~used] = 0
    return means[:, -1], kept * used, means[:, :-1].reshape(-1).take(phases.cells)


def profile_of(values: np.ndarray, present: np.ndarray, cycles: list[Phases]) -> Profile:
    """Each cycle in turn, on what the ones before it leave of `values`, whose mean is 0."""
    tables, used, left = [], [], values * present
    held_out, fitted = np.zeros((2, *values.shape))
    for phases in cycles:
        if not phases.possible.any():
            tables.append(np.zeros((len(values), phases.slots)))
            used.append(phases.possible)
            continue
        table, weight, predicted = _one_cycle(left, phases)
        tables.append(table)
        used.append(weight > 0)
        # This table makes up for whatever the earlier ones lack, so their held-out errors are not counted twice.
        held_out += predicted + weight[:, None] * (fitted - held_out)
        fitted += table.take(phases.slot + phases.slots * np.arange(len(table))[:, None])
        left = (values - fitted) * present
    return Profile(tables, np.array(used), held_out)
