"""A night against its reference."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from benchmarks import comparisons
from coast_spark.detect.load import load
from coast_spark.model import file
from coast_spark.nightly import reference
from coast_spark.nightly.drift import Reference, measure_drift
from coast_spark.nightly.item_changes import SCHEMA
from coast_spark.runtime.options import FitOptions, read_options
from tests.oracle import assert_close


def reference_of(data, split_on=None, **options):
    with load(data, read_options({"layout": "orders"} | options), split_on=split_on, identified=True) as population:
        return Reference.of(population)


def drift(before, after, model, split_on=None, **options):
    """The drift from `before` to `after`, with the reference saved and opened on the way."""
    stored = json.loads(json.dumps(reference_of(before, split_on, **options).record(), allow_nan=False))
    with load(after, read_options({"layout": "orders"} | options), split_on=split_on, identified=True) as today:
        return measure_drift(Reference.from_record(stored), today, model._fitted, FitOptions(), 0.001, 0.02)


@pytest.fixture(scope="module")
def shop():
    """Two nights of other people, the second night's tastes, and a model of the first."""
    rng = np.random.default_rng(0)
    tastes = [comparisons.tastes_of(3000, rng) for _ in range(2)]
    a, b = (comparisons.top_tens(each, rng) for each in tastes)
    return (
        a,
        b.assign(person=b["person"] + 3000),
        tastes[1],
        cs.fit(a, layout="orders", groups=3, tree_items=20, labels={0: "Tea"}),
    )


def pushed(lists, item, where):
    return lists.assign(
        ranking=[[*row[:-1], item] if on and item not in row else row for row, on in zip(lists["ranking"], where)]
    )


def test_a_quiet_night_is_no_drift_though_rare_items_come_and_go(shop):
    a, b, _, model = shop
    found = drift(a, b, model)
    assert set(b["ranking"].explode()) - set(a["ranking"].explode())
    assert not found.drifted and not found.surges
    unchanged = drift(a, a, model).item_changes
    assert len(found.item_changes) <= 1 and not len(unchanged) and unchanged.schema == SCHEMA


def test_a_new_item_surges_as_compare_finds(shop):
    a, b, _, model = shop
    b = pushed(b, "new", np.arange(3000) % 5 == 0).assign(
        ranking=lambda b: [list(map(str, row)) for row in b["ranking"]]
    )
    found = drift(a, b, model)
    (surge,) = found.surges
    assert found.drifted and found.effect == pytest.approx(0.2) and surge == found.item_changes.to_pylist()[0]
    assert list(surge.values())[:7] == ["everyone", None, "new", None, "share of lists", 0, 0.2]
    theirs = cs.compare(a, b, layout="orders", tree_items=20).summary()
    assert_close(
        *([each[key] for key in ("listed_p_value", "order_effect", "changed")] for each in (found.comparison, theirs))
    )


def test_a_rise_within_one_group_is_put_there(shop):
    a, b, tastes, model = shop
    b = pushed(b, 1999, (tastes == 1) & (np.arange(3000) % 4 == 0))
    rows = drift(a, b, model).item_changes.to_pandas().query("of == 'group' and item == '1999' and after > 0.1")
    groups = model.transform(b)["group"]
    assert rows["segment"].tolist() == [groups[tastes == 1].mode()[0]]
    assert rows["after"].item() == pytest.approx(
        b["ranking"][groups == rows["segment"].item()].map(lambda row: 1999 in row).mean()
    )


def test_a_fall_is_labelled_and_is_no_surge(shop):
    a, b, _, model = shop
    found = drift(a, b.assign(ranking=[[item for item in row if item] for row in b["ranking"]]), model)
    assert found.drifted and not found.surges
    assert found.item_changes.select(["item", "label", "after"]).to_pylist()[0] == {
        "item": "0",
        "label": "Tea",
        "after": 0,
    }


def test_reversed_lists_are_drift(shop):
    a, b, _, model = shop
    assert drift(a, b.assign(ranking=[row[::-1] for row in b["ranking"]]), model).drifted


def test_items_near_the_cut_are_no_surge(shop):
    a, b, _, model = shop
    assert not drift(a, b, model, max_items=60).drifted
    assert drift(a, pushed(b, 5000, np.arange(3000) % 3 == 0), model, max_items=60).surges[0]["item"] == "5000"


def test_ids_show_a_change_that_independent_sides_would_hide(shop):
    a, b, _, model = shop
    after = pd.concat([pushed(a, 7, np.arange(3000) % 30 == 0)[50:], b[:100]])
    assert drift(a, after, model).comparison["p_value"] > 0.05
    assert drift(a, after, model, user="person").comparison["p_value"] < 1e-6


def test_both_engines_draw_the_same_sample(shop, engine, monkeypatch):
    monkeypatch.setattr(reference, "MOST_ROWS", 500)
    ours, local = (reference_of(shop[0], user="person", engine=each) for each in (engine, "local"))
    assert 400 < len(ours.rankings) < 600 and ours.is_sample and set(ours.rankings.ids) == set(local.rankings.ids)
    assert set(ours.rankings.ids) > set(reference_of(pd.concat(shop[:2]), user="person").rankings.ids) - set(
        reference_of(shop[1], user="person").rankings.ids
    )


@pytest.mark.long
def test_the_effect_is_not_the_noise_of_a_sample(monkeypatch):
    monkeypatch.setattr(reference, "MOST_ROWS", 3000)
    a, b, c = (
        cs.simulate(9000, items=30, components=2, phi=0.9, shares=shares, seed=seed, centre_seed=0, layout="ranks")
        for seed, shares in enumerate([[1, 1], [1, 1], [7, 3]])
    )
    model = cs.fit(a, layout="ranks", max_leaves=2, median="borda")
    quiet, moved = (drift(a, after, model, layout="ranks") for after in (b, c))
    assert quiet.effect < 0.025 < quiet.comparison["pair_effect"] and quiet.comparison["n_rankings"] == [9000, 9000]
    truth = cs.compare(a, c, model, layout="ranks").summary()["pair_effect"]
    assert moved.drifted and moved.effect == pytest.approx(truth, abs=0.04)
    row = moved.item_changes.to_pylist()[0]
    assert row["measure"] == "mean place" and not moved.surges
    assert row["after"] == pytest.approx(
        np.stack(c["ranking"])[:, int(row["item"])].mean() + 1 - np.min(c["ranking"][0]), abs=0.5
    )


def test_tastes_that_swap_between_attributes_are_drift():
    a, b = (cs.simulate(600, items=6, components=2, phi=0.2, seed=seed, centre_seed=0) for seed in (0, 1))
    a, b = a.assign(age=a["component"].mask(a["id"] < 9)), b.assign(age=b["component"])
    model, options = cs.fit(a, split_on=["age"], column="ranking"), {"split_on": ["age"], "column": "ranking"}
    assert not drift(a, b, model, **options).drifted
    assert drift(a, b.assign(age=1 - b["age"]), model, **options).drifted
    assert not drift(a, b, model, column="ranking").drifted  # the model cannot place these rows


def test_what_was_shown_is_no_drift():
    a, b = comparisons.same_voters(np.random.default_rng(0), shown=0.7)
    a["ranking"] = [np.where(np.arange(10) == 3, np.nan, row) for row in a["ranking"]]
    options = {"layout": "ranks", "column": "ranking", "unranked": "unknown", "user": "person", "weight": "survey"}
    found = drift(a, b, cs.fit(a, max_leaves=2, groups=1, **options), **options)
    assert not found.drifted and found.item_changes["item"][0].as_py() == "3"


def test_too_few_or_unrelated_rankings_are_not_tested(shop):
    a, b, _, model = shop
    assert not reference_of(a[:9]).is_enough
    assert drift(a[:9], b, model) is drift(a, b[:9], model) is drift(a, [["x", "y"]] * 50, model) is None


@pytest.mark.parametrize("damage", [None, "", "AAAA", 7, ["a", "a"]])
def test_a_damaged_reference_is_refused(damage):
    record = reference_of(cs.simulate(20, items=4), user="id").record()
    for key in ("names", "ranked", "rows", "lengths", "items", "places", "weights", "sizes", "id_hashes"):
        with pytest.raises((ValueError, LookupError)):
            Reference.from_record(record | {key: damage})


def test_a_reference_of_state_version_1_opens():
    folder = Path(__file__).parents[1] / "fixtures" / "nightly-v2"
    state = json.loads(next(folder.glob("models/*/state.json")).read_text())
    fitted = file.loads(state["model"], "the model")
    old = Reference.from_state_1(state["reference"], fitted)
    rows = pd.read_parquet(next(folder.glob("runs/*/assignments.parquet")))
    with load(rows, read_options({}), fitted.spec) as same:
        found = measure_drift(Reference.from_record(old.record()), same, fitted, FitOptions(), 0.001, 0.02)
    assert not old.is_sample and not found.drifted and found.comparison["pair_effect"] < 1e-9


@pytest.mark.long
def test_an_unchanging_log_raises_no_alert():
    nights = comparisons.quiet_nights(30, identified=True, people=700)
    assert not any(night.drifted for night in nights)
    assert sum(len(night.item_changes) > 0 for night in nights) <= 4
