"""The report: one HTML file with no script, that asks nothing of the network. A notebook shows its opening."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ..analysis.rows import oddest
from ..analysis.who import who_is_in
from ..engine.population import Population
from ..model.fitted import Fitted
from ..rankings.block import Block
from ..read.table import Table
from . import appendix
from .cards import cards
from .changes import changes, model_date
from .days import Day, Drift
from .digest import Digest
from .markup import Html, bullets, folded, note, notebook_box, style_sheet, tag
from .overview import first_screen

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows to describe, and their rankings over the model's items."""

    table: Table
    population: Population
    oddest: Block

    @classmethod
    def of(cls, fitted: Fitted, table: Table, population: Population) -> Rows:
        odd = oddest(fitted)
        return cls(table, population, population.total(odd.measure, odd.result_bytes, odd.merge))


def _other_segments(fitted: Fitted) -> Iterator[Html]:
    """Groups that were asked for, where the leaves lead."""
    if fitted.groups and not fitted.groups_lead:
        digest = Digest(fitted, "group")
        yield tag("h2", "Groups")
        yield note("A group gathers the people who rank alike, judged on their whole ranking.")
        yield from cards(digest, {})


def _method(fitted: Fitted, data: Rows | None) -> Iterator[Html]:
    population = data.population if data else None
    account, reasons = fitted.account, [fitted.groups and fitted.groups.reason, fitted.size_reason]
    notices = [f"{account.rows:,} rows: {account.rows_used:,} used and {account.rows_set_aside:,} set aside."]
    notices += account.notices + (population.account.notices if population else ())
    yield tag("h2", "More")
    if any(reasons):
        yield folded("How the number of segments was chosen", bullets(filter(None, reasons)), class_="deck")
    yield from appendix.pictures_for_analysts(fitted, population)
    if data:
        yield appendix.oddest_rankings(fitted, data.oddest)
    yield folded("How the data was read", bullets(dict.fromkeys(notices)), class_="deck")
    yield note("Made with coast_spark, by the COAST method of Cl\u00e9men\u00e7on and Irurozki.")


def page(fitted: Fitted, data: Rows | None, title: str, drift: Drift | None = None, days: Sequence[Day] = ()) -> str:
    digest, who = Digest(fitted), {}
    if data:
        population = data.population
        who = who_is_in(fitted, data.table, population.reading, population.weight / population.unit)
    body = [
        tag("h1", title),
        *model_date(days),
        *first_screen(digest),
        *changes(digest, drift, days),
        tag("h2", "The segments" if len(digest.portraits) > 1 else "The consensus"),
        *cards(digest, who),
        *_other_segments(fitted),
        *appendix.tree_of_questions(fitted),
        *_method(fitted, data),
    ]
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", content=_POLICY, **{"http-equiv": "Content-Security-Policy"}),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        style_sheet(),
    ]
    content = tag("body", tag("main", *body, class_="coast"), style="margin:0")
    return "<!DOCTYPE html>" + tag("html", tag("head", *head), content, lang="en")


def notebook_view(fitted: Fitted) -> Html:
    digest = Digest(fitted)
    rest = folded(
        "The segments, and the tree", *cards(digest, {}), *_other_segments(fitted), *appendix.tree_of_questions(fitted)
    )
    return notebook_box(style_sheet(), tag("div", *first_screen(digest), rest, class_="coast"))
