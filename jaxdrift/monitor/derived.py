"""A monitor whose streams are made by another part of the library, which stores its own state in the same file."""

from typing import Any, Self

import numpy as np
import polars as pl

from jaxdrift.detectors.contract import Detector
from jaxdrift.monitor.monitor import Monitor
from jaxdrift.monitor.reference import StreamSettings
from jaxdrift.tables.frame_reader import Choice


class DerivedMonitor(Monitor):
    def take(self, rows: pl.DataFrame, settings: StreamSettings) -> pl.DataFrame:
        """As `update`, for rows of "time", "stream" and "value"."""
        return self._fleet.update(self._intake.admit(rows, Choice("time", "stream", "value", [])), settings)

    def contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The settings and the arrays of a checkpoint."""
        return self._contents()

    @classmethod
    def from_contents(
        cls, settings: dict[str, Any], arrays: dict[str, np.ndarray], detector: Detector | None
    ) -> Self:
        return cls._restored(settings, arrays, detector)
