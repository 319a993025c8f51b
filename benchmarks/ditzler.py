"""Table II and the naive Bayes experiment of Ditzler and Polikar (2011): python -m benchmarks.ditzler"""

import functools

import numpy as np
from sklearn.naive_bayes import GaussianNB

import jaxdrift as jd
from benchmarks.common import describe_machine, print_table, real_table
from jaxdrift import studies

SETTINGS = [{"gamma": gamma} for gamma in (0.5, 1.0, 1.5, 2.0)] + [{"alpha": alpha} for alpha in (0.05, 0.1)]
LABELS = [f"{name} {value}" for setting in SETTINGS for name, value in setting.items()]
PAPER = {
    ("f_measure", 0): (0.80, 0.84, 0.78, 0.64, 0.79, 0.82),
    ("sensitivity", 0): (1.0, 0.97, 0.81, 0.61, 0.98, 1.0),
    ("specificity", 0): (0.97, 0.98, 0.98, 0.99, 0.97, 0.97),
    ("f_measure", 1): (0.79, 0.81, 0.78, 0.64, 0.82, 0.80),
    ("sensitivity", 1): (0.99, 0.94, 0.86, 0.58, 0.97, 0.98),
    ("specificity", 1): (0.97, 0.98, 0.98, 0.98, 0.89, 0.97),
}
PAPER_UNLABELLED = (0.81, 0.87, 0.91, 0.92, 0.85, 0.82)


def turning_board(seed):
    return studies.recurring(studies.checkerboard, seed, 300, 20, concepts=15, batch_size=2000)


def table():
    boards = [turning_board(seed) for seed in range(10)]
    data, rows = np.stack([board.values for board in boards], axis=1), []
    alarms = [
        jd.run(jd.HDDDM(classes=2, **setting), data, signals=True).detail["classes"] for setting in SETTINGS
    ]
    for (score, label), theirs in PAPER.items():
        frames = [
            studies.detector_scores(each[..., label], boards[0].changes).filter(score=score)
            for each in alarms
        ]
        cells = [
            f"{frame['value'][0]:.2f} ({paper:.2f})" for frame, paper in zip(frames, theirs, strict=True)
        ]
        rows.append([f"{score}, class {label + 1}", *cells, f"{frames[0]['value'][1]:.2f}"])
    quiet = [1 - jd.run(jd.HDDDM(**setting), data[..., :2]).drift.mean() for setting in SETTINGS]
    rows.append(
        [
            "specificity, no labels",
            *(f"{a:.2f} ({b:.2f})" for a, b in zip(quiet, PAPER_UNLABELLED, strict=True)),
            "",
        ]
    )
    print_table(["Ours (the paper's)", *LABELS, "every 100 steps"], rows)


def error(batches, resets):
    """The mean error on each next batch of a classifier that starts again at `resets`."""
    model, errors = GaussianNB(), []
    for batch, following, reset in zip(batches, batches[1:], resets, strict=False):
        model = (GaussianNB() if reset else model).partial_fit(batch[:, :-1], batch[:, -1], [0, 1])
        with np.errstate(divide="ignore"):  # a batch may hold one class only
            errors.append(np.mean(model.predict(following[:, :-1]) != following[:, -1]))
    return np.mean(errors)


def in_batches(rows, size):
    return rows[: len(rows) // size * size].reshape(-1, size, rows.shape[1])


def naive_bayes():
    def turning(source, steps):
        return studies.recurring(source, 0, steps, 1, concepts=steps, batch_size=2000).values

    sea = np.array(
        studies.abrupt(
            functools.partial(studies.sea, first=0), 0, 200, [50, 100, 150], batch_size=2000
        ).values
    )
    sea[..., -1] = np.abs(sea[..., -1] - (np.random.default_rng(0).random(sea.shape[:2]) < 0.05))
    magic = real_table("magic04")
    sets = {
        "checkerboard, abrupt": turning_board(0).values,
        "checkerboard, continuous": turning(
            functools.partial(studies.checkerboard, angle=2 * np.pi / 400), 400
        ),
        "circling Gaussians": turning(
            functools.partial(studies.circling_gaussians, angle=2 * np.pi / 100), 300
        ),
        "SEA, 5% noise": sea,
        "elec": in_batches(real_table("elec2")[:, 1:], 336),
        "weather": in_batches(real_table("weather"), 120),
        "magic, sorted by its first feature": in_batches(magic[np.argsort(magic[:, 0], kind="stable")], 400),
    }
    rows = []
    for name, batches in sets.items():
        batches = np.asarray(batches, float)
        resets = [
            np.zeros(len(batches), bool),
            *(jd.run(jd.HDDDM(classes=2, **each), batches).drift for each in SETTINGS),
        ]
        rows.append(
            [name, *(f"{error(batches, each):.3f}" for each in [*resets, np.arange(len(batches)) % 10 == 9])]
        )
    print_table(["Error", "never reset", *LABELS, "every 10 steps"], rows)


if __name__ == "__main__":
    describe_machine()
    table()
    naive_bayes()
