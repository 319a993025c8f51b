"""A file's bytes as text."""

import codecs
import gzip
import zlib
from pathlib import Path

TEXT_LIMIT = 2**31  # bytes, unpacked
MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
FOREIGN = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"%PDF": "a PDF",
}


def read_bytes(path: Path) -> bytes:
    """The file, unpacked if it is gzip."""
    too_large = ValueError(
        f"it holds more than the limit of {TEXT_LIMIT >> 30} GiB; use plain Parquet, or split it"
    )
    if path.stat().st_size > TEXT_LIMIT:
        raise too_large
    with open(path, "rb") as file:
        source = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        pieces, size = [], 0
        try:
            while piece := source.read(2**24):
                pieces.append(piece)
                size += len(piece)
                if size > TEXT_LIMIT:
                    raise too_large
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"its gzip data are damaged or cut short ({error})") from None
    return b"".join(pieces)


def encoding_of(start: bytes) -> str | None:
    """The encoding that a mark, or the zero bytes of UTF-16, gives away."""
    for mark, encoding in MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:2000:2].count(0), start[1:2000:2].count(0)
    if max(even, odd) > 0.6 * len(start[:2000:2]) > 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decode(content: bytes, encoding: str | None, growing: bool, notes: list[str]) -> str:
    """`content` as text whose every line ends in a line feed."""
    for start, kind in FOREIGN.items():
        if content.startswith(start):
            raise ValueError(f"it is {kind}; save it as CSV or Parquet")
    encoding = encoding or encoding_of(content)
    try:
        try:
            text = codecs.getincrementaldecoder(encoding or "utf-8")().decode(content, final=not growing)
        except UnicodeDecodeError:
            if encoding is not None:
                raise
            text = content.decode("cp1252")
            notes.append("it is not UTF-8 and was read as Windows-1252; if names look wrong, give --encoding")
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ValueError(
            f"line {line} is not {encoding or 'UTF-8 or Windows-1252'} text; give its --encoding"
        ) from None
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
    if "\0" in text:
        raise ValueError(
            f"line {text.count(chr(10), 0, text.index(chr(0))) + 1} holds a zero byte, so it is not text"
        )
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.endswith("\n") or not text:
        return text
    if growing:
        notes.append("its last line has no line end, so it waits until it is complete")
        return text[: text.rfind("\n") + 1]
    return text + "\n"
