"""Results in words: a comparison, explanation or inspection, and the sentences that all views of a model share."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from ..count.cells import Cell
from ..describe.contrasts import Contrast
from ..describe.items import DistinctiveItem, Metric
from ..describe.names import SCATTER_NAME, titled
from ..describe.profile import HIGHLIGHTS, ModelProfile, SegmentProfile
from ..detect.verdict import as_keywords
from ..groups.mixture.damping import FIRM_PROBABILITY
from ..model.fitted import Fitted
from ..runtime.errors import counted, listed, percent, printable
from ..runtime.results import (
    ComparisonSummary,
    ExplanationSummary,
    GroupShift,
    InspectionSummary,
    LeafShift,
    Of,
    RankingFound,
    StabilitySummary,
)
from ..stats.compare import shown_differs
from ..tree.size import SizeCause

_MAX_FINDING_LENGTH = 110  # characters; if the two largest segments take more, the finding names only one
_STABILITY_LINES = 50  # the most segments whose stability is printed
_CHANGED_LINES = 5  # the most items that are named as having changed their share, and as many their place
_MIN_ORDER_EFFECT = 0.01  # the part of a list's length from which a change of order is mentioned
_MIN_CONFOUND = 0.25  # the share of variance from which activity or time is mentioned: a correlation of one half
_NEARLY_EVERYONE = 0.95  # if this share is placed firmly, only the summary says so
_PLURALS = {"leaf": "leaves", "group": "groups", "family": "families"}
SET_APART = "Set apart, as no taste"  # the heading of copies and scatters

# Phrases


def order_text(names: Sequence[object], most: int = 10) -> str:
    """An order as 'a > b > c', cut after `most` items."""
    rest = f" > ... ({len(names) - most} more)" if len(names) > most else ""
    return " > ".join(map(str, names[:most])) + rest


def _tier_text(tier: Sequence[object], most: int) -> str:
    rest = f" = ... ({len(tier) - most} more)" if len(tier) > most else ""
    return " = ".join(map(str, tier[:most])) + rest


def _ranking_text(tiers: Sequence[Sequence[object]], most: int = 12) -> str:
    """A ranking as 'a > b = c', cut after `most` tiers, and after as many items in each."""
    return order_text([_tier_text(tier, most) for tier in tiers], most) or "(nothing ranked)"


def ranking_start(tiers: Sequence[Sequence[object]], most: int) -> str:
    """The first few items of a ranking as text, however they are tied."""
    steps: list[str] = []
    for tier in tiers:
        for place, item in enumerate(tier):
            separator = " > " if place == 0 else " = "
            steps.append(f"{separator}{item}" if steps else f"{item}")
    rest = f" ... ({len(steps) - most:,} more)" if len(steps) > most else ""
    return ("".join(steps[:most]) + rest) or "(nothing ranked)"


def coverage(fitted: Fitted) -> str:
    """The items that the tree covers, in words."""
    return f"the {len(fitted.covered):,} most-ranked items" if fitted.wide else "all the items"


def branch(fitted: Fitted, cell: Cell) -> str:
    """The answer that leads to a cell."""
    if cell[-1].answer:
        return "yes"
    undecided = fitted.undecided(cell)
    return f"no ({percent(undecided)} of them undecided)" if undecided else "no"


def labeller(labels: Mapping[str, str] | None) -> Callable[[object], str]:
    """A function from an item of a comparison or an explanation to the label to show for it."""
    return lambda name: (labels or {}).get(str(name), str(name))


def _p_text(p_value: float) -> str:
    return "p < 1e-12" if p_value < 1e-12 else f"p = {p_value:.2g}"


def stability_text(stability: float) -> str:
    """Two decimals, rounded down, so that a weak segment never shows the bound itself."""
    return f"{math.floor(stability * 100 + 1e-9) / 100:.2f}"


def rankers(fitted: Fitted) -> str:
    """The noun for what a share is a share of: 'people' or 'rankings'."""
    return "people" if fitted.counts_people else "rankings"


def counted_rankers(fitted: Fitted, count: float) -> str:
    return counted(count, "person", "people") if fitted.counts_people else counted(count, "ranking")


def _population_text(fitted: Fitted) -> str:
    """What the model was fitted to, as in '5,000 rankings of 10 items'."""
    rankings = counted(fitted.tree.root.weight, "ranking")
    items = counted(len(fitted.catalogue), "item")
    if fitted.counts_people:
        return f"{counted_rankers(fitted, fitted.tree.root.weight)} who rank {items}"
    if fitted.account.n_people is not None:
        people = counted(fitted.account.n_people, "person", "people")
        return f"{'weighted rankings' if fitted.spec.weight else rankings} of {items} by {people}"
    if fitted.unit != 1:  # the sum of survey weights is no count of anything that was read
        rows = fitted.account.rows_used
        rankings = f"weighted rankings in {rows:,} rows" if fitted.spec.is_long else counted(rows, "weighted ranking")
    return f"{rankings} of {items}"


def _joined_with_and(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


# The finding, which every view of a model opens with


def _one_segment_finding(fitted: Fitted, segment: SegmentProfile) -> list[str]:
    reason = fitted.groups.reason if fitted.groups and fitted.groups_lead else fitted.size_reason
    if fitted.by_attributes and reason:
        first = f"No attribute divides the {_population_text(fitted)} better than chance would."
    elif reason and reason.cause is SizeCause.ONE_TASTE:
        first = f"The {_population_text(fitted)} look like one taste."
    else:
        first = f"The {_population_text(fitted)} are taken together, as one segment."
    counts = segment.counts
    if not counts.stated_pairs:
        return [first, "None of them puts two items in order."]
    agreement = 1 - counts.reversed_pairs(counts.distortion(segment.median.order)) / counts.stated_pairs
    return [first, f"The consensus agrees with {percent(agreement)} of the pairs that people put in order."]


def finding(profile: ModelProfile) -> list[str]:
    """A few sentences about the segments that lead."""
    fitted = profile.fitted
    if len(segments := profile.by_size(fitted.leading)) == 1:
        return _one_segment_finding(fitted, segments[0])
    outermost = profile.tastes(fitted.outermost(fitted.leading))
    largest, *second = (
        f'"{segment.name}" ({segment.of} {segment.id}{", weak" if segment.is_weak else ""}) '
        f"with {percent(segment.share)}"
        for segment in outermost[:2]
    )
    both_fit = sum(map(len, [largest, *second])) <= _MAX_FINDING_LENGTH
    sizes = ", then ".join([largest, *second]) if both_fit else largest
    which = "largest family" if outermost[0].of == "family" else "largest"
    division = f"The {_population_text(fitted)} {_division(profile)}."
    return list(filter(None, [division, _how_many_are_firm(profile), f"The {which} is {sizes}."]))


def _how_many_are_firm(profile: ModelProfile) -> str | None:
    """A sentence on the stability of the leading segments, if the fit measured it."""
    leading = profile.fitted.leading
    levels = dict.fromkeys([profile.fitted.outermost(leading), leading])
    zero = "none" if len(levels) == 1 else "0"
    parts = []
    for of in levels:
        segments = profile.tastes(of)
        if segments[0].stability is None or len(segments) == 1:
            continue
        n_firm = sum(not segment.is_weak for segment in segments)
        how_many = "all" if n_firm == len(segments) else f"{n_firm or zero} of the"
        parts.append(f"{how_many} {counted(len(segments), of, _PLURALS[of])}")
    if not parts:
        return None
    meaning = ". A refit on other people would not keep a weak one together" if _has_weak(profile) else ""
    verb = "is" if len(parts) == 1 and n_firm <= 1 else "are"
    return f"{' and '.join(parts).capitalize()} {verb} firm{meaning}."


def _has_weak(profile: ModelProfile) -> bool:
    return any(segment.is_weak for segment in profile.tastes(profile.fitted.leading))


def _division(profile: ModelProfile) -> str:
    """How the leading segments divide the population, as the predicate of a sentence."""
    fitted = profile.fitted
    count = len(profile.tastes(fitted.leading))
    if fitted.by_attributes:
        asked = (fitted.tree.questions[cell][0] for cell in fitted.tree.cells if cell in fitted.tree.questions)
        names = [fitted.spec.attributes[attribute].name for attribute in dict.fromkeys(asked)]
        return f"fall into {count} segments, by {_joined_with_and(names)}"
    is_continuum = fitted.groups and fitted.groups.is_continuum
    if not fitted.groups_lead:
        if is_continuum:
            return f"form a continuum, cut here into {count} segments"
        return f"are divided into {count} segments" if _has_weak(profile) else f"fall into {count} kinds of rankers"
    groups = counted(count, "group")
    if is_continuum:
        division = f"form a continuum, cut here into {groups}"
    else:
        division = f"are divided into {groups}" if _has_weak(profile) else f"fall into {groups} of like taste"
    if fitted.families:
        division += f", gathered into {counted(len(profile.tastes('family')), 'family', 'families')}"
    if apart := len(profile.set_apart("group")):
        division += f", and {counted(apart, 'group')} set apart"
    return division


def _set_apart_caveat(profile: ModelProfile) -> str | None:
    shares: dict[str | None, float] = defaultdict(float)
    for group in profile.set_apart("group"):
        shares[group.source.kind] += group.share
    kinds = {"copies": "copies of a list", "scatter": SCATTER_NAME}
    parts = [
        f"{words}, {percent(shares[kind])} of {rankers(profile.fitted)}"
        for kind, words in kinds.items()
        if kind in shares
    ]
    return f"{SET_APART}: {'; '.join(parts)}." if parts else None


def _confound_caveat(segments: str, explained: float | None, what: str, measure: str) -> str | None:
    if explained is None or explained < _MIN_CONFOUND:
        return None
    how_far = "mostly" if explained >= 0.5 else "partly"
    return (
        f"The {segments} {how_far} reflect {what}: they account for {percent(explained)} of the variance in {measure}."
    )


def _placement_caveat(fitted: Fitted) -> str | None:
    share = fitted.groups.firm_share if fitted.groups and fitted.groups_lead else None
    if share is None or share >= _NEARLY_EVERYONE:
        return None
    return (
        f"{percent(share)} of these {rankers(fitted)} are placed firmly, with a probability of at least "
        f"{FIRM_PROBABILITY} for their group. The others show too little, or have several interests. Among new "
        f"{rankers(fitted)} the share is lower."
    )


def caveats(profile: ModelProfile, time_explained: float | None = None) -> list[str]:
    """The sentences that a reader of the finding must also see. `time_explained` needs rows, and so is the caller's."""
    fitted = profile.fitted
    lines = [fitted.warning_of_chance(), _set_apart_caveat(profile)]
    if fitted.groups and fitted.groups.is_continuum:
        lines.append(
            "The groups cut a continuum, with no gaps between them: a useful summary, but not kinds of people."
        )
    if fitted.groups and fitted.groups_lead:
        explained = fitted.groups.length_explained
        lines.append(
            _confound_caveat("groups", explained, "how active people are", "the log of their numbers of items")
        )
    lines.append(
        _confound_caveat(
            _PLURALS[fitted.leading],
            time_explained,
            "when people were active",
            "the rows' dates, with each person counting once",
        )
    )
    lines.append(_placement_caveat(fitted))
    if fitted.spec.are_ratings and profile.metric(fitted.leading) is Metric.LIST_SHARE:
        lines.append("An item that someone rated, however low, counts above those that they did not rate.")
    return list(filter(None, lines))


# One segment


def distinctive_text(fitted: Fitted, distinctive: DistinctiveItem) -> str:
    """A distinctive item's label, with both its shares if it has them."""
    label = fitted.label(distinctive.item)
    if distinctive.share is None or distinctive.other_share is None:
        return label
    return f"{label} ({percent(distinctive.share)} against {percent(distinctive.other_share)})"


def _distinctive_sentence(fitted: Fitted, items: list[DistinctiveItem]) -> str:
    if not items:
        return "No item stands out from everyone else's lists."
    named = "; ".join(distinctive_text(fitted, item) for item in items)
    if items[0].share is None:
        return f"They rank these higher than the others do: {named}."
    return f"They list these more often than the others do: {named}."


def _places_sentences(fitted: Fitted, contrast: Contrast) -> str:
    """A contrast in words: two items' mean places, and one pair. What rounds to no difference is left out."""
    clauses = [
        f"{fitted.label(row['item'])} {'higher' if row['rank'] < row['other_rank'] else 'lower'} "
        f"(place {row['rank']:.1f} on average, against {row['other_rank']:.1f})"
        for row in contrast.items[:2]
        if f"{row['rank']:.1f}" != f"{row['other_rank']:.1f}"
    ]
    sentences = [f"Compared with everyone else, they rank {' and '.join(clauses)}."] if clauses else []
    for row in contrast.pairs[:1]:
        if fitted.spec.unranked == "unknown":
            who = "Of those who order the two, "
            share, other_share = percent(row["share_of_stated"]), percent(row["other_share_of_stated"])
        else:
            who = ""
            share, other_share = percent(row["share"]), percent(row["other_share"])
        if share != other_share:
            first, second = fitted.label(row["first"]), fitted.label(row["second"])
            sentences.append(f"{who}{share} put {first} before {second}, against {other_share} of the rest.")
    return " ".join(sentences) or "They rank as everyone else does."


def contrast_text(fitted: Fitted, segment: SegmentProfile, most: int = HIGHLIGHTS) -> str:
    """What sets a segment apart: in a catalogue its distinctive items, and otherwise mean places and a pair."""
    if segment.is_everyone:
        return "This is everyone."
    if fitted.open_ended and (fitted.spec.unranked == "last" or segment.source.tastes):
        return _distinctive_sentence(fitted, segment.distinctive(most))
    return _places_sentences(fitted, segment.contrast(most))


def stability_sentences(stability: StabilitySummary) -> list[str]:
    """A line on what stability means, and one for each segment."""
    lines = ["On resamples, stability is 1 if a refit always has the same members; under 0.6 is weak."]
    rows = stability["segments"]
    sizes = Counter(row["of"] for row in rows)
    for row in rows[:_STABILITY_LINES]:
        title = titled(row["name"], row["of"], row["id"])
        if sizes[row["of"]] == 1:
            lines.append(f"{row['of']} {row['id']} is everyone, so only the places in its order can vary")
            continue
        interval = f"{percent(row['share_low'])} to {percent(row['share_high'])}"
        lines.append(f"{title}: stability {row['stability']:.2f}; share {percent(row['share'])} ({interval})")
    if rest := rows[_STABILITY_LINES:]:
        lines.append(f"and {len(rest):,} more, with stability from {min(row['stability'] for row in rest):.2f}")
    return lines


# A comparison


@dataclass(frozen=True)
class ShareChange:
    """A share on both sides of a comparison: of a segment, of the lists with an item, or of a pair's order."""

    subject: str
    a: float
    b: float
    labels: tuple[str, ...]  # the segment's name, the item, or the pair
    segment: tuple[Of, int] | None = None


def _segment_move(row: LeafShift | GroupShift, of: Of, segment_id: int) -> ShareChange:
    return ShareChange(titled(row["name"], of, segment_id), row["a"], row["b"], (row["name"],), (of, segment_id))


def moves(result: ComparisonSummary, segments: int, items: int) -> Iterator[ShareChange]:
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
            yield ShareChange(f"Lists with {label(row['item'])}", row["a"], row["b"], (label(row["item"]),))
        return
    for pair in result["pairs"][:items]:
        labels = label(pair["first"]), label(pair["second"])
        subject = " before ".join(labels)
        if "a_of_stated" in pair:
            yield ShareChange(
                f"{subject}, of those who order the two", pair["a_of_stated"], pair["b_of_stated"], labels
            )
        else:
            yield ShareChange(subject, pair["a"], pair["b"], labels)


def _shares_sentence(of: str, effect: float, p_value: float) -> str:
    return f"{percent(effect)} of rankings would have to change {of} to make the shares equal ({_p_text(p_value)})."


def _test_sentences(result: ComparisonSummary, a: str, b: str, alpha: float) -> Iterator[str]:
    """A sentence for each test of a comparison."""
    ranks = "How they order the pairs that they state" if "shown_p_value" in result else "The items' mean ranks"
    yield f"{ranks}: {_p_text(result['rank_p_value'])}."
    if shown_differs(result):
        return
    if "listed_p_value" in result:
        yield f"Each item's share of the lists, allowing for the number of items: {_p_text(result['listed_p_value'])}."
        yield f"How high items stand within the lists: {_p_text(result['order_p_value'])}."
        if max(result["p_value"], result["order_p_value"]) < alpha and result["order_effect"] >= _MIN_ORDER_EFFECT:
            yield f"Some items moved by {percent(result['order_effect'])} of a list's length, or more."
    if "depth_p_value" not in result["tests"]:  # the model had seen these rows, so its p-values mean nothing
        return
    if "group_p_value" in result:
        yield _shares_sentence("group", result["group_effect"], result["group_p_value"])
    yield _shares_sentence("leaf", result["share_effect"], result["share_p_value"])
    yield (
        f"A ranking from {a} is more typical of its leaf than one from {b} {percent((1 + result['depth_effect']) / 2)} "
        f"of the time, where 50% means no difference ({_p_text(result['depth_p_value'])})."
    )


def _pairing_sentence(result: ComparisonSummary) -> str:
    sentence = f"The same {result['n_paired']:,} people are on both sides."
    if "overlap" not in result:
        return sentence
    return (
        f"{sentence} On average a person's two lists have {percent(result['overlap'])} of their items in common, "
        f"and are at a distance of {result['distance']:,.1f} pairs."
    )


def _move_sentences(result: ComparisonSummary, a: str, b: str, alpha: float) -> Iterator[str]:
    """A sentence for each item whose move is significant on its own, and then for the largest other moves."""
    label = labeller(result.get("labels"))
    differ = result["p_value"] < alpha
    changed = {
        f"Lists with {label(row['item'])}": row
        for row in result.get("changed", [])
        if differ and row["p_value"] < alpha
    }
    for subject, row in list(changed.items())[:_CHANGED_LINES]:
        yield f"{subject}: {percent(row['a'])} in {a}, {percent(row['b'])} in {b} ({_p_text(row['p_value'])})."
    reordered = [row for row in result.get("reordered", []) if differ and row["p_value"] < alpha]
    for row in reordered[:_CHANGED_LINES]:
        yield (
            f"{label(row['item'])} stands {percent(row['a'])} of the way down its lists in {a}, and "
            f"{percent(row['b'])} in {b} ({_p_text(row['p_value'])})."
        )
    n_items = 0 if changed or reordered else 3
    others = [move for move in moves(result, segments=2, items=n_items) if percent(move.a) != percent(move.b)]
    if others and not differ:
        yield "The largest differences follow. Among so many comparisons, chance could have made them."
    elif not changed and "listed" in result and any(not move.segment for move in others):
        yield "The largest differences follow. No one item's share of the lists has clearly changed."
    for move in others:
        yield f"{move.subject}: {percent(move.a)} in {a}, {percent(move.b)} in {b}."


def comparison_sentences(result: ComparisonSummary, a: str = "A", b: str = "B", alpha: float = 0.05) -> list[str]:
    """A printed comparison: the verdict at level `alpha`, the tests, and what moved."""
    differ = result["p_value"] < alpha
    verdict = f"{a} and {b} rank differently" if differ else f"There is no clear sign that {a} and {b} differ"
    lines = [f"{verdict[0].upper()}{verdict[1:]} ({_p_text(result['p_value'])})."]
    if shown_differs(result) and result["shown"]:
        row = result["shown"][0]
        label = labeller(result.get("labels"))
        lines.append(
            f"They were not shown the same items ({_p_text(result['shown_p_value'])}): {label(row['item'])} "
            f"is ranked by {percent(row['a'])} in {a}, {percent(row['b'])} in {b}. "
            "That is not counted as taste, so only the order of the stated pairs is tested."
        )
    if "n_paired" in result:
        lines.append(_pairing_sentence(result))
    return list(map(printable, [*lines, *_test_sentences(result, a, b, alpha), *_move_sentences(result, a, b, alpha)]))


# An explanation


def explanation_verdict(result: ExplanationSummary) -> str:
    """How odd the ranking is, and which segment it is judged against."""
    whom = ": ".join(filter(None, [result["judged_against"], result["segment_name"]]))
    return printable(
        f"Anomaly score {result['anomaly_score']:.1f}: {percent(result['anomaly_p_value'])} of ordinary "
        f"rankings are at least this odd. It is judged against the rankers most like it ({whom})."
    )


def explanation_reasons(result: ExplanationSummary) -> list[str]:
    """A sentence for the ranking's unknown items, for each rare item, and for each unusual pair."""
    label = labeller(result.get("labels"))
    lines = []
    if new := result["new_items"]:
        lines.append(f"The model does not know {listed(new)}, so the score is of the other items.")
    for rare in result["items"]:
        listers = percent(rare["share"]) if rare["share"] else "none"
        lines.append(f"It lists {label(rare['item'])}, which {listers} of them do.")
    for row in result["pairs"]:
        agree, disagree = percent(row["agree"]), percent(row["disagree"])
        if result["pairs_are_estimates"]:
            rarity = f"their fitted taste gives that a chance of {agree}"
        else:
            rarity = f"{agree} of them do, and {disagree} do the reverse"
        lines.append(f"It puts {label(row['first'])} before {label(row['second'])}; {rarity}.")
    return list(map(printable, lines))


def explanation_sentences(result: ExplanationSummary) -> list[str]:
    """A printed explanation: the ranking, the verdict and the reasons."""
    label = labeller(result.get("labels"))
    ranking = _ranking_text([list(map(label, tier)) for tier in result["ranking"]])
    return [printable(ranking), explanation_verdict(result), *explanation_reasons(result)]


# An inspection: how a table would be read


def _ranking_lines(number: int, ranking: RankingFound) -> list[str]:
    title = f"{ranking['question']!r}: " if ranking["question"] not in ("", *ranking["columns"]) else ""
    options = f"{as_keywords(ranking['options'])} ({ranking['flags']})" if ranking["options"] else "none are needed"
    details = [
        f"Why: {ranking['evidence']}." if ranking["evidence"] else "",
        f"{counted(len(ranking['items']), 'item')} so far: {listed(ranking['items'], 12)}",
        *(f"  {row}" for row in ranking["rows"]),
        *(f"An invalid row: {problem}" for problem in ranking["invalid"]),
        f"Options: {options}",
    ]
    return [f"{number}. {title}{ranking['reading']}", *(f"   {line}" for line in details if line)]


def inspection_lines(inspection: InspectionSummary) -> list[str]:
    """A printed inspection: the rankings that were found, and the columns that were left out."""
    rankings = inspection["rankings"]
    read = [number for number, ranking in enumerate(rankings, 1) if ranking["is_read"]]
    if read:
        outcome = f"fit would read number {read[0]}"
    elif rankings:
        outcome = "fit needs the options of one of these"
    else:
        outcome = "no rankings were recognised"
    lines = [f"{inspection['name']}, from {counted(inspection['rows_seen'], 'row')}: {outcome}."]
    for number, ranking in enumerate(rankings, 1):
        lines += _ranking_lines(number, ranking)
    by_reason = defaultdict(list)
    for name, reason in inspection["left_out"].items():
        by_reason[reason].append(name)
    lines += [f"Left out {listed(names, 20)}: {reason}." for reason, names in by_reason.items()]
    if inspection["refusal"]:
        lines.append(inspection["refusal"].splitlines()[-1].strip())
    return list(map(printable, [*lines, *inspection["notes"]]))
