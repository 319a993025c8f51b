import subprocess
import sys

import pytest

from jaxdrift.cli import options
from jaxdrift.detectors.catalogue import DETECTORS, ESTIMATORS

PROGRAM = """
import sys
from jaxdrift.cli import main
try:
    main()
finally:
    print("loaded:", *sorted({"jax", "numpy", "polars"} & set(sys.modules)))
"""


@pytest.mark.parametrize(
    ("line", "status"),
    [("--help", 0), ("--version", 0), ("scan --help", 0), ("models", 2), ("locate x --nonsense", 2)],
)
def test_help_and_usage_errors_load_nothing_heavy(line, status):
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, *line.split()], capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stdout.splitlines()[-1]) == (status, "loaded:")


def test_the_help_lists_the_catalogue():
    assert options.DETECTOR_NAMES.split(", ") == list(DETECTORS)
    assert options.ESTIMATOR_NAMES.split(", ") == list(ESTIMATORS)
