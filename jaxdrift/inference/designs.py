"""From the options `paired`, `strata`, `groups` and `block_length` to the rows of a test and its design."""

import dataclasses
from typing import Any

import numpy as np

from jaxdrift._core.parameters import check_choice, is_traced
from jaxdrift.inference.arrangements import Blocks, block_of_rows
from jaxdrift.inference.exchange import Exchange

_CLASHES = {
    ("paired", "strata"): "each pair is a stratum already",
    ("strata", "block_length"): "give blocks as groups, each inside one stratum",
    ("groups", "block_length"): "whole groups move already",
}


@dataclasses.dataclass(frozen=True)
class Labels:
    """What a user said of the rows. `strata` and `groups` are codes, (tests, rows of x and then of y)."""

    split: int
    paired: bool = False
    strata: np.ndarray | None = None
    groups: np.ndarray | None = None

    @classmethod
    def checked(
        cls, tests: int, sizes: tuple[int, int], paired: bool, strata: Any, groups: Any, block_length: Any
    ) -> "Labels":
        check_choice("paired", paired, (False, True))
        given = {"paired": paired or None, "strata": strata, "groups": groups, "block_length": block_length}
        for (first, second), reason in _CLASHES.items():
            if given[first] is not None and given[second] is not None:
                raise ValueError(f"{first} and {second} are not allowed together: {reason}")
        if paired and sizes[0] != sizes[1]:
            raise ValueError(
                f"paired=True needs a row of y for each of x, but they have {sizes[0]} and {sizes[1]}"
            )
        labels = cls(
            sizes[0], paired, _codes("strata", strata, tests, sizes), _codes("groups", groups, tests, sizes)
        )
        if (
            paired
            and labels.groups is not None
            and (labels.groups[:, : sizes[0]] != labels.groups[:, sizes[0] :]).any()
        ):
            raise ValueError("with paired=True, groups must be the same for x and y: a pair is in one group")
        return labels

    @property
    def plain(self) -> bool:
        return not self.paired and self.strata is None and self.groups is None

    def of_each_test(self) -> list[np.ndarray]:
        return [codes for codes in (self.strata, self.groups) if codes is not None]

    def design(self, test: int, rows: np.ndarray, block_length: int) -> tuple[np.ndarray, Blocks | Exchange]:
        """For one test that keeps `rows`: those rows in the order that the design takes them, and the design."""
        split = int(np.searchsorted(rows, self.split))
        if self.plain:
            return rows, Blocks.of(len(rows), block_length, split)
        second = rows >= self.split
        if self.groups is None:
            units = block_of_rows(len(rows), block_length, split)
        else:
            groups = self.groups[test, rows]
            if not self.paired and len(np.intersect1d(groups[:split], groups[split:])):
                raise ValueError(
                    "groups has a label with rows in both x and y. If those are different groups, give them "
                    "different labels; to permute within each, give the labels as strata"
                )
            order = np.lexsort((groups, second))
            rows = rows[order]
            units = np.unique(second * (groups.max() + 1) + groups[order], return_inverse=True)[1]
        return rows, Exchange(units, self._strata_of_units(test, rows, units, split), split)

    def _strata_of_units(self, test: int, rows: np.ndarray, units: np.ndarray, split: int) -> np.ndarray:
        strata = np.zeros(units[-1] + 1, int)
        if self.paired:
            return np.arange(len(strata)) % units[split]
        if self.strata is not None:
            of_rows = np.unique(self.strata[test, rows], return_inverse=True)[1]
            strata[units] = of_rows
            if (strata[units] != of_rows).any():
                raise ValueError(
                    "a group has rows in several strata, which is not allowed: it must lie in one"
                )
            if not len(np.intersect1d(of_rows[:split], of_rows[split:])):
                raise ValueError("no stratum has rows in both x and y, so there is nothing to compare")
        return strata


def _codes(name: str, given: Any, tests: int, sizes: tuple[int, int]) -> np.ndarray | None:
    """Labels of any kind as whole numbers."""
    if given is None:
        return None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError(f"{name} must be a pair: the labels of the rows of x, and those of y")
    if is_traced(given):
        raise ValueError(
            f"{name} is traced, which is not allowed: give NumPy arrays, which are known when compiling"
        )
    sides = [np.asarray(side) for side in given]
    for side, size, sample in zip(sides, sizes, "xy", strict=True):
        if side.shape not in ((size,), (tests, size)):
            raise ValueError(f"{name} has the shape {side.shape} for {sample}, which has {size} rows")
    flat = [label for side in sides for label in side.ravel().tolist()]
    if any(
        label is None or type(label).__name__ in ("NAType", "NaTType") or label != label
        for label in set(flat)
    ):
        raise ValueError(
            f"{name} holds a missing label, which is not allowed: leave those rows out, or label them"
        )
    numbers = {label: number for number, label in enumerate(dict.fromkeys(flat))}
    codes = np.split(np.fromiter(map(numbers.__getitem__, flat), int), [sides[0].size])
    return np.hstack(
        [np.broadcast_to(c.reshape(-1, n), (tests, n)) for c, n in zip(codes, sizes, strict=True)]
    )
