"""Rows that are one small task: a comparison of two items, or the best and the worst of a few."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from ..runtime.arrays import Array
from ..runtime.errors import shown
from .cells import Entries, Lists, blanks_of, choice_codes, encode, is_list, item_text
from .items import item_key, item_keys, positions_in, texts
from .numbers import flat, is_text
from .reading import Reading
from .strings import split_strings
from .wording import Wording

FIRST, SECOND, TIE = 0.0, 1.0, 0.5
"""What `Reading.codes` may say of an outcome."""
TIE_WORDS = ("tie", "tied", "draw", "drawn", "equal", "both", "neither", "same", "no preference")


def is_tie(key: str) -> bool:
    """Also 'tie (bothbad)' and 'both_good'."""
    return any(key == word or key.startswith(word) and not key[len(word)].isalpha() for word in TIE_WORDS)


def _as_items(column: pa.Array, labels: pa.Array, reading: Reading) -> tuple[Array, list[str], Array]:
    """Each cell's first label with the same key, or -1; the distinct cells' keys; and each cell's index among them."""
    names, codes = encode(column, blanks_of(reading, True))
    among = positions_in(item_keys(names, reading.match_case), item_keys(labels, reading.match_case))
    return np.append(among, -1)[codes], [item_key(name, False) for name in names.to_pylist()], codes


def _same_items(labels: pa.Array, codes: Array, reading: Reading) -> Array:
    """Codes that are equal where the spellings are of one item."""
    keys = item_keys(labels, reading.match_case)
    return np.append(positions_in(keys, keys), -1)[codes]


def _outcomes(column: pa.Array, labels: pa.Array, sides: Array, reading: Reading) -> Array:
    """FIRST, SECOND, TIE or NaN. A cell names the item that won, or else the side."""
    winners, keys, codes = _as_items(column, labels, reading)
    said = dict(reading.codes)
    by_word = np.array([said.get(key, TIE if is_tie(key) else np.nan) for key in [*keys, ""]])[codes]
    if reading.codes and not np.isnan(by_word).any():
        return by_word
    first, second = ((winners >= 0) & (winners == side) for side in _same_items(labels, sides, reading).T)
    named = np.select([first, second], [FIRST, SECOND], by_word)
    return np.where(np.isin(codes, [code for code, key in enumerate(keys) if key in said]), by_word, named)


def pair_entries(columns: list[pa.Array], reading: Reading, wording: Wording) -> Entries:
    """Two columns are the winner and the loser; a third says who won; a third and a fourth are their scores."""
    rows, problems = len(columns[0]), dict[int, str]()
    labels, codes = choice_codes(columns[:2], reading, wording)
    sides = codes.reshape(rows, 2)
    if len(columns) == 2:
        outcomes = np.full(rows, FIRST)
    elif len(columns) == 3:
        outcomes = _outcomes(columns[2], labels, sides, reading)
    else:
        first, second = (
            wording.numbers(column.cast(pa.int8()) if pa.types.is_boolean(column.type) else column)[0]
            for column in columns[2:]
        )
        outcomes = (np.sign(second.astype(float) - first) + 1) / 2
    for row in np.flatnonzero(np.isnan(outcomes)).tolist():
        said = " and ".join(
            f"{name!r} is {shown(cells[row].as_py())}" for name, cells in zip(reading.columns[2:], columns[2:])
        )
        problems[row] = f"{said}, which does not say who won"
    for row, side in zip(*np.nonzero(sides < 0)):
        problems[int(row)] = f"{reading.columns[side]!r} names no item"
    values = np.nan_to_num(np.column_stack([outcomes, 1 - outcomes]))
    return Entries(labels, np.full(rows, 2), codes, values.ravel(), problems)


def _shown_items(columns: list[pa.Array], reading: Reading, wording: Wording) -> Entries:
    if len(columns) > 1:
        labels, codes = choice_codes(columns, reading, wording)
        return Entries(labels, np.full(len(columns[0]), len(columns)), codes, None)
    column, problems = columns[0], dict[int, str]()
    if is_text(column.type):
        column, problems = split_strings(column, reading.separator or ",", True)
    lists = Lists.of(column)
    inner = flat(lists.inner)
    if is_list(inner.type):  # strings with quotes or brackets are split into groups of one
        inner = item_text(pa.array([group[0] if group else None for group in inner.to_pylist()], pa.string()))
    labels, codes = encode(inner, blanks_of(reading, True))
    return Entries(labels, lists.lengths, codes, None, problems)


def best_worst_entries(columns: list[pa.Array], reading: Reading, wording: Wording) -> Entries:
    """The items shown, then the picks that `reading.fields` names. The items between the two picks are tied."""
    picks = reading.fields or ("best", "worst")
    entries = _shown_items(columns[: -len(picks)], reading, wording)
    assert entries.codes is not None
    row_of = np.repeat(np.arange(len(entries.lengths)), entries.lengths)
    position = np.arange(len(row_of)) - (np.cumsum(entries.lengths) - entries.lengths)[row_of]
    items, values = _same_items(entries.labels, entries.codes, reading), np.ones(len(row_of))
    for pick, name, column in zip(picks, reading.columns[-len(picks) :], columns[-len(picks) :]):
        chosen, keys, codes = _as_items(column, entries.labels, reading)
        if reading.codes:  # a letter or a number for the position
            places = np.array([dict(reading.codes).get(key, -1) for key in keys] + [-1])[codes]
            is_picked = (position == places[row_of]) & (items >= 0)
        else:
            is_picked = (items == chosen[row_of]) & (items >= 0)
        times_picked = np.bincount(row_of[is_picked], minlength=len(codes)) > 0
        for row in np.flatnonzero(~times_picked & (codes >= 0)).tolist():
            entries.problems.setdefault(row, f"{name!r} is {shown(column[row].as_py())}, which was not shown")
        for row in np.unique(row_of[is_picked & (values != 1)]).tolist():
            entries.problems.setdefault(row, f"{shown(column[row].as_py())} is both the best and the worst")
        values[is_picked] = 0 if pick == "best" else 2
    entries.values = values
    return entries


def mark_entries(columns: list[pa.Array], reading: Reading, wording: Wording) -> Entries:
    """A column of 0 and 1 for each item and place, as some ballot scanners write."""
    assert reading.names and reading.fields
    read = [wording.numbers(column) for column in columns]
    marked = np.nan_to_num(np.stack([values for values, _ in read], axis=1)) != 0
    problems = {
        row: f"in {name!r}, {cause}" for name, (_, bad) in zip(reading.columns, read) for row, cause in bad.items()
    }
    labels, codes = encode(texts(reading.names), {""})
    marked_columns = np.nonzero(marked)[1]
    return Entries(
        labels, marked.sum(axis=1), codes[marked_columns], np.array(reading.fields, float)[marked_columns], problems
    )
