"""What is known of a person besides their ranking: the columns of `split_on`, each cell as one float.

A number is itself, a date is its day counted from 1970, and a category is a hash of its name, so that partitions
need not agree on a list of categories. A missing value is NaN.
"""

from __future__ import annotations

import datetime
import hashlib
import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pyarrow as pa

from ..runtime.arrays import Array
from ..runtime.errors import CoastError, shown
from .ids import cell_texts
from .items import tidy, word_key
from .missing import BLANKS
from .times import days_of, is_typed_time
from .values import NUMBER, flat, is_number, parse_number, to_numbers

KINDS = ("number", "date", "instant", "category")
"""The kinds of attribute. An instant is a timestamp with a zone, and counts as its date in UTC."""
EXACT_VALUES = 256
"""A number or a date with at most so many different values may be cut between any two."""
MOST_CATEGORIES = 50_000
"""A column with more categories is refused, as an identifier or free text."""


@lru_cache(maxsize=2**17)
def _hashed(key: str) -> float:
    digest = hashlib.blake2b(key.encode(errors="surrogatepass"), digest_size=8).digest()
    return float(int.from_bytes(digest, "little") >> 12)  # a float holds 52 bits exactly


@dataclass(frozen=True)
class Attribute:
    """One column of `split_on`, and how its cells are read."""

    name: str
    kind: str
    missing: tuple[str, ...] = ()  # words that stand for no value
    decimal: str | None = None
    match_case: bool = False

    @property
    def is_category(self) -> bool:
        return self.kind == "category"

    def also_missing(self, words: Iterable[str] | None) -> Attribute:
        """The attribute with more words for a missing value, but no numbers: 99 may mean no rank, and be an age."""
        keys = [word_key(word) for word in words or () if not re.match(NUMBER, word)]
        return replace(self, missing=tuple(dict.fromkeys([*self.missing, *keys])))

    def code(self, category: str) -> float:
        return _hashed(word_key(category, self.match_case))

    def _of_text(self, text: str) -> float:
        """The value of any text but a date. Raises ValueError with the cause."""
        key = word_key(text)
        is_blank = key in BLANKS and not self.is_category  # among categories, 'NA' may well be a place
        if not key or key in self.missing or is_blank:
            return math.nan
        if self.is_category:
            return self.code(text)
        if self.kind == "number":
            return parse_number(text, self.decimal)
        raise ValueError(f"{shown(text)} is not a date written as YYYY-MM-DD")

    def _days(self, column: pa.Array) -> Array:
        return days_of(column, datetime.timezone.utc if self.kind == "instant" else None)

    def _of_text_or_advice(self, text: str) -> float:
        try:
            return self._of_text(text)
        except ValueError as error:
            unknown = f"if it means 'not known', give missing=[{text.strip()!r}]"
            raise ValueError(f"{error}; {unknown}, or else fit with ':category' after the column's name") from None

    def read(self, column: pa.Array, advise: bool = True) -> tuple[Array, dict[int, str]]:
        """The values, and the cause at each position that could not be read, with any advice for a fit."""
        of_text = self._of_text_or_advice if advise else self._of_text
        column = flat(column)
        if pa.types.is_nested(column.type):
            raise CoastError(f"The column {self.name!r} holds {column.type}, and split_on needs one value in a cell.")
        causes: dict[int, str] = {}
        if self.kind == "number" and is_number(column.type):
            values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            causes = {row: f"{values[row]} is not a finite number" for row in np.flatnonzero(np.isinf(values)).tolist()}
        elif self.kind in ("date", "instant"):
            column = column if is_typed_time(column.type) else as_text(column)
            values = self._days(column)
            unread = np.flatnonzero(np.isnan(values))
            _, causes = to_numbers(as_text(column.take(unread)), None, of_text)
            causes = {int(unread[row]): cause for row, cause in causes.items()}
        else:
            values, causes = to_numbers(as_text(column), None, of_text)
        # One pattern of bits for each value, since samples are drawn by hashing them: no -0, and one NaN.
        values = np.where(np.isfinite(values), values + 0.0, np.nan)
        return values, {row: f"in {self.name!r}, {cause}" for row, cause in causes.items()}


def as_text(column: pa.Array) -> pa.Array:
    return cell_texts(column).fill_null("")


@dataclass
class SeenValues:
    """The different values of one attribute, until there are too many."""

    most: int
    weights: Counter[float] = field(default_factory=Counter)
    names: dict[float, str] = field(default_factory=dict)  # each category's spelling that sorts first
    too_many: bool = False

    @classmethod
    def of(cls, attribute: Attribute, values: Array, weights: Array, column: pa.Array) -> SeenValues:
        """The different values of one batch. `column` has its cells as they were written."""
        most = MOST_CATEGORIES if attribute.is_category else EXACT_VALUES
        encoded = pa.array(values).dictionary_encode()
        distinct = encoded.dictionary.to_pylist()
        if len(distinct) > most + 1:  # one may be NaN
            return cls(most, too_many=True)
        totals = np.bincount(encoded.indices.to_numpy(), weights, len(distinct)).tolist()
        seen = cls(most, Counter({value: total for value, total in zip(distinct, totals) if not math.isnan(value)}))
        if attribute.is_category:
            spellings = sorted(map(tidy, as_text(flat(column)).unique().to_pylist()), reverse=True)
            seen.names = {attribute.code(spelling): spelling for spelling in spellings}
        return seen

    def add(self, other: SeenValues) -> None:
        self.weights.update(other.weights)
        self.names |= {code: min(name, self.names.get(code, name)) for code, name in other.names.items()}
        if self.too_many or other.too_many or len(self.weights) > self.most:
            self.weights = Counter()
            self.names = {}
            self.too_many = True
