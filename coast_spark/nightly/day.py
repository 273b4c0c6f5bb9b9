"""One day's rows, cut alike on both engines."""

from __future__ import annotations

import hashlib
import io
import json
import re
from dataclasses import replace
from datetime import date, datetime, time, timedelta, timezone
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ..data.values import flat, is_text
from ..io.formats.arrow_spark import spark_column
from ..io.formats.source import open_table
from ..io.formats.table import FILE, LINE, PROBLEM_KIND, SparkTable, Table
from ..model.item_attributes import AttributeTable
from ..model.labels import LabelTable
from ..runtime.errors import CoastError
from ..runtime.options import ReadOptions
from .settings import Settings

_WITH_OFFSET = r"^.{10}[T ]([01]\d|2[0-3]):[0-5]\d:[0-5]\d(\.\d{1,9})?(Z|[+-](0\d|1[0-4])(:?[0-5]\d)?)$"


def _bounds(day: date, settings: Settings) -> list[datetime]:
    """The instants at which the day starts and the next one does."""
    return [
        datetime.combine(each, time(), settings.zone).astimezone(timezone.utc) for each in (day, day + timedelta(1))
    ]


def _nearby(day: date) -> list[str]:
    """The dates that one of the day's instants may have on some clock."""
    return [(day + timedelta(days)).isoformat() for days in range(-2, 3)]


def _on_spark(name: str, kind: pa.DataType, day: date, settings: Settings) -> Any:
    """The column stands bare beside constants, so that Spark can skip partitions and row groups."""
    from pyspark.sql import functions as f

    column = spark_column(name)
    start, end = (f.timestamp_seconds(f.lit(int(bound.timestamp()))) for bound in _bounds(day, settings))
    if pa.types.is_timestamp(kind):
        if not kind.tz:
            start, end = (f.lit(str(each)).cast("timestamp_ntz") for each in (day, day + timedelta(1)))
        return (column >= start) & (column < end)
    if pa.types.is_date(kind):
        return column == f.lit(day.isoformat()).cast("date")
    if pa.types.is_integer(kind):
        return column == int(f"{day:%Y%m%d}")
    as_written = column.startswith(day.isoformat()) | (column == f"{day:%Y%m%d}")
    if not settings.timezone:
        return as_written
    instant, first, last = f.try_to_timestamp(column), _nearby(day)[0], _nearby(day)[-1]
    near = (column >= first) & (column < last + "~") | (column == f"{day:%Y%m%d}")
    return near & f.when(column.rlike(_WITH_OFFSET), (instant >= start) & (instant < end)).otherwise(as_written)


def _in_process(column: pa.Array, day: date, settings: Settings) -> pa.Array:
    def within(instants: pa.Array) -> pa.Array:
        start, end = (pa.scalar(bound, instants.type) for bound in _bounds(day, settings))
        return pc.and_(pc.greater_equal(instants, start), pc.less(instants, end))

    if pa.types.is_timestamp(column.type) and column.type.tz:
        return within(column)
    text = column.cast(pa.string())
    as_written = pc.or_(pc.starts_with(text, day.isoformat()), pc.equal(text, f"{day:%Y%m%d}"))
    if not settings.timezone or not is_text(column.type):
        return as_written
    near = pc.is_in(pc.utf8_slice_codeunits(text, 0, 10), pa.array(_nearby(day)))
    has_offset = pc.and_(near, pc.match_substring_regex(text, _WITH_OFFSET))
    instants = pc.if_else(has_offset, text, None).cast(pa.timestamp("ns", "UTC"))
    return pc.if_else(has_offset, within(instants), as_written)


def day_table(settings: Settings, day: date, read: ReadOptions) -> Table:
    location = re.sub(r"\{date(?::([^}]*))?\}", lambda match: day.strftime(match[1] or "%Y-%m-%d"), settings.input)
    table = open_table(location, read)
    if not (name := settings.date_column):
        return table
    table.check_has([name])
    kind = table.column_type(name)
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if not any(test(kind) for test in (pa.types.is_timestamp, pa.types.is_date, pa.types.is_integer, is_text)):
        raise CoastError(f"date_column={name!r} holds {kind}. It must hold dates or timestamps, typed or as text.")
    if is_text(kind) or pa.types.is_integer(kind):
        cells = table.select([name]).head(100)[name].cast(pa.string()).drop_null().to_pylist()
        if any(cells) and not any(re.match(r"\d{4}-\d\d-\d\d|\d{8}$", cell) for cell in cells):
            raise CoastError(f"date_column={name!r} holds {max(cells)!r}. Dates must be typed, or start as 2026-03-01.")
    if isinstance(table, SparkTable):
        data = table.data.where(_on_spark(name, kind, day, settings))
    else:
        data = table.data.filter(_in_process(flat(table.data[name]), day, settings))
    return replace(table.with_data(data), name=f"{table.name} on {day}")


class _Digesting(io.RawIOBase):
    """A file whose bytes go to a hash."""

    def __init__(self, digest: Any) -> None:
        self._digest = digest

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        self._digest.update(content)
        return len(content)


def digest_of(
    table: Table, settings: Settings, labels: LabelTable | None, attributes: AttributeTable | None = None
) -> str:
    """Of all that bears on the run, to recognise a rerun: the settings, the labels, the items' attributes, what the
    file's header says, the columns' names and types, every cell, and which lines were malformed."""
    label_cells = labels and {name: column.to_pylist() for name, column in labels.columns.items()}
    described: list[object] = [settings.bearing_on_a_run(), label_cells, table.declared, table.labels]
    if attributes:  # only then, so that earlier runs are still recognised
        described.append([(name, cells.to_pylist()) for name, cells in attributes.cells()])
    digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode())
    names = [name for name in table.all_columns if name not in (FILE, LINE, PROBLEM_KIND)]  # PROBLEM says the kind
    if isinstance(table, SparkTable):
        from pyspark.sql import functions as f

        data = table.data.select(*map(spark_column, names))
        clock = "yyyy-MM-dd'T'HH:mm:ss.SSSSSS"  # JSON stops at milliseconds by default
        row = f.to_json(f.struct("*"), {"timestampFormat": clock + "XXX", "timestampNTZFormat": clock})
        total = data.agg(f.sum(f.xxhash64(row).cast("decimal(38,0)"))).collect()[0][0]
        digest.update(f"{[(column.name, column.dataType.simpleString()) for column in data.schema]} {total}".encode())
    else:
        data = table.data.select(names).replace_schema_metadata().combine_chunks()
        with pa.ipc.new_stream(_Digesting(digest), data.schema) as stream:  # it has the dictionaries too
            stream.write_table(data)
    return digest.hexdigest()
