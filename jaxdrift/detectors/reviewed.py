"""Detectors that test on every observation, and do their bookkeeping only now and then."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdrift._core.control import fleet_max
from jaxdrift._core.precision import Pair
from jaxdrift._core.rows import blank_rows, with_row
from jaxdrift.detectors.contract import Detector, Plan, Signal, State, counted, uncounted

ROUND = 8  # observations between reviews


class Reviewed(Detector):
    """A detector whose memory also goes through `_review` after every ROUND observations.

    `state.pending` counts the observations since the last review. Alarms do not move that count, so a
    fleet without gaps stays in phase and pays for one review per round.
    """

    def _review(self, memory: Any, due: Array) -> Any:
        """The memory after a review if one is `due`, and otherwise as it is."""
        raise NotImplementedError

    def _empty_pending(self, shape: tuple[int, ...]) -> Array:
        return jnp.zeros((), jnp.int32)

    def _reviewed(self, state: State) -> State:
        due = state.pending == ROUND
        return state._replace(
            memory=self._review(state.memory, due), pending=jnp.where(due, 0, state.pending)
        )

    def _advance(self, state: State, x: Pair, gaps: bool = True) -> tuple[State, Signal]:
        state, signal = super()._advance(state, x, gaps)
        return self._reviewed(state._replace(pending=state.pending + self._present(x.high))), signal

    def _scan_fleet(self, state: State, xs: Any, length: Any, plan: Plan) -> tuple[State, Any]:
        if xs.steps == 1:
            return super()._scan_fleet(state, xs, length, plan)

        def loop(fleet: Reviewed, before: State, xs: Any, length: Array) -> tuple[State, Any]:
            def observe(state: State, t: Array | int) -> tuple[State, Any]:
                advance = jax.vmap(lambda d, s, x: Detector._advance(d, s, x, plan.gaps))
                state, signal = advance(fleet, state, xs.row(t))
                return state, plan.keep(signal)

            def stretch(carry: tuple[Array, State, Any]) -> tuple[Array, State, Any]:
                """The steps until some stream may be due, and then the reviews."""
                first, state, rows = carry
                last = jnp.minimum(first + ROUND - fleet_max(state.pending.max()), length)
                after, rows = lax.fori_loop(first, last, with_row(observe), (state, rows))
                taken = last - first - (after.skipped - state.skipped if plan.gaps else 0)
                after = jax.vmap(Reviewed._reviewed)(fleet, after._replace(pending=state.pending + taken))
                return last, after, rows

            start: Any = np.int32(0), uncounted(before), blank_rows(observe, before, xs.steps, plan.packed)
            _, after, rows = lax.while_loop(lambda carry: carry[0] < length, stretch, start)
            return counted(after, before, length, after.skipped), rows

        return plan.call(loop, self, state, xs, jnp.asarray(length, jnp.int32))
