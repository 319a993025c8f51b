"""The default detector: lasting changes of level or spread."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdrift._core.control import computed_once, larger, smaller
from jaxdrift._core.parameters import leaf
from jaxdrift._core.precision import Pair, real
from jaxdrift.detectors.charts import Lead, describe, extended, highest
from jaxdrift.detectors.contract import Detector, Signal
from jaxdrift.detectors.normal import (
    CLIP,
    MEMORY,
    SEED_STEPS,
    Baseline,
    Habits,
    Normal,
    fit,
    gains,
    learn,
    revised,
)

CHANGES = ("level up", "level down", "spread up", "spread down")


# After an alarm the threshold is raised for a while, and more if the normal is new, and so ill known.
# A stream that keeps switching then gives a few alarms instead of one at every switch.
CAUTION_PER_ALARM, CAUTION_PER_CHANGE, CAUTION_DECAY = 8.0, 16.0, 0.025
# A change has passed when every sum has fallen from its ceiling to this share of it. The fall must exceed
# the threshold, which a cycle's trough alone can give, and be too large for chance at a low threshold.
CEILING, LEAST_CEILING, RETURNED = 1.4, 15.0, 0.1


class Watch(NamedTuple):
    normal: Normal  # what the sums measure from
    learned: Normal  # since the last alarm
    wait: Array  # observations until `normal` is next revised
    silent: Array
    ceiling: Array  # of the sums while it is silent; 0 if the silence may not end early
    caution: Array
    last: Pair
    totals: tuple[Array, ...]  # as in CHANGES
    lead: Lead
    one: Array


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
    For a few hundred steps after an alarm the threshold is somewhat higher.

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
        ([1014], [0])
    """

    threshold: float = leaf(20.0, "(0, inf]")
    allowance: float = leaf(0.5, "[0, 2]")
    warmup: int = leaf(100, "[20, 1000000]")
    baseline: Baseline | None = dataclasses.field(default=None, repr=False)

    _takes_pairs = True
    _least_threshold = 3.5  # above what one spike adds to a sum in a stream that is not mostly constant

    @property
    def _first_wait(self) -> Any:
        return self.warmup + SEED_STEPS

    @property
    def _memory(self) -> Array:
        return larger(self._first_wait, MEMORY)

    def start(self, example: Array, key: Array) -> Watch:
        unknown = Normal.unknown(example)
        learned = unknown._replace(spread=unknown.spread._replace(n=None))
        last, lead = Pair(example + jnp.nan, example), Lead(*[example] * 6)
        return Watch(
            unknown,
            learned,
            example + self._first_wait,
            jnp.asarray(True),
            example,
            example,
            last,
            (example,) * 4,
            lead,
            example + 1,
        )

    def _first(self, shape: tuple[int, ...], key: Array) -> Watch:
        empty = super()._first(shape, key)
        if self.baseline is None:
            return empty
        normal = jax.tree.map(lambda a: jnp.asarray(a, real()), self.baseline.normal)
        known = normal.level.n > 0
        learned = _counted(empty.learned, jnp.where(known, self._memory + 1, 0).astype(real()))
        return empty._replace(normal=normal, learned=learned, silent=~known)

    def _restart(self, memory: Watch, shape: tuple[int, ...], key: Array) -> Watch:
        # An alarm soon after a silence that ended early shows that the change had not passed.
        relapse = memory.learned.level.n < self.warmup
        ceiling = jnp.where(relapse, 0, larger(CEILING * self.threshold, LEAST_CEILING))
        # The other fields are overwritten during the silence.
        return memory._replace(
            learned=_counted(memory.learned, jnp.zeros_like(ceiling)),
            wait=self._first_wait,
            silent=jnp.asarray(True),
            ceiling=ceiling,
            caution=memory.caution + CAUTION_PER_ALARM,
            totals=tuple(
                jnp.where(memory.lead.chart == i, ceiling, total) for i, total in enumerate(memory.totals)
            ),
        )

    def _fitted(self, reference: np.ndarray, blocks: np.ndarray) -> Self:
        baseline, warmup = fit(reference, np.asarray(self.allowance), blocks * np.ceil(self.warmup / blocks))
        return dataclasses.replace(self, baseline=baseline, warmup=warmup)  # type: ignore[arg-type]

    def update(self, memory: Watch, x: Pair) -> tuple[Watch, Signal]:
        normal, habits = memory.normal, Habits() if self.baseline is None else self.baseline.habits
        once = computed_once(memory.one)
        deviation = once(x.minus(normal.level.origin) - normal.level.mean)
        z = larger(smaller(deviation / (normal.spread.scale + 1e-37), CLIP), -CLIP)
        move = jnp.abs(x.minus(memory.last))
        move = once(jnp.where(move >= 0, move, normal.spread.move))  # the first observation has no move
        added = gains(normal.spread, z, move, self.allowance, habits.spread_weight)

        # During a silence the sums go on, held below a ceiling: their fall is the evidence of a return.
        ending = memory.silent & (memory.wait <= 1)
        ceiling = jnp.where(ending, 0, jnp.where(memory.silent, memory.ceiling, jnp.inf))
        totals = tuple(
            once(smaller(larger(t + gain, 0), ceiling)) for t, gain in zip(memory.totals, added, strict=True)
        )
        chart, score = highest(totals)
        lead = extended(memory.lead, once(chart), z, deviation, move)
        passed = memory.silent & (score < RETURNED * ceiling)
        score = once(jnp.where(memory.silent, 0, score))
        signal = Signal(
            score > self.threshold + memory.caution,
            False,
            score,
            describe(normal, lead, totals[2] / habits.spread_weight),
        )

        # Revising only after whole warm-ups keeps a part of a cycle from tilting the level.
        learned = learn(memory.learned, x, move, self._memory, once)
        due = (memory.wait <= 1) & (learned.level.n <= self._memory)
        normal, changed = revised(normal, learned, habits, due & ~signal.drift, once)
        caution = larger(memory.caution - CAUTION_DECAY, 0) + jnp.where(
            changed & ending, CAUTION_PER_CHANGE, 0
        )

        lead = lead._replace(chart=jnp.where(changed, 4, lead.chart))  # its sums were from the old normal
        learned = _counted(learned, jnp.where(passed, 0, learned.level.n))
        wait = jnp.where(passed, self._first_wait, jnp.where(memory.wait <= 1, self.warmup, memory.wait - 1))
        silent = memory.silent & ~passed & ~ending
        return Watch(
            normal, learned, wait, silent, memory.ceiling, caution, x, totals, lead, memory.one
        ), signal


def _counted(learned: Normal, n: Array) -> Normal:
    return learned._replace(level=learned.level._replace(n=n))
