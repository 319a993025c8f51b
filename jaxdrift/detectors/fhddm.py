"""The Fast Hoeffding Drift Detection Method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdrift._core.parameters import leaf, static
from jaxdrift.detectors.contract import Detector, Signal


class Bits(NamedTuple):
    words: tuple[Array, ...]  # a shift register, newest in the lowest bit
    filled: Array
    ones: tuple[Array, ...]  # per window
    most: tuple[Array, ...]


class FHDDM(Detector):
    """The share of ones in a sliding window against its best (Pesaranghader and Viktor, 2016).

    It alarms when the share falls below its largest value by more than
    sqrt(ln(1 / confidence_level) / (2 size)). The score is 2 size fall^2.

    **By default 1 is a correct prediction**, unlike the other error-rate detectors. River's
    documentation says that 1 is an error, but its code alarms on a fall in the ones, and this follows
    the code. For a stream where 1 is an error, give `mode="up"`.

    Args:
        sliding_window_size: Observations in the window.
        confidence_level: The level of the bound.
        short_window_size: Adds a second, shorter window that reacts sooner (the stacking form).
        mode: "down" alarms when ones become rarer, "up" when they become more common.

    Example:
        >>> import jaxdrift as jd
        >>> jd.run(jd.FHDDM(mode="up"), [0] * 100 + [1] * 50).drift.nonzero()[0].tolist()
        [126]
    """

    sliding_window_size: int = static(100, "[1, 8192]")
    confidence_level: float = leaf(1e-6, "(0, 1)")
    short_window_size: int | None = static(None, "[1, 8192]")
    mode: str = static("down", ("down", "up"))

    values = "binary"
    threshold_name = "confidence_level"
    threshold_direction = "below"

    def _check(self) -> None:
        if self.short_window_size is not None:
            self._require(lambda a, b: a <= b, "short_window_size", "at most", "sliding_window_size")

    @property
    def _sizes(self) -> list[int]:
        return [size for size in (self.sliding_window_size, self.short_window_size) if size is not None]

    def start(self, example: Array, key: Array) -> Bits:
        zeros = (jnp.int32(0),) * len(self._sizes)
        return Bits((jnp.uint32(0),) * -(-self.sliding_window_size // 32), jnp.int32(0), zeros, zeros)

    def update(self, memory: Bits, x: Array) -> tuple[Bits, Signal]:
        bit = x == (1 if self.mode == "down" else 0)
        carries = [bit.astype(jnp.uint32), *(word >> 31 for word in memory.words[:-1])]
        words = tuple(word << 1 | carry for word, carry in zip(memory.words, carries, strict=True))
        filled = jnp.minimum(memory.filled + 1, self.sliding_window_size)

        ones, most, score = [], [], jnp.zeros_like(x)
        for size, count, best in zip(self._sizes, memory.ones, memory.most, strict=True):
            leaving = memory.words[(size - 1) // 32] >> ((size - 1) % 32) & 1
            ones.append(count + bit - leaving.astype(jnp.int32))
            most.append(jnp.where(filled == self.sliding_window_size, jnp.maximum(best, ones[-1]), 0))
            fall = jnp.maximum(most[-1] - ones[-1], 0).astype(x.dtype)
            score = jnp.maximum(score, 2 / size * fall**2)
        drift = score > -jnp.log(self.confidence_level)
        return Bits(words, filled, tuple(ones), tuple(most)), Signal(drift, False, score)
