"""HTML from pieces. Text is escaped unless it is already `Html`, so a name cannot become markup."""

from __future__ import annotations

import html
from collections.abc import Iterable
from importlib.resources import files

from ..runtime.errors import printable
from .palette import colour, ink_on


class Html(str):
    pass


def join(*parts: object) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(printable(part)) for part in parts))


def tag(name: str, /, *children: object, **attributes: str) -> Html:
    written = "".join(f' {key.rstrip("_")}="{html.escape(printable(value))}"' for key, value in attributes.items())
    return Html(f"<{name}{written}>" + ("" if name in ("img", "meta", "link") else f"{join(*children)}</{name}>"))


def note(*words: object) -> Html:
    return tag("p", *words, class_="note")


def bullets(lines: Iterable[object]) -> Html:
    return tag("ul", *(tag("li", line) for line in lines))


def folded(summary: object, *content: object, class_: str = "") -> Html:
    return tag("details", tag("summary", summary), *content, class_=class_)


def chip(of: str, key: int) -> Html:
    """A segment's id on its colour. Where there is little room, the style sheet hides the word."""
    tint = colour(key)
    return tag(
        "span",
        tag("span", f"{of} ", class_="word"),
        key,
        class_="chip",
        style=f"background:{tint};color:{ink_on(tint)}",
    )


def meter(share: float, tint: str) -> Html:
    return tag("div", tag("div", style=f"width:{share:.1%};background:{tint}"), class_="meter")


def style_sheet() -> Html:
    return tag("style", Html(files(__package__).joinpath("page.css").read_text(encoding="utf-8")))


def notebook_box(*children: object) -> Html:
    """The classes keep Jupyter's MathJax away from dollars in names."""
    return tag("div", *children, class_="tex2jax_ignore mathjax_ignore")
