"""How a table would be read, from its first rows and with no fit."""

from __future__ import annotations

from ..data.items import Items
from ..formats.table import ArrowTable, Table
from ..runtime.errors import CoastError
from ..runtime.options import ReadOptions
from ..runtime.results import InspectionSummary, RankingFound
from .findings import Finding, Offer, findings, with_declared
from .head import Head
from .verdict import as_flags, contenders, options_for
from .words import describes_the_row

_ROWS_SHOWN = 3


def _ranking(head: Head, finding: Finding, offer: Offer, is_read: bool) -> RankingFound:
    spec, trial, options = offer.spec, offer.trial, options_for(head, finding, offer)
    return {
        "question": finding.candidate.title,
        "layout": spec.layout.name,
        "columns": list(spec.columns),
        "reading": spec.describe(),
        "evidence": finding.candidate.evidence,
        "items": list(Items.of(trial.items, spec.match_case).names) if trial.items else [],
        "rows": trial.in_words(_ROWS_SHOWN),
        "invalid": list(dict.fromkeys(trial.problems))[:_ROWS_SHOWN],
        "is_read": is_read,
        "options": options,
        "flags": as_flags(options),
    }


def _why_left_out(head: Head, name: str, doubted: list[Finding]) -> str:
    column = head.all_columns[name]
    doubts = (finding.doubt for finding in doubted if name in finding.candidate.columns)
    if reason := head.aside.get(name) or next(doubts, None):
        return reason
    if not column.is_plain or describes_the_row(name):
        return "about the row, and not part of a ranking"
    if not column.vocabulary:
        return "empty, or of a type that cannot be ranked"
    return "numbers that do not go with a ranking's" if column.is_numeric else "text that is not part of a ranking"


def inspect_table(table: Table, options: ReadOptions) -> InspectionSummary:
    head = with_declared(Head(table, options, whole=isinstance(table, ArrowTable)))
    every_finding = findings(head)
    try:
        chosen, refusal = contenders(head, every_finding), None
    except CoastError as error:
        chosen, refusal = [], str(error)
    read = chosen[0] if len(chosen) == 1 and chosen[0].is_unambiguous else None
    shown = [finding for finding in every_finding if not finding.doubt or finding in chosen]
    rankings = [_ranking(head, finding, offer, finding is read) for finding in shown for offer in finding.offers]
    used = {
        name
        for finding in shown
        for offer in finding.offers
        for name in (*offer.spec.inputs, *finding.candidate.columns)
    }
    doubted = [finding for finding in every_finding if finding not in shown]
    return {
        "name": table.name,
        "rows_seen": len(head.rows),
        "rankings": rankings,
        "left_out": {name: _why_left_out(head, name, doubted) for name in head.names if name not in used},
        "notes": table.notes,
        "refusal": refusal,
    }
