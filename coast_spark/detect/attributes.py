"""The kind of a column about people, as `split_on` and profiles read it: from its type, or from all its text."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.attributes import Attribute
from ..data.ids import SPACES
from ..data.items import texts, word_key
from ..data.missing import BLANKS
from ..data.times import ISO_DATE, is_typed_time, times_of
from ..data.values import find_decimal, flat, is_number, is_text, parse_number
from ..formats.arrow_spark import spark_column
from ..formats.table import SparkTable, Table
from ..runtime.errors import CoastError
from ..runtime.options import ReadOptions

_MOST_SHAPES = 5000  # a column with more is of names, whatever the rest are
_MOSTLY = 0.9  # of the cells; the others are then invalid, and do not turn ages into 80 categories


def _shapes_on_spark(table: SparkTable, names: Sequence[str]) -> dict[str, Counter[str]]:
    from pyspark.sql import Window
    from pyspark.sql import functions as f

    cells = (f.struct(f.lit(name).alias("name"), spark_column(name).cast("string").alias("cell")) for name in names)
    rows = table.data.select(f.inline(f.array(*cells))).withColumn("cell", f.btrim("cell", f.lit(SPACES)))
    shape = f.concat(f.substring("cell", 1, 1), f.translate(f.expr("substr(cell, 2)"), "023456789", "1" * 9))
    alike = rows.where("cell is not null").groupBy("name", shape)
    shapes = alike.agg(f.min("cell").alias("example"), f.count("*").alias("rows"))
    place = f.row_number().over(Window.partitionBy("name").orderBy(f.desc("rows"), "example"))
    found = {name: Counter[str]() for name in names}
    for row in shapes.withColumn("place", place).where(f.col("place") <= _MOST_SHAPES).collect():
        found[row["name"]][row["example"]] = row["rows"]
    return found


def _shapes_in_process(column: pa.ChunkedArray) -> Counter[str]:
    cells, rows = flat(column).cast(pa.string()).drop_null().value_counts().flatten()
    cells = pc.utf8_trim(cells, SPACES)
    rest = pc.replace_substring_regex(pc.utf8_slice_codeunits(cells, 1, 2**31 - 1), "[0-9]", "1")
    shapes = pa.table({"first": pc.utf8_slice_codeunits(cells, 0, 1), "rest": rest, "cell": cells, "rows": rows})
    shapes = shapes.group_by(["first", "rest"]).aggregate([("cell", "min"), ("rows", "sum")])
    commonest = shapes.sort_by([("rows_sum", "descending"), ("cell_min", "ascending")])[:_MOST_SHAPES]
    return Counter(dict(zip(commonest["cell_min"].to_pylist(), commonest["rows_sum"].to_pylist())))


def text_shapes(table: Table, names: Sequence[str]) -> dict[str, Counter[str]]:
    """For each column of text among these, one cell of each *shape*, with the number of rows that have that shape.

    Cells have one shape if they differ only in digits after their first character. So numbers and dates have few.
    """
    names = [name for name in names if is_text(flat(pa.nulls(0, table.column_type(name))).type)]
    if isinstance(table, SparkTable):
        return _shapes_on_spark(table, names) if names else {}
    return {name: _shapes_in_process(table.data[name]) for name in names}


def is_a_number(text: str) -> bool:
    """Whether a shape is that of a number. A leading zero marks a code."""
    try:
        parse_number(text, "," if text.rfind(",") > text.rfind(".") else ".")
    except ValueError:
        return False
    return not re.match(r"0\d", text)


def filled_shapes(shapes: Counter[str], attribute: Attribute) -> Counter[str]:
    """The shapes of a column's cells, without those that stand for no value."""
    blanks = {*BLANKS, *attribute.missing}
    return Counter({cell: rows for cell, rows in shapes.items() if word_key(cell) not in blanks})


def _of_text(attribute: Attribute, shapes: Counter[str]) -> Attribute:
    if not (cells := filled_shapes(shapes, attribute)):
        return attribute
    dates = [cell for cell in cells if re.match(rf"{ISO_DATE}([T ]|$)", cell)]
    if sum(cells[cell] for cell in dates) >= _MOSTLY * cells.total():
        has_zone = ~np.isnan(times_of(texts(dates), True).offsets)
        is_zoned = np.average(has_zone, weights=[cells[cell] for cell in dates]) > 0.5
        return replace(attribute, kind="instant" if is_zoned else "date")
    has_codes = any(re.fullmatch(r"0\d+", cell) for cell in cells)
    if not has_codes and sum(rows for cell, rows in cells.items() if is_a_number(cell)) >= _MOSTLY * cells.total():
        return replace(attribute, kind="number", decimal=attribute.decimal or find_decimal(cells))
    return attribute


def category(name: str, options: ReadOptions) -> Attribute:
    """The column as categories, whatever it holds."""
    return Attribute(name, "category", (), options.decimal, bool(options.match_case)).also_missing(options.missing)


def attribute_of(name: str, kind: pa.DataType, shapes: Counter[str] | None, options: ReadOptions) -> Attribute:
    """A column as an attribute, whose kind follows from its type and from its `text_shapes` if it has any."""
    attribute, kind = category(name, options), kind.value_type if pa.types.is_dictionary(kind) else kind
    if shapes is not None:
        return _of_text(attribute, shapes)
    if pa.types.is_boolean(kind):
        return attribute
    if is_number(kind):
        return replace(attribute, kind="number")
    if is_typed_time(kind):
        return replace(attribute, kind="instant" if getattr(kind, "tz", None) else "date")
    raise CoastError(f"The column {name!r} holds {kind}. split_on takes numbers, dates, flags and categories.")
