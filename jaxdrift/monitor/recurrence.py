"""A recurrence with a place for each of a monitor's streams."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxdrift.engine.native.machine import Machine, Recurrence
from jaxdrift.monitor.checkpoint import filled, named


class FleetRecurrence:
    """`blank` holds the parameters and the carry of a stream that has been given none."""

    def __init__(self, step: Recurrence, blank: tuple[Any, Any], inputs: int) -> None:
        self.step, self.blank, self.inputs = step, blank, inputs
        self._values = jax.tree.map(lambda _: np.zeros(0), blank)
        self._machine: Machine | None = None

    @property
    def values(self) -> tuple[Any, Any]:
        """The parameters and the carry, for reading."""
        return self._values if self._machine is None else (self._values[0], self._machine.carry)

    def _replace(self, change: Any, *others: Any) -> None:
        self._values, self._machine = jax.tree.map(change, self.values, *others), None

    def resize(self, count: int) -> None:
        self._replace(lambda a, blank: np.append(a, np.full(count - len(a), blank)), self.blank)

    def keep(self, kept: np.ndarray) -> None:
        self._replace(lambda a: a[kept])

    def assign(self, places: np.ndarray, parameters: Any, carry: Any) -> None:
        self._replace(lambda a: a)
        jax.tree.map(lambda whole, part: whole.__setitem__(places, part), self._values, (parameters, carry))

    def arrays(self, prefix: str) -> dict[str, np.ndarray]:
        return named(prefix, dict(zip(("constants", "state"), self.values, strict=True)))

    def restore(self, prefix: str, arrays: dict[str, np.ndarray]) -> None:
        """The inverse of `arrays`. If they hold nothing under `prefix`, every stream stays blank."""
        if any(name.startswith(f"{prefix}/") for name in arrays):
            pairs = zip(("constants", "state"), self._values, strict=True)
            self._values = tuple(filled(f"{prefix}/{name}", like, arrays) for name, like in pairs)

    @contextlib.contextmanager
    def running(self, at: Any) -> Iterator[Machine]:
        """A machine for the streams `at`, which is a slice if they are all of them."""
        if self._machine is None:
            self._machine = Machine(self.step, self._values[0], self._values[1], self.inputs)
        if isinstance(at, slice):
            yield self._machine
        else:
            part = self._machine.part(at)
            yield part
            self._machine.put(at, part)
