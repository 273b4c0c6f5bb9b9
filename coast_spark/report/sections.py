"""The sections of the page that are about segments: the first screen and the tree.

Their charts are HTML and CSS, so they need no matplotlib, and their text is the browser's at any width and on paper.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ..count.cells import Cell
from ..describe.items import Metric
from ..describe.profile import ModelProfile, SegmentProfile
from ..describe.totals import SegmentTotals
from ..runtime.arrays import slices
from ..runtime.errors import counted, percent
from .charts import MAX_SEGMENTS, SHOWN_SEGMENTS, SegmentCharts, segment_colours
from .markup import Html, chip, effect_colour, folded, join, meter, note, tag
from .text import branch, caveats, coverage, finding, rankers
from .worth import worth

_CONSENSUS_ITEMS = 12  # the most items in the line of the overall consensus
_CONSENSUS_LENGTH = 130  # the most characters of their labels, unless three are longer
_PHONE_ROOM = 150  # characters that a heatmap's headings have room for on a phone
_PHONE_SEGMENTS = 3  # columns that have room for a name on a phone
_DESKTOP_ROOM = 480  # characters that the headings have room for at any width
_OPEN_LEAVES = 12  # a tree with more leaves is not unfolded in full
_OPEN_DEPTH = 2  # the levels of such a tree that are unfolded
_MIN_ARROW_TINT = 0.3  # of the strongest effect; arrows keep the heatmap legible without colour


# The first screen


def _consensus(charts: SegmentCharts) -> Html:
    names = list(map(charts.fitted.label, charts.consensus))
    count = min(len(names), _CONSENSUS_ITEMS)
    while count > 3 and sum(map(len, names[:count])) > _CONSENSUS_LENGTH:
        count -= 1
    steps = [
        join(tag("span", " \u203a ", class_="then") if place else "", name) for place, name in enumerate(names[:count])
    ]
    rest = tag("span", " \u203a \u2026", class_="then") if count < len(names) else ""
    return tag("p", tag("b", "Overall consensus: "), join(*steps) or "nothing is ranked", rest, class_="consensus")


def _under_name(charts: SegmentCharts, segment: SegmentProfile) -> Html:
    """What follows a segment's name: a leaf's rule if it is about people's attributes, and a mark if it is weak."""
    rule = tag("span", segment.rule, class_="who") if charts.fitted.by_attributes and segment.rule else Html()
    return join(rule, tag("span", "weak", class_="badge weak")) if segment.is_weak else rule


def _heading(charts: SegmentCharts, segments: Sequence[SegmentProfile]) -> Html:
    """The heatmap's two rows of headings: the segments' names, and their sizes."""
    largest = charts.segments[0].share
    names = [
        tag("th", tag("span", segment.name, class_="name"), _under_name(charts, segment), scope="col")
        for segment in segments
    ]
    sizes = [
        tag(
            "td",
            chip(segment.of, segment.id, charts.colours[segment.id]),
            tag("b", f"{segment.share:.0%}" if segment.share >= 0.005 else "<1%"),
            meter(segment.share / largest, charts.colours[segment.id]),
        )
        for segment in segments
    ]
    overall = tag("td", tag("span", "all", class_="chip all"), tag("b", "\u00a0"), meter(0, "none"))
    everyone = tag("th", tag("span", "everyone", class_="name"), scope="col")
    return tag(
        "thead",
        tag("tr", tag("td", class_="item"), everyone, *names, class_="names"),
        tag("tr", tag("td", class_="item"), overall, *sizes, class_="sizes"),
    )


def _heading_length(charts: SegmentCharts, segment: SegmentProfile) -> int:
    """The number of characters above a segment's column."""
    rule = segment.rule if charts.fitted.by_attributes else None
    return len(segment.name) + len(rule or "")


def _cell(charts: SegmentCharts, segment: SegmentProfile, item: int) -> Html:
    cell = charts.cell(segment, item)
    direction = ""
    if abs(cell.tint) >= _MIN_ARROW_TINT:
        direction = "up" if cell.tint > 0 else "down"
    return tag("td", cell.text, class_=direction, style=f"background:{effect_colour(cell.tint)}")


def _heatmap(charts: SegmentCharts, segments: Sequence[SegmentProfile]) -> Html:
    rows = [
        tag(
            "tr",
            tag("th", charts.label(item), scope="row"),
            tag("td", charts.overall_text(item), class_="all"),
            *(_cell(charts, segment, item) for segment in segments),
        )
        for item in charts.items_for(segments)
    ]
    table = tag("table", _heading(charts, segments), tag("tbody", *rows), style=f"--columns:{len(segments) + 1}")
    key = [
        tag(
            "li",
            chip(segment.of, segment.id, charts.colours[segment.id]),
            " ",
            segment.name,
            " ",
            _under_name(charts, segment),
        )
        for segment in segments
    ]
    # Names that would not fit above their columns go below the table: on a phone, or at any width.
    longest = max(_heading_length(charts, segment) for segment in segments)
    room = longest * (len(segments) + 1)
    kinds = ["grid"]
    if len(segments) > _PHONE_SEGMENTS or room > _PHONE_ROOM:
        kinds.append("crowded")
    if room > _DESKTOP_ROOM:
        kinds.append("keyed")
    return tag("div", table, tag("ul", *key, class_="key"), class_=" ".join(kinds))


def _one_segment(charts: SegmentCharts) -> Html:
    """A bar for how well each item does, which replaces the heatmap when there is nobody to compare with."""
    shares = {item: charts.segments[0].effects.share_at(item) for item in charts.items}
    longest = max([*shares.values(), 1e-9]) if charts.metric is Metric.LIST_SHARE else 1.0
    rows = [
        join(
            tag("span", charts.label(item)),
            meter(share / longest, charts.colours[charts.segments[0].id]),
            tag("span", charts.amount(share)),
        )
        for item, share in shares.items()
    ]
    return tag("figure", tag("div", *rows, class_="bars wide"), tag("figcaption", f"Each item's {charts.bar_meaning}."))


def _caption(charts: SegmentCharts) -> Html:
    def swatch(words: str, tint: float) -> Html:
        arrow = "up" if tint > 0 else "down"
        return tag("span", words, class_=f"swatch {arrow}", style=f"background:{effect_colour(tint)}")

    total = len(charts.fitted.catalogue)
    some = f" These are {len(charts.items)} of {total:,} items." if len(charts.items) < total else ""
    above, below = ("more often", "less often") if charts.metric is Metric.LIST_SHARE else ("higher", "lower")
    colours = swatch(above, 0.7), " or ", swatch(below, -0.7), " than everyone else. "
    return tag("figcaption", *colours, charts.cell_meaning, some)


def first_screen(
    charts: SegmentCharts, time_explained: float | None = None, totals: SegmentTotals | None = None
) -> Iterator[Html]:
    """The finding, its caveats, any totals, the overall consensus, and the heatmap."""
    segments = charts.segments
    yield tag("p", " ".join(finding(charts.profile)), class_="lead")
    yield from map(note, caveats(charts.profile, time_explained))
    yield from worth(charts, totals)
    yield _consensus(charts)
    if len(segments) == 1:
        yield _one_segment(charts)
        return
    yield tag("figure", _heatmap(charts, segments[:SHOWN_SEGMENTS]), _caption(charts), class_="overview")
    if rest := segments[SHOWN_SEGMENTS:MAX_SEGMENTS]:
        share = sum(segment.share for segment in rest)
        smallest = len(segments) - SHOWN_SEGMENTS - len(rest)
        tables = [_heatmap(charts, rest[part]) for part in slices(len(rest), SHOWN_SEGMENTS)]
        where = "in the tree" if charts.of == "leaf" else "listed"
        left = [note(f"The smallest {smallest:,} are only {where} below.")] if smallest else []
        nouns = ("smaller family", "smaller families") if charts.of == "family" else ("smaller segment",)
        title = f"The same for {counted(len(rest), *nouns)}, with {percent(share)} of {rankers(charts.fitted)}"
        yield folded(title, *tables, *left)


# The tree


def tree_of_questions(profile: ModelProfile) -> Iterator[Html]:
    """The tree's section, as nested folds. A tree of one leaf has none."""
    fitted, tree = profile.fitted, profile.fitted.tree
    if not tree.questions:
        return
    names = profile.names("leaf")
    tints = segment_colours(fitted, "leaf")
    if fitted.groups_lead:
        open_depth = 0
    elif len(tree.leaves) > _OPEN_LEAVES:
        open_depth = _OPEN_DEPTH
    else:
        open_depth = len(tree.leaves)

    def node(cell: Cell) -> Html:
        answer = f"{branch(fitted, cell).capitalize()}: " if cell else ""
        share = f" ({percent(tree.share(cell))})"
        if cell not in tree.questions:
            leaf = fitted.ids[cell]
            return tag("div", answer, names[leaf], " ", chip("leaf", leaf, tints[leaf]), share, class_="leaf")
        heading = tag("summary", answer, tag("b", fitted.question(cell)), share)
        state = {"open": ""} if len(cell) < open_depth else {}
        return tag("details", heading, *map(node, tree.children(cell)), class_="branch", **state)

    about = "who people are" if fitted.by_attributes else f"which of two items comes first, among {coverage(fitted)}"
    yield tag("h2", "The tree of questions")
    yield note(f"The questions ask {about}. They account for {percent(profile.explained)} of the disagreement.")
    yield node(())
