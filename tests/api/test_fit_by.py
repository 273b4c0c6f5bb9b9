import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.api import fit_by as segments
from coast_spark.api import transform_by as segment_scores
from coast_spark.cli import main
from coast_spark.runtime import executors
from tests.oracle import as_pandas, essence


@pytest.fixture(scope="module")
def data():
    sizes = {"FR": 60, "JP": 300, None: 40}
    parts = [
        cs.simulate(rows, items=5 + at, seed=at).assign(country=name) for at, (name, rows) in enumerate(sizes.items())
    ]
    bad = pd.DataFrame({"id": [0], "component": [0], "ranking": [["item_0"]], "country": ["XX"]})
    return pd.concat([*parts, bad]).sample(frac=1, random_state=0).assign(id=range(401)).reset_index(drop=True)


@pytest.mark.quick_cases("local")
def test_each_segment_is_fitted_and_scored_as_if_alone(data, engine, monkeypatch):
    monkeypatch.setattr(segments, "LARGE_SEGMENT", 200)
    models = as_pandas(cs.fit_by(data, by="country", max_leaves=3, engine=engine))
    scored = as_pandas(cs.transform_by(data, models, by="country", engine=engine)).sort_values("id", ignore_index=True)
    assert len(models) == 4
    for row in models.itertuples():
        mine = data["country"].fillna("") == ("" if pd.isna(row.country) else row.country)
        if row.country == "XX":
            assert "at least 2 items" in row.error
            assert scored["invalid_reason"][mine].tolist() == ["its segment has no model"]
            continue
        alone, model = cs.fit(data[mine], max_leaves=3), cs.load(row.model)
        assert essence(model) == essence(alone)
        assert model.summary()["engine"] == (engine if row.country == "JP" else "local")
        assert scored["anomaly_score"][mine].tolist() == alone.transform(data[mine])["anomaly_score"].tolist()


@pytest.mark.quick_cases("local")
def test_a_user_of_a_long_table_has_one_ranking_in_each_segment(engine, tmp_path):
    rows = [
        (shop, "u", item, rank)
        for shop, order in (("north", "abc"), ("south", "cba"))
        for rank, item in enumerate(order, 1)
    ]
    pd.DataFrame(rows, columns=["shop", "user", "item", "rank"]).to_csv(tmp_path / "d.csv", index=False)
    common = [str(tmp_path / "d.csv"), "--by", "shop", "--model", str(tmp_path / "m.parquet"), "--engine", engine]
    assert main(["fit", *common]) == 0
    assert main(["score", *common, "--output", str(tmp_path / "s.parquet")]) == 0
    assert pd.read_parquet(tmp_path / "s.parquet")["distance"].tolist() == [0] * 6


@pytest.mark.parametrize("layout", ["orders", "long"])
@pytest.mark.long
def test_many_models_reach_only_the_tasks_that_need_them(spark, data, layout, monkeypatch):
    if layout == "long":
        data = data.explode("ranking").rename(columns={"id": "user", "ranking": "item"}).drop(columns="component")
        data = data.assign(rank=data.groupby("user").cumcount() + 1).reset_index(drop=True)
    models = cs.fit_by(data, by="country", max_leaves=2)
    expected = cs.transform_by(data, models, by="country")
    monkeypatch.setattr(segment_scores, "CARRIED_BYTES", 0)
    tasks, wrap = [], executors._self_contained
    monkeypatch.setattr(executors, "_self_contained", lambda task, *more: tasks.append(task) or wrap(task, *more))
    scored = as_pandas(cs.transform_by(data, models, by="country", engine="spark"))
    keys = ["id"] if layout == "orders" else ["user", "rank"]
    assert list(scored) == list(expected)
    for name in ("anomaly_score", "invalid_reason"):
        pd.testing.assert_series_equal(*(its.sort_values(keys, ignore_index=True)[name] for its in (scored, expected)))
    from pyspark import cloudpickle

    assert tasks and not any(b"coast-model" in cloudpickle.dumps(task) for task in tasks)


@pytest.mark.parametrize("zone", ["Etc/UTC", "Asia/Kolkata"])
@pytest.mark.quick_cases("Asia/Kolkata")
def test_timestamp_keys_match_in_any_zone(spark, zone, tmp_path):
    from pyspark.sql import functions as f

    before = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", zone)
    try:
        frame = cs.simulate(40, items=4, spark=spark).withColumn("hour", f.timestamp_seconds(f.col("id") % 2 * 3600))
        frame.write.parquet(str(tmp_path / "d"))
        flags = ["--by", "hour", "--max-leaves", "1", "--model", str(tmp_path / "m.csv")]
        assert main(["fit", str(tmp_path / "d"), *flags]) == 0
        on_spark = cs.fit_by(frame, "hour", max_leaves=1)
        for models in (on_spark, on_spark.toPandas(), tmp_path / "m.csv"):
            assert cs.transform_by(frame, models, "hour").where("leaf = 0").count() == 40
    finally:
        spark.conf.set("spark.sql.session.timeZone", before)


@pytest.mark.long
def test_segments_are_dealt_to_as_many_tasks_as_the_cluster_runs(spark, monkeypatch):
    from pyspark.sql import functions as f

    monkeypatch.setattr(segments, "task_slots", lambda spark: 6)
    frame = cs.simulate(100, items=3, spark=spark).withColumn("shop", f.col("id") % 25)
    assert cs.fit_by(frame, "shop", max_leaves=1).select(f.spark_partition_id()).distinct().count() > 6
