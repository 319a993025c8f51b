"""Synthetic streams, scores, and studies of estimators over a grid."""

from jaxdrift.studies.drifts import Stream, abrupt, gradual, recurring
from jaxdrift.studies.grid import study
from jaxdrift.studies.scores import detector_scores, estimator_scores
from jaxdrift.studies.sources import (
    checkerboard,
    circling_gaussians,
    from_table,
    hyperplane,
    rbf,
    sea,
    stagger,
    with_noise,
)

__all__ = [
    "Stream", "abrupt", "checkerboard", "circling_gaussians", "detector_scores", "estimator_scores", "from_table",
    "gradual", "hyperplane", "rbf", "recurring", "sea", "stagger", "study", "with_noise",
]  # fmt: skip
