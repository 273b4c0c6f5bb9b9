"""Spark's share of reading a log: it filters the window, and combines a person's rows of one item.

Spark aggregates within each partition before it shuffles, so one person's million rows travel as one row for each item.
The sums then need a second shuffle, by person. Where no person is that heavy, one shuffle before the sums is quicker.

Spark reads only the cells that it is sure to read as `events` does: typed ones, plain numbers and ISO times. Any other
row keeps its cells and its location in the grouping key, for `events` to read or refuse. Spellings of a person or an
item are not merged here either. So the result is a shorter log with the same rankings, and `combine` finishes the work.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.compute as pc

from ..data.ids import ids_of, spark_ids
from ..data.missing import NO_NAME
from ..data.times import DAY, spark_may_be_within, spark_moments
from ..data.values import flat, is_text, spark_numbers
from ..formats.arrow_spark import spark_column, to_spark
from ..formats.table import BOOKKEEPING, PROBLEM, SparkTable, Table
from ..runtime.executors import task_slots
from .cells import Wording
from .events import PERIOD, SUMS, kind_weights, window_of
from .people import PERSON_HASH, dealt_by_person
from .spec import InputSpec, Rules

if TYPE_CHECKING:
    from pyspark.sql import Column

_FEWEST_SEEN = 500  # first rows that say something of the heaviest person's share
_MOST_OF_A_SLOT = 0.5  # of one slot's share of the rows, that one person may have in a single shuffle

# The columns of what Spark has read of each row.
_AMOUNT = "_coast_plain_amount"
_MOMENT = "_coast_plain_moment"
_WEIGHT = "_coast_plain_weight"
_IS_READ = "_coast_plain_row"

# The columns of an item map.
_KEY = "_coast_item_key"
_STAND_IN = "_coast_stand_in"


# Plain cells. Each expression is null where a cell is not plain, and none fails in ANSI mode.


def _amounts(table: Table, spec: InputSpec) -> Column:
    from pyspark.sql import functions as f

    if not spec.value_column:
        return f.lit(1.0)
    fraction = rf"([{spec.decimal}]\d+)?" if spec.decimal else ""  # an unproved mark is for `remarks` to weigh
    column, kind = spark_column(spec.value_column), table.column_type(spec.value_column)
    amounts = spark_numbers(column, kind, rf"^-?\d{{1,30}}{fraction}$", spec.decimal)
    codes = Wording(missing=spec.missing).missing_numbers
    return f.when(~amounts.isin(codes), amounts) if codes else amounts


def _weights_of_kinds(table: Table, rules: Rules) -> Column:
    from pyspark.sql import functions as f

    assert rules.event
    kind = f.lower(spark_ids(spark_column(rules.event), table.column_type(rules.event)))
    return f.coalesce(*(f.when(kind == name, weight) for name, weight in kind_weights(rules).items()))


# The window


def near_days(table: Table, name: str, first: float, last: float, by_text: bool = True) -> Table:
    """The table without the rows that Spark can tell are on other days.

    Times that it cannot read stay, and so do all rows in process. `by_text` is as in `spark_may_be_within`.
    """
    if not isinstance(table, SparkTable):
        return table
    keeps = spark_may_be_within(spark_column(name), table.column_type(name), first, last, by_text)
    if PROBLEM in table.all_columns:
        keeps |= spark_column(PROBLEM).isNotNull()
    return table.with_data(table.data.where(keeps))


def near_window(table: Table, rules: Rules) -> Table:
    """The table cut by `near_days` to the window of the rules, if they have one. Every bad time stays invalid."""
    if not rules.time or not rules.has_window:
        return table
    return near_days(table, rules.time, *window_of(rules), by_text=False)


# The aggregation


def _with_plain_cells(table: Table, spec: InputSpec) -> Table:
    from pyspark.sql import functions as f

    rules, item = spec.rules, spark_column(spec.item_column)
    moments = f.lit(0.0)
    if rules.time:
        moments = spark_moments(spark_column(rules.time), table.column_type(rules.time), rules.needs_days)
    cells = {
        _AMOUNT: _amounts(table, spec),
        _MOMENT: moments,
        _WEIGHT: _weights_of_kinds(table, rules) if rules.event else f.lit(1.0),
    }
    is_read = reduce(operator.and_, (f.col(name).isNotNull() for name in cells), item.isNotNull())
    if not pa.types.is_integer(kind := table.column_type(spec.item_column)):  # so that the error can give its line
        is_read &= ~spark_ids(item, kind).isin(sorted(NO_NAME))
    if PROBLEM in table.all_columns:
        is_read &= f.col(PROBLEM).isNull()
    return table.with_data(table.data.withColumns(cells).withColumn(_IS_READ, is_read))


def _with_stand_ins(table: Table, spec: InputSpec) -> Table:
    """The table with one item for each class of the item map, so that a person's rows of a class become one.

    An item whose key Spark cannot tell stays, for the parser to map.
    """
    from pyspark.sql import functions as f

    name, kind = spec.item_column, table.column_type(spec.item_column)
    if not spec.item_map or spec.titles or not (is_text(kind) or pa.types.is_integer(kind)):
        return table
    keys, stand_ins = spec.item_map.stand_ins()
    if not len(keys):
        return table
    pairs = f.broadcast(to_spark(pa.table({_KEY: keys, _STAND_IN: stand_ins}), table.data.sparkSession))
    ids = spark_ids(spark_column(name), kind)
    joined = table.data.join(pairs, (ids if spec.match_case else f.lower(ids)) == f.col(_KEY), "left")
    item = f.coalesce(f.col(_STAND_IN), spark_column(name).cast("string"))
    return table.with_data(joined.withColumn(name, item).drop(_KEY, _STAND_IN))


def _keys(table: Table, spec: InputSpec, by: Sequence[str], added_up: Sequence[str]) -> list[Column]:
    """Every column stays under its name, with a null wherever its cell has been read or no longer matters."""
    from pyspark.sql import functions as f

    is_sound = f.col(PROBLEM).isNull() if PROBLEM in table.all_columns else f.lit(True)
    is_named = f.col(_WEIGHT).isNotNull() | ~is_sound  # the other rows are only counted, by their kind
    is_unread = ~f.col(_IS_READ) & is_named
    matters = dict.fromkeys(table.all_columns, is_named)
    matters |= dict.fromkeys([spec.value_column or "", *BOOKKEEPING.names], is_unread)
    matters |= {spec.rules.time or "": is_unread | f.col(_MOMENT).isNull(), spec.rules.event or "": ~f.col(_IS_READ)}
    matters |= dict.fromkeys([*by, *spec.attribute_names], f.lit(True))
    return [f.when(matters[name], spark_column(name)).alias(name) for name in table.all_columns if name not in added_up]


def suits_one_shuffle(table: Table, spec: InputSpec) -> bool:
    """Whether the first rows, if they were seen, show that no person's rows would keep the other slots waiting.

    Rows of kinds that are left out are only counted, so they are better summed before a shuffle.
    """
    if not isinstance(table, SparkTable) or not table.seen or not spec.layout.is_log or spec.rules.event:
        return False
    if len(table.seen) < _FEWEST_SEEN:
        return False
    rows_of_people = pc.value_counts(ids_of(flat(table.seen[spec.columns[0]]))).field("counts")
    heaviest_share = pc.max(rows_of_people).as_py() / len(table.seen)
    return heaviest_share * task_slots(table.data.sparkSession) <= _MOST_OF_A_SLOT


def summed(
    table: Table,
    spec: InputSpec,
    by: Sequence[str] = (),
    added_up: Sequence[str] = (),
    shuffle_first: bool = False,
    partitions: int | None = None,
) -> Table:
    """A table of the spec's inputs and the `by` columns, made as short as Spark can for the same rankings.

    It keeps the sums of any further columns of numbers that are `added_up`. With `shuffle_first`, the rows are dealt to
    the `partitions` by person before they are summed.
    """
    table = near_window(table, spec.rules)
    if not isinstance(table, SparkTable) or not spec.layout.is_log or table.is_streaming:
        return table
    from pyspark.sql import functions as f

    table = _with_stand_ins(table, spec)
    rules, keys = spec.rules, _keys(table, spec, by, added_up)
    value = f.when(f.col(_IS_READ), f.col(_AMOUNT) * f.col(_WEIGHT))
    if rules.half_life_days:
        days, span = f.floor(f.col(_MOMENT) / DAY), PERIOD * rules.half_life_days
        period = f.floor(days / span).cast("double")
        value *= f.pow(2.0, (days - period * span) / rules.half_life_days)
        keys.append(period.alias(SUMS["period"]))
    keys.append((value < 0).alias("_coast_is_return"))  # kept apart, to count them and to bound the rounding error

    results = {"amount": f.max(value) if rules.combine == "max" else f.sum(value), "rows": f.count("*")}
    if rules.is_by_time:
        sign = 1 if rules.combine == "latest" else -1
        moment = sign * f.col(_MOMENT)
        if spec.value_column:  # of rows with the same time, the highest stands
            last = f.max(f.struct(moment.alias("moment"), value.alias("value")))
            results |= {"amount": last["value"], "moment": sign * last["moment"]}
        else:
            results |= {"amount": f.max(value), "moment": sign * f.max(moment)}
    if shuffle_first:
        table = table.with_data(dealt_by_person(table, spec, partitions))
        keys.append(f.col(PERSON_HASH))
    groups = _with_plain_cells(table, spec).data.groupBy(keys)
    further = (f.sum(spark_column(name)).alias(name) for name in added_up)
    sums = groups.agg(*(result.alias(SUMS[name]) for name, result in results.items()), *further)
    return table.with_data(sums.drop("_coast_is_return"))
