"""`exclude` and `roll_up` give the model that pandas' filter and join would."""

from functools import partial

import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.cli import main
from tests.shop import LOG, QUICK, as_pandas, customers, on, products, till_lines

BY_CATEGORY = {"exclude": {"department": "FUEL"}, "roll_up": "category"}
FIT = {"groups": 3, "group_method": "mixture", **QUICK, "tree_items": None}


def by_hand(lines, table=None):
    kept = lines.merge(products() if table is None else table).query("department != 'FUEL'").dropna(subset="category")
    return kept.assign(product=kept["category"])[list(lines)]


def pairs(model):
    return model.pair_probabilities().sort_index().sort_index(axis=1)


def groups(model, lines):
    return as_pandas(model.transform(lines, per="person")).set_index("customer")["group"].sort_index().to_dict()


@pytest.fixture(scope="module")
def rolled_up():
    return cs.fit(till_lines(), item_attributes=products(), **BY_CATEGORY, **LOG, **FIT)


@pytest.mark.quick_cases("local")
def test_a_roll_up_without_a_department_equals_pandas(engine, request, tmp_path):
    lines, new = till_lines(), till_lines(seed=1)
    model = cs.fit(on(engine, request, lines), item_attributes=products(), **BY_CATEGORY, **LOG, **FIT)
    expected = cs.fit(by_hand(lines), **LOG, **FIT)
    pd.testing.assert_frame_equal(pairs(model), pairs(expected))
    of_customers = lines.dropna().merge(products())
    assert f"Left out {(of_customers['department'] == 'FUEL').sum()} rows whose item is excluded" in str(model.notices)
    assert f"{of_customers['category'].isna().sum()} rows whose item has no 'category'" in str(model.notices)
    model.save(tmp_path / "model.json")
    assert groups(cs.load(tmp_path / "model.json"), on(engine, request, new)) == groups(expected, by_hand(new))


@pytest.mark.quick_cases("local")
def test_excluded_items_are_as_if_never_there(engine, request):
    lines = till_lines()
    model = cs.fit(on(engine, request, lines), exclude=["p0", "p90"], **LOG, **FIT)
    pd.testing.assert_frame_equal(
        pairs(model), pairs(cs.fit(lines.query("product not in ('p0', 'p90')"), **LOG, **FIT))
    )
    assert model.transform(lines, per="person")["unknown_items"].sum() == 0


def test_lists_close_up_and_an_item_with_several_values_counts_for_each():
    lists = [["a", "x", "b", "c"], ["x", "c", "b", "a"], ["b", "a", "x", "c"]]
    without = [[item for item in ranking if item != "x"] for ranking in lists]
    pd.testing.assert_frame_equal(pairs(cs.fit(lists, exclude="x", max_leaves=1)), pairs(cs.fit(without, max_leaves=1)))
    log = pd.DataFrame({"customer": [1, 1, 2, 2], "product": list("abab"), "quantity": [1, 2, 5, 1]})
    genres = pd.DataFrame({"product": list("ab"), "genres": ["noir|drama", "drama|war"]})
    found = pairs(cs.fit(log, item_attributes=genres, roll_up="genres", max_leaves=1, **LOG))
    assert found.loc["drama", ["noir", "war"]].tolist() == [1, 1] and found.loc["noir", "war"] == 0.5


def test_a_newer_table_brings_new_products_and_an_update_keeps_the_rules(rolled_up):
    lines = till_lines(seed=2)
    renamed = lines.assign(product="new " + lines["product"])
    newer = products().assign(product="new " + products()["product"])
    assert groups(rolled_up.with_item_attributes(newer), renamed) == groups(rolled_up, lines)
    assert rolled_up.predict({"p1": 2, "p90": 9, "new p1": 1})["unknown_items"] == 1
    expected = pairs(cs.fit(by_hand(lines), **LOG, **FIT))
    pd.testing.assert_frame_equal(pairs(cs.fit(lines, start_from=rolled_up)), expected)
    pd.testing.assert_frame_equal(pairs(cs.fit(renamed, start_from=rolled_up, item_attributes=newer)), expected)


@pytest.mark.parametrize(
    ("options", "meant"),
    [
        ({"exclude": {"department": "FEUL"}}, "FUEL"),
        ({"exclude": {"departmnet": "FUEL"}}, "department"),
        ({"roll_up": "categry"}, "category"),
        ({"exclude": ["pp90"]}, "p90"),
    ],
)
def test_a_misspelling_is_an_error_that_suggests(options, meant):
    with pytest.raises(cs.CoastError, match=f"Did you mean '{meant}'"):
        cs.fit(till_lines(), item_attributes=products(), **options, **LOG, **FIT)


def test_the_command_rolls_up_by_columns_of_the_log(rolled_up, tmp_path):
    till_lines().merge(products(), how="left").to_csv(tmp_path / "lines.csv", index=False)
    flags = "--layout events --column customer,product,quantity --exclude department=FUEL --roll-up category"
    assert main(["fit", str(tmp_path / "lines.csv"), "--model", str(tmp_path / "m.json"), *flags.split()]) == 0
    pd.testing.assert_frame_equal(pairs(cs.load(tmp_path / "m.json")), pairs(rolled_up))


@pytest.mark.quick_cases("local")
def test_models_by_key_and_comparisons_keep_to_the_rules(engine, request):
    lines = pd.concat([till_lines(seed).assign(store=seed) for seed in (0, 1)], ignore_index=True)
    options = {"max_leaves": 3, "median": "borda", "split_on": ["age"], **LOG}
    people = {"person_attributes": customers()}
    models = cs.fit_by(
        on(engine, request, lines), "store", item_attributes=products(), **BY_CATEGORY, **people, **options
    )
    plain = by_hand(lines).merge(customers(), how="left")
    found = as_pandas(cs.transform_by(on(engine, request, lines), models, "store", per="person", **people))
    expected = cs.transform_by(plain, cs.fit_by(plain, "store", **options), "store", per="person")
    found, expected = (each.sort_values(["store", "customer"])["distance"].tolist() for each in (found, expected))
    assert found == pytest.approx(expected)
    sides = till_lines(0), till_lines(1)
    compared = cs.compare(*sides, item_attributes=products(), **BY_CATEGORY, **LOG)
    assert compared.p_value == pytest.approx(cs.compare(*map(by_hand, sides), **LOG).p_value)


def test_every_call_checks_the_excluded_items():
    lines = till_lines().assign(store=1)
    for call in (partial(cs.fit_by, lines, "store"), partial(cs.compare, lines, lines)):
        with pytest.raises(cs.CoastError, match="Did you mean 'p90'"):
            call(exclude=["pp90"], **LOG)
    with pytest.raises(cs.CoastError, match="exclude={'category': 'petrol'}"):
        cs.fit(lines, item_attributes=products(), roll_up="category", exclude=["petrol"], **LOG)


def test_a_column_that_differs_among_an_items_rows_is_pointed_out(caplog):
    lines = till_lines().assign(kind=["gift"] + ["sale"] * 2999)
    cs.fit(lines, exclude={"kind": "gift"}, **LOG, **FIT)
    assert f"several values for 1 item, such as {lines['product'][0]!r}" in caplog.text
