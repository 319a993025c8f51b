"""Tracing a step of one stream, and translating its jaxpr to operations on scalars."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxdrift._core.precision import Pair, real
from jaxdrift.engine.elementwise.graph import Graph, Operation, Unsupported
from jaxdrift.engine.elementwise.rules import RULES

MOST_NUMBERS = 160  # in the state of one stream; beyond that, registers and the first cache overflow
LARGEST_ARRAY = 1024
CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "core_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "checkpoint",
    "remat2",
)
DTYPES = {np.dtype(name) for name in ("?", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")}

# From parameters, a carry and an observation to the next carry and the outputs.
Step = Callable[[Any, Any, Pair], tuple[Any, Any]]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A step. Each other field is a pytree whose leaves are arrays of places in `operations`."""

    operations: list[Operation]
    parameters: Any
    carry: Any
    x: Any
    next_carry: Any
    outputs: Any


def places(tree: Any) -> list[int]:
    """The places in a pytree of a program, in one list."""
    return [int(place) for leaf in jax.tree.leaves(tree) for place in leaf.flat]


def program_of(step: Step, parameters: Any, carry: Any, spare: int = 0, x: Any = None) -> Program:
    """`step` for an observation that is one number. `parameters` and `carry` give shapes and types.

    `spare` numbers of the carry do not count toward its limit. `x` gives the shapes of other inputs than a pair.
    """
    size = sum(math.prod(shape.shape) for shape in jax.tree.leaves(carry))
    if size - spare > MOST_NUMBERS:
        raise Unsupported(
            f"its state holds {size:,} numbers for each stream, and the limit is {MOST_NUMBERS}"
        )
    graph, number = Graph(), jax.ShapeDtypeStruct((), real())

    x = x or Pair(number, number)

    def inputs(shapes: Any, varies: bool) -> Any:
        def each(shape: Any) -> np.ndarray:
            if shape.dtype not in DTYPES:
                raise Unsupported(f"its state holds {shape.dtype}")
            operation = Operation("input", np.dtype(shape.dtype), varies=varies)
            return np.reshape([graph.append(operation) for _ in range(math.prod(shape.shape))], shape.shape)

        return jax.tree.map(each, shapes)

    given = inputs(parameters, False), inputs(carry, True), inputs(x, True)
    jaxpr, shapes = jax.make_jaxpr(step, return_shape=True)(parameters, carry, x)
    if jaxpr.effects:
        raise Unsupported("its step has side effects")
    results = jax.tree.unflatten(jax.tree.structure(shapes), inline(graph, jaxpr, jax.tree.leaves(given)))
    return Program(graph.operations, *given, *results)


def inline(graph: Graph, closed: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Add the operations of a jaxpr to `graph`, and return its results."""
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def constants(value: Any, aval: Any) -> np.ndarray:
        fault = _fault(aval)
        return _unsupported(graph, fault, aval) if fault else graph.constants(value, aval.dtype)

    def read(atom: Any) -> np.ndarray:
        return constants(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        known[variable] = constants(value, variable.aval)
    for equation in jaxpr.eqns:
        name, avals = equation.primitive.name, [variable.aval for variable in equation.outvars]
        arrays = [read(atom) for atom in equation.invars]
        fault = next(
            filter(None, (_fault(atom.aval) for atom in (*equation.invars, *equation.outvars))), None
        )
        results = None
        if name in CALLS:
            results = inline(graph, equation.params.get("jaxpr") or equation.params["call_jaxpr"], arrays)
        elif name == "cond":
            results = _cond(graph, equation.params["branches"], arrays[0], arrays[1:])
        elif name == "scan":
            results = _unrolled(graph, arrays, equation.params)
        elif not any(aval.size for aval in avals):
            results = [np.zeros(aval.shape, int) for aval in avals]
        elif name in RULES and not fault and (name in ("concatenate", "pad") or all(a.size for a in arrays)):
            results = _translated(graph, name, arrays, equation.params, avals)
        if results is None:  # which matters only if something that is wanted depends on it
            results = [_unsupported(graph, fault or f"`{name}`", aval) for aval in avals]
        for variable, result in zip(equation.outvars, results, strict=True):
            known[variable] = (
                np.broadcast_to(result, variable.aval.shape) if variable.aval.shape else np.asarray(result)
            )
    return [read(atom) for atom in jaxpr.outvars]


def _translated(
    graph: Graph, name: str, arrays: list[np.ndarray], parameters: dict[str, Any], avals: list[Any]
) -> list[np.ndarray] | None:
    """A primitive's results by its rule. None unless they have the types and the shapes that the jaxpr states."""
    stated = {"result_type": avals[0].dtype} if name == "dot_general" else {}
    try:
        results = RULES[name](graph, *arrays, **parameters, **stated)
    except (TypeError, ValueError, IndexError):  # a form that the rule was not written for
        return None
    if results is None:
        return None
    results = results if isinstance(results, list) else [results]
    fits = len(results) == len(avals) and all(
        np.shape(result) == aval.shape and all(graph.dtype(place) == aval.dtype for place in np.ravel(result))
        for result, aval in zip(results, avals, strict=True)
    )
    return results if fits else None


def _fault(aval: Any) -> str | None:
    if jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key):
        return "a random key"
    if aval.dtype not in DTYPES:
        return str(aval.dtype)
    return f"an array of {aval.size:,} numbers" if aval.size > LARGEST_ARRAY else None


def _unsupported(graph: Graph, what: str, aval: Any) -> np.ndarray:
    dtype = aval.dtype if aval.dtype in DTYPES else real()
    return np.broadcast_to(graph.append(Operation("unsupported", dtype, value=what)), aval.shape)


def _cond(graph: Graph, branches: Any, index: np.ndarray, arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Every branch, and a choice among them. The second of two is skipped unless some stream takes it."""
    if len(branches) != 2 or graph.guard is not None or not graph.operations[index].varies:
        cases = [inline(graph, branch, arrays) for branch in branches]
        return [RULES["select_n"](graph, index, *each) for each in zip(*cases, strict=True)]
    skipped = inline(graph, branches[0], arrays)
    taken = graph.apply("gt", int(index), graph.constant(0, graph.dtype(int(index))))
    guard = graph.guard = graph.append(Operation("any", np.dtype(bool), (taken,), varies=True))
    results = inline(graph, branches[1], arrays)
    chosen = [graph.each("select", taken, a, b) for a, b in zip(results, skipped, strict=True)]
    graph.guard = None

    def merged(a: int, b: int) -> int:
        if graph.operations[a].guard != guard:
            return a
        return graph.append(Operation("merge", graph.dtype(a), (int(a), int(b)), varies=True))

    return [np.vectorize(merged, [int])(a, b) for a, b in zip(chosen, skipped, strict=True)]


def _unrolled(graph: Graph, arrays: list[np.ndarray], parameters: dict[str, Any]) -> list[np.ndarray] | None:
    length, body = parameters["length"], parameters["jaxpr"]
    if not 0 < length <= MOST_NUMBERS:
        return None
    if "num_carry" in parameters:
        fixed, carried = parameters["num_consts"], parameters["num_carry"]
    else:  # newer JAX groups the arguments
        fixed, carried = map(len, parameters["ft_in"].unpack()[:2])
    carry, rows = arrays[fixed : fixed + carried], {}
    for i in reversed(range(length)) if parameters["reverse"] else range(length):
        results = inline(
            graph, body, [*arrays[:fixed], *carry, *(np.asarray(a[i]) for a in arrays[fixed + carried :])]
        )
        carry, rows[i] = results[:carried], results[carried:]
    return [*carry, *map(np.stack, zip(*(rows[i] for i in range(length)), strict=True))]
