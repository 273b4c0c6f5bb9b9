"""What every view of a model opens with: the finding, the overall consensus, and the segments by items."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..analysis.item_stats import Describer
from ..analysis.leanings import Leanings, leanings_of, measure_for
from ..analysis.names import segment_names, titled
from ..groups.mixture_search import ONE_CHOICE
from ..model.fitted import Firmness, Fitted
from ..model.segment import Segment, everyone, segments_of
from ..rankings.items import Name
from ..runtime.errors import counted, percent

SHOWN_SEGMENTS = 8
_ITEMS, _CHARTED, _SENTENCE_LENGTH = 12, 3, 110
_LEAST_SCALE = {"wins": 0.1, "listed": 0.7, "worth": 0.5}  # so that trifling leans stay pale
_CELL_MEANINGS = {
    "wins": "A number is the item's place in that consensus, if it has one.",
    "listed": "A number is the percentage who list the item.",
    "worth": "A number is the item's chance, in percent, of beating a typical item.",
}
_MEASURES = {"wins": "average place", "listed": "share who list it", "worth": "chance of beating a typical item"}


@dataclass(frozen=True, eq=False)
class Portrait:
    """A segment, ready to be shown."""

    of: str
    id: int
    name: str
    segment: Segment
    order: list[Name]  # its consensus, as far as it has support
    leanings: Leanings
    rule: str | None  # of a leaf
    firmness: Firmness | None

    @property
    def title(self) -> str:
        return titled(self.name, self.of, self.id)


@dataclass(frozen=True)
class Mark:
    """One segment on one item."""

    text: str
    tint: float  # from -1, far below everyone else, to 1


@dataclass(frozen=True)
class Bar:
    item: str
    length: float  # from -1 to 1
    own: str
    others: str


def headline(fitted: Fitted) -> str:
    rankings, items = counted(fitted.tree.root.weight, "ranking"), counted(len(fitted.catalogue), "item")
    if fitted.account.n_people is not None:
        people = counted(fitted.account.n_people, "person", "people")
        return f"{'weighted rankings' if fitted.reading.weight else rankings} of {items} by {people}"
    if fitted.unit != 1:  # the sum of survey weights is no count of anything that was read
        rows = fitted.account.rows_used
        is_long = fitted.reading.layout == "long"
        rankings = f"weighted rankings in {rows:,} rows" if is_long else counted(rows, "weighted ranking")
    return f"{rankings} of {items}"


def in_a_row(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _whole_percent(share: float) -> str:
    return "<1" if 0 < share < 0.005 else f"{100 * share:.0f}"


class Digest:
    def __init__(self, fitted: Fitted, of: str | None = None) -> None:
        """Of the segments that lead, unless `of` says which."""
        self.fitted, self.of, self.describer = fitted, of or fitted.leading, Describer(fitted)

    @cached_property
    def portraits(self) -> list[Portrait]:
        """The largest first."""
        fitted, names, portraits = self.fitted, segment_names(self.describer, self.of), []
        for index, (key, segment) in enumerate(zip(names, segments_of(fitted, self.of))):
            order, leanings = self.describer.supported_order(segment), leanings_of(self.describer, segment)
            rule = fitted.rule(segment.rule) if segment.rule else None
            firmness = fitted.firmness[self.of][index] if self.of in fitted.firmness else None
            portraits.append(Portrait(self.of, key, names[key], segment, order, leanings, rule, firmness))
        return sorted(portraits, key=lambda portrait: -round(portrait.segment.share, 9))

    @property
    def measure(self) -> str:
        return measure_for(self.describer, self.portraits[0].segment)

    @property
    def cell_meaning(self) -> str:
        return _CELL_MEANINGS[self.measure]

    @property
    def bar_meaning(self) -> str:
        is_partial = self.measure == "wins" and self.fitted.reading.unranked == "unknown"
        return "share of its pairs won" if is_partial else _MEASURES[self.measure]

    @cached_property
    def consensus(self) -> list[Name]:
        """Everyone's, as far as it has support."""
        if len(self.portraits) == 1:
            return self.portraits[0].order
        return self.describer.supported_order(everyone(self.fitted, with_order=True))

    # The finding

    def _one_segment(self) -> list[str]:
        fitted, counts = self.fitted, self.portraits[0].segment.counts
        reason = (fitted.groups.reason if fitted.groups and self.of == "group" else fitted.size_reason) or ""
        if fitted.by_attributes and reason:
            first = f"No attribute divides the {headline(fitted)} better than chance would."
        elif "one taste" in reason and ONE_CHOICE not in reason:
            first = f"The {headline(fitted)} look like one taste."
        else:
            first = f"The {headline(fitted)} are taken together, as one segment."
        if not counts.stated_pairs or (order := self.portraits[0].segment.order) is None:
            return [first, "None of them puts two items in order."]
        agreement = 1 - counts.reversed_pairs(counts.distortion(order)) / counts.stated_pairs
        return [first, f"The consensus agrees with {percent(agreement)} of the pairs that people put in order."]

    def finding(self) -> list[str]:
        """Two sentences."""
        fitted, count = self.fitted, len(self.portraits)
        if count == 1:
            return self._one_segment()
        kinds = "groups of like taste" if self.of == "group" else "kinds of rankers"
        if fitted.by_attributes and self.of == "leaf":
            asked = (fitted.tree.questions[cell][0] for cell in fitted.tree.cells if cell in fitted.tree.questions)
            names = [fitted.reading.attributes[attribute].name for attribute in dict.fromkeys(asked)]
            kinds = f"segments, by {in_a_row(names)}"
        largest, second = (
            f'"{portrait.name}" ({portrait.of} {portrait.id}) with {percent(portrait.segment.share)}'
            for portrait in self.portraits[:2]
        )
        sizes = f"{largest}, then {second}" if len(largest + second) <= _SENTENCE_LENGTH else largest
        return [f"The {headline(fitted)} fall into {count} {kinds}.", f"The largest is {sizes}."]

    def caveats(self) -> list[str]:
        """What a reader of the finding must know."""
        fitted, lines = self.fitted, [self.fitted.warning_of_chance()]
        if fitted.reading.numbers == "scores" and self.measure == "listed":
            lines.append("An item that someone rated, however low, counts above those that they did not rate.")
        return list(filter(None, lines))

    # The segments by items

    @cached_property
    def items(self) -> list[int]:
        """Positions in the catalogue: all of a few items; else the overall best, and each segment's most telling."""
        catalogue, shown = self.fitted.catalogue, self.portraits[:SHOWN_SEGMENTS]
        overall = [catalogue.position(name) for name in self.consensus]
        if len(catalogue) <= _ITEMS:
            return overall
        favoured = [portrait.leanings.items[portrait.leanings.strongest(1, _ITEMS)].tolist() for portrait in shown]
        in_turn = [each[turn] for turn in range(_ITEMS) for each in favoured if turn < len(each)]
        chosen = list(dict.fromkeys([*overall[:2], *in_turn, *overall]))[:_ITEMS]
        if self.measure == "wins":
            return [position for position in overall if position in chosen]
        # Each item stands with the segment that favours it most, which gives the picture a diagonal.
        keenest = {item: int(np.argmax([self._lean(portrait, item) for portrait in shown])) for item in chosen}
        return sorted(chosen, key=lambda item: -1 if item in overall[:2] else keenest[item])

    @staticmethod
    def _lean(portrait: Portrait, position: int) -> float:
        slot = portrait.leanings.index(position)
        return 0.0 if slot is None else float(portrait.leanings.leans[slot])

    @cached_property
    def _scale(self) -> float:
        leans = [abs(self._lean(portrait, item)) for portrait in self.portraits[:SHOWN_SEGMENTS] for item in self.items]
        return max([_LEAST_SCALE[self.measure], *leans])

    def _cell_text(self, order: list[Name], leanings: Leanings, position: int) -> str:
        if self.measure == "wins":
            name = self.fitted.catalogue.names[position]
            return str(order.index(name) + 1) if name in order else ""
        return _whole_percent(float(leanings.own[position]))

    def mark(self, portrait: Portrait, position: int) -> Mark:
        tint = float(np.clip(self._lean(portrait, position) / self._scale, -1, 1))
        return Mark(self._cell_text(portrait.order, portrait.leanings, position), tint)

    def overall_text(self, position: int) -> str:
        """The cell of everyone."""
        if self.measure == "wins":
            return self._cell_text(self.consensus, self.portraits[0].leanings, position)
        share = sum(portrait.segment.share * portrait.leanings.own[position] for portrait in self.portraits)
        return _whole_percent(share)

    def label(self, position: int) -> str:
        return self.fitted.label(self.fitted.catalogue.names[position])

    # One segment's chart

    def amount(self, share: float) -> str:
        if self.bar_meaning != _MEASURES["wins"]:
            return percent(share)
        return f"{len(self.fitted.items) - share * (len(self.fitted.items) - 1):.1f}"

    def bars(self, portrait: Portrait) -> list[Bar]:
        """The items that it favours most, and then those that it shuns most."""
        leanings = portrait.leanings
        chosen = [*leanings.strongest(1, _CHARTED), *reversed(leanings.strongest(-1, _CHARTED - 1))]
        return [
            Bar(
                self.label(leanings.items[slot]),
                float(np.clip(leanings.leans[slot] / self._scale, -1, 1)),
                self.amount(leanings.own[slot]),
                self.amount(leanings.others[slot]),
            )
            for slot in chosen
        ]
