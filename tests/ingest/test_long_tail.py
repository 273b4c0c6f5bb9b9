"""More items than a model keeps, with the limit made low. pandas says which are the most-ranked."""

import re

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from coast_spark import nightly
from coast_spark.data.items import Items, item_key, item_keys, texts, tidied, tidy
from coast_spark.detect.load import load
from coast_spark.engine import spark as spark_engine
from coast_spark.ingest import first_pass, people
from coast_spark.runtime.errors import percent
from coast_spark.runtime.options import read_options
from tests.cases import in_process_and_some_on_spark
from tests.nightly.job import Job
from tests.oracle import as_pandas, essence

LIMIT = 45
LAYOUTS = {"orders": {}, "long": {"column": ["user", "item", "rank"]}, "events": {"column": ["user", "item"]}}


@pytest.fixture(autouse=True)
def low_limit(monkeypatch):
    monkeypatch.setattr(first_pass, "MAX_ITEMS", LIMIT)
    monkeypatch.setattr(people, "_ENTRIES", 300)  # many batches, in process


def entries(seed=0, users=200):
    """A row for each user and item, best first. Many items tie at the cut, and some have two spellings."""
    rng = np.random.default_rng(seed)
    popularity = 1 / np.arange(3, 403)
    rows = [
        (user, f"{rng.choice(['id', 'id', 'ID'])}{item}", rank)
        for user in range(users)
        for rank, item in enumerate(rng.choice(400, rng.integers(1, 6), False, popularity / popularity.sum()), 1)
    ]
    return pd.DataFrame(rows, columns=["user", "item", "rank"]).assign(key=lambda rows: rows["item"].str.lower())


def most_ranked(rows, count, weight=None):
    totals = (rows.groupby("key")[weight].sum().round(9) if weight else rows.groupby("key").size()).sort_index()
    return set(totals.sort_values(ascending=False, kind="stable").index[:count])


def lists_of(rows):
    return pd.DataFrame({"ranking": rows.groupby("user")["item"].agg(list).tolist()})


def table_of(rows, layout):
    if layout == "orders":
        return lists_of(rows)
    rows = rows[["user", "item", "rank"]]
    return rows if layout == "long" else rows.loc[rows.index.repeat(6 - rows["rank"]), ["user", "item"]]


def on(engine, request, table, partitions=3):
    table = table.sample(frac=1, random_state=partitions)
    if engine == "local":
        return table
    return request.getfixturevalue("spark").createDataFrame(table.values.tolist(), list(table)).repartition(partitions)


def keys_of(model):
    return {str(name).lower() for name in model.summary()["items"]}


@pytest.mark.quick_cases("local-orders", "spark-events")
@in_process_and_some_on_spark("layout", LAYOUTS, on_spark=["orders", "events"])
def test_the_most_ranked_are_kept_and_the_rest_accounted_for(engine, layout, request, monkeypatch):
    monkeypatch.setattr(spark_engine, "_HASHED_BYTES", spark_engine.MOST_MERGED_BYTES // 150)  # several tasks tally
    rows = entries()
    is_kept = rows["key"].isin(most_ranked(rows, LIMIT))
    assert rows["key"][is_kept].value_counts().min() == rows["key"][~is_kept].value_counts().max()  # a tie
    model = cs.fit(on(engine, request, table_of(rows, layout)), layout=layout, max_leaves=3, **LAYOUTS[layout])

    lists = [its["item"][is_kept].tolist() for _, its in rows.groupby("user")]
    if layout != "events":  # which has another count of each spelling
        assert essence(model) == essence(cs.fit(lists, max_leaves=3))
    assert keys_of(model) == set(rows["key"][is_kept])
    examples = ", ".join(map(repr, sorted(set(rows["item"][~is_kept]))[:3]))
    assert (
        f"Kept the 45 most-ranked of {rows['key'].nunique()} items; {rows['user'][~is_kept].nunique()} rankings lost "
        f"some. That leaves out {percent(1 - is_kept.mean())} of the entries, and all those of {lists.count([])} "
        f"rankings. If names such as {examples} are not items, check layout and column."
    ) in model.notices


@pytest.mark.parametrize("limit", [LIMIT, 1000])
def test_max_items_keeps_the_same_items_below_the_limit_and_past_it(limit, monkeypatch):
    monkeypatch.setattr(first_pass, "MAX_ITEMS", limit)
    rows = entries().assign(weight=lambda rows: np.where(rows["user"] % 2, 0.1, 0.3))
    data = lists_of(rows).assign(weight=rows.groupby("user")["weight"].first())
    model = cs.fit(data, max_items=36, max_leaves=1)
    assert keys_of(model) == most_ranked(rows, 36, "weight") != most_ranked(rows, 36)
    assert f"Kept the 36 most-ranked of {rows['key'].nunique()} items" in " ".join(model.notices)


@pytest.mark.parametrize("scratch", [False, pytest.param(True, marks=pytest.mark.long)])
def test_an_item_that_leads_in_no_partition_is_kept(spark, scratch, tmp_path, monkeypatch):
    """Only one partition is past the limit by itself, so the others spill nothing."""
    monkeypatch.setattr(first_pass, "MAX_ITEMS", 3)
    parts = [[[f"own{part}"]] * (2 + (part < 2)) + [["everywhere"]] for part in range(5)]
    parts[4] += [[f"rare{at}" for at in range(9)]]
    literal = str(parts).replace("[", "array(").replace("]", ")")
    frame = spark.range(0, 5, 1, 5).selectExpr(f"explode({literal}[id]) AS ranking")
    with load(frame, read_options({"scratch": str(tmp_path)} if scratch else {})) as population:
        assert dict(zip(population.items.names, population.ranked)) == {"everywhere": 5, "own0": 3, "own1": 3}
        assert population.account.items_cut == 12


def test_spellings_of_one_item_count_once_towards_the_limit():
    model = cs.fit([[f"id{at}", f"ID{(at + 1) % LIMIT}"] for at in range(LIMIT)], max_leaves=1)
    assert len(keys_of(model)) == LIMIT and "Kept" not in " ".join(model.notices)


def test_declared_items_are_cut_too():
    rows = entries()
    model = cs.fit(lists_of(rows), items=[f"id{at}" for at in range(400)], max_leaves=1)
    assert set(model.summary()["items"]) == most_ranked(rows, LIMIT)
    assert "Kept the 45 most-ranked of 400 items" in " ".join(model.notices)


def test_row_ids_read_as_items_are_refused():
    log = pd.DataFrame({"user": np.arange(300) // 3, "item": [f"row{at:03}" for at in range(300)]})
    options = {"layout": "events", "max_leaves": 1, **LAYOUTS["events"]}
    with pytest.raises(cs.CoastError, match="300 items in 300 entries.*'row045'.*check layout and column.*max_items"):
        cs.fit(log, **options)
    assert keys_of(cs.fit(log, max_items=LIMIT, **options)) == set(log["item"][:LIMIT])


def test_late_rows_still_correct_the_reading_past_the_limit():
    rng = np.random.default_rng(0)
    late = [",".join(rng.permutation(list("abcdefgh"))[:4]) for _ in range(200)]
    model = cs.fit(pd.DataFrame({"ranking": list("abcdefgh") * 300 + late}), layout="orders", max_leaves=1)
    assert keys_of(model) == set("abcdefgh")

    lists = lists_of(entries(users=2500).assign(item=lambda rows: rows["key"].str[2:].astype(int) + 1))["ranking"]
    padded = [*lists[:2300], *([*its, 0, 0, 0] for its in lists[2300:])]
    assert "0" not in keys_of(cs.fit(padded, layout="orders", max_leaves=1))


def test_new_rows_are_scored_and_only_the_first_unknown_names_gathered(engine, request, monkeypatch, caplog):
    model, rows = cs.fit(lists_of(entries()), max_leaves=2), entries(seed=1)
    rare = pd.DataFrame({"user": 200 + np.arange(60_000) // 20, "item": [f"rare{at}" for at in range(60_000)]})
    rows = pd.concat([rows, rare.assign(key=rare["item"])])
    monkeypatch.setattr(people, "_ENTRIES", 20_000)
    is_new = ~rows["key"].isin(keys_of(model))
    table = on(engine, request, lists_of(rows))
    assert as_pandas(model.transform(table))["unknown_items"].sum() == is_new.sum()
    with caplog.at_level("INFO", "coast_spark"):
        model.evaluate(table)
    first = pd.Series(sorted(set(rows["item"][is_new]))[:50_000])
    assert any(
        message.startswith(f"The model does not know at least {first.str.lower().nunique():,} items, such as 'ID")
        and message.endswith(
            f"{rows['user'][is_new].nunique():,} rankings. That is {percent(is_new.mean())} of the entries."
        )
        for message in caplog.messages
    )


def test_each_segment_keeps_its_own_most_ranked():
    shops = {"north": entries(0), "south": entries(2)}
    data = pd.concat([lists_of(rows).assign(shop=shop) for shop, rows in shops.items()])
    models = cs.fit_by(data, "shop", max_leaves=1)
    for shop, text in zip(models["shop"], models["model"]):
        assert keys_of(cs.load(text)) == most_ranked(shops[shop], LIMIT)


@pytest.mark.long
def test_items_at_the_cut_are_no_difference_between_two_sides():
    a, b = (lists_of(entries(seed, 600)) for seed in (2, 3))
    assert cs.compare(a, b).p_value > 0.05
    b["ranking"] = [["hit"] * (at % 5 == 0) + its for at, its in enumerate(b["ranking"])]
    assert cs.compare(a, b).summary()["listed"][0] == {"item": "hit", "a": 0, "b": 0.2}


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.long
def test_the_nightly_job_refits_for_a_new_hit_but_not_for_items_at_the_cut(tmp_path):
    job, records = Job(tmp_path, extra="drift_min_effect = 0.5\n[options]\nmax_leaves = 3"), []
    for day in (1, 2, 3):
        data = lists_of(entries(day, 600))
        if day == 3:
            data["ranking"] = [its + ["hit"] * (at % 12 == 0) for at, its in enumerate(data["ranking"])]
        data.to_parquet(tmp_path / f"in-2026-03-0{day}.parquet")
        records.append(nightly.run(job.config, f"2026-03-0{day}"))
    assert [(record["refit_reason"], record["items_added"]) for record in records] == [
        ("first run", []),
        (None, []),
        ("items changed", ["hit"]),
    ]
    shares = pd.read_parquet(f"{records[1]['location']}/assignments.parquet")["leaf"].value_counts(normalize=True)
    assert dict(zip(records[1]["leaf_ids"], records[1]["leaf_shares"])) == shares.to_dict()


# The quick ways with many names


@pytest.mark.parametrize("odd", ["Plain", "'=1", "3.0", "two  words", "\u00c9", "\x7f\t", ""])
def test_many_names_are_tidied_as_each_would_be(odd):
    names = texts([" before the slice", "A_1", odd, "b-2"])[1:]
    assert tidied(names).to_pylist() == list(map(tidy, names.to_pylist()))
    assert item_keys(names, False).to_pylist() == [item_key(name, False) for name in names.to_pylist()]


def test_items_are_in_natural_order():
    rng = np.random.default_rng(0)
    names = {"".join(rng.choice(["a", "-", "\x01", "0", "7", "10", "9" * 16], rng.integers(1, 6))) for _ in range(2000)}

    def by_parts(name):
        return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d{1,30})", name))], name

    assert list(Items.of(names, False).names) == sorted(names, key=by_parts)
