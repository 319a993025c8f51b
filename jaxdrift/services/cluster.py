"""Connecting to a Dask scheduler."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

TIMEOUT = 10  # seconds


@contextlib.contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at `address`, or None if there is no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("a scheduler needs Dask: pip install 'jaxdrift[dask]'") from None
    if not address.strip():  # Dask would start a cluster of its own
        raise ValueError("the scheduler's address is empty; give one like tcp://10.0.0.5:8786")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Mismatched versions")  # a clearer check follows
            client = Client(address, timeout=TIMEOUT, set_as_default=False)
    except OSError:
        raise ConnectionError(f"no Dask scheduler answers at {address}") from None
    except (ValueError, KeyError) as error:
        raise ValueError(
            f"{address} is not a scheduler's address, such as tcp://10.0.0.5:8786: {error}"
        ) from None
    with contextlib.closing(client):
        yield client
