"""The one use of an XLA attribute that is not a stable interface.

XLA's CPU runtime dispatches each fused operation of each step by itself, which costs more than a small
detector's arithmetic. The attribute has a whole loop compiled into one machine function. Only detectors
of single numbers that are not elementwise need it. Without it they give the same alarms, more slowly.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from jaxdrift.detectors.contract import Detector
from jaxdrift.engine.scan.loop import Looping

_TESTED = jax.__version_info__[:2] <= (0, 12)


def suits_one_call(detector: Detector) -> bool:
    """Such a loop must not sort, scatter, branch or multiply matrices, and a user's own may hold anything."""
    return _TESTED and not detector.observation_ndim and type(detector).__module__.startswith("jaxdrift.")


def compiled_for_cpu(function: Callable[..., Any], one_call: bool) -> Callable[..., Any]:
    """`function(looping, *arguments)` jitted, as a function of the arguments."""

    def whole(*arguments: Any) -> Any:
        readings = []

        def call(loop: Callable[..., Any], *inputs: Any) -> Any:
            # XLA aborts on an unused argument of such a call, so a second result reads them all.
            def marked(*inputs: Any) -> tuple[Any, Any]:
                return loop(*inputs), sum(
                    a[(0,) * a.ndim].astype(np.float32) for a in jax.tree.leaves(inputs)
                )

            result = set_xla_metadata(jax.jit(marked)(*inputs), xla_cpu_small_call="true", inlineable="false")
            readings.append(result[1])
            return result[0]

        return function(Looping(True, call) if one_call else Looping(True), *arguments), readings

    # XLA stops at 256-bit vectors unless asked, and such a call cannot hold calls to libraries.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_experimental_ynn_fusion_type": ""}
    jitted = jax.jit(whole, compiler_options=options if one_call else {})
    return lambda *arguments: jitted(*arguments)[0]
