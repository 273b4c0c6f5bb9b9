import pytest

import coast_spark as cs
from tests.oracle import essence

MIXTURE = {"items": 6, "components": 3, "phi": 0.2}


def test_a_pipeline_fits_saves_and_loads(spark, remote_folder):
    from pyspark.ml import Pipeline, PipelineModel

    from coast_spark.ml import Coast, CoastModel

    frame = cs.simulate(200, spark=spark, **MIXTURE)
    pipeline = Pipeline(stages=[Coast(inputCol="ranking", maxLeaves=3).setOutputPrefix("c_")])
    pipeline.save(f"{remote_folder}/pipeline")
    Pipeline.load(f"{remote_folder}/pipeline").fit(frame).save(f"{remote_folder}/fitted")
    stage, local = (
        PipelineModel.load(f"{remote_folder}/fitted").stages[0],
        cs.fit(cs.simulate(200, **MIXTURE), max_leaves=3),
    )
    assert essence(stage.model) == essence(local)
    stage.save(f"{remote_folder}/stage")
    with pytest.raises(Exception, match="already exists"):
        stage.save(f"{remote_folder}/stage")
    stage.setInputCol("renamed").write().overwrite().save(f"{remote_folder}/stage")
    scored = CoastModel.load(f"{remote_folder}/stage").transform(frame.withColumnRenamed("ranking", "renamed"))
    assert [row.c_leaf for row in scored.collect()] == local.transform(cs.simulate(200, **MIXTURE))["leaf"].tolist()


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
