"""What every back end offers: a fleet's state, and a way to move it on."""

import abc
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdrift.detectors.contract import Detector, State
from jaxdrift.engine.fleet import Rows


class Alarms(NamedTuple):
    """Where alarms were raised, and further fields of the signal at those places."""

    steps: np.ndarray
    streams: np.ndarray
    fields: dict[str, Any]


def alarms_in(drift: np.ndarray, fields: dict[str, Any], first: int) -> Alarms:
    """The alarms in `drift` (steps, streams), whose first step has the number `first`."""
    steps, streams = np.divmod(np.flatnonzero(drift), drift.shape[1])
    return Alarms(
        steps + first, streams, jax.tree.map(lambda a: a[steps, streams], fields) if len(steps) else {}
    )


class Runner(abc.ABC):
    """A detector and the state of its streams, kept where its back end works on them."""

    @abc.abstractmethod
    def state(self) -> State:
        """The state in NumPy arrays, streams first. They may change when the runner next moves on."""

    @abc.abstractmethod
    def fill(self, rows: Rows, outputs: dict[str, Any]) -> None:
        """Take `rows`. `outputs` holds zeros (steps, streams, ...) for "drift" and any other fields of the signal."""

    @abc.abstractmethod
    def alarms(self, rows: Rows, fields: tuple[str, ...]) -> list[Alarms]:
        """Take `rows`, and return only their alarms, with these further fields of the signal."""

    @abc.abstractmethod
    def alarms_among(self, places: np.ndarray, rows: Rows, fields: tuple[str, ...]) -> list[Alarms]:
        """As `alarms`, for rows of the streams `places` only. The others stay as they are."""


class HostRunner(Runner):
    """A runner whose `state` is the very arrays that it works on. `shape` is (streams, *observation)."""

    def __init__(self, fleet: Detector, state: State | None, key: Any, shape: tuple[int, ...]) -> None:
        self.fleet, self.count, self.observation = fleet, shape[0], shape[1:]

    def alarms_among(self, places: np.ndarray, rows: Rows, fields: tuple[str, ...]) -> list[Alarms]:
        fleet, state = jax.tree.map(lambda a: a[places], (self.fleet, self.state()))
        part = type(self)(fleet, state, None, (len(places), *self.observation))
        found = part.alarms(rows, fields)
        jax.tree.map(lambda whole, some: whole.__setitem__(places, some), self.state(), part.state())
        return found
