"""Following checkpoints as other processes save them. They are only ever read, and never locked."""

import os
import threading
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxdrift._core.text import printable
from jaxdrift.models.monitor import ModelMonitor
from jaxdrift.monitor.checkpoint import holds_models
from jaxdrift.monitor.monitor import Monitor
from jaxdrift.report.view import Document, View, view_of

LOOK_EVERY = 1.0  # seconds
REST = 2  # times as long as a reading took, before the next, so that a large checkpoint leaves time to answer


class _Reading(NamedTuple):
    view: View | None
    overview: Document


class Followed:
    """One checkpoint. If it can no longer be read, its last good reading stays, under a message."""

    def __init__(self, path: Path, name: str) -> None:
        self.path = path
        self.name = name
        self.reading = _Reading(None, {"name": name, "problem": f"{name} is being read."})
        self._stamp: Any = None
        self._lock = threading.Lock()  # a view is not made for threads

    def refresh(self) -> bool:
        """Returns whether anything is new."""
        try:
            found = os.stat(self.path)
            stamp: Any = found.st_ino, found.st_size, found.st_mtime_ns, found.st_mode
        except OSError as error:
            stamp = error.errno
        if stamp == self._stamp:
            return False
        self._stamp = stamp
        try:
            view = view_of((ModelMonitor if holds_models(self.path) else Monitor).load(self.path))
            self.reading = _Reading(view, {"name": self.name, **view.overview()})
        except Exception as error:  # whatever is wrong with one file, the others are still to be shown
            cause = f"{self.name}: {error.strerror}" if isinstance(error, OSError) else str(error)
            cause = cause.replace(str(self.path), self.name)
            cause = cause if self.name in cause else f"{self.name} cannot be shown: {cause}"
            problem = printable(f"{cause}.") + " Its last good reading is shown." * (
                self.reading.view is not None
            )
            self.reading = self.reading._replace(overview=self.reading.overview | {"problem": problem})
        return True

    def document(self, kind: str, key: str) -> Document | None:
        view = self.reading.view
        if view is None:
            return None
        with self._lock:
            return view.streams() if kind == "streams" else getattr(view, kind)(key)


class Checkpoints:
    def __init__(self, paths: Sequence[Path]) -> None:
        paths = list(dict.fromkeys(paths))
        counts = Counter(path.name for path in paths)
        names = [printable(path.name if counts[path.name] == 1 else str(path)) for path in paths]
        self.by_name = dict(zip(names, map(Followed, paths, names), strict=True))
        self.version = str(time.time_ns())

    def overview(self) -> Document:
        return {"version": self.version, "sources": [each.reading.overview for each in self.by_name.values()]}

    def refresh(self) -> None:
        for each in self.by_name.values():
            if each.refresh():
                self.version = str(time.time_ns())

    def follow(self, stop: threading.Event) -> None:
        took = 0.0
        while not stop.wait(max(LOOK_EVERY, REST * took)):
            began = time.monotonic()
            self.refresh()
            took = time.monotonic() - began
