"""The two drift detection methods on Hoeffding's bounds (Frias-Blanco et al., 2015)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdrift._core.control import select
from jaxdrift._core.parameters import leaf, static
from jaxdrift.detectors.contract import Detector, Signal
from jaxdrift.detectors.tally import Tally


class _HDDM(Detector):
    drift_confidence: float = leaf(0.001, "(0, 1)")
    warning_confidence: float = leaf(0.005, "(0, 1)")

    values = "binary"
    threshold_name = "drift_confidence"
    threshold_direction = "below"

    def _signal(self, scores: list[Array], factor: float) -> Signal:
        """The verdict on each direction's score, which its bound holds below ln(factor / confidence)."""
        drifts = [score > jnp.log(factor / self.drift_confidence) for score in scores]
        warnings = [score > jnp.log(factor / self.warning_confidence) for score in scores]
        warning = (warnings[0] & ~drifts[0]) | (warnings[-1] & ~drifts[-1])
        return Signal(drifts[0] | drifts[-1], warning, jnp.maximum(scores[0], scores[-1]))


class Cut(NamedTuple):
    n: Array
    mean: Array
    bound: Array


class Averages(NamedTuple):
    tally: Tally
    cuts: tuple[Cut, ...]  # for a rise, then for a fall


class HDDMA(_HDDM):
    """The mean so far against the mean up to a cut, by Hoeffding's inequality. 1 is an error.

    The cut is where the mean's upper bound was least. With n observations, c of them before the cut,
    the score is 2 rise^2 c n / (n - c), and it alarms above ln(2 / drift_confidence). The factor 2 is
    river's, which uses it for the one-sided test too.

    Args:
        drift_confidence: The level of the alarm.
        warning_confidence: The level of the warning.
        two_sided_test: Also alarm when the mean falls.

    Example:
        >>> import jaxdrift as jd
        >>> jd.run(jd.HDDMA(), [0] * 100 + [1] * 50).drift.nonzero()[0].tolist()
        [103]
    """

    two_sided_test: bool = static(False, (False, True))

    def start(self, example: Array, key: Array) -> Averages:
        return Averages(
            Tally.empty(), (Cut(example, example, example + jnp.inf),) * (1 + self.two_sided_test)
        )

    def update(self, memory: Averages, x: Array) -> tuple[Averages, Signal]:
        tally = memory.tally.add(x)
        n = tally.n
        margin = jnp.sqrt(-jnp.log(self.drift_confidence) / (2 * n))
        cuts, scores = [], []
        for sign, cut in zip((1, -1), memory.cuts, strict=False):
            mean = sign * tally.rate
            moved = (mean + margin <= cut.bound) | (n < cut.n)  # n falls when the tally halves
            cut = select(moved, Cut(n, mean, mean + margin), cut)
            rise = jnp.where(moved, 0, jnp.maximum(mean - cut.mean, 0))
            cuts.append(cut)
            scores.append(2 * rise**2 * cut.n * n / jnp.maximum(n - cut.n, 1))
        return Averages(tally, tuple(cuts)), self._signal(scores, 2)


class Weighted(NamedTuple):
    """An exponentially weighted mean, and the sum of its squared weights (0 while it is empty)."""

    mean: Array
    squares: Array

    def add(self, x: Array, rate: float) -> "Weighted":
        empty = self.squares == 0
        mean = jnp.where(empty, x, rate * x + (1 - rate) * self.mean)
        return Weighted(mean, rate**2 + (1 - rate) ** 2 * jnp.where(empty, 1, self.squares))


class WeightedCut(NamedTuple):
    bound: Array
    before: Weighted
    after: Weighted


class WeightedAverages(NamedTuple):
    total: Weighted
    cuts: tuple[WeightedCut, ...]


class HDDMW(_HDDM):
    """Weighted means before and after a cut, by McDiarmid's inequality. 1 is an error.

    The cut is where the weighted mean's upper bound was least. The score is 2 rise^2 over the sum of
    the squared weights of both sides, and it alarms above ln(1 / drift_confidence). As in river, a
    weighted mean starts at its first value, while its squared weights count that value as a second.

    Args:
        drift_confidence: The level of the alarm.
        warning_confidence: The level of the warning.
        lambda_val: The weight of the newest observation.
        two_sided_test: Also alarm when the mean falls.

    Example:
        >>> import jaxdrift as jd
        >>> jd.run(jd.HDDMW(), [0] * 100 + [1] * 50).drift.nonzero()[0].tolist()
        [113]
    """

    lambda_val: float = leaf(0.05, "(0, 1]")
    two_sided_test: bool = static(False, (False, True))

    def start(self, example: Array, key: Array) -> WeightedAverages:
        empty = Weighted(example, example)
        return WeightedAverages(
            empty, (WeightedCut(example + jnp.inf, empty, empty),) * (1 + self.two_sided_test)
        )

    def update(self, memory: WeightedAverages, x: Array) -> tuple[WeightedAverages, Signal]:
        total = memory.total.add(x, self.lambda_val)
        margin = jnp.sqrt(total.squares * -jnp.log(self.drift_confidence) / 2)
        empty = Weighted(jnp.zeros_like(x), jnp.zeros_like(x))
        cuts, scores = [], []
        for sign, cut in zip((1, -1), memory.cuts, strict=False):
            bound = sign * total.mean + margin
            kept = cut._replace(after=cut.after.add(x, self.lambda_val))
            cut = select(bound < cut.bound, WeightedCut(bound, total, empty), kept)
            rise = jnp.where(
                cut.after.squares > 0, jnp.maximum(sign * (cut.after.mean - cut.before.mean), 0), 0
            )
            cuts.append(cut)
            scores.append(2 * rise**2 / (cut.before.squares + cut.after.squares))
        return WeightedAverages(total, tuple(cuts)), self._signal(scores, 1)
