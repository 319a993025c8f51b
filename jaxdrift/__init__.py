"""Drift detection for thousands of streams, and fast permutation tests, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxdrift import plot, services, studies, testing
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
    from jaxdrift.explanation.compare import compare
    from jaxdrift.explanation.explain import explain
    from jaxdrift.inference.compare import Comparison
    from jaxdrift.inference.locate import Location, locate
    from jaxdrift.inference.permutation import PermutationTest, permutation_test
    from jaxdrift.inference.segment import Segmentation, segment
    from jaxdrift.models.monitor import ModelMonitor
    from jaxdrift.monitor.monitor import Monitor
    from jaxdrift.twosample.binning import Binning, MarginalBinning, RandomProjectionBinning
    from jaxdrift.twosample.combined import Combined
    from jaxdrift.twosample.estimator import Estimator
    from jaxdrift.twosample.ks import KS
    from jaxdrift.twosample.mmd import MMD
    from jaxdrift.twosample.moment_trees import MomentTrees
    from jaxdrift.twosample.neighbours import LDD, KNNDivergence
    from jaxdrift.twosample.pvalues import adjust_pvalues
    from jaxdrift.twosample.trees import KdqTree, RandomTrees

__version__ = "0.1.0"
__all__ = [
    "ADWIN", "DDM", "EDDM", "FHDDM", "HDDDM", "HDDMA", "HDDMW", "KS", "KSWIN", "LDD", "MMD", "Binning",
    "CalibrationWarning", "Combined", "Comparison", "Detector", "Estimator", "KNNDivergence", "KdqTree", "LevelSpread",
    "Location", "MarginalBinning", "MeanTTest", "ModelMonitor", "MomentTrees", "Monitor", "PageHinkley",
    "PermutationTest", "RandomProjectionBinning", "RandomTrees", "Result", "Segmentation", "Signal",
    "SlidingWindow", "State", "adjust_pvalues", "calibrate", "compare", "explain", "leaf", "locate",
    "permutation_test", "plot", "run", "segment", "services", "static", "studies", "testing",
]  # fmt: skip


# Each name is imported when it is first used, so that the command starts without JAX, and the engine without polars.
_HOMES = {
    "_core.parameters": "leaf static",
    "calibration.calibrate": "CalibrationWarning calibrate",
    "detectors.adwin": "ADWIN",
    "detectors.contract": "Detector Signal State",
    "detectors.ddm": "DDM",
    "detectors.eddm": "EDDM",
    "detectors.fhddm": "FHDDM",
    "detectors.hdddm": "HDDDM",
    "detectors.hddm": "HDDMA HDDMW",
    "detectors.kswin": "KSWIN",
    "detectors.level_spread.detector": "LevelSpread",
    "detectors.mean_t_test": "MeanTTest",
    "detectors.page_hinkley": "PageHinkley",
    "detectors.sliding_window": "SlidingWindow",
    "engine.run": "Result run",
    "explanation.compare": "compare",
    "explanation.explain": "explain",
    "inference.compare": "Comparison",
    "inference.locate": "Location locate",
    "inference.permutation": "PermutationTest permutation_test",
    "inference.segment": "Segmentation segment",
    "models.monitor": "ModelMonitor",
    "monitor.monitor": "Monitor",
    "twosample.binning": "Binning MarginalBinning RandomProjectionBinning",
    "twosample.combined": "Combined",
    "twosample.estimator": "Estimator",
    "twosample.ks": "KS",
    "twosample.mmd": "MMD",
    "twosample.moment_trees": "MomentTrees",
    "twosample.neighbours": "LDD KNNDivergence",
    "twosample.pvalues": "adjust_pvalues",
    "twosample.trees": "KdqTree RandomTrees",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxdrift' has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names.split()), None)
    module = importlib.import_module(f"jaxdrift.{home or name}")
    globals()[name] = getattr(module, name) if home else module
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
