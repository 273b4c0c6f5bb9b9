"""The tests for lists that leave items out, and comparisons of the same people."""

import logging
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats

import coast_spark as cs
from benchmarks import comparisons
from coast_spark.detect.load import load
from coast_spark.ingest import sides
from coast_spark.ingest.people import id_hashes
from coast_spark.runtime.options import read_options
from coast_spark.stats import two_sample
from coast_spark.stats.two_sample import Moments, TwoSamples, benjamini_hochberg
from tests.logs import random_log
from tests.oracle import assert_close

QUICK = {"layout": "orders", "tree_items": 20}
LOG = {"layout": "events", "column": ["user", "item", "quantity"]}


@pytest.fixture
def notices(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("coast_spark"), "propagate", True)
    caplog.set_level(logging.INFO, "coast_spark")
    return caplog


@pytest.mark.parametrize("name", ["every top 10 reversed", "the lists of a log reversed"])
def test_reversed_lists_are_found(name):
    draw, options = comparisons.CHANGES[name]
    result = cs.compare(*draw(np.random.default_rng(0)), **options)
    found = result.summary()
    assert max(found["p_value"], found["order_p_value"]) < 0.01 and found["order_effect"] > 0.01
    assert result.changed.empty and "of a list's length" in str(result)


@pytest.mark.parametrize("with_model", [False, True])
def test_a_pushed_item_is_found_and_named(with_model):
    rng = np.random.default_rng(0)
    a, b = comparisons.pushed_lists(rng)
    model = cs.fit(comparisons.catalogues(rng)[0], max_leaves=2, groups=1, **QUICK) if with_model else None
    result = cs.compare(a, b, model, **({} if with_model else QUICK))
    tested = (pd.concat([a, b])["ranking"].explode().value_counts() >= 10).sum()
    pearsons = stats.chi2_contingency([[0, 500], [100, 400]], correction=False).pvalue
    (row,) = result.changed.itertuples(index=False)
    assert row[:3] == (comparisons.ITEMS, 0, 0.2) and np.log(row.p_value) == pytest.approx(np.log(pearsons * tested))
    assert "Lists with 2000: 0% in A, 20% in B (p < 1e-12)" in str(result) and "chance" not in str(result)


def test_an_item_that_is_moved_to_the_top_of_its_lists_is_named():
    a, b = (cs.simulate(800, items=300, top=10, components=2, seed=seed, centre_seed=0)["ranking"] for seed in (1, 2))
    assert cs.compare(list(a), list(b), **QUICK).reordered.empty
    item = a.explode().value_counts().index[4]
    result = cs.compare(list(a), [sorted(its, key=lambda name: name != item) for its in b], **QUICK)
    before = np.mean([(list(its).index(item) + 0.5) / 10 for its in a if item in its])
    assert result.reordered.iloc[0, :3].tolist() == [item, pytest.approx(before), pytest.approx(0.05)]
    assert f"{item} stands {before:.0%} of the way down its lists in A, and 5.0% in B" in str(result)


@pytest.mark.parametrize(("in_small", "in_large"), [(0, 100), (2, 8)])
def test_an_item_that_a_small_side_happens_to_lack_or_have_is_no_change(in_small, in_large):
    a, b = (
        [["a", "b"]] * (size - count) + [["a", "rare"]] * count for size, count in ((50, in_small), (9000, in_large))
    )
    exact = stats.fisher_exact([[in_small, 50 - in_small], [in_large, 9000 - in_large]]).pvalue
    assert cs.compare(a, b).summary()["listed_p_value"] >= exact / 2


def test_a_small_side_against_a_large_one_keeps_the_level():
    rng = np.random.default_rng(0)
    draws = ([1.0 * (rng.random((rows, 20)) < 0.05) for rows in (100, 2000)] for _ in range(300))
    sums = (TwoSamples(*(Moments.of(side, np.ones(len(side)), False) for side in both)) for both in draws)
    assert 0.01 <= np.mean([each.hotelling_p_value() < 0.05 for each in sums]) <= 0.07


def test_q_values_match_scipy():
    p_values = np.random.default_rng(0).random(50) ** 4
    assert benjamini_hochberg(p_values) == pytest.approx(stats.false_discovery_control(p_values))


def test_an_id_has_one_hash_however_it_is_written():
    forms = [17850, 12345678901234], ["17850", " 12345678901234.0"], [17850.0, 12345678901234.0]
    # Nightly states store these.
    assert all(id_hashes([pa.array(ids)]).tolist() == [15754799826546321216, 2281148176762200766] for ids in forms)
    first, second = (pa.array(np.arange(90_000) // step % 300) for step in (1, 300))
    assert len(np.unique(id_hashes([first, second]))) == 90_000


def test_ids_change_no_sample_or_fingerprint():
    log, found = random_log(0), []
    for identified in (False, True):
        with load(log, read_options(LOG), identified=identified) as population:
            assert population.total(lambda block: block.ids is not None) == identified
            found.append((population.fingerprint, population.sample().hashes.tolist(), population.sample().block.ids))
    assert found[0] == found[1]


def tied_ranks(seed, people):
    rng = np.random.default_rng(seed)
    ranks = np.where(rng.random((len(people), 7)) < 0.6, rng.integers(1, 5, (len(people), 7)), np.nan)
    return pd.DataFrame({"who": people, "ranking": list(ranks)})


def distance(first, second, unranked):
    def pair_vector(ranks):
        ranks = np.nan_to_num(ranks, nan=99) if unranked == "last" else ranks
        return np.array([(i < j) + 0.5 * (not (i < j or j < i)) for i, j in combinations(ranks, 2)])

    return np.abs(pair_vector(first) - pair_vector(second)).sum()


@pytest.mark.parametrize("unranked", ["last", "unknown"])
def test_overlap_and_distance_are_exact_over_the_people_on_both_sides(unranked, notices, monkeypatch):
    monkeypatch.setattr(sides, "_BUCKET_ENTRIES", 100)
    a, b = tied_ranks(0, range(80)), tied_ranks(1, [f"{who}.0" for who in range(99, 9, -1)])
    options = {"layout": "ranks", "column": "ranking", "unranked": unranked, "paired": "who"}
    found = cs.compare(a, b, **options).summary()
    pairs = a.merge(b.assign(who=b["who"].astype(float).astype(int)), on="who")[["ranking_x", "ranking_y"]].to_numpy()
    lists = [(np.isfinite(x), np.isfinite(y)) for x, y in pairs]
    assert found["n_paired"] == 70 and found["n_rankings"] == [70, 70]
    assert found["overlap"] == pytest.approx(np.mean([(x & y).sum() / max(x.sum(), y.sum()) for x, y in lists]))
    assert found["distance"] == pytest.approx(np.mean([distance(x, y, unranked) for x, y in pairs]))
    assert "Left out 10 who are only in A, and 20 who are only in B" in notices.text
    monkeypatch.setattr(sides, "_BUCKET_ENTRIES", 10**6)
    monkeypatch.setattr(two_sample, "_BATCH_ENTRIES", 900)
    assert_close(found, cs.compare(a, b, **options).summary())


def test_a_paired_test_of_an_item_is_mcnemars():
    lists = {True: ["a", "x"], False: ["a", "y"]}
    has = [(True, True)] * 100 + [(False, False)] * 100 + [(True, False)] * 4 + [(False, True)] * 21
    a, b = (pd.DataFrame({"who": range(225), "ranking": [lists[each] for each in side]}) for side in zip(*has))
    assert cs.compare(a, b, paired="who").summary()["listed_p_value"] == pytest.approx(2 * stats.chi2.sf(17**2 / 25, 1))
    assert cs.compare(a, b).p_value > 0.05
    same = cs.compare(a, a, paired="who").summary()
    assert (same["p_value"], same["overlap"], same["distance"]) == (1, 1, 0)


@pytest.mark.long
def test_logs_long_tables_and_lists_are_paired_alike(engine, monkeypatch):
    monkeypatch.setattr(sides, "_BUCKET_ENTRIES", 1000)
    a, b = comparisons.same_people(np.random.default_rng(0), 150)
    expected = cs.compare(a, b[10:], paired="person", **QUICK).summary()
    rows = [side.explode("ranking").astype(int).rename(columns={"ranking": "item"}) for side in (a, b[10:])]
    rows = [side.assign(score=20 - side.groupby("person").cumcount()) for side in rows]
    options = {"column": ["person", "item", "score"], "paired": "person", "engine": engine, "tree_items": 20}
    assert_close(expected, cs.compare(*rows, layout="events", **options).summary())
    if engine == "local":
        assert_close(expected, cs.compare(*rows, layout="long", values="scores", **options).summary())


def test_a_long_table_is_recognised_when_its_key_pairs_it():
    lists = cs.simulate(60, items=6, top=4).rename(columns={"id": "user_id", "ranking": "item"})
    rows = lists[["user_id", "item"]].explode("item").assign(rank=lambda rows: rows.groupby("user_id").cumcount() + 1)
    found = cs.compare(rows, rows.assign(rank=5 - rows["rank"]), paired="user_id").summary()
    assert (found["n_paired"], found["overlap"], found["distance"]) == (60, 1, 6)


def test_a_dataframe_is_paired_with_a_local_table(spark, tmp_path):
    a, b = comparisons.same_people(np.random.default_rng(0), 150)
    a = pd.concat([a, b[:5]])
    frame = spark.createDataFrame(a.to_numpy().tolist(), "person long, ranking array<long>").repartition(3)
    found = cs.compare(frame, b, paired="person", scratch=str(tmp_path), **QUICK).summary()
    assert_close(found, cs.compare(a, b, paired="person", **QUICK).summary())
    assert not list(tmp_path.glob("coast-*"))


def test_ids_that_cannot_pair_are_named(notices):
    a, b = (cs.simulate(60, items=5, seed=seed)[["id", "ranking"]] for seed in (0, 1))
    assert "overlap" in cs.compare(pd.concat([a, a[:3]]), b, paired="id").summary()
    assert "3 people had several rankings on one side" in notices.text
    log = random_log(0)
    for first, second, options, words in [
        (a.assign(id=a["id"].mask(a["id"] == 7)), b, {"paired": "id"}, "'id' is blank"),
        (a, b.assign(id=b["id"] + 100), {"paired": "id"}, "No 'id' is on both sides"),
        (a, b.assign(id=b["id"] + 55), {"paired": "id"}, "needs at least 10"),
        (a, b, {"paired": "who"}, "no column 'who'"),
        (a, b, {"paired": True}, "paired must name"),
        (a, b, {"paired": "id", "user": "other"}, "give one"),
        (log, log, {"paired": ["user", "kind"], **LOG}, "Give paired='user'"),
    ]:
        with pytest.raises(cs.CoastError, match=words):
            cs.compare(first, second, **options)


@pytest.mark.long
@pytest.mark.parametrize("name", ["paired, survey weights", "paired subsets, unknown"])
def test_equal_paired_populations_are_seldom_rejected(name):
    (draw, options), rng = comparisons.EQUAL[name], np.random.default_rng(0)
    p_values = np.array([cs.compare(*draw(rng), layout="ranks", **options).p_value for _ in range(40)])
    assert (p_values < 0.05).sum() <= 5 and (p_values < 0.5).sum() >= 8
