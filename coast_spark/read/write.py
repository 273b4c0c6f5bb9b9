"""Tables out: Parquet, CSV, JSON Lines, catalog tables and any Spark format."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.errors import CoastError
from ..runtime.session import get_session
from ..runtime.storage import Location, local_path, replacing, spark_location
from .files import FORMATS, format_of
from .table import to_spark

_FORMULA = r"^[=+\-@\t\r]"
_PLAIN_NUMBER = r"^[+-]?\d*[.,]?\d+([eE][+-]?\d+)?$"


def _guarded(text: pa.Array) -> pa.Array:
    """An apostrophe before whatever a spreadsheet would run as a formula."""
    risky = pc.and_not(pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _PLAIN_NUMBER))
    return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)


def _plain(value: Any, kind: pa.DataType) -> Any:
    """A value as JSON can hold it."""
    if value is None or isinstance(value, float) and not math.isfinite(value):
        return None
    if pa.types.is_map(kind):
        return {str(key): _plain(inner, kind.item_type) for key, inner in value}
    if pa.types.is_struct(kind):
        return {child.name: _plain(value[child.name], child.type) for child in kind}
    return [_plain(inner, kind.value_type) for inner in value] if isinstance(value, list) else value


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)


def _csv_batch(batch: pa.RecordBatch) -> pa.RecordBatch:
    columns = []
    for column in batch.columns:
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        if pa.types.is_nested(column.type):
            cells = [None if value is None else _json(_plain(value, column.type)) for value in column.to_pylist()]
            column = pa.array(cells, pa.string())
        elif pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            column = _guarded(column.cast(pa.string()))
        columns.append(column)
    return pa.RecordBatch.from_arrays(columns, names=_guarded(pa.array(batch.schema.names)).to_pylist())


def _write_local(table: pa.Table, path: Path, kind: str, delimiter: str, compressed: bool) -> None:
    import pyarrow.csv as csv
    import pyarrow.parquet as pq

    if kind == "parquet":
        pq.write_table(table, path, row_group_size=100_000)
        return
    with pa.output_stream(str(path), compression="gzip" if compressed else None) as sink:
        if kind == "csv":
            batches = table.to_batches(65_536) or [pa.RecordBatch.from_pylist([], table.schema)]
            csv.write_csv(pa.Table.from_batches(map(_csv_batch, batches)), sink, csv.WriteOptions(delimiter=delimiter))
            return
        row = pa.struct(list(table.schema))
        for batch in table.to_batches(65_536):
            sink.write("".join(_json(_plain(record, row)) + "\n" for record in batch.to_pylist()).encode())


def _write_spark(frame: Any, location: str, kind: str, delimiter: str, compressed: bool) -> None:
    options = {"compression": "gzip"} if compressed else {}
    if kind == "csv":
        from pyspark.sql.types import ArrayType, MapType, StringType, StructField, StructType

        def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return map(_csv_batch, batches)

        names = _guarded(pa.array(frame.columns)).to_pylist()
        kinds = [column.dataType for column in frame.schema]
        kinds = [StringType() if isinstance(its, ArrayType | MapType | StructType) else its for its in kinds]
        frame = frame.mapInArrow(run, StructType([StructField(*column) for column in zip(names, kinds)]))
        options |= {"header": "true", "sep": delimiter, "escape": '"'}
        options |= {"ignoreLeadingWhiteSpace": "false", "ignoreTrailingWhiteSpace": "false"}
    frame.write.mode("overwrite").format("json" if kind == "jsonl" else kind).options(**options).save(location)


def output_format(location: Location, given: str | None = None) -> str:
    """The format to write, so that a bad name fails before the work."""
    text = os.fspath(location)
    if text.startswith("table:"):
        return "table"
    kind = FORMATS.get(given, given) if given else format_of(text) or ("" if Path(text).suffix else "parquet")
    if kind in ("", "xlsx", "preflib"):
        raise CoastError(f"Cannot write {text}. End its name in .parquet, .csv, .tsv or .jsonl, or write 'table:NAME'.")
    return str(kind)


def write_table(data: Any, location: Location, given: str | None = None) -> None:
    """Replace the location with an Arrow table (one file) or a Spark DataFrame (a folder of parts)."""
    text, path, kind = os.fspath(location), local_path(location), output_format(location, given)
    compressed = text.endswith(".gz")
    delimiter = "\t" if given == "tsv" or text.removesuffix(".gz").endswith(".tsv") else ","
    own_format = kind in ("parquet", "csv", "jsonl")
    if isinstance(data, pa.Table):
        if path and own_format:
            with replacing(path) as draft:
                _write_local(data, draft, kind, delimiter, compressed)
            return
        data = to_spark(data, get_session())
    if kind == "table":
        data.write.mode("overwrite").option("overwriteSchema", "true").saveAsTable(text.removeprefix("table:"))
    elif path and own_format:
        with replacing(path) as draft:
            _write_spark(data, spark_location(draft), kind, delimiter, compressed)
    else:
        _write_spark(data, spark_location(text), kind, delimiter, compressed)
