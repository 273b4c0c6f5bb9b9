"""A model as it prints, in the report's order: the finding, the overall consensus, the segments, the tree."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ..analysis.contrast import mark_text
from ..analysis.names import titled
from ..count.cells import Cell
from ..model.fitted import Fitted
from ..model.segment import Segment
from ..runtime.errors import counted, percent, printable
from ..runtime.summaries import ModelSummary, SegmentSummary
from .digest import Digest, Portrait
from .summary import firmness_records, summarise
from .text import branch, coverage, explained, firmness_sentences, number, order_text

_LINE = 120
_SHOWN = 5  # favourites, and distinctive items


def _order_within(names: Sequence[object], width: int) -> str:
    """As many of the best items as fit, and at least three."""
    options = (order_text(names, most) for most in range(min(len(names), 30), 3, -1))
    return next((line for line in options if len(line) <= width), order_text(names, 3))


def _leaf_distance(segment: Segment, distortion: float) -> str:
    counts = segment.counts
    if counts.stated_pairs >= counts.n_pairs * (1 - 1e-9):
        return f"on average {distortion:.1f} swaps away from"
    reversed_pairs = counts.reversed_pairs(distortion)
    if counts.stated_pairs > 200:
        return f"reversing {percent(reversed_pairs / counts.stated_pairs)} of the pairs they state in"
    return f"reversing {number(reversed_pairs)} of the {number(counts.stated_pairs)} pairs they state in"


def _reversals(segments: Sequence[SegmentSummary]) -> str:
    reversed_pairs = sum(segment["weight"] * segment["reversed_pairs"] for segment in segments)
    stated = sum(segment["weight"] * segment["stated_pairs"] for segment in segments)
    return f"{number(reversed_pairs)} of the {number(stated).removesuffix('.0')} pairs that it states"


def _group_size(segment: Segment) -> str:
    words = f"{percent(segment.share)} of rankings"
    if segment.listings and len(segment.listings.items):
        length = segment.listings.sums[0].sum() / segment.counts.weight
        words += f", with {length:,.{0 if length >= 10 else 1}f} items on average"
    return words


def _leaf_lines(digest: Digest, leaf: Portrait) -> Iterator[str]:
    segment, start = leaf.segment, f"{leaf.title}: {percent(leaf.segment.share)} of rankings"
    assert segment.median
    if not segment.counts.stated_pairs:
        yield f"{start}, which put no two items in order"
        return
    yield f"{start}, {_leaf_distance(segment, segment.median.distortion)}"
    yield "  " + (_order_within(list(map(digest.fitted.label, leaf.order)), _LINE - 2) or "(nothing ranked)")


def _group_lines(digest: Digest, group: Portrait) -> Iterator[str]:
    fitted = digest.fitted
    yield f"{group.title}: {_group_size(group.segment)}"
    yield "  favourites:  " + (" > ".join(map(fitted.label, group.order[:_SHOWN])) or "(nothing ranked)")
    for index, mark in enumerate(digest.describer.distinctive(group.segment, _SHOWN)):
        yield ("  distinctive: " if index == 0 else " " * 15) + mark_text(fitted, mark)
    yield ""


def _twig(fitted: Fitted, cell: Cell) -> str:
    """What stands before a cell's text, in the drawing of the tree."""
    if not cell:
        return ""
    trunk = "".join("|   " if step.answer else "    " for step in cell[:-1])
    return trunk + ("|-- " if cell[-1].answer else "`-- ") + f"{branch(fitted, cell)}: ".ljust(5)


def _tree_lines(fitted: Fitted, summary: ModelSummary) -> Iterator[str]:
    leaves = dict(zip(fitted.tree.leaves, summary["leaves"]))
    for cell in fitted.tree.cells:
        text = titled(leaves[cell]["name"], "leaf", leaves[cell]["id"]) if cell in leaves else fitted.question(cell)
        yield _twig(fitted, cell) + text


def _tree_section(leaves: Digest, summary: ModelSummary) -> Iterator[str]:
    fitted, tree = leaves.fitted, leaves.fitted.tree
    for leaf in leaves.portraits:
        yield from _leaf_lines(leaves, leaf)
    yield from ("", *_tree_lines(fitted, summary), "") if tree.questions else [""]
    yield (
        f"The leaves account for {percent(explained(fitted))} of the disagreement (variability "
        f"{number(tree.root.variability)} -> {number(tree.variability)})."
    )
    yield f"Against its leaf's order, a ranking reverses on average {_reversals(summary['leaves'])}."
    yield from filter(None, [fitted.size_reason])


def _groups_first(digest: Digest, summary: ModelSummary, whole_tree: bool) -> Iterator[str]:
    fitted, tree, are_several = digest.fitted, digest.fitted.tree, len(digest.portraits) > 1
    for group in digest.portraits:
        yield from _group_lines(digest, group)
    yield "A group's favourites head its consensus order."
    if are_several and digest.measure == "listed":
        yield "Distinctive items are those that it lists far more often than the others do, with both shares."
    elif are_several:
        yield "Distinctive items are those that it ranks higher than the others do."
    yield from filter(None, [summary["group_reason"]])
    yield f"The tree of questions covers {coverage(fitted)}, in {counted(len(tree.leaves), 'leaf', 'leaves')}."
    if tree.questions and are_several:
        yield f"Its questions alone give {percent(summary['group_fidelity'])} of rankings their group."
    if whole_tree or not fitted.size_reason:
        yield from ("", *_tree_section(Digest(fitted, "leaf"), summary))
    elif tree.questions:
        yield f"It starts with: {fitted.question(())} See model.leaves, or coast show, for all of it."


def _leaves_first(digest: Digest, summary: ModelSummary) -> Iterator[str]:
    fitted = digest.fitted
    yield from _tree_section(digest, summary)
    if fitted.wide:
        yield f"The tree covers {coverage(fitted)}." + " Groups would use all of them." * (not fitted.groups)
    if fitted.groups:
        yield from ("", f"Groups, whose rankings reverse on average {_reversals(summary['groups'])}:")
        members = {group["id"]: ", ".join(map(str, group["leaves"])) or "none" for group in summary["groups"]}
        for group in Digest(fitted, "group").portraits:
            yield f"  {group.title}: {percent(group.segment.share)} (leaves: {members[group.id]})"
            yield "    " + order_text(list(map(fitted.label, group.order)))
        yield f"The tree's questions alone give {percent(summary['group_fidelity'])} of rankings their group."
        yield from filter(None, [summary["group_reason"]])


def model_text(fitted: Fitted, whole_tree: bool = False) -> str:
    """Where groups lead, a tree that nobody asked for is only mentioned, unless `whole_tree`."""
    digest, summary = Digest(fitted), summarise(fitted)
    consensus = _order_within(list(map(fitted.label, digest.consensus)), _LINE - 20) or "(nothing ranked)"
    opening = [*digest.finding(), *digest.caveats(), f"Overall consensus: {consensus}", ""]
    lines = _groups_first(digest, summary, whole_tree) if fitted.groups_lead else _leaves_first(digest, summary)
    firmness = ["", *firmness_sentences(firmness_records(fitted, fitted.firmness))] if fitted.firmness else []
    return printable("\n".join([*opening, *lines, *firmness]))
