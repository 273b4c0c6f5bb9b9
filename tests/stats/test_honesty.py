"""A small seeded part of the benchmark of honesty, and the sentences that were false on partial rankings."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import Ridge

import coast_spark as cs
from benchmarks.honesty import NULLS, hidden_pairs, shifted, worst_decile
from benchmarks.populations import FAMILIES, FORMS, draw, survey, two_tastes
from benchmarks.quality import ballots
from coast_spark.stats.two_sample import Moments, TwoSamples
from coast_spark.tree import grow
from tests.oracle import assert_close


@pytest.mark.parametrize(("family", "form"), list(zip(FAMILIES * 2, FORMS + FORMS[1:4])))
@pytest.mark.parametrize("rows", [40, 1000])
def test_one_taste_gets_one_leaf_and_one_group(family, form, rows):
    model = draw(family, form, rows, 1, 0, items=10).fit(groups="auto")
    assert (len(model.leaves), len(model.groups)) == (1, 1)
    assert "one taste" in model.summary()["size_reason"] and "max_leaves" in model.summary()["size_reason"]


@pytest.mark.parametrize(("family", "form"), list(zip(FAMILIES[:3] * 2, FORMS)))
def test_three_tastes_get_three_groups(family, form):
    assert len(draw(family, form, 1000, 3, 0).fit(groups="auto").groups) == 3


def test_two_versions_of_a_questionnaire_are_not_two_tastes():
    ranks = draw("mallows", "complete", 1000, 1, 0, items=12).ranks
    ranks[::2, :4] = ranks[1::2, 8:] = np.nan
    assert len(cs.fit(ranks, layout="ranks", unranked="unknown").leaves) == 1


def test_tastes_that_the_default_reading_hides_are_mentioned():
    model_notices = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("coast_spark.fitting.fit.notice", model_notices.append)
        ranks = draw("plackett_luce", "complete", 1000, 3, 0).ranks
        cs.fit(np.where(np.random.default_rng(0).random(ranks.shape) < 0.3, ranks, np.nan), layout="ranks")
    assert any("the order within them shows several" in line for line in model_notices)


def test_the_test_on_means_is_hotellings():
    a, b = np.random.default_rng(0).normal(size=(2, 30, 4))
    b += 0.3
    gap, pooled = a.mean(axis=0) - b.mean(axis=0), (np.cov(a.T) + np.cov(b.T)) / 2
    theirs = stats.f.sf(15 * gap @ np.linalg.solve(pooled, gap) * 55 / (4 * 58), 4, 55)
    assert TwoSamples(*(Moments.of(side, np.ones(30), False) for side in (a, b))).hotelling_p_value() == pytest.approx(
        theirs, rel=0.3
    )


@pytest.mark.parametrize("name", list(NULLS)[1:])
@pytest.mark.long
def test_equal_populations_are_seldom_rejected(name):
    a, b, options = NULLS[name]
    rng = np.random.default_rng(0)
    sides = ([survey(150, a, rng), survey(150, b, rng)] for _ in range(40))
    p_values = np.array([cs.compare(*each, layout="ranks", **options).p_value for each in sides])
    assert (p_values < 0.05).sum() <= 5 and (p_values < 0.5).sum() >= 8


def test_very_unequal_survey_weights_give_no_absurd_p_value():
    rng, least = np.random.default_rng(0), 1.0
    for _ in range(400):
        a, b = (Moments.of(rng.random((rows, 8)), rng.lognormal(0, 1, rows), True) for rows in (200, 2000))
        least = min(least, TwoSamples(a, b).hotelling_p_value())
    assert least > 2e-5


def test_a_one_place_shift_is_found(engine):
    assert cs.compare(*shifted(np.random.default_rng(0)), layout="ranks", engine=engine).p_value < 0.01


def test_a_difference_in_what_was_shown_is_told_apart_from_one_in_taste():
    rng = np.random.default_rng(1)
    a, b = survey(500, "subsets", rng), survey(500, "an item not shown", rng)
    alike = cs.compare(a, b, layout="ranks", unranked="unknown")
    assert alike.p_value > 0.05 and (alike.shown["item"][0], alike.shown["b"][0]) == (3, 0)
    assert "not shown the same items" in str(alike) and "Leaf" not in str(alike)
    b["ranking"] = [row[[1, 0, *range(2, 10)]] for row in b["ranking"]]
    assert cs.compare(a, b, layout="ranks", unranked="unknown").p_value < 0.001


def test_whole_survey_weights_get_a_notice_and_an_option():
    data = survey(400, "whole survey weights", np.random.default_rng(0))
    assert any("weight_kind='survey'" in line for line in cs.fit(data, layout="ranks", max_leaves=2).notices)
    model = cs.fit(data, layout="ranks", max_leaves=2, weight_kind="survey")
    row, weights, inside = model.diagnostics().iloc[0], data["weight"], model.transform(data)["leaf"] == 0
    error = np.sqrt((weights**2 * (inside - row.weight) ** 2).sum()) / weights.sum()
    assert row.weight_high - row.weight_low == pytest.approx(2 * 1.96 * error, rel=0.02)
    assert not any("weight_kind" in line for line in model.notices)


def test_sentences_are_about_the_pairs_that_people_stated(real_data):
    model = cs.fit(real_data / "cities.soi", unranked="unknown", max_leaves=1)
    leaf = model.summary()["leaves"][0]
    assert (leaf["stated_pairs"], leaf["reversed_pairs"]) == pytest.approx((15, 2.98), abs=0.005)
    assert "3.0 of the 15" in str(model) and "310" not in str(model)


def test_nothing_is_said_of_items_that_nobody_ranked():
    model = cs.fit([["a", "b"]] * 6 + [["c"]] * 4, items=["a", "b", "c", "Aghost"], max_leaves=2)
    assert "Aghost" not in str(model) + model.report().partition("How the data was read")[0]
    assert model.leaves["favourites"].tolist() in ([["a", "b"], ["c"]], [["c"], ["a", "b"]])


def test_a_no_branch_says_how_many_are_undecided():
    tied = [[["a"], ["b"]]] * 5 + [[["b"], ["a"]]] + [[["a", "b"]]] * 3
    assert "no (75% of them undecided)" in str(cs.fit(tied, max_leaves=2))


def test_contrasts_offer_no_empty_or_circular_finding(real_data):
    model = cs.fit(real_data / "dublin-west.soi", max_leaves=8)
    for rule, pairs in zip(model.leaves["rule"], model.contrasts()["pairs"]):
        for pair in pairs:
            assert pair["share"] > pair["other_share"] + 0.01 and f"{pair['first']} before {pair['second']}" not in rule


def test_stated_probabilities_are_true():
    test, train = np.split(two_tastes(8000, np.random.default_rng(0))[0], 2)
    stated, truths, _ = hidden_pairs(cs.fit(train, layout="ranks"), test, 3)
    assert worst_decile(stated, truths) < 3


def test_completion_is_as_good_as_ridge_regression_on_dublin_west(real_data):
    ranks = np.random.default_rng(0).permutation(ballots("dublin-west.soi"))
    test, train = (part[np.isfinite(part).sum(axis=1) >= least] for part, least in zip(np.split(ranks, [6000]), (6, 1)))
    _, truths, orders = hidden_pairs(cs.fit(train, layout="ranks"), test, 3)

    def features(rows):
        return np.hstack([rows == place for place in (1, 2, 3)])

    long = train[np.isfinite(train).sum(axis=1) >= 6]
    guessed, truth = (
        Ridge().fit(features(long), np.nan_to_num(long, nan=8.5)).predict(features(test)),
        np.nan_to_num(test, nan=99),
    )
    asked = (truth[:, :, None] > 3) & (truth[:, :, None] < truth[:, None, :])
    assert np.mean(truths == orders) > max(0.665, (guessed[:, :, None] < guessed[:, None, :])[asked].mean() - 0.005)


@pytest.mark.long
def test_real_segments_are_stable_and_invented_ones_are_not(engine):
    real = cs.simulate(400, items=8, components=2, phi=0.2)
    model = cs.fit(real, max_leaves=2, groups=2)
    found = model.stability(real, refits=5, engine=engine)
    assert (found.segments["stability"] > 0.95).all()
    for row in found.segments.itertuples():
        exact = stats.binomtest(round(400 * row.share), 400).proportion_ci()
        assert (row.share_low, row.share_high) == pytest.approx(tuple(exact), abs=0.008)
    assert_close(found.summary(), model.stability(real, refits=5).summary())
    noise = cs.simulate(200, items=8, components=1, phi=1)
    assert cs.fit(noise, max_leaves=4).stability(noise, refits=8).segments["stability"].mean() < 0.6


def test_a_leaf_that_the_data_never_reach_has_no_share():
    found = cs.fit(["a>b>c", "c>b>a"] * 50, max_leaves=2).stability(["a>b>c"] * 100, refits=2).segments
    assert found["share"].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("data", "words", "never"),
    [
        (pd.DataFrame({"ranking": ["a>b>c", "c>b>a"], "weight": [0.75, 0.25]}), "2 weighted rankings", "1 ranking"),
        (pd.DataFrame({"ranking": ["a>b>c", "c>b>a", "b>a>c"], "weight": [99_990, 3, 7]}), ">99.9%", "e-05"),
        (["a = b = c"] * 5 + ["a > b = c"] * 5, "put no two items in order", "0 of the 0"),
    ],
)
def test_odd_corners_are_put_in_plain_words(data, words, never):
    printed = str(cs.fit(data, max_leaves=2))
    assert words in printed and never not in printed


def test_an_items_place_is_open_only_where_the_vote_is_close():
    data = pd.DataFrame({"ranking": [list("abcd"), list("abdc")], "weight": [52, 48]})
    places = cs.fit(data, max_leaves=1).stability(data).places
    assert places[["place_low", "place_high"]].to_numpy().tolist() == [[1, 1], [2, 2], [3, 4], [3, 4]]
    stable = cs.fit(data, max_leaves=1).stability(data.assign(weight=[5200, 4800])).places
    assert stable["place_low"].equals(stable["place_high"])


@pytest.mark.long
def test_stability_measured_at_fit_is_saved_and_shown(tmp_path):
    data = cs.simulate(300, items=1200, components=2, phi=0.2)
    model = cs.fit(data, groups=2, max_leaves=2, tree_items=10, stability=True)
    model.save(tmp_path / "m.json")
    loaded = cs.load(tmp_path / "m.json")
    assert loaded.summary() == model.summary() and "(group 1): stability 0.9" in str(loaded).replace("1.00", "0.99")
    assert {row["of"] for row in loaded.prune(leaves=1).summary()["stability"]["segments"]} == {"group"}


def test_runaway_sizes_are_refused(monkeypatch):
    data = cs.simulate(5000, items=20, phi=0.9)
    with pytest.raises(cs.CoastError, match="limit of 2,000 leaves"):
        cs.fit(data, max_depth=50)
    with pytest.raises(cs.CoastError, match="limit of 200"):
        cs.fit(data, groups=201)
    assert len(cs.fit(data[:12], max_leaves=10**6, groups=1000).leaves) == 12
    monkeypatch.setattr(grow, "MAX_LEAVES", 20)
    with pytest.raises(cs.CoastError, match="limit of 20 leaves"):
        cs.fit(data, epsilon=0.1)
