"""LevelSpread's four cumulative sums, and what the highest tells about a change."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdrift._core.control import larger
from jaxdrift.detectors.level_spread.baseline import CLIP, Normal


class Lead(NamedTuple):
    """What the stream has been like since the highest sum took the lead."""

    chart: Array
    steps: Array
    levels: Array  # the sum of the deviations
    moves: Array
    streak: Array  # the latest observations that were beyond the clip in a row
    streak_levels: Array


def highest(totals: Sequence[Array]) -> tuple[Array, Array]:
    """The number of the highest of four sums, and its value. If all are 0, the number is 4."""
    score = functools.reduce(larger, totals)
    number = jnp.full_like(score, 3)
    for i in (2, 1, 0):
        number = jnp.where(totals[i] == score, i, number)
    return jnp.where(score > 0, number, 4), score


def extended(lead: Lead, chart: Array, z: Array, deviation: Array, move: Array) -> Lead:
    same, beyond = (chart == lead.chart) & (chart < 4), jnp.abs(z) >= CLIP
    return Lead(
        chart,
        jnp.where(same, lead.steps, 0) + 1,
        jnp.where(same, lead.levels, 0) + deviation,
        jnp.where(same, lead.moves, 0) + move,
        jnp.where(beyond, lead.streak + 1, 0),
        jnp.where(beyond, lead.streak_levels + deviation, 0),
    )


def describe(normal: Normal, lead: Lead, widening: Array) -> dict[str, Any]:
    """LevelSpread's `signal.detail`. `widening` is the sum for a rising spread, unweighted."""
    (level, spread), moves = normal, lead.moves / lead.steps
    # A sum may have led for a while by chance. A jump that makes most of the shift dates it better.
    jumped = (lead.chart < 2) & (lead.streak > 1) & (lead.streak_levels / lead.levels > 0.6)
    jumped &= jnp.abs(lead.streak_levels) > 6 * spread.scale * lead.streak
    steps = jnp.where(jumped, lead.streak, lead.steps)
    shift = jnp.where(jumped, lead.streak_levels, lead.levels) / steps
    # In a stream that seldom moves, such as rare errors, more moves mean a higher rate: a level. In any
    # other, a level sum that rose on much larger moves has only met a wider spread's first excursion.
    rate = (spread.active < 0.5) & (jnp.abs(shift) > 0.25 * jnp.abs(moves - spread.move))
    rough = (moves - jnp.abs(shift) / steps > 1.6 * spread.move) | ((steps < 10) & (widening > 0.42))
    wider = (spread.active >= 0.5) & rough & (jnp.abs(shift) < 3 * moves)
    is_level = rate | ((lead.chart < 2) & (jumped | ~wider))
    # Two or three rare events in a row say little about their new rate, so the old rate counts for a few steps.
    prior = jnp.where(
        (spread.active > 0) & (spread.active < 0.5) & ~jumped, jnp.minimum(1 / spread.active, 12), 0
    )
    shift *= steps / (steps + prior)
    size = jnp.where(
        is_level, jnp.abs(shift) / spread.scale, jnp.minimum(jnp.abs(jnp.log2(moves / spread.move)), 10)
    )
    before = level.mean.low
    return {
        "change": jnp.where(is_level, shift < 0, 2 + (moves < spread.move)).astype(jnp.int8),
        "origin": jnp.where(is_level, level.mean.high, 0),
        "before": jnp.where(is_level, before, spread.move),
        "after": jnp.where(is_level, before + shift, moves),
        "size": jnp.where(spread.move > 0, size, jnp.nan),  # a constant stream has no scale
        "age": steps.astype(jnp.int32),
    }
