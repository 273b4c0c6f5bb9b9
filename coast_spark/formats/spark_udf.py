"""A function of Arrow batches as a Spark expression, which Spark can prune around and filter below.

Spark has UDFs over Arrow arrays from 4.1. Before that they take and give pandas objects, which are converted here.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.arrays import Array, offsets_of
from ..runtime.errors import CoastError
from ..runtime.executors import iterator_udf
from ..runtime.session import is_spark_frame
from .arrow_spark import spark_column, spark_schema
from .memory import to_pandas

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame, SparkSession

ColumnsTask = Callable[[Iterator[pa.RecordBatch]], Iterator[Sequence[pa.Array]]]
"""From batches of a UDF's arguments to the fields of its result: as many rows, in batches of any size."""
_BETWEEN_TEXTS = "\x1f\ufdd0"  # a control character, and one that Unicode keeps out of all text


def _is_ban_on_analysis(error: Exception) -> bool:
    """Whether the error says that a Declarative Pipeline's query function may ask Spark nothing, even a schema."""
    return "ATTEMPT_ANALYSIS_IN_PIPELINE_QUERY_FUNCTION" in str(error)


def is_in_pipeline(data: Any) -> bool:
    """Whether the data is a DataFrame in a Declarative Pipeline, whose columns cannot be known."""
    try:
        if is_spark_frame(data):
            _ = data.columns
    except Exception as error:
        if not _is_ban_on_analysis(error):
            raise
        return True
    return False


def _has_arrow_udfs(spark: SparkSession | None) -> bool:
    """Whether both PySpark and the server, which over Spark Connect may be older, have Arrow UDFs."""
    from pyspark.sql.pandas import functions

    try:
        return hasattr(functions, "arrow_udf") and not (spark and re.match(r"3\.|4\.0\.", spark.version))
    except Exception as error:
        if not _is_ban_on_analysis(error):
            raise
        return True  # pipelines came with Spark 4.1 too


# From what a pandas UDF is given back to Arrow


def _from_numbers(values: Array) -> pa.Array:
    """Numbers as Arrow, with whole ones made whole again.

    pandas holds whole numbers with gaps as floats, so how a large one is read would depend on its batch.
    """
    if values.dtype.kind != "f" or not (is_null := np.isnan(values)).any():
        return pa.array(values, from_pandas=True)
    filled = np.where(is_null, 0, values)
    if (largest := np.abs(filled).max()) > 2**63 or (filled % 1).any():
        return pa.array(values, mask=is_null)
    if largest >= 2**53:
        raise CoastError(
            f"Before Spark 4.1, a UDF gets whole numbers as large as {largest:.0f} rounded if their column has nulls. "
            "Cast them to strings."
        )
    return pa.array(filled.astype(np.int64), mask=is_null)


def _end_to_end(cells: list[Any]) -> Array:
    """The entries of all the cells in one array."""
    if all(isinstance(cell, np.ndarray) for cell in cells):
        return np.concatenate(cells)
    return np.fromiter(chain.from_iterable(cells), object)


def _from_cells(cells: Array, is_column: bool) -> pa.Array:
    """pandas' cells as Arrow. A dict is a map where it is a whole cell, and a record within one."""
    if cells.dtype != object:
        return _from_numbers(cells)
    first = next((cell for cell in cells if cell is not None), None)
    if isinstance(first, float):  # a record's whole numbers, too, are floats if some are missing
        return _from_numbers(cells.astype(float))
    if not isinstance(first, dict | list | np.ndarray):
        return pa.array(cells, from_pandas=True)

    present = [cell for cell in cells if cell is not None]
    is_null = np.fromiter((cell is None for cell in cells), bool, len(cells))
    if isinstance(first, dict) and not is_column:
        names = list(dict.fromkeys(chain.from_iterable(present)))
        fields = [np.fromiter((cell.get(name) if cell else None for cell in cells), object) for name in names]
        arrays = [_from_cells(field, is_column=False) for field in fields]
        return pa.StructArray.from_arrays(arrays, list(map(str, names)), mask=pa.array(is_null))
    lengths = np.zeros(len(cells), np.int64)
    lengths[~is_null] = list(map(len, present))
    offsets = pa.array(offsets_of(lengths), pa.int32(), mask=np.append(is_null, False))
    entries = _from_cells(_end_to_end(present), is_column=False)
    if not isinstance(first, dict):
        return pa.ListArray.from_arrays(offsets, entries)
    values = _from_cells(_end_to_end([cell.values() for cell in present]), is_column=False)
    return pa.MapArray.from_arrays(offsets, entries if len(entries) else pa.array([], pa.string()), values)


def _from_pandas(column: Any) -> pa.Array:
    """A pandas UDF's argument as Arrow. A struct comes as a frame, where a null is nulls in every field."""
    if column.ndim == 1:
        cells = column.to_numpy()
        if cells.dtype == object:  # pandas 3 has NaN for a null among texts
            cells = np.where(column.isna().to_numpy(), None, cells)
        return _from_cells(cells, is_column=True)
    fields = [_from_pandas(field) for _, field in column.items()]
    return pa.StructArray.from_arrays(fields, list(column.columns), mask=pa.array(column.isna().all(axis=1).to_numpy()))


def arrive_intact(frame: DataFrame, names: Sequence[str], has_huge_numbers: bool) -> bool:
    """Whether a UDF sees these columns as they are.

    pandas loses a null struct, a time's zone, whether a dict was a map, and beside a null the digits past 2**53.
    """
    changed = "^struct|timestamp|<map<"
    if has_huge_numbers:
        changed += "|bigint"
    is_plain = not any(re.search(changed, kind) for name, kind in frame.dtypes if name in names)
    return is_plain or _has_arrow_udfs(frame.sparkSession)


# The UDF


def _as_batch(arguments: Any, convert: Callable[[Any], pa.Array]) -> pa.RecordBatch:
    columns = list(map(convert, arguments if isinstance(arguments, tuple) else [arguments]))
    return pa.RecordBatch.from_arrays(columns, list(map(str, range(len(columns)))))


def _over_arrow(task: ColumnsTask, names: list[str], batches: Iterator[Any]) -> Iterator[pa.Array]:
    for fields in task(_as_batch(arguments, lambda array: array) for arguments in batches):
        yield pa.StructArray.from_arrays(fields, names)


def _over_pandas(task: ColumnsTask, names: list[str], batches: Iterator[Any]) -> Iterator[Any]:
    for fields in task(_as_batch(arguments, _from_pandas) for arguments in batches):
        yield to_pandas(pa.Table.from_arrays(list(fields), names))


def struct_udf(task: ColumnsTask, schema: pa.Schema, spark: SparkSession | None) -> Callable[..., Column]:
    """A UDF of any number of columns, which gives a struct."""
    is_arrow = _has_arrow_udfs(spark)
    run = partial(_over_arrow if is_arrow else _over_pandas, task, schema.names)
    return iterator_udf(run, spark_schema(schema), is_arrow)


def with_fields(frame: DataFrame, scores: Column) -> DataFrame:
    """The frame with each field of a UDF's struct as a column.

    Were they simply selected, Spark would copy the UDF into a later filter on them, and so run it twice. It
    leaves such a filter above a generator, and still moves any other below it.
    """
    from pyspark.sql.functions import array, inline_outer

    return frame.select("*", inline_outer(array(scores)))


def _split_again(task: ColumnsTask, are_joined: list[bool], batches: Iterator[pa.RecordBatch]) -> Iterator[Any]:
    """Run the task on batches in which the lists that `extended` joined are lists again."""

    def split(batch: pa.RecordBatch) -> pa.RecordBatch:
        columns = [
            pc.split_pattern(column.cast(pa.string()), _BETWEEN_TEXTS) if is_joined else column
            for column, is_joined in zip(batch.columns, are_joined)
        ]
        return pa.RecordBatch.from_arrays(columns, batch.schema.names)

    return task(map(split, batches))


def extended(frame: DataFrame, inputs: Sequence[str], task: ColumnsTask, added: pa.Schema) -> DataFrame:
    """The frame with the columns that the task computes from its inputs.

    pandas would make an object of each text in a list, which costs as much as scoring it. So such a list goes through
    pandas as one text. A null in it comes back as a blank, which the parser reads alike.
    """
    from pyspark.sql.functions import array_join

    kinds = dict(frame.dtypes)
    is_arrow = _has_arrow_udfs(frame.sparkSession)
    are_joined = [not is_arrow and kinds[name] == "array<string>" for name in inputs]
    arguments = [
        array_join(column, _BETWEEN_TEXTS, "") if is_joined else column
        for column, is_joined in zip(map(spark_column, inputs), are_joined)
    ]
    function = struct_udf(partial(_split_again, task, are_joined), added, frame.sparkSession)
    return with_fields(frame, function(*arguments))
