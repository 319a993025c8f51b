"""Drift detection for thousands of streams, and fast permutation tests, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxdrift import testing
from jaxdrift._core.parameters import leaf, static
from jaxdrift.calibration.calibrate import CalibrationWarning, calibrate
from jaxdrift.detectors.adwin import ADWIN
from jaxdrift.detectors.contract import Detector, Signal, State
from jaxdrift.detectors.ddm import DDM
from jaxdrift.detectors.eddm import EDDM
from jaxdrift.detectors.fhddm import FHDDM
from jaxdrift.detectors.hdddm import HDDDM
from jaxdrift.detectors.hddm import HDDMA, HDDMW
from jaxdrift.detectors.kswin import KSWIN
from jaxdrift.detectors.level_spread.detector import LevelSpread
from jaxdrift.detectors.mean_t_test import MeanTTest
from jaxdrift.detectors.page_hinkley import PageHinkley
from jaxdrift.detectors.sliding_window import SlidingWindow
from jaxdrift.engine.run import Result, run
from jaxdrift.inference.locate import Location, locate
from jaxdrift.inference.permutation import PermutationTest, permutation_test
from jaxdrift.inference.segment import Segmentation, segment
from jaxdrift.twosample.binning import Binning, MarginalBinning, RandomProjectionBinning
from jaxdrift.twosample.combined import Combined
from jaxdrift.twosample.estimator import Estimator
from jaxdrift.twosample.ks import KS
from jaxdrift.twosample.mmd import MMD
from jaxdrift.twosample.moment_trees import MomentTrees
from jaxdrift.twosample.neighbours import LDD, KNNDivergence
from jaxdrift.twosample.pvalues import adjust_pvalues
from jaxdrift.twosample.trees import KdqTree, RandomTrees

if TYPE_CHECKING:
    from jaxdrift import plot, services, studies
    from jaxdrift.explanation.compare import compare
    from jaxdrift.explanation.explain import explain
    from jaxdrift.inference.compare import Comparison
    from jaxdrift.models.monitor import ModelMonitor
    from jaxdrift.monitor.monitor import Monitor

__version__ = "0.1.0"
__all__ = [
    "ADWIN", "DDM", "EDDM", "FHDDM", "HDDDM", "HDDMA", "HDDMW", "KS", "KSWIN", "LDD", "MMD", "Binning",
    "CalibrationWarning", "Combined", "Comparison", "Detector", "Estimator", "KNNDivergence", "KdqTree", "LevelSpread",
    "Location", "MarginalBinning", "MeanTTest", "ModelMonitor", "MomentTrees", "Monitor", "PageHinkley",
    "PermutationTest", "RandomProjectionBinning", "RandomTrees", "Result", "Segmentation", "Signal",
    "SlidingWindow", "State", "adjust_pvalues", "calibrate", "compare", "explain", "leaf", "locate",
    "permutation_test", "plot", "run", "segment", "services", "static", "studies", "testing",
]  # fmt: skip


_LAZY = {
    "Monitor": "monitor.monitor",
    "ModelMonitor": "models.monitor",
    "compare": "explanation.compare",
    "explain": "explanation.explain",
    "Comparison": "inference.compare",
}


def __getattr__(name: str) -> Any:
    # These need polars or matplotlib, which `import jaxdrift` does not load.
    if name in _LAZY:
        return getattr(importlib.import_module(f"jaxdrift.{_LAZY[name]}"), name)
    if name in ("plot", "services", "studies"):
        return importlib.import_module(f"jaxdrift.{name}")
    raise AttributeError(f"module 'jaxdrift' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
