"""Who is in each leaf or group, by other columns of the table, in one aggregation."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ..detect.head import Column
from ..model.apply import Columns, PlainMeasure
from ..model.fitted import Fitted
from ..rankings.block import Block
from ..rankings.numbers import flat, is_number, is_text, to_numbers
from ..rankings.reading import Reading
from ..read.arrow_spark import spark_column
from ..read.table import Table
from ..runtime.arrays import Array
from ..runtime.errors import CoastError

_MOST_ROWS = 200_000
_NUMBER = r"^\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*$"
COLUMNS = ["segment", "column", "value", "weight", "total"]
MEAN, MISSING = "(mean)", "(missing)"


def averaged_columns(table: Table, columns: Sequence[str]) -> dict[str, bool]:
    """Whether each column is averaged, or tallied by value. Text is averaged if it reads as plain numbers."""
    table.check_has(columns)
    head, is_averaged = table.select(columns).head(1000), {}
    for name in columns:
        column = Column(name, flat(head[name]))
        if pa.types.is_nested(column.values.type):
            raise CoastError(f"The column {name!r} holds {column.values.type}; a profile needs plain values.")
        numeric_text = bool(column.texts) and all(_plain_number(text) for text in column.texts)
        is_averaged[name] = is_number(column.values.type) or is_text(column.values.type) and numeric_text
    return is_averaged


def _plain_number(text: str) -> bool:
    return bool(re.match(_NUMBER, text)) and not re.match(r"0\d", text)  # a leading zero marks a code


def _on_spark(scored: Table, by: str, weight: str, quantities: dict[str, bool]) -> Any:
    import pandas as pd
    from pyspark.sql import functions as f

    def cell(name: str) -> Any:
        text, nothing = spark_column(name).cast("string"), f.lit(None)
        number = f.when(text.rlike(_NUMBER), text.cast("double"))
        value, amount = (nothing, number) if quantities[name] else (text, f.lit(0.0))
        return f.struct(f.lit(name).alias("column"), value.cast("string").alias("value"), amount.alias("amount"))

    cells = scored.data.select(
        spark_column(by).alias("segment"), spark_column(weight).alias("w"), f.inline(f.array(*map(cell, quantities)))
    )
    known = cells.where("amount is not null and segment is not null")
    sums = known.groupBy(*COLUMNS[:3]).agg(f.sum("w"), f.sum(f.col("w") * f.col("amount")))
    return pd.DataFrame(sums.limit(_MOST_ROWS + 1).collect(), columns=COLUMNS)


def _value_texts(column: pa.Array) -> Array:
    if pa.types.is_duration(column.type):  # whose cast is a bare count of its unit
        column = pa.array([None if span is None else str(span) for span in column.to_pylist()], pa.string())
    return column.cast(pa.string()).to_numpy(zero_copy_only=False)


def _in_process(scored: Table, by: str, weight: str, quantities: dict[str, bool]) -> Any:
    import pandas as pd

    parts, weights = [], scored.data[weight].to_numpy()
    for name, averaged in quantities.items():
        column = flat(scored.data[name])
        amount = to_numbers(column, ".")[0] if averaged else np.zeros(len(column))
        amount = np.where(np.isfinite(amount), amount, np.nan)  # as on Spark
        value = None if averaged else _value_texts(column)
        cells = dict(zip(COLUMNS, (scored.data[by].to_numpy(), name, value, weights, weights * amount)))
        parts.append(pd.DataFrame(cells).dropna(subset=["segment", "total"]))
    return pd.concat(parts).groupby(COLUMNS[:3], dropna=False, as_index=False).sum()


def _segment_and_weight(fitted: Fitted, of: str) -> PlainMeasure:
    groups = fitted.groups.router() if fitted.groups and of == "group" else None
    ids = np.array(groups.ids if groups else list(fitted.ids.values()))
    route = groups.route if groups else fitted.tree.shape(fitted.covered).route

    def measure(block: Block) -> dict[str, Any]:
        return {of: ids[route(block)], "weight": block.row_weights}

    return PlainMeasure(pa.schema([(of, pa.int32()), ("weight", pa.float64())]), measure)


def profile(fitted: Fitted, table: Table, reading: Reading, of: str, quantities: dict[str, bool], skip: bool) -> Any:
    """For each segment and column: the mean of a quantity, or the share of each value, beside everyone's.

    A user of a long table counts once. `skip` passes over invalid rows.
    """
    added = Columns(reading, fitted.catalogue.keys, _segment_and_weight(fitted, of), skip, table.name)
    scored, (by, weight, *_) = added.added_to(table, "_coast_")
    if added.reading.layout == "long":
        kept = [added.reading.columns[0], by, weight, *quantities]
        data = scored.data.select([spark_column(name) for name in kept] if scored.on_spark else kept)
        scored = Table(data.distinct() if scored.on_spark else data.group_by(kept).aggregate([]))
    sums = (_on_spark if scored.on_spark else _in_process)(scored, by, weight, quantities)
    if len(sums) > _MOST_ROWS:
        raise CoastError(f"The column {sums['column'].mode()[0]!r} has too many different values for a profile.")
    averaged = sums["column"].map(quantities).astype(bool)
    sums["value"] = sums["value"].astype(object).where(sums["value"].notna(), MISSING).mask(averaged, MEAN)
    sums["part"] = sums["total"].where(averaged, sums["weight"])

    def over(keys: list[str], name: str) -> Any:
        return sums.groupby(keys)[name].transform("sum")

    sums["here"] = sums["part"] / over(["segment", "column"], "weight")
    sums["everyone"] = over(["column", "value"], "part") / over(["column"], "weight")
    result = sums.astype({"segment": int}).sort_values(COLUMNS[:3], ignore_index=True)
    return result[["segment", "column", "value", "here", "everyone"]]
