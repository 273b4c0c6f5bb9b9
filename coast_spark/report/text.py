"""Results in words, for a terminal and for the sentences of the report."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..analysis.contrast import mark_text
from ..analysis.item_stats import Describer
from ..count.cells import Cell
from ..model.fitted import Fitted
from ..model.segment import Segment, leaf_segment, segments_of
from ..runtime.errors import counted, listed, percent, printable
from .summary import firmness_records, summarise

_LINE = 120
_SHOWN = 5  # favourites, and distinctive items


def order_text(names: Sequence[object], most: int = 10) -> str:
    return " > ".join(map(str, names[:most])) + (f" > ... ({len(names) - most} more)" if len(names) > most else "")


def order_within(names: Sequence[object], width: int) -> str:
    """As many of the best items as fit, and at least three."""
    options = (order_text(names, most) for most in range(min(len(names), 30), 3, -1))
    return next((line for line in options if len(line) <= width), order_text(names, 3))


def ranking_text(tiers: Sequence[Sequence[object]], most: int = 12) -> str:
    tiers = [
        " = ".join(map(str, tier[:most])) + f" = ... ({len(tier) - most} more)" * (len(tier) > most) for tier in tiers
    ]
    return order_text(tiers, most) or "(nothing ranked)"


def explained(fitted: Fitted) -> float:
    """The share of the disagreement that the leaves account for."""
    whole = fitted.tree.root.variability
    return max(1 - fitted.tree.variability / whole, 0.0) if whole else 0.0


def headline(fitted: Fitted) -> str:
    rankings = counted(fitted.tree.root.weight, "ranking")
    if "n_people" in fitted.account:
        people, rankings = (
            counted(fitted.account["n_people"], "person", "people"),
            "weighted rankings" if fitted.reading.weight else rankings,
        )
        return f"{rankings} of {counted(len(fitted.catalogue), 'item')} by {people}"
    if fitted.unit != 1:  # the sum of survey weights is no count of anything that was read
        rows = fitted.account["rows_used"]
        rankings = (
            f"weighted rankings in {rows:,} rows"
            if fitted.reading.layout == "long"
            else counted(rows, "weighted ranking")
        )
    return f"{rankings} of {counted(len(fitted.catalogue), 'item')}"


def coverage(fitted: Fitted) -> str:
    return f"the {len(fitted.covered):,} most-ranked items" if fitted.wide else "all the items"


def shown_order(describer: Describer, segment: Segment) -> list[str]:
    return [describer.fitted.label(name) for name in describer.supported_order(segment)]


def branch(fitted: Fitted, cell: Cell) -> str:
    """The answer that leads to a cell."""
    undecided = fitted.undecided(cell)
    return "yes" if cell[-1][2] else f"no ({percent(undecided)} of them undecided)" if undecided else "no"


def number(value: float) -> str:
    """With the digits that a reader can use."""
    if value < 0.005:
        return "0" if value < 1e-9 else "under 0.01"
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 1 else f"{value:.2f}"


def _leaf_distance(segment: Segment, distortion: float) -> str:
    counts = segment.counts
    if counts.stated_pairs >= counts.n_pairs * (1 - 1e-9):
        return f"on average {distortion:.1f} swaps away from"
    reversed_pairs = counts.reversed_pairs(distortion)
    if counts.stated_pairs > 200:
        return f"reversing {percent(reversed_pairs / counts.stated_pairs)} of the pairs they state in"
    return f"reversing {number(reversed_pairs)} of the {number(counts.stated_pairs)} pairs they state in"


def _tree_lines(describer: Describer) -> Iterator[str]:
    fitted = describer.fitted
    for cell in fitted.tree.cells:
        trunk = "".join("|   " if answer else "    " for *_, answer in cell)
        start = trunk[:-4] + ("|-- " if cell[-1][2] else "`-- ") + f"{branch(fitted, cell)}: ".ljust(5) if cell else ""
        if cell in fitted.tree.questions:
            yield start + fitted.question(cell)
            continue
        leaf, indent = leaf_segment(fitted, cell), trunk + "     " * bool(cell)
        if not leaf.counts.stated_pairs:
            yield f"{start}leaf {leaf.id}: {percent(leaf.share)} of rankings, which put no two items in order"
            continue
        distance = _leaf_distance(leaf, fitted.medians[cell].distortion)
        yield f"{start}leaf {leaf.id}: {percent(leaf.share)} of rankings, {distance}"
        yield indent + (order_within(shown_order(describer, leaf), _LINE - len(indent)) or "(nothing ranked)")


def _reversals(segments: list[dict[str, Any]]) -> str:
    reversed_pairs, stated = (
        sum(its["weight"] * its[name] for its in segments) for name in ("reversed_pairs", "stated_pairs")
    )
    return f"{number(reversed_pairs)} of the {number(stated).removesuffix('.0')} pairs that it states"


def _tree_section(describer: Describer, summary: dict[str, Any]) -> Iterator[str]:
    fitted, tree = describer.fitted, describer.fitted.tree
    yield from ("", *_tree_lines(describer), "")
    yield (
        f"The leaves account for {percent(explained(fitted))} of the disagreement (variability "
        f"{number(tree.root.variability)} -> {number(tree.variability)})."
    )
    yield f"Against its leaf's order, a ranking reverses on average {_reversals(summary['leaves'])}."
    yield from filter(None, [fitted.size_reason])


def group_size(segment: Segment) -> str:
    words = f"{percent(segment.share)} of rankings"
    if segment.listings and len(segment.listings.items):
        length = segment.listings.sums[0].sum() / segment.counts.weight
        words += f", with {length:,.{0 if length >= 10 else 1}f} items on average"
    return words


def _group_lines(describer: Describer, segment: Segment) -> Iterator[str]:
    fitted = describer.fitted
    yield f"group {segment.id}: {group_size(segment)}"
    yield "  favourites:  " + (" > ".join(shown_order(describer, segment)[:_SHOWN]) or "(nothing ranked)")
    for at, mark in enumerate(describer.distinctive(segment, _SHOWN)):
        yield ("  distinctive: " if at == 0 else " " * 15) + mark_text(fitted, mark)
    yield ""


def distinctive_means(fitted: Fitted) -> str:
    if fitted.open_ended and fitted.reading.unranked == "last":
        return "Distinctive items are those that it lists far more often than the others do, with both shares."
    return "Distinctive items are those that it ranks higher than the others do."


def _groups_first(describer: Describer, summary: dict[str, Any], whole_tree: bool) -> Iterator[str]:
    fitted, groups, tree = describer.fitted, segments_of(describer.fitted, "group"), describer.fitted.tree
    yield f"{headline(fitted)}, in {counted(len(groups), 'group')} of like taste."
    yield "A group's favourites head its consensus order."
    yield from [distinctive_means(fitted)] * (len(groups) > 1) + [""]
    for segment in groups:
        yield from _group_lines(describer, segment)
    yield from filter(None, [summary["group_reason"]])
    yield f"The tree of questions covers {coverage(fitted)}, in {counted(len(tree.leaves), 'leaf', 'leaves')}."
    if tree.questions and len(groups) > 1:
        yield f"Its questions alone give {percent(summary['group_fidelity'])} of rankings their group."
    if whole_tree or not fitted.size_reason:
        yield from _tree_section(describer, summary)
    elif tree.questions:
        yield f"It starts with: {fitted.question(())} See model.leaves, or coast show, for all of it."


def _tree_first(describer: Describer, summary: dict[str, Any]) -> Iterator[str]:
    fitted = describer.fitted
    leaves = counted(len(fitted.tree.leaves), "leaf", "leaves")
    yield f"{headline(fitted)}, in {leaves}. Each leaf shows its consensus order, best first."
    if fitted.wide:
        yield f"The tree covers {coverage(fitted)}. Groups would use all of them."
    yield from _tree_section(describer, summary)
    if fitted.groups:
        yield from ("", f"Groups, each ranking with its nearest order, reversing {_reversals(summary['groups'])}:")
        for group, segment in zip(summary["groups"], segments_of(fitted, "group")):
            members, order = ", ".join(map(str, group["leaves"])) or "none", shown_order(describer, segment)
            yield f"  group {group['id']}, {percent(group['weight'])} (leaves: {members}): {order_text(order)}"
        yield f"The tree's questions alone give {percent(summary['group_fidelity'])} of rankings their group."
        yield from filter(None, [summary["group_reason"]])


def model_text(fitted: Fitted, whole_tree: bool = False) -> str:
    """Where groups lead, a tree that nobody asked for is only mentioned, unless `whole_tree`."""
    describer, summary = Describer(fitted), summarise(fitted)
    lines = _groups_first(describer, summary, whole_tree) if fitted.groups_lead else _tree_first(describer, summary)
    firmness = ["", *firmness_sentences(firmness_records(fitted, fitted.firmness))] if fitted.firmness else []
    return printable("\n".join([*lines, *firmness]))


def firmness_sentences(found: dict[str, Any]) -> list[str]:
    lines = ["On resamples, stability is 1 if a refit always has the same members; under 0.6 is weak."]
    for row in found["segments"]:
        if sum(other["of"] == row["of"] for other in found["segments"]) == 1:
            lines.append(f"{row['of']} {row['id']} is everyone, so only the places in its order can vary")
            continue
        interval = f"{percent(row['share_low'])} to {percent(row['share_high'])}"
        lines.append(
            f"{row['of']} {row['id']}: stability {row['stability']:.2f}; share {percent(row['share'])} ({interval})"
        )
    return lines


def labeller(result: dict[str, Any]) -> Callable[[object], str]:
    """What to show for the items of a comparison or an explanation."""
    return lambda name: result.get("labels", {}).get(str(name), str(name))


def p_text(p_value: float) -> str:
    return "p < 1e-12" if p_value < 1e-12 else f"p = {p_value:.2g}"


def shown_differs(result: dict[str, Any]) -> bool:
    return result.get("tests") == ["rank_p_value"]


def moves(result: dict[str, Any], segments: int, items: int) -> Iterator[tuple[str, dict[str, Any]]]:
    """The segments and the items that moved most in a comparison: groups and lists, where those say more."""
    label = labeller(result)
    if shown_differs(result):
        pass  # the segments' shares would only echo what was shown
    elif len(result.get("groups", [])) > 1:
        yield from ((f"Group {row['group']}", row) for row in result["groups"][:segments])
    else:
        yield from ((f"Leaf {row['leaf']} ({row['rule']})", row) for row in result["leaves"][:segments])
    if "listed" in result:
        yield from ((f"Lists with {label(row['item'])}", row) for row in result["listed"][:items])
        return
    for row in result["pairs"][:items]:
        subject = f"{label(row['first'])} before {label(row['second'])}"
        if "a_of_stated" in row:
            yield f"{subject}, of those who order the two", row | {"a": row["a_of_stated"], "b": row["b_of_stated"]}
        else:
            yield subject, row


def _test_sentences(result: dict[str, Any], a: str, b: str) -> Iterator[str]:
    ranks = "How they order the pairs that they state" if "shown_p_value" in result else "The items' mean ranks"
    yield f"{ranks}: {p_text(result['rank_p_value'])}."
    if shown_differs(result):
        return
    for kind, name in (("group", "group"), ("leaf", "share")):
        if f"{name}_p_value" in result:
            moved, p = percent(result[f"{name}_effect"]), p_text(result[f"{name}_p_value"])
            yield f"{moved} of rankings would have to change {kind} to make the shares equal ({p})."
    yield (
        f"A ranking from {a} is more typical of its leaf than one from {b} {percent((1 + result['depth_effect']) / 2)} "
        f"of the time, where 50% means no difference ({p_text(result['depth_p_value'])})."
    )


def comparison_sentences(result: dict[str, Any], a: str = "A", b: str = "B", alpha: float = 0.05) -> list[str]:
    differ = result["p_value"] < alpha
    verdict = f"{a} and {b} rank differently" if differ else f"There is no clear sign that {a} and {b} differ"
    lines = [f"{verdict[0].upper()}{verdict[1:]} ({p_text(result['p_value'])})."]
    if shown_differs(result) and result["shown"]:
        row = result["shown"][0]
        lines.append(
            f"They were not shown the same items ({p_text(result['shown_p_value'])}): {labeller(result)(row['item'])} "
            f"is ranked by {percent(row['a'])} in {a}, {percent(row['b'])} in {b}. "
            "That is not counted as taste, so only the order of the stated pairs is tested."
        )
    lines += _test_sentences(result, a, b)
    moved = [(subject, percent(row["a"]), percent(row["b"])) for subject, row in moves(result, 2, 3)]
    details = [f"{subject}: {in_a} in {a}, {in_b} in {b}." for subject, in_a, in_b in moved if in_a != in_b]
    if details and not differ:
        lines.append("The largest differences follow. Among so many comparisons, chance could have made them.")
    return list(map(printable, lines + details))


def explanation_sentences(result: dict[str, Any]) -> list[str]:
    label = labeller(result)
    lines = [
        ranking_text([list(map(label, tier)) for tier in result["ranking"]]),
        f"Anomaly score {result['anomaly_score']:.1f}: {percent(result['anomaly_p_value'])} of ordinary "
        f"rankings are at least this odd. It is judged against the rankers most like it ({result['judged_against']}).",
    ]
    if new := result.get("new_items"):
        lines.append(f"The model does not know {listed(new)}, so the score is of the other items.")
    for row in result["items"]:
        lines.append(
            f"It lists {label(row['item'])}, which {percent(row['share']) if row['share'] else 'none'} of them do."
        )
    for row in result["pairs"]:
        agree, disagree = percent(row["agree"]), percent(row["disagree"])
        rarity = f"{agree} of them do, and {disagree} do the reverse"
        if result["pairs_are_estimates"]:
            rarity = f"their fitted taste gives that a chance of {agree}"
        lines.append(f"It puts {label(row['first'])} before {label(row['second'])}; {rarity}.")
    return list(map(printable, lines))
