"""Whole JSON documents: what data-frame libraries write, and saved replies of monitoring systems."""

import json
import re
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.tables.formats.json_lines import JsonLinesParser, flat
from jaxdrift.tables.formats.replies import reply_rows
from jaxdrift.tables.raw import Notes, Raw, refuse

DOCUMENT_LIMIT = 2**28  # characters
_MARKED = re.compile(
    r'"(resultType|MetricDataResults|Datapoints|errorType|pointlist)"\s*:|"(columns|data)"\s*:\s*\[\s*[\["{]'
)
# VictoriaMetrics exports a line for each series, which is read as a list of them.
_SERIES_LINE = re.compile(
    r'\s*\{\s*"metric"\s*:\s*\{[^\n]*?\}\s*,\s*"values"\s*:\s*\[[^\]\n]*\]\s*,\s*"timestamps"'
)


def is_document(text: str, final: bool) -> bool:
    """Whether `text`, which is the input's start, is of one JSON value rather than of a value on each line."""
    if not re.match(r"\s*(\[\s*[\[{]|\{)", text):
        return False
    first, _, rest = text.lstrip().partition("\n")
    if first.strip() in ("{", "[") or first[0] == "[" or _SERIES_LINE.match(first):
        return True
    if rest.lstrip()[:1] == "{":
        return False
    layouts = r'\{\s*"(\d[^"]*"\s*:\s*\{|[^"]*"\s*:\s*(\[[^\]]*,|\{\s*"\d))'  # by row, or by column
    return bool((final and not rest.strip() and re.match(layouts, first)) or _MARKED.search(text, 0, 4096))


def _records(value: Any) -> list[Any]:
    """A table in any of pandas' layouts, as a list of rows."""
    if isinstance(value, list):
        return [dict(enumerate(row)) if isinstance(row, list) else row for row in value]
    if "columns" in value and "data" in value:
        rows = [dict(zip(value["columns"], row, strict=True)) for row in value["data"]]
        return (
            [{"index": at} | row for at, row in zip(value["index"], rows, strict=True)]
            if "index" in value
            else rows
        )
    lists = [item for item in value.values() if isinstance(item, list) and item and isinstance(item[0], dict)]
    if len(lists) == 1:
        return lists[0]
    if all(isinstance(column, list) for column in value.values()):
        return [dict(zip(value, row, strict=True)) for row in zip(*value.values(), strict=True)]
    if all(name[:1].isdecimal() for name in value) and not all(
        at[:1].isdecimal() for row in value.values() for at in row
    ):
        return [{"index": at} | row for at, row in value.items()]
    by_index: dict[str, dict[str, Any]] = {}
    for name, column in value.items():
        for at, cell in column.items():
            by_index.setdefault(at, {"index": at})[name] = cell
    return list(by_index.values())


class DocumentParser:
    """Gathers the text, and gives its rows at the end."""

    def __init__(self, notes: Notes) -> None:
        self.notes, self.size = notes, 0
        self.pieces: list[str] = []

    def parse(self, text: str, final: bool) -> Raw:
        self.pieces.append(text)
        self.size += len(text)
        if self.size > DOCUMENT_LIMIT:
            raise ValueError(
                f"it is one JSON document, over the limit of {DOCUMENT_LIMIT >> 20} MiB; write JSON Lines"
            )
        if not final:
            return Raw(pl.DataFrame(), np.zeros(0, int))
        text = "".join(self.pieces)
        if _SERIES_LINE.match(text):
            text = "[" + re.sub(r"\n(?=\s*\{)", ",\n", text.strip()) + "]"
        try:
            # Numbers stay text, so that long keys keep their digits.
            value = json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(
                f"it is not JSON ({getattr(error, 'msg', 'nested too deeply')}, line {getattr(error, 'lineno', 1)})"
            ) from None
        try:
            return self._rows(value)
        except (KeyError, TypeError, AttributeError, IndexError, RecursionError):
            raise ValueError("it is JSON, but neither a table nor a list of time series") from None

    def _rows(self, value: Any) -> Raw:
        if (reply := reply_rows(value, self.notes)) is not None:
            return reply
        rows = [flat(row) for row in _records(value)]
        return JsonLinesParser(self.notes, refuse).framed(rows, range(len(rows)))._replace(unit="row")
