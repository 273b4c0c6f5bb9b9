"""A name for each segment, from what sets it apart: 'pancakes first, omelette last', or 'fans of Alien and Heat'."""

from __future__ import annotations

from collections import defaultdict

from ..model.fitted import Fitted
from ..model.segment import Segment, segments_of
from ..rankings.items import Name
from .item_stats import Describer
from .leanings import Leanings, leanings_of, measure_for

_ITEM_LENGTH, _TWO_ITEMS_LENGTH = 40, 44  # characters
_NEARLY_AS_TELLING = 0.5  # an end of the order reads better than a stronger lean in its middle


def item_words(fitted: Fitted, item: Name) -> str:
    """Short enough for a name. It is cut in the middle, since long names often differ at either end."""
    text = fitted.label(item)
    if len(text) > _ITEM_LENGTH:
        return f"{text[: _ITEM_LENGTH - 13].rstrip()}...{text[-10:].lstrip()}"
    return f"item {text}" if isinstance(item, int) and item not in fitted.labels else text


def _end_or_lean(fitted: Fitted, leanings: Leanings, sign: int, end: Name | None) -> str | None:
    """Such as 'tea first', or 'tea higher'."""
    if not (strongest := leanings.strongest(sign, 1)):
        return None
    at_end = None if end is None else leanings.index(fitted.catalogue.position(end))
    merit = 0.0 if at_end is None else leanings.merits[at_end] / leanings.merits[strongest[0]]
    if end is not None and merit >= _NEARLY_AS_TELLING:
        return f"{item_words(fitted, end)} {'first' if sign > 0 else 'last'}"
    item = fitted.catalogue.names[leanings.items[strongest[0]]]
    return f"{item_words(fitted, item)} {'higher' if sign > 0 else 'lower'}"


def _by_order(describer: Describer, segment: Segment, leanings: Leanings) -> str:
    fitted, order = describer.fitted, describer.supported_order(segment)
    if not order or not segment.counts.stated_pairs:
        return "no preference"
    last = order[-1] if len(order) == len(fitted.catalogue) > 2 else None
    parts = [_end_or_lean(fitted, leanings, 1, order[0]), _end_or_lean(fitted, leanings, -1, last)]
    return ", ".join(filter(None, parts)) or f"{item_words(fitted, order[0])} first"


def _by_favourites(describer: Describer, segment: Segment, leanings: Leanings) -> str:
    fitted = describer.fitted

    def telling(sign: int) -> str:
        items = [item_words(fitted, fitted.catalogue.names[leanings.items[at]]) for at in leanings.strongest(sign, 2)]
        return " and ".join(items if sum(map(len, items)) <= _TWO_ITEMS_LENGTH else items[:1])

    if favoured := telling(1):
        return f"fans of {favoured}"
    return f"less keen on {shunned}" if (shunned := telling(-1)) else "much like everyone"


def _automatic(describer: Describer, segment: Segment) -> str:
    if segment.is_everyone:
        return "everyone"
    describe = _by_order if measure_for(describer, segment) == "wins" else _by_favourites
    return describe(describer, segment, leanings_of(describer, segment))


def _against_namesakes(describer: Describer, namesakes: list[Segment]) -> list[str]:
    """For each, the first two neighbours of its order that most of the others have the other way round."""
    fitted, orders = describer.fitted, [describer.supported_order(segment) for segment in namesakes]
    places = [{item: at for at, item in enumerate(order)} for order in orders]

    def reversals(pair: tuple[Name, Name]) -> int:
        return sum(place.get(pair[1], len(place)) < place.get(pair[0], len(place)) for place in places)

    pairs = [max(zip(order[:20], order[1:]), key=reversals, default=None) for order in orders]
    return [
        f", {item_words(fitted, pair[0])} over {item_words(fitted, pair[1])}" if pair and reversals(pair) else ""
        for pair in pairs
    ]


def segment_names(describer: Describer, of: str) -> dict[int, str]:
    """By id, in the order of the segments. A name that the user gave comes before the automatic one."""
    fitted = describer.fitted
    segments = {segment.id or 0: segment for segment in segments_of(fitted, of)}
    names = {key: _automatic(describer, segment) for key, segment in segments.items()}
    sharing: dict[str, list[int]] = defaultdict(list)
    for key, name in names.items():
        sharing[name].append(key)
    for keys in sharing.values():
        if len(keys) > 1:
            for key, ending in zip(keys, _against_namesakes(describer, [segments[key] for key in keys])):
                names[key] += ending
    return {key: fitted.names.get(of, {}).get(key, name) for key, name in names.items()}


def titled(name: str, of: str, key: object) -> str:
    return f"{name} ({of} {key})"
