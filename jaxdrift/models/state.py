"""All that a ModelMonitor holds. Nothing in it is changed in place, so an update that fails loses nothing."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxdrift._core import trees
from jaxdrift.detectors.contract import Detector
from jaxdrift.models.columns.kind import QUOTES, Kind
from jaxdrift.models.columns.repeats import REPEATS
from jaxdrift.models.diagnose.sample import Sample
from jaxdrift.models.faults.log import Fault
from jaxdrift.models.judge.watch import Watch
from jaxdrift.models.levels.outcomes import TOTALS, Outcomes, ScoreBins
from jaxdrift.models.options import ModelOptions
from jaxdrift.models.read.labels import Joiner
from jaxdrift.models.read.log import LogReader
from jaxdrift.models.read.repeats import Runs, Seen
from jaxdrift.models.table import NEVER, Table, keys_of, places_in

GRACE = 2  # windows that the others' rows must be ahead before a model's silence counts as empty windows


class Cursor(NamedTuple):
    """The last rows of a model's log, where no run knows them: with windows of rows, or after a migration."""

    place: Any = -np.inf  # their time, or their window if that has a duration
    rows: Any = 0
    first: Any = np.uint64(0)  # the hash of the first of them, or 0 if it is not known


class Models(NamedTuple):
    """Every field has a place for each model. Most are numbers of windows."""

    first: Any = NEVER
    last: Any = -NEVER  # that has rows
    whole: Any = -NEVER  # the windows before this are known to be whole
    rows: Any = 0
    fitted: Any = False
    reference_end: Any = NEVER  # once it is fitted
    task: Any = np.int8(0)  # as in `outcomes.TASKS`
    kept_from: Any = -NEVER  # its outcomes have every window from this one on
    label_lag: Any = np.nan  # the windows that its labels usually take, if they come by themselves
    labels_due: Any = -NEVER  # the windows before this have had a chance to get their labels
    base_error: Any = np.nan  # a regressor's, beside which its columns have their effects
    checked: Any = -NEVER  # the windows before this have been checked for faults
    # A checkpoint of an earlier format kept too little of some windows.
    sealed: Any = -NEVER  # those before this take no more rows
    shown_from: Any = -NEVER  # and those before this are in the table only as the sums of changes
    cursor: Cursor = Cursor()


class Uses(NamedTuple):
    """What each stream's column is to its model."""

    feature: Any = False  # rather than an output
    searched: Any = np.int8(-1)  # its place in the sample's rows, or -1
    joined: Any = np.int8(-1)  # its place among the features of `[joint]`, or -1
    reference_end: Any = NEVER  # that of its model, unless its column came later
    pooling: Any = np.int8(-1)  # as in `judge/weekdays.py`


class Sums(NamedTuple):
    """What some rows add to a group."""

    table: Table
    quotes: list[pl.DataFrame]
    repeats: list[pl.DataFrame]


class Group(NamedTuple):
    """The streams of one kind and one width, of all the models."""

    kind: Kind
    uses: Uses
    table: Table
    reference: Table  # a row for each stream, in the window 0
    pools: Table  # the references of streams that have a pooling, with each pool in the place of a window
    error_effects: np.ndarray  # (streams, slots), up to the last stream that has any
    quotes: pl.DataFrame
    repeats: pl.DataFrame
    watch: Watch

    @classmethod
    def blank(cls, kind: Kind, watch: Watch) -> "Group":
        table = Table.empty(kind.slots, kind.totals)
        effects = np.zeros((0, kind.slots), np.float32)
        quotes, repeats = pl.DataFrame(schema=QUOTES), pl.DataFrame(schema=REPEATS)
        return cls(kind, trees.filled(0, Uses()), table, table, table, effects, quotes, repeats, watch)

    def plus(self, parts: list[Sums]) -> "Group":
        repeats = [frame for part in parts for frame in part.repeats]
        whole = pl.concat([self.repeats, *repeats])
        return self._replace(
            table=self.table.plus([part.table for part in parts]),
            quotes=pl.concat([self.quotes, *(frame for part in parts for frame in part.quotes)]),
            repeats=whole.group_by("stream", "window", "value").agg(pl.sum("rows")) if repeats else whole,
        )


@dataclasses.dataclass(frozen=True)
class State:
    options: ModelOptions
    detector: Detector
    seed: tuple[int, ...]
    reader: LogReader
    time_kind: str | None
    has_matched: bool  # whether any prediction has been right
    late_rows: int
    names: pl.Series  # of the models
    models: Models
    score_bins: ScoreBins
    outcomes: Outcomes
    levels: Watch  # of the streams that are worked out from the outcomes
    groups: dict[str, Group]
    sample: Sample
    joiner: Joiner
    held: pl.DataFrame  # the rows of the models that are not fitted yet
    newcomers: pl.DataFrame  # the values of columns that fitted models have no stream for yet
    ahead: pl.DataFrame  # the rows that are set aside until time reaches them
    runs: Runs
    seen: Seen
    faults: tuple[Fault, ...] = ()

    @classmethod
    def blank(cls, options: ModelOptions, detector: Detector, seed: tuple[int, ...]) -> "State":
        return cls(
            options=options,
            detector=detector,
            seed=seed,
            reader=LogReader(),
            time_kind=None,
            has_matched=False,
            late_rows=0,
            names=pl.Series(dtype=pl.String),
            models=trees.filled(0, Models()),
            score_bins=ScoreBins.blank(0),
            outcomes=Outcomes.empty(),
            levels=Watch.blank(0, detector, options),
            groups={},
            sample=Sample.empty(),
            joiner=Joiner.blank(),
            held=pl.DataFrame(),
            newcomers=pl.DataFrame(),
            ahead=pl.DataFrame(),
            runs=Runs.empty(),
            seen=Seen.empty(),
        )

    def having(self, **fields: Any) -> "State":
        return dataclasses.replace(self, **fields)

    def with_models(self, names: pl.Series) -> "State":
        """With a place for each of `names` that is new."""
        new = names.filter(~names.is_in(self.names.implode())).unique().sort().alias("")
        if not len(new):
            return self
        return self.having(
            names=trees.stacked([self.names, new]),
            models=trees.stacked([self.models, trees.filled(len(new), Models())]),
            score_bins=trees.stacked([self.score_bins, ScoreBins.blank(len(new))]),
        )

    @property
    def closed(self) -> np.ndarray:
        """For each model, the window before which all are judged."""
        models = self.models
        if self.options.clock is None:
            return np.maximum(models.rows // self.options.every, models.whole)
        return np.maximum(np.maximum(models.last, models.whole), models.last.max(initial=-NEVER) - GRACE)

    @property
    def shown_kind(self) -> str:
        """Of the windows' times. Where the log has none, they are the windows' numbers."""
        return self.time_kind or ("integer" if len(self.names) else "datetime")

    def times_of(self, models: np.ndarray, windows: np.ndarray) -> np.ndarray:
        """At which some windows of some models begin. NaN for a window of rows that is not kept."""
        if self.options.clock is not None:
            return self.options.clock.times(windows)
        if self.time_kind is None:
            return windows.astype(float)
        table = self.outcomes.table
        rows = places_in(table.keys, keys_of(windows, models))
        return np.where(rows >= 0, table.totals[rows, TOTALS.index("time")], np.nan)

    def intervals(self, models: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """The mean time from one window to the next, among those of some models before `stop`."""
        if self.options.length is not None:
            return np.full(len(models), self.options.length)
        first, last = self.models.first[models], np.minimum(stop - 1, self.models.last[models])
        span = self.times_of(models, last) - self.times_of(models, first)
        return np.where(span > 0, span / (last - first).clip(1), 1.0)

    def stream_name(self, model: int, own_name: str) -> str:
        return own_name if self.options.model is None else f"{self.names[int(model)]}/{own_name}"
