"""`segment` on real series, on noise, and beside ruptures and skchange: python -m benchmarks.segment [PYTHON]

PYTHON is one that has both rivals. Targets: an F1 of 0.77 on the real series, and of 0.58 on real latency.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from scipy.signal import lfilter

import jaxdrift as jd
from benchmarks.common import data_folder, describe_machine, print_table, race, rival

RIVALS = """
import json, multiprocessing, os, time, numpy as np, ruptures
from skchange.detectors import PELT, MovingWindow

def standard(x):  # by its noise, which is what their default penalties assume
    return x / (np.median(np.abs(np.diff(x))) / 0.954 or x.std())
def cost(x):
    return 3 * np.log(len(x))
METHODS = dict(
    KernelCPD=lambda x: ruptures.KernelCPD("linear").fit(x).predict(pen=cost(x))[:-1],
    Pelt=lambda x: ruptures.Pelt("l2").fit(x).predict(pen=cost(x))[:-1],
    Binseg=lambda x: ruptures.Binseg("l2").fit(x).predict(pen=cost(x))[:-1],
    PELT=lambda x: PELT().fit_predict(x[:, None]),
    MovingWindow=lambda x: MovingWindow().fit_predict(x[:, None]),
)
def one(job):
    return METHODS[job[0]](standard(job[1]))
data, found = np.load({path!r}), dict()
for name in METHODS:
    real = dict((key, list(map(int, METHODS[name](data[key] / data[key].std())))) for key in data if key != "many")
    jobs = [(name, x) for x in data["many"][: 50 if name == "Pelt" else None]]
    with multiprocessing.get_context("fork").Pool(len(os.sched_getaffinity(0))) as pool:
        pool.map(one, jobs[:8], 1)
        began = time.perf_counter()
        pool.map(one, jobs)
        found[name] = real, (time.perf_counter() - began) * len(data["many"]) / len(jobs)
print(json.dumps(found))
"""


def matched(marked, found):
    """How many of `marked` have a found index of their own within 5."""
    left, count = set(found), 0
    for index in sorted(marked):
        nearest = min(left, key=lambda other: abs(other - index), default=np.inf)
        if abs(nearest - index) <= 5:
            left.remove(nearest)
            count += 1
    return count


def f1(marks, found):
    """As van den Burg and Williams (2020) score it."""
    people, found = [{0, *each} for each in marks.values()], {0, *found}
    precision = matched(set().union(*people), found) / len(found)
    recall = np.mean([matched(each, found) / len(each) for each in people])
    return 2 * precision * recall / (precision + recall)


def real_series():
    folder = data_folder() / "tcpd"
    marks = json.loads((folder / "annotations.json").read_text())
    return {name: np.loadtxt(folder / f"{name}.csv", skiprows=1) for name in marks}, marks


def latency_series():
    """Each series of round trips, with lost probes as gaps, and the rows that were marked."""
    for path in sorted((data_folder() / "rtt").glob("*.csv.gz")):
        frame = pl.read_csv(path, infer_schema_length=None)
        values = frame["rtt"].cast(float).to_numpy()
        yield np.where(values > 0, values, np.nan), np.flatnonzero(frame["cp"].to_numpy())


def pooled_scores(pairs):
    """Precision, recall and F1 over all `pairs` of marked and found rows."""
    hits, marks, found = np.sum([(matched(a, b), len(a), len(b)) for a, b in pairs], axis=0)
    return hits / found, hits / marks, 2 * hits / (marks + found)


def unchanged(count, rows, seed=0):
    random, shape = np.random.default_rng(seed), (count, rows)
    yield "Gaussian", random.normal(size=shape)
    yield "Student t, 2 degrees", random.standard_t(2, shape)
    yield "Log-normal", random.lognormal(size=shape)
    yield "Bernoulli 0.03", random.random(shape) < 0.03
    yield "AR(1) at 0.8", lfilter([1], [1, -0.8], random.normal(size=shape))
    yield "A random walk", np.cumsum(random.normal(size=shape), axis=1)
    yield "A steady trend", random.normal(np.linspace(0, 20, rows), size=shape)
    yield "A curved trend", random.normal(20 * np.linspace(0, 1, rows) ** 2, size=shape)


def stepping(count=1000, rows=1000):
    """Four steps of two deviations each."""
    random = np.random.default_rng(0)
    starts = np.arange(1, 5) * rows // 5 + random.integers(-rows // 20, rows // 20, (count, 4))
    signs = random.choice([-2, 2], (count, 4, 1))
    return random.normal((signs * (np.arange(rows) >= starts[..., None])).sum(axis=1)), starts


if __name__ == "__main__":
    describe_machine()
    (series, marks), many = real_series(), stepping()[0]

    def score(found):
        return f"{np.mean([f1(marks[name], found[name]) for name in marks]):.3f}"

    took = np.median(race(5, ours=lambda: jd.segment(many[..., None]))["ours"])
    rows = [
        [
            "`segment`",
            score({name: jd.segment(x).indices.tolist() for name, x in series.items()}),
            f"{took:.2f}",
            "",
        ]
    ]
    rows.append(["Never firing", score(dict.fromkeys(marks, ())), "", ""])
    if sys.argv[1:]:
        with tempfile.TemporaryDirectory() as folder:
            np.savez(Path(folder) / "data.npz", many=many, **series)
            for name, (found, theirs) in json.loads(
                rival(sys.argv[1], RIVALS.format(path=f"{folder}/data.npz"))
            ).items():
                library = "skchange" if name in ("PELT", "MovingWindow") else "ruptures"
                rows.append([f"{library} {name}", score(found), f"{theirs:.1f}", f"{theirs / took:.1f}"])
    print_table(["Method", "F1 on the real series", "1,000 series of 1,000 rows, s", "Times ours"], rows)
    scores = pooled_scores((marked, jd.segment(x).indices) for x, marked in latency_series())
    print_table(
        ["On real latency", "Precision", "Recall", "F1"], [["`segment`", *(f"{s:.2f}" for s in scores)]]
    )
    shares = [
        [
            (name, np.mean([len(each) > 0 for each in jd.segment(x[..., None]).indices]))
            for name, x in unchanged(400, n)
        ]
        for n in (50, 500)
    ]
    print_table(
        ["Series with a change, of 400 with none", "50 rows", "500 rows"],
        [[a[0], f"{a[1]:.1%}", f"{b[1]:.1%}"] for a, b in zip(*shares, strict=True)],
    )
