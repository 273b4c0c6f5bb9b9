"""The option `person_attributes`: a table with a row for each person, which is joined to their rows by their ids."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from ..data.ids import ids_of, spark_ids
from ..formats.arrow_spark import spark_column
from ..formats.memory import index_names
from ..formats.table import BOOKKEEPING, FILE, LINE, PROBLEM, ArrowTable, SparkTable, Table
from ..ingest.people import with_ids_only
from ..ingest.spec import InputSpec
from ..runtime.errors import CoastError, counted, listed
from ..runtime.messages import notice, quiet
from ..runtime.options import ReadOptions
from .opening import open_table
from .verdict import detect

_KEY = "_coast_person_key"  # all of a person's ids, as one text
_FOUND = "_coast_person_found"


def _key_texts(table: Table, keys: Sequence[str]) -> pa.Array:
    """Each row's ids as one text, or null if one is empty."""
    ids = [ids_of(table.data[name]) for name in keys]
    return pc.binary_join_element_wise(*(pc.if_else(pc.equal(each, ""), None, each) for each in ids), "\0")


def _with_spark_key(table: Table, keys: Sequence[str]) -> Table:
    from pyspark.sql import functions as f

    ids = [spark_ids(spark_column(name), table.column_type(name)) for name in keys]
    return table.with_data(
        table.data.withColumn(_KEY, f.when(f.least(*map(f.length, ids), f.lit(1)) > 0, f.concat_ws("\0", *ids)))
    )


@dataclass(frozen=True, eq=False)
class PersonTable:
    """The table of people, and the columns of ids that it shares with their rows."""

    table: Table
    keys: list[str]

    @staticmethod
    def opened(options: ReadOptions) -> Table:
        given = options.person_attributes
        table = open_table(given.reset_index() if index_names(given) else given, ReadOptions(transpose=False))
        if first := table.first_malformed():
            raise CoastError(f"{first[FILE]}, line {first[LINE]}: {first[PROBLEM]}. Mend it to use person_attributes.")
        return table if table.sources else replace(table, name="person_attributes")

    @classmethod
    def of(cls, options: ReadOptions, rows: Table, person_columns: Sequence[str]) -> PersonTable:
        """Open and check it. Where each row is a person, the keys are the columns that both tables have."""
        table = cls.opened(options)
        keys = list(person_columns) or [name for name in table.columns if name in rows.columns]
        if not keys:
            raise CoastError(f"{table.name} shares no column of ids with {rows.name}. It has {listed(table.columns)}.")
        table.check_has(keys)
        people = cls(table, keys)
        if repeated := people._a_repeated_key():
            raise CoastError(
                f"{table.name} has several rows for the {listed(keys)} {repeated.replace(chr(0), ', ')!r}. "
                "person_attributes needs one for each person."
            )
        return people

    @classmethod
    def given(cls, options: ReadOptions, rows: Table, spec: InputSpec) -> PersonTable | None:
        return None if options.person_attributes is None else cls.of(options, rows, spec.person_columns)

    @property
    def columns(self) -> list[str]:
        return [name for name in self.table.columns if name not in self.keys]

    def _a_repeated_key(self) -> str | None:
        if isinstance(self.table, SparkTable):
            counts = _with_spark_key(self.table, self.keys).where_not_null(_KEY).data.groupBy(_KEY).count()
            return next((row[0] for row in counts.where("count > 1").orderBy(_KEY).head(1)), None)
        counts = _key_texts(self.table, self.keys).drop_null().value_counts()
        return min(counts.field("values").filter(pc.greater(counts.field("counts"), 1)).to_pylist(), default=None)

    def joined_to(self, rows: Table, names: Sequence[str]) -> Table:
        """The rows with these of its columns, which are null for people whom it lacks."""
        rows.check_free(names)
        people = self.table.select([*self.keys, *names]).drop(*BOOKKEEPING.names)
        if isinstance(rows, SparkTable):
            theirs = _with_spark_key(people.to_spark(), self.keys).drop(*self.keys, *BOOKKEEPING.names)
            joined = _with_spark_key(rows, self.keys).data.join(theirs.data, _KEY, "left")
            return rows.with_data(joined.select(*map(spark_column, [*rows.all_columns, *names])))
        people = ArrowTable(people.collect())
        places = pc.index_in(_key_texts(rows, self.keys), _key_texts(people, self.keys), skip_nulls=True)
        data = rows.data
        for name in names:
            data = data.append_column(name, people.data[name].take(places))
        return rows.with_data(data)

    def count_absent(self, rows: Table) -> None:
        """Give a notice of how many of the rows' people it lacks. They must not be nobody's."""
        marked = replace(self, table=self.table.with_column(_FOUND, self.keys[0]))
        joined = marked.joined_to(rows.select(self.keys), [_FOUND])
        if isinstance(joined, SparkTable):
            keyed = _with_spark_key(joined, self.keys).data.groupBy(_KEY).agg({_FOUND: "count"}).toDF(_KEY, _FOUND)
            everyone, absent = keyed.selectExpr("count(*)", f"count_if({_FOUND} = 0)").collect()[0]
        else:
            keys = _key_texts(joined, self.keys)
            everyone, absent = (
                len(keys.unique()),
                len(keys.filter(joined.data[_FOUND].combine_chunks().is_null()).unique()),
            )
        if everyone and absent == everyone:
            theirs, own = (each.select(self.keys).head(1)[self.keys[0]].to_pylist() for each in (self.table, rows))
            raise CoastError(
                f"{self.table.name} has none of the {listed(self.keys)} of {rows.name}. Are they written alike? "
                f"One starts with {listed(theirs)}, and the other with {listed(own)}."
            )
        if absent:
            lacked = f"{absent:,} of the {counted(everyone, 'person', 'people')}"
            notice(f"{self.table.name} lacks {lacked}, by {listed(self.keys)}. Their values count as missing.")


def with_split_attributes(
    rows: Table, options: ReadOptions, split_on: Sequence[str] | None, own: InputSpec | None = None, count: bool = False
) -> Table:
    """The rows with the columns of `split_on` that only `person_attributes` has. `own` is a model's spec, if any."""
    if options.person_attributes is None or not split_on:
        return rows
    absent = [name for name in split_on if name not in rows.columns]
    absent = [name for name in absent if name.rpartition(":")[0] not in rows.columns]
    if not absent:
        return rows
    with quiet():
        spec = own if own and set(own.person_columns) <= set(rows.columns) else detect(rows, options, [])
    people = PersonTable.of(options, rows, spec.person_columns)
    names = [name if name in people.columns else name.rpartition(":")[0] or name for name in absent]
    people.table.check_has(names)
    if count:
        people.count_absent(with_ids_only(rows, spec))
    return people.joined_to(rows, names)
