"""The built-in detectors and estimators, by the names that the command line and checkpoints use."""

from jaxdrift.detectors.adwin import ADWIN
from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.ddm import DDM
from jaxdrift.detectors.eddm import EDDM
from jaxdrift.detectors.fhddm import FHDDM
from jaxdrift.detectors.hdddm import HDDDM
from jaxdrift.detectors.hddm import HDDMA, HDDMW
from jaxdrift.detectors.kswin import KSWIN
from jaxdrift.detectors.level_shift import LevelShift
from jaxdrift.detectors.level_spread.detector import LevelSpread
from jaxdrift.detectors.mean_t_test import MeanTTest
from jaxdrift.detectors.page_hinkley import PageHinkley
from jaxdrift.detectors.sliding_window import SlidingWindow
from jaxdrift.twosample.binning import MarginalBinning, RandomProjectionBinning
from jaxdrift.twosample.combined import Combined
from jaxdrift.twosample.estimator import Estimator
from jaxdrift.twosample.ks import KS
from jaxdrift.twosample.mmd import MMD
from jaxdrift.twosample.moment_trees import MomentTrees
from jaxdrift.twosample.neighbours import LDD, KNNDivergence
from jaxdrift.twosample.trees import KdqTree, RandomTrees

DETECTORS: dict[str, type[Detector]] = {
    "level-spread": LevelSpread,
    "page-hinkley": PageHinkley,
    "adwin": ADWIN,
    "kswin": KSWIN,
    "mean-t-test": MeanTTest,
    "ddm": DDM,
    "eddm": EDDM,
    "fhddm": FHDDM,
    "hddm-a": HDDMA,
    "hddm-w": HDDMW,
    "hdddm": HDDDM,
    "sliding-window": SlidingWindow,
}
ESTIMATORS: dict[str, type[Estimator]] = {
    "mmd": MMD,
    "moment-trees": MomentTrees,
    "marginal-binning": MarginalBinning,
    "random-projection-binning": RandomProjectionBinning,
    "random-trees": RandomTrees,
    "kdq-tree": KdqTree,
    "ldd": LDD,
    "knn-divergence": KNNDivergence,
    "ks": KS,
    "combined": Combined,
}
CLASSES = {kind.__name__: kind for kind in (*DETECTORS.values(), *ESTIMATORS.values())}
_NAMES = {kind: name for name, kind in DETECTORS.items()} | {LevelShift: "level-shift"}


def default_detector() -> LevelSpread:
    """What a monitor uses when it is given no detector."""
    return LevelSpread(burst=6)


def name_of(detector: Detector) -> str:
    return _NAMES.get(type(detector), type(detector).__name__)
