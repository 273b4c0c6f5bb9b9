"""Notices about an input, once all of it has been read."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from ..count.item_counts import ItemCounts
from ..data.block import Block
from ..data.items import Items, item_keys, positions_in, texts
from ..engine.population import Population
from ..formats.table import Table
from ..runtime.errors import counted, listed, percent, shown
from ..runtime.notices import Notice
from .first_pass import Packing
from .inventory import OTHER_NAMES, Inventory, Mentions
from .spec import InputSpec

_JUDGED_ROWS = 4096

_QUOTED = 6  # tiers of the first ranking, and items of each

_MANY_ROWS = 30  # among which counts of people would include a small one
_HEAVY = 5  # the least weight that is not small

_BUSY_ROWS = 100  # one person with so many rows is doubtful,
_BUSY_SHARE = 0.2  # if they are also this share of all the rows
_LOG_OPTIONS = "The options combine, time, since, until, half_life_days, event, event_weights and keep_top change that."


def how_it_was_read(table: Table, packing: Packing, items: Items) -> Notice:
    first = _first_ranking(packing.inventory, items)
    options = f" {_LOG_OPTIONS}" if packing.spec.layout.is_log else ""
    statement = f"Read {table.name} as {packing.spec.describe()}.{options}"
    return Notice(statement, f"{statement} The first ranking is: {first}")


def abridged(parts: list[str], separator: str, most: int, ending: str | None = None) -> str:
    """The first few parts, joined, and then dots if there are more."""
    text = separator.join(parts[:most])
    return text if len(parts) <= most else text + (ending or f"{separator}...")


def _first_ranking(inventory: Inventory, items: Items) -> str:
    steps = []
    for keys in inventory.first.tiers if inventory.first else []:
        positions = positions_in(texts(keys), items.keys)
        if tier := sorted(positions[positions >= 0].tolist()):
            steps.append(abridged(list(map(str, items.named(tier))), " = ", _QUOTED))
    return abridged(steps, ", then ", _QUOTED, ", ...") or "empty"


def _unmapped(packing: Packing) -> Iterator[str]:
    spec, unmapped = packing.spec, packing.inventory.remarks.unmapped
    attribute = spec.item_map and spec.item_map.roll_up
    for count, which in (
        (unmapped.excluded, "is excluded"),
        (unmapped.valueless, f"has no {attribute!r}"),
        (unmapped.unknown, f"is not in the table of items, and so has no {attribute!r}"),
    ):
        if count:
            yield f"Left out {counted(count, *(['row'] if spec.is_long else ['entry', 'entries']))} whose item {which}."


def left_out_of_lists(packing: Packing) -> Iterator[str]:
    """What is ordinary in a log, in one notice."""
    spec, remarks = packing.spec, packing.inventory.remarks
    left_out, returns, sentences = remarks.left_out, remarks.returns, []
    if left_out.guests:
        sentences.append(
            f"Left out {counted(left_out.guests, 'row')} with no {spec.columns[0]!r}, such as guests have."
        )
    if left_out.unnamed:
        rows, kinds = counted(left_out.unnamed, "row"), listed(sorted(left_out.kinds))
        sentences.append(f"Left out {rows} whose {spec.rules.event!r} is not in event_weights: {kinds}.")
    sentences += _unmapped(packing)
    if returns.rows:
        sentences.append(f"Subtracted {counted(returns.rows, 'row')} with a negative value, such as returns have.")
    if returns.items:
        sentences.append(f"Left out {counted(returns.items, 'total')} of 0 or less, each of one person and item.")
    if returns.people:
        sentences.append(f"That leaves no ranking for {counted(returns.people, 'person', 'people')}.")
    if sentences:
        yield " ".join(sentences)
    if spec.rules.is_by_time and not spec.value_column and (spec.rules.event or spec.rules.half_life_days):
        yield (
            f"With combine={spec.rules.combine!r} and no amount, the time alone orders the items. So event_weights "
            "only chooses the kinds that count, and half_life_days has no effect."
        )
    for name, people in sorted(remarks.changed.items()):
        yield f"{name!r} differs among the rows of {counted(people, 'person', 'people')}; the commonest value stood."


def untidy_rows(packing: Packing, mentions: Mentions, items: Items) -> Iterator[str]:
    remarks, counts = packing.inventory.remarks, packing.inventory.counts
    yield from left_out_of_lists(packing)
    for rankings, what_they_did in (
        (remarks.repeated, f"named an item more than once; {packing.spec.layout.repeat_rule(packing.spec)}"),
        (remarks.skipped, "skipped a place; the later choices moved up."),
        (counts.empty, "ranked no item, which counts as undecided on every pair."),
        (counts.zero_weight, "had a weight of 0, and so no effect."),
    ):
        if rankings:
            yield f"{counted(rankings, 'ranking')} {what_they_did}"
    if remarks.not_ranked:
        each = ", ".join(f"{text!r} {counted(times, 'time')}" for text, times in sorted(remarks.not_ranked.items()))
        yield f"Read as not ranked: {each}."
    if len(signs := remarks.notation.currencies) > 1:
        yield f"The amounts are in {listed(sorted(signs))}, and were taken as they are. Convert them to one currency."
    if varied := mentions.varied:
        differ_in_case = any(len(item_keys(texts(spellings), True).unique()) > 1 for spellings in varied)
        way_out = " To keep letter case apart, give match_case." if differ_in_case else ""
        yield (
            f"{counted(len(varied), 'item')} had several spellings, such as {listed(varied[0], 3)}, which were merged."
            f"{way_out}"
        )
    bare = pc.replace_substring_regex(items.keys, r"[^\pL\pN]", "").dictionary_encode().indices.to_numpy()
    if alike := items.named(np.flatnonzero(np.bincount(bare)[bare] > 1)):
        yield f"{listed(alike)} differ only in punctuation or spaces, and were kept apart as different items."


def doubtful_person(packing: Packing) -> Iterator[Notice]:
    """The notice for one id with many of a log's rows, as guests, a till or a kind of customer would have."""
    spec, inventory = packing.spec, packing.inventory
    rows, person = inventory.busiest
    is_like_a_log = spec.layout.is_log or inventory.remarks.repeated > 0
    if is_like_a_log and rows >= max(_BUSY_ROWS, _BUSY_SHARE * inventory.counts.rows):
        one, share = f"One {spec.columns[0]!r}", f"has {percent(rows / inventory.counts.rows)} of the rows."
        yield Notice(
            f"{one} {share}",
            f"{one}, {shown(person)}, {share} If it stands for guests, give missing=[{shown(person)}]; "
            "if these are not people, name the columns with column.",
        )


def doubtful_weights(table: Table, packing: Packing) -> Iterator[str]:
    """The notice for whole weights that look like a survey's.

    Counts of people nearly always include some small ones.
    """
    spec, totals, lightest = packing.spec, packing.inventory.totals, packing.inventory.lightest
    if spec.weight_kind or totals.fractional or table.declared or spec.user:
        return
    if totals.rankings >= _MANY_ROWS and lightest >= _HEAVY:
        yield (
            f"The weights in {spec.weight!r} are whole, so they are taken to count {totals.weight:,.0f} people. But "
            f"none is below {lightest:,.0f}, as with survey weights. If each row is one person, give "
            "weight_kind='survey' (--weight-kind survey), or tests and intervals will be far too sure."
        )


def look_like_shown_subsets(sample: Block) -> bool:
    """Whether each person seems to have been shown only some items.

    In lists of favourites, the items that come high are listed more often. In shown subsets they are not.
    """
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
    popularity = np.log(ItemCounts.of(lists).ranked[lists.items])
    popularity -= popularity.mean()
    if popularity.std() < 0.15:
        return True
    return bool(popularity @ heights < 0.3 * np.sqrt((popularity @ popularity) * between_items))


def unranked_items(packing: Packing, population: Population, assumed: bool) -> Iterator[str]:
    """The notice for rankings that leave items out. `assumed` says that the user has not chosen what that means."""
    if packing.inventory.shortest < len(population.items) and packing.spec.layout.expects_every_item:
        yield _unranked_meaning(packing.spec, population.sample("lists", representative=False).block, assumed)


def _unranked_meaning(spec: InputSpec, sample: Block, assumed: bool) -> str:
    if spec.unranked == "unknown":
        return "Some rankings leave items out; with unranked='unknown', those say nothing about their pairs."
    plain = "Some rankings leave items out; with unranked='last', those tie below the ranked ones."
    if not assumed or spec.are_amounts:
        return plain
    if spec.numbers == "scores":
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


def unknown_to_model(new_items: list[str], inventory: Inventory) -> Iterator[str]:
    counts = inventory.counts
    shortened = f"left out of {counted(counts.left_out, 'ranking')}"
    if new_items and len(inventory.others) < OTHER_NAMES:
        yield f"The model does not know {listed(new_items)}; {shortened}."
    elif new_items:
        share = percent(counts.entries_left_out / (counts.entries + counts.entries_left_out))
        yield (
            f"The model does not know at least {counted(len(new_items), 'item')}, such as {listed(new_items[:3])}; "
            f"{shortened}. That is {share} of the entries."
        )


def never_ranked(population: Population) -> Iterator[str]:
    if not population.ranked.all():
        yield f"Nobody ranked {listed(population.items.named(np.flatnonzero(population.ranked == 0)))}."
