"""Running a detector over many streams."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxdrift._core.arrays import as_numbers
from jaxdrift._core.columns import check_columns
from jaxdrift._core.parameters import check_choice, is_traced
from jaxdrift._core.precision import split
from jaxdrift._core.randomness import Seed, key_words
from jaxdrift.detectors.contract import Detector, Signal, State, check_state
from jaxdrift.engine.backends import BACKENDS, choose_backend, runner_for
from jaxdrift.engine.devices import flat_mesh
from jaxdrift.engine.fleet import (
    Layout,
    Rows,
    init_fleet,
    layout_of,
    per_stream,
    signal_shapes,
    state_shapes,
    zeros_for,
)
from jaxdrift.engine.scan.loop import scan_fleet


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
    backend: str = "auto",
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
        backend: "native" compiles an elementwise detector into one loop for the CPU, and "pallas" into one
            kernel for a GPU (on a CPU it is interpreted, slowly). "scan" runs any detector, and is what
            runs inside `jit`. "auto" takes the fastest that can run this detector here. A state from one
            carries on in another.

    Example:
        >>> import numpy as np, jaxdrift as jd
        >>> data = np.zeros((200, 3))
        >>> data[100:, 1] = 5
        >>> np.argwhere(jd.run(jd.PageHinkley(), data).drift).tolist()
        [[110, 1]]
    """
    check_columns(detector, data)
    data = as_numbers("data", data)
    layout = layout_of(detector, "data", data)
    if state is not None:
        check_state(detector, state, state_shapes(detector, layout.observation), layout.streams)
    key = key_words(seed)
    if is_traced((detector, data, state, key)):
        after, outputs = _run_traced(detector, data, state, key, layout, backend)
    else:
        after, outputs = _run_on_host(detector, data, state, key, layout, signals, mesh, backend)
    after = jax.tree.map(lambda a: a.reshape(layout.streams + a.shape[1:]), after)
    outputs = jax.tree.map(lambda a: a.reshape((layout.steps, *layout.streams, *a.shape[2:])), outputs)
    further = (outputs["score"], outputs["detail"]) if signals else ()
    return Result(outputs["drift"], outputs["warning"], after, *further)


def _flat(state: State | None, layout: Layout, xp: Any) -> State | None:
    return jax.tree.map(lambda a: xp.asarray(a).reshape(layout.count, *a.shape[len(layout.streams) :]), state)


def _run_on_host(
    detector: Detector,
    data: Any,
    state: Any,
    key: Any,
    layout: Layout,
    signals: bool,
    mesh: Mesh | None,
    backend: str,
) -> tuple[State, dict[str, Any]]:
    shapes, mesh = signal_shapes(detector, layout.observation), flat_mesh(mesh, local=True)
    wanted = {name: shapes[name] for name in shapes if signals or name in ("drift", "warning")}
    backend, fleet = (
        choose_backend(detector, tuple(wanted), mesh, backend),
        per_stream(detector, layout.streams),
    )
    outputs = zeros_for(wanted, (layout.steps, layout.count))
    if layout.count:
        shape = layout.count, *layout.observation
        runner = runner_for(backend, fleet, _flat(state, layout, np), np.asarray(key), shape, mesh)
        if layout.steps:
            runner.fill(Rows(data, layout), outputs)
        after = runner.state()
    else:
        after = zeros_for(state_shapes(detector, layout.observation), (0,))
    # Untouched zeros take no memory, so a detector that cannot warn pays nothing for `warning`.
    return after, outputs if "warning" in outputs else outputs | {
        "warning": np.zeros(outputs["drift"].shape, bool)
    }


def _run_traced(
    detector: Detector, data: Any, state: Any, key: Any, layout: Layout, backend: str
) -> tuple[State, dict[str, Any]]:
    check_choice("backend", backend, BACKENDS)
    if backend not in ("auto", "scan"):
        raise ValueError(f"backend={backend!r} cannot run inside jit or vmap. Use backend='auto' or 'scan'")
    fleet = per_stream(detector, layout.streams, jnp)
    state = _flat(state, layout, jnp) or init_fleet(fleet, key, layout.observation, layout.count)
    if isinstance(data, np.ndarray):
        Rows(data, layout).check(detector, slice(0, layout.steps), slice(0, layout.count))
    xs = split(data.reshape(layout.steps, layout.count, *layout.observation))
    return scan_fleet(fleet, state, xs, layout.steps, Signal._fields)
