"""A detector and its data as a flat fleet of streams."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdrift._core.precision import real
from jaxdrift.detectors.contract import Detector, Signal, State


class Layout(NamedTuple):
    """The axes of data shaped (time, *streams, *observation)."""

    steps: int
    streams: tuple[int, ...]
    observation: tuple[int, ...]

    @property
    def count(self) -> int:  # type: ignore[override]
        return math.prod(self.streams)

    def name(self, stream: int) -> str:
        place = [int(i) for i in np.unravel_index(stream, self.streams or (1,))]
        return f"stream {place[0] if len(place) == 1 else tuple(place)}"


def layout_of(detector: Detector, name: str, data: Any) -> Layout:
    if not isinstance(detector, Detector):
        raise ValueError(
            f"detector={detector!r} is not allowed: it must be a Detector, such as PageHinkley()"
        )
    cut = data.ndim - detector.observation_ndim
    if cut < 1:
        raise ValueError(
            f"{name} of shape {data.shape} is not allowed: it must be (time, *streams, *observation), "
            f"and {detector._takes()}"
        )
    detector._check_shape(data.shape[cut:])
    return Layout(data.shape[0], data.shape[1:cut], data.shape[cut:])


def per_stream(detector: Detector, streams: tuple[int, ...], xp: Any = np) -> Detector:
    """`detector` with every leaf a flat array of one value per stream."""
    dtype = real()

    def expand(path: Any, value: Any) -> Any:
        value = xp.asarray(value, dtype)
        try:
            return (value if value.shape == streams else xp.broadcast_to(value, streams)).reshape(-1)
        except ValueError:
            raise ValueError(
                f"{jax.tree_util.keystr(path)[1:]} of shape {value.shape} is not allowed: it must be one "
                f"number, or broadcast to the streams' shape {streams}"
            ) from None

    return jax.tree.map_with_path(expand, detector)


def init_fleet(fleet: Detector, key: Any, observation: tuple[int, ...], count: int) -> State:
    return jax.vmap(lambda d: d.init(jnp.zeros(observation), key=key), axis_size=count)(fleet)


def shapes_of(detector: Detector, observation: tuple[int, ...]) -> tuple[State, Signal, bool]:
    """One stream's state and signal as shapes, and whether the detector can warn."""
    return _shapes(jax.tree.structure(detector), observation, real())


@functools.lru_cache(256)
def _shapes(structure: Any, observation: tuple[int, ...], dtype: Any) -> tuple[State, Signal, bool]:
    warns = []

    def once(leaves: list[Any]) -> tuple[State, Signal]:
        detector = jax.tree.unflatten(structure, leaves)
        state = detector.init(jnp.zeros(observation))
        signal = detector._probe(state, observation)
        warns.append(signal.warning is not False)
        return state, jax.tree.map(jnp.asarray, signal._replace(score=jnp.zeros(())))

    state, signal = jax.eval_shape(once, [jax.ShapeDtypeStruct((), dtype)] * structure.num_leaves)
    return state, signal, warns[0]
