"""Running a detector over many streams."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxdrift._core.arrays import as_numbers
from jaxdrift._core.parameters import is_traced
from jaxdrift._core.randomness import Seed, key_words
from jaxdrift.detectors.contract import Detector, Plan, Signal, State, check_state
from jaxdrift.engine.fleet import Layout, init_fleet, layout_of, per_stream, shapes_of
from jaxdrift.engine.placement import flat_mesh
from jaxdrift.engine.tiles import Tiles


@dataclasses.dataclass(frozen=True)
class Result:
    """What `run` found.

    Attributes:
        drift: The alarms, bool (time, *streams).
        warning: The warning zone, bool (time, *streams).
        state: The state after the last step. Pass it back to `run` to carry on.
        score: With `signals=True`, each step's score; otherwise None.
        detail: With `signals=True`, the detector's further arrays, if it has any; otherwise None.
    """

    drift: np.ndarray
    warning: np.ndarray
    state: State
    score: Any = None
    detail: Any = None


jax.tree_util.register_dataclass(Result)


def run(
    detector: Detector,
    data: Any,
    state: State | None = None,
    seed: Seed = 0,
    *,
    signals: bool = False,
    mesh: Mesh | None = None,
) -> Result:
    """Run a detector over many streams, on every CPU core or on the accelerator.

    Data go through in tiles of bounded size, so a memory-mapped array may be larger than memory.

    Args:
        detector: Each leaf is one number, or an array that broadcasts to the streams' shape.
        data: (time, *streams, *observation), as an array, a list or a frame. NaN and infinity are skipped,
            and counted in `result.state.skipped`.
        state: An earlier `result.state`, to carry on from.
        seed: For random detectors, when there is no `state`. Every stream gets the same key, so that its
            alarms do not depend on its place in the fleet.
        signals: Also keep each step's score and detail.
        mesh: Devices to shard the streams over. Across hosts, each process gives its own streams.

    Example:
        >>> import numpy as np, jaxdrift as jd
        >>> data = np.zeros((200, 3))
        >>> data[100:, 1] = 5
        >>> np.argwhere(jd.run(jd.PageHinkley(), data).drift).tolist()
        [[110, 1]]
    """
    data = as_numbers("data", data)
    layout = layout_of(detector, "data", data)
    state_shapes, signal_shapes, warns = shapes_of(detector, layout.observation)
    if state is not None:
        check_state(detector, state, state_shapes, layout.streams)
    key = key_words(seed)
    if is_traced((detector, data, state, key)):
        after, signal = _run_traced(detector, data, state, key, layout)
    else:
        if not signals:
            signal_shapes = signal_shapes._replace(score=None, detail=None)
        # Untouched zeros take no memory, so a detector that cannot warn pays nothing for `warning`.
        signal = _allocate(signal_shapes, (layout.steps, layout.count))
        after = _allocate(state_shapes, (layout.count,))
        fields = ("drift",) + ("warning",) * warns + ("score", "detail") * signals
        if layout.count:
            tiles = Tiles(detector, data, layout, fields, flat_mesh(mesh, local=True))
            tiles.run(_flat(state, layout, np), key, after, signal)
    after = jax.tree.map(lambda a: a.reshape(layout.streams + a.shape[1:]), after)
    signal = jax.tree.map(lambda a: a.reshape((layout.steps, *layout.streams, *a.shape[2:])), signal)
    return Result(signal.drift, signal.warning, after, *(signal[2:] if signals else ()))


def _allocate(shapes: Any, leading: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda s: np.zeros(leading + s.shape, s.dtype), shapes)


def _flat(state: State | None, layout: Layout, xp: Any) -> State | None:
    return jax.tree.map(lambda a: xp.asarray(a).reshape(layout.count, *a.shape[len(layout.streams) :]), state)


def _run_traced(detector: Detector, data: Any, state: Any, key: Any, layout: Layout) -> tuple[State, Signal]:
    fleet = per_stream(detector, layout.streams, jnp)
    state = _flat(state, layout, jnp) or init_fleet(fleet, key, layout.observation, layout.count)
    xs = detector._admit(data.reshape(layout.steps, layout.count, *layout.observation))
    return fleet._scan_fleet(state, xs, layout.steps, Plan())
