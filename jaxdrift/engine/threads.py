"""Spreading work over the CPU's cores."""

import collections
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

MOST_AHEAD = 8  # jobs that `in_turn` works on at once. Each may hold a large piece of a table.
MOST_WAITING = 4  # results that it holds for a caller who is busy

Job = TypeVar("Job")
Result = TypeVar("Result")


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(2 * cores(), thread_name_prefix="jaxdrift")


def spread(
    work: Callable[[Job], None], jobs: Sequence[Job], *, threads: bool = True, per_core: int = 2
) -> None:
    """Do every job, on all cores.

    A compiled loop uses one core. For XLA's, two threads to a core keep it busy while one waits to be woken.
    """
    if not threads or len(jobs) < 2 or cores() < 2:
        for job in jobs:
            work(job)
        return
    x64, device = jax.enable_x64.value, jax.default_device.value
    queue, lock, stop = enumerate(jobs), threading.Lock(), threading.Event()
    failures: dict[int, Exception] = {}

    def drain() -> None:
        # JAX's context managers are per thread, so the caller's must be entered again here.
        with jax.enable_x64(x64), jax.default_device(device):
            while not stop.is_set():
                with lock:
                    number, job = next(queue, (-1, jobs[0]))
                if number < 0:
                    return
                try:
                    work(job)
                except Exception as error:
                    failures[number] = error
                    stop.set()

    helpers = [_pool(os.getpid()).submit(drain) for _ in range(min(per_core * cores(), len(jobs)) - 1)]
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(stop.set)
        drain()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    if failures:
        raise failures[min(failures)]


def in_turn(work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]:
    """Each job's result, in order. The cores work only a little ahead, so that few results wait in memory."""
    if len(jobs) < 2 or cores() < 2:
        yield from map(work, jobs)
        return
    x64, device = jax.enable_x64.value, jax.default_device.value

    def in_context(job: Job) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return work(job)

    width = min(cores(), MOST_AHEAD)
    with ThreadPoolExecutor(width, thread_name_prefix="jaxdrift") as pool:
        waiting: collections.deque[Future[Result]] = collections.deque()
        for job in jobs:
            waiting.append(pool.submit(in_context, job))
            if len(waiting) > width + MOST_WAITING:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
