"""pandas, NumPy, Arrow and plain lists as an Arrow table, and results back in the kind that came in."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ..runtime.errors import CoastError, listed
from .records import column_of, is_too_deep


def _is_pandas(data: Any, kind: str = "DataFrame") -> bool:
    return "pandas" in sys.modules and isinstance(data, getattr(sys.modules["pandas"], kind))


def _column(values: Any) -> pa.Array:
    first = next((value for value in values if value is not None), None)
    if is_too_deep(first):
        return column_of([first])  # which says so
    if not isinstance(first, dict):  # Arrow would make a struct, and so declare every key in every row
        try:
            found = pa.array(values, from_pandas=True)
            # Arrow reads a string among lists as a list of its letters.
            if not (pa.types.is_list(found.type) and _mixes_text_and_lists(values, found.type)):
                return found
        except (pa.ArrowException, OverflowError, TypeError):
            pass
    return column_of(list(values))


def _mixes_text_and_lists(values: Any, kind: pa.DataType) -> bool:
    if any(isinstance(value, str) for value in values):
        return True
    nested = pa.types.is_list(kind.value_type)
    return nested and any(isinstance(item, str) for value in values if hasattr(value, "__len__") for item in value)


def _matrix(data: np.ndarray) -> pa.Array:
    if data.dtype == object:
        return _column(data.tolist())
    offsets = np.arange(len(data) + 1, dtype=np.int64) * data.shape[1]
    values = pa.array(
        np.asarray(data).ravel(), mask=np.ma.getmaskarray(data).ravel() if np.ma.is_masked(data) else None
    )
    return pa.LargeListArray.from_arrays(offsets, values)


def from_memory(data: Any) -> pa.Table:
    if isinstance(data, pa.Table):
        table = data
    elif isinstance(data, pa.RecordBatch):
        table = pa.Table.from_batches([data])
    elif _is_pandas(data):
        columns = [_column(data.iloc[:, at]) for at in range(data.shape[1])]
        table = pa.Table.from_arrays(columns, names=[str(name) for name in data.columns])
    elif _is_pandas(data, "Series"):
        return from_memory(data.to_frame(data.name or "ranking"))
    elif isinstance(data, np.ndarray) and data.ndim == 2:
        table = pa.table({"ranking": _matrix(data)})
    elif isinstance(data, list | tuple) or isinstance(data, np.ndarray) and data.ndim == 1 and data.dtype.kind in "OU":
        table = pa.table({"ranking": _column(list(data))})
    else:
        what = f"an array of shape {data.shape}" if isinstance(data, np.ndarray) else type(data).__name__
        raise CoastError(
            f"Cannot read rankings from {what}. Give a Spark or pandas DataFrame, an Arrow table, "
            "a NumPy array with a row for each ranking, a list of rankings, or a path."
        )
    check_names(table.column_names)
    return table


def check_names(names: Sequence[str]) -> None:
    if repeated := sorted(name for name, count in Counter(names).items() if count > 1):
        raise CoastError(f"The table has more than one column called {listed(repeated)}. Give each its own name.")


def to_pandas(table: pa.Table) -> Any:
    """Whole numbers and flags stay what they are where some are missing."""
    import pandas as pd

    nullable = {pa.int32(): pd.Int32Dtype(), pa.bool_(): pd.BooleanDtype()}
    return table.to_pandas(types_mapper=nullable.get if any(column.null_count for column in table.columns) else None)


def like(original: Any, table: pa.Table, added: Sequence[str]) -> Any:
    """`table`, which is `original` and the `added` columns, in the kind of table that `original` is."""
    if isinstance(original, pa.Table | pa.RecordBatch):
        return table
    if _is_pandas(original):
        new = to_pandas(table.select(added))
        return original.assign(**{name: new[name].array for name in added})
    if isinstance(original, np.ndarray):
        columns = {"ranking": original, **{name: table[name].to_numpy() for name in added}}
        records = np.empty(len(original), [(name, values.dtype, values.shape[1:]) for name, values in columns.items()])
        for name, values in columns.items():
            records[name] = values
        return records
    frame = to_pandas(table)
    return frame.set_axis(original.index) if _is_pandas(original, "Series") else frame
