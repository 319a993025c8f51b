"""A fleet as the settings and the arrays of a checkpoint, and back."""

import dataclasses
import json
from typing import Any

import numpy as np

from jaxdrift._core import trees
from jaxdrift.monitor.changes import ChangeLog, Table
from jaxdrift.monitor.fleet import Fleet
from jaxdrift.monitor.record import numbered_changes
from jaxdrift.monitor.streams import Names

_KEPT = "time_kind", "zone", "direct", "adapts", "keys"


def of(fleet: Fleet) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    settings = {name: getattr(fleet, name) for name in _KEPT}
    settings |= {"clock": fleet.steps, "features": fleet.features, "begun": fleet.has_begun}
    # The names are an array because the file's header may hold only 100 MB.
    arrays = {"key": fleet.key, "names": np.frombuffer(json.dumps(fleet.names.listed).encode(), np.uint8)}
    fleet.release()
    state = dataclasses.replace(fleet.state, replay=fleet.state.replay.ended())
    return settings, arrays | trees.as_arrays("state", state) | trees.as_arrays(
        "changes", numbered_changes(fleet)
    )


def restore(fleet: Fleet, settings: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Fill a new `fleet`."""
    for name in _KEPT:
        setattr(fleet, name, settings[name])
    fleet.steps = settings["clock"]
    if not settings["begun"]:
        return
    fleet.begin(settings["features"])
    fleet.names = Names(json.loads(arrays["names"].tobytes()))
    blank = fleet.blank(1)
    for path, like in trees.as_arrays("state/detectors", blank.detectors._replace(batch=None)).items():
        if path not in arrays or arrays[path].shape[1:] != like.shape[1:]:
            raise ValueError("its state does not fit the detector as that is now written")
    fleet.state = trees.from_arrays("state", blank, len(fleet.names), arrays)
    count = len(arrays.get("changes/origin/place", ()))
    fleet.log = ChangeLog(trees.from_arrays("changes", trees.filled(1, Table()), count, arrays))
    numbered_changes(fleet)
