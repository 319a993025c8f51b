"""The default detector: lasting changes of level or spread."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdrift._core.control import larger, select, smaller
from jaxdrift._core.parameters import leaf
from jaxdrift._core.precision import Pair, real
from jaxdrift.detectors.charts import Chart, describe, extended, highest, pick
from jaxdrift.detectors.contract import Detector, Signal
from jaxdrift.detectors.normal import CLIP, MEMORY, SEED_STEPS, Baseline, Habits, Normal, fit, gains, learn, revised

CHANGES = ("level up", "level down", "spread up", "spread down")


class Silence(NamedTuple):
    """The time after an alarm, in which the new normal is learned."""

    on: Array
    chart: Array  # the one that alarmed
    slack: Array  # the larger the change was, the more a normal observation says against it
    undone: Array  # a cumulative sum of the evidence that it has passed


class Watch(NamedTuple):
    normal: Normal  # what the sums measure from
    learned: Normal  # since the last alarm
    wait: Array  # observations until `normal` is next revised
    silence: Silence
    last: Pair
    charts: tuple[Chart, ...]  # as in CHANGES
    streak: Chart  # consecutive observations beyond the clip, on one side


class LevelSpread(Detector):
    """Four cumulative sums, for a rise or a fall of the level or of the spread.

    The level sums add z - allowance and -z - allowance, where z is the standardised observation clipped
    to +-3. The spread sums do likewise with u = move / (move + typical move), a move being the absolute
    difference of consecutive observations. Both are bounded and free of units, so a lone spike does
    little, and 0/1 streams, counts and mostly-zero streams need no special care. The score is the
    largest sum.

    It learns what is normal from the reference when it is calibrated, and otherwise from its first
    `warmup` observations. After an alarm it is silent for `warmup` observations, and then takes their
    level and spread as normal if they differ from the old ones beyond chance. If the stream plainly
    returns to the old normal sooner, the silence ends then. A second change within it goes unreported.

    At an alarm, `signal.detail` holds "change" (0 level up, 1 level down, 2 spread up, 3 spread down);
    "before" and "after", the level or the mean move, each to be added to "origin" in float64; "size", in
    deviations or, for a spread, in doublings; and "age", about how many observations the change spans.

    Args:
        threshold: The alarm level, in deviations summed. `calibrate` sets it for each stream.
        allowance: Changes of level below this many deviations are ignored.
        warmup: Observations to learn from, besides 8 that fix a first scale. `calibrate` raises it to a
            whole number of the stream's cycles.
        baseline: What `calibrate` learned from the reference. Not for setting by hand.

    Example:
        >>> import numpy as np, jaxdrift as jd
        >>> stream = np.random.default_rng(0).normal(size=3000)
        >>> stream[1000:] += 2
        >>> result = jd.run(jd.LevelSpread(), stream, signals=True)
        >>> alarms = result.drift.nonzero()[0]
        >>> alarms.tolist(), result.detail["change"][alarms].tolist()
        ([1015], [0])
    """

    threshold: float = leaf(20.0, "(0, inf]")
    allowance: float = leaf(0.5, "[0, 2]")
    warmup: int = leaf(100, "[20, 1000000]")
    baseline: Baseline | None = dataclasses.field(default=None, repr=False)

    _takes_pairs = True
    _least_threshold = 5.0  # above what one spike adds to any sum

    @property
    def _first_wait(self) -> Any:
        return self.warmup + SEED_STEPS

    @property
    def _memory(self) -> Array:
        return larger(self._first_wait, MEMORY)

    def start(self, example: Array, key: Array) -> Watch:
        level, spread = Chart(example, example, example, None), Chart(example, example, example, example)
        unknown = Normal.unknown(example)
        learned = unknown._replace(spread=unknown.spread._replace(n=None))
        silence = Silence(jnp.asarray(True), example, example - jnp.inf, example)
        last, charts = Pair(example + jnp.nan, example), (level, level, spread, spread)
        return Watch(unknown, learned, example + self._first_wait, silence, last, charts, level)

    def _first(self, shape: tuple[int, ...], key: Array) -> Watch:
        empty = super()._first(shape, key)
        if self.baseline is None:
            return empty
        normal = jax.tree.map(lambda a: jnp.asarray(a, real()), self.baseline.normal)
        known = normal.level.n > 0
        learned = _counted(empty.learned, jnp.where(known, self._memory + 1, 0).astype(real()))
        return empty._replace(normal=normal, learned=learned, silence=empty.silence._replace(on=~known))

    def _restart(self, memory: Watch, shape: tuple[int, ...], key: Array) -> Watch:
        chart, score = highest(memory.charts)
        pace = score / pick(chart, [each.steps for each in memory.charts])
        # An alarm soon after a silence that ended early shows that the change had not passed.
        relapse = memory.learned.level.n < self.warmup
        slack = jnp.where(relapse, -jnp.inf, 0.9 * larger(pace - 1.3, 0))
        zero = jnp.zeros_like(score)
        silence = Silence(jnp.asarray(True), chart, slack, zero)
        # The other fields are overwritten during the silence.
        return memory._replace(learned=_counted(memory.learned, zero), wait=self._first_wait, silence=silence)

    def _fitted(self, reference: np.ndarray, blocks: np.ndarray) -> Self:
        baseline, warmup = fit(reference, np.asarray(self.allowance), blocks * np.ceil(self.warmup / blocks))
        return dataclasses.replace(self, baseline=baseline, warmup=warmup)

    def update(self, memory: Watch, x: Pair) -> tuple[Watch, Signal]:
        normal, habits = memory.normal, Habits() if self.baseline is None else self.baseline.habits
        deviation = x.minus(normal.level.origin) - normal.level.mean
        z = larger(smaller(deviation / (normal.spread.scale + 1e-37), CLIP), -CLIP)
        move = jnp.abs(x.minus(memory.last))
        move = jnp.where(move >= 0, move, normal.spread.move)  # the first observation has no move
        added = gains(normal.spread, z, move, self.allowance, habits.spread_weight)

        testing = ~memory.silence.on
        charts = tuple(
            extended(chart, chart.total + gain, testing & (chart.total + gain > 0), deviation, move)
            for chart, gain in zip(memory.charts, added, strict=True)
        )
        streak = select(memory.streak.total == z, memory.streak, Chart(z, z * 0, z * 0, None))
        streak = extended(streak, z, testing & (jnp.abs(z) >= CLIP), deviation, move)
        score = highest(charts)[1]
        signal = Signal(score > self.threshold, False, score, describe(normal, charts, streak))

        # Revising only after whole warm-ups keeps a part of a cycle from tilting the level.
        learned = learn(memory.learned, x, move, self._memory)
        due = (memory.wait <= 1) & (learned.level.n <= self._memory)
        normal = revised(normal, learned, habits, due & ~signal.drift)

        # A wide swing to the other side is no return to normal either.
        lasting = larger(pick(memory.silence.chart, added), jnp.abs(z) - 2)
        undone = larger(memory.silence.undone + memory.silence.slack - lasting, 0)
        passed = memory.silence.on & (undone > 0.8 * self.threshold)
        silence = memory.silence._replace(on=memory.silence.on & ~passed & ~due, undone=undone)
        learned = _counted(learned, jnp.where(passed, 0, learned.level.n))
        wait = jnp.where(passed, self._first_wait, jnp.where(memory.wait <= 1, self.warmup, memory.wait - 1))
        return Watch(normal, learned, wait, silence, x, charts, streak), signal


def _counted(learned: Normal, n: Array) -> Normal:
    return learned._replace(level=learned.level._replace(n=n))
