"""Catalog tables: what the catalog says of one, whether it will last, and replacing one day of one."""

from __future__ import annotations

import os
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from ..runtime.errors import CoastError, EngineError, spark_call
from ..runtime.session import CATALOG, ends_with_this_run, get_session, is_cluster_mode, setting
from . import column_mapping, remote
from .locations import OnCluster, join, spark_location

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

DATE = "coast_date"  # the column that partitions a nightly table
RUN = "coast_run"  # the column that names the run which wrote a row
NAME_PART = r"(?:\w+|`(?:[^`]|``)+`)"  # one part of a dotted SQL name, bare or in backticks
_TRANSACTIONAL = ("delta", "iceberg", "hudi")  # formats whose log makes an overwrite atomic
_FILE_FORMATS = ("parquet", "orc", "avro", "json", "csv", "text", "xml", "hive")  # formats with no log


def quoted(name: str) -> str:
    """A name as an SQL identifier, in backticks."""
    return "`" + name.replace("`", "``") + "`"


def type_sql(kind: Any) -> str:
    """A Spark type as SQL. Its own `simpleString` does not quote the names in a struct."""
    from pyspark.sql import types as t

    if isinstance(kind, t.StructType):
        return "struct<" + ",".join(f"{quoted(child.name)}:{type_sql(child.dataType)}" for child in kind) + ">"
    if isinstance(kind, t.MapType):
        return f"map<{type_sql(kind.keyType)},{type_sql(kind.valueType)}>"
    return f"array<{type_sql(kind.elementType)}>" if isinstance(kind, t.ArrayType) else kind.simpleString()


def create(frame: DataFrame, name: str, partitioning: str | None = None) -> None:
    """Create a table of these rows, in the catalog's default format."""
    writer = frame.write.options(**column_mapping.options_for_new(frame.schema))
    (writer.partitionBy(partitioning) if partitioning else writer).saveAsTable(name)


def check_count(location: str, written: int, rows: int) -> None:
    """Fail unless as many rows were written as were meant to be."""
    if written != rows:
        raise EngineError(
            f"Spark was to write {rows:,} rows to {location}, and {written:,} are there. Every executor must reach "
            "that storage, and the input must not change during the run."
        )


def name_parts(name: str) -> list[str]:
    """The parts of a dotted SQL name, without their backticks."""
    return [part[1:-1].replace("``", "`") if part[0] == "`" else part for part in re.findall(NAME_PART, name)]


def is_transactional(stored_as: str | None) -> bool:
    return stored_as in _TRANSACTIONAL


@dataclass(frozen=True)
class Description:
    """What DESCRIBE TABLE EXTENDED says of a table."""

    name: str
    facts: dict[str, str]  # its detailed information, such as Type, Provider and Location
    partitioning: list[str]  # columns, or transforms of them such as days(time)

    @property
    def provider(self) -> str:
        """The table's format, such as 'delta', or 'hive' for a Hive-serde table."""
        return self.facts.get("Provider", "").lower()

    @property
    def is_view(self) -> bool:
        return not self.facts or "VIEW" in self.facts.get("Type", "")  # a temporary view has no details

    @property
    def is_v2(self) -> bool:
        """Whether a catalog plugin keeps it, through Spark's DataSource V2."""
        return "Created By" not in self.facts

    @property
    def is_plain(self) -> bool:
        """Whether it is a folder of files in Spark's own catalog, with no log."""
        return not self.is_v2 and self.provider in _FILE_FORMATS

    @property
    def location(self) -> str | None:
        """The table's folder. Spark 3 escapes it for the tables of its own catalog."""
        if not (text := self.facts.get("Location")):
            return None
        is_escaped = not self.is_v2 and get_session().version.startswith("3.")
        return unquote(text) if is_escaped else text


def describe(name: str) -> Description | None:
    """The description of a table or a view, or None if there is none of this name."""
    spark = get_session()
    if not spark.catalog.tableExists(name):
        return None
    section = ""
    facts = {}
    partitioning = []
    for label, value, _ in spark.sql(f"DESCRIBE TABLE EXTENDED {name}").collect():
        if not label or (label.startswith("# ") and not value):
            section = label
        elif section.startswith("# Detailed"):
            facts[label] = value
        elif section == "# Partitioning" and value:
            partitioning.append(value)
        elif section == "# Partition Information" and label != "# col_name":
            partitioning.append(label if label.startswith("`") else quoted(label))
    return Description(name, facts, partitioning)


def _in_session_catalog(name: str) -> bool:
    """Whether the name is of a table that Spark's own catalog keeps."""
    parts = name_parts(name)
    if "/" in name:  # a path, as in delta.`/data/votes`
        return False
    if len(parts) > 1 and setting(f"spark.sql.catalog.{parts[0]}"):
        return parts[0] == "spark_catalog" and _is_hive_or_memory()
    catalog = parts[0] if len(parts) > 2 else get_session().catalog.currentCatalog()
    return catalog.lower() == "spark_catalog" and _is_hive_or_memory()


def _is_hive_or_memory() -> bool:
    """Whether Spark's own catalog is in use. A plugin in its place keeps its tables itself, except for Delta's."""
    plugin = setting("spark.sql.catalog.spark_catalog") or "builtin"
    return plugin == "builtin" or plugin.endswith(".DeltaCatalog")


def check_lasting(name: str) -> None:
    """Refuse a table whose catalog starts empty with this run and ends with it. A user's own session may have one."""
    spark = get_session()
    if not ends_with_this_run(spark) or not _in_session_catalog(name):
        return
    if spark.catalog.tableExists(name):  # asking also makes the metastore, if it is to be a local one
        return
    if setting(CATALOG) != "hive":
        raise CoastError(
            f"The table {name} would be in Spark's in-memory catalog, which starts empty and ends with this run. "
            f"Set {CATALOG}=hive, on a Spark that has Hive support; or name a table of another catalog, or a path."
        )
    if is_cluster_mode() and os.path.isdir("metastore_db"):
        raise CoastError(
            f"The table {name} would be in a metastore in the driver's working folder, which in cluster mode ends "
            "with this run. Set spark.hadoop.hive.metastore.uris; or name a table of another catalog, or a path."
        )


def read_table(name: str) -> DataFrame:
    try:
        return get_session().read.table(name)
    except Exception:
        check_lasting(name)  # which may know why it is not there
        raise


def check_creatable(name: str) -> None:
    """Refuse a new table that has no schema to go in, or whose folder has the files of a forgotten table."""
    spark = get_session()
    if not _in_session_catalog(name):
        return
    *above, table = name_parts(name)
    schema = quoted(above[-1] if above else spark.catalog.currentDatabase())
    if not spark.catalog.databaseExists(schema):
        raise CoastError(f"The table {name} cannot be made, since there is no schema {schema}. Create that first.")
    folder = join(OnCluster(spark.catalog.getDatabase(schema).locationUri), table.lower())
    if remote.matches_if_allowed(folder, "[!._]*"):
        raise CoastError(
            f"The catalog has no table {name}, but its folder {spark_location(folder)} has files, as an in-memory "
            "catalog leaves them. Move them away, or name another table. To make them the table again, run "
            f"CREATE TABLE {name} USING parquet LOCATION '{folder}' and, if it has partitions, REPAIR TABLE {name}."
        )


def check_daily(name: str) -> None:
    """Refuse a table that would not last, or is not one of `replace_day`'s."""
    check_lasting(name)
    if (table := describe(name)) is None:
        check_creatable(name)
    elif RUN not in get_session().read.table(name).columns or table.partitioning != [quoted(DATE)]:
        raise CoastError(
            f"The table {name} exists and was not made by the nightly job, whose tables have the column {RUN} and are "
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

    name = quoted(column.name)
    own, wanted = type_sql(column.dataType), type_sql(kept)
    if own == wanted:
        return f.col(name)
    try:
        with spark_call():
            loses = bool(frame.where(f"NOT try_cast(try_cast({name} AS {wanted}) AS {own}) <=> {name}").take(1))
    except (CoastError, EngineError):
        loses = True
    if loses:
        raise CoastError(
            f"{column.name!r} is {own} today, and the table {table} keeps it as {wanted}, which would change its "
            "values. Widen the table's column or mend the input, and run the date again."
        )
    return f.col(name).cast(kept)


def replace_day(frame: DataFrame, name: str, date: str, run: str, rows: int, typed: Collection[str] = ()) -> None:
    """Put a run's rows in the place of its date's. Columns that come or go are null on the days without them.

    The types of the `typed` columns are known, even on a day when they are empty.
    """
    from pyspark.sql import functions as f

    spark = get_session()
    # A column with no value today says nothing of its type, so it joins the table on a day when it has one.
    filled = frame.agg(*(f.count(f.col(quoted(column))) for column in frame.columns)).collect()[0]
    empty = (column for column, count in zip(frame.columns, filled) if not count and column not in typed)
    frame = frame.drop(DATE, RUN, *empty).withColumn(RUN, f.lit(run))
    if (table := describe(name)) is None:
        create(frame.limit(0).withColumn(DATE, f.lit(date).cast("date")), name, DATE)
    elif table.provider == "delta":
        column_mapping.allow_in_existing(name, frame.schema)
    known = {column.lower() for column in spark.read.table(name).columns}
    for column in frame.schema:
        if column.name.lower() not in known:
            spark.sql(f"ALTER TABLE {name} ADD COLUMNS ({quoted(column.name)} {type_sql(column.dataType)})")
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
