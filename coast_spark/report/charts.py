"""The numbers and labels of the charts that are drawn twice: as HTML in `sections`, and with matplotlib in `plots`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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

SHOWN_SEGMENTS, SHOWN_DAYS = 8, 35
MOST_SEGMENTS = 6 * SHOWN_SEGMENTS  # in the heatmaps and the cards
_HEATMAP_ITEMS = 12
_BARS_UP, _BARS_DOWN, _VALUES_DOWN, _MOVERS = 3, 2, 1, 4

# The least effect that gets the full colour or length. Heuristics: they keep a model's effects pale if all are slight.
_MIN_EFFECT_SCALE = {Metric.WIN_SHARE: 0.1, Metric.LIST_SHARE: 0.7, Metric.WORTH: 0.5}
_MIN_SHARE_SCALE, _MIN_PLACE_SCALE = 0.02, 1.0  # the same, for the items that rose and fell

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
    item: str
    length: float  # from -1 to 1
    own: str
    others: str


def _whole_percent(share: float) -> str:
    return "<1" if 0 < share < 0.005 else f"{100 * share:.0f}"


def segment_colours(fitted: Fitted, of: str, ended: Sequence[int] = ()) -> dict[int, str]:
    """By id."""
    keys = fitted.families or [] if of == "family" else fitted.ids_of(of)
    sizes = defaultdict[int, float](float)
    for key, share in zip(keys, fitted.tree.shares if of == "leaf" or not fitted.groups else fitted.groups.shares):
        sizes[key] += share
    return colours(sorted(sizes, key=lambda key: -sizes[key]), ended)


class SegmentCharts:
    """The heatmap of segments by items, and each segment's bars, on one scale. Items are positions in the catalogue."""

    def __init__(self, profile: ModelProfile, of: Of | None = None) -> None:
        """Of the segments that lead or of their families, unless `of` says which. Copies and scatters are `apart`."""
        self.profile, self.fitted = profile, profile.fitted
        self.of = of or self.fitted.outermost(self.fitted.leading)
        self.segments, self.apart = profile.tastes(self.of), profile.set_apart(self.of)
        self.metric, self.colours = profile.metric(self.of), segment_colours(self.fitted, self.of)

    @property
    def consensus(self) -> list[Name]:
        return self.profile.consensus(self.of)

    def label(self, item: int) -> str:
        return self.fitted.label(self.fitted.catalogue.names[item])

    # The heatmap

    @cached_property
    def items(self) -> list[int]:
        """For the largest segments."""
        return self.items_for(self.segments[:SHOWN_SEGMENTS])

    def items_for(self, segments: Sequence[SegmentProfile]) -> list[int]:
        """All of a few items. Otherwise the two best overall, and then each segment's strongest in turn."""
        catalogue = self.fitted.catalogue
        overall = [catalogue.position(name) for name in self.consensus]
        if len(catalogue) <= _HEATMAP_ITEMS:
            return overall
        shown = [segment.effects for segment in segments]
        favoured = [effects.items[effects.strongest(1, _HEATMAP_ITEMS)].tolist() for effects in shown]
        in_turn = [each[turn] for turn in range(_HEATMAP_ITEMS) for each in favoured if turn < len(each)]
        chosen = list(dict.fromkeys([*overall[:2], *in_turn, *overall]))[: max(_HEATMAP_ITEMS, len(shown) + 2)]
        if self.metric is Metric.WIN_SHARE:
            return [item for item in overall if item in chosen]
        # Each item stands with the segment that favours it most, which gives the picture a diagonal.
        keenest = {item: int(np.argmax([effects.effect_at(item) for effects in shown])) for item in chosen}
        return sorted(chosen, key=lambda item: -1 if item in overall[:2] else keenest[item])

    @property
    def cell_meaning(self) -> str:
        return _CELL_MEANINGS[self.metric]

    def cell(self, segment: SegmentProfile, item: int) -> HeatmapCell:
        tint = self._scaled(segment.effects.effect_at(item))
        if self.metric is Metric.WIN_SHARE:
            return HeatmapCell(self._place(segment.order, item), tint)
        return HeatmapCell(_whole_percent(segment.effects.share_at(item)), tint)

    def overall_text(self, item: int) -> str:
        """The cell of everyone."""
        if self.metric is Metric.WIN_SHARE:
            return self._place(self.consensus, item)
        return _whole_percent(sum(each.share * each.effects.share_at(item) for each in [*self.segments, *self.apart]))

    def _place(self, order: list[Name], item: int) -> str:
        name = self.fitted.catalogue.names[item]
        return str(order.index(name) + 1) if name in order else ""

    @cached_property
    def _scale(self) -> float:
        shown = self.segments[:SHOWN_SEGMENTS]
        effects = [abs(segment.effects.effect_at(item)) for segment in shown for item in self.items]
        return max([_MIN_EFFECT_SCALE[self.metric], *effects])

    def _scaled(self, effect: float) -> float:
        return float(np.clip(effect / self._scale, -1, 1))

    # One segment's bars

    @property
    def _shows_places(self) -> bool:
        """A win share is a mean place in other units, if every ranking places every item."""
        return self.metric is Metric.WIN_SHARE and self.fitted.spec.unranked != "unknown"

    @property
    def bar_meaning(self) -> str:
        return "average place" if self._shows_places else _BAR_MEANINGS[self.metric]

    def amount(self, share: float) -> str:
        if not self._shows_places:
            return percent(share)
        n_items = len(self.fitted.items)
        return f"{n_items - share * (n_items - 1):.1f}"

    def _bars(self, effects: Effects, label: Callable[[int], str], scale: float, down: int) -> list[Bar]:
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
        """The items that it favours most, and then those that it disfavours most."""
        return self._bars(segment.effects, self.label, self._scale, _BARS_DOWN)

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
        return self._bars(segment.value_effects[attribute], values.__getitem__, self._value_scale, _VALUES_DOWN)


# What changed: the past days of a nightly job, and the items that rose and fell


def ids_and_shares(record: Record, of: str) -> tuple[list[int], list[float] | None]:
    if of == "leaf":
        return record["leaf_ids"], record["leaf_shares"]
    return record["group_ids"], record["group_shares"]


@dataclass(frozen=True)
class HistoryDay:
    date: str
    shares: dict[int, float]  # by id; empty where they were not recorded
    effect: float | None  # None where drift was not tested
    drifted: bool
    refit_reason: str | None

    @classmethod
    def of(cls, record: Record, of: str) -> HistoryDay:
        """From the record of a published run."""
        ids, shares = ids_and_shares(record, of)
        return cls(
            record["date"],
            dict(zip(ids, shares or ())),
            record["drift_effect"],
            record["drift"],
            record["refit_reason"],
        )


def followed_ids(days: Sequence[HistoryDay]) -> list[int]:
    """The largest segments of the last day, and then, while colours last, those that were largest before they ended.
    They are in order of id, and the others are drawn as one."""
    peaks: dict[int, float] = {}
    for day in days:
        peaks |= {key: max(share, peaks.get(key, 0.0)) for key, share in day.shares.items()}
    live = days[-1].shares if days else {}
    return sorted(sorted(peaks, key=lambda key: (key not in live, -live.get(key, peaks[key])))[:N_COLOURS])


def movers(result: ComparisonSummary) -> tuple[str, list[Bar]]:
    """The name of the measure, and bars for the items that rose most and then for those that fell most."""
    by_lists, label = "listed" in result, labeller(result.get("labels"))
    rows = result["listed"] if by_lists else result["items"]
    amount = percent if by_lists else "{:.1f}".format

    def rise(row: ItemShift) -> float:
        return row["b"] - row["a"] if by_lists else row["a"] - row["b"]  # a lower place is a higher one

    moved = sorted((row for row in rows if amount(row["a"]) != amount(row["b"])), key=lambda row: -rise(row))
    risers, fallers = [row for row in moved if rise(row) > 0], [row for row in moved if rise(row) < 0]
    shown = risers[:_MOVERS] + fallers[-_MOVERS:]
    scale = max([_MIN_SHARE_SCALE if by_lists else _MIN_PLACE_SCALE, *(abs(rise(row)) for row in shown)])
    bars = [Bar(label(row["item"]), rise(row) / scale, amount(row["b"]), amount(row["a"])) for row in shown]
    return "share who list it" if by_lists else "average place", bars
