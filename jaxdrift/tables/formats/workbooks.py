"""An .xlsx workbook's sheet as CSV, so that titles, totals and types are found as in any other file."""

import csv
import datetime
import io
import re
import zipfile
import zlib
from typing import Any

import python_calamine

from jaxdrift.tables.raw import Notes

WORKBOOK_LIMIT = 2**28  # bytes, unpacked
SHEET_LIMIT = 2**24  # cells, from A1 to the last row and column


def _check_size(content: bytes, notes: Notes) -> None:
    """The reader keeps every cell of a sheet's rectangle, however few are filled."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError(
                "it is a zip archive, or a spreadsheet other than .xlsx; unpack it, or save it as CSV"
            )
        if sum(entry.file_size for entry in archive.infolist()) > WORKBOOK_LIMIT:
            raise ValueError(
                f"unpacked, it is over the limit of {WORKBOOK_LIMIT >> 20} MiB for a workbook; save it as CSV"
            )
        for name in archive.namelist():
            sheet = archive.read(name) if "sheets/" in name else b""
            rows = max(map(int, re.findall(rb'row [^>]*?\br="(\d+)"[^>/]*>', sheet)), default=0)
            last = max(
                set(re.findall(rb'c [^>]*?\br="([A-Z]+)\d+"[^>/]*>', sheet)),
                key=lambda c: (len(c), c),
                default=b"",
            )
            columns = sum((letter - 64) * 26**place for place, letter in enumerate(last[::-1]))
            if rows * columns > SHEET_LIMIT:
                raise ValueError(
                    f"a sheet spans {rows * columns:,} cells, and the limit is {SHEET_LIMIT:,}; save it as CSV"
                )
            if b't="e"' in sheet:
                notes.add("cells with errors such as #DIV/0! count as missing values")


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, datetime.datetime):  # days in floating point miss the second by a little
        cell = (
            (cell + datetime.timedelta(microseconds=500)).isoformat(" ", "milliseconds").removesuffix(".000")
        )
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def sheet_as_csv(content: bytes, wanted: str | None, notes: Notes) -> str:
    """The sheet named `wanted`, or the only one that holds numbers."""
    try:
        _check_size(content, notes)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if wanted is not None and wanted not in book.sheet_names:
            raise ValueError(f"--sheet {wanted!r} is not a sheet; the sheets are {book.sheet_names}")
        visible = [
            each.name
            for each in book.sheets_metadata
            if each.visible == python_calamine.SheetVisibleEnum.Visible
        ]
        sheets = {
            name: book.get_sheet_by_name(name).to_python() for name in ([wanted] if wanted else visible)
        }
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        NotImplementedError,
        RuntimeError,
        python_calamine.CalamineError,
    ) as error:
        raise ValueError(f"it is a damaged zip archive or spreadsheet ({error})") from None
    numeric = [
        name
        for name, rows in sheets.items()
        if sum(any(isinstance(c, float) for c in row) for row in rows) > 1
    ]
    tables = numeric or [name for name, rows in sheets.items() if rows]
    if len(tables) != 1:
        raise ValueError(
            f"its sheets {tables} all hold tables; choose one with --sheet" if tables else "it is empty"
        )
    if len(sheets) > 1:
        notes.add(f"the sheet {tables[0]!r} is read; see --sheet")
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_text, row) for row in sheets[tables[0]])
    return text.getvalue().replace("\r", "")
