"""Running pure functions on a Dask cluster. Dask schedules them, moves their results, and repeats lost work."""

import functools
import hashlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxdrift._core.precision import real

PATIENCE = 30  # seconds to wait for a first worker


@functools.cache
def _source_digest() -> str:
    digest = hashlib.blake2b(digest_size=4)
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()


def build() -> str:
    """What must be the same in every process. Checkouts between releases share a version, so the source counts too."""
    return f"jaxdrift {_source_digest()} in {real()}"


class _Box:
    def __init__(self, value: Any) -> None:
        self.value = value


def _unboxed(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*(each.value if isinstance(each, _Box) else each for each in arguments))


class Cluster:
    """A Dask client whose workers have been checked."""

    def __init__(self, client: Any) -> None:
        if not all(hasattr(client, name) for name in ("submit", "wait_for_workers", "run")):
            raise ValueError(f"client={client!r} is not allowed: it must be a dask.distributed.Client")
        if client.status != "running":
            raise ConnectionError("the Dask client is closed, or has lost its scheduler")
        try:
            client.wait_for_workers(1, timeout=PATIENCE)
        except TimeoutError:
            raise ConnectionError(f"the Dask scheduler has had no worker for {PATIENCE} s") from None

        def theirs() -> str:  # nested, so that it is sent whole to a worker that may lack this module
            import importlib

            try:
                return str(importlib.import_module("jaxdrift._core.cluster").build())
            except ImportError:
                return "no jaxdrift that can use a cluster"

        for worker, found in client.run(theirs, on_error="ignore").items():
            if found != build():
                raise ValueError(
                    f"the Dask worker {worker} has {found}, and this process has {build()}; install the same "
                    "version of jaxdrift everywhere, with the same JAX_ENABLE_X64"
                )
        self._client = client
        self.workers = max(len(client.nthreads()), 1)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """A future. Futures among the `arguments` become their results."""
        from distributed import Future

        # Dask would search plain containers for its own keys, and rebuild them.
        boxed = [each if isinstance(each, Future) else _Box(each) for each in arguments]
        with warnings.catch_warnings():
            # Scattering a monitor's state instead would leave Dask no way to repeat the work of a lost worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(_unboxed, function, *boxed, pure=False)

    def results(self, futures: Iterable[Any]) -> Iterator[Any]:
        """In order, and one at a time, so that this process need not hold them all."""
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        waiting = list(futures)[::-1]
        try:
            while waiting:
                yield waiting.pop().result()
        except KilledWorker:
            raise ConnectionError(
                "one task killed several Dask workers in turn; they may lack memory"
            ) from None
        except CancelledError:
            raise ConnectionError("the Dask scheduler was lost before the work was done") from None

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return next(self.results([self.submit(function, *arguments)]))
