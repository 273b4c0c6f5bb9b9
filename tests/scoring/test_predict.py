"""`predict` takes a ranking in whatever form is natural, and says what `transform` says of it."""

import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import coast_spark as cs
from coast_spark.count import accelerator

ITEMS = ["a", "b", "c", "d", "e"]
ORDERS = [[ITEMS[item] for item in np.random.default_rng(row % 7).permutation(5)] for row in range(60)]
RANKS = pd.DataFrame([{item: order.index(item) + 1 for item in ITEMS} for order in ORDERS])
LOG = pd.DataFrame(
    [(who, item, 5 - place) for who, order in enumerate(ORDERS) for place, item in enumerate(order[:4])],
    columns=["customer", "item", "plays"],
)
MIXTURE = {"groups": 3, "group_method": "mixture"}


def transformed(model, data, **options):
    scored = pa.Table.from_pandas(model.transform(data, **options), preserve_index=False).to_pylist()[0]
    given = data.columns if isinstance(data, pd.DataFrame) else ["ranking"]
    return {name: value for name, value in scored.items() if name not in given and not name.endswith("_name")}


@pytest.fixture(scope="module")
def model():
    return cs.fit(ORDERS, **MIXTURE)


@pytest.fixture(scope="module")
def catalogue():
    lists = cs.simulate(500, items=6000, top=20, components=2, family="catalogue")[["ranking"]]
    return cs.fit(lists, groups=2, tree_items=20), lists["ranking"]


MODELS = {
    "lists": (ORDERS, {}),
    "texts": (pd.DataFrame({"vote": list(map(",".join, ORDERS))}), {}),
    "choices": (pd.DataFrame(ORDERS, columns=[f"choice {place}" for place in range(1, 6)]), {}),
    "rank columns": (RANKS, {"layout": "ranks"}),
    "rank arrays": (RANKS.to_numpy(), {"layout": "ranks", "items": ITEMS}),
    "rank maps": (RANKS.to_dict("records"), {"layout": "ranks"}),
    "log": (LOG, {"layout": "events", "column": list(LOG)}),
}


@pytest.mark.parametrize("kind", MODELS)
def test_any_model_takes_lists_ties_texts_and_mappings(kind):
    data, options = MODELS[kind]
    model = cs.fit(data, max_leaves=3, **options)
    strict, tied = transformed(model, [["c", "a", "d"]]), transformed(model, [[["c"], ["a", "d"]]], layout="orders")
    assert strict != tied
    for form in (["c", "a", "d"], ("C", " a", "d", "c"), np.array(["c", "a", "d"]), "c > a > d", iter("cad")):
        assert model.predict(form) == strict
    numbers = {"c": 30, "a": 2.5, "d": 2.5} if kind == "log" else {"c": 1, "a": 2, "d": 2}
    for form in (["c", ["a", "d"]], [["c"], ("d", "a")], "c > a = d", numbers, pd.Series(numbers)):
        assert model.predict(form) == tied
    assert model.predict({"c": 9, "a": 7, "d": 1}, layout="scores") == strict
    assert model.predict(["c", "new", "a", "d"]) == strict | {"unknown_items": 1}
    assert {type(value) for value in model.predict("c > a").values()} == {int, float, bool}


@pytest.mark.parametrize("kind", ["rank columns", "rank arrays"])
def test_a_row_of_numbers_is_read_as_the_training_rows_were(kind):
    data, options = MODELS[kind]
    model = cs.fit(data, max_leaves=3, **options)
    expected = transformed(model, [["c", "a", "e", "b", "d"]])
    assert model.predict(np.array([2, 4, 1, 5, 3])) == model.predict([2.0, 4, 1, 5, 3]) == expected
    assert model.predict(np.array([[2, 4, 1, 5, 3]])) == expected
    assert model.predict([2, None, 1, np.nan, None]) == transformed(model, [["c", "a"]])
    with pytest.raises(cs.CoastError, match="The ranking is invalid: it has 2 ranks for 5 items"):
        model.predict([2, 1])


def test_a_log_is_combined_by_the_models_rules():
    log = LOG.assign(kind=np.where(LOG.index % 3, "view", "buy"), day=pd.Timestamp("2026-01-01"))
    rules = {"event_weights": {"view": 1, "buy": 5}, "half_life_days": 10, "keep_top": 3}
    model = cs.fit(log, layout="events", column=list(LOG), max_leaves=3, **rules)
    rows = pd.DataFrame({"customer": 1, "item": list("abacde"), "plays": [3, 2, -3, 4, 1, 1]})
    rows = rows.assign(kind=["view", "buy", *["view"] * 4], day=pd.date_range("2026-01-01", periods=6, freq="7D"))
    expected = transformed(model, rows, per="person")
    assert expected == transformed(model, [["b", "c", "e"]]) or expected == transformed(model, [["c", "b", "e"]])
    assert model.predict(rows) == model.predict(rows.to_dict("list")) == expected
    assert model.predict(list(rows.itertuples(index=False))) == expected
    assert model.predict({"a": -1, "b": 9, "c": 8, "d": 1, "e": 2}) == transformed(model, [["b", "c", "e"]])
    assert set(model.predict({"a": -1}).values()) == {None}  # as for anyone whose returns leave nothing
    with pytest.raises(cs.CoastError, match=r"collect_list\(struct\('item', 'plays', 'day', 'kind'\)\)"):
        model.predict(rows[["item", "plays"]])
    with pytest.raises(cs.CoastError, match="one person, and 'customer' has 60 values"):
        model.predict(log)


def test_a_persons_rows_are_read_alike_in_any_container_or_refused():
    log = LOG.assign(item=LOG["item"].map(ITEMS.index) + 1)  # ids that look like amounts
    model = cs.fit(log, layout="events", column=list(log), max_leaves=3)
    rows = [(1, 2), (3, 5), (4, 3)]
    expected = transformed(model, [[3, 4, 1]], layout="orders")
    for form in (
        rows,
        list(map(list, rows)),
        np.array(rows),
        [{"Plays": plays, "ITEM": item} for item, plays in rows],
    ):
        assert model.predict(form) == expected
    assert model.predict(rows, layout="orders") == model.predict("1 = 2 > 3 = 5 > 4") != expected
    assert model.predict([[3], [4, 1]]) == model.predict("3 > 4 = 1")
    for form in ([(7, *row) for row in rows], [{"plays": 2, "sku": 1}], [{"sku": 1, "price": 3.5}]):
        with pytest.raises(cs.CoastError, match="rows, each with 'item', 'plays'"):
            model.predict(form)
    for nothing in ([], {}, log[:0]):
        assert set(model.predict(nothing).values()) == {None}


def test_a_log_without_amounts_counts_the_items_of_a_list():
    log = LOG.loc[LOG.index.repeat(LOG["plays"]), ["customer", "item"]]
    model = cs.fit(log, layout="events", column=list(log), max_leaves=3)
    expected = transformed(model, [["b", "a"]])
    assert model.predict(["a", "b", "b"]) == model.predict({"a": 1, "b": 2}) == expected
    assert model.predict([("a",), ("b",), ("b",)]) == expected
    assert model.predict(["b", "a"], layout="orders") == expected != model.predict(["b", "a"])


def test_a_persons_several_rankings_are_judged_together():
    rows = pd.DataFrame({"judge": np.arange(60) % 7, "ranking": [order[:3] for order in ORDERS]})
    pairs = pd.DataFrame({"judge": rows["judge"], "winner": rows["ranking"].str[0], "loser": rows["ranking"].str[2]})
    for data, several in ((rows, [["a", "b"], ["e", "c", "a"]]), (pairs, [("a", "b"), ("e", "c")])):
        model = cs.fit(
            data, user="judge", layout="orders" if data is rows else "pairs", column=list(data)[1:], **MIXTURE
        )
        theirs = pd.DataFrame([[1, each] if data is rows else [1, *each] for each in several], columns=data.columns)
        expected = transformed(model, theirs, per="person", probabilities=True)
        assert model.predict(several, probabilities=True) == expected
        assert list(expected) == ["group", "group_probability", "group_probabilities"]
        assert model.predict(several[0]) == transformed(model, theirs[:1], user="")
    with pytest.raises(cs.CoastError, match="several rankings of one person"):
        cs.fit(pairs, layout="pairs", column=["winner", "loser"], max_leaves=2).predict(several)


def test_attributes_come_beside_the_ranking():
    people = pd.DataFrame({"age": 20 + np.arange(60) % 7 * 5, "ranking": ORDERS})
    model = cs.fit(people, split_on=["age"], max_leaves=3)
    for age in (20, 50, None):
        expected = transformed(model, pd.DataFrame({"age": [age], "ranking": [["b", "a"]]}))
        assert model.predict({"age": age, "ranking": "b > a"}) == expected
        assert model.predict({"age": age, "b": 1, "a": 2}) == expected
    for form in (["b", "a"], {"ranking": ["b", "a"]}):
        with pytest.raises(cs.CoastError, match="split_on.*'age'"):
            model.predict(form)


def test_a_large_catalogue_is_looked_up_and_not_searched(catalogue):
    model, lists = catalogue
    assert len(model._fitted.catalogue) > 2000
    first, second, *rest = lists[0]
    for ranking in ([[first, second], ["new"], rest], f"{first} > new > {second}", f"{first},{second}", ["new"], []):
        expected = transformed(model, pd.DataFrame({"ranking": [ranking, ranking or [first]]}), layout="orders")
        assert model.predict(ranking) == expected


@pytest.mark.parametrize(
    ("ranking", "message"),
    [
        (None, "takes a list of items in order"),
        ({"a", "b"}, "takes a list of items in order"),
        ({"a": 40, "b": 2.5}, "nothing says which these numbers are"),
        (["a", "-1"], "The ranking is invalid: '-1' looks like padding"),
        (np.array([["a", "b"], ["b", "a"]]), "one person, and this table has 2 rows"),
        ({"ranking": None}, "The ranking is invalid: 'ranking' is null"),
    ],
)
def test_what_is_no_ranking_is_refused(model, ranking, message):
    with pytest.raises(cs.CoastError, match=message):
        model.predict(ranking)


def test_probabilities_are_the_tempered_posterior_in_the_order_of_the_groups(model):
    tastes, ranking = model._fitted.groups.tastes, ["d", "a"]
    joint = []
    for group, share in enumerate(tastes.shares):
        worth = dict(zip(ITEMS, tastes.of_taste(group)))
        total = sum(worth.values())
        joint.append(share * worth["d"] / total * worth["a"] / (total - worth["d"]))
    scores, temperature = model.predict(ranking, probabilities=True), model._fitted.groups.temperature
    joint = np.array(joint) ** (1 / (temperature.base * (1 + temperature.correlation)))
    assert scores["group_probabilities"] == pytest.approx(joint / joint.sum())
    assert model.groups["id"][np.argmax(joint)] == scores["group"]
    assert "group_probabilities" not in model.predict(ranking)

    scored = model.transform([ranking, None], probabilities=True, on_invalid="skip")["group_probabilities"]
    assert scored[0].tolist() == scores["group_probabilities"] and scored[1] is None


@pytest.mark.parametrize("options", [{"max_leaves": 2}, {"groups": 2, "group_method": "nearest"}])
def test_probabilities_need_a_mixture(options):
    model = cs.fit(ORDERS, **options)
    for call, arguments in ((model.transform, [ORDERS]), (model.predict, [ITEMS]), (model.udf, [])):
        with pytest.raises(cs.CoastError, match="probabilities needs a model with a mixture"):
            call(*arguments, probabilities=True)


def test_threads_agree_from_the_first_call_and_never_wait_for_numba(catalogue):
    model, lists = catalogue
    rankings = [list(ranking) if row % 2 else " > ".join(ranking) for row, ranking in enumerate(lists[:8])]
    expected, fresh, barrier = (
        list(map(model.predict, rankings)),
        pickle.loads(pickle.dumps(model)),
        threading.Barrier(8),
    )

    def predict(ranking):
        barrier.wait()
        return fresh.predict(ranking)

    work = accelerator._work_done
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(predict, rankings)) == expected
    assert accelerator._work_done == work


@pytest.mark.long
def test_spark_is_not_imported(model, tmp_path):
    model.save(tmp_path / "m.json")
    code = (
        "import sys, coast_spark as cs; model = cs.load(sys.argv[1]); model.predict(['a']); model.predict('a > b'); "
        "print([name for name in sys.modules if name.startswith(('pyspark', 'py4j'))])"
    )
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / "m.json"], text=True) == "[]\n"
