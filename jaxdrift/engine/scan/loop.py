"""A fleet's steps as one pure function."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdrift._core.control import fleet_max
from jaxdrift._core.precision import Pair
from jaxdrift.detectors.contract import Detector, Signal, State, counted, uncounted
from jaxdrift.detectors.interface import advance, advance_block, is_present, stride_of
from jaxdrift.engine.scan.blocks import incomplete, pack, unpack


class Looping(NamedTuple):
    """How the loop is built.

    Attributes:
        stop_early: Whether it ends at a traced length, which spares a CPU the unused steps. An accelerator
            would have to ask the host at every step whether to go on.
        call: Calls the innermost loop, as `call(function, *arguments)`.
    """

    stop_early: bool = False
    call: Callable[..., Any] = operator.call


def scan_fleet(
    fleet: Detector,
    state: State,
    xs: Pair,
    length: Any,
    fields: tuple[str, ...],
    looping: Looping = Looping(),  # noqa: B008
) -> tuple[State, dict[str, Any]]:
    """Take the first `length` steps of `xs` (time, streams, ...), and keep these fields of each signal.

    Leaves have an axis of streams. `length` may be traced, so that chunks of any length share one kernel.
    """

    def keep(signal: Signal) -> dict[str, Any]:
        return {name: getattr(signal, name) for name in fields}

    if stride_of(fleet):
        return _scan_blocks(fleet, state, xs, length, keep, looping)

    def loop(fleet: Detector, before: State, xs: Pair, length: Array) -> tuple[State, Any]:
        def step(state: State, t: Array) -> tuple[State, Any]:
            x = xs.row(t)
            x = x if looping.stop_early else x._replace(high=jnp.where(t < length, x.high, jnp.nan))
            state, signal = jax.vmap(advance)(fleet, state, x)
            return state, keep(signal)

        after, rows = _steps(step, uncounted(before), len(xs.high), length if looping.stop_early else None)
        unused = 0 if looping.stop_early else len(xs.high) - length
        return counted(after, before, length, after.skipped - unused), rows

    if not len(xs.high):  # there is no row to trace the step with
        rows = jax.eval_shape(lambda: loop(fleet, state, Pair.zeros((1, *xs.high.shape[1:])), length)[1])
        return state, jax.tree.map(lambda s: jnp.zeros((0, *s.shape[1:]), s.dtype), rows)
    return looping.call(loop, fleet, state, xs, length)


def _scan_blocks(
    fleet: Detector, state: State, xs: Pair, length: Any, keep: Callable[[Signal], Any], looping: Looping
) -> tuple[State, Any]:
    """For a detector that tests once a block.

    Missing values put the streams of a fleet out of phase, so that some test would be due on every step.
    Packing each stream's observations into blocks first puts them back in phase.
    """
    steps, stride = len(xs.high), state.pending.rows.high.shape[1]
    room = -(-steps // stride) + 1  # one block more than can fill
    present = (
        jax.vmap(jax.vmap(lambda x: is_present(fleet, x)))(xs.high) & (jnp.arange(steps) < length)[:, None]
    )
    taken = present.sum(axis=0, dtype=jnp.int32)
    apart = (taken < length) | (state.pending.filled != state.pending.filled[0])
    in_phase = ~fleet_max(apart.any()) if looping.stop_early else None
    blocks, places = pack(state.pending, xs, present, in_phase, room)
    full, filled = jnp.divmod(state.pending.filled + taken, stride)

    def loop(fleet: Detector, state: State, blocks: Pair, full: Array, most: Array) -> tuple[State, Any]:
        def step(state: State, block: Array) -> tuple[State, Any]:
            state, signal = jax.vmap(advance_block, (0, 0, 1, 0))(
                fleet, state, blocks.row(block), block < full
            )
            return state, keep(signal)

        return _steps(step, state, max(room - 1, 1), most if looping.stop_early else None)

    after, tests = looping.call(
        loop, fleet, state._replace(pending=None), blocks, full, fleet_max(full.max())
    )
    signals = unpack(tests, keep(Signal(False, False, jnp.nan, 0)), places, present, stride, in_phase)
    rest = jax.vmap(incomplete, in_axes=(2, 0, 0))(blocks, full, filled)
    return counted(after._replace(pending=rest), state, length, length - taken), signals


def _steps(
    step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, room: int, length: Any
) -> tuple[Any, Any]:
    """`lax.scan` over range(room). If a traced `length` is given it stops there, and later rows are zero."""
    if length is None:
        return lax.scan(step, carry, jnp.arange(room, dtype=jnp.int32))

    def body(t: Array, loop: tuple[Any, Any]) -> tuple[Any, Any]:
        def write(rows: Array, row: Array) -> Array:
            return lax.dynamic_update_index_in_dim(rows, row, t, 0, allow_negative_indices=False)

        carry, row = step(loop[0], t)
        return carry, jax.tree.map(write, loop[1], row)

    shapes = jax.eval_shape(lambda: step(carry, np.int32(0))[1])
    blank = jax.tree.map(lambda row: jnp.zeros((room, *row.shape), row.dtype), shapes)
    return lax.fori_loop(np.int32(0), jnp.asarray(length, jnp.int32), body, (carry, blank))
