"""pandas, NumPy, Arrow and plain lists as an Arrow table, and results back in the kind that came in."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ..runtime.errors import CoastError
from ..runtime.options import ReadOptions
from .grid import told_apart
from .json_records import column_of, is_too_deep
from .survey_headers import joined_levels

SPARSE_FIELDS = ("_coast_column", "score")
"""The fields of the records that a sparse matrix's row becomes. The first is a position, which `items` may name."""
# A key which shows that a dict is a row of a table, and not a ranking by item.
_ROW_KEY = re.compile(r"(?i)(\w*_)?id|(?-i:\w+[a-z]I[dD])|user|respondent|item|winner|loser")


def is_pandas(data: Any, kind: str = "DataFrame") -> bool:
    return "pandas" in sys.modules and isinstance(data, getattr(sys.modules["pandas"], kind))


def index_names(data: Any) -> list[str]:
    """The named levels of a pandas frame's index that are not also columns."""
    names = data.index.names if is_pandas(data) else ()
    return [str(name) for name in names if name is not None and name not in data.columns]


def _sets_as_ties(cells: Any) -> Any:
    """The cells, with each set as a ranking of one tie. Arrow would make it a list, in the order of its hashes."""
    if {set, frozenset}.isdisjoint(map(type, cells)):
        return cells
    return [[sorted(cell, key=str)] if isinstance(cell, set | frozenset) else cell for cell in cells]


def arrow_column(values: Any) -> pa.Array:
    """Python, NumPy or pandas values as an Arrow column, by Arrow's own inference where that is safe."""
    if is_pandas(values, "Series") and values.dtype == "category" and values.cat.categories.inferred_type == "interval":
        values = values.cat.rename_categories(str)  # the bands of pandas.cut
    if is_pandas(values, "Series") and str(values.dtype).startswith("period"):
        values = values.astype(str).where(values.notna(), None)  # Arrow would give the periods' ordinal numbers
    first = next((value for value in values if value is not None), None)
    if is_too_deep(first):
        return column_of([first])  # which says so
    if str(getattr(values, "dtype", "")) == "object" or isinstance(values, list | tuple):
        values = _sets_as_ties(values)
    if not isinstance(first, dict):  # Arrow would make a struct, and so declare every key in every row
        try:
            converted = pa.array(values, from_pandas=True)
            # Arrow reads a string among lists as a list of its letters.
            if not (pa.types.is_list(converted.type) and _mixes_text_and_lists(values, converted.type)):
                return converted
        except (pa.ArrowException, OverflowError, TypeError):
            pass
    return column_of(list(values))


def _mixes_text_and_lists(values: Any, kind: pa.DataType) -> bool:
    if any(isinstance(value, str) for value in values):
        return True
    nested = pa.types.is_list(kind.value_type)
    return nested and any(isinstance(item, str) for value in values if hasattr(value, "__len__") for item in value)


def _matrix(data: np.ndarray) -> pa.Array:
    """A matrix as a column with a list for each row."""
    if data.dtype == object:
        return arrow_column(data.tolist())
    offsets = np.arange(len(data) + 1, dtype=np.int64) * data.shape[1]
    values = pa.array(
        np.asarray(data).ravel(), mask=np.ma.getmaskarray(data).ravel() if np.ma.is_masked(data) else None
    )
    return pa.LargeListArray.from_arrays(offsets, values)


def is_sparse(data: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(data)


def from_sparse(matrix: Any, options: ReadOptions) -> pa.Table:
    """A sparse matrix of people by items as a table. As in SciPy, a cell's entries add up, and a 0 is no entry."""
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise CoastError(
            f"A sparse matrix must have two dimensions and real numbers, not {matrix.shape} {matrix.dtype}."
        )
    if options.transpose:
        raise CoastError("For a sparse matrix of items by people, give matrix.T and leave out transpose.")
    if options.items and len(options.items) != matrix.shape[1]:
        raise CoastError(f"items has {len(options.items):,} names, but the matrix has {matrix.shape[1]:,} columns.")
    rows = matrix.astype(float).tocsr(copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    entries = pa.StructArray.from_arrays([pa.array(rows.indices), pa.array(rows.data)], SPARSE_FIELDS)
    return pa.table({"scores": pa.LargeListArray.from_arrays(rows.indptr.astype(np.int64), entries)})


def _library(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def is_polars(data: Any) -> bool:
    return _library(data) == "polars"


def is_pandas_on_spark(data: Any) -> bool:
    return type(data).__module__.startswith("pyspark.pandas") and hasattr(data, "to_spark")


def _without_views(kind: pa.DataType) -> pa.DataType:
    """The type with plain text in the place of the views that polars and DuckDB give, and Arrow barely supports."""
    if pa.types.is_dictionary(kind):
        return _without_views(kind.value_type)
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.large_list(_without_views(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([(child.name, _without_views(child.type)) for child in kind])
    return {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(kind), kind)


def _from_stream(data: Any) -> pa.Table:
    if is_polars(data):
        data = data.collect() if hasattr(data, "collect") else data
        return (data.to_frame(data.name or "ranking") if hasattr(data, "to_frame") else data).to_arrow()
    table = data.read_all() if isinstance(data, pa.RecordBatchReader) else pa.table(data)
    views = {column.name for column in table.schema if "_view" in str(column.type)}
    return table.cast(
        pa.schema(
            [field.with_type(_without_views(field.type)) if field.name in views else field for field in table.schema]
        )
    )


def _column_names(names: Iterable[Any]) -> list[str]:
    names = list(names)
    return joined_levels(names) if names and all(isinstance(name, tuple) for name in names) else list(map(str, names))


def _from_columns(columns: Mapping[Any, Any]) -> pa.Table:
    if any(isinstance(values, str | Mapping) or not hasattr(values, "__len__") for values in columns.values()):
        raise CoastError("A dict must give each column's name its list of values. For rankings, give a list of them.")
    if len(lengths := {len(values) for values in columns.values()}) > 1:
        raise CoastError(
            f"The dict's lists have from {min(lengths)} to {max(lengths)} values, so they are not a table's columns. "
            "If each is one person's ranking, give list(data.values())."
        )
    return pa.Table.from_arrays(list(map(arrow_column, columns.values())), _column_names(columns))


def _is_no_number(value: Any) -> bool:
    if isinstance(value, str):
        return not re.search(r"^\W*\d|^\W*$", value)
    return isinstance(value, list | tuple | Mapping | np.ndarray)


def _are_records(rows: Sequence[Any]) -> bool:
    """Whether these are rows of a table, as opposed to rankings that each give every item its number."""
    first = [row for row in rows[:100] if row is not None]
    if not first or not all(isinstance(row, Mapping) for row in first):
        return False
    for key in set(first[0]).intersection(*first[1:]):
        values = [row[key] for row in first if row[key] is not None]
        worded = sum(map(_is_no_number, values))
        if worded * 2 > len(first) or _ROW_KEY.fullmatch(str(key)):
            return True
    return False


def _is_array_of_rankings(data: Any) -> bool:
    """Whether it is a NumPy array with an object or a text for each ranking."""
    return isinstance(data, np.ndarray) and data.ndim == 1 and data.dtype.kind in "OU"


def from_memory(data: Any, with_index: bool = False) -> pa.Table:
    """Data in memory as an Arrow table. `with_index` keeps a pandas index of names, as the first column."""
    if isinstance(data, pa.Table):
        table = data
    elif isinstance(data, pa.RecordBatch):
        table = pa.Table.from_batches([data])
    elif is_pandas(data):
        columns = [arrow_column(data.iloc[:, index]) for index in range(data.shape[1])]
        names = _column_names(data.columns)
        if with_index and (data.index.name or data.index.dtype.kind not in "iu"):
            columns.insert(0, arrow_column(data.index.astype(str)))
            names.insert(0, str(data.index.name or "item"))
        table = pa.Table.from_arrays(columns, names=names)
    elif is_pandas(data, "Series"):
        return from_memory(data.to_frame(data.name or "ranking"))
    elif isinstance(data, np.ndarray) and data.ndim == 2:
        table = pa.table(
            {str(index): column for index, column in enumerate(data.T)} if with_index else {"ranking": _matrix(data)}
        )
    elif isinstance(data, Mapping) and data and all(isinstance(value, Mapping) for value in data.values()):
        table = _from_columns({key: [value] for key, value in data.items()})  # as a file of one JSON object is read
    elif isinstance(data, Mapping):
        table = _from_columns(data)
    elif isinstance(data, list | tuple) and _are_records(data):
        keys = dict.fromkeys(key for row in data for key in row or ())
        table = _from_columns(
            {key: [row.get(key) if isinstance(row, Mapping) else None for row in data] for key in keys}
        )
    elif isinstance(data, list | tuple) or _is_array_of_rankings(data):
        table = pa.table({"ranking": arrow_column(list(data))})
    elif isinstance(data, pa.RecordBatchReader) or hasattr(data, "__arrow_c_stream__") or is_polars(data):
        table = _from_stream(data)
    else:
        what = f"an array of shape {data.shape}" if isinstance(data, np.ndarray) else type(data).__name__
        raise CoastError(
            f"Cannot read rankings from {what}. Give a Spark, pandas or polars DataFrame, an Arrow table or stream, "
            "a NumPy array or a sparse matrix with a row for each ranking, a list of rankings or of records, a dict of "
            "columns, or a path."
        )
    return table.rename_columns(list(told_apart(table.column_names)))


def as_comparisons(data: Any) -> Any:
    """A list of (winner, loser) as two columns; anything else as it is."""
    if isinstance(data, list | tuple) and data and all(isinstance(row, list | tuple) and len(row) == 2 for row in data):
        return {"winner": [row[0] for row in data], "loser": [row[1] for row in data]}
    return data


def to_pandas(table: pa.Table) -> Any:
    """The table as a pandas frame, in which whole numbers and flags stay what they are where some are missing."""
    import pandas as pd

    nullable = {pa.int32(): pd.Int32Dtype(), pa.bool_(): pd.BooleanDtype()}
    frame = table.to_pandas(types_mapper=nullable.get if any(column.null_count for column in table.columns) else None)
    wide = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    for name, column in zip(table.column_names, table.columns):
        if column.type in wide and column.null_count and frame[name].abs().max() >= 2**53:  # a float would round it
            frame[name] = column.to_pandas(types_mapper=wide.get).array
    return frame


def like(original: Any, table: pa.Table, added: Sequence[str], same_rows: bool = True) -> Any:
    """`table`, which is `original` and the `added` columns, in the kind of table that `original` is."""
    if is_polars(original):
        frame = sys.modules["polars"].from_arrow(table)
        if same_rows and hasattr(original, "hstack"):  # its own columns keep their own types
            return original.hstack(frame.select(added))
        return frame.lazy() if hasattr(original, "collect") else frame
    is_of_pandas = _library(original) == "pandas" or is_pandas(original)
    is_stream = hasattr(original, "__arrow_c_stream__") and not is_of_pandas
    if is_stream or isinstance(original, pa.Table | pa.RecordBatch | pa.RecordBatchReader):
        return table
    if is_sparse(original):
        return to_pandas(table.select(added))
    if not same_rows:
        return to_pandas(table)
    if is_pandas(original):
        new = to_pandas(table.select(added))
        frame = original.copy()
        lower_levels = ("",) * (original.columns.nlevels - 1)
        for name in added:
            frame[(name, *lower_levels) if lower_levels else name] = new[name].array
        return frame
    if isinstance(original, np.ndarray):
        columns = {"ranking": original, **{name: table[name].to_numpy() for name in added}}
        records = np.empty(len(original), [(name, values.dtype, values.shape[1:]) for name, values in columns.items()])
        for name, values in columns.items():
            records[name] = values
        return records
    frame = to_pandas(table)
    return frame.set_axis(original.index) if is_pandas(original, "Series") else frame
