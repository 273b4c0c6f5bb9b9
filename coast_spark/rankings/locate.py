"""Which columns hold the rankings, when the user has not said."""

from __future__ import annotations

import os
import re
from collections import defaultdict

import numpy as np
import pyarrow as pa

from ..runtime.errors import CoastError, listed
from . import clues
from .clues import Column, mentions
from .entries import Lists, container_of
from .strings import find_separator

Columns = dict[str, Column]


def long_columns(columns: Columns, declared: bool) -> tuple[str, ...] | None:
    """(user, item, value), by their names or by their shape."""

    def one(vocabulary: frozenset[str], among: list[str]) -> str | None:
        found = [name for name in among if mentions(name, vocabulary)]
        found = found if len(found) < 2 else [name for name in found if set(clues.words(name)) <= vocabulary | {"id"}]
        return found[0] if len(found) == 1 else None

    plain = [name for name, column in columns.items() if container_of(column.values.type) in (None, "text")]
    plain = [name for name in plain if clues.numbered(name) is None or name.startswith("column_")]
    numeric = [name for name in plain if columns[name].numbers is not None]
    value = one(clues.RANK_WORDS | clues.SCORE_WORDS | {"value", "ranking", "preference", "order"}, numeric)
    rest = [name for name in plain if name != value]
    item = one(clues.ITEM_WORDS, rest)
    rest = [name for name in rest if name != item]
    user = one(clues.USER_WORDS, rest) or one(frozenset({"id"}), rest)
    if (
        user
        and value
        and not item
        and len(others := [n for n in rest if n != user and not clues.describes_the_row(n)]) == 1
    ):
        item = others[0] if declared or columns[others[0]].numbers is None else None
    if user and item and value:
        return user, item, value
    if len(columns) == len(plain) == 3 and plain[2] in numeric:
        users, items = (columns[name].values.to_pylist() for name in plain[:2])
        repeats = len(set(users)) < len(users) and len(set(items)) < len(items)
        if declared or repeats and plain[1] not in numeric and len(set(zip(users, items))) >= 0.95 * len(users):
            return tuple(plain)
    return None


def single_column(columns: Columns, layout: str | None) -> str | None:
    """The one column whose cells are whole rankings."""
    found = []
    for name, column in columns.items():
        container = container_of(column.values.type)
        if container == "text" and column.numbers is None and (separator := find_separator(column.texts)):
            parts = [part.strip(" []'\"{}") for text in column.texts for part in text.split(separator)]
            # Comments have commas too, but their parts do not come back in other orders.
            shuffled = len({part.casefold() for part in parts}) <= max(len(parts) * 0.7, 1)
            if mentions(name, clues.RANKING_WORDS) or len(columns) == 1 or shuffled and _reordered(column, separator):
                found.append(name)
        elif pa.types.is_null(column.values.type):
            found += [name] * (name.lower() == "ranking")
        elif container in ("list", "groups") or container in ("map", "pairs", "struct") and layout != "orders":
            found.append(name)
    named = [name for name in found if mentions(name, clues.RANKING_WORDS)]
    if len(named or found) > 1:
        raise CoastError(
            f"The columns {listed(named or found)} could each hold the rankings. Name one with the column option."
        )
    return next(iter(named or found), None)


def _reordered(column: Column, separator: str) -> bool:
    """Some item comes first in one cell and later in another, unlike the parts of 'Smith, Ann'."""
    cells = [[part.strip(" []'\"{}").casefold() for part in text.split(separator)] for text in column.texts]
    return (
        len(column.vocabulary) == 1
        and separator == ">"
        or bool({c[0] for c in cells} & {p for c in cells for p in c[1:]})
    )


def pair_fields(name: str, column: pa.Array) -> tuple[str, str]:
    """In a list of records, the field with the item and the field with its rank or score."""
    records = Lists.of(column).inner
    if pa.types.is_map(records.type):
        fields = Lists.of(records).inner.field(0).unique().to_pylist()
    else:
        fields = [child.name for child in records.type]
    values = [field for field in fields if mentions(field, clues.RANK_WORDS | clues.SCORE_WORDS | {"value"})]
    values = values or fields[1:]
    items = [field for field in fields if field not in values]
    items = [field for field in items if mentions(field, clues.ITEM_WORDS)] or items
    if len(items) != 1 or len(values) != 1:
        raise CoastError(
            f"The records in {name!r} have the fields {listed(fields)}. Keep two: the item and its rank or score."
        )
    return items[0], values[0]


def numbered_columns(columns: Columns) -> list[tuple[str, list[str]]]:
    """Each run of columns such as 'choice 1', 'choice 2', with its stem; the longest first."""
    stems: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for name in columns:
        if (found := clues.numbered(name)) and found[0] != "unnamed":
            stems[found[0]].append((found[1], name))
    runs = [(stem, [name for _, name in sorted(members)]) for stem, members in stems.items() if len(members) > 1]
    return sorted(runs, key=lambda run: -len(run[1]))


def choice_columns(columns: Columns, layout: str | None) -> tuple[str, ...] | None:
    """Columns first choice, second choice, ...: numbered as such, or sharing their values."""
    for stem, names in numbered_columns(columns):
        if stem == "column":  # the file has no header, so an id or a country may be among them
            break
        textual = sum(columns[name].numbers is None for name in names) * 2 >= sum(not columns[n].blank for n in names)
        ordinal = mentions(stem, clues.CHOICE_WORDS) or all(map(clues.is_ordinal, names))
        if layout == "orders" or ordinal or textual and len(_sharing([columns[name] for name in names])) > 1:
            return tuple(names)
    candidates = [column for name, column in columns.items() if not clues.describes_the_row(name)]
    sharing = _sharing([column for column in candidates if layout == "orders" or column.numbers is None])
    if len(sharing) < 2:
        return None
    names = list(columns)
    first, last = names.index(sharing[0]), names.index(sharing[-1])
    if all(name.startswith("column_") for name in names):  # ragged rows: every later field is a choice
        return tuple(names[first:])
    return tuple(name for name in names[first : last + 1] if name in sharing or columns[name].blank)


def _sharing(columns: list[Column]) -> list[str]:
    """The columns that draw on one list of values, and seldom repeat one within a row."""
    linked = [
        column
        for column in columns
        if len(column.vocabulary & set().union(*(other.vocabulary for other in columns if other is not column))) * 2
        >= max(len(column.vocabulary), 1)
    ]
    rows = [[cell for cell in row if cell] for row in zip(*(column.values.to_pylist() for column in linked))]
    return [column.name for column in linked] if sum(len(set(row)) < len(row) for row in rows) * 2 <= len(rows) else []


def shared_affixes(names: list[str]) -> tuple[str, str]:
    """The 'rank_' of rank_tea and rank_coffee, or the 'Q1 [' and ']' of a survey grid."""
    start = re.sub(r"[^\W_]*$", "", os.path.commonprefix(names))
    end = re.sub(r"^[^\W_]*", "", os.path.commonprefix([name[::-1] for name in names])[::-1])
    telling = clues.RANK_WORDS | clues.SCORE_WORDS | {"ranking"}
    grid = start.endswith("[") and end == "]"
    return start if grid or mentions(start, telling) else "", end if grid or mentions(end, telling) else ""


def item_columns(columns: Columns, layout: str | None) -> tuple[str, ...] | None:
    """Columns that each hold one item's rank or score."""
    numeric = [name for name, column in columns.items() if column.numbers is not None]
    for vocabulary in (clues.RANK_WORDS, clues.SCORE_WORDS)[:: -1 if layout == "scores" else 1]:
        if len(named := [name for name in numeric if mentions(name, vocabulary)]) > 1:
            return tuple(named)
    filled = [name for name in numeric if not columns[name].blank]
    likely = [name for name in filled if not clues.describes_the_row(name)]
    chosen = None if layout == "scores" else _ranked(columns, likely, filled)
    if chosen is None:
        chosen = likely
        _check_one_scale(columns, chosen)
    if len(chosen) < 2:
        return None
    names = list(columns)
    inside = set(chosen)
    for run in (names, names[::-1]):  # an empty column beside the items is an item that nobody ranked
        for previous, name in zip(run, run[1:]):
            if previous in inside and columns[name].blank and not clues.describes_the_row(name):
                inside.add(name)
    return tuple(name for name in names if name in inside)


def _ranked(columns: Columns, likely: list[str], filled: list[str]) -> list[str] | None:
    """The columns whose values fit together as ranks, whatever they are called."""

    def fit(names: list[str]) -> float:
        return clues.rank_like(clues.matrix(columns[name] for name in names)) if len(names) > 1 else 0.0

    def small(name: str) -> bool:
        values = clues.matrix([columns[name]])
        return bool(
            ((values > len(filled)) | (values < 0) | (values * 2 % 1 > 0)).sum() <= np.isfinite(values).sum() / 10
        )

    chosen = [name for name in likely if small(name)]
    for name in filled:  # 'weight' and 'age' can be things to rank
        if name not in likely and small(name) and fit([*chosen, name]) > fit(chosen):
            chosen.append(name)
    runs = [[name for name in run if name in chosen] for _, run in numbered_columns({n: columns[n] for n in chosen})]
    runs = [run for run in runs if fit(run) >= 0.9]
    if len(runs) > 1:
        raise CoastError(
            f"There are several rankings in a row: {listed(runs[0])}, and {listed(runs[1])}. Give the column option."
        )
    if runs and _tied(columns, chosen) > 0.9 > 0.1 > _tied(columns, runs[0]):
        return runs[0]
    if 2 < len(chosen) <= 100 and _tied(columns, chosen) > 0.5:  # a coded answer among strict ranks ties in every row
        fewer = [[other for other in chosen if other != name] for name in chosen]
        strict = [names for names in fewer if _tied(columns, names) < 0.1 and fit(names) >= 0.9]
        if len(strict) == 1:
            return strict[0]
    return chosen if fit(chosen) >= 0.9 else runs[0] if runs else None


def _tied(columns: Columns, names: list[str]) -> float:
    values = np.sort(clues.matrix(columns[name] for name in names), axis=1)
    return float(((values[:, 1:] == values[:, :-1]) & (values[:, 1:] > 0)).any(axis=1).mean())


def _check_one_scale(columns: Columns, names: list[str]) -> None:
    if len(names) < 3:
        return
    sizes = np.nanmedian(np.abs(clues.matrix(columns[name] for name in names)), axis=0)
    usual = np.nanquantile(
        np.abs(clues.matrix(columns[name] for name, size in zip(names, sizes) if size <= np.median(sizes))), 0.95
    )
    if odd := [name for name, size in zip(names, sizes) if size > 5 * max(usual, 1)]:
        raise CoastError(
            f"The numbers in {listed(odd)} are far larger than those of the other columns, so they may not be "
            "an item's. List the items' columns with the column option."
        )
