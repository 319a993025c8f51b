"""A progress bar for long work."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

DELAY = 1.0  # seconds of work before a bar appears
_showing = threading.Lock()  # nested work shares the outermost bar


@contextlib.contextmanager
def progress(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that reports finished work. The bar shows on a terminal or in a notebook."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (terminal or "ipykernel" in sys.modules) or not _showing.acquire(blocking=False):
        yield lambda amount: None
        return
    began, lock, done = time.monotonic(), threading.Lock(), 0.0
    show: Callable[[float], None] | None = None

    def advance(amount: float) -> None:
        nonlocal show, done
        with lock:
            done += amount
            if show is None and done < total and time.monotonic() - began > DELAY:
                show = stack.enter_context((_bar if terminal else _line)(label))
            if show is not None:
                show(min(done / total, 1))

    with contextlib.ExitStack() as stack:
        stack.callback(_showing.release)
        yield advance


@contextlib.contextmanager
def _bar(label: str) -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, force_jupyter=False, force_terminal=True)
    with Progress(console=console, transient=True, redirect_stdout=False, redirect_stderr=False) as bar:
        task = bar.add_task(label, total=1)
        yield lambda share: bar.update(task, completed=share)


@contextlib.contextmanager
def _line(label: str) -> Iterator[Callable[[float], None]]:
    """A notebook's cell understands a carriage return, but not the codes that move a terminal's cursor."""
    shown = ""

    def show(share: float) -> None:
        nonlocal shown
        if shown != (text := f"{label} {share:.0%}"):
            print("\r" + (shown := text), end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        print("\r" + " " * len(shown) + "\r", end="", file=sys.stderr, flush=True)
