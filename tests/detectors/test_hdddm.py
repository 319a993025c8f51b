import numpy as np
import pytest
from scipy import stats

import jaxdrift as jd
from jaxdrift import studies


def shares(column, first):
    inside = np.histogram(column, int(len(first) ** 0.5), (first.min(), first.max()))[0]
    return np.r_[(column < first.min()).sum(), inside, (column > first.max()).sum()] / len(column)


def by_the_paper(batches, gamma=1.0, alpha=None):
    """Equations 1 to 3, on stored rows."""
    reference, first, last, sizes, found = None, None, None, [], []
    for batch in batches:
        batch = batch[np.isfinite(batch).all(axis=1)]
        drift, distances = False, np.full(batch.shape[1], np.nan)
        if reference is not None:
            p, q = (np.array(list(map(shares, rows.T, first.T))) for rows in (batch, reference))
            distances = np.sqrt(((np.sqrt(p) - np.sqrt(q)) ** 2).sum(axis=1))
            if last is not None:
                size, n = abs(distances.mean() - last), len(sizes)
                if n >= 2:
                    factor = gamma if alpha is None else stats.t.ppf(1 - alpha / 2, n - 1) / n**0.5
                    drift = size > np.mean(sizes) + factor * np.std(sizes)
                sizes.append(size)
            last = distances.mean()
        if drift or reference is None:
            reference, first, sizes = batch, batch, []
        else:
            reference = np.concatenate([reference, batch])
        found.append((drift, distances))
    return [np.array(column) for column in zip(*found, strict=True)]


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"gamma": 1.0}, {"alpha": 0.1}])
def test_it_equals_the_papers_equations_on_unequal_batches(settings, x64):
    random = np.random.default_rng(0)
    batches = random.normal(size=(120, 150, 3)) * [1, 100, 0.01] + (np.arange(120) // 15)[:, None, None] * [
        0.7,
        0,
        0,
    ]
    batches[np.arange(150) > random.integers(60, 170, (120, 1)), 1] = np.nan
    result, (drift, distances) = (
        jd.run(jd.HDDDM(**settings), batches, signals=True),
        by_the_paper(batches, **settings),
    )
    assert drift.sum() >= 5
    np.testing.assert_array_equal(result.drift, drift)
    np.testing.assert_allclose(result.detail["distances"], distances, atol=1e-9)


@pytest.mark.slow
def test_each_class_finds_the_checkerboards_turns():
    boards = [
        studies.recurring(studies.checkerboard, seed, 300, 20, concepts=15, batch_size=2000)
        for seed in range(6)
    ]
    result = jd.run(
        jd.HDDDM(gamma=1.0, classes=2), np.stack([board.values for board in boards], axis=1), signals=True
    )
    for label in (0, 1):
        scores = dict(
            studies.detector_scores(result.detail["classes"][..., label], boards[0].changes)[:5, 1:3].rows()
        )
        assert scores["sensitivity"] >= 0.90 and scores["specificity"] >= 0.97


@pytest.mark.slow
def test_an_outlier_and_a_constant_feature_do_no_harm():
    batches = np.random.default_rng(0).normal(size=(30, 400, 2)) * [1, 0]
    batches[0, 0, 0], batches[20:, :, 0] = 9e9, batches[20:, :, 0] + 1
    assert np.flatnonzero(jd.run(jd.HDDDM(gamma=6.0), batches).drift).tolist() == [20]


@pytest.mark.slow
def test_a_label_outside_the_classes_is_refused():
    with pytest.raises(ValueError, match=r"holds 2, .* labels from 0 to 1"):
        jd.run(jd.HDDDM(classes=2), np.full((3, 10, 2), 2.0))
