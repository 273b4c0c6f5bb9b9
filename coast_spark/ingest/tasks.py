"""Rows that are one small task: a comparison of two items, or the best and the worst of a few."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from ..data.items import item_key, item_keys, positions_in, texts, word_key, word_keys
from ..data.missing import BLANKS, NO_NUMBER
from ..data.values import flat, is_text
from ..runtime.arrays import Array, offsets_of
from ..runtime.errors import shown
from .cells import Blank, Entries, Lists, Wording, blanks_of, choice_codes, encode, is_list
from .strings import split_strings

if TYPE_CHECKING:
    from .spec import InputSpec

# The outcomes of a comparison, which `InputSpec.codes` may give to words. Each is the first side's rank, from 0.
FIRST = 0.0
SECOND = 1.0
TIE = 0.5
DEFAULT_PICKS = ("best", "worst")
TIE_WORDS = ("tie", "tied", "draw", "drawn", "equal", "both", "neither", "same", "no preference")
TICKED = {"1", "-1", "true", "yes", "y", "x"}
UNTICKED = BLANKS | {"0", "false", "no", "n"}
_SCORE_LINE = re.compile(r"(0|[1-9]\d{0,2}) ?[-:\u2013\u2014] ?(0|[1-9]\d{0,2})( ?\(?(aet|a\.e\.t\.|ot)\)?)?")


def score_line(key: str) -> tuple[int, int] | None:
    """What each side scored, from such as '2-1' or '3:0'."""
    match = _SCORE_LINE.fullmatch(key)
    return (int(match[1]), int(match[2])) if match else None


def is_tie(key: str) -> bool:
    """Whether an outcome says that the sides tied, as 'tie (bothbad)' and 'both_good' do too."""
    return any(key == word or (key.startswith(word) and not key[len(word)].isalpha()) for word in TIE_WORDS)


def _plain_outcome(key: str) -> float:
    """The outcome of a cell that means the same in any table: a word for a tie, or a score line. NaN for any other."""
    if scores := score_line(key):
        return FIRST if scores[0] > scores[1] else SECOND if scores[0] < scores[1] else TIE
    return TIE if is_tie(key) else np.nan


def _as_items(column: pa.Array, labels: pa.Array, spec: InputSpec) -> tuple[Array, list[str], Array]:
    """Each cell's first label with the same key, or -1; the distinct cells' keys; and each cell's index among them."""
    names, codes = encode(column, blanks_of(spec, True))
    among = positions_in(item_keys(names, spec.match_case), item_keys(labels, spec.match_case))
    return np.append(among, -1)[codes], [item_key(name, False) for name in names.to_pylist()], codes


def _same_items(labels: pa.Array, codes: Array, spec: InputSpec) -> Array:
    """Codes that are equal where the spellings are of one item."""
    keys = item_keys(labels, spec.match_case)
    return np.append(positions_in(keys, keys), -1)[codes]


def _outcomes(column: pa.Array, labels: pa.Array, sides: Array, spec: InputSpec) -> Array:
    """The outcome of each row, or NaN. A cell names the item that won, or else the side or the score."""
    winners, keys, codes = _as_items(column, labels, spec)
    said = dict(spec.codes)
    by_word = np.array([said.get(key, _plain_outcome(key)) for key in [*keys, ""]])[codes]
    if spec.codes and not np.isnan(by_word).any():
        return by_word
    first, second = ((winners >= 0) & (winners == side) for side in _same_items(labels, sides, spec).T)
    named = np.select([first, second], [FIRST, SECOND], by_word)
    return np.where(np.isin(codes, [code for code, key in enumerate(keys) if key in said]), by_word, named)


def pair_entries(columns: list[pa.Array], spec: InputSpec, wording: Wording) -> Entries:
    """The entries of comparisons.

    Two columns are the winner and the loser; a third says who won; a third and a fourth are their scores.
    """
    rows, problems = len(columns[0]), dict[int, str]()
    labels, codes = choice_codes(columns[:2], spec, wording)
    sides = codes.reshape(rows, 2)
    if len(columns) == 2:
        outcomes = np.full(rows, FIRST)
    elif len(columns) == 3:
        outcomes = _outcomes(columns[2], labels, sides, spec)
    else:
        first, second = (
            wording.numbers(column.cast(pa.int8()) if pa.types.is_boolean(column.type) else column)[0]
            for column in columns[2:]
        )
        outcomes = (np.sign(second.astype(float) - first) + 1) / 2
    for row in np.flatnonzero(np.isnan(outcomes)).tolist():
        said = " and ".join(
            f"{name!r} is {shown(cells[row].as_py())}" for name, cells in zip(spec.columns[2:], columns[2:])
        )
        cause = f"{said}, which does not say who won"
        is_unplayed = all(word_key(str(cells[row].as_py())) in NO_NUMBER for cells in columns[2:])
        problems[row] = Blank(cause) if is_unplayed else cause
    for row, side in zip(*np.nonzero(sides < 0)):
        problems[int(row)] = Blank(f"{spec.columns[side]!r} names no item")
    values = np.nan_to_num(np.column_stack([outcomes, 1 - outcomes]))
    return Entries(labels, np.full(rows, 2), codes, values.ravel(), problems)


def _shown_items(columns: list[pa.Array], spec: InputSpec, wording: Wording) -> Entries:
    if len(columns) > 1:
        labels, codes = choice_codes(columns, spec, wording)
        return Entries(labels, np.full(len(columns[0]), len(columns)), codes, None)
    column, problems = columns[0], dict[int, str]()
    if is_text(column.type):
        column, problems = split_strings(column, spec.separator or ",", True)
    lists = Lists.of(column)
    if is_list(lists.inner.type):  # a set is one tie, and strings with quotes or brackets are split into ties of one
        ties = Lists.of(lists.inner)
        lists = Lists(np.diff(offsets_of(ties.lengths)[offsets_of(lists.lengths)]), ties.inner)
    labels, codes = encode(flat(lists.inner), blanks_of(spec, True))
    return Entries(labels, lists.lengths, codes, None, problems)


def best_worst_entries(columns: list[pa.Array], spec: InputSpec, wording: Wording) -> Entries:
    """The entries of tasks whose columns are the items shown, and then the spec's `picks`.

    The items between the two picks are tied.
    """
    picks = spec.picks or DEFAULT_PICKS
    entries = _shown_items(columns[: -len(picks)], spec, wording)
    assert entries.codes is not None
    row_of = np.repeat(np.arange(len(entries.lengths)), entries.lengths)
    position = np.arange(len(row_of)) - (np.cumsum(entries.lengths) - entries.lengths)[row_of]
    items, values = _same_items(entries.labels, entries.codes, spec), np.ones(len(row_of))
    for pick, name, column in zip(picks, spec.columns[-len(picks) :], columns[-len(picks) :]):
        chosen, keys, codes = _as_items(column, entries.labels, spec)
        if spec.codes:  # a letter or a number for the position
            places = np.array([dict(spec.codes).get(key, -1) for key in keys] + [-1])[codes]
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


def flags_of(column: pa.Array) -> tuple[Array, dict[int, str]]:
    """Whether each cell is ticked, and the cause at each that is neither a tick nor its absence."""
    labels, codes = encode(column, set())
    keys = word_keys(labels).to_pylist()
    is_ticked = np.array([key in TICKED for key in keys] + [False])[codes]
    unclear = [code for code, key in enumerate(keys) if key not in TICKED | UNTICKED]
    rows = np.flatnonzero(np.isin(codes, unclear)).tolist()
    return is_ticked, {row: f"{shown(keys[codes[row]])} is neither 0 nor 1" for row in rows}


def flagged_entries(tasks: Lists, spec: InputSpec) -> Entries:
    """Best-worst tasks with a row for each item shown. As scores, the best has 1, the worst -1 and the others 0."""
    names, best = tasks.inner.flatten()[:2]
    labels, codes = encode(names, {""})
    (is_best, bad_best), (is_worst, bad_worst) = flags_of(best), flags_of(tasks.inner.field("worst"))
    causes = {entry: f"in {spec.columns[2]!r}, {cause}" for entry, cause in bad_best.items()}
    causes |= {entry: f"in {spec.worst_flag!r}, {cause}" for entry, cause in bad_worst.items()}
    for entry in np.flatnonzero(is_best & is_worst).tolist():
        causes[entry] = f"{shown(names[entry].as_py())} is both the best and the worst"
    for entry in np.flatnonzero(codes < 0).tolist():
        causes[entry] = Blank(f"{spec.columns[1]!r} names no item")
    problems = dict(zip(tasks.row_of(list(causes)), causes.values()))
    return Entries(labels, tasks.lengths, codes, is_best.astype(float) - is_worst, problems)


def mark_entries(columns: list[pa.Array], spec: InputSpec, wording: Wording) -> Entries:
    """The entries of ballots with a column of 0 and 1 for each item and place, as some scanners write."""
    assert spec.names and spec.places
    read = [wording.numbers(column) for column in columns]
    marked = np.nan_to_num(np.stack([values for values, _ in read], axis=1)) != 0
    problems = {
        row: f"in {name!r}, {cause}" for name, (_, bad) in zip(spec.columns, read) for row, cause in bad.items()
    }
    labels, codes = encode(texts(spec.names), {""})
    marked_columns = np.nonzero(marked)[1]
    return Entries(
        labels, marked.sum(axis=1), codes[marked_columns], np.array(spec.places, float)[marked_columns], problems
    )
