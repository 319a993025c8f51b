"""JSON Lines as a frame of text."""

import json
import re
from collections.abc import Callable
from typing import Any

import polars as pl

_HALF = re.compile("[\ud800-\udfff]")


def _pairs(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for key, value in pairs:
        nested = (
            {f"{key}.{inner}": cell for inner, cell in value.items()} if isinstance(value, dict) else None
        )
        if isinstance(value, list):
            nested = {f"{key}.{place}": cell for place, cell in enumerate(value)}
        for name, cell in ({key.strip(): value} if nested is None else nested).items():
            if name in record or isinstance(cell, list | dict):
                raise ValueError(f"the key {name!r} is repeated, or holds a list of lists or objects")
            record[name] = str(cell) if isinstance(cell, bool) else cell
    return record


# Numbers stay text, so that one parser reads them for every format and long keys keep their digits.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=_pairs)


def parse_record(line: str) -> dict[str, str | None]:
    """One object, with nested keys and list places joined by dots."""
    try:
        record = _DECODER.decode(line)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"it is not JSON ({getattr(error, 'msg', 'nested too deeply')})") from None
    if not isinstance(record, dict):
        raise ValueError("it is not a JSON object")
    if "\\u" in line and any(map(_HALF.search, [*record, *filter(None, record.values())])):
        raise ValueError("it holds half of a Unicode surrogate pair")
    return record


def read_json_lines(text: str) -> tuple[pl.DataFrame, Callable[[int], int]]:
    """The cells as text, and a function from a row to its line."""
    columns: dict[str, list[str | None]] = {}
    lines: list[int] = []
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip():
            try:
                record = parse_record(line)
            except ValueError as error:
                raise ValueError(f"line {number}: {error}") from None
            for name in record.keys() - columns.keys() and record:
                columns.setdefault(name, [None] * len(lines))
            for name, cells in columns.items():
                cells.append(record.get(name))
            lines.append(number)
    return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String)), lines.__getitem__
