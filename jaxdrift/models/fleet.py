"""All that a ModelMonitor holds, and the passage of a log's rows through it to a monitor's streams."""

import dataclasses
import datetime
import io
import json
from typing import Any

import numpy as np
import polars as pl

from jaxdrift._core.durations import written
from jaxdrift.baseline.calendar import local
from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.level_shift import LevelShift
from jaxdrift.models.evidence import JOINT, Alarm, Evidence
from jaxdrift.models.labels import Waiting, as_outputs, is_known, scored
from jaxdrift.models.ledger import Errors
from jaxdrift.models.log import LogReader, Piece, Rows
from jaxdrift.models.options import ModelOptions, is_date
from jaxdrift.models.reference import grown
from jaxdrift.models.summary import Closed, Summaries
from jaxdrift.models.windows import Windows, ranks_in_runs
from jaxdrift.monitor.derived import DerivedMonitor
from jaxdrift.monitor.reference import StreamSettings
from jaxdrift.tables.blocks import given_times, time_series

ERROR, ROWS, DEPENDENCE = "[error]", "[rows]", "[joint]"
LEAST_SCALE = 0.75  # of a distance, which has a deviation of 1 where rows are independent


class Streams:
    def __init__(self, options: ModelOptions, detector: Detector, monitoring: dict[str, Any]) -> None:
        self.detector, self.monitoring = detector, monitoring
        self.reader, self.windows, self.errors = LogReader(options), Windows(options), Errors(options)
        self.summaries, self.waiting, self.evidence = (
            Summaries(self.reader, self.windows),
            Waiting(),
            Evidence(),
        )
        self.time_kind: str | None = None
        self.counted = np.zeros(0, np.int64)  # for each model, the windows that its [rows] has had
        self._use(options)

    def _use(self, options: ModelOptions, monitor: DerivedMonitor | None = None) -> None:
        self.options = self.reader.options = self.windows.options = self.errors.options = options
        seeded: dict[str, Any] = self.monitoring | {"seed": np.array(self.monitoring["seed"], np.uint32)}
        self.monitor = monitor or DerivedMonitor(self.detector, reference=options.monitor_reference, **seeded)

    def name(self, model: int, stream: str) -> str:
        return stream if self.options.model is None else f"{self.windows.names[model]}/{stream}"

    def named(self) -> dict[str, tuple[int, str]]:
        """Each stream's model, and its name within it."""
        own = [ERROR, ROWS, DEPENDENCE, *(column.name for column in self.reader.columns)]
        return {
            self.name(model, stream): (model, stream)
            for model in range(len(self.windows.names))
            for stream in own
        }

    def _settings(self) -> StreamSettings:
        named = self.named()
        bins = self.summaries.bins
        models = np.array([model for model, _ in named.values()], int)
        distance = np.array([stream not in (ERROR, ROWS) for _, stream in named.values()], bool)
        # Each model that had begun gets an equal share of the false alarms, which its streams share in turn.
        siblings = bins["used"][:, [column.channel for column in self.reader.columns]].sum(axis=1)
        siblings += (bins["joined"][:, 1] >= 0) + bool(self.options.length) + (self.options.label is not None)
        leaves = {"falls": 1.0 - distance, "least_scale": LEAST_SCALE * distance}
        return StreamSettings(
            names={name: place for place, name in enumerate(named)},
            leaves=leaves if isinstance(self.detector, LevelShift) else {},
            siblings=siblings[models],
            group_starts=self.windows["first_time"],
        )

    def _times(self, piece: Piece) -> np.ndarray | None:
        """On the clock that windows follow, after every check that could refuse them."""
        options, zone, kind = self.options, self.monitoring["timezone"], piece.time_kind
        dated, times = kind in ("datetime", "utc"), piece.times
        durations = {
            "every": options.every,
            "reference": options.reference,
            "label_delay": options.label_delay,
        }
        for name, value in (
            durations | {name: self.monitoring[name] for name in ("false_alarms", "run_length")}
        ).items():
            if isinstance(value, str) and not dated:
                raise ValueError(
                    f"{name}={value!r} needs dates, and the log has none; name its time column, or give a count"
                )
        if times is not None and zone is not None and kind == "utc":
            times, kind = local(times, kind, zone), "datetime"
        kind = "number" if kind == "integer" else kind
        if self.windows.names and kind != self.time_kind:
            raise ValueError(
                f"the log's times are of another kind than before: {kind or 'none'}, not {self.time_kind or 'none'}"
            )
        if times is not None:
            self.windows.check_span(
                times, piece.table.frame.get_column(options.model).n_unique() if options.model else 1
            )
            if is_date(options.reference):
                self._settle_reference(times.min())
        self.time_kind = kind
        return times

    def _settle_reference(self, first: float) -> None:
        """A date becomes the time from the log's start until then, which models that begin later get too."""
        options, (end, kind) = (
            self.options,
            given_times(datetime.datetime.fromisoformat(self.options.reference)),
        )
        first = first - (first - options.origin) % options.length if options.length else first
        span = local(end, kind, self.monitoring["timezone"])[0] - first
        if span <= 0:
            raise ValueError(f"reference={options.reference!r} is not allowed: the log begins after it")
        settled, metadata = dataclasses.replace(options, reference=written(span)), self.monitor.metadata
        settled.check()
        self._use(settled)
        self.monitor.metadata.update(metadata)

    def _outputs(self, frame: pl.DataFrame, name: str | None, suffix: str = "") -> pl.DataFrame:
        present = name is not None and name in frame.schema
        cells = (
            frame.get_column(str(name))
            if present
            else pl.repeat(None, len(frame), dtype=pl.Float64, eager=True)
        )
        return as_outputs(cells).select(pl.all().name.suffix(suffix))

    def labels_in(self, frame: pl.DataFrame) -> pl.DataFrame:
        """In the form that `Waiting` takes, with empty ones too."""
        blank, options = pl.repeat(None, len(frame), dtype=pl.String, eager=True), self.options
        keys = {
            key: frame.get_column(name) if name is not None and name in frame.schema else blank
            for key, name in (("name", options.model), ("id", options.id))
        }
        return pl.DataFrame(keys).hstack(self._outputs(frame, options.label, "_label"))

    def take(self, piece: Piece, labels: pl.DataFrame) -> pl.DataFrame:
        """The alarms that a piece of the log raises, with `labels` for some of its rows."""
        options, frame = self.options, piece.table.frame
        outcomes = self.labels_in(frame).hstack(self._outputs(frame, options.prediction or options.score))
        outcomes = outcomes.with_columns(predicted=is_known(), labelled=is_known("_label"))
        scored(
            outcomes.filter("predicted", "labelled").head(1000).with_columns(model=0, window=0)
        )  # which may refuse them
        times = self._times(piece)
        model = self.windows.numbers(outcomes["name"].fill_null(""))
        order, window, time = self.windows.assign(model, times)
        rows = (
            Rows(model, model, model, self.reader.values(piece.table))
            .take(order)
            ._replace(window=window, time=time)
        )
        taken = outcomes[order].with_columns(model=rows.model, window=window, time=time)
        self.errors.add_rows(taken)
        self.errors.add_labels(scored(taken.filter("predicted", "labelled")))
        if options.id is not None and options.label is not None:
            unlabelled = taken.filter("predicted", ~pl.col("labelled"), pl.col("id").is_not_null())
            # A row that comes again may have its label by now.
            again = outcomes.filter("labelled", np.bincount(order, minlength=len(frame)) == 0)[
                self.waiting.labels.columns
            ]
            self.join(
                unlabelled[self.waiting.predictions.columns], pl.concat([again, labels]), keep_spare=False
            )
        return self.send(list(self.summaries.add(rows)))

    def join(self, predictions: pl.DataFrame, labels: pl.DataFrame, keep_spare: bool = True) -> None:
        waiting = self.waiting
        early, left, spare = waiting.match(predictions, waiting.labels)
        pairs, left, unmatched = waiting.match(pl.concat([waiting.predictions, left]), labels)
        self.errors.add_labels(scored(pl.concat([early, pairs])))
        waiting.keep(left, pl.concat([spare, unmatched]) if keep_spare else spare)

    def send(self, parts: list[Closed]) -> pl.DataFrame:
        """Give the monitor these windows, and the errors and the counts of rows that are ready."""
        closed = None
        if parts:
            closed = Closed(*map(np.concatenate, zip(*parts, strict=True)))
            order = np.argsort(closed.model, kind="stable")
            closed = Closed(*(a[order] for a in closed))
        errors, revised = self.errors.unsent(self.windows["closed"])
        earlier = self.monitor.changes()["stream", "began"] if revised else None
        if revised:
            self.monitor.retire([self.name(model, ERROR) for model in revised])
        found = [
            errors.select("model", "time", "value", stream=pl.lit(ERROR)),
            self._traffic(),
            *self._distances(closed),
        ]
        rows = pl.concat(found, how="diagonal_relaxed")
        if self.options.model is not None:
            rows = rows.with_columns(
                stream=pl.Series(self.windows.names, dtype=pl.String).gather(rows["model"])
                + "/"
                + rows["stream"]
            )
        rows = rows.with_columns(
            time_series(
                "time",
                rows["time"].to_numpy(),
                self.time_kind or ("integer" if self.windows.names else "datetime"),
            )
        )
        alarms = self.monitor.take(rows, self._settings())
        alarms = alarms.filter(pl.col("detector") != "missing")
        if closed is not None and len(closed.model):
            self.evidence.add(
                closed,
                [alarm for alarm in self.alarms_of(alarms) if alarm is not None],
                len(self.windows.names),
            )
        return (
            alarms
            if earlier is None
            else alarms.join(earlier, ["stream", "began"], "anti", maintain_order="left")
        )

    def alarms_of(self, alarms: pl.DataFrame) -> list[Alarm | None]:
        """Their keys in the evidence, or None for those of errors and rows."""
        named = self.named() if len(alarms) else {}
        channels = {column.name: column.channel for column in self.reader.columns} | {DEPENDENCE: JOINT}
        return [
            Alarm(named[name][0], channels[named[name][1]], index, index if began is None else began)
            if named[name][1] in channels
            else None
            for name, index, began in alarms["stream", "index", "began"].iter_rows()
        ]

    def _traffic(self) -> pl.DataFrame:
        """The rows in every newly closed window, empty or not. Windows of a count of rows have no such stream."""
        windows, length = self.windows, self.options.length or 0
        self.counted = grown(self.counted, (len(windows.names),), 0)
        more = np.where(windows["rows"] > 0, windows["closed"] - windows["first"] - self.counted, 0) * bool(
            length
        )
        model = np.repeat(np.arange(len(more), dtype=np.int32), more)
        window = (windows["first"] + self.counted)[model] + ranks_in_runs(np.cumsum(more) - more, len(model))
        self.counted += more
        every = pl.DataFrame(
            {"model": model, "window": window, "time": self.options.origin + window * float(length)}
        )
        rows = every.join(
            self.errors.table["model", "window", "rows"], ["model", "window"], "left", maintain_order="left"
        )
        return rows.select(
            "model", "time", value=pl.col("rows").fill_null(0).cast(pl.Float64), stream=pl.lit(ROWS)
        )

    def _distances(self, closed: Closed | None) -> list[pl.DataFrame]:
        if closed is None:
            return []
        bins, base = (
            self.summaries.bins,
            pl.DataFrame({"model": closed.model.astype(np.int32), "time": closed.time}),
        )
        each = [
            (column.name, closed.distances[:, i], bins["used"][:, column.channel])
            for i, column in enumerate(self.reader.columns)
        ]
        each.append((DEPENDENCE, closed.joint[:, 0], bins["joined"][:, 1] >= 0))
        return [
            base.with_columns(value=values.round(9), stream=pl.lit(name)).filter(used[closed.model])
            for name, values, used in each
        ]

    def contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The settings and the arrays of a checkpoint."""
        settings, arrays = self.monitor.contents()
        texts = json.dumps({"models": self.windows.names, "reader": self.reader.settings()})
        own: dict[str, Any] = {"texts": np.frombuffer(texts.encode(), np.uint8), "counted": self.counted}
        frames = {
            "errors": self.errors.table,
            "predictions": self.waiting.predictions,
            "labels": self.waiting.labels,
        }
        for name, frame in frames.items():
            frame.write_parquet(content := io.BytesIO())
            own[name] = np.frombuffer(content.getvalue(), np.uint8)
        parts = {
            "windows": self.windows.columns,
            "summaries": self.summaries.arrays(),
            "evidence": self.evidence.arrays(),
        }
        own |= {f"{part}/{name}": a for part, each in parts.items() for name, a in each.items()}
        counts = {"time_kind": self.time_kind, "late": self.windows.late, "forgotten": self.waiting.forgotten}
        settings["models"] = {
            "options": dataclasses.asdict(self.options),
            "monitoring": self.monitoring,
            **counts,
        }
        return settings, arrays | {f"models/{name}": a for name, a in own.items()}

    @classmethod
    def from_contents(
        cls, settings: dict[str, Any], arrays: dict[str, np.ndarray], detector: Detector | None
    ) -> "Streams":
        def part(name: str) -> dict[str, np.ndarray]:
            return {key.removeprefix(name): a for key, a in arrays.items() if key.startswith(name)}

        stored, own = settings["models"], part("models/")
        if detector is None and settings["detector"]["class"] == "own:LevelShift":
            detector = LevelShift(**settings["detector"]["fields"])
        monitor, texts = (
            DerivedMonitor.from_contents(settings, arrays, detector),
            json.loads(own["texts"].tobytes()),
        )
        self = cls(ModelOptions(**stored["options"]), monitor.detector, stored["monitoring"])
        self._use(self.options, monitor)
        self.time_kind, self.windows.late, self.waiting.forgotten = (
            stored["time_kind"],
            stored["late"],
            stored["forgotten"],
        )
        self.windows.names, self.windows.columns, self.counted = (
            texts["models"],
            part("models/windows/"),
            own["counted"],
        )
        self.errors.table, self.waiting.predictions, self.waiting.labels = (
            pl.read_parquet(io.BytesIO(own[name].tobytes())) for name in ("errors", "predictions", "labels")
        )
        self.reader.restore(texts["reader"])
        self.summaries.restore(part("models/summaries/"))
        self.evidence.restore(part("models/evidence/"))
        return self
