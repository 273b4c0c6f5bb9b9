"""One recogniser for each shape. Where two of one priority claim a column, the one that comes first here has it."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from ...ingest.layouts import BASKETS, BEST_WORST, EVENTS, LONG, ORDERS, PAIRS, RANKS, SCORES, RowLayout
from ..head import Candidate, Head
from ..rules import row_options
from . import baskets, best_worst, choices, events, item_columns, long, one_column, pairs, transposed

Recogniser = Callable[[Head], Iterable[Candidate]]
RECOGNISERS: list[tuple[Recogniser, tuple[RowLayout, ...]]] = [  # each with the layouts that it may propose
    (best_worst.propose_flagged, (BEST_WORST, LONG, RANKS, SCORES)),
    (best_worst.propose, (BEST_WORST,)),
    (pairs.propose, (PAIRS,)),
    (choices.propose_marks, (ORDERS, RANKS)),
    (choices.propose_with_scores, (ORDERS, RANKS, SCORES)),
    (long.propose, (LONG, RANKS, SCORES)),
    (events.propose, (EVENTS,)),
    (transposed.propose, (ORDERS, RANKS, SCORES)),
    (baskets.propose, (BASKETS,)),
    (choices.propose, (ORDERS,)),
    (item_columns.propose, (RANKS, SCORES)),
    (one_column.propose, (ORDERS, RANKS, SCORES)),
]


def candidates(head: Head) -> list[Candidate]:
    """All the proposals. Tasks are sought even if orders are asked for, or the left side would always win."""
    layout = head.layout
    wanted = {layout, PAIRS, BEST_WORST} if layout == ORDERS else {layout}
    asked = [propose for propose, layouts in RECOGNISERS if layout is None or not wanted.isdisjoint(layouts)]
    proposed = [candidate for propose in asked for candidate in propose(head)]
    by_rows = [candidate for candidate in proposed if candidate.layout and candidate.layout.is_long]
    return by_rows if by_rows and row_options(head.options) else proposed
