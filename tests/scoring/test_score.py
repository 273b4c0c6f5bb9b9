import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.metrics import roc_auc_score

import coast_spark as cs
from tests.oracle import pair_vectors, random_ranks


@pytest.mark.parametrize(
    ("kind", "unranked"), [("strict", "last"), ("ties", "last"), ("top", "last"), ("holes", "unknown")]
)
def test_scores_follow_the_definitions(kind, unranked):
    rng = np.random.default_rng(0)
    ranks, weights = random_ranks(rng, 90, 6, kind), rng.random(90)
    data = pd.DataFrame({"ranking": list(ranks), "weight": weights}, index=rng.permutation(90))
    model = cs.fit(data, layout="ranks", unranked=unranked, max_leaves=4)
    scored, x = model.transform(data), pair_vectors(ranks, unranked)
    assert scored.index.equals(data.index)
    apart, leaf = np.abs(x[:, None] - x).sum(axis=2), scored["leaf"].to_numpy()
    mates = (leaf[:, None] == leaf) * weights
    medians = pair_vectors(np.argsort(model.leaves["median"].tolist(), axis=1))
    np.testing.assert_allclose(scored["global_depth"], 15 - apart @ weights / weights.sum())
    np.testing.assert_allclose(scored["local_depth"], 15 - (apart * mates).sum(axis=1) / mates.sum(axis=1))
    np.testing.assert_allclose(scored["distance"], np.abs(x - medians[leaf]).sum(axis=1))


def test_the_same_kind_of_table_comes_back():
    orders = np.array([[0, 1, 2], [2, 1, 0]])
    model = cs.fit(orders, layout="orders", max_leaves=2)
    records, table = model.transform(orders), model.transform(pa.table({"ranking": orders.tolist()}))
    assert isinstance(records, np.ndarray) and isinstance(table, pa.Table)
    assert records["leaf"].tolist() == table["leaf"].to_pylist() == [0, 1]
    assert len(model.transform(table.select(["ranking"]).slice(0, 0))) == 0


def test_a_taken_column_name_is_refused_and_a_prefix_helps():
    data = pd.DataFrame({"ranking": [list("ab")], "Distance": [5]})
    with pytest.raises(cs.CoastError, match="already has the column 'distance'"):
        cs.fit(data).transform(data)
    assert cs.fit(data).transform(data, prefix="coast_")["coast_distance"].tolist() == [0]


def test_invalid_rows_keep_their_place_with_nulls():
    model = cs.fit([list("ab"), list("ba")], max_leaves=2)
    scored = model.transform([list("ba"), None], on_invalid="skip")
    assert scored["leaf"].tolist() == [1, pd.NA]
    assert "is null" in scored["invalid_reason"][1]


def test_rankings_of_other_items_are_refused():
    with pytest.raises(cs.CoastError, match="none of the model's items"):
        cs.fit([list("ab")]).transform([list("xy")])


def test_spark_scores_equal_local_scores_and_start_no_job(spark):
    from pyspark.sql import functions as f

    model = cs.fit(cs.simulate(400, top=6), max_leaves=4, groups=3)
    frame = cs.simulate(400, top=6, spark=spark)
    model.transform(frame.where(f.raise_error("a job was started").isNull()))
    pd.testing.assert_frame_equal(
        model.transform(frame).toPandas(), model.transform(cs.simulate(400, top=6)), check_exact=True
    )


MIXTURE = {"items": 30, "components": 4, "phi": [0.2, 0.4, 0.6, 0.7], "centre_seed": 1}


@pytest.fixture(scope="module")
def inliers():
    return cs.simulate(4000, **MIXTURE)


def uniform(rows, seed=9):
    return cs.simulate(rows, items=30, components=1, phi=1, seed=seed)


def test_outliers_score_higher_and_the_flag_keeps_its_rate(inliers):
    model = cs.fit(inliers)
    fresh = model.transform(cs.simulate(8000, seed=2, **MIXTURE))
    ranks = [np.argsort(median) for median in model.leaves["median"]]
    midway = [np.sort(model.summary()["items"])[np.argsort(a + b)].tolist() for a in ranks for b in ranks if a is not b]
    odd = model.transform([*uniform(200)["ranking"].map(list), *midway])
    labels = np.r_[np.zeros(len(fresh)), np.ones(len(odd))]
    assert roc_auc_score(labels, np.r_[fresh["anomaly_score"], odd["anomaly_score"]]) >= 0.99
    assert 0.005 <= fresh["is_anomaly"].mean() <= 0.02
    assert fresh.groupby("component")["is_anomaly"].mean().max() < 0.03  # the loose leaf is not the odd one
    assert (fresh["anomaly_p_value"] <= 0.2).mean() == pytest.approx(0.2, abs=0.03)


@pytest.mark.parametrize("top", [1, 3, 10])
def test_a_short_ballot_is_not_odd_for_being_short(inliers, top):
    model = cs.fit(inliers)
    assert model.transform(cs.simulate(3000, seed=2, top=top, **MIXTURE))["is_anomaly"].mean() < 0.025
    assert model.transform(uniform(300).assign(ranking=lambda d: d["ranking"].str[:top]))["is_anomaly"].mean() > 0.3


def test_a_tiny_leaf_of_outliers_does_not_make_them_normal(inliers):
    clique = cs.simulate(60, items=30, components=1, phi=0.1, seed=77)
    model = cs.fit(pd.concat([inliers, clique]), max_leaves=8)
    scored = model.transform(clique)
    assert scored["distance"].median() < 10  # they do have a leaf of their own
    assert scored["is_anomaly"].all()
    assert 0.005 <= model.transform(cs.simulate(8000, seed=2, **MIXTURE))["is_anomaly"].mean() <= 0.02


def test_an_explanation_names_the_pairs():
    model = cs.fit(cs.simulate(500, items=list("abcdef"), components=[list("abcdef")], phi=0.2))
    explanation = model.explain(list("fabcde"), top=2)
    assert explanation.pairs[["first", "second"]].values.tolist() == [["f", "a"], ["f", "b"]]
    assert explanation.summary()["anomaly_score"] == model.transform([list("fabcde")])["anomaly_score"][0]
    assert model.explain({"a": 1, "b": 2}).pairs.empty
    with pytest.raises(cs.CoastError, match="no item 'z'"):
        model.explain(["z"])
