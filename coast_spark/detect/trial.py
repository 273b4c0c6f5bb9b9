"""The first rankings, as the real parser reads them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from ..rankings.batches import evened
from ..rankings.items import item_key, item_keys
from ..rankings.long import one_row_per_ranking
from ..rankings.parse import parse
from ..rankings.reading import Reading
from ..read.table import Table
from .head import Head

_ROWS, _LEADING = 300, 20  # rankings that are looked at, and the items of each whose pairs are
Tiers = list[list[str]]


@dataclass(frozen=True, eq=False)
class Trial:
    reading: Reading
    items: list[str]
    rankings: list[Tiers]  # the valid ones
    problems: list[str]

    @classmethod
    def of(cls, head: Head, reading: Reading) -> Trial:
        rows = Table(head.rows).select(reading.inputs)
        batch = next(
            evened(one_row_per_ranking(rows, reading).data.combine_chunks().to_batches(), replace(reading, user=None))
        )
        parsed = parse(batch[:_ROWS], replace(reading, user=None), None, True)
        names, lists = parsed.spellings.names, parsed.packed.block.ragged().in_item_order()
        spelled = dict(zip(item_keys(names, reading.match_case).to_pylist(), names.to_pylist()))
        items = [spelled.get(key, key) for key in parsed.packed.keys.to_pylist()]
        rankings = []
        for row in (row for row in range(len(lists)) if row not in parsed.problems):
            entries = slice(lists.offsets[row], min(lists.offsets[row + 1], lists.offsets[row] + 5 * _LEADING))
            tiers = np.split(lists.items[entries], np.flatnonzero(lists.opens_tier[entries]))[1:]
            rankings.append([[items[item] for item in tier.tolist()] for tier in tiers])
        return cls(reading, items, rankings, list(parsed.problems.values()))

    @cached_property
    def sightings(self) -> Counter[str]:
        return Counter(item for tiers in self.rankings for tier in tiers for item in tier)

    @cached_property
    def lengths(self) -> list[int]:
        return [sum(map(len, tiers)) for tiers in self.rankings if tiers]

    @cached_property
    def pairs(self) -> Counter[tuple[str, str]]:
        """How often one item is put before another that is ranked too."""
        placed = (
            [(item, place) for place, tier in enumerate(tiers) for item in tier][:_LEADING] for tiers in self.rankings
        )
        return Counter((a, b) for row in placed for (a, above), (b, below) in combinations(row, 2) if above < below)

    @property
    def has_reversal(self) -> bool:
        return any(pair[::-1] in self.pairs for pair in self.pairs)

    @property
    def chances_to_reverse(self) -> int:
        return self.pairs.total() - len(self.pairs)

    def in_words(self, count: int) -> list[str]:
        """Such as 'a > b = c', for the first rankings that have more than one item."""
        several = [tiers for tiers in self.rankings if sum(map(len, tiers)) > 1] or self.rankings
        return [_in_words(tiers) for tiers in several[:count]]


def _in_words(tiers: Tiers) -> str:
    def name(item: str) -> str:
        return f"item {item}" if item_key(item, True).isdecimal() else item

    steps = [" = ".join(map(name, tier[:6])) + " = ..." * (len(tier) > 6) for tier in tiers[:8]]
    return " > ".join(steps) + " > ..." * (len(tiers) > 8) if steps else "(nothing ranked)"
