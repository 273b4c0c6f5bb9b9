"""What each segment is worth, and who is in it by a table of people, beside pandas."""

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.cli import main
from tests.shop import LOG, QUICK, customers, on, till_lines


@pytest.fixture(scope="module")
def model():
    return cs.fit(till_lines(), groups=3, **LOG, **QUICK)


def with_groups(model, lines):
    return lines.merge(model.transform(lines, per="person")[["customer", "group"]], how="left")


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.quick_cases("local-False", "local-True")
def test_totals_equal_pandas_and_add_up(model, engine, request, as_text):
    lines = till_lines(seed=1)
    lines.loc[:9, "price"] = np.nan
    given = lines.assign(price=lines["price"].map("${:.2f}".format, na_action="ignore")) if as_text else lines
    totals = model.totals(on(engine, request, given), ["quantity*price", "quantity"])
    assert list(totals) == ["group", "name", "column", "total", "share", "per_person"]
    lines = with_groups(model, lines).assign(**{"quantity*price": lines["quantity"] * lines["price"]})
    for column, rows in totals.groupby("column"):
        expected = lines.groupby("group", dropna=False)[column].sum()
        assert rows["total"].tolist() == pytest.approx(expected.tolist()) and rows["group"].isna().sum() == 1
        assert rows["share"].tolist() == pytest.approx((expected / lines[column].sum()).tolist())
        people = lines.groupby("group")["customer"].nunique()
        assert rows["per_person"][:3].tolist() == pytest.approx((expected.iloc[:3] / people.to_numpy()).tolist())


def test_totals_keep_to_the_dates_and_take_a_row_for_each_person(model):
    lines = till_lines().assign(day=np.where(np.arange(3000) % 2, "2026-01-01", "2026-02-01"))
    totals = model.totals(lines, "price", time="day", since="2026-01-15")
    assert totals["total"].sum() == pytest.approx(lines["price"][::2].sum())
    survey = cs.simulate(300, items=5, components=2).assign(spend=np.arange(300.0))
    tree = cs.fit(survey, max_leaves=2)
    expected = tree.transform(survey).groupby("leaf")["spend"].mean()
    assert tree.totals(survey, "spend")["per_person"].tolist() == pytest.approx(expected.tolist())


def test_a_total_names_what_it_cannot_read(model, caplog):
    lines = till_lines().astype({"price": str})
    lines.loc[7, "price"] = "free"
    with pytest.raises(cs.CoastError, match="'price' at row 8: 'free'"):
        model.totals(lines, "price")
    total = model.totals(lines, "price", on_invalid="skip")["total"].sum()
    assert total == pytest.approx(lines["price"].drop(7).astype(float).sum()) and "leave out 1 cell" in caplog.text
    with pytest.raises(cs.CoastError, match="decimal"):
        model.totals(lines.assign(price="1,125"), "price")
    with pytest.raises(cs.CoastError, match="Did you mean 'price'"):
        model.totals(lines, "quantity*prise")


def test_the_report_has_a_logs_amount_unasked(model):
    lines = till_lines()
    assert f"and of {lines['quantity'].sum():,} in quantity" in model.report(None, lines)
    sales = (lines["quantity"] * lines["price"]).sum()
    assert f"and of {sales:,.0f} in quantity*price" in model.report(None, lines, totals="quantity*price")
    assert 'class="worth"' not in model.report(None, lines, totals=[])


@pytest.mark.quick_cases("local")
def test_a_table_of_people_describes_the_segments(model, engine, request, caplog):
    lines = till_lines()
    given = {"person_attributes": on(engine, request, customers())}
    profile = model.profile(on(engine, request, lines), ["age", "region"], of="group", **given)
    people = model.transform(lines, per="person").merge(customers(), how="left")
    ages, regions = (profile[profile["column"] == name] for name in ("age", "region"))
    assert ages["here"].tolist() == pytest.approx(people.groupby("group")["age"].mean().tolist())
    shares = people.fillna({"region": "(missing)"}).groupby("group")["region"].value_counts(normalize=True)
    assert regions.set_index(["group", "value"])["here"].to_dict() == pytest.approx(shares.to_dict())
    assert "lacks 40 of the 240 people" in caplog.text
    assert "region is south for 100%" in model.report(None, on(engine, request, lines), **given)


def test_a_table_of_people_is_checked(model):
    lines = till_lines()
    with pytest.raises(cs.CoastError, match="several rows for the 'customer' '5'"):
        model.profile(lines, "age", person_attributes=pd.concat([customers(), customers()[5:6]]))
    with pytest.raises(cs.CoastError, match="Did you mean 'region'"):
        model.profile(lines, "regoin", person_attributes=customers())
    with pytest.raises(cs.CoastError, match="has none of"):
        model.profile(lines, "age", person_attributes=customers().assign(customer=lambda each: each["customer"] + 999))


@pytest.mark.quick_cases("local")
def test_a_tree_splits_on_a_table_of_people(engine, request):
    lines, options = till_lines(), {"split_on": ["age", "region"], "max_leaves": 3, "median": "borda", **LOG}
    joined = lines.merge(customers(), how="left")
    model = cs.fit(on(engine, request, lines), person_attributes=customers(), **options)
    pd.testing.assert_frame_equal(
        model.leaves[["rule", "weight"]], cs.fit(joined, **options).leaves[["rule", "weight"]]
    )
    leaves = model.transform(lines, per="person", person_attributes=customers())["leaf"]
    assert leaves.tolist() == model.transform(joined, per="person")["leaf"].tolist()


def test_the_command_prints_and_writes_totals(model, tmp_path, capsys):
    till_lines().to_csv(tmp_path / "lines.csv", index=False)
    model.save(tmp_path / "model.json")
    command = ["totals", str(tmp_path / "lines.csv"), "--model", str(tmp_path / "model.json"), "--on", "quantity*price"]
    expected = model.totals(till_lines(), "quantity*price")["total"]
    assert main(command) == 0 and f"{expected[0]:,.2f}" in capsys.readouterr().out
    for _ in range(2):
        assert main([*command, "--output", str(tmp_path / "totals.csv")]) == 0
    assert pd.read_csv(tmp_path / "totals.csv")["total"].tolist() == pytest.approx(expected.tolist())
