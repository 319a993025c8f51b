"""A file's bytes as text, a piece at a time."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from typing import Any

from jaxdrift.tables.raw import Notes

LONGEST_LINE = 2**28  # characters; a JSON document may be one line
MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
FOREIGN = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet in the old .xls format",
    b"%PDF": "a PDF",
    b"\x1f\x8b": "packed with gzip",
    b"\x28\xb5\x2f\xfd": "packed with zstd",
    b"\xfd7zXZ": "packed with xz",
    b"PAR1": "Parquet",
}
# A byte that is not UTF-8 comes out of the decoder as a lone surrogate.
_STRAY = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}


def byte_pieces(file: Any, size: int) -> Iterator[bytes]:
    """The content of an open, buffered `file`, unpacked if it is gzip."""
    source = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
    try:
        while piece := source.read(size):
            yield piece
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"its gzip data are damaged or cut short ({error})") from None


def encoding_of(start: bytes) -> str | None:
    """The encoding that a mark, or the zero bytes of UTF-16, gives away."""
    for mark, encoding in MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:2000:2].count(0), start[1:2000:2].count(0)
    if max(even, odd) > 0.6 * len(start[:2000:2]) > 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


class Decoder:
    """Gives whole lines, each ending in a line feed.

    Text is UTF-8 unless it shows or is given another encoding. Each byte that is not UTF-8 is read as Windows-1252,
    so a file in that encoding reads right, and one stray byte spoils nothing else. If `live`, bytes that cannot be
    text are left to spoil their line, rather than the whole input.
    """

    def __init__(self, encoding: str | None, notes: Notes, live: bool = False) -> None:
        try:
            b" ".decode(encoding or "utf-8", "replace")
        except LookupError:
            raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
        self.encoding, self.notes, self.live = encoding, notes, live
        self.lines = 0
        self._decoder: Any = None
        self._start = b""
        self._rest: list[str] = []  # the line that has not ended yet
        self._returns = ""  # whose line feed may be still to come

    def decode(self, content: bytes, final: bool, whole: bool = True) -> str:
        """Unless the input is `whole`, a last line with no end is still being written, and is left."""
        text = self._returns + self._characters(content, final and whole)
        kept = 0 if final else min(len(text) - len(text.rstrip("\r")), 2)
        text, self._returns = text[: len(text) - kept], text[len(text) - kept :]
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        if "\0" in text and not self.live:
            raise ValueError(
                f"line {self._line_of(text, text.index(chr(0)))} holds a zero byte, so it is not text"
            )
        if not text.isascii() and (stray := _STRAY.search(text)):
            self.notes.add(
                f"line {self._line_of(text, stray.start())} has a byte that is not UTF-8. Such bytes are read as "
                "Windows-1252; if names look wrong, give --encoding",
                "stray",
            )
            text = text.translate(_WINDOWS_1252)
        return self._whole_lines(text, final, whole)

    def _line_of(self, text: str, place: int) -> int:
        return self.lines + text.count("\n", 0, place) + 1

    def _characters(self, content: bytes, final: bool) -> str:
        if self._decoder is None:
            content = self._start = self._start + content
            if len(content) < 4 and not final and not content.endswith(b"\n"):
                return ""
            for start, kind in FOREIGN.items():
                if content.startswith(start):
                    raise ValueError(f"it is {kind}; unpack it, or save it as CSV")
            encoding = self.encoding or encoding_of(content) or "utf-8"
            guessed = self.encoding is None and encoding.startswith("utf-8")
            errors = "surrogateescape" if guessed else "replace" if self.live else "strict"
            self.encoding, self._decoder, self._start = (
                encoding,
                codecs.getincrementaldecoder(encoding)(errors),
                b"",
            )
        try:
            return self._decoder.decode(content, final)
        except UnicodeError as error:
            line = self.lines + content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise ValueError(f"line {line} is not {self.encoding} text; give its --encoding") from None

    def _whole_lines(self, text: str, final: bool, whole: bool) -> str:
        end = text.rfind("\n") + 1
        if end:
            text, self._rest = "".join([*self._rest, text[:end]]), [text[end:]]
        else:
            text, self._rest = "", self._rest + [text] * bool(text)
            if sum(map(len, self._rest)) > LONGEST_LINE:
                raise ValueError(
                    f"line {self.lines + 1} is longer than the limit of {LONGEST_LINE >> 20} MiB"
                )
        if final and (last := "".join(self._rest).rstrip("\x1a")):
            self._rest = []
            # Whatever writes a JSON document writes it whole.
            if whole or (last.strip()[-1:] in ("]", "}") and (not self.lines + len(text) or len(last) == 1)):
                text += last + "\n"
            else:
                self.notes.add("its last line has no line end, so it waits until it is complete")
        text = text if self.lines else text.lstrip("\ufeff")
        self.lines += text.count("\n")
        return text
