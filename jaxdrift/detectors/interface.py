"""What the engine, calibration and the monitor ask of a detector, beyond its public methods."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxdrift._core.precision import Pair
from jaxdrift.detectors.contract import Detector, Gains, Signal, State
from jaxdrift.detectors.strided import Strided

AnyDetector = TypeVar("AnyDetector", bound=Detector)


class Threshold(NamedTuple):
    """The leaf that `calibrate` sets."""

    name: str
    direction: str
    least: float | None  # for a threshold free of units, the least that may be chosen
    simulated_alarms: int  # false alarms to simulate for each stream
    shortest: int | None  # observations in a reference, if not the usual number


def threshold_of(detector: Detector) -> Threshold:
    """Which leaf is the detector's threshold, and how to search for it."""
    return Threshold(
        *detector._threshold(),
        detector._least_threshold,
        detector._simulated_alarms,
        detector._shortest_reference,
    )


def fitted(detector: AnyDetector, reference: np.ndarray, blocks: np.ndarray) -> AnyDetector:
    """`detector` with what it learns from `reference` (streams, time, *observation).

    `blocks` holds, for each stream, a number of observations that spans its dependence and whole cycles.
    """
    return detector._fitted(reference, blocks)


def alarms_per_peak(detector: Detector) -> float | None:
    """For a detector of cumulative sums, the false alarms that one peak above its threshold brings. Otherwise None."""
    # A subclass may alarm in its own way.
    return detector._alarms_per_peak if "_gains" in vars(type(detector)) else None


def gains_of(detector: Detector, x: Pair, last: Pair) -> Gains:
    """What `x`, coming after `last`, adds to the sums of a fitted detector that has `alarms_per_peak`."""
    return detector._gains(x, last)


def caution_of(detector: Detector, sizes: np.ndarray, run_length: np.ndarray) -> Any:
    """By what factor to aim beyond `run_length`, for the error of the detector's fit to `sizes` observations."""
    return detector._caution(sizes, run_length)


def fitted_to_residuals(
    detector: AnyDetector, reference: np.ndarray, blocks: np.ndarray, where: np.ndarray
) -> AnyDetector:
    """As `fitted`, for streams that have had a cycle taken out, `where` they have."""
    return detector._fitted_to_residuals(reference, blocks, where)


def tolerating(detector: AnyDetector, size: np.ndarray, steps: np.ndarray) -> AnyDetector:
    """A calibrated `detector` made to overlook a shift of `size` in each stream's units, if it is able to.

    It also overlooks twice that shift for up to `steps` steps.
    """
    return detector._tolerating(size, steps)


def advance(detector: Detector, state: State, x: Pair) -> tuple[State, Signal]:
    """One step of one stream, which is the definition that every back end follows.

    It adds to `state.skipped` and leaves `state.seen` alone: `counted` settles both after a loop. The
    signal's warning is the constant False if the detector has no warning zone.
    """
    return detector._advance(state, x)


def is_present(detector: Detector, x: Any) -> Any:
    """Whether the step that holds `x` counts as an observation."""
    return detector._present(x)


def stride_of(detector: Detector) -> int | None:
    """The observations in one block, for a detector that tests once a block."""
    return detector._stride if isinstance(detector, Strided) else None


def advance_block(detector: Detector, state: State, block: Pair, due: Any) -> tuple[State, Signal]:
    """Test a whole block (stride, *observation), if one is `due`."""
    return detector._take(state, block, due, block.high.shape[1:])


def needs_low_part(detector: Detector) -> bool:
    """Whether the detector uses the digits of a float64 observation that float32 drops."""
    return detector.values == "relative" or detector._takes_pairs


def check_shape(detector: Detector, name: str, shape: tuple[int, ...]) -> None:
    """Raise a ValueError unless `shape` is (time, *streams, *observation) for this detector."""
    if len(shape) <= detector.observation_ndim:
        raise ValueError(
            f"{name} of shape {shape} is not allowed: it must be (time, *streams, *observation), "
            f"and {detector._takes()}"
        )
    detector._check_shape(shape[len(shape) - detector.observation_ndim :])


def refusals(detector: Detector, values: np.ndarray) -> tuple[np.ndarray, str] | None:
    """Which of `values` the detector refuses, and what it takes, in words. None if it takes any."""
    return detector._refused(values)


def check_values(detector: Detector, values: np.ndarray, describe: Callable[[tuple[int, ...]], str]) -> None:
    """Raise a ValueError for the first refused value. `describe` puts its index into words."""
    detector._check_values(values, describe)
