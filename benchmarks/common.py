"""Timing, memory, data and tables for the benchmarks."""

import os
import platform
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path

import numpy as np

ROOT, RELEASE = Path(__file__).parents[1], "1dc75c6"


def describe_machine():
    import jax

    from jaxdrift.engine.threads import cores

    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    processor = next((line.split(": ")[1] for line in lines if "model name" in line), platform.processor())
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", "numpy", "river", "numba"))
    device = jax.devices()[0].device_kind
    print(f"{processor}, {cores()} cores, device {device}; Python {platform.python_version()}, {versions}\n")


def seconds(work):
    """How long `work` takes. Everything measured here returns NumPy arrays, and so has waited for them."""
    time.sleep(0.15)  # a rival's BLAS or numba threads spin for a while after their work
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def on_one_core(work, *arguments):
    """`work(*arguments)` with this thread held to one core, which the engine then takes for all there are."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        return work(*arguments)
    finally:
        os.sched_setaffinity(0, allowed)


def race(rounds, **entrants):
    """Each entrant's seconds in each round. They take turns, so that a noisy spell slows them all."""
    times = [[seconds(work) for work in entrants.values()] for _ in range(rounds)]
    return dict(zip(entrants, np.transpose(times), strict=True))


def in_process(arguments, stdin=None, folder=None):
    """Run Python with `arguments`, in a `folder`. Returns its output, its seconds and its peak memory in MB."""
    # A child's peak starts from its parent's size, so a small process in between does the measuring.
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    began = time.perf_counter()
    command = [sys.executable, "-c", measure, sys.executable, *arguments]
    done = subprocess.run(command, stdin=stdin, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(done.stderr)
    *lines, peak = done.stdout.splitlines()
    return lines, time.perf_counter() - began, int(peak) / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def unpack_commit(commit, folder):
    """Python that is started in `folder` then imports the package as it was at that commit."""
    archive = subprocess.run(
        ["git", "archive", commit, "jaxdrift"], cwd=ROOT, capture_output=True, check=True
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)


def rival(python, program):
    """The last line that `program` prints, in a Python of its own for a library whose pins clash with ours."""
    return subprocess.run(
        [python, "-c", program], capture_output=True, text=True, check=True
    ).stdout.splitlines()[-1]


def data_folder():
    if not os.environ.get("JAXDRIFT_DATA"):
        raise SystemExit("Set JAXDRIFT_DATA to the folder that docs/data.md describes.")
    return Path(os.environ["JAXDRIFT_DATA"])


def real_table(name):
    """A table as numbers, with its label last."""
    import polars as pl

    frame = pl.read_csv(data_folder() / "tables" / f"{name}.csv", infer_schema_length=None).drop(
        "Id", strict=False
    )
    return frame.with_columns(pl.col(pl.String).rank("dense") - 1).to_numpy().astype(float)


def print_table(header, rows):
    for row in (header, ["---"] * len(header)):
        print("| " + " | ".join(row) + " |")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
