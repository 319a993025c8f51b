"""A progress bar for long work."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

DELAY = 1.0  # seconds of work before a bar appears
_showing = threading.Lock()  # nested work shares the outermost bar


@contextlib.contextmanager
def progress(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that reports finished work. The bar shows on a terminal or in a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not watched or not _showing.acquire(blocking=False):
        yield lambda amount: None
        return
    began, lock, done = time.monotonic(), threading.Lock(), 0.0
    bar: Any = None

    def advance(amount: float) -> None:
        nonlocal bar, done
        with lock:
            done += amount
            if bar is None and done < total and time.monotonic() - began > DELAY:
                bar = _start(label, total)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()
        _showing.release()


def _start(label: str, total: float) -> Any:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, force_jupyter=False, force_terminal=True)
    bar = Progress(console=console, transient=True, redirect_stdout=False, redirect_stderr=False)
    bar.add_task(label, total=total)
    bar.start()
    return bar
