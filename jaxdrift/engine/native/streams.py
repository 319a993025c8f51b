"""The parameters and the carry of many streams, laid out as a native loop reads them."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxdrift.engine.elementwise.program import Program
from jaxdrift.engine.native import compiler
from jaxdrift.engine.native.compiler import Kernel

WIDEST = 32  # lanes


def lanes_for(count: int) -> int:
    """Streams in a vector: two registers' worth, which share the work of finding addresses."""
    return 1 if count < 4 else 2 * compiler.host().floats_in_register


def address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]


class Streams:
    """Each number of the carry is a row with a place for every stream, which a loop changes in place.

    Args:
        program: Its carry gives the shapes.
        parameters: Like the program's, with a leading axis of streams or with none.
        count: The number of streams.
    """

    def __init__(self, program: Program, parameters: Any, count: int) -> None:
        self.count, self.room = count, -(-count // WIDEST) * WIDEST
        leaves, structure = jax.tree.flatten(program.carry)
        dtypes = [program.operations[leaf.flat[0]].dtype if leaf.size else np.dtype("f4") for leaf in leaves]
        # Rows that begin a multiple of 4,096 bytes apart would compete for one set of the cache.
        pitches = [-(-self.room * dtype.itemsize // 128) * 128 + 64 for dtype in dtypes]
        memory = np.zeros(
            sum(pitch * leaf.size for pitch, leaf in zip(pitches, leaves, strict=True)) + 64, np.uint8
        )
        base, views = address(memory), []
        offset = -base % 64
        self._carry_table: list[int] = []
        for leaf, dtype, pitch in zip(leaves, dtypes, pitches, strict=True):
            strides = [pitch * math.prod(leaf.shape[axis + 1 :]) for axis in range(leaf.ndim)]
            views.append(np.ndarray((count, *leaf.shape), dtype, memory, offset, (dtype.itemsize, *strides)))
            self._carry_table += range(base + offset, base + offset + pitch * leaf.size, pitch)
            offset += pitch * leaf.size
        self.carry = jax.tree.unflatten(structure, views)
        self.set_parameters(program, parameters)

    def set_parameters(self, program: Program, parameters: Any) -> None:
        """Use `parameters` from now on, for loops around `program`."""
        self._parameters, table = [], []
        for like, values in zip(
            jax.tree.leaves(program.parameters), jax.tree.leaves(parameters), strict=True
        ):
            values = np.asarray(values).reshape(-1, like.size)
            for place, column in zip(like.flat, values.T, strict=True):
                shared = len(column) == 1 or column.strides == (0,)
                row = np.empty(WIDEST if shared else self.room, program.operations[place].dtype)
                if shared:
                    row[:] = column[:1]
                else:
                    row[: self.count], row[self.count :] = column, column[-1]
                self._parameters.append(row)
                table += [address(row), 0 if shared else -1]
        self._table = np.array(table + self._carry_table, np.int64)
        self._table_address = address(self._table)

    def set_carry(self, carry: Any) -> None:
        for whole, values in zip(jax.tree.leaves(self.carry), jax.tree.leaves(carry), strict=True):
            whole[...] = values

    def call(self, kernel: Kernel, rows: Sequence[int], first: int, width: int, steps: int) -> bool:
        """Run the loop. `rows` is as `Interface` describes. Returns whether an input other than NaN was not taken."""
        assert steps > 0 and 0 < width <= self.room - first and width % kernel.interface.lanes == 0
        table = np.array(rows, np.int64)
        return bool(kernel.run(self._table_address, address(table), first, width, steps))
