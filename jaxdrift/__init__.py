from jaxdrift._core.parameters import leaf, static
from jaxdrift.detectors.contract import Detector, Signal, State
from jaxdrift.detectors.adwin import ADWIN
from jaxdrift.detectors.ddm import DDM
from jaxdrift.detectors.eddm import EDDM
from jaxdrift.detectors.fhddm import FHDDM
from jaxdrift.detectors.hddm import HDDMA, HDDMW
from jaxdrift.detectors.kswin import KSWIN
from jaxdrift.detectors.mean_t_test import MeanTTest
from jaxdrift.detectors.page_hinkley import PageHinkley
from jaxdrift.engine.run import Result, run
from jaxdrift.engine.locate import Location, locate
from jaxdrift.engine.permutation import PermutationTest, permutation_test
from jaxdrift.twosample.binning import Binning, MarginalBinning, RandomProjectionBinning
from jaxdrift.twosample.estimator import Estimator
from jaxdrift.twosample.ks import KS
from jaxdrift.twosample.mmd import MMD
from jaxdrift.twosample.moment_trees import MomentTrees
from jaxdrift.twosample.neighbours import LDD, KNNDivergence
from jaxdrift.twosample.pvalues import adjust_pvalues
from jaxdrift.twosample.trees import KdqTree, RandomTrees
from jaxdrift.detectors.hdddm import HDDDM
from jaxdrift.detectors.level_spread import LevelSpread
from jaxdrift.detectors.sliding_window import SlidingWindow
from jaxdrift.engine.calibrate import CalibrationWarning, calibrate
