"""Rows from a pipe, for `watch`."""

import numpy as np

from jaxdrift.cli.inputs import print_notes
from jaxdrift.cli.output import notify
from jaxdrift.cli.stdin import MOST_BYTES, arriving
from jaxdrift.cli.watcher import Watcher
from jaxdrift.detectors.interface import refusals
from jaxdrift.monitor.monitor import Monitor
from jaxdrift.tables.inputs import in_file, remember_roles, with_codes
from jaxdrift.tables.live import LiveReader
from jaxdrift.tables.options import Options
from jaxdrift.tables.roles.known import Known
from jaxdrift.tables.streams import as_update


def follow_stdin(watcher: Watcher, reading: Options, known: Known) -> None:
    monitor, vectors = watcher.monitor, reading.use == "features"

    def reject(line: int, cause: str) -> None:
        watcher.bad_lines += 1
        notify(f"line {line} is skipped: {('it' + cause if cause[0] == ' ' else cause[2:])[:300]}", "warning")

    reader = LiveReader(reading, known, reject, lambda values: _refused(monitor, values))
    for content, final, cut, error in arriving():
        table = in_file("standard input", reader.read, content, final, cut)
        if table is not None and reader.schema is not None:
            remember_roles(monitor.metadata, "", reader.schema, vectors)
            watcher.update(
                as_update(with_codes(table, monitor.metadata, reading.value, reader.notes), vectors)
            )
        print_notes("standard input", reader.notes)
        watcher.lines = reader.decoder.lines
        # What was waiting when it began is history, and a file's worth comes in full pieces.
        watcher.caught_up |= reader.schema is not None and len(content) < MOST_BYTES // 2
        watcher.tick()
        if error is not None:
            raise error
    watcher.caught_up |= not cut


def _refused(monitor: Monitor, values: np.ndarray) -> tuple[np.ndarray, str]:
    """The values that would make the monitor refuse the whole update."""
    bad, refused = np.isfinite(values) & (np.abs(values) > 3.4e38), refusals(monitor.detector, values)
    return (
        (bad, "is beyond float32's range")
        if refused is None
        else (bad | refused[0], f"is refused: the detector takes {refused[1]}")
    )
