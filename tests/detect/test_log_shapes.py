"""Recognising a log, and the shapes that recommenders give."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from tests.detect.test_exports import is_right
from tests.logs import random_log

LOG = (
    random_log(0).dropna(subset="user").assign(quantity=lambda log: log.index % 7 + 1, price=lambda log: log.index / 8)
)
LOG = LOG.assign(other=LOG["item"].str[-1].astype(int) // 3, epoch=1_740_000_000 + LOG.index)


FOLDER = Path(__file__).parents[1] / "fixtures" / "events"
CASES = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_each_file_is_read_rightly_and_never_wrongly(name):
    case = CASES[name]
    assert is_right(cs.fit(FOLDER / name, max_leaves=1, **case["options"]), case)
    if name == "triples_spaces.txt":  # nothing says whether 4 is better than 1
        assert {options["layout"] for options in cs.inspect(FOLDER / name).rankings["options"]} == {"long"}
    elif not case.get("needs_options"):
        assert is_right(cs.fit(FOLDER / name, max_leaves=1), case)


def named(**columns):
    return pd.DataFrame({name: LOG[source] for name, source in columns.items()})


@pytest.mark.parametrize(
    ("log", "columns"),
    [
        (named(timestamp="epoch", visitorid="user", event="kind", itemid="other"), ["visitorid", "itemid"]),
        (named(userID="user", artistID="other", weight="quantity"), ["userID", "artistID", "weight"]),
        (named(user="user", song="item", play_count="quantity"), ["user", "song", "play_count"]),
        (
            named(user="user", song="item", plays="quantity").drop_duplicates(["user", "song"]),
            ["user", "song", "plays"],
        ),
        (named(order_id="epoch", customer_id="user", product_id="other"), ["customer_id", "product_id"]),
        (
            named(user_pseudo_id="user", item_id="item").assign(user_id=None).iloc[:, ::-1],
            ["user_pseudo_id", "item_id"],
        ),
        (named(pid="user", track_uri="item", track_name="item"), ["pid", "track_uri"]),
        (named(session_id="kind", user_id="user", sku="item", brand="other", user_age="quantity"), ["user_id", "sku"]),
        (
            named(customer_id="user", product_id="other", qty="quantity", t_dat="at"),
            ["customer_id", "product_id", "qty"],
        ),
    ],
)
def test_plain_names_show_a_log(log, columns):
    (found,) = cs.inspect(log).summary()["rankings"]
    assert (found["layout"], found["columns"], found["is_read"]) == ("events", columns, True)


@pytest.mark.parametrize(
    ("log", "endings"),
    [
        (named(user="user", item="item", quantity="quantity", revenue="price"), [["quantity"], ["revenue"]]),
        (named(user="user", item="item", event_type="kind", price="price"), [["price"], []]),
        (named(user="user", item="item", stamina="quantity"), [["stamina"], []]),
        (named(user="user", track="item", duration_ms="quantity"), [["duration_ms"], []]),
        (named(user="user", track="item", artist="other"), [[], []]),
    ],
)
def test_a_real_choice_is_asked_with_options_that_work(log, endings):
    with pytest.raises(cs.CoastError, match="is a log that could be ranked in 2 ways"):
        cs.fit(log)
    offers = cs.inspect(log).rankings["options"]
    assert [options["column"][2:] for options in offers] == endings
    assert len({cs.fit(log, max_leaves=1, **options)._fitted.fingerprint for options in offers}) == 2


@pytest.mark.parametrize(
    ("columns", "layout"),
    [
        ({"customer": "user", "dish": "item"}, "events"),
        ({"InvoiceNo": "user", "dish": "item", "Quantity": "quantity"}, "events"),
        ({"CustomerID": "user", "Description": "item", "Quantity": "quantity"}, "events"),
        ({"year": "other", "region": "user", "entry": "item", "points": "quantity"}, "long"),
    ],
)
def test_columns_that_are_named_need_no_layout(columns, layout):
    table = named(**columns).drop_duplicates(list(columns)[:2])
    assert cs.fit(table, column=list(columns), max_leaves=1)._fitted.spec.layout.name == layout


def test_an_amount_that_is_empty_at_first_is_asked_about():
    log = pd.concat([named(user="user", item="item")] * 2 + [named(user="user", item="item", quantity="quantity")])
    with pytest.raises(cs.CoastError, match="could be ranked in 2 ways"):
        cs.fit(log)


def test_a_date_is_not_taken_for_the_item():
    ratings = named(t_dat="at", customer_id="user", article_id="other", rating="quantity").astype({"t_dat": str})
    assert cs.fit(ratings, combine="max", max_leaves=1)._fitted.spec.columns[1] == "article_id"


def test_an_amount_that_cannot_be_read_is_not_passed_over():
    with pytest.raises(cs.CoastError, match=r"in 'amount', '\d kg' is not a number"):
        cs.fit(named(user="user", item="item").assign(amount=LOG["quantity"].astype(str) + " kg"))


def test_ratings_and_surveys_are_not_taken_for_logs():
    rng = np.random.default_rng(0)
    ratings = named(user="user", item="item", rating="quantity", timestamp="epoch").drop_duplicates(["user", "item"])
    survey = pd.DataFrame(rng.random((50, 3)), columns=["tea", "milk", "juice"])
    survey = survey.assign(customer=np.arange(50) // 2, brand=rng.choice(["a", "b"], 50))
    assert [cs.fit(data, max_leaves=1)._fitted.spec.layout.name for data in (ratings, survey)] == ["long", "scores"]


def test_a_log_without_names_is_read_by_position(tmp_path):
    LOG[["user", "item", "at", "quantity"]].to_csv(tmp_path / "log.csv", header=False, index=False)
    spec = cs.fit(tmp_path / "log.csv", layout="events", max_leaves=1)._fitted.spec
    assert spec.columns == ("column_1", "column_2", "column_4")


def test_fields_of_records_are_named_with_a_dot(engine):
    events = [[{"aid": "b", "n": 1}, {"aid": "a", "n": 5}], [{"aid": "b", "n": 2}, {"aid": "a", "n": 3}]]
    data = pd.DataFrame({"session": [0, 1], "events": events})
    model = cs.fit(data, column="events.aid", engine=engine)
    assert model.leaves["median"][0] == ["b", "a"]
    assert list(model.transform(data)["distance"]) == [0, 0]
    assert cs.fit(data, column=["events.aid", "events.n"], layout="scores").leaves["median"][0] == ["a", "b"]
    with pytest.raises(cs.CoastError, match="have no field 'aide'. Did you mean 'aid'"):
        cs.fit(data, column="events.aide")
    with pytest.raises(cs.CoastError, match="'events.aid' is inside the column 'events'"):
        cs.fit(data, column=["session", "events.aid"], layout="events")


def test_scores_by_query_are_read_but_a_frame_written_by_columns_is_asked_about():
    run = {"q1": {"a": 0.9, "b": 0.4}, "q2": {"a": 0.8, "c": 0.3}}
    assert cs.fit(run).pair_probabilities().loc["a", "b"] == 1
    with pytest.raises(cs.CoastError, match="transpose=True"):
        cs.fit(pd.DataFrame({"tea": [0.3, 0.9], "milk": [0.4, 0.2]}).to_dict())
