"""The outcomes of some models, as the arrays from which their streams of one number a window are worked out."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from jaxdrift._core.durations import duration, is_duration
from jaxdrift.models.levels.outcomes import BINS, COUNTS, SCORE_SLOTS, TASKS, TOTALS
from jaxdrift.models.options import ModelOptions
from jaxdrift.models.state import State
from jaxdrift.models.table import NEVER, Table, places_in, sum_by

FRACTIONS = 0.05  # the share of rows with a fraction from which a model is taken for a regressor
MISSES = 0.8  # and likewise of predictions that differ from their labels
CHANCE = 4.0  # standard errors by which a window may have fewer labels than usual
WILD = 100.0  # times the usual error, from which one label may be wild,
ONE_ROW = 0.8  # and the share of its window's error that it must make up
FEWEST_OTHERS = 3  # rows in that window

Result = TypeVar("Result")


class Classes(NamedTuple):
    """A place for each class of each window."""

    rows: np.ndarray  # of the record
    ids: np.ndarray
    labels: np.ndarray
    misses: np.ndarray
    predictions: np.ndarray


@dataclasses.dataclass(frozen=True)
class Record:
    """A *row* is a window of a model, and a *mask* has a bool for each. Models are numbered within the record."""

    state: State
    models: np.ndarray  # their numbers in the fleet
    model: np.ndarray  # of each row. Rows are in order of model and window.
    table: Table
    closed: np.ndarray  # for each model, the window before which all are judged
    since: np.ndarray  # and that from which all are here, besides those of the references
    waits: bool  # whether a window waits for the rest of its labels

    @classmethod
    def of(
        cls, state: State, models: np.ndarray, gaps: tuple[np.ndarray, np.ndarray] | None = None
    ) -> "Record":
        """`models` are in order. `gaps` are each one's first window that is not needed, and the next that is."""
        table = state.outcomes.table
        place_of = np.full(len(state.names), -1)
        place_of[models] = np.arange(len(models))
        model = place_of[table.streams]
        is_needed, since = model >= 0, state.models.kept_from[models]
        if gaps is not None and len(models):
            is_needed &= (table.windows < gaps[0][model]) | (table.windows >= gaps[1][model])
            since = np.maximum(since, gaps[1])
        rows = np.flatnonzero(is_needed)
        rows = rows[np.argsort(model[rows].astype(np.min_scalar_type(len(models))), kind="stable")]
        return cls(state, models, model[rows], table.take(rows), state.closed[models], since, waits=True)

    def so_far(self) -> "Record":
        """With the windows that are still open too, and with whatever labels have come."""
        closed = np.maximum(self.closed, self.state.models.last[self.models] + 1)
        return dataclasses.replace(self, closed=closed, waits=False)

    @property
    def options(self) -> ModelOptions:
        return self.state.options

    @property
    def count(self) -> int:
        return len(self.models)

    def __getitem__(self, name: str) -> np.ndarray:
        """A sum for each row."""
        if name in COUNTS:
            return self.table.counts[:, COUNTS.index(name)].astype(float)
        return self.table.totals[:, TOTALS.index(name)]

    @functools.cached_property
    def windows(self) -> np.ndarray:
        return self.table.windows

    @functools.cached_property
    def times(self) -> np.ndarray:
        return self.state.times_of(self.table.streams, self.windows)

    @functools.cached_property
    def scores(self) -> np.ndarray:
        """(rows, predictions or labels or misses, whether the first class is not predicted, bins)"""
        scores = self.state.outcomes.scores
        places = places_in(scores.keys, self.table.keys)
        counts = np.zeros((len(places), SCORE_SLOTS), scores.counts.dtype)
        counts[places >= 0] = scores.counts.take(places[places >= 0], axis=0)
        return counts.reshape(len(places), 3, 2, BINS)

    @functools.cached_property
    def classes(self) -> Classes:
        outcomes = self.state.outcomes
        order = np.argsort(self.table.keys)
        places = places_in(self.table.keys[order], outcomes.class_cells)
        own = outcomes.classes.take(places >= 0)
        return Classes(order[places[places >= 0]], own.streams, *own.counts.T.astype(float))

    @functools.cached_property
    def class_model(self) -> np.ndarray:
        """Of every class of the fleet, or -1 if that model is not here."""
        return places_in(self.models, self.state.outcomes.class_names["model"].to_numpy())

    def class_name(self, number: int | np.integer) -> str:
        return str(self.state.outcomes.class_names["name"][int(number)])

    def by_class(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Each class's sum of `values`, which go with `classes`, over a mask of rows."""
        return np.bincount(self.classes.ids, values * rows[self.classes.rows], len(self.class_model))

    def by_model(self, values: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Each model's sum over a mask."""
        return sum_by(np.where(mask, self.model, -1), values, self.count)

    def first_of(self, mask: np.ndarray) -> np.ndarray:
        """Each model's first window in a mask, or NEVER."""
        first = np.full(self.count, NEVER)
        np.minimum.at(first, self.model[mask], self.windows[mask])
        return first

    def between(self, model: int, first: int, stop: int) -> np.ndarray:
        """The mask of some windows of one model."""
        return (self.model == model) & (self.windows >= first) & (self.windows < stop)

    @functools.cached_property
    def shut(self) -> np.ndarray:
        return self.windows < self.closed[self.model]

    @functools.cached_property
    def ripe_until(self) -> np.ndarray:
        """For each model, the window before which all labels can be judged.

        A window is ripe once it has its model's usual share of labels, or labels have come for predictions a delay
        later. Until then the quickest labels would bias it, and it holds up the later windows too.
        """
        delay, labelled, predicted = self.options.label_delay, self["labelled"], self["predicted"]
        clock = self.times if is_duration(delay) else self.windows.astype(float)
        reached = np.full(self.count, -np.inf)
        np.maximum.at(reached, self.model[labelled > 0], clock[labelled > 0])
        is_overdue = reached[self.model] - clock >= (
            duration("label_delay", delay) if is_duration(delay) else delay
        )
        settled = self.reference(labelled > 0) & is_overdue
        lacking = (self.by_model(predicted - labelled, settled) / self.by_model(predicted, settled).clip(1))[
            self.model
        ]
        allowed = predicted * lacking + CHANCE * np.sqrt(predicted * lacking * (1 - lacking)) + (lacking > 0)
        is_waiting = (predicted - labelled > allowed) | ((labelled == 0) & (predicted > 0))
        return np.minimum(self.closed, self.first_of(self.waits & is_waiting & ~is_overdue))

    @functools.cached_property
    def wild(self) -> np.ndarray:
        """A regressor's windows in which one label makes up nearly all the error, and is out of all proportion."""
        if not self.is_regressor.any():
            return np.zeros(len(self.model), bool)
        gap, rows, largest = self["gap"], self["gaps"], np.sqrt(self["squares"].clip(0))
        reference = self.reference(self.shut & (self["labelled"] > 0)) & (gap > 0) & np.isfinite(gap)
        logs = np.log(np.where(reference, gap / rows.clip(1), 1))
        usual = np.exp(self.by_model(logs, reference) / self.by_model(np.ones(len(gap)), reference).clip(1))
        is_tame = (largest <= ONE_ROW * gap) | (largest < WILD * usual[self.model]) | (rows < FEWEST_OTHERS)
        return self.is_regressor[self.model] & ~(is_tame & np.isfinite(largest))

    @functools.cached_property
    def ripe(self) -> np.ndarray:
        return (
            (self.windows < self.ripe_until[self.model]) & (self["labelled"] > 0) & ~(self.wild & self.waits)
        )

    @property
    def has_every_sum(self) -> np.ndarray:
        """The windows that came after a migration, if there was one."""
        return self.windows > self.state.models.sealed[self.models][self.model]

    def reference_end(self, mask: np.ndarray) -> np.ndarray:
        """For each model, the window after the reference of a stream that has the windows in `mask`, or NEVER."""
        first = self.first_of(mask)
        if self.options.reference_windows is not None:
            return np.minimum(first + self.options.reference_windows, NEVER)
        began = self.state.times_of(self.models, first)
        return self.first_of(self.times - began[self.model] >= duration("reference", self.options.reference))

    def reference(self, mask: np.ndarray) -> np.ndarray:
        return mask & (self.windows < self.reference_end(mask)[self.model])

    @functools.cached_property
    def is_regressor(self) -> np.ndarray:
        reference = self.reference(self.shut & (self["labelled"] > 0))
        labelled, gaps, fractions, wrong = (
            self.by_model(self[name], reference) for name in ("labelled", "gaps", "fractions", "wrong")
        )
        seems = (gaps == labelled) & ((fractions > FRACTIONS * labelled) | (wrong > MISSES * labelled))
        if self.options.prediction is None:  # any number can be a score for labels of 0 and 1
            seems &= self.by_model(self["total"] != self["label squares"], reference) > 0
        task = (
            self.state.models.task[self.models]
            if self.options.task is None
            else TASKS.index(self.options.task)
        )
        return np.where(task > 0, task == TASKS.index("regression"), seems)


def once_for_each_record(function: Callable[[Record], Result]) -> Callable[[Record], Result]:
    """Keep the result in the record, as `functools.cached_property` would."""

    @functools.wraps(function)
    def cached(record: Record) -> Result:
        if function.__name__ not in vars(record):
            vars(record)[function.__name__] = function(record)
        return vars(record)[function.__name__]

    return cached
