"""The Drift Detection Method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdrift._core.parameters import leaf
from jaxdrift.detectors.contract import Detector, Signal
from jaxdrift.detectors.tally import Tally


class Best(NamedTuple):
    tally: Tally
    p_min: Array
    s_min: Array


class DDM(Detector):
    """A classifier's error rate against the best that it has had (Gama et al., 2004). 1 is an error.

    With error rate p and s = sqrt(p (1 - p) / n), it remembers the pair with the least p + s. It warns
    when p + s > p_min + warning_level s_min, and alarms likewise at `out_control_level`. Comparisons are
    strict, as in river. The score is (p + s - p_min) / s_min.

    After 31 correct predictions s_min is 0, so the first error is an alarm. That is the published
    behaviour, and it ruins DDM for accurate models: `min_errors=30` avoids it.

    Args:
        min_num_instances: Tests start once there are more observations than this.
        warning_level: Deviations that open the warning zone.
        out_control_level: Deviations that raise the alarm.
        min_errors: Tests also wait for this many errors.

    Example:
        >>> import jaxdrift as jd
        >>> errors = [0] * 50 + [1] + [0] * 50
        >>> [int(jd.run(jd.DDM(min_errors=m), errors).drift.sum()) for m in (0, 30)]
        [1, 0]
    """

    min_num_instances: int = leaf(30, "[0, inf)")
    warning_level: float = leaf(2.0, "(0, inf]")
    out_control_level: float = leaf(3.0, "(0, inf]")
    min_errors: int = leaf(0, "[0, inf)")

    values = "binary"
    threshold_name = "out_control_level"

    def start(self, example: Array, key: Array) -> Best:
        return Best(Tally.empty(), example + jnp.inf, example)

    def update(self, memory: Best, x: Array) -> tuple[Best, Signal]:
        tally = memory.tally.add(x)
        p = tally.rate
        s = jnp.sqrt(p * (1 - p) / tally.n)
        testing = (tally.n > self.min_num_instances) & (tally.errors >= self.min_errors)

        best = testing & (p + s <= memory.p_min + memory.s_min)
        p_min = jnp.where(best, p, memory.p_min)
        s_min = jnp.where(best, s, memory.s_min)

        drift = p + s > p_min + self.out_control_level * s_min
        warning = (p + s > p_min + self.warning_level * s_min) & ~drift
        score = jnp.where(p + s > p_min, (p + s - p_min) / s_min, 0)
        return Best(tally, p_min, s_min), Signal(drift, warning, score)
