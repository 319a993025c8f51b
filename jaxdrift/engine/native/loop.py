"""The loop around a program, as the text of an LLVM module.

    for each run of STEPS steps:
        for each vector of streams:
            for each step of the run:
                take the step

A longer run down the columns of a wide array would miss the cache, and a shorter one would bring the state
into the first cache too often.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxdrift.engine.elementwise.graph import BOOL, needed
from jaxdrift.engine.elementwise.program import Program, places
from jaxdrift.engine.native.instructions import Value, Writer, element
from jaxdrift.engine.native.step import StepWriter

STEPS = 8
AHEAD = 512  # bytes of each input row that are fetched before they are needed

# XLA takes numbers below float32's least normal one as zero, and they would be slow on some processors.
_FLUSH_TO_ZERO = """
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
define i32 @run(ptr %fleet, ptr %rows, i64 %first, i64 %width, i64 %steps) {
  %saved = alloca i32
  %wanted = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %saved)
  %old = load i32, ptr %saved
  %new = or i32 %old, 32832
  store i32 %new, ptr %wanted
  call void @llvm.x86.sse.ldmxcsr(ptr %wanted)
  %result = call i32 @loop(ptr %fleet, ptr %rows, i64 %first, i64 %width, i64 %steps)
  call void @llvm.x86.sse.ldmxcsr(ptr %saved)
  ret i32 %result
}
"""


class Interface(NamedTuple):
    """What a loop reads and writes.

    Its function is `run(fleet, rows, first, width, steps)`, for the streams from `first` to `first + width`.
    `fleet` holds an address and a mask for each parameter, then an address for each number of the carry.
    A stream's index is ANDed with the mask, so a mask of 0 gives every stream one value. `rows` holds an
    address and the bytes between rows for each input, and then for each of `always` and `at_alarms`.
    It returns 1 if an input other than NaN was not taken as an observation.
    """

    lanes: int
    dtype: Any  # of the input, which is split into a pair; None if each of the program's inputs has an array
    always: tuple[int, ...] = ()  # outputs written on every step
    at_alarms: tuple[int, ...] = ()  # outputs written only if the first of them is true in some lane
    present: int | None = None
    # A place in the carry. If given, the input is one flat table, whose length stands for the bytes
    # between rows, and each stream reads the element that this numbers.
    row: int | None = None
    # Rows of the input that one step takes; the bytes between rows are then those between blocks.
    block: int = 1


class _Loop:
    def __init__(self, program: Program, interface: Interface, masked_stores: bool) -> None:
        self.program, self.interface, self.operations = program, interface, program.operations
        self.writer = Writer(interface.lanes, masked_stores)
        self.parameters, self.carry = places(program.parameters), places(program.carry)
        self.changes = {a: b for a, b in zip(self.carry, places(program.next_carry), strict=True) if a != b}
        self.step = StepWriter(self.writer, self.operations, self._in_fleet)
        self.step.stored = {place: place for place in self.parameters + self.carry}
        self.refused = Value("%refused", BOOL)

        present = [] if interface.present is None else [interface.present]
        self.outputs = [*interface.always, *interface.at_alarms[:1], *present]
        self.everything = needed(
            self.operations, [*self.changes.values(), *self.outputs, *interface.at_alarms]
        )
        # What only the outputs at alarms need is worked out only then.
        merges = [place for place in self.everything if self.operations[place].name == "merge"]
        each_step = set(needed(self.operations, [*self.changes.values(), *self.outputs, *merges]))
        self.deferred = [
            p for p in self.everything if p not in each_step and self.operations[p].name != "input"
        ]
        used = {
            *interface.at_alarms,
            *(a for place in self.deferred for a in self.operations[place].arguments),
        }
        self.outputs += sorted(used - set(self.deferred))

    def _entry(self, table: str, number: int, kind: str = "i64") -> str:
        address = self.writer.assign(f"getelementptr i64, ptr {table}, i64 {number}")
        return self.writer.assign(f"load {kind}, ptr {address}")

    def _element(self, base: str, dtype: Any, index: str) -> str:
        return self.writer.assign(f"getelementptr [{dtype.itemsize} x i8], ptr {base}, i64 {index}")

    def _in_fleet(self, place: int) -> str:
        if place in self.carry:
            number, index = 2 * len(self.parameters) + self.carry.index(place), "%stream"
        else:
            number = 2 * self.parameters.index(place)
            index = self.writer.assign(f"and i64 %stream, {self._entry('%fleet', number + 1)}")
        return self._element(self._entry("%fleet", number, "ptr"), self.operations[place].dtype, index)

    def _in_rows(self, number: int, dtype: Any) -> str:
        assign = self.writer.assign
        offset = assign(f"mul i64 %t, {self._entry('%rows', 2 * number + 1)}")
        row = assign(f"getelementptr i8, ptr {self._entry('%rows', 2 * number, 'ptr')}, i64 {offset}")
        return self._element(row, dtype, "%lane")

    def _read(self) -> Value:
        writer, dtype = self.writer, self.interface.dtype
        if self.interface.row is None:
            address = self._in_rows(0, dtype)
            writer.declarations.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
            for line in range(0, writer.lanes * dtype.itemsize, 64):
                ahead = writer.assign(f"getelementptr i8, ptr {address}, i64 {AHEAD + line}")
                writer.lines.append(f"call void @llvm.prefetch.p0(ptr {ahead}, i32 0, i32 3, i32 1)")
            return writer.load(address, dtype)
        length = writer.assign(f"trunc i64 {self._entry('%rows', 1)} to i32")
        unsigned = np.dtype(np.uint32)
        index = writer.convert(self.step[self.interface.row], unsigned)
        inside = writer.apply("lt", index, writer.splat(length, unsigned))
        table, pointers = self._entry("%rows", 0, "ptr"), f"<{writer.lanes} x ptr>"
        addresses = writer.assign(f"getelementptr {element(dtype)}, ptr {table}, {writer.typed(index)}")
        kind, flags = writer.vector(dtype), writer.vector(BOOL)
        gather = f"{kind} @llvm.masked.gather.v{writer.lanes}f{8 * dtype.itemsize}.v{writer.lanes}p0"
        writer.declarations.add(f"declare {gather}({pointers}, i32, {flags}, {kind})")
        arguments = f"{pointers} {addresses}, i32 1, {writer.typed(inside)}, {kind} zeroinitializer"
        return Value(writer.assign(f"call {gather}({arguments})"), dtype)

    def _read_block(self) -> list[Value]:
        writer, block, dtype = self.writer, self.interface.block, self.interface.dtype
        first = self._in_rows(0, dtype)
        pitch = writer.assign(f"udiv i64 {self._entry('%rows', 1)}, {block}")
        offsets = (writer.assign(f"mul i64 {pitch}, {row}") for row in range(block))
        return [
            writer.load(writer.assign(f"getelementptr i8, ptr {first}, i64 {at}"), dtype) for at in offsets
        ]

    def _split(self, raw: Value, high: int, low: int) -> None:
        writer, values = self.writer, self.step.registers
        dtype = self.operations[high].dtype
        values[high], values[low] = writer.convert(raw, dtype), writer.constant(0, dtype)
        if raw.dtype.itemsize > dtype.itemsize and low in self.everything:
            values[low] = writer.convert(
                writer.apply("sub", raw, writer.convert(values[high], raw.dtype)), dtype
            )

    def _write_outputs(self) -> None:
        writer, step, (_, _, always, at_alarms, present, *_) = self.writer, self.step, self.interface

        def write(outputs: tuple[int, ...], first: int) -> None:
            for number, place in enumerate(outputs, first):
                writer.store(self._in_rows(number, self.operations[place].dtype), step[place])

        if present is not None:
            x = step[int(self.program.x.high)]
            absent = writer.apply("and", writer.apply("not", step[present]), writer.apply("eq", x, x))
            self.refused = writer.apply("or", self.refused, absent)
        inputs = len(places(self.program.x)) if self.interface.dtype is None else 1
        write(always, inputs)
        if at_alarms:
            rare = '!prof !{!"branch_weights", i32 1, i32 100}'
            writer.lines.append(
                f"br i1 {writer.any(step[at_alarms[0]])}, label %alarm, label %written, {rare}"
            )
            writer.label("alarm")
            for place in self.deferred:
                step.compute(place)
            write(at_alarms, inputs + len(always))
            writer.lines.append("br label %written")
            writer.label("written")

    def body(self) -> str:
        writer, lines, flags = self.writer, self.writer.lines, self.writer.vector(BOOL)
        # A lone stream, or a table that each stream reads by itself, has no rows to keep in the cache.
        run = STEPS if self.interface.lanes > 1 and self.interface.row is None else 2**40
        lines += [
            "br label %run",
            "run:",
            "%start = phi i64 [0, %entry], [%stop, %run_end]",
            f"%refused_in_run = phi {flags} [zeroinitializer, %entry], [%refused_now, %run_end]",
            f"%limit = add i64 %start, {run}",
            "%fits = icmp slt i64 %limit, %steps",
            "%stop = select i1 %fits, i64 %limit, i64 %steps",
            "br label %group",
            "group:",
            "%lane = phi i64 [0, %run], [%next_lane, %group_end]",
            f"%refused_in_group = phi {flags} [%refused_in_run, %run], [%refused_now, %group_end]",
            "%stream = add i64 %first, %lane",
        ]
        for place in self.everything:
            if place in self.parameters:
                self.step.registers[place] = self.step[place]
                del self.step.stored[place]
            elif not self.operations[place].varies:
                self.step.compute(place)
        lines.append("br label %step")
        writer.label("step")
        lines += [
            "%t = phi i64 [%start, %group], [%next_t, %step_end]",
            f"%refused = phi {flags} [%refused_in_group, %group], [%refused_now, %step_end]",
        ]
        if self.interface.dtype is None:
            for number, place in enumerate(places(self.program.x)):
                dtype = self.operations[place].dtype
                self.step.registers[place] = writer.load(self._in_rows(number, dtype), dtype)
        else:
            rows = [self._read()] if self.interface.block == 1 else self._read_block()
            for raw, high, low in zip(rows, *map(places, self.program.x), strict=True):
                self._split(raw, high, low)
        self.step.write(self.changes, self.outputs, self._write_outputs)
        lines += [
            "br label %step_end",
            "step_end:",
            f"%refused_now = bitcast {writer.typed(self.refused)} to {flags}",
            "%next_t = add i64 %t, 1",
            "%more_steps = icmp slt i64 %next_t, %stop",
            "br i1 %more_steps, label %step, label %group_end",
            "group_end:",
            f"%next_lane = add i64 %lane, {writer.lanes}",
            "%more_lanes = icmp slt i64 %next_lane, %width",
            "br i1 %more_lanes, label %group, label %run_end",
            "run_end:",
            "br i1 %fits, label %run, label %done",
            "done:",
        ]
        refused = writer.any(Value("%refused_now", BOOL))
        return "\n".join([*lines, f"%result = zext i1 {refused} to i32", "ret i32 %result"])


def module_text(program: Program, interface: Interface, x86: bool, masked_stores: bool) -> str:
    """A module that defines `run`, which must be given at least one step and whole vectors of streams."""
    loop = _Loop(program, interface, masked_stores)
    body = loop.body()
    arguments = "ptr noalias readonly %fleet, ptr noalias readonly %rows, i64 %first, i64 %width, i64 %steps"
    attributes = 'noinline nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512"'
    function = f"define i32 @{'loop' if x86 else 'run'}({arguments}) {attributes} {{\n{body}\n}}"
    return "\n".join([*sorted(loop.writer.declarations), function, _FLUSH_TO_ZERO * x86])
