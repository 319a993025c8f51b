"""Choosing the parser for a text, from its first lines."""

import re
from typing import Protocol

from jaxdrift.tables.formats.delimited import CsvParser
from jaxdrift.tables.formats.dialect import dialect_of
from jaxdrift.tables.formats.documents import DocumentParser, is_document
from jaxdrift.tables.formats.influx import InfluxParser, is_influx
from jaxdrift.tables.formats.json_lines import JsonLinesParser
from jaxdrift.tables.formats.records import LONGEST_RECORD
from jaxdrift.tables.options import Options
from jaxdrift.tables.raw import Notes, Raw, Reject

PIECE_BYTES = 2**24


class Parser(Protocol):
    def parse(self, text: str, final: bool) -> Raw:
        """The rows in `text`, which holds the next whole lines."""


def parser_for(
    start: str, final: bool, options: Options, notes: Notes, reject: Reject, longest: int = LONGEST_RECORD
) -> Parser:
    """The parser has yet to be given `start`. `longest` is the most lines in one record."""
    if is_document(start, final):
        return DocumentParser(notes)
    lines = [
        line for line in start[:65536].split("\n")[:40] if line.strip() and not line.startswith(("#", "//"))
    ]
    objects = [bool(re.match(r'\s*\{\s*["}]', line)) for line in lines]
    if lines and (lines[0].lstrip().startswith("{") or 2 * sum(objects) >= len(lines)):
        return JsonLinesParser(notes, reject, requests=options.use == "log")
    if is_influx(start):
        return InfluxParser(notes, reject)
    return CsvParser(dialect_of(start, options, notes), notes, reject, longest)
