"""Tables from one file or many, as arguments for a monitor."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.cli.output import notify
from jaxdrift.cli.state import known_to
from jaxdrift.monitor.monitor import Monitor
from jaxdrift.tables.counters import rates
from jaxdrift.tables.folders import open_tables
from jaxdrift.tables.formats.files import PIECE_CELLS
from jaxdrift.tables.frame_reader import Choice, FrameReader
from jaxdrift.tables.options import Options
from jaxdrift.tables.raw import Notes
from jaxdrift.tables.roles.known import Known
from jaxdrift.tables.schema import Schema
from jaxdrift.tables.streams import STREAM, as_update
from jaxdrift.tables.table import Table

MOST_CATEGORIES = 1000


def print_notes(origin: object, notes: Notes) -> None:
    while notes:
        notify(f"{origin}: {notes.pop(0)}")


def remember_roles(monitor: Monitor, stem: str, schema: Schema) -> None:
    """So that a later run, which may begin with other rows, reads them alike."""
    monitor.metadata.setdefault("roles", {})[stem] = schema.stored()
    if monitor.detector.observation_ndim:
        monitor.metadata["features"] = schema.roles.values + schema.roles.categories


def with_codes(table: Table, monitor: Monitor, order: tuple[str, ...], notes: Notes) -> Table:
    """Categories as features: numbers in order of first appearance, which the checkpoint remembers."""
    if not table.texts:
        return table
    coded, ordered = [], table.frame[np.argsort(table.clock(), kind="stable")] if table.time else table.frame
    for name in table.texts:
        known = monitor.metadata.setdefault("categories", {}).setdefault(name, [])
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
        self, paths: list[Path], options: Options, monitor: Monitor, known: Known | None = None
    ) -> None:
        """`known` takes the place of the roles that `monitor` has stored, for a reference."""
        self.monitor, self.vectors, metadata = (
            monitor,
            monitor.detector.observation_ndim > 0,
            monitor.metadata,
        )
        lookup: Callable[[str], Known] = known_to(monitor) if known is None else lambda _: known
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

    def remember_roles(self) -> None:
        for source in self.sources:
            remember_roles(self.monitor, source.stem * (len(self.sources) > 1), source.schema)

    def _tables(self) -> Iterator[tuple[str, dict[str, Any]]]:
        for source in self.sources:
            for table in source.pieces():
                if table.time and not table.keys and (np.diff(table.clock()) < 0).any():
                    source.notes.add("its rows are out of order, and are sorted by time")
                table = in_file(
                    source.path, with_codes, table, self.monitor, source.options.value, source.notes
                )
                print_notes(self.label or source.path, source.notes)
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


def learn(monitor: Monitor, path: Path, reading: Options, inputs: Inputs | None) -> Known:
    """Calibrate on the file `path`. Returns what its roles fix for the rows to watch."""
    if inputs is not None and len(inputs.sources) > 1:
        raise ValueError("--reference FILE goes with one FILE to scan; for several, give --reference ROWS")
    reference = Inputs([path], reading, monitor, inputs.sources[0].known() if inputs else Known())
    reference.lone_name = inputs.lone_name if inputs else "stream"
    in_file(path, monitor.learn, **_joined(list(reference.updates()))[1])
    return reference.sources[0].known()


def _comparable(values: np.ndarray) -> np.ndarray:
    """Up to 8 features, smoothed and standardised, since their raw noise would hide one another."""
    if values.ndim == 1:
        return values
    frame = pl.from_numpy(values[:, :8], orient="row").fill_nan(None)
    scaled = ((pl.all() - pl.all().median()) / pl.all().std()).clip(-4, 4)
    return frame.select(
        scaled.rolling_mean(max(1, len(values) // 200), min_samples=1, center=True)
    ).to_numpy()
