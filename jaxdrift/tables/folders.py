"""Which of some files and folders make one table."""

import itertools
import os
import re
import urllib.parse
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxdrift.tables.options import Options
from jaxdrift.tables.reader import Part, Source
from jaxdrift.tables.roles.known import NOTHING_KNOWN, Known
from jaxdrift.tables.s3 import Location, S3Path, located

FILE_LIMIT = 10_000  # in a folder
HELD_CELLS = 2**25  # of small files, whose rows are kept between passes
_TABLE = re.compile(
    r"(?i)[^._].*\.(csv|tsv|txt|parquet|pq|jsonl?|ndjson|npy|xlsx|arrow|feather)(\.gz)?|part-[^.]*"
)
_PART = re.compile(r"(?i)(part|data|chunk|shard)[-_.]?\d.*|[\da-f-]{8,}(\.\w+)+")


def _natural(path: Location) -> list[object]:
    """For sorting day=2 before day=10."""
    return [
        int(piece) if place % 2 else piece for place, piece in enumerate(re.split(r"([0-9]+)", str(path)))
    ]


def _is_hidden(folder: str) -> bool:
    return folder.startswith((".", "_")) and "=" not in folder


def _walk(folder: Location) -> Iterator[list[Location]]:
    """The files that are not in hidden folders, some at a time."""
    if isinstance(folder, S3Path):
        objects = folder.listed(10 * FILE_LIMIT + 1)
        yield [o for o in objects if not any(map(_is_hidden, o.place.relative_to(folder.place).parts[:-1]))]
        return
    for root, folders, names in os.walk(folder):
        folders[:] = itertools.filterfalse(_is_hidden, folders)
        yield [Path(root, name) for name in names]


def files_in(folder: Location) -> list[Location]:
    found, seen = [], 0
    for files in _walk(folder):
        seen += len(files) + 1
        found += [file for file in files if _TABLE.fullmatch(file.name)]
        if len(found) > FILE_LIMIT or seen > 10 * FILE_LIMIT:
            raise ValueError(
                f"{folder}: it holds more than the limit of {FILE_LIMIT:,} files; give a folder inside it"
            )
    if not found:
        raise ValueError(f"{folder}: it is a folder with no table in it")
    return sorted(found, key=_natural)


def _as_part(path: Location) -> tuple[Location, Part]:
    """The folder of the table that `path` would be a part of, and that part, with each folder named key=value."""
    parents: Sequence[Location] = path.parents
    folders = list(itertools.takewhile(lambda folder: re.fullmatch(r"[^=]+=.*", folder.name), parents))
    pairs = [map(urllib.parse.unquote, folder.name.split("=", 1)) for folder in folders[::-1]]
    partition = {name: "" if value == "__HIVE_DEFAULT_PARTITION__" else value for name, value in pairs}
    return path.parents[len(folders)], Part(path, partition)


def _follow_one_another(sources: list[Source]) -> bool:
    """Whether the files, in order of time, are one series: the same columns, no overlap, and no long gap."""
    if any(set(source.names) != set(sources[0].names) or not source.schema.roles.time for source in sources):
        return False
    numbered = len({re.sub(r"[0-9]+", "", source.path.name) for source in sources}) == 1
    for earlier, later in itertools.pairwise(source.survey().times for source in sources):
        gap, span = later[0] - earlier[-1], max(np.ptp(earlier), np.ptp(later))
        step = np.diff(np.r_[earlier[0], earlier]).max()
        if gap < 0 or not span or gap > (10 * span if numbered else 3 * step):
            return False
    return True


def open_tables(
    given: Sequence[Any],
    options: Options,
    known: Callable[[str], Known] = lambda _: Known(),
    join: bool = True,
) -> list[Source]:
    """One source if the files are parts of one table and may be joined, and otherwise one for each.

    `known` gives what is known of the table with some stem; "" stands for a table that is alone.
    """
    paths = list(map(located, given))
    files = [file for path in paths for file in (files_in(path) if path.is_dir() else [path])]
    roots, parts = zip(*map(_as_part, files), strict=True)
    name = paths[0] if len(paths) == 1 else roots[0] if len(set(roots)) == 1 else paths[0]
    if len(files) == 1:
        return [Source([parts[0] if paths[0].is_dir() else Part(files[0])], options, known(""), paths[0])]
    join = join and len(set(files)) == len(files)
    if (
        join
        and len(set(roots)) == 1
        and all(part.partition or _PART.fullmatch(part.path.name) for part in parts)
    ):
        partitioned = any(part.partition for part in parts)
        if partitioned or paths[0].is_dir() or all(file.name.lower().startswith("part") for file in files):
            return [Source(sorted(parts, key=lambda part: _natural(part.path)), options, known(""), name)]
    sources, cells = [], 0
    for file in files:
        stem = Path(file.name.removesuffix(".gz")).stem
        sources.append(Source(file, options, known("") if join and known("").running else known(stem)))
        cells += sum(sources[-1].survey().lengths) * len(sources[-1].names)
        if cells > HELD_CELLS:
            sources[-1].release()
    in_order = sorted(sources, key=lambda source: source.survey().times[0])
    if not (join and all(file.is_file() for file in files) and _follow_one_another(in_order)):
        return sources
    whole = Source([Part(source.path) for source in in_order], options, known(""), name)
    whole.notes.add(
        f"the times of these {len(files):,} files follow one another, so they are read as one table"
    )
    return [whole]


def open_table(given: Sequence[Any], options: Options, known: Known = NOTHING_KNOWN) -> Source:
    """Files and folders that are all parts of one table."""
    paths = list(map(located, given))
    parts = [
        part
        for path in paths
        for part in ([_as_part(file)[1] for file in files_in(path)] if path.is_dir() else [Part(path)])
    ]
    if len({part.path.resolve() for part in parts}) < len(parts):
        raise ValueError("a file is given twice, so its rows would count twice")
    return Source(parts, options, known, paths[0])
