import itertools
import warnings

import numpy as np
import polars as pl
import pytest
from scipy import stats

import jaxdrift as jd
from benchmarks import explain as benchmark
from jaxdrift.explanation import scores, search
from jaxdrift.explanation.conditions import coded, together


def rows_of(seed, rows=4000):
    random = np.random.default_rng(seed)
    columns = {
        "shop": random.choice(list("abcd"), rows),
        "app": random.choice(["new", "old", None], rows).tolist(),
        "age": random.integers(18, 68, rows),
        "took": random.normal(100, 10, rows),
    }
    return pl.DataFrame(columns)


def slower(where, by=15):
    return rows_of(1).with_columns(pl.col("took") + by * where.fill_null(False))


@pytest.mark.parametrize(
    ("where", "text"),
    [
        (pl.col("shop") == "b", "shop=b"),
        ((pl.col("shop") == "b") & pl.col("app").is_null(), "shop=b & app=(empty)"),
        (
            (pl.col("shop") == "b") & (pl.col("app") == "new") & (pl.col("age") > 43),
            "shop=b & app=new & age>43",
        ),
    ],
)
def test_the_segment_is_named_with_the_figures_of_its_rows(where, text):
    before, after = rows_of(0), slower(where)
    best = jd.explain(before, after, "took").row(0, named=True)
    sides = before.filter(where), after.filter(where)
    assert (best["segment"], best["kind"], best["pvalue"]) == (text, "rate", 0.01)
    assert [best["before"], best["after"]] == pytest.approx([side["took"].mean() for side in sides])
    assert [best["share_before"], best["share_after"]] == pytest.approx([len(side) / 4000 for side in sides])


def test_a_second_cause_is_not_buried_under_variants_of_the_first():
    after = slower(pl.col("shop") == "b").with_columns(pl.col("took") + 14 * (pl.col("age") <= 28))
    assert {"shop=b", "age<=28"} == set(jd.explain(rows_of(0), after, "took")["segment"][:2])


def test_a_segment_that_grew_is_a_share():
    def mixed(seed, copies):
        rows = rows_of(seed).with_columns(pl.col("took") + 50 * (pl.col("shop") == "c"))
        return pl.concat([rows, *[rows.filter(shop="c")] * copies])

    best = jd.explain(mixed(0, 0), mixed(1, 2), "took").row(0, named=True)
    assert (best["segment"], best["kind"]) == ("shop=c", "share") and best["explains"] == pytest.approx(
        1, abs=0.1
    )
    assert jd.explain(mixed(0, 0), mixed(1, 2), exclude="took")["segment", "before"].row(0) == (
        "shop=c",
        None,
    )


def test_counts_are_rates():
    def counts(seed, factor):
        cells = pl.DataFrame(
            list(itertools.product(range(6), "xyz", range(8))), ["cdn", "device", "minute"], orient="row"
        )
        rate = 0.02 * np.where((cells["cdn"] == 5) & (cells["device"] == "y"), factor, 1)
        return cells.with_columns(viewers=500, stalls=np.random.default_rng(seed).poisson(500 * rate))

    best = jd.explain(counts(0, 1), counts(1, 4), "stalls", per="viewers", category="cdn", exclude="minute")
    assert best["segment", "before", "after"].row(0) == (
        "cdn=5 & device=y",
        *(pytest.approx(x, 0.15) for x in (0.02, 0.08)),
    )


def test_the_kernels_sums_and_scores_are_those_of_plain_loops():
    frame, after = rows_of(0, 500), np.random.default_rng(0).random((2, 500)) < 0.4
    codes, conditions = coded(frame.drop("took"))
    rows, bounds = search.Rows(codes, np.ones(500), frame["took"].to_numpy()), search.bounds_of(conditions)
    found = search.search(rows, after, bounds, scores.share_score, scores.Noise(1, False), with_totals=True)
    for arrangement, side in enumerate(after):
        place = found.scores[arrangement].argmax()
        terms = [conditions[term - 1] for term in found.terms[arrangement, place] if term]
        inside = np.all([(codes[:, c] >= low) & (codes[:, c] <= high) for c, low, high, _ in terms], axis=0)
        table = [[(part & each).sum() for each in (~side, side)] for part in (inside, ~inside)]
        g = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic
        assert found.scores[arrangement, place] == pytest.approx(g / 2 * search.SIMPLER ** (len(terms) - 1))
        assert found.sums.total_after[arrangement, place] == pytest.approx(
            rows.total[inside & side].sum(), 1e-5
        )


@pytest.mark.parametrize(
    ("options", "after", "words"),
    [
        ({"value": "tok"}, rows_of(1), "value: 'tok' is not a column; the columns are 'took'"),
        ({"value": "shop"}, rows_of(1), "must hold numbers"),
        ({"value": "took", "per": "age"}, rows_of(1).with_columns(age=0), "must be above 0, and holds 0"),
        ({}, pl.DataFrame({"other": [3, 1, 2]}), "no column in common"),
        ({"value": "took"}, rows_of(1).with_columns(took=np.nan), "no row with a finite 'took'"),
    ],
)
def test_a_mistake_is_explained(options, after, words):
    with pytest.raises(ValueError, match=words):
        jd.explain(rows_of(0), after, **options)


def test_too_many_columns_are_refused_and_ids_get_a_note():
    wide = pl.DataFrame(np.random.default_rng(0).normal(size=(50, 151)))
    with pytest.raises(ValueError, match="151 columns, and the limit is 150"):
        jd.explain(wide, wide)
    rows = rows_of(0, 100).with_columns(user_id=np.random.default_rng(0).permutation(100))
    with pytest.warns(UserWarning, match="'user_id' .an id."):
        assert not jd.explain(rows, rows, "took")["segment"].str.contains("user_id").any()


def test_the_command(command):
    rows_of(0).write_csv("a.csv")
    slower(pl.col("shop") == "b").write_csv("b.csv")
    assert command("explain a.csv b.csv --value took").out.startswith("The change is clearest where shop=b.")
    assert command("explain a.csv a.csv --value took").out.startswith("No segment stands out")
    assert command("explain a.csv b.csv --value took --format csv").rows["segment"][0] == "shop=b"


@pytest.mark.slow
def test_flipped_and_repeated_flights(data_folder):
    log = pl.read_csv(data_folder / "logs/flights.csv.gz", infer_schema_length=None).drop_nulls("late")
    log = log.with_columns(wrong=pl.col("late") != pl.col("y_pred")).drop("late")
    before, after = (log.filter((pl.col("time") >= "2013-10") == side).drop("time") for side in (False, True))
    pair = (pl.col("carrier") == "DL") & (pl.col("origin") == "LGA")
    flipped = pair & pl.Series(np.random.default_rng(0).random(len(after)) < 0.3)
    name = "carrier=DL & origin=LGA"
    assert jd.explain(before, after.with_columns(pl.col("wrong") ^ flipped), "wrong").row(0)[:2] == (
        name,
        "rate",
    )
    repeated = pl.concat([after, after.filter(pair), after.filter(pair)])
    assert jd.explain(after, repeated, "wrong").row(0)[:2] == (name, "share")
    assert name in jd.explain(before, repeated)["segment"]


@pytest.mark.slow
def test_real_stalls_and_the_level(data_folder):
    with warnings.catch_warnings(action="ignore"):
        places = benchmark.stalls()
        assert np.mean(places < 1) >= 0.6 and np.mean(places < 5) >= 0.9 and benchmark.level(rows=500) <= 0.07


def test_a_condition_that_another_implies_is_not_written():
    conditions = {each.text: each for each in coded(pl.DataFrame({"size": [1.0, 2, 3, 4, 5], "a": 1.0}))[1]}
    assert together([conditions[text] for text in ("size=3", "size>2", "a=1")]) == "size=3 & a=1"
    assert together([conditions[text] for text in ("size<=3", "size>2")]) == "size<=3 & size>2"
