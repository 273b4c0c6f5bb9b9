"""The report: one HTML file with no script, that asks nothing of the network."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.resources import files
from importlib.util import find_spec
from typing import Any

from ..analysis import rows
from ..analysis.diagnostics import diagnostics
from ..analysis.evaluate import curve
from ..analysis.explain import explain
from ..analysis.item_stats import Describer
from ..count.cells import Cell
from ..engine.population import Population
from ..model.fitted import Fitted
from ..model.score import Scorer
from ..model.segment import leaf_segment
from ..runtime.errors import counted, percent
from . import text
from .findings import findings
from .markup import Html, bullets, join, leaf_name, note, tag
from .summary import summarise

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_HEAT_MAPS, _ODD_RANKINGS, _ORDER_OF_A_CATALOGUE = 12, 8, 20


@dataclass(frozen=True)
class Drift:
    result: dict[str, Any]
    before: str
    after: str
    alpha: float


def _figure(size: tuple[float, float], draw: Callable[[Any], object], description: str) -> Html:
    """As SVG whose text the browser sets, so that every script finds a font."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure, drawing = Figure(size, layout="constrained"), io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "coast", "text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(figure.subplots())
        figure.savefig(drawing, format="svg", metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
    return tag("figure", tag("img", src=source, alt=description, style=f"max-width:{size[0] * 110:.0f}px"))


def _tree(fitted: Fitted, pictures: bool) -> Html:
    tree, checks = fitted.tree, dict(zip(fitted.tree.leaves, diagnostics(fitted, 0.95, everyone=False)))
    mapped = sorted(tree.leaves, key=tree.share, reverse=True)[
        : _HEAT_MAPS if pictures and not fitted.groups_lead else 0
    ]
    describer = Describer(fitted)

    def inside(cell: Cell) -> Iterator[Html]:
        check, median, counts = checks[cell], fitted.medians[cell], tree.counts[cell]
        interval = f"; the true share is likely {percent(check['weight_low'])} to {percent(check['weight_high'])}"
        yield tag(
            "p",
            f"{counted(counts.weight, 'ranking')}{interval if cell else ''}. On average, one of them reverses "
            f"{counts.reversed_pairs(median.distortion):,.1f} of the {counts.stated_pairs:,.0f} pairs of items that it "
            "puts in order, against this consensus"
            + ("" if median.optimal else ", which is the best found but not proved the best")
            + ":",
        )
        order = text.shown_order(describer, leaf_segment(fitted, cell))
        shown = order[:_ORDER_OF_A_CATALOGUE] if fitted.open_ended else order
        yield tag("ol", *(tag("li", name) for name in shown))
        if len(shown) < len(order):
            yield note(f"And {len(order) - len(shown):,} more.")
        if close := [
            pair for pair in (tuple(map(fitted.label, pair)) for pair in check["too_close"]) if pair[1] in shown
        ]:
            more = f", and {len(close) - 5} more" if len(close) > 5 else ""
            yield note("Too close to call: ", "; ".join(f"{a} and {b}" for a, b in close[:5]), more, ".")
        if cell in mapped:
            from . import model_plots as plots

            yield _figure(
                plots.pairs_size(fitted), lambda ax: plots.pairs(fitted, cell, ax), "How sure the leaf is of each pair"
            )

    def node(cell: Cell) -> Html:
        answer, share = f"{text.branch(fitted, cell).capitalize()}: " if cell else "", f" ({percent(tree.share(cell))})"
        if cell in tree.questions:
            heading = tag("summary", answer, tag("b", fitted.question(cell)), share)
            return tag(
                "details",
                heading,
                *map(node, tree.children(cell)),
                class_="branch",
                **({"open": ""} if len(cell) < (1 if fitted.groups_lead else 4) else {}),
            )
        heading = tag("summary", answer, leaf_name(fitted.ids[cell]), share)
        return tag("details", heading, tag("div", *inside(cell), class_="inside"), class_="leaf")

    return node(())


def _pictures(fitted: Fitted, population: Population | None) -> Iterator[Html]:
    from . import data_plots, model_plots

    def section(title: str, words: str, size: tuple[float, float], draw: Callable[[Any], object]) -> Html:
        return join(tag("h3", title), note(words), _figure(size, draw, title))

    yield join(
        tag("h2", "Pictures"), tag("p", "Zoom in on a picture to read it: they stay sharp.", class_="note small-screen")
    )
    words = (
        "Start at the leftmost question. Yes goes up and no goes down, to a leaf with its share and favourite items."
    )
    yield section("The tree at a glance", words, model_plots.tree_size(fitted), lambda ax: model_plots.tree(fitted, ax))
    if fitted.groups_lead:  # the other pictures are about leaves, and would bury the groups
        return
    if fitted.tree.questions:
        words = "Each column is one leaf's consensus. Follow a letter to see an item rise and fall."
        yield section(
            "What each kind prefers", words, model_plots.bump_size(fitted), lambda ax: model_plots.bump(fitted, ax)
        )
    if fitted.grown.questions:
        words = "More leaves always fit better; where the line flattens, they add little. " + (fitted.size_reason or "")
        yield section(
            "How many kinds", words, model_plots.CURVE_SIZE, lambda ax: model_plots.curve(curve(fitted, None), ax)
        )
    if population:
        block = rows.drawn(population, data_plots.DEPTH_ROWS)
        points = rows.depth_columns(fitted, block, None)
        words = "Each dot is a ranking from a sample. Those on the far left fit their own kind badly."
        yield section(
            "How typical each ranking is",
            words,
            data_plots.DEPTHS_SIZE,
            lambda ax: data_plots.depth_depth(points, None, ax),
        )
        words = "Colour marks rankings in the same leaf. Where dark patches mirror it, they really are alike."
        yield section(
            "How well the kinds separate",
            words,
            data_plots.MEMBERSHIP_SIZE,
            lambda ax: data_plots.co_membership(fitted, block, ax),
        )


def _oddest(fitted: Fitted, population: Population) -> Iterator[Html]:
    yield tag("h2", "The oddest rankings")
    block, cards = rows.oddest(fitted, population, _ODD_RANKINGS), []
    scorer = Scorer(fitted)
    for at in range(len(block)):
        found = explain(scorer, block.take(slice(at, at + 1)), 2)
        if found["anomaly_p_value"] <= 0.05:
            ranking, verdict, *reasons = text.explanation_sentences(found)
            cards.append(tag("div", tag("p", tag("b", ranking)), note(verdict), bullets(reasons), class_="card"))
    words = "These disagree most with the people they otherwise resemble. Odd is not the same as wrong."
    yield note(words if cards else "No ranking stands out.")
    yield tag("div", *cards, class_="cards")


def _firmness(found: dict[str, Any]) -> Iterator[Html]:
    lead, *lines = text.firmness_sentences(found)
    yield join(tag("h2", "How firm it is"), note(lead), bullets(line[0].upper() + line[1:] for line in lines))


def _drift(drift: Drift, pictures: bool) -> Iterator[Html]:
    verdict, *details = text.comparison_sentences(drift.result, drift.before, drift.after, drift.alpha)
    yield join(tag("h2", "What changed"), tag("p", tag("b", verdict)), bullets(details))
    if pictures:
        from . import data_plots as plots

        yield _figure(
            plots.drift_size(drift.result),
            lambda ax: plots.drift(drift.result, ax, drift.before, drift.after),
            "What moved most",
        )


def page(fitted: Fitted, population: Population | None, title: str, drift: Drift | None = None) -> str:
    summary, pictures = summarise(fitted), find_spec("matplotlib") is not None
    notices = [f"{summary['rows']:,} rows: {summary['rows_used']:,} used and {summary['rows_set_aside']:,} set aside."]
    notices += fitted.account["notices"] + (population.account["notices"] if population else [])
    body = [
        tag("h1", title),
        *findings(fitted, summary),
        *(_firmness(summary["stability"]) if fitted.firmness else ()),
        *(_drift(drift, pictures) if drift else ()),
        tag("h2", "The tree of questions"),
        note(
            f"Each question asks whether someone ranks one item above another, among {text.coverage(fitted)}. "
            "Open a leaf for its consensus."
        ),
        _tree(fitted, pictures),
        *(_pictures(fitted, population) if pictures else [note("There are no pictures: matplotlib is not installed.")]),
        *(_oddest(fitted, population) if population else ()),
        tag("h2", "How the data was read"),
        bullets(dict.fromkeys(notices)),
        note("Made with coast_spark, by the COAST method of Cl\u00e9men\u00e7on and Irurozki."),
    ]
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", content=_POLICY, **{"http-equiv": "Content-Security-Policy"}),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", Html(files(__package__).joinpath("page.css").read_text(encoding="utf-8"))),
    ]
    return "<!DOCTYPE html>" + tag("html", tag("head", *head), tag("body", tag("main", *body)), lang="en")
