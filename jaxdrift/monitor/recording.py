"""Writing what was found in a block into the ledger and the log of changes."""

from typing import Any

import numpy as np

from jaxdrift.monitor.alarms import Columns
from jaxdrift.monitor.changes import DRIFT, MISSING_DOWN, MISSING_UP, ChangeLog
from jaxdrift.monitor.follow_up import RETURNED
from jaxdrift.monitor.ledger import STRETCH, Ledger
from jaxdrift.monitor.watching import Found
from jaxdrift.tables.blocks import Block


class Recorder:
    """For one block, whose rows the ledger has already counted. `at` holds its streams' places."""

    def __init__(self, ledger: Ledger, log: ChangeLog, block: Block, at: Any) -> None:
        self.ledger, self.log, self.block, self.at = ledger, log, block, at

    def _located(self, steps: np.ndarray, lanes: np.ndarray, age: Any) -> Columns:
        """Where and when, and where a change of this `age` began. Without times, the index stands in."""
        place, times = lanes if isinstance(self.at, slice) else self.at[lanes], self.block.times
        index = self.ledger["rows"][place] - self.block.lengths[lanes] + steps
        time, interval = 1.0 * index, 1.0
        if times is not None:
            # No history of times is kept, so the start is dated by the stream's mean interval.
            time = times[steps, lanes * (times.shape[1] > 1)]
            interval = (time - self.ledger["first_time"][place]) / np.maximum(index, 1)
        columns = {"place": place, "index": index, "time": time, "interval": interval}
        if age is None:
            return columns
        began = np.maximum(index + 1 - age, 0).astype(int)
        return columns | {"began": began, "began_time": time - interval * (index - began)}

    def alarms(self, found: Found, detector: str, followed: bool) -> Columns:
        """The alarms' columns. Each alarm that is not `followed` up is a change of its own."""
        columns = (
            found.what
            | self._located(found.steps, found.lanes, found.what.get("age"))
            | {"detector": detector}
        )
        np.add.at(self.ledger["alarms"], columns["place"], 1)
        self.ledger["drifted"][columns["place"]] = True
        if not followed:
            self.log.begin(
                {"began": columns["index"], "began_time": columns["time"]} | columns | {"kind": DRIFT}
            )
        return columns

    def jumps(self, steps: np.ndarray, lanes: np.ndarray, before: np.ndarray, after: np.ndarray) -> Columns:
        """The columns of jumps in the share of missing values."""
        columns = self._located(steps, lanes, STRETCH) | {"before": before, "after": after}
        np.add.at(self.ledger["missing_alarms"], columns["place"], 1)
        self.log.begin(columns | {"kind": np.where(after > before, MISSING_UP, MISSING_DOWN)})
        return columns | {
            "detector": "missing",
            "change": np.where(after > before, "missing up", "missing down"),
        }

    def events(self, found: Found) -> None:
        steps, lanes, event = found
        opened = event.opened > 0
        for chosen, age, record in (
            (opened, event.age, self._begin),
            (event.ending > 0, event.back_rows, self._end),
        ):
            if chosen.any():
                record(self._located(steps[chosen], lanes[chosen], np.maximum(age[chosen], 1)), event, chosen)

    def _begin(self, columns: Columns, event: Any, chosen: np.ndarray) -> None:
        self.log.begin(columns | {"kind": event.opened[chosen], "serial": event.serial[chosen]})

    def _end(self, columns: Columns, event: Any, chosen: np.ndarray) -> None:
        figures = {
            name: getattr(event, name)[chosen]
            for name in ("ending", "before", "after", "size", "rows", "matters")
        }
        serial = (event.serial - (event.opened > 0))[chosen]
        ended = np.where(figures["ending"] == RETURNED, columns["began_time"], np.nan)
        self.log.end(figures | {"place": columns["place"], "serial": serial, "ended_time": ended})
