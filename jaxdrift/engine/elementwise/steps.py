"""A detector's first state and its step, as programs."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdrift._core.precision import Pair, real
from jaxdrift.detectors.contract import COUNT_LIMIT, Detector, State
from jaxdrift.detectors.interface import advance, advance_block, is_present, stride_of
from jaxdrift.engine.elementwise.graph import Unsupported, needed
from jaxdrift.engine.elementwise.program import Program, places, program_of
from jaxdrift.engine.fleet import leaf_shapes, state_shapes


def counted_step(detector: Detector, state: State, x: Pair) -> tuple[State, dict[str, Any]]:
    """The contract's step with both counters kept. The outputs are the signal's fields, and "present"."""
    after, signal = advance(detector, state, x)
    present = is_present(detector, x.high)
    seen, skipped = (
        jnp.where(counts & (total < COUNT_LIMIT), total + 1, total)
        for counts, total in ((present, state.seen), (~present, state.skipped))
    )
    return after._replace(seen=seen, skipped=skipped), signal._asdict() | {"present": present}


def _start(parameters: tuple[Detector, Any], state: State, x: Pair) -> tuple[State, dict[str, Any]]:
    return parameters[0].init(key=parameters[1]), {}


@functools.lru_cache(256)
def _programs(structure: Any, dtype: Any) -> tuple[Program, Program] | str:
    detector = leaf_shapes(structure)
    if detector.observation_ndim:
        return "its observations are not single numbers"
    if stride_of(detector):
        return "it tests blocks of observations"
    state, key = state_shapes(detector, ()), jax.ShapeDtypeStruct((2,), np.uint32)
    try:
        step = program_of(counted_step, detector, state)
        start = program_of(_start, (detector, key), state)
        needed(start.operations, places(start.next_carry))
    except Unsupported as error:
        return str(error)
    return start, step


def _block_step(detector: Detector, state: State, block: Pair) -> tuple[State, dict[str, Any]]:
    after, signal = advance_block(detector, state, block, jnp.isfinite(block.high[0]))
    return after, signal._asdict()


@functools.lru_cache(64)
def _block_program(structure: Any, fields: tuple[str, ...], dtype: Any) -> Program | None:
    detector = leaf_shapes(structure)
    stride = stride_of(detector)
    if detector.observation_ndim or not stride or detector.values == "binary":
        return None
    block = jax.ShapeDtypeStruct((stride,), dtype)
    try:
        state = state_shapes(detector, ())._replace(pending=None)
        step = program_of(_block_step, detector, state, x=Pair(block, block))
        needed(step.operations, places([step.next_carry, *(step.outputs[name] for name in fields)]))
    except Unsupported:
        return None
    return None if any(leaf.ndim for name in fields for leaf in jax.tree.leaves(step.outputs[name])) else step


def block_program_of(detector: Detector, fields: tuple[str, ...]) -> Program | None:
    """For a detector of numbers that tests once a block, the step that takes a block, if that is elementwise.

    A block that begins with NaN is skipped.
    """
    return _block_program(jax.tree.structure(detector), tuple(sorted({"drift", *fields})), real())


def programs_of(detector: Detector) -> tuple[Program, Program]:
    """The programs that start a stream and that step it, for a detector that is elementwise."""
    programs = _programs(jax.tree.structure(detector), real())
    assert not isinstance(programs, str), programs
    return programs


def obstacle(detector: Detector, fields: tuple[str, ...]) -> str | None:
    """Why the detector's step, with these fields of its signal, is not elementwise. None if it is."""
    return _obstacle(jax.tree.structure(detector), fields, real())


@functools.lru_cache(256)
def _obstacle(structure: Any, fields: tuple[str, ...], dtype: Any) -> str | None:
    programs = _programs(structure, dtype)
    if isinstance(programs, str):
        return programs
    step = programs[1]
    try:
        needed(step.operations, places([step.next_carry, *(step.outputs[name] for name in fields)]))
    except Unsupported as error:
        return str(error)
    return None
