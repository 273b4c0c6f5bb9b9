"""Items in no order, in every container."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from tests.cases import on_the_other_sparks
from tests.oracle import as_pandas, pair_vectors, variability

ITEMS = np.array([f"good {letter}" for letter in "abcdefgh"])
RNG = np.random.default_rng(0)
HAS = RNG.random((200, 8)) < np.where(np.arange(200)[:, None] % 2, np.linspace(0.1, 0.7, 8), np.linspace(0.6, 0.1, 8))
HAS = HAS[HAS.any(axis=1)]
BASKETS = [RNG.permutation(ITEMS[row]).tolist() for row in HAS]
VARIABILITY = variability(pair_vectors(np.where(HAS, 1.0, np.nan)), np.ones(len(HAS)))
TABLES = {
    "lists": lambda: pd.DataFrame({"bought": BASKETS}),
    "text": lambda: pd.DataFrame({"bought": list(map("|".join, BASKETS))}),
    "sets as text": lambda: pd.DataFrame({"bought": [str(set(basket)) for basket in BASKETS]}),
    "columns": lambda: pd.DataFrame(
        [{f"item {place}": item for place, item in enumerate(basket, 1)} for basket in BASKETS]
    ),
    "flags": lambda: pd.DataFrame(HAS, columns=ITEMS),
    "words": lambda: pd.DataFrame(np.where(HAS, "Yes", "no"), columns=ITEMS),
}


@pytest.mark.parametrize("container", TABLES)
def test_items_tie_in_any_container(container, tmp_path):
    table = TABLES[container]()
    cs.fit(table, layout="baskets", max_leaves=3).save(tmp_path / "model.json")
    model = cs.load(tmp_path / "model.json")
    assert model.summary()["root_variability"] == pytest.approx(VARIABILITY)
    distances = model.transform(table)["distance"].tolist()
    assert distances[:20] == [model.predict(set(basket), layout="baskets")["distance"] for basket in BASKETS[:20]]


def test_a_model_of_baskets_reads_any_list_as_one():
    model = cs.fit({"basket": BASKETS}, max_leaves=3)
    distances = model.transform({"basket": BASKETS})["distance"].tolist()
    assert model.transform([basket[::-1] for basket in BASKETS])["distance"].tolist() == distances
    assert [model.predict(basket[::-1])["distance"] for basket in BASKETS[:20]] == distances[:20]


@on_the_other_sparks
def test_the_udf_and_sql_agree_with_transform(spark):
    model, frame = cs.fit({"basket": BASKETS}, max_leaves=4), spark.createDataFrame(list(zip(BASKETS)), ["basket"])
    leaves = model.transform({"basket": BASKETS})["leaf"].tolist()
    assert as_pandas(frame.select(model.udf()("basket")["leaf"].alias("leaf")))["leaf"].tolist() == leaves
    assert as_pandas(frame.selectExpr(f"{model.to_sql()} AS leaf"))["leaf"].tolist() == leaves


def test_sets_have_no_order():
    for data in (list(map(set, BASKETS)), pd.DataFrame({"items": list(map(frozenset, BASKETS))})):
        assert cs.fit(data, max_leaves=1).summary()["root_variability"] == pytest.approx(VARIABILITY)


def test_lines_in_a_catalogues_order_are_asked_about(tmp_path):
    lines = [",".join(sorted(basket)) for basket in BASKETS]
    lines[7] = ",".join(ITEMS[[5, 2]])  # a real catalogue has exceptions
    (tmp_path / "b.csv").write_text("\n".join(["new good", *lines]))
    with pytest.raises(cs.CoastError, match="hardly ever change places. .* give layout='baskets'"):
        cs.fit(tmp_path / "b.csv")
    assert cs.fit(tmp_path / "b.csv", layout="baskets", max_leaves=1).summary()["n_rankings"] == len(lines) + 1
    assert "layout='baskets'" in " ".join(cs.fit(list(map(sorted, BASKETS)), max_leaves=1).notices)


def test_lines_that_start_with_an_id(tmp_path):
    lines = [" ".join(map(str, [row, *RNG.permutation(np.flatnonzero(has))])) for row, has in enumerate(HAS)]
    (tmp_path / "b.txt").write_text("\n".join(lines))
    with pytest.raises(cs.CoastError, match="--user column_1 --layout baskets"):
        cs.fit(tmp_path / "b.txt")
    summary = cs.fit(tmp_path / "b.txt", user="column_1", layout="baskets", max_leaves=1).summary()
    assert (summary["n_people"], summary["root_variability"]) == (len(HAS), pytest.approx(VARIABILITY))


def test_a_saved_model_of_baskets_still_opens():
    file = Path(__file__).parents[1] / "fixtures" / "model-v3-baskets.json"
    assert json.loads(file.read_text())["reading"]["layout"] == "baskets"
    assert cs.load(file).transform([["a", "b"], ["b", "a"], ["c"]])["distance"].tolist() == [0.5, 0.5, 2.5]
