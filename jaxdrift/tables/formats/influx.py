"""InfluxDB's annotated CSV, whose tables may each have their own columns."""

import re

import numpy as np
import polars as pl

from jaxdrift.tables.formats.records import records
from jaxdrift.tables.raw import Notes, Raw, Reject

_BOOKKEEPING = {"", "result", "table", "_start", "_stop"}


def is_influx(text: str) -> bool:
    return bool(re.match(r"(?:\s*#.*\n)*\s*,?result,table,.*\b_time\b", text[:65536]))


class InfluxParser:
    """Gives a long table. A stream is named by its measurement, its field and its tags' values."""

    def __init__(self, notes: Notes, reject: Reject) -> None:
        self.notes, self.reject, self.line = notes, reject, 1
        self.names: list[str] = []
        self.types: list[str] = []

    def _header(self, names: list[str]) -> None:
        types = dict(zip(names, self.types, strict=False))
        others = [name for name in names if name not in {*_BOOKKEEPING, "_time"}]
        # A pivoted table has a column for each field.
        fields = (
            ["_value"] if "_value" in names else [n for n in others if types.get(n, "string") != "string"]
        )
        tags = sorted(
            set(others) - set(fields), key=lambda name: (name != "_measurement", name != "_field", name)
        )
        if types.get("_value") == "string" or not fields:
            self.notes.add("a table with no column marked as numbers is left out")
            fields = []
        self.names, self.types, self.time = names, [], names.index("_time")
        self.tags, self.fields = [names.index(n) for n in tags], {n: names.index(n) for n in fields}

    def parse(self, text: str, final: bool) -> Raw:
        lines, rows = text.split("\n")[:-1], []
        for at, cells in records(lines, ","):
            if cells and (cells[0].startswith("#") or not "".join(cells).strip()):
                self.types = cells if cells[0] == "#datatype" else self.types
            elif cells and "_time" in cells and "table" in cells:
                self._header(cells)
            elif cells is None or len(cells) != len(self.names):
                self.reject(self.line + at, " does not fit the header of its table")
            else:
                key = [cells[place] for place in self.tags]
                for field, place in self.fields.items():
                    name = "/".join(key if key and field == "_value" else [*key, field])
                    rows.append((cells[self.time], name, cells[place], self.line + at))
        self.line += len(lines)
        schema = {"time": pl.String, "stream": pl.String, "value": pl.String, "line": pl.Int64}
        frame = pl.DataFrame(rows, schema, orient="row")
        return Raw(frame.drop("line"), np.array(frame["line"]))
