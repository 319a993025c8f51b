"""Refusing to run in a forked copy of a process that has started JAX, where any call would wait for ever."""

import os

_first: list[int] = []


def check_process() -> None:
    if not _first:
        _first.append(os.getpid())
    elif _first[0] != os.getpid():
        raise RuntimeError(
            "jaxdrift has run in the process that this one was forked from, and JAX's threads do not survive a fork. "
            "Start workers with multiprocessing.get_context('spawn'), or let one call take all the streams"
        )
