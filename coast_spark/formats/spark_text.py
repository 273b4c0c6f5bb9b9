"""Large CSV and JSON Lines inputs.

Spark splits the files into lines, and the executors parse them with the code that parses small files, so both give the
same rows.
"""

from __future__ import annotations

import gzip
import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.errors import CoastError
from ..runtime.executors import map_batches
from ..runtime.options import ReadOptions
from ..runtime.session import get_session
from ..storage import remote
from ..storage.locations import literal
from ..storage.text_files import decode, find_encoding
from .arrow_spark import spark_schema
from .delimited import read_delimited, sniff, split_lines, split_rows
from .files import PREVIEW_BYTES, File, concatenated, lacking_columns
from .grid import Header, HeaderFinder, grid_table
from .json_records import JsonRow, field_shapes, parse_record, records_schema, records_table
from .listing import NO_VALUE
from .table import FILE, Omission, SparkTable

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_SNIFFED_LINES = 2000  # how many lines show the encoding, the delimiter and the header
_BATCH_ROWS = 10_000  # of the batches that a task gives back to Spark
_HEADERLESS_WIDTH = 4  # a later row may be this many times as wide as the widest of the first ones


def start_of_text(file: File) -> bytes:
    """The first whole rows of a file."""
    if (path := file.local_path) is None:
        frame = get_session().read.text(literal(file.name)).selectExpr("CAST(value AS BINARY)").limit(_SNIFFED_LINES)
        return b"\n".join(bytes(row[0]) for row in frame.collect())
    with (gzip.open if file.name.endswith(".gz") else open)(path, "rb") as stream:
        start = stream.read(PREVIEW_BYTES)
        if not stream.read(1):
            return start
    lines = start.split(b"\n")[:-1]
    quotes = sum(line.count(b'"') for line in lines)
    while lines and quotes % 2:  # the last row is cut inside a field with line breaks
        quotes -= lines.pop().count(b'"')
    whole = b"\n".join(lines)
    return whole[: len(whole) // 2 * 2] if b"\0" in whole else whole  # UTF-16 has two bytes to a character


def _lines(spark: SparkSession, paths: Sequence[str]) -> DataFrame:
    """The lines of some files as bytes, each with its file."""
    from pyspark.sql.functions import col

    frame = spark.read.option("recursiveFileLookup", True).text(list(paths))  # which reads no partition columns
    return frame.select(col("value").cast("binary").alias("line"), col("_metadata.file_path").alias(FILE))


def _file_names(batch: pa.RecordBatch) -> pa.Array:
    """The file of each line, as it is named on the storage. Spark gives it escaped, as in a URL."""
    escaped = batch.column(1).cast(pa.string()).dictionary_encode()
    return pa.array(list(map(unquote, escaped.dictionary.to_pylist())), pa.string()).take(escaped.indices)


def _decoded(batch: pa.RecordBatch, encoding: str) -> pa.Array:
    try:
        if encoding == "utf-8":
            return pc.utf8_ltrim(batch.column(0).cast(pa.string()), "\ufeff")
        return pa.array([line.decode(encoding) for line in batch.column(0).to_pylist()], pa.string())
    except (pa.ArrowInvalid, UnicodeDecodeError):
        file = _file_names(batch)[0].as_py()
        raise CoastError(f"{file} has a line that is not {encoding}. Give the encoding option.") from None


def _parsed(frame: DataFrame, schema: pa.Schema, parse: Callable[[pa.RecordBatch], pa.Table]) -> DataFrame:
    def run(batches: Any) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield from parse(batch).to_batches(_BATCH_ROWS)

    return map_batches(frame, run, spark_schema(schema))


def _json_lines(lines: DataFrame, encoding: str) -> DataFrame:
    """The records of JSON lines. One job finds the fields' types, and the frame parses the lines again."""

    def records(batch: pa.RecordBatch) -> tuple[list[JsonRow], pa.Array]:
        text = _decoded(batch, encoding)
        filled = pc.not_equal(pc.utf8_trim_whitespace(text), "")
        return [parse_record(line) for line in text.filter(filled).to_pylist()], _file_names(batch).filter(filled)

    def shapes(batch: pa.RecordBatch) -> pa.Table:
        described = [json.dumps([key, sorted(seen)]) for key, seen in field_shapes(records(batch)[0]).items()]
        return pa.table({"field": pa.array(described, pa.string())})

    seen: dict[str, set[str]] = {}
    for row in sorted(_parsed(lines, pa.schema([("field", pa.string())]), shapes).distinct().collect()):
        key, shapes_seen = json.loads(row.field)
        seen.setdefault(key, set()).update(shapes_seen)
    schema = records_schema(seen)

    def parse(batch: pa.RecordBatch) -> pa.Table:
        parsed, files = records(batch)
        return records_table(parsed, schema, files, pa.nulls(len(parsed), pa.int64()))

    return _parsed(lines, schema, parse)


def _whole_files(
    spark: SparkSession, paths: Sequence[str], options: ReadOptions, notes: list[str], find_header: HeaderFinder
) -> SparkTable:
    """The rows of files that cannot be cut at line ends, with one task a file.

    Those are files in UTF-16, with line breaks inside quotes, or with different headers.
    """

    def texts(batches: Iterator[pa.RecordBatch]) -> Iterator[tuple[str, str]]:
        pieces = (row for batch in batches for row in zip(*batch.to_pydict().values()))
        return ((name, decode(content, name, options.encoding, [])) for name, content in remote.joined(pieces))

    def headers(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for name, text in texts(batches):
            found: list[str] = []
            described = json.dumps([name, sniff(text, name, options, found, find_header)[1].names, found])
            yield pa.RecordBatch.from_pydict({"header": [described]})

    files = remote.in_pieces(spark.read.format("binaryFile").load(list(paths), recursiveFileLookup=True))
    described = sorted(json.loads(row.header) for row in map_batches(files, headers, "header string").collect())
    columns = {name: names for name, names, _ in described}
    notes += [Omission(note) for note in described[0][2] if note not in notes]
    schema = Header(tuple(dict.fromkeys(name for names in columns.values() for name in names)), 0, True).schema

    def parse(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for name, text in texts(batches):
            table = read_delimited(text, name, options, [], find_header)
            if unforeseen := [column for column in table.column_names if column not in schema.names]:
                raise CoastError(f"A row of {name} reaches to {unforeseen[-1]}, past all its first rows.")
            yield from concatenated([schema.empty_table(), table]).to_batches(_BATCH_ROWS)

    return SparkTable(map_batches(files, parse, spark_schema(schema)), lacking=lacking_columns(columns, notes))


def _rows(
    spark: SparkSession,
    files: Sequence[File],
    paths: Sequence[str],
    kind: str,
    options: ReadOptions,
    notes: list[str],
    find_header: HeaderFinder,
) -> SparkTable:
    """The rows of CSV or JSON Lines files, without the columns of their partition folders."""
    first = files[0]
    lines = _lines(spark, paths)
    raw = [bytes(row.line) for row in _lines(spark, paths[:1]).limit(_SNIFFED_LINES).collect()]
    encoding = find_encoding(b"\n".join(raw), first.name, options.encoding, notes)
    if encoding.startswith(("utf-16", "utf-32")):
        if kind == "jsonl":
            raise CoastError(
                f"{first.name} is {encoding}. Large JSON Lines files must be UTF-8; or use engine='local'."
            )
        return _whole_files(spark, paths, options, notes, find_header)
    if kind == "jsonl":
        if b"".join(raw[:1]).strip(b"\xef\xbb\xbf \t") in (b"[", b"{"):
            raise CoastError(
                f"{first.name} is one JSON document, which Spark cannot split. Write a record on each line, "
                "or use engine='local'."
            )
        return SparkTable(_json_lines(lines, encoding))
    start = decode(b"\n".join(raw), first.name, encoding, [])
    delimiter, header = sniff(start, first.name, options, notes, find_header)
    if len(split_rows(start, delimiter, first.name, len(raw))[0]) < len(raw):
        return _whole_files(spark, paths, options, notes, find_header)
    preamble = start.split("\n")[: header.body]
    if not header.present:
        width = _HEADERLESS_WIDTH * len(header.names)
        header = Header(tuple(f"column_{index + 1}" for index in range(width)), 0, False)
    elif len(paths) > 1:
        from pyspark.sql.functions import col, lit

        bare = raw[header.body - 1].removeprefix(b"\xef\xbb\xbf")
        alike = lines.where((col("line") == lit(bare)) | (col("line") == lit(b"\xef\xbb\xbf" + bare)))
        if alike.select(FILE).distinct().count() < len(paths):
            return _whole_files(spark, paths, options, notes, find_header)

    def parse(batch: pa.RecordBatch) -> pa.Table:
        text = _decoded(batch, encoding)
        body = pc.invert(pc.is_in(text, pa.array(preamble, pa.string())))
        text, names = text.filter(body), _file_names(batch).filter(body)
        has_odd_quotes = pc.equal(pc.bit_wise_and(pc.count_substring(text, '"'), 1), 1)
        for line in text.filter(has_odd_quotes).to_pylist():
            try:
                split_rows(line, delimiter, "")
            except CoastError:
                raise CoastError(
                    f"{names[0].as_py()}: the line {line[:80]!r} ends inside quotes, so the file cannot be split "
                    "at line ends. Use engine='local', or load it with Spark's multiLine option and pass the DataFrame."
                ) from None
        return grid_table(
            split_lines(text, delimiter), header, names, pa.nulls(len(text), pa.int64()), lambda row: text[row].as_py()
        )

    return SparkTable(_parsed(lines, header.schema, parse))


def text_on_spark(
    kind: str,
    spark: SparkSession,
    files: Sequence[File],
    location: str,
    options: ReadOptions,
    notes: list[str],
    find_header: HeaderFinder,
) -> SparkTable:
    """The rows of large text files. They carry their file but no line number, which a split does not know."""
    from pyspark.sql import functions as f

    table = _rows(spark, files, [literal(file.name) for file in files], kind, options, notes, find_header)
    frame = table.data
    for key, example in {key: file for file in files for key, _ in file.partition}.items():
        if key not in frame.columns:
            keys_as_written = re.findall(r"([^/=]+)=", example.name)
            folder = re.escape(next(written for written in keys_as_written if unquote(written) == key))
            escaped = f.regexp_extract(FILE, f".*/{folder}=([^/]*)/", 1)
            # In a folder's name a plus is itself, and so is a % that starts no escape.
            as_in_a_url = f.regexp_replace(f.regexp_replace(escaped, "%(?![0-9A-Fa-f]{2})", "%25"), r"\+", "%2B")
            frame = frame.withColumn(
                key, f.when(f.col(FILE).rlike(f"/{folder}=") & (escaped != NO_VALUE), f.url_decode(as_in_a_url))
            )
    return SparkTable(frame, location, notes=notes, lacking=table.lacking)
