"""Figures as images inside a page."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.figure import Figure


def image(
    height: float, draw: Callable[..., Any], panels: tuple[float, ...] = (1,), width: float = 10.5
) -> str:
    """A figure as an SVG image, whose text the browser sets, in any script. `panels` are their widths."""
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "font.size": 9, "svg.hashsalt": ""}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure(figsize=(width, height), layout="constrained")
        draw(ax=figure.subplots(1, len(panels), width_ratios=panels))
        content = io.BytesIO()
        figure.savefig(content, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()
