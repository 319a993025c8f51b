"""Any small recurrence over a fleet, in float64, as a native loop on the host."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdrift.engine.elementwise.program import Program, places, program_of
from jaxdrift.engine.native import compiler
from jaxdrift.engine.native.loop import Interface
from jaxdrift.engine.native.streams import WIDEST, Streams, address

PIECE = 2**16  # numbers in one call, so that the buffers stay in the cache

# From a stream's carry and a step's inputs, to the next carry and the outputs.
Recurrence = Callable[[Any, Any], tuple[Any, Any]]


@functools.cache
def _program(step: Recurrence, carry: Any, inputs: int) -> Program:
    with jax.enable_x64(True):
        number = jax.ShapeDtypeStruct((), np.float64)
        shapes = jax.tree.unflatten(carry, [number] * carry.num_leaves)
        return program_of(lambda _, state, x: step(state, x), (), shapes, x=(number,) * inputs)


class _Buffers(NamedTuple):
    steps: int
    kernel: compiler.Kernel
    table: list[int]  # their addresses, as the kernel takes them
    inputs: list[np.ndarray]
    outputs: list[np.ndarray]


class Machine:
    """A recurrence and each stream's carry, which is a pytree of arrays (streams,).

    Args:
        step: Its outputs are a tuple. A step whose first input is NaN must change nothing.
        inputs: How many numbers a step takes.
        rare: The first output is a flag, and the others hold only where it is true.

    Attributes:
        carry: A copy of the one given, which every step changes in place. It may be written to between runs.
    """

    def __init__(self, step: Recurrence, carry: Any, inputs: int, rare: bool = False) -> None:
        self.step = step
        self.inputs = inputs
        self.rare = rare
        self.count = len(jax.tree.leaves(carry)[0])
        self._program = _program(step, jax.tree.structure(carry), inputs)
        self._streams = Streams(self._program, (), self.count)
        self._streams.set_carry(carry)
        self.carry = self._streams.carry
        self._lanes = 1 if self.count < 4 else compiler.host().floats_in_register
        self._width = -(-self.count // self._lanes) * self._lanes
        self._buffers: _Buffers | None = None

    def run(self, inputs: Sequence[np.ndarray]) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """Take the steps of `inputs`, which broadcast to the first's (steps, streams), some at a time.

        Yields the steps and their outputs, in buffers that the next steps overwrite.
        """
        total = len(inputs[0])
        longest = min(total, max(8, PIECE // max(self.count, WIDEST // 8)))
        if self._buffers is None or self._buffers.steps < longest:
            self._buffers = self._allocate(longest)
        buffers = self._buffers
        for first in range(0, total, longest or 1):
            steps = min(longest, total - first)
            rows = slice(first, first + steps)
            for buffer, values in zip(buffers.inputs, inputs, strict=True):
                buffer[:steps] = values[rows] if len(values) > 1 else values
            if self.rare:
                buffers.outputs[0][:steps] = False
            self._streams.call(buffers.kernel, buffers.table, 0, self._width, steps)
            yield rows, [output[:steps] for output in buffers.outputs]

    def _allocate(self, steps: int) -> _Buffers:
        program = self._program
        written = tuple(places(program.outputs))
        interface = Interface(self._lanes, None, *(((), written) if self.rare else (written, ())))
        dtypes = [program.operations[place].dtype for place in (*places(program.x), *written)]
        arrays = [np.zeros((steps, self._width), dtype) for dtype in dtypes]
        arrays[0][:] = np.nan  # for the spare lanes
        views = [a[:, : self.count] for a in arrays]
        return _Buffers(
            steps=steps,
            kernel=compiler.kernel_for(program, interface, compiler.host()),
            table=[number for a in arrays for number in (address(a), a.strides[0])],
            inputs=views[: self.inputs],
            outputs=views[self.inputs :],
        )
