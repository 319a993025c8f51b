"""One step of a program for one vector of streams, as LLVM instructions.

The state stays in memory, where the first cache holds it. Each number is loaded where it is used and
stored as soon as its old value is done with. Left to LLVM, a state of more numbers than there are registers
is copied to and from the stack several times in each step.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable

from jaxdrift.engine.elementwise.graph import BOOL, Operation, needed
from jaxdrift.engine.native.instructions import Value, Writer

OUTPUTS = -1  # stands for the writing of the outputs among the readers of a value


class StepWriter:
    """Writes operations, and keeps track of which value each place of the carry holds.

    Args:
        address: From the place of a parameter or of a number of the carry to the pointer to its vector.
    """

    def __init__(self, writer: Writer, operations: list[Operation], address: Callable[[int], str]) -> None:
        self.writer, self.operations, self.address = writer, operations, address
        self.registers: dict[int, Value] = {}
        self.stored: dict[int, int] = {}  # a value that is in memory, and the input whose place it has
        self.readers: dict[int, set[int]] = defaultdict(set)  # those still to be written

    def __getitem__(self, place: int) -> Value:
        if place in self.stored:
            return self.writer.load(self.address(self.stored[place]), self.operations[place].dtype)
        return self.registers[place]

    def has(self, place: int) -> bool:
        return place in self.registers or place in self.stored

    def compute(self, place: int) -> None:
        operation = self.operations[place]
        if self.has(place):
            return
        if operation.name == "any":
            self.registers[place] = Value(self.writer.any(self[operation.arguments[0]]), BOOL)
        else:
            self.registers[place] = self.writer.operation(operation, self)
        self._done(place, operation.arguments)

    def _done(self, reader: int, arguments: tuple[int, ...] | list[int]) -> None:
        for argument in arguments:
            self.readers[argument].discard(reader)

    def _content(self, slot: int) -> int | None:
        return next((place for place, where in self.stored.items() if where == slot), None)

    def _vacate(self, slot: int) -> None:
        """Keep what `slot` holds in a register if it is still wanted, since it is about to be overwritten."""
        content = self._content(slot)
        if content is not None:
            if self.readers[content]:
                self.registers[content] = self[content]
            del self.stored[content]

    def _store(self, stores: dict[int, int], force: bool, guard: int | None = None) -> None:
        """Make those of `stores` (slot: value) that are ready and overwrite nothing wanted; all, if `force`."""
        for slot, place in list(stores.items()):
            operation = self.operations[place]
            if (
                operation.name == "select"
                and operation.guard == guard
                and all(map(self.has, operation.arguments))
            ):
                self.compute(place)
            content = self._content(slot)
            if self.has(place) and (force or content is None or not self.readers[content]):
                value = self[place]
                del stores[slot]
                self._done(-2 - slot, [place])
                if content != place:
                    self._vacate(slot)
                    self.writer.store(self.address(slot), value)
                    if guard is None:
                        self.stored.setdefault(place, slot)

    def write(self, changes: dict[int, int], outputs: list[int], write_outputs: Callable[[], None]) -> None:
        """Write all that `changes` (slot: next value) and `outputs` need, and the outputs once they are ready."""
        operations, changes = self.operations, dict(changes)
        order = [place for place in needed(operations, [*changes.values(), *outputs]) if not self.has(place)]
        wanted = {*outputs, *(a for place in order for a in operations[place].arguments)}
        # Where a branch's result only goes to the carry, the value before it is stored, and then overwritten.
        in_branches: dict[int | None, dict[int, int]] = defaultdict(dict)
        for slot, place in list(changes.items()):
            if operations[place].name == "merge" and place not in wanted:
                taken, changes[slot] = operations[place].arguments
                in_branches[operations[taken].guard][slot] = taken
        order = [place for place in order if operations[place].name != "merge" or place in wanted]
        for place in order:
            for argument in operations[place].arguments:
                self.readers[argument].add(place)
        for slot, place in changes.items():
            self.readers[place].add(-2 - slot)
        for place in outputs:
            self.readers[place].add(OUTPUTS)

        def finish_outputs() -> None:
            if outputs and all(map(self.has, outputs)):
                write_outputs()
                self._done(OUTPUTS, outputs)
                outputs.clear()

        outputs = list(outputs)
        for guard, group in itertools.groupby(order, lambda place: operations[place].guard):
            if guard is None:
                for place in group:
                    self.compute(place)
                    finish_outputs()
                    self._store(changes, False)
            else:
                self._branch(guard, list(group), order, changes, in_branches[guard])
        finish_outputs()
        self._store(changes, True)

    def _branch(
        self, guard: int, inside: list[int], order: list[int], changes: dict[int, int], stores: dict[int, int]
    ) -> None:
        """Write the operations `inside` behind a test of `guard`, and then the merges that follow them."""
        writer, operations = self.writer, self.operations
        self._store({slot: changes.pop(slot) for slot in stores if slot in changes}, True)
        merges = [m for m in order if operations[m].name == "merge" and operations[m].arguments[0] in inside]
        skipped = [self[operations[merge].arguments[1]] for merge in merges]
        for merge in merges:
            self._done(merge, operations[merge].arguments)
        for slot in stores:
            content = self._content(slot)
            if content is not None and not self.readers[content] <= set(inside):
                self._vacate(slot)

        before = writer.block
        writer.lines.append(f"br i1 {self[guard].text}, label %taken{guard}, label %after{guard}")
        writer.label(f"taken{guard}")
        for place in inside:
            self.compute(place)
            self._store(stores, False, guard)
        self._store(stores, True, guard)
        writer.lines.append(f"br label %after{guard}")
        writer.label(f"after{guard}")
        for merge, other in zip(merges, skipped, strict=True):
            taken = self[operations[merge].arguments[0]]
            phi = f"phi {writer.vector(taken.dtype)} [{taken.text}, %taken{guard}], [{other.text}, %{before}]"
            self.registers[merge] = Value(writer.assign(phi), taken.dtype)
