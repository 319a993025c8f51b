"""Correcting p-values for many tests."""

from typing import Any

import numpy as np

from jaxdrift._core.arrays import as_numbers
from jaxdrift._core.parameters import check_choice

METHODS = ("bh", "by", "holm", "bonferroni")


def adjust_pvalues(pvalues: Any, method: str = "bh") -> np.ndarray:
    """Correct p-values for having run many tests.

    Args:
        pvalues: Any shape; all of them are one family. NaN stays NaN and does not count as a test.
        method: "bh" (Benjamini-Hochberg) and "by" (Benjamini-Yekutieli, under any dependence) bound the
            false discovery rate. "holm" and "bonferroni" bound the chance of any false discovery.

    Example:
        >>> import jaxdrift as jd
        >>> jd.adjust_pvalues([0.01, 0.04, 0.5], method="holm").tolist()
        [0.03, 0.08, 0.5]
    """
    from scipy.stats import false_discovery_control  # slow to import

    check_choice("method", method, METHODS)
    adjusted = np.array(as_numbers("pvalues", pvalues), np.float64)
    known = ~np.isnan(adjusted)
    values = adjusted[known]
    outside = values[(values < 0) | (values > 1)]
    if len(outside):
        raise ValueError(f"pvalues holds {outside[0]}, which is not allowed: each must be in [0, 1] or NaN")
    if method == "holm":
        order = np.argsort(values)
        values[order] = np.maximum.accumulate(values[order] * np.arange(len(values), 0, -1))
    elif method == "bonferroni":
        values *= len(values)
    else:
        values = false_discovery_control(values, method=method)
    adjusted[known] = np.minimum(values, 1)
    return adjusted
