"""Orders in strings that have more in them than names: numbering is taken off, and the rest is refused."""

from __future__ import annotations

import re
from dataclasses import replace

from ..rankings.reading import Reading
from ..runtime.errors import CoastError, shown
from .head import Head

_NOT_ORDERS = {
    r"\d+(\s*:\s*| )[^\d\s][^:,;|]*|.*\s\*\s*\d+": "which has a count in it. Put the counts in a column called weight",
    r"[^>]*\S\s+<\s+\S[^>]*": "and '<' is used in both directions. Write the best first, with '>' between the items",
    r"\{[^{}:]*,[^{}:]*\}": "and braces mark a tie. If it is an order, write it with square brackets or none",
}


def is_numbered(cells: list[str], separator: str) -> bool:
    """As '1. tea, 2. milk', in every cell."""
    rows = [list(filter(str.strip, cell.split(separator))) for cell in cells]
    counts_up = (re.match(rf"\s*{place}[.:)]\s+\S", part) for row in rows for place, part in enumerate(row, 1))
    return any(len(row) > 1 for row in rows) and all(counts_up)


def checked_lists(head: Head, reading: Reading) -> Reading:
    (column,) = head.of(reading.columns)
    if is_numbered(column.texts, reading.separator or ">"):
        return replace(reading, worded=True)
    lists = [cell for cell in column.texts if re.search(r"[\s>,]", cell)]
    for pattern, advice in _NOT_ORDERS.items():
        alike = [cell for cell in lists if re.fullmatch(pattern, cell)]
        if len(alike) > max(1, 0.9 * len(lists)) and not head.options.layout:
            raise CoastError(f"In {head.table.name}, {column.name!r} holds {shown(alike[0])}, {advice}.")
    return reading
