"""Tables 2 and 3 and Figure 2 of Hinder et al. (2022), and the paper's findings.

python -m benchmarks.hinder [tables] [figure] [distances] [weather] [tune]     (default: all but tune)
"""

import dataclasses
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl

import jaxdrift as jd
from benchmarks.common import describe_machine, print_table, real_table
from jaxdrift import studies

ESTIMATORS = {
    "RF": jd.MomentTrees(),
    "Rnd Pj": jd.RandomProjectionBinning(),
    "Marg": jd.MarginalBinning(),
    "Rnd Tree": jd.RandomTrees(),
    "MMD": jd.MMD(),
    "LDD": jd.LDD(),
}
# The paper's figures in hundredths, in the order of ESTIMATORS: p_perm and p_thre, then precision at 3% and 12%.
PAPER = {
    "SEA": ("56 53 51 49 59 55 62 56 54 49 53 50", "42 58 42 33 52 52 42 38 50 48 50 53"),
    "cover": ("100 92 99 88 100 96 99 90 100 95 97 86", "80 97 69 79 76 90 77 89 80 93 71 83"),
    "elec": ("100 100 100 100 100 100 100 100 100 97 100 100", "100 100 94 100 94 100 95 100 80 90 95 100"),
    "rbf": ("100 99 100 99 100 93 100 96 98 90 100 100", "96 100 93 99 81 91 89 97 81 90 94 100"),
    "RHP": ("97 86 100 93 48 48 100 93 50 52 100 96", "73 93 75 90 48 48 76 90 50 47 75 92"),
    "stagger": ("100 100 100 97 100 96 100 100 100 92 100 98", "93 100 84 94 71 82 94 99 82 91 78 94"),
    "weather": ("99 84 86 70 85 69 83 67 80 65 91 73", "68 93 52 53 56 60 54 54 62 67 64 74"),
}
COLUMNS = [
    ("p_perm", {"score": "p_perm"}),
    ("Balanced accuracy, beside the paper's p_thre", {"score": "balanced_accuracy"}),
    ("Precision accuracy at 3%", {"displacement": 0.03}),
    ("Precision accuracy at 12%", {"displacement": 0.12}),
]
CANDIDATES = {
    "RF": [
        {"trees": 32},
        {"degree": 1},
        {"degree": 4},
        {"forest": False},
        {"min_leaf": 20},
        {"depth": 2},
        {"feature_share": 0.35},
    ],
    "Rnd Pj": [
        {"bins": 2},
        {"bins": 8},
        {"edges": "equidistant"},
        {"projections": 200},
        {"aggregate": "max"},
    ],
    "Marg": [{"bins": 2}, {"bins": 8}, {"edges": "equidistant"}, {"aggregate": "max"}],
    "Rnd Tree": [{"depth": 2}, {"depth": 3}, {"depth": 5}, {"trees": 128}],
    "MMD": [{"scales": 3}, {"scales": 5}],
    "LDD": [{"k": 5}, {"k": 20}, {"k": 40}],
}


def sources():
    cover, elec, weather = (
        studies.from_table(real_table(n)) for n in ("covertype_first15120", "elec2", "weather")
    )
    made = studies.sea, cover, elec, studies.rbf, studies.hyperplane, studies.stagger, weather
    return dict(zip(PAPER, made, strict=True))


def grid(found, **which):
    """(sources, estimators)"""
    return found.filter(**which).pivot("estimator", index="source", values="value").drop("source").to_numpy()


def tables():
    began = time.perf_counter()
    found = studies.study(ESTIMATORS, sources(), seed=1)
    print(
        f"Tables 2 and 3 took {time.perf_counter() - began:.0f} s, compilation included. Ours, then (the "
        "paper's).\n"
    )
    paper = (
        np.array([[row.split() for row in pair] for pair in PAPER.values()], int).reshape(7, 2, 6, 2) / 100
    )
    for number, (title, which) in enumerate(COLUMNS):
        ours, theirs = grid(found, **which), paper[:, number // 2, :, number % 2]
        print(
            f"{title}: {(ours.round(2) >= theirs - 0.0501).sum()} of 42 cells are no more than 0.05 below "
            "the paper's.\n"
        )
        cells = [
            [f"{a:.2f} ({b:.2f})" for a, b in zip(*pair, strict=True)]
            for pair in zip(ours, theirs, strict=True)
        ]
        means = [f"{a:.2f} ({b:.2f})" for a, b in zip(ours.mean(0), theirs.mean(0), strict=True)]
        print_table(
            ["", *ESTIMATORS],
            [[name, *row] for name, row in zip([*PAPER, "mean"], [*cells, means], strict=True)],
        )
    print("p_thre by the printed formula\n")
    print_table(
        ["", *ESTIMATORS],
        [[n, *(f"{v:.2f}" for v in row)] for n, row in zip(PAPER, grid(found, score="p_thre"), strict=True)],
    )


def figure():
    import matplotlib.pyplot as plt

    estimators, real = ESTIMATORS | {"DT": jd.MomentTrees(forest=False)}, sources()
    weather, noises, shifts = {"weather": real["weather"]}, (0, 25, 100, 400), (0.03, 0.06, 0.12, 0.25)
    lengths = studies.study(
        estimators, weather, windows=(50, 100, 150, 300), displacements=shifts, repetitions=500, seed=2
    )
    noisy = studies.study(
        estimators, {str(n): studies.with_noise(real["elec"], n) for n in noises}, repetitions=200, seed=2
    )
    panels = [
        (lengths.filter(score="p_perm"), "window", "window length", "(a) p_perm on weather"),
        (
            lengths.filter(score="precision_accuracy", window=150),
            "displacement",
            "displacement",
            "(b) precision accuracy on weather",
        ),
        (
            noisy.filter(score="p_perm").cast({"source": pl.Int64}),
            "source",
            "added noise features",
            "(c) p_perm on elec",
        ),
    ]
    picture, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained", sharey=True)
    for ax, (found, along, label, title) in zip(axes, panels, strict=True):
        for (name,), line in found.group_by("estimator", maintain_order=True):
            ax.plot(line[along], line["value"], "o-", ms=3, label=name)
            ax.fill_between(line[along], line["low"], line["high"], alpha=0.12, lw=0)
        ax.set(xlabel=label, title=title)
        wide = found.pivot("estimator", index=along, values="value")
        print_table([label, *estimators], [[row[0], *(f"{v:.2f}" for v in row[1:])] for row in wide.rows()])
    picture.legend(*axes[0].get_legend_handles_labels(), loc="outside right", frameon=False)
    Path("results").mkdir(exist_ok=True)
    picture.savefig("results/hinder-figure-2.png", dpi=90)


def distances():
    """Does the descriptor matter more than the distance?"""
    names = ("total_variation", "hellinger", "jensen_shannon", "kl")
    descriptors = ("RF", "Rnd Pj", "Marg", "Rnd Tree")
    estimators = {
        f"{n} {d}": dataclasses.replace(ESTIMATORS[n], distance=d) for n in descriptors for d in names
    }
    chosen = {
        name: source
        for name, source in sources().items()
        if name in ("SEA", "stagger", "RHP", "elec", "weather")
    }
    found = grid(
        studies.study(estimators, chosen, repetitions=500, seed=3), score="balanced_accuracy"
    ).reshape(-1, 4, 4)
    print_table(
        ["balanced accuracy", *names],
        [[n, *(f"{v:.2f}" for v in row)] for n, row in zip(descriptors, found.mean(0), strict=True)],
    )
    print(
        f"Mean range over descriptors {np.ptp(found, axis=1).mean():.3f}, over distances "
        f"{np.ptp(found, axis=2).mean():.3f}.\n"
    )


def weather():
    """Why LDD and random trees fall short of the paper there."""
    table = real_table("weather")
    estimators = {
        "LDD": jd.LDD(),
        "k=3": jd.LDD(k=3),
        "Rnd Tree": jd.RandomTrees(),
        "trees=128": jd.RandomTrees(trees=128),
    }
    tables = {"with the label": studies.from_table(table), "without it": studies.from_table(table[:, :-1])}
    found = grid(studies.study(estimators, tables, seed=1), score="p_perm")
    print_table(
        ["p_perm on weather", *estimators],
        [[n, *(f"{v:.2f}" for v in row)] for n, row in zip(tables, found, strict=True)],
    )


def tune():
    """The defaults beside their neighbours, with a seed that the tables do not use."""
    estimators = {}
    for name, changes in CANDIDATES.items():
        estimators |= {
            f"{name} {change or 'default'}": dataclasses.replace(ESTIMATORS[name], **change)
            for change in [{}, *changes]
        }
    found = studies.study(estimators, sources(), repetitions=300, seed=0)
    accuracy, precision = grid(found, score="balanced_accuracy").T, grid(found, displacement=0.03).mean(0)
    rows = [
        [name, *(f"{v:.2f}" for v in row), f"{row.mean():.3f}", f"{p:.3f}"]
        for name, row, p in zip(estimators, accuracy, precision, strict=True)
    ]
    print_table(["balanced accuracy", *PAPER, "mean", "mean precision at 3%"], rows)


if __name__ == "__main__":
    describe_machine()
    for part in sys.argv[1:] or ["tables", "figure", "distances", "weather"]:
        {"tables": tables, "figure": figure, "distances": distances, "weather": weather, "tune": tune}[part]()
