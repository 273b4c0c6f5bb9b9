"""What an id is, of a person or an item: the same text, whichever type its column has that day.

One null makes pandas turn whole numbers into floats. So 7, 7.0, '7.0' and ' 7 ' are one id, and so are 4006381333082
and '4.006381333082e+12'. No float is written as '007' or '7.00', so those are other ids. A number that was rounded on
its way here may be that of many people, and is no id at all.

Each definition has an Arrow form. Its Spark form and its form for one value stand beside it, and must agree.
"""

from __future__ import annotations

import json
import re
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .values import flat, is_text

if TYPE_CHECKING:
    from pyspark.sql import Column

SPACES = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\ufeff\0"
"""What is trimmed from a cell: Unicode's white space, and characters that show as nothing."""
_HARD_SPACE = "\u00a0"
"""The no-break space, which counts as a plain one inside an id."""
_FLOAT = r"^-?((0|[1-9][0-9]*)\.0|[1-9](\.[0-9]+)?[eE]\+[0-9][0-9]?|[1-9]\.[0-9]+E([7-9]|[1-9][0-9]))$"
"""A whole number as pandas, Arrow, R or Java write a float."""
_ROUNDED = r"^-?[1-9]((\.[0-9]{1,6})?E\+0[7-9]|(\.[0-9]{1,9})?E\+[1-9][0-9])$"
"""A long number as a spreadsheet saves it, with fewer digits than it had: 4.00638E+12."""
_AS_ROUNDED = "%.6E"
"""The format that writes a float so that `_ROUNDED` matches it."""
_EXACT_BELOW = {16: 2.0**11, 32: 2.0**24, 64: 2.0**53}
"""For each width of float in bits, the size from which several whole numbers become one float."""


# Any cell as text


def cell_text(value: Any) -> str:
    """The text of one value that is not null, as `cell_texts` writes it."""
    is_fractional_type = isinstance(value, float | np.floating | Decimal)
    if is_fractional_type and abs(float(value)) < _EXACT_BELOW[64] and value == int(value):
        return str(int(value))
    return str(value)


def _float_texts(column: pa.Array) -> pa.Array:
    values = column.to_numpy(zero_copy_only=False)
    is_whole = (values == np.floor(values)) & (np.abs(values) < _EXACT_BELOW[64])
    is_other = ~is_whole & ~np.isnan(values)
    digits = pa.array(np.where(is_whole, values, 0).astype(np.int64), mask=~is_whole).cast(pa.string())
    return pc.replace_with_mask(digits, pa.array(is_other), pa.array(map(str, values[is_other]), pa.string()))


def cell_texts(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Plain cells as text, with every whole number in digits, and null for NaN."""
    column = flat(column)
    if pa.types.is_floating(column.type):
        return _float_texts(column)
    texts = column.cast(pa.string())
    if pa.types.is_decimal(column.type):  # Arrow writes 7.00, and 0E-10 for a zero
        whole = r"^(?:(-?[0-9]+)\.0+|(0)\.?E-[0-9]+)$"  # Arrow writes a zero with many decimals as 0E-10 or 0.E-10
        return pc.replace_substring_regex(texts, whole, r"\1\2") if column.type.scale else texts
    return texts


def spark_cell_texts(column: Column, kind: pa.DataType) -> Column:
    """The Spark form of `cell_texts`. The cast also drops any collation, under which 'u1' might equal 'U1'."""
    from pyspark.sql import functions as f

    text = column.cast("string")
    if pa.types.is_floating(kind):
        is_whole = (f.abs(column) < _EXACT_BELOW[64]) & (column % 1 == 0)
        return f.when(is_whole, column.cast("long").cast("string")).when(~f.isnan(column), text)
    if pa.types.is_decimal(kind):
        return f.when(column % 1 == 0, column.cast("decimal(38,0)").cast("string")).otherwise(text)
    return text


# Ids


def _record_text(record: Any) -> str:
    """A struct or a list as JSON, or an empty text if it holds only nulls."""
    values = record.values() if isinstance(record, dict) else (record or ())
    return json.dumps(record, ensure_ascii=False, default=str) if any(value is not None for value in values) else ""


def written_ids(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Ids as untrimmed text. A float that may have lost digits is written so that `lost_digits` knows it."""
    column = flat(column)
    if pa.types.is_nested(column.type):
        return pa.array(map(_record_text, column.to_pylist()), pa.string())
    texts = cell_texts(column)
    if not pa.types.is_floating(column.type):
        return texts
    values = column.to_numpy(zero_copy_only=False)
    is_inexact = np.isfinite(values) & (np.abs(values) >= _EXACT_BELOW[column.type.bit_width])
    rounded = pa.array([_AS_ROUNDED % value for value in values[is_inexact].tolist()], pa.string())
    return pc.replace_with_mask(texts, pa.array(is_inexact), rounded)


def spark_written_ids(column: Column, kind: pa.DataType) -> Column:
    """The Spark form of `written_ids`."""
    from pyspark.sql import functions as f

    text = spark_cell_texts(column, kind)
    if not pa.types.is_floating(kind):
        return text
    is_inexact = (f.abs(column) >= _EXACT_BELOW[kind.bit_width]) & (f.abs(column) < float("inf"))
    return f.when(is_inexact, f.format_string(_AS_ROUNDED, column.cast("double"))).otherwise(text)


def id_of(text: str) -> str:
    """The id in one text, as `ids_of` reads it."""
    text = text.replace(_HARD_SPACE, " ").strip(SPACES)
    if not re.match(_FLOAT, text) or re.match(_ROUNDED, text):
        return text
    number = float(text)
    return str(int(number)) if number.is_integer() and abs(number) < _EXACT_BELOW[64] else text


def _floats_in(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The rows that are written as floats, and their values: infinite where digits were lost."""
    may_be_float = pc.or_(pc.match_substring(texts, "."), pc.match_substring(texts, "+")).fill_null(False)
    rows = np.flatnonzero(may_be_float.to_numpy(zero_copy_only=False))
    if not len(rows):
        return rows, np.zeros(0)
    rows = rows[pc.match_substring_regex(texts.take(rows), _FLOAT).to_numpy(zero_copy_only=False)]
    floats = texts.take(rows)
    values = floats.cast(pa.float64()).to_numpy()
    is_rounded = pc.match_substring_regex(floats, _ROUNDED).to_numpy(zero_copy_only=False)
    return rows, np.where(is_rounded | (np.abs(values) >= _EXACT_BELOW[64]), np.inf, values)


def ids_of(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """The ids in a column of any type. A null or a NaN has the empty id."""
    column = flat(column)
    texts = written_ids(column).fill_null("")
    if not is_text(column.type):
        return texts
    texts = pc.utf8_trim(pc.replace_substring(texts, _HARD_SPACE, " "), SPACES)
    rows, values = _floats_in(texts)
    is_whole = np.isfinite(values) & (values == np.floor(values))
    if not is_whole.any():
        return texts
    is_replaced = np.zeros(len(texts), bool)
    is_replaced[rows[is_whole]] = True
    digits = pa.array(values[is_whole].astype(np.int64)).cast(pa.string())
    return pc.replace_with_mask(texts, pa.array(is_replaced), digits)


def spark_ids(column: Column, kind: pa.DataType) -> Column:
    """The Spark form of `ids_of`. No part of it fails in ANSI mode."""
    from pyspark.sql import functions as f

    text = spark_written_ids(column, kind)
    if is_text(kind):
        text = f.btrim(f.replace(text, f.lit(_HARD_SPACE), f.lit(" ")), f.lit(SPACES))
        is_float = (text.contains(".") | text.contains("+")) & text.rlike(_FLOAT) & ~text.rlike(_ROUNDED)
        number = text.cast("double")
        is_whole = (f.abs(number) < _EXACT_BELOW[64]) & (number % 1 == 0)
        digits = f.when(is_whole, number.cast("long").cast("string")).otherwise(text)
        text = f.when(is_float, digits).otherwise(text)
    return f.coalesce(text, f.lit(""))


def lost_digits(ids: pa.Array) -> dict[int, str]:
    """The rows whose id is a number that was rounded, each with the cause. The ids must be trimmed texts."""
    rows, values = _floats_in(ids)
    rows = rows[np.isinf(values)]
    cause = (
        "is a number that has lost digits, as a long id does in a float or a spreadsheet, so it may stand for several; "
        "keep such ids as text, or as integers with nulls (pandas' Int64)"
    )
    return {row: f"{text} {cause}" for row, text in zip(rows.tolist(), ids.take(rows).to_pylist())}
