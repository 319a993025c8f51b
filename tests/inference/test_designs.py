import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxdrift as jd


def gap(a, b):
    return a.mean() - b.mean()


def median_gap(a, b):
    return jnp.median(a - b)


def rejected(tests):
    return np.mean(tests.pvalue <= 0.05)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("digits", [0, 1, 8])
def test_exact_pvalues_are_scipys(alternative, paired, digits):
    random = np.random.default_rng(digits)
    x, y = (random.normal(20, size=size).round(digits) for size in (8, 8 if paired else 5))
    ours = jd.permutation_test(
        x, y, None, 9999, statistic=gap, alternative=alternative, paired=paired, keep_null=True
    )
    # In whole numbers, SciPy's ties do not hang on rounding.
    theirs = scipy.stats.permutation_test(
        [(side * 10**digits).round() - 20 * 10**digits for side in (x, y)],
        gap,
        permutation_type="samples" if paired else "independent",
        alternative=alternative,
    )
    assert ours.pvalue == pytest.approx(theirs.pvalue, rel=1e-12)
    assert ours.permutations == len(theirs.null_distribution)
    null = np.sort(ours.null[: ours.permutations])
    np.testing.assert_allclose(null, np.sort(theirs.null_distribution) / 10**digits, atol=1e-9)
    assert np.isnan(ours.null[ours.permutations :]).all()


def test_pairs_stay_side_by_side_and_a_gap_drops_its_pair():
    x, y = np.random.default_rng(0).normal(size=(2, 9))
    theirs = scipy.stats.permutation_test((x, y), lambda a, b: np.median(a - b), permutation_type="samples")
    ours = jd.permutation_test(np.r_[np.nan, 1, x], np.r_[1, np.nan, y], statistic=median_gap, paired=True)
    assert (ours.pvalue, ours.dropped) == (pytest.approx(theirs.pvalue), 4)


@pytest.mark.parametrize("traced", [False, True])
def test_groups_of_different_sizes_against_every_deal_by_hand(traced):
    labels = np.array(list("abacbaddeefeg"))
    values = np.random.default_rng(1).normal(size=len(labels))
    deals = [np.isin(labels, chosen) for chosen in itertools.combinations("abcdefg", 3)]
    for options, measure in (
        ({"statistic": gap, "alternative": "greater"}, gap),
        ({"estimator": jd.KS()}, lambda a, b: scipy.stats.ks_2samp(a, b).statistic),
    ):
        null = np.array([measure(values[deal], values[~deal]) for deal in deals])

        def test(x, y, options=options):
            return jd.permutation_test(x, y, groups=(labels[:6], labels[6:]), **options)

        found = (jax.jit(test) if traced else test)(values[:6], values[6:])
        assert (found.pvalue, found.permutations) == (pytest.approx(np.mean(null >= null[0] - 1e-9)), 35)


def test_strata_against_every_deal_by_hand():
    strata = np.array([0, 1, 1, 2, 3, 1, 0, 0, 1, 2, 1])
    values = np.random.default_rng(2).normal(size=11)
    deals = [np.isin(range(11), rows) for rows in itertools.combinations(range(11), 5)]
    null = np.array([gap(values[d], values[~d]) for d in deals if sorted(strata[d]) == sorted(strata[:5])])
    found = jd.permutation_test(
        *np.split(values, [5]), statistic=gap, alternative="less", strata=np.split(strata, [5])
    )
    assert (found.pvalue, found.permutations) == (pytest.approx(np.mean(null <= null[0] + 1e-12)), len(null))


def test_paired_groups_swap_together():
    x, y = np.random.default_rng(3).normal(size=(2, 12))
    users = np.array([5, 1, 5, 2, 3, 1, 4, 4, 5, 0, 2, 1])
    totals = [np.bincount(users, side) for side in (x, y)]
    theirs = scipy.stats.permutation_test(totals, gap, permutation_type="samples")
    assert (
        jd.permutation_test(x, y, statistic=gap, paired=True, groups=(users, users)).pvalue == theirs.pvalue
    )


def test_groups_hold_the_level_of_clustered_rows():
    random = np.random.default_rng(0)
    users = np.repeat(np.arange(30), random.integers(1, 12, 30))
    rows = random.normal(size=(600, 30, 1))[:, users] + random.normal(size=(600, len(users), 1))
    split = np.searchsorted(users, 13)
    x, y = np.split(rows, [split], axis=1)
    assert rejected(jd.permutation_test(x, y, permutations=199)) > 0.2
    assert (
        0.025 < rejected(jd.permutation_test(x, y, permutations=199, groups=np.split(users, [split]))) < 0.075
    )


def test_strata_hold_the_level_when_only_their_mix_changes():
    strata = np.repeat([0, 1], [45, 15]), np.repeat([0, 1], [15, 45])
    x, y = (np.random.default_rng(i).normal(2 * s, size=(600, 60))[..., None] for i, s in enumerate(strata))
    assert rejected(jd.permutation_test(x, y, permutations=199)) > 0.9
    assert 0.025 < rejected(jd.permutation_test(x, y, permutations=199, strata=strata)) < 0.075
    assert rejected(jd.permutation_test(x, y + 1, permutations=199, strata=strata)) > 0.9


def test_two_sided_stopping_keeps_the_level():
    x, y = np.random.default_rng(0).exponential(size=(2, 2000, 30, 1))
    found = jd.permutation_test(x, y[:, :12], statistic=gap, stop_after=10)
    assert 0.03 < rejected(found) < 0.065
    assert np.median(found.permutations) < 100


@pytest.mark.slow
def test_a_traced_seed_draws_within_the_design():
    def pvalue(key):
        level, noise = jax.random.normal(key, (2, 40))
        return jd.permutation_test(
            9 * level, 9 * level + noise, None, 99, key, statistic=gap, paired=True
        ).pvalue

    pvalues = jax.jit(jax.vmap(pvalue))(jax.random.split(jax.random.key(0), 400))
    assert abs(np.mean(pvalues <= 0.2) - 0.2) < 0.06


def test_a_statistic_that_is_not_a_number_has_no_pvalue():
    assert np.isnan(jd.permutation_test([1, 1], [1, 1], statistic=lambda a, b: gap(a, b) / a.std()).pvalue)


FOUR = ([0, 0, 1, 1], [0, 0, 1, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": gap, "estimator": jd.MMD()}, "not allowed together"),
        ({"estimator": gap}, "statistic="),
        ({"alternative": "less"}, "no direction"),
        ({"statistic": gap, "alternative": "both"}, "choose from"),
        ({"statistic": lambda a, b: a - b}, "one real number"),
        ({"statistic": lambda a, b: np.asarray(a).mean()}, "JAX function"),
        ({"paired": True, "strata": FOUR}, "each pair is a stratum"),
        ({"groups": FOUR, "block_length": 2}, "not allowed together"),
        ({"groups": FOUR}, "both x and y"),
        ({"groups": ([0, 0, 1, 1], [2, 2, 3, 3]), "strata": ([0, 1, 1, 1], [0, 0, 1, 1])}, "several strata"),
        ({"strata": ([0] * 4, ["0"] * 4)}, "nothing to compare"),
        ({"strata": ([0, 0, 1], [0] * 4)}, "has 4 rows"),
        ({"strata": ([0, None, 1, 1], [0] * 4)}, "missing label"),
        ({"strata": [0, 0, 1, 1]}, "must be a pair"),
        ({"paired": True, "groups": ([0, 0, 1, 1], [0, 1, 1, 1])}, "the same for x and y"),
    ],
)
def test_options_that_cannot_go_together(options, message):
    with pytest.raises(ValueError, match=message):
        jd.permutation_test([1, 2, 3, 4], [2, 3, 4, 6], **options)
