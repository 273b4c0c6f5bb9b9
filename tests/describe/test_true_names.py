"""Names and sentences that a reader who checks them finds true."""

import re

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.describe.names import _singular
from coast_spark.fitting.succession import _into_a_survivor
from coast_spark.groups.mixture.update import Ending

LOG = {"layout": "events", "column": ["user", "item"], "max_leaves": 1, "tree_items": 5, "median": "borda"}


@pytest.fixture(scope="module")
def long_tail():
    """Three tastes of 150 items each, of which a person has six. Half of the first taste also have the item 450."""
    rng = np.random.default_rng(0)
    users = np.repeat(np.arange(1200), 6)
    log = pd.DataFrame({"user": users, "item": 150 * (users % 3) + rng.integers(150, size=len(users))})
    log = pd.concat([log, pd.DataFrame({"user": np.arange(0, 1200, 6), "item": 450})])
    return cs.fit(log, groups=3, **LOG), log


def names_by_taste(model):
    return [
        model.groups["name"][model.predict({150 * taste + item: 1 for item in range(9)})["group"]] for taste in range(3)
    ]


def test_only_an_item_that_a_tenth_have_names_a_group_and_no_two_names_are_equal(long_tail):
    first, *others = names_by_taste(long_tail[0])
    assert first == "fans of item 450" and len(set(others)) == 2
    assert all(name.startswith("no clear favourite") for name in others)


def test_a_long_tail_is_named_by_its_attribute_or_else_by_its_titles(long_tail):
    titles = {item: f"Total War {item}" if 150 <= item < 250 else f"The Game {item}" for item in range(451)}
    titled = long_tail[0].with_labels(titles)
    assert names_by_taste(titled)[1] == 'fans of "Total War" titles'
    brands = pd.DataFrame({"item": range(451), "brands": ["Own"] * 300 + ["National"] * 151})
    assert names_by_taste(titled.with_item_attributes(brands))[2] == "fans of the brand National"


def test_an_automatic_name_gives_way_to_the_same_name_from_the_user(long_tail):
    names = long_tail[0].groups["name"]
    for taken in (1, 2):
        renamed = long_tail[0].named({0: names[taken]}).groups["name"]
        assert renamed[0] == names[taken] and renamed.is_unique


def test_groups_with_one_favourite_differ_by_their_second():
    rng = np.random.default_rng(0)
    shared, *own = (f"A rather long title, number {number}" for number in range(3))
    lists = [[*map(str, 100 * (row % 5) + rng.choice(100, 6, replace=False))] for row in range(1000)]
    for row, ranking in enumerate(lists):
        ranking += [shared, *own[row % 5 : row % 5 + (row % 4 == 0)]] if row % 5 < 2 else []
    names = cs.fit(lists, groups=5, max_leaves=1, tree_items=5, median="borda").groups["name"]
    assert {f"fans of {shared} and {second}" for second in own} <= set(names)


@pytest.mark.parametrize("seed", range(3))
def test_fans_are_a_tenth_of_the_members_and_lead_the_others(seed):
    lists = cs.simulate(900, items=600, components=3, phi=0.7, top=5, seed=seed)
    model = cs.fit(lists, groups=6, max_leaves=1, tree_items=5, median="borda")
    groups = model.transform(lists)["group"]
    named = [
        (row.id, item)
        for row in model.groups.itertuples()
        for item in re.findall(r"(?:fans of|and) (item_\d+)", row.name)
        if row.name.startswith("fans")
    ]
    assert named and model.groups["name"].is_unique
    for group, item in named:
        others, own = lists["ranking"].map(lambda ranking, item=item: item in ranking).groupby(groups == group).mean()
        assert own >= max(0.1, 1.5 * others)


@pytest.mark.parametrize(
    ("name", "noun"),
    [
        ("genres", "genre"),
        ("product_categories", "product category"),
        ("class", "class"),
        ("series", "series"),
        ("status", "status"),
    ],
)
def test_an_attribute_is_named_in_the_singular(name, noun):
    assert _singular(name) == noun


def test_a_difference_in_who_answered_is_no_trait(long_tail):
    model, log = long_tail
    users = log["user"].to_numpy()
    answered = np.where(users % 3 == 0, users % 5 < 4, users % 5 < 1)
    kids = np.where(users // 15 % 3 > 0, "none", "some")  # two thirds, in every taste
    pets = np.where(users % 3 == 1, "cat", "dog")
    page = model.report(None, log.assign(kids=np.where(answered, kids, None), pets=np.where(answered, pets, "")))
    assert "kids is" not in page
    assert "pets is cat for 100%, against 17% of everyone (known for 20% of them)" in page


@pytest.mark.long
def test_tastes_that_no_question_tells_apart_get_groups(real_data):
    lines, products = (
        pd.read_parquet(real_data / "grocery" / f"{name}.parquet") for name in ("transactions", "products")
    )
    lines = lines.merge(products.query("department != 'FUEL'")).dropna(subset="product_category")
    model = cs.fit(lines, layout="events", column=["household_id", "product_category", "sales_value"], median="borda")
    assert (
        "Groups do" in model.summary()["size_reason"] and len(model.groups) > 2 and "like one taste" not in str(model)
    )


def test_a_group_is_not_said_to_be_merged_into_one_that_has_ended():
    endings = {10: Ending(9, "Alike."), 9: Ending(4, "Alike."), 8: Ending(7, "Alike."), 7: Ending(None, "Small.")}
    followed = {key: _into_a_survivor(ending, endings) for key, ending in endings.items()}
    assert {key: ending.into for key, ending in followed.items()} == {10: 4, 9: 4, 8: None, 7: None}
    assert followed[8].evidence == "It first joined group 7, which then ended. Alike."
