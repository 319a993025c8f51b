"""A detector that tests once a block, as a native loop whose every step takes a whole block."""

from typing import Any

import jax
import numpy as np

from jaxdrift._core.precision import check_range, real, split
from jaxdrift.detectors.contract import COUNT_LIMIT, Detector, State
from jaxdrift.engine.elementwise.program import places
from jaxdrift.engine.elementwise.steps import block_program_of
from jaxdrift.engine.fleet import Rows
from jaxdrift.engine.native import compiler
from jaxdrift.engine.native.loop import Interface
from jaxdrift.engine.native.streams import Streams, address
from jaxdrift.engine.progress import progress
from jaxdrift.engine.scan.tiles import TileRunner
from jaxdrift.engine.threads import cores, spread

CACHED = 2**16  # numbers that are staged at once
WIDEST_TILE = 256  # streams, when there are many steps


class BlockRunner(TileRunner):
    """It holds its state as the scan does. Each stream's observations are packed into blocks here, on the host."""

    def __init__(self, fleet: Detector, state: State | None, key: Any, shape: tuple[int, ...]) -> None:
        super().__init__(fleet, state, key, shape)
        self.stride = self._state.pending.rows.high.shape[1]
        self.lanes = 1 if self.count < 4 else compiler.host().floats_in_register

    def fill(self, rows: Rows, outputs: dict[str, Any]) -> None:
        program = block_program_of(self.fleet, tuple(outputs))
        assert program is not None
        written = places({name: program.outputs[name] for name in outputs})
        interface = Interface(self.lanes, np.dtype(np.float64), tuple(written), block=self.stride)
        kernel = compiler.kernel_for(program, interface, compiler.host())
        if "score" in outputs:
            outputs["score"][:] = np.nan
        width = max(WIDEST_TILE, CACHED // (rows.steps + self.stride))
        width = min(width, -(-self.count // cores()))
        width = -(-width // self.lanes) * self.lanes

        def work(part: slice) -> None:
            fleet, state = jax.tree.map(lambda a: a[part], (self.fleet, self._state))
            streams = Streams(program, fleet, part.stop - part.start)
            streams.set_carry(state._replace(pending=None))
            length = max(CACHED // streams.count // self.stride, 1) * self.stride
            for start in range(0, rows.steps, length):
                steps = slice(start, min(start + length, rows.steps))
                targets = [whole[steps, part] for whole in jax.tree.leaves(outputs)]
                self._take(kernel, streams, state, rows.read(steps, part), targets)
                advance((steps.stop - start) * streams.count)
            after = streams.carry._replace(seen=state.seen, skipped=state.skipped, pending=state.pending)
            self._store(part, after)

        with progress("Scanning", rows.steps * self.count) as advance:
            spread(work, self._parts(width), per_core=1)

    def _take(
        self,
        kernel: compiler.Kernel,
        streams: Streams,
        state: State,
        values: np.ndarray,
        targets: list[np.ndarray],
    ) -> None:
        """Run `values` (steps, streams), and move the pending rows and the counters of `state` on in place."""
        stride, count, (waiting, filled) = self.stride, streams.count, state.pending
        staged, taken, place = self._staged(state, values)
        full, left = np.divmod(filled + taken, stride)
        lanes = np.arange(count)
        if filled.any() or left.any():
            rest = staged[full[:, None] * stride + np.arange(stride)[None], lanes[:, None]]
            waiting.high[:], waiting.low[:] = split(
                np.where(np.arange(stride)[None] < left[:, None], rest, 0)
            )
        staged[full * stride, lanes] = np.nan  # which marks a block that is not whole

        if blocks := int(full.max()):
            results = [np.empty((blocks, staged.shape[1]), target.dtype) for target in targets]
            table = [address(staged), stride * staged.strides[0]]
            table += [number for result in results for number in (address(result), result.strides[0])]
            streams.call(kernel, table, 0, staged.shape[1], blocks)
            for target, result in zip(targets, results, strict=True):
                # Only what is not blank is written, since pages of zeros cost nothing until then.
                block, lane = np.nonzero((result[:, :count] != 0) | (target.dtype.kind == "f"))
                due = block < full[lane]
                block, lane = block[due], lane[due]
                last = (block + 1) * stride - 1
                target[last - filled[lane] if place is None else place[last, lane], lane] = result[
                    block, lane
                ]
        filled[:] = left
        for counter, more in ((state.seen, taken), (state.skipped, len(values) - taken)):
            counter += np.minimum(more, COUNT_LIMIT - counter).astype(counter.dtype)

    def _staged(self, state: State, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Each stream's pending observations and then its new ones, in float64; and how many are new.

        Unless the streams are in phase and have no gaps, also the step at which each came.
        """
        (steps, count), (waiting, filled) = values.shape, state.pending
        staged = np.empty((steps + 2 * self.stride, -(-count // self.lanes) * self.lanes))
        staged[:, count:] = np.nan
        first = int(filled.max())
        staged[:first, :count] = (waiting.high[:, :first].astype(float) + waiting.low[:, :first]).T
        new = staged[first : first + steps, :count]
        new[:] = values
        limit = np.finfo(real()).max
        if filled.min() == first and -limit <= new.min() and new.max() <= limit:
            return staged, np.full(count, steps), None
        check_range(values)
        present = np.isfinite(values)
        step, lane = np.nonzero(present)
        row = (filled[None] + np.cumsum(present, axis=0) - 1)[present]
        taken = present.sum(axis=0)
        staged[first:] = np.nan
        staged[:first, :count][np.arange(first)[:, None] >= filled[None]] = np.nan
        staged[row, lane] = values[present]
        place = np.zeros((len(staged), count), int)
        place[row, lane] = step
        return staged, taken, place
