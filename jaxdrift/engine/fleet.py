"""A detector and its data as a flat fleet of streams."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdrift._core.precision import Pair, check_range, real
from jaxdrift.detectors.contract import Detector, State
from jaxdrift.detectors.interface import advance, check_shape, check_values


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
    """The axes of `data`, after checking that they suit the detector."""
    if not isinstance(detector, Detector):
        raise ValueError(
            f"detector={detector!r} is not allowed: it must be a Detector, such as PageHinkley()"
        )
    check_shape(detector, name, data.shape)
    cut = data.ndim - detector.observation_ndim
    return Layout(data.shape[0], data.shape[1:cut], data.shape[cut:])


class Rows:
    """Data on the host, read by steps and flat streams without ever copying the whole."""

    def __init__(self, values: np.ndarray, layout: Layout, first: int = 0) -> None:
        self.layout, self.first, self.steps = layout, first, len(values)
        self.flat = len(layout.streams) < 2 or values.flags.c_contiguous
        self.values = values.reshape(self.steps, layout.count, *layout.observation) if self.flat else values

    def between(self, start: int, stop: int) -> "Rows":
        if start == 0 and stop >= self.steps:
            return self
        values = self.values[start:stop]
        return Rows(
            values.reshape(len(values), *self.layout.streams, *self.layout.observation),
            self.layout,
            self.first + start,
        )

    def read(self, steps: slice, part: slice) -> np.ndarray:
        if self.flat:
            return self.values[steps, part]
        places: Any = np.unravel_index(np.arange(part.start, part.stop), self.layout.streams)
        return self.values[steps, *places]

    def lie_in_rows_of(self, dtype: Any) -> bool:
        """Whether neighbouring streams are neighbours in memory, as `dtype`."""
        values = self.values
        same = values.dtype == dtype or (values.dtype == bool and dtype == np.uint8)
        return self.flat and same and (values.shape[1] == 1 or values.strides[1] == values.itemsize)

    def check(self, detector: Detector, steps: slice, part: slice) -> None:
        """Raise a ValueError if these rows hold a value that is refused, or too large for the kernels."""
        values, name = self.read(steps, part), self.layout.name
        check_values(
            detector, values, lambda at: f"{name(part.start + at[1])}, row {self.first + steps.start + at[0]}"
        )
        check_range(values)


def per_stream(detector: Detector, streams: tuple[int, ...], xp: Any = np) -> Detector:
    """`detector` with every leaf a flat array of one value per stream."""
    dtype = real()

    def expand(path: Any, value: Any) -> Any:
        value = xp.asarray(value, dtype)
        if not value.ndim:
            return xp.broadcast_to(value, (math.prod(streams),))
        try:
            return (value if value.shape == streams else xp.broadcast_to(value, streams)).reshape(-1)
        except ValueError:
            raise ValueError(
                f"{jax.tree_util.keystr(path)[1:]} of shape {value.shape} is not allowed: it must be one "
                f"number, or broadcast to the streams' shape {streams}"
            ) from None

    return jax.tree.map_with_path(expand, detector)


def init_fleet(fleet: Detector, key: Any, observation: tuple[int, ...], count: int) -> State:
    """The first state of `count` streams, for a detector with flat leaves."""
    return jax.vmap(lambda d: d.init(jnp.zeros(observation), key=key), axis_size=count)(fleet)


init_tile = jax.jit(init_fleet, static_argnums=(2, 3))


def padded(rows: np.ndarray, length: int) -> np.ndarray:
    """`rows` with its last row repeated up to `length`, so that every tile has one shape."""
    if len(rows) == length:
        return rows
    return np.concatenate([rows, np.broadcast_to(rows[-1:], (length - len(rows), *rows.shape[1:]))])


def leaf_shapes(structure: Any) -> Any:
    """A detector of this pytree structure, with the shape of one number for each leaf."""
    return jax.tree.unflatten(structure, [jax.ShapeDtypeStruct((), real())] * structure.num_leaves)


def state_shapes(detector: Detector, observation: tuple[int, ...]) -> State:
    """One stream's state, as shapes."""
    return _state_shapes(jax.tree.structure(detector), observation, real())


@functools.lru_cache(256)
def _state_shapes(structure: Any, observation: tuple[int, ...], dtype: Any) -> State:
    return jax.eval_shape(lambda d: d.init(jnp.zeros(observation)), leaf_shapes(structure))


def signal_shapes(detector: Detector, observation: tuple[int, ...]) -> dict[str, Any]:
    """The fields of one stream's signal, as shapes. It has no "warning" if the detector cannot warn."""
    return _signal_shapes(jax.tree.structure(detector), observation, real())


@functools.lru_cache(256)
def _signal_shapes(structure: Any, observation: tuple[int, ...], dtype: Any) -> dict[str, Any]:
    def fields(detector: Detector, state: State) -> dict[str, Any]:
        signal = advance(detector, state, Pair.zeros(observation))[1]
        return {name: field for name, field in signal._asdict().items() if field is not False}

    return jax.eval_shape(fields, leaf_shapes(structure), _state_shapes(structure, observation, dtype))


def zeros_for(shapes: Any, leading: tuple[int, ...]) -> Any:
    """NumPy zeros like `shapes`, with further axes in front."""
    return jax.tree.map(lambda s: np.zeros(leading + s.shape, s.dtype), shapes)
