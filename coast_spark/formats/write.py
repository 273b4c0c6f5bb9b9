"""Tables out: a location is checked before the work, and what was written is counted before it is published."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.errors import CoastError, EngineError, is_missing_format, spark_call
from ..runtime.executors import map_batches
from ..runtime.messages import notice
from ..runtime.session import get_session
from ..storage import catalog, column_mapping, replace_table, storage_at
from ..storage.base import SUCCESS, Storage
from ..storage.guard import OutputKind, check_apart, check_replaceable, is_same, table_holds
from ..storage.locations import Location, canonical, holds, literal, spark_location, table_name
from ..storage.remote import overwriting
from ..storage.table_logs import DELTA, HUDI, ICEBERG, log_above
from .arrow_spark import through_the_driver, to_spark
from .registry import format_named, format_of
from .table import ArrowTable, Table

_FORMULA = r"^[=+\-@\t\r]"  # the start of a cell that a spreadsheet would run
_PLAIN_NUMBER = r"^[+-]?\d*[.,]?\d+([eE][+-]?\d+)?$"  # which is safe although it may start with a sign
_ROW_GROUP_ROWS = 100_000  # of a Parquet file that is written in process
_TEXT_BATCH_ROWS = 65_536  # how many rows are turned into CSV or JSON at once
_NEED_A_CATALOG = (ICEBERG, HUDI, "hive", "jdbc")  # a path alone does not say enough to make one of their tables


# Formats: Parquet, CSV and JSON Lines, alike on both engines, and Spark's others


def _formulas_escaped(text: pa.Array) -> pa.Array:
    """The texts, with an apostrophe before whatever a spreadsheet would run as a formula."""
    risky = pc.and_not(pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _PLAIN_NUMBER))
    return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)


def _plain(value: Any, kind: pa.DataType) -> Any:
    """A value as JSON can hold it."""
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return None
    if pa.types.is_map(kind):
        return {str(key): _plain(inner, kind.item_type) for key, inner in value}
    if pa.types.is_struct(kind):
        return {child.name: _plain(value[child.name], child.type) for child in kind}
    return [_plain(inner, kind.value_type) for inner in value] if isinstance(value, list) else value


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)


def _csv_batch(batch: pa.RecordBatch) -> pa.RecordBatch:
    """The batch as CSV can hold it: nested values as JSON, and formulas escaped."""
    columns = []
    for column in batch.columns:
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        if pa.types.is_nested(column.type):
            cells = [None if value is None else _json(_plain(value, column.type)) for value in column.to_pylist()]
            column = pa.array(cells, pa.string())
        elif pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            column = _formulas_escaped(column.cast(pa.string()))
        columns.append(column)
    return pa.RecordBatch.from_arrays(columns, names=_formulas_escaped(pa.array(batch.schema.names)).to_pylist())


@dataclass(frozen=True)
class OutputFormat:
    """A format to write a table in, and how each engine writes it."""

    name: str
    delimiter: str = ","
    compressed: bool = False

    @property
    def is_own(self) -> bool:
        """Whether it can be written without Spark."""
        return self.name in ("parquet", "csv", "jsonl")

    @property
    def suffix(self) -> str:
        is_zipped = self.compressed and self.name != "parquet"
        return self.name + ".gz" if is_zipped else self.name

    def write_here(self, tables: Iterable[pa.Table], path: Path) -> int:
        """Write one file in process, from one or more tables of the same columns. Returns its number of rows."""
        import pyarrow.csv as csv
        import pyarrow.parquet as pq

        rows = 0
        rest = iter(tables)
        first = next(rest)
        if self.name == "parquet":
            with pq.ParquetWriter(path, first.schema) as writer:
                for table in chain([first], rest):
                    writer.write_table(table, row_group_size=_ROW_GROUP_ROWS)
                    rows += len(table)
            return rows
        with pa.output_stream(str(path), compression="gzip" if self.compressed else None) as sink:
            if self.name == "csv":
                header = _csv_batch(pa.RecordBatch.from_pylist([], first.schema))
                csv.write_csv(header, sink, csv.WriteOptions(delimiter=self.delimiter))
            row = pa.struct(list(first.schema))
            for batch in (batch for table in chain([first], rest) for batch in table.to_batches(_TEXT_BATCH_ROWS)):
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
        if self.name == DELTA and _is_table_at(location, DELTA):
            column_mapping.allow_in_existing(f"delta.{catalog.quoted(spark_location(location))}", frame.schema)
        elif self.name == DELTA:
            options |= column_mapping.options_for_new(frame.schema)
        writer = overwriting(frame).format("json" if self.name == "jsonl" else self.name)
        writer.options(overwriteSchema="true", **options).save(spark_location(location))

    def count_on_spark(self, location: str, schema: Any) -> int:
        """The rows that a reader finds. A schema spares Spark from guessing one, which it cannot where no file is."""
        reader, target = get_session().read, literal(location)
        if self.name == "jsonl":
            return reader.text(target).count()
        if self.name == "csv":
            return reader.schema("first string").options(multiLine="true", **self._csv_options()).csv(target).count()
        if self.name in ("parquet", "orc", "avro"):
            reader = reader.schema(schema)
        return reader.load(target, self.name).count()


def _is_table_at(location: str, stored_as: str) -> bool:
    log = log_above(location)
    return log is not None and log.kind == stored_as


def _as_csv_cells(frame: Any) -> Any:
    from pyspark.sql.types import ArrayType, MapType, StringType, StructField, StructType

    def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return map(_csv_batch, batches)

    names = _formulas_escaped(pa.array(frame.columns)).to_pylist()
    kinds = [column.dataType for column in frame.schema]
    kinds = [StringType() if isinstance(member, ArrayType | MapType | StructType) else member for member in kinds]
    return map_batches(frame, run, StructType([StructField(*column) for column in zip(names, kinds)]))


# Outputs


def _format(location: str, given: str | None) -> OutputFormat:
    """The format to write: the one given, or else the one that the location's suffix names."""
    given = given and given.lower()
    known = format_named(given) if given else format_of(location.rstrip("/"))
    default = "" if Path(location).suffix else "parquet"
    name = known.name if known else (given or default)
    if not name or (known and not OutputFormat(name).is_own):
        raise CoastError(
            f"Cannot write {location}. End its name in .parquet, .csv, .tsv or .jsonl, or write 'table:NAME'."
        )
    is_tsv = given == "tsv" or location.removesuffix(".gz").endswith(".tsv")
    return OutputFormat(name, "\t" if is_tsv else ",", location.endswith(".gz"))


def _check_spark_writes(location: str, stored_as: str) -> None:
    """Refuse one of Spark's formats that would fail only when the rows are ready."""
    if stored_as in _NEED_A_CATALOG and not _is_table_at(location, stored_as):
        raise CoastError(
            f"A new {stored_as} table needs a catalog, and {location} is a path. Write 'table:CATALOG.SCHEMA.NAME'."
        )
    reader = get_session().read.format(stored_as)
    try:
        with spark_call():
            _ = reader.schema("value string").load().schema
    except (CoastError, EngineError) as error:  # any other complaint is about the missing path
        if is_missing_format(error):
            raise CoastError(
                f"Cannot write {location}: this Spark has no format {stored_as!r}. Add its library, as with "
                "--packages, or write Parquet, CSV or JSON Lines."
            ) from None


def _is_onto_itself(location: str, sources: list[str]) -> bool:
    """Whether the location is the whole input, on storage where the old rows stay until the new ones are whole."""
    if name := table_name(location):
        read = table_name(sources[0]) if len(sources) == 1 else None
        table = catalog.describe(name)
        return bool(read and table and catalog.is_transactional(table.provider) and is_same(read, name))
    if not sources or not all(holds(location, source) for source in sources):
        return False
    storage = storage_at(location)
    if not storage.is_local:
        return False
    read_paths = set(map(canonical, sources))
    own_files = {canonical(file) for file in storage.files() if os.path.getsize(file)}
    return read_paths in ({storage.resolved()}, own_files)


def _check_not_read(location: str, inputs: Sequence[Table]) -> None:
    """Refuse an output that would replace anything that the inputs read."""
    check_apart(location, [source for table in inputs for source in table.sources], "an input")
    sources = [source for table in inputs for source in table.read_from()]
    if (name := table_name(location)) is None:
        check_apart(location, sources, "an input")
    elif table_holds(name, sources):
        raise CoastError(f"{location} holds the rows of an input, so it cannot be written to. Name a new table.")


@dataclass(frozen=True)
class Output:
    """A location where a table may be written. Get one from `checked`."""

    location: str
    format: OutputFormat

    @classmethod
    def checked(
        cls,
        location: Location,
        kind: OutputKind,
        given_format: str | None = None,
        inputs: Sequence[Table] = (),
        keeps_rows: bool = False,
        columns: Sequence[str] | None = None,
    ) -> Output:
        """An output of this kind, once it is known to replace nothing else.

        `keeps_rows` says that the output has every row and column of the input, and so may replace it.
        `columns` are the output's, where they are known before the work.
        """
        text, name = os.fspath(location), table_name(location)
        stored_as = OutputFormat("table") if name is not None else _format(text, given_format)
        with spark_call():
            onto_itself = keeps_rows and _is_onto_itself(text, [source for table in inputs for source in table.sources])
            if not onto_itself:
                _check_not_read(text, inputs)
            check_replaceable(text, kind, stored_as.name, onto_itself)
            if name:
                if kind.adds and inputs:
                    columns = [*inputs[0].columns, *kind.adds]
                replace_table.check(name, columns)
            elif not stored_as.is_own:
                _check_spark_writes(text, stored_as.name)
        return cls(text, stored_as)

    def write(self, table: Table) -> None:
        """Write the rows. An Arrow table becomes one file on the driver's disk, and anything else a folder of parts."""
        data = table.without_bookkeeping()
        storage = storage_at(self.location)
        is_in_process = isinstance(table, ArrowTable)
        if storage.is_local and self.format.is_own and is_in_process:
            storage.replace(lambda draft: self.format.write_here([data], Path(draft)))
            return
        with spark_call():
            frame = to_spark(data, get_session()) if is_in_process else data
            rows = table.count()
            if name := table_name(self.location):
                replace_table.replace(frame, name, rows)
            elif catalog.is_transactional(self.format.name):  # its log keeps the old rows until the new are complete
                storage.parent().make_folder()
                if not storage.parent().is_shared(get_session()):
                    raise self._unshared_error()
                _write_counted(frame, self.location, self.format, rows)
            else:
                self._replace_folder(storage, frame, rows)

    def _replace_folder(self, storage: Storage, frame: Any, rows: int) -> None:
        def write_backup(target: str) -> None:
            nonlocal frame
            _write_counted(frame, target, OutputFormat("parquet"), rows)
            frame = get_session().read.schema(frame.schema).parquet(literal(target))

        def write(target: str) -> None:
            if storage_at(target).parent().is_shared(get_session()):
                _write_counted(frame, target, self.format, rows, self.location)
            elif self.format.is_own:
                self._write_through_driver(frame, Path(target), rows)
            else:
                raise self._unshared_error()

        storage.replace(write, write_backup)

    def _write_through_driver(self, frame: Any, folder: Path, rows: int) -> None:
        notice(f"The executors do not see {self.location}, so its rows pass through the driver. A URI is quicker.")
        folder.mkdir()
        written = self.format.write_here(through_the_driver(frame), folder / f"part-00000.{self.format.suffix}")
        catalog.check_count(self.location, written, rows)
        (folder / SUCCESS).touch()

    def _unshared_error(self) -> CoastError:
        return CoastError(
            f"The executors do not see the driver's disk, so they cannot write {self.format.name} to "
            f"{self.location}. Give a URI on shared storage, or write Parquet, CSV or JSON Lines."
        )


def _write_counted(frame: Any, target: str, stored_as: OutputFormat, rows: int, name: str | None = None) -> None:
    """Write with Spark, and check the number of rows that arrived. An error calls the place `name`."""
    stored_as.write_on_spark(frame, target)
    catalog.check_count(name or target, stored_as.count_on_spark(target, frame.schema), rows)
