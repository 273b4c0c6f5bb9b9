"""HTML from pieces. Text is escaped unless it is already `Html`, so a name cannot become markup."""

from __future__ import annotations

import html
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ..model.fitted import Fitted
from ..runtime.errors import counted
from . import text
from .palette import colour
from .summary import summarise


class Html(str):
    pass


def join(*parts: object) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(text.printable(part)) for part in parts))


def tag(name: str, /, *children: object, **attributes: str) -> Html:
    written = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{written}>" + ("" if name in ("img", "meta", "link") else f"{join(*children)}</{name}>"))


def bullets(lines: Iterable[object]) -> Html:
    return tag("ul", *(tag("li", line) for line in lines))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    left = "text-align:left"
    body = (tag("tr", *(tag("td", cell, style=left) for cell in row)) for row in rows)
    return tag("table", tag("thead", tag("tr", *(tag("th", name, style=left) for name in header))), tag("tbody", *body))


def leaf_name(leaf: int) -> Html:
    dot = tag(
        "span",
        style=f"display:inline-block;width:.75em;height:.75em;margin-right:.4em;border-radius:50%;background:{colour(leaf)}",
    )
    return tag("b", dot, f"Leaf {leaf}", style="white-space:nowrap")


def notebook_box(*children: object) -> Html:
    """The classes keep Jupyter's MathJax away from dollars in names."""
    return tag("div", *children, class_="tex2jax_ignore mathjax_ignore")


def model_box(fitted: Fitted) -> Html:
    """A model as a notebook shows it."""
    summary = summarise(fitted)

    def rows(
        cells: list[dict[str, Any]], name: Callable[[int], object], who: Callable[[Any], str]
    ) -> list[list[object]]:
        return [
            [
                name(c["id"]),
                text.percent(c["weight"]),
                who(c),
                text.order_text(c["median"], 6),
                f"{c['distortion']:.2f}",
            ]
            for c in cells
        ]

    lead = (
        f"{counted(summary['n_rankings'], 'ranking')} of {len(fitted.items)} items. The leaves account for "
        f"{text.percent(text.explained(fitted))} of the disagreement. {fitted.size_reason or ''}"
    )
    header = ["", "share", "who", "consensus, best first", "distortion"]
    tables = [table(header, rows(summary["leaves"], leaf_name, lambda leaf: leaf["rule"]))]
    if fitted.groups:
        tables.append(
            table(
                header,
                rows(summary["groups"], lambda at: tag("b", f"Group {at}"), lambda g: f"mostly leaves {g['leaves']}"),
            )
        )
    return notebook_box(tag("p", lead), *tables)
