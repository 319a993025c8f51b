"""The default detector: lasting changes of level or spread."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdrift._core.control import computed_once, larger, select, smaller
from jaxdrift._core.parameters import leaf
from jaxdrift._core.precision import Pair, real
from jaxdrift.detectors.contract import Signal
from jaxdrift.detectors.level_spread.baseline import (
    CLIP,
    MEMORY,
    Baseline,
    Habits,
    Learning,
    Normal,
    fit,
    gains,
    learn,
    revised,
    seeded,
)
from jaxdrift.detectors.level_spread.sums import Lead, describe, extended, highest
from jaxdrift.detectors.reviewed import ROUND, Reviewed

CHANGES = ("level up", "level down", "spread up", "spread down")


# After an alarm the threshold is raised for a while, and more if the normal is new, and so ill known.
# A stream that keeps switching then gives a few alarms instead of one at every switch.
CAUTION_PER_ALARM, CAUTION_PER_CHANGE, CAUTION_DECAY = 8.0, 16.0, 0.025
# A change has passed when every sum has fallen from its ceiling to this share of it. The fall must exceed
# the threshold, which a cycle's trough alone can give, and be too large for chance at a low threshold.
CEILING, LEAST_CEILING, RETURNED = 1.4, 15.0, 0.1


class Watch(NamedTuple):
    normal: Normal  # what the sums measure from
    learned: Learning
    wait: Array  # observations until `normal` is next revised
    silent: Array
    ceiling: Array  # of the sums while it is silent; 0 if the silence may not end early
    caution: Array
    margin: Array  # over the threshold: the caution, or infinity from an alarm to the end of its silence
    last: Pair
    totals: tuple[Array, ...]  # as in CHANGES
    lead: Lead
    one: Array


class LevelSpread(Reviewed):
    """Four cumulative sums, for a rise or a fall of the level or of the spread.

    The level sums add z - allowance and -z - allowance, where z is the standardised observation clipped
    to +-3. The spread sums do likewise with u = move / (move + typical move), a move being the absolute
    difference of consecutive observations. Both are bounded and free of units, so a lone spike does
    little, and 0/1 streams, counts and mostly-zero streams need no special care. The score is the
    largest sum.

    It learns what is normal from the reference when it is calibrated, and otherwise from its first
    `warmup` observations. After an alarm it is silent for `warmup` observations and up to 22 more, and then
    takes their level and spread as normal if they differ from the old ones beyond chance. If the stream
    plainly returns to the old normal sooner, the silence ends then. A second change within it goes
    unreported. For a few hundred steps after an alarm the threshold is somewhat higher.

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
        return self.warmup + ROUND

    @property
    def _memory(self) -> Array:
        return larger(self._first_wait + ROUND, MEMORY)

    @property
    def _habits(self) -> Habits:
        return Habits() if self.baseline is None else self.baseline.habits

    def start(self, example: Array, key: Array) -> Watch:
        zero, unknown = example, Normal.unknown(example)
        learned = Learning(
            zero, zero, zero + jnp.inf, Pair(zero, zero), zero, unknown.spread._replace(n=None)
        )
        return Watch(
            normal=unknown,
            learned=learned,
            wait=zero + self._first_wait,
            silent=jnp.asarray(True),
            ceiling=zero,
            caution=zero,
            margin=zero + jnp.inf,
            last=Pair(zero + jnp.finfo(real()).max / 4, zero),  # so that the first move is not the calmest
            totals=(zero,) * 4,
            lead=Lead(*[zero] * 6),
            one=zero + 1,
        )

    def _first(self, shape: tuple[int, ...], key: Array) -> Watch:
        empty = super()._first(shape, key)
        if self.baseline is None:
            return empty
        normal = jax.tree.map(lambda a: jnp.asarray(a, real()), self.baseline.normal)
        learned = empty.learned._replace(n=self._memory + 1)
        known = empty._replace(normal=normal, learned=learned, silent=False, margin=0, last=normal.level.mean)
        return select(normal.level.n > 0, known, empty)

    def _restart(self, memory: Watch, shape: tuple[int, ...], key: Array) -> Watch:
        return memory  # the next review sees to it

    def _fitted(self, reference: np.ndarray, blocks: np.ndarray) -> Self:
        baseline, warmup = fit(reference, np.asarray(self.allowance), blocks * np.ceil(self.warmup / blocks))
        return dataclasses.replace(self, baseline=baseline, warmup=warmup)  # type: ignore[arg-type]

    def update(self, memory: Watch, x: Pair) -> tuple[Watch, Signal]:
        normal, weight, once = memory.normal, self._habits.spread_weight, computed_once(memory.one)
        x = Pair(*map(once, x))
        deviation, move = once(x.minus(normal.level.mean)), once(jnp.abs(x.minus(memory.last)))
        z = larger(smaller(deviation / (normal.spread.scale + 1e-37), CLIP), -CLIP)
        added = gains(normal.spread, z, move, self.allowance, weight)
        totals = tuple(larger(total + gain, 0) for total, gain in zip(memory.totals, added, strict=True))
        chart, score = highest(totals)
        lead = extended(memory.lead, once(chart), z, deviation, move)
        drift = score > self.threshold + memory.margin
        signal = Signal(
            drift,
            False,
            jnp.where(memory.margin < jnp.inf, score, 0),
            describe(normal, lead, totals[2] / weight),
        )
        return memory._replace(
            learned=learn(memory.learned, x, move, once),
            margin=jnp.where(drift, jnp.inf, memory.margin),
            last=x,
            totals=totals,
            lead=lead,
        ), signal

    def _review(self, memory: Watch, due: Array) -> Watch:
        once, taken = computed_once(memory.one), jnp.where(due, ROUND, 0).astype(real())
        alarmed = once(due & ~memory.silent & (memory.margin == jnp.inf))
        wait = memory.wait - taken
        ending = once(memory.silent & (wait <= 0))
        # During a silence the sums go on, held below a ceiling: their fall is the evidence of a return.
        passed = once(due & memory.silent & ~ending & (highest(memory.totals)[1] < RETURNED * memory.ceiling))

        # Revising only after whole warm-ups keeps a part of a cycle from tilting the level.
        n = smaller(memory.learned.n + taken, self._memory + 1)
        learned = seeded(memory.learned._replace(n=n), due)
        revise = (wait <= 0) & (n <= self._memory) & ~alarmed
        normal, changed = revised(memory.normal, learned, self._habits, revise, once)
        caution = larger(memory.caution - CAUTION_DECAY * taken, 0)
        caution += CAUTION_PER_ALARM * alarmed + CAUTION_PER_CHANGE * (changed & ending)

        # An alarm soon after a silence that ended early shows that the change had not passed.
        raised = jnp.where(n < self.warmup, 0, larger(CEILING * self.threshold, LEAST_CEILING))
        ceiling = jnp.where(alarmed, raised, memory.ceiling)
        silent = alarmed | (memory.silent & ~passed & ~ending)
        most = once(jnp.where(ending, 0, jnp.where(due & (silent | passed), ceiling, jnp.inf)))
        leader = jnp.where(alarmed, memory.lead.chart, -1)
        anew = alarmed | passed
        return memory._replace(
            normal=normal,
            learned=select(anew, learned._replace(n=0, calmest=jnp.inf), learned),
            wait=jnp.where(anew, self._first_wait, jnp.where(wait <= 0, wait + self.warmup, wait)),
            silent=silent,
            ceiling=ceiling,
            caution=caution,
            margin=jnp.where(due, jnp.where(silent, jnp.inf, caution), memory.margin),
            totals=tuple(
                jnp.where(leader == i, most, smaller(total, most)) for i, total in enumerate(memory.totals)
            ),
            # The lead's sums were from the old normal.
            lead=memory.lead._replace(chart=jnp.where(changed | ending, 4, memory.lead.chart)),
        )
