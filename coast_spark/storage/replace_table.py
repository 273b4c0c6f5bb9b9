"""Replacing the rows of a catalog table, and keeping its definition: format, partitioning, location and the rest.

Spark's own `saveAsTable` drops the table first. Here the table stays, and is overwritten:

1. The new rows are written to a draft table beside it, and counted. A table with transactions needs no draft, unless
   it is to lose a column.
2. The table is given the new columns. Spark can only add columns to a plain table, so one that loses a column, or
   whose column changes type, is dropped and created again from the draft's copy of its definition.
3. The rows are copied over the table's, and counted. Then the draft is dropped.

So at every moment the old table or the draft is whole.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING
from urllib.parse import unquote

from ..runtime.errors import CoastError, EngineError, listed, spark_call
from ..runtime.session import get_session
from . import catalog, column_mapping, remote
from .catalog import NAME_PART, Description, describe, name_parts, quoted, type_sql
from .locations import OnCluster, canonical

if TYPE_CHECKING:
    from pyspark.sql import DataFrame
    from pyspark.sql.types import StructField

_DRAFT_SUFFIX = "_coast_draft"  # of a draft table's name
_IS_DRAFT = "coast.draft"  # a property of a plain table's draft
_ORIGINAL_LOCATION = "coast.draft.location"  # set just before the table is dropped; empty for a managed table
_WAY_OUT = "Name a new table, or drop this one first."
_STRING = r"'(?:[^'\\]|\\.)*'"  # an SQL string literal


def _string(text: str) -> str:
    """A text as an SQL string literal."""
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'"


def _properties(name: str) -> dict[str, str]:
    return {row[0]: row[1] for row in get_session().sql(f"SHOW TBLPROPERTIES {name}").collect()}


def _columns(frame: DataFrame) -> dict[str, StructField]:
    """A frame's columns by their names in lower case, less those that Hudi adds for itself."""
    return {column.name.lower(): column for column in frame.schema if not column.name.startswith("_hoodie_")}


def _column_sql(column: StructField, earlier: StructField | None) -> str:
    """A column's definition in SQL, with the comment of the column that it replaces."""
    comment = earlier.metadata.get("comment") if earlier else None
    return f"{quoted(column.name)} {type_sql(column.dataType)}" + (f" COMMENT {_string(comment)}" if comment else "")


@dataclass(frozen=True)
class _Change:
    """How the new rows' columns differ from the table's. A column whose type changes is both dropped and added."""

    old: dict[str, StructField]
    new: dict[str, StructField]
    dropped: list[str]
    added: list[str]

    @classmethod
    def of(cls, table: Description, frame: DataFrame) -> _Change:
        def stored_type(column: StructField) -> str:
            text = column.dataType.simpleString()
            return re.sub(r"\b(tiny|small)int\b", "int", text) if table.provider == "iceberg" else text

        old, new = _columns(get_session().read.table(table.name)), _columns(frame)
        kept = {name for name in old.keys() & new.keys() if stored_type(old[name]) == stored_type(new[name])}
        dropped = [name for name in old if name not in kept]
        added = [name for name in new if name not in kept]
        return cls(old, new, dropped, added)

    def add_columns(self, name: str, retyped: bool = False) -> None:
        """Add to a table the columns that are new, or else those whose type changes."""
        if added := [each for each in self.added if (each in self.old) == retyped]:
            columns = ", ".join(_column_sql(self.new[each], self.old.get(each)) for each in added)
            get_session().sql(f"ALTER TABLE {name} ADD COLUMNS ({columns})")


def _drop_columns(name: str, columns: list[str]) -> None:
    if columns:
        get_session().sql(f"ALTER TABLE {name} DROP COLUMNS ({', '.join(map(quoted, columns))})")


def _with_backslashes_escaped(statement: str, table: Description) -> str:
    """A SHOW CREATE TABLE statement that can be run again.

    Older Sparks print a string's backslashes as they are. DESCRIBE, which always does, shows if this one did.
    """
    comments = [column.metadata.get("comment", "") for column in get_session().read.table(table.name).schema]
    longest = max(re.findall(r"\\+", " ".join([*comments, *table.facts.values()])), default="")
    if 2 * longest in statement:
        return statement
    return re.sub(r"\\(?!'(?!,?\n|\)\n| = ))", r"\\\\", statement)  # all but those that escape a quote


@dataclass(frozen=True)
class _Definition:
    """A plain table's CREATE TABLE statement, less its name, its location and a draft's own properties."""

    columns: dict[str, str]  # the SQL of each, by its name in lower case
    clauses: str
    properties: tuple[str, ...]

    @classmethod
    def of(cls, table: Description) -> _Definition:
        as_serde = " AS SERDE" if table.provider == "hive" else ""
        text = get_session().sql(f"SHOW CREATE TABLE {table.name}{as_serde}").collect()[0][0]
        if "*(redacted)" in text:
            raise CoastError(
                "it would have to be created again for them, and Spark hides one of its options or properties as a "
                "secret (see SHOW CREATE TABLE), which would be lost."
            )
        text = _with_backslashes_escaped(text, table)
        text = re.sub(r"(?m)^LOCATION '.*\n", "", text)
        text, _, properties = text.partition("\nTBLPROPERTIES (")
        parts = re.fullmatch(rf"(?s)CREATE [^\n]*?(?: \(((?:{_STRING}|`[^`]*`|[^'`])*?)\))?\n(?! )(.*)", text)
        if not parts:
            raise CoastError("its definition cannot be copied.")
        lines = (parts[1] or "").strip().split(",\n  ")
        pairs = re.findall(rf"(?s){_STRING} = {_STRING}", properties)
        return cls(
            {name_parts(line)[0].lower(): line for line in lines if line},
            parts[2].strip(),
            tuple(pair for pair in pairs if not pair.startswith((f"'{_IS_DRAFT}", "'transient_lastDdlTime'"))),
        )

    def changed(self, change: _Change, table: Description) -> _Definition:
        """The definition with the new columns. A Hive-serde table has its partition columns in a clause instead."""
        columns = {
            name: _column_sql(column, change.old.get(name)) if name in change.added else self.columns[name]
            for name, column in change.new.items()
            if name in self.columns or name not in change.old
        }
        clauses = self.clauses
        if partitions := [name for name in _partition_columns(table) if name not in self.columns]:
            typed = ", ".join(_column_sql(change.new[name], change.old[name]) for name in partitions)
            if set(partitions) & set(change.added):
                clauses = re.sub(r"(?m)^PARTITIONED BY .*", lambda _: f"PARTITIONED BY ({typed})", clauses)
        return _Definition(columns, clauses, self.properties)

    def create(self, name: str, location: str = "") -> None:
        statement = f"CREATE TABLE {name} ({', '.join(self.columns.values())})\n{self.clauses}"
        statement += f"\nLOCATION {_string(location)}" if location else ""
        statement += f"\nTBLPROPERTIES ({', '.join(self.properties)})" if self.properties else ""
        get_session().sql(statement)


def _column_of(transform: str) -> str:
    """The column in 'day', 'days(time)' or 'bucket(4, id)'."""
    return next(part for part in reversed(name_parts(transform)) if not part.isdecimal() or "`" in transform).lower()


def _partition_columns(table: Description) -> list[str]:
    return list(map(_column_of, table.partitioning))


def _layout_columns(table: Description) -> dict[str, str]:
    """The columns that the table cannot do without, each with its use."""
    uses: dict[str, str] = {}
    for use, fact in (("sorted", "Sort Columns"), ("bucketed", "Bucket Columns")):
        uses |= dict.fromkeys(name_parts(table.facts.get(fact, "").lower()), use)
    if table.provider == "iceberg":
        order = re.findall(rf"({NAME_PART})\)? (?:ASC|DESC)", _properties(table.name).get("sort-order", ""))
        uses |= dict.fromkeys(map(_column_of, order), "sorted")
    return uses | dict.fromkeys(_partition_columns(table), "partitioned")


def _check_layout(table: Description, columns: Sequence[str]) -> None:
    """Refuse new rows that lack a column by which the table is partitioned, bucketed or sorted."""
    for column, use in _layout_columns(table).items():
        if column not in map(str.lower, columns):
            raise CoastError(
                f"The table {table.name} is {use} by {column!r}, and the new rows have no such column. {_WAY_OUT}"
            )


def _check_folder(table: Description, location: str) -> None:
    """Refuse an external table whose folder has other files in it, since an overwrite empties the folder."""
    for file in remote.names(OnCluster(location)):
        below = canonical(str(file)).removeprefix(canonical(location)).split("/")[1:-1]
        if len(below) != len(table.partitioning) or not all("=" in folder for folder in below):
            raise CoastError(
                f"The folder of the table {table.name} also holds {file}, which replacing the table would delete. "
                "Move that away, or name a new table."
            )


def check(name: str, columns: Sequence[str] | None = None) -> None:
    """Refuse what can be known to fail before the new rows are there."""
    catalog.check_lasting(name)
    if (table := describe(name)) is None:
        if not _drafts(name):  # else a replacement was cut short, and the folder is its table's
            catalog.check_creatable(name)
        return
    if table.is_view:
        raise CoastError(f"{name} is a view, so it cannot be written to. Name a table.")
    if table.is_plain and table.facts.get("Type") == "EXTERNAL" and table.location:
        _check_folder(table, table.location)
    if columns is not None:
        _check_layout(table, columns)


def _check_change(table: Description, change: _Change) -> None:
    """Refuse a change of columns that Spark cannot make in this kind of table."""
    _check_layout(table, list(change.new))
    if table.is_plain or table.provider == "delta":
        return
    if table.is_v2:
        fixed = [name for name in change.dropped if name in _layout_columns(table)]
    else:
        fixed = change.dropped + ([] if table.provider == "hudi" else change.added)
    if fixed:
        raise CoastError(
            f"The new rows differ from the table {table.name} in {listed(dict.fromkeys(fixed))}, which Spark cannot "
            f"change in this {table.provider or 'kind of'} table. {_WAY_OUT}"
        )


@contextmanager
def _setting(key: str, value: str, default: str) -> Iterator[None]:
    """Change a session setting for the block. Spark takes some settings of an insert from the session alone."""
    conf = get_session().conf
    earlier = conf.get(key, None)
    if (earlier or default).lower() == value:
        yield
        return
    conf.set(key, value)
    try:
        yield
    finally:
        if earlier is None:
            conf.unset(key)
        else:
            conf.set(key, earlier)


def _drop_partitions(table: Description) -> None:
    """Drop every partition of a Hive-serde table, where an insert replaces only those that it has rows for."""
    spark = get_session()
    specs = []
    for (path,) in spark.sql(f"SHOW PARTITIONS {table.name}").collect():
        pairs = (map(unquote, folder.split("=", 1)) for folder in path.split("/"))
        specs.append(f"PARTITION ({', '.join(f'{quoted(key)} = {_string(value)}' for key, value in pairs)})")
    if specs:
        spark.sql(f"ALTER TABLE {table.name} DROP IF EXISTS {', '.join(specs)}")
    if table.facts.get("Type") == "EXTERNAL" and table.location:  # whose files outlive their partitions
        remote.clear(OnCluster(table.location))


def _check_count(name: str, rows: int) -> None:
    catalog.check_count(f"the table {name}", get_session().read.table(name).count(), rows)


def _overwrite(frame: DataFrame, table: Description, rows: int) -> None:
    """Put these rows in the place of all the table's, in every partition."""
    from pyspark.sql import functions as f

    in_order = frame.select([quoted(column.name) for column in _columns(get_session().read.table(table.name)).values()])
    if len(in_order.columns) < len(_columns(frame)):
        raise CoastError(f"{table.name} has a schema of its own, which takes no new columns.")
    if table.is_v2:
        in_order.writeTo(table.name).overwrite(f.lit(True))
    else:
        with ExitStack() as stack:
            if table.partitioning:
                stack.enter_context(_setting("spark.sql.sources.partitionOverwriteMode", "static", "static"))
            if table.partitioning and table.provider == "hive":
                stack.enter_context(_setting("hive.exec.dynamic.partition.mode", "nonstrict", "strict"))
                _drop_partitions(table)
            in_order.write.insertInto(table.name, overwrite=True)
    _check_count(table.name, rows)


def _overwrite_delta(frame: DataFrame, table: Description, change: _Change, rows: int) -> None:
    """Replace a Delta table's columns and rows in one transaction, which keeps its location and properties."""
    writer = frame.write.format("delta").mode("overwrite").option("mergeSchema", "true")
    if change.dropped:  # a new schema also resets the partitioning and the columns' comments
        if _properties(table.name).get("clusteringColumns", "[]") != "[]":
            raise CoastError(
                f"The new rows differ from the table {table.name} in {listed(change.dropped)}, and a new schema may "
                f"cost it its clustering. {_WAY_OUT}"
            )
        for name in change.new.keys() & change.old.keys():
            if comment := change.old[name].metadata.get("comment"):
                frame = frame.withMetadata(change.new[name].name, {"comment": comment})
        writer = frame.write.format("delta").mode("overwrite").option("overwriteSchema", "true")
        writer = writer.partitionBy([change.new[name].name for name in _partition_columns(table)])
    column_mapping.allow_in_existing(table.name, frame.schema)
    writer.option("partitionOverwriteMode", "static").saveAsTable(table.name)
    _check_count(table.name, rows)


def _draft_name(name: str, number: int) -> str:
    suffix = _DRAFT_SUFFIX + "_" * number
    return name[:-1] + suffix + "`" if name.endswith("`") else name + suffix


def _drafts(name: str) -> list[Description]:
    """The tables that have the names of this one's drafts, oldest first. Some may be somebody else's."""
    drafts: list[Description] = []
    while draft := describe(_draft_name(name, len(drafts))):
        drafts.append(draft)
    return drafts


def _drop(table: Description) -> None:
    get_session().sql(f"DROP TABLE {table.name}" + (" PURGE" if table.provider == "iceberg" else ""))


def _described(name: str) -> Description:
    if (table := describe(name)) is None:
        raise EngineError(f"The table {name} was dropped while it was being written. Run one writer at a time.")
    return table


def _storage_options(table: Description) -> set[str]:
    """The options of a table's format, each as key=value."""
    return set(table.facts.get("Storage Properties", "")[1:-1].split(", ")) - {""}


def _create_draft(frame: DataFrame, table: Description, change: _Change, name: str) -> None:
    """Create an empty table for the new rows. A plain table's has its format and layout, to show what they refuse."""
    spark = get_session()
    if table.is_v2:
        writer = frame.limit(0).writeTo(name)
        (writer.using(table.provider) if table.provider else writer).create()
    elif not table.is_plain:
        catalog.create(frame.limit(0), name)
    elif not change.dropped:
        spark.sql(f"CREATE TABLE {name} LIKE {table.name} TBLPROPERTIES ('{_IS_DRAFT}' = 'true')")
        change.add_columns(name)
    else:
        wanted = _Definition.of(table).changed(change, table)
        wanted.create(name)
        spark.sql(f"ALTER TABLE {name} SET TBLPROPERTIES ('{_IS_DRAFT}' = 'true')")
        draft = _described(name)
        keeps_options = _storage_options(table) <= _storage_options(draft)
        if not keeps_options or not set(wanted.properties) <= set(_Definition.of(draft).properties):
            raise CoastError("it would have to be created again for them, and Spark cannot copy all its properties.")


def _write_draft(frame: DataFrame, table: Description, change: _Change, rows: int, name: str) -> Description:
    """Write the new rows to a draft table, and describe it. A draft that fails is dropped."""
    try:
        try:
            with spark_call():
                _create_draft(frame, table, change, name)
                draft = _described(name)
                if draft.location and draft.location == table.location:
                    raise CoastError("its options tie every copy of it to its own folder.")
                _overwrite(frame, draft, rows)  # Spark refuses a type that the format cannot hold before any job
        except CoastError as error:
            raise type(error)(f"The table {table.name} cannot take the new rows: {error} {_WAY_OUT}") from None
        return draft
    except Exception:
        with suppress(Exception):  # the first error is the one to tell
            if (unfinished := describe(name)) and (not table.location or unfinished.location != table.location):
                _drop(unfinished)
        raise


def _create_from(draft: Description, name: str) -> None:
    """Create a dropped table again, from the definition and the location that its draft keeps."""
    location = bytes.fromhex(_properties(draft.name)[_ORIGINAL_LOCATION]).decode()
    _Definition.of(draft).create(name, location)


def _change_columns(table: Description, change: _Change, draft: Description) -> None:
    """Give the table the columns of the new rows."""
    if table.is_plain and change.dropped:
        location = table.location if table.location and table.facts.get("Type") == "EXTERNAL" else ""
        # In hex, since Spark hides a value with a word such as 'token' in it.
        get_session().sql(
            f"ALTER TABLE {draft.name} SET TBLPROPERTIES ('{_ORIGINAL_LOCATION}' = '{location.encode().hex()}')"
        )
        _drop(table)
        _create_from(draft, table.name)
    else:
        change.add_columns(table.name)  # first, since a table cannot lose its last column
        _drop_columns(table.name, [change.old[name].name for name in change.dropped])
        change.add_columns(table.name, retyped=True)


def _replace_existing(frame: DataFrame, table: Description, rows: int, draft_name: str) -> None:
    """Replace the rows of a table that exists, through a draft unless a transaction protects them."""
    change = _Change.of(table, frame)
    _check_change(table, change)
    if table.provider == "delta":
        _overwrite_delta(frame, table, change, rows)
    elif catalog.is_transactional(table.provider) and not change.dropped:
        change.add_columns(table.name)
        try:
            _overwrite(frame, table, rows)
        except Exception:
            with suppress(Exception):  # the new columns are empty, unless it was only the count that failed
                added = [change.new[name].name for name in change.added]
                if not get_session().read.table(table.name).select([*map(quoted, added)]).dropna("all").take(1):
                    _drop_columns(table.name, added)
            raise
    else:
        draft = _write_draft(frame, table, change, rows, draft_name)
        try:
            with spark_call():
                _change_columns(table, change, draft)
                _overwrite(get_session().read.table(draft.name), _described(table.name), rows)
        except (CoastError, EngineError) as error:
            raise type(error)(f"{error} The new rows are whole in {draft.name}. Run this again to finish.") from None
        _drop(draft)


def replace(frame: DataFrame, name: str, rows: int) -> None:
    """Make or replace a table. An earlier draft may be the only whole copy, so it is dropped last."""
    spark = get_session()
    drafts = _drafts(name)
    properties = {draft.name: _properties(draft.name) for draft in drafts}
    cut_short = [draft for draft in drafts if _ORIGINAL_LOCATION in properties[draft.name]]
    if cut_short and not spark.catalog.tableExists(name):  # between dropping the table and creating it again
        _create_from(cut_short[-1], name)
    own_columns = [set(frame.columns)]
    if table := describe(name):
        own_columns.append(set(spark.read.table(name).columns))
        _replace_existing(frame, table, rows, _draft_name(name, len(drafts)))
    else:
        catalog.create(frame, name)
        _check_count(name, rows)
    for draft in reversed(drafts):
        if draft.is_view:
            continue
        if _IS_DRAFT in properties[draft.name] or set(spark.read.table(draft.name).columns) in own_columns:
            _drop(draft)
