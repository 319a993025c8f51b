"""How some streams are watched, and how far each has been judged."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdrift._core import trees
from jaxdrift.calibration.calibrate import unfitted
from jaxdrift.detectors.contract import Detector, State
from jaxdrift.engine.fleet import per_stream, state_shapes, zeros_for
from jaxdrift.models.judge.cycles import Profiles, cycles_of
from jaxdrift.models.judge.marks import Log
from jaxdrift.models.options import LATE, ModelOptions
from jaxdrift.models.table import NEVER, places_in, streams_of, windows_of

NOTES = "", "empty", "short", "constant", "noisy", "quiet"  # stored by number: add at the end only


class Limits(NamedTuple):
    """What each stream's reference has settled."""

    ready: Any = False
    start: Any = NEVER  # the window after the reference
    reference_rows: Any = 0  # its windows
    level: Any = 0.0  # of the number that is watched
    scale: Any = 1.0
    far: Any = np.inf  # the deviations from which one window is a sudden change
    rises_only: Any = False
    wander: Any = 0.0  # as in `Measure`
    run_length: Any = np.nan
    note: Any = np.int8(0)


class Tally(NamedTuple):
    """Of each stream's windows so far, with those of the reference."""

    rows: Any = 0
    missing: Any = 0  # that gave no number to watch
    first: Any = NEVER
    last: Any = -NEVER


class Progress(NamedTuple):
    """All that a stream carries from one block of windows to the next."""

    memory: State  # its detector's
    since: np.ndarray  # the first window of the segment that it is compared with, or NEVER for the reference
    followed: np.ndarray  # whether it is reviewed at the end of each block
    tally: Tally


class Snapshots(NamedTuple):
    """The progress at the start of each of the latest blocks, from which a stream can be judged again."""

    keys: np.ndarray
    progress: Progress

    def take(self, rows: np.ndarray) -> "Snapshots":
        return trees.select(self, np.flatnonzero(rows) if rows.dtype == bool else rows)

    def at(self, keys: np.ndarray) -> Progress:
        return trees.select(self.progress, places_in(self.keys, keys))

    def plus(self, others: list["Snapshots"]) -> "Snapshots":
        whole = trees.stacked([self, *others])
        return whole.take(np.argsort(whole.keys, kind="stable"))

    def oldest(self, count: int) -> np.ndarray:
        """The first window from which each stream can be judged again."""
        windows = np.full(count, NEVER)
        np.minimum.at(windows, streams_of(self.keys), windows_of(self.keys))
        return windows


class Watch(NamedTuple):
    """But for the snapshots and the logs, every array has a place for each stream."""

    limits: Limits
    parameters: Detector
    profiles: Profiles
    done: np.ndarray  # the window before which all have been judged
    fed_from: (
        np.ndarray
    )  # the first that the detector is given. Only a migration makes that later than `start`.
    fixed: np.ndarray  # the boundaries that were found before this window can no longer be revised
    tally: Tally  # as of `done`
    snapshots: Snapshots
    logs: dict[int, Log]  # of the streams that have had a change

    @classmethod
    def blank(cls, count: int, detector: Detector, options: ModelOptions) -> "Watch":
        given = per_stream(detector, (1,))
        one = unfitted(given, ()) if options.calibrated else given
        progress = Progress(
            zeros_for(state_shapes(one, ()), (0,)),
            np.zeros(0, int),
            np.zeros(0, bool),
            trees.filled(0, Tally()),
        )
        return cls(
            limits=trees.filled(count, Limits()),
            parameters=jax.tree.map(lambda leaf: np.repeat(leaf, count, axis=0), one),
            profiles=Profiles.flat(count, cycles_of(options)),
            done=np.full(count, -NEVER),
            fed_from=np.full(count, -NEVER),
            fixed=np.full(count, -NEVER),
            tally=trees.filled(count, Tally()),
            snapshots=Snapshots(np.zeros(0, np.int64), progress),
            logs={},
        )

    def grown(self, count: int) -> "Watch":
        """With new streams at the end, up to `count` in all."""
        more = count - len(self.done)
        if not more:
            return self

        def padded(tree: Any, value: int) -> Any:
            return jax.tree.map(
                lambda a: np.concatenate([a, np.full((more, *a.shape[1:]), value, a.dtype)]), tree
            )

        limits, tally = trees.stacked([(self.limits, self.tally), trees.filled(more, (Limits(), Tally()))])
        parameters, profiles = padded((self.parameters, self.profiles), 0)
        done, fed_from, fixed = padded((self.done, self.fed_from, self.fixed), -NEVER)
        return Watch(limits, parameters, profiles, done, fed_from, fixed, tally, self.snapshots, self.logs)

    def resume_at(self, touched: np.ndarray, horizon: int) -> np.ndarray:
        """The start of the block from which each stream is judged, if its windows from `touched` on have changed."""
        return np.maximum(np.minimum(touched, self.done), self.fed_from) // horizon * horizon

    def revisable_from(self, horizon: int) -> np.ndarray:
        """The start of the earliest block that a late row could touch."""
        return (self.done - 1 - LATE) // horizon * horizon
