"""A monitor whose streams are made by another part of the library, which stores its own state in the same file."""

from typing import Any, Self

import numpy as np

from jaxdrift.detectors.contract import Detector
from jaxdrift.monitor.learning import Adviser
from jaxdrift.monitor.monitor import Monitor


class DerivedMonitor(Monitor):
    def take_advice(self, adviser: Adviser) -> None:
        self._fleet.adviser = adviser
        if self._fleet.learning is not None:
            self._fleet.learning.adviser = adviser

    def contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The settings and the arrays of a checkpoint."""
        return self._settings(), self._fleet.arrays()

    @classmethod
    def from_contents(
        cls, settings: dict[str, Any], arrays: dict[str, np.ndarray], detector: Detector | None
    ) -> Self:
        return cls._restored(settings, arrays, detector)
