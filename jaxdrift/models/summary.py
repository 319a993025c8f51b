"""Rows as summaries of their windows. Rows are held only until their model's reference is complete."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxdrift.models.distances import chi_square, dependence, standardized
from jaxdrift.models.log import LogReader, Rows
from jaxdrift.models.reference import MISSING, SLOTS, UNSEEN, Bins, each_channel, grown
from jaxdrift.models.windows import Windows, run_starts

CELLS = 2**22  # numbers in the summaries that are worked on at once
BATCH = 2**19  # rows of the references that are fitted at once


class Summary(NamedTuple):
    """Some windows, in order of model and window."""

    model: np.ndarray
    window: np.ndarray
    time: np.ndarray
    counts: np.ndarray  # (windows, channels, bins and then the sum of the values)
    products: np.ndarray  # of the joined features' scores, as for `correlations`

    def take(self, chosen: Any) -> "Summary":
        return Summary(*(a[chosen] for a in self))


class Closed(NamedTuple):
    """Windows that have all their rows."""

    model: np.ndarray
    time: np.ndarray
    counts: np.ndarray
    distances: np.ndarray  # (windows, columns)
    joint: np.ndarray  # (windows, 4), as from `dependence`


def _merged(first: Summary, second: Summary) -> Summary:
    if not len(first.model):
        return second
    shapes = [np.maximum(a.shape, b.shape) for a, b in zip(first, second, strict=True)]
    both = Summary(
        *(
            np.concatenate([grown(a, (0, *shape[1:]), 0) for a in pair])
            for *pair, shape in zip(first, second, shapes, strict=True)
        )
    )
    both = both.take(np.lexsort((both.window, both.model)))
    starts = run_starts(both.model, both.window)
    return Summary(*(a[starts] for a in both[:3]), *(np.add.reduceat(a, starts) for a in both[3:]))


class Summaries:
    def __init__(self, reader: LogReader, windows: Windows) -> None:
        self.reader, self.windows, self.bins = reader, windows, Bins()
        self.held: list[Rows] = []
        self.products = np.zeros((0, 1, 1))  # of each model's reference
        none = np.zeros(0, np.int64)
        self.open = Summary(none, none, np.zeros(0), np.zeros((0, 0, SLOTS + 1)), self.products)

    def arrays(self) -> dict[str, np.ndarray]:
        held = self._joined(self.held)._asdict() if self.held else {}
        parts = {
            "bins": self.bins.arrays,
            "open": self.open._asdict(),
            "held": held,
            "reference": {"products": self.products},
        }
        return {f"{part}/{name}": a for part, arrays in parts.items() for name, a in arrays.items()}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self.bins.arrays = {
            name.removeprefix("bins/"): a for name, a in arrays.items() if name.startswith("bins/")
        }
        self.open, self.products = (
            Summary(*(arrays[f"open/{name}"] for name in Summary._fields)),
            arrays["reference/products"],
        )
        self.held = (
            [Rows(*(arrays[f"held/{name}"] for name in Rows._fields))] if "held/model" in arrays else []
        )

    def _joined(self, parts: list[Rows]) -> Rows:
        if len(parts) == 1:
            return parts[0].widened(self.reader.channels)
        return Rows(
            *(
                np.concatenate(arrays, axis=-1)
                for arrays in zip(*(part.widened(self.reader.channels) for part in parts), strict=True)
            )
        )

    def add(self, rows: Rows) -> Iterator[Closed]:
        """Take rows in order of model and time, and give the windows that are now closed."""
        self.bins.resize(len(self.windows.names), self.reader.columns, self.reader.vocabularies)
        self.products = grown(self.products, (len(self.windows.names),), 0)
        self.open = self.open._replace(counts=grown(self.open.counts, (0, self.reader.channels), 0))
        fitted = self.bins["fitted"][rows.model]
        if not fitted.all():
            self.held.append(rows.take(~fitted))
            if len(self.held) > 200:
                whole = self._joined(self.held)
                self.held = [whole.take(np.argsort(whole.model, kind="stable"))]
        yield from self._close(rows if fitted.all() else rows.take(fitted))
        due = np.flatnonzero(
            self.windows.past_reference() & ~self.bins["fitted"] & (self.windows["rows"] > 0)
        )
        if len(due):
            self.held = [
                part if (np.diff(part.model) >= 0).all() else part.take(np.argsort(part.model, kind="stable"))
                for part in self.held
            ]
            for models in np.split(
                due, np.flatnonzero(np.diff(np.cumsum(self.windows["rows"][due]) // BATCH)) + 1
            ):
                yield from self._close(self._fit(models))
            for number, part in enumerate(self.held):
                self.held[number] = part.take(~self.bins["fitted"][part.model])
            self.held = [part for part in self.held if len(part.model)]

    def _fit(self, models: np.ndarray) -> Rows:
        """Fit the bins of `models` to their references. Returns all their rows."""
        spans = [
            part.take(slice(*np.searchsorted(part.model, [models[0], models[-1] + 1]))) for part in self.held
        ]
        rows = self._joined(spans)
        order = np.argsort(rows.model, kind="stable")
        rows = rows.take(order[np.isin(rows.model[order], models)])
        reference = rows.take(self.windows.in_reference(*rows[:3]))
        self.bins.fit(reference, self.reader.columns, self.reader.vocabularies)
        slots, starts = self.bins.slots(reference), run_starts(reference.model)
        self.bins["counts"][models] = _counts(reference, slots, starts)
        self.bins.choose_joined(models, self.reader.columns)
        width = 1 + int((self.bins["joined"] >= 0).sum(axis=1).max())
        self.products = grown(self.products, (0, width, width), 0)
        self.products[models], self.bins["fitted"][models] = self._products(reference, slots, starts), True
        return rows

    def _products(self, rows: Rows, slots: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Scores are whole numbers, so these sums are exact, however the rows are cut."""
        bins, width = self.bins, self.products.shape[1]
        scores, runs = np.zeros((width, len(rows.model)), np.int8), run_starts(rows.model)
        scores[0] = 1
        for first, last in zip(runs, [*runs[1:], len(rows.model)], strict=True):
            channels = bins["joined"][rows.model[first]]
            for number, channel in enumerate(channels[channels >= 0], 1):
                bins["scores"][rows.model[first], channel].take(
                    slots[channel, first:last], out=scores[number, first:last], mode="clip"
                )
        products = np.zeros((len(starts), width, width))
        for product, first, last in zip(products, starts, [*starts[1:], len(rows.model)], strict=True):
            for start in range(first, last, 8192):  # so many fit float32 exactly
                part = scores[:, start : min(start + 8192, last)].astype(np.float32)
                product += part @ part.T
        return products

    def _close(self, rows: Rows) -> Iterator[Closed]:
        starts, waiting = run_starts(rows.model, rows.window), self.open
        step = max(1, CELLS // (self.reader.channels * SLOTS + self.products.shape[1] ** 2))
        for first in range(0, len(starts), step):
            some = starts[first : first + step]
            part = rows.take(slice(some[0], starts[first + step] if first + step < len(starts) else None))
            slots, some = self.bins.slots(part), some - some[0]
            self._note_unseen(part, slots)
            sums = _counts(part, slots, some), self._products(part, slots, some)
            new = Summary(part.model[some], part.window[some], part.time[some], *sums)
            mine = np.isin(waiting.model, new.model)
            new, waiting = _merged(waiting.take(mine), new), waiting.take(~mine)
            done = new.window < self.windows["closed"][new.model]
            waiting = _merged(waiting, new.take(~done)) if (~done).any() else waiting
            yield self._measured(new.take(done))
        done = waiting.window < self.windows["closed"][waiting.model]
        self.open = waiting.take(~done)
        if done.any():
            yield self._measured(waiting.take(done))

    def _note_unseen(self, rows: Rows, slots: np.ndarray) -> None:
        for column in self.reader.columns:
            if column.kind == "category":
                unseen = np.flatnonzero(slots[column.channel] == UNSEEN)
                self.bins["unseen"][rows.model[unseen], column.channel] = rows.values[column.channel, unseen]

    def _measured(self, summary: Summary) -> Closed:
        """A window of the reference is compared with the rest of it, as a later window would be."""
        own, columns = self.windows.in_reference(*summary[:3])[:, None, None], self.reader.columns
        counts, products = (
            summary.counts[..., :SLOTS],
            grown(summary.products, (0, *self.products.shape[1:]), 0),
        )
        moments = chi_square(counts, self.bins["counts"][summary.model, :, :SLOTS] - own * counts)
        distances = (
            standardized(*np.add.reduceat(moments, [column.channel for column in columns], axis=2))
            if columns
            else moments[0]
        )
        joint = dependence(products, self.products[summary.model] - own * products).T
        return Closed(summary.model, summary.time, summary.counts.astype(np.float32), distances, joint)


def _counts(rows: Rows, slots: np.ndarray, starts: np.ndarray) -> np.ndarray:
    counts = np.empty((len(starts), len(slots), SLOTS + 1))
    first = np.repeat(SLOTS * np.arange(len(starts)), np.diff(starts, append=len(rows.model)))

    def work(channel: int) -> None:
        found = np.bincount(first + slots[channel], minlength=SLOTS * len(starts)).reshape(-1, SLOTS)
        values = np.nan_to_num(rows.values[channel]) if found[:, MISSING].any() else rows.values[channel]
        counts[:, channel, :SLOTS], counts[:, channel, SLOTS] = (
            found,
            np.add.reduceat(values, starts, dtype=float),
        )

    each_channel(work, rows)
    return counts
