"""Whether low or high numbers are better, where words say so: in cells, in headers, or in a question's title."""

from __future__ import annotations

import re
from collections.abc import Iterable

from ..rankings.wording import worded_number
from .words import end_of, mentions

# '1 (least important)', '5 = best', '1 being the lowest'
_EXPLAINED = re.compile(r"(?i)\b(\d+)\s*(\(|=|is\b|being\b|means\b|for\b|the\b)((?:\s*[^\W\d]+){1,3})")


def _end_of_label(label: str) -> str | None:
    """Beside a number, 'high' and 'low' are ends too."""
    return end_of(label) or ("best" if mentions(label, {"high"}) else "worst" if mentions(label, {"low"}) else None)


def _by_ends(ends: dict[str, float]) -> str | None:
    if len(ends) == 2:
        return "ranks" if ends["best"] < ends["worst"] else "scores"
    for end, number in ends.items():
        return "ranks" if (end == "best") == (number <= 1) else "scores"
    return None


def labelled_direction(texts: Iterable[str]) -> str | None:
    """From such as '1 (best)', '5 - most important', '3 points' and '2nd choice'."""
    worded = {text: as_number for text in sorted(texts) if (as_number := worded_number(text))}
    ends = {end: float(number.replace(",", ".")) for number, label in worded.values() if (end := _end_of_label(label))}
    if ends:
        return _by_ends(ends)
    if any(re.search(r"(?i)\d\s*(stars?|points?|pts)", text) for text in worded):
        return "scores"
    return "ranks" if any(re.search(r"(?i)\d(st|nd|rd|th)\b|^(first|second)\b", text) for text in worded) else None


def titled_direction(title: str) -> str | None:
    """From such as 'Rank from 1 (least important) to 5 (most important)'."""
    explained = [(float(number), link, _end_of_label(words)) for number, link, words in _EXPLAINED.findall(title)]
    explained = [(number, link, end) for number, link, end in explained if end]
    if len(explained) == 1 and explained[0][0] > 1 and explained[0][1].lower() in ("(", "for", "the"):
        return None  # as in 'your top 3 (best first)'
    return _by_ends({end: number for number, _, end in explained if end})
