"""Bytes from standard input as they arrive, until it ends or the process is asked to stop."""

import contextlib
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from typing import NamedTuple

from jaxdrift.tables.formats.text import PIECE_BYTES

GATHER = 0.05  # seconds to wait for more once some input has come
IDLE = 0.25
MOST_BYTES = 2**21  # in one update
STALLED = 0.5  # seconds in one update, after which input is spooled rather than held up
SPOOL_LIMIT = 2**31


def stop_requests() -> threading.Event:
    """Set by SIGINT or SIGTERM. A signal only sets it, so that it cannot cut an update or a save in half."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, frame: threading.Thread(target=stop.set).start())
    return stop


class Spool:
    """A queue of bytes. While its reader is stalled, as by a calibration, it grows on disk, so the writer goes on."""

    def __init__(self) -> None:
        self.file = tempfile.SpooledTemporaryFile(2 * PIECE_BYTES)  # noqa: SIM115
        self.first = self.last = 0
        self.ended = False
        self.error: OSError | None = None
        self.taken_at, self.changed = time.monotonic(), threading.Condition()

    def __len__(self) -> int:
        return self.last - self.first

    def _is_full(self) -> bool:
        """A full queue must empty, so that its file can start again. It is larger from a stall until then."""
        stalled = time.monotonic() - self.taken_at > STALLED or self.last > PIECE_BYTES + 2**16
        return self.last >= (SPOOL_LIMIT if stalled else PIECE_BYTES)

    def close(self) -> None:
        with self.changed:
            self.file.close()

    def fill(self, source: int, stop: threading.Event) -> None:
        try:
            while not stop.is_set() and (piece := os.read(source, 2**16)):
                with self.changed:
                    if self.file.closed:
                        return
                    self.file.seek(self.last)
                    self.last += self.file.write(piece)
                    self.changed.notify_all()
                    while self._is_full():
                        self.changed.wait(STALLED / 4)
        except OSError as error:
            self.error = OSError(error.errno, error.strerror, "standard input")
        finally:
            with self.changed:
                self.ended = True
                self.changed.notify_all()

    def take(self, most: int, gather: float) -> bytes:
        """Up to `most` bytes: what comes within `gather` seconds of the first, or nothing after a pause."""
        with self.changed:
            self.taken_at = time.monotonic()
            if self.changed.wait_for(lambda: len(self) or self.ended, IDLE):
                self.changed.wait_for(
                    lambda: len(self) >= most or self.last >= PIECE_BYTES or self.ended, gather
                )
            self.file.seek(self.first)
            content = self.file.read(min(most, len(self)))
            self.first, self.taken_at = self.first + len(content), time.monotonic()
            if not len(self):
                self.first = self.last = 0
                self.file.truncate(0)
            self.changed.notify_all()
            return content


class Arrived(NamedTuple):
    content: bytes
    final: bool
    cut: bool  # whether the input was stopped or failed, rather than ended
    error: OSError | None


def arriving() -> Iterator[Arrived]:
    """What has come, or nothing after a pause, so that the caller can keep time."""
    spool, stop, final, begun = Spool(), stop_requests(), False, False
    threading.Thread(target=spool.fill, args=(sys.stdin.fileno(), stop), daemon=True).start()
    with contextlib.closing(spool):
        while not final:
            # The first rows settle the columns' roles, so they get as long a look as a file's do.
            content = spool.take(MOST_BYTES, GATHER) if begun else spool.take(PIECE_BYTES, IDLE)
            begun |= bool(content)
            final = (spool.ended or stop.is_set()) and not len(spool)  # what has been read is still taken
            yield Arrived(
                content, final, stop.is_set() or spool.error is not None, spool.error if final else None
            )
