"""A printed model, in the report's order: the finding, the overall consensus, the segments, the tree."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ..count.cells import Cell
from ..describe.items import Metric
from ..describe.profile import HIGHLIGHTS, ModelProfile, SegmentProfile
from ..model.fitted import Fitted
from ..runtime.errors import counted, percent, printable
from .summary import stability_summary
from .text import (
    SET_APART,
    branch,
    caveats,
    coverage,
    distinctive_text,
    finding,
    order_text,
    rankers,
    stability_sentences,
    stability_text,
)

_LINE_LENGTH = 120  # characters, which an order is cut to fit
_INDENT = 15  # characters, for a label such as 'favourites:'
_FAMILY_ITEMS = 3  # the most distinctive items that a family shows
_FAMILY_GROUPS = 4  # the most groups that a family names, unless the model is printed in full
_SHOWN_ATTRIBUTES = 2  # the most attributes of the items that a segment shows
_SHOWN_VALUES = 3  # the most values that it shows of each
_MAX_COUNTED_PAIRS = 200  # where rankings state more, their reversals are given as a percentage


def _order_within(names: Sequence[object], width: int) -> str:
    """An order as text, with as many of the best items as fit in `width`, and at least three."""
    options = (order_text(names, most) for most in range(min(len(names), 30), 3, -1))
    return next((line for line in options if len(line) <= width), order_text(names, 3))


def _number(value: float) -> str:
    """A number as text, with only the digits that a reader can use."""
    if value < 0.005:
        return "0" if value < 1e-9 else "under 0.01"
    if value >= 100:
        return f"{value:,.0f}"
    return f"{value:.1f}" if value >= 1 else f"{value:.2f}"


def _leaf_distance(leaf: SegmentProfile) -> str:
    """How far a leaf's rankings are from its median, as words that lead into that order."""
    counts = leaf.counts
    if counts.stated_pairs >= counts.n_pairs * (1 - 1e-9):
        return f"on average {leaf.median.distortion:.1f} swaps away from"
    if counts.stated_pairs > _MAX_COUNTED_PAIRS:
        return f"reversing {percent(leaf.reversed_pairs / counts.stated_pairs)} of the pairs they state in"
    return f"reversing {_number(leaf.reversed_pairs)} of the {_number(counts.stated_pairs)} pairs they state in"


def _pairs_text(count: float) -> str:
    """A mean number of pairs, with no decimal place where that would be 0: '1 pair', '6 pairs', '2.5 pairs'."""
    tenths = round(float(count), 1)
    if 1 <= count < 100 and tenths.is_integer():
        return counted(int(tenths), "pair")
    return f"{_number(count)} pairs"


def _reversals(segments: Sequence[SegmentProfile]) -> str:
    """How many of its stated pairs an average ranking reverses against its segment's median, in words."""
    reversed_pairs = sum(segment.share * segment.reversed_pairs for segment in segments)
    stated = sum(segment.share * segment.counts.stated_pairs for segment in segments)
    return f"{_number(reversed_pairs)} of the {_pairs_text(stated)} that it puts in order"


def _stability(segment: SegmentProfile) -> str:
    """What follows the size of a group or a family."""
    if segment.stability is None or segment.is_everyone:
        return ""
    return f"; {'weak' if segment.is_weak else 'firm'}, stability {stability_text(segment.stability)}"


def _group_size(fitted: Fitted, group: SegmentProfile) -> str:
    words = f"{percent(group.share)} of {rankers(fitted)}"
    item_counts = group.source.item_counts
    if item_counts and len(item_counts.items):
        length = item_counts.sums[0].sum() / group.counts.weight
        digits = 0 if length >= 10 else 1
        words += f", with {length:,.{digits}f} items on average"
    return words


def _value_lines(fitted: Fitted, segment: SegmentProfile) -> Iterator[str]:
    """A line for each telling attribute, with the genres, brands or the like that the segment favours."""
    for name in segment.telling_attributes(_SHOWN_ATTRIBUTES):
        effects = segment.value_effects[name]
        values = []
        for index in effects.strongest(1, _SHOWN_VALUES):
            value = fitted.item_attributes[name].values[effects.items[index]]
            if effects.metric is Metric.LIST_SHARE:
                value += f" ({percent(effects.own[index])} against {percent(effects.others[index])})"
            values.append(value)
        yield f"  {name}: ".ljust(_INDENT) + ", ".join(values)


def _leaf_lines(fitted: Fitted, leaf: SegmentProfile) -> Iterator[str]:
    start = f"{leaf.title}: {percent(leaf.share)} of {rankers(fitted)}"
    if not leaf.counts.stated_pairs:
        yield f"{start}, which put no two items in order"
        return
    yield f"{start}, {_leaf_distance(leaf)}"
    yield "  " + (_order_within(leaf.labels, _LINE_LENGTH - 2) or "(nothing ranked)")
    yield from _value_lines(fitted, leaf)


def _labelled(label: str, lines: Sequence[str]) -> Iterator[str]:
    """The lines, indented, with the label before the first."""
    for index, line in enumerate(lines):
        yield (f"  {label}:" if index == 0 else "").ljust(_INDENT) + line


def _listed_groups(groups: Sequence[SegmentProfile], most: int | None) -> list[str]:
    """A line for each of the largest groups, and one for the rest."""
    most = len(groups) if most is None or len(groups) <= most + 1 else most
    lines = [f"{group.title}: {percent(group.share)}{_stability(group)}" for group in groups[:most]]
    if rest := groups[most:]:
        lines.append(f"and {len(rest):,} smaller ones: {percent(sum(group.share for group in rest))}")
    return lines


def _group_lines(profile: ModelProfile, segment: SegmentProfile, in_full: bool) -> Iterator[str]:
    """The paragraph about a group, or about a family and the groups in it."""
    fitted = profile.fitted
    is_family = segment.of == "family"
    yield f"{segment.title}: {_group_size(fitted, segment)}{_stability(segment)}"
    yield from _labelled("favourites", [" > ".join(segment.labels[:HIGHLIGHTS]) or "(nothing ranked)"])
    distinctive = segment.distinctive()[:_FAMILY_ITEMS] if is_family else segment.distinctive()
    yield from _labelled("distinctive", [distinctive_text(fitted, item) for item in distinctive])
    yield from _value_lines(fitted, segment)
    if is_family:
        yield from _labelled("groups", _listed_groups(profile.groups_in(segment), None if in_full else _FAMILY_GROUPS))
    yield ""


def _set_apart_lines(profile: ModelProfile, in_full: bool) -> Iterator[str]:
    if groups := profile.set_apart("group"):
        yield f"{SET_APART}:"
        yield from (f"  {line}" for line in _listed_groups(groups, None if in_full else 2 * _FAMILY_GROUPS))
        yield ""


def _tree_prefix(fitted: Fitted, cell: Cell) -> str:
    """What stands before a cell's text, in the drawing of the tree."""
    if not cell:
        return ""
    trunk = "".join("|   " if step.answer else "    " for step in cell[:-1])
    return trunk + ("|-- " if cell[-1].answer else "`-- ") + f"{branch(fitted, cell)}: ".ljust(5)


def _tree_lines(profile: ModelProfile) -> Iterator[str]:
    fitted, leaves = profile.fitted, profile.by_id("leaf")
    for cell in fitted.tree.cells:
        text = fitted.question(cell) if cell in fitted.tree.questions else leaves[fitted.ids[cell]].title
        yield _tree_prefix(fitted, cell) + text


def _tree_section(profile: ModelProfile) -> Iterator[str]:
    """The leaves, the drawing of the tree, and how well it fits."""
    fitted, tree = profile.fitted, profile.fitted.tree
    for leaf in profile.by_size("leaf"):
        yield from _leaf_lines(fitted, leaf)
    yield ""
    if tree.questions:
        yield from _tree_lines(profile)
        yield ""
    yield (
        f"The leaves account for {percent(profile.explained)} of the disagreement (variability "
        f"{_number(tree.root.variability)} -> {_number(tree.variability)})."
    )
    yield f"Against its leaf's order, a ranking reverses on average {_reversals(profile.segments('leaf'))}."
    if fitted.size_reason:
        yield fitted.size_reason.text


def _groups_first(profile: ModelProfile, in_full: bool) -> Iterator[str]:
    """The body of a printed model whose groups lead."""
    fitted, tree = profile.fitted, profile.fitted.tree
    groups = profile.by_size("group")
    for segment in profile.tastes(fitted.outermost("group")):
        yield from _group_lines(profile, segment, in_full)
    yield from _set_apart_lines(profile, in_full)
    if fitted.families:
        yield "A family gathers groups that are alike. See model.groups, or coast show, for all of them."
        yield "Its favourites are the items that it puts highest."
    else:
        yield "A group's favourites head its consensus order."
    if len(groups) > 1 and profile.metric("group") is Metric.LIST_SHARE:
        yield "Distinctive items are those that it lists far more often than the others do, with both shares."
        if fitted.item_attributes:
            yield f"By {' or '.join(fitted.item_attributes)}, the shares are of all the items on its lists."
    elif len(groups) > 1:
        yield "Distinctive items are those that it ranks higher than the others do."
    if fitted.groups and fitted.groups.reason:
        yield fitted.groups.reason.text
    yield f"The tree of questions covers {coverage(fitted)}, in {counted(len(tree.leaves), 'leaf', 'leaves')}."
    if tree.questions and len(groups) > 1:
        yield f"Its questions alone give {percent(profile.fidelity.overall)} of {rankers(fitted)} their group."
    if in_full or not fitted.size_reason:
        yield from ("", *_tree_section(profile))
    elif tree.questions:
        yield f"It starts with: {fitted.question(())} See model.leaves, or coast show, for all of it."


def _leaves_first(profile: ModelProfile, in_full: bool) -> Iterator[str]:
    """The body of a printed model whose leaves lead."""
    fitted = profile.fitted
    yield from _tree_section(profile)
    if fitted.wide:
        advice = "" if fitted.groups else " Groups would use all of them."
        yield f"The tree covers {coverage(fitted)}.{advice}"
    if not fitted.groups:
        return
    yield from ("", f"Groups, whose rankings reverse on average {_reversals(profile.segments('group'))}:")
    for segment in profile.tastes(fitted.outermost("group")):
        is_family = segment.of == "family"
        groups = profile.groups_in(segment) if is_family else [segment]
        leaves = sorted(leaf for group in groups for leaf in profile.fidelity.leaves_of(group.id))
        its_leaves = ", ".join(map(str, leaves)) or "none"
        yield f"  {segment.title}: {percent(segment.share)} (leaves: {its_leaves}){_stability(segment)}"
        yield "    " + order_text(segment.labels)
        if is_family:
            yield from (f"      {line}" for line in _listed_groups(groups, None if in_full else _FAMILY_GROUPS))
    yield from _set_apart_lines(profile, in_full)
    yield f"The tree's questions alone give {percent(profile.fidelity.overall)} of {rankers(fitted)} their group."
    if fitted.groups.reason:
        yield fitted.groups.reason.text


def model_text(profile: ModelProfile, in_full: bool = False) -> str:
    """The model as text.

    Unless `in_full`, a family names only its largest groups, and a tree that nobody asked for is only mentioned.
    """
    fitted = profile.fitted
    consensus = _order_within(list(map(fitted.label, profile.consensus(fitted.leading))), _LINE_LENGTH - 20)
    lines = [*finding(profile), *caveats(profile), f"Overall consensus: {consensus or '(nothing ranked)'}", ""]
    lines += _groups_first(profile, in_full) if fitted.groups_lead else _leaves_first(profile, in_full)
    if fitted.stability_estimates:
        lines += ["", *stability_sentences(stability_summary(profile, fitted.stability_estimates))]
    return printable("\n".join(lines))
