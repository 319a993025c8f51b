"""Each JAX primitive as operations on scalars.

An array is a NumPy array of places in a graph, so rearranging one costs nothing at run time.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdrift.engine.elementwise.graph import COMPARISONS, Graph

Rule = Callable[..., Any]  # (graph, *arrays, **parameters) to an array, a list of them, or None if it cannot

# Those that every back end takes as they are.
PLAIN = (
    *COMPARISONS, "add", "sub", "mul", "div", "rem", "neg", "abs", "max", "min", "sqrt", "floor", "ceil",
    "and", "or", "xor", "not", "shift_left", "shift_right_logical", "shift_right_arithmetic",
    "population_count", "exp", "exp2", "expm1", "log", "log1p", "tanh", "logistic", "pow", "cbrt", "erf",
    "erfc", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "asinh", "acosh", "atanh",
)  # fmt: skip


def _like(graph: Graph, a: np.ndarray, value: Any) -> np.ndarray:
    return graph.constants(value, graph.dtype(a.flat[0]))


def _plain(name: str) -> Rule:
    def rule(graph: Graph, *arrays: np.ndarray, out_dtype: Any = None, **_: Any) -> np.ndarray:
        # Otherwise only `pow` takes mixed types: a float to a whole power.
        dtype = graph.dtype(arrays[0].flat[0]) if out_dtype is None else out_dtype
        return graph.each(name, *(graph.each("convert", a, dtype=dtype) for a in arrays))

    return rule


def _index(graph: Graph, a: np.ndarray) -> np.ndarray:
    """In a type that holds any place in an array, which a byte does not."""
    return graph.each("convert", a, dtype=np.int32) if graph.dtype(a.flat[0]).itemsize < 4 else a


def _select_n(graph: Graph, which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    if graph.dtype(which.flat[0]).kind == "b":
        return graph.each("select", which, cases[-1], cases[0])
    which, chosen = _index(graph, which), cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = graph.each("select", graph.each("ge", which, _like(graph, which, number)), case, chosen)
    return chosen


def _integer_pow(graph: Graph, a: np.ndarray, *, y: int) -> np.ndarray:
    if y < 0:
        return graph.each("div", _like(graph, a, 1), _integer_pow(graph, a, y=-y))
    if y < 2:
        return a if y else _like(graph, a, np.ones(a.shape))
    rest = _integer_pow(graph, graph.each("mul", a, a), y=y // 2)
    return graph.each("mul", a, rest) if y % 2 else rest


def _sign(graph: Graph, a: np.ndarray) -> np.ndarray:
    zero = _like(graph, a, 0)
    rest = graph.each("select", graph.each("lt", a, zero), _like(graph, a, -1), a)
    return graph.each("select", graph.each("gt", a, zero), _like(graph, a, 1), rest)


def _round(graph: Graph, a: np.ndarray, *, rounding_method: Any) -> np.ndarray:
    even = graph.each("round", a)
    if rounding_method:
        return even
    half = _like(graph, a, 0.5)
    tie = graph.each("eq", graph.each("abs", graph.each("sub", a, even)), half)
    return graph.each("select", tie, graph.each("add", a, graph.each("mul", _sign(graph, a), half)), even)


def _reduction(name: str) -> Rule:
    def rule(graph: Graph, a: np.ndarray, *, axes: tuple[int, ...], **_: Any) -> np.ndarray:
        moved = np.moveaxis(a, axes, range(len(axes)))
        terms = list(moved.reshape(-1, *moved.shape[len(axes) :]))
        while len(terms) > 1:  # in pairs, for a shorter chain and less rounding
            pairs = [graph.each(name, *terms[i : i + 2]) for i in range(0, len(terms) - 1, 2)]
            terms = pairs + terms[2 * len(pairs) :]
        return terms[0]

    return rule


def _running(name: str) -> Rule:
    def rule(graph: Graph, a: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
        result = np.moveaxis(a, axis, 0).copy()
        ordered = result[::-1] if reverse else result
        for i in range(1, len(ordered)):
            ordered[i] = graph.each(name, ordered[i - 1], ordered[i])
        return np.moveaxis(result, 0, axis)

    return rule


def _extreme_index(better: str) -> Rule:
    def rule(graph: Graph, a: np.ndarray, *, axes: tuple[int], index_dtype: Any) -> np.ndarray:
        best, *others = np.moveaxis(a, axes[0], 0)
        index = graph.constants(np.zeros(np.shape(best)), index_dtype)
        for number, other in enumerate(others, 1):
            # The first NaN wins, as in NumPy.
            wins = graph.each("or", graph.each(better, other, best), graph.each("ne", other, other))
            wins = graph.each("and", wins, graph.each("eq", best, best))
            best = graph.each("select", wins, other, best)
            index = graph.each("select", wins, graph.constants(number, index_dtype), index)
        return index

    return rule


def _dot(
    graph: Graph, a: np.ndarray, b: np.ndarray, *, dimension_numbers: Any, result_type: Any, **_: Any
) -> Any:
    (left, right), batches = dimension_numbers
    if batches[0] or len(left) != 1:
        return None
    if np.dtype(result_type).itemsize < max(graph.dtype(each.flat[0]).itemsize for each in (a, b)):
        return None  # XLA chooses where it rounds
    a, b = (graph.each("convert", each, dtype=result_type) for each in (a, b))
    a, b = np.moveaxis(a, left[0], -1), np.moveaxis(b, right[0], -1)
    products = graph.each("mul", a.reshape(*a.shape[:-1], *[1] * (b.ndim - 1), -1), b)
    return _reduction("add")(graph, products, axes=(products.ndim - 1,))


def _broadcast(graph: Graph, a: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = np.ones(len(shape), int)
    sizes[list(broadcast_dimensions)] = a.shape
    return np.broadcast_to(a.transpose(np.argsort(broadcast_dimensions)).reshape(sizes), shape)


def _pad(graph: Graph, a: np.ndarray, fill: np.ndarray, *, padding_config: Any) -> np.ndarray | None:
    if any(low < 0 or high < 0 or between for low, high, between in padding_config):
        return None
    return np.pad(a, [edges[:2] for edges in padding_config], constant_values=fill) if a.ndim else a


def _dynamic_slice(graph: Graph, a: np.ndarray, *starts: np.ndarray, slice_sizes: Any) -> np.ndarray:
    for axis, (start, size) in enumerate(zip(starts, slice_sizes, strict=True)):
        windows = [a.take(range(i, i + size), axis) for i in range(a.shape[axis] - size + 1)]
        a = _select_n(graph, start, *windows)
    return a


def _written(graph: Graph, a: np.ndarray, new: np.ndarray, start: Any, combine: str | None) -> np.ndarray:
    """`a` with `new` at its rows from `start`, or as it is if they are not all there."""
    a, start = a.copy(), _index(graph, start)
    for i in range(len(a) - len(new) + 1):
        here, old = graph.each("eq", start, _like(graph, start, i)), a[i : i + len(new)]
        old[...] = graph.each("select", here, graph.each(combine, old, new) if combine else new, old)
    return a


def _clamp(graph: Graph, low: np.ndarray, a: np.ndarray, high: np.ndarray) -> np.ndarray:
    return graph.each("min", graph.each("max", a, low), high)


def _dynamic_update(graph: Graph, a: np.ndarray, new: np.ndarray, *starts: np.ndarray) -> np.ndarray | None:
    if not a.ndim or a.shape[1:] != new.shape[1:]:
        return None
    start = _index(graph, starts[0])
    start = _clamp(graph, _like(graph, start, 0), start, _like(graph, start, len(a) - len(new)))
    return _written(graph, a, new, start, None)


def _scatter(combine: str | None) -> Rule:
    def rule(
        graph: Graph,
        a: np.ndarray,
        index: np.ndarray,
        new: np.ndarray,
        *,
        dimension_numbers: Any,
        mode: Any,
        **_: Any,
    ) -> np.ndarray | None:
        rows = tuple(dimension_numbers.scatter_dims_to_operand_dims) == (0,) and new.size % a[0].size == 0
        if (
            index.shape != (1,)
            or not rows
            or mode.name == "CLIP"
            or (a.ndim > 1 and new.shape != a.shape[1:])
        ):
            return None
        return _written(graph, a, new.reshape(-1, *a.shape[1:]), index.reshape(()), combine)

    return rule


def _gather(
    graph: Graph, a: np.ndarray, index: np.ndarray, *, dimension_numbers: Any, mode: Any, **_: Any
) -> np.ndarray | None:
    if a.ndim != 1 or tuple(dimension_numbers.collapsed_slice_dims) != (0,) or mode.name == "FILL_OR_DROP":
        return None
    return np.broadcast_to(_select_n(graph, index[..., 0], *a), index.shape[:-1])


def _slice(
    graph: Graph, a: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any
) -> np.ndarray:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _bitcast(graph: Graph, a: np.ndarray, *, new_dtype: Any) -> np.ndarray | None:
    same_size = np.dtype(new_dtype).itemsize == graph.dtype(a.flat[0]).itemsize
    return graph.each("bitcast", a, dtype=new_dtype) if same_size else None


RULES: dict[str, Rule] = {
    **{name: _plain(name) for name in PLAIN},
    **dict.fromkeys(("copy", "copy_p", "reshard", "stop_gradient"), lambda graph, a, **_: a),
    **{f"reduce_{name}": _reduction(name) for name in ("max", "min", "and", "or", "xor")},
    "reduce_sum": _reduction("add"),
    "reduce_prod": _reduction("mul"),
    **{f"cum{name}": _running(name) for name in ("max", "min")},
    "cumsum": _running("add"),
    "cumprod": _running("mul"),
    "argmax": _extreme_index("gt"),
    "argmin": _extreme_index("lt"),
    "add_any": _plain("add"),
    "select_n": _select_n,
    "integer_pow": _integer_pow,
    "square": functools.partial(_integer_pow, y=2),
    "rsqrt": lambda graph, a, **_: graph.each("div", _like(graph, a, 1), graph.each("sqrt", a)),
    "is_finite": lambda graph, a: graph.each("lt", graph.each("abs", a), _like(graph, a, np.inf)),
    "log2": lambda graph, a, **_: graph.each("div", graph.each("log", a), _like(graph, a, np.log(2))),
    "sign": _sign,
    "round": _round,
    "clamp": _clamp,
    "convert_element_type": lambda graph, a, *, new_dtype, **_: graph.each("convert", a, dtype=new_dtype),
    "bitcast_convert_type": _bitcast,
    "dot_general": _dot,
    "broadcast_in_dim": _broadcast,
    "iota": lambda graph, *, dtype, shape, dimension, **_: graph.constants(
        np.indices(shape)[dimension], dtype
    ),
    "reshape": lambda graph, a, *, new_sizes, dimensions, **_: a.transpose(
        dimensions or range(a.ndim)
    ).reshape(new_sizes),
    "squeeze": lambda graph, a, *, dimensions: a.squeeze(tuple(dimensions)),
    "transpose": lambda graph, a, *, permutation: a.transpose(permutation),
    "rev": lambda graph, a, *, dimensions: np.flip(a, dimensions),
    "concatenate": lambda graph, *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda graph, *arrays, axis: np.stack(arrays, axis),
    "unstack": lambda graph, a, *, axis: list(np.moveaxis(a, axis, 0)),
    "tile": lambda graph, a, *, reps: np.tile(a, reps),
    "split": lambda graph, a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "pad": _pad,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter("add"),
}
