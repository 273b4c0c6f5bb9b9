"""The item model, the next items that it gives, and an item's audience."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import coast_spark as cs
from coast_spark.cli import main
from tests.shop import QUICK, as_pandas, on

LOG = {"layout": "events", "column": ["user", "item"], **QUICK}


@pytest.fixture(scope="module")
def log():
    """Each person has three pairs of items that go together, such as 14 and 15."""
    firsts = 2 * np.random.default_rng(0).integers(60, size=1800)
    return pd.DataFrame({"user": np.tile(np.arange(1800) // 3, 2), "item": np.append(firsts, firsts + 1)})


@pytest.fixture(scope="module")
def model(log):
    return cs.fit(log, groups=2, recommend=True, labels={item: f"Title {item}" for item in range(120)}, **LOG)


@pytest.mark.quick_cases("local")
def test_the_weights_are_those_of_a_ridge_regression(log, engine, request):
    fitted = cs.fit(on(engine, request, log), groups=2, recommend=True, **LOG)._fitted
    has = pd.crosstab(log["user"], log["item"]).clip(upper=1)[list(fitted.catalogue.names)].to_numpy()
    for item in (0, 77):
        ridge = Ridge(np.sqrt(has.sum()), fit_intercept=False).fit(np.delete(has, item, axis=1), has[:, item])
        assert np.delete(fitted.item_model.weights.toarray()[:, item], item) == pytest.approx(ridge.coef_, abs=5e-4)


def test_complete_offers_what_goes_with_an_id_or_a_title(model, log, tmp_path):
    model.save(tmp_path / "model.json")
    for each in (model, cs.load(tmp_path / "model.json"), cs.fit(log, start_from=model)):
        for lists in ([[14], [31, 80]], [["Title 14"], ["title 31", "80"]]):
            first, second = each.complete(lists, top=2)["next_items"]
            assert first[0] == 15 and set(second) == {30, 81}
    whole = model.complete([["14"]], layout="orders")["completed"][0]
    assert sorted(whole) == list(range(120))


@pytest.mark.quick_cases("local")
def test_an_audience_lacks_the_item_and_has_its_hidden_buyers_first(model, log, engine, request):
    buyers = sorted(set(log["user"][log["item"] == 15]))
    shown = log[(log["item"] != 15) | log["user"].isin(buyers[10:])]
    audience = as_pandas(model.audience(on(engine, request, shown), "Title 15"))
    assert list(audience) == ["user", "score", "group", "group_name"] and audience["score"].is_monotonic_decreasing
    assert set(audience["user"]) == set(log["user"]) - set(buyers[10:])
    assert sorted(as_pandas(model.audience(on(engine, request, shown), 15, top=10))["user"]) == buyers[:10]


def test_an_audience_by_tastes_alone_and_its_errors(model):
    lists = cs.simulate(600, items=300, components=3, phi=0.5, top=6, family="catalogue")
    by_tastes, item = cs.fit(lists, groups=3, **QUICK), lists["ranking"][0][0]
    assert (by_tastes.audience(lists, item, top=20)["component"] == lists["component"][0]).all()
    with pytest.raises(cs.CoastError, match="Did you mean 'Title 15'"):
        model.audience([[14, 15]], "Titel 15")
    with pytest.raises(cs.CoastError, match="no item 'tle 119'"):
        model.audience([[14, 15]], "tle 119")
    with pytest.raises(cs.CoastError, match="left out of the model"):
        cs.fit(lists, groups=3, exclude=[item], **QUICK).audience(lists, item)
    with pytest.raises(cs.CoastError, match="recommend=True"):
        cs.fit([["a", "b"], ["b", "a"]]).audience([["a"]], "b")


def test_the_command_writes_an_audience(model, log, tmp_path):
    log.to_csv(tmp_path / "log.csv", index=False)
    model.save(tmp_path / "model.json")
    places = ["--model", str(tmp_path / "model.json"), "--output", str(tmp_path / "people.csv")]
    for _ in range(2):
        assert main(["audience", str(tmp_path / "log.csv"), *places, "--item", "15", "--top", "7"]) == 0
    assert pd.read_csv(tmp_path / "people.csv")["score"].tolist() == pytest.approx(
        model.audience(log, 15, 7)["score"].tolist()
    )
