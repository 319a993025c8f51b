"""Short summaries for a notebook. Users' text stays text."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdrift._core.text import printable

SHOWN = 8  # rows


def _text(value: Any) -> str:
    words = f"{value:.3g}" if isinstance(value, float | np.floating) else "" if value is None else str(value)
    # Jupyter would set the text between two dollar signs as mathematics.
    return html.escape(printable(words)).replace("$", "<span>$</span>")


def as_html(title: str, lines: Sequence[str], header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        return (
            "<tr>"
            + "".join(f'<{tag} style="text-align: left">{_text(cell)}</{tag}>' for cell in cells)
            + "</tr>"
        )

    table = line("th", header) + "".join(line("td", row) for row in rows[:SHOWN])
    parts = [f"<p><b>{_text(title)}.</b> {' '.join(map(_text, lines))}</p>"]
    parts += [f"<table>{table}</table>"] * bool(len(rows))
    parts += [f"<p>and {len(rows) - SHOWN:,} more</p>"] * (len(rows) > SHOWN)
    return f"<div>{''.join(parts)}</div>"


def results_as_html(title: str, pvalues: Any, dropped: Any, columns: Mapping[str, Any]) -> str:
    """For one test or many. Those with the least p-values are listed."""
    pvalues = np.ravel(pvalues)
    known = {name: np.ravel(values) for name, values in columns.items() if values is not None}
    lines = [f"{np.sum(dropped):,} row(s) with a missing value were left out."] * bool(np.sum(dropped))
    if len(pvalues) == 1:
        return as_html(title, lines, list(known), [[values[0] for values in known.values()]])
    lines.insert(
        0, f"{(pvalues <= 0.05).sum():,} of {len(pvalues):,} have a p-value of 0.05 or less, uncorrected."
    )
    least = np.argsort(pvalues, kind="stable")[:SHOWN].tolist()
    return as_html(
        title, lines, ["number", *known], [[at, *(each[at] for each in known.values())] for at in least]
    )
