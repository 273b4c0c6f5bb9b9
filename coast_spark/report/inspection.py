"""How a table would be read, in words."""

from __future__ import annotations

from collections import defaultdict

from ..detect.advice import as_keywords
from ..runtime.errors import counted, listed, printable
from ..runtime.summaries import InspectionSummary, RankingFound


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
    rankings, by_reason = inspection["rankings"], defaultdict(list)
    read = [number for number, ranking in enumerate(rankings, 1) if ranking["is_read"]]
    outcome = f"fit would read number {read[0]}" if read else "fit needs the options of one of these"
    outcome = outcome if rankings else "no rankings were recognised"
    lines = [f"{inspection['name']}, from {counted(inspection['rows_seen'], 'row')}: {outcome}."]
    for number, ranking in enumerate(rankings, 1):
        lines += _ranking_lines(number, ranking)
    for name, reason in inspection["left_out"].items():
        by_reason[reason].append(name)
    lines += [f"Left out {listed(names, 20)}: {reason}." for reason, names in by_reason.items()]
    lines += [inspection["refusal"].splitlines()[-1].strip()] if inspection["refusal"] else []
    return list(map(printable, [*lines, *inspection["notes"]]))
