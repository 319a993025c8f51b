"""LevelSpread's cumulative sums, and what they tell about a change."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdrift._core.control import larger, select
from jaxdrift.detectors.normal import Normal


class Chart(NamedTuple):
    """A cumulative sum, and what the stream has been like since that was last 0."""

    total: Array
    steps: Array
    levels: Array  # the sum of the deviations
    moves: Any  # the sum of the moves; None on a chart of the level


def extended(chart: Chart, total: Array, alive: Array, deviation: Array, move: Array) -> Chart:
    moves = None if chart.moves is None else jnp.where(alive, chart.moves + move, 0)
    total, steps, levels = (jnp.where(alive, a, 0) for a in (total, chart.steps + 1, chart.levels + deviation))
    return Chart(total, steps, levels, moves)


def pick(chart: Array, values: Sequence[Array]) -> Array:
    """One of four `values`, by number."""
    up = (chart == 0) | (chart == 2)
    return jnp.where(chart < 2, jnp.where(up, values[0], values[1]), jnp.where(up, values[2], values[3]))


def highest(charts: Sequence[Chart]) -> tuple[Array, Array]:
    """The number of the highest of four charts, and its total."""
    score = functools.reduce(larger, [chart.total for chart in charts])
    number = jnp.full_like(score, 3)
    for i in (2, 1, 0):
        number = jnp.where(charts[i].total == score, i, number)
    return number, score


def describe(normal: Normal, charts: Sequence[Chart], streak: Chart) -> dict[str, Any]:
    """What the highest chart has seen, as LevelSpread's `signal.detail`."""
    (level, spread), chart = normal, highest(charts)[0]
    steps, levels = pick(chart, [c.steps for c in charts]), pick(chart, [c.levels for c in charts])
    moves = jnp.where(chart == 2, charts[2].moves, charts[3].moves) / larger(steps, 1)
    # A sum may have been above 0 for a while by chance. A jump that makes most of the shift dates it better.
    jumped = (chart < 2) & (streak.steps > 1) & (streak.levels / levels > 0.6)
    steps, levels = select(jumped, (streak.steps, streak.levels), (steps, levels))
    shift = levels / larger(steps, 1)
    # In a stream that seldom moves, such as rare errors, more moves mean a higher rate: a level.
    is_level = (chart < 2) | ((spread.active < 0.5) & (jnp.abs(shift) > 0.25 * jnp.abs(moves - spread.move)))
    before = level.origin.low + level.mean
    return {
        "change": jnp.where(is_level, shift < 0, chart).astype(jnp.int8),
        "origin": jnp.where(is_level, level.origin.high, 0),
        "before": jnp.where(is_level, before, spread.move),
        "after": jnp.where(is_level, before + shift, moves),
        "size": jnp.where(is_level, jnp.abs(shift) / spread.scale, jnp.abs(jnp.log2(moves / spread.move))),
        "age": steps.astype(jnp.int32),
    }
