"""What a recogniser proposes."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

Codes = tuple[tuple[str, float], ...]
"""Words that cells may hold, each with the number that it stands for."""


class Standing(IntEnum):
    """A sound candidate is read in preference to those that stand lower. Two that stand alike are a question."""

    LAST_RESORT = 0
    NUMBERS = 1  # some numeric columns
    RATED = 2  # a question of ratings, or columns named as scores
    LISTED = 3  # lists of things
    RANKED = 4  # the names or the values show a ranking
    NAMED = 5  # one column that is called the ranking


@dataclass(frozen=True)
class Candidate:
    columns: tuple[str, ...]
    layout: str | None  # None where that is for the values to say
    standing: Standing
    evidence: str
    title: str = ""  # of its question
    vouched: bool = False  # its names say that it is a ranking, so its few first rows need not prove it
    settled: dict[str, Any] = field(default_factory=dict)  # fields of its Reading
    asks_for: dict[str, Any] = field(default_factory=dict)  # options without which it is not read
    fault: str | None = None  # why this shape, though recognised, cannot be read
