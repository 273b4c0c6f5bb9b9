"""With `user`, a person's rankings count together."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from sklearn.metrics import adjusted_rand_score

import coast_spark as cs
from benchmarks.populations import comparisons
from coast_spark import nightly
from coast_spark.api import transform_by as segment_scores
from coast_spark.formats import arrow_spark
from coast_spark.ingest import people as batches
from tests.oracle import as_pandas, essence


@pytest.mark.long
def test_three_tastes_come_out_of_fifteen_comparisons_each():
    data = comparisons(1500, 15, seed=1).sample(frac=1, random_state=0)
    model = cs.fit(data, user="person")
    people = model.transform(data).groupby("person")
    assert people["group"].nunique().max() == 1 and len(model.groups) == 3
    assert adjusted_rand_score(people["taste"].first(), people["group"].first()) > 0.9
    assert (model.summary()["n_people"], model.summary()["n_rankings"]) == (1500, 22_500)
    assert "22,500 rankings of 12 items by 1,500 people" in str(model)


@pytest.mark.long
def test_one_taste_is_one_group():
    assert [len(cs.fit(comparisons(400, 15, tastes=1, seed=seed), user="person").groups) for seed in range(4)] == [
        1
    ] * 4


def test_a_person_s_probability_of_a_group_is_that_of_all_their_comparisons():
    data = comparisons(100, 4, seed=2)
    model = cs.fit(data, user="person", groups=2, max_leaves=1)
    tastes, worths = (
        model._fitted.groups.tastes,
        model.item_stats().pivot(index="item", columns="group", values="worth"),
    )
    won, lost = (worths.loc[data[side]].to_numpy() for side in ("winner", "loser"))
    joint = pd.DataFrame(np.log(won / (won + lost))).groupby(data["person"]).transform("sum").to_numpy() + np.log(
        tastes.shares
    )
    joint /= model._fitted.groups.temperature.of(np.array(4))
    assert model.transform(data)["group_probability"].to_numpy() == pytest.approx(
        np.exp(joint.max(axis=1) - logsumexp(joint, axis=1))
    )


@pytest.mark.long
def test_engines_batches_and_row_order_change_nothing(spark, monkeypatch):
    data = comparisons(150, 10, seed=3).assign(row=range(1500), weight=lambda rows: 1 + rows["taste"] / 2)
    options = {"user": "person", "groups": 3, "max_leaves": 2}
    model = cs.fit(data, **options)
    expected, shuffled = model.transform(data)["group_probability"].tolist(), data.sample(frac=1, random_state=0)
    monkeypatch.setattr(arrow_spark, "_BATCH_ROWS", 37)
    monkeypatch.setattr(batches, "_ENTRIES", 16)
    for engine in ("local", "spark"):
        other = cs.fit(shuffled, engine=engine, **options)
        assert essence(other) == essence(model) and other.groups["median"].tolist() == model.groups["median"].tolist()
        assert (
            as_pandas(model.transform(shuffled, engine=engine)).sort_values("row")["group_probability"].tolist()
            == expected
        )


@pytest.mark.long
def test_people_within_segments(spark, monkeypatch):
    data = comparisons(60, 8, seed=4).assign(row=range(480), shop=lambda rows: rows["row"] % 2)
    models = cs.fit_by(data, "shop", user="person", groups=2, max_leaves=1)
    expected = cs.transform_by(data, models, "shop")
    assert expected.groupby(["shop", "person"])["group_probability"].nunique().max() == 1
    monkeypatch.setattr(segment_scores, "CARRIED_BYTES", 0)
    scored = as_pandas(cs.transform_by(data, models, "shop", engine="spark")).sort_values("row")
    assert scored["group_probability"].tolist() == expected["group_probability"].tolist()


def test_tasks_in_a_long_table(engine):
    wide = comparisons(80, 6, seed=5).assign(task=lambda rows: rows.groupby("person").cumcount())
    long = wide.melt(["person", "task"], ["winner", "loser"], value_name="item").assign(
        rank=lambda rows: 1 + (rows["variable"] == "loser")
    )
    options = {"user": "person", "groups": 2, "max_leaves": 1, "unranked": "unknown"}
    model = cs.fit(long, layout="long", column=["task", "item", "rank"], engine=engine, **options)
    assert model.groups["median"].tolist() == cs.fit(wide, **options).groups["median"].tolist()
    scored = as_pandas(model.transform(long, engine=engine))
    assert len(scored) == len(long) and scored.groupby("person")["group"].nunique().max() == 1


def repeated(seed, people=80, times=6):
    """Each person gives one ranking several times, so the rows say no more than the people do."""
    return cs.simulate(people, items=5, components=2, phi=0.5, seed=seed, centre_seed=0).loc[
        lambda rows: rows.index.repeat(times)
    ]


@pytest.mark.long
def test_people_are_the_unit_of_a_test():
    def rejected(**options):
        return sum(cs.compare(repeated(2 * at), repeated(2 * at + 1), **options).p_value < 0.05 for at in range(30))

    assert rejected(user="id") <= 4 and rejected() >= 20
    assert (
        cs.compare(comparisons(150, 10, seed=1), comparisons(150, 10, seed=2, taste_seed=9), user="person").p_value
        < 0.001
    )


@pytest.mark.long
def test_people_are_the_unit_of_an_interval():
    def widths(data, **options):
        model = cs.fit(data, max_leaves=2, groups=2, group_method="mixture", **options)
        leaves, stable = model.diagnostics()[:2], model.stability(data, refits=4).segments
        return [*(leaves["weight_high"] - leaves["weight_low"]), *(stable["share_high"] - stable["share_low"])[:2]]

    assert widths(repeated(0, 200), user="id") == pytest.approx(widths(repeated(0, 200, 1)), rel=0.2)


@pytest.mark.long
def test_the_other_uses_of_a_model(tmp_path):
    data = comparisons(120, 10, seed=6)
    cs.fit(data, user="person", groups=3, stability=True).save(tmp_path / "m.json")
    model = cs.load(tmp_path / "m.json")
    assert model.evaluate(data)["choice_log_likelihood"]["tastes"] > -0.5
    assert (
        model.complete(data, top=2)
        .groupby(["person", "winner", "loser"])["next_items"]
        .agg(lambda its: len(set(map(tuple, its))))
        .max()
        == 1
    )
    assert "by 120 people" in model.report(data=data) and model.explain(["item_0", "item_1"]).summary()
    assert (
        model.transform(data.drop(columns="person"))["group_probability"].mean()
        < model.transform(data)["group_probability"].mean()
    )
    with pytest.raises(cs.CoastError, match="'person' is blank"):
        cs.fit(data.assign(person=data["person"].where(data.index > 0)), user="person")

    (tmp_path / "n.toml").write_text(
        f'input = "{tmp_path}/{{date}}.csv"\noutput = "{tmp_path}/out"\n[options]\nuser = "person"'
    )
    for day in (1, 2, 3):
        comparisons(200, 10, seed=day, taste_seed=day // 3).to_csv(tmp_path / f"2026-03-0{day}.csv", index=False)
    assert [nightly.run(tmp_path / "n.toml", f"2026-03-0{day}")["drift"] for day in (1, 2, 3)] == [False, False, True]
