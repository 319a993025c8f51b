"""The stages are array code: they do not loop over models in Python, and they would run on a GPU."""

import sys

import jax
import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

import jaxdrift as jd
from jaxdrift.engine import threads
from jaxdrift.models.columns.bins import EDGES, SLOTS, slots_of
from jaxdrift.models.columns.categories import Categories
from jaxdrift.models.columns.joint import Joint, products_of
from jaxdrift.models.columns.numbers import Numbers
from jaxdrift.models.columns.text import WORDS, Text
from jaxdrift.models.columns.vectors import PROJECTIONS, Vectors
from jaxdrift.models.judge.references import distance_kernel
from jaxdrift.models.levels.auc import area
from jaxdrift.models.levels.expected_error import isotonic
from jaxdrift.models.levels.outcomes import BINS
from jaxdrift.models.table import Table
from jaxdrift.tables.cells.codes import codes_of
from tests.engine.test_devices import faults
from tests.models.logs import OPTIONS, START, log_of


def calls_in_a_quiet_update(models):
    log = log_of([None] * models, days=32, volume=(20, 60))
    day = pl.col("time").dt.date().clip((START + np.timedelta64(29, "D")).item().date())
    days = log.with_columns(day=day).partition_by("day", include_key=False)
    monitor = jd.ModelMonitor(**OPTIONS, reference=28, run_length=10**9, sudden=False)
    for rows in days[:2]:  # the second compiles what the third needs
        monitor.update(rows)
    calls = []
    sys.setprofile(lambda frame, event, argument: calls.append(event in ("call", "c_call")))
    try:
        alarms = monitor.update(days[2])
    finally:
        sys.setprofile(None)
    assert alarms.is_empty() and monitor.status()["status"].unique().to_list() == ["watching"]
    return sum(calls)


def test_a_quiet_update_of_1000_models_makes_at_most_twice_the_calls_of_10(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 1)  # so that every call is in this thread
    assert calls_in_a_quiet_update(1000) <= 2 * calls_in_a_quiet_update(10)


def floats(*shape):
    return jax.ShapeDtypeStruct(shape, np.float32)


WIDTHS = {Numbers: SLOTS, Categories: 16, Text: WORDS.stop, Vectors: PROJECTIONS * SLOTS, Joint: 45}
STAGES = {
    "bins": (slots_of, floats(64, 32), floats(64, EDGES)),
    "products": (products_of, jax.ShapeDtypeStruct((64, 9, 32), np.int8)),
    **{
        kind.__name__: (distance_kernel(kind.distance), floats(64, n), floats(64, n))
        for kind, n in WIDTHS.items()
    },
}


@pytest.mark.parametrize("stage", STAGES)
def test_a_jitted_stage_lowers_for_cuda(stage):
    assert not faults(*STAGES[stage])


def test_slots_are_those_of_a_binary_search():
    random = np.random.default_rng(0)
    edges = np.sort(random.integers(-50, 50, (8, EDGES)), axis=1).astype(np.float32)
    values = random.integers(-60, 60, (8, 32)).astype(np.float32)
    values[0, :3] = -np.inf, np.inf, np.nan
    expected = [1 + own.searchsorted(each) for own, each in zip(edges, values, strict=True)]
    assert np.array_equal(slots_of(values, edges), np.where(np.isnan(values), 0, expected))


@pytest.mark.parametrize("seed", range(5))
def test_tables_add_up_in_any_order_and_any_grouping(seed):
    random = np.random.default_rng(seed)
    keys, counts, totals = (
        random.integers(90, size=300),
        random.integers(100, size=(300, 4)),
        random.random((300, 2)),
    )
    shares = np.split(
        np.argsort(keys + random.normal(0, 3 * seed, 300)), np.sort(random.integers(300, size=6))
    )
    parts = [Table.of(keys[rows], counts[rows], totals[rows]) for rows in shares]
    while len(parts) > 1:
        parts = [parts[place] for place in random.permutation(len(parts))]
        parts[:3] = [parts[0].plus(parts[1:3])]
    expected = pl.from_numpy(np.c_[counts, totals]).group_by(key=pl.Series(keys)).sum().sort("key").to_numpy()
    np.testing.assert_allclose(np.c_[parts[0].keys, parts[0].sums()], expected)


@pytest.mark.parametrize("distinct", [1, 5, 3000, 200_000])
def test_codes_stand_for_their_texts(distinct):
    numbers = pl.Series(np.random.default_rng(0).integers(distinct, size=100_000))
    cells = numbers.cast(pl.String).scatter([3], None)
    names, codes = codes_of(cells)
    assert names.is_unique().all() and names.gather(codes).equals(cells)


def test_rising_rates_are_scipys_isotonic_regression():
    random = np.random.default_rng(0)
    rows = random.integers(1, 50, (20, BINS))
    hits = random.binomial(rows, np.linspace(0.2, 0.7, BINS))
    expected = [optimize.isotonic_regression(a / b, weights=b).x for a, b in zip(hits, rows, strict=True)]
    np.testing.assert_allclose(isotonic(hits, rows), expected)


def test_the_area_is_mann_and_whitneys():
    random = np.random.default_rng(0)
    positives, negatives = random.binomial(9, 0.6, 50), random.binomial(9, 0.4, 80)
    found = area(np.bincount(positives, minlength=10), np.bincount(negatives, minlength=10))
    assert found == pytest.approx(stats.mannwhitneyu(positives, negatives).statistic / (50 * 80))
