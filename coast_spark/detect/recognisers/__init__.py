"""One recogniser for each shape. Where two that stand alike claim a column, the one that comes first here has it."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from ..head import Candidate, Head
from ..rules import row_options
from . import baskets, best_worst, choices, events, item_columns, long, one_column, pairs, transposed

Recogniser = Callable[[Head], Iterable[Candidate]]
RECOGNISERS: list[tuple[Recogniser, tuple[str, ...]]] = [  # each with the layouts that it may propose
    (best_worst.propose_flagged, ("best_worst", "long", "ranks", "scores")),
    (best_worst.propose, ("best_worst",)),
    (pairs.propose, ("pairs",)),
    (choices.propose_marks, ("orders", "ranks")),
    (choices.propose_with_scores, ("orders", "ranks", "scores")),
    (long.propose, ("long", "ranks", "scores")),
    (events.propose, ("events",)),
    (transposed.propose, ("orders", "ranks", "scores")),
    (baskets.propose, ("baskets",)),
    (choices.propose, ("orders",)),
    (item_columns.propose, ("ranks", "scores")),
    (one_column.propose, ("orders", "ranks", "scores")),
]


def candidates(head: Head) -> list[Candidate]:
    """Tasks are looked for even when orders are asked for: read as orders, the left side would always win."""
    layout = head.options.layout
    wanted = {layout, "pairs", "best_worst"} if layout == "orders" else {layout}
    asked = [propose for propose, layouts in RECOGNISERS if layout is None or not wanted.isdisjoint(layouts)]
    proposed = [candidate for propose in asked for candidate in propose(head)]
    by_rows = [candidate for candidate in proposed if candidate.layout in ("long", "events")]
    return by_rows if by_rows and row_options(head.options) else proposed
