"""Passing a fleet's data through a native loop, in place wherever they allow it."""

from typing import Any

import jax
import numpy as np

from jaxdrift._core.precision import real
from jaxdrift.detectors.contract import Detector, State
from jaxdrift.engine.elementwise.program import Program, places
from jaxdrift.engine.elementwise.steps import programs_of
from jaxdrift.engine.fleet import Rows
from jaxdrift.engine.native import compiler
from jaxdrift.engine.native.loop import Interface
from jaxdrift.engine.native.streams import Streams, address, lanes_for
from jaxdrift.engine.progress import progress
from jaxdrift.engine.runner import Alarms, HostRunner, alarms_in
from jaxdrift.engine.threads import cores, spread

TILE_BYTES = 2**19  # of state that one thread works on at a time, so that it stays in the second cache
IN_PLACE, COPIED = 2**23, 2**17  # numbers in one call
PIECE = 2**21  # numbers whose alarms are gathered at once


def started(detector: Detector, key: Any, count: int) -> Streams:
    """`count` streams in the detector's first state."""
    start = programs_of(detector)[0]
    shared = all(np.size(leaf) == 1 or leaf.strides == (0,) for leaf in jax.tree.leaves(detector))
    streams = Streams(start, (detector, key), count)
    kernel = compiler.kernel_for(start, Interface(1, np.dtype(np.uint8)), compiler.host())
    unread = np.zeros(streams.room, np.uint8)
    streams.call(kernel, [address(unread), 0], 0, 1 if shared else count, 1)
    if shared:
        streams.set_carry(jax.tree.map(lambda a: a[0].copy(), streams.carry))
    return streams


def _flat(outputs: Any) -> list[np.ndarray]:
    """Arrays (steps, streams, ...) as one array (steps, streams) for each of their numbers."""
    return [a[:, :, *at] for a in jax.tree.leaves(outputs) for at in np.ndindex(a.shape[2:])]


class NativeRunner(HostRunner):
    """The state is in NumPy arrays, which the loop changes in place."""

    def __init__(self, fleet: Detector, state: State | None, key: Any, shape: tuple[int, ...]) -> None:
        super().__init__(fleet, state, key, shape)
        count = self.count
        self.program: Program = programs_of(fleet)[1]
        if state is None:
            self.streams = started(fleet, key, count)
            self.streams.set_parameters(self.program, fleet)
        else:
            self.streams = Streams(self.program, fleet, count)
            self.streams.set_carry(state)
        self.lanes = lanes_for(count)
        self._kernels: dict[Any, compiler.Kernel] = {}
        self._scratch: tuple[Any, Any, list[np.ndarray]] = (None, None, [])

    def state(self) -> State:
        return self.streams.carry

    def fill(self, rows: Rows, outputs: dict[str, Any]) -> None:
        always = {name: arrays for name, arrays in outputs.items() if name != "drift"}
        self._advance(
            rows, self._kernel(rows, tuple(sorted(always)), ("drift",)), _flat([always, outputs["drift"]])
        )

    def alarms(self, rows: Rows, fields: tuple[str, ...]) -> list[Alarms]:
        kernel, found = self._kernel(rows, (), ("drift", *fields)), []
        length = min(rows.steps, max(8, PIECE // self.streams.room))
        for first in range(0, rows.steps, length):
            piece = rows.between(first, first + length)
            (drift, *others), flat = self._outputs_for(length, ("drift", *fields))
            self._advance(piece, kernel, flat)
            found.append(
                alarms_in(drift[: piece.steps, : self.count], dict(zip(fields, others, strict=True)), first)
            )
            drift[:] = False
        if length > 8:
            self._scratch = None, None, []
        return found

    def _outputs_for(self, steps: int, fields: tuple[str, ...]) -> tuple[Any, list[np.ndarray]]:
        """Arrays for the loop to write at alarms. They are kept, since a live fleet needs them at every step."""
        if self._scratch[0] != (steps, fields):
            width = -(-self.count // self.lanes) * self.lanes

            def blank(like: np.ndarray) -> np.ndarray:
                dtype = self.program.operations[like.flat[0]].dtype
                return np.moveaxis(np.zeros((*like.shape, steps, width), dtype), (-2, -1), (0, 1))

            arrays = [jax.tree.map(blank, self.program.outputs[name]) for name in fields]
            self._scratch = (steps, fields), arrays, _flat(arrays)
        return self._scratch[1:]

    def _kernel(self, rows: Rows, always: tuple[str, ...], at_alarms: tuple[str, ...]) -> compiler.Kernel:
        key = rows.values.dtype, always, at_alarms
        if key not in self._kernels:
            dtype = real() if np.can_cast(key[0], real()) else np.dtype(np.float64)
            dtype = np.dtype(np.uint8) if key[0] in (bool, np.uint8) else dtype
            outputs = self.program.outputs
            each, rare = (tuple(places([outputs[name] for name in names])) for names in (always, at_alarms))
            interface = Interface(self.lanes, dtype, each, rare, int(outputs["present"]))
            self._kernels[key] = compiler.kernel_for(self.program, interface, compiler.host())
        return self._kernels[key]

    def _tiles(self, steps: int) -> list[slice]:
        if steps * self.count <= COPIED:
            return [slice(0, self.count)]
        whole = self.count - self.count % self.lanes
        state_bytes = 4 * len(places([self.program.carry, self.program.parameters]))
        tiles = cores() * -(-whole * state_bytes // (TILE_BYTES * cores())) or 1
        width = max(1, -(-whole // (tiles * self.lanes))) * self.lanes
        parts = [slice(first, min(first + width, whole)) for first in range(0, whole, width)]
        return parts + [slice(whole, self.count)] * (whole < self.count)

    def _advance(self, rows: Rows, kernel: compiler.Kernel, outputs: list[np.ndarray]) -> None:
        def work(part: slice) -> None:
            used = part.stop - part.start
            in_place = used % self.lanes == 0 and rows.lie_in_rows_of(kernel.interface.dtype)
            length = max(8, (IN_PLACE if in_place else COPIED) // max(used, self.lanes) // 8 * 8)
            for start in range(0, rows.steps, length):
                steps = slice(start, min(start + length, rows.steps))
                if self._call(kernel, rows.read(steps, part), in_place, outputs, steps, part):
                    rows.check(self.fleet, steps, part)
                advance((steps.stop - start) * used)

        with progress("Scanning", rows.steps * self.count) as advance:
            spread(work, self._tiles(rows.steps), per_core=1)

    def _call(
        self,
        kernel: compiler.Kernel,
        values: np.ndarray,
        in_place: bool,
        outputs: list[np.ndarray],
        steps: slice,
        part: slice,
    ) -> bool:
        """Arrays that do not hold whole vectors of neighbouring streams go through a copy."""
        length, used = values.shape
        width = -(-used // self.lanes) * self.lanes
        if not in_place:
            given, values = values, np.zeros((length, width), kernel.interface.dtype)
            values[:, :used] = given
        table, copies = [address(values), values.strides[0]], []
        for output in outputs:
            target = output[steps, part.start : part.start + width]
            if target.shape[1] < width or (width > 1 and target.strides[1] != target.itemsize):
                copies.append((target, np.zeros((length, width), target.dtype)))
                target = copies[-1][1]
            table += address(target), target.strides[0]
        refused = self.streams.call(kernel, table, part.start, width, length)
        for target, copy in copies:
            target[:, :used] = copy[:, :used]
        return refused
