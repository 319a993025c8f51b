"""Watching models from their prediction logs."""

import copy
import dataclasses
import os
from typing import Any

import numpy as np
import polars as pl

from jaxdrift._core.cluster import Cluster
from jaxdrift._core.randomness import Seed, key_words
from jaxdrift.baseline.ignored import periods_of
from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.level_shift import LevelShift
from jaxdrift.models.checkpoints import contents
from jaxdrift.models.diagnose.results import Results
from jaxdrift.models.fleet import ModelFleet
from jaxdrift.models.notes import task_notes
from jaxdrift.models.options import MIN_EFFECT, ModelOptions
from jaxdrift.models.read.log import read_labels
from jaxdrift.models.remote import update_on_cluster
from jaxdrift.monitor import checkpoint
from jaxdrift.monitor.monitor import Monitor
from jaxdrift.report.models_view import ModelsView
from jaxdrift.report.page import write_page
from jaxdrift.report.view import View
from jaxdrift.tables.options import Options
from jaxdrift.tables.reader import Source
from jaxdrift.tables.roles.infer import some
from jaxdrift.tables.sources import is_empty

RUN_LENGTH = 20_000  # with 30 streams and daily windows, a false alarm for each model in about two years
_MONITORING = "run_length", "false_alarms", "min_change", "cycles", "timezone", "sudden"


class ModelMonitor:
    """Turns windows of a prediction log into streams, and watches them as `Monitor` does.

    Each model has a stream for each feature, its score and its prediction: that column's distance from the
    reference. `[joint]` is the same for the correlations between features, `[rows]` is the traffic, and `[error]`
    is a classifier's error rate or a regressor's absolute error. Labels also give `[labels]` and, for a classifier,
    `[balanced error]`. With a score come `[auc]`, and `[expected error]`, which needs labels in the reference only.
    With `model`, names are `model/stream`.

    Args:
        every: A window: a duration such as "1d", or a count of rows.
        reference: A duration such as "12w", a count of windows, or the date at which it ends. None is 84 windows,
            and at least two weeks.
        prediction: The column of predicted classes or numbers.
        score: The column of scores, such as probabilities. For several classes, one of lists, or several columns.
        label: The column of true values, in the log or in what `label` is given.
        model: The column that names each row's model.
        id: The column on which later labels are joined.
        features: The columns to watch. None takes all the others, but for clocks, ids and free text.
        exclude: Columns to leave out.
        category: Columns of numbers that are codes.
        time: The time column. None finds it.
        label_delay: How long a window's error waits for labels that have not come. None is "30d", or 30 windows
            of rows. A label that comes later still revises it.
        detector: None is a cumulative sum that suits short references.
        run_length: Windows between false alarms, for each stream. It and the rest are as for `Monitor`.
        task: "classification" or "regression". None guesses it for each model, from its reference.
        min_effect: The smallest change in a feature that is worth an alarm, from 0 to 1 as in `compare`.
        text: Columns of free text, whose length and words are watched.

    Example:
        >>> import numpy as np, polars as pl, jaxdrift as jd
        >>> day = np.repeat(np.arange(120), 100)
        >>> wrong = np.random.default_rng(0).random(len(day)) < np.where(day < 100, 0.1, 0.3)
        >>> log = pl.DataFrame({"time": np.datetime64("2026-01-01") + day, "guess": day * 0, "truth": wrong})
        >>> models = jd.ModelMonitor(every="1d", reference="12w", prediction="guess", label="truth")
        >>> alarms = models.update(log)
        >>> models.changes().filter(stream="[error]").select("stream", "outcome", "description").rows()
        [('[error]', 'lasting', 'error 10% to 29% (worse)')]
    """

    def __init__(
        self,
        every: Any = "1d",
        reference: Any = None,
        *,
        prediction: str | None = None,
        score: Any = None,
        label: str | None = None,
        model: str | None = None,
        id: str | None = None,
        features: Any = None,
        exclude: Any = (),
        category: Any = (),
        time: str | None = None,
        label_delay: Any = None,
        detector: Detector | None = None,
        run_length: Any = RUN_LENGTH,
        seed: Seed = 0,
        false_alarms: str | None = None,
        min_change: float | None = None,
        cycles: Any = "auto",
        timezone: str | None = None,
        sudden: bool | None = None,
        ignore: Any = (),
        task: str | None = None,
        min_effect: float = MIN_EFFECT,
        text: Any = (),
    ) -> None:
        options = ModelOptions.checked(
            every=every, reference=reference, label_delay=label_delay, prediction=prediction, score=score, label=label,
            model=model, id=id, time=time, features=features, exclude=exclude, category=category, timezone=timezone,
            task=task, min_effect=min_effect, text=text, ignore=ignore,
        )  # fmt: skip
        if detector is None and run_length is None and false_alarms is None:
            raise ValueError(
                "run_length=None is not allowed without a detector: thresholds come from the reference"
            )
        run_length = None if false_alarms is not None and run_length == RUN_LENGTH else run_length
        sudden = detector is None if sudden is None else sudden
        detector = LevelShift() if detector is None else detector
        checked = Monitor(
            detector,
            run_length,
            false_alarms=false_alarms,
            min_change=min_change,
            cycles=cycles,
            timezone=timezone,
            sudden=sudden,
        )
        if detector.observation_ndim or detector.values == "binary":
            raise ValueError(
                f"detector={detector!r} is not allowed: it must take real numbers, one at a time"
            )
        monitoring = {name: checked.options[name] for name in _MONITORING} | {
            "seed": np.asarray(key_words(seed)).tolist()
        }
        self._fleet = ModelFleet(options, monitoring)
        self._fleet.start(detector)
        self._notes: list[str] = []

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that it was made with, but for the detector and the seed. Durations are text."""
        return dataclasses.asdict(self._fleet.options) | {
            name: self._fleet.monitoring[name] for name in _MONITORING
        }

    @property
    def metadata(self) -> dict[str, Any]:
        """Anything of your own that JSON can hold. It is saved with the checkpoint."""
        return self._fleet.monitor.metadata

    @property
    def notes(self) -> list[str]:
        """What was guessed or left out in the latest call of `update` or `label`."""
        return self._notes

    @property
    def counts(self) -> dict[str, int]:
        """Of `rows`, `late_rows`, predictions `waiting` for a label or `given_up`, and `unmatched_labels`."""
        joiner, windows = self._fleet.joiner, self._fleet.windows
        return {
            "rows": int(windows["rows"].sum()),
            "late_rows": windows.late,
            "waiting": joiner.waiting,
            "given_up": joiner.forgotten_predictions,
            "unmatched_labels": len(joiner.labels) + joiner.forgotten_labels,
        }

    def update(self, log: Any, labels: Any = None, *, client: Any = None, **reading: Any) -> pl.DataFrame:
        """Take a row for each prediction, and return the alarms, as `Monitor.update` does, with a `description`.

        A window is judged when a later row of its model closes it. A row that comes after that is skipped.

        Args:
            log: A pandas or polars frame, the path of a file or a folder, or a list of paths.
            labels: As for `label`. Given here, they are joined as the log is read, so that no prediction has to wait.
            client: A Dask client, with paths of Parquet. Its workers read the files, and return summaries.
            reading: How to read a file: `header`, `delimiter`, `decimal`, `date_order`, `encoding`, `sheet`, or
                `growing=True` if its last line may be incomplete.
        """
        cluster = None if client is None else Cluster(client)
        fleet = self._fleet
        self._notes = []
        given = self._read_labels(labels, Options(**reading))
        source = None if is_empty(log) else fleet.reader.open(log, fleet.options, Options(**reading))
        alarms = self._take(source, given, cluster)
        if source is not None:
            self._notes[:0] = [f"{source.path}: {note}" for note in source.notes]
        return alarms

    def label(self, labels: Any, **reading: Any) -> pl.DataFrame:
        """Take labels for predictions, in any order, and return the alarms. An error is dated by its prediction.

        A second label for a prediction replaces the first.

        Args:
            labels: A frame or a path, with the `id` and `label` columns, and `model` if ids differ between models.
                If ids come again and again, it also needs the time of each prediction.
            reading: As for `update`.
        """
        self._notes = []
        return self._take(None, self._read_labels(labels, Options(**reading)))

    def _read_labels(self, labels: Any, reading: Options) -> pl.DataFrame | None:
        options = self._fleet.options
        if labels is not None and (options.id is None or options.label is None):
            raise ValueError("labels that come by themselves need id and label, to name their columns")
        return None if labels is None or is_empty(labels) else read_labels(labels, options, reading)

    def _take(
        self, source: Source | None, labels: pl.DataFrame | None, cluster: Cluster | None = None
    ) -> pl.DataFrame:
        fleet = self._fleet
        known = {number for number, model in enumerate(fleet.models) if model.ledger.task}
        if source is None or cluster is None:
            found = fleet.update(() if source is None else fleet.reader.pieces(source, fleet.options), labels)
        else:
            # A cluster that fails must leave the state as it was. The caller may hold the metadata.
            fleet = copy.deepcopy(fleet, {id(self.metadata): self.metadata})
            found = update_on_cluster(fleet, source, labels, cluster)
            self._fleet = fleet
        models: dict[str, list[str]] = {}
        for number, model in enumerate(fleet.models):
            for note in task_notes(fleet.record(number)) if model.ledger.task and number not in known else ():
                models.setdefault(note, []).append(repr(fleet.windows.names[number]))
        for note, names in models.items():
            self._notes.append(f"{some(names) if fleet.options.model else 'the model'}: {note}")
        return Results(fleet).alarms(found)

    def changes(self) -> pl.DataFrame:
        """As `Monitor.changes`, with a `model` and a `description`, whose figures are `before` and `after`.

        `effect` is its size from 0 to 1. `segment` says where an error has risen, if some rows stand out.
        """
        return Results(self._fleet).changes()

    def incidents(self) -> pl.DataFrame:
        """As `Monitor.incidents`, but those in which a model has got worse come first."""
        return Results(self._fleet).incidents()

    def status(self) -> pl.DataFrame:
        """As `Monitor.status`, with a `model`. Rows are windows. A column appears when its reference ends."""
        return Results(self._fleet).status()

    def history(self, stream: str) -> pl.DataFrame:
        """For `[error]`, `[rows]` and the like, each window's `time`, `value` and `rows`, and whether it is of the
        `reference`."""
        return Results(self._fleet).history(stream)

    def distribution(self, stream: str, began: int) -> pl.DataFrame:
        """For a column's change, each `bin` with its share `before` and `after`. Empty for another kind of stream."""
        return Results(self._fleet).distribution(stream, began)

    def expected_alarms(self) -> float | None:
        """As `Monitor.expected_alarms`."""
        return self._fleet.expected_alarms()

    def rewind(self) -> None:
        """Expect the log to begin again from its first row, and skip the rows that have been taken."""
        self._fleet.windows.rewind()

    def report(self, path: str | os.PathLike[str], *, title: str = "Drift report") -> None:
        """Write one HTML file that works offline, with the incidents and the streams."""
        write_page(path, self._view(), title)

    def _view(self, data_of: Any = None) -> View:
        return ModelsView(self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._view().headline()}>"

    def _repr_html_(self) -> str:
        return self._view().as_html(type(self).__name__)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, as `Monitor.save` does."""
        checkpoint.write(path, *contents.of(self._fleet))

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, detector: Detector | None = None, ignore: Any = ()
    ) -> "ModelMonitor":
        """Open a checkpoint. One made with a detector of your own needs `detector`. `ignore` adds to its periods."""
        more = periods_of(ignore)
        with checkpoint.opened(path) as (settings, arrays):
            if "models" not in settings:
                raise ValueError("it is a Monitor's, for Monitor.load, jaxdrift scan or jaxdrift watch")
            self = cls()
            fleet = self._fleet = contents.restored(settings, arrays, detector)
        fleet.options = dataclasses.replace(fleet.options, ignore=periods_of(fleet.options.ignore + more))
        return self
