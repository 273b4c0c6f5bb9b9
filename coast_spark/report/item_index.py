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

# These three keep the index to about half a megabyte.
_MAX_ITEMS = 3000  # in the whole index
_ITEMS_PER_GROUP = 100  # the most favoured items that one group adds
_GROUPS_PER_ITEM = 4  # the most groups that one entry names

_MIN_MEMBERS = 5  # who must rank an item, for their group to count as favouring it
_ITEMS_PER_FOLD = 200  # the entries under one title
_TITLE_LABEL_LENGTH = 24  # characters of each label in a fold's title, after the start that they share


def _favoured(profile: ModelProfile, group: SegmentProfile) -> Effects:
    """A group's effects, with no score for an item that few of it rank: that is chance, or one person's list."""
    effects, members = group.effects, group.source.item_counts
    if not members:
        return effects
    is_common = members.at(effects.items)[0] >= _MIN_MEMBERS * profile.fitted.unit
    return replace(effects, scores=effects.scores * is_common)


def _indexed_items(favoured: Iterable[Effects]) -> list[int]:
    """Each group's most favoured item, then each one's second, and so on."""
    best = [effects.items[effects.strongest(1, _ITEMS_PER_GROUP)].tolist() for effects in favoured]
    in_turn = (each[turn] for turn in range(_ITEMS_PER_GROUP) for each in best if turn < len(each))
    return list(dict.fromkeys(in_turn))[:_MAX_ITEMS]


def _top_groups(
    favoured: dict[SegmentProfile, Effects], items: list[int]
) -> dict[int, list[tuple[SegmentProfile, float]]]:
    """For each item, the groups that favour it most, with their metric."""
    found = defaultdict(list)
    wanted = np.array(items)
    for group, effects in favoured.items():
        favours = (effects.scores > 0) & np.isin(effects.items, wanted)
        for item, share in zip(effects.items[favours].tolist(), effects.own[favours].tolist()):
            found[item].append((group, share))
    return {item: sorted(found[item], key=lambda pair: -round(pair[1], 9))[:_GROUPS_PER_ITEM] for item in items}


def _natural_sort_key(label: str) -> str:
    """A key by which 'item 9' is before 'item 10'."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), label)


def _fold_title(first: str, last: str) -> str:
    """A fold's first and last labels, cut short, but not before they differ."""
    length = len(os.path.commonprefix([first, last])) + _TITLE_LABEL_LENGTH

    def cut(label: str) -> str:
        ellipsis = "\u2026" if len(label) > length else ""
        return label[:length].rstrip() + ellipsis

    return f"{cut(first)} \u2013 {cut(last)}"


def item_index(profile: ModelProfile) -> Iterator[Html]:
    """The index's section. A page has one only if there are more groups than its first screen shows."""
    favoured = {
        group: _favoured(profile, group) for group in profile.by_size("group") if group.source.kind != "scatter"
    }
    if len(favoured) <= SHOWN_SEGMENTS or not (items := _indexed_items(favoured.values())):
        return
    charts = SegmentCharts(profile, "group")
    keenest = _top_groups(favoured, items)
    items.sort(key=lambda item: _natural_sort_key(charts.label(item).casefold()))

    def link(group: SegmentProfile, share: float) -> Html:
        amount = charts.amount(share)
        if group.source.kind == "copies":
            amount = f"copies: {amount}"
        return join(tag("a", f"group {group.id}", href=f"#{anchor(group)}"), f" ({amount})")

    def entry(item: int) -> Html:
        links = [join(", " if place > 0 else "", link(*keen)) for place, keen in enumerate(keenest[item])]
        if charts.metric is Metric.LIST_SHARE:
            overall = profile.baseline.ranked[item] / profile.fitted.tree.root.weight
            links.append(join(f"; everyone ({charts.amount(overall)})"))
        return tag("li", tag("b", charts.label(item)), *links)

    folds = []
    for part in slices(len(items), _ITEMS_PER_FOLD):
        title = _fold_title(charts.label(items[part.start]), charts.label(items[part.stop - 1]))
        folds.append(folded(title, tag("ul", *map(entry, items[part]))))
    total = len(profile.fitted.catalogue)
    words = (
        f"The groups that favour an item most, with the {charts.bar_meaning} in brackets. Browse, or search this page."
    )
    if len(items) < total:
        words += f" These are the {len(items):,} of {total:,} items that set a group apart most; "
        words += "for any other, run coast items --item."
    yield tag("div", tag("h2", "Who favours an item"), note(words), *folds, class_="index")
