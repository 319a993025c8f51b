"""Figures for notebooks, and the page."""

from jaxdrift.plot.figures import curve, fleet, segments, stream
from jaxdrift.plot.page import report

__all__ = ["curve", "fleet", "report", "segments", "stream"]
