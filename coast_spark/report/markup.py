"""HTML from pieces. Text is escaped unless it is already `Html`, so a name cannot become markup."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence
from typing import Any

from ..analysis.contrast import mark_text
from ..analysis.item_stats import Describer
from ..model.fitted import Fitted
from ..model.segment import segments_of
from ..runtime.errors import counted, percent, printable
from . import text
from .palette import colour
from .summary import summarise


class Html(str):
    pass


def join(*parts: object) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(printable(part)) for part in parts))


def tag(name: str, /, *children: object, **attributes: str) -> Html:
    written = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{written}>" + ("" if name in ("img", "meta", "link") else f"{join(*children)}</{name}>"))


def note(*words: object) -> Html:
    return tag("p", *words, class_="note")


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


def _leaf_table(describer: Describer, summary: dict[str, Any]) -> Html:
    rows = [
        [
            leaf_name(leaf["id"]),
            percent(leaf["weight"]),
            leaf["rule"],
            text.order_text(text.shown_order(describer, segment), 6),
            f"{leaf['reversed_pairs']:,.1f} of {leaf['stated_pairs']:,.1f}",
        ]
        for leaf, segment in zip(summary["leaves"], segments_of(describer.fitted, "leaf"))
    ]
    return table(["", "share", "who", "consensus, best first", "pairs reversed"], rows)


def _group_table(describer: Describer) -> Html:
    rows = [
        [
            tag("b", f"Group {segment.id}", style="white-space:nowrap"),
            percent(segment.share),
            text.order_text(text.shown_order(describer, segment), 6),
            "; ".join(mark_text(describer.fitted, mark) for mark in describer.distinctive(segment, 3)),
        ]
        for segment in segments_of(describer.fitted, "group")
    ]
    return table(["", "share", "consensus, best first", "distinctive"], rows)


def model_box(fitted: Fitted) -> Html:
    """A model as a notebook shows it."""
    describer, summary = Describer(fitted), summarise(fitted)
    leaves = _leaf_table(describer, summary)
    about_leaves = (
        f"The leaves account for {percent(text.explained(fitted))} of the disagreement. {fitted.size_reason or ''}"
    )
    if fitted.groups and fitted.groups_lead:
        lead = f"{text.headline(fitted)}, in {counted(len(fitted.groups.ids), 'group')}. {fitted.groups.reason or ''}"
        tree = tag(
            "details", tag("summary", f"The tree of questions, over {text.coverage(fitted)}"), about_leaves, leaves
        )
        return notebook_box(tag("p", lead), _group_table(describer), tree)
    groups = [_group_table(describer)] if fitted.groups else []
    return notebook_box(tag("p", f"{text.headline(fitted)}. {about_leaves}"), leaves, *groups)
