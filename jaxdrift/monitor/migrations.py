"""Bringing a checkpoint of an earlier format version up to the present one."""

import json
from typing import Any

import numpy as np

from jaxdrift._core import trees
from jaxdrift.baseline.expectation import HORIZON
from jaxdrift.detectors.catalogue import default_detector
from jaxdrift.monitor.changes import Origin, Table
from jaxdrift.monitor.kinds import LASTING, LEVEL_DOWN, OPEN, PASSED
from jaxdrift.monitor.measure import MOST_DOUBLINGS, SETTLED, Before, Boundary, Change, Figures
from jaxdrift.monitor.renewal import GRID, SHORTEST
from jaxdrift.monitor.settings import as_settings
from jaxdrift.monitor.state import NEVER
from jaxdrift.monitor.track import MOVE_PER_DEVIATION

Arrays = dict[str, np.ndarray]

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


# Version 2's names for arrays, or for the folders that hold them, and version 3's.
_RENAMED = {
    **{
        f"ledger/{name}": f"state/counts/{name}"
        for name in ("rows", "missing", "repeated", "alarms", "missing_alarms", "drifted")
    },
    **{
        f"ledger/{end}_{unit}": f"state/counts/{end}_{unit}"
        for end in ("first", "last")
        for unit in ("time", "step")
    },
    **{f"ledger/{name}": f"state/replay/{name}" for name in ("tied_rows", "tied_value", "checksum")},
    **{
        f"ledger/{a}_{b}": f"state/missing/{a}_{b}" for a in ("stretch", "usual") for b in ("rows", "missing")
    },
    **{
        f"ledger/{name}": f"state/learning/{name}"
        for name in ("ready", "start_time", "ready_time", "run_length", "note")
    },
    "ledger/reference_rows": "state/learning/rows",
    "ledger/wanted_rows": "state/learning/wanted",
    "ledger/counter": "state/counters/is_counter",
    "ledger/last_count": "state/counters/last_count",
    "ledger/last_count_time": "state/counters/last_time",
    "ledger/interval": "state/baseline/traits/interval",
    "ledger/cycle": "state/baseline/traits/cycle",
    "ledger/level": "state/baseline/traits/usual/level",
    "ledger/scale": "state/baseline/traits/usual/scale",
    "follow_up/constants/horizon": "state/baseline/traits/horizon",
    "follow_up/constants/dependence": "state/baseline/traits/usual/dependence",
    "follow_up/state/usual/move": "state/baseline/traits/usual/move",
    "adjustment/constants": "state/baseline/adjusting/constants",
    "adjustment/state": "state/baseline/adjusting/tracking",
    "clock": "state/gathered/clock",
    "fleet": "state/detectors/parameters",
    "state": "state/detectors/memory",
    "names": "names",
    "key": "key",
    "models": "models",
}
_RETURNED, _REPLACED = 1, 2  # how a change ended in version 2


def from_version_2(settings: dict[str, Any], old: Arrays) -> Arrays:
    """Change `settings` in place. What version 2 did not keep, such as the history, is left blank."""
    options = settings["options"]
    calibrated = options["run_length"] is not None or options.get("false_alarms") is not None
    adapts = settings["detector"] == as_settings(default_detector()) and "models" not in settings
    options |= {"sudden": adapts and calibrated, "ignore": []}
    settings |= {"adapts": adapts, "begun": "held/sizes" in old, "keys": []}
    new = {
        folder + name.removeprefix(former): array
        for former, folder in _RENAMED.items()
        for name, array in old.items()
        if f"{name}/".startswith(f"{former}/")
    }
    count = len(json.loads(old["names"].tobytes()))
    if not settings["begun"]:
        return new
    new |= _held_rows(old) | _cycle_tables(old)
    for name in ("interval", "cycle"):
        if f"ledger/{name}" in old:
            new[f"state/learning/{name}"] = old[f"ledger/{name}"].copy()
    # The time of a stretch's first row was not kept.
    rows = old["ledger/rows"]
    first, last = (old[f"ledger/{end}_time"] for end in ("first", "last"))
    since = (old["ledger/stretch_rows"] - 1) * (last - first) / np.maximum(rows - 1, 1)
    timed = settings["time_kind"] is not None
    new["state/missing/stretch_time"] = last - since if timed else 1.0 * (rows - old["ledger/stretch_rows"])
    if "changes/place" in old:
        new |= _changes(old, count)
    if adapts and calibrated:
        # A new reference gives a stream that is watched its trend and its sudden alarms.
        ready = old["ledger/ready"]
        least = options["reference"][0] if isinstance(options["reference"], list) else options["reference"]
        length = np.maximum(
            old["ledger/reference_rows"], SHORTEST if isinstance(least, str) else max(least, SHORTEST)
        )
        new["state/renewal/length"] = length * ready
        new["state/renewal/first"] = np.where(ready, 0, NEVER)
        new["state/renewal/due"] = np.where(ready, -(-length // GRID) * GRID, NEVER)
        new["state/renewal/stale"] = ready
    return new


def _held_rows(old: Arrays) -> Arrays:
    """Version 2 held a learning stream's reference and a watched one's incomplete batch in one place."""
    holders = old["held/sizes"]
    watched = old["ledger/ready"][holders[:, 0]]
    new = {}
    for folder, chosen in (("state/gathered/values", ~watched), ("state/detectors/batch", watched)):
        new[f"{folder}/sizes"] = holders[chosen]
        new[f"{folder}/rows"] = old["held/rows"][np.repeat(chosen, holders[:, 1])]
    return new


def _cycle_tables(old: Arrays) -> Arrays:
    if "cycles/tables/0" not in old:
        return {}
    periods = old["cycles/periods"]
    cyclic = np.flatnonzero(old["cycles/columns"])
    tables = np.concatenate([old[f"cycles/tables/{number}"] for number in range(len(periods))], axis=1)
    tables = tables[:, :, old["cycles/columns"][cyclic]]
    level = np.where(old["cycles/columns"] > 0, old["adjustment/constants/level"], old["ledger/level"])
    proportional = np.zeros(len(level), bool)
    proportional[cyclic] = (level[cyclic] > 0) & (
        level[cyclic] + tables[0].min(axis=0, initial=0) > -level[cyclic] / 4
    )
    new = {
        "state/baseline/periods": periods.T,
        "state/baseline/traits/usual/level": level,
        "state/baseline/traits/proportional": proportional,
        "state/baseline/adjusting/constants/gain": np.where(
            old["cycles/columns"] > 0, old["adjustment/constants/gain"], 1
        ),
    }
    for name, table in zip(("profile", "noise"), tables, strict=True):
        new[f"state/baseline/{name}/sizes"] = np.stack([cyclic, np.full(len(cyclic), len(table))], axis=1)
        new[f"state/baseline/{name}/rows"] = table.T.reshape(-1)
    return new


def _changes(old: Arrays, count: int) -> Arrays:
    """The log, and each stream's latest change. Version 2 kept a followed change as running sums."""

    def logged(name: str) -> np.ndarray:
        return old[f"changes/{name}"]

    def followed(name: str) -> np.ndarray:
        return old[f"follow_up/state/{name}"]

    place, serial, kind, ending = map(logged, ("place", "serial", "kind", "ending"))
    horizon = old.get("follow_up/constants/horizon", np.full(count, HORIZON))
    active = (serial > 0) & (ending == 0)
    level, move, scale = (followed(f"usual/{name}") for name in ("level", "move", "scale"))
    rows = followed("change/rows")
    shift = followed("change/total") / np.maximum(rows, 1)
    of_level = followed("change/kind") <= LEVEL_DOWN
    with np.errstate(all="ignore"):
        doublings = np.minimum(np.abs(np.log2(np.maximum(1 + shift / move, 0))), MOST_DOUBLINGS)
        size = np.where(scale > 0, np.where(of_level, np.abs(shift) / scale, doublings), np.nan)
        share = np.abs(shift / level)
    start = np.where(of_level, level, move)

    length = np.where(serial > 0, np.where(active, rows[place], logged("rows")) / horizon[place], 1)
    lasting = np.where(
        active, followed("change/lasting")[place] > 0, (ending == _REPLACED) | (length >= SETTLED)
    )
    # A wider spread that soon gave way to a change of level was only that change's first sign, and was not shown.
    shown = logged("matters") & ~((ending == _REPLACED) & (kind > LEVEL_DOWN) & (length < 1))
    size = np.where(active, size[place], logged("size"))
    figures = trees.filled(len(place), Figures())._replace(
        kind=kind,
        before=np.where(active, start[place], logged("before")),
        after=np.where(active, (start + shift)[place], logged("after")),
        size=size,
        rank=size,
        share=np.where(active, share[place], np.where(shown, np.inf, -1)),
        length=length,
        outcome=np.where(lasting, LASTING, np.where(ending == _RETURNED, PASSED, OPEN)),
        ended_time=logged("ended_time"),
    )
    current = (serial > 0) & (serial == followed("serial")[place])
    origin = trees.filled(len(place), Origin())._replace(
        row=logged("index"),
        current=current,
        **{
            name: logged(name)
            for name in ("place", "serial", "kind", "time", "began", "began_time", "interval")
        },
    )

    is_followed = followed("change/kind") > 0
    known = np.where(followed("usual/n") > 0, 1, np.nan)
    change = trees.filled(count, Change())._replace(
        followed=is_followed,
        before=Before(level, move, MOVE_PER_DEVIATION * scale),
        noise=scale,
        level=known * (level + shift * (is_followed & of_level)),
        move=known * (move + shift * (is_followed & ~of_level)),
    )
    # The history begins now, so the observations before it have numbers below 0.
    age = np.where(is_followed, rows, followed("since"))[place[current]]
    boundary = Boundary(-np.maximum(age, 1), origin.began[current], origin.began_time[current])
    own = serial[current], boundary, trees.select(figures, current)
    trees.assign((change.serial, change.boundary, change.figures), place[current], own)
    review = np.where(is_followed, 1, NEVER)
    return (
        trees.as_arrays("changes", Table(origin, figures))
        | trees.as_arrays("state/change", change)
        | {"state/review": review}
    )
