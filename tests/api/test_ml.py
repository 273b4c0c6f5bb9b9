import pytest

import coast_spark as cs
from tests.cases import on_the_other_sparks
from tests.oracle import essence

MIXTURE = {"items": 6, "components": 3, "phi": 0.2}


@pytest.mark.long
def test_a_pipeline_fits_saves_and_loads(spark, remote):
    from pyspark.ml import Pipeline, PipelineModel

    from coast_spark.ml import Coast, CoastModel

    frame = cs.simulate(200, spark=spark, **MIXTURE)
    pipeline = Pipeline(stages=[Coast(inputCol="ranking", maxLeaves=3).setOutputPrefix("c_")])
    pipeline.save(f"{remote}/pipeline")
    Pipeline.load(f"{remote}/pipeline").fit(frame).save(f"{remote}/fitted")
    stage, local = (
        PipelineModel.load(f"{remote}/fitted").stages[0],
        cs.fit(cs.simulate(200, **MIXTURE), max_leaves=3),
    )
    assert essence(stage.model) == essence(local)
    stage.save(f"{remote}/stage")
    with pytest.raises(Exception, match="already exists"):
        stage.save(f"{remote}/stage")
    stage.setInputCol("renamed").write().overwrite().save(f"{remote}/stage")
    scored = CoastModel.load(f"{remote}/stage").transform(frame.withColumnRenamed("ranking", "renamed"))
    assert [row.c_leaf for row in scored.collect()] == local.transform(cs.simulate(200, **MIXTURE))["leaf"].tolist()


@pytest.mark.long
def test_cross_validation_prefers_enough_leaves(spark, monkeypatch):
    from pyspark.ml.tuning import CrossValidator, ParamGridBuilder

    from coast_spark.ml import Coast, CoastEvaluator

    frame, coast = cs.simulate(200, spark=spark, **MIXTURE), Coast(inputCol="ranking")
    for name in ("cache", "persist"):  # CrossValidator's own caching, which serverless compute would refuse
        monkeypatch.setattr(type(frame), name, lambda self, *level: self)
    grid = ParamGridBuilder().addGrid(coast.maxLeaves, [1, 3]).build()
    tuned = CrossValidator(estimator=coast, estimatorParamMaps=grid, evaluator=CoastEvaluator(), numFolds=2).fit(frame)
    assert tuned.avgMetrics[0] > 2 * tuned.avgMetrics[1]
    assert len(tuned.bestModel.summary()["leaves"]) == 3


def test_a_stream_is_scored(spark, tmp_path):
    from coast_spark.ml import CoastModel

    data = cs.simulate(100, **MIXTURE)
    model = cs.fit(data)
    (tmp_path / "in").mkdir()
    data.to_parquet(tmp_path / "in" / "part.parquet")
    stream = spark.readStream.schema("id long, ranking array<string>").parquet(str(tmp_path / "in"))
    writer = CoastModel(model).transform(stream).writeStream.format("memory").queryName("streamed")
    writer.option("checkpointLocation", str(tmp_path / "state")).trigger(availableNow=True).start().awaitTermination()
    assert [row.distance for row in spark.table("streamed").orderBy("id").collect()] == model.transform(data)[
        "distance"
    ].tolist()


@on_the_other_sparks
def test_vector_columns_pass_through(spark):
    from pyspark.ml.linalg import Vectors

    frame = spark.createDataFrame([(["a", "b"], Vectors.dense([1.0, 2.0]))], ["ranking", "features"])
    assert cs.fit(frame).transform(frame).collect()[0].features == Vectors.dense([1.0, 2.0])
    with pytest.raises(cs.CoastError, match="vector_to_array"):
        cs.fit(frame, column="features", layout="ranks")


def test_params_are_documented_and_checked():
    from coast_spark.ml import Coast

    assert "maxLeaves: the most leaves" in Coast().explainParams()
    with pytest.raises(cs.CoastError, match="Did you mean 'maxLeaves'"):
        Coast(max_leaves=3)
    with pytest.raises(cs.CoastError, match="Did you mean 'exact'"):
        Coast().setSplit("exakt")


def test_the_prediction_is_the_segment_and_gives_way_to_another_stage_s(spark):
    from pyspark.ml import Pipeline
    from pyspark.ml.feature import Binarizer

    from coast_spark.ml import Coast

    frame = cs.simulate(100, spark=spark, **MIXTURE)
    model = Coast(inputCol="ranking", maxLeaves=3, groups=2).fit(frame)
    assert model.getPredictionCol() == "prediction"
    assert model.transform(frame).where("prediction = group").count() == 100
    assert model.transform(frame.withColumnRenamed("id", "prediction")).where("prediction = 99").count() == 1
    later = Binarizer(inputCol="distance", outputCol="prediction", threshold=1000.0)
    assert Pipeline(stages=[model, later]).fit(frame).transform(frame).where("prediction = 0").count() == 100
    assert model.setPredictionCol("").transform(frame).columns[-1] == "unknown_items"
    with pytest.raises(cs.CoastError, match="another predictionCol"):
        model.setPredictionCol("id").transform(frame)


def test_overwriting_a_stage_spares_other_files(spark, tmp_path):
    from coast_spark.ml import CoastModel

    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "weights.bin").write_text("years of work")
    with pytest.raises(cs.CoastError, match="holds other files"):
        CoastModel(cs.fit([list("ab")])).write().overwrite().save(str(tmp_path))
    assert [path.name for path in tmp_path.rglob("*")] == ["model", "weights.bin"]


@pytest.mark.long
def test_a_saved_stage_still_gives_every_group_s_probability(spark, tmp_path):
    from coast_spark.ml import Coast, CoastModel

    frame = cs.simulate(100, spark=spark, **MIXTURE)
    Coast(inputCol="ranking", groups=2, groupMethod="mixture", probabilities=True).fit(frame).save(str(tmp_path / "m"))
    rows = CoastModel.load(str(tmp_path / "m")).transform(frame).collect()
    assert [max(row.group_probabilities) for row in rows] == pytest.approx([row.group_probability for row in rows])
