"""All that a monitor holds for each stream, as one pytree.

Every leaf has a place for each stream, so `_core/trees.py` grows, selects and saves them all alike. To keep one more
number for each stream, give it a field with a default in one of these parts.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdrift._core import trees
from jaxdrift._core.ragged import Ragged
from jaxdrift.baseline.expectation import Baseline
from jaxdrift.monitor.absence import Absence
from jaxdrift.monitor.history import History
from jaxdrift.monitor.measure import Change
from jaxdrift.monitor.missing import Missing
from jaxdrift.monitor.options import Options
from jaxdrift.monitor.replay import Replay
from jaxdrift.monitor.streams import Counters, Counts
from jaxdrift.monitor.sudden import Sudden

NEVER = 2**62  # as the number of an observation


class Learning(NamedTuple):
    """The course of a stream's first reference."""

    ready: Any = False  # whether it is complete, so that the stream is watched
    rows: Any = 0  # that went to it
    wanted: Any = 0  # observations, once it has been lengthened for a cycle
    start_time: Any = np.nan  # of the first observation
    ready_time: Any = np.nan
    run_length: Any = np.nan
    interval: Any = np.nan  # as in `Traits`, where later references replace them
    cycle: Any = 0.0
    note: Any = np.int8(0)


class Renewal(NamedTuple):
    """A further reference, which a stream gathers while it is watched. Observations go by their numbers."""

    length: Any = 0  # 0 for a stream that keeps its first
    first: Any = NEVER
    due: Any = NEVER
    stale: Any = False  # whether the baseline needs it even if the latest change passes


class Gathered(NamedTuple):
    """The observations of a reference that is not complete."""

    values: Ragged
    clock: Ragged


class Detectors(NamedTuple):
    parameters: Any  # the detector, with a leaf for each stream
    memory: Any
    batch: Ragged  # rows that do not yet fill a batch


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class State:
    counts: Counts
    counters: Counters
    direction: np.ndarray  # 1 or -1 to alarm one way only, or else 0
    replay: Replay
    missing: Missing
    absence: Absence
    learning: Learning
    renewal: Renewal
    gathered: Gathered
    baseline: Baseline
    detectors: Any  # `Detectors`, once the first rows have settled the features
    sudden: Sudden
    history: History
    change: Change
    review: np.ndarray  # the count of observations at which `change` is next looked at

    @classmethod
    def blank(cls, count: int, options: Options, detectors: Detectors | None = None) -> "State":
        """`count` new streams. `detectors` holds one blank stream's."""
        most = options.reference_rows[1]
        return cls(
            counts=trees.filled(count, Counts()),
            counters=trees.filled(count, Counters()),
            direction=np.zeros(count, np.int8),
            replay=trees.filled(count, Replay()),
            missing=trees.filled(count, Missing()),
            absence=trees.filled(count, Absence()),
            learning=trees.filled(count, Learning()),
            renewal=trees.filled(count, Renewal()),
            gathered=Gathered(
                values=Ragged(count, detectors.batch.row_shape if detectors else (), most),
                clock=Ragged(count, (), most),
            ),
            baseline=Baseline.blank(count, options.cycle_count),
            detectors=trees.select(detectors, np.zeros(count, int)),
            sudden=trees.filled(count, Sudden()),
            history=History.blank(count),
            change=trees.filled(count, Change()),
            review=np.full(count, NEVER),
        )
