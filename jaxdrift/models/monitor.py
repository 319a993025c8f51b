"""Watching models from their prediction logs."""

import dataclasses
import os
import warnings
from typing import Any

import numpy as np
import polars as pl

from jaxdrift._core.cluster import Cluster
from jaxdrift._core.randomness import Seed, key_words
from jaxdrift.baseline.ignored import periods_of
from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.level_shift import LevelShift
from jaxdrift.models.checkpoints import contents
from jaxdrift.models.diagnose import distributions, results, status, windows
from jaxdrift.models.diagnose.changes import Told, all_changes
from jaxdrift.models.diagnose.health import health
from jaxdrift.models.intake import Request
from jaxdrift.models.options import MIN_EFFECT, RUN_LENGTH, ModelOptions
from jaxdrift.models.read.log import read_labels
from jaxdrift.models.read.replay import Replay
from jaxdrift.models.state import State
from jaxdrift.models.update import update
from jaxdrift.models.workers import Workers
from jaxdrift.monitor import checkpoint
from jaxdrift.monitor.monitor import Monitor
from jaxdrift.report.models_view import ModelsView
from jaxdrift.report.page import write_page
from jaxdrift.report.view import View
from jaxdrift.tables.options import Options
from jaxdrift.tables.reader import Source
from jaxdrift.tables.sources import is_empty

_MONITORING = "run_length", "false_alarms", "min_change", "cycles", "timezone", "sudden"


class ModelMonitor:
    """Watches models from their prediction log, and tells which are broken, which are worse, and why.

    Each model has a stream for each feature, its score and its prediction: that column's distance from the
    reference. `[joint]` is the same for the correlations between features, `[rows]` is the traffic, and `[error]`
    is a classifier's error rate or a regressor's absolute error. Labels also give `[labels]`, `[labelled]`, and a
    classifier's `[balanced error]` and `[auc]` or a regressor's `[bias]`. `[expected error]` needs labels in the
    reference only. With `model`, names are `model/stream`. `health` sums it all up, with a row for each model.

    Args:
        every: A window: a duration such as "1d", calendar months such as "1mo", or a count of rows.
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
        importance: How much some columns matter, from 0 to 1, by `column` or `model/column`. The rest is learned.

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
        importance: dict[str, float] | None = None,
    ) -> None:
        options = ModelOptions.checked(
            every=every, reference=reference, label_delay=label_delay, prediction=prediction, score=score, label=label,
            model=model, id=id, time=time, features=features, exclude=exclude, category=category, timezone=timezone,
            task=task, min_effect=min_effect, text=text, ignore=ignore, importance=importance,
        )  # fmt: skip
        if detector is None and run_length is None and false_alarms is None:
            raise ValueError(
                "run_length=None is not allowed without a detector: thresholds come from the reference"
            )
        if false_alarms is not None and run_length is not None:
            if run_length != RUN_LENGTH:
                warnings.warn(
                    f"run_length={run_length!r} is not used, since false_alarms takes its place; give only one of them",
                    stacklevel=2,
                )
            run_length = None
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
        options = dataclasses.replace(options, **{name: checked.options[name] for name in _MONITORING})
        self._state = State.blank(options, detector, tuple(np.asarray(key_words(seed)).tolist()))
        self._metadata: dict[str, Any] = {}
        self._notes: list[str] = []
        self._replay: Replay | None = None
        self._kept: tuple[State, list[Told]] | None = None

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that it was made with, but for the detector and the seed. Durations are text."""
        return dataclasses.asdict(self._state.options)

    @property
    def metadata(self) -> dict[str, Any]:
        """Anything of your own that JSON can hold. It is saved with the checkpoint."""
        return self._metadata

    @property
    def notes(self) -> list[str]:
        """What was guessed or left out in the latest call of `update` or `label`."""
        return self._notes

    @property
    def counts(self) -> dict[str, int]:
        """Of `rows`, `late_rows` (repeats too), predictions `waiting` or `given_up`, and `unmatched_labels`."""
        state = self._state
        return {
            "rows": int(state.models.rows.sum()),
            "late_rows": state.late_rows,
            "waiting": state.joiner.waiting,
            "given_up": state.joiner.forgotten_predictions,
            "unmatched_labels": state.joiner.unmatched,
        }

    def update(
        self,
        log: Any,
        labels: Any = None,
        *,
        client: Any = None,
        complete: bool = False,
        replace: bool = False,
        skip_bad_rows: bool = False,
        **reading: Any,
    ) -> pl.DataFrame:
        """Take a row for each prediction, and return the alarms, as `Monitor.update` does, with a `description`.

        A window is judged when a later row of its model closes it. A row may come up to 60 windows late, and its window
        is then judged again. If the call fails, the monitor stays as it was.

        Args:
            log: A pandas or polars frame, the path of a file or a folder, or a list of paths. It may be None.
            labels: As for `label`. Given here, they are joined as the log is read, so that no prediction has to wait.
            client: A Dask client, with paths of Parquet. Its workers read the files, and return sums.
            complete: The log's last window is whole, so judge it now.
            replace: The log's windows take the place of those that its models have had.
            skip_bad_rows: Leave out the rows that cannot be read. A note counts them, and names the first.
            reading: How to read a file: `header`, `delimiter`, `decimal`, `date_order`, `encoding`, `sheet`, or
                `growing=True` if its last line may be incomplete.
        """
        workers = Workers(None if client is None else Cluster(client))
        self._notes = []
        how = Options(**reading, skip_bad_rows=skip_bad_rows)
        given = self._read_labels(labels, how)
        source = (
            None if log is None or is_empty(log) else self._state.reader.open(log, self._state.options, how)
        )
        request = Request("" if source is None else str(source.path), complete, replace, skip_bad_rows)
        return self._take(source, given, request, workers)

    def label(self, labels: Any, **reading: Any) -> pl.DataFrame:
        """Take labels for predictions, in any order, and return the alarms. An error is dated by its prediction.

        A second label for a prediction replaces the first.

        Args:
            labels: A frame or a path, with the `id` and `label` columns, and `model` if ids differ between models.
                If ids come again and again, it also needs the time of each prediction.
            reading: As for `update`.
        """
        return self.update(None, labels, **reading)

    def _read_labels(self, labels: Any, reading: Options) -> pl.DataFrame | None:
        options = self._state.options
        if labels is not None and (options.id is None or options.label is None):
            raise ValueError("labels that come by themselves need id and label, to name their columns")
        return (
            None if labels is None or is_empty(labels) else read_labels(labels, options, reading, self._notes)
        )

    def _take(
        self, source: Source | None, labels: pl.DataFrame | None, request: Request, workers: Workers
    ) -> pl.DataFrame:
        updated = update(self._state, source, labels, request, self._replay, workers)
        self._state, self._replay, self._kept = updated.state, updated.replay, None
        self._notes += [f"{source.path}: {note}" for note in source.notes] if source else []
        self._notes += updated.notes
        return results.alarms(self._state, updated.alarms)

    def changes(self) -> pl.DataFrame:
        """As `Monitor.changes`, with a `model` and a `description`, whose figures are `before` and `after`.

        `effect` is its size from 0 to 1. `segment` says where an error has risen, if some rows stand out. `worse` says
        whether the model's performance has fallen or risen, and is empty for a change in anything else. `fault` names
        the way in which an input is broken, and `importance` is as in `status`.
        """
        return results.changes(self._state, all_changes(self._state, locate=True))

    def _told(self) -> list[Told]:
        """The changes without their segments. Several results need them, so they are kept until the state changes."""
        if self._kept is None or self._kept[0] is not self._state:
            self._kept = self._state, all_changes(self._state, locate=False)
        return self._kept[1]

    def health(self) -> pl.DataFrame:
        """A row for each model as it is now, the worst first.

        The columns are `model`, `state`, `since`, `reason`, `error`, `expected_error`, `labelled` and `version`.
        `state` is "broken", "silent", "worse", "moved", "steady" or "learning", and the first three need attention.
        `reason` gives the likeliest cause first. The figures are of the latest windows that have them.
        """
        return health(self._state, self._told())

    def _changes_in_brief(self) -> pl.DataFrame:
        """Without the search for segments, which takes longer than all the rest."""
        return results.changes(self._state, self._told())

    def incidents(self) -> pl.DataFrame:
        """As `Monitor.incidents`, but those of a broken input or of a worse model come first."""
        return results.incidents(self._state, self._told())

    def status(self) -> pl.DataFrame:
        """As `Monitor.status`, with a `model`. Rows are windows.

        A column appears when its reference ends. Its `importance` is the share of the output that it accounts for.
        """
        return status.status(self._state, with_importance=True)

    def _status_in_brief(self) -> pl.DataFrame:
        """Without learning what each column matters."""
        return status.status(self._state, with_importance=False)

    def windows(self, streams: Any = None) -> pl.DataFrame:
        """A row for each stream and window that is kept, in order of model, stream and time.

        The columns are `model`, `stream`, `time`, `rows`, `value`, `expected`, `missing`, `effect`, `psi` and
        `reference`. `value` is a number's mean, or the error, the count and so on, and `expected` is the reference's.
        `missing` is a share. `effect` and `psi` are against the reference. What does not apply is empty. The last
        window may not be whole yet, and a column's old windows are merged into longer ones.

        Args:
            streams: One name or several: of a stream, of a model, or a pattern such as "churn/*". None takes all.
        """
        return windows.windows(self._state, streams)

    def history(self, stream: str) -> pl.DataFrame:
        """Each judged window's `time`, `value` and `rows`, and whether it is of the `reference`.

        The value is that of `windows`, or the effect for a stream that has none.
        """
        return windows.history(self._state, stream)

    def distribution(self, stream: str, began: int | None = None) -> pl.DataFrame:
        """Each `bin` with its share `before` and `after`: in the reference, and in the latest windows.

        The bins of `[error]` and the like are of the windows' values. `[joint]` gives each pair's correlation.

        Args:
            began: That of one of a column's changes, to get the two sides of that change. For a change in another kind
                of stream, the frame is empty.
        """
        return distributions.distribution(self._state, stream, began)

    def expected_alarms(self) -> float | None:
        """As `Monitor.expected_alarms`."""
        return status.expected_alarms(self._state)

    def rewind(self) -> None:
        """Expect rows that have been taken to be sent again, and count them once. With `id`, that needs no notice."""
        self._replay = Replay.of(self._state)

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
        checkpoint.write(path, *contents.of(self._state, self._metadata))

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
            state = contents.restored(settings, arrays, detector)
        options = dataclasses.replace(state.options, ignore=periods_of(state.options.ignore + more))
        self._state, self._metadata = state.having(options=options), settings["metadata"]
        return self
