import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdrift as jd


@pytest.mark.slow
def test_frames_and_paths_are_ordered_by_effect_and_small_effects_do_not_count(tmp_path):
    before, after = (
        pd.DataFrame(np.random.default_rng(seed).normal(size=(1400, 3)), columns=["same", "small", "large"])
        for seed in (0, 0)
    )
    (after := after + np.array([0, 0.25, 2])).to_csv(tmp_path / "after.csv")
    report = jd.compare(before, tmp_path / "after.csv")
    assert (
        report.columns["column", "changed"].rows() == [("large", True), ("small", True), ("same", False)]
        and report.pvalue < 0.01
    )
    assert report.columns["effect"].to_list() == pytest.approx(
        [stats.ks_2samp(before[n], after[n]).statistic for n in report.columns["column"]], abs=1e-6
    )
    assert jd.compare(before, after, min_effect=0.2).columns["changed"].to_list() == [True, False, False]
    assert not jd.compare(before, after, min_effect=0.9).changed


@pytest.mark.slow
def test_a_columns_pvalue_holds_its_level():
    random = np.random.default_rng(0)
    sides = [{str(i): random.poisson(1 + i % 50, 40) for i in range(1000)} for _ in range(2)]
    pvalues = jd.compare(*sides, permutations=199).columns["pvalue"]
    assert 0.01 < (pvalues <= 0.05).mean() < 0.065 and 0.2 < (pvalues <= 0.5).mean() < 0.54


def test_names_that_differ_only_in_letter_case_are_one_column():
    before, after = (
        pd.DataFrame({"Load": np.arange(40.0) % 7}),
        pd.DataFrame({"LOAD": 50 + np.arange(40.0) % 7}),
    )
    found = jd.compare(before, after)
    assert found.columns.select("column", "changed").rows() == [("Load", True)]
    assert any("letter case" in note for note in found.notes)
