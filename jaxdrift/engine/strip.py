"""Letting a CPU kernel read some columns of a NumPy array where they lie."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdrift._core.precision import Pair, real

SPAN = 2**23  # numbers in every strip's `flat`; one length, so one kernel


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Strip:
    """Rows of `width` numbers in `flat`, `stride` apart.

    Gathering columns and splitting float64 on the host would take longer than a detector does.
    """

    flat: Any
    offset: Any
    stride: Any
    steps: int = dataclasses.field(metadata={"static": True})
    width: int = dataclasses.field(metadata={"static": True})

    def row(self, t: Array | int) -> Pair:
        dtype, start = real(), self.offset + t * self.stride
        with jax.enable_x64(True):
            values = lax.dynamic_slice(self.flat, [start], [self.width], allow_negative_indices=False)
            high = values.astype(dtype)
            if np.can_cast(values.dtype, dtype):
                return Pair(high, jnp.zeros_like(high))
            return Pair(high, (values - high.astype(values.dtype)).astype(dtype))


def strip_in_place(
    data: np.ndarray, first: int, stride: int, length: int, steps: int, width: int
) -> Strip | None:
    """A strip of `length` rows from element `first` of contiguous `data`, without a copy.

    JAX shares memory only from a 64-byte boundary, so near the two ends of `data` this may give None.
    """
    flat = data.reshape(-1)
    start = min(first, len(flat) - SPAN)
    start -= (flat.ctypes.data + start * flat.itemsize) % 64 // flat.itemsize
    if start < 0 or not flat.flags.aligned or first + (length - 1) * stride + width > start + SPAN:
        return None
    return Strip(flat[start : start + SPAN], np.int32(first - start), np.int32(stride), steps, width)
