"""Watching models from their prediction logs."""

import dataclasses
import os
from typing import Any

import numpy as np
import polars as pl

from jaxdrift._core.randomness import Seed, key_words
from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.level_shift import LevelShift
from jaxdrift.models import descriptions
from jaxdrift.models.fleet import DEPENDENCE, ERROR, ROWS, Streams
from jaxdrift.models.labels import is_known
from jaxdrift.models.options import ModelOptions
from jaxdrift.models.results import Teller, errors_first
from jaxdrift.monitor import checkpoint
from jaxdrift.monitor.monitor import Monitor
from jaxdrift.tables.options import Options
from jaxdrift.tables.roles.known import Known
from jaxdrift.tables.sources import is_empty, source_of

RUN_LENGTH = 20_000  # with 30 streams and daily windows, a false alarm for each model in about two years
_MONITORING = "run_length", "false_alarms", "min_change", "cycles", "timezone"


class ModelMonitor:
    """Turns windows of a prediction log into streams, and watches them as `Monitor` does.

    Each model has a stream for each feature, its score and its prediction: that column's distance from the
    reference. `[joint]` is the same for the correlations between features, `[rows]` is the traffic, and `[error]`
    is a classifier's error rate or a regressor's absolute error. With `model`, names are `model/stream`.

    Args:
        every: A window: a duration such as "1d", or a count of rows.
        reference: A duration such as "12w", a count of windows, or the date at which it ends. None is 84 windows,
            and at least two weeks.
        prediction: The column of predicted classes or numbers.
        score: The column of scores, such as probabilities.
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

    Example:
        >>> import numpy as np, polars as pl, jaxdrift as jd
        >>> day = np.repeat(np.arange(120), 100)
        >>> wrong = np.random.default_rng(0).random(len(day)) < np.where(day < 100, 0.1, 0.3)
        >>> log = pl.DataFrame({"time": np.datetime64("2026-01-01") + day, "guess": day * 0, "truth": wrong})
        >>> models = jd.ModelMonitor(every="1d", reference="12w", prediction="guess", label="truth")
        >>> alarms = models.update(log)
        >>> models.changes().select("stream", "outcome", "description").rows()
        [('[error]', 'lasting', 'error 10% to 29% (worse)')]
    """

    def __init__(
        self,
        every: Any = "1d",
        reference: Any = None,
        *,
        prediction: str | None = None,
        score: str | None = None,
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
    ) -> None:
        options = ModelOptions.checked(
            every=every, reference=reference, label_delay=label_delay, prediction=prediction, score=score, label=label,
            model=model, id=id, time=time, features=features, exclude=exclude, category=category,
        )  # fmt: skip
        if detector is None and run_length is None and false_alarms is None:
            raise ValueError(
                "run_length=None is not allowed without a detector: thresholds come from the reference"
            )
        run_length = None if false_alarms is not None and run_length == RUN_LENGTH else run_length
        detector = LevelShift() if detector is None else detector
        checked = Monitor(
            detector,
            run_length,
            false_alarms=false_alarms,
            min_change=min_change,
            cycles=cycles,
            timezone=timezone,
        )
        if detector.observation_ndim or detector.values == "binary":
            raise ValueError(
                f"detector={detector!r} is not allowed: it must take real numbers, one at a time"
            )
        monitoring = {name: checked.options[name] for name in _MONITORING} | {
            "seed": np.asarray(key_words(seed)).tolist()
        }
        self._streams, self._notes = Streams(options, detector, monitoring), list[str]()

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that it was made with, but for the detector and the seed. Durations are text."""
        return dataclasses.asdict(self._streams.options) | {
            name: self._streams.monitoring[name] for name in _MONITORING
        }

    @property
    def metadata(self) -> dict[str, Any]:
        """Anything of your own that JSON can hold. It is saved with the checkpoint."""
        return self._streams.monitor.metadata

    @property
    def notes(self) -> list[str]:
        """What the reader guessed or left out in the latest call of `update` or `label`."""
        return self._notes

    @property
    def counts(self) -> dict[str, int]:
        """Of `rows`, `late_rows`, predictions `waiting` for a label or `given_up`, and `unmatched_labels`."""
        waiting, windows = self._streams.waiting, self._streams.windows
        return {
            "rows": int(windows["rows"].sum()),
            "late_rows": windows.late,
            "waiting": len(waiting.predictions),
            "given_up": waiting.forgotten["predictions"],
            "unmatched_labels": len(waiting.labels) + waiting.forgotten["labels"],
        }

    def update(self, log: Any, labels: Any = None, **reading: Any) -> pl.DataFrame:
        """Take a row for each prediction, and return the alarms, as `Monitor.update` does, with a `description`.

        A window is judged when a later row of its model closes it. A row that comes after that is skipped.

        Args:
            log: A pandas or polars frame, the path of a file or a folder, or a list of paths.
            labels: As for `label`. Given here, they are joined as the log is read, so that no prediction has to wait.
            reading: How to read a file: `header`, `delimiter`, `decimal`, `date_order`, `encoding`, `sheet`, or
                `growing=True` if its last line may be incomplete.
        """
        streams, found, self._notes = self._streams, [], []
        given = None if labels is None else self._read_labels(labels, Options(**reading))
        if len(streams.waiting.predictions):  # before these rows, so that one long log keeps all of its own
            streams.waiting.expire(streams.errors.expired())
        if not is_empty(log):
            source = streams.reader.open(log, Options(**reading))
            for piece in streams.reader.pieces(source):
                own = streams.waiting.labels.clear()
                if given is not None:
                    mine = given["id"].is_in(piece.table.frame.get_column(str(streams.options.id)).implode())
                    given, own = given.filter(~mine), given.filter(mine)
                found.append(streams.take(piece, own))
            self._notes += [f"{source.path}: {note}" for note in source.notes]
        if given is not None:
            streams.join(streams.waiting.predictions.clear(), given)
        if given is not None or not found:
            found.append(streams.send([]))
        return self._told(
            pl.concat(found, how="vertical_relaxed").sort("time", "stream", maintain_order=True)
        )

    def label(self, labels: Any, **reading: Any) -> pl.DataFrame:
        """Take labels for predictions, in any order, and return the alarms. An error is dated by its prediction.

        Args:
            labels: A frame or a path, with the `id` and `label` columns, and `model` if ids differ between models.
            reading: As for `update`.
        """
        streams, self._notes = self._streams, []
        streams.join(streams.waiting.predictions.clear(), self._read_labels(labels, Options(**reading)))
        return self._told(streams.send([]))

    def _read_labels(self, labels: Any, reading: Options) -> pl.DataFrame:
        options = self._streams.options
        if options.id is None or options.label is None:
            raise ValueError("labels that come by themselves need id and label, to name their columns")
        if is_empty(labels):
            return self._streams.waiting.labels.clear()
        texts = (options.id, options.model) if options.model else (options.id,)
        required = ("id:", options.id), ("label:", options.label)
        reading = dataclasses.replace(reading, use="log", time="none", category=texts, required=required)
        source = source_of(
            "labels",
            labels,
            reading,
            Known({"counters": [], "left_out": {}, "keys": []}, (), {options.label}),
        )
        return self._streams.labels_in(source.whole().frame).filter(is_known("_label"))

    def _told(self, frame: pl.DataFrame) -> pl.DataFrame:
        if frame.is_empty():
            return frame.with_columns(description=pl.lit(None, pl.String), model=pl.lit(None, pl.String))
        return Teller(self._streams).told(frame)

    def changes(self) -> pl.DataFrame:
        """As `Monitor.changes`, with a `model` and a `description`, whose figures are `before` and `after`.

        A column is described from up to two weeks of windows on either side of its alarm, and an error from all since.
        """
        return self._told(
            self._streams.monitor.changes().filter(~pl.col("change").str.starts_with("missing"))
        )

    def incidents(self) -> pl.DataFrame:
        """As `Monitor.incidents`, but those in which an error has risen come first."""
        changes = self._streams.monitor.changes().filter(~pl.col("change").str.starts_with("missing"))
        incidents = self._streams.monitor.incidents().filter(
            pl.col("incident").is_in(changes["incident"].implode())
        )
        return errors_first(incidents, changes)

    def status(self) -> pl.DataFrame:
        """As `Monitor.status`, with a `model`. Rows are windows. A column appears when its reference ends."""
        streams, teller = self._streams, Teller(self._streams)
        status = streams.monitor.status()
        labelled = set(streams.errors.table.filter(pl.col("labelled") > 0)["model"])
        awaited = {
            streams.name(m, ERROR): "learning" if m in labelled else "no data"
            for m in range(len(streams.windows.names))
            if streams.options.label
        }
        awaited |= {
            streams.name(m, ROWS): "learning"
            for m in np.flatnonzero(~streams.summaries.bins["fitted"]).tolist()
        }
        more = pl.DataFrame(
            {"stream": list(awaited), "status": list(awaited.values())},
            {"stream": pl.String, "status": pl.String},
        )
        status = pl.concat(
            [status, more.join(status, "stream", "anti", maintain_order="left")], how="diagonal"
        )
        # A stream is quiet while it waits for labels, and [rows] tells of a model that has stopped.
        status = status.with_columns(
            pl.selectors.integer().fill_null(0), silent=pl.lit(False), model=teller.models(status)
        )
        return status.sort("model", "stream")

    def history(self, stream: str) -> pl.DataFrame:
        """For `[error]` or `[rows]`, each window's `time`, `value` and `rows`, and whether it is of the `reference`."""
        teller = Teller(self._streams)
        if teller.named.get(stream, (0, ""))[1] not in (ERROR, ROWS):
            raise ValueError(
                f"stream={stream!r} is not allowed: a history is kept for each model's {ERROR} and {ROWS}"
            )
        return teller.history(stream)

    def distribution(self, stream: str, began: int) -> pl.DataFrame:
        """For a column's change, each `bin` with its share `before` and `after`. Empty for another kind of stream."""
        streams, teller = self._streams, Teller(self._streams)
        rows = teller.rows(streams.monitor.changes().filter(stream=stream, began=began))
        if not rows:
            raise ValueError(f"stream {stream!r} has no change that began at {began}")
        model, name = teller.named[stream]
        binned = name not in (ERROR, ROWS, DEPENDENCE) and teller.columns[name].kind != "vector"
        windows = teller.windows(rows[0]) if binned else None
        if windows is None or not len(windows):
            return pl.DataFrame(schema={"bin": pl.String, "before": pl.Float64, "after": pl.Float64})
        vocabulary = streams.reader.vocabularies.get(name, [])
        return descriptions.distribution(
            streams.summaries.bins, model, teller.columns[name], vocabulary, windows.sum(axis=0)
        )

    def expected_alarms(self) -> float | None:
        """As `Monitor.expected_alarms`."""
        return self._streams.monitor.expected_alarms()

    def rewind(self) -> None:
        """Expect the log to begin again from its first row, and skip the rows that have been taken."""
        self._streams.windows.rewind()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, as `Monitor.save` does. It holds rows only of references that are not complete."""
        checkpoint.write(path, *self._streams.contents())

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, detector: Detector | None = None) -> "ModelMonitor":
        """Open a checkpoint. One made with a detector of your own needs `detector`."""
        with checkpoint.opened(path) as (settings, arrays):
            if "models" not in settings:
                raise ValueError("it is a Monitor's, for Monitor.load, jaxdrift scan or jaxdrift watch")
            self = cls()
            self._streams = Streams.from_contents(settings, arrays, detector)
        return self
