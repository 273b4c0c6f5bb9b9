"""Reading cells: ranks and scores as people word them, names of items, and `Entries`, which every layout becomes."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.ids import written_ids
from ..data.items import positions_in, texts, tidied, word_key, word_keys
from ..data.missing import BLANKS, NO_CHOICE, NO_PLACE
from ..data.values import NUMBER, flat, is_number, is_text, parse_amount, parse_number, to_numbers
from ..runtime.arrays import Array
from ..runtime.errors import CoastError

if TYPE_CHECKING:
    from .spec import InputSpec

ORDINALS = (
    *("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth", "tenth", "eleventh"),
    *("twelfth", "thirteenth", "fourteenth", "fifteenth", "sixteenth", "seventeenth", "eighteenth", "nineteenth"),
    "twentieth",
)

_NOUN = r"(?:choice|preference|place|rank|priority|pick|position|best|most \w+|favou?rite)"
_NUMBER = r"(\d+(?:[.,]\d+)?)(?:st|nd|rd|th)?"
_WORDED = re.compile(
    rf"{_NUMBER}\.?\s*(?:{_NOUN}|stars?|points?|pts)?\s*(?:\((.*)\)|[-\u2013\u2014:=]\s*([^\W\d].*))?"
    rf"|(?:(?:rank|ranked|priority|place|choice|preference)\s*#?|#|=|t-?){_NUMBER}"
    rf"|([^\W\d][^()]*)\({_NUMBER}\)"
)

_NO_CHOICE = BLANKS | NO_CHOICE


# Ranks and scores as people word them, and the marks for 'not ranked'


def worded_number(text: str) -> tuple[str, str] | None:
    """The number and the label of '2nd choice', 'First', '1 (best)', '5 - worst' or 'Rank 3'."""
    word = word_key(text)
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
    parse: Callable[[str, str | None], float] = parse_amount

    @cached_property
    def missing_keys(self) -> frozenset[str]:
        return frozenset(word_key(text) for text in self.missing)

    @property
    def missing_numbers(self) -> list[float]:
        """The numbers among the values that `missing` names."""
        return [float(key) for key in self.missing_keys if re.match(NUMBER, key)]

    def number(self, text: str) -> float:
        """The number in a cell, or NaN for a blank or a mark. Raises ValueError with the cause."""
        key = word_key(text)
        if key in self.missing_keys or key in NO_PLACE:
            return math.nan
        if key in (codes := dict(self.codes)):
            return codes[key]
        try:
            return self.parse(text, self.decimal)
        except ValueError as error:
            if worded := worded_number(text):
                return parse_number(worded[0], self.decimal)
            if not re.search(r"\d", text):
                raise ValueError(f"{error}; if it means 'not ranked', give missing=[{text.strip()!r}]") from None
            raise

    def count(self, texts: Iterable[str], times: Iterable[int], marks: frozenset[str]) -> None:
        for text, count in zip(texts, times):
            if count and ((key := word_key(text)) in marks or key in self.missing_keys):
                self.seen[key] += int(count)

    def numbers(self, column: pa.Array) -> tuple[Array, dict[int, str]]:
        """A column's numbers, with NaN for blanks and marks, and the cause at each cell that is neither."""
        column = flat(column)
        if not is_number(column.type) and not pa.types.is_nested(column.type):
            distinct = column.cast(pa.string()).value_counts()
            self.count(distinct.field(0).fill_null("").to_pylist(), distinct.field(1).to_pylist(), NO_PLACE)
        values, causes = to_numbers(column, self.decimal, self.number)
        codes = self.missing_numbers
        if codes and values.size:
            low, high = np.fmin.reduce(values), np.fmax.reduce(values)
            for code in (code for code in codes if low <= code <= high):
                self.seen[f"{code:g}"] += int((values == code).sum())
                values = np.where(values == code, np.nan, values)
        return values, causes


# Entries, and the cells that name items


class Blank(str):
    """The cause of a row that is invalid because something is absent, which casts no doubt on how the table is read."""


@dataclass
class Entries:
    """What the rows mention, end to end."""

    labels: pa.Array  # of tidy names
    lengths: Array  # of each row
    codes: Array | None  # index into labels, or -1; None when every row has all the labels, in their order
    values: Array | None  # ranks or scores, or NaN; None when the position is the place
    problems: dict[int, str] = field(default_factory=dict)
    not_ranked: Counter[str] = field(default_factory=Counter)  # how often each text, such as 'dnf', was read so

    @classmethod
    def of_matrix(cls, names: Sequence[str], values: Array, problems: dict[int, str]) -> Entries:
        """The entries of a matrix with a column of values for each name."""
        return cls(tidied(texts(names)), np.full(len(values), len(names)), None, values.ravel(), problems)

    def padded(self, flat: Array, fill: float) -> Array:
        """Codes or values with a row for each row, as wide as the longest."""
        rows, width = len(self.lengths), int(self.lengths.max(initial=0))
        if len(flat) == rows * width:
            return flat.reshape(rows, width)
        matrix = np.full((rows, width), fill, float if fill != fill else np.int32)
        matrix[np.arange(width) < self.lengths[:, None]] = flat
        return matrix

    def first_in_rows(self, marked: Array) -> Iterator[tuple[int, int]]:
        """The rows that have a marked entry, each with the first of them."""
        entries = np.flatnonzero(marked)
        rows, firsts = np.unique(np.searchsorted(np.cumsum(self.lengths), entries, side="right"), return_index=True)
        return zip(rows.tolist(), entries[firsts].tolist())


@dataclass
class Lists:
    """A list column as its lengths and its values end to end."""

    lengths: Array
    inner: pa.Array

    @classmethod
    def of(cls, column: pa.Array) -> Lists:
        if pa.types.is_map(column.type):
            entry = pa.struct([column.type.key_field, column.type.item_field])
            column = pa.Array.from_buffers(
                pa.list_(entry), len(column), column.buffers()[:2], -1, column.offset, [column.values]
            )
        return cls(pc.list_value_length(column).fill_null(0).to_numpy().astype(np.int64), column.flatten())

    def row_of(self, positions: list[int]) -> list[int]:
        return np.searchsorted(np.cumsum(self.lengths), positions, side="right").tolist()


def is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def container_of(kind: pa.DataType) -> str | None:
    """How one column of this type would hold a whole ranking."""
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    if pa.types.is_map(kind):
        return "map"
    if is_list(kind):
        inner = kind.value_type
        return (
            "pairs" if pa.types.is_struct(inner) or pa.types.is_map(inner) else "groups" if is_list(inner) else "list"
        )
    if pa.types.is_struct(kind) and any(pa.types.is_nested(child.type) for child in kind):
        return None  # such as a pyspark.ml vector
    return "struct" if pa.types.is_struct(kind) else "text" if is_text(kind) else None


def present_texts(column: pa.Array) -> dict[int, str]:
    """The cells that are not null, by row."""
    if column.null_count == len(column):
        return {}
    rows = np.flatnonzero(column.is_valid().to_numpy(zero_copy_only=False))
    return dict(zip(rows.tolist(), column.drop_null().to_pylist()))


def item_text(values: pa.Array) -> pa.Array:
    if pa.types.is_nested(values.type):
        raise CoastError(f"Items must be names or numbers, not {values.type}.")
    return written_ids(values)


def encode(values: pa.Array, blanks: set[str], wording: Wording | None = None) -> tuple[pa.Array, Array]:
    """Distinct tidy names, and each value's index among them, or -1 where it is blank. `wording` counts marks."""
    if pa.types.is_integer(values.type) and not values.null_count and len(values) and not blanks - _NO_CHOICE:
        numbers = values.to_numpy()
        if numbers.min() >= 0 and numbers.max() < 256:  # small ids are their own codes, with no hashing
            return texts(range(int(numbers.max()) + 1)), numbers.astype(np.int32, copy=False)
    is_hashable = pa.types.is_integer(values.type) or values.type in (pa.float32(), pa.float64())
    encoded = (values if is_hashable else item_text(values)).dictionary_encode()
    labels, codes = tidied(item_text(encoded.dictionary).fill_null("")), encoded.indices.fill_null(-1).to_numpy()
    blank = positions_in(word_keys(labels), texts({"", *blanks})) >= 0
    if wording and blank.any():
        times = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]
        wording.count(labels.filter(pa.array(blank)).to_pylist(), times[blank], NO_CHOICE)
    return labels, np.where(blank[codes], -1, codes) if blank.any() else codes


def blanks_of(spec: InputSpec, spreadsheet: bool) -> set[str]:
    blanks = set(_NO_CHOICE) if spreadsheet else {""}
    blanks |= {word_key(text) for text in spec.missing}
    if spec.zero == "unranked":
        blanks.add("0")
    return blanks - {name.casefold() for name in spec.declared or ()}


def row_by_row(columns: list[pa.Array]) -> pa.Array:
    """The cells as text, each row's side by side."""
    rows = len(columns[0])
    return (
        pa.concat_arrays(list(map(item_text, columns))).take(np.arange(rows * len(columns)).reshape(-1, rows).T.ravel())
        if rows
        else texts([])
    )


def choice_codes(columns: list[pa.Array], spec: InputSpec, wording: Wording) -> tuple[pa.Array, Array]:
    """The labels and the codes, row by row, of columns that each name an item."""
    labels, codes = encode(pa.concat_arrays(list(map(item_text, columns))), blanks_of(spec, True), wording)
    return labels, codes.reshape(len(columns), -1).T.ravel()
