"""Each stream's profiles, applied to its rows as they come."""

from typing import Any

import numpy as np

from jaxdrift.baseline.cycles import (
    LEAST_NOISE,
    Adjustment,
    Cycles,
    Tracking,
    adjusted,
    run_adjustment,
    slots_of,
)
from jaxdrift.baseline.profiles import slot_of
from jaxdrift.monitor.recurrence import FleetRecurrence


class CycleRemoval:
    """The tables have a column for each stream that has a cycle. The others share the first, which is zero."""

    def __init__(self, cycles: int) -> None:
        self.periods = np.zeros((cycles, 0))  # NaN where one is not used
        self.columns = np.zeros(0, int)
        # For each cycle, the profile and its noise: (2, slots, columns).
        self.tables: list[np.ndarray] = [
            np.zeros((2, slots_of(number), 1), np.float32) for number in range(cycles)
        ]
        self.recurrence = FleetRecurrence(adjusted, (Adjustment(0, 0, 0, 0, 1, 1, 1), Tracking(0, 0, 0)), 3)
        self._shared: list[Any] | None = None

    def resize(self, count: int) -> None:
        more = count - len(self.columns)
        self.periods = np.pad(self.periods, ((0, 0), (0, more)), constant_values=np.nan)
        self.columns = np.pad(self.columns, (0, more))
        self.recurrence.resize(count)
        self._shared = None

    def keep(self, kept: np.ndarray) -> None:
        self.periods, self.columns = self.periods[:, kept], self.columns[kept]
        self.recurrence.keep(kept)
        self._compact()

    def _compact(self) -> None:
        """Drop the columns that no stream uses, and put the others in the streams' order."""
        cyclic = self.columns > 0
        self.tables = [table.take(np.r_[0, self.columns[cyclic]], axis=2) for table in self.tables]
        self.columns, self._shared = np.cumsum(cyclic) * cyclic, None

    def assign(self, places: np.ndarray, learned: Cycles) -> None:
        cyclic, had = learned.constants.rate > 0, self.columns[places].any()
        if cyclic.any() or had:
            self.periods[:, places] = learned.periods
            self.columns[places] = (self.tables[0].shape[2] - 1 + np.cumsum(cyclic)) * cyclic
            self.tables = [
                np.concatenate([table, np.stack([profile[:, cyclic], noise[:, cyclic]])], axis=2)
                for table, profile, noise in zip(self.tables, learned.profiles, learned.noises, strict=True)
            ]
            self.recurrence.assign(places, learned.constants, learned.tracking)
            self._compact()

    def arrays(self) -> dict[str, np.ndarray]:
        tables = {f"cycles/tables/{number}": table for number, table in enumerate(self.tables)}
        return (
            tables
            | {"cycles/periods": self.periods, "cycles/columns": self.columns}
            | self.recurrence.arrays("adjustment")
        )

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        if self.tables:
            self.tables = [arrays[f"cycles/tables/{number}"] for number in range(len(self.tables))]
            self.periods, self.columns = arrays["cycles/periods"], arrays["cycles/columns"]
            self.recurrence.restore("adjustment", arrays)

    @property
    def in_use(self) -> bool:
        return bool(self.tables) and self.tables[0].shape[2] > 1

    def _looked_up(self, part: int, clock: np.ndarray, at: Any) -> np.ndarray:
        """The profile (0) or its noise (1) at `clock`, which is (rows, streams) or (rows, 1)."""
        if self._shared is None:  # for each cycle, the one period that all streams have, or 0 if none has it
            known = [np.unique(row[np.isfinite(row)]) for row in self.periods]
            self._shared = [None if len(each) > 1 else each.sum() for each in known]
        total: Any = np.float32(0)
        # With the columns in the streams' order, a fleet in which all have a cycle reads whole rows.
        whole = isinstance(at, slice) and self.tables[0].shape[2] == len(self.columns) + 1
        for table, periods, shared in zip(self.tables, self.periods, self._shared, strict=True):
            if shared != 0:
                slots = slot_of(clock, shared or np.nan_to_num(periods[at], nan=np.inf), table.shape[1])
                if slots.shape[1] > 1:
                    total = total + table[part, slots, self.columns[at]]
                else:
                    rows = table[part, slots[:, 0]]
                    total = total + (rows[:, 1:] if whole else rows.take(self.columns[at], axis=1))
        return total

    def adjust(self, values: np.ndarray, clock: np.ndarray, at: Any) -> np.ndarray:
        """`values` (rows, streams) without their cycles."""
        if clock.shape[1] > 1 and (clock == clock[:, :1]).all():
            clock = clock[:, :1]
        with self.recurrence.running(at) as machine:
            return run_adjustment(
                machine,
                values,
                lambda rows: self._looked_up(0, clock[rows], at),
                lambda rows: self._looked_up(1, clock[rows], at),
            )

    def expected(self, place: int, clock: np.ndarray) -> tuple[Any, Any]:
        """One stream's profile at `clock`, and the factor from its adjusted noise to the noise there."""
        if not self.in_use or not self.columns[place]:
            return np.zeros(len(clock)), 1.0
        profile, noise = (self._looked_up(part, clock[:, None], np.array([place]))[:, 0] for part in (0, 1))
        return profile, np.maximum(1 + noise, LEAST_NOISE) / self.recurrence.values[0].gain[place]
