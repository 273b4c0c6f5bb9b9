"""One column whose cells are whole rankings: lists, maps, or strings such as 'a > b' and 'a;b;c;'."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import pyarrow as pa

from ...ingest.cells import container_of
from ...ingest.layouts import ORDERS
from ..head import Candidate, Column, Head, Priority
from ..words import ORDERING_WORDS, RANKING_WORDS, RECOMMENDED_WORDS, mentions, words

_SEPARATORS = (">", "|", ";", ",")
_PLAIN_WORDS = RANKING_WORDS | {"user", "top", "my", "item", "list", "full", "final", "text", "json", "str"}


def _parts(cells: Sequence[str], separator: str) -> list[list[str]]:
    split = ([part.strip(" []'\"{}").casefold() for part in cell.split(separator)] for cell in cells)
    return [list(filter(None, parts)) for parts in split]


def _are_permutations(rows: list[list[str]]) -> bool:
    """Whether every cell has the same few things, once each, and not always in one order."""
    longest: list[str] = max(rows, key=len)
    whole = [row for row in rows if sorted(row) == sorted(set(longest))]
    return len(whole) >= 0.9 * len(rows) and len(set(map(tuple, whole))) > 1


def find_separator(cells: Sequence[str], named: bool = True) -> str | None:
    """What stands between the items of these cells, if they are lists at all."""
    if not cells:
        return None
    if sum(cell[0] + cell[-1] in ("[]", "{}", "()") for cell in cells) * 2 > len(cells):
        return ","
    if sum(cell.endswith(";") for cell in cells) >= 0.8 * len(cells):  # Microsoft Forms, whose names may hold anything
        return ";"
    if sum("\n" in cell for cell in cells) * 2 > len(cells) and not re.search(r"[>|;]|,\s*\n", " ".join(cells)):
        return "\n"
    common = [mark for mark in _SEPARATORS if sum(mark in cell for cell in cells) * 5 >= len(cells)]
    if common:  # the wrong one cuts through the names, and leaves many more different pieces
        pieces = {mark: len({part for row in _parts(cells, mark) for part in row}) for mark in common}
        usual, neatest = common[0], min(common, key=pieces.__getitem__)
        return neatest if len(cells) >= 5 and pieces[neatest] < 0.75 * pieces[usual] else usual
    rows = _parts(cells, " ")
    if all(part.isdecimal() for row in rows for part in row):
        return " "
    # ODK and Kobo put spaces between names. So does one name of two words, but its words stay in one order.
    pairs = {pair for row in rows for pair in zip(row, row[1:])}
    return " " if _are_permutations(rows) or (named and any(pair[::-1] in pairs for pair in pairs)) else None


def _says_ranking(head: Head, name: str) -> bool:
    label = head.label(name)
    is_sentence = len(label.split()) > 3
    return mentions(label, ORDERING_WORDS if is_sentence else RANKING_WORDS) or mentions(name, ORDERING_WORDS)


def _of_text(head: Head, column: Column, named: bool) -> tuple[Priority, str] | None:
    # '339 142 378' is also one number, with spaces between its thousands.
    is_a_number = column.is_numeric and not (mentions(column.name, RECOMMENDED_WORDS) and " " in "".join(column.texts))
    if is_a_number or not (separator := find_separator(column.texts, named)):
        return None
    rows = _parts(column.texts, separator)
    parts = [part for row in rows for part in row]
    if mentions(column.name, RECOMMENDED_WORDS) and all(map(str.isdecimal, parts)) and len(parts) > len(rows):
        return Priority.NAMED, f"its cells list ids, with {separator!r} between them"
    seldom_recur = len(set(parts)) > max(0.7 * len(parts), 1)
    if seldom_recur and not named and len(head.columns) > 1 and not _are_permutations(rows):
        return None  # comments have commas too, but their parts do not come back
    is_ranked = named or _are_permutations(rows) or (separator == ">" and len(rows) < 3)
    return Priority.RANKED if is_ranked else Priority.LISTED, f"its cells list names, with {separator!r} between them"


def propose(head: Head) -> Iterator[Candidate]:
    layout, alone = head.layout, len(head.columns) == 1
    for name, column in head.columns.items():
        container, named = container_of(column.values.type), _says_ranking(head, name)
        typed = container in ("list", "groups") or (
            container in ("map", "pairs", "struct") and not head.is_told(ORDERS)
        )
        is_empty_ranking = pa.types.is_null(column.values.type) and name.lower() == "ranking"
        priority_and_why = (Priority.LISTED, "each cell is a collection") if typed or is_empty_ranking else None
        priority_and_why = priority_and_why or (_of_text(head, column, named) if container == "text" else None)
        if priority_and_why:
            priority, evidence = priority_and_why
            if named and (typed or set(words(name)) <= _PLAIN_WORDS):
                priority = Priority.NAMED
            elif head.told_numbers and not named:
                priority = Priority.LAST_RESORT
            yield Candidate((name,), layout, priority, evidence, head.label(name), priority == Priority.NAMED)
        elif alone:
            yield Candidate((name,), layout, Priority.LAST_RESORT, "it is the only column", name, named)
