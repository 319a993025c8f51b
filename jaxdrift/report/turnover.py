"""Streams that end before they can be watched, because one of their keys is always new."""

from collections.abc import Sequence

import polars as pl

from jaxdrift.tables.roles.stream_names import keys_of

FEWEST = 3  # such streams. One or two may simply have been switched off.


def turnover_note(status: pl.DataFrame, columns: Sequence[str]) -> str | None:
    """If at least half of the streams fell silent while learning, a sentence that names the key at fault.

    That is the key whose values least often live on in other streams. `columns` are the table's key columns.
    """
    ended = status.filter(status="learning", silent=True)["stream"]
    if len(ended) < max(FEWEST, len(status) / 2):
        return None
    living = {
        pair for name in status.filter(silent=False)["stream"] for pair in keys_of(name, columns).items()
    }
    gone = [
        key for name in ended for key, cell in keys_of(name, columns).items() if (key, cell) not in living
    ]
    note = (
        f"{len(ended):,} of {len(status):,} streams ended before their reference did, and were never watched"
    )
    if not gone:
        return note
    key = max(sorted(set(gone)), key=gone.count)
    remedy = f"--exclude {key}" if key in columns else f"sum without ({key})"
    return f"{note}: the key {key!r} keeps taking new values, so leave it out ({remedy})"
