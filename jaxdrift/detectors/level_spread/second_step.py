"""Noticing a large step during the cooldown that follows an alarm.

Such a step would otherwise be learned as a wide spread, and never be reported.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdrift._core.control import larger, select
from jaxdrift._core.precision import Pair
from jaxdrift.detectors.level_spread.baseline import Baseline
from jaxdrift.detectors.level_spread.learning import Estimates
from jaxdrift.detectors.level_spread.sums import Excursion

FAR = 6.0  # deviations
ROUNDS = 3  # in a row, whose last observations must be far off on one side


class SecondStep(NamedTuple):
    level: Array  # where the stream last was, less the baseline's mean
    limit: Array  # how far from there is a step; infinity outside a cooldown
    rounds: Array  # that have ended beyond the limit; negative if below


def checked(
    old: SecondStep,
    baseline: Baseline,
    estimates: Estimates,
    excursion: Excursion,
    last: Pair,
    alarmed: Array,
    cooldown: Array,
) -> tuple[SecondStep, Array]:
    """At the end of a round: the next state, and whether a step has been confirmed. A return is no step."""
    deviation, scale = last.minus(baseline.level.mean), baseline.spread.scale
    away = deviation - old.level
    far = (jnp.abs(away) > old.limit) & (jnp.abs(deviation) > old.limit) & (away * old.rounds >= 0) & ~alarmed
    rounds = old.rounds + jnp.where(away > 0, 1, -1)
    stepped = far & (jnp.abs(rounds) == ROUNDS)

    learned = estimates.origin.minus(baseline.level.mean) + estimates.mean
    # Until the estimates have some observations, the moves that raised the alarm say how rough the stream is.
    young = alarmed | (estimates.n < 24)
    rough = jnp.where(alarmed, excursion.moves / excursion.steps, old.limit / FAR)
    rough = jnp.where(young & (rough < jnp.inf), rough, estimates.spread.scale)
    watching = (alarmed | cooldown) & (baseline.level.n > 0) & ~stepped
    limit = jnp.where(watching, FAR * larger(scale, rough), jnp.inf)
    settled = SecondStep(jnp.where(young, deviation, learned), limit, jnp.zeros_like(rounds))
    return select(far & ~stepped, old._replace(rounds=rounds), settled), stepped


def as_excursion(step: SecondStep, baseline: Baseline, last: Pair, round_length: int) -> Excursion:
    """A confirmed step as the sums would have told it. It came at some point in the first of its rounds."""
    away = last.minus(baseline.level.mean) - step.level
    steps = jnp.full_like(away, (ROUNDS - 0.5) * round_length)
    chart = jnp.where(away > 0, 0, 1)
    return Excursion(chart, steps, steps * away, steps * baseline.spread.move, steps, steps * away)
