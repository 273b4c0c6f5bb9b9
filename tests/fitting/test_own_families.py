"""Families that a user gathers, and what a night keeps of them and of the totals."""

from pathlib import Path

import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.cli import main
from coast_spark.fitting.own_families import with_inherited_families
from tests.cases import in_process_and_some_on_spark
from tests.nightly.job import Job
from tests.shop import LOG, QUICK, customers, products, till_lines

pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture(scope="module")
def model():
    return cs.fit(till_lines(), groups=3, **LOG, **QUICK)


def test_own_families_lead_have_totals_and_last(model, tmp_path):
    lines = till_lines(seed=1)
    model.with_families({"Cooks <b>": [0, 2]}).save(tmp_path / "model.json")
    own = cs.load(tmp_path / "model.json")
    assert own.families["name"].tolist() == ["Cooks <b>", "other groups"] and own.groups["family"].tolist() == [0, 1, 0]
    assert "gathered into 2 families" in str(own) and "Cooks &lt;b&gt;" in own.report(None, lines).partition("<h2")[0]
    by_group, by_family = (own.totals(lines, "price", of)["total"] for of in ("group", "family"))
    assert by_family.tolist() == pytest.approx([by_group[0] + by_group[2], by_group[1], by_group[3]])
    people = cs.fit(lines, start_from=own).transform(lines, per="person")
    assert ((people["family_name"] == "Cooks <b>") == (people["group"] != 1)).all()
    assert own.with_families(None).families.empty


def test_a_new_group_joins_its_parents_family_or_the_likest():
    lists = cs.simulate(
        900,
        items=list("abcdefghijkl"),
        components=[list("abcdefghijkl"), list("badcefghijkl"), list("lkjihgfedcba")],
        phi=0.1,
    )
    model = cs.fit(lists, groups=3, max_leaves=1)
    near, other, far = model.transform(lists).groupby("component")["group"].median().astype(int)
    gathered = cs.Model(with_inherited_families(model._fitted, {near: 4, far: 7}))
    assert gathered.groups.set_index("id")["family"][[near, other, far]].tolist() == [4, 4, 7]
    earlier = cs.fit(lists, groups=2, max_leaves=1).with_families({"first": [0], "second": [1]})
    updated = cs.fit(lists, start_from=earlier, groups=3)
    before, after = (each.transform(lists, per="person")["family_name"] for each in (earlier, updated))
    assert len(updated.groups) == 3 and (before == after).mean() > 0.98


@pytest.mark.parametrize(
    ("families", "message"),
    [({"a": [0, 7]}, "group 7.*0, 1"), ({"a": [0], "b": [0]}, "in both"), ({"a": []}, "no groups"), ([0], "must map")],
)
def test_families_are_checked(model, families, message):
    with pytest.raises(cs.CoastError, match=message):
        model.with_families(families)


@in_process_and_some_on_spark("refit", ["always", "on_drift"], on_spark=["on_drift"])
@pytest.mark.quick_cases("local-always")
@pytest.mark.not_on_connect
def test_nights_keep_families_rules_and_totals(tmp_path, engine, refit):
    products().to_csv(tmp_path / "products.csv", index=False)
    customers().to_csv(tmp_path / "customers.csv", index=False)
    settings = f"""
        refit = "{refit}"
        totals = ["quantity*price"]
        [options]
        layout = "events"
        column = ["customer", "product", "quantity"]
        item_attributes = "{tmp_path}/products.csv"
        person_attributes = "{tmp_path}/customers.csv"
        roll_up = "category"
        exclude = {{ department = ["FUEL"] }}
        groups = 3
        group_method = "mixture"
        median = "borda"
        max_leaves = 1
    """
    job, records = Job(tmp_path, extra=settings), []
    for day in (1, 2, 3):
        (lines := till_lines(seed=day)).to_parquet(tmp_path / f"in-2026-03-0{day}.parquet")
        records.append(job.run(f"2026-03-0{day}", engine=engine))
        if day == 1:
            assert main(["families", "--model", f"{records[0]['location']}/model.json", "Cooks=0,2"]) == 0
    last = records[-1]["location"]
    model, totals = cs.load(f"{last}/model.json"), pd.read_parquet(f"{last}/totals.parquet")
    assert model.families["name"].tolist() == ["Cooks", "other groups"] and len(model.pair_probabilities()) == 18
    for of, rows in totals.groupby("of"):
        assert rows["total"].tolist() == pytest.approx(model.totals(lines, "quantity*price", of)["total"].tolist())
    history = pd.read_parquet(job.output / "history.parquet").query("of == 'group' and date == '2026-03-03'")
    assert history["total_quantity*price"].tolist() == pytest.approx(totals["total"][:3].tolist())
    page = Path(last, "report.html").read_text()
    assert "quantity*price, run by run" in page and "region is south" in page
    assert job.run("2026-03-03", engine=engine)["run"] == records[-1]["run"]
    customers(100).to_csv(tmp_path / "customers.csv", index=False)
    assert job.run("2026-03-03", engine=engine)["run"] != records[-1]["run"]
