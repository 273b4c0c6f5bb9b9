"""Long tables: one row for each (user, item) becomes one row for each user. Spark does it with a shuffle."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ..read.arrow_spark import spark_column
from ..read.table import BOOKKEEPING, LINE, Table
from ..runtime.arrays import Array
from .entries import ENTRIES
from .numbers import flat
from .people import person_ids, spark_ids
from .reading import Reading

USER = "_coast_user"


def attribute_field(number: int) -> str:
    return f"attribute_{number}"


def _fields(table: Table, reading: Reading) -> dict[str, str]:
    """Field of an entry -> column of the table."""
    fields = {"item": reading.columns[1], "value": reading.columns[2]}
    fields |= {"weight": reading.weight} if reading.weight else {}
    fields |= {attribute_field(index): name for index, name in enumerate(reading.attribute_names)}
    return fields | {name: name for name in BOOKKEEPING.names if name in table.all_columns}


def _local_users(table: Table, reading: Reading, by: Sequence[str]) -> tuple[pa.Array, Array]:
    """Each row's user, and the number of its ranking in order of first appearance."""
    users = person_ids(table.data[reading.columns[0]])
    codes = users.dictionary_encode().indices.to_numpy().astype(np.int64)
    for name in by:
        within = flat(table.data[name]).dictionary_encode().indices.fill_null(-1).to_numpy()
        codes = pa.array(codes * (len(codes) + 1) + within).dictionary_encode().indices.to_numpy().astype(np.int64)
    return users, codes


def _spark_users(table: Table, reading: Reading) -> Table:
    return Table(table.data.withColumn(USER, spark_ids(reading.columns[0])), table.name)


def _keys(reading: Reading, by: Sequence[str]) -> list[str]:
    """Two people may each have a task 1."""
    return list(dict.fromkeys([*by, *filter(None, [reading.user])]))


def one_row_per_ranking(table: Table, reading: Reading, by: Sequence[str] = ()) -> Table:
    """The table itself, unless it is long. A user has a ranking for each value of the `by` columns."""
    if reading.layout != "long":
        return table
    fields, by = _fields(table, reading), _keys(reading, by)
    if table.on_spark:
        from pyspark.sql import functions as f

        entry = f.struct(*(spark_column(column).alias(name) for name, column in fields.items()))
        grouped = (
            _spark_users(table, reading)
            .data.groupBy(USER, *map(spark_column, by))
            .agg(f.collect_list(entry).alias(ENTRIES))
        )
        return Table(grouped, table.name)
    users, codes = _local_users(table, reading, by)
    order = np.argsort(codes, kind="stable")
    arrays = {name: flat(table.data[column]).take(order) for name, column in fields.items()}
    arrays.setdefault(LINE, pa.array(order + 1))
    offsets = np.concatenate([[0], np.cumsum(np.bincount(codes))]).astype(np.int64)
    entries = pa.LargeListArray.from_arrays(offsets, pa.StructArray.from_arrays(list(arrays.values()), list(arrays)))
    firsts = order[offsets[:-1]]
    keys = {name: flat(table.data[name]).take(firsts) for name in by}
    return Table(pa.table({USER: users.take(firsts), ENTRIES: entries, **keys}), table.name)


def back_to_rows(table: Table, reading: Reading, rankings: Table, added: list[str], by: Sequence[str]) -> Table:
    """Each row of the long table with the columns that were added to its user's ranking."""
    by = _keys(reading, by)
    if table.on_spark:
        from pyspark.sql.functions import struct

        key = struct(USER, *map(spark_column, by)).alias(USER)  # nulls inside a struct are equal in a join
        by_user = rankings.data.select(key, *map(spark_column, added))
        return Table(_spark_users(table, reading).data.withColumn(USER, key).join(by_user, USER).drop(USER), table.name)
    data, rows = table.data, _local_users(table, reading, by)[1]
    for name in added:
        data = data.append_column(name, rankings.data[name].take(rows))
    return Table(data, table.name)
