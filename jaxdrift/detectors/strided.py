"""Detectors that test only every so many observations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdrift._core.control import fleet_max
from jaxdrift._core.precision import Pair
from jaxdrift._core.rows import scan_first
from jaxdrift.detectors.contract import Detector, Plan, Signal, State, counted


class Pending(NamedTuple):
    """The observations since the last test."""

    rows: Pair
    filled: Array


class Strided(Detector):
    """A detector whose `update` takes a block of `_stride` observations at once.

    Missing values put the streams of a fleet out of phase, so that some test would be due on every
    step. Packing each stream's observations into blocks first puts them back in phase: a fleet pays
    for one test per block, and for none on the other steps, whose score is NaN.
    """

    @property
    def _stride(self) -> int:
        raise NotImplementedError

    def _update_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self._stride, *shape

    def _empty_pending(self, shape: tuple[int, ...]) -> Pending:
        return Pending(Pair.zeros(self._update_shape(shape)), jnp.zeros((), jnp.int32))

    def _scan(self, state: State, xs: Pair) -> tuple[State, Signal]:
        fleet, state = jax.tree.map(lambda a: jnp.asarray(a)[None], (self, state))
        state, signals = fleet._scan_fleet(state, xs.at(np.s_[:, None]), xs.steps, Plan())
        return jax.tree.map(lambda a: a[0], state), jax.tree.map(lambda a: a[:, 0], signals)

    def _scan_fleet(self, state: State, xs: Pair, length: Any, plan: Plan) -> tuple[State, Any]:
        stride, shape = self._stride, xs.high.shape[2:]
        room = -(-xs.steps // stride) + 1  # one block more than can fill
        present = jax.vmap(jax.vmap(self._present))(xs.high) & (jnp.arange(xs.steps) < length)[:, None]
        taken = present.sum(axis=0, dtype=jnp.int32)
        blocks, places = _pack(state.pending, xs, present, (taken < length).any(), room)
        full, filled = jnp.divmod(state.pending.filled + taken, stride)

        def loop(fleet: Strided, state: State, blocks: Pair, full: Array, most: Array) -> tuple[State, Any]:
            def advance(state: State, block: Array) -> tuple[State, Any]:
                take = jax.vmap(lambda d, s, x, due: d._take(s, x, due, shape), in_axes=(0, 0, 1, 0))
                state, signal = take(fleet, state, blocks.row(block), block < full)
                return state, plan.keep(signal)

            return scan_first(advance, state, most, room)

        after, tests = plan.call(
            loop, self, state._replace(pending=None), blocks, full, fleet_max(full.max())
        )

        # A block's signal belongs to the step that completed it.
        source = lax.div(places, np.int32(stride))
        due = present & (places - source * stride == stride - 1)

        def spread(blank: Any, rows: Array) -> Array:
            each = jax.vmap(lambda r, s: r.at[s].get(mode="clip", wrap_negative_indices=False), 1, 1)(
                rows, source
            )
            return jnp.where(jnp.expand_dims(due, range(2, each.ndim)), each, jnp.asarray(blank, each.dtype))

        quiet = plan.keep(Signal(False, False, jnp.nan, 0))
        signals = jax.tree.map(
            lambda blank, part: jax.tree.map(lambda a: spread(blank, a), part), quiet, tests
        )
        rest = jax.vmap(_rest, in_axes=(2, 0, 0))(blocks, full, filled)
        return counted(after._replace(pending=rest), state, length, length - taken), signals


def _rest(blocks: Pair, full: Array, filled: Array) -> Pending:
    """One stream's incomplete block, with zeros after its rows."""
    kept = jnp.expand_dims(jnp.arange(blocks.high.shape[1]) < filled, range(1, blocks.high.ndim - 1))
    return Pending(jax.tree.map(lambda a: jnp.where(kept, a[full], 0), blocks), filled)


def _pack(pending: Pending, xs: Pair, present: Array, gaps: Array, room: int) -> tuple[Pair, Array]:
    """Each stream's pending rows, then its present ones, as (room, stride, streams, ...); and each step's place."""
    streams, stride, *shape = pending.rows.high.shape
    padding = [(0, (room - 1) * stride)] + [(0, 0)] * (1 + len(shape))

    def joined(write: Callable[[Array, Array], Array]) -> Pair:
        return jax.tree.map(lambda a, x: write(jnp.pad(a.swapaxes(0, 1), padding), x), pending.rows, xs)

    def copy() -> tuple[Pair, Array]:
        places = pending.filled[None] + jnp.arange(xs.steps, dtype=jnp.int32)[:, None]
        return joined(lambda a, x: lax.dynamic_update_slice_in_dim(a, x, pending.filled[0], 0)), places

    def scatter() -> tuple[Pair, Array]:
        places = lax.scan(lambda place, taken: (place + taken, place), pending.filled, present)[1]
        targets = jnp.where(present, places, room * stride), jnp.arange(streams)[None]
        return joined(lambda a, x: a.at[targets].set(x, mode="drop")), places

    rows, places = lax.cond(fleet_max(gaps | (pending.filled != pending.filled[0]).any()), scatter, copy)
    return jax.tree.map(lambda a: a.reshape(room, stride, streams, *shape), rows), places
