"""What the names of all the items show: that some are lists with another separator, are numbered, or are ties."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from ..data.items import item_key, item_keys
from ..ingest.compounds import LIST_MARKS, NUMBERING, SETS, TIE_MARKS

_A_SET = r"""^(frozenset\()?[\[{]['"].*['"][\]}]\)?$"""

_ANY_MARK = r"[/&,;|=>\\]| and "

_BARE_MARKS = (">", "->", "=", "|")

_JUDGED_NAMES = 20_000


def _having(names: pa.Array, pattern: str) -> list[str]:
    """The first few names with a pattern, in an order that does not depend on the rows'."""
    matching = names.filter(pc.match_substring_regex(names, pattern))
    return matching.take(pc.sort_indices(matching)[:_JUDGED_NAMES]).to_pylist()


def tie_separator(names: pa.Array) -> str | None:
    """What joins some of these names out of the others. 'Rock/Pop' is one item unless both halves are items too."""
    if pc.any(pc.match_substring_regex(names, _A_SET)).as_py():
        return SETS
    for separator in TIE_MARKS:
        joined = names.filter(pc.match_substring(names, separator)).to_pylist()
        if joined:
            known = set(item_keys(names, False).to_pylist())
            halves = [[item_key(part, False) in known for part in name.split(separator)] for name in joined]
            if sum(map(all if separator != "|" else any, halves)) >= (0.8 if separator in "|;=" else 1) * len(joined):
                return separator
    return None


@dataclass(frozen=True)
class HiddenLists:
    """Names that are lists."""

    mark: str
    names: list[str]
    is_certain: bool  # more than one name of two parts, such as 'salt, pepper', would be needed to explain them


def _parts(name: str, mark: str) -> list[str]:
    pieces = re.split(r"-?>|\s[=~]\s" if mark == ">" else re.escape(mark), name)
    return [item_key(re.sub(NUMBERING, "", piece.strip()), False) for piece in pieces if piece.strip()]


def _lists_with(mark: str, names: pa.Array) -> HiddenLists | None:
    """The names that are lists with this mark.

    The parts of a list are named alone too, or change places. Those of 'Smith, John' do neither.
    """
    joined = {name: _parts(name, mark) for name in _having(names, re.escape(mark))}
    if not joined:
        return None
    alone = set(item_keys(pc.replace_substring_regex(names, NUMBERING, ""), False).to_pylist())
    places = defaultdict(set)
    for parts in joined.values():
        for place, part in enumerate(parts):
            places[part].add(place)
    neighbours = {pair for parts in joined.values() for pair in zip(parts, parts[1:]) if pair[0] != pair[1]}
    reversible = {part for pair in neighbours if pair[::-1] in neighbours for part in pair}

    def is_a_list(parts: list[str]) -> bool:
        if len(parts) > 2 and all(part.isdecimal() and part[0] != "0" for part in parts):
            return True
        if mark == " ":  # the words of titles change places too, and 'green tea' may stand beside 'green' and 'tea'
            are_items = all(part in alone or part in reversible for part in parts)
            return are_items and (len(parts) > 2 or all(part in reversible or part.isdecimal() for part in parts))
        return sum(part in alone or len(places[part]) > 1 for part in parts) * 2 > len(parts)

    lists = [name for name, parts in joined.items() if is_a_list(parts)]
    if len(lists) * 2 < len(joined):
        return None
    is_certain = any(
        (len(parts) > 2 and alone.issuperset(parts)) or (len(parts) > 1 and reversible.issuperset(parts))
        for parts in map(joined.__getitem__, lists)
    )
    return HiddenLists(mark, lists, is_certain or (mark in "><" and len(lists) > 1))


def hidden_lists(names: pa.Array, separator: str | None) -> HiddenLists | None:
    """The names that are lists with another mark than the separator."""
    found = filter(None, (_lists_with(mark, names) for mark in LIST_MARKS if mark != separator))
    return max(found, key=lambda lists: (lists.mark != " ", len(lists.names)), default=None)


def joined_items(names: pa.Array) -> list[str]:
    """Names made of other items with any mark between, such as 'tea/milk', if they outnumber those items: real names
    of that form are few, and lists come in every combination. A mark that stands as an item of its own counts too."""
    alone = set(item_keys(names, False).to_pylist())
    parts = {name: [item_key(part, False) for part in re.split(_ANY_MARK, name)] for name in _having(names, _ANY_MARK)}
    joined = {name: its for name, its in parts.items() if alone.issuperset(its)}
    are_many = len(joined) > len({part for its in joined.values() for part in its})
    return [name for name in parts if name in _BARE_MARKS] or (list(joined) if are_many else [])


def are_numbered(names: pa.Array) -> bool:
    """Whether a number before a name is its place: the name also stands alone, or after another number."""
    numbers = defaultdict(set)
    for name in _having(names, NUMBERING):
        numbers[item_key(re.sub(NUMBERING, "", name), False)].add(name.split()[0])
    alone = set(item_keys(names, False).to_pylist()) if numbers else set()
    return sum(len(seen) > 1 or name in alone for name, seen in numbers.items()) * 2 > len(numbers)
