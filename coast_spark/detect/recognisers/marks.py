"""A column of 0 and 1 for each candidate and place, as ballot scanners and expanded survey grids have."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator

from ..candidate import Candidate, Standing
from ..head import Head

_HEADERS = [
    re.compile(r"(?i)Choice[_ ]\d+[_ ]\d+:(?P<contest>.*):(?P<place>\d+):[^:]*:(?P<item>[^:]+):[^:]*"),
    re.compile(r"(?P<contest>)(?P<item>.*[^\W\d].*?)\s*\((?P<place>\d{1,2})\)"),
    re.compile(r"(?P<contest>.*?)\s*\[(?P<item>.+)\]\s*\[(?P<place>\d{1,2})\]"),
    re.compile(r"(?P<contest>.+?) - (?P<item>.+) - (?P<place>\d{1,2})"),
]


def propose(head: Head) -> Iterator[Candidate]:
    contests: dict[str, list[tuple[str, str, str]]] = defaultdict(list)
    for name, column in head.columns.items():
        match = next(filter(None, (header.fullmatch(name) for header in _HEADERS)), None)
        if match and column.is_plain and column.vocabulary <= {"0", "1", match["place"]}:
            contests[match["contest"]].append((name, match["item"], match["place"]))
    for contest, marks in contests.items():
        columns, items, places = zip(*marks)
        if 1 < len(set(items)) < len(items) and len(set(places)) > 1:
            settled = {"container": "marks", "names": items, "fields": places}
            evidence = "each column marks one candidate in one place"
            yield Candidate(columns, "orders", Standing.RANKED, evidence, contest, vouched=True, settled=settled)
