"""PrefLib's soc, soi, toc and toi files, in the current layout and the one before September 2022.

A line lists item numbers best first, with ties in braces. It is always an order, never a rank vector.
"""

from __future__ import annotations

import re
from collections import Counter

import pyarrow as pa

from ..runtime.errors import CoastError, EmptyInputError, shown
from .table import FILE, LINE, PROBLEM

_NAME = re.compile(r"#\s*ALTERNATIVE\s+NAME\s+(\d+)\s*:(.*)", re.IGNORECASE)
_TOTAL = re.compile(r"#\s*NUMBER\s+(VOTERS|ALTERNATIVES)\s*:\s*(\d+)", re.IGNORECASE)
_GROUP = r"(?:\d+|\{\s*(?:\d+\s*(?:,\s*\d+\s*)*)?\})"
_BALLOT = re.compile(rf"(\d+)\s*(?:[:,]\s*({_GROUP}(?:\s*,\s*{_GROUP})*)?)?[\s,]*", re.ASCII)

Lines = list[tuple[int, str]]


def _current_header(lines: Lines) -> tuple[dict[int, str], int | None, Lines]:
    comments = [line for _, line in lines if line.startswith("#")]
    totals = {match[1].upper(): int(match[2]) for match in map(_TOTAL.match, comments) if match}
    names = {int(match[1]): match[2].strip() for match in map(_NAME.match, comments) if match}
    names = names or dict.fromkeys(range(1, min(totals.get("ALTERNATIVES", 0), 10**6) + 1), "")
    return names, totals.get("VOTERS"), [(line_number, line) for line_number, line in lines if not line.startswith("#")]


def _old_header(lines: Lines, name: str) -> tuple[dict[int, str], int | None, Lines]:
    count = int(lines[0][1].rstrip(", "))
    names = {}
    for line_number, line in lines[1 : count + 1]:
        number, _, label = line.partition(",")
        if not number.strip().isdecimal():
            raise CoastError(f"{name}, line {line_number}: expected an item as 'number,name', not {shown(line)}.")
        names[int(number)] = label.strip()
    totals = re.match(r"\d+\s*,\s*(\d+)\s*,\s*\d+[\s,]*$", lines[count + 1][1]) if len(lines) > count + 1 else None
    if not totals:
        raise CoastError(
            f"{name}: the {count} items must be followed by a line 'voters,sum of counts,distinct orders'."
        )
    return names, int(totals[1]), lines[count + 2 :]


def distinct_names(names: dict[int, str]) -> dict[int, str]:
    """Two candidates may share a name; their numbers keep them apart."""
    uses = Counter(" ".join(label.casefold().split()) for label in names.values())
    return {
        number: str(number)
        if not label
        else label
        if uses[" ".join(label.casefold().split())] == 1
        else f"{label} ({number})"
        for number, label in names.items()
    }


def read_preflib(text: str, name: str) -> tuple[pa.Table, list[str]]:
    """A table of `ranking` (groups of tied names, best first) and `weight`, and every item's name."""
    lines = [(line_number, line.strip()) for line_number, line in enumerate(text.split("\n"), 1) if line.strip()]
    if not lines:
        raise EmptyInputError(f"{name} has no rows.")
    old = lines[0][1].rstrip(", ").isdecimal()
    names, voters, body = _old_header(lines, name) if old else _current_header(lines)
    if not names:
        raise CoastError(f"{name} has no PrefLib header: no '# ALTERNATIVE NAME' lines, and no item count on line 1.")
    names = distinct_names(names)
    rankings: list[list[list[str]] | None] = []
    weights: list[int | None] = []
    problems: list[str | None] = []
    for _, line in body:
        ballot, ranking, problem = _BALLOT.fullmatch(line), None, None
        if ballot is None or len(ballot[1]) > 15:
            ballot, problem = None, f"it is not a count followed by an order: {shown(line)}"
        else:
            order = ballot[2] or ""
            groups = [re.findall(r"\d+", group) for group in re.findall(_GROUP, order)] if "{" in order else None
            try:
                if groups is None:
                    ranking = [[names[int(number)]] for number in order.split(",") if number]
                else:
                    ranking = [[names[int(number)] for number in group] for group in groups]
            except KeyError as unknown:
                problem = f"the header has no item {unknown}: {shown(line)}"
        rankings.append(ranking)
        weights.append(int(ballot[1]) if ballot else None)
        problems.append(problem)
    total = sum(weight or 0 for weight in weights)
    if voters is not None and total != voters and not any(problems):
        raise CoastError(
            f"{name}: the header says {voters:,} voters and the lines count {total:,}. "
            "The file is cut short or was edited; mend it or its header."
        )
    columns = {
        "ranking": pa.array(rankings, pa.list_(pa.list_(pa.string()))),
        "weight": pa.array(weights, pa.int64()),
        FILE: pa.repeat(name, len(body)),
        LINE: pa.array([line_number for line_number, _ in body], pa.int64()),
        PROBLEM: pa.array(problems, pa.string()),
    }
    return pa.table(columns), list(names.values())
