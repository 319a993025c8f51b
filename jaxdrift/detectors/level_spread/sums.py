"""LevelSpread's four cumulative sums, and what the highest tells about a change."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdrift._core.control import larger
from jaxdrift.detectors.level_spread.baseline import CLIP, Baseline

CHANGES = ("level up", "level down", "spread up", "spread down")


class Excursion(NamedTuple):
    """What the stream has been like since the highest sum became the highest."""

    chart: Array  # which sum, as in CHANGES; 4 for none
    steps: Array
    levels: Array  # the sum of the deviations
    moves: Array
    streak: Array  # the latest observations that were beyond the clip in a row
    streak_levels: Array


def highest(sums: Sequence[Array]) -> tuple[Array, Array]:
    """The number of the highest of four sums, and its value. If all are 0, the number is 4."""
    score = functools.reduce(larger, sums)
    number = jnp.full_like(score, 3)
    for i in (2, 1, 0):
        number = jnp.where(sums[i] == score, i, number)
    return jnp.where(score > 0, number, 4), score


def extended(excursion: Excursion, chart: Array, z: Array, deviation: Array, move: Array) -> Excursion:
    same, beyond = (chart == excursion.chart) & (chart < 4), jnp.abs(z) >= CLIP
    return Excursion(
        chart,
        jnp.where(same, excursion.steps, 0) + 1,
        jnp.where(same, excursion.levels, 0) + deviation,
        jnp.where(same, excursion.moves, 0) + move,
        jnp.where(beyond, excursion.streak + 1, 0),
        jnp.where(beyond, excursion.streak_levels + deviation, 0),
    )


def describe(baseline: Baseline, excursion: Excursion, widening: Array) -> dict[str, Any]:
    """LevelSpread's `signal.detail`. `widening` is the sum for a rising spread, unweighted."""
    (level, spread), moves = baseline, excursion.moves / excursion.steps
    # A sum may have led for a while by chance. A jump that makes most of the shift dates it better.
    jumped = (
        (excursion.chart < 2) & (excursion.streak > 1) & (excursion.streak_levels / excursion.levels > 0.6)
    )
    jumped &= jnp.abs(excursion.streak_levels) > 6 * spread.scale * excursion.streak
    steps = jnp.where(jumped, excursion.streak, excursion.steps)
    shift = jnp.where(jumped, excursion.streak_levels, excursion.levels) / steps
    # In a stream that seldom moves, such as rare errors, more moves mean a higher rate: a level. In any
    # other, a level sum that rose on much larger moves has only met a wider spread's first excursion.
    rate = (spread.active < 0.5) & (jnp.abs(shift) > 0.25 * jnp.abs(moves - spread.move))
    rough = (moves - jnp.abs(shift) / steps > 1.6 * spread.move) | ((steps < 10) & (widening > 0.42))
    wider = (spread.active >= 0.5) & rough & (jnp.abs(shift) < 3 * moves)
    is_level = rate | ((excursion.chart < 2) & (jumped | ~wider))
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
