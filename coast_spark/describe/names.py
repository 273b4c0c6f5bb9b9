"""A name for each segment, from what sets it apart: 'pancakes first, omelette last', or 'fans of Alien and Heat'."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from ..data.items import Name
from ..ingest.cells import ORDINALS
from ..model.fitted import Fitted
from ..model.segment import Segment
from ..runtime.errors import counted
from .items import Effects, Metric

_ITEM_LENGTH, _TWO_ITEMS_LENGTH, _SHARED_LENGTH = 40, 44, 16  # characters
# The part of the top score that an item needs to be named instead, if it is first or last in this segment alone.
# A heuristic: 'tea first' reads better than 'milk higher', but may say less.
_MIN_END_SCORE = 0.5
# How far above everyone else's its share must be, for a genre or the like to be named. On a long list the slightest
# lean outscores any two items; with less than this, groups of MovieLens were named for a twentieth of their films.
_MIN_VALUE_GAP = 0.08
_EXAMPLES = 20  # of a segment's most favoured items, among which one with that value is sought
_MIN_KEPT_SCORE = 0.4  # the same, for an item of the name that a segment had before an update
_KEPT_AMONG = 20  # of the strongest items
SCATTER_NAME = "scattered lists with little in common"


def titled(name: str, of: str, segment_id: object) -> str:
    return f"{name} ({of} {segment_id})"


def _shortened(text: str) -> str:
    return f"{text[: _ITEM_LENGTH - 13].rstrip()}...{text[-10:].lstrip()}"


def items_to_name(fitted: Fitted, of: str, segment: Segment, effects: Effects) -> dict[int, list[int]]:
    """The two most favoured (1) and disfavoured (-1), as indexes of the effects. After an update, the items of the
    earlier name keep their places for as long as they stand out, so that the name does not change every night."""
    earlier = [fitted.catalogue.find(name) for name in fitted.named_after.get(of, {}).get(segment.id or 0, ())]

    def leading(sign: int) -> list[int]:
        strongest = effects.strongest(sign, _KEPT_AMONG if earlier else 2)
        strong = {
            int(effects.items[index]): index
            for index in strongest
            if effects.scores[index] / effects.scores[strongest[0]] >= _MIN_KEPT_SCORE
        }
        return list(dict.fromkeys([*(strong[item] for item in earlier if item in strong), *strongest]))[:2]

    return {sign: leading(sign) for sign in (1, -1)}


class _Namer:
    """Makes the phrases of a name. It knows all the segments' orders, since a name should fit only one."""

    def __init__(self, fitted: Fitted, orders: Sequence[list[Name]]) -> None:
        self.fitted = fitted
        orders = [order for order in orders if order]
        self.ends = {1: Counter(order[0] for order in orders), -1: Counter(order[-1] for order in orders)}
        labels = list(map(fitted.label, fitted.items.names))
        self.shortenings = Counter(_shortened(label) for label in labels if len(label) > _ITEM_LENGTH)
        start = os.path.commonprefix(labels).rpartition(" ")[0]
        self.shared_start = start + " " if len(start) >= _SHARED_LENGTH else ""

    def phrases(
        self, of: str, segment: Segment, order: list[Name], effects: Effects, values: Mapping[str, Effects]
    ) -> list[str]:
        """`values` has its effects by each attribute of the items."""
        if segment.is_everyone:
            return ["everyone"]
        if segment.kind == "scatter":
            return [SCATTER_NAME]
        if segment.kind == "copies":
            if len(segment.parts) > 1 or not order:
                return [f"copies of {counted(len(segment.parts), 'list')}"]
            return [f"copies of one list, led by {self._short_label(order[0])}"]
        named = items_to_name(self.fitted, of, segment, effects)
        if effects.metric is not Metric.WIN_SHARE:
            return [self._by_values(effects, values) or self._by_favourites(effects, named)]
        if not order or not segment.counts.stated_pairs:
            return ["no preference"]
        last = order[-1] if len(order) == len(self.fitted.catalogue) else None
        phrases = [
            self._end_or_effect(effects, named[1], 1, order[0]),
            self._end_or_effect(effects, named[-1], -1, last),
        ]
        return list(filter(None, phrases)) or [f"{self._short_label(order[0])} first"]

    def tie_breakers(self, orders: Sequence[list[Name]]) -> list[str | None]:
        """For segments with one name: the first place of each order that fewest others fill alike, as 'tea second'."""
        heads = [list(enumerate(order[: len(ORDINALS)])) for order in orders]
        counts = Counter(placed for head in heads for placed in head)
        rarest = [min(head, key=counts.__getitem__, default=None) for head in heads]
        return [
            f"{self._short_label(placed[1])} {ORDINALS[placed[0]]}" if placed and counts[placed] < len(heads) else None
            for placed in rarest
        ]

    def _short_label(self, item: Name) -> str:
        """Without a long start that all the items have, and cut in the middle if that confuses it with no other."""
        text = self.fitted.label(item)
        if self.shared_start and text.startswith(self.shared_start):
            text = "..." + text[self.shared_start.rfind(" ", 0, -1) + 1 :]
        if len(text) > _ITEM_LENGTH and self.shortenings[_shortened(self.fitted.label(item))] < 2:
            return _shortened(text)
        return f"item {text}" if isinstance(item, int) and item not in self.fitted.labels else text

    def _end_or_effect(self, effects: Effects, strongest: list[int], sign: int, end: Name | None) -> str | None:
        """Such as 'tea first', or 'tea higher'. `end` is the first (1) or the last (-1) item of the order."""
        if not strongest:
            return None
        if end is not None:
            relative_score = effects.score_at(self.fitted.catalogue.position(end)) / effects.scores[strongest[0]]
            if relative_score >= (_MIN_END_SCORE if self.ends[sign][end] == 1 else 1 - 1e-9):
                return f"{self._short_label(end)} {'first' if sign > 0 else 'last'}"
        item = self.fitted.catalogue.names[effects.items[strongest[0]]]
        return f"{self._short_label(item)} {'higher' if sign > 0 else 'lower'}"

    @property
    def _verbs(self) -> tuple[str, str]:
        """Having rated an item is not liking it."""
        only_rated = self.fitted.spec.are_ratings and self.fitted.spec.unranked == "last"
        return ("often rate", "seldom rate") if only_rated else ("fans of", "less keen on")

    def _by_values(self, effects: Effects, values: Mapping[str, Effects]) -> str | None:
        """Such as 'fans of Horror, such as Alien', if that value scores more than the two best items together."""
        candidates = [
            (round(its.scores[index], 9), name, its.items[index])
            for name, its in values.items()
            for index in its.strongest(1, 5)
            if its.own[index] - its.others[index] >= _MIN_VALUE_GAP
        ]
        favoured = effects.strongest(1, _EXAMPLES)
        if not candidates or max(candidates)[0] <= effects.scores[favoured[:2]].sum() * (1 + 1e-6):
            return None
        _, name, code = max(candidates)
        attribute = self.fitted.item_attributes[name]
        label = attribute.label(code)
        phrase = f"{self._verbs[0]} {_shortened(label) if len(label) > _ITEM_LENGTH else label}"
        examples = self.fitted.catalogue.named(
            item for item in effects.items[favoured] if code in attribute.codes_of(item[None])
        )
        example = min(examples, key=lambda item: len(self.fitted.label(item)) > _ITEM_LENGTH, default=None)
        return phrase if example is None else f"{phrase}, such as {self._short_label(example)}"

    def _by_favourites(self, effects: Effects, named: Mapping[int, list[int]]) -> str:
        def strongest(sign: int) -> str:
            items = self.fitted.catalogue.named(effects.items[named[sign]])
            labels = list(map(self._short_label, items))
            return " and ".join(labels if sum(map(len, labels)) <= _TWO_ITEMS_LENGTH else labels[:1])

        more, less = self._verbs
        if favoured := strongest(1):
            return f"{more} {favoured}"
        return f"{less} {disfavoured}" if (disfavoured := strongest(-1)) else "much like everyone"


def automatic_names(
    fitted: Fitted,
    of: str,
    segments: Sequence[Segment],
    orders: Sequence[list[Name]],
    effects: Sequence[Effects],
    values: Sequence[Mapping[str, Effects]],
) -> list[str]:
    """For all the segments of one kind. Equal names are told apart by a place, or else by the leaves' rules."""
    namer = _Namer(fitted, orders)
    phrases = [namer.phrases(of, *each) for each in zip(segments, orders, effects, values)]
    by_name: dict[str, list[int]] = defaultdict(list)
    for index, its_phrases in enumerate(phrases):
        by_name[", ".join(its_phrases)].append(index)
    for namesakes in by_name.values():
        if len(namesakes) == 1 or segments[namesakes[0]].kind == "scatter":
            continue
        for index, place in zip(namesakes, namer.tie_breakers([orders[index] for index in namesakes])):
            if place:
                phrases[index] = [phrases[index][0], place]
        are_distinct = len({tuple(phrases[index]) for index in namesakes}) == len(namesakes)
        if fitted.by_attributes and of == "leaf" and not are_distinct:
            for index in namesakes:
                phrases[index] = [phrases[index][0], fitted.rule(segments[index].rule)]
    return [", ".join(its_phrases) for its_phrases in phrases]
