"""JSON Lines as frames of text."""

import itertools
import json
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.tables.formats.dialect import check_width
from jaxdrift.tables.formats.requests import predictions_in
from jaxdrift.tables.raw import RARE_CELLS, RARE_NAMES, Notes, Raw, Reject

COMMON = 64  # keys that become columns, besides those in a quarter of the lines
_HALF = re.compile("[\0\ud800-\udfff]")


class NestedError(ValueError):
    """An object holds a list of lists or of objects."""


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
                fault = ValueError if name in record else NestedError
                raise fault(f"the key {name!r} is repeated, or holds a list of lists or objects")
            record[name] = "" if cell is None else str(cell)
    return record


# Numbers stay text, so that one parser reads them for every format and long keys keep their digits.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=_pairs)


def parse_record(line: str) -> dict[str, str]:
    """One object, with nested keys and list places joined by dots. A null is an empty cell."""
    try:
        record = _DECODER.decode(line)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"it is not JSON ({getattr(error, 'msg', 'nested too deeply')})") from None
    if not isinstance(record, dict):
        raise ValueError("it is not a JSON object")
    if "\\u" in line and any(map(_HALF.search, [*record, *record.values()])):
        raise ValueError("it holds a zero byte, or half of a Unicode surrogate pair")
    return record


def flat(record: dict[str, Any]) -> dict[str, Any]:
    """An object that has been parsed already, as `parse_record` would give it."""
    return parse_record(json.dumps(record))


class JsonLinesParser:
    """Takes whole lines, a piece at a time.

    The first piece's common keys become columns. Others go into two columns of lists, so that the cost is that of
    the cells, however many keys there are.
    """

    def __init__(self, notes: Notes, reject: Reject, requests: bool = False) -> None:
        """With `requests`, a line may be a model server's request and reply, and hold several predictions."""
        self.requests = requests
        self.notes, self.reject, self.line = notes, reject, 1
        self.names: dict[str, None] | None = None

    def parse(self, text: str, final: bool) -> Raw:
        records, numbers = [], []
        for number, line in enumerate(text.split("\n")[:-1], self.line):
            if line.lstrip().startswith(("#", "//")):
                self.notes.add(f"remarks were skipped, first on line {number}", "remarks")
            elif line.strip():
                try:
                    found = self._records(line)
                except ValueError as error:
                    self.reject(number, f": {error}")
                else:
                    records += found
                    numbers += [number] * len(found)
        self.line += text.count("\n")
        return self.framed(records, numbers)

    def _records(self, line: str) -> list[dict[str, str]]:
        try:
            record = parse_record(line)
            if not self.requests or not (
                "captureData.endpointInput.data" in record or record.get("request", "")[:1] == "{"
            ):
                return [record]
        except NestedError:
            if not self.requests:
                raise
        try:
            records, left_out = predictions_in(line)
        except (TypeError, RecursionError):
            raise ValueError("it is not a request that can be read") from None
        if any(_HALF.search(text) for record in records for pair in record.items() for text in pair):
            raise ValueError("it holds a zero byte, or half of a Unicode surrogate pair")
        for name in left_out:
            self.notes.add(
                f"{name!r} is left out where it does not hold one value for each prediction of a request"
            )
        return records

    def framed(self, records: list[dict[str, Any]], numbers: Iterable[int]) -> Raw:
        if self.names is None and records:
            counts = Counter(itertools.chain.from_iterable(records))
            common = {name for name, _ in counts.most_common(COMMON)}
            self.names = {
                name: None for name, count in counts.items() if name in common or 4 * count >= len(records)
            }
            check_width(len(self.names))
        names = self.names or {}
        columns = [pl.Series(name, [record.get(name) for record in records], pl.String) for name in names]
        rare = [
            [name for name in record if name not in names] if not record.keys() <= names.keys() else []
            for record in records
        ]
        if any(rare):
            cells = [[record[name] for name in some] for record, some in zip(records, rare, strict=True)]
            columns += [
                pl.Series(name, lists, pl.List(pl.String))
                for name, lists in ((RARE_NAMES, rare), (RARE_CELLS, cells))
            ]
        return Raw(
            pl.DataFrame(columns), np.fromiter(numbers, int)[: len(records) * bool(columns)], sparse=True
        )
