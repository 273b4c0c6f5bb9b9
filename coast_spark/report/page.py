"""The report: one HTML file with no script, that asks nothing of the network. A notebook shows its opening.

`page` gives the order of the sections. Most are in `changes`, `sections`, `cards` and `item_index`.
"""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from ..data.block import Block
from ..describe.explain import depth_columns, explain, oddest, sample_rankings
from ..describe.profile import ModelProfile
from ..describe.totals import SegmentTotals, amount_columns, totals_of
from ..describe.who import time_explained, who_is_in
from ..detect.person_table import PersonTable
from ..engine.population import Population
from ..formats.table import Table
from ..model.fitted import Fitted
from ..runtime.options import ReadOptions
from ..scoring.score import Scorer
from ..stats.evaluate import curve
from .cards import cards
from .changes import Changes, what_changed
from .charts import SegmentCharts
from .item_index import item_index
from .markup import Html, bullets, folded, note, notebook_box, style_sheet, tag
from .sections import first_screen, tree_of_questions
from .text import explanation_reasons, explanation_verdict, labeller, ranking_start

# It lets the page run no script and load nothing from elsewhere.
_CONTENT_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_FIGURE_SIZE = (3.5, 3.3)  # inches: at a phone's width, its text keeps its size
_QUOTED_ITEMS = 5  # of an odd ranking: enough to know it by, and not a person's whole list
_ODD_P_VALUE = 0.05  # the conventional level; a ranking with a higher one is not quoted, even if it is the oddest


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows to describe, and their rankings over the model's items."""

    table: Table
    population: Population
    oddest: Block | None  # None if the report is to quote no ranking
    totals: SegmentTotals | None = None  # of the leading segments
    people: PersonTable | None = None

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        table: Table,
        population: Population,
        options: ReadOptions,
        with_oddest: bool,
        totalled: Sequence[str] | None,
    ) -> Rows:
        """`totalled` are the columns to add up, or None for a log's amount."""
        spec, people = population.spec, PersonTable.given(options, table, population.spec)
        skip = options.on_invalid == "skip" or totalled is None  # what nobody asked for must not stop the report
        columns = amount_columns(spec) if totalled is None else totalled
        totals = totals_of(fitted, table, spec, fitted.leading, columns, skip) if columns else None
        odd = oddest(fitted) if with_oddest else None
        odd_rankings = population.total(odd.measure, odd.result_bytes, odd.merge) if odd else None
        return cls(table, population, odd_rankings, totals, people)


def page(profile: ModelProfile, data: Rows | None, title: str, changes: Changes | None = None) -> str:
    """The whole report as HTML. `data` adds what needs rows, and `changes` what a night found."""
    charts = SegmentCharts(profile)
    who = {}
    by_time = None
    if data:
        population = data.population
        who = who_is_in(profile.fitted, data.table, population.spec, population.weight / population.unit, data.people)
        by_time = time_explained(profile.fitted, data.table, population.spec, population.weight / population.unit)
    body = [
        tag("h1", title),
        *(what_changed(SegmentCharts(profile, profile.fitted.leading), changes) if changes else ()),
        *first_screen(charts, by_time, data.totals if data else None),
        *_heading_of_cards(charts),
        *cards(charts, who),
        *_group_cards(profile, in_full=True),
        *item_index(profile),
        *tree_of_questions(profile),
        *_appendix(profile, data),
    ]
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", content=_CONTENT_SECURITY_POLICY, **{"http-equiv": "Content-Security-Policy"}),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        style_sheet(),
    ]
    content = tag("body", tag("main", *body, class_="coast"), style="margin:0")
    return "<!DOCTYPE html>" + tag("html", tag("head", *head), content, lang="en")


def notebook_view(profile: ModelProfile) -> Html:
    """The report's first screen, with the cards and the tree folded under it."""
    charts = SegmentCharts(profile)
    segments = [*cards(charts, {}, in_full=False), *_group_cards(profile, in_full=False)]
    rest = folded("The segments, and the tree", *segments, *tree_of_questions(profile))
    return notebook_box(style_sheet(), tag("div", *first_screen(charts), rest, class_="coast"))


def _heading_of_cards(charts: SegmentCharts) -> Iterator[Html]:
    if charts.of != "family":
        yield tag("h2", "The consensus" if charts.segments[0].is_everyone else "The segments")
        return
    yield tag("h2", "The families")
    are_own = charts.fitted.groups and charts.fitted.groups.has_own_families
    gathers = "These families were gathered by hand." if are_own else "A family gathers groups that are alike."
    yield note(f"{gathers} Unfold a group to see what sets it apart.")


def _group_cards(profile: ModelProfile, in_full: bool) -> Iterator[Html]:
    """The cards of the groups that were asked for, in a model whose leaves lead."""
    if profile.fitted.groups and not profile.fitted.groups_lead:
        yield tag("h2", "Groups")
        families = " A family gathers groups that are alike." if profile.fitted.families else ""
        yield note("A group gathers the people who rank alike, judged on their whole ranking.", families)
        yield from cards(SegmentCharts(profile, profile.fitted.outermost("group")), {}, in_full)


def _appendix(profile: ModelProfile, data: Rows | None) -> Iterator[Html]:
    fitted, population = profile.fitted, data.population if data else None
    account, reasons = fitted.account, [fitted.groups and fitted.groups.reason, fitted.size_reason]
    used = "valid" if fitted.spec.layout.is_log else "used"  # a guest's row is valid, and in no ranking
    notices = [f"{account.rows:,} rows: {account.rows_used:,} {used} and {account.rows_set_aside:,} set aside."]
    for each in account.notices + (population.account.notices if population else ()):
        notices.append(each.statement)
    yield tag("h2", "More")
    if any(reasons):
        yield folded(
            "How the number of segments was chosen", bullets(reason.text for reason in reasons if reason), class_="deck"
        )
    yield from _pictures_of_fit(fitted, population)
    if data and data.oddest is not None:
        yield _oddest_rankings(profile, data.oddest)
    yield folded("How the data was read", bullets(dict.fromkeys(notices)), class_="deck")
    yield note("Made with coast_spark, by the COAST method of Cl\u00e9men\u00e7on and Irurozki.")


def _figure(title: str, words: str, draw: Callable[[Any], object]) -> Html:
    """A plot with its title and caption, as SVG whose text the browser sets, so that every script finds a font."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure(_FIGURE_SIZE, layout="constrained")
    drawing = io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "coast", "text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(figure.subplots())
        figure.savefig(drawing, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
    return tag("figure", tag("h3", title), tag("figcaption", words), tag("img", src=source, alt=title))


def _figures(fitted: Fitted, population: Population | None) -> Iterator[Html]:
    from . import plots

    if fitted.grown.questions:
        words = "More leaves always fit better; where the line flattens, they add little."
        yield _figure("How many leaves", words, lambda ax: plots.curve(curve(fitted, None), ax))
    if population:
        block = sample_rankings(population, plots.DEPTH_ROWS // 2)
        points = depth_columns(fitted, block, None)
        words = "Each dot is a sampled ranking, in its leaf's colour. Those on the far left fit their leaf badly."
        yield _figure("How typical each ranking is", words, lambda ax: plots.depth_depth(points, None, {}, ax))
        words = "Colour marks rankings in the same leaf. Where dark patches mirror it, they really are alike."
        yield _figure("How well the leaves separate", words, lambda ax: plots.co_membership(fitted, block, {}, ax))


def _pictures_of_fit(fitted: Fitted, population: Population | None) -> Iterator[Html]:
    if fitted.groups_lead or not (fitted.grown.questions or population):  # they are about leaves
        return
    if find_spec("matplotlib") is None:
        figures = [note("These need matplotlib, which is not installed.")]
    else:
        figures = list(_figures(fitted, population))
    yield folded("Pictures of the fit", tag("div", *figures, class_="figures"))


def _oddest_rankings(profile: ModelProfile, block: Block) -> Html:
    """A card for each of the block's rankings that is significantly odd."""
    scorer = Scorer(profile.fitted)
    quoted = []
    for row in range(len(block)):
        explanation = explain(profile, scorer, block.take(slice(row, row + 1)), 2)
        if explanation["anomaly_p_value"] <= _ODD_P_VALUE:
            verdict, reasons = explanation_verdict(explanation), explanation_reasons(explanation)
            label = labeller(explanation.get("labels"))
            ranking = ranking_start([list(map(label, tier)) for tier in explanation["ranking"]], _QUOTED_ITEMS)
            quoted.append(tag("div", tag("p", tag("b", ranking)), note(verdict), bullets(reasons), class_="card"))
    words = "These disagree most with the people they otherwise resemble. Odd is not the same as wrong."
    return folded(
        "The oddest rankings", note(words if quoted else "No ranking stands out."), tag("div", *quoted, class_="cards")
    )
