"""The data that detectors are timed on, and a detector as a user would write it."""

import jax.numpy as jnp
import numpy as np

import jaxdrift as jd


def fleet(detector, steps, streams):
    """Streams that each change once, half way."""
    random, later = np.random.default_rng(0), (np.arange(steps) >= steps // 2)[:, None]
    if detector.values == "binary":
        return 1.0 * (
            random.random((steps, streams)) < np.where(later, random.uniform(0.05, 0.9, streams), 0.4)
        )
    return random.normal(later * random.normal(size=streams), 0.5)


class Cusum(jd.Detector):
    """A two-sided cumulative sum around the mean of the first observations."""

    threshold: float = jd.leaf(20.0, "(0, inf]")
    allowance: float = jd.leaf(0.5, "[0, inf)")
    warmup: int = jd.static(50, "[1, 1000000]")

    values = "relative"

    def start(self, example, key):
        return example, example, example, example

    def update(self, memory, x):
        n, mean, up, down = memory
        learning = n < self.warmup
        mean = jnp.where(learning, mean + (x - mean) / (n + 1), mean)
        up = jnp.where(learning, 0, jnp.maximum(up + x - mean - self.allowance, 0))
        down = jnp.where(learning, 0, jnp.maximum(down - x + mean - self.allowance, 0))
        score = jnp.maximum(up, down)
        return (n + learning, mean, up, down), jd.Signal(score > self.threshold, False, score)
