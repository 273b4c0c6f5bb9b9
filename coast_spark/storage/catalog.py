"""Catalog tables: replacing one, or one day of one, without losing what a failure would otherwise take."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from ..runtime.errors import CoastError, EngineError, without_java_trace
from ..runtime.session import get_session

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

DATE, RUN = "coast_date", "coast_run"
_TRANSACTIONAL = ("delta", "iceberg", "hudi")


def quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def check_count(place: str, written: int, rows: int) -> None:
    if written != rows:
        raise EngineError(
            f"Spark was to write {rows:,} rows to {place}, and {written:,} are there. Every executor must reach "
            "that storage, and the input must not change during the run."
        )


def provider(name: str) -> str | None:
    """The format of a table, such as 'delta'; None if there is no such table."""
    spark = get_session()
    if not spark.catalog.tableExists(name):
        return None
    facts = {row[0]: row[1] for row in spark.sql(f"DESCRIBE TABLE EXTENDED {name}").collect()}
    return facts.get("Provider", "").lower()


def files_of(frame: DataFrame) -> list[str]:
    """Those behind a DataFrame, a view or a table, where the catalog tells."""
    try:
        with without_java_trace():
            return list(map(unquote, frame.inputFiles()))
    except (CoastError, EngineError):
        return []


def is_transactional(stored_as: str | None) -> bool:
    return stored_as in _TRANSACTIONAL


def _save(frame: DataFrame, name: str, rows: int, stored_as: str | None) -> None:
    writer = frame.write.mode("overwrite").option("overwriteSchema", "true")
    (writer.format(stored_as) if stored_as else writer).saveAsTable(name)
    check_count(f"the table {name}", get_session().read.table(name).count(), rows)


def replace_table(frame: DataFrame, name: str, rows: int) -> None:
    """Spark drops a plain table before it writes the new one, so the new rows go first to a table beside it."""
    spark, stored_as = get_session(), provider(name)
    draft = name[:-1] + "_coast_draft`" if name.endswith("`") else name + "_coast_draft"
    own_columns = [frame.columns, *([spark.read.table(name).columns] if stored_as is not None else [])]
    while spark.catalog.tableExists(draft) and spark.read.table(draft).columns not in own_columns:  # somebody else's
        draft = draft.replace("_coast_draft", "_coast_draft_")
    if stored_as is None or is_transactional(stored_as):
        _save(frame, name, rows, stored_as)
    else:
        _save(frame, draft, rows, None)
        _save(spark.read.table(draft), name, rows, None)
    if spark.catalog.tableExists(draft):
        spark.sql(f"DROP TABLE {draft}")


def check_daily(name: str) -> None:
    """Refuse a table that is not one of `replace_day`'s."""
    spark = get_session()
    if spark.catalog.tableExists(name):
        partitions = [column.name for column in spark.catalog.listColumns(name) if column.isPartition]
        if RUN not in spark.read.table(name).columns or partitions != [DATE]:
            raise CoastError(
                f"The table {name} exists and is not one of nightly assignments, which has the column {RUN} and is "
                f"partitioned by {DATE}. Name a new table."
            )


def has_day(name: str, date: str, run: str, rows: int) -> bool:
    """Whether the date has all the rows of this run, and no others."""
    if not get_session().catalog.tableExists(name):
        return False
    day = get_session().read.table(name).where(f"{DATE} = DATE '{date}'")
    return [tuple(row) for row in day.groupBy(RUN).count().collect()] == [(run, rows)]


def _as_kept(frame: DataFrame, column: Any, kept: Any, table: str) -> Any:
    """The column in the type that the table has for it, if that changes none of its values."""
    from pyspark.sql import functions as f

    name, own, wanted = quoted(column.name), column.dataType.simpleString(), kept.simpleString()
    if own == wanted:
        return f.col(name)
    try:
        with without_java_trace():
            loses = bool(frame.where(f"NOT try_cast(try_cast({name} AS {wanted}) AS {own}) <=> {name}").take(1))
    except (CoastError, EngineError):
        loses = True
    if loses:
        raise CoastError(
            f"{column.name!r} is {own} today, and the table {table} keeps it as {wanted}, which would change its "
            "values. Widen the table's column or mend the input, and run the date again."
        )
    return f.col(name).cast(kept)


def replace_day(frame: DataFrame, name: str, date: str, run: str, rows: int) -> None:
    """Put a run's rows in the place of its date's. Columns that come or go are null on the days without them."""
    from pyspark.sql import functions as f

    spark = get_session()
    # A column with no value today says nothing of its type, so it joins the table on a day when it has one.
    filled = frame.agg(*(f.count(f.col(quoted(column))) for column in frame.columns)).collect()[0]
    frame = frame.drop(DATE, RUN, *(column for column, count in zip(frame.columns, filled) if not count))
    frame = frame.withColumn(RUN, f.lit(run))
    if not spark.catalog.tableExists(name):
        frame.limit(0).withColumn(DATE, f.lit(date).cast("date")).write.partitionBy(DATE).saveAsTable(name)
    known = {column.lower() for column in spark.read.table(name).columns}
    for column in frame.schema:
        if column.name.lower() not in known:
            spark.sql(f"ALTER TABLE {name} ADD COLUMNS ({quoted(column.name)} {column.dataType.simpleString()})")
    given = {column.name.lower(): column for column in frame.schema}
    in_order = [
        _as_kept(frame, given[column.name.lower()], column.dataType, name)
        if column.name.lower() in given
        else f.lit(None).cast(column.dataType)
        for column in spark.read.table(name).schema
        if column.name != DATE
    ]
    view = "coast_" + "".join(filter(str.isalnum, run))
    frame.select(in_order).toDF(*(f"column_{index}" for index in range(len(in_order)))).createOrReplaceTempView(view)
    try:
        spark.sql(f"INSERT OVERWRITE TABLE {name} PARTITION ({DATE} = '{date}') SELECT * FROM {view}")
    finally:
        spark.catalog.dropTempView(view)
    check_count(f"the table {name}", spark.read.table(name).where(f"{DATE} = DATE '{date}'").count(), rows)
