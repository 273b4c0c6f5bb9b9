"""Items in no order: a list or a text, a line of a file, or a column of ticks for each item."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ...ingest.cells import container_of
from ...ingest.layouts import BASKETS
from ..head import Candidate, Head, Priority
from ..values import are_serial
from ..words import describes_the_row, is_unnamed, mentions, words
from . import choices, one_column

_BASKET_WORDS = frozenset({"basket", "baskets", "cart", "carts", "itemset", "itemsets", "warenkorb"})
_BESIDE_THEM = frozenset({"shopping", "market", "items", "products", "contents", "list"})
_FEWEST_TICKED_ITEMS = 3


def _is_called_a_basket(name: str) -> bool:
    return mentions(name, _BASKET_WORDS) and set(words(name)) <= _BASKET_WORDS | _BESIDE_THEM


def _called_so(head: Head) -> Iterator[Candidate]:
    for candidate in one_column.propose(head.only(filter(_is_called_a_basket, head.columns))):
        (column,) = head.of(candidate.columns)
        is_listed = candidate.priority > Priority.LAST_RESORT or head.options.layout
        if is_listed and container_of(column.values.type) in ("list", "groups", "text"):
            yield Candidate(candidate.columns, BASKETS, Priority.LISTED, "it is called a basket", column.name, True)


def _of_ticks(head: Head) -> Iterator[Candidate]:
    """Ticks may as well be facts about a person, so they are only offered, where they are most of the table."""
    others = [column for column in head.filled if not describes_the_row(column.name) and column.name != head.user]
    names = tuple(column.name for column in others if column.is_ticks)
    if len(names) < _FEWEST_TICKED_ITEMS or all(map(is_unnamed, names)):
        return
    candidate = Candidate(
        names, BASKETS, Priority.LISTED, "each column ticks the rows with its item", is_proved_by_names=True
    )
    if head.options.layout:
        yield candidate
    elif len(names) * 2 > len(others):
        yield replace(candidate, priority=Priority.SUGGESTED, asks_for={"layout": "baskets"})


def _of_lines(head: Head) -> Iterator[Candidate]:
    """Every field of a file with no header, but for one that numbers the lines."""
    names = [name for name in head.columns if name != head.user]
    if len(names) > 1 and all(map(is_unnamed, names)):
        names = names[1:] if are_serial(head.columns[names[0]].cells) else names
        yield Candidate(tuple(names), BASKETS, Priority.LISTED, "each line lists items", is_proved_by_names=True)


def propose(head: Head) -> Iterator[Candidate]:
    yield from _called_so(head)
    yield from _of_ticks(head)
    if not head.is_told(BASKETS):
        return
    yield from _of_lines(head)
    as_orders = head.with_options(replace(head.options, layout="orders"))
    for candidate in (*choices.propose(as_orders), *one_column.propose(as_orders)):
        yield replace(candidate, layout=BASKETS, priority=min(candidate.priority, Priority.LISTED))
