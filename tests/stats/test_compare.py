import numpy as np
import pytest
from scipy import stats

import coast_spark as cs
from coast_spark.stats import two_sample
from coast_spark.stats.two_sample import ValueWeights, chi_squared_test, mann_whitney_test
from tests.oracle import assert_close

MIXTURE = {"items": 8, "components": 2, "phi": 0.3, "centre_seed": 0}


def draw(seed, rows=1000, **changes):
    return cs.simulate(rows, seed=seed, **(MIXTURE | changes))


@pytest.mark.parametrize("distinct", [3, 20, 10**9])
def test_the_rank_sum_test_matches_scipy(distinct):
    rng = np.random.default_rng(distinct)
    a, b, weights = rng.integers(distinct, size=70), rng.integers(distinct, size=45), rng.integers(1, 4, 70)
    theirs = stats.mannwhitneyu(np.repeat(a, weights), b, method="asymptotic")
    p_value, higher = mann_whitney_test(
        ValueWeights.of(a[:30], weights[:30]) + ValueWeights.of(a[30:], weights[30:]), ValueWeights.of(b, np.ones(45))
    )
    assert (p_value, higher) == pytest.approx((theirs.pvalue, theirs.statistic / weights.sum() / 45))


def test_a_tally_stays_bounded_whatever_the_order(monkeypatch):
    monkeypatch.setattr(two_sample, "_MAX_DISTINCT_VALUES", 64)
    values = np.random.default_rng(0).integers(10**6, size=1000)
    whole, parts = (
        ValueWeights.of(values, np.ones(1000)),
        [ValueWeights.of(part, np.ones(50)) for part in np.split(values, 20)],
    )
    added = sum(parts[1:], parts[0])
    assert len(whole.values) <= 64
    assert (added.values.tolist(), added.weights.tolist()) == (whole.values.tolist(), whole.weights.tolist())


def test_the_share_test_matches_scipy():
    table = np.array([[50.0, 30, 20], [35, 45, 31]])
    assert chi_squared_test(*table) == pytest.approx(stats.chi2_contingency(table).pvalue)


def test_with_an_independent_model_every_row_is_tested(engine):
    model, a, b = cs.fit(draw(0)), draw(1, 300), draw(2, 200, phi=0.35)
    found, depths = (
        cs.compare(a, b, model, engine=engine).summary(),
        [model.transform(x)["local_depth"].round(9) for x in (a, b)],
    )
    assert found["n_tested"] == [300, 200]
    assert found["depth_p_value"] == pytest.approx(stats.mannwhitneyu(*depths).pvalue)


def test_the_rows_that_a_tree_was_fitted_to_are_never_tested(engine):
    a, b = draw(1), draw(2)
    found = cs.compare(a.sample(frac=1, random_state=0), b, cs.fit(a, max_leaves=6), engine=engine).summary()
    assert all(700 < tested < 900 for tested in found["n_tested"])
    assert len(found["leaves"]) == 6
    assert_close(found, cs.compare(a, b, cs.fit(a, max_leaves=6)).summary())


@pytest.mark.long
def test_equal_populations_are_seldom_rejected():
    p_values = np.array([cs.compare(draw(2 * at, 200), draw(2 * at + 1, 200), seed=at).p_value for at in range(100)])
    assert (p_values < 0.05).mean() <= 0.1
    assert (p_values < 0.5).mean() >= 0.25


@pytest.mark.parametrize("change", [{"phi": 0.38}, {"components": 3}, {"shares": [0.62, 0.38]}])
def test_changes_are_detected(change):
    assert cs.compare(draw(1), draw(2, **change)).p_value < 0.01


@pytest.mark.long
def test_a_large_comparison_reports_what_moved(engine):
    a, b = (draw(seed, 20_000, items=25, phi=0.5, shares=shares) for seed, shares in ((1, [5, 5]), (2, [7, 3])))
    found = cs.compare(a, b, engine=engine)
    assert found.p_value < 1e-12
    assert found.summary()["share_effect"] == pytest.approx(0.2, abs=0.02)
    top = found.pairs.iloc[0]
    assert top["b"] == pytest.approx(
        np.mean([list(r).index(top["first"]) < list(r).index(top["second"]) for r in b["ranking"]])
    )


def test_too_little_or_unrelated_data_is_refused():
    with pytest.raises(cs.CoastError, match="needs at least 10"):
        cs.compare(draw(1), draw(2, 4))
    with pytest.raises(cs.CoastError, match="different items"):
        cs.compare(draw(1), [list("ab")] * 20)
