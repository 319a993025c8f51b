"""Operations on scalars as LLVM instructions on vectors, with a lane for each stream.

Edge cases follow XLA: a maximum keeps NaN, a conversion saturates, a long shift empties the word, and a
whole number divided by zero is -1.
"""

import functools
import struct
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdrift.engine.elementwise.graph import BOOL, COMPARISONS, Graph, Operation, needed
from jaxdrift.engine.elementwise.program import inline
from jaxdrift.engine.native.functions import FUNCTIONS

_INTRINSICS = {"sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "round": "rint", "population_count": "ctpop"}
_ON_BOOLS = {"add": "or", "max": "or", "mul": "and", "min": "and"}


class Value(NamedTuple):
    """A vector: a register's name, or a constant written out."""

    text: str
    dtype: Any
    constant: Any = None


def element(dtype: Any) -> str:
    """The LLVM type of one lane."""
    if dtype.kind == "f":
        return "float" if dtype.itemsize == 4 else "double"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


@functools.cache
def _expansion(name: str, dtype: Any) -> tuple[list[Operation], int]:
    """The operations of one of FUNCTIONS, whose argument is the first, and the place of its result."""
    graph = Graph([Operation("input", dtype)])
    with jax.enable_x64(dtype == np.float64):
        jaxpr = jax.make_jaxpr(FUNCTIONS[name])(jax.ShapeDtypeStruct((), dtype))
        return graph.operations, int(inline(graph, jaxpr, [np.array(0)])[0])


class Writer:
    """The text of one LLVM function's body.

    Args:
        masked_stores: Whether LLVM may turn a select that is stored over its own input into a masked store.
    """

    def __init__(self, lanes: int, masked_stores: bool) -> None:
        self.lanes, self.block = lanes, "entry"
        self._store = "store" if masked_stores else "store volatile"
        self.lines = ["entry:"]
        self.declarations: set[str] = set()

    def vector(self, dtype: Any) -> str:
        return f"<{self.lanes} x {element(dtype)}>"

    def typed(self, value: Value) -> str:
        return f"{self.vector(value.dtype)} {value.text}"

    def assign(self, instruction: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"

    def label(self, name: str) -> None:
        self.lines.append(f"{name}:")
        self.block = name

    def constant(self, value: Any, dtype: Any) -> Value:
        value = np.asarray(value).astype(dtype)[()]
        text = "0x" + struct.pack(">d", value).hex() if dtype.kind == "f" else str(int(value))
        return Value(f"splat ({element(dtype)} {text})", dtype, value)

    def splat(self, scalar: str, dtype: Any) -> Value:
        kind = self.vector(dtype)
        first = self.assign(f"insertelement {kind} poison, {element(dtype)} {scalar}, i32 0")
        spread = f"shufflevector {kind} {first}, {kind} poison, <{self.lanes} x i32> zeroinitializer"
        return Value(self.assign(spread), dtype)

    def any(self, flags: Value) -> str:
        bits = self.assign(f"bitcast {self.typed(flags)} to i{self.lanes}")
        return self.assign(f"icmp ne i{self.lanes} {bits}, 0")

    def load(self, address: str, dtype: Any) -> Value:
        stored = np.dtype(np.uint8) if dtype == BOOL else dtype
        return self.convert(
            Value(self.assign(f"load {self.vector(stored)}, ptr {address}, align 1"), stored), dtype
        )

    def store(self, address: str, value: Value) -> None:
        value = self.convert(value, np.dtype(np.uint8)) if value.dtype == BOOL else value
        self.lines.append(f"{self._store} {self.typed(value)}, ptr {address}, align 1")

    def apply(self, name: str, *inputs: Value, dtype: Any = None) -> Value:
        a, b = inputs[0], inputs[-1]
        if name == "convert":
            return self.convert(a, dtype)
        if name == "bitcast":
            return self._cast("bitcast", a, dtype)
        if name == "select":
            return Value(self.assign("select " + ", ".join(map(self.typed, inputs))), b.dtype)
        if name in COMPARISONS:
            if a.dtype.kind == "f":
                return self._binary(f"fcmp {'u' if name == 'ne' else 'o'}{name}", a, b, BOOL)
            sign = "" if name in ("eq", "ne") else "s" if a.dtype.kind == "i" else "u"
            return self._binary(f"icmp {sign}{name}", a, b, BOOL)
        if name in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[name], a)
        return self._on_floats(name, *inputs) if a.dtype.kind == "f" else self._on_integers(name, a, b)

    def convert(self, a: Value, dtype: Any) -> Value:
        old, new = a.dtype, np.dtype(dtype)
        if old == new:
            return a
        if new == BOOL:
            return self.apply("ne", a, self.constant(0, old))
        if new.kind == "f":
            widen = "fpext" if new.itemsize > old.itemsize else "fptrunc"
            return self._cast(widen if old.kind == "f" else "sitofp" if old.kind == "i" else "uitofp", a, new)
        if old.kind == "f":
            # By hand, because LLVM's own saturating conversion goes lane by lane.
            info = np.iinfo(new)
            result = self._cast("fptosi" if new.kind == "i" else "fptoui", a, new)
            for comparison, limit in (("le", info.min), ("ge", info.max)):
                beyond = self.apply(comparison, a, self.constant(float(limit), old))
                result = self.apply("select", beyond, self.constant(limit, new), result)
            return self.apply("select", self.apply("eq", a, a), result, self.constant(0, new))
        if old == BOOL or new.itemsize > old.itemsize:
            return self._cast("sext" if old.kind == "i" else "zext", a, new)
        return self._cast("trunc", a, new) if new.itemsize < old.itemsize else Value(a.text, new)

    def _cast(self, instruction: str, a: Value, dtype: Any) -> Value:
        return Value(self.assign(f"{instruction} {self.typed(a)} to {self.vector(dtype)}"), dtype)

    def _binary(self, instruction: str, a: Value, b: Value, dtype: Any = None) -> Value:
        return Value(self.assign(f"{instruction} {self.typed(a)}, {b.text}"), dtype or a.dtype)

    def _intrinsic(self, name: str, a: Value) -> Value:
        kind, letter = self.vector(a.dtype), "f" if a.dtype.kind == "f" else "i"
        function = f"@llvm.{name}.v{self.lanes}{letter}{8 * a.dtype.itemsize}"
        self.declarations.add(f"declare {kind} {function}({kind})")
        return Value(self.assign(f"call {kind} {function}({self.typed(a)})"), a.dtype)

    def _on_floats(self, name: str, *inputs: Value) -> Value:
        a, b = inputs[0], inputs[-1]
        if name in ("add", "sub", "mul", "div", "rem"):
            return self._binary(f"f{name}", a, b)
        if name == "neg":
            return Value(self.assign(f"fneg {self.typed(a)}"), a.dtype)
        if name == "abs":
            return self._intrinsic("fabs", a)
        if name in ("max", "min"):
            a, b = (b, a) if b.constant is not None else (a, b)
            chosen = self.apply("select", self.apply("gt" if name == "max" else "lt", a, b), a, b)
            known = a.constant is not None and not np.isnan(a.constant)
            return chosen if known else self.apply("select", self.apply("eq", a, a), chosen, a)
        if name not in FUNCTIONS:
            return self._from_c_library(name, inputs)
        operations, result = _expansion(name, a.dtype)
        values = {0: a}
        for place in needed(operations, [result])[1:]:
            values[place] = self.operation(operations[place], values)
        return values[result]

    def _from_c_library(self, name: str, inputs: tuple[Value, ...]) -> Value:
        dtype = inputs[0].dtype
        function, kind, result = f"@{name}{'f' * (dtype.itemsize == 4)}", element(dtype), "poison"
        self.declarations.add(f"declare {kind} {function}({', '.join([kind] * len(inputs))})")
        for lane in range(self.lanes):
            scalars = [
                kind + " " + self.assign(f"extractelement {self.typed(a)}, i32 {lane}") for a in inputs
            ]
            scalar = self.assign(f"call {kind} {function}({', '.join(scalars)})")
            result = self.assign(f"insertelement {self.vector(dtype)} {result}, {kind} {scalar}, i32 {lane}")
        return Value(result, dtype)

    def _on_integers(self, name: str, a: Value, b: Value) -> Value:
        dtype, signed = a.dtype, a.dtype.kind == "i"
        name = _ON_BOOLS.get(name, name) if dtype == BOOL else name
        zero, ones = self.constant(0, dtype), self.constant(-1, dtype)
        if name in ("add", "sub", "mul", "and", "or", "xor"):
            return self._binary(name, a, b)
        if name == "not":
            return self._binary("xor", a, ones)
        if name == "neg":
            return self._binary("sub", zero, a)
        if name == "abs":
            return self.apply("select", self.apply("lt", a, zero), self.apply("neg", a), a)
        if name in ("max", "min"):
            return self.apply("select", self.apply("gt" if name == "max" else "lt", a, b), a, b)
        if name in ("div", "rem"):
            # The processor traps on a divisor of 0, and on the least number divided by -1.
            by_zero = self.apply("eq", b, zero)
            overflows = self.apply(
                "and",
                self.apply("eq", a, self.constant(np.iinfo(dtype).min, dtype)),
                self.apply("eq", b, ones),
            )
            unsafe = self.apply("or", by_zero, overflows) if signed else by_zero
            divisor = (
                b
                if b.constant is not None and b.constant > 0
                else self.apply("select", unsafe, self.constant(1, dtype), b)
            )
            result = self._binary(("s" if signed else "u") + name, a, divisor)
            return self.apply("select", by_zero, ones if name == "div" else a, result)
        longest = self.constant(8 * dtype.itemsize - 1, dtype)
        within = self._binary("icmp ule", b, longest, BOOL)
        if name == "shift_right_arithmetic":
            return self._binary("ashr", a, self.apply("select", within, b, longest))
        shifted = self._binary({"shift_left": "shl", "shift_right_logical": "lshr"}[name], a, b)
        return self.apply("select", within, shifted, zero)

    def operation(self, operation: Operation, values: Any) -> Value:
        """One operation of a graph, whose arguments `values` gives by their places."""
        if operation.name == "constant":
            return self.constant(operation.value, operation.dtype)
        return self.apply(operation.name, *(values[a] for a in operation.arguments), dtype=operation.dtype)
