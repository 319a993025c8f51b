"""Reading a prediction log and its labels, so that columns mean the same from one update to the next."""

import contextlib
import dataclasses
import json
import os
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.baseline.calendar import local
from jaxdrift.models.options import ModelOptions
from jaxdrift.models.read.labels import as_outputs
from jaxdrift.report import notes as words
from jaxdrift.tables.blocks import as_times
from jaxdrift.tables.cells.codes import coded
from jaxdrift.tables.options import Options
from jaxdrift.tables.reader import Source
from jaxdrift.tables.roles.infer import FREE_TEXT, some
from jaxdrift.tables.roles.known import Known
from jaxdrift.tables.sources import source_of
from jaxdrift.tables.table import Table


@dataclasses.dataclass(frozen=True)
class LogColumn:
    name: str
    kind: str  # "number", "category", "text" or "vector"
    width: int  # of a vector
    feature: bool  # rather than an output of the model

    @property
    def dtype(self) -> Any:
        return {"number": pl.Float64, "vector": pl.Array(pl.Float64, self.width or 1)}.get(
            self.kind, pl.String
        )


def stored_name(column: str) -> str:
    """Of a watched column among a frame of rows. It is in quotes, so it is none of the frame's own."""
    return json.dumps(column)


def is_watched(name: str) -> bool:
    """Whether `name` is a `stored_name`."""
    return name.startswith('"')


def times_of(table: Table, options: ModelOptions) -> tuple[np.ndarray | None, str | None]:
    """The rows' times on the clock that windows follow, and their kind."""
    if not table.time:
        return None, None
    times, kind = as_times(table.frame.get_column(table.time))
    if options.timezone is not None and kind == "utc":
        return local(times, kind, options.timezone), "datetime"
    return times, "number" if kind == "integer" else kind


def names_of(table: Table, options: ModelOptions) -> pl.Series:
    """Each row's model, perhaps as an Enum."""
    if options.model is None or options.model not in table.frame.schema:
        return coded(pl.Series([""]), np.zeros(len(table.frame), np.int64))
    names = table.frame.get_column(options.model).alias("")
    return names.cast(pl.String).fill_null("") if names.has_nulls() else names


def _cells(frame: pl.DataFrame, name: str | None, dtype: Any) -> pl.Series:
    if name is None or name not in frame.schema:
        return pl.repeat(None, len(frame), dtype=dtype, eager=True)
    cells = frame.get_column(name).alias("")
    return cells.cast(pl.String) if isinstance(cells.dtype, pl.Enum) else cells


def _score_columns(names: list[str], options: ModelOptions) -> list[str]:
    """A list in a JSON log has become a column for each place."""
    if not isinstance(options.score, str) or options.score in names:
        return [name for name in options.scores if name in names]
    places = {name: re.fullmatch(re.escape(options.score) + r"\.(\d+)", name) for name in names}
    return [name for _, name in sorted((int(found[1]), name) for name, found in places.items() if found)]


def _scores(frame: pl.DataFrame, names: list[str]) -> tuple[pl.Series, pl.Series | None]:
    """One score for each row. From a probability for each class, also the likeliest class.

    With two classes the score is the second one's probability, and with more it is the largest.
    """
    if len(names) < 2 and not (names and isinstance(frame.schema[names[0]], pl.Array)):
        return _cells(frame, next(iter(names), None), pl.Float64), None
    if len(names) == 1:
        table = frame.get_column(names[0]).to_numpy()
        classes = list(map(str, range(table.shape[1])))
    else:
        if texts := [name for name in names if frame.schema[name] != pl.Float64]:
            raise ValueError(f"score: the column {texts[0]!r} must hold probabilities")
        table = np.column_stack([frame.get_column(name).to_numpy() for name in names])
        prefix = re.sub(r"[^\W_]*$", "", os.path.commonprefix(names))  # noqa: RUF071 (they are not paths)
        classes = [name.removeprefix(prefix) for name in names]
    score = pl.Series(table[:, -1] if table.shape[1] <= 2 else table.max(axis=1), nan_to_null=True)
    if table.shape[1] == 1:
        return score, None
    return score, pl.Series(classes).gather(table.argmax(axis=1)).set(score.is_null(), None)


@dataclasses.dataclass(frozen=True)
class LogReader:
    """What earlier rows have settled about a log's columns."""

    columns: tuple[LogColumn, ...] = ()
    stored: dict[str, Any] = dataclasses.field(default_factory=lambda: {"counters": [], "left_out": {}})

    def open(self, log: Any, options: ModelOptions, reading: Options) -> Source:
        first = not self.columns
        # Labels may come by themselves if there is an id, and a later frame may be of models with other columns.
        optional = {"score"} | ({"label"} if options.id else set())
        required = [
            (f"{argument}:", name)
            for argument, name in options.named
            if argument in ("model", "id", "time") or (first and argument not in optional)
        ]
        for argument in ("features", "exclude", "category", "text") if first else ():
            required += [(f"{argument}:", name) for name in getattr(options, argument) or ()]
        texts = [
            *options.category,
            *options.text,
            *(each.name for each in self.columns if each.dtype == pl.String),
        ]
        reading = dataclasses.replace(
            reading,
            use="log",
            time=options.time,
            stream=(options.model,) if options.model else (),
            value=(),
            exclude=tuple(options.exclude),
            numeric=tuple(each.name for each in self.columns if each.kind == "number"),
            outcomes=tuple(name for name in (options.prediction, options.label, *options.scores) if name),
            widths=tuple((each.name, each.width) for each in self.columns if each.kind == "vector"),
            category=(*texts, *([options.id] if options.id else [])),
            required=tuple(required),
            optional=(*(name for _, name in options.named), *(options.features or ())),
        )
        kept = {
            *(name for _, name in options.named),
            *(options.features or ()),
            *(c.name for c in self.columns),
        }
        source = source_of("log", log, reading, Known(self.stored | {"keys": []}, (), kept))
        if first and len(_score_columns(source.names, options)) < len(options.scores):
            lacking = next(name for name in options.scores if name not in source.names)
            raise ValueError(
                f"score: {lacking!r} is not a column; the columns are {some(map(repr, source.names))}"
            )
        if FREE_TEXT in source.schema.roles.left_out.values():
            source.notes.add(
                "to watch the length and the words of free text, name its column in `text` (--text)"
            )
        return source

    def with_roles_of(self, source: Source) -> "LogReader":
        """So that later files are read alike."""
        left_out = self.stored["left_out"] | dict.fromkeys(source.schema.roles.left_out, "")
        units = self.stored.get("units", {}) | source.schema.units
        return LogReader(self.columns, self.stored | {"left_out": left_out, "units": units})

    def with_columns(self, columns: Iterable[LogColumn]) -> "LogReader":
        """A column is added when it first holds something, and must keep its kind."""
        known = {column.name: column for column in self.columns}
        for column in columns:
            if column.dtype != known.setdefault(column.name, column).dtype:
                raise ValueError(
                    f"column {column.name!r} held a {known[column.name].kind} in earlier rows, and now holds "
                    f"{column.dtype}; if it is of codes, start again and name it as a category"
                )
        return LogReader(tuple(known.values()), self.stored)

    def rows_of(self, table: Table, options: ModelOptions) -> tuple[pl.DataFrame, tuple[LogColumn, ...]]:
        """A piece as a frame of rows, and the columns that are known with it.

        The frame has each row's model `name`, `id`, time `at`, local `time`, prediction, `score` and label, and then
        the watched columns. Those and the name may be Enums.
        """
        frame = table.frame
        scores = _score_columns(frame.columns, options)
        found = list(_columns_of(table, options, scores, {column.name for column in self.columns}))
        times = times_of(table, options)[0]
        rows = _outcomes(frame, options, scores, as_times(frame[table.time])[0] if table.time else None)
        rows = rows.with_columns(
            name=names_of(table, options), time=np.zeros(len(rows)) if times is None else times
        )
        watched = [frame.get_column(column.name).alias(stored_name(column.name)) for column in found]
        return rows.hstack(watched), self.with_columns(found).columns


def _columns_of(
    table: Table, options: ModelOptions, scores: list[str], known: set[str]
) -> Iterator[LogColumn]:
    """Those that are watched, and hold something."""
    others = {table.time, *scores, *(name for _, name in options.named)}
    for cells in table.frame.get_columns():
        name = cells.name
        wanted = options.features is None or name in options.features or name in options.text
        feature = wanted and name not in others
        if cells.count() and (feature or name in known or name == options.prediction or name in scores):
            kind = {pl.String: "category", pl.Enum: "category", pl.Array: "vector"}.get(
                cells.dtype.base_type(), "number"
            )
            width = getattr(cells.dtype, "size", 0)
            yield LogColumn(name, "text" if name in options.text else kind, width, feature)


def _labelled(frame: pl.DataFrame, options: ModelOptions, times: np.ndarray | None) -> pl.DataFrame:
    keys = {
        "id": _cells(frame, options.id, pl.String),
        "at": _cells(frame, None, pl.Float64) if times is None else times,
    }
    labels = as_outputs(_cells(frame, options.label, pl.Float64))
    return pl.DataFrame(keys).hstack(labels.select(pl.all().name.suffix("_label")))


def _outcomes(
    frame: pl.DataFrame, options: ModelOptions, scores: list[str], times: np.ndarray | None
) -> pl.DataFrame:
    """With no column of predictions, the scores stand in."""
    score, likeliest = _scores(frame, scores)
    prediction = score if likeliest is None else likeliest
    if options.prediction is not None:
        prediction = _cells(frame, options.prediction, pl.Float64)
    return (
        _labelled(frame, options, times)
        .hstack(as_outputs(prediction))
        .with_columns(score=as_outputs(score)["number"])
    )


def read_labels(labels: Any, options: ModelOptions, reading: Options, notes: list[str]) -> pl.DataFrame:
    """In the form that `keyed` takes, with the time of each if the table has one. It may add to `notes`."""
    assert options.id is not None and options.label is not None
    reading = dataclasses.replace(
        reading,
        use="log",
        time="none",
        outcomes=(options.label,),
        category=(options.id, options.model) if options.model else (options.id,),
        required=(("id:", options.id), ("label:", options.label)),
    )
    known = Known({"counters": [], "left_out": {}, "keys": []}, (), {options.label})
    source = source_of("labels", labels, reading, known)
    table = source.whole()
    if source.bad_rows.count:
        notes.append(words.bad_rows(source.bad_rows.count, source.bad_rows.first))
    if any(name not in (options.id, options.label, options.model) for name in source.names):
        with contextlib.suppress(ValueError):  # times that cannot be read only matter if ids repeat
            time = options.time if options.time in source.names else None
            timed = dataclasses.replace(reading, time=time, skip_bad_rows=None)
            table = source_of("labels", labels, timed, known).whole()
    has_time = table.time not in (None, options.id, options.label)
    times = as_times(table.frame.get_column(str(table.time)))[0] if has_time else None
    names = _cells(table.frame, options.model, pl.String).alias("name")
    return _labelled(table.frame, options, times).insert_column(0, names)
