"""Each model's bins for each channel, from the rows of its reference."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxdrift.engine.threads import spread
from jaxdrift.models.log import Column, Rows
from jaxdrift.models.windows import run_starts

# A number falls in one of 16 bins. A category has one of the first 14 to itself if it is common.
OTHER, UNSEEN, MISSING, SLOTS = 14, 15, 16, 17
QUANTILES = np.linspace(0, 1, 101)
JOINED = 32  # features whose dependence is watched
ROWS_IN_A_BIN = 12  # of a usual window

# The shape of each array after (models, channels), its type, and its value before a fit.
_ARRAYS: dict[str, tuple[tuple[int, ...], Any, Any]] = {
    "edges": ((16,), np.float32, np.inf),  # of a number's bins; or the categories that have their own
    "quantiles": ((len(QUANTILES),), np.float32, np.nan),
    "counts": ((SLOTS + 1,), np.float64, 0),  # in the reference, and then the sum of the values
    "scores": ((SLOTS,), np.int8, 0),  # each bin's rank, on a normal scale, for correlations
    "used": ((), bool, False),
    "unseen": ((), np.int32, -1),  # the latest category that the reference did not have
}


def grown(array: np.ndarray, shape: tuple[int, ...], blank: Any) -> np.ndarray:
    """`array` with its first axes lengthened to `shape`."""
    more = [(0, max(size - old, 0)) for size, old in zip(shape, array.shape, strict=False)]
    if not any(after for _, after in more):
        return array
    return np.pad(array, more + [(0, 0)] * (array.ndim - len(more)), constant_values=blank)


class Bins:
    def __init__(self) -> None:
        self.arrays = {
            name: np.full((0, 0, *shape), blank, dtype) for name, (shape, dtype, blank) in _ARRAYS.items()
        }
        self.arrays["joined"] = np.full((0, JOINED), -1)  # channels
        self.arrays["fitted"] = np.zeros(0, bool)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]

    def resize(self, models: int, columns: list[Column], vocabularies: dict[str, list[str]]) -> None:
        channels = columns[-1].channels.stop if columns else 0
        for name, (_, _, blank) in _ARRAYS.items():
            self.arrays[name] = grown(self[name], (models, channels), blank)
        self.arrays |= {
            "joined": grown(self["joined"], (models,), -1),
            "fitted": grown(self["fitted"], (models,), False),
        }
        for column in columns:
            if column.kind == "category":  # each category's bin; the last place is for all that are not known
                table = self.arrays.get(f"slots/{column.channel}", np.zeros((0, 0), np.uint8))
                self.arrays[f"slots/{column.channel}"] = grown(
                    table, (models, len(vocabularies[column.name]) + 1), UNSEEN
                )

    def fit(self, rows: Rows, columns: list[Column], vocabularies: dict[str, list[str]]) -> None:
        """From the whole references of some models, in order of model and window."""
        starts = run_starts(rows.model)
        for first, last in zip(starts, [*starts[1:], len(rows.model)], strict=True):
            own, model = rows.take(slice(first, last)), rows.model[first]
            usual = np.median(np.diff(run_starts(own.window), append=last - first))
            count = int(np.clip(usual // ROWS_IN_A_BIN, 4, OTHER))
            ordered, sizes = _sorted_sample(own.values)

            def quantiles(
                shares: np.ndarray, ordered: np.ndarray = ordered, sizes: np.ndarray = sizes
            ) -> np.ndarray:
                return np.take_along_axis(
                    ordered, np.outer(np.maximum(sizes - 1, 0), shares).astype(int), axis=1
                )

            edges = np.nan_to_num(quantiles(np.linspace(0, 1, count + 1)), nan=np.inf)
            edges[:, 0] = np.nextafter(edges[:, 0], -np.inf)  # the outer bins are for values never seen
            edges[:, 1:][edges[:, 1:] == edges[:, :-1]] = np.inf
            self["edges"][model, :, : count + 1], self["quantiles"][model] = (
                np.sort(edges, axis=1),
                quantiles(QUANTILES),
            )
            self["used"][model] = sizes > 0
            for column in columns:
                if column.kind == "category" and sizes[column.channel]:
                    self._fit_categories(model, column.channel, own, vocabularies[column.name], max(count, 8))

    def _fit_categories(self, model: int, channel: int, rows: Rows, names: list[str], most: int) -> None:
        known = rows.values[channel] < len(names)
        codes, windows = rows.values[channel, known].astype(int), rows.window[known]
        earliest, latest = np.zeros((2, len(names)), np.int64)
        earliest[codes[::-1]], latest[codes] = windows[::-1], windows
        # A category that only one window had shows how often an unseen one comes by chance.
        seen, counts = np.flatnonzero(earliest != latest), np.bincount(codes, minlength=len(names))
        common = sorted(
            seen[counts[seen] >= 0.005 * len(codes)].tolist(), key=lambda code: (-counts[code], names[code])
        )[:most]
        table = self[f"slots/{channel}"]
        table[model, seen], table[model, common] = OTHER, np.arange(len(common))
        self["edges"][model, channel] = np.r_[common, [np.inf] * (16 - len(common))]

    def choose_joined(self, models: np.ndarray, columns: list[Column]) -> None:
        """Once the reference's counts are known. A feature that nearly always has one value says little."""
        counts = self["counts"][models, :, :MISSING]
        shares = counts / np.maximum(counts.sum(axis=2, keepdims=True), 1)
        ranks = np.clip(np.cumsum(shares, axis=2) - shares / 2, 0.02, 0.98)
        self["scores"][models, :, :MISSING] = np.round(16 * ndtri(ranks))
        features = np.array(
            [column.channel for column in sorted(columns) if column.feature and column.kind != "vector"], int
        )
        varied = (shares.max(axis=2) < 0.9) & (counts.sum(axis=2) > self["counts"][models, :, MISSING])
        for model, each in zip(models, varied, strict=True):
            chosen = features[each[features]][:JOINED]
            self["joined"][model, : len(chosen)] = chosen

    def slots(self, rows: Rows) -> np.ndarray:
        """Each value's bin, (channels, rows)."""
        slots, starts = np.zeros(rows.values.shape, np.uint8), run_starts(rows.model)
        sizes = np.diff(starts, append=len(rows.model))

        def work(channel: int) -> None:
            values, table, found = rows.values[channel], self.arrays.get(f"slots/{channel}"), slots[channel]
            if table is not None:
                found[:] = table[rows.model, np.fmin(values, table.shape[1] - 1).astype(np.intp)]
            for edges in self["edges"][rows.model[starts], channel].T if table is None else ():
                if edges.min() < np.inf:  # comparing with every edge is quicker than searching so few
                    found += (values > (edges if len(edges) == 1 else np.repeat(edges, sizes))).view(np.uint8)
            found[np.isnan(values)] = MISSING

        each_channel(work, rows)
        return slots


def _sorted_sample(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Enough of `values` (channels, rows) for quantiles, with the extremes, and how many are not missing."""
    sample = values[:, :: max(1, values.shape[1] // 20_000) | 1]
    if sample.shape != values.shape:
        extremes, few = (
            [each.reduce(values, axis=1) for each in (np.fmin, np.fmax)],
            (~np.isnan(sample)).sum(axis=1) < 2000,
        )
        sample = values if (few & ~np.isnan(extremes[0])).any() else np.column_stack([sample, *extremes])
    return np.sort(sample, axis=1), (~np.isnan(sample)).sum(axis=1)


def each_channel(work: Callable[[int], None], rows: Rows) -> None:
    spread(work, range(len(rows.values)), threads=len(rows.model) > 10_000, per_core=1)
