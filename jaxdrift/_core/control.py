"""Choosing between pytrees, and branches that survive `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


def select(condition: Array, chosen: Tree, other: Tree) -> Tree:
    """`where` over two pytrees, with the types of `other`."""
    return jax.tree.map(
        lambda a, b: b if a is b else jnp.where(condition, a, b).astype(jnp.result_type(b)), chosen, other
    )


def larger(a: Any, b: Any) -> Array:
    """`maximum` for values that are never NaN: one instruction on CPU instead of four."""
    return jnp.where(a > b, a, b)


def smaller(a: Any, b: Any) -> Array:
    return jnp.where(a < b, a, b)


@jax.custom_batching.custom_vmap
def fleet_max(value: Array) -> Array:
    """A scalar itself; under `vmap`, its maximum over the batch, as one unbatched value."""
    return value


@fleet_max.def_vmap
def _fleet_max_batched(size: int, batched: Any, value: Array) -> tuple[Array, bool]:
    return fleet_max(value.max(axis=0)), False


def when(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if `condition`, else `otherwise`.

    Under `vmap` a plain `cond` always runs both branches. This one skips the work unless some
    member of the batch needs it.
    """
    return lax.cond(fleet_max(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise)
