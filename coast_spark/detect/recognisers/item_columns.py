"""A column for each item, with its rank or its score: a survey's grid, or plain numbers among other columns."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from ...runtime.arrays import Array
from ..head import Candidate, Head, Priority, matrix
from ..values import are_strict_ranks, missing_codes, rank_like, tied_share
from ..words import RANK_WORDS, SCORE_WORDS, describes_the_row, mentions, named_direction, words
from .choices import title_of

_TELLING = RANK_WORDS | SCORE_WORDS
_SEARCHED_COLUMNS = 200  # a wider question is not searched for separate rankings
_FEWEST_ROWS = 5  # that can show which columns are ranks among themselves
_LIKELY_CODES = (-999, -99, -98, -97, -88, -77, -9, -8, -1, 9, 77, 88, 97, 98, 99, 999)


def item_names(head: Head, columns: Sequence[str]) -> tuple[str, ...]:
    """The labels, or else the names, less what they share: 'rank_' of rank_tea, or the question in 'Question [tea]'."""
    labels = list(map(head.label, columns))
    labels = labels if len(set(labels)) == len(labels) else list(columns)
    start = re.sub(r"[^\W_]*$", "", os.path.commonprefix(labels))
    end = re.sub(r"^[^\W_]*", "", os.path.commonprefix([label[::-1] for label in labels])[::-1])
    is_labelled, telling = columns[0] in head.table.labels, _TELLING | {"ranking"}
    if "[" in start and end.endswith("]"):
        start, end = start[: start.rindex("[") + 1], "]"
    else:
        question = re.match(r".*( - |\? *-|: )" if is_labelled else r".* - ", start)
        start = question[0] if question else start if mentions(start, telling) else ""
        end = end if mentions(end, telling) else ""
    names = tuple(label[len(start) : len(label) - len(end)].strip() for label in labels)
    return names if all(names) and (start or end or is_labelled) else tuple(labels if is_labelled else columns)


def _values(head: Head, names: Sequence[str]) -> Array:
    values = matrix(head.of(names))
    return np.where(np.isin(values, missing_codes(values)), np.nan, values)


def _fit(head: Head, names: Sequence[str]) -> float:
    return rank_like(_values(head, names)) if len(names) > 1 else 0.0


def _question_of(head: Head, name: str) -> str | None:
    """What the columns of one question have in common."""
    for pattern in (r"(.*\S)\s*\[.+\]", r"(.+?) - .+", r"(?i)(Q\w*?\d[\w.#]*)[_.]\d+", r"(?i)(Q\d+)[a-z]"):
        if match := re.fullmatch(pattern, name if name in head.table.labels else head.label(name)):
            return match[1]
    if name in head.table.labels:
        match = re.fullmatch(r"(.+)_\d+", name) or re.fullmatch(r"(.+?) - .+", head.label(name))
        if match:
            return match[1]
    parts = words(name)
    telling = next((index for index, part in enumerate(parts) if part in _TELLING), None)
    if telling is None:
        return None
    # The space keeps rank_tea and tea_rank in different questions.
    return parts[telling] if telling == len(parts) - 1 else " ".join(parts[: telling + 1]) + " "


def _questions(head: Head) -> list[list[str]]:
    """The columns of each question. One of words among those of numbers stays, for the parser to explain."""
    members: dict[str, list[str]] = defaultdict(list)
    for name, column in head.columns.items():
        if column.is_plain and name != head.user and (question := _question_of(head, name)):
            members[question].append(name)
    questions = []
    for names in members.values():
        # Free text, such as 'Other, please say', is no item.
        kept = [column.name for column in head.of(names) if column.is_numeric or len(column.stray_words) <= 3]
        with_numbers = [column for column in head.of(kept) if np.isfinite(column.any_numbers).any()]
        if len(with_numbers) > 1 and len(with_numbers) * 2 >= sum(not column.blank for column in head.of(kept)):
            questions.append(kept)
    return questions


def _strict_runs(head: Head, names: list[str]) -> list[list[str]]:
    """Neighbouring columns that are strict ranks among themselves, where all the columns together are not."""
    values, runs, start = _values(head, names), list[list[str]](), 0
    fewest = 2 if len(values) >= 2 * _FEWEST_ROWS else 3
    while start < len(names):
        end = start + 1
        while end < len(names) and tied_share(values[:, start : end + 1]) <= 0.02:
            end += 1
        stops = (stop for stop in range(end, start + fewest - 1, -1) if _ranks_several(values[:, start:stop]))
        if stop := next(stops, None):
            runs.append(names[start:stop])
        start = stop or start + 1
    return runs


def _ranks_several(values: Array) -> bool:
    """Whether the columns are strict ranks, with more than one item in many rows, and not the same in all."""
    if not are_strict_ranks(values) or np.mean((values > 0).sum(axis=1) > 1) <= 0.3:
        return False
    return bool(np.nanstd(values[:, np.isfinite(values).any(axis=0)], axis=0).any())


def _apart(head: Head, names: list[str]) -> list[list[str]]:
    """The columns in separate rankings.

    Two questions side by side, or a coded answer among ranks, tie in row after row.
    """
    values = _values(head, names)
    if not 2 < len(names) <= _SEARCHED_COLUMNS or head.told_numbers == "scores" or tied_share(values) <= 0.05:
        return [names]
    if len(values) < _FEWEST_ROWS and tied_share(values) <= 0.5:
        return [names]
    # Is there just one way to make the ranks strict by leaving out a column, or two?
    can_try_two = len(names) <= 25 and len(values) >= _FEWEST_ROWS
    for size in (1, 2) if can_try_two else (1,):
        rest = (np.delete(np.arange(len(names)), list(out)) for out in combinations(range(len(names)), size))
        strict = [kept for kept in rest if len(kept) > size and _ranks_several(values[:, kept])]
        if len(strict) == 1 and (size == 1 or len(_strict_runs(head, names)) < 2):
            return [[names[index] for index in strict[0]]]
    return (_strict_runs(head, names) if len(values) >= _FEWEST_ROWS else []) or [names]


def _is_small(head: Head, name: str, most: int) -> bool:
    values = matrix(head.of([name]))
    values = values[np.isfinite(values) & ~np.isin(values, _LIKELY_CODES)]
    return bool(((values > most) | (values < 0) | (values * 2 % 1 > 0)).sum() <= len(values) / 10)


def _with_neighbours(head: Head, chosen: list[str], free: list[str]) -> list[str]:
    """The items' columns, with those beside them that nobody ranked, which are empty, or few did, which hold words."""
    inside, names = set(chosen), list(head.columns)
    for run in (names, names[::-1]):
        for previous, name in zip(run, run[1:]):
            column = head.columns[name]
            if previous in inside and name not in inside and name in free and not describes_the_row(name):
                has_ranks = bool(column.ends) or np.isfinite(column.any_numbers).any()
                is_worded = has_ranks and not column.is_numeric and len(column.stray_words) <= 3
                if column.blank or (is_worded and _is_small(head, name, len(inside) + 3)):
                    inside.add(name)
    return [name for name in names if name in inside]


def _loose(head: Head, free: list[str]) -> list[list[str]]:
    """The columns that no name ties together, but whose values fit together as ranks; or else all the numbers."""
    filled = [column.name for column in head.of(free) if column.is_numeric and not column.blank]
    likely = [name for name in filled if not describes_the_row(name)]
    small = [name for name in filled if _is_small(head, name, len(free))]
    chosen = [name for name in likely if name in small]
    for name in small:  # 'weight' and 'age' can be things to rank
        if name not in likely and _fit(head, [*chosen, name]) > _fit(head, chosen):
            chosen.append(name)
    if len(chosen) > 1 and head.told_numbers != "scores":
        ranked = [names for names in _apart(head, _with_neighbours(head, chosen, free)) if _fit(head, names) >= 0.9]
        if ranked:
            return ranked
    return [_with_neighbours(head, likely, free)] if len(likely) > 1 else []


def _priority(told: str | None, named: str | None, fits: bool, is_question: bool) -> Priority:
    """How strong the evidence is, from what the user and the names call the numbers, and whether they `fit` ranks."""
    if told == "scores":
        if named == "scores":
            return Priority.RANKED
        return Priority.RATED if is_question and not fits else Priority.NUMBERS
    if named == "ranks" or (fits and named is None):
        return Priority.RANKED
    return Priority.RATED if is_question else Priority.NUMBERS


def _candidate(head: Head, names: list[str], is_question: bool) -> Candidate:
    named, fits = named_direction(map(head.label, names)), _fit(head, names) >= 0.9
    if fits:
        evidence = "each row counts 1, 2, 3 across the columns"
    else:
        evidence = "the columns are one question's numbers" if is_question else "the columns hold numbers"
    priority = _priority(head.told_numbers, named, fits, is_question)
    return Candidate(
        tuple(names), head.layout, priority, evidence, title_of(head, names), is_proved_by_names=bool(named)
    )


def _rankings_in(head: Head, question: list[str]) -> list[list[str]]:
    """The rankings in one question. One that only a word such as 'rank' ties together may have a stray column."""
    parts = _apart(head, question)
    is_loosely_tied = mentions(question[0], _TELLING) and "[" not in question[0]
    return parts if len(parts) > 1 or (is_loosely_tied and len(parts[0]) > 2) else [question]


def propose(head: Head) -> Iterator[Candidate]:
    questions = _questions(head)
    plain = [name for name, column in head.columns.items() if column.is_plain and name != head.user]
    asked = {name for names in questions for name in names}
    # Titles such as 'Alien - Resurrection' may look like a question, and be part of one ranking with other columns.
    if questions and not any(_fit(head, names) >= 0.9 for names in questions):
        for names in _loose(head, plain):
            if asked < set(names) and are_strict_ranks(_values(head, names)):
                yield _candidate(head, names, False)
                return
    for question in questions:
        yield from (_candidate(head, names, True) for names in _rankings_in(head, question))
    yield from (_candidate(head, names, False) for names in _loose(head, [name for name in plain if name not in asked]))
