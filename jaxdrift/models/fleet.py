"""All that a ModelMonitor holds, and the passage of a log's rows through it to a monitor's streams."""

import dataclasses
import datetime
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxdrift._core.durations import written
from jaxdrift.baseline.calendar import local
from jaxdrift.baseline.ignored import Ignored, is_dated
from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.level_shift import LevelShift
from jaxdrift.engine.threads import spread
from jaxdrift.models.clock import Windows, ranks_in_runs, run_starts
from jaxdrift.models.columns.distances import LEAST_SCALE
from jaxdrift.models.follow import Change
from jaxdrift.models.ledger import levels_of
from jaxdrift.models.levels.error import ERROR
from jaxdrift.models.levels.level import Record
from jaxdrift.models.levels.outcomes import by_model, decided
from jaxdrift.models.model import Model
from jaxdrift.models.options import ModelOptions, is_date
from jaxdrift.models.read.labels import Joiner, check_codes, is_known, keyed
from jaxdrift.models.read.log import LogReader, Piece
from jaxdrift.models.summary import ROW, WINDOW, WINDOW_TIME, Summary
from jaxdrift.monitor.derived import DerivedMonitor, Feed
from jaxdrift.tables.blocks import given_times

# Cells of a log that are gathered before the models get them. Each visit to a model has a fixed cost.
CELLS = 2**24
# About this share of a feature's false alarms are as large as `min_effect`, and so are reported.
LARGE_ENOUGH = 0.5
GROUP = 250  # models whose windows go to the monitor together


class Found(NamedTuple):
    """What an update raised."""

    levels: list[pl.DataFrame]  # the monitor's alarms
    columns: list[tuple[int, str, Change]]  # with the model and the column


class Admitted(NamedTuple):
    """A piece's rows, in order of model and time."""

    frame: pl.DataFrame  # the new rows' columns, with their windows
    taken: pl.DataFrame  # their outcomes
    again: pl.DataFrame  # the outcomes of rows that came again

    @classmethod
    def of(
        cls, piece: Piece, times: np.ndarray | None, windows: Windows, options: ModelOptions
    ) -> "Admitted":
        """It moves the `windows` on."""
        model = windows.numbers(piece.outcomes["name"].fill_null(""))
        heeded = np.arange(len(model))
        if times is not None and options.ignore:
            heeded = heeded[~Ignored(options.ignore, options.timezone).covers(times)]
            times = times[heeded]
        order, window, time = windows.assign(options, model[heeded], times)
        order = heeded[order]
        own = model[order]
        rows = windows["rows"] - np.bincount(own, minlength=len(windows.names))
        number = rows[own] + ranks_in_runs(run_starts(own), len(own))
        columns = piece.frame[order].get_columns() if piece.frame.width else []
        frame = pl.DataFrame(
            [pl.Series(WINDOW, window), pl.Series(WINDOW_TIME, time), pl.Series(ROW, number), *columns]
        )
        taken = piece.outcomes[order].with_columns(model=own, row_number=number, window=window, time=time)
        return cls(frame, taken, piece.outcomes.filter(np.bincount(order, minlength=len(model)) == 0))


def by_owner(frame: pl.DataFrame, models: np.ndarray) -> Iterator[tuple[int, pl.DataFrame]]:
    """Each model's rows, where `models` is sorted."""
    starts = run_starts(models).tolist()
    for first, last in zip(starts, [*starts[1:], len(models)], strict=False):
        yield int(models[first]), frame[first:last]


@dataclasses.dataclass
class ModelFleet:
    options: ModelOptions
    monitoring: dict[str, Any]  # arguments of the monitor
    reader: LogReader = dataclasses.field(default_factory=LogReader)
    windows: Windows = dataclasses.field(default_factory=Windows)
    joiner: Joiner = dataclasses.field(default_factory=Joiner)
    models: list[Model] = dataclasses.field(default_factory=list)
    time_kind: str | None = None
    has_matched: bool = False  # whether any prediction has been right
    alarms: dict[str, int] = dataclasses.field(default_factory=dict)  # that each stream has reported
    # The incident numbers that an earlier release gave to levels.
    incidents: dict[str, int] = dataclasses.field(default_factory=dict)
    stale: list[int] = dataclasses.field(default_factory=list)  # models whose levels may have new windows

    def start(self, detector: Detector, monitor: DerivedMonitor | None = None) -> None:
        arguments: dict[str, Any] = self.monitoring | {"seed": np.array(self.monitoring["seed"], np.uint32)}
        self.monitor = monitor or DerivedMonitor(
            detector, reference=self.options.monitor_reference, **arguments
        )

    def name(self, model: int, stream: str) -> str:
        return stream if self.options.model is None else f"{self.windows.names[model]}/{stream}"

    def record(self, model: int) -> Record:
        return self.models[model].ledger.record(self.options, int(self.windows["closed"][model]))

    def update(self, pieces: Iterable[Piece], labels: pl.DataFrame | None) -> Found:
        """Take a log, and `labels` for it or for earlier rows."""
        found = Found([], [])
        spare = self.spare_labels(labels)
        gathered: list[Admitted] = []
        try:
            for piece in pieces:
                gathered.append(self._admit(piece))
                if sum(frame.height * (frame.width + 8) for frame, _, _ in gathered) > CELLS:
                    self.deal(gathered)
                    spare = self.join(spare)
                    self._watch_columns(found)
        finally:  # rows that have been admitted stay, even if later ones are refused
            self.deal(gathered)
        return self.finish(spare, found)

    def spare_labels(self, labels: pl.DataFrame | None) -> pl.DataFrame:
        """New `labels`, after those that wait for their predictions."""
        return self.joiner.labels if labels is None else pl.concat([self.joiner.labels, keyed(labels)])

    def finish(self, spare: pl.DataFrame, found: Found) -> Found:
        """Once an update's rows are in, join the `spare` labels and judge the windows that have closed."""
        self.joiner.keep(self.join(spare))
        self._watch_columns(found)
        self._watch_levels(found)
        return found

    def check_times(self, times: np.ndarray | None, kind: str | None, models: int) -> None:
        """Every check that could refuse the local `times` of some rows."""
        options = self.options
        dated = kind in ("datetime", "utc")
        for name, value in (dataclasses.asdict(options) | self.monitoring).items():
            if name in _DURATIONS and isinstance(value, str) and not dated:
                raise ValueError(
                    f"{name}={value!r} needs dates, and the log has none; name its time column, or give a count"
                )
        for period in options.ignore:
            if times is None or is_dated(period) != dated:
                raise ValueError(f"ignore holds {period!r}, which does not fit the log's times")
        if self.models and kind != self.time_kind:
            raise ValueError(
                f"the log's times are of another kind than before: {kind or 'none'}, not {self.time_kind or 'none'}"
            )
        if times is not None:
            self.windows.check_span(options, times, models)
            if is_date(options.reference):
                self._settle_reference(times.min())
        self.time_kind = kind

    def _settle_reference(self, first: float) -> None:
        """A date becomes the time from the log's start until then, which models that begin later get too."""
        options = self.options
        end, kind = given_times(datetime.datetime.fromisoformat(options.reference))
        first = first - (first - options.origin) % options.length if options.length else first
        span = local(end, kind, options.timezone)[0] - first
        if span <= 0:
            raise ValueError(f"reference={options.reference!r} is not allowed: the log begins after it")
        settled = dataclasses.replace(options, reference=written(span))
        settled.check()
        metadata = self.monitor.metadata
        self.options = settled
        self.start(self.monitor.detector)
        self.monitor.metadata.update(metadata)

    def add_models(self) -> None:
        self.models += [Model() for _ in self.windows.names[len(self.models) :]]

    def _admit(self, piece: Piece) -> Admitted:
        if not self.has_matched:
            check_codes(decided(piece.outcomes, self.options.prediction is None))
        times, kind = piece.local_times(self.options)
        self.check_times(times, kind, piece.outcomes["name"].n_unique())
        admitted = Admitted.of(piece, times, self.windows, self.options)
        self.add_models()
        return admitted

    def deal(self, gathered: list[Admitted]) -> None:
        """Give each model its rows, and empty `gathered`."""
        if not gathered:
            return
        for piece in gathered:
            for number, rows in by_owner(piece.frame, piece.taken["model"].to_numpy()):
                self.models[number].held.append(rows)
        taken = pl.concat([piece.taken for piece in gathered], how="diagonal")
        again = pl.concat([piece.again for piece in gathered], how="diagonal")
        if len(gathered) > 1:
            taken = taken[np.argsort(taken["model"].to_numpy(), kind="stable")]
        gathered.clear()
        self._count(taken)
        if self.options.id is not None and self.options.label is not None:
            self.joiner.add(taken)
            # A row that comes again may have its label by now.
            labels = again.select(self.joiner.labels.columns[:-1]).filter(is_known("_label"))
            self.join(labels.with_columns(by_time=pl.col("at").is_not_null() & pl.col("id").is_duplicated()))

    @staticmethod
    def count(models: Any, rows: pl.DataFrame, options: ModelOptions) -> bool:
        """Give `models`, by their numbers, the outcomes of `rows`. Returns whether any prediction was right.

        The rows are new, unless they have the columns `new` and `labelled`.
        """
        if "new" not in rows.columns:
            rows = rows.with_columns(new=True, labelled=is_known() & is_known("_label"))
        has_matched = False
        for model, outcomes, names in by_model(rows, options.prediction is None):
            models[model].ledger.add(outcomes, names, options)
            if options.label is not None:
                models[model].note(outcomes)
            has_matched |= bool((outcomes.labelled > outcomes.wrong).any())
        return has_matched

    def _count(self, rows: pl.DataFrame) -> None:
        self.has_matched |= self.count(self.models, rows, self.options)
        self.stale += rows["model"].unique().to_list()

    def join(self, labels: pl.DataFrame) -> pl.DataFrame:
        """Returns the labels that match nothing."""
        if len(labels):
            check = not self.has_matched and self.options.prediction is not None
            joined, labels = self.joiner.join(labels, check)
            self._count(joined.with_columns(new=False))
        self.joiner.trim_predictions()
        return labels

    def due(self) -> list[int]:
        """The models whose references are complete."""
        return np.flatnonzero(self.windows.past_reference(self.options) & (self.windows["rows"] > 0)).tolist()

    def _watch_columns(self, found: Found) -> None:
        """Give the monitor the distances of the windows that have closed, and follow what it finds."""
        options = self.options
        due = self.due()
        for first in range(0, len(due), GROUP):
            unfitted = [
                self.models[number] for number in due[first : first + GROUP] if not self.models[number].fitted
            ]
            spread(lambda model: model.fit(options, self.reader.columns), unfitted, per_core=1)
            sources = {}
            for number in due[first : first + GROUP]:
                model = self.models[number]
                sources[number] = model.closed_windows(self.windows["closed"][number], options.horizon)
            while runs := {number: run for number, source in sources.items() if (run := next(source, None))}:
                self._watch_runs(runs, found)

    def _watch_runs(self, runs: dict[int, Summary], found: Found) -> None:
        # Another detector would take a distance's fall for a change.
        follows = isinstance(self.monitor.detector, LevelShift)
        feeds = [
            self._feed(number, name, run.times, values, LEAST_SCALE, rises_only=True, followed=False)
            for number, run in runs.items()
            for name, values in self.models[number].distances(run, follows).items()
        ]
        alarms = defaultdict(list)
        for stream, index, detector in self._send(feeds).select("stream", "index", "detector").iter_rows():
            alarms[stream].append((index, detector == "sudden"))
        returned = []
        for number, run in runs.items():
            model = self.models[number]
            away = {name: column.standing for name, column in model.columns.items()}
            own = {name: sorted(alarms[self.name(number, name)], key=_sudden_first) for name in model.columns}
            found.columns.extend((number, *begun) for begun in model.follow(run, own, self.options.horizon))
            returned += [
                self.name(number, name)
                for name, column in model.columns.items()
                if column.is_home and not np.array_equal(column.standing, away[name])
            ]
        if follows:  # a detector that still waits for the old distance to fall would be deaf to the next move
            self.monitor.restart(returned)

    def _watch_levels(self, found: Found) -> None:
        """Give the monitor the errors and the counts of rows that are ready. A revised stream starts again."""
        # Other models' rows may have closed these ones' windows.
        behind = self.windows["closed"] > self.windows["last"]
        feeds = []
        revised = []
        for number in sorted({*self.stale, *np.flatnonzero(behind).tolist()}):
            ledger, record = self.models[number].ledger, self.record(number)
            references = [record.summary.windows[record.reference(record.shut)]]
            for level in levels_of(self.options):
                series = level.series(record)
                if ledger.is_revised(level.name, series):
                    revised.append(self.name(number, level.name))
                    del ledger.sent[level.name]
                if series is not None:
                    new = ledger.unsent(level.name, series)
                    references.append(series.windows[series.reference])
                    own = series.times[new], series.watched[new], series.least_scale, series.rises_only
                    feeds.append(self._feed(number, level.name, *own, followed=True))
            if ERROR.name in ledger.sent:
                ledger.task = "regression" if record.is_regressor else "classification"
            ledger.trim(np.concatenate(references))
        self.stale = []
        told = self.monitor.changes().select("stream", "began") if revised else None
        if revised:
            self.monitor.retire(revised)
        alarms = self._send(feeds)
        if told is not None:
            again = told.filter(pl.col("stream").is_in(revised))
            alarms = alarms.join(again, ["stream", "began"], "anti", maintain_order="left")
        found.levels.append(alarms)

    def _reported(self, model: int) -> dict[str, float]:
        """The share of each column's false alarms that are reported."""
        return {
            name: LARGE_ENOUGH if column.least else 1.0 for name, column in self.models[model].columns.items()
        }

    def expected_alarms(self) -> float | None:
        shares = {
            self.name(at, name): s for at in range(len(self.models)) for name, s in self._reported(at).items()
        }
        return self.monitor.expected_reports(np.array([shares.get(name, 1.0) for name in self.monitor.names]))

    def _feed(
        self, model: int, name: str, times: Any, values: Any, least: float, rises_only: bool, followed: bool
    ) -> Feed:
        # Each model that had begun gets an equal share of the false alarms, which its streams share in turn.
        columns = sum(self._reported(model).values()) or len(self.reader.columns)
        siblings = columns + len(levels_of(self.options))
        return Feed(self.name(model, name), times, values, least, rises_only, followed, siblings)

    def _send(self, feeds: list[Feed]) -> pl.DataFrame:
        alarms = self.monitor.take(feeds, self.shown_kind, self.windows["first_time"])
        return alarms.filter(pl.col("detector") != "missing")

    @property
    def shown_kind(self) -> str:
        """Of the windows' times. Where the log has none, they are the windows' numbers."""
        return self.time_kind or ("integer" if self.models else "datetime")


_DURATIONS = "every", "reference", "label_delay", "false_alarms", "run_length"


def _sudden_first(alarm: tuple[int, bool]) -> tuple[int, bool]:
    return alarm[0], not alarm[1]
