"""The first screen. Its picture is a table, so that its text is the browser's at any width and on paper."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ..runtime.arrays import slices
from ..runtime.errors import counted, percent
from .digest import SHOWN_SEGMENTS, Digest, Portrait
from .markup import Html, chip, folded, join, meter, note, tag
from .palette import colour, lean_colour

_CONSENSUS_ITEMS, _CONSENSUS_LENGTH = 12, 130  # characters
_PHONE_ROOM, _DESKTOP_ROOM = 150, 480  # characters in the columns' headings
_ARROW_FROM = 0.3  # of the strongest lean; arrows keep the picture legible without colour


def _consensus(digest: Digest) -> Html:
    names = list(map(digest.fitted.label, digest.consensus))
    count = min(len(names), _CONSENSUS_ITEMS)
    while count > 3 and sum(map(len, names[:count])) > _CONSENSUS_LENGTH:
        count -= 1
    steps = [
        join(tag("span", " \u203a ", class_="then") if place else "", name) for place, name in enumerate(names[:count])
    ]
    rest = tag("span", " \u203a \u2026", class_="then") if count < len(names) else ""
    return tag("p", tag("b", "Overall consensus: "), join(*steps) or "nothing is ranked", rest, class_="consensus")


def _who(digest: Digest, portrait: Portrait) -> Html:
    return tag("span", portrait.rule, class_="who") if digest.fitted.by_attributes and portrait.rule else Html()


def _heading(digest: Digest, portraits: Sequence[Portrait]) -> Html:
    largest = digest.portraits[0].segment.share
    names = [
        tag("th", tag("span", portrait.name, class_="name"), _who(digest, portrait), scope="col")
        for portrait in portraits
    ]
    sizes = [
        tag(
            "td",
            chip(portrait.of, portrait.id),
            tag("b", f"{portrait.segment.share:.0%}" if portrait.segment.share >= 0.005 else "<1%"),
            meter(portrait.segment.share / largest, colour(portrait.id)),
        )
        for portrait in portraits
    ]
    overall = tag("td", tag("span", "all", class_="chip all"), tag("b", "\u00a0"), meter(0, "none"))
    everyone = tag("th", tag("span", "everyone", class_="name"), scope="col")
    return tag(
        "thead",
        tag("tr", tag("td", class_="item"), everyone, *names, class_="names"),
        tag("tr", tag("td", class_="item"), overall, *sizes, class_="sizes"),
    )


def _cell(digest: Digest, portrait: Portrait, position: int) -> Html:
    mark = digest.mark(portrait, position)
    direction = "" if abs(mark.tint) < _ARROW_FROM else "up" if mark.tint > 0 else "down"
    return tag("td", mark.text, class_=direction, style=f"background:{lean_colour(mark.tint)}")


def _table(digest: Digest, portraits: Sequence[Portrait]) -> Html:
    rows = [
        tag(
            "tr",
            tag("th", digest.label(position), scope="row"),
            tag("td", digest.overall_text(position), class_="all"),
            *(_cell(digest, portrait, position) for portrait in portraits),
        )
        for position in digest.items
    ]
    table = tag("table", _heading(digest, portraits), tag("tbody", *rows), style=f"--columns:{len(portraits) + 1}")
    key = [
        tag("li", chip(portrait.of, portrait.id), " ", portrait.name, " ", _who(digest, portrait))
        for portrait in portraits
    ]
    # Names that would not fit above their columns go below the table: on a phone, or at any width.
    longest = max(len(portrait.name) + len(portrait.rule or "") * digest.fitted.by_attributes for portrait in portraits)
    room = longest * (len(portraits) + 1)
    kinds = ["grid", *["crowded"] * (len(portraits) > 3 or room > _PHONE_ROOM), *["keyed"] * (room > _DESKTOP_ROOM)]
    return tag("div", table, tag("ul", *key, class_="key"), class_=" ".join(kinds))


def _one_segment(digest: Digest) -> Html:
    """With nobody to compare with, the picture is how well each item does."""
    leanings = digest.portraits[0].leanings
    shares = {
        position: float(leanings.own[slot])
        for position in digest.items
        if (slot := leanings.index(position)) is not None
    }
    longest = max([*shares.values(), 1e-9]) if digest.measure == "listed" else 1.0
    rows = [
        join(tag("span", digest.label(position)), meter(share / longest, colour(0)), tag("span", digest.amount(share)))
        for position, share in shares.items()
    ]
    return tag("figure", tag("div", *rows, class_="bars wide"), tag("figcaption", f"Each item's {digest.bar_meaning}."))


def _caption(digest: Digest) -> Html:
    def swatch(words: str, lean: float) -> Html:
        arrow = "up" if lean > 0 else "down"
        return tag("span", words, class_=f"swatch {arrow}", style=f"background:{lean_colour(lean)}")

    total = len(digest.fitted.catalogue)
    some = f" These are {len(digest.items)} of {total:,} items." if len(digest.items) < total else ""
    above, below = ("more often", "less often") if digest.measure == "listed" else ("higher", "lower")
    colours = swatch(above, 0.7), " or ", swatch(below, -0.7), " than everyone else. "
    return tag("figcaption", *colours, digest.cell_meaning, some)


def first_screen(digest: Digest) -> Iterator[Html]:
    portraits = digest.portraits
    yield tag("p", " ".join(digest.finding()), class_="lead")
    yield from map(note, digest.caveats())
    yield _consensus(digest)
    if len(portraits) == 1:
        yield _one_segment(digest)
        return
    yield tag("figure", _table(digest, portraits[:SHOWN_SEGMENTS]), _caption(digest), class_="overview")
    if rest := portraits[SHOWN_SEGMENTS : 6 * SHOWN_SEGMENTS]:
        share, smallest = sum(portrait.segment.share for portrait in rest), len(portraits) - SHOWN_SEGMENTS - len(rest)
        tables = [_table(digest, rest[part]) for part in slices(len(rest), SHOWN_SEGMENTS)]
        left = [note(f"The smallest {smallest:,} are only in the tree below.")] if smallest else []
        yield folded(
            f"The same for {counted(len(rest), 'smaller segment')}, with {percent(share)} of rankings", *tables, *left
        )
