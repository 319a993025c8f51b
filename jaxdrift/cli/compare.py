"""jaxdrift compare"""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxdrift.cli import options as shared
from jaxdrift.tables.options import MAX_ROWS, Options

_EFFECT = Annotated[
    float | None,
    typer.Option(
        min=0, max=1, metavar="EFFECT", help="The least effect at which a column counts as changed."
    ),
]


@shared.option_group("more", {"min_effect": _EFFECT, "block_length": shared.BlockLength}, dict)
@shared.reads_tables
def compare(
    reference: Annotated[Path, typer.Argument(metavar="REFERENCE", help="The table to compare against.")],
    current: Annotated[Path, typer.Argument(metavar="CURRENT", help="The table that may differ.")],
    reading: Options,
    more: dict[str, Any],
    estimator: shared.EstimatorName = None,
    settings: shared.Settings = None,
    permutations: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="The most for each test. [default: enough for the level]"),
    ] = None,
    level: shared.Level = 0.05,
    method: Annotated[
        Literal["bh", "by", "holm", "bonferroni"], typer.Option(help="How to correct the columns' p-values.")
    ] = "bh",
    max_rows: Annotated[
        int, typer.Option(min=2, metavar="ROWS", help="Use a random sample of a longer table.")
    ] = MAX_ROWS,
    form: shared.Format = "table",
    seed: shared.Seed = None,
    fail_on_drift: shared.FailOnDrift = False,
) -> None:
    """Test whether two tables differ, and in which columns."""
    import polars as pl

    from jaxdrift.cli.output import notify, put, write
    from jaxdrift.cli.settings import configured, named
    from jaxdrift.detectors.catalogue import ESTIMATORS
    from jaxdrift.explanation.compare import compare_tables

    chosen = (
        configured(named("--estimator", estimator or "mmd", ESTIMATORS), settings)
        if estimator or settings
        else None
    )
    min_effect, block_length = more["min_effect"], shared.block_length_of(more["block_length"])
    found, rows = compare_tables(
        reference, current, reading, max_rows, min_effect=min_effect or 0.0, level=level, estimator=chosen,
        permutations=permutations, method=method, seed=seed or 0, block_length=block_length,
    )  # fmt: skip
    for note in found.notes:
        notify(note)
    columns, differ = found.columns, found.pvalue <= level
    verdict = (
        f"{'The tables differ' if differ else 'No difference found'} "
        f"(p = {found.pvalue:.3g}; {rows[0]:,} and {rows[1]:,} rows). "
        f"{columns['changed'].sum()} of {len(columns)} column(s) changed"
        + f" by {min_effect} or more" * bool(min_effect)
        + f", at level {level:g} after the {method} correction."
    )
    if form == "table":
        put(verdict + "\n\n")
        unused = ["empty_before", "empty_after"] * (
            not (columns["empty_before"] + columns["empty_after"]).sum()
        )
        write(
            columns.with_columns(pl.col("changed").replace_strict({True: "yes", False: "no"})).drop(unused),
            form,
        )
    else:
        notify(verdict, None)
        write(columns.with_columns(joint_pvalue=found.pvalue), form)
    if fail_on_drift and found.changed:
        raise typer.Exit(1)
