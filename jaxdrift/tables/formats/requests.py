"""A model server's request and reply, as one JSON object, turned into a flat record for each prediction.

The shapes are those of TensorFlow Serving and KServe ("instances" and "predictions"), the Open Inference Protocol
(named tensors), MLflow ("dataframe_split" and "dataframe_records"), Seldon ("ndarray"), and SageMaker's data capture.
"""

import base64
import binascii
import contextlib
import csv
import json
import math
from typing import Any

_BATCHES = {"instances", "inputs", "dataframe_records", "ndarray", "predictions", "outputs", "probabilities"}
_BODIES = {"request", "response"}  # which inference tables keep as text


class Batch(list[Any]):
    """A value for each prediction of a request."""


def _loads(text: str) -> Any:
    return json.loads(text, parse_float=str, parse_int=str, parse_constant=str)


def _captured(part: dict[str, Any]) -> Any:
    """The payload of SageMaker's "endpointInput" or "endpointOutput", or None if it is neither CSV nor JSON."""
    text = str(part["data"])
    try:
        text = base64.b64decode(text).decode() if part["encoding"] == "BASE64" else text
        if "json" in f"{part['encoding']} {part.get('observedContentType')}".lower():
            body = _loads(text)
            return (
                _batch(body)
                if isinstance(body, list) and body and isinstance(body[0], list | dict)
                else _unpacked(body)
            )
        return Batch(row[0] if len(row) == 1 else row for row in csv.reader(text.strip().splitlines()))
    except (ValueError, binascii.Error, csv.Error):
        return None


def _tensor(tensor: dict[str, Any]) -> Any:
    """Its first axis is of predictions, and its data are flat or nested in row-major order."""
    cells = list(_flat("", tensor["data"]).values())
    shape = [int(size) for size in tensor["shape"]]
    if not cells or math.prod(shape) != len(cells):
        return None
    width = math.prod(shape[1:])
    return Batch(cells[at] if width == 1 else cells[at : at + width] for at in range(0, len(cells), width))


def _batch(rows: list[Any]) -> Batch:
    return Batch(row[0] if isinstance(row, list) and len(row) == 1 else row for row in rows)


def _unpacked(value: Any, key: str = "") -> Any:
    """`value` with a `Batch` in place of each list of predictions."""
    if isinstance(value, str) and key in _BODIES and value.startswith("{"):
        with contextlib.suppress(ValueError):
            value = _loads(value)
    if isinstance(value, list) and key in _BATCHES:
        if value and all(
            isinstance(each, dict) and {"name", "shape", "data"} <= each.keys() for each in value
        ):
            return {str(each["name"]): _tensor(each) for each in value}
        return _batch(value)
    if not isinstance(value, dict):
        return value
    if key in ("endpointInput", "endpointOutput") and {"data", "encoding"} <= value.keys():
        return {"data": _captured(value)}
    for names, rows in (("columns", "data"), ("names", "ndarray")):
        table = value.get(rows)
        if value.get(names) and isinstance(table, list) and all(isinstance(row, list) for row in table):
            return Batch(dict(zip(map(str, value[names]), row, strict=True)) for row in table)
    return {name: _unpacked(each, name) for name, each in value.items()}


def _flat(name: str, value: Any) -> dict[str, Any]:
    """Nested keys and places are joined by dots. A batch stays whole."""
    if isinstance(value, Batch) or not isinstance(value, dict | list):
        return {name: value}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {
        key: cell
        for part, each in parts
        for key, cell in _flat(f"{name}.{part}" if name else str(part), each).items()
    }


def predictions_in(line: str) -> tuple[list[dict[str, str]], list[str]]:
    """A record for each prediction in a JSON object, and the keys that could not be shared out among them."""
    cells = _flat("", _unpacked(_loads(line)))
    batches = {name: cell for name, cell in cells.items() if isinstance(cell, Batch)}
    nested = [len(batch) for batch in batches.values() if batch and isinstance(batch[0], list | dict)]
    count = next(iter(nested), max(map(len, batches.values()), default=1)) or 1
    left_out = [name for name, batch in batches.items() if count > 1 and len(batch) != count]
    records = []
    for place in range(count):
        record = {name: cell for name, cell in cells.items() if name not in batches}
        for name, batch in batches.items():
            if name not in left_out:  # a lone prediction's list of several values is its own
                record |= _flat(name, batch[place] if len(batch) == count else list(batch))
        records.append({name: "" if cell is None else str(cell) for name, cell in record.items()})
    return records, left_out
