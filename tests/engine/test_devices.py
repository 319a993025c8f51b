import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdrift as jd
from jaxdrift._core.precision import Pair
from jaxdrift.calibration.blocks import Blocks
from jaxdrift.calibration.bootstrap import device_kernel
from jaxdrift.calibration.resampling import circle_of, cursor_at
from jaxdrift.detectors.catalogue import DETECTORS, ESTIMATORS
from jaxdrift.engine.accelerator import fleet_kernel
from jaxdrift.engine.fleet import init_fleet, per_stream
from jaxdrift.engine.scan.loop import scan_fleet
from jaxdrift.twosample import kernels

ROOT = Path(__file__).parents[2]
PROGRAM = """
import json, sys
import jax, numpy as np
devices, process, processes, port, state = *map(int, sys.argv[1:5]), sys.argv[5]
jax.config.update("jax_num_cpu_devices", devices)
if processes > 1:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, processes, process, coordinator_bind_address=address)
import jaxdrift as jd
mesh = jax.make_mesh((jax.device_count(),), ("devices",)) if jax.device_count() > 1 else None
data = np.random.default_rng(0).normal(size=(900, 37))
data[700:, ::3] += 2
own = np.array_split(np.arange(37), processes)[process]
detector = jd.calibrate(jd.LevelSpread(), data[:500, own], 500, mesh=mesh)
drifts = [jd.run(each, data[500:, own], mesh=mesh).drift for each in (detector, jd.KSWIN(), jd.ADWIN())]
x, y = data[:60].T[..., None], data[680:730].T[..., None]
tests = [jd.permutation_test(*each, mesh=mesh) for each in ((x, y, None, 99), (x[0], y[0], None, 2500))]
monitor = jd.Monitor.load(state)
print(json.dumps({
    "streams": [[float(h)] + [d[:, i].nonzero()[0].tolist() for d in drifts] for i, h in enumerate(detector.threshold)],
    "tests": [[t.statistic.tolist(), t.pvalue.tolist()] for t in tests],
    "carried on": monitor.update(data[600:])["index"].to_list(),
}))
monitor.save(f"{state}.{devices}")
"""


def launch(devices, processes, state):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    arguments = [
        [sys.executable, "-c", PROGRAM, *map(str, (devices, i, processes, port, state))]
        for i in range(processes)
    ]
    running = [
        subprocess.Popen(each, stdout=subprocess.PIPE, text=True, env=os.environ | {"JAX_PLATFORMS": "cpu"})
        for each in arguments
    ]
    try:
        return [json.loads(process.communicate(timeout=300)[0].splitlines()[-1]) for process in running]
    finally:
        for process in running:
            process.kill()


@pytest.mark.slow
def test_devices_and_processes_give_identical_results(tmp_path):
    monitor = jd.Monitor(jd.PageHinkley(), None)
    monitor.update(np.random.default_rng(0).normal(size=(600, 37)))
    monitor.save(tmp_path / "state")
    (one,) = launch(1, 1, tmp_path / "state")
    assert sum(len(stream[1]) for stream in one["streams"]) > 10 and one["carried on"]
    for devices in (2, 4):
        assert launch(devices, 1, tmp_path / "state") == [one]
    assert (
        jd.Monitor.load(tmp_path / "state.4").status().equals(jd.Monitor.load(tmp_path / "state.1").status())
    )
    first, second = launch(2, 2, tmp_path / "state")
    assert first["streams"] + second["streams"] == one["streams"]
    assert first["tests"] == second["tests"] == one["tests"]


@pytest.mark.slow
def test_the_example_runs_on_two_processes():
    done = subprocess.run(
        [sys.executable, ROOT / "examples/two_hosts.py"],
        capture_output=True,
        text=True,
        timeout=300,
        check=True,
    )
    assert len(re.findall(r"process \d: .* 1 of its streams changed", done.stdout)) == 2


def faults(function, *arguments):
    """What in a kernel would go wrong on an accelerator."""
    text = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(*arguments).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    scatters = re.findall(r'"stablehlo.scatter".*?stablehlo.return', text, re.DOTALL)
    found = {
        "callback": re.search(r"custom_call @\w*callback", text),
        "rounded product": any("HIGHEST, HIGHEST" not in line for line in products),
        "float scatter-add": any(
            re.search(r"stablehlo.add .* tensor<f\d\d>", scatter) for scatter in scatters
        ),
    }
    return [name for name, present in found.items() if present]


def test_the_inspection_finds_faults():
    def careless(a):
        return (a @ a).at[(a[0] > 0).astype(int)].add(a)

    assert faults(careless, np.ones((3, 3), np.float32)) == ["rounded product", "float scatter-add"]


@pytest.mark.parametrize("kind", DETECTORS.values())
def test_fleet_kernels_suit_accelerators(kind):
    shape = (20, 2)[2 - kind.observation_ndim :]
    fleet, key, length = per_stream(kind(), (4,)), np.zeros(2, np.uint32), np.int32(5)
    state, xs = jax.eval_shape(lambda: (init_fleet(fleet, key, shape, 4), Pair.zeros((4, 4, *shape))))
    assert not faults(fleet_kernel(scan_fleet, jd.Signal._fields, None), fleet, state, xs, length)
    circle = circle_of(Blocks.plain(np.ones(4, int)), np.full(4, 4), 4, key, 0)
    given = fleet, state, np.zeros(4, np.int32), xs, circle, cursor_at(circle, 0), length
    assert not faults(device_kernel(64, scan_fleet, None), *given)


@pytest.mark.parametrize(
    "estimator", [*(kind() for kind in ESTIMATORS.values()), jd.MMD(scales=2, random_features=8)], ids=repr
)
def test_two_sample_kernels_suit_accelerators(estimator):
    given = estimator, np.zeros((2, 30, 3), np.float32), np.zeros(2, np.uint32), np.zeros((4, 30), np.int32)
    assert not faults(kernels.split_statistics, *given, np.int32(9))
    assert not faults(kernels.curves, *given)
    assert not faults(kernels.search_statistics, *given, np.zeros((2, 30), np.float32))
