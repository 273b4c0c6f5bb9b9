"""The MLflow flavour: `save_model`, `log_model` and `load_model`.

A saved model holds the model's JSON file and this package's code. Its `pyfunc` is `Model.transform` in process, and
needs neither PySpark nor Java.
"""

from __future__ import annotations

import inspect
import json
import os
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from . import __version__
from .api.model import Model
from .detect.opening import open_table
from .detect.reuse import spec_for
from .ingest.invalid import REASON
from .ingest.spec import InputSpec
from .model import file
from .runtime.errors import CoastError, MissingLibraryError
from .runtime.options import ReadOptions
from .scoring.score import AddedColumns, Scorer

try:
    import mlflow.pyfunc
    from mlflow.exceptions import MlflowException
    from mlflow.models import Model as MlflowModel
    from mlflow.models import ModelSignature, infer_signature, validate_schema
    from mlflow.types.schema import AnyType, ColSpec, DataType, ParamSchema, ParamSpec, Schema
except ImportError as error:
    raise MissingLibraryError(
        f"coast_spark.mlflow needs MLflow 2.19 or later ({error}). Run `pip install -U mlflow-skinny`."
    ) from None

if TYPE_CHECKING:
    from mlflow.models.model import ModelInfo

__all__ = ["FLAVOR_NAME", "get_default_pip_requirements", "load_model", "log_model", "save_model"]

FLAVOR_NAME = "coast_spark"
_FILE = "model.json"  # the model's file, within the MLflow model's data folder
_LIBRARIES = ("numpy", "pandas", "pyarrow", "scipy")  # all that scoring needs
# The options of `transform` that a request may set, with their defaults.
_PARAMS = (
    ParamSpec("anomaly_rate", "double", 0.01),
    ParamSpec("per", "string", "row"),
    ParamSpec("probabilities", "boolean", False),
    ParamSpec("min_probability", "double", 0.0),
    ParamSpec("on_invalid", "string", "error"),
)
_OUTPUT_TYPES = {pa.int32(): "integer", pa.float64(): "double", pa.bool_(): "boolean"}  # MLflow's names for them
_NESTED = ("list", "groups", "map", "pairs", "struct")  # the containers that CSV can hold only as text
_PREFIX = "coast score: "  # keeps the new columns apart from an input's own 'distance' or 'group'


# The pyfunc


class _Pyfunc:
    """A model behind the interface that MLflow's pyfunc flavour calls."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def get_raw_model(self) -> Model:
        return self.model

    def predict(self, data: Any, params: dict[str, Any] | None = None) -> pd.DataFrame:
        """The columns that `transform` adds; with per='person', after the person's key."""
        defaults = {param.name: param.default for param in _PARAMS}
        options = {name: value for name, value in (params or {}).items() if value != defaults.get(name)}
        # As objects, or one null would turn a column's integers into floats.
        rows = pd.DataFrame(data, dtype=object) if isinstance(data, list | dict) else data
        try:
            if not isinstance(rows, pd.DataFrame):  # `transform` would take a request's text for a path
                raise CoastError(f"The pyfunc takes a pandas DataFrame, not {type(rows).__name__}.")
            rows = _with_json_parsed(rows, self.model._fitted.spec)
            scored = self.model.transform(rows, prefix=_PREFIX, **options)
        except CoastError as error:
            raise MlflowException.invalid_parameter_value(str(error)) from None
        new = [name for name in scored.columns if str(name).startswith(_PREFIX)]
        keys = [name for name in scored.columns if name not in new] if options.get("per") == "person" else []
        names = [name.removeprefix(_PREFIX) for name in new]
        names = ["coast_" + name if name in keys else name for name in names]
        scores = _with_json_nulls(scored[keys + new].set_axis(keys + names, axis=1))
        if _is_spark_task():
            return _with_spark_nulls(scores)
        if pd.__version__.startswith("1."):  # there MLflow's server cannot write NA either
            scores = scores.apply(_with_none)
        return scores


def _with_json_parsed(rows: pd.DataFrame, spec: InputSpec) -> pd.DataFrame:
    """The rows with any lists or maps that came as JSON text, as they must in CSV, parsed.

    Left as text they would have their layout detected again, and the model's scores might be taken for ranks.
    """
    name = spec.columns[0]
    if spec.container not in _NESTED or name not in rows or pd.api.types.infer_dtype(rows[name]) != "string":
        return rows
    if not rows[name].dropna().str.match(r"\s*[\[{]").all():
        return rows
    parsed = rows.copy(deep=False)
    try:
        parsed[name] = rows[name].astype(object).map(json.loads, na_action="ignore")
    except json.JSONDecodeError:  # another notation, which `transform` may know
        return rows
    return parsed


def _with_json_nulls(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with NA for NaN. MLflow's server writes NA as null, but NaN as itself, which is not JSON."""
    nullable = {"float64": "Float64", "str": "string"}
    with_nulls = (name for name in frame.columns if frame[name].hasnans and str(frame[name].dtype) in nullable)
    return frame.astype({name: nullable[str(frame[name].dtype)] for name in with_nulls})


def _with_none(column: pd.Series) -> pd.Series:
    return column.astype(object).where(column.notna(), None) if column.hasnans else column


def _read(path: Path) -> Model:
    return Model(file.loads(path.read_text(encoding="utf-8"), str(path)))


def _load_pyfunc(path: str) -> _Pyfunc:
    """Load the pyfunc from the model's file. MLflow calls this function by name."""
    with suppress(ImportError, MlflowException):  # with no server or no MLmodel file, no CSV request can come
        _read_csv_as_text(MlflowModel.load(str(Path(path).parents[1])).get_input_schema())
    return _Pyfunc(_read(Path(path)))


# Nulls through spark_udf


class _KeepsNulls:
    """A pandas array whose nulls survive a cast to a NumPy type that has none.

    `spark_udf` casts each column so. That fails for a null integer or flag, and writes a null text as '<NA>'.
    Declaring the outputs as doubles would avoid it, but `leaf` and `is_anomaly` would then be doubles for everyone.
    """

    def astype(self: Any, dtype: Any, copy: bool = True) -> Any:
        if not (isinstance(dtype, np.dtype) and dtype.kind in "ibU"):
            return super().astype(dtype, copy=copy)  # type: ignore[misc]
        present = ~self.isna()
        values = np.full(len(self), None)
        values[present] = self[present].to_numpy(object).astype(dtype).tolist()
        return values


class _Integers(_KeepsNulls, pd.arrays.IntegerArray):
    pass


class _Flags(_KeepsNulls, pd.arrays.BooleanArray):
    pass


class _Texts(_KeepsNulls, pd.arrays.StringArray):
    pass


def _is_spark_task() -> bool:
    return "pyspark" in sys.modules and sys.modules["pyspark"].TaskContext.get() is not None


def _with_spark_nulls(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with the same values, in arrays whose nulls `spark_udf` can pass to Spark."""
    arrays: dict[str, Any] = {"integer": _Integers, "boolean": _Flags, "string": _Texts}
    for name, column in frame.items():
        kind = "string" if name == REASON else pd.api.types.infer_dtype(column)  # the reasons may all be None
        if column.hasnans and kind in arrays:
            frame[name] = arrays[kind]._from_sequence(column.array)
    return frame


# CSV requests


def _read_csv_as_text(schema: Schema | None) -> None:
    """Have MLflow's server read this signature's Any columns as text, which is how `transform` reads a CSV file.

    Before 3.19 the server refuses CSV for such a signature, and from 3.19 it reads the id '007' as 7. No signature
    avoids both: with strings in place of Any, `predict` would refuse a frame of numbers.
    """
    if schema and schema.has_input_names() and schema not in _text_schemas():
        _text_schemas().append(schema)


@cache
def _text_schemas() -> list[Schema]:
    """The signatures to read as text. The first call wraps the server's CSV parser, for which MLflow has no hook."""
    from mlflow.pyfunc import scoring_server

    schemas: list[Schema] = []
    parse = scoring_server.parse_csv_input

    def parse_csv_input(csv_input: Any, schema: Schema | None = None) -> pd.DataFrame:
        if schema and schema in schemas:
            schema = Schema([_csv_column(column) for column in schema.inputs])
        return parse(csv_input, schema)

    scoring_server.parse_csv_input = parse_csv_input
    return schemas


def _csv_column(column: ColSpec) -> ColSpec:
    as_text = column.type in (AnyType(), DataType.datetime)  # before 3.19 the parser refuses datetimes too
    return ColSpec("string", column.name, column.required) if as_text else column


# The signature


def _input_type(example: pd.DataFrame | None, name: str) -> Any:
    """MLflow's type for an input column: that of the example's plain values, or else Any.

    A model reads ids as text or numbers, and lists with or without ties. Only Any allows all of them.
    """
    if example is not None and not example[name].map(pd.api.types.is_list_like).any():  # few rows show few shapes
        with suppress(MlflowException, TypeError, ValueError):  # MLflow has no type for this column
            schema = infer_signature(example[[name]]).inputs
            validate_schema(example[[name]], schema)
            return schema.input_types()[0]
    return AnyType()


def _signature(model: Model, example: pd.DataFrame | None) -> ModelSignature:
    fitted = model._fitted
    spec: InputSpec = fitted.spec
    if example is not None:
        spec = spec_for(spec, fitted.catalogue, open_table(example, ReadOptions()), ReadOptions(), True)
    optional = {spec.user, spec.weight}
    inputs = [ColSpec(_input_type(example, name), name, required=name not in optional) for name in spec.inputs]
    scores = AddedColumns.schema_of(Scorer(fitted).schema, skip=False)
    outputs = [ColSpec(_OUTPUT_TYPES[column.type], column.name) for column in scores]
    return ModelSignature(Schema(inputs), Schema(outputs), ParamSchema(list(_PARAMS)))


# Saving and loading


def _copy_package(source: Any, target: Path) -> None:
    """Copy the package's files from a folder, or from the zip that spark-submit was given."""
    target.mkdir()
    for entry in source.iterdir():
        if entry.is_file():
            (target / entry.name).write_bytes(entry.read_bytes())
        elif entry.name != "__pycache__":
            _copy_package(entry, target / entry.name)


def get_default_pip_requirements() -> list[str]:
    """The libraries that scoring needs, at their installed versions. MLflow adds itself."""
    return [f"{library}=={version(library)}" for library in _LIBRARIES]


def save_model(
    model: Model,
    path: str | os.PathLike[str],
    *,
    input_example: pd.DataFrame | None = None,
    signature: ModelSignature | None = None,
    pip_requirements: Sequence[str] | str | None = None,
    extra_pip_requirements: Sequence[str] = (),
    metadata: dict[str, Any] | None = None,
    mlflow_model: MlflowModel | None = None,
) -> None:
    """Write a model as an MLflow model.

    Args:
        model: A fitted model.
        path: A new or empty folder on this machine.
        input_example: A few rows, which are saved with the model. They give the signature its columns and types.
        signature: In place of the one that follows from the model and any example.
        pip_requirements: A list or a requirements file, in place of `get_default_pip_requirements()`.
        extra_pip_requirements: Besides those, such as numba.
        metadata: Your own, for the MLmodel file.
        mlflow_model: The MLflow model to add the flavour to.
    """
    if not isinstance(model, Model):
        raise CoastError(f"Give a coast_spark.Model, such as a CoastModel's `model`, and not {type(model).__name__}.")
    if input_example is not None and not isinstance(input_example, pd.DataFrame):
        raise CoastError(f"input_example must be a few rows as a pandas DataFrame, not {type(input_example).__name__}.")
    if pip_requirements is not None and extra_pip_requirements:
        raise CoastError("Give pip_requirements or extra_pip_requirements, not both.")
    if pip_requirements is None:
        pip_requirements = [*get_default_pip_requirements(), *extra_pip_requirements]
    signature = signature or _signature(model, input_example)
    if input_example is not None and signature.inputs.has_input_names():  # other columns may be private
        input_example = input_example[[name for name in input_example if name in signature.inputs.input_names()]]
    mlflow_model = mlflow_model or MlflowModel()
    mlflow_model.add_flavor(FLAVOR_NAME, coast_spark_version=__version__, data=f"data/{_FILE}")
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, _FILE)
        code = Path(folder, __package__)
        data.write_text(file.dumps(model._fitted), encoding="utf-8")
        _copy_package(files(__package__), code)
        mlflow.pyfunc.save_model(
            os.fspath(path),
            loader_module=__name__,
            data_path=str(data),
            code_paths=[str(code)],
            mlflow_model=mlflow_model,
            signature=signature,
            input_example=input_example,
            pip_requirements=pip_requirements,
            metadata=metadata,
        )


def log_model(
    model: Model, name: str | None = None, *, registered_model_name: str | None = None, **options: Any
) -> ModelInfo:
    """Log a model to MLflow's tracking store, and return MLflow's record of it, with its `model_uri`.

    Args:
        model: A fitted model.
        name: The logged model's name; in MLflow 2, its artifact path. By default "model".
        registered_model_name: Also register it under this name, such as catalog.schema.segments.
        options: Those of `save_model`, and of MLflow's own `log_model` functions, such as `tags`.
    """
    name = name or options.pop("artifact_path", None) or "model"
    has_names = "name" in inspect.signature(MlflowModel.log).parameters  # from MLflow 3
    place: dict[str, Any] = {"artifact_path": None, "name": name} if has_names else {"artifact_path": name}
    return MlflowModel.log(
        flavor=sys.modules[__name__], registered_model_name=registered_model_name, model=model, **place, **options
    )


def load_model(model_uri: str | os.PathLike[str], dst_path: str | None = None) -> Model:
    """The whole model, read by the installed package.

    Args:
        model_uri: A folder, or an MLflow URI such as models:/catalog.schema.segments/1.
        dst_path: An existing folder to download it to.
    """
    folder = mlflow.artifacts.download_artifacts(os.fspath(model_uri), dst_path=dst_path)
    if (flavour := MlflowModel.load(folder).flavors.get(FLAVOR_NAME)) is None:
        raise CoastError(f"{model_uri} was not saved by coast_spark.mlflow: it has no {FLAVOR_NAME} flavour.")
    return _read(Path(folder, flavour["data"]))
