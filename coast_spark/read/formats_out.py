"""The formats of tables that are written: Parquet, CSV and JSON Lines, alike on both engines, and Spark's others."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.executors import map_batches
from ..runtime.session import get_session
from ..storage.places import literal, spark_location
from ..storage.remote import overwriting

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


@dataclass(frozen=True)
class Format:
    name: str
    delimiter: str = ","
    compressed: bool = False

    @property
    def is_own(self) -> bool:
        """Whether it can be written without Spark."""
        return self.name in ("parquet", "csv", "jsonl")

    @property
    def suffix(self) -> str:
        return self.name + ".gz" * (self.compressed and self.name != "parquet")

    def write_here(self, tables: Iterable[pa.Table], path: Path) -> int:
        """One file from one or more tables of the same columns. Returns its number of rows."""
        import pyarrow.csv as csv
        import pyarrow.parquet as pq

        rest, rows = iter(tables), 0
        first = next(rest)
        if self.name == "parquet":
            with pq.ParquetWriter(path, first.schema) as writer:
                for table in chain([first], rest):
                    writer.write_table(table, row_group_size=100_000)
                    rows += len(table)
            return rows
        with pa.output_stream(str(path), compression="gzip" if self.compressed else None) as sink:
            if self.name == "csv":
                header = _csv_batch(pa.RecordBatch.from_pylist([], first.schema))
                csv.write_csv(header, sink, csv.WriteOptions(delimiter=self.delimiter))
            row = pa.struct(list(first.schema))
            for batch in (batch for table in chain([first], rest) for batch in table.to_batches(65_536)):
                if self.name == "csv":
                    csv.write_csv(
                        _csv_batch(batch), sink, csv.WriteOptions(include_header=False, delimiter=self.delimiter)
                    )
                else:
                    sink.write("".join(_json(_plain(record, row)) + "\n" for record in batch.to_pylist()).encode())
                rows += len(batch)
        return rows

    def _csv_options(self) -> dict[str, str]:
        return {"header": "true", "sep": self.delimiter, "escape": '"'}

    def write_on_spark(self, frame: Any, location: str) -> None:
        options = {"compression": "gzip"} if self.compressed else {}
        if self.name in ("csv", "jsonl"):  # Spark's own formats stop at milliseconds
            clock = "yyyy-MM-dd'T'HH:mm:ss.SSSSSS"
            options |= {"timestampFormat": clock + "XXX", "timestampNTZFormat": clock}
        if self.name == "csv":
            frame = _as_csv_cells(frame)
            options |= self._csv_options() | {"ignoreLeadingWhiteSpace": "false", "ignoreTrailingWhiteSpace": "false"}
        writer = overwriting(frame).format("json" if self.name == "jsonl" else self.name)
        writer.options(overwriteSchema="true", **options).save(spark_location(location))

    def count_on_spark(self, location: str, schema: Any) -> int:
        """The rows that a reader finds. A schema spares Spark from guessing one, which it cannot where no file is."""
        reader, place = get_session().read, literal(location)
        if self.name == "jsonl":
            return reader.text(place).count()
        if self.name == "csv":
            return reader.schema("first string").options(multiLine="true", **self._csv_options()).csv(place).count()
        return (
            (reader.schema(schema) if self.name in ("parquet", "orc", "avro") else reader)
            .load(place, self.name)
            .count()
        )


def _as_csv_cells(frame: Any) -> Any:
    from pyspark.sql.types import ArrayType, MapType, StringType, StructField, StructType

    def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return map(_csv_batch, batches)

    names = _guarded(pa.array(frame.columns)).to_pylist()
    kinds = [column.dataType for column in frame.schema]
    kinds = [StringType() if isinstance(member, ArrayType | MapType | StructType) else member for member in kinds]
    return map_batches(frame, run, StructType([StructField(*column) for column in zip(names, kinds)]))
