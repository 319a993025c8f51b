"""Detectors that test only every so many observations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdrift._core.control import select, when
from jaxdrift._core.precision import Pair
from jaxdrift.detectors.contract import Detector, Signal, State


class Pending(NamedTuple):
    """The observations since the last test."""

    rows: Pair
    filled: Array


class Strided(Detector):
    """A detector whose `update` takes a block of `_stride` observations at once.

    Observations wait in `state.pending` until they fill a block. The other steps' score is NaN.
    """

    @property
    def _stride(self) -> int:
        raise NotImplementedError

    def _empty_pending(self, shape: tuple[int, ...]) -> Pending:
        return Pending(Pair.zeros((self._stride, *shape)), jnp.zeros((), jnp.int32))

    def _advance(self, state: State, x: Pair) -> tuple[State, Signal]:
        present, (rows, filled) = self._present(x.high), state.pending
        rows = jax.tree.map(lambda a, row: a.at[filled].set(jnp.where(present, row, 0)), rows, x)
        due = filled + present == self._stride

        def tested() -> tuple[State, Any]:
            after, signal = self._take(state._replace(pending=None), rows, due, x.high.shape)
            return after, jax.tree.map(jnp.asarray, signal)

        untested = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(tested)[1])
        untested = untested._replace(score=untested.score + jnp.nan)
        after, signal = when(due, tested, (state._replace(pending=None), untested))
        pending = select(due, self._empty_pending(x.high.shape), Pending(rows, filled + present))
        return after._replace(pending=pending, skipped=state.skipped + ~present), signal._replace(
            warning=False
        )
