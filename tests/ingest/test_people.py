"""Whose rows are whose: ids of every type, rows of nobody, and frames that give other rows each time."""

import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import coast_spark as cs
from coast_spark.api import fit_by as segments
from coast_spark.api import transform_by as segment_scores
from coast_spark.ingest import people as batches
from tests.conftest import CONNECT
from tests.oracle import essence

PEOPLE, ITEMS = 60, list("abcde")
LONG = {"layout": "long", "column": ["user", "item", "rank"], "max_leaves": 2}


def long_table(people=PEOPLE):
    wide = cs.simulate(people, items=ITEMS, components=[ITEMS, ITEMS[::-1]], phi=0.4)
    rows = [(user, item, rank) for user, order in enumerate(wide["ranking"]) for rank, item in enumerate(order, 1)]
    return pd.DataFrame(rows, columns=["user", "item", "rank"]).sample(frac=1, random_state=0, ignore_index=True)


def with_ids(frame, ids):
    table = pa.Table.from_pandas(frame, preserve_index=False)
    return table.set_column(0, "user", ids.take(frame["user"].to_numpy()))


UUIDS = [uuid.UUID(bytes=np.random.default_rng(number).bytes(16)) for number in range(PEOPLE)]
IDS = {
    "sixteen bytes": pa.array([each.bytes for each in UUIDS], pa.binary(16)),
    "bytes": pa.array([b"\xff\x00" + bytes([number]) for number in range(PEOPLE)]),
    "struct": pa.array([{"shop": f"s{number % 7}", "card": number // 7} for number in range(PEOPLE)]),
    "float": pa.array(np.arange(PEOPLE) / 2),
}
if hasattr(pa, "uuid"):
    IDS["uuid"] = pa.ExtensionArray.from_storage(pa.uuid(), IDS["sixteen bytes"])


@pytest.mark.quick_cases("*-sixteen bytes", "*-float")
@pytest.mark.parametrize("kind", IDS)
def test_ids_of_any_type_are_as_good_as_numbers(engine, kind, tmp_path):
    frame = long_table().assign(row=range(5 * PEOPLE))
    expected = cs.fit(frame, **LONG)
    pq.write_table(with_ids(frame, IDS[kind]), tmp_path / "t.parquet")
    model = cs.fit(tmp_path / "t.parquet", engine=engine, **LONG)
    assert essence(model) == essence(expected)
    scored = model.transform(tmp_path / "t.parquet", engine=engine)
    scored = scored.select("row", "leaf").toPandas() if engine == "spark" else scored
    assert scored.sort_values("row")["leaf"].tolist() == expected.transform(frame)["leaf"].tolist()


@pytest.mark.parametrize("kind", IDS)
def test_a_long_table_is_recognised_and_reported_with_ids_of_any_type(kind):
    table = with_ids(long_table().assign(age=lambda rows: rows["user"] % 40), IDS[kind])
    model = cs.fit(table, max_leaves=2)
    assert model.summary()["n_rankings"] == PEOPLE and "300 rows" in model.report(None, table)


@pytest.mark.quick_cases("*-struct", "*-float")
@pytest.mark.parametrize("kind", IDS)
def test_several_rankings_of_one_person_with_ids_of_any_type(engine, kind):
    frame = cs.simulate(3 * PEOPLE, items=ITEMS, components=1).assign(user=np.arange(3 * PEOPLE) % PEOPLE)
    table = with_ids(frame[["user", "ranking"]], IDS[kind])
    assert cs.fit(table, user="user", max_leaves=1, groups=1, engine=engine).summary()["n_people"] == PEOPLE


def test_python_uuids_as_users_items_and_segments():
    frame = long_table()
    frame = frame.assign(user=frame["user"].map(UUIDS.__getitem__), item=frame["item"].map(dict(zip(ITEMS, UUIDS))))
    frame["shop"] = frame["user"].map(lambda user: UUIDS[user.int % 2])
    model = cs.fit(frame, **LONG)
    assert (set(model.summary()["items"]), model.summary()["n_rankings"]) == (set(map(str, UUIDS[:5])), PEOPLE)
    models = cs.fit_by(frame, "shop", **LONG)
    assert models["n_rankings"].tolist() == frame.groupby("shop", sort=False)["user"].nunique().tolist()
    assert cs.transform_by(frame, models, "shop")["leaf"].notna().all()
    assert "<html" in model.report(None, frame)


@pytest.mark.parametrize("gaps", [[float("nan")], ["NULL", "\\N", " ", None, "nan", "NA", "None"]], ids=["NaN", "text"])
def test_rows_without_an_id_are_not_a_person(engine, gaps):
    frame = long_table()
    ids = [float(user) if isinstance(gaps[0], float) else f"u{user}" for user in range(PEOPLE)]
    table = with_ids(frame, pa.array([gaps[user % len(gaps)] for user in range(14)] + ids[14:]))
    with pytest.raises(cs.CoastError, match="70 invalid rows among 300(.|\n)*'user' is"):
        cs.fit(table, engine=engine, **LONG)
    model = cs.fit(table, engine=engine, on_invalid="skip", **LONG)
    assert model.leaves.equals(cs.fit(frame[frame["user"] >= 14], **LONG).leaves)
    tasks = pa.table({"user": table["user"], "ranking": [ITEMS] * len(table)})
    summary = cs.fit(tasks, user="user", on_invalid="skip", max_leaves=1, groups=1, engine=engine).summary()
    assert (summary["n_people"], summary["rows_set_aside"]) == (PEOPLE - 14, 70)


@pytest.mark.parametrize("ids", [["NA", "EU", "APAC"], ["Nan", "Bo", "Na"]])
def test_places_and_names_that_look_like_gaps_are_people(ids, tmp_path):
    table = with_ids(long_table(3), pa.array(ids))
    cs.fit(table, **LONG).save(tmp_path / "m.json")
    assert cs.load(tmp_path / "m.json").summary()["n_rankings"] == 3
    assert len(cs.load(tmp_path / "m.json").transform(table.filter(pa.compute.equal(table["user"], ids[0])))) == 5


def test_a_person_is_whole_however_the_batches_are_cut(engine, monkeypatch):
    frame = long_table()
    expected = cs.fit(frame, **LONG)
    if engine == "spark":
        from pyspark.sql import SparkSession

        SparkSession.active().conf.set("spark.sql.execution.arrow.maxRecordsPerBatch", 3)
    monkeypatch.setattr(batches, "_ENTRIES", 7)
    try:
        assert essence(cs.fit(frame, engine=engine, **LONG)) == essence(expected)
    finally:
        if engine == "spark":
            SparkSession.active().conf.unset("spark.sql.execution.arrow.maxRecordsPerBatch")


def fickle(spark, frame):
    """About two thirds of the rows, and other ones each time that it is evaluated."""
    rows = spark.createDataFrame(frame).repartition(3)
    return rows.where("double(java_method('java.lang.Math', 'random')) < 0.66")


@pytest.mark.parametrize("how", ["transform", "transform_by", "models as rows"])
def test_a_long_frame_is_evaluated_once(spark, how, monkeypatch):
    frame = long_table(300).assign(shop=lambda rows: rows["user"] % 2)
    model, models = cs.fit(frame, **LONG), cs.fit_by(frame, "shop", **LONG)
    if how == "models as rows":
        monkeypatch.setattr(segment_scores, "CARRIED_BYTES", 0)

    def score(rows):
        return model.transform(rows) if how == "transform" else cs.transform_by(rows, models, "shop")

    scored = score(fickle(spark, frame)).toPandas()
    expected = score(scored[list(frame)])
    assert 900 < len(scored) < 1100
    assert scored[["leaf", "distance"]].to_numpy().tolist() == expected[["leaf", "distance"]].to_numpy().tolist()


def test_a_profile_of_a_long_table_averages_each_persons_rows(engine):
    items = [f"i{number}" for number in range(10)]
    first = {"user": 1, "item": items, "rank": range(1, 11), "price": [1] * 9 + [100], "aisle": ["x"] * 8 + ["y"] * 2}
    second = {"user": 2, "item": items[:2], "rank": [1, 2], "price": [2, 4], "aisle": ["y", None]}
    first, second = pd.DataFrame(first).assign(age=[30] + [None] * 9), pd.DataFrame(second).assign(age=[50, 50])
    model = cs.fit(pd.concat([first, second]), **LONG | {"max_leaves": 1})
    assert model.profile(first, "price", engine=engine)["here"].tolist() == pytest.approx([10.9])
    profile = model.profile(pd.concat([first, second]), ["price", "aisle", "age"], engine=engine)
    assert {(row.column, row.value): row.here for row in profile.itertuples()} == pytest.approx(
        {("price", "(mean)"): (10.9 + 3) / 2, ("aisle", "x"): 0.4, ("aisle", "y"): 0.6, ("age", "(mean)"): 40}
    )


needs_a_cache = pytest.mark.skipif(CONNECT, reason="caching is refused, so the first fit already stops")


@needs_a_cache
def test_the_quarantine_has_the_very_rows_that_the_fit_set_aside(spark, tmp_path):
    frame = long_table(300).assign(user=lambda rows: rows["user"].astype(str).where(rows["user"] >= 100, "NULL"))
    summary = cs.fit(fickle(spark, frame), on_invalid="skip", quarantine=tmp_path / "q.parquet", **LONG).summary()
    assert 280 < len(pd.read_parquet(tmp_path / "q.parquet")) == summary["rows_set_aside"] < 380


def test_rows_that_change_between_passes_are_refused_although_they_are_as_many(spark, monkeypatch, tmp_path):
    from pyspark.sql import functions as f

    coin = f.expr("double(java_method('java.lang.Math', 'random')) < 0.5")
    orders = [f.array(*map(f.lit, order)) for order in (ITEMS, ITEMS[::-1])]
    frame = spark.range(20_000).select(
        f.when(coin, orders[0]).otherwise(orders[1]).alias("ranking"), f.rand(0).alias("w")
    )
    monkeypatch.setattr(type(frame), "persist", lambda self: self)  # as if the cache were lost
    with pytest.raises(cs.CoastError, match="changed between passes"):
        cs.fit(frame, weight="w", max_leaves=2)
    assert len(cs.fit(frame, weight="w", max_leaves=2, scratch=tmp_path).leaves) == 2


@needs_a_cache
def test_a_large_segment_that_changes_is_refused(spark, monkeypatch):
    monkeypatch.setattr(segments, "LARGE_SEGMENT", 100)
    frame = long_table(3000).assign(shop=lambda rows: rows["user"] % 4)
    with pytest.raises(cs.CoastError, match="changed between passes: the segment"):
        cs.fit_by(fickle(spark, frame), "shop", **LONG | {"max_leaves": 1})


@pytest.mark.long
@pytest.mark.not_on_connect
def test_millions_of_rows_without_a_user_fit_in_a_small_heap(spark):
    user = "CASE WHEN id < 5000 THEN id div 5 END AS user"
    frame = spark.range(4_000_000).selectExpr(
        user, "concat('a long name for item ', id % 5) AS item", "id % 5 + 1 AS rank"
    )
    summary = cs.fit(frame, on_invalid="skip", **LONG).summary()
    assert (summary["n_rankings"], summary["rows_set_aside"]) == (1000, 3_995_000)
