"""The test for sudden changes, which runs beside the detector.

A detector of drift clips each row's evidence, so a huge change is no quicker to alarm than a moderate one. This
test alarms in two cases: three rows in a row lie far beyond anything in the reference, or a stream that is never
negative falls to almost nothing. It measures from a level and a noise of its own, which follow the stream, so
that no earlier change makes it deaf.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdrift._core import trees
from jaxdrift._core.control import larger, select, smaller
from jaxdrift.baseline.cycles import LEAST_NOISE
from jaxdrift.baseline.expectation import IDLE, Traits
from jaxdrift.baseline.noise import LEAST_DEVIATION
from jaxdrift.engine.native.machine import Machine

SHARE = 0.1  # of the false alarms asked for. The detector has the rest.
RUN = 3  # rows in a row; fewer are a spike
FAR = 6.0  # deviations, at the least
MARGIN = 1.5  # times the furthest that the reference went, at the least
OUTAGE = 0.2  # of the expected value: a row below this is evidence of an outage. A holiday seldom is.
MOST_EVIDENCE = 25.0  # from one row, as a log likelihood ratio
LEAST_THRESHOLD = 45.0  # for that evidence, so that an outage takes two rows
SUSPECT = 5.0  # evidence beyond which the level and the noise wait, so as not to learn the outage
LEVEL_RATE = 0.02  # at which the level follows the stream, per row
NOISE_RATE = 1.05  # the factor by which the noise follows it
CLIP = 3.0  # deviations that one row counts for in the level
QUARTILE = 0.6745  # the median size of a Gaussian deviate
FEWEST_ROWS = 10  # in a reference

RISE, FALL, RETURN = 1, 2, 3


class Limits(NamedTuple):
    """From the reference. The blank ones never alarm."""

    level: Any = 0.0
    per_level: Any = 0.0  # 1 / level if changes are proportional, or else 0
    scale: Any = 1.0
    far: Any = np.inf  # in deviations
    threshold: Any = np.inf  # of the evidence for an outage
    run: Any = float(RUN)  # far rows in a row that make an alarm


class Stretch(NamedTuple):
    """Consecutive rows that point one way."""

    rows: Any = 0.0
    departure: Any = 0.0  # their sum
    weight: Any = 0.0

    def extended(self, departure: Any, weight: Any) -> "Stretch":
        return Stretch(self.rows + 1, self.departure + departure, self.weight + weight)


class Memory(NamedTuple):
    offset: Any = 0.0  # of the stream's present level from the baseline's
    former: Any = np.nan  # the offset before the latest alarm, until the stream returns to it
    back: Any = 0.0  # rows in a row that were nearer to `former`
    noise: Any = 0.0  # a running deviation, which counts where it is above the baseline's
    last: Any = 0.0  # the previous departure
    far: Stretch = Stretch()
    low: Stretch = Stretch()
    evidence: Any = 0.0  # of an outage: a cumulative sum, held at 0 or above


class Sudden(NamedTuple):
    limits: Limits = Limits()
    memory: Memory = Memory()


class Output(NamedTuple):
    happened: Any
    event: Any  # RISE, FALL or RETURN
    age: Any  # rows since it began
    deviations: Any
    evidence: Any


def step(state: Sudden, inputs: Any) -> tuple[Sudden, Output]:
    """One observation without its trend, given the profile there and its noise, less 1."""
    limits, old = state
    x, profile, noise = inputs
    weight = larger(1 + profile * limits.per_level, IDLE)
    usual = limits.level + profile
    expected = usual + old.offset * weight
    departure = x - expected
    roughness = larger(1 + noise, LEAST_NOISE)
    deviation = larger(old.noise, limits.scale) * roughness
    deviations = departure / deviation
    busy = weight > IDLE

    is_far = jnp.abs(deviations) > limits.far
    continued = select(departure * old.far.departure > 0, old.far, Stretch())
    far = select(is_far, continued.extended(departure, weight), Stretch())

    # Close to the log likelihood ratio of a fall to almost nothing, for counts whose square roots are Gaussian.
    gain = 2 * (expected - larger(x, 0) / OUTAGE) / deviation * (usual / deviation)
    gain = jnp.where(busy & (usual > 0), smaller(gain, MOST_EVIDENCE), 0)
    evidence = larger(old.evidence + gain, 0)
    low = select(evidence > 0, old.low.extended(departure, weight), Stretch())

    nearer = jnp.abs(x - usual - old.former * weight) < jnp.abs(departure)
    back = jnp.where(busy, jnp.where(nearer, old.back + 1, 0), old.back)
    wider = jnp.abs(departure) > QUARTILE * deviation
    offset = old.offset + LEVEL_RATE * larger(smaller(deviations, CLIP), -CLIP) * deviation
    running = larger(old.noise, limits.scale) * jnp.where(wider, NOISE_RATE, 1 / NOISE_RATE)
    suspect = evidence > SUSPECT
    followed = Memory(
        offset=jnp.where(suspect, old.offset, offset),
        former=old.former,
        back=back,
        noise=jnp.where(suspect, old.noise, running),
        last=departure,
        far=far,
        low=low,
        evidence=evidence,
    )

    stepped = far.rows >= limits.run
    alarmed = stepped | (evidence > limits.threshold)
    returned = (back >= RUN) & ~alarmed
    stretch = select(stepped, far, low)
    # A stream that has become rougher would otherwise alarm again and again while its noise caught up.
    latest_move = jnp.where(stepped & (far.rows > 1), jnp.abs(departure - old.last) / roughness, 0)
    moved = Memory(
        offset=old.offset + stretch.departure / stretch.weight,
        former=old.offset,
        noise=larger(old.noise, latest_move),
    )
    new = select(alarmed, moved, select(returned, Memory(offset=old.former, noise=old.noise), followed))

    present = jnp.isfinite(x)
    event = jnp.where(returned, RETURN, jnp.where(stretch.departure > 0, RISE, FALL))
    output = Output(present & (alarmed | returned), event, stretch.rows, deviations, evidence)
    return Sudden(limits, select(present, new, old)), output


def fit_sudden(
    values: np.ndarray,
    profile: np.ndarray,
    noise: np.ndarray,
    gain: np.ndarray,
    traits: Traits,
    run_length: Any,
) -> Sudden:
    """Set the limits by running the test over each stream's reference, `values` (streams, rows).

    Args:
        profile: At each row, as predicted from the other rows. It and `noise` broadcast to `values`.
        gain: As in `Adjustment`.
        run_length: Observations between this test's false alarms.
    """
    count, rows = values.shape
    state = trees.filled(count, Sudden())
    if rows < FEWEST_ROWS:
        return state
    level = traits.usual.level
    scale = np.maximum(traits.usual.scale / gain, LEAST_DEVIATION * np.abs(level)) + 1e-150
    per_level = 1 / np.where(traits.proportional, level, np.inf)
    limits = state.limits._replace(
        level=level, per_level=per_level, scale=scale, run=np.full(count, float(RUN))
    )

    machine = Machine(step, Sudden(limits, state.memory), 3)
    deviations = np.empty((rows, count))
    evidence = np.zeros(count)
    for part, outputs in machine.run([values.T, profile.T, noise.T]):
        output = Output(*outputs)
        deviations[part] = output.deviations
        evidence = np.maximum(evidence, output.evidence.max(axis=0))

    runs = np.stack([deviations[lag : rows - RUN + 1 + lag] for lag in range(RUN)])
    furthest = np.maximum(runs.min(axis=0), -runs.max(axis=0)).max(axis=0)
    # Spikes that came one by one in the reference will come three in a row by chance, if they are common enough.
    ranks = (rows * np.broadcast_to(run_length, count) ** (-1 / RUN)).astype(int)
    common = np.sort(np.abs(deviations), axis=0)[rows - 1 - ranks, np.arange(count)]
    # With an exponential tail, the highest of n values grows as log n.
    margin = np.maximum(MARGIN, np.log(run_length) / np.log(rows))
    least = FAR * (1 + FEWEST_ROWS / rows)  # a short reference may have been calm by chance
    limits = limits._replace(
        far=np.maximum(least, np.maximum(margin * furthest, MARGIN * common)),
        threshold=np.where(values.min(axis=1) >= 0, np.maximum(LEAST_THRESHOLD, margin * evidence), np.inf),
    )
    return Sudden(limits, state.memory._replace(offset=machine.carry.memory.offset.copy()))
