from dataclasses import replace

import choix
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chisquare
from sklearn.metrics import adjusted_rand_score

import coast_spark as cs
from coast_spark.count import accelerator
from coast_spark.data import sample
from coast_spark.data.block import PERSON_SHIFT
from coast_spark.groups.mixture.choices import Choices
from coast_spark.groups.mixture.damping import UNCALIBRATED
from coast_spark.groups.mixture.draws import top_items
from coast_spark.groups.mixture.people import Influence
from coast_spark.groups.mixture.plackett_luce import PlackettLuceMixture
from coast_spark.groups.mixture.sums import DenseTaste, Prior, TasteSums, shrunk_worths
from tests.blocks import dense_block
from tests.cases import long_but_the_last
from tests.oracle import assert_close, essence, least_distortion, luce_log_likelihood, pair_vectors, random_ranks

EVERYONE_IN_FULL = Influence(unit=1.0, most_choices=1e9, most_own=np.inf)


@pytest.fixture(params=["numpy", "numba"])
def kernels(request, monkeypatch):
    if request.param == "numba":
        pytest.importorskip("numba")
    monkeypatch.setenv("COAST_NUMBA", str(int(request.param == "numba")))
    monkeypatch.setattr(accelerator, "_give_up", lambda error: pytest.fail(f"A kernel did not compile: {error}"))


def untidy_ranks(rng, kind):
    ranks = random_ranks(rng, 24, 35, kind)
    ranks[3], ranks[4, 1:] = np.nan, np.nan
    return ranks


@pytest.mark.parametrize("unranked", ["last", "unknown"])
@pytest.mark.parametrize("kind", ["strict", "ties", "top", "holes"])
def test_likelihoods_and_their_gradients_follow_the_definition(kind, unranked, kernels):
    rng = np.random.default_rng(0)
    ranks, weights = untidy_ranks(rng, kind), rng.random(24)
    tastes = PlackettLuceMixture.of_worths(rng.dirichlet(np.ones(6)), rng.dirichlet(np.ones(35), 6))
    choices, worths = Choices(dense_block(ranks, weights, unranked)), tastes.of_taste(1) / tastes.of_taste(1).sum()

    def log_likelihoods(worths):
        return np.array([luce_log_likelihood(row, worths, unranked) for row in ranks])

    expected = np.stack([log_likelihoods(tastes.of_taste(taste)) for taste in range(6)], axis=1)
    np.testing.assert_allclose(choices.log_likelihoods(tastes.table), expected, atol=1e-9)
    likeliest, scores = choices.likeliest(tastes.table, np.log(tastes.shares))
    joints = expected + np.log(tastes.shares)
    np.testing.assert_allclose(scores.T, np.take_along_axis(joints, likeliest.T, axis=1), atol=0.09)
    np.testing.assert_allclose(scores.T, np.sort(joints)[:, :-5:-1], atol=0.09)
    wins, exposures = TasteSums.of(choices, EVERYONE_IN_FULL, worths).for_every_item()
    for item in (0, 17):
        nudged = worths * np.where(np.arange(35) == item, 1 + 1e-6, 1)
        slope = weights @ (log_likelihoods(nudged) - expected[:, 1]) / 1e-6
        assert slope == pytest.approx(wins[item] - worths[item] * exposures[item], abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "unranked", "each"), [("top", "last", 1), ("ties", "last", 1), ("holes", "unknown", 3)]
)
def test_a_person_is_judged_by_the_worths_that_the_others_give(kind, unranked, each, kernels):
    rng = np.random.default_rng(1)
    ranks, weights = untidy_ranks(rng, kind), rng.random(24) + 0.5
    marks = (np.arange(24, dtype=np.uint64) // each << PERSON_SHIFT) + np.arange(24, dtype=np.uint64)
    lists = dense_block(ranks, weights, unranked).ragged().with_ranking_keys(marks if each > 1 else None)
    sums = TasteSums.of(Choices(lists), EVERYONE_IN_FULL, np.full(35, 1 / 35))
    prior, people = Prior.of(sums, 2.0, 1.0), np.array([0, 2, 5, 7])
    taste = DenseTaste.of(sums.dense(), prior, np.ones(35))
    found = taste.held_out(Choices(lists), people, weights, np.ones(4))
    for person, log_likelihood in zip(people, found):
        own = TasteSums.of(Choices(lists.take_people(np.array([person]))), EVERYONE_IN_FULL, taste.worths)
        wins, extra = (sums.dense() - own.dense())[:-1].T
        worths = shrunk_worths(wins, np.maximum(extra + sums.exposure, wins), 2.0, prior.rarities)
        theirs = ranks[each * person : each * (person + 1)]
        assert log_likelihood == pytest.approx(sum(luce_log_likelihood(row, worths, unranked) for row in theirs))


def test_a_taste_stores_only_what_its_members_chose(monkeypatch):
    monkeypatch.setattr("coast_spark.groups.mixture.plackett_luce._TABLE_CELLS", 300)  # most items get no full row
    data = cs.simulate(600, items=20_000, components=3, phi=0.1)
    model = cs.fit(data, groups=3, max_leaves=1, tree_items=5)
    tastes, scored = model._fitted.tastes, model.transform(data)
    assert sum(len(taste.items) for taste in tastes.tastes) < 0.5 * 3 * len(tastes.rarities)
    worths = model.item_stats("group").pivot(index="item", columns="group", values="worth")
    np.testing.assert_allclose(worths.sum(), 1, rtol=1e-6)
    for row in scored[:20].itertuples():
        ranks = pd.Series(range(10), row.ranking).reindex(worths.index).to_numpy()
        odds = tastes.shares * np.exp([luce_log_likelihood(ranks, each, "last") for each in worths.to_numpy().T])
        assert (row.group, row.group_probability) == (odds.argmax(), pytest.approx(odds.max() / odds.sum()))


def worths_of(model):
    return model.item_stats("group").sort_values("item")["worth"].to_numpy()


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("form", ["complete", "top", "subsets"])
def test_one_group_has_the_worths_of_choix(form, sampled, monkeypatch):
    rng, n = np.random.default_rng(1), 12
    orders = np.argsort(-np.linspace(1.5, -1.5, n) - rng.gumbel(size=(600, n)), axis=1).tolist()
    if form == "top":
        lists = [order[:3] for order in orders]
        theirs = choix.ilsr_top1(n, [(order[at], order[at + 1 :]) for order in orders for at in range(3)])
    else:
        lists = orders if form == "complete" else [[item for item in order if rng.random() < 0.4] for order in orders]
        theirs = choix.ilsr_rankings(n, [each for each in lists if len(each) > 1])
    if sampled:
        monkeypatch.setattr(sample, "SAMPLE_ROWS", 50)
    unranked = "unknown" if form == "subsets" else "last"
    model = cs.fit(lists, layout="orders", unranked=unranked, groups=1, group_method="mixture", max_leaves=1)
    np.testing.assert_allclose(worths_of(model), np.exp(theirs) / np.exp(theirs).sum(), rtol=5e-4)


def test_whole_weights_are_people():
    data = cs.simulate(300, items=40, components=2, family="catalogue", top=4).assign(weight=[1, 2, 5] * 100)
    expanded = data.loc[data.index.repeat(data["weight"]), ["ranking"]]
    weighted, repeated = (cs.fit(each, groups=2, max_leaves=2) for each in (data, expanded))
    assert essence(weighted) == essence(repeated)
    np.testing.assert_array_equal(worths_of(weighted), worths_of(repeated))


@pytest.mark.parametrize("unranked", ["last", "unknown"])
def test_groups_have_their_members_counts_and_exact_medians(unranked):
    rng = np.random.default_rng(2)
    ranks, weights = random_ranks(rng, 400, 6, "ties"), rng.random(400) + 0.2
    ranks[rng.random(ranks.shape) < 0.3] = np.nan
    data, x = pd.DataFrame({"ranking": list(ranks), "weight": weights}), pair_vectors(ranks, unranked)
    model = cs.fit(data, layout="ranks", unranked=unranked, groups=2, group_method="mixture", max_leaves=3)
    model = cs.Model(replace(model._fitted, groups=replace(model._fitted.groups, temperature=UNCALIBRATED)))
    scored, stats = model.transform(data), model.item_stats("group")
    assert len(model.groups) == 2 and scored["group_probability"].between(0.5, 1).all()
    for group in model.summary()["groups"]:
        members = scored["group"] == group["id"]
        assert group["weight"] == pytest.approx(weights[members].sum() / weights.sum())
        assert group["distortion"] == pytest.approx(least_distortion(x[members], weights[members], 6))
    worths = stats.pivot(index="item", columns="group", values="worth").to_numpy()
    by_worths = np.array([np.diff([luce_log_likelihood(row, w, unranked) for w in worths.T])[0] for row in ranks])
    second = np.where(scored["group"] == 1, scored["group_probability"], 1 - scored["group_probability"])
    assert np.ptp(np.log(second / (1 - second)) - by_worths) < 1e-6  # they differ by the log-odds of the shares


def test_in_a_large_catalogue_a_median_is_over_the_groups_own_leading_items():
    data = cs.simulate(1500, items=4000, components=3, phi=0.3)
    model = cs.fit(data, groups=3, max_leaves=1, tree_items=6)
    found = model.transform(data)["group"]
    assert adjusted_rand_score(data["component"], found) > 0.95
    assert len({frozenset(median) for median in model.groups["median"]}) == 3
    for group in model.summary()["groups"]:
        lists = [list(items) for items in data["ranking"][found == group["id"]]]
        x = pair_vectors([[items.index(i) if i in items else np.nan for i in group["median"]] for items in lists])
        assert group["distortion"] == pytest.approx(least_distortion(x, None, 6))
        assert group["distortion"] == pytest.approx((1 - x).sum(axis=1).mean())


@pytest.mark.parametrize("weighted", long_but_the_last([True, False]))
def test_engines_and_partitions_give_the_same_groups(spark, weighted):
    from pyspark.sql import functions as f

    mixture = {"items": 1500, "components": 3, "top": 3}
    local, frame = cs.simulate(36_000, **mixture), cs.simulate(36_000, spark=spark, **mixture)  # past the sample
    if weighted:
        local, frame = (
            local.assign(weight=0.7 + local["id"] % 3 / 7),
            frame.withColumn("weight", 0.7 + f.col("id") % 3 / 7),
        )
    frame = frame.repartition(5 if weighted else 2).sortWithinPartitions(f.hash("id"))
    in_process, on_spark = (cs.fit(data, groups=3, max_leaves=2, tree_items=50) for data in (local, frame))
    assert_close(*([{**g, "n_rankings": None} for g in model.summary()["groups"]] for model in (in_process, on_spark)))
    np.testing.assert_allclose(worths_of(on_spark), worths_of(in_process), rtol=1e-6)
    assert on_spark.transform(local[:2000])["group"].equals(in_process.transform(local[:2000])["group"])


@pytest.mark.parametrize(("top", "shown"), [(6, None), (None, 8)])
@pytest.mark.long
def test_on_mallows_tastes_the_mixture_is_as_good_as_the_nearest_median(top, shown):
    data = cs.simulate(2000, items=24, components=4, phi=0.7, top=top, layout="ranks")
    ranks = np.stack(data["ranking"]).astype(float)
    if shown:
        ranks[np.random.default_rng(0).random(ranks.shape).argsort(axis=1) >= shown] = np.nan
    options = {"layout": "ranks", "unranked": "unknown" if shown else "last", "groups": 4, "max_leaves": 4}
    by_default, nearest = cs.fit(ranks, **options), cs.fit(ranks, group_method="nearest", **options)
    assert (by_default.summary()["group_method"], nearest.summary()["group_method"]) == ("mixture", "nearest")
    ours, theirs = (adjusted_rand_score(data["component"], m.transform(ranks)["group"]) for m in (by_default, nearest))
    assert ours >= max(theirs - 0.02, 0.8)


@pytest.mark.parametrize("components", [1, 4])
@pytest.mark.parametrize("items", long_but_the_last([400, 5000]))
def test_with_no_options_short_lists_get_as_many_groups_as_tastes(items, components):
    model = cs.fit(cs.simulate(2500, items=items, components=components, family="catalogue"))
    assert len(model.groups) == components
    assert ("look like one taste" if components == 1 else f"into {components} groups") in str(model).splitlines()[0]


@pytest.mark.parametrize("weights", [2, 1000, np.append(200, np.ones(1499)), np.append(200.5, np.ones(1499))])
@pytest.mark.long
def test_copies_of_a_list_neither_make_nor_hide_a_taste(weights):
    data = cs.simulate(1500, items=2000, components=3, seed=1).assign(weight=weights)
    model = cs.fit(data)
    found, kinds = model.transform(data)["group"], model.groups["kind"]
    is_copied = bool(np.ravel(weights)[0] == 200)  # a fraction is a survey weight, which is one person's
    assert sorted(kinds) == ["copies"] * is_copied + ["taste"] * 3
    assert (kinds[found[0]] == "copies") == is_copied and adjusted_rand_score(data["component"], found) > 0.5


def test_a_size_or_rankings_that_answer_the_questions_bring_no_groups():
    assert cs.fit(cs.simulate(500, items=5000), max_leaves=2).groups.empty
    assert cs.fit(cs.simulate(500, items=10, top=6)).groups.empty


@pytest.mark.parametrize("data", [[["a"], ["b"]], [["a", "b"]] * 3, [["a", "b"], [], []]])
def test_more_groups_than_there_is_evidence_for(data):
    model = cs.fit(data, groups=4, group_method="mixture")
    assert model.groups["weight"].sum() == pytest.approx(1)
    assert set(model.transform(data)["group"]) == set(model.groups["id"])


def test_drawn_lists_have_the_plackett_luce_law():
    worths = 1 / np.arange(1, 61) ** 0.7
    worths /= worths.sum()
    drawn = top_items(worths, 2, 200_000, np.random.default_rng(0))
    expected = worths[:, None] * worths / (1 - worths[:, None])
    seen, possible = (
        np.bincount(drawn[:, 0] * 60 + drawn[:, 1], minlength=3600).reshape(60, 60),
        ~np.eye(60, dtype=bool),
    )
    assert not seen.diagonal().any()
    assert chisquare(seen[possible], expected[possible] * 200_000).pvalue > 0.001
