"""Any small recurrence over a fleet, in float64, as a native loop on the host."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxdrift.engine.elementwise.program import Program, places, program_of
from jaxdrift.engine.native import compiler
from jaxdrift.engine.native.loop import Interface
from jaxdrift.engine.native.streams import WIDEST, Streams, address

PIECE = 2**16  # numbers in one call, so that the buffers stay in the cache

# From a stream's parameters, its carry and a step's inputs, to the next carry and the outputs.
Recurrence = Callable[[Any, Any, Any], tuple[Any, Any]]


@functools.cache
def _program(step: Recurrence, parameters: Any, carry: Any, inputs: int) -> Program:
    with jax.enable_x64(True):
        number = jax.ShapeDtypeStruct((), np.float64)
        shapes = [jax.tree.unflatten(tree, [number] * tree.num_leaves) for tree in (parameters, carry)]
        return program_of(step, shapes[0], shapes[1], x=(number,) * inputs)


class Machine:
    """A recurrence and each stream's parameters and carry, which are pytrees of arrays (streams,).

    Args:
        step: Its outputs are a tuple.
        inputs: How many numbers a step takes. A step whose first input is NaN must change nothing.
    """

    def __init__(self, step: Recurrence, parameters: Any, carry: Any, inputs: int) -> None:
        self.step, self.inputs, self.parameters = step, inputs, parameters
        self.count = len(jax.tree.leaves(carry)[0])
        self.program = _program(step, jax.tree.structure(parameters), jax.tree.structure(carry), inputs)
        self._streams = Streams(self.program, parameters, self.count)
        self._streams.set_carry(carry)
        self.carry = self._streams.carry  # views, which every call changes
        self._lanes = 1 if self.count < 4 else compiler.host().floats_in_register
        self._buffers: tuple[Any, ...] = (0,)

    def part(self, at: np.ndarray) -> "Machine":
        """A copy for the streams `at`."""
        parameters, carry = jax.tree.map(lambda a: a[at], (self.parameters, self.carry))
        return Machine(self.step, parameters, carry, self.inputs)

    def put(self, at: np.ndarray, part: "Machine") -> None:
        """Take back the carry of a `part`."""
        jax.tree.map(lambda whole, some: whole.__setitem__(at, some), self.carry, part.carry)

    @property
    def longest(self) -> int:
        """The most steps that one call takes."""
        return max(8, PIECE // max(self.count, WIDEST // 8))

    def advance(self, steps: int, inputs: Sequence[Any], rare: bool = False) -> list[np.ndarray]:
        """Take up to `longest` steps. Each input broadcasts to (steps, streams), or is None to stay as it is.

        The outputs are buffers that the next call overwrites. If `rare`, the first is a flag, and the others
        hold only where it is true.
        """
        if self._buffers[0] < steps:
            self._allocate(steps, rare)
        _, kernel, table, given, outputs = self._buffers
        for buffer, values in zip(given, inputs, strict=True):
            if values is not None:
                buffer[:steps] = values
        if rare:
            outputs[0][:steps] = False
        self._streams.call(kernel, table, 0, -(-self.count // self._lanes) * self._lanes, steps)
        return [output[:steps] for output in outputs]

    def input_buffers(self, steps: int, rare: bool = False) -> list[np.ndarray]:
        """The arrays that `advance` reads, for inputs that are written in place. They begin as zeros."""
        if self._buffers[0] < steps:
            self._allocate(steps, rare)
        return self._buffers[3]

    def _allocate(self, steps: int, rare: bool) -> None:
        written, width = tuple(places(self.program.outputs)), -(-self.count // self._lanes) * self._lanes
        interface = Interface(self._lanes, None, *(((), written) if rare else (written, ())))
        dtypes = [self.program.operations[place].dtype for place in (*places(self.program.x), *written)]
        arrays = [np.zeros((steps, width), dtype) for dtype in dtypes]
        arrays[0][:] = np.nan  # for the spare lanes
        table = [number for a in arrays for number in (address(a), a.strides[0])]
        views = [a[:, : self.count] for a in arrays]
        kernel = compiler.kernel_for(self.program, interface, compiler.host())
        self._buffers = steps, kernel, table, views[: self.inputs], views[self.inputs :]
