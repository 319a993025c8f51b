"""A fleet that stays on the device between single steps."""

from typing import Any

import jax
import numpy as np

from jaxdrift._core.precision import real, split
from jaxdrift.detectors.contract import Detector, State
from jaxdrift.engine.placement import on_cpu, padded
from jaxdrift.engine.tiles import fleet_kernel, is_plain


class Resident:
    """`run` spends a millisecond checking, slicing and copying, which is most of a live fleet's step."""

    def __init__(self, fleet: Detector, state: State) -> None:
        self.count = len(state.seen)
        self.width = -(-self.count // 1024) * 1024
        leaves, structure = jax.tree.flatten(jax.tree.map(lambda a: padded(a, self.width), (fleet, state)))
        self.fleet, self.current = jax.tree.unflatten(structure, jax.device_put(leaves))
        self.kernel = fleet_kernel(
            ("drift", "detail"), True, None, on_cpu() and is_plain(fleet), real() == np.float64
        )
        self.row, self.one = np.zeros((1, self.width)), jax.device_put(np.int32(1))

    def step(self, values: np.ndarray) -> tuple[jax.Array, Any]:
        """Start on one number for each stream. Returns the alarms and their detail, (1, streams or more)."""
        self.row[0, : self.count] = values
        (self.current, (drift, detail)), _ = self.kernel(self.fleet, self.current, split(self.row), self.one)
        return drift, detail

    def state(self) -> State:
        return jax.tree.map(lambda a: np.array(np.asarray(a)[: self.count]), self.current)
