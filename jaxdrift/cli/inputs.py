"""Opening a command's files for its monitor."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxdrift._core.cluster import Cluster
from jaxdrift.cli.output import notify
from jaxdrift.monitor.monitor import Monitor
from jaxdrift.monitor.options import LONGEST_REFERENCE
from jaxdrift.tables.inputs import Inputs, in_file, pass_on
from jaxdrift.tables.options import Options
from jaxdrift.tables.raw import Notes
from jaxdrift.tables.roles.known import Known


def print_notes(origin: object, notes: Notes) -> None:
    pass_on(origin, notes, notify)


def inputs_for(monitor: Monitor, paths: list[Path], reading: Options, client: Any = None) -> Inputs:
    cluster = None if client is None else Cluster(client)
    return Inputs.opened(
        cluster, paths, reading, monitor.metadata, monitor.status()["stream"].to_list(), notify
    )


def learn(monitor: Monitor, path: Path, reading: Options, inputs: Inputs | None) -> Known:
    """Calibrate on the file `path`. Returns what its roles fix for the rows to watch."""
    if inputs is not None and len(inputs.sources) > 1:
        raise ValueError("--reference FILE goes with one FILE to scan; for several, give --reference ROWS")
    known = inputs.sources[0].known() if inputs else Known()
    reference = Inputs([path], reading, monitor.metadata, monitor.status()["stream"].to_list(), notify, known)
    reference.lone_name = inputs.lone_name if inputs else "stream"
    in_file(path, monitor.learn, **reference.whole())
    return reference.sources[0].known()


def usual_reference(monitor: Monitor, inputs: Inputs, growing: bool) -> tuple[int, int | None]:
    """The least and the most observations, from the length of the median stream."""
    length = int(np.median(inputs.lengths))
    least = 10 * monitor.options["batch_size"] if monitor.detector.observation_ndim == 2 else 100
    least = monitor.reference if growing else least
    rows = max(least, min(length // 5, 50 * least, max(5000, 10 * least)))
    return rows, None if growing else max(rows, min(length // 2, LONGEST_REFERENCE))
