"""What segments are called, and who is said to be in them."""

import re

import numpy as np
import pytest

import coast_spark as cs
from benchmarks.populations import with_attributes
from tests.nightly.job import KEPT, NEW, OLD, Job

MENU = ["pancakes", "fruit", "bagel", "granola", "omelette"]


@pytest.fixture(scope="module")
def data():
    return cs.simulate(1500, items=MENU, components=[MENU, MENU[::-1]], shares=[2, 1], phi=0.2)


def test_a_name_says_what_sets_a_segment_apart(data):
    model = cs.fit(data, max_leaves=2)
    assert sorted(model.leaves["name"]) == ["omelette first, pancakes last", "pancakes first, omelette last"]
    lines = str(model).splitlines()
    assert lines[1].startswith('The largest is "pancakes first, omelette last" (leaf ')
    assert lines[2] == "Overall consensus: " + " > ".join(MENU)
    assert cs.fit(data, max_leaves=1).leaves["name"].tolist() == ["everyone"]


@pytest.mark.parametrize("seed", range(5))
def test_every_word_of_a_name_is_true(seed):
    data = cs.simulate(1000, items=list("abcdefg"), components=3, phi=0.7, seed=seed)
    model = cs.fit(data, max_leaves=12)
    leaves = model.transform(data)["leaf"]
    for leaf in model.summary()["leaves"]:
        for item, word in (part.split() for part in leaf["name"].split(", ")):
            places = data["ranking"].map(lambda order, item=item: list(order).index(item))
            rise = places[leaves != leaf["id"]].mean() - places[leaves == leaf["id"]].mean()
            ordinals = {
                "first": 0,
                "second": 1,
                "third": 2,
                "fourth": 3,
                "fifth": 4,
                "sixth": 5,
                "seventh": 6,
                "last": 6,
            }
            assert leaf["median"][ordinals[word]] == item if word in ordinals else (rise > 0) == (word == "higher")


def test_ones_own_names_are_saved_and_survive_pruning(data, tmp_path):
    model = cs.fit(data, max_leaves=3, groups=2)
    kept = next(leaf for leaf in model.summary()["leaves"] if " and " not in leaf["rule"])
    model.named({kept["id"]: "Sweet tooth"}).named({1: "Savoury"}, of="group").save(tmp_path / "m.json")
    again = cs.load(tmp_path / "m.json")
    assert dict(zip(*(again.prune(leaves=2).leaves[key] for key in ("name", "rule"))))["Sweet tooth"] == kept["rule"]
    assert again.groups["name"][1] == "Savoury"
    assert again.named({kept["id"]: None}).leaves.equals(model.leaves)
    assert "Sweet tooth (leaf" in str(cs.compare(data[data["component"] == 0], data, again.prune(leaves=2)))
    with pytest.raises(cs.CoastError, match="no leaf 7"):
        model.named({7: "Nobody"})


@pytest.mark.quick_cases("local")
def test_who_is_in_a_segment_leaves_out_identifiers_and_free_text(data, engine):
    rng, taste = np.random.default_rng(0), data["component"]
    people = data[["ranking"]].assign(
        age=30 + 20 * taste + rng.integers(0, 9, len(data)),
        plan=np.where(taste == 1, "gold", "free"),
        account=rng.permutation(len(data)) + 5000 * taste,
        since=20240101 + 100 * taste + rng.integers(0, 9, len(data)),
        spend=np.where(np.arange(len(data)), 1.0 + rng.random(len(data)), np.inf),
        noise=rng.choice(list("xyz"), len(data)),
        customer_id=taste * 10_000 + np.arange(len(data)),
        contact=[f"u{kind}@example.org" for kind in taste],
        remark=[f"a long remark about breakfast, of kind {kind}" for kind in taste],
        code=[f"k{kind}-{at}" for at, kind in enumerate(taste)],
    )
    html = cs.fit(people[["ranking"]], max_leaves=2).report(data=people, engine=engine)
    sentences = " ".join(re.findall("Among them, (.*?)</p>", html))
    assert "plan is gold for " in sentences and "age averages 3" in sentences
    assert not any(
        word in html
        for word in ("noise is", "customer_id", "example.org", "remark", "code is", "account av", "since av")
    )


@pytest.mark.long
def test_names_follow_their_ids_from_night_to_night(tmp_path):
    job = Job(tmp_path, extra='refit = "always"\n[names]\n"leaf 1" = "From the settings"')
    path = job.run(job.day(1))["location"] + "/model.json"
    first = cs.load(path).named({0: "By hand", 2: "Also by hand"})
    first.save(path)
    job.run(job.day(2, [*KEPT, NEW]))
    third = cs.load(job.run(job.day(3, [OLD, *KEPT]))["location"] + "/model.json")
    before, after = ({leaf["name"]: leaf["median"] for leaf in its.summary()["leaves"]} for its in (first, third))
    assert before == after and set(after) == {"By hand", "From the settings", "Also by hand"}


@pytest.mark.long
def test_nights_of_a_tree_over_attributes(tmp_path):
    job, records = Job(tmp_path, extra='[options]\nsplit_on = ["age", "country", "member"]'), []
    for day in (1, 2, 3, 4):
        rows = with_attributes(2000, day, items=6)
        rows["age"] = rows["age"].astype(float).mask(rows.index < 9)
        rows["member"] = rows["member"] ^ (day == 3)  # the two young segments swap tastes
        rows["country"] = rows["country"].map(ord) if day == 4 else rows["country"]
        rows.to_parquet(tmp_path / f"in-2026-03-0{day}.parquet")
        records.append(job.run(f"2026-03-0{day}"))
    assert [record["refit_reason"] for record in records[:3]] == ["first run", None, "drift"]
    assert records[3]["refitted"]
    young = {"age": [20, 20], "country": ["A", "A"], "member": [True, False]}
    first, third = (cs.load(records[at]["location"] + "/model.json").assign(young)["leaf"].tolist() for at in (0, 2))
    assert first == third


@pytest.mark.parametrize("nothing", [np.nan, None])
@pytest.mark.usefixtures("no_pictures")
@pytest.mark.long
def test_a_night_without_an_attribute_keeps_the_model(tmp_path, nothing, caplog):
    job, reasons = Job(tmp_path, extra='[options]\nsplit_on = ["age", "country", "member"]'), []
    for day in (1, 2, 3):
        rows = with_attributes(1500, day, items=6)
        (rows.assign(age=nothing) if day == 2 else rows).to_parquet(tmp_path / f"in-2026-03-0{day}.parquet")
        reasons.append(job.run(f"2026-03-0{day}")["refit_reason"])
    assert reasons == ["first run", None, None]
    assert "'age' is missing far more often" in caplog.text
