"""Packing each stream's observations into whole blocks, and putting the blocks' signals back on their steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdrift._core.precision import Pair
from jaxdrift.detectors.strided import Pending


def pack(pending: Pending, xs: Pair, present: Array, in_phase: Array | None, room: int) -> tuple[Pair, Array]:
    """Each stream's pending rows, then its present ones, as (room, stride, streams, ...); and each step's place.

    A fleet that is `in_phase` is copied, which is quicker than scattering it. None says not to ask.
    """
    streams, stride, *shape = pending.rows.high.shape
    padding = [(0, (room - 1) * stride)] + [(0, 0)] * (1 + len(shape))

    def joined(write: Callable[[Array, Array], Array]) -> Pair:
        return jax.tree.map(lambda a, x: write(jnp.pad(a.swapaxes(0, 1), padding), x), pending.rows, xs)

    def copy() -> tuple[Pair, Array]:
        places = pending.filled[None] + jnp.arange(len(present), dtype=jnp.int32)[:, None]
        return joined(lambda a, x: lax.dynamic_update_slice_in_dim(a, x, pending.filled[0], 0)), places

    def scatter() -> tuple[Pair, Array]:
        if in_phase is None:
            places = pending.filled[None] + jnp.cumsum(present, axis=0, dtype=jnp.int32) - present
        else:  # XLA's cumulative sum is slow on CPU
            places = lax.scan(lambda place, taken: (place + taken, place), pending.filled, present)[1]
        targets = jnp.where(present, places, room * stride), jnp.arange(streams)[None]
        return joined(lambda a, x: a.at[targets].set(x, mode="drop")), places

    if in_phase is None:
        rows, places = scatter()
    else:
        rows, places = lax.cond(in_phase, copy, scatter)
    return jax.tree.map(lambda a: a.reshape(room, stride, streams, *shape), rows), places


def unpack(
    tests: Any, blanks: Any, places: Array, present: Array, stride: int, in_phase: Array | None
) -> Any:
    """Each block's signal on the step that completed it, and `blanks` on the others.

    A fleet that is `in_phase` needs no gather. None says not to ask.
    """

    def spread(blank: Any, rows: Array) -> Array:
        filler = jnp.asarray(blank, rows.dtype)

        def gathered() -> Array:
            source = lax.div(places, np.int32(stride))
            due = present & (places - source * stride == stride - 1)
            each = jax.vmap(lambda r, s: r.at[s].get(mode="clip", wrap_negative_indices=False), 1, 1)(
                rows, source
            )
            return jnp.where(jnp.expand_dims(due, range(2, each.ndim)), each, filler)

        def spaced() -> Array:
            steps = lax.pad(rows, filler, [(stride - 1, stride, stride - 1)] + [(0, 0, 0)] * (rows.ndim - 1))
            each = lax.dynamic_slice_in_dim(steps, places[0, 0], len(places))
            return jnp.where(jnp.expand_dims(present, range(2, each.ndim)), each, filler)

        return gathered() if in_phase is None or not len(places) else lax.cond(in_phase, spaced, gathered)

    return jax.tree.map(lambda blank, part: jax.tree.map(lambda a: spread(blank, a), part), blanks, tests)


def incomplete(blocks: Pair, full: Array, filled: Array) -> Pending:
    """One stream's incomplete block, with zeros after its rows."""
    kept = jnp.expand_dims(jnp.arange(blocks.high.shape[1]) < filled, range(1, blocks.high.ndim - 1))
    return Pending(jax.tree.map(lambda a: jnp.where(kept, a[full], 0), blocks), filled)
