"""`[rows]`: a model's traffic, empty windows included."""

import numpy as np

from jaxdrift.models.clock import countable
from jaxdrift.models.diagnose.told import Told, numbers
from jaxdrift.models.levels.level import Level, Outcomes, Record, Series, Tally, ratio

SMALLEST = 0.1  # the share by which traffic must change to be worth an alarm


def traffic_change(before: float, after: float) -> tuple[Told, float]:
    after = max(round(after, 1), 0)
    return numbers("rows per window", before, after), abs(after - before) / max(before, after, 1e-300)


class Traffic(Level):
    name = "[rows]"

    def tallies(self, outcomes: Outcomes) -> dict[str, Tally]:
        return {"rows": Tally(outcomes.new)}

    def series(self, record: Record) -> Series | None:
        options, held = record.options, record.summary.windows
        if not options.length or not len(held):
            return None
        windows = np.union1d(held[held < record.first], np.arange(record.first, record.closed))
        windows = windows[countable(options, options.origin + windows * options.length)]
        times = options.origin + windows * options.length
        places = np.searchsorted(held, windows).clip(max=len(held) - 1)
        rows = np.where(held[places] == windows, record["rows"][places], 0)
        if not len(windows):
            return None
        reference = options.in_reference(windows - windows[0], times - times[0])
        # So that a change too small to tell of seldom uses up the detector's one alarm.
        least_scale = SMALLEST / 3 * rows[reference].mean()
        return Series(windows, times, rows, rows, reference, rows, least_scale)

    def describe(self, record: Record, before: np.ndarray, after: np.ndarray) -> tuple[Told, float]:
        """Only for a detector that gives no figures. The monitor's allow for cycles, and for empty windows."""
        windows = np.ones(len(before))
        return traffic_change(*(ratio(record["rows"], windows, mask) for mask in (before, after)))


ROWS = Traffic()
