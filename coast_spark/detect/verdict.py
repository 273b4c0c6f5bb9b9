"""One sound candidate is read. Several, or none, are an error that says what each would give."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import Any

from ..rankings.reading import Reading
from ..read.table import Table
from ..runtime.errors import CoastError, listed, suggestion
from ..runtime.options import ReadOptions, read_options
from . import advice
from .findings import Finding, Offer, findings, with_declared
from .head import Head
from .words import COUNT_WORDS, PERSON_WORDS, describes_the_row, mentions, words


def _stem(finding: Finding) -> str:
    return os.path.commonprefix(finding.candidate.columns).rstrip(" _.:#-[(")


def _asked_for(head: Head, findings: list[Finding], question: str) -> list[Finding]:
    """Those whose title or stem is the question; failing that, those whose title has its words in a row."""
    asked = words(question)
    exact = [finding for finding in findings if asked in (words(finding.candidate.title), words(_stem(finding)))]
    partly = [
        finding for finding in findings if f" {' '.join(asked)} " in f" {' '.join(words(finding.candidate.title))} "
    ]
    if not (chosen := exact or partly) or not asked:
        titles = [title for finding in findings if (title := finding.candidate.title or _stem(finding))]
        advised = suggestion(question, titles) if titles else "Its rankings have no titles; give the column option."
        raise CoastError(f"{head.table.name} has no ranking question {question!r}. {advised}")
    return chosen


def contenders(head: Head, findings: list[Finding]) -> list[Finding]:
    """The sound findings that stand highest. A doubt gives way to the user's word, unless it is grave."""
    options = head.options
    if options.question is not None and not options.column:
        findings = _asked_for(head, findings, options.question)
    sound = [finding for finding in findings if not finding.doubt]
    if not sound and options.layout:
        sound = [finding for finding in findings if not finding.is_grave and finding.offers]
    # A ranking that is there but cannot be read is not passed over for something lesser.
    broken = [finding for finding in findings if finding.error or finding.candidate.fault]
    if not sound or broken and broken[0].candidate.standing > sound[0].candidate.standing:
        raise advice.none_found(head, broken if sound else findings)
    return [finding for finding in sound if finding.candidate.standing == sound[0].candidate.standing]


def _gives(head: Head, added: dict[str, Any], reading: Reading) -> bool:
    given = {name: value for name, value in vars(head.options).items() if value is not None}
    try:
        other = head.with_options(read_options(given | added))
        chosen = contenders(other, findings(other))
    except CoastError:
        return False
    return len(chosen) == 1 and chosen[0].is_settled and chosen[0].offers[0].reading == reading


def options_for(head: Head, finding: Finding, offer: Offer) -> dict[str, Any]:
    """The fewest options that give this reading. They are tried before they are advised."""
    if offer.head.table is not head.table:
        return offer.options
    reading, options = offer.reading, offer.options
    plain = {name: value for name, value in options.items() if name not in ("column", "layout")}
    titles = filter(None, [_stem(finding) if head.table.labels else "", finding.candidate.title])
    tries = [
        plain,
        options,
        *({"question": title} | options for title in titles),
        {"column": list(reading.columns)} | options,
    ]
    spelled_out = {"layout": reading.layout, "column": list(reading.columns)} | (
        {"values": reading.values} if reading.values else {}
    )
    return next((attempt for attempt in tries if _gives(head, attempt, reading)), spelled_out | options)


def _may_be_weights(name: str) -> bool:
    return name.lower() in COUNT_WORDS or mentions(name, ["weight"])


def _unused_weights_and_users(head: Head, reading: Reading, unused: list[str]) -> Iterator[str]:
    if not reading.weight and head.options.weight is None:
        for name in filter(_may_be_weights, unused):
            yield f"The column {name!r} is not used. If it holds weights, name it with the weight option."
    if head.options.user is None and reading.layout != "long":
        for column in head.of(unused):
            has_repeats = 1 < len(column.vocabulary) <= 0.7 * len(column.texts)
            if has_repeats and mentions(name := column.name, PERSON_WORDS):
                yield f"Each row is read as a person of its own. If {name!r} says whose it is, give user={name!r}."
                break


def _remarks(head: Head, chosen: Finding, findings: Sequence[Finding]) -> Iterator[str]:
    """What the user may have meant to be read, and is not."""
    reading = chosen.offers[0].reading
    unused = [name for name in reading.others if name not in head.aside]
    yield from _unused_weights_and_users(head, reading, unused)
    if head.options.column or head.options.question:
        return
    rivals = [other for other in findings if other is not chosen and not other.doubt and other.candidate.title]
    if rivals:
        names = ", ".join(map(advice.name_of, rivals[:3]))
        yield f"Did not read {names}, as less like a ranking. The question option reads another."
    if reading.container == "columns" and reading.numbers:
        numeric = [column.name for column in head.of(unused) if column.is_numeric and not column.blank]
        if left := [name for name in numeric if not describes_the_row(name) and not _may_be_weights(name)]:
            yield f"Left out the numbers in {listed(left)}. If they are items, give them all in column."


def detect(table: Table, options: ReadOptions, notes: list[str]) -> Reading:
    head = with_declared(Head(table, options))
    every_finding = findings(head)
    chosen = contenders(head, every_finding)
    if len(chosen) > 1 or not chosen[0].is_settled:
        choices = [[options_for(head, finding, offer) for offer in finding.offers] for finding in chosen[:6]]
        raise advice.which_one(head, chosen, choices)
    reading = chosen[0].offers[0].reading
    if options.layout not in (None, reading.layout) and reading.layout in ("pairs", "best_worst"):
        raise CoastError(
            f"{table.name} holds {reading.describe()}. As {options.layout}, the first column would always win. "
            f"Give layout={reading.layout!r}, or name the columns with the column option."
        )
    notes += _remarks(head, chosen[0], every_finding)
    return reading
