"""`[bias]`: the mean of a regressor's prediction less its label."""

import numpy as np

from jaxdrift.models.levels.record import Record
from jaxdrift.models.levels.series import Level, Series, Sides, means, ratio
from jaxdrift.report.findings import Finding


def _series(record: Record) -> Series:
    mask = record.ripe & record.is_regressor[record.model] & record.has_every_sum
    series = means(record, mask, (record["signed"], record["squares"], record["gaps"]), record.ripe_until)
    return series._replace(traits=series.traits._replace(relative=np.ones(record.count, bool)))


def _describe(record: Record, series: Series, sides: Sides) -> Finding:
    """Its effect is a share of the absolute error."""
    masks = sides.masks(record, record.ripe & record.has_every_sum)
    first, second = (ratio(record["signed"], record["gaps"], mask) for mask in masks)
    error = max(1e-300, *(ratio(record["gap"], record["gaps"], mask) for mask in masks))
    return Finding("bias", first, second, min(abs(second - first) / error, 1), worse=abs(second) > abs(first))


BIAS = Level("[bias]", _series, _describe, seasons="own")
