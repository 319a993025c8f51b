"""The thresholds of one tile of streams: in one pass where that can be done, and otherwise by a search."""

import dataclasses
import math
import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxdrift._core.precision import real
from jaxdrift.calibration.blocks import Blocks
from jaxdrift.calibration.bootstrap import Bootstrap
from jaxdrift.calibration.one_pass import rates_of
from jaxdrift.calibration.search import scale_of, search
from jaxdrift.calibration.tail import OVERSHOOT, allowance, extended
from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.interface import alarms_per_peak, caution_of, threshold_of
from jaxdrift.engine.fleet import padded

SHORTEST_RUN = 1200  # for one pass, which leaves out the few hundred steps that a detector takes to recover
ONE_PASS_SHARE = 1 / 12  # of the steps that a search takes; each serves every threshold


class Aim(NamedTuple):
    wanted: np.ndarray | None  # each stream's run length, or None for `simulated` itself, with no allowance
    simulated: float
    far: bool  # whether `wanted` is well beyond that


class Tile(NamedTuple):
    fleet: Detector  # fitted
    values: np.ndarray  # (streams, time, *observation), with each stream's `sizes` observations first
    sizes: np.ndarray
    blocks: Blocks
    aim: Aim
    key: Any

    def among(self, lanes: np.ndarray) -> "Tile":
        fleet, values, sizes, blocks, wanted = jax.tree.map(
            operator.itemgetter(lanes), (*self[:4], self.aim.wanted)
        )
        return Tile(fleet, values, sizes, blocks, self.aim._replace(wanted=wanted), self.key)

    def factor(self) -> np.ndarray:
        """How many times the simulated run length to aim at, with the allowances for a short reference."""
        wanted = self.aim.wanted
        assert wanted is not None
        allowances = allowance(self.blocks, self.sizes, wanted) * caution_of(self.fleet, self.sizes, wanted)
        return wanted * allowances / self.aim.simulated


def suit_one_pass(tile: Tile) -> np.ndarray:
    """Which streams do. Blocks that keep the phase of a cycle are not independent, as the exponent assumes."""
    sums = alarms_per_peak(tile.fleet) is not None
    suits = sums and tile.aim.wanted is not None and tile.aim.simulated >= SHORTEST_RUN
    return suits & (tile.blocks.period == 1)


def in_one_pass(tile: Tile) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thresholds, their rates of alarms relative to the wanted one, and whether the pass could tell."""
    simulated, scale = tile.aim.simulated, scale_of(tile.fleet)
    steps = simulated * threshold_of(tile.fleet).simulated_alarms * ONE_PASS_SHARE
    rates = rates_of(tile.fleet, tile.values, tile.sizes, tile.blocks, tile.key, steps)
    run_length = simulated * tile.factor() ** (OVERSHOOT if tile.aim.far else 1)
    least, most = scale.threshold(np.array([scale.loosest, scale.strictest]))
    thresholds = rates.threshold(1 / (run_length * (alarms_per_peak(tile.fleet) or 1)), least, most)
    loosest = rates.at(np.full(len(thresholds), least))
    return thresholds, np.minimum(loosest * simulated, 1), rates.known


def by_search(tile: Tile, width: int, backend: str, mesh: Mesh | None) -> tuple[np.ndarray, np.ndarray]:
    """The thresholds and their relative rates. XLA compiles for each width, so it is given all of `width`."""
    used = len(tile.sizes)
    width = used if backend == "native" else width
    fleet, values, sizes, blocks = jax.tree.map(lambda a: padded(a, width), tile[:4])
    scale, threshold = scale_of(tile.fleet), threshold_of(tile.fleet)
    bootstrap = Bootstrap(values, sizes, blocks, tile.key, backend, mesh)

    def simulate(thresholds: np.ndarray, trial: int, length: float) -> np.ndarray:
        steps = math.ceil(length * tile.aim.simulated)
        trying = dataclasses.replace(fleet, **{threshold.name: thresholds.astype(real())})
        return bootstrap.alarms(trying, trial, steps) * (length * tile.aim.simulated / steps)

    found = search(scale, width, threshold.simulated_alarms, simulate)
    strictness = found.strictness
    if tile.aim.wanted is not None:
        further = simulate if tile.aim.far else None
        strictness = extended(scale, found, padded(tile.factor(), width), threshold.simulated_alarms, further)
    return scale.threshold(strictness)[:used], found.rate[:used]
