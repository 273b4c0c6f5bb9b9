"""Delta tables and their partition folders, read through the log: by Spark, or in process by `deltalake`."""

from __future__ import annotations

import os
from importlib.util import find_spec
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.errors import CoastError, EmptyInputError, is_missing_format, spark_call
from ..runtime.options import ReadOptions
from ..runtime.session import active_session, get_session, is_managed
from ..storage import storage_at
from ..storage.locations import spark_location
from ..storage.table_logs import Log
from .arrow_spark import spark_column
from .files import LOCAL_BYTES
from .listing import partition_value
from .table import ArrowTable, SparkTable, Table

_WITH_SPARK = "run on a Spark that has Delta (for example with --packages io.delta:delta-spark_2.13:VERSION)"


def _wanted(log: Log, columns: list[str]) -> dict[str, str | None]:
    """The values that the partition folders stand for."""
    wanted = {unquote(key): partition_value(value) for key, _, value in (name.partition("=") for name in log.partition)}
    for key in wanted.keys() - set(columns):
        raise CoastError(f"There is no column {key!r} in {log}, so that folder is none of its partitions.")
    return wanted


def _on_spark(log: Log) -> Any:
    """The table or its partition as a DataFrame, or None if this Spark cannot read Delta."""
    from pyspark.sql.functions import lit

    try:
        with spark_call():
            frame = get_session().read.format("delta").load(spark_location(log.root))
            schema = frame.schema
    except CoastError as error:
        if is_missing_format(error):
            return None
        raise
    for key, value in _wanted(log, frame.columns).items():
        frame = frame.where(spark_column(key).eqNullSafe(lit(value).cast(schema[key].dataType))).drop(key)
    return frame


def _is_value(column: pa.Field, text: str | None) -> pc.Expression:
    """The condition that a partition column has the value in a folder's name."""
    if text is None:
        return pc.field(column.name).is_null()
    # Spark writes a timestamp's partition value without its zone.
    lacks_zone = pa.types.is_timestamp(column.type) and not text.endswith("Z")
    kind = pa.timestamp(column.type.unit) if lacks_zone else column.type
    return pc.field(column.name) == pa.scalar(text).cast(kind).cast(column.type)


def _in_process(log: Log, most_bytes: float) -> pa.Table | None:
    """The rows of the table or its partition, or None if their files are larger than `most_bytes`."""
    from deltalake import DeltaTable
    from deltalake.exceptions import DeltaError

    try:
        dataset = DeltaTable(log.root).to_pyarrow_dataset()
        wanted = _wanted(log, dataset.schema.names)
        condition = pc.scalar(True)
        for key, value in wanted.items():
            condition &= _is_value(dataset.schema.field(key), value)
        fragments = dataset.get_fragments(condition)
        if sum(os.path.getsize(os.path.join(log.root, fragment.path)) for fragment in fragments) > most_bytes:
            return None
        return dataset.to_table([name for name in dataset.schema.names if name not in wanted], condition)
    except (DeltaError, pa.ArrowException, OSError) as error:
        cause = str(error).strip().partition("\n")[0]  # a native stack may follow
        raise CoastError(f"deltalake cannot read {log}: {cause} To read it with Spark, {_WITH_SPARK}.") from None


def _prefers_process(options: ReadOptions) -> bool:
    """Whether to try `deltalake` first: it was asked for, or the choice is open and no Spark is there yet."""
    if options.engine == "auto":
        return not (active_session() or is_managed())
    return options.engine == "local"


def open_delta(log: Log, location: str, options: ReadOptions) -> Table:
    """Open a Delta table. A Spark that is already there comes first, since it knows every feature of its tables."""
    path = storage_at(location).local_path
    if path and not path.exists():
        raise EmptyInputError(f"{location} does not exist.")
    readable_here = path is not None and find_spec("deltalake") is not None
    if options.engine == "local" and not readable_here:
        raise CoastError(f"Reading {log} in process needs deltalake: pip install deltalake.")
    if readable_here and _prefers_process(options):
        rows = _in_process(log, float("inf") if options.engine == "local" else LOCAL_BYTES)
        if rows is not None:
            return ArrowTable(rows, location)
    if (frame := _on_spark(log)) is not None:
        return SparkTable(frame, location, is_live=True)
    if readable_here and (rows := _in_process(log, LOCAL_BYTES)) is not None:
        table = ArrowTable(rows, location)
        return table.to_spark() if options.engine == "spark" else table
    if readable_here:
        here = "use engine='local'"
    elif path:
        here = "pip install deltalake"
    else:
        here = "copy it to a disk for deltalake"
    what = f"part of {log}" if log.partition else str(log)
    raise CoastError(f"{location} is {what}, and this Spark cannot follow its log. Either {_WITH_SPARK}, or {here}.")
