"""Loops of a traced length that keep a row of outputs for each step."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")
# From a carry and a step's number, the next carry and a row.
Advance = Callable[[Tree, Any], tuple[Tree, Any]]


def scan_first(
    advance: Advance[Tree], carry: Tree, length: Any, room: int, packed: bool = False
) -> tuple[Tree, Any]:
    """`lax.scan` over range(length), for a traced `length`. Outputs are laid out as in `blank_rows`."""
    start = carry, blank_rows(advance, carry, room, packed)
    return lax.fori_loop(np.int32(0), jnp.asarray(length, jnp.int32), with_row(advance), start)


def blank_rows(advance: Advance[Tree], carry: Tree, room: int, packed: bool) -> Any:
    """Zeros for `room` steps. If `packed`, bools take a bit each: step t is bit t % 8 of row t // 8."""

    def blank(row: jax.ShapeDtypeStruct) -> Array:
        if packed and row.dtype == bool:
            return jnp.zeros((-(-room // 8), *row.shape), jnp.uint8)
        return jnp.zeros((room, *row.shape), row.dtype)

    return jax.tree.map(blank, jax.eval_shape(lambda: advance(carry, np.int32(0))[1]))


def with_row(advance: Advance[Tree]) -> Callable[[Array, tuple[Tree, Any]], tuple[Tree, Any]]:
    """`advance` as the body of a `fori_loop` over its carry and the rows of its outputs."""

    def body(t: Array, loop: tuple[Tree, Any]) -> tuple[Tree, Any]:
        def write(rows: Array, row: Array) -> Array:
            place = t
            if rows.dtype != row.dtype:
                place, bit = t >> 3, (1 << (t & 7)).astype(jnp.uint8)
                old = lax.dynamic_index_in_dim(rows, place, 0, False, allow_negative_indices=False)
                row = jnp.where(row, old | bit, old)
            return lax.dynamic_update_index_in_dim(rows, row, place, 0, allow_negative_indices=False)

        carry, row = advance(loop[0], t)
        return carry, jax.tree.map(write, loop[1], row)

    return body


def store_rows(whole: np.ndarray, rows: np.ndarray) -> None:
    """Copy a loop's `rows`, packed or not, over the zeros in `whole` (steps, streams, ...)."""
    steps, streams = whole.shape[:2]
    if rows.dtype == whole.dtype:
        whole[...] = rows[:steps, :streams]
        return
    rows = rows[: -(-steps // 8), :streams]
    if np.count_nonzero(rows) * 25 < rows.size:  # setting rare alarms alone spares a pass over memory
        row, *rest = np.unravel_index(np.flatnonzero(rows != 0), rows.shape)
        which, bits = np.nonzero(np.unpackbits(rows[row, *rest][:, None], axis=1, bitorder="little"))
        whole[8 * row[which] + bits, *(place[which] for place in rest)] = True
        return
    for bit in range(8):
        part = whole[bit::8]
        np.not_equal(rows[: len(part)] & (1 << bit), 0, out=part)
