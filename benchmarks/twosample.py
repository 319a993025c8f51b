"""Permutation tests beside NumPy, frouros, hyppo and scikit-learn: python -m benchmarks.twosample

All have 1,000 permutations and 10 features, and count everything but compilation.
"""

import argparse
import functools

import numpy as np
from scipy.spatial.distance import pdist
from sklearn.ensemble import RandomForestRegressor

import jaxdrift as jd
from benchmarks.common import describe_machine, in_process, print_table, race, rival, seconds
from jaxdrift.detectors.catalogue import ESTIMATORS

RANDOM = np.random.default_rng(0)
# Each is warmed up, given every core, and timed three times.
RIVAL = """
import time, numpy as np
x, y = np.random.default_rng(0).normal(size=(2, 1000, 10))
{setup}
took = []
for _ in range(4):
    began = time.perf_counter()
    {work}
    took.append(time.perf_counter() - began)
print(np.median(took[1:]))
"""
RIVALS = {
    "frouros": RIVAL.format(
        setup="from frouros.callbacks import PermutationTestDistanceBased as Test;"
        " from frouros.detectors.data_drift import MMD",
        work="test = MMD(callbacks=[Test(num_permutations=1000, random_state=0, num_jobs=-1)]);"
        " test.fit(X=x); test.compare(X=y)",
    ),
    "hyppo": RIVAL.format(
        setup="from hyppo.ksample import MMD", work="MMD().test(x, y, reps=1000, workers=-1, auto=False)"
    ),
}


def by_numpy(x, y):
    """MMD of tests (tests, rows, features) in float32, with shared permutations and a bandwidth from 40 rows."""
    rows = np.concatenate([x, y], axis=1, dtype=np.float32)
    rows = (rows - rows.mean(axis=1, keepdims=True)) / rows.std(axis=1, keepdims=True)
    signs = np.repeat([1 / x.shape[1], -1 / y.shape[1]], [x.shape[1], y.shape[1]]).astype(np.float32)
    signs, pvalues = np.vstack([signs, RANDOM.permuted(np.tile(signs, (1000, 1)), axis=1)]), []
    for each in rows:
        each = each / np.float32(np.median(pdist(each[:: -(-len(each) // 40)])))
        kernel, halves = each @ each.T, (each**2).sum(axis=1) / 2
        kernel -= halves
        kernel -= halves[:, None]
        statistics = np.einsum("ij,ij->i", signs @ np.exp(kernel, out=kernel), signs)
        pvalues.append((statistics >= statistics[0]).mean())
    return pvalues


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


def main(python):
    large, (x, y) = RANDOM.normal(size=(2, 1000, 10)), RANDOM.normal(size=(2, 1000, 75, 10))
    compiling = [seconds(work) - seconds(work) for work in (ours(*large), ours(x, y))]
    times = race(
        9,
        one=ours(*large),
        numpy_one=lambda: by_numpy(*large[:, None]),
        many=ours(x, y),
        numpy_many=lambda: by_numpy(x, y),
    )
    agree = np.corrcoef(ours(x, y)().pvalue[:200], by_numpy(x[:200], y[:200]))[0, 1]
    if agree < 0.98:
        raise SystemExit(f"the p-values' correlation with NumPy's is only {agree:.3f}")

    def row(work, own, name, theirs):
        ratio = np.median(theirs / times[own])
        return [
            work,
            f"{np.median(times[own]):.3f}",
            name,
            f"{np.median(theirs):.3g}",
            f"{ratio:.3g}",
            f"{compiling[own == 'many']:.1f}",
        ]

    rows = [row("One test of 1,000 + 1,000 rows", "one", "NumPy", times["numpy_one"])]
    for name, program in RIVALS.items() if python else ():
        rows.append(row("The same", "one", name, float(rival(python, program))))
    rows.append(row("1,000 tests of 75 + 75 rows", "many", "NumPy", times["numpy_many"]))
    print_table(["MMD", "Seconds", "Rival", "Its seconds", "Ratio", "Compiling, s"], rows)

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
    parser.add_argument("--rivals", metavar="PYTHON", help="a Python that has frouros and hyppo")
    describe_machine()
    main(parser.parse_args().rivals)
