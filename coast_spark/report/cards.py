"""A card for each segment: a small chart, at most three sentences, and its details folded away.

A family's card holds its groups, each as one line that unfolds.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from ..describe.profile import ModelProfile, SegmentProfile
from ..describe.who import Trait
from ..median import gap_text
from ..runtime.errors import counted, percent
from ..stats.evaluate import cell_diagnostics
from .charts import MAX_SEGMENTS, SHOWN_SEGMENTS, Bar, SegmentCharts
from .markup import ABOVE, BELOW, Html, bullets, chip, folded, join, note, tag
from .text import SET_APART, contrast_text, counted_rankers, rankers, stability_text

_CATALOGUE_ORDER_ITEMS = 20  # the most items of a consensus that a card lists, in a catalogue
_MAX_CLOSE_CALLS = 5  # the most pairs that a card names as too close to call
_CHARTED_ATTRIBUTES = 2  # the most attributes of the items that a card has a chart for
_OPEN_TRAITS = 2  # the traits in a card's sentences; the rest are listed after them
_MAX_OPEN_RULE_LENGTH = 200  # characters; a longer one is folded away
_OPEN_GROUPS = 3  # of a family; its smaller ones are folded away
_CHARTED_GROUPS = 100  # the largest; a thousand charts would make a page slow to open

_CONFIDENCE_LEVEL = 0.95  # of a leaf's share and its close calls: the default of `Model.diagnostics`
_HIGHLY_STABLE = 0.85  # Hennig's bound for a highly stable cluster

_KIND_SENTENCES = {
    "copies": "Their lists are near copies of one another, as from a bot or a default.",
    "scatter": "Their lists share little more than random ones would.",
}


def anchor(segment: SegmentProfile) -> str:
    """The id of a segment's element, which links point to."""
    return f"{segment.of}-{segment.id}"


def diverging_bars(bars: Sequence[Bar], between: str) -> Html:
    """Bars to the right or the left of a line, each with its two amounts."""
    rows = []
    for bar in bars:
        side, tint = ("left", ABOVE) if bar.length > 0 else ("right", BELOW)
        drawn = tag("div", style=f"{side}:50%;width:{abs(bar.length) / 2:.1%};background:{tint}")
        amounts = tag("span", tag("b", bar.own), f" {between} {bar.others}")
        rows.append(join(tag("span", bar.item), tag("div", drawn, class_="axis"), amounts))
    return tag("div", *rows, class_="bars")


def _figures(charts: SegmentCharts, segment: SegmentProfile) -> Iterator[Html]:
    """A segment's bar charts: by item, and then by the most telling attributes of the items."""
    if segment.source.kind == "scatter":  # it differs from everyone only in not liking what is popular
        return
    if bars := charts.bars(segment):
        caption = tag("figcaption", f"{charts.bar_meaning.capitalize()}, here vs everyone else")
        yield tag("figure", caption, diverging_bars(bars, "vs"))
    for name in segment.telling_attributes(_CHARTED_ATTRIBUTES):
        caption = tag("figcaption", f"By {name}: {charts.value_meaning}")
        yield tag("figure", caption, diverging_bars(charts.value_bars(segment, name), "vs"), class_="values")


def stability_badge(segment: SegmentProfile) -> Html:
    if segment.stability is None or segment.is_everyone:
        return Html()
    if segment.is_weak:
        return tag("span", f"weak: stability {stability_text(segment.stability)}", class_="badge weak")
    word = "very firm" if segment.stability >= _HIGHLY_STABLE else "firm"
    return tag("span", f"{word}: stability {stability_text(segment.stability)}", class_="badge")


def _full_stop(ending: str) -> str:
    """A full stop, unless the sentence ends with a label that has its own, as 'Acme Inc.' does."""
    return "" if ending.endswith(".") else "."


def _rule(rule: str) -> Html:
    return tag("p", "Who: ", tag("i", rule), _full_stop(rule))


def _sentences(charts: SegmentCharts, segment: SegmentProfile, traits: Sequence[Trait]) -> Iterator[Html]:
    """What the segment prefers, its rule, and who is in it."""
    if segment.source.kind in _KIND_SENTENCES:
        yield tag("p", _KIND_SENTENCES[segment.source.kind])
    elif best := segment.labels[:3]:
        next_best = [f", then {item}" for item in best[1:]]
        yield tag("p", "They prefer ", tag("b", best[0]), *next_best, _full_stop(best[-1]))
    else:
        yield tag("p", "They rank none of these items.")
    if segment.rule and len(segment.rule) <= _MAX_OPEN_RULE_LENGTH:
        yield _rule(segment.rule)
    elif not segment.is_everyone and not len(segment.effects.items):
        yield tag("p", "On no item do they clearly differ from everyone else.")
    if traits:
        yield tag("p", "Among them, ", "; ".join(map(str, traits[:_OPEN_TRAITS])), ".")


def _close_calls(charts: SegmentCharts, segment: SegmentProfile, shown: list[str]) -> Iterator[Html]:
    """Notes on how sure a leaf's share is, and on which of the `shown` items are too close to call."""
    fitted = charts.fitted
    checks = cell_diagnostics(fitted, segment.source.rule, _CONFIDENCE_LEVEL)
    if segment.rule and not segment.bootstrap:
        yield note(f"Its true share is likely {percent(checks['weight_low'])} to {percent(checks['weight_high'])}.")
    pairs = [(fitted.label(upper), fitted.label(lower)) for upper, lower in checks["too_close"]]
    if close := [f"{upper} and {lower}" for upper, lower in pairs if lower in shown]:
        more = f", and {len(close) - _MAX_CLOSE_CALLS} more" if len(close) > _MAX_CLOSE_CALLS else ""
        yield note("Too close to call: ", "; ".join(close[:_MAX_CLOSE_CALLS]), more, ".")


def _details(charts: SegmentCharts, segment: SegmentProfile, traits: Sequence[Trait]) -> Iterator[Html]:
    """What a card folds away: the consensus in full, its uncertainty, and the remaining traits."""
    fitted, counts = charts.fitted, segment.counts
    if segment.rule and len(segment.rule) > _MAX_OPEN_RULE_LENGTH:
        yield _rule(segment.rule)
    proof = "" if segment.median.optimal else f", which is within {gap_text(segment.median.gap)} of the best possible"
    yield note(
        f"{counted_rankers(fitted, counts.weight)}. On average one reverses "
        f"{segment.reversed_pairs:,.1f} of the {counts.stated_pairs:,.0f} pairs that it "
        f"puts in order, against this consensus{proof}:"
    )
    shown = segment.labels[:_CATALOGUE_ORDER_ITEMS] if fitted.open_ended else segment.labels
    yield tag("ol", *(tag("li", name) for name in shown))
    if len(shown) < len(segment.order):
        yield note(f"And {len(segment.order) - len(shown):,} more.")
    if segment.of == "leaf":
        yield from _close_calls(charts, segment, shown)
    if not segment.is_everyone:
        yield note(contrast_text(fitted, segment))
        if estimate := segment.bootstrap:
            yield note(
                f"On resamples its share runs from {percent(estimate.share_low)} to {percent(estimate.share_high)}."
            )
    if more_traits := traits[_OPEN_TRAITS:]:
        yield bullets(map(str, more_traits))


@dataclass(frozen=True, eq=False)
class _GroupLines:
    """Renders the groups that have no card of their own, each as a line that unfolds."""

    profile: ModelProfile
    in_full: bool  # or else only the largest few of a family, and no charts

    @cached_property
    def _charts(self) -> SegmentCharts:
        return SegmentCharts(self.profile, "group")

    @cached_property
    def _charted(self) -> set[SegmentProfile]:
        groups = self.profile.by_size("group")
        return set(groups[:_CHARTED_GROUPS]) if self.in_full else set()

    def _line(self, group: SegmentProfile, tint: str) -> Html:
        charts = self._charts
        body = list(_sentences(charts, group, ()))
        if group in self._charted:
            body = [*_figures(charts, group), *body, folded("Details", *_details(charts, group, ()))]
        else:
            size = counted_rankers(charts.fitted, group.counts.weight)
            body.append(note(f"{size}. {contrast_text(charts.fitted, group, 3)}"))
        heading = join(chip(group.of, group.id, tint), " ", group.name, " \u00b7\u00a0", tag("b", percent(group.share)))
        if group.is_weak:
            heading = join(heading, " ", tag("span", "weak", class_="badge weak"))
        # A link to what is inside unfolds it.
        return folded(heading, tag("div", stability_badge(group), *body, id=anchor(group)), class_="member")

    def folded(self, groups: Sequence[SegmentProfile], tint: str | None) -> Html:
        """These groups in one fold, or only their count. With no `tint`, each has its own colour."""
        title = f"{counted(len(groups), 'smaller group')}, with {percent(sum(group.share for group in groups))}"
        if not self.in_full:
            return note(f"And {title}.")
        return folded(title, *(self._line(group, tint or self._charts.colours[group.id]) for group in groups))

    def of_family(self, family: SegmentProfile, tint: str) -> Html:
        """The lines of a family's largest groups, and a fold for the rest."""
        groups = self.profile.groups_in(family)
        shown = len(groups) if len(groups) <= _OPEN_GROUPS + 1 else _OPEN_GROUPS
        lines = [self._line(group, tint) for group in groups[:shown]]
        if smaller := groups[shown:]:
            lines.append(self.folded(smaller, tint))
        return tag("div", *lines, class_="members")


def _card(charts: SegmentCharts, segment: SegmentProfile, traits: Sequence[Trait], lines: _GroupLines) -> Html:
    tint = charts.colours[segment.id]
    facts = [chip(segment.of, segment.id, tint), " ", tag("b", percent(segment.share)), f" of {rankers(charts.fitted)}"]
    if segment.of == "family":
        facts.append(f", in {counted(len(segment.source.parts), 'group')}")
        more_traits = traits[_OPEN_TRAITS:]
        rest = join(bullets(map(str, more_traits)) if more_traits else "", lines.of_family(segment, tint))
    else:
        rest = folded("Details", *_details(charts, segment, traits))
    return tag(
        "section",
        tag("h3", segment.name),
        tag("div", *facts, " ", stability_badge(segment), class_="facts"),
        *_figures(charts, segment),
        *_sentences(charts, segment, traits),
        rest,
        id=anchor(segment),
        class_="card segment apart" if segment.source.is_set_apart else "card segment",
    )


def cards(charts: SegmentCharts, who: Mapping[int, Sequence[Trait]], in_full: bool = True) -> Iterator[Html]:
    """The segments' cards, with the smaller ones folded. Unless `in_full`, the smallest groups are only counted."""
    lines = _GroupLines(charts.profile, in_full)
    segments = charts.segments

    def deck(some: Sequence[SegmentProfile]) -> Html:
        return tag("div", *(_card(charts, each, who.get(each.id, ()), lines) for each in some), class_="cards")

    shown = len(segments) if charts.of == "family" else SHOWN_SEGMENTS
    yield deck(segments[:shown])
    if rest := segments[shown:MAX_SEGMENTS]:
        yield folded(counted(len(rest), "smaller segment"), deck(rest), class_="deck")
    if charts.of == "group" and segments[MAX_SEGMENTS:]:  # in a model from before there were families
        yield lines.folded(segments[MAX_SEGMENTS:], None)
    if charts.apart:
        yield join(tag("h3", SET_APART), deck(charts.apart))
    if who and not any(who.values()):
        yield note("No other column of the data tells these segments apart.")
    if len(segments) > 1 and segments[0].stability is not None:
        yield note("Stability is how well a segment's members stay together in a refit on other people: 1 is always.")
