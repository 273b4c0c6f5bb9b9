"""What a number is, in a typed column or in text as people write it.

An *amount* is a number, or a value that stands for one: a price, a duration in seconds, or a flag as 1 or 0.
"""

from __future__ import annotations

import math
import re
import unicodedata
import uuid
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.arrays import Array
from ..runtime.errors import CoastError, shown
from .missing import NO_NUMBER

if TYPE_CHECKING:
    from pyspark.sql import Column

NUMBER = r"^-?\d+(\.\d+)?$"
"""A number that Python, Arrow and Spark all read alike."""
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
"""A number that `float` reads, other than NaN and infinity."""
_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?") for mark, other in (",.", ".,")}
"""For each thousands separator, the numbers that are grouped by it."""
_PROOFS = {mark: rf"^[-+(]*(0?[{mark}]\d+|[\d.,' ]*\d[{mark}](\d{{1,2}}|\d{{4,}}))\)?$" for mark in ".,"}
"""For each decimal mark, the numbers in which it can be nothing else."""
_UNPROVED = r"^[-+(]*[1-9]\d{0,2}[.,]\d{3}\)?$"
"""A number such as 1.234, which may have a decimal mark or a thousands separator."""
_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺₪₫฿₴₦₱]|USD|EUR|GBP|JPY|CHF|CAD|AUD|BRL|INR|kr|zł)"
"""The sign or code of a currency."""
_PRICE = re.compile(rf"([-+\u2212]?)\s*(?:{_CURRENCY}\s*([-+]?[\d.,].*)|([\d.,].*?)\s*{_CURRENCY})")
"""A price. Its groups are the sign, the figures after a currency, and the figures before one."""
_DURATION = re.compile(r"(?:(\d+) days?,? )?(?:(\d+):([0-5]\d)|(\d+)):([0-5]\d(?:\.\d+)?)")
"""A duration. Its groups are days, hours, minutes, minutes with no hours before them, and seconds."""
_FLAGS = {"true": 1.0, "false": 0.0}
"""The amount that each word for a boolean stands for."""
_SECONDS_IN_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
"""The seconds in each unit of Arrow's durations."""


def parse_number(text: str, decimal: str | None) -> float:
    """The number in a text, or NaN for a blank. Raises ValueError with the cause."""
    word = unicodedata.normalize("NFKC", text).strip().lower().replace("\u2212", "-")
    if word in NO_NUMBER:
        return math.nan
    # Drop a spreadsheet's leading apostrophe, spaces or apostrophes between thousands, and an ordinal's ending.
    word = re.sub(r"^'|(?<=\d)[ '\u2019](?=\d{3}\b)|(?<=\d)(st|nd|rd|th)$", "", word)
    if decimal == "," and _THOUSANDS["."].fullmatch(word):
        word = word.replace(".", "")
    elif decimal != "," and _THOUSANDS[","].fullmatch(word):
        if decimal is None and word.count(",") == 1 and "." not in word:
            raise ValueError(f"{shown(text)} could have a decimal comma or a thousands comma; give the decimal option")
        word = word.replace(",", "")
    if decimal != ".":
        word = word.replace(",", ".")
    if not _PLAIN.fullmatch(word) or not math.isfinite(float(word)):
        raise ValueError(f"{shown(text)} is not a number")
    return float(word)


def parse_amount(text: str, decimal: str | None) -> float:
    """The amount in a text: a number, '$2.39', '($2.39)' for a refund, '1:14:04', '14:04' in minutes, or 'TRUE'."""
    word = text.strip()
    if word.lower() in _FLAGS:
        return _FLAGS[word.lower()]
    if duration := _DURATION.fullmatch(word):
        days, hours, minutes, minutes_alone, seconds = map(float, duration.groups("0"))
        return ((24 * days + hours) * 60 + minutes + minutes_alone) * 60 + seconds
    is_bracketed = word.startswith("(") and word.endswith(")")
    if price := _PRICE.fullmatch(word[1:-1] if is_bracketed else word):
        sign = "-" if is_bracketed else price[1]
        figures = price[2] or price[3]
        if decimal is None and re.match(_UNPROVED, figures) and "." in figures:  # few prices have three decimals
            raise ValueError(f"{shown(text)} could have a decimal point or a thousands point; give the decimal option")
        return parse_number(sign + figures, decimal)
    return parse_number(text, decimal)


def spark_numbers(column: Column, kind: pa.DataType, pattern: str = NUMBER, decimal: str | None = ".") -> Column:
    """On Spark, the finite numbers of a typed column, or of text that has the pattern. Other cells give null."""
    from pyspark.sql import functions as f

    if pa.types.is_floating(kind):
        return f.when(f.abs(column) < float("inf"), column.cast("double"))  # Spark's NaN is above infinity
    if is_number(kind):
        return column.cast("double")
    if not is_text(kind):
        return f.lit(None).cast("double")
    text = column.cast("string")
    return f.when(text.rlike(pattern), (f.translate(text, ",", ".") if decimal == "," else text).cast("double"))


def decimal_marks(texts: pa.Array) -> Counter[str]:
    """How many of the texts prove each decimal mark; and under '?', how many are like 1.234, which proves neither."""
    numbers = pc.utf8_trim_whitespace(pc.replace_substring_regex(texts, rf"[\s\x{{a0}}]*{_CURRENCY}[\s\x{{a0}}]*", ""))
    patterns = _PROOFS | {"?": _UNPROVED}
    matches = {mark: pc.match_substring_regex(numbers, pattern) for mark, pattern in patterns.items()}
    return Counter({mark: pc.sum(its).as_py() or 0 for mark, its in matches.items()})


def currencies(texts: pa.Array) -> Counter[str]:
    """How many of the texts have each currency's sign."""
    figures = r"[-+()\s\d.,\x{a0}]*"
    signs = pc.extract_regex(texts, f"^{figures}(?P<sign>{_CURRENCY}){figures}$").drop_null()
    return Counter(signs.field("sign").to_pylist())


def find_decimal(texts: Iterable[str]) -> str | None:
    """The decimal mark, where some number proves it."""
    marks = decimal_marks(pa.array(list(texts), pa.string()))
    proved = [mark for mark in ".," if marks[mark]]
    return proved[0] if len(proved) == 1 else None


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_null(kind)


def is_binary(kind: pa.DataType) -> bool:
    return pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind)


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _bytes_as_text(value: bytes) -> str:
    """The text that some writers store as bytes. Other bytes give a UUID if they are as long as one, or else hex."""
    with suppress(UnicodeDecodeError):
        if (text := value.decode()).isprintable():
            return text
    return str(uuid.UUID(bytes=value)) if len(value) == 16 else value.hex()


def flat(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One plain array, whatever the chunks, dictionaries and extension types, with text for bytes."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if isinstance(column.type, pa.BaseExtensionType):
        column = column.storage
    if not is_binary(column.type):
        return column
    encoded = column.dictionary_encode()
    return pa.array(map(_bytes_as_text, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


def to_numbers(
    column: pa.Array, decimal: str | None, parse: Callable[[str], float] | None = None
) -> tuple[Array, dict[int, str]]:
    """The amounts, NaN where there is none, and the cause at each position that could not be read."""
    column = flat(column)
    if pa.types.is_duration(column.type):
        return column.cast(pa.int64()).to_numpy(zero_copy_only=False) * _SECONDS_IN_UNIT[column.type.unit], {}
    if pa.types.is_integer(column.type):
        return column.to_numpy(zero_copy_only=False), {}
    if is_number(column.type):
        values = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
        infinite = np.flatnonzero(np.isinf(values)).tolist()
        return values, {row: f"{values[row]} is not a finite number" for row in infinite}
    if pa.types.is_nested(column.type):
        raise CoastError(f"A rank, score or weight must be a number, not {column.type}.")
    encoded = column.cast(pa.string()).fill_null("").dictionary_encode()
    distinct = np.full(len(encoded.dictionary), np.nan)
    causes = {}
    for code, text in enumerate(encoded.dictionary.to_pylist()):
        try:
            distinct[code] = parse(text) if parse else parse_amount(text, decimal)
        except ValueError as error:
            causes[code] = str(error)
    codes = encoded.indices.to_numpy()
    bad = np.flatnonzero(np.isin(codes, list(causes))).tolist() if causes else []
    return distinct[codes], {row: causes[codes[row]] for row in bad}
