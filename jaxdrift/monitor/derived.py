"""A monitor whose streams are made by another part of the library, which stores its own state in the same file."""

from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from jaxdrift._core import trees
from jaxdrift.detectors.catalogue import name_of
from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.level_shift import LevelShift
from jaxdrift.monitor import record, results
from jaxdrift.monitor.changes import ChangeLog, Origin
from jaxdrift.monitor.kinds import LEVEL_UP
from jaxdrift.monitor.monitor import Monitor
from jaxdrift.monitor.reference import StreamSettings
from jaxdrift.monitor.state import NEVER
from jaxdrift.tables.blocks import Arrivals, Block


class Feed(NamedTuple):
    """A stream's new observations, each of which sums up many rows, and what its maker knows of it."""

    name: str
    times: np.ndarray
    values: np.ndarray
    least_scale: float  # the least deviation that is believed of its reference
    rises_only: bool
    followed: bool  # False if the maker keeps its changes, and wants only the alarms
    siblings: float  # as in `StreamSettings`


def _block(feeds: list[Feed]) -> Block:
    lengths = np.array([len(feed.values) for feed in feeds], int)
    values, times = np.full((2, lengths.max(initial=0), len(feeds)), np.nan)
    for lane, feed in enumerate(feeds):
        values[: lengths[lane], lane] = feed.values
        times[:, lane] = feed.times[-1]
        times[: lengths[lane], lane] = feed.times
    return Block([feed.name for feed in feeds], values, times, lengths)


class DerivedMonitor(Monitor):
    def take(self, feeds: list[Feed], time_kind: str, group_starts: np.ndarray) -> pl.DataFrame:
        """As `update`."""
        fleet = self._fleet
        feeds = [feed for feed in feeds if len(feed.values)]
        block = _block(feeds)
        rises_only = np.array([feed.rises_only for feed in feeds], bool)
        least_scale = np.array([feed.least_scale for feed in feeds])
        leaves = {"falls": 1.0 - rises_only, "least_scale": least_scale}
        settings = StreamSettings(
            names={feed.name: lane for lane, feed in enumerate(feeds)},
            leaves=leaves if isinstance(self.detector, LevelShift) else {},
            least_scale=least_scale,
            siblings=np.array([feed.siblings for feed in feeds]),
            group_starts=group_starts,
        )
        fleet.time_kind = time_kind
        fleet.begin(None)
        if feeds:
            places = fleet.find(block.names, None)
            fleet.state.direction[places] = rises_only
            fleet.state.followed[places] = [feed.followed for feed in feeds]
        return fleet.update(Arrivals([block], time_kind, None), settings)

    @property
    def names(self) -> list[str]:
        return self._fleet.names.listed

    @property
    def detector_name(self) -> str:
        return name_of(self.detector)

    def expected_reports(self, shares: np.ndarray) -> float | None:
        """As `expected_alarms`, if only these `shares` of each stream's alarms are reported."""
        return results.expected_alarms(self._fleet, shares)

    def full_changes(self) -> pl.DataFrame:
        return results.full_changes(self._fleet)

    def incident_numbers(self, changes: pl.DataFrame) -> np.ndarray:
        """For changes in order of alarm, with the columns of `full_changes`. An `incident` other than 0 stays."""
        fields = {
            name: changes[name].to_numpy() for name in ("time", "began", "began_time", "interval", "incident")
        }
        origin = trees.filled(len(changes), Origin(kind=LEVEL_UP))._replace(
            place=np.array(self._named(changes["stream"]), int), row=changes["index"].to_numpy(), **fields
        )
        return record.numbers_of(self._fleet, origin) if len(changes) else origin.incident

    def restart(self, streams: list[str]) -> None:
        """Make these streams' detectors forget what they have seen since their references."""
        fleet = self._fleet
        places = np.array([fleet.names.places[name] for name in streams if name in fleet.names.places], int)
        places = places[fleet.state.learning.ready[places]]
        if len(places):
            fleet.detection.begin(fleet.state, places, trees.select(fleet.state.detectors.parameters, places))

    def stop_following(self, streams: list[str]) -> None:
        """Forget these streams' changes, and give only their alarms from now on."""
        fleet = self._fleet
        places = [fleet.names.places[name] for name in streams if name in fleet.names.places]
        table = record.numbered_changes(fleet)
        fleet.log = ChangeLog(trees.select(table, ~np.isin(table.origin.place, places)))
        fleet.state.followed[places] = False
        fleet.state.change.followed[places] = False
        fleet.state.review[places] = NEVER

    def contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The settings and the arrays of a checkpoint."""
        return self._contents()

    @classmethod
    def from_contents(
        cls, settings: dict[str, Any], arrays: dict[str, np.ndarray], detector: Detector | None
    ) -> Self:
        return cls._restored(settings, arrays, detector)
