"""Tables from one file or many, as arguments for a monitor."""

import copy
import dataclasses
import os
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxdrift._core.cluster import Cluster
from jaxdrift.tables.counters import rates
from jaxdrift.tables.folders import open_tables
from jaxdrift.tables.formats.files import PIECE_CELLS
from jaxdrift.tables.frame_reader import Choice, FrameReader
from jaxdrift.tables.options import Options
from jaxdrift.tables.raw import Notes
from jaxdrift.tables.roles.known import Known
from jaxdrift.tables.s3 import located
from jaxdrift.tables.schema import Schema
from jaxdrift.tables.streams import STREAM, as_update
from jaxdrift.tables.table import Table

MOST_CATEGORIES = 1000


Metadata = dict[str, Any]  # a monitor's, in which what was decided about its files is kept


def as_paths(data: Any) -> list[Path]:
    """The paths that `data` is, or none if it is anything else."""
    listed = data if isinstance(data, list | tuple) else [data]
    return list(map(Path, listed)) if all(isinstance(path, str | os.PathLike) for path in listed) else []


def reading_of(choice: Choice, vectors: bool) -> Options:
    """How to read files, from the arguments of `Monitor.update`."""
    time, stream, value, counter, exclude = choice.listed()
    if not (time is None or time is False or isinstance(time, str)):
        raise ValueError("with a path, time must name a column, or be False")
    return Options(
        time="none" if time is False else time,
        stream=tuple(stream or ()),
        value=tuple(value or ()),
        exclude=tuple(exclude or ()),
        counter=() if counter is None else tuple(counter or ["none"]),
        use="features" if vectors else "streams",
    )


def known_to(metadata: Metadata, streams: list[str]) -> Callable[[str], Known]:
    """For a table's stem, or "" if it is alone, the roles that a monitor's earlier rows fix."""
    known = Known.of(None, metadata.get("features") or streams)
    stored = metadata.get("roles")
    return lambda stem: (
        known if stored is None else known._replace(stored=stored[stem]) if stem in stored else Known()
    )


def key_columns(metadata: Metadata) -> list[str]:
    """The columns behind the streams' names, in order. With several files, a name begins with its file's."""
    keys = [roles["keys"] for roles in metadata.get("roles", {}).values()]
    if not keys or any(each != keys[0] for each in keys):
        return []
    return keys[0] if "" in metadata["roles"] else ["file", *keys[0]]


def pass_on(origin: object, notes: Notes, notify: Callable[[str], None]) -> None:
    while notes:
        notify(f"{origin}: {notes.pop(0)}")


def remember_roles(metadata: Metadata, stem: str, schema: Schema, vectors: bool) -> None:
    """So that a later run, which may begin with other rows, reads them alike."""
    metadata.setdefault("roles", {})[stem] = schema.stored()
    if vectors:
        metadata["features"] = schema.roles.values + schema.roles.categories


def with_codes(table: Table, metadata: Metadata, order: tuple[str, ...], notes: Notes) -> Table:
    """Categories as features: numbers in order of first appearance, which the checkpoint remembers."""
    if not table.texts:
        return table
    coded, ordered = [], table.frame[np.argsort(table.clock(), kind="stable")] if table.time else table.frame
    for name in table.texts:
        known = metadata.setdefault("categories", {}).setdefault(name, [])
        seen = (
            ordered.get_column(name)
            .alias("")
            .drop_nulls()
            .unique(maintain_order=True)
            .head(MOST_CATEGORIES + 1)
        )
        known += [text for text in seen if text not in known]
        if len(known) > MOST_CATEGORIES:
            raise ValueError(
                f"column {name!r} has over {MOST_CATEGORIES:,} categories; leave it out with --exclude"
            )
        column = table.frame.get_column(name).alias("")
        coded.append(column.replace_strict(known, range(len(known)), return_dtype=pl.Float64).alias(name))
        notes.add(f"the text in column {name!r} is numbered from 0, in order of appearance")
    features = [name for name in order or table.frame.columns if name in table.numbers + table.texts]
    return dataclasses.replace(table, frame=table.frame.with_columns(coded), numbers=features, texts=[])


class Inputs:
    """The rows of some files, under the streams' final names."""

    def __init__(
        self,
        paths: list[Path],
        options: Options,
        metadata: Metadata,
        streams: list[str],
        notify: Callable[[str], None],
        known: Known | None = None,
    ) -> None:
        """`streams` are watched already. `known` takes the place of the stored roles, for a reference."""
        self.metadata = metadata
        self.notify = notify
        self.vectors = options.use == "features"
        lookup: Callable[[str], Known] = known_to(metadata, streams) if known is None else lambda _: known
        self.sources = open_tables(paths, options, lookup, join=not metadata.get("several_files"))
        stem, count = Counter(source.stem for source in self.sources).most_common(1)[0]
        if count > 1:
            raise ValueError(f"{count} files are named {stem!r}, so their streams would be too; rename them")
        for source in self.sources:
            # A scan from before roles were stored counted a key that a line lacks as a missing value.
            source.schema.absent_is_missing |= (
                "several_files" in metadata and "roles" not in metadata and known is None
            )
        self.lengths = [rows for source in self.sources for rows in source.survey().lengths]
        self.lone_name = self.sources[0].stem
        self.label: str | None = None  # what notes call the files, in place of their paths

    @classmethod
    def opened(
        cls,
        cluster: Cluster | None,
        paths: list[Path],
        options: Options,
        metadata: Metadata,
        streams: list[str],
        notify: Callable[[str], None],
    ) -> "Inputs":
        """Opening reads every row once. With a `cluster`, a worker does that."""
        if cluster is None:
            return cls(paths, options, metadata, streams, notify)
        inputs = cluster.call(
            _opened_bare, [located(path).absolute() for path in paths], options, metadata, streams
        )
        inputs.metadata = metadata
        inputs.notify = notify
        return inputs

    def without_rows(self) -> "Inputs":
        """A copy for another process, which will read the files itself, and say nothing."""
        bare = copy.copy(self)
        bare.sources = [source.without_rows() for source in self.sources]
        bare.notify = _say_nothing
        return bare

    def settle(self, read: "Inputs", notes: list[str]) -> None:
        """Take over what a copy has settled by reading the rows, and pass on its notes."""
        self.sources = read.sources
        self.metadata.update(read.metadata)
        for note in notes:
            self.notify(note)

    def remember_roles(self) -> None:
        for source in self.sources:
            remember_roles(self.metadata, source.stem * (len(self.sources) > 1), source.schema, self.vectors)

    def _tables(self) -> Iterator[tuple[str, dict[str, Any]]]:
        for source in self.sources:
            for table in source.pieces():
                if table.time and not table.keys and (np.diff(table.clock()) < 0).any():
                    source.notes.add("its rows are out of order, and are sorted by time")
                table = in_file(
                    source.path, with_codes, table, self.metadata, source.options.value, source.notes
                )
                pass_on(self.label or source.path, source.notes, self.notify)
                unnamed = self.vectors and not table.keys
                prefix = source.stem if len(self.sources) > 1 else self.lone_name if unnamed else None
                yield str(source.path), as_update(table, self.vectors, prefix)

    def updates(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """The files to name in an error, and arguments for `Monitor.update`. Small files go in together."""
        waiting: list[tuple[str, dict[str, Any]]] = []
        rows = 0
        for origin, given in self._tables():
            if waiting and (
                given["frame"].schema != waiting[0][1]["frame"].schema or rows > PIECE_CELLS // 8
            ):
                yield _joined(waiting)
                waiting, rows = [], 0
            waiting.append((origin, given))
            rows += given["frame"].height * (1 if given["stream"] == [STREAM] else given["frame"].width)
        yield _joined(waiting)

    def whole(self) -> dict[str, Any]:
        """Arguments for `Monitor.learn`, with all the rows at once."""
        return _joined(list(self.updates()))[1]

    def data_of(self, streams: list[str]) -> dict[str, tuple[Any, np.ndarray]]:
        """The times and values of a few streams, read again. Features are standardised to share an axis."""
        found: dict[str, list[tuple[Any, np.ndarray]]] = {}
        wanted, counters, dated = set(streams), set(), False
        for _, given in self.updates() if streams else ():
            arrivals = FrameReader(self.vectors).read(given.pop("frame"), Choice(**given))
            dated = arrivals.time_kind in ("datetime", "utc")
            for block in arrivals.blocks:
                for lane in [lane for lane, name in enumerate(block.names) if name in wanted]:
                    name, rows = block.names[lane], slice(block.lengths[lane])
                    times = (
                        None
                        if block.times is None
                        else block.times[rows, min(lane, block.times.shape[1] - 1)].copy()
                    )
                    found.setdefault(name, []).append((times, block.values[rows, lane].copy()))
                    counters |= {name} if arrivals.counters and arrivals.counters(name) else set()
        data = {}
        for name, pieces in found.items():
            times, values = (
                None if each[0] is None else np.concatenate(each) for each in zip(*pieces, strict=True)
            )
            assert values is not None
            if name in counters:
                values = rates(
                    values[:, None], (np.arange(len(values)) if times is None else times)[:, None], dated
                )[0][:, 0]
            shown = times.astype(np.int64).astype("datetime64[us]") if dated and times is not None else times
            data[name] = shown, _comparable(values)
        return data


def _say_nothing(note: str) -> None:
    """For a reader whose notes another has given."""


def _opened_bare(paths: list[Any], options: Options, metadata: Metadata, streams: list[str]) -> Inputs:
    return Inputs(paths, options, metadata, streams, _say_nothing).without_rows()


def in_file(place: object, call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """The call's result, or its ValueError with `place` in front."""
    try:
        return call(*arguments, **options)
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def _joined(parts: list[tuple[str, dict[str, Any]]]) -> tuple[str, dict[str, Any]]:
    (first, given), last = parts[0], parts[-1][0]
    counters = list(dict.fromkeys(name for _, each in parts for name in each["counter"]))
    frame = pl.concat([each["frame"] for _, each in parts], how="vertical_relaxed")
    return first if first == last else f"{first} to {last}", given | {"frame": frame, "counter": counters}


def _comparable(values: np.ndarray) -> np.ndarray:
    """Up to 8 features, smoothed and standardised, since their raw noise would hide one another."""
    if values.ndim == 1:
        return values
    frame = pl.from_numpy(values[:, :8], orient="row").fill_nan(None)
    scaled = ((pl.all() - pl.all().median()) / pl.all().std()).clip(-4, 4)
    return frame.select(
        scaled.rolling_mean(max(1, len(values) // 200), min_samples=1, center=True)
    ).to_numpy()
