"""A bounded sample of the rows, with their bins and their errors, for saying where an error has risen.

Those of a reference also show what its columns matter.
A window keeps the rows with the lowest priorities, and fewer as it ages. A priority is a hash of the row, so the
sample does not depend on how the rows arrived, and samples can be joined and thinned again.
"""

from typing import NamedTuple

import numpy as np

from jaxdrift._core import trees
from jaxdrift.models.table import places_in, run_starts, streams_of, windows_of

REFERENCE_ROWS = 2048
WINDOW_ROWS = 400  # for the latest windows,
FRESH = 8  # which are this many
FADING = 1.5  # the power of its age by which an older one has fewer. Above 1, the whole sample is bounded.


class Quotas(NamedTuple):
    """For each model."""

    first: np.ndarray
    reference_end: np.ndarray
    latest: np.ndarray  # the window from which ages count

    def of(self, keys: np.ndarray) -> np.ndarray:
        """The rows that these cells may keep."""
        windows, own = windows_of(keys), trees.select(self, streams_of(keys))
        later = WINDOW_ROWS * (FRESH / np.maximum(own.latest - windows, FRESH)) ** FADING
        return np.where(
            windows < own.reference_end, REFERENCE_ROWS / (own.reference_end - own.first).clip(1), later
        )


def marks_of(cells: np.ndarray, priorities: np.ndarray) -> np.ndarray:
    """Numbers that sort by cell and then by priority, from each row's place among the cells."""
    return (cells.astype(np.int64) << 32) | priorities


def _marks(keys: np.ndarray, priorities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ones among `keys` that are in order, and each row's mark."""
    starts = run_starts(keys)
    cells = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(keys)))
    return keys[starts], marks_of(cells, priorities)


def within_quotas(keys: np.ndarray, quotas: Quotas) -> np.ndarray:
    """Which rows are kept, of some that are in order of key and priority."""
    starts = run_starts(keys)
    sizes = np.diff(starts, append=len(keys))
    allowed = np.round(quotas.of(keys[starts])).astype(np.int64).clip(max=sizes)
    return np.repeat(np.tile([True, False], len(starts)), np.column_stack([allowed, sizes - allowed]).ravel())


class Sample(NamedTuple):
    """In order of key, and then of priority."""

    keys: np.ndarray
    priorities: np.ndarray
    wrong: np.ndarray  # -1 until it has a label
    gap: np.ndarray
    output: np.ndarray  # of the model, as one number
    codes: np.ndarray  # (rows, features): its slot in each

    @classmethod
    def empty(cls) -> "Sample":
        keys, priorities, wrong, gap = (
            np.zeros(0, each) for each in (np.int64, np.uint32, np.int8, np.float32)
        )
        return cls(keys, priorities, wrong, gap, gap, np.zeros((0, 0), np.uint8))

    def take(self, rows: np.ndarray) -> "Sample":
        if rows.dtype == bool and rows.all():
            return self
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Sample(*(field.take(rows, axis=0) for field in self))

    def order(self) -> np.ndarray:
        """That in which its rows belong."""
        by_key = np.argsort(self.keys, kind="stable")
        marks = _marks(self.keys[by_key], self.priorities[by_key])[1]
        return by_key[np.argsort(marks, kind="stable")]

    def plus(self, others: list["Sample"], quotas: Quotas) -> "Sample":
        """With the rows of `others`, and thinned."""
        others = [other for other in others if len(other.keys)]
        width = max(each.codes.shape[1] for each in (self, *others))
        whole, *others = (_widened(each, width) for each in (self, *others))
        cut = (
            np.searchsorted(whole.keys, min(other.keys[0] for other in others)) if others else len(whole.keys)
        )
        settled = trees.select(whole, slice(cut))
        latest = trees.stacked([trees.select(whole, slice(cut, None)), *others])
        order = latest.order()
        kept = np.flatnonzero(within_quotas(settled.keys, quotas))
        order = order[within_quotas(latest.keys[order], quotas)]

        def joined(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            field = np.empty((len(kept) + len(order), *old.shape[1:]), old.dtype)
            old.take(kept, axis=0, out=field[: len(kept)], mode="clip")  # with no copy in between
            new.take(order, axis=0, out=field[len(kept) :], mode="clip")
            return field

        return Sample(*map(joined, settled, latest))

    def labelled(
        self, keys: np.ndarray, priorities: np.ndarray, wrong: np.ndarray, gap: np.ndarray
    ) -> "Sample":
        """With these losses for those of the rows that it holds."""
        cut = np.searchsorted(self.keys, keys.min())
        cells, marks = _marks(self.keys[cut:], self.priorities[cut:])
        places = places_in(marks, marks_of(places_in(cells, keys), priorities))
        changed = self._replace(wrong=self.wrong.copy(), gap=self.gap.copy())
        is_held = places >= 0
        changed.wrong[cut + places[is_held]], changed.gap[cut + places[is_held]] = (
            wrong[is_held],
            gap[is_held],
        )
        return changed


def _widened(sample: Sample, width: int) -> Sample:
    lacking = width - sample.codes.shape[1]
    return sample._replace(codes=np.pad(sample.codes, ((0, 0), (0, lacking)))) if lacking else sample
