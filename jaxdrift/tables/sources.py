"""A frame or a path, opened by the one reader."""

import os
from pathlib import Path
from typing import Any

from jaxdrift.tables.folders import open_table
from jaxdrift.tables.frames import as_polars, is_frame
from jaxdrift.tables.options import Options
from jaxdrift.tables.reader import Source
from jaxdrift.tables.roles.known import NOTHING_KNOWN, Known


def source_of(name: str, data: Any, options: Options, known: Known = NOTHING_KNOWN) -> Source:
    if isinstance(data, str | os.PathLike):
        return open_table([Path(data)], options, known)
    if isinstance(data, list) and data and all(isinstance(path, str | os.PathLike) for path in data):
        return open_table(list(map(Path, data)), options, known)
    if not is_frame(data):
        raise ValueError(f"{name} must be a pandas or polars frame, or a path, not {type(data).__name__}")
    return Source.of_frame(as_polars(data), name, options, known)


def as_names(names: Any) -> tuple[str, ...]:
    return () if names is None else (names,) if isinstance(names, str) else tuple(map(str, names))


def is_empty(data: Any) -> bool:
    """Whether `data` is a frame with no rows."""
    return hasattr(data, "shape") and hasattr(data, "columns") and not data.shape[0]
