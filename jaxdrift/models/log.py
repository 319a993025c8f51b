"""A prediction log's rows as arrays, whose columns mean the same from one update to the next."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxdrift.models.options import ModelOptions
from jaxdrift.tables.blocks import as_times
from jaxdrift.tables.cells.kinds import as_text
from jaxdrift.tables.options import Options
from jaxdrift.tables.reader import Source
from jaxdrift.tables.roles.known import Known
from jaxdrift.tables.sources import source_of
from jaxdrift.tables.table import Table

VOCABULARY = 10_000  # categories that a column tells apart; later ones all count as unseen
PROJECTIONS = 16  # that stand for an embedding


class Column(NamedTuple):
    name: str
    kind: str  # "number", "category" or "vector"
    channel: int  # the first of its rows in `Rows.values`
    width: int  # of a vector
    feature: bool  # rather than an output of the model

    @property
    def channels(self) -> range:
        return range(self.channel, self.channel + (PROJECTIONS if self.kind == "vector" else 1))


class Rows(NamedTuple):
    """Rows that have their windows. The last axis is of rows."""

    model: np.ndarray
    window: np.ndarray
    time: np.ndarray  # of the window
    values: np.ndarray  # float32 (channels, rows), with NaN for a missing value; a category is its number

    def take(self, rows: Any) -> "Rows":
        """By a slice, a mask or places. Each channel's values stay together in memory."""
        if not isinstance(rows, slice):
            rows = np.flatnonzero(rows) if rows.dtype == bool else rows
            if not len(rows) or (np.diff(rows) != 1).any():
                return Rows(*(a.take(rows, axis=-1) for a in self))
            rows = slice(rows[0], rows[-1] + 1)
        return Rows(*(a[..., rows] for a in self))

    def widened(self, channels: int) -> "Rows":
        more = channels - len(self.values)
        return (
            self._replace(values=np.pad(self.values, ((0, more), (0, 0)), constant_values=np.nan))
            if more
            else self
        )


class Piece(NamedTuple):
    """Rows as they came."""

    table: Table
    times: np.ndarray | None
    time_kind: str | None


class LogReader:
    def __init__(self, options: ModelOptions) -> None:
        self.options = options
        self.columns: list[Column] = []
        self.vocabularies: dict[str, list[str]] = {}
        self.stored: dict[str, Any] = {"counters": [], "left_out": {}}

    @property
    def channels(self) -> int:
        return self.columns[-1].channels.stop if self.columns else 0

    def settings(self) -> dict[str, Any]:
        return {"columns": self.columns, "vocabularies": self.vocabularies, "stored": self.stored}

    def restore(self, settings: dict[str, Any]) -> None:
        self.columns = [Column(*column) for column in settings["columns"]]
        self.vocabularies, self.stored = settings["vocabularies"], settings["stored"]

    def open(self, log: Any, reading: Options) -> Source:
        options, first = self.options, not self.columns
        named = options.named
        # Labels may come by themselves if there is an id, and a later frame may be of models with other columns.
        required = [
            (f"{argument}:", name)
            for argument, name in named.items()
            if argument != "label" or options.id is None
        ]
        required = [each for each in required if first or each[0] in ("model:", "id:", "time:")]
        required += [
            (f"{argument}:", name)
            for argument in ("features", "exclude", "category")
            for name in getattr(options, argument) or ()
            if first
        ]
        coded = [column.name for column in self.columns if column.kind == "category"]
        reading = dataclasses.replace(
            reading,
            use="log",
            time=options.time,
            stream=(options.model,) if options.model else (),
            value=(),
            exclude=tuple(options.exclude),
            category=(*options.category, *coded, *[options.id or ""] * bool(options.id)),
            required=tuple(required),
        )
        kept = {*named.values(), *(options.features or ()), *(column.name for column in self.columns)}
        return source_of("log", log, reading, Known(self.stored | {"keys": []}, (), kept))

    def pieces(self, source: Source) -> Iterator[Piece]:
        for table in source.pieces(by_time=True):
            times, kind = as_times(table.frame.get_column(table.time)) if table.time else (None, None)
            for column in self.columns:
                self._check_kind(column, table)
            yield Piece(table, times, kind)
        roles = source.schema.roles
        self.stored["left_out"] |= dict.fromkeys(roles.left_out, "")
        self.stored["units"] = self.stored.get("units", {}) | source.schema.units

    def _check_kind(self, column: Column, table: Table) -> None:
        if column.name in table.frame.schema and (cells := table.frame.get_column(column.name)).count():
            wanted = {"number": pl.Float64, "category": pl.String}.get(
                column.kind, pl.Array(pl.Float64, column.width or 1)
            )
            if cells.dtype != wanted:
                raise ValueError(
                    f"column {column.name!r} held a {column.kind} in earlier rows, and now holds {cells.dtype}; "
                    "if it is of codes, start again and name it as a category"
                )

    def values(self, table: Table) -> np.ndarray:
        """As in `Rows`. A column is added when it first holds something."""
        options, frame = self.options, table.frame
        known, outputs = {column.name for column in self.columns}, (options.prediction, options.score)
        for cells in frame.get_columns():
            name = cells.name
            chosen = name not in (table.time, *options.named.values()) and name in (
                options.features or [name] * (options.features is None)
            )
            if name not in known and (chosen or name in outputs) and cells.count():
                kind = (
                    "category"
                    if cells.dtype == pl.String
                    else "vector"
                    if isinstance(cells.dtype, pl.Array)
                    else "number"
                )
                self.columns.append(
                    Column(name, kind, self.channels, getattr(cells.dtype, "size", 0), chosen)
                )
        values, present = np.full((self.channels, len(frame)), np.nan, np.float32), set(frame.columns)
        for column in self.columns:
            if column.name in present and (cells := frame.get_column(column.name).alias("")).count():
                with np.errstate(over="ignore", invalid="ignore"):
                    values[column.channels.start : column.channels.stop] = self._numbers(column, cells)
        values[np.isinf(values)] = np.nan
        return values

    def _numbers(self, column: Column, cells: pl.Series) -> np.ndarray:
        if column.kind == "number":
            return cells.to_numpy()
        if column.kind == "vector":
            directions = np.random.default_rng(0).normal(size=(PROJECTIONS, column.width))
            return np.where(cells.is_null().to_numpy()[None], np.nan, directions @ cells.to_numpy().T)
        known, text = self.vocabularies.setdefault(column.name, []), as_text(cells, False)
        distinct = text.drop_nulls().unique(maintain_order=True)
        known += distinct.filter(~distinct.is_in(known)).head(VOCABULARY - len(known)).to_list()
        codes = text.cast(pl.Enum(known), strict=False).to_physical().cast(pl.Float32).fill_null(VOCABULARY)
        return np.where(text.is_null().to_numpy(), np.nan, codes.to_numpy())
