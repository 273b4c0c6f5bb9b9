"""The tree over people's attributes."""

import itertools
import json
import sqlite3

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeRegressor

import coast_spark as cs
from benchmarks.attributes import NAMES
from benchmarks.populations import with_attributes
from coast_spark.cli import main
from coast_spark.data import sample
from coast_spark.formats.arrow_spark import to_spark
from coast_spark.formats.memory import from_memory
from coast_spark.model.file import dumps
from coast_spark.tree.attributes import histograms
from tests import oracle
from tests.cases import long_but_the_last

RULES = [
    "age < 40 and member is true",
    "age < 40 and member is not true",
    "age >= 40 and country in {B, E}",
    "age >= 40 and country not in {B, E}",
]


def parts(labels):
    return {frozenset(np.flatnonzero(labels == label).tolist()) for label in np.unique(labels)}


def small_table(seed, kind, rows=300):
    """Three numbers with few values, one of them often missing, which shift the ranks of five items."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame(rng.integers(0, [9, 4, 20], (rows, 3)).astype(float), columns=["x", "y", "z"])
    ranks = (
        people.to_numpy() / [4, 2, 9] @ rng.normal(size=(3, 5)) + rng.normal(size=(rows, 5))
    ).argsort().argsort() + 1.0
    people.loc[rng.random(rows) < 0.2, "z"] = np.nan
    if kind != "strict":
        ranks = np.where(rng.random(ranks.shape) < 0.25, np.nan, np.ceil(ranks / 1.5))
    return pd.concat([people, pd.DataFrame(ranks, columns=list("abcde"))], axis=1).assign(weight=rng.random(rows) + 0.5)


@pytest.mark.quick_cases("local-unknown", "spark-last")
@pytest.mark.parametrize("kind", ["strict", "last", "unknown"])
def test_it_is_scikit_learns_regression_tree(engine, kind):
    unranked = "last" if kind == "strict" else kind
    for seed in range(1 if engine == "spark" else 6):
        data = small_table(seed, kind)
        people, x = data[["x", "y", "z"]], oracle.pair_vectors(data[list("abcde")].to_numpy(), unranked)
        model = cs.fit(data, split_on=["x", "y", "z"], max_leaves=7, layout="ranks", unranked=unranked, engine=engine)
        theirs = DecisionTreeRegressor(max_leaf_nodes=7, random_state=0).fit(people, x, data["weight"].to_numpy())
        leaves = model.assign(people)["leaf"].to_numpy()
        assert parts(leaves) == parts(theirs.apply(people))
        for leaf in model.summary()["leaves"]:
            own, weights = x[leaves == leaf["id"]], data["weight"].to_numpy()[leaves == leaf["id"]]
            assert leaf["variability"] == pytest.approx(oracle.variability(own, weights))
            assert leaf["distortion"] == pytest.approx(oracle.least_distortion(own, weights, 5))


@pytest.mark.parametrize("criterion", ["variability", "minority"])
def test_categories_are_divided_in_the_best_of_all_ways(criterion):
    for seed in range(5):
        data = small_table(seed, "strict", 120).assign(kind=lambda table: "k" + (table["x"] % 6).astype(str))
        x, weights = oracle.pair_vectors(data[list("abcde")].to_numpy()), data["weight"].to_numpy()

        def cost(yes, x=x, weights=weights):
            return sum(weights[side].sum() * getattr(oracle, criterion)(x[side], weights[side]) for side in (yes, ~yes))

        subsets = (subset for size in (1, 2, 3) for subset in itertools.combinations(sorted(set(data["kind"])), size))
        least = min(cost(data["kind"].isin(subset).to_numpy()) for subset in subsets)
        model = cs.fit(data, column=list("abcde"), split_on="kind", max_leaves=2, criterion=criterion)
        assert cost(model.assign(data)["leaf"].to_numpy() == 0) == pytest.approx(least)


@pytest.fixture(scope="module")
def data():
    return with_attributes(3000, items=8, phi=0.6)


@pytest.fixture(scope="module")
def model(data):
    return cs.fit(data, split_on=NAMES)


@pytest.mark.parametrize(
    "tastes", [{"items": 8, "phi": 0.7}, {"items": 20, "phi": 0.7, "top": 3}, {"items": 5000, "phi": 0.4}], ids=str
)
def test_planted_rules_are_found_beside_noise(tastes):
    data = with_attributes(3000, **tastes)
    model = cs.fit(data, split_on=NAMES)
    # Asked in another order, the same rules take up to two more leaves.
    assert model.transform(data).groupby("leaf")["segment"].nunique().max() == 1
    assert len(model.leaves) <= 6


def test_the_rules_in_words_by_every_way_of_counting(data, model, monkeypatch):
    assert sorted(model.leaves["rule"]) == sorted(RULES)
    assert model.leaves.equals(cs.fit(data, split_on=NAMES, split="screened").leaves)
    monkeypatch.setattr(histograms, "_SMALL_ANSWERS", 0)
    monkeypatch.setattr(histograms, "PASS_BYTES", 50_000)
    assert model.leaves.equals(cs.fit(data.sample(frac=1, random_state=0), split_on=NAMES).leaves)


def test_many_categories_that_matter():
    rng = np.random.default_rng(0)
    data = cs.simulate(4000, items=6, components=2, phi=0.5)
    data["shop"] = [f"s{2 * number + taste}" for number, taste in zip(rng.integers(0, 100, 4000), data["component"])]
    leaves = cs.fit(data, split_on="shop").assign(data)["leaf"].to_numpy()
    assert parts(leaves) == parts(data["component"].to_numpy())


@pytest.mark.parametrize("weighted", long_but_the_last([False, True]))
def test_noise_alone_gives_one_leaf(weighted):
    sizes = []
    for seed in range(20):
        data = with_attributes(600, seed, planted=False, items=6, top=3 if seed % 2 else None)
        weights = {"weight": np.where(data["age"] < 25, 9.5, 0.7)} if weighted else {}
        sizes.append(len(cs.fit(data.assign(**weights), split_on=NAMES).leaves))
    assert sizes.count(1) >= 19


def test_a_given_size_says_which_questions_may_be_chance(data, caplog):
    model = cs.load(dumps(cs.fit(data, split_on=NAMES, max_leaves=6)._fitted))
    assert all("2 of the 5 questions may be chance" in text for text in (caplog.text, str(model), model.report()))
    assert "may be chance" not in str(model.prune(leaves=4))


@pytest.mark.long
def test_a_rare_minority_does_not_make_noise_win():
    sizes = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        data = cs.simulate(2000, items=5, components=2, shares=[99, 1], phi=0.05, seed=seed)
        sizes.append(len(cs.fit(data.assign(age=rng.integers(18, 80, 2000)), split_on="age").leaves))
    assert sizes.count(1) >= 38


@pytest.mark.parametrize("planted", [True, False])
def test_with_user_people_are_the_unit_and_all_their_rows_count(planted):
    sizes = []
    for seed in range(5 if planted else 20):
        rng, judges = np.random.default_rng(seed), np.repeat(np.arange(80), 30)
        low, high = np.sort(rng.random((len(judges), 12)).argsort(axis=1)[:, :2], axis=1).T
        forward = (judges % 2 == 0) == (rng.random(len(judges)) < 0.9)
        plan = judges % 2 if planted else rng.integers(0, 2, 80)[judges]
        rows = {"judge": judges, "winner": np.where(forward, low, high), "loser": np.where(forward, high, low)}
        sizes.append(len(cs.fit(rows | {"plan": plan}, user="judge", split_on="plan").leaves))
    assert sizes == [2] * 5 if planted else sizes.count(1) >= 19


def test_rules_merge_what_they_say_of_one_attribute():
    rng = np.random.default_rng(0)
    age, plan = rng.choice([20, 40, 60, np.nan], 800), rng.choice(list("abc"), 800)
    by_age = {"age": age, "ranking": np.select([age == 20, age == 60], ["x > y > z", "z > y > x"], "y > x > z")}
    rules = ["age < 30", "age >= 30 and age < 50, or age is missing", "age >= 50"]
    assert sorted(cs.fit(by_age, split_on="age").leaves["rule"]) == rules
    by_plan = {"plan": plan, "ranking": np.select([plan == "a", plan == "c"], ["x > y > z", "z > y > x"], "y > x > z")}
    assert sorted(cs.fit(by_plan, split_on="plan").leaves["rule"]) == ["plan is a", "plan is c", "plan not in {a, c}"]


def test_bands_and_zoned_times_as_text(data):
    assert len(cs.fit(data.assign(band=pd.cut(data["age"], [0, 39, 99])), split_on="band").leaves) == 2
    times = pd.Timestamp("2026-03-01 15:00", tz="US/Pacific") + pd.to_timedelta(2 * (data["age"] >= 40), "h")
    model = cs.fit(data.assign(seen=times), split_on="seen")
    assert model.assign({"seen": times.astype(str)})["leaf"].tolist() == (data["age"] >= 40).astype(int).tolist()


@pytest.mark.long
def test_spark_gives_the_same_tree_from_a_sample_and_sql_the_same_leaves(spark, far_zone, data, monkeypatch):
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 512)
    data = data.assign(joined=data["joined"].dt.tz_localize("UTC") + pd.Timedelta(hours=23), id=range(len(data)))
    data.loc[::7, ["age", "country"]] = None
    names = ["age", "country", "member", "joined"]
    local = cs.fit(data, split_on=names, max_leaves=12)
    frame = to_spark(from_memory(data), spark).repartition(3)
    assert all(word in " ".join(local.leaves["rule"]) for word in ("joined before 20", " is missing)", "country in {"))
    frame.createOrReplaceTempView("people")
    expected = local.transform(data)["leaf"].tolist()
    assert [
        row.leaf for row in spark.sql(f"SELECT {local.to_sql()} AS leaf FROM people ORDER BY id").collect()
    ] == expected
    assert [row.leaf for row in local.assign(frame).orderBy("id").select("leaf").collect()] == expected
    few = {"split_on": names[:3], "max_leaves": 6}
    oracle.assert_close(oracle.essence(cs.fit(frame, **few)), oracle.essence(cs.fit(data, **few)))


def test_standard_sql_with_hostile_categories(data):
    names = dict(zip("ABCDEF", ["it's", "'); DROP TABLE people; --", "NA", '"q"', "a\\b", "水"]))
    data = data.assign(country=data["country"].map(names))
    model = cs.fit(data, split_on=["age", "country"])
    with sqlite3.connect(":memory:") as connection:
        data[["age", "country"]].to_sql("people", connection)
        leaves = connection.execute(f"SELECT {model.to_sql(dialect='standard')} FROM people").fetchall()
    assert [leaf for (leaf,) in leaves] == model.assign(data)["leaf"].tolist()


def test_assign_needs_only_the_attributes_that_are_asked_about(model):
    rules = dict(zip(model.leaves["id"], model.leaves["rule"]))
    new = {"age": [25, 60, 60, None, 60], "country": ["A", " b", "Z", "B", None], "member": [True] * 5}
    found = model.assign(pd.DataFrame(new), top=2)
    assert [rules[leaf] for leaf in found["leaf"]] == [RULES[at] for at in (0, 2, 3, 2, 3)]
    leaf = model.leaves.set_index("id").loc[found["leaf"][0]]
    assert (list(found["top_items"][0]), found["leaf_name"][0]) == (leaf["median"][:2], leaf["name"])
    with pytest.raises(cs.CoastError, match="needs 'member'"):
        model.assign(pd.DataFrame(new).drop(columns="member"))
    bad = pd.DataFrame(new).assign(age=["25", "old", "60", "", "60"])
    with pytest.raises(cs.CoastError, match="row 2: in 'age', 'old' is not a number"):
        model.assign(bad)
    assert model.assign(bad, on_invalid="skip")["leaf"].isna().tolist() == [False, True, False, False, False]
    assert model.assign(bad, missing=["old"])["leaf"].notna().all()


def test_from_text_files_on_the_command_line(data, model, tmp_path, capsys):
    data.assign(ranking=data["ranking"].map(" > ".join)).to_csv(tmp_path / "in.csv", index=False)
    data[NAMES].to_csv(tmp_path / "new.csv", index=False)
    saved = ["--model", str(tmp_path / "m.json")]
    assert main(["fit", str(tmp_path / "in.csv"), "--split-on", ",".join(NAMES), *saved]) == 0
    assert main(["name", "0=Night owls", *saved]) == 0
    assert main(["assign", str(tmp_path / "new.csv"), *saved, "--output", str(tmp_path / "out.parquet")]) == 0
    assert "Night owls (leaf 0)" in capsys.readouterr().out
    assert pd.read_parquet(tmp_path / "out.parquet")["leaf"].tolist() == model.assign(data)["leaf"].tolist()


def test_a_long_table_and_whole_weights_give_the_same_tree(data):
    data, names = data.head(900), ["age", "country"]
    long = (
        data.reset_index(names="user")[["user", *names, "ranking"]]
        .explode("ranking")
        .rename(columns={"ranking": "item"})
    )
    long["rank"] = long.groupby("user").cumcount() + 1
    assert cs.fit(long, split_on=names).leaves.equals(cs.fit(data, split_on=names).leaves)
    assert cs.fit(data.assign(weight=2), split_on=names).leaves.equals(
        cs.fit(pd.concat([data] * 2), split_on=names).leaves
    )
    long.iloc[0, long.columns.get_loc("age")] = 17
    with pytest.raises(cs.CoastError, match="'age' differs among the rows of one user"):
        cs.fit(long, split_on=names)


@pytest.mark.long
def test_saving_pruning_and_the_other_uses(data, model, tmp_path):
    model.save(tmp_path / "m.json")
    again = cs.load(tmp_path / "m.json")
    assert again.summary() == model.summary()
    assert again.transform(data).equals(model.transform(data))
    assert again.prune(leaves=2).assign(data[["age"]])["leaf"].tolist() == (data["age"] >= 40).astype(int).tolist()
    assert model.stability(data, refits=3).segments["stability"].min() > 0.9
    assert model.evaluate(data)["distortion"] == pytest.approx(model.summary()["distortion"])
    assert "leaf" not in model.explain(data["ranking"][0]).summary()
    assert len(model.complete(data[["ranking"]].head(3))) == 3
    document = json.loads((tmp_path / "m.json").read_text())
    document["nodes"][0]["question"]["attribute"] = 99
    with pytest.raises(cs.CoastError, match="damaged"):
        cs.load(json.dumps(document))


def test_a_swap_of_tastes_between_ages_is_a_difference(data, model):
    other = with_attributes(3000, seed=1, items=8, phi=0.6)
    assert cs.compare(data, other, model).p_value > 0.01
    assert cs.compare(data, other.assign(age=other["age"].to_numpy()[::-1]), model).p_value < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"split_on": "agee"}, "Did you mean 'age'"),
        ({"split_on": ["age", "age"]}, "named twice"),
        ({"split_on": "ranking", "column": "ranking"}, "named twice"),
        ({"split_on": "age", "split": "balanced"}, "rule for pairs"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(cs.CoastError, match=message):
        cs.fit(data, **options)


def test_codes_as_categories_and_an_identifier(data):
    coded = data.assign(country=data["country"].map(ord))
    assert "country in {66, 69}" in str(cs.fit(coded, split_on=["age", "country:category"]))
    many = pd.DataFrame({"who": [f"u{at}" for at in range(50_010)], "ranking": ["a > b", "b > a"] * 25_005})
    with pytest.raises(cs.CoastError, match="as an identifier"):
        cs.fit(many, split_on="who")


@pytest.mark.long
def test_in_a_pipeline_and_by_segment(spark, data, tmp_path):
    from coast_spark.ml import Coast, CoastModel

    frame = to_spark(from_memory(data[["age", "country", "member", "ranking"]]), spark)
    Coast(splitOn=["age", "country", "member"]).fit(frame).save(str(tmp_path / "stage"))
    stage = CoastModel.load(str(tmp_path / "stage"))
    assert parts(stage.transform(frame).toPandas()["prediction"].to_numpy()) == parts(data["segment"].to_numpy())
    scored = cs.transform_by(data, cs.fit_by(data, "member", split_on=["age", "country"]), "member")
    assert scored.groupby(["member", "leaf"])["segment"].nunique().max() == 1
