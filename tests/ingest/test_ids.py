"""Ids that change type, lose digits or stand for nobody."""

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.data.items import Items
from tests.cases import on_the_other_sparks
from tests.oracle import as_pandas

RNG = np.random.default_rng(0)
LOG = pd.DataFrame({"customer": RNG.integers(30, size=300), "product": RNG.integers(6, size=300)})
PLAIN = {"max_leaves": 1}


def fingerprint(data, **options):
    return cs.fit(data, **PLAIN, **options)._fitted.fingerprint


@pytest.mark.parametrize("column", ["customer", "product"])
@on_the_other_sparks
def test_ids_that_lost_digits_are_refused(column, engine):
    log = LOG.assign(**{column: (LOG[column] + 1_234_567_890_123_456_789).astype(float)})
    with pytest.raises(cs.CoastError, match=rf"in '{column}', 1.234568E\+18 is a number that has lost digits"):
        cs.fit(log, engine=engine, on_invalid="skip")


def test_rounded_items_are_refused_in_any_layout():
    with pytest.raises(cs.CoastError, match=r"the item 4.00638E\+12 is a number that has lost digits"):
        cs.fit({"ranking": ["4.00638E+12 > 5", "5 > 4.00638E+12"]})
    with pytest.raises(cs.CoastError, match="lost digits"):
        cs.fit([["a", "b"], ["b", "a"]]).predict(["a", "1.2345678901234568e+18"])


def test_large_integers_beside_a_float_in_json_stay_whole(tmp_path):
    lines = [f'{{"customer": {2**60 + row}, "product": {row % 2}}}' for row in (0, 1, 2, 2)]
    (tmp_path / "log.jsonl").write_text("\n".join([*lines, '{"customer": 7.0, "product": 1}']))
    assert cs.fit(tmp_path / "log.jsonl").summary()["n_rankings"] == 4


@pytest.mark.parametrize("kind", [int, float, str])
@on_the_other_sparks
def test_guests_who_share_an_id(kind, engine):
    log = LOG.astype({"customer": kind})
    model = cs.fit(log, missing=[0], engine=engine, **PLAIN)
    assert model._fitted.fingerprint == fingerprint(LOG[LOG["customer"] > 0])
    assert f"Left out {sum(LOG['customer'] == 0)} rows with no 'customer'" in " ".join(model.notices)
    assert as_pandas(model.transform(log, engine=engine))["leaf"].isna().sum() == sum(LOG["customer"] == 0)


def test_a_code_for_no_rating_is_still_an_id_in_a_long_table():
    ratings = pd.DataFrame({"user": [0, 0, 1, 1], "item": list("abab"), "rating": [5, 0, 2, 4]})
    assert cs.fit(ratings, missing=[0]).summary()["n_rankings"] == 2


def test_codes_that_differ_in_their_zeros_are_different_items():
    log = LOG.assign(product=np.array(["91.0", "91.00", "91.1", "91.10", "a", "b"])[LOG["product"]])
    assert len(cs.fit(log, **PLAIN).summary()["items"]) == 6
    notices = cs.fit(log.replace({"91.00": "91"}), **PLAIN).notices
    assert [line for line in notices if "spellings" in line and "match_case" not in line]


def test_a_model_of_integers_knows_them_with_any_zeros():
    model = cs.fit(LOG, max_leaves=2)
    written = LOG.assign(product=LOG["product"].map("{:.2f}".format))
    assert model.transform(written)["distance"].equals(model.transform(LOG)["distance"])


def test_a_stored_model_may_have_one_number_in_two_spellings():
    items = Items(("4006381333082", "4.006381333082e+12", "tea"))
    assert len(items.index) == 3 and items.find(4006381333082.0) == 0


@on_the_other_sparks
def test_an_item_of_white_space_is_only_its_own_row(engine):
    junk = pd.DataFrame({"customer": [1, 2, 3, 4], "product": ["\t", "\u00a0", "\tNULL", "\u200b"]})
    model = cs.fit(pd.concat([LOG.astype({"product": str}), junk]), on_invalid="skip", engine=engine, **PLAIN)
    assert (model._fitted.fingerprint, model.summary()["rows_set_aside"]) == (fingerprint(LOG), 4)


@pytest.mark.long
def test_a_collation_does_not_mix_people(spark):
    if spark.version < "4":
        pytest.skip("collations came with Spark 4")
    log = LOG.assign(customer=[f"{'uU'[each % 2]}{each // 2}" for each in LOG["customer"]])
    frame = spark.createDataFrame(log).selectExpr("collate(customer, 'UTF8_LCASE') AS customer", "product")
    model = cs.fit(frame, max_leaves=2)
    assert model._fitted.fingerprint == fingerprint(log)
    for per in ("row", "person"):
        found, expected = (as_pandas(model.transform(data, per=per)) for data in (frame, log))
        assert set(zip(found["customer"], found["distance"])) == set(zip(expected["customer"], expected["distance"]))


@on_the_other_sparks
def test_scoring_skips_even_every_row(engine):
    model, bad = cs.fit(LOG.assign(quantity=1), **PLAIN), pd.DataFrame({"customer": [1], "product": 2, "quantity": "x"})
    scored = as_pandas(model.transform(bad, on_invalid="skip", engine=engine))
    assert scored["leaf"].isna().all() and scored["invalid_reason"][0].startswith("in 'quantity', 'x' is not a number")
    with pytest.raises(cs.CoastError, match="No valid ranking is left, so mend them.$"):
        model.evaluate(bad, on_invalid="skip", engine=engine)


@on_the_other_sparks
def test_a_column_is_numbers_only_if_all_its_rows_are(engine, caplog):
    people = cs.simulate(6000, items=3).assign(size=["1"] * 5990 + ["5+"] * 10, age=[""] * 5500 + ["30", "50"] * 250)
    model = cs.fit(people, **PLAIN)
    profile = model.profile(people, ["size", "age"], engine=engine).set_index(["column", "value"])["everyone"]
    expected = {("age", "(mean)"): 40, ("size", "1"): 5990 / 6000, ("size", "5+"): 10 / 6000}
    assert profile.to_dict() == pytest.approx(expected)
    assert "'size' has '5+' among its numbers" in caplog.text
    assert cs.fit(people, split_on=["age"], engine=engine, **PLAIN)._fitted.spec.attributes[0].kind == "number"
