"""The numbers and labels of the charts that are drawn twice: as HTML in `sections`, and with matplotlib in `plots`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..data.items import Name
from ..describe.items import Effects, Metric
from ..describe.profile import ModelProfile, SegmentProfile
from ..model.fitted import Fitted
from ..runtime.errors import percent
from ..runtime.results import ComparisonSummary, ItemShift, Of, Record
from .markup import N_COLOURS, colours
from .text import labeller

SHOWN_SEGMENTS = 8  # in one heatmap, and in the cards that are not folded away
MAX_SEGMENTS = 6 * SHOWN_SEGMENTS  # in all the heatmaps and cards
SHOWN_DAYS = 35  # in a nightly job's history
_HEATMAP_ITEMS = 12  # in a heatmap, unless it needs more to give each segment one
_BEST_OVERALL = 2  # the items at the head of the consensus, which a heatmap always has
_BARS_UP = 3  # the favoured items or values in a segment's chart
_BARS_DOWN = 2  # the disfavoured items in it
_VALUES_DOWN = 1  # the disfavoured values in its chart by an attribute
_MOVERS = 4  # the items that rose, and those that fell, in the chart of a comparison

# The least effect that gets the full colour or length. Heuristics: they keep a model's effects pale if all are slight.
_MIN_EFFECT_SCALE = {Metric.WIN_SHARE: 0.1, Metric.LIST_SHARE: 0.7, Metric.WORTH: 0.5}
_MIN_SHARE_SCALE = 0.02  # for the change in an item's share of lists
_MIN_PLACE_SCALE = 1.0  # for the change in an item's mean place

_CELL_MEANINGS = {
    Metric.WIN_SHARE: "A number is the item's place in that consensus, if it has one.",
    Metric.LIST_SHARE: "A number is the percentage who list the item.",
    Metric.WORTH: "A number is the item's chance, in percent, of beating a typical item.",
}
_BAR_MEANINGS = {
    Metric.WIN_SHARE: "share of its pairs won",
    Metric.LIST_SHARE: "share who list it",
    Metric.WORTH: "chance of beating a typical item",
}


@dataclass(frozen=True)
class HeatmapCell:
    """One segment on one item."""

    text: str
    tint: float  # from -1, far below everyone else, to 1


@dataclass(frozen=True)
class Bar:
    """One row of a diverging bar chart, with its two amounts as text."""

    item: str
    length: float  # from -1 to 1
    own: str
    others: str


def _whole_percent(share: float) -> str:
    return "<1" if 0 < share < 0.005 else f"{100 * share:.0f}"


def segment_colours(fitted: Fitted, of: str, ended: Sequence[int] = ()) -> dict[int, str]:
    """Each segment's colour, by id. Those that have `ended` get the colours that are left."""
    keys = (fitted.families or []) if of == "family" else fitted.ids_of(of)  # a family's comes once for each group
    shares = fitted.tree.shares if of == "leaf" or not fitted.groups else fitted.groups.shares
    sizes = defaultdict[int, float](float)
    for key, share in zip(keys, shares):
        sizes[key] += share
    return colours(sorted(sizes, key=lambda key: -sizes[key]), ended)


class SegmentCharts:
    """The heatmap of segments by items, and each segment's bars, on one scale. Items are positions in the catalogue."""

    def __init__(self, profile: ModelProfile, of: Of | None = None) -> None:
        """Chart the segments that lead, or their families, unless `of` says which."""
        self.profile = profile
        self.fitted = profile.fitted
        self.of = of or self.fitted.outermost(self.fitted.leading)
        self.segments = profile.tastes(self.of)
        self.apart = profile.set_apart(self.of)  # copies and scatters
        self.metric = profile.metric(self.of)
        self.colours = segment_colours(self.fitted, self.of)

    @property
    def consensus(self) -> list[Name]:
        return self.profile.consensus(self.of)

    def label(self, item: int) -> str:
        return self.fitted.label(self.fitted.catalogue.names[item])

    # The heatmap

    @cached_property
    def items(self) -> list[int]:
        """The items of the first heatmap, which has the largest segments."""
        return self.items_for(self.segments[:SHOWN_SEGMENTS])

    def items_for(self, segments: Sequence[SegmentProfile]) -> list[int]:
        """A heatmap's items: all of a few, or else the best overall and each segment's strongest in turn."""
        catalogue = self.fitted.catalogue
        overall = [catalogue.position(name) for name in self.consensus]
        if len(catalogue) <= _HEATMAP_ITEMS:
            return overall
        shown = [segment.effects for segment in segments]
        favoured = [effects.items[effects.strongest(1, _HEATMAP_ITEMS)].tolist() for effects in shown]
        in_turn = [each[turn] for turn in range(_HEATMAP_ITEMS) for each in favoured if turn < len(each)]
        best = overall[:_BEST_OVERALL]
        count = max(_HEATMAP_ITEMS, len(shown) + _BEST_OVERALL)
        chosen = list(dict.fromkeys([*best, *in_turn, *overall]))[:count]
        if self.metric is Metric.WIN_SHARE:
            return [item for item in overall if item in chosen]
        # Each item stands with the segment that favours it most, which gives the picture a diagonal.
        keenest = {item: int(np.argmax([effects.effect_at(item) for effects in shown])) for item in chosen}
        return sorted(chosen, key=lambda item: -1 if item in best else keenest[item])

    @property
    def cell_meaning(self) -> str:
        return _CELL_MEANINGS[self.metric]

    def cell(self, segment: SegmentProfile, item: int) -> HeatmapCell:
        tint = self._scaled(segment.effects.effect_at(item))
        if self.metric is Metric.WIN_SHARE:
            return HeatmapCell(self._place(segment.order, item), tint)
        return HeatmapCell(_whole_percent(segment.effects.share_at(item)), tint)

    def overall_text(self, item: int) -> str:
        """The text of an item's cell in the column for everyone."""
        if self.metric is Metric.WIN_SHARE:
            return self._place(self.consensus, item)
        return _whole_percent(sum(each.share * each.effects.share_at(item) for each in [*self.segments, *self.apart]))

    def _place(self, order: list[Name], item: int) -> str:
        name = self.fitted.catalogue.names[item]
        return str(order.index(name) + 1) if name in order else ""

    @cached_property
    def _scale(self) -> float:
        """The effect that gets the full colour, or the full length of a bar."""
        shown = self.segments[:SHOWN_SEGMENTS]
        effects = [abs(segment.effects.effect_at(item)) for segment in shown for item in self.items]
        return max([_MIN_EFFECT_SCALE[self.metric], *effects])

    def _scaled(self, effect: float) -> float:
        return float(np.clip(effect / self._scale, -1, 1))

    # One segment's bars

    @property
    def _shows_places(self) -> bool:
        """Whether win shares are shown as mean places. They are the same, if all rankings place all items."""
        return self.metric is Metric.WIN_SHARE and self.fitted.spec.unranked != "unknown"

    @property
    def bar_meaning(self) -> str:
        return "average place" if self._shows_places else _BAR_MEANINGS[self.metric]

    def amount(self, share: float) -> str:
        """A value of the metric as text: a percentage, or a mean place."""
        if not self._shows_places:
            return percent(share)
        n_items = len(self.fitted.items)
        return f"{n_items - share * (n_items - 1):.1f}"

    def _bars_of(self, effects: Effects, label: Callable[[int], str], scale: float, down: int) -> list[Bar]:
        return [
            Bar(
                label(effects.items[index]),
                float(np.clip(effects.effects[index] / scale, -1, 1)),
                self.amount(effects.own[index]),
                self.amount(effects.others[index]),
            )
            for index in [*effects.strongest(1, _BARS_UP), *reversed(effects.strongest(-1, down))]
        ]

    def bars(self, segment: SegmentProfile) -> list[Bar]:
        """Bars for the items that a segment favours most, and then for those that it disfavours most."""
        return self._bars_of(segment.effects, self.label, self._scale, _BARS_DOWN)

    # The same by an attribute of the items

    @property
    def value_meaning(self) -> str:
        return "share of all that they list" if self.metric is Metric.LIST_SHARE else self.bar_meaning

    @cached_property
    def _value_scale(self) -> float:
        shown = (effects for segment in self.segments[:SHOWN_SEGMENTS] for effects in segment.value_effects.values())
        strongest = (effects.effects[index] for effects in shown for index in effects.strongest(1, 1))
        return max([_MIN_EFFECT_SCALE[self.metric], *strongest])

    def value_bars(self, segment: SegmentProfile, attribute: str) -> list[Bar]:
        values = self.fitted.item_attributes[attribute].values
        return self._bars_of(segment.value_effects[attribute], values.__getitem__, self._value_scale, _VALUES_DOWN)


# What changed: the past days of a nightly job, and the items that rose and fell


def ids_and_shares(record: Record, of: str) -> tuple[list[int], list[float] | None]:
    """The ids of a run's leaves or groups, and their shares if it recorded them."""
    if of == "leaf":
        return record["leaf_ids"], record["leaf_shares"]
    return record["group_ids"], record["group_shares"]


def totals_in(record: Record, of: str) -> dict[str, dict[int, float]]:
    """A run's totals, by column and then by id. It has them for its leading segments."""
    ids = ids_and_shares(record, of)[0]
    return {column: dict(zip(ids, sums)) for column, sums in record["totals"].items() if of == record["leading"]}


@dataclass(frozen=True)
class HistoryDay:
    """What the charts of a nightly job's history show of one run."""

    date: str
    shares: dict[int, float]  # by id; empty where they were not recorded
    effect: float | None  # None where drift was not tested
    drifted: bool
    refit_reason: str | None
    totals: Mapping[str, Mapping[int, float]] = field(default_factory=dict)  # by column, and then by id

    @classmethod
    def of(cls, record: Record, of: str) -> HistoryDay:
        """The day that the record of a published run describes."""
        ids, shares = ids_and_shares(record, of)
        return cls(
            date=record["date"],
            shares=dict(zip(ids, shares or ())),
            effect=record["drift_effect"],
            drifted=record["drift"],
            refit_reason=record["refit_reason"],
            totals=totals_in(record, of),
        )


def followed_ids(days: Sequence[HistoryDay]) -> list[int]:
    """The ids, ascending, of the segments that a history draws apart. The others are drawn as one.

    They are the largest of the last day and then, while colours last, those that were largest before they ended.
    """
    peaks: dict[int, float] = {}
    for day in days:
        peaks |= {key: max(share, peaks.get(key, 0.0)) for key, share in day.shares.items()}
    live = days[-1].shares if days else {}
    by_priority = sorted(peaks, key=lambda key: (key not in live, -live.get(key, peaks[key])))
    return sorted(by_priority[:N_COLOURS])


def movers(result: ComparisonSummary) -> tuple[str, list[Bar]]:
    """The name of the measure, and bars for the items that rose most and then for those that fell most."""
    by_lists = "listed" in result
    label = labeller(result.get("labels"))
    rows = result["listed"] if by_lists else result["items"]
    amount = percent if by_lists else "{:.1f}".format

    def rise(row: ItemShift) -> float:
        return row["b"] - row["a"] if by_lists else row["a"] - row["b"]  # a lower place is a higher one

    moved = sorted((row for row in rows if amount(row["a"]) != amount(row["b"])), key=lambda row: -rise(row))
    risers = [row for row in moved if rise(row) > 0]
    fallers = [row for row in moved if rise(row) < 0]
    shown = risers[:_MOVERS] + fallers[-_MOVERS:]
    scale = max([_MIN_SHARE_SCALE if by_lists else _MIN_PLACE_SCALE, *(abs(rise(row)) for row in shown)])
    bars = [Bar(label(row["item"]), rise(row) / scale, amount(row["b"]), amount(row["a"])) for row in shown]
    measure = "share who list it" if by_lists else "average place"
    return measure, bars
