"""Bringing a checkpoint of an earlier format version up to the present one."""

from typing import Any

import numpy as np

# Version 1's names for the parts of LevelSpread, and version 2's.
_LEVEL_SPREAD = {
    "fleet/baseline/normal": "fleet/baseline/initial",
    "fleet/baseline/habits": "fleet/baseline/tolerances",
    "state/memory/normal": "state/memory/baseline",
    "state/memory/learned/calmest": "state/memory/estimates/least_move",
    "state/memory/learned": "state/memory/estimates",
    "state/memory/silent": "state/memory/cooldown",
    "state/memory/caution": "state/memory/penalty",
    "state/memory/totals": "state/memory/sums",
    "state/memory/lead": "state/memory/excursion",
    "state/pending": "state/memory/phase",
}


def from_version_1(settings: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Change both in place."""
    settings["metadata"] = settings.pop("extra")
    if "state/memory/learned/calmest" in arrays:  # by its fields, since a subclass has them too
        del arrays["state/memory/one"]
        for old, new in _LEVEL_SPREAD.items():
            for name in [name for name in arrays if f"{name}/".startswith(f"{old}/")]:
                arrays[new + name.removeprefix(old)] = arrays.pop(name)
