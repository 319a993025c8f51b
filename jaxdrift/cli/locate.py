"""jaxdrift locate"""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxdrift.cli import options as shared
from jaxdrift.tables.options import Options

_MORE = {
    "every": Annotated[
        bool,
        typer.Option("--all", help="Find every change of level, trend or spread, allowing for dependence."),
    ],
    "each": Annotated[
        bool, typer.Option("--each", help="Find every change of each column or key by itself.")
    ],
    "label": Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN",
            help="With --each, the column that names the rows, such as a commit. [default: found]",
        ),
    ],
    "min_change": Annotated[
        str | None,
        typer.Option(
            metavar="SHARE", help="With --all or --each, ignore changes below this share, such as 5%."
        ),
    ],
    "block_length": shared.BlockLength,
}


@shared.option_group("more", _MORE, dict)
@shared.reads_tables
def locate(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A table whose rows are in time order, or have times.")
    ],
    reading: Options,
    more: dict[str, Any],
    estimator: shared.EstimatorName = None,
    settings: shared.Settings = None,
    permutations: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="The most for the p-value. [default: 199, or enough for the level]"
        ),
    ] = None,
    level: shared.Level = 0.05,
    form: shared.Format = "table",
    seed: shared.Seed = None,
    fail_on_drift: shared.FailOnDrift = False,
) -> None:
    """Find when a table changed."""
    from jaxdrift.cli.locating import print_all, print_each, print_likeliest
    from jaxdrift.inference.compare import check_reachable

    block_length = shared.block_length_of(more["block_length"])
    if more["every"] and more["each"]:
        raise ValueError(
            "--all takes the columns together and --each takes them one by one: give one of the two"
        )
    flag = "--all" if more["every"] else "--each" if more["each"] else None
    if more["min_change"] and not flag:
        raise ValueError("--min-change needs --all or --each")
    if more["label"] and not more["each"]:
        raise ValueError("--label needs --each")
    min_change = shared.share("--min-change", more["min_change"] or "0")
    if flag and (estimator or settings or permutations or block_length not in (None, "auto")):
        raise ValueError(
            f"{flag} has its own model of the rows, so it takes no --estimator, --set, --permutations or blocks"
        )
    permutations = permutations or max(199, 2 * check_reachable(level, None) + 1)
    check_reachable(level, permutations)
    if more["each"]:
        changed = print_each(file, reading, more["label"], level, seed or 0, min_change, form)
    elif more["every"]:
        changed = print_all(file, reading, level, seed or 0, min_change, form)
    else:
        changed = print_likeliest(
            file, reading, estimator, settings, permutations, block_length, level, seed or 0, form
        )
    if fail_on_drift and changed:
        raise typer.Exit(1)
