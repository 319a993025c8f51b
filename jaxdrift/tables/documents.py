"""Whole JSON documents: saved replies of Prometheus and CloudWatch, and what data-frame libraries write."""

import json
import re
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.tables.json_lines import JsonLinesParser, flat
from jaxdrift.tables.raw import Notes, Raw, refuse

DOCUMENT_LIMIT = 2**28  # characters
_MARKED = re.compile(
    r'"(resultType|MetricDataResults|Datapoints|errorType)"\s*:|"(columns|data)"\s*:\s*\[\s*[\["{]'
)


def is_document(text: str, final: bool) -> bool:
    """Whether `text`, which is the input's start, is of one JSON value rather than of a value on each line."""
    if not re.match(r"\s*(\[\s*[\[{]|\{)", text):
        return False
    first, _, rest = text.lstrip().partition("\n")
    if first.strip() in ("{", "[") or first[0] == "[":
        return True
    if rest.lstrip()[:1] == "{":
        return False
    by_column = final and not rest.strip() and re.match(r'\{\s*"[^"]*"\s*:\s*(\[[^\]]*,|\{\s*"\d+")', first)
    return bool(by_column or _MARKED.search(text, 0, 4096))


def series_name(labels: dict[str, str]) -> str:
    """A Prometheus series as PromQL writes it, with its labels sorted."""
    pairs = [
        f"{name}={json.dumps(labels[name], ensure_ascii=False)}"
        for name in sorted(labels)
        if name != "__name__"
    ]
    name = labels.get("__name__", "")
    return name + "{" + ",".join(pairs) + "}" if pairs or not name else name


def _long(series: list[tuple[str, list[Any], list[Any]]]) -> Raw:
    """From each stream's name, times and values."""
    if any(len(times) != len(values) for _, times, values in series):
        raise ValueError("a series has unequal numbers of times and values")
    columns: dict[str, list[Any]] = {
        "time": [str(time) for _, times, _ in series for time in times],
        "stream": [name for name, times, _ in series for _ in times],
        "value": [None if value is None else str(value) for _, _, values in series for value in values],
    }
    return Raw(
        pl.DataFrame(columns, dict.fromkeys(columns, pl.String)),
        np.arange(len(columns["time"])),
        unit="point",
    )


def _prometheus(reply: dict[str, Any], notes: Notes) -> Raw:
    if reply.get("status") == "error":
        raise ValueError(f"it is an error from Prometheus: {reply.get('error')}")
    for warning in reply.get("warnings", ()):
        notes.add(f"Prometheus warned, so the reply may be partial: {warning}")
    series = []
    for each in reply.get("data", reply)["result"]:
        points = each.get("values") or ([each["value"]] if "value" in each else [])
        if not points:
            notes.add("series of native histograms are left out")
        series.append(
            (series_name(each["metric"]), [point[0] for point in points], [point[1] for point in points])
        )
    return _long(series)


def _cloudwatch(reply: dict[str, Any], notes: Notes) -> Raw:
    results = reply["MetricDataResults"]
    if reply.get("NextToken") or any(each.get("StatusCode", "Complete") != "Complete" for each in results):
        notes.add("CloudWatch marked the reply as partial")
    ids = {(each.get("Label"), each["Id"]) for each in results}
    labelled = len({label for label, _ in ids if label}) == len(ids)
    names = [
        each["Label"] if labelled else f"{each['Id']}/{each.get('Label', '')}".rstrip("/") for each in results
    ]
    return _long(
        [(name, each["Timestamps"], each["Values"]) for name, each in zip(names, results, strict=True)]
    )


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
    by_index: dict[str, dict[str, Any]] = {}
    for name, column in value.items():
        for at, cell in column.items():
            by_index.setdefault(at, {"index": at})[name] = cell
    if all(name.isdecimal() for name in value) and not all(at.isdecimal() for at in by_index):
        return [{"index": at} | row for at, row in value.items()]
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
        try:
            # Numbers stay text, so that long keys keep their digits.
            value = json.loads("".join(self.pieces), parse_float=str, parse_int=str, parse_constant=str)
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(
                f"it is not JSON ({getattr(error, 'msg', 'nested too deeply')}, line {getattr(error, 'lineno', 1)})"
            ) from None
        try:
            return self._rows(value)
        except (KeyError, TypeError, AttributeError, IndexError, RecursionError):
            raise ValueError(
                "it is JSON, but neither a table nor a reply of Prometheus or CloudWatch"
            ) from None

    def _rows(self, value: Any) -> Raw:
        if isinstance(value, dict):
            if (
                "errorType" in value
                or "resultType" in value
                or (isinstance(value.get("data"), dict) and "resultType" in value["data"])
            ):
                return _prometheus(value, self.notes)
            if "MetricDataResults" in value:
                return _cloudwatch(value, self.notes)
        rows = [flat(row) for row in _records(value)]
        return JsonLinesParser(self.notes, refuse).framed(rows, range(len(rows)))._replace(unit="row")
