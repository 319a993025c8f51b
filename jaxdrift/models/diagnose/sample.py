"""A bounded sample of a model's rows, with their bins and their errors, for saying where an error has risen.

Each row has a priority, which is a hash of its number. A window keeps those with the highest, and fewer as it ages.
So the sample does not depend on the cut into updates, and samples can be merged and thinned again.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdrift.models.clock import run_starts

REFERENCE_ROWS = 8000
WINDOW_ROWS = 400  # for the latest windows,
FRESH = 16  # which are this many. An older one has rows in inverse proportion to its age.


def priorities(numbers: np.ndarray) -> np.ndarray:
    """Steele, Lea and Flood's SplitMix64."""
    mixed = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))


def foremost(numbers: np.ndarray, windows: np.ndarray, most: Callable[[np.ndarray], Any]) -> np.ndarray:
    """Which rows are among the `most(windows)` of their window that come first by priority. `windows` is sorted."""
    starts = run_starts(windows)
    sizes = np.diff(starts, append=len(windows))
    allowed = np.broadcast_to(np.ceil(most(windows[starts])), len(starts)).astype(int)
    kept = np.ones(len(windows), bool)
    crowded = np.flatnonzero(sizes > allowed)
    if len(crowded):
        order = priorities(numbers)
        for start, size, count in zip(
            *(each[crowded].tolist() for each in (starts, sizes, allowed)), strict=True
        ):
            own = order[start : start + size]
            kept[start : start + size] = own <= np.partition(own, count - 1)[count - 1]
    return kept


@dataclasses.dataclass
class Sample:
    # Each row's number among the model's rows, in order.
    numbers: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, np.int64))
    windows: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, np.int64))
    # Whether it is wrong, and by what gap. NaN until it has a label.
    losses: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 2), np.float32))
    # Its bin in each feature, for the first rows.
    codes: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 0), np.int16))

    def add(self, numbers: np.ndarray, windows: np.ndarray) -> None:
        self.numbers = np.append(self.numbers, numbers)
        self.windows = np.append(self.windows, windows)
        self.losses = np.vstack([self.losses, np.full((len(numbers), 2), np.nan, np.float32)])

    def extend(self, later: "Sample") -> None:
        """Add the sample of later rows. All the rows of both have their bins."""
        self.numbers = np.append(self.numbers, later.numbers)
        self.windows = np.append(self.windows, later.windows)
        self.losses = np.vstack([self.losses, later.losses])
        if len(later.codes):
            self.code(later.codes)

    def label(self, numbers: np.ndarray, wrong: np.ndarray, gaps: np.ndarray) -> None:
        if len(self.numbers):
            places = np.searchsorted(self.numbers, numbers).clip(max=len(self.numbers) - 1)
            held = self.numbers[places] == numbers
            self.losses[places[held]] = np.column_stack([wrong, gaps])[held]

    @property
    def uncoded(self) -> np.ndarray:
        return self.numbers[len(self.codes) :]

    def code(self, codes: np.ndarray) -> None:
        """Give the `uncoded` rows their bins."""
        self.codes = np.vstack([self.codes, codes]) if len(self.codes) else codes

    def trim(self, reference: range, latest: int) -> None:
        """`reference` and `latest` are of windows."""

        def most(windows: np.ndarray) -> np.ndarray:
            places = WINDOW_ROWS * FRESH / np.maximum(latest - windows, FRESH)
            return np.where(windows < reference.stop, REFERENCE_ROWS / len(reference), places)

        kept = foremost(self.numbers, self.windows, most)
        self.codes = self.codes[kept[: len(self.codes)]]
        self.numbers, self.windows, self.losses = self.numbers[kept], self.windows[kept], self.losses[kept]
