"""What column names and the first rows say about a table. Nothing here decides; `detect` does."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from ..runtime.arrays import Array
from .numbers import BLANKS, flat, is_number, is_text, to_numbers


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


RANK_WORDS = _set("rank ranks ranked position positions pos place placing priority")
SCORE_WORDS = _set("score scores rating ratings points stars utility utilities grade relevance")
RANKING_WORDS = (
    RANK_WORDS | SCORE_WORDS | _set("ranking rankings order orders ballot preference preferences prefs items")
)
USER_WORDS = _set(
    "user uid userid voter respondent customer person participant judge rater session query ballot member"
)
ITEM_WORDS = _set("item itemid product candidate option alternative movie sku doc document song brand choice")
CHOICE_WORDS = _set("choice preference pref pick favourite favorite")
COUNT_WORDS = _set("count counts votes voters n freq frequency wt wgt multiplicity")
_ORDINALS = "first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth".split()  # noqa: SIM905
_ABOUT_A_ROW = (
    USER_WORDS
    | COUNT_WORDS
    | _set(
        "id index row no nr unnamed age year month day date time timestamp ts created updated submitted zip zipcode "
        "postcode phone income gender sex country region segment plan weight weights duration progress finished "
        "status comment comments note notes component label wave precinct district ward email name"
    )
)
_FILLER = _set("at code number num of in seconds start end survey sample response group")


def words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def mentions(name: str, vocabulary: Iterable[str]) -> bool:
    return not set(words(name)).isdisjoint(vocabulary)


def describes_the_row(name: str) -> bool:
    """'user_id' or 'Start Date', but not 'Country Music' or 'user 3'."""
    parts = words(name)
    if parts[-1:] == ["id"] or parts[:1] == ["unnamed"] or not parts and name.strip() == "#":
        return True
    return bool(set(parts) & _ABOUT_A_ROW) and set(parts) <= _ABOUT_A_ROW | _FILLER


def numbered(name: str) -> tuple[str, int] | None:
    """'2nd choice' -> ('choice', 2), 'rank_3' -> ('rank', 3), 'first' -> ('', 1)."""
    parts = [part for part in words(name) if part not in ("st", "nd", "rd", "th")]
    parts = [str(_ORDINALS.index(part) + 1) if part in _ORDINALS else part for part in parts]
    at = max((at for at, part in enumerate(parts) if part.isdecimal()), default=None)
    return None if at is None else (" ".join(parts[:at] + parts[at + 1 :]), int(parts[at]))


def is_ordinal(name: str) -> bool:
    return mentions(name, _ORDINALS) or bool(re.search(r"\d(st|nd|rd|th)\b", name.lower()))


def named_direction(names: Iterable[str]) -> str | None:
    """'ranks' or 'scores', when every one of the names says so."""
    names = list(names)
    ranks, scores = (all(mentions(name, vocabulary) for name in names) for vocabulary in (RANK_WORDS, SCORE_WORDS))
    return None if ranks == scores else "ranks" if ranks else "scores"


def rank_like(values: Array) -> float:
    """The share of rows that count up from the first rank with no gap but those that ties leave."""
    values = np.sort(np.where(values == 0, np.nan, values.astype(float)), axis=1)
    from_zero = (values != values).sum(axis=1) > 0  # a 0 that was blanked may have been the first rank
    filled = ~np.isnan(values)
    if not filled.any():
        return 0.0
    count = np.arange(1, values.shape[1] + 1)
    new = np.ones(values.shape, bool)
    new[:, 1:] = values[:, 1:] != values[:, :-1]
    lowest = np.maximum.accumulate(new * count, axis=1)
    last = np.roll(new, -1, axis=1)
    highest = np.minimum.accumulate(np.where(last, count, count[-1])[:, ::-1], axis=1)[:, ::-1]
    shifted = lowest + np.where(from_zero, np.nan_to_num(values[:, 0]) - 1, 0)[:, None]
    shifted = np.where((values[:, :1] <= (~filled).sum(axis=1, keepdims=True)), shifted, lowest)
    fits = np.zeros(len(values), bool)
    for pattern in (np.cumsum(new, axis=1), lowest, (lowest + highest) / 2, shifted):
        fits |= ((values == pattern) | ~filled).all(axis=1)
    return float(fits[filled.any(axis=1)].mean())


def valued_direction(values: Array) -> str | None:
    """'ranks' or 'scores', when the numbers can only be one of them."""
    if rank_like(values) >= 0.9:
        return "ranks"
    numbers = values[np.isfinite(values)]
    return "scores" if numbers.size and ((numbers < 0) | (numbers * 2 % 1 != 0)).mean() > 0.2 else None


@dataclass
class Column:
    """The first rows of one column."""

    name: str
    values: pa.Array
    decimal: str | None = None

    @cached_property
    def texts(self) -> list[str]:
        """The cells that are not blank."""
        if not is_text(self.values.type) and not is_number(self.values.type):
            return []
        cells = (str(cell).strip() for cell in self.values.to_pylist() if cell is not None)
        return [cell for cell in cells if cell.casefold() not in BLANKS]

    @cached_property
    def numbers(self) -> Array | None:
        """The values, if most cells that are not blank are numbers."""
        if not is_text(self.values.type) and not is_number(self.values.type):
            return None
        values, causes = to_numbers(self.values, self.decimal or ".")
        if causes and not self.decimal:
            values, causes = to_numbers(self.values, ",")
        return values.astype(float) if len(causes) * 2 <= np.isfinite(values).sum() else None

    @property
    def blank(self) -> bool:
        return self.numbers is not None and bool(np.isnan(self.numbers).all())

    @cached_property
    def vocabulary(self) -> set[str]:
        return {" ".join(text.casefold().split()) for text in self.texts}


def columns_of(head: pa.Table, names: Iterable[str], decimal: str | None) -> dict[str, Column]:
    return {name: Column(name, flat(head[name]), decimal) for name in names}


def matrix(columns: Iterable[Column]) -> Array:
    return np.stack([column.numbers for column in columns if column.numbers is not None], axis=1)
