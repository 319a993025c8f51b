"""One model's rows, errors and scores in each window, and which of those windows the monitor has had."""

import dataclasses

import numpy as np
import polars as pl

from jaxdrift.models.levels.auc import AUC
from jaxdrift.models.levels.balanced_error import BALANCED_ERROR
from jaxdrift.models.levels.error import ERROR
from jaxdrift.models.levels.expected_error import EXPECTED_ERROR, score_tallies
from jaxdrift.models.levels.labels import LABELS
from jaxdrift.models.levels.level import Level, Outcomes, Record, Series, Tally
from jaxdrift.models.levels.rows import ROWS
from jaxdrift.models.options import ModelOptions
from jaxdrift.models.reference import is_fitted
from jaxdrift.models.summary import Grouping, Summary, merge

PERFORMANCE = ERROR, BALANCED_ERROR, EXPECTED_ERROR, AUC  # in the order in which they lead an incident
LEVELS: dict[str, Level] = {level.name: level for level in (*PERFORMANCE, LABELS, ROWS)}
KEPT = 20_000  # windows, besides those of the references
MOST_CLASSES = 256


def levels_of(options: ModelOptions) -> list[Level]:
    """The streams that a model may get, if its task allows."""
    levels: list[Level] = [ROWS] if options.length else []
    if options.label is not None:
        levels += [ERROR, LABELS]
    if options.label is not None and options.task != "regression":
        levels += [BALANCED_ERROR, *([EXPECTED_ERROR, AUC] if options.scores else [])]
    return levels


def tallied(outcomes: Outcomes, tallies: dict[str, Tally]) -> Summary:
    windows, times, places = Grouping.of(outcomes.window, outcomes.time)
    sums = {}
    for name, (amounts, slots, width) in tallies.items():
        totals = np.bincount(places * width + slots, amounts, len(windows) * width).reshape(-1, width)
        # Wide sums are counts, and take the room.
        sums[name] = totals.astype(np.int32) if width > 1 else totals
    return Summary(windows, times, sums)


@dataclasses.dataclass
class Ledger:
    summary: Summary = dataclasses.field(default_factory=Summary)
    classes: list[str] = dataclasses.field(default_factory=list)
    quantiles: np.ndarray | None = None  # of the score, once the reference is complete
    unbinned: list[Outcomes] = dataclasses.field(default_factory=list)  # until then
    cut: int | None = None  # the window before which some have been dropped
    task: str | None = None  # once it is known
    # Each stream's windows and values.
    sent: dict[str, list[np.ndarray]] = dataclasses.field(default_factory=dict)

    def record(self, options: ModelOptions, closed: int) -> Record:
        first = self.summary.windows[0] if self.cut is None and len(self.summary) else self.cut
        return Record(options, self.summary, self.classes, closed, int(first or 0), options.task or self.task)

    def add(self, outcomes: Outcomes, names: list[str], options: ModelOptions) -> None:
        """`names` are those of the classes, as `outcomes` numbers them."""
        if self.cut is not None:
            kept = (outcomes.window >= self.cut) | np.isin(outcomes.window, self.summary.windows)
            outcomes = Outcomes(*(field[kept] for field in outcomes))
        if (options.task or self.task) != "regression":
            outcomes = self._with_own_classes(outcomes, names)
        else:
            outcomes = outcomes._replace(label_class=np.full(len(outcomes.window), -1))
        tallies = ROWS.tallies(outcomes)
        for level in levels_of(options):
            tallies |= level.tallies(outcomes)
        if EXPECTED_ERROR in levels_of(options) and np.isfinite(outcomes.score).any():
            if self.quantiles is None:
                self.unbinned.append(Outcomes(*(field.copy() for field in outcomes)))
            elif len(self.quantiles):
                tallies |= score_tallies(outcomes, self.quantiles)
        self.summary = merge(self.summary, tallied(outcomes, tallies))

    def _with_own_classes(self, outcomes: Outcomes, names: list[str]) -> Outcomes:
        codes = np.concatenate([outcomes.predicted_class, outcomes.label_class[outcomes.labelled != 0]])
        places = {name: place for place, name in enumerate(self.classes)}
        own = np.full(len(names) + 1, -1, np.int16)
        for code in pl.Series(codes[codes >= 0]).unique(maintain_order=True):
            if names[code] not in places and len(self.classes) < MOST_CLASSES:
                places[names[code]] = len(self.classes)
                self.classes.append(names[code])
            own[code] = places.get(names[code], -1)
        return outcomes._replace(
            predicted_class=own[outcomes.predicted_class], label_class=own[outcomes.label_class]
        )

    def fitted_scores(self, end: int) -> tuple[np.ndarray, np.ndarray]:
        """The numbers and the scores of the rows before the window `end` that the score's bins are fitted to."""
        if not self.unbinned:
            return np.zeros(0, np.int64), np.zeros(0)
        outcomes = Outcomes(*map(np.concatenate, zip(*self.unbinned, strict=True)))
        rows = np.flatnonzero(outcomes.new & (outcomes.window < end))
        rows = rows[is_fitted(outcomes.row[rows], outcomes.window[rows])]
        return outcomes.row[rows], outcomes.score[rows]

    def bin_scores(self, quantiles: np.ndarray) -> None:
        """Fix the score's bins. With no `quantiles`, it gets none."""
        self.quantiles = quantiles
        if len(quantiles) and self.unbinned:
            outcomes = Outcomes(*map(np.concatenate, zip(*self.unbinned, strict=True)))
            self.summary = merge(self.summary, tallied(outcomes, score_tallies(outcomes, quantiles)))
        self.unbinned = []

    def is_revised(self, name: str, series: Series | None) -> bool:
        """Whether late labels have changed what the monitor has had of a stream, which must then start again.

        It cannot once windows have been dropped.
        """
        if name not in self.sent or self.cut is not None or name == ROWS.name:
            return False
        windows, values = self.sent[name]
        if series is None or not np.array_equal(series.windows[: len(windows)], windows):
            return True
        return not np.allclose(series.watched[: len(windows)], values, 1e-9, 0)

    def unsent(self, name: str, series: Series) -> np.ndarray:
        """Which windows of `series` are new to the monitor. They count as sent from now on."""
        new = (
            series.windows > self.sent[name][0][-1]
            if name in self.sent
            else np.ones(len(series.windows), bool)
        )
        if new.any():
            self.sent[name] = [series.windows, series.watched]
        return new

    def trim(self, references: np.ndarray) -> None:
        """Drop the oldest windows, but for those in `references`."""
        windows = self.summary.windows
        if len(windows) > KEPT:
            kept = (windows >= windows[-KEPT]) | np.isin(windows, references)
            if not kept.all():
                self.cut = int(windows[-KEPT])
                self.summary = self.summary.take(kept)
