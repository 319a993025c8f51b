"""The monitor inside a `ModelMonitor`'s checkpoint of format 2 or 3, which watched its streams. It is only read."""

from typing import Any, Self

import numpy as np
import polars as pl

from jaxdrift._core import trees
from jaxdrift.detectors.contract import Detector
from jaxdrift.monitor import record, results
from jaxdrift.monitor.changes import Origin
from jaxdrift.monitor.kinds import LEVEL_UP
from jaxdrift.monitor.monitor import Monitor
from jaxdrift.monitor.state import State


class StoredMonitor(Monitor):
    @classmethod
    def of(cls, settings: dict[str, Any], arrays: dict[str, np.ndarray], detector: Detector) -> Self:
        return cls._restored(settings, arrays, detector)

    @property
    def places(self) -> dict[str, int]:
        """Of the streams, by name."""
        return self._fleet.names.places

    @property
    def state(self) -> State:
        return self._fleet.state

    def full_changes(self) -> list[dict[str, Any]]:
        """But for those in the share of missing values."""
        return (
            results.full_changes(self._fleet).filter(~pl.col("change").str.starts_with("missing")).to_dicts()
        )

    def incident_numbers(self, changes: pl.DataFrame) -> np.ndarray:
        """For changes in order of alarm, with the columns of `full_changes`. An `incident` other than 0 stays."""
        fields = {name: changes[name].to_numpy() for name in ("time", "began_time", "interval", "incident")}
        places = np.array(self._named(changes["stream"]), int)
        origin = trees.filled(len(changes), Origin(kind=LEVEL_UP))
        return record.numbers_of(
            self._fleet, origin._replace(place=places, row=changes["index"].to_numpy(), **fields)
        )
