"""One day's rows, cut alike on both engines."""

from __future__ import annotations

import hashlib
import json
import re
from dataclasses import replace
from datetime import date, datetime, time, timedelta, timezone
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ..rankings.numbers import flat, is_text
from ..read.arrow_spark import spark_column
from ..read.source import open_table
from ..read.table import Table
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
    if table.on_spark:
        data = table.data.where(_on_spark(name, kind, day, settings))
    else:
        data = table.data.filter(_in_process(flat(table.data[name]), day, settings))
    return replace(table.with_data(data), name=f"{table.name} on {day}")


def digest_of(table: Table, settings: Settings) -> str:
    """Of every cell and every setting that bears on the run, to recognise a rerun."""
    digest = hashlib.sha256(json.dumps(settings.bearing_on_a_run(), sort_keys=True).encode())
    data = table.without_bookkeeping()
    if table.on_spark:
        from pyspark.sql import functions as f

        row_hash = f.xxhash64(f.to_json(f.struct(*map(spark_column, data.columns))))
        digest.update(str(data.agg(f.sum(row_hash.cast("decimal(38,0)"))).collect()[0][0]).encode())
    else:
        for batch in data.combine_chunks().to_batches():
            digest.update(batch.serialize())
    return digest.hexdigest()
