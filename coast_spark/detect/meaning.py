"""What the values in a ranking's columns are: items, ranks or scores; and which of them mean 'not ranked'."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..rankings.cells import Entries
from ..rankings.entries import entries_of
from ..rankings.items import item_keys
from ..rankings.long import one_row_per_ranking
from ..rankings.numbers import is_text, parse_number
from ..rankings.reading import Reading
from ..rankings.ties import tie_separator
from ..rankings.wording import worded_number
from ..rankings.zero import ZeroEvidence
from ..read.table import Table
from ..runtime.arrays import Array
from .direction import labelled_direction, titled_direction
from .head import HEAD_ROWS, Column, Head
from .lists import checked_lists
from .recognisers.choices import title_of
from .values import foreseen_codes, missing_codes, valued_direction
from .words import MEASURE_WORDS, mentions, named_direction


@dataclass(frozen=True)
class Way:
    reading: Reading
    options: dict[str, Any] = field(default_factory=dict)  # that choose it among the others


def as_orders(head: Head, reading: Reading) -> Reading:
    reading = replace(reading, layout="orders", names=None)
    if reading.container == "text":
        reading = checked_lists(head, reading)
    entries = entries_of(head.rows, reading)
    assert entries.codes is not None
    labels = item_keys(entries.labels, True).to_pylist()
    if reading.container == "columns":
        reading = replace(reading, tie_separator=tie_separator(entries.labels))
    if not all(re.fullmatch(r"-?\d*", label) for label in labels):
        return reading
    codes = entries.padded(entries.codes, -1)

    def pads(text: str) -> bool:
        """Again and again at the end of a row."""
        is_text_cell = np.isin(codes, [code for code, label in enumerate(labels) if label == text])
        repeats = (is_text_cell.sum(axis=1) > 1).any()
        has_items_after = (is_text_cell[:, :-1] & ~is_text_cell[:, 1:] & (codes[:, 1:] >= 0)).any()
        return bool(repeats and not has_items_after)

    padding = [code for code in ("-99", "-999", "-9", "99", "999") if code in labels and (code[0] == "-" or pads(code))]
    reading = replace(reading, missing=(*reading.missing, *padding))
    if reading.declared and not any(name.isdecimal() for name in reading.declared):
        return replace(reading, names=reading.declared)
    return replace(reading, zero="unranked") if reading.zero is None and pads("0") else reading


def _is_worded(text: str) -> bool:
    try:
        parse_number(text, ".")
    except ValueError:
        return worded_number(text) is not None
    return bool(re.search(r"\d(st|nd|rd|th)$", text))


def are_numbered_names(texts: set[str]) -> bool:
    """'1 - Prologue' and '2 - The Storm' are items, though they are written as '1 - best' is."""
    return bool(texts) and all(map(_is_worded, texts)) and not labelled_direction(texts)


def _could_be_orders(values: Array) -> bool:
    ascending = np.sort(values, axis=1)
    repeats = ((ascending[:, 1:] == ascending[:, :-1]) & (ascending[:, 1:] != 0)).any(axis=1)
    return bool((values[np.isfinite(values)] % 1 == 0).all() and repeats.mean() < 0.5)


def _are_one_set_of_ids(values: Array) -> bool:
    """Every row has the same large numbers, which neither ranks nor scores would."""
    is_one_set = len(values) >= 5 and bool((np.sort(values, axis=1) == np.sort(values[0])).all())
    return is_one_set and values.shape[1] > 2 and bool(np.nanmin(values) > values.shape[1])


def _values_of(entries: Entries) -> Array:
    """A row for each ranking. One with a word in it still shows what its numbers are."""
    assert entries.values is not None
    values = entries.padded(entries.values, np.nan).astype(float)
    sound = np.delete(values, list(entries.problems), axis=0)
    return sound if len(sound) * 2 > len(values) else values


def _long_entries(head: Head, reading: Reading, whole: bool) -> Entries:
    """A ranker's rows may be anywhere, so the whole table may have to be grouped."""
    table = head.table if whole and head.whole and len(head.rows) * 2 > HEAD_ROWS else Table(head.rows)
    return entries_of(one_row_per_ranking(table, reading).head(HEAD_ROWS), reading)


def _value_columns(head: Head, reading: Reading) -> list[Column]:
    if reading.layout == "long":
        return head.of(reading.columns[2:])
    return head.of(reading.columns) if reading.container == "columns" else []


def stated_direction(head: Head, reading: Reading) -> str | None:
    """What the cells' own words say, or else the question's."""
    columns = _value_columns(head, reading)
    texts = {text for column in columns if is_text(column.values.type) for text in column.texts}
    return labelled_direction(texts) or titled_direction(title_of(head, [column.name for column in columns]))


def _direction_by_name(head: Head, reading: Reading) -> str | None:
    if reading.values:
        return reading.values
    if reading.fields and (of_field := named_direction(reading.fields[1:])):
        return of_field
    if reading.layout == "long":
        return named_direction(reading.columns[2:])
    return named_direction(map(head.label, reading.columns) if reading.container == "columns" else reading.columns)


def _directed(reading: Reading, direction: str, ends: dict[str, str]) -> Reading:
    """As ranks or as scores. `ends` are words for the best and the worst, which become the lowest or highest value."""
    highest = 1e6 if reading.layout == "long" else float(len(reading.columns))
    lowest_end = "best" if direction == "ranks" else "worst"
    codes = tuple((word, 1.0 if end == lowest_end else highest) for word, end in ends.items())
    if reading.layout == "long":
        return replace(reading, codes=codes, values=direction)
    return replace(reading, codes=codes, layout=direction)


def _with_unranked_marks(reading: Reading, values: Array, codes: list[float]) -> Reading:
    """With the codes for 'not ranked', and a first guess at what 0 means, which the full pass checks."""
    if reading.numbers == "ranks" and reading.container == "columns":
        codes = codes + foreseen_codes(values)
    marks = (f"{code:g}" for code in codes)
    reading = replace(reading, missing=tuple(dict.fromkeys([*reading.missing, *marks])))
    if reading.layout != "ranks" or reading.zero:
        return reading
    evidence = ZeroEvidence.of(values.ravel(), np.full(len(values), values.shape[1]), values.shape[1])
    return replace(reading, zero=evidence.verdict(final=False))


def number_ways(head: Head, reading: Reading, bare: bool) -> list[Way]:
    """The user's word decides, then the cells' words, the names, and last the values. `bare` numbers may be items."""
    is_long, options = reading.layout == "long", head.options
    columns = _value_columns(head, reading)
    texts = {text for column in columns if is_text(column.values.type) for text in column.texts}
    ends = {column.cells[row]: end for column in columns for row, end in column.ends.items()}
    reading = replace(reading, worded=bool(ends) or any(map(_is_worded, texts)))
    given = options.values or (options.layout if options.layout in ("ranks", "scores") else None)
    stated = given or stated_direction(head, reading)
    # 'Most preferred' may stand for 1 or for the highest number, so neither names nor values can tell.
    named = None if ends else _direction_by_name(head, reading)

    as_ranks = _directed(reading, "ranks", ends)
    entries = _long_entries(head, as_ranks, not (stated or named)) if is_long else entries_of(head.rows, as_ranks)
    values = _values_of(entries)
    codes = missing_codes(values) if values.size else []
    values = np.where(np.isin(values, codes), np.nan, values)

    def read_as(direction: str) -> Reading:
        return _with_unranked_marks(_directed(reading, direction, ends), values, codes)

    if stated or not values.size:
        return [Way(read_as(stated or "ranks"))]
    if bare and named != "scores" and _could_be_orders(values):
        if _are_one_set_of_ids(values):
            return [Way(as_orders(head, reading))]
        layouts = ["ranks"] if named or valued_direction(values) else ["ranks", "scores"]
        of_numbers = [Way(read_as(layout), {"layout": layout}) for layout in layouts]
        return [Way(as_orders(head, reading), {"layout": "orders"}), *of_numbers]
    is_measured = is_long and mentions(reading.columns[2], MEASURE_WORDS | {"time"})  # the least may well win
    if direction := named or (None if ends or is_measured else valued_direction(values)):
        return [Way(read_as(direction))]
    option = "values" if is_long else "layout"
    return [Way(read_as(direction), {option: direction}) for direction in ("ranks", "scores")]
