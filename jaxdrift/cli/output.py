"""Results on standard output and notes on standard error, with users' text kept as text."""

import datetime
import json
import math
import sys
from pathlib import Path
from typing import Any

import polars as pl
from rich.cells import cell_len

from jaxdrift._core.text import printable
from jaxdrift.report.summary import described


def notify(message: str, kind: str | None = "note") -> None:
    print(f"{kind}: " * (kind is not None) + printable(message), file=sys.stderr, flush=True)


def names_of(files: list[Path]) -> str:
    """For a heading."""
    return files[0].resolve().name + f" and {len(files) - 1:,} more" * (len(files) > 1)


def listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:8])) + f" and {len(names) - 8:,} more" * (len(names) > 8)


def put(text: str) -> None:
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except BrokenPipeError:
        raise SystemExit(141) from None  # the command line's framework would make it 1, which means drift


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 1000 or not value < 1e15 else f"{value:.15g}"
    return "" if value is None else printable(str(value))


def as_table(frame: pl.DataFrame) -> str:
    """Aligned columns, without those that are all empty."""
    columns = []
    for column in frame.get_columns():
        cells = [column.name.replace("_", " "), *map(_cell, column)]
        if any(cells[1:]):
            widths = list(map(cell_len, cells))
            widest = max(widths)
            gaps = [" " * (widest - width) for width in widths]
            columns.append(
                map(
                    "".join,
                    zip(*((gaps, cells) if column.dtype.is_numeric() else (cells, gaps)), strict=True),
                )
            )
    return "".join("  ".join(row).rstrip() + "\n" for row in zip(*columns, strict=True))


def readable(alarms: pl.DataFrame) -> pl.DataFrame:
    """Alarms with each change in words, for a table."""
    words = pl.Series("change", [described(row) for row in alarms.iter_rows(named=True)], pl.String)
    began = "began_time" if "began_time" in alarms.columns else "began"
    about = pl.col(began).dt.round("1s") if alarms[began].dtype == pl.Datetime else pl.col(began)
    shown = alarms.with_columns(words, began_about=about, size=pl.col("size").clip(upper_bound=999))
    return shown.drop("before", "after", "began", "began_time", "description", "model", "fault", strict=False)


def _plain(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, datetime.datetime) else value


def write(frame: pl.DataFrame, form: str) -> None:
    if form == "table":
        put(as_table(frame))
    elif form == "jsonl":
        put(
            "".join(
                json.dumps({k: _plain(v) for k, v in row.items()}) + "\n"
                for row in frame.iter_rows(named=True)
            )
        )
    else:
        columns = []
        for column in frame.get_columns():
            if column.dtype == pl.List:
                column = column.list.join(", ")
            if column.dtype == pl.String:
                # A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.
                column = pl.Series(column.name, [text and printable(text) for text in column], pl.String)
                column = column.str.replace(r"^(\s*[=+\-@])", "'$1")
            elif column.dtype == pl.Datetime:
                column = pl.Series(column.name, list(map(_plain, column)), pl.String)
            columns.append(column)
        put(pl.DataFrame(columns).write_csv())
