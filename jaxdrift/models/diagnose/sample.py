"""A bounded sample of the rows, with their bins and their errors, for saying where an error has risen.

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
    codes: np.ndarray  # (rows, features): its slot in each

    @classmethod
    def empty(cls) -> "Sample":
        fields = (np.zeros(0, dtype) for dtype in (np.int64, np.uint32, np.int8, np.float32))
        return cls(*fields, np.zeros((0, 0), np.uint8))  # type: ignore[call-arg]

    def take(self, rows: np.ndarray | slice) -> "Sample":
        if isinstance(rows, slice):
            return trees.select(self, rows)
        if rows.dtype == bool and rows.all():
            return self
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Sample(*(field.take(rows, axis=0) for field in self))

    def _marks(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct keys, and each row's mark. The keys must be in order."""
        starts = run_starts(self.keys)
        cells = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(self.keys)))
        return self.keys[starts], marks_of(cells, self.priorities)

    def in_order(self) -> "Sample":
        by_key = np.argsort(self.keys, kind="stable")
        marks = self._replace(keys=self.keys[by_key], priorities=self.priorities[by_key])._marks()[1]
        return self.take(by_key[np.argsort(marks, kind="stable")])

    def plus(self, others: list["Sample"], quotas: Quotas) -> "Sample":
        """With the rows of `others`, and thinned."""
        others = [other for other in others if len(other.keys)]
        width = max(each.codes.shape[1] for each in (self, *others))
        whole, *others = (_widened(each, width) for each in (self, *others))
        cut = (
            np.searchsorted(whole.keys, min(other.keys[0] for other in others)) if others else len(whole.keys)
        )
        parts = whole.take(slice(cut)), trees.stacked([whole.take(slice(cut, None)), *others]).in_order()
        return trees.stacked([part.take(within_quotas(part.keys, quotas)) for part in parts])

    def labelled(
        self, keys: np.ndarray, priorities: np.ndarray, wrong: np.ndarray, gap: np.ndarray
    ) -> "Sample":
        """With these losses for those of the rows that it holds."""
        cut = np.searchsorted(self.keys, keys.min())
        cells, marks = self.take(slice(cut, None))._marks()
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
