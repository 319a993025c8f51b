"""The kinds of change, and the measures of a stream by which they are told."""

import numpy as np

# A checkpoint stores a kind by its number, so new ones go at the end.
KINDS = np.array(
    [
        "",
        "level up",
        "level down",
        "spread up",
        "spread down",
        "missing up",
        "missing down",
        "drift",
        "absent",
    ]
)
LEVEL_UP, LEVEL_DOWN, SPREAD_UP, SPREAD_DOWN, MISSING_UP, MISSING_DOWN, DRIFT, ABSENT = range(1, len(KINDS))

# MOVE is the mean difference between consecutive rows. DISTANCE is how far rows lie from their profile, which
# is what grows when a daily peak comes at another hour.
LEVEL, MOVE, DISTANCE = range(3)
_KIND_OF_RISE = np.array([LEVEL_UP, SPREAD_UP, SPREAD_UP])
_KIND_OF_FALL = np.array([LEVEL_DOWN, SPREAD_DOWN, SPREAD_DOWN])
_SIGNS = np.array([0, 1, -1, 1, -1, 0, 0, 0, 0])

OUTCOMES = np.array(["open", "lasting", "passed"])
OPEN, LASTING, PASSED = range(3)


def kind_of(measure: np.ndarray, rise: np.ndarray) -> np.ndarray:
    return np.where(rise >= 0, _KIND_OF_RISE[measure], _KIND_OF_FALL[measure])


def sign_of(kind: np.ndarray) -> np.ndarray:
    """1 for a rise in a stream's values or their spread, -1 for a fall, and 0 for any other kind."""
    return _SIGNS[kind]
