"""Results in words, for a terminal and for the sentences of the report."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

from ..count.cells import Cell
from ..model.fitted import Fitted
from ..runtime.errors import counted
from .summary import summarise

_LINE = 120


def printable(text: object) -> str:
    """Without control characters, which could drive a terminal or break an SVG."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ufffe\uffff]", "\ufffd", str(text))


def percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.0005 else f"{share:.1%}" if share < 0.0995 or 0.995 < share < 1 else f"{share:.0%}"


def order_text(names: Sequence[object], most: int = 10) -> str:
    return " > ".join(map(str, names[:most])) + (f" > ... ({len(names) - most} more)" if len(names) > most else "")


def order_within(names: Sequence[object], width: int) -> str:
    """As many of the best items as fit, and at least three."""
    options = (order_text(names, most) for most in range(min(len(names), 30), 3, -1))
    return next((line for line in options if len(line) <= width), order_text(names, 3))


def ranking_text(groups: Sequence[Sequence[object]], most: int = 12) -> str:
    return order_text([" = ".join(map(str, group)) for group in groups], most) or "(nothing ranked)"


def question(fitted: Fitted, cell: Cell) -> str:
    first, second = fitted.items.named(fitted.tree.questions[cell])
    return f"{first} before {second}?"


def explained(fitted: Fitted) -> float:
    """The share of the disagreement that the leaves account for."""
    whole = fitted.tree.root.variability
    return max(1 - fitted.tree.variability / whole, 0.0) if whole else 0.0


def _tree_lines(fitted: Fitted) -> Iterator[str]:
    tree = fitted.tree
    for cell in tree.cells:
        trunk = "".join("|   " if answer else "    " for *_, answer in cell)
        start = trunk[:-4] + ("|-- yes: " if cell[-1][2] else "`-- no:  ") if cell else ""
        if cell in tree.questions:
            yield start + question(fitted, cell)
            continue
        median = fitted.medians[cell]
        share, indent = percent(tree.share(cell)), trunk + "     " * bool(cell)
        yield f"{start}leaf {fitted.ids[cell]}: {share} of rankings, on average {median.distortion:.1f} swaps away from"
        yield indent + order_within(fitted.items.named(median.order), _LINE - len(indent))


def model_text(fitted: Fitted) -> str:
    summary = summarise(fitted)
    lines = [
        f"{counted(summary['n_rankings'], 'ranking')} of {len(fitted.items)} items, in "
        f"{counted(len(fitted.tree.leaves), 'leaf', 'leaves')}. Each leaf shows its consensus order, best first.",
        "",
        *_tree_lines(fitted),
        "",
        f"The leaves account for {percent(explained(fitted))} of the disagreement (variability "
        f"{summary['root_variability']:.6g} -> {summary['variability']:.6g}).",
        f"On average a ranking differs from its leaf's order on {summary['distortion']:.6g} of "
        f"{counted(fitted.items.n_pairs, 'pair')} (distortion).",
        *filter(None, [fitted.size_reason]),
    ]
    if fitted.groups:
        lines += ["", f"Groups, each ranking with its nearest order (distortion {summary['group_distortion']:.6g}):"]
        for group in summary["groups"]:
            leaves = ", ".join(map(str, group["leaves"])) or "none"
            lines.append(
                f"  group {group['id']}, {percent(group['weight'])} (leaves: {leaves}): {order_text(group['median'])}"
            )
        lines.append(f"The tree's questions alone give {percent(summary['group_fidelity'])} of rankings their group.")
        lines += filter(None, [summary["group_reason"]])
    return printable("\n".join(lines))


def p_text(p_value: float) -> str:
    return "p < 1e-12" if p_value < 1e-12 else f"p = {p_value:.2g}"


def comparison_sentences(result: dict[str, Any], a: str = "A", b: str = "B", alpha: float = 0.05) -> list[str]:
    verdict = (
        f"{a} and {b} rank differently"
        if result["p_value"] < alpha
        else f"There is no clear sign that {a} and {b} differ"
    )
    lines = [
        f"{verdict} ({p_text(result['p_value'])}).",
        f"{percent(result['share_effect'])} of rankings would have to change leaf to make the shares equal "
        f"({p_text(result['share_p_value'])}).",
        f"A ranking from {a} is more typical of its leaf than one from {b} {percent((1 + result['depth_effect']) / 2)} "
        f"of the time, where 50% means no difference ({p_text(result['depth_p_value'])}).",
    ]
    for row in result["leaves"][:2]:
        lines.append(f"Leaf {row['leaf']} ({row['rule']}): {percent(row['a'])} in {a}, {percent(row['b'])} in {b}.")
    for row in result["pairs"][:3]:
        lines.append(f"{row['first']} before {row['second']}: {percent(row['a'])} in {a}, {percent(row['b'])} in {b}.")
    return [printable(line[0].upper() + line[1:] if at == 0 else line) for at, line in enumerate(lines)]


def explanation_sentences(result: dict[str, Any]) -> list[str]:
    lines = [
        ranking_text(result["ranking"]),
        f"Anomaly score {result['anomaly_score']:.1f}: {percent(result['anomaly_p_value'])} of ordinary "
        f"rankings are at least this odd. It is judged against the rankers most like it ({result['judged_against']}).",
    ]
    for row in result["pairs"]:
        lines.append(
            f"It puts {row['first']} before {row['second']}; {percent(row['agree'])} of them do, "
            f"and {percent(row['disagree'])} do the reverse."
        )
    return list(map(printable, lines))
