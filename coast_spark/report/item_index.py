"""The report's index from items to the groups that favour them. It needs no script: a browser can search it."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..describe.items import Effects, Metric
from ..describe.profile import ModelProfile, SegmentProfile
from ..runtime.arrays import slices
from .cards import anchor
from .charts import SHOWN_SEGMENTS, SegmentCharts
from .markup import Html, folded, join, note, tag

# These keep the index to about half a megabyte.
_MOST_ITEMS, _ITEMS_A_GROUP, _GROUPS_AN_ITEM = 3000, 100, 4
_FEWEST_MEMBERS = 5
_ITEMS_A_FOLD, _GUIDE_LENGTH = 200, 24


def _favoured(profile: ModelProfile, group: SegmentProfile) -> Effects:
    """With no score for an item that only a few of it rank: that is chance, or one person's list."""
    effects, members = group.effects, group.source.item_counts
    is_common = members.at(effects.items)[0] >= _FEWEST_MEMBERS * profile.fitted.unit if members else True
    return replace(effects, scores=effects.scores * is_common)


def _indexed_items(favoured: Iterable[Effects]) -> list[int]:
    """Each group's most favoured item, then each one's second, and so on."""
    best = [effects.items[effects.strongest(1, _ITEMS_A_GROUP)].tolist() for effects in favoured]
    in_turn = (each[turn] for turn in range(_ITEMS_A_GROUP) for each in best if turn < len(each))
    return list(dict.fromkeys(in_turn))[:_MOST_ITEMS]


def _keenest(
    favoured: dict[SegmentProfile, Effects], items: list[int]
) -> dict[int, list[tuple[SegmentProfile, float]]]:
    """For each item, the groups that favour it most, with their metric."""
    found, wanted = defaultdict(list), np.array(items)
    for group, effects in favoured.items():
        favours = (effects.scores > 0) & np.isin(effects.items, wanted)
        for item, share in zip(effects.items[favours].tolist(), effects.own[favours].tolist()):
            found[item].append((group, share))
    return {item: sorted(found[item], key=lambda pair: -round(pair[1], 9))[:_GROUPS_AN_ITEM] for item in items}


def _in_natural_order(label: str) -> str:
    """A key by which 'item 9' is before 'item 10'."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), label)


def _guide_words(first: str, last: str) -> str:
    """A fold's first and last labels, cut short, but not before they differ."""
    length = len(os.path.commonprefix([first, last])) + _GUIDE_LENGTH
    return " \u2013 ".join(label[:length].rstrip() + "\u2026" * (len(label) > length) for label in (first, last))


def item_index(profile: ModelProfile) -> Iterator[Html]:
    """Where there are more groups than the first screen shows."""
    favoured = {
        group: _favoured(profile, group) for group in profile.by_size("group") if group.source.kind != "scatter"
    }
    if len(favoured) <= SHOWN_SEGMENTS or not (items := _indexed_items(favoured.values())):
        return
    charts, keenest = SegmentCharts(profile, "group"), _keenest(favoured, items)
    items.sort(key=lambda item: _in_natural_order(charts.label(item).casefold()))

    def link(group: SegmentProfile, share: float) -> Html:
        amount = "copies: " * (group.source.kind == "copies") + charts.amount(share)
        return join(tag("a", f"group {group.id}", href=f"#{anchor(group)}"), f" ({amount})")

    def entry(item: int) -> Html:
        links = [join(", " * bool(place), link(*keen)) for place, keen in enumerate(keenest[item])]
        if charts.metric is Metric.LIST_SHARE:
            overall = profile.baseline.ranked[item] / profile.fitted.tree.root.weight
            links.append(join(f"; everyone ({charts.amount(overall)})"))
        return tag("li", tag("b", charts.label(item)), *links)

    folds = []
    for part in slices(len(items), _ITEMS_A_FOLD):
        title = _guide_words(charts.label(items[part.start]), charts.label(items[part.stop - 1]))
        folds.append(folded(title, tag("ul", *map(entry, items[part]))))
    total = len(profile.fitted.catalogue)
    words = (
        f"The groups that favour an item most, with the {charts.bar_meaning} in brackets. Browse, or search this page."
    )
    if len(items) < total:
        words += f" These are the {len(items):,} of {total:,} items that set a group apart most; "
        words += "for any other, run coast items --item."
    yield tag("div", tag("h2", "Who favours an item"), note(words), *folds, class_="index")
