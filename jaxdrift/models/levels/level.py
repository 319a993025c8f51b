"""What every stream that watches one number for each window must do."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jaxdrift._core.durations import duration, is_duration
from jaxdrift.models.diagnose.told import Told
from jaxdrift.models.options import ModelOptions
from jaxdrift.models.summary import Summary

FRACTIONS = 0.05  # the share of rows with a fraction from which a model is taken for a regressor
MISSES = 0.8  # and likewise of predictions that differ from their labels


class Outcomes(NamedTuple):
    """Predictions of one model that are new, or whose labels are. Each field has a place for each."""

    row: np.ndarray  # its number among the model's rows
    window: np.ndarray
    time: np.ndarray  # of the window
    new: np.ndarray  # whether the row has not been counted before
    predicted: np.ndarray  # whether it is new and has a prediction
    labelled: np.ndarray  # 1 if it has gained a label, -1 if that label is withdrawn, or else 0
    wrong: np.ndarray
    prediction: np.ndarray  # NaN unless it is a number
    label: np.ndarray  # likewise
    score: np.ndarray
    predicted_class: np.ndarray  # its place among the model's classes, or -1
    label_class: np.ndarray


class Tally(NamedTuple):
    """What each row adds to one of a window's sums."""

    amounts: np.ndarray
    slots: Any = 0
    width: int = 1


@dataclasses.dataclass
class Record:
    """One model's windows as they now stand. A *mask* has a bool for each."""

    options: ModelOptions
    summary: Summary
    classes: list[str]
    closed: int  # the windows before this one take no more rows
    first: int  # the window from which none has been dropped
    task: str | None  # if it is fixed

    def __getitem__(self, name: str) -> np.ndarray:
        """A sum for each window."""
        return self.wide(name)[:, 0]

    def wide(self, name: str, width: int = 1) -> np.ndarray:
        sums = self.summary.sums.get(name, np.zeros((len(self.summary), 0)))
        return np.hstack([sums, np.zeros((len(sums), max(width - sums.shape[1], 0)))])

    @functools.cached_property
    def shut(self) -> np.ndarray:
        return self.summary.windows < self.closed

    @functools.cached_property
    def ripe(self) -> np.ndarray:
        """The windows whose labels can be judged.

        One is ripe once it has all its labels, or labels have come for predictions a delay later. Until then the
        quickest labels would bias it, and it holds up the later windows too.
        """
        delay = self.options.label_delay
        clock = self.summary.times if is_duration(delay) else self.summary.windows.astype(float)
        delay = duration("label_delay", delay) if is_duration(delay) else delay
        labelled = self["labelled"]
        reached = clock.max(where=labelled > 0, initial=-np.inf)
        whole = (labelled >= self["predicted"]) | (reached - clock >= delay)
        return np.logical_and.accumulate(self.shut & whole) & (labelled > 0)

    def reference(self, mask: np.ndarray) -> np.ndarray:
        """The windows of `mask` that are the reference of a stream which has those."""
        if not mask.any():
            return mask
        first = mask.argmax()
        windows, times = self.summary.windows, self.summary.times
        count = windows - windows[first] if self.options.length else mask.cumsum() - 1
        return mask & self.options.in_reference(count, times - times[first])

    @functools.cached_property
    def is_regressor(self) -> bool:
        if self.task is not None:
            return self.task == "regression"
        reference = self.reference(self.shut & (self["labelled"] > 0))
        labelled, gaps, fractions, wrong = (
            self[name][reference].sum() for name in ("labelled", "gaps", "fractions", "wrong")
        )
        return bool(gaps == labelled and (fractions > FRACTIONS * labelled or wrong > MISSES * labelled))


class Series(NamedTuple):
    """A stream's windows so far."""

    windows: np.ndarray
    times: np.ndarray
    values: np.ndarray  # as a person would see them
    rows: np.ndarray
    reference: np.ndarray  # whether each is of the reference
    watched: np.ndarray  # the values that the monitor gets
    least_scale: float = 0.0  # the least deviation that is believed of them
    rises_only: bool = False


class Level:
    name: str

    def tallies(self, outcomes: Outcomes) -> dict[str, Tally]:
        """The sums that it needs of each window."""
        return {}

    def series(self, record: Record) -> Series | None:
        """None if the model has no such stream, or the reference is not complete."""
        raise NotImplementedError

    def describe(self, record: Record, before: np.ndarray, after: np.ndarray) -> tuple[Told, float]:
        """The change between two masks of windows, and its effect from 0 to 1."""
        raise NotImplementedError


def ratio(totals: np.ndarray, counts: np.ndarray, mask: np.ndarray) -> float:
    return float(totals[mask].sum() / max(counts[mask].sum(), 1))


def steadied(
    record: Record, mask: np.ndarray, values: np.ndarray, rows: np.ndarray, variance: float
) -> Series | None:
    """The series of `values` in the windows of `mask`, each the mean of so many `rows`.

    A window's variance is the `variance` of its rows over their number,
    and then its own from day to day. Small windows' departures are shrunk, and large ones' stretched, to what they
    would be in a window of the usual size.
    """
    in_reference = record.reference(mask)
    if (in_reference == mask).all():
        return None
    variance = max(variance, 1e-12)
    values, rows, reference = values[mask], rows[mask], in_reference[mask]
    total, windows = rows[reference].sum(), reference.sum()
    usual = (values * rows)[reference].sum() / total
    departure = values - usual
    between = max(((rows * departure**2)[reference].sum() - (windows - 1) * variance) / total, 0)
    scale = np.sqrt((variance * windows / total + between) / (variance / rows + between))
    summary = record.summary
    return Series(
        summary.windows[mask], summary.times[mask], values, rows, reference, usual + departure * scale
    )


def means(
    record: Record, mask: np.ndarray, totals: np.ndarray, squares: np.ndarray, rows: np.ndarray
) -> Series | None:
    """The series of a mean over rows, from each window's sums."""
    mask = mask & (rows > 0)
    reference = record.reference(mask)
    variance = ratio(squares, rows, reference) - ratio(totals, rows, reference) ** 2
    return steadied(record, mask, totals / rows.clip(1), rows, variance)


def with_least_step(series: Series | None, step: float = 1.0) -> Series | None:
    """For a share, which one row moves by `step` over the rows. No single row is then an alarm."""
    if series is None:
        return None
    return series._replace(least_scale=step / 2 / series.rows[series.reference].mean())
