"""Tables from one file or many, as arguments for a monitor."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.cli.output import listed, notify
from jaxdrift.monitor.arrivals import FrameReader
from jaxdrift.monitor.monitor import Monitor
from jaxdrift.tables.options import Options
from jaxdrift.tables.reader import PIECE_CELLS, Source
from jaxdrift.tables.schema import Table


def arguments(table: Table) -> dict[str, Any]:
    frame = table.frame[[name for name in (table.time, *table.keys, *table.numbers) if name is not None]]
    return {"frame": frame, "time": table.time or False, "stream": table.keys, "value": table.numbers}


class Inputs:
    """The rows of some files, under the streams' final names."""

    def __init__(self, paths: list[Path], options: Options, monitor: Monitor) -> None:
        self.vectors = monitor.detector.observation_ndim > 0
        self.categories: dict[str, list[str]] = monitor.metadata.setdefault("categories", {})
        self.sources = [Source(path, options) for path in paths]
        stem, count = Counter(source.stem for source in self.sources).most_common(1)[0]
        if count > 1:
            raise ValueError(f"{count} files are named {stem!r}, so their streams would be too; rename them")
        self.surveys = [source.survey() for source in self.sources]
        self._told: set[str] = set()
        self.lone_name = self.sources[0].stem

    @property
    def usual_length(self) -> int:
        return int(np.median([rows for lengths, _ in self.surveys for rows in lengths]))

    def _note(self, source: Source, note: str) -> None:
        if f"{source.path}: {note}" not in self._told:
            self._told.add(f"{source.path}: {note}")
            notify(f"{source.path}: {note}")

    def _tables(self) -> Iterator[tuple[Source, Table]]:
        for source, (_, cuts) in zip(self.sources, self.surveys, strict=True):
            for table in source.pieces(cuts):
                for note in source.notes:
                    self._note(source, note)
                if table.texts and self.vectors:
                    table = self._with_codes(source, table)
                elif table.texts:
                    if source.options.value:
                        raise ValueError(f"{source.path}: --value {table.texts[0]!r} holds text, not numbers")
                    self._note(
                        source,
                        f"the text column(s) {listed(table.texts)} are left out; if they name the "
                        "streams, give --stream",
                    )
                if not table.numbers:
                    raise ValueError(f"{source.path}: it has no column of numbers")
                if table.time and not table.keys and not table.frame[table.time].is_sorted():
                    self._note(source, "its rows are out of order, and are sorted by time")
                yield source, table

    def _with_codes(self, source: Source, table: Table) -> Table:
        """Text as numbers in order of first appearance, which the checkpoint remembers."""
        coded, ordered = [], table.frame.sort(table.time, maintain_order=True) if table.time else table.frame
        for name in table.texts:
            known = self.categories.setdefault(name, [])
            known += [
                text
                for text in ordered[name].drop_nulls().unique(maintain_order=True).head(1001)
                if text not in known
            ]
            if len(known) > 1000:
                raise ValueError(
                    f"{source.path}: column {name!r} has over 1,000 categories; choose the features with "
                    "--value"
                )
            coded.append(table.frame[name].replace_strict(known, range(len(known)), return_dtype=pl.Float64))
            self._note(source, f"the text in column {name!r} is numbered from 0, in order of appearance")
        frame = table.frame.with_columns(coded)
        features = [
            name for name in source.options.value or frame.columns if name in table.numbers + table.texts
        ]
        return Table(frame, table.time, table.keys, features, [], table.notes)

    def updates(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """The files to name in an error, and arguments for `Monitor.update`. Small files go in together."""
        waiting: list[Table] = []
        names: list[str] = []
        for source, table in self._tables():
            if len(self.sources) == 1 and (table.keys or not self.vectors):
                yield str(source.path), arguments(table)
                continue
            table = self._prefixed(source.stem if len(self.sources) > 1 else self.lone_name, table)
            if waiting and (
                table.frame.schema != waiting[0].frame.schema
                or sum(len(t.frame) for t in waiting) > PIECE_CELLS // 4
            ):
                yield self._joined(names, waiting)
                waiting, names = [], []
            waiting.append(table)
            names.append(str(source.path))
        if waiting:
            yield self._joined(names, waiting)

    def _joined(self, names: list[str], tables: list[Table]) -> tuple[str, dict[str, Any]]:
        origin = names[0] if len(set(names)) == 1 else f"{names[0]} to {names[-1]}"
        return origin, arguments(tables[0]) | {"frame": pl.concat([table.frame for table in tables])}

    def _prefixed(self, stem: str, table: Table) -> Table:
        """A long table whose one key is the stream's whole name. Its own columns' names cannot be a file's."""
        frame, name = table.frame, pl.repeat(stem, len(table.frame), eager=True)
        for key in table.keys:
            name = name + "/" + frame[key]
        base = pl.DataFrame({"\0stream": name} | ({"\0time": frame[table.time]} if table.time else {}))
        time = table.time and "\0time"
        if self.vectors:
            return Table(base.hstack(frame[table.numbers]), time, ["\0stream"], table.numbers, [], [])
        several = len(table.numbers) > 1
        parts = [
            base.with_columns(pl.col("\0stream") + f"/{column}" * several, value=frame[column])
            for column in table.numbers
        ]
        return Table(pl.concat(parts), time, ["\0stream"], ["value"], [], [])

    def data_of(self, streams: list[str]) -> dict[str, tuple[Any, np.ndarray]]:
        """The times and values of a few streams, read again. Features are standardised to share an axis."""
        found: dict[str, list[tuple[Any, np.ndarray]]] = {}
        for _, given in self.updates():
            blocks, kind, *_ = FrameReader(self.vectors).read(
                *(given[a] for a in ("frame", "time", "stream", "value"))
            )
            for block in blocks:
                for lane in [lane for lane, name in enumerate(block.names) if name in streams]:
                    rows = slice(block.lengths[lane])
                    times = (
                        None
                        if block.times is None
                        else block.times[rows, min(lane, block.times.shape[1] - 1)].copy()
                    )
                    if times is not None and kind in ("datetime", "utc"):
                        times = times.astype(np.int64).astype("datetime64[us]")
                    found.setdefault(block.names[lane], []).append((times, block.values[rows, lane].copy()))
        data = {}
        for name, pieces in found.items():
            times, values = zip(*pieces, strict=True)
            data[name] = (
                None if times[0] is None else np.concatenate(times),
                _comparable(np.concatenate(values)),
            )
        return data


def _comparable(values: np.ndarray) -> np.ndarray:
    """Up to 8 features, smoothed and standardised, since their raw noise would hide one another."""
    if values.ndim == 1:
        return values
    frame = pl.from_numpy(values[:, :8], orient="row").fill_nan(None)
    scaled = ((pl.all() - pl.all().median()) / pl.all().std()).clip(-4, 4)
    return frame.select(
        scaled.rolling_mean(max(1, len(values) // 200), min_samples=1, center=True)
    ).to_numpy()
