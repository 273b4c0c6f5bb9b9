"""A name for each segment, from what sets it apart: 'pancakes first, omelette last', or 'fans of Alien and Heat'."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Iterable

from ..model.segment import Segment, segments_of
from ..rankings.items import Name
from ..rankings.wording import ORDINALS
from .item_stats import Describer
from .leanings import Leanings, leanings_of, measure_for

_ITEM_LENGTH, _TWO_ITEMS_LENGTH, _SHARED_LENGTH = 40, 44, 16  # characters
_NEARLY_AS_TELLING = 0.5  # an end that no other segment has reads better than a stronger lean in the middle


def _shortened(text: str) -> str:
    return f"{text[: _ITEM_LENGTH - 13].rstrip()}...{text[-10:].lstrip()}"


class _Namer:
    def __init__(self, describer: Describer, segments: Iterable[Segment]) -> None:
        self.describer, self.fitted = describer, describer.fitted
        orders = list(filter(None, map(describer.supported_order, segments)))
        self.ends = {1: Counter(order[0] for order in orders), -1: Counter(order[-1] for order in orders)}
        labels = list(map(self.fitted.label, self.fitted.items.names))
        self.shortenings = Counter(_shortened(label) for label in labels if len(label) > _ITEM_LENGTH)
        start = os.path.commonprefix(labels).rpartition(" ")[0]
        self.shared_start = start + " " if len(start) >= _SHARED_LENGTH else ""

    def words(self, item: Name) -> str:
        """Without a long start that all the items have, and cut in the middle if that confuses it with no other."""
        text = self.fitted.label(item)
        if self.shared_start and text.startswith(self.shared_start):
            text = "..." + text[self.shared_start.rfind(" ", 0, -1) + 1 :]
        if len(text) > _ITEM_LENGTH and self.shortenings[_shortened(self.fitted.label(item))] < 2:
            return _shortened(text)
        return f"item {text}" if isinstance(item, int) and item not in self.fitted.labels else text

    def _end_or_lean(self, leanings: Leanings, sign: int, end: Name | None) -> str | None:
        """Such as 'tea first', or 'tea higher'."""
        if not (strongest := leanings.strongest(sign, 1)):
            return None
        at_end = None if end is None else leanings.index(self.fitted.catalogue.position(end))
        merit = 0.0 if at_end is None else leanings.merits[at_end] / leanings.merits[strongest[0]]
        if end is not None and merit >= (_NEARLY_AS_TELLING if self.ends[sign][end] == 1 else 1 - 1e-9):
            return f"{self.words(end)} {'first' if sign > 0 else 'last'}"
        item = self.fitted.catalogue.names[leanings.items[strongest[0]]]
        return f"{self.words(item)} {'higher' if sign > 0 else 'lower'}"

    def _by_order(self, segment: Segment, leanings: Leanings) -> list[str]:
        order = self.describer.supported_order(segment)
        if not order or not segment.counts.stated_pairs:
            return ["no preference"]
        last = order[-1] if len(order) == len(self.fitted.catalogue) else None
        parts = [self._end_or_lean(leanings, 1, order[0]), self._end_or_lean(leanings, -1, last)]
        return list(filter(None, parts)) or [f"{self.words(order[0])} first"]

    def _by_favourites(self, leanings: Leanings) -> list[str]:
        def telling(sign: int) -> str:
            items = list(map(self.words, self.fitted.catalogue.named(leanings.items[leanings.strongest(sign, 2)])))
            return " and ".join(items if sum(map(len, items)) <= _TWO_ITEMS_LENGTH else items[:1])

        # Having rated an item is not liking it.
        only_rated = self.fitted.reading.numbers == "scores" and self.fitted.reading.unranked == "last"
        keen, cool = ("often rate", "seldom rate") if only_rated else ("fans of", "less keen on")
        if favoured := telling(1):
            return [f"{keen} {favoured}"]
        return [f"{cool} {shunned}" if (shunned := telling(-1)) else "much like everyone"]

    def parts(self, segment: Segment) -> list[str]:
        if segment.is_everyone:
            return ["everyone"]
        leanings = leanings_of(self.describer, segment)
        by_order = measure_for(self.describer, segment) == "wins"
        return self._by_order(segment, leanings) if by_order else self._by_favourites(leanings)

    def own_places(self, namesakes: list[Segment]) -> list[str | None]:
        """For each, the first place of its order that fewest of the others fill alike: 'tea second'."""
        orders = [self.describer.supported_order(segment)[: len(ORDINALS)] for segment in namesakes]
        fillers = Counter(filled for order in orders for filled in enumerate(order))
        rarest = [min(enumerate(order), key=fillers.__getitem__, default=None) for order in orders]
        return [
            f"{self.words(own[1])} {ORDINALS[own[0]]}" if own and fillers[own] < len(orders) else None for own in rarest
        ]


def segment_names(describer: Describer, of: str) -> dict[int, str]:
    """By id, in the order of the segments. A name that the user gave comes before the automatic one."""
    fitted = describer.fitted
    segments = {segment.id or 0: segment for segment in segments_of(fitted, of)}
    namer = _Namer(describer, segments.values())
    parts = {key: namer.parts(segment) for key, segment in segments.items()}
    sharing: dict[str, list[int]] = defaultdict(list)
    for key in segments:
        sharing[", ".join(parts[key])].append(key)
    for keys in (keys for keys in sharing.values() if len(keys) > 1):
        for key, place in zip(keys, namer.own_places([segments[key] for key in keys])):
            parts[key] = [parts[key][0], place] if place else parts[key]
        if fitted.by_attributes and of == "leaf" and len({tuple(parts[key]) for key in keys}) < len(keys):
            parts |= {key: [parts[key][0], fitted.rule(segments[key].rule)] for key in keys}
    return {key: fitted.names.get(of, {}).get(key, ", ".join(parts[key])) for key in segments}


def titled(name: str, of: str, key: object) -> str:
    return f"{name} ({of} {key})"
