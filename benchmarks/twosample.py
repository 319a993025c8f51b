"""Permutation tests beside NumPy, frouros and scikit-learn: python -m benchmarks.twosample

All have 1,000 permutations and 10 features, and count everything but compilation.
"""

import argparse
import functools

import numpy as np
from scipy.spatial.distance import pdist, squareform
from sklearn.ensemble import RandomForestRegressor

import jaxdrift as jd
from benchmarks.common import describe_machine, in_process, print_table, race, rival, seconds
from jaxdrift.detectors.catalogue import ESTIMATORS

RANDOM = np.random.default_rng(0)
FROUROS = """
import time, numpy as np
from frouros.callbacks import PermutationTestDistanceBased
from frouros.detectors.data_drift import MMD
x, y = np.random.default_rng(0).normal(size=(2, 1000, 10))
detector = MMD(callbacks=[PermutationTestDistanceBased(num_permutations=1000, random_state=0, num_jobs=-1)])
began = time.perf_counter()
detector.fit(X=x)
detector.compare(X=y)
print(time.perf_counter() - began)
"""


def by_numpy(x, y):
    """MMD with all permutations as one matrix product."""
    rows = np.concatenate([x, y])
    distances = pdist(rows / rows.std(axis=0), "sqeuclidean")
    kernel = np.exp(squareform(distances) / (-2 * np.median(distances)))
    signs = np.repeat([1 / len(x), -1 / len(y)], [len(x), len(y)])
    permuted = RANDOM.permuted(np.tile(signs, (1000, 1)), axis=1)
    return (1 + np.sum(((permuted @ kernel) * permuted).sum(axis=1) >= signs @ kernel @ signs)) / 1001


def by_scikit_learn(rows, permutations):
    """Moment trees, grown again for each permutation."""
    ours = jd.MomentTrees()
    forest = RandomForestRegressor(
        ours.trees, min_samples_leaf=ours.min_leaf, max_depth=ours.depth, max_features=ours.feature_share
    )
    distances = []
    for _ in range(permutations):
        time = RANDOM.permutation(np.linspace(0, 1, len(rows)))
        leaves = forest.fit(rows, time[:, None] ** np.arange(1, ours.degree + 1)).apply(rows)
        distances.append(
            np.mean([np.abs(np.bincount(tree, np.sign(time - 0.5))).sum() / len(rows) for tree in leaves.T])
        )
    return distances


def ours(x, y, estimator=None):
    return functools.partial(jd.permutation_test, x, y, estimator, 1000)


def main(frouros):
    large, (x, y) = RANDOM.normal(size=(2, 1000, 10)), RANDOM.normal(size=(2, 1000, 75, 10))
    compiling = [seconds(work) - seconds(work) for work in (ours(*large), ours(x, y))]
    times = race(
        9,
        one=ours(*large),
        numpy_one=lambda: by_numpy(*large),
        many=ours(x, y),
        numpy_many=lambda: list(map(by_numpy, x, y)),
    )
    agree = np.corrcoef(ours(x, y)().pvalue[:200], list(map(by_numpy, x[:200], y[:200])))[0, 1]
    if agree < 0.98:
        raise SystemExit(f"the p-values' correlation with NumPy's is only {agree:.3f}")

    def row(work, own, name, theirs, target):
        ratio = np.median(theirs / times[own])
        return [
            work,
            f"{np.median(times[own]):.3f}",
            name,
            f"{np.median(theirs):.3g}",
            f"{ratio:.3g}",
            target,
            f"{compiling[own == 'many']:.1f}",
        ]

    rows = [row("One test of 1,000 + 1,000 rows", "one", "NumPy", times["numpy_one"], 1)]
    if frouros:
        rows.append(row("The same", "one", "frouros", float(rival(frouros, FROUROS)), 150))
    rows.append(row("1,000 tests of 75 + 75 rows", "many", "NumPy", times["numpy_many"], 15))
    print_table(["MMD", "Seconds", "Rival", "Its seconds", "Ratio", "Target", "Compiling, s"], rows)

    rows = []
    estimators = {kind.__name__: kind() for kind in ESTIMATORS.values()}
    for name, estimator in (
        estimators
        | {"MMD(scales=5)": jd.MMD(scales=5), "MMD(random_features=256)": jd.MMD(random_features=256)}
    ).items():
        count = 8 if name == "MomentTrees" else 250
        work = ours(x[:count], y[:count], estimator)
        first, took = seconds(work), np.median(race(3, work=work)["work"])
        rows.append(
            [
                name,
                f"{count / took:,.{int(count < 10)}f}",
                f"{first - took:.1f}" if name != "MMD" else "above",
            ]
        )
    took = seconds(lambda: by_scikit_learn(np.concatenate([x[0], y[0]]), 1000))
    print_table(
        ["Estimator", "Tests/s, 75 + 75 rows", "Compiling, s"],
        [*rows, ["scikit-learn forests, one core", f"{1 / took:.3f}", ""]],
    )

    rows = []
    for label, shape, permutations in (
        ("100,000 permutations of 1,000 + 1,000 rows", (2, 1000, 10), 100_000),
        ("10,000 tests of 75 + 75 rows", (2, 10_000, 75, 10), 1000),
    ):
        program = f"import numpy as np, jaxdrift as jd; x, y = np.random.normal(size={shape});"
        program += f"jd.permutation_test(x, y, permutations={permutations})"
        _, took, peak = in_process(["-c", program])
        rows.append([label, f"{took:.1f}", f"{peak:,.0f}"])
    print_table(["MMD in a new process", "Seconds", "Peak MB"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frouros", metavar="PYTHON", help="a Python that has frouros")
    describe_machine()
    main(parser.parse_args().frouros)
