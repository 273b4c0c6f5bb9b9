"""Shops' and players' exports: read on evidence, or else asked about by the columns' roles."""

import json
import shlex
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.cli import main
from tests.detect.test_exports import is_right

FOLDER = Path(__file__).parents[1] / "fixtures" / "orders"
CASES = json.loads((FOLDER / "expected.json").read_text())
ASKED = {
    *("basket_lines.csv", "basket_true_false.csv", "customer_summary.csv", "loans_no_borrower.csv"),
    *("own_bookshelf.csv", "shop_export_status.csv", "shop_export_zeros.csv", "till_lines_with_extras.tsv"),
    "triples_large_ids.txt",
}


@pytest.mark.parametrize("name", CASES)
def test_each_file_is_read_rightly_or_asked_about(name):
    case, path = CASES[name], FOLDER / name
    if "items" in case:
        assert is_right(cs.fit(path, max_leaves=1, **case["options"]), case)
    if name in ASKED:
        with pytest.raises(cs.CoastError):
            cs.fit(path)
        assert case.get("never_offer") not in list(cs.inspect(path).rankings["options"])
    elif not case.get("needs_options"):
        assert is_right(cs.fit(path, max_leaves=1), case)


def till_lines(seed):
    """Receipts of a few lines each, with a customer, a shop, a day and a price."""
    rng = np.random.default_rng(seed)
    receipt = np.sort(rng.integers(120, size=450))
    item = np.minimum(rng.zipf(1.2, len(receipt)), rng.integers(30, 60, len(receipt)))
    return pd.DataFrame(
        {
            "receipt": 5000 + receipt,
            "day": (pd.Timestamp("2026-03-01") + pd.to_timedelta(receipt // 20, unit="D")).strftime("%d.%m.%Y"),
            "shop": np.array(["north", "south"])[receipt % 2],
            "person": 700 + rng.integers(60, size=120)[receipt],
            "item": 90_000 + 7 * item,
            "amount": rng.geometric(0.6, len(receipt)),
            "price": 0.49 + item / 4,
        }
    )


def command_in(refusal):
    return shlex.split(str(refusal.value).partition("To take the first: coast ")[2].splitlines()[0])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("header", [["Kuitti", "Päivä", "Myymälä", "Asiakas", "Tuote", "Määrä", "Hinta"], False])
def test_a_log_in_any_language_is_asked_about_with_a_command_that_works(seed, header, tmp_path):
    lines, path = till_lines(seed), tmp_path / "till lines.csv"
    lines.to_csv(path, header=header, index=False)
    with pytest.raises(
        cs.CoastError, match="which column is the person, which the item, and which the amount"
    ) as error:
        cs.fit(path)
    assert main([*command_in(error), "--max-leaves", "1", "--model", str(tmp_path / "m.json")]) == 0
    expected = cs.fit(lines, layout="events", column=["person", "item", "amount"], max_leaves=1)
    assert cs.load(tmp_path / "m.json")._fitted.fingerprint == expected._fitted.fingerprint


@pytest.mark.parametrize(
    "names", [["Kundennummer", "Artikel-Nr", "Menge"], ["Código do Cliente", "PRODUTO", "Quantidade"]]
)
def test_names_in_other_languages(names):
    (found,) = cs.inspect(till_lines(0)[["person", "item", "amount"]].set_axis(names, axis=1)).summary()["rankings"]
    assert (found["columns"], found["is_read"]) == (names, True)


def test_a_receipt_does_not_stand_for_a_person_whom_another_column_may_name():
    lines = till_lines(0)[["receipt", "person", "item"]].rename(columns={"person": "Asiakas"})
    assert [options["column"][0] for options in cs.inspect(lines).rankings["options"]] == ["Asiakas", "receipt"]


def test_two_ids_and_a_sum_of_money_are_not_three_items():
    rng = np.random.default_rng(0)
    lines = pd.DataFrame({"a": rng.integers(40, size=400), "b": rng.integers(40, size=400), "c": 40 * rng.random(400)})
    with pytest.raises(cs.CoastError, match="--layout events --column a,b,c"):
        cs.fit(lines)


def test_later_repeats_show_that_a_long_table_is_a_log():
    first = pd.DataFrame({"who": np.repeat(range(100), 6), "what": list("abcdef") * 100, "paid": np.arange(600) / 7})
    assert cs.fit(first, max_leaves=1)._fitted.spec.layout.name == "long"
    with pytest.raises(cs.CoastError, match="several rows of one 'what', as in a log. .* combine='sum'"):
        cs.fit(pd.concat([first, first]))


def test_pandas_index_in_a_parquet_file_is_no_amount(tmp_path):
    till_lines(0)[["person", "item"]].sample(frac=0.9, random_state=0).to_parquet(tmp_path / "log.parquet")
    assert cs.fit(tmp_path / "log.parquet", max_leaves=1)._fitted.spec.columns == ("person", "item")


def test_several_currencies_are_told():
    log = {"customer": [1, 1, 2], "product": list("aba"), "amount": ["$2.39", "€3.00", "$1.00"]}
    assert "The amounts are in '$', '€'" in " ".join(cs.fit(log).notices)


def test_archives_and_old_workbooks_say_what_to_do(tmp_path):
    with zipfile.ZipFile(tmp_path / "sales.zip", "w") as archive:
        archive.writestr("sales.csv", "customer,product\n1,a\n")
    (tmp_path / "sales.xls").write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(100))
    for name, advice in (("sales.zip", "archive of 'sales.csv'. Unpack it"), ("sales.xls", "Save it as .xlsx or CSV")):
        with pytest.raises(cs.CoastError, match=advice):
            cs.fit(tmp_path / name)


def plain_log(rows=600):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"user_id": np.sort(rng.integers(40, size=rows)), "product_id": rng.integers(100, 190, rows)})


def test_a_log_is_offered_beside_a_question_about_its_other_columns():
    log, rng = plain_log(), np.random.default_rng(1)
    log = log.assign(**{f"order_{name}": rng.integers(7, size=len(log)) for name in ("number", "dow", "slot")})
    with pytest.raises(cs.CoastError, match=r"The likeliest:\n.*column=\['user_id', 'product_id'\]"):
        cs.fit(log)


def test_the_columns_of_a_basket_are_not_offered_as_a_person_and_an_item(tmp_path):
    rng, items = np.random.default_rng(0), np.array([f"food {letter}" for letter in "abcdefghijklmnop"])
    lines = [",".join(items[np.sort(rng.choice(16, rng.integers(2, 7), replace=False))]) for _ in range(400)]
    (tmp_path / "baskets.csv").write_text("\n".join(lines))
    with pytest.raises(cs.CoastError, match="--layout baskets") as refusal:
        cs.fit(tmp_path / "baskets.csv")
    assert "--layout events" not in str(refusal.value)


def test_few_plays_are_not_taken_for_ranks():
    rows = [(user, (user + step) % 9, 1 + (step == 2)) for user in range(30) for step in range(3)]
    model = cs.fit(pd.DataFrame(rows, columns=["user_id", "item_id", "plays"]), max_leaves=1)
    assert "by their total 'plays'" in model.notices[0]


@pytest.mark.quick_cases("local")
def test_one_id_with_many_of_the_rows_is_pointed_out(engine):
    log = plain_log()
    log["user_id"] = np.where(np.arange(len(log)) % 2, log["user_id"] + 1, 0)
    options = {"max_leaves": 1, "median": "borda", "engine": engine}
    assert any("One 'user_id', '0', has 50% of the rows" in notice for notice in cs.fit(log, **options).notices)
    assert not any("One 'user_id'" in notice for notice in cs.fit(log, missing=[0], **options).notices)


def test_a_price_with_a_point_before_three_digits_needs_its_decimal_mark():
    log = pd.DataFrame({"user": np.repeat(range(10), 2), "item": ["sofa", "chair"] * 10})
    options = {"layout": "events", "column": ["user", "item", "spent"], "max_leaves": 1}
    with pytest.raises(cs.CoastError, match="a thousands point"):
        cs.fit(log.assign(spent=["1.200 €", "900 €"] * 10), **options)
    for chair, first in (("900,50 €", "sofa"), ("900.50 €", "chair")):
        assert cs.fit(log.assign(spent=["1.200 €", chair] * 10), **options).leaves["median"][0][0] == first
