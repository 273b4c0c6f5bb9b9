"""How a table would be read, from its first rows and with no fit."""

from __future__ import annotations

from ..rankings.items import Items
from ..read.table import Table
from ..runtime.errors import CoastError
from ..runtime.options import ReadOptions
from ..runtime.summaries import InspectionSummary, RankingFound
from . import advice
from .findings import Finding, Offer, findings, with_declared
from .head import Head
from .verdict import contenders, options_for
from .words import describes_the_row

_ROWS_SHOWN = 3


def _ranking(head: Head, finding: Finding, offer: Offer, is_read: bool) -> RankingFound:
    reading, trial, options = offer.reading, offer.trial, options_for(head, finding, offer)
    return {
        "question": finding.candidate.title,
        "layout": reading.layout,
        "columns": list(reading.columns),
        "reading": reading.describe(),
        "evidence": finding.candidate.evidence,
        "items": list(Items.of(trial.items, reading.match_case).names) if trial.items else [],
        "rows": trial.in_words(_ROWS_SHOWN),
        "invalid": list(dict.fromkeys(trial.problems))[:_ROWS_SHOWN],
        "is_read": is_read,
        "options": options,
        "flags": advice.as_flags(options),
    }


def _why_left_out(head: Head, name: str, doubted: list[Finding]) -> str:
    column = head.all_columns[name]
    if reason := head.aside.get(name) or next((its.doubt for its in doubted if name in its.candidate.columns), None):
        return reason
    if not column.is_plain or describes_the_row(name):
        return "about the row, and not part of a ranking"
    if not column.vocabulary:
        return "empty, or of a type that cannot be ranked"
    return "numbers that do not go with a ranking's" if column.is_numeric else "text that is not part of a ranking"


def inspect_table(table: Table, options: ReadOptions) -> InspectionSummary:
    head = with_declared(Head(table, options, whole=not table.on_spark))
    found = findings(head)
    try:
        chosen, refusal = contenders(head, found), None
    except CoastError as error:
        chosen, refusal = [], str(error)
    read = chosen[0] if len(chosen) == 1 and chosen[0].is_settled else None
    shown = [its for its in found if not its.doubt or its in chosen]
    rankings = [_ranking(head, its, offer, its is read) for its in shown for offer in its.offers]
    used = {name for its in shown for offer in its.offers for name in (*offer.reading.inputs, *its.candidate.columns)}
    doubted = [its for its in found if its not in shown]
    return {
        "name": table.name,
        "rows_seen": len(head.rows),
        "rankings": rankings,
        "left_out": {name: _why_left_out(head, name, doubted) for name in head.names if name not in used},
        "notes": table.notes,
        "refusal": refusal,
    }
