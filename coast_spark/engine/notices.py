"""What to tell the user of an input once all of it has been read."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from ..count.listings import Listings
from ..rankings.block import Block
from ..rankings.inventory import Inventory
from ..rankings.items import Items, positions_in, texts
from ..rankings.reading import Reading
from ..rankings.spellings import Mentions
from ..read.table import Table
from ..runtime.errors import counted, listed
from .first_pass import Packing
from .population import Population

_JUDGED_ROWS = 4096
_QUOTED = 6  # tiers of the first ranking, and items of each
_MANY_ROWS, _HEAVY = 30, 5


def how_it_was_read(table: Table, packing: Packing, items: Items) -> str:
    first = _first_ranking(packing.inventory, items)
    return f"Read {table.name} as {packing.reading.describe()}. The first ranking is: {first}"


def _first_ranking(inventory: Inventory, items: Items) -> str:
    steps = []
    for keys in inventory.first.tiers if inventory.first else []:
        positions = positions_in(texts(keys), items.keys)
        if tier := sorted(positions[positions >= 0].tolist()):
            steps.append(" = ".join(map(str, items.named(tier[:_QUOTED]))) + " = ..." * (len(tier) > _QUOTED))
    return ", then ".join(steps[:_QUOTED]) + ", ..." * (len(steps) > _QUOTED) or "empty"


def untidy(inventory: Inventory, mentions: Mentions, items: Items) -> Iterator[str]:
    remarks, counts = inventory.remarks, inventory.counts
    for rankings, what_they_did in (
        (remarks.repeated, "named an item more than once; its first place was kept."),
        (remarks.skipped, "skipped a place; the later choices moved up."),
        (counts.empty, "ranked no item, which counts as undecided on every pair."),
        (counts.zero_weight, "had a weight of 0, and so no effect."),
    ):
        if rankings:
            yield f"{counted(rankings, 'ranking')} {what_they_did}"
    if remarks.not_ranked:
        each = ", ".join(f"{text!r} {counted(times, 'time')}" for text, times in sorted(remarks.not_ranked.items()))
        yield f"Read as not ranked: {each}."
    if varied := [spellings for spellings in mentions.varied if items.find(spellings[0]) is not None]:
        yield (
            f"{counted(len(varied), 'item')} had several spellings, such as {listed(varied[0], 3)}, which were merged. "
            "To keep letter case apart, give match_case."
        )
    bare = pc.replace_substring_regex(items.keys, r"[^\pL\pN]", "").dictionary_encode().indices.to_numpy()
    if alike := items.named(np.flatnonzero(np.bincount(bare)[bare] > 1)):
        yield f"{listed(alike)} differ only in punctuation or spaces, and were kept apart as different items."


def doubtful_weights(table: Table, packing: Packing) -> Iterator[str]:
    """Counts of people nearly always include some small ones."""
    reading, totals, lightest = packing.reading, packing.inventory.totals, packing.inventory.lightest
    if reading.weight_kind or totals.fractional or table.declared or reading.user:
        return
    if totals.rankings >= _MANY_ROWS and lightest >= _HEAVY:
        yield (
            f"The weights in {reading.weight!r} are whole, so they are taken to count {totals.weight:,.0f} people. But "
            f"none is below {lightest:,.0f}, as with survey weights. If each row is one person, give "
            "weight_kind='survey' (--weight-kind survey), or tests and intervals will be far too sure."
        )


def look_like_shown_subsets(sample: Block) -> bool:
    """In lists of favourites, the items that come high are listed more often. In shown subsets they are not."""
    lists = sample.take(slice(_JUDGED_ROWS)).ragged()
    lists = lists.take(lists.lengths > 1)
    if not lists.size:
        return False
    heights = 0.5 - (lists.places + lists.tier_sizes / 2) / lists.lengths[lists.rows]
    times, sums = (np.bincount(lists.items, amounts) for amounts in (None, heights))
    seen = times > 0
    between_items = (sums[seen] ** 2 / times[seen]).sum()
    by_chance = heights.var() * (seen.sum() + 3 * np.sqrt(2 * seen.sum()))
    if between_items - by_chance <= 0.05 * (heights**2).sum():
        return False  # no item is clearly higher than another, so there is nothing to judge by
    popularity = np.log(Listings.of(lists).ranked[lists.items])
    popularity -= popularity.mean()
    if popularity.std() < 0.15:
        return True
    return bool(popularity @ heights < 0.3 * np.sqrt((popularity @ popularity) * between_items))


def gaps(packing: Packing, population: Population, assumed: bool) -> Iterator[str]:
    """For rankings that leave items out. `assumed` says that the user has not chosen what that means."""
    if packing.inventory.shortest < len(population.items) and packing.reading.layout not in ("pairs", "best_worst"):
        yield _unranked_meaning(packing.reading, population.lowest_hashes.block, assumed)


def _unranked_meaning(reading: Reading, sample: Block, assumed: bool) -> str:
    if reading.unranked == "unknown":
        return "Some rankings leave items out; with unranked='unknown', those say nothing about their pairs."
    plain = "Some rankings leave items out; with unranked='last', those tie below the ranked ones."
    if not assumed:
        return plain
    if reading.numbers == "scores":
        return (
            "These look like ratings. With unranked='last', the default, whatever someone did not rate counts as "
            "below all that they rated, so segments mostly follow what people chose to rate. To compare only the "
            "items that each person rated, give unranked='unknown' (--unranked unknown)."
        )
    if look_like_shown_subsets(sample):
        return (
            "Each person may have been shown only some of the items: those that come high are not listed more "
            "often. With unranked='last', the default, an item left out counts as below all the ranked ones. "
            "If it was never shown, give unranked='unknown' (--unranked unknown)."
        )
    return plain
