"""Lines from standard input as they arrive, until it ends or the process is asked to stop."""

import codecs
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Iterator

from jaxdrift.tables.decoding import encoding_of

GATHER = 0.05  # seconds to wait for more once some input has come
IDLE = 0.25
MOST_BYTES = 2**21  # in one update, and in one line


def arriving_lines(encoding: str | None) -> Iterator[list[str]]:
    """Yield the complete lines that have arrived, or none after a pause, so that the caller can keep time."""
    pieces: queue.Queue[bytes] = queue.Queue(64)
    stop, source = threading.Event(), sys.stdin.fileno()
    if encoding is not None:
        try:
            b" ".decode(encoding, "replace")
        except LookupError:
            raise ValueError(f"--encoding {encoding} is not a known text encoding") from None

    def read() -> None:
        try:
            while not stop.is_set() and (piece := os.read(source, 2**16)):
                pieces.put(piece)
        finally:
            pieces.put(b"")

    # A signal only sets a flag, so that it cannot cut an update or a save in half.
    asked: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, frame: asked.append(number))
    threading.Thread(target=read, daemon=True).start()

    decoder, rest, ended = None, "", False
    while not ended and not (stop.is_set() and pieces.empty()):
        if asked:
            stop.set()  # what has been read is still taken
        content, deadline = bytearray(), time.monotonic() + IDLE
        while len(content) < MOST_BYTES and not ended:
            try:
                piece = pieces.get(timeout=max(0, deadline - time.monotonic()))
            except queue.Empty:
                break
            deadline, ended = min(deadline, time.monotonic() + GATHER), not piece
            content += piece
        if content and decoder is None:
            if content.startswith(b"\x1f\x8b"):
                raise ValueError("standard input is gzip: unpack it first, as with zcat")
            decoder = codecs.getincrementaldecoder(encoding or encoding_of(bytes(content)) or "utf-8")(
                "replace"
            )
        text = rest + (decoder.decode(bytes(content), ended) if decoder else "")
        held = "\r" * (text.endswith("\r") and not ended)  # its line inputs may be still to come
        *lines, rest = text.removesuffix(held).replace("\r\n", "\n").replace("\r", "\n").split("\n")
        rest = ("\ufffd" if len(rest) > 8 * MOST_BYTES else rest) + held
        yield [*lines, rest] if ended and rest and not stop.is_set() else lines
