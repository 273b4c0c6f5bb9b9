"""Results in words, for a terminal and for the sentences of the report. `printed` has the model's."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from ..analysis.item_stats import Describer
from ..analysis.names import titled
from ..count.cells import Cell
from ..model.fitted import Fitted
from ..model.segment import Segment
from ..runtime.errors import listed, percent, printable
from ..runtime.summaries import ComparisonSummary, ExplanationSummary, GroupShift, LeafShift, Of, StabilitySummary


def order_text(names: Sequence[object], most: int = 10) -> str:
    return " > ".join(map(str, names[:most])) + (f" > ... ({len(names) - most} more)" if len(names) > most else "")


def ranking_text(tiers: Sequence[Sequence[object]], most: int = 12) -> str:
    tiers = [
        " = ".join(map(str, tier[:most])) + f" = ... ({len(tier) - most} more)" * (len(tier) > most) for tier in tiers
    ]
    return order_text(tiers, most) or "(nothing ranked)"


def explained(fitted: Fitted) -> float:
    """The share of the disagreement that the leaves account for."""
    whole = fitted.tree.root.variability
    return max(1 - fitted.tree.variability / whole, 0.0) if whole else 0.0


def coverage(fitted: Fitted) -> str:
    return f"the {len(fitted.covered):,} most-ranked items" if fitted.wide else "all the items"


def shown_order(describer: Describer, segment: Segment) -> list[str]:
    return [describer.fitted.label(name) for name in describer.supported_order(segment)]


def branch(fitted: Fitted, cell: Cell) -> str:
    """The answer that leads to a cell."""
    undecided = fitted.undecided(cell)
    return "yes" if cell[-1].answer else f"no ({percent(undecided)} of them undecided)" if undecided else "no"


def number(value: float) -> str:
    """With the digits that a reader can use."""
    if value < 0.005:
        return "0" if value < 1e-9 else "under 0.01"
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 1 else f"{value:.2f}"


def firmness_sentences(stability: StabilitySummary) -> list[str]:
    lines = ["On resamples, stability is 1 if a refit always has the same members; under 0.6 is weak."]
    for row in stability["segments"]:
        title = titled(row["name"], row["of"], row["id"])
        if sum(other["of"] == row["of"] for other in stability["segments"]) == 1:
            lines.append(f"{row['of']} {row['id']} is everyone, so only the places in its order can vary")
            continue
        interval = f"{percent(row['share_low'])} to {percent(row['share_high'])}"
        lines.append(f"{title}: stability {row['stability']:.2f}; share {percent(row['share'])} ({interval})")
    return lines


def labeller(labels: Mapping[str, str] | None) -> Callable[[object], str]:
    """What to show for the items of a comparison or an explanation."""
    return lambda name: (labels or {}).get(str(name), str(name))


def p_text(p_value: float) -> str:
    return "p < 1e-12" if p_value < 1e-12 else f"p = {p_value:.2g}"


def shown_differs(result: ComparisonSummary) -> bool:
    return result.get("tests") == ["rank_p_value"]


@dataclass(frozen=True)
class Move:
    """A share on both sides of a comparison: of a segment, of the lists with an item, or of a pair's order."""

    subject: str
    a: float
    b: float
    labels: tuple[str, ...]  # the segment's name, the item, or the pair
    segment: tuple[Of, int] | None = None


def _segment_move(row: LeafShift | GroupShift, of: Of, segment_id: int) -> Move:
    return Move(titled(row["name"], of, segment_id), row["a"], row["b"], (row["name"],), (of, segment_id))


def moves(result: ComparisonSummary, segments: int, items: int) -> Iterator[Move]:
    """The segments and the items that moved most in a comparison: groups and lists, where those say more."""
    label = labeller(result.get("labels"))
    if shown_differs(result):
        pass  # the segments' shares would only echo what was shown
    elif len(result.get("groups", [])) > 1:
        yield from (_segment_move(row, "group", row["group"]) for row in result["groups"][:segments])
    else:
        yield from (_segment_move(row, "leaf", row["leaf"]) for row in result["leaves"][:segments])
    if "listed" in result:
        for row in result["listed"][:items]:
            yield Move(f"Lists with {label(row['item'])}", row["a"], row["b"], (label(row["item"]),))
        return
    for pair in result["pairs"][:items]:
        labels = label(pair["first"]), label(pair["second"])
        subject = " before ".join(labels)
        if "a_of_stated" in pair:
            yield Move(f"{subject}, of those who order the two", pair["a_of_stated"], pair["b_of_stated"], labels)
        else:
            yield Move(subject, pair["a"], pair["b"], labels)


def _shares_sentence(of: str, effect: float, p_value: float) -> str:
    return f"{percent(effect)} of rankings would have to change {of} to make the shares equal ({p_text(p_value)})."


def _test_sentences(result: ComparisonSummary, a: str, b: str) -> Iterator[str]:
    ranks = "How they order the pairs that they state" if "shown_p_value" in result else "The items' mean ranks"
    yield f"{ranks}: {p_text(result['rank_p_value'])}."
    if shown_differs(result):
        return
    if "group_p_value" in result:
        yield _shares_sentence("group", result["group_effect"], result["group_p_value"])
    yield _shares_sentence("leaf", result["share_effect"], result["share_p_value"])
    yield (
        f"A ranking from {a} is more typical of its leaf than one from {b} {percent((1 + result['depth_effect']) / 2)} "
        f"of the time, where 50% means no difference ({p_text(result['depth_p_value'])})."
    )


def comparison_sentences(result: ComparisonSummary, a: str = "A", b: str = "B", alpha: float = 0.05) -> list[str]:
    differ = result["p_value"] < alpha
    verdict = f"{a} and {b} rank differently" if differ else f"There is no clear sign that {a} and {b} differ"
    lines = [f"{verdict[0].upper()}{verdict[1:]} ({p_text(result['p_value'])})."]
    if shown_differs(result) and result["shown"]:
        row, label = result["shown"][0], labeller(result.get("labels"))
        lines.append(
            f"They were not shown the same items ({p_text(result['shown_p_value'])}): {label(row['item'])} "
            f"is ranked by {percent(row['a'])} in {a}, {percent(row['b'])} in {b}. "
            "That is not counted as taste, so only the order of the stated pairs is tested."
        )
    lines += _test_sentences(result, a, b)
    details = [
        f"{move.subject}: {percent(move.a)} in {a}, {percent(move.b)} in {b}."
        for move in moves(result, 2, 3)
        if percent(move.a) != percent(move.b)
    ]
    if details and not differ:
        lines.append("The largest differences follow. Among so many comparisons, chance could have made them.")
    return list(map(printable, lines + details))


def explanation_sentences(result: ExplanationSummary) -> list[str]:
    label, whom = (
        labeller(result.get("labels")),
        ": ".join(filter(None, [result["judged_against"], result["segment_name"]])),
    )
    lines = [
        ranking_text([list(map(label, tier)) for tier in result["ranking"]]),
        f"Anomaly score {result['anomaly_score']:.1f}: {percent(result['anomaly_p_value'])} of ordinary "
        f"rankings are at least this odd. It is judged against the rankers most like it ({whom}).",
    ]
    if new := result["new_items"]:
        lines.append(f"The model does not know {listed(new)}, so the score is of the other items.")
    for rare in result["items"]:
        listers = percent(rare["share"]) if rare["share"] else "none"
        lines.append(f"It lists {label(rare['item'])}, which {listers} of them do.")
    for row in result["pairs"]:
        agree, disagree = percent(row["agree"]), percent(row["disagree"])
        rarity = f"{agree} of them do, and {disagree} do the reverse"
        if result["pairs_are_estimates"]:
            rarity = f"their fitted taste gives that a chance of {agree}"
        lines.append(f"It puts {label(row['first'])} before {label(row['second'])}; {rarity}.")
    return list(map(printable, lines))
