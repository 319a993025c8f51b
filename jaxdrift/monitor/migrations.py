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
    sizes = {name: settings.pop(name) for name in ("run_length", "reference", "batch_size")}
    settings |= {
        "metadata": settings.pop("extra"),
        "options": sizes | {"cycles": None},
        "direct": True,
        "zone": None,
        "roles": None,
    }
    if "held/sizes" in arrays:
        # The times of a reference's rows were not kept, so they are spread between its first and last.
        held = arrays["held/sizes"][~arrays["ledger/ready"][arrays["held/sizes"][:, 0]]]
        timed = settings["time_kind"] is not None
        first, last = (
            (arrays[f"ledger/{end}_time"] for end in ("first", "last"))
            if timed
            else (0 * arrays["ledger/rows"], arrays["ledger/rows"] - 1)
        )
        times = [np.linspace(first[place], last[place], size) for place, size in held.tolist()]
        arrays |= {"clock/sizes": held, "clock/rows": np.concatenate([np.zeros(0), *times])}
    arrays["ledger/run_length"] = np.where(arrays["ledger/ready"], sizes["run_length"] or np.nan, np.nan)
    # By its fields, since a subclass has them too.
    if {"allowance", "warmup", "baseline"} <= settings["detector"]["fields"].keys():
        settings["detector"]["fields"]["burst"] = 0
    if "state/memory/learned/calmest" in arrays:
        del arrays["state/memory/one"]
        for old, new in _LEVEL_SPREAD.items():
            for name in [name for name in arrays if f"{name}/".startswith(f"{old}/")]:
                arrays[new + name.removeprefix(old)] = arrays.pop(name)
        # It counted every observation of a burst, and looked for no second step.
        zeros = np.zeros_like(arrays["state/memory/wait"])
        arrays["fleet/burst"] = zeros
        for name, value in (("level", 0), ("limit", np.inf), ("rounds", 0)):
            arrays[f"state/memory/step/{name}"] = zeros + value
