"""A name for each segment, from what sets it apart: 'pancakes first, omelette last', or 'fans of Alien and Heat'."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from ..data.items import Name
from ..ingest.cells import ORDINALS
from ..model.fitted import Fitted
from ..model.segment import Segment
from ..runtime.errors import counted
from .baseline import Baseline
from .items import Effects, Metric, value_effects

_MAX_LABEL_LENGTH = 40  # characters; a longer label is cut in the middle
_MAX_TWO_LABELS_LENGTH = 44  # characters; if two favourites' labels are longer together, only one is named
_MIN_SHARED_PREFIX = 16  # characters; a prefix of all the labels is dropped if it is this long
_KEPT_SUFFIX = 10  # characters at the end of a label that is cut
# The part of the top score that an item needs to be named instead, if it is first or last in this segment alone.
# A heuristic: 'tea first' reads better than 'milk higher', but may say less.
_MIN_END_SCORE_RATIO = 0.5
# How far above everyone else's its share must be, for a genre or the like to be named. On a long list the slightest
# bias outscores any two items; with less than this, groups of MovieLens were named for a twentieth of their films.
_MIN_VALUE_GAP = 0.08
# For a segment to be called fans of an item, so many of its members must have it, and by this factor more often than
# the others do. Conventions, by which a reader who checks finds the name true.
_MIN_FAN_SHARE = 0.1
_MIN_FAN_LIFT = 1.5
_MIN_WORD_SHARE = 0.05  # of a segment's entries, for a word of their titles to name it
_MIN_WORD_LIFT = 2.0  # over that share among the others
_MIN_PHRASE_SCORE_RATIO = 0.8  # of a word's score, for a phrase that has it to be named instead: 'Total War' for 'War'
_CANDIDATE_VALUES = 5  # how many of an attribute's most favoured values may name a segment
_EXAMPLE_CANDIDATES = 20  # how many of a segment's most favoured items are searched for an example of a value
# After an update, an item stays in a name while it has this part of the top score, and is among so many strongest.
_MIN_KEPT_SCORE_RATIO = 0.4
_KEPT_AMONG = 20
NO_FAVOURITE = "no clear favourite"
SCATTER_NAME = "scattered lists with little in common"


def titled(name: str, of: str, segment_id: object) -> str:
    """A segment's name with its id: 'tea first (leaf 2)'."""
    return f"{name} ({of} {segment_id})"


def _shortened(text: str) -> str:
    start = text[: _MAX_LABEL_LENGTH - len("...") - _KEPT_SUFFIX]
    return f"{start.rstrip()}...{text[-_KEPT_SUFFIX:].lstrip()}"


def _nameable(segment: Segment, effects: Effects) -> Effects:
    """The effects of only the items that a name would be true of."""
    if effects.metric is Metric.WIN_SHARE:
        return effects
    if effects.metric is Metric.WORTH:
        assert segment.item_counts
        is_true = segment.item_counts.at(effects.items)[0] >= _MIN_FAN_SHARE * segment.counts.weight
    else:
        higher, lower = np.maximum(effects.own, effects.others), np.minimum(effects.own, effects.others)
        is_true = (higher >= _MIN_FAN_SHARE) & (higher >= _MIN_FAN_LIFT * lower)
    return replace(effects, scores=effects.scores * is_true)


def _singular(name: str) -> str:
    """An attribute's name as a noun for one of its values: 'genre' for 'genres', and 'sub brand' for 'sub_brand'."""
    return re.sub(r"(?<![suie])s$|(?<=[^i]e)s$", "", re.sub(r"(?<=or)ies$", "y", name.replace("_", " ")))


def items_to_name(fitted: Fitted, of: str, segment: Segment, effects: Effects) -> dict[int, list[int]]:
    """The two most favoured (1) and disfavoured (-1) items, as indexes of the effects.

    After an update, the items of the earlier name keep their places for as long as they stand out, so that the name
    does not change every night.
    """
    effects = _nameable(segment, effects)
    earlier_names = fitted.named_after.get(of, {}).get(segment.id or 0, ())
    earlier = [fitted.catalogue.find(name) for name in earlier_names]

    def leading(sign: int) -> list[int]:
        strongest = effects.strongest(sign, _KEPT_AMONG if earlier else 2)
        strong = {
            int(effects.items[index]): index
            for index in strongest
            if effects.scores[index] / effects.scores[strongest[0]] >= _MIN_KEPT_SCORE_RATIO
        }
        kept = [strong[item] for item in earlier if item in strong]
        return list(dict.fromkeys([*kept, *strongest]))[:2]

    return {sign: leading(sign) for sign in (1, -1)}


class _Namer:
    """Makes the phrases of a name. It knows all the segments' orders, since a name should fit only one."""

    def __init__(self, baseline: Baseline, orders: Sequence[list[Name]]) -> None:
        self.baseline = baseline
        self.fitted = fitted = baseline.fitted
        orders = [order for order in orders if order]
        self.ends = {1: Counter(order[0] for order in orders), -1: Counter(order[-1] for order in orders)}
        labels = list(map(fitted.label, fitted.items.names))
        self.shortenings = Counter(_shortened(label) for label in labels if len(label) > _MAX_LABEL_LENGTH)
        start = os.path.commonprefix(labels).rpartition(" ")[0]
        self.shared_prefix = start + " " if len(start) >= _MIN_SHARED_PREFIX else ""

    def phrases(
        self, of: str, segment: Segment, order: list[Name], effects: Effects, values: Mapping[str, Effects]
    ) -> list[str]:
        """The one or two phrases of a segment's name. `values` has its effects by each attribute of the items."""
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
            by_values = self._by_values(_nameable(segment, effects), values)
            return [by_values or self._by_favourites(segment, effects, named)]
        if not order or not segment.counts.stated_pairs:
            return ["no preference"]
        last = order[-1] if len(order) == len(self.fitted.catalogue) else None
        phrases = [
            self._end_or_effect(effects, named[1], 1, order[0]),
            self._end_or_effect(effects, named[-1], -1, last),
        ]
        return list(filter(None, phrases)) or [f"{self._short_label(order[0])} first"]

    def by_both_favourites(self, of: str, segment: Segment, effects: Effects) -> str | None:
        """A phrase such as 'fans of Alien and Heat', however long, for a segment whose shorter name another has."""
        items = self.fitted.catalogue.named(effects.items[items_to_name(self.fitted, of, segment, effects)[1]])
        return f"{self._verb_phrases[0]} {' and '.join(map(self._short_label, items))}" if items else None

    def tie_breakers(self, orders: Sequence[list[Name]]) -> list[str | None]:
        """A phrase such as 'tea second' for each of several segments with one name, or None if it has none.

        It names the first place in the segment's order that fewest of the others fill alike.
        """
        heads = [list(enumerate(order[: len(ORDINALS)])) for order in orders]
        counts = Counter(placed for head in heads for placed in head)
        rarest = [min(head, key=counts.__getitem__, default=None) for head in heads]
        return [
            f"{self._short_label(placed[1])} {ORDINALS[placed[0]]}" if placed and counts[placed] < len(heads) else None
            for placed in rarest
        ]

    def _short_label(self, item: Name) -> str:
        """An item's label, without a long prefix that all share, and cut in the middle if it stays distinct."""
        text = self.fitted.label(item)
        if self.shared_prefix and text.startswith(self.shared_prefix):
            text = "..." + text[self.shared_prefix.rfind(" ", 0, -1) + 1 :]
        if len(text) > _MAX_LABEL_LENGTH and self.shortenings[_shortened(self.fitted.label(item))] < 2:
            return _shortened(text)
        is_bare_number = isinstance(item, int) and item not in self.fitted.labels
        return f"item {text}" if is_bare_number else text

    def _end_or_effect(self, effects: Effects, strongest: list[int], sign: int, end: Name | None) -> str | None:
        """A phrase such as 'tea first' or 'tea higher'. `end` is the order's first (1) or last (-1) item."""
        if not strongest:
            return None
        if end is not None:
            relative_score = effects.score_at(self.fitted.catalogue.position(end)) / effects.scores[strongest[0]]
            is_only_here = self.ends[sign][end] == 1
            if relative_score >= (_MIN_END_SCORE_RATIO if is_only_here else 1 - 1e-9):
                return f"{self._short_label(end)} {'first' if sign > 0 else 'last'}"
        item = self.fitted.catalogue.names[effects.items[strongest[0]]]
        return f"{self._short_label(item)} {'higher' if sign > 0 else 'lower'}"

    @property
    def _verb_phrases(self) -> tuple[str, str]:
        """The words for favouring and for disfavouring. To have rated an item is not to like it."""
        only_rated = self.fitted.spec.are_ratings and self.fitted.spec.unranked == "last"
        return ("often rate", "seldom rate") if only_rated else ("fans of", "less keen on")

    def _by_values(self, effects: Effects, values: Mapping[str, Effects]) -> str | None:
        """A phrase such as 'fans of the genre Horror, such as Alien', if it outscores the two best items."""
        candidates = [
            (round(its.scores[index], 9), name, its.items[index], its.own[index] >= _MIN_FAN_LIFT * its.others[index])
            for name, its in values.items()
            for index in its.strongest(1, _CANDIDATE_VALUES)
            if its.own[index] - its.others[index] >= _MIN_VALUE_GAP
        ]
        favoured = effects.strongest(1, _EXAMPLE_CANDIDATES)
        if not candidates:
            return None
        score, name, code, leads_clearly = max(candidates)
        if score <= effects.scores[favoured[:2]].sum() * (1 + 1e-6):
            return None
        attribute = self.fitted.item_attributes[name]
        value = attribute.values[code]
        verb = self._verb_phrases[0] if leads_clearly or effects.metric is Metric.WORTH else "lean to"
        phrase = f"{verb} the {_singular(name)} {_shortened(value) if len(value) > _MAX_LABEL_LENGTH else value}"
        examples = self.fitted.catalogue.named(
            item for item in effects.items[favoured] if code in attribute.codes_of(item[None])
        )
        example = min(examples, key=lambda item: len(self.fitted.label(item)) > _MAX_LABEL_LENGTH, default=None)
        return phrase if example is None else f"{phrase}, such as {self._short_label(example)}"

    def _by_title_words(self, segment: Segment) -> str | None:
        """A phrase such as 'fans of "Total War" titles', if many of the segment's entries share a word."""
        words = self.baseline.title_words
        effects = value_effects(self.baseline, segment, words)
        # With no more than one such title each, a tenth of the members would have one.
        entries_each = segment.item_counts.sums[0].sum() / segment.counts.weight if segment.item_counts else 0.0
        is_common = effects.own >= max(_MIN_WORD_SHARE, _MIN_FAN_SHARE / max(entries_each, 1))
        effects = replace(
            effects, scores=effects.scores * (is_common & (effects.own >= _MIN_WORD_LIFT * effects.others))
        )
        if not (strongest := effects.strongest(1, _EXAMPLE_CANDIDATES)):
            return None
        least = _MIN_PHRASE_SCORE_RATIO * effects.scores[strongest[0]]
        best, *others = (words.values[effects.items[index]] for index in strongest if effects.scores[index] >= least)
        phrase = max([best, *(other for other in others if best.lower() in other.lower())], key=len)
        return f'{self._verb_phrases[0]} "{phrase}" titles'

    def _by_favourites(self, segment: Segment, effects: Effects, named: Mapping[int, list[int]]) -> str:
        """A phrase such as 'fans of Alien and Heat'; or else what the titles share, or that nothing stands out."""

        def strongest(sign: int) -> str:
            items = self.fitted.catalogue.named(effects.items[named[sign]])
            labels = list(map(self._short_label, items))
            return " and ".join(labels if sum(map(len, labels)) <= _MAX_TWO_LABELS_LENGTH else labels[:1])

        more, less = self._verb_phrases
        if favoured := strongest(1):
            return f"{more} {favoured}"
        if effects.metric is Metric.WORTH and (best := effects.strongest(1, 1)):  # which few of them were shown
            return f"{self._short_label(self.fitted.catalogue.names[effects.items[best[0]]])} higher"
        if effects.metric is Metric.LIST_SHARE and (by_words := self._by_title_words(segment)):
            return by_words
        return f"{NO_FAVOURITE}, {less} {disfavoured}" if (disfavoured := strongest(-1)) else NO_FAVOURITE


def segment_names(
    baseline: Baseline,
    of: str,
    segments: Sequence[Segment],
    orders: Sequence[list[Name]],
    effects: Sequence[Effects],
    values: Sequence[Mapping[str, Effects]],
) -> list[str]:
    """The names of all the segments of one kind: the user's, or else automatic ones, which no other has.

    Equal ones are told apart by a place or a second favourite, by the leaves' rules, or in the end by their ids.
    """
    fitted = baseline.fitted
    namer = _Namer(baseline, orders)
    phrases = [namer.phrases(of, *each) for each in zip(segments, orders, effects, values)]
    by_name: dict[str, list[int]] = defaultdict(list)
    for index, its_phrases in enumerate(phrases):
        by_name[", ".join(its_phrases)].append(index)
    for namesakes in by_name.values():
        if len(namesakes) == 1 or phrases[namesakes[0]][0].startswith((SCATTER_NAME, NO_FAVOURITE)):
            continue
        for index, place in zip(namesakes, namer.tie_breakers([orders[index] for index in namesakes])):
            if effects[index].metric is not Metric.WIN_SHARE:  # few members have a median's first item first
                if both := namer.by_both_favourites(of, segments[index], effects[index]):
                    phrases[index] = [both]
            elif place:
                phrases[index] = [phrases[index][0], place]
        are_distinct = len({tuple(phrases[index]) for index in namesakes}) == len(namesakes)
        if fitted.by_attributes and of == "leaf" and not are_distinct:
            for index in namesakes:
                phrases[index] = [phrases[index][0], fitted.rule(segments[index].rule)]
    given = fitted.names.get(of, {})
    ids = [segment.id or 0 for segment in segments]
    automatic = {key: ", ".join(its_phrases) for key, its_phrases in zip(ids, phrases) if key not in given}
    counts = Counter([*automatic.values(), *(given[key] for key in ids if key in given)])
    for key, name in automatic.items():
        if counts[name] > 1:
            automatic[key] = next(each for each in (name + f" #{key}" * n for n in count(1)) if each not in counts)
    return [given[key] if key in given else automatic[key] for key in ids]
