"""What follows the segments in the report: the tree, the pictures for analysts, and the oddest rankings."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any

from ..analysis import rows
from ..analysis.evaluate import curve
from ..analysis.explain import explain
from ..analysis.item_stats import Describer
from ..analysis.names import segment_names
from ..count.cells import Cell
from ..engine.population import Population
from ..model.fitted import Fitted
from ..model.score import Scorer
from ..rankings.block import Block
from ..runtime.errors import percent
from . import text
from .markup import Html, bullets, chip, folded, note, tag

_OPEN_LEAVES = 12
_FIGURE_SIZE = (3.5, 3.3)  # inches: at a phone's width, its text keeps its size


def tree_of_questions(fitted: Fitted) -> Iterator[Html]:
    tree, names = fitted.tree, segment_names(Describer(fitted), "leaf")
    if not tree.questions:
        return
    open_depth = 0 if fitted.groups_lead else 2 if len(tree.leaves) > _OPEN_LEAVES else len(tree.leaves)

    def node(cell: Cell) -> Html:
        answer, share = f"{text.branch(fitted, cell).capitalize()}: " if cell else "", f" ({percent(tree.share(cell))})"
        if cell not in tree.questions:
            return tag(
                "div", answer, names[fitted.ids[cell]], " ", chip("leaf", fitted.ids[cell]), share, class_="leaf"
            )
        heading, state = tag("summary", answer, tag("b", fitted.question(cell)), share), {"open": ""}
        return tag(
            "details",
            heading,
            *map(node, tree.children(cell)),
            class_="branch",
            **state if len(cell) < open_depth else {},
        )

    about = (
        "who people are" if fitted.by_attributes else f"which of two items comes first, among {text.coverage(fitted)}"
    )
    yield tag("h2", "The tree of questions")
    yield note(f"The questions ask {about}. They account for {percent(text.explained(fitted))} of the disagreement.")
    yield node(())


def _figure(title: str, words: str, draw: Callable[[Any], object]) -> Html:
    """As SVG whose text the browser sets, so that every script finds a font."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure, drawing = Figure(_FIGURE_SIZE, layout="constrained"), io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "coast", "text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(figure.subplots())
        figure.savefig(drawing, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
    return tag("figure", tag("h3", title), tag("figcaption", words), tag("img", src=source, alt=title))


def _figures(fitted: Fitted, population: Population | None) -> Iterator[Html]:
    from . import data_plots, model_plots

    if fitted.grown.questions:
        words = "More leaves always fit better; where the line flattens, they add little."
        yield _figure("How many leaves", words, lambda ax: model_plots.curve(curve(fitted, None), ax))
    if population:
        block = rows.drawn(population, data_plots.DEPTH_ROWS // 2)
        points = rows.depth_columns(fitted, block, None)
        words = "Each dot is a sampled ranking, in its leaf's colour. Those on the far left fit their leaf badly."
        yield _figure("How typical each ranking is", words, lambda ax: data_plots.depth_depth(points, None, {}, ax))
        words = "Colour marks rankings in the same leaf. Where dark patches mirror it, they really are alike."
        yield _figure("How well the leaves separate", words, lambda ax: data_plots.co_membership(fitted, block, {}, ax))


def pictures_for_analysts(fitted: Fitted, population: Population | None) -> Iterator[Html]:
    if fitted.groups_lead or not (fitted.grown.questions or population):  # they are about leaves
        return
    has_matplotlib = find_spec("matplotlib") is not None
    figures = (
        _figures(fitted, population) if has_matplotlib else [note("These need matplotlib, which is not installed.")]
    )
    yield folded("Pictures of the fit", tag("div", *figures, class_="figures"))


def oddest_rankings(fitted: Fitted, block: Block) -> Html:
    scorer, cards = Scorer(fitted), []
    for row in range(len(block)):
        explanation = explain(scorer, block.take(slice(row, row + 1)), 2)
        if explanation["anomaly_p_value"] <= 0.05:
            ranking, verdict, *reasons = text.explanation_sentences(explanation)
            cards.append(tag("div", tag("p", tag("b", ranking)), note(verdict), bullets(reasons), class_="card"))
    words = "These disagree most with the people they otherwise resemble. Odd is not the same as wrong."
    return folded(
        "The oddest rankings", note(words if cards else "No ranking stands out."), tag("div", *cards, class_="cards")
    )
