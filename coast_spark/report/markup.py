"""The colours of every page and plot, and HTML from pieces."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence
from importlib.resources import files

from ..runtime.errors import printable

INK = "#1f2933"  # near black, for text
MUTED = "#7b8794"  # grey, for axes and lines
FAINT = "#e4e7eb"  # pale grey, for everyone or for the rest
ABOVE = "#2b83d3"  # blue, for higher than everyone else
BELOW = "#e8710a"  # orange, for lower, and for drift
# The segments' colours, from Okabe and Ito's and Paul Tol's colour-blind-safe sets.
_COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    "#332288",
    "#999933",
    "#882255",
    "#555555",
)
N_COLOURS = len(_COLOURS)

_MIN_TINT = 0.08  # the part of the full colour that any effect but 0 gets
_TINT_RANGE = 0.62  # the further part that the strongest gets, which is still pale enough for dark text
_VOID_ELEMENTS = ("img", "meta", "link")  # those in use that HTML gives no end tag


def colours(by_size: Sequence[int], ended: Sequence[int] = ()) -> dict[int, str]:
    """Each segment's colour, by id.

    The largest get distinct colours: their id's own if that is free, so that it lasts from night to night. Segments
    that have `ended` get what is left.
    """
    slots: dict[int, int] = {}
    largest = sorted(by_size[:N_COLOURS])
    gone = [key for key in ended if key not in by_size]
    for keys in (largest, gone):
        for key in keys:
            if key % N_COLOURS not in slots.values():
                slots[key] = key % N_COLOURS
        free = [slot for slot in range(N_COLOURS) if slot not in slots.values()]
        waiting = [key for key in keys if key not in slots]
        slots |= dict(zip(waiting, free))
    return {key: _COLOURS[slots.get(key, key) % N_COLOURS] for key in (*by_size, *ended)}


def _channels(tint: str) -> list[int]:
    return [int(tint[start : start + 2], 16) for start in (1, 3, 5)]


def effect_colour(effect: float) -> str:
    """An effect's background colour: white at 0, and towards ABOVE at 1 and BELOW at -1."""
    amount = _TINT_RANGE * min(abs(effect), 1) + _MIN_TINT if effect else 0.0
    channels = _channels(ABOVE if effect > 0 else BELOW)
    return "#" + "".join(f"{round(255 + (full - 255) * amount):02x}" for full in channels)


def ink_on(tint: str) -> str:
    """Black or white, whichever is easier to read on this colour."""
    red, green, blue = _channels(tint)
    luma = 0.3 * red + 0.59 * green + 0.11 * blue
    return "#000000" if luma > 125 else "#ffffff"


class Html(str):
    """Text that is markup already. Any other text is escaped, so a name cannot become markup."""


def join(*parts: object) -> Html:
    """The parts end to end, each escaped unless it is `Html`."""
    return Html("".join(part if isinstance(part, Html) else html.escape(printable(part)) for part in parts))


def tag(name: str, /, *children: object, **attributes: str) -> Html:
    """An element. An attribute's name may end with an underscore, as `class_` must."""
    written = "".join(f' {key.rstrip("_")}="{html.escape(printable(value))}"' for key, value in attributes.items())
    if name in _VOID_ELEMENTS:
        return Html(f"<{name}{written}>")
    return Html(f"<{name}{written}>{join(*children)}</{name}>")


def note(*words: object) -> Html:
    return tag("p", *words, class_="note")


def bullets(lines: Iterable[object]) -> Html:
    return tag("ul", *(tag("li", line) for line in lines))


def folded(summary: object, *content: object, class_: str = "") -> Html:
    """Content that is hidden until its summary is clicked."""
    return tag("details", tag("summary", summary), *content, class_=class_)


def chip(of: str, key: int, tint: str) -> Html:
    """A segment's id on its colour, or on its family's. Where there is little room, the style sheet hides the word."""
    return tag(
        "span",
        tag("span", f"{of} ", class_="word"),
        key,
        class_="chip",
        style=f"background:{tint};color:{ink_on(tint)}",
    )


def meter(share: float, tint: str) -> Html:
    """A bar that fills this share of its width."""
    return tag("div", tag("div", style=f"width:{share:.1%};background:{tint}"), class_="meter")


def style_sheet() -> Html:
    return tag("style", Html(files(__package__).joinpath("page.css").read_text(encoding="utf-8")))


def notebook_box(*children: object) -> Html:
    """A wrapper for a notebook's output, whose classes keep Jupyter's MathJax away from dollars in names."""
    return tag("div", *children, class_="tex2jax_ignore mathjax_ignore")
