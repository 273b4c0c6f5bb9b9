"""What to say when a table is not read: each way that it could be, with a true preview and the options for it."""

from __future__ import annotations

import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from ..runtime.errors import CoastError, listed
from .findings import Finding, Offer
from .head import Head

_MEANINGS = {
    "ranks": "As ranks, lower is better",
    "scores": "As scores, higher is better",
    None: "As an order, best first",
}
_MOST_SHOWN, _SEARCHED_ROWS = 6, 100


def as_keywords(options: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items())


def as_flags(options: Mapping[str, Any]) -> str:
    def field(name: str) -> str:
        return '"' + name.replace('"', '""') + '"' if "," in name or '"' in name or name != name.strip() else name

    def flag(name: str, value: Any) -> str:
        if isinstance(value, bool):
            return f"--{'' if value else 'no-'}{name}"
        text = ",".join(map(field, value)) if isinstance(value, list | tuple) else str(value)
        return f"--{name}{'=' if text.startswith('-') else ' '}{shlex.quote(text)}"

    return " ".join(flag(name.replace("_", "-"), value) for name, value in options.items())


def name_of(finding: Finding) -> str:
    title, columns = finding.candidate.title, finding.candidate.columns
    return listed(columns, 4) if title in ("", *columns) else f"{title!r} ({listed(columns, 2)})"


def _telling_row(offers: Sequence[Offer]) -> int:
    """The first row that the offers read differently, since a preview is there to tell them apart."""
    previews = zip(*(offer.trial.in_words(_SEARCHED_ROWS) for offer in offers))
    return next((row for row, texts in enumerate(previews) if len(set(texts)) > 1), 0)


def _offer_lines(finding: Finding, options: Sequence[Mapping[str, Any]]) -> list[str]:
    row = _telling_row(finding.offers)
    return [_offer_line(offer, its_options, row) for offer, its_options in zip(finding.offers, options)]


def _offer_line(offer: Offer, options: Mapping[str, Any], row: int) -> str:
    reading, trial = offer.reading, offer.trial
    meaning = "As tasks" if reading.layout in ("pairs", "best_worst") else _MEANINGS[reading.numbers]
    first = next(iter(trial.in_words(row + 1)[row:]), None) or f"no valid row: {trial.problems[0]}"
    return f"{meaning}: {first}. For this, give {as_keywords(options)} ({as_flags(options)})."


def _doubt_of(finding: Finding) -> str:
    layouts = {offer.reading.numbers for offer in finding.offers}
    reading = finding.offers[0].reading
    where = listed(reading.columns[2:] if reading.layout == "long" else finding.candidate.columns, 4)
    if finding.candidate.asks_for or "missing" in finding.offers[0].options:
        return f"{name_of(finding)} can be read only if you say how: {finding.candidate.evidence}."
    if None in layouts:
        return f"The integers in {where} could be orders or ranks, which give different results."
    return f"The numbers in {where} could be ranks or scores."


def which_one(head: Head, findings: Sequence[Finding], options: Sequence[Sequence[Mapping[str, Any]]]) -> CoastError:
    """`options` has those of each offer of each finding."""
    if len(findings) == 1:
        lines = [_doubt_of(findings[0]), *("  " + line for line in _offer_lines(findings[0], options[0]))]
    else:
        lines = [
            f"{head.table.name} has {len(findings)} questions that could each hold the rankings. Say which to read:"
        ]
        for finding, choices in zip(findings[:_MOST_SHOWN], options):
            lines += [f"  {name_of(finding)}", *("    " + line for line in _offer_lines(finding, choices))]
        if len(findings) > _MOST_SHOWN:
            lines.append(f"  and {len(findings) - _MOST_SHOWN} more, which `coast inspect` shows.")
    if any("transpose" in finding.candidate.asks_for for finding in findings):
        lines.append("If each row is a ranker after all, give transpose=False (--no-transpose).")
    return CoastError("\n".join(lines))


def none_found(head: Head, doubted: Sequence[Finding]) -> CoastError:
    if errors := [finding.error for finding in doubted[:1] if finding.error]:
        return CoastError(f"{errors[0]}{head.table.hint}") if head.table.hint else errors[0]
    lines = [
        f"No rankings were recognised in the columns of {head.table.name}: {listed(head.names, 20)}.{head.table.hint}"
    ]
    lines += [f"  Not {name_of(finding)}: {finding.doubt}." for finding in doubted[:_MOST_SHOWN]]
    if not any(finding.candidate.fault for finding in doubted):
        lines.append(
            "If some of them do hold rankings, name them with the column option, and say what they hold with layout: "
            "orders (names, best first), ranks, scores, long (user, item, value), pairs (winner, loser; or two "
            "sides and who won) or best_worst (those shown, best, worst)."
        )
    return CoastError("\n".join(lines))
