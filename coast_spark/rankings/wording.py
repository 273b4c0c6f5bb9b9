"""Ranks and scores as people word them, and the marks that stand for 'not ranked'."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa

from ..runtime.arrays import Array
from .items import item_key
from .numbers import flat, is_number, parse_number, to_numbers

ORDINALS = (
    *("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth", "tenth", "eleventh"),
    *("twelfth", "thirteenth", "fourteenth", "fifteenth", "sixteenth", "seventeenth", "eighteenth", "nineteenth"),
    "twentieth",
)
NO_CHOICE = frozenset({"undervote", "overvote", "skipped", "undervoted", "overvoted", "under vote", "over vote"})
"""In the place of an item."""
NO_PLACE = NO_CHOICE | {"dnf", "dsq", "dq", "dns", "dnq", "dnp", "nc", "ret", "retired", "disqualified", "not ranked"}
"""In the place of a rank or a score."""

_NOUN = r"(?:choice|preference|place|rank|priority|pick|position|best|most \w+|favou?rite)"
_NUMBER = r"(\d+(?:[.,]\d+)?)(?:st|nd|rd|th)?"
_WORDED = re.compile(
    rf"{_NUMBER}\.?\s*(?:{_NOUN}|stars?|points?|pts)?\s*(?:\((.*)\)|[-\u2013\u2014:=]\s*([^\W\d].*))?"
    rf"|(?:(?:rank|ranked|priority|place|choice|preference)\s*#?|#|=|t-?){_NUMBER}"
    rf"|([^\W\d][^()]*)\({_NUMBER}\)"
)


def worded_number(text: str) -> tuple[str, str] | None:
    """The number and the label of '2nd choice', 'First', '1 (best)', '5 - worst' or 'Rank 3'."""
    word = item_key(text, False)
    first, _, rest = word.partition(" ")
    if first in ORDINALS:
        word = f"{ORDINALS.index(first) + 1} {rest}".strip()
    if not (match := _WORDED.fullmatch(word)):
        return None
    return match[1] or match[4] or match[6], (match[2] or match[3] or match[5] or "").strip()


@dataclass(frozen=True)
class Wording:
    """Reads cells of ranks or scores, and counts the marks that it meets."""

    decimal: str | None = None
    missing: tuple[str, ...] = ()
    codes: tuple[tuple[str, float], ...] = ()  # words that stand for a number in this table
    seen: Counter[str] = field(default_factory=Counter)

    @cached_property
    def missing_keys(self) -> frozenset[str]:
        return frozenset(item_key(text, False) for text in self.missing)

    def number(self, text: str) -> float:
        """NaN for a blank or a mark. Raises ValueError with the cause."""
        key = item_key(text, False)
        if key in self.missing_keys or key in NO_PLACE:
            return math.nan
        if key in (codes := dict(self.codes)):
            return codes[key]
        try:
            return parse_number(text, self.decimal)
        except ValueError as error:
            if worded := worded_number(text):
                return parse_number(worded[0], self.decimal)
            if not re.search(r"\d", text):
                raise ValueError(f"{error}; if it means 'not ranked', give missing=[{text.strip()!r}]") from None
            raise

    def count(self, texts: Iterable[str], times: Iterable[int], marks: frozenset[str]) -> None:
        for text, count in zip(texts, times):
            if count and ((key := item_key(text, False)) in marks or key in self.missing_keys):
                self.seen[key] += int(count)

    def numbers(self, column: pa.Array) -> tuple[Array, dict[int, str]]:
        """As `to_numbers`."""
        column = flat(column)
        if not is_number(column.type) and not pa.types.is_nested(column.type):
            distinct = column.cast(pa.string()).value_counts()
            self.count(distinct.field(0).fill_null("").to_pylist(), distinct.field(1).to_pylist(), NO_PLACE)
        values, causes = to_numbers(column, self.decimal, self.number)
        codes = [float(key) for key in self.missing_keys if re.fullmatch(r"-?\d+(\.\d+)?", key)]
        if codes and values.size:
            low, high = np.fmin.reduce(values), np.fmax.reduce(values)
            for code in (code for code in codes if low <= code <= high):
                self.seen[f"{code:g}"] += int((values == code).sum())
                values = np.where(values == code, np.nan, values)
        return values, causes
