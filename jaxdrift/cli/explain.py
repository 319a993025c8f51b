"""jaxdrift explain"""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from jaxdrift.cli import options as shared
from jaxdrift.tables.options import Options


@shared.reads_tables
def explain(
    before: Annotated[Path, typer.Argument(metavar="BEFORE", help="The earlier rows.")],
    after: Annotated[Path, typer.Argument(metavar="AFTER", help="The rows that differ.")],
    reading: Options,
    per: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="How many events each row stands for. --value is their total."),
    ] = None,
    form: shared.Format = "table",
    seed: shared.Seed = None,
) -> None:
    """Find which rows account for a change in the mean of --value, or without it, which became more common."""
    import polars as pl

    from jaxdrift._core.text import printable
    from jaxdrift.cli.output import notify, put, write
    from jaxdrift.explanation.explain import explain_tables
    from jaxdrift.explanation.segments import LEVEL

    if len(reading.value) > 1 or reading.stream or reading.counter:
        raise ValueError("explain takes one --value at the most, and no --stream or --counter")
    value = next(iter(reading.value), None)
    found, notes = explain_tables(
        before, after, dataclasses.replace(reading, value=()), value, per, seed or 0
    )
    for note in notes:
        notify(note)
    clear = len(found) and found["pvalue"][0] <= LEVEL
    verdict = (
        f"The change is clearest where {found['segment'][0]}."
        if clear
        else "No segment stands out from chance."
    )
    if form == "table":
        put(printable(verdict) + "\n\n")
        shares = pl.col("share_before", "share_after", "explains")
        write(found.with_columns(shares.map_elements("{:.1%}".format, pl.String)), form)
    else:
        notify(verdict, None)
        write(found, form)
