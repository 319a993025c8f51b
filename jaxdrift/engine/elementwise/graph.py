"""Scalar operations, each known by its place in a list."""

import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

MOST_OPERATIONS = 20_000
BOOL = np.dtype(bool)
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
# Arithmetic on indices is done at once, so that a constant index picks its element with no operation.
_FOLDED: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in (*COMPARISONS, "add", "sub", "mul")},
    "convert": lambda a: a,
    "min": min,
    "max": max,
}


class Unsupported(Exception):
    """The step cannot be written as operations on scalars. The message says why."""


class Operation(NamedTuple):
    """`name` is that of a JAX primitive, or "input", "constant", "convert", "bitcast", "select", "any",
    "merge" or "unsupported"."""

    name: str
    dtype: Any
    arguments: tuple[int, ...] = ()
    value: Any = None
    varies: bool = False  # from step to step
    guard: int | None = None  # an "any" operation: this one may be skipped when that is false


class Graph:
    """A growing list of operations, in which equal ones are shared."""

    def __init__(self, operations: Iterable[Operation] = ()) -> None:
        self.operations = list(operations)
        self.guard: int | None = None
        self._known: dict[Any, int] = {}

    def append(self, operation: Operation) -> int:
        if len(self.operations) >= MOST_OPERATIONS:
            raise Unsupported(f"its step takes over {MOST_OPERATIONS:,} operations")
        self.operations.append(operation)
        return len(self.operations) - 1

    def constant(self, value: Any, dtype: Any) -> int:
        value = np.asarray(value).astype(dtype)[()]
        key = value.dtype, value.tobytes()
        if key not in self._known:
            self._known[key] = self.append(Operation("constant", value.dtype, value=value))
        return self._known[key]

    def dtype(self, place: int) -> Any:
        return self.operations[place].dtype

    def apply(self, name: str, *arguments: int, dtype: Any = None) -> int:
        """The place of `name(*arguments)`. Its type is that of the last argument, unless given."""
        inputs = [self.operations[a] for a in arguments]
        dtype = np.dtype(dtype or (BOOL if name in COMPARISONS else inputs[-1].dtype))
        if len({each.dtype for each in inputs[name == "select" :]}) > 1:
            raise TypeError(f"{name} of unlike types")
        if name == "select" and (inputs[0].name == "constant" or arguments[1] == arguments[2]):
            return arguments[1 if inputs[0].value else 2]
        if name in ("convert", "bitcast") and dtype == inputs[0].dtype:
            return arguments[0]
        if name in _FOLDED and all(i.name == "constant" and i.dtype.kind in "iu" for i in inputs):
            with np.errstate(over="ignore"):
                return self.constant(_FOLDED[name](*(i.value for i in inputs)), dtype)
        varies = any(i.varies for i in inputs)
        guard = self.guard if varies else None
        for key in ((name, dtype, arguments, None), (name, dtype, arguments, guard)):
            if key in self._known:
                return self._known[key]
        self._known[key] = self.append(Operation(name, dtype, arguments, None, varies, guard))
        return self._known[key]

    def each(self, name: str, *arrays: Any, dtype: Any = None) -> np.ndarray:
        """`apply` over arrays of places, which broadcast."""
        if not any(map(np.ndim, arrays)):
            return np.array(self.apply(name, *map(int, arrays), dtype=dtype))
        together = np.broadcast(*arrays, 0)
        places = [self.apply(name, *map(int, some[:-1]), dtype=dtype) for some in together]
        return np.array(places, int).reshape(together.shape)

    def constants(self, values: Any, dtype: Any) -> np.ndarray:
        values = np.asarray(values)
        return np.array([self.constant(v, dtype) for v in values.flat], int).reshape(values.shape)


def needed(operations: list[Operation], results: Iterable[int]) -> list[int]:
    """The places, in order, of all that `results` depend on."""
    wanted = set(results)
    for place in range(max(wanted, default=-1), -1, -1):
        if place in wanted:
            operation = operations[place]
            if operation.name == "unsupported":
                raise Unsupported(f"its step uses {operation.value}, which is not elementwise")
            wanted.update(operation.arguments)
            if operation.guard is not None:
                wanted.add(operation.guard)
    return sorted(wanted)
