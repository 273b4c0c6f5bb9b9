"""pyspark.ml adapters: `Coast`, `CoastModel` and `CoastEvaluator`. They work over Spark Connect too."""

from __future__ import annotations

import datetime
import inspect
import json
import os
import time
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from pyspark.ml import Estimator, Model, Pipeline, PipelineModel
from pyspark.ml.evaluation import Evaluator
from pyspark.ml.param import Param, Params
from pyspark.ml.util import DefaultParamsReader, MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import DataFrame
from pyspark.sql import functions as f

from .api import functions
from .api import model as api
from .api.generated.param_types import CoastKeywords, EstimatorParams, EvaluatorKeywords, EvaluatorParams, ModelParams
from .api.hints import Unpack
from .api.params import ESTIMATOR, EVALUATOR, FIT_OPTIONS, MODEL
from .formats.arrow_spark import spark_column
from .model import file
from .runtime.errors import CoastError, suggestion
from .runtime.options import Option, all_options
from .runtime.results import ModelSummary
from .storage import guard
from .storage.locations import OnCluster, join
from .storage.table_logs import has
from .storage.text_files import read_text, write_text

__all__ = ["Coast", "CoastEvaluator", "CoastModel"]

Stage = TypeVar("Stage", bound="_Stage")
_PREDICTION = "prediction"  # MLlib's usual name for the column of predictions
_OUTPUT_PARAMS = ("predictionCol", "outputCol")  # the Params by which MLlib's stages name a column that they write
_DEFAULTS = {"predictionCol": _PREDICTION}  # what a getter returns for a Param that is not set, if not None
_DEFAULT_ANOMALY_RATE = 0.01  # as in `Model.transform`


def _as_json(name: str, about_items: Any) -> Any:
    """The value of `labels` or `itemAttributes` in a form that JSON can hold."""
    if isinstance(about_items, Mapping):
        return {str(item): about for item, about in about_items.items()}
    if isinstance(about_items, str | os.PathLike | None):
        return about_items and os.fspath(about_items)
    raise CoastError(f"An estimator whose {name} are a table cannot be saved. Give a mapping or a path.")


class _Writer(MLWriter):
    """A writer that uses only the DataFrame API: MLWriter's own overwriting needs a JVM handle that Connect lacks."""

    def __init__(self, stage: _Stage) -> None:
        super().__init__()
        self.stage = stage

    def save(self, path: str) -> None:
        spark = self.sparkSession
        stage = self.stage
        settings = {param.name: value for param, value in stage.extractParamMap().items()}
        if callable(settings.get("median")):
            raise CoastError("An estimator with a median function cannot be saved. Save the fitted model instead.")
        settings |= {
            name: _as_json(name, settings[name])
            for name in ("labels", "itemAttributes", "personAttributes")
            if name in settings
        }
        settings |= {name: value.isoformat() for name, value in settings.items() if isinstance(value, datetime.date)}
        metadata = {
            "class": f"{type(stage).__module__}.{type(stage).__name__}",
            "timestamp": int(time.time() * 1000),
            "sparkVersion": spark.version,
            "uid": stage.uid,
            "paramMap": settings,
            "defaultParamMap": {},
        }
        texts = {"model": file.dumps(stage.model._fitted)} if isinstance(stage, CoastModel) else {}
        texts["metadata"] = json.dumps(metadata)
        folder = OnCluster(path)  # Spark resolves it, as it does any stage's path
        kinds = {"model": guard.MODEL, "metadata": guard.STAGE}
        for name in texts:
            if not self.shouldOverwrite and has(folder, name):
                raise FileExistsError(f"{path} already exists. To replace it, use write().overwrite().save(path).")
            guard.check_replaceable(join(folder, name), kinds[name])
        for name, text in texts.items():
            write_text(join(folder, name), text, kinds[name])


class _StageReader(MLReader):
    def __init__(self, kind: type[_Stage]) -> None:
        super().__init__()
        self.kind = kind

    def _text(self, path: str, name: str) -> str:
        if (text := read_text(join(OnCluster(path), name), "a part of a saved stage")) is None:
            raise CoastError(f"There is no saved {self.kind.__name__} at {path}: it has no {name}.")
        return text

    def load(self, path: str) -> Any:
        metadata = json.loads(self._text(path, "metadata"))
        if metadata["class"].rpartition(".")[2] != self.kind.__name__:
            raise CoastError(f"{path} holds a {metadata['class']}, not a {self.kind.__name__}.")
        if issubclass(self.kind, CoastModel):
            stage: _Stage = self.kind(api.Model(file.loads(self._text(path, "model"), path)))
        else:
            stage = self.kind()
        stage._resetUid(metadata["uid"])
        DefaultParamsReader.getAndSetParams(stage, metadata)
        return stage


class _Stage(Params, MLReadable, MLWritable):
    """Makes a Param, a getter and a setter of each entry of `options`, and refuses any other name."""

    def __init_subclass__(cls, options: Mapping[str, Option] | None = None) -> None:
        for name, option in (options or {}).items():
            document = option.help + (f" ({', '.join(option.choices)})" if option.choices else "")
            suffix = name[0].upper() + name[1:]
            setattr(cls, name, Param(Params._dummy(), name, document))
            setattr(cls, f"get{suffix}", lambda self, name=name: self._value(name, _DEFAULTS.get(name)))
            setattr(cls, f"set{suffix}", lambda self, value, name=name: self.setParams(**{name: value}))

    def setParams(self, **params: Any) -> Any:
        """Set Params by name."""
        known = [param.name for param in self.params]
        for name in params.keys() - known:
            raise CoastError(f"{type(self).__name__} has no Param {name!r}. {suggestion(name, known)}")
        all_options({FIT_OPTIONS[name].name: value for name, value in params.items() if name in FIT_OPTIONS})
        return self._set(
            **{name: value.item() if isinstance(value, np.generic) else value for name, value in params.items()}
        )

    def _value(self, name: str, default: Any = None) -> Any:
        return self.getOrDefault(name) if self.hasParam(name) and self.isDefined(name) else default

    def _options(self) -> dict[str, Any]:
        if self._value("inputCol") and self._value("inputCols"):
            raise CoastError("Set inputCol or inputCols, not both.")
        options = {option.name: self._value(name) for name, option in FIT_OPTIONS.items() if self.hasParam(name)}
        return options | {
            "column": self._value("inputCol") or self._value("inputCols"),
            "weight": self._value("weightCol"),
        }

    def write(self) -> MLWriter:
        return _Writer(self)

    @classmethod
    def read(cls) -> MLReader:
        return _StageReader(cls)

    @classmethod
    def load(cls: type[Stage], path: str) -> Stage:
        return cls.read().load(path)


def _written_by_a_neighbour(column: str) -> bool:
    """Whether this is being called by a pipeline with another stage, such as a classifier, that writes the column.

    MLlib's stages refuse a table that has their column already, and a stage is told nothing of its pipeline.
    """
    caller = inspect.currentframe()
    while caller and (caller := caller.f_back):
        pipeline = caller.f_locals.get("self") if caller.f_code.co_name in ("_fit", "_transform") else None
        if isinstance(pipeline, Pipeline | PipelineModel):
            stages = pipeline.getStages() if isinstance(pipeline, Pipeline) else pipeline.stages
            settings = [stage.extractParamMap() for stage in stages if not isinstance(stage, _Stage)]
            written = [value for each in settings for param, value in each.items() if param.name in _OUTPUT_PARAMS]
            if column in written:
                return True
    return False


class CoastModel(Model, _Stage, ModelParams, options=MODEL):
    """A fitted tree as a Transformer. `model` is the `coast_spark.Model` inside it."""

    def __init__(self, model: api.Model) -> None:
        super().__init__()
        self.model = model

    def summary(self) -> ModelSummary:
        """The model's summary."""
        return self.model.summary()

    def _transform(self, dataset: DataFrame) -> DataFrame:
        rate = self._value("anomalyRate")
        prefix = self._value("outputPrefix") or ""
        scored = self.model.transform(
            dataset,
            anomaly_rate=_DEFAULT_ANOMALY_RATE if rate is None else rate,
            prefix=prefix,
            probabilities=self._value("probabilities") or False,
            min_probability=self._value("minProbability"),
            **self._options(),
        )
        name = self._value("predictionCol")
        taken = {column.lower() for column in scored.columns}
        if name is None:
            name = "" if _PREDICTION in taken or _written_by_a_neighbour(_PREDICTION) else _PREDICTION
        if name.lower() in taken:
            raise CoastError(f"The DataFrame already has the column {name!r}. Set another predictionCol.")
        if not name:
            return scored
        segment = prefix + ("group" if self.model._fitted.groups else "leaf")
        added = scored.columns[len(dataset.columns) :]
        if segment not in added:  # the input has a column of that name, so the score was renamed
            segment = "coast_" + segment
        return scored.withColumn(name, spark_column(segment))


class Coast(Estimator[CoastModel], _Stage, EstimatorParams, options=ESTIMATOR):
    """Fits a COAST tree. The Params are the options of `coast_spark.fit` in camelCase; see `explainParams()`."""

    def __init__(self, **params: Unpack[CoastKeywords]) -> None:
        super().__init__()
        self.setParams(**params)

    def _fit(self, dataset: DataFrame) -> CoastModel:
        options = self._options()
        options["weight"] = options["weight"] or ""  # in pyspark.ml, a column has weights only if it is named
        model = CoastModel(functions.fit(dataset, **options))
        return model.setParams(**{p.name: self._value(p.name) for p in model.params if self.isDefined(p.name)})


class CoastEvaluator(Evaluator, _Stage, EvaluatorParams, options=EVALUATOR):
    """The mean of a score column over a transformed DataFrame."""

    _METRICS = {"distortion": "distance", "localDepth": "local_depth"}  # the score column behind each metric

    def __init__(self, **params: Unpack[EvaluatorKeywords]) -> None:
        super().__init__()
        self.setParams(**params)

    def _metric(self) -> str:
        name = self._value("metricName") or "distortion"
        if name not in self._METRICS:
            raise CoastError(f"metricName={name!r} is not known. {suggestion(name, self._METRICS)}")
        return name

    def isLargerBetter(self) -> bool:
        return self._metric() == "localDepth"

    def _evaluate(self, dataset: DataFrame) -> float:
        score = spark_column((self._value("outputPrefix") or "") + self._METRICS[self._metric()])
        weight = spark_column(self._value("weightCol")).cast("double") if self._value("weightCol") else f.lit(1.0)
        total, mass = dataset.where(score.isNotNull()).agg(f.sum(score * weight), f.sum(weight)).collect()[0]
        if not mass:
            raise CoastError("There is no scored ranking to evaluate.")
        return total / mass
