"""The streams of one number a window, and their places in the state."""

import numpy as np

from jaxdrift.models.levels.auc import AUC
from jaxdrift.models.levels.balanced_error import BALANCED_ERROR
from jaxdrift.models.levels.bias import BIAS
from jaxdrift.models.levels.error import ERROR
from jaxdrift.models.levels.expected_error import EXPECTED_ERROR
from jaxdrift.models.levels.labelled import LABELLED
from jaxdrift.models.levels.labels import LABELS
from jaxdrift.models.levels.record import Record
from jaxdrift.models.levels.rows import ROWS
from jaxdrift.models.levels.series import Level, Series

PERFORMANCE = ERROR, BALANCED_ERROR, EXPECTED_ERROR, AUC, BIAS  # in the order in which they lead an incident
LEVELS = *PERFORMANCE, LABELS, LABELLED, ROWS  # their order is part of a checkpoint's format
LEVEL_NAMED = {level.name: level for level in LEVELS}


def level_streams(level: Level, models: np.ndarray) -> np.ndarray:
    return models * len(LEVELS) + LEVELS.index(level)


def model_and_level(stream: int) -> tuple[int, Level]:
    model, place = divmod(stream, len(LEVELS))
    return model, LEVELS[place]


def series_of(level: Level, record: Record) -> Series:
    """Kept in the record. A label as large as 1e300 may overflow a sum, and its window then has no value."""
    if level.name not in vars(record):
        with np.errstate(over="ignore", invalid="ignore"):
            vars(record)[level.name] = level.series(record)
    return vars(record)[level.name]
