"""The default detector: lasting changes of level or spread."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdrift._core.control import larger, select, smaller
from jaxdrift._core.parameters import leaf
from jaxdrift._core.precision import Pair, real
from jaxdrift.detectors.contract import Detector, Gains, Signal
from jaxdrift.detectors.level_spread.baseline import CLIP, Baseline, Fitted, Level, Tolerances, gains
from jaxdrift.detectors.level_spread.fit import fit
from jaxdrift.detectors.level_spread.learning import MEMORY, Estimates, learn, revised, seeded
from jaxdrift.detectors.level_spread.second_step import SecondStep, as_excursion, checked
from jaxdrift.detectors.level_spread.sums import Excursion, describe, extended, highest

ROUND = 8  # the baseline is updated, and a cooldown starts or ends, once in this many observations
# After an alarm the threshold is raised for a while, and more if the baseline is new, and so ill known.
# A stream that keeps switching then gives a few alarms instead of one at every switch.
PENALTY_PER_ALARM, PENALTY_PER_CHANGE, PENALTY_DECAY = 8.0, 16.0, 0.025
# A change has passed when every sum has fallen from its ceiling to this share of it. The fall must exceed
# the threshold, which a cycle's trough alone can give, and be too large for chance at a low threshold.
CEILING, LEAST_CEILING, RETURNED = 1.4, 15.0, 0.1


class Memory(NamedTuple):
    baseline: Baseline  # what the sums measure from
    estimates: Estimates
    phase: Array  # observations in this round
    wait: Array  # observations until `baseline` is next revised
    cooldown: Array
    ceiling: Array  # of the sums during a cooldown; 0 if the cooldown may not end early
    penalty: Array
    margin: Array  # over the threshold: the penalty, or infinity from an alarm to the end of its cooldown
    last: Pair
    sums: tuple[Array, ...]  # as in CHANGES
    excursion: Excursion
    step: SecondStep


class LevelSpread(Detector):
    """Four cumulative sums, for a rise or a fall of the level or of the spread.

    The level sums add z - allowance and -z - allowance, where z is the standardised observation clipped
    to +-3. The spread sums do likewise with u = move / (move + typical move), a move being the absolute
    difference of consecutive observations. Both are bounded and free of units, so a lone spike does
    little, and 0/1 streams, counts and mostly-zero streams need no special care. The score is the
    largest sum.

    It learns a baseline from the reference when it is calibrated, and otherwise from its first `warmup`
    observations. An alarm starts a cooldown of `warmup` observations and up to 22 more, whose level and
    spread become the baseline if they differ from the old ones beyond chance. If the stream plainly returns to
    the old baseline sooner, the cooldown ends then. Within it, only a further step of 6 deviations or more
    raises an alarm. For a few hundred steps after an alarm the threshold is somewhat higher.

    At an alarm, `signal.detail` holds "change" (0 level up, 1 level down, 2 spread up, 3 spread down);
    "before" and "after", the level or the mean move, each to be added to "origin" in float64; "size", in
    deviations or, for a spread, in doublings; and "age", about how many observations the change spans.

    Args:
        threshold: The alarm level, in deviations summed. `calibrate` sets it for each stream.
        allowance: Changes of level below this many deviations are ignored.
        warmup: Observations to learn from, besides 8 that fix a first scale. `calibrate` raises it to a
            whole number of the stream's cycles.
        baseline: What `calibrate` learned from the reference. Not for setting by hand.
        burst: Up to this many observations in a row beyond 3 deviations count as one. The default
            `Monitor` takes 6.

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
    baseline: Fitted | None = dataclasses.field(default=None, repr=False)
    burst: int = leaf(0, "[0, 1000000]")

    _takes_pairs = True
    _least_threshold = 3.5  # above what one spike adds to a sum in a stream that is not mostly constant
    # By brute force: now and then an alarm leaves a baseline that is learned from few rows.
    _alarms_per_peak = 1.2

    @property
    def _first_wait(self) -> Any:
        return self.warmup + ROUND

    @property
    def _memory(self) -> Array:
        return larger(self._first_wait + ROUND, MEMORY)

    @property
    def _tolerances(self) -> Tolerances:
        return Tolerances() if self.baseline is None else self.baseline.tolerances

    def start(self, example: Array, key: Array) -> Memory:
        zero, unknown = example, Baseline.unknown(example)
        return Memory(
            baseline=unknown,
            estimates=Estimates(
                zero, zero, zero + jnp.inf, Pair(zero, zero), zero, unknown.spread._replace(n=None)
            ),
            phase=jnp.int32(0),
            wait=zero + self._first_wait,
            cooldown=jnp.asarray(True),
            ceiling=zero,
            penalty=zero,
            margin=zero + jnp.inf,
            last=Pair(zero + jnp.finfo(real()).max / 4, zero),  # so that the first move is not the least
            sums=(zero,) * 4,
            excursion=Excursion(*[zero] * 6),
            step=SecondStep(zero, zero + jnp.inf, zero),
        )

    def _first(self, shape: tuple[int, ...], key: Array) -> Memory:
        empty = super()._first(shape, key)
        if self.baseline is None:
            return empty
        baseline = jax.tree.map(lambda a: jnp.asarray(a, real()), self.baseline.initial)
        estimates = empty.estimates._replace(n=self._memory + 1)
        known = empty._replace(
            baseline=baseline, estimates=estimates, cooldown=False, margin=0, last=baseline.level.mean
        )
        return select(baseline.level.n > 0, known, empty)

    def _restart(self, memory: Memory, shape: tuple[int, ...], key: Array) -> Memory:
        return memory  # the cooldown takes the place of a restart

    def _fitted(self, reference: np.ndarray, blocks: np.ndarray) -> Self:
        return self._fitted_to_residuals(reference, blocks, np.zeros(len(reference), bool))

    def _fitted_to_residuals(self, reference: np.ndarray, blocks: np.ndarray, where: np.ndarray) -> Self:
        # A change by some share hardly shows in a cycle's quiet hours, so its mean over a cycle is smaller.
        allowance = np.where(where, 0.8, 1) * np.asarray(self.allowance)
        baseline, warmup = fit(reference, allowance, blocks * np.ceil(self.warmup / blocks), where)
        return dataclasses.replace(self, allowance=allowance, baseline=baseline, warmup=warmup)  # type: ignore[arg-type]

    def _tolerating(self, size: np.ndarray, steps: np.ndarray) -> Self:
        assert self.baseline is not None
        wanted = np.minimum(size / (self.baseline.initial.spread.scale + 1e-37), CLIP / 2)
        allowance, tolerances = np.maximum(self.allowance, wanted), self.baseline.tolerances
        # A larger allowance also slows the alarm for a large change; a lower threshold makes up part of that.
        threshold = self.threshold * np.sqrt((CLIP - allowance) / (CLIP - self.allowance))
        # Noise strays from its profile too.
        tolerances = tolerances._replace(spread_weight=tolerances.spread_weight * np.where(size > 0, 0.4, 1))
        return dataclasses.replace(
            self,
            allowance=allowance,
            threshold=np.maximum(threshold, steps * np.minimum(wanted, 1)),
            baseline=self.baseline._replace(tolerances=tolerances),
        )

    def _gains(self, x: Pair, last: Pair) -> Gains:
        assert self.baseline is not None
        level, spread = self.baseline.initial
        z = (x.minus(level.mean) / (spread.scale + 1e-37)).clip(-CLIP, CLIP)
        added = gains(spread, z, abs(x.minus(last)), self.allowance, self._tolerances.spread_weight)
        return Gains(added, abs(z) >= CLIP, self.burst)

    def update(self, memory: Memory, x: Pair) -> tuple[Memory, Signal]:
        baseline, weight = memory.baseline, self._tolerances.spread_weight
        deviation, move = x.minus(baseline.level.mean), jnp.abs(x.minus(memory.last))
        z = larger(smaller(deviation / (baseline.spread.scale + 1e-37), CLIP), -CLIP)
        added = gains(baseline.spread, z, move, self.allowance, weight)
        streak = memory.excursion.streak
        in_burst = (jnp.abs(z) >= CLIP) & (streak > 0) & (streak < self.burst)
        sums = tuple(
            jnp.where(in_burst, total, larger(total + gain, 0))
            for total, gain in zip(memory.sums, added, strict=True)
        )
        chart, score = highest(sums)
        drift = score > self.threshold + memory.margin

        excursion = extended(memory.excursion, chart, z, deviation, move)
        detail = describe(baseline, excursion, sums[2] / weight)
        signal = Signal(drift, False, jnp.where(memory.margin < jnp.inf, score, 0), detail)
        memory = memory._replace(
            estimates=learn(memory.estimates, x, move),
            phase=memory.phase + 1,
            margin=jnp.where(drift, jnp.inf, memory.margin),
            last=x,
            sums=sums,
            excursion=excursion,
        )
        return memory, signal

    def _between_steps(self, memory: Memory) -> Memory:
        return lax.cond(memory.phase == ROUND, self._end_round, lambda same: same, memory)

    def _end_round(self, memory: Memory) -> Memory:
        """Start or end a cooldown, and revise the baseline if that is due."""
        old, alarmed = memory, ~memory.cooldown & (memory.margin == jnp.inf)
        wait = memory.wait - ROUND
        ending = memory.cooldown & (wait <= 0)
        # During a cooldown the sums go on, held below a ceiling: their fall is the evidence of a return.
        passed = memory.cooldown & ~ending & (highest(memory.sums)[1] < RETURNED * memory.ceiling)

        # Revising only after whole warm-ups keeps a part of a cycle from tilting the level.
        n = smaller(memory.estimates.n + ROUND, self._memory + 1)
        estimates = seeded(memory.estimates._replace(n=n))
        revise = (wait <= 0) & (n <= self._memory) & ~alarmed
        baseline, changed = revised(memory.baseline, estimates, self._tolerances, revise)
        penalty = larger(memory.penalty - PENALTY_DECAY * ROUND, 0)
        penalty += PENALTY_PER_ALARM * alarmed + PENALTY_PER_CHANGE * (changed & ending)

        # An alarm soon after a cooldown that ended early shows that the change had not passed.
        raised = jnp.where(n < self.warmup, 0, larger(CEILING * self.threshold, LEAST_CEILING))
        ceiling = jnp.where(alarmed, raised, memory.ceiling)
        cooldown = alarmed | (memory.cooldown & ~passed & ~ending)
        most = jnp.where(ending, 0, jnp.where(cooldown | passed, ceiling, jnp.inf))
        leader = jnp.where(alarmed, memory.excursion.chart, -1)
        anew = alarmed | passed
        memory = memory._replace(
            baseline=baseline,
            estimates=select(anew, estimates._replace(n=0, least_move=jnp.inf), estimates),
            phase=jnp.int32(0),
            wait=jnp.where(anew, self._first_wait, jnp.where(wait <= 0, wait + self.warmup, wait)),
            cooldown=cooldown,
            ceiling=ceiling,
            penalty=penalty,
            margin=jnp.where(cooldown, jnp.inf, penalty),
            sums=tuple(
                jnp.where(leader == i, most, smaller(total, most)) for i, total in enumerate(memory.sums)
            ),
            # The excursion was measured from the old baseline.
            excursion=memory.excursion._replace(chart=jnp.where(changed | ending, 4, memory.excursion.chart)),
        )
        step, stepped = checked(
            old.step, old.baseline, estimates, old.excursion, old.last, alarmed, old.cooldown
        )
        # The level that the step left becomes the baseline's, and the next observation raises the alarm.
        level = Level(
            old.estimates.n,
            old.baseline.level.mean._replace(low=old.baseline.level.mean.low + old.step.level),
        )
        excursion = as_excursion(old.step, old.baseline, old.last, ROUND)
        raising = memory._replace(
            baseline=old.baseline._replace(level=level),
            cooldown=jnp.asarray(False),
            margin=jnp.full_like(penalty, -jnp.inf),
            sums=tuple(jnp.where(excursion.chart == i, LEAST_CEILING, 0) for i in range(4)),
            excursion=excursion,
        )
        return select(stepped, raising, memory)._replace(step=step)
