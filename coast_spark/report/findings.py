"""The opening of the report: what was found, and a card for each segment."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..analysis.contrast import contrast, mark_text
from ..analysis.item_stats import Describer
from ..model.fitted import Fitted
from ..model.segment import Segment, segments_of
from ..runtime.errors import counted, percent
from . import text
from .markup import Html, bullets, join, leaf_name, note, tag
from .palette import MUTED, colour

_CARDS, _HIGHLIGHTS = 12, 5


def _card(name: Html, tint: str, segment: Segment, *content: Html) -> Html:
    meter = tag("div", tag("div", style=f"width:{segment.share:.1%};background:{tint}"), class_="meter")
    return tag("div", join(name, f" is {percent(segment.share)} of rankings"), meter, *content, class_="card")


def _preferences(describer: Describer, segment: Segment) -> Iterator[Html]:
    order = text.shown_order(describer, segment)
    if not order:
        yield tag("p", "They rank none of these items.")
        return
    ending = f"; {order[-1]} comes last." if len(order) > 3 and not describer.fitted.open_ended else "."
    yield tag("p", "They prefer ", tag("b", order[0]), *(f", then {item}" for item in order[1:3]), ending)
    if segment.share < 1:
        yield tag("p", contrast(describer, segment, 2)["text"])


def _highlights(describer: Describer, segment: Segment) -> Iterator[Html]:
    yield note("Favourites")
    yield tag("ol", *(tag("li", name) for name in text.shown_order(describer, segment)[:_HIGHLIGHTS]))
    if marks := describer.distinctive(segment, _HIGHLIGHTS):
        yield note("Distinctive")
        yield bullets(mark_text(describer.fitted, mark) for mark in marks)


def _deck(cards: list[Html], noun: str) -> Iterator[Html]:
    yield tag("div", *cards[:_CARDS], class_="cards")
    if rest := cards[_CARDS:]:
        yield tag("details", tag("summary", counted(len(rest), f"smaller {noun}")), tag("div", *rest, class_="cards"))


def _groups_first(describer: Describer, summary: dict[str, Any]) -> Iterator[Html]:
    fitted = describer.fitted
    groups = sorted(segments_of(fitted, "group"), key=lambda segment: -segment.share)
    if len(groups) == 1:
        yield tag("p", f"This report treats the {text.headline(fitted)} as one group, with one taste.", class_="lead")
    else:
        yield tag("p", f"The {text.headline(fitted)} fall into {len(groups)} groups of like taste.", class_="lead")
        yield note("The largest come first. ", text.distinctive_means(fitted).replace(" it ", " a group "))
    cards = [
        _card(tag("b", f"Group {its.id}"), colour(its.id or 0), its, *_highlights(describer, its)) for its in groups
    ]
    yield from _deck(cards, "group")
    if summary["group_reason"]:
        yield note(summary["group_reason"])


def _leaves_first(describer: Describer, summary: dict[str, Any]) -> Iterator[Html]:
    fitted, kinds = describer.fitted, len(summary["leaves"])
    if kinds == 1:
        lead = f"This report treats the {text.headline(fitted)} as one kind of ranker, with one consensus order."
    else:
        lead = (
            f"The {text.headline(fitted)} fall into {kinds} kinds of rankers. Knowing someone's kind accounts for "
            f"{percent(text.explained(fitted))} of the disagreement between people."
        )
    yield tag("p", lead, class_="lead")
    if kinds > 1:
        yield note("Each kind is a leaf of the tree of questions below. The largest come first.")
    cards = []
    for cell, leaf in sorted(zip(fitted.tree.leaves, segments_of(fitted, "leaf")), key=lambda found: -found[1].share):
        who = note("Who: ", "; ".join(fitted.answers(cell)) or "everyone")
        cards.append(
            _card(leaf_name(fitted.ids[cell]), colour(fitted.ids[cell]), leaf, *_preferences(describer, leaf), who)
        )
    yield from _deck(cards, "kind")
    if fitted.groups:
        yield from _nearest_groups(describer, summary)


def _nearest_groups(describer: Describer, summary: dict[str, Any]) -> Iterator[Html]:
    yield tag("h2", "Groups")
    yield tag(
        "p",
        "A group gathers the people nearest to one consensus order, judged on their whole ranking. The questions "
        f"alone put {percent(summary['group_fidelity'])} of people in the right group.",
    )
    cards = []
    for segment, group in zip(segments_of(describer.fitted, "group"), summary["groups"]):
        leaves = note("Mostly from leaves: ", ", ".join(map(str, group["leaves"])) or "none", ".")
        cards.append(_card(tag("b", f"Group {segment.id}"), MUTED, segment, *_preferences(describer, segment), leaves))
    yield tag("div", *cards, class_="cards")


def findings(fitted: Fitted, summary: dict[str, Any]) -> Iterator[Html]:
    return (_groups_first if fitted.groups_lead else _leaves_first)(Describer(fitted), summary)
