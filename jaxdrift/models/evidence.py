"""The histograms around each alarm, kept so that a change can be told in its column's own terms."""

from typing import NamedTuple

import numpy as np

from jaxdrift.models.reference import SLOTS, grown
from jaxdrift.models.summary import Closed
from jaxdrift.models.windows import ranks_in_runs, run_starts

REACH = 14  # windows kept up to an alarm, and as many after it
KEPT = 10_000  # alarms
JOINT = -1  # stands for a channel. Its "counts" begin with the pair that moved most, and their correlation


class Alarm(NamedTuple):
    model: int
    channel: int
    number: int  # of its window, among the model's that have rows
    began: int


class Evidence:
    def __init__(self) -> None:
        self.recent = np.zeros((0, 0, REACH, SLOTS + 1), np.float32)  # (models, 1 + channels, ring, counts)
        self.seen = np.zeros(0, np.int64)  # windows of each model
        self.around: dict[
            Alarm, np.ndarray
        ] = {}  # (2 * REACH, counts), with NaN for a window that has not come

    def arrays(self) -> dict[str, np.ndarray]:
        around = np.array(list(self.around.values()), np.float32).reshape(-1, 2 * REACH, SLOTS + 1)
        return {
            "recent": self.recent,
            "seen": self.seen,
            "alarms": np.array(list(self.around), np.int64).reshape(-1, 4),
            "around": around,
        }

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self.recent, self.seen = arrays["recent"], arrays["seen"]
        self.around = {
            Alarm(*alarm): counts
            for alarm, counts in zip(arrays["alarms"].tolist(), arrays["around"], strict=True)
        }

    def add(self, closed: Closed, alarms: list[Alarm], models: int) -> None:
        """Take windows in order of model and time, and the alarms that they raised."""
        counts = np.concatenate(
            [grown(closed.joint[:, None, 1:].astype(np.float32), (0, 0, SLOTS + 1), 0), closed.counts], axis=1
        )
        self.recent, self.seen = (
            grown(self.recent, (models, counts.shape[1]), 0),
            grown(self.seen, (models,), 0),
        )
        firsts, added = (
            np.searchsorted(closed.model, np.arange(models)),
            np.bincount(closed.model, minlength=models),
        )
        self.around |= {alarm: np.full((2 * REACH, SLOTS + 1), np.nan, np.float32) for alarm in alarms}
        for alarm, around in self.around.items():
            seen = self.seen[alarm.model]
            if added[alarm.model] and alarm.number + REACH >= seen:
                numbers = alarm.number + np.arange(1 - REACH, 1 + REACH)
                new, old = (
                    (numbers >= seen) & (numbers < seen + added[alarm.model]),
                    (numbers < seen) & (alarm.number >= seen),
                )
                around[new] = counts[firsts[alarm.model] + numbers[new] - seen, 1 + alarm.channel]
                around[old] = self.recent[alarm.model, 1 + alarm.channel, numbers[old] % REACH]
        numbers = self.seen[closed.model] + ranks_in_runs(run_starts(closed.model), len(closed.model))
        self.seen += added
        last = numbers >= self.seen[closed.model] - REACH
        self.recent[closed.model[last], :, numbers[last] % REACH] = counts[last]
        for alarm in list(self.around)[:-KEPT]:
            del self.around[alarm]

    def by_start(self) -> dict[tuple[int, int, int], Alarm]:
        """The first alarm for each model, channel and window at which a change began."""
        return {(alarm.model, alarm.channel, alarm.began): alarm for alarm in reversed(self.around)}

    def windows(self, alarm: Alarm, until: float) -> np.ndarray:
        """The counts of the kept windows from the change's start, up to and with the number `until`."""
        numbers, around = alarm.number + np.arange(1 - REACH, 1 + REACH), self.around[alarm]
        return around[
            (numbers >= alarm.began) & (numbers <= max(until, alarm.number)) & ~np.isnan(around[:, -1])
        ].astype(float)
