"""A row for each item and a column for each ranker. It is never read unasked, but it stops a misreading."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...formats.transpose import has_a_cell_for_each_ranker
from ..head import Candidate, Column, Head, Priority, matrix
from ..values import rank_like, tied_share
from ..words import PERSON_WORDS, THING_WORDS, describes_the_row, is_unnamed, mentions, numbered, says_a_place

_ONLY_PEOPLE = PERSON_WORDS - {"subject", "member", "worker", "customer", "user"}


def _is_a_person(name: str) -> bool:
    """Whether a name is like 'Judge Ann' or 'customer 3'. But 'customer service' may be a thing to rank."""
    return mentions(name, PERSON_WORDS if numbered(name) else _ONLY_PEOPLE)


def _are_people(columns: list[Column]) -> bool:
    return sum(_is_a_person(column.name) for column in columns) >= max(2, 0.7 * len(columns))


def _of_numbers(columns: list[Column], names: Column | None) -> str | None:
    """The evidence that the columns are rankers. `names` is a column with a different name in each row."""
    values = matrix(columns)
    if _are_people(columns):
        return "the columns are named as people"
    rows_are_rankings = rank_like(values) >= 0.9 and (tied_share(values) < 0.5 or not names)
    if len(values) < 3 or rows_are_rankings:
        return None
    seldom_tie = sum(len(column.vocabulary) >= 0.75 * len(column.texts) for column in columns) >= 0.7 * len(columns)
    if seldom_tie and rank_like(values.T) >= 0.7 and np.nanmax(values) >= 3:
        return "each column counts 1, 2, 3 down the rows"
    if names is None:
        return None
    like_the_last = (np.sort(values, axis=0) == np.sort(values[:, -1:], axis=0)).all(axis=0)
    has_many_steps = len(np.unique(values[:, -1])) > min(5, len(values) - 1)
    if like_the_last.sum() >= max(3, 0.7 * len(columns)) and has_many_steps:
        return "every column hands out the same points"
    if mentions(names.name, THING_WORDS) and not mentions(names.name, PERSON_WORDS):
        return f"{names.name!r} names a different item in each row"
    return None


def _of_names(columns: list[Column]) -> str | None:
    never_repeat = all(len(column.vocabulary) == len(column.texts) > 1 for column in columns)
    share_items = all(column.vocabulary & columns[0].vocabulary for column in columns)
    are_places = any(
        says_a_place(column.name) or is_unnamed(column.name) or numbered(column.name) for column in columns
    )
    may_be_rankers = _are_people(columns) or (not are_places and len(columns[0].cells) > 2)
    return "each column lists the same items, once each" if never_repeat and share_items and may_be_rankers else None


def propose(head: Head) -> Iterator[Candidate]:
    if head.options.transpose is not None:
        return
    if len(head.names) > 1 and has_a_cell_for_each_ranker(head.rows.select(list(head.names))):
        why = "the only row has a ranking in each column"
        yield Candidate(tuple(head.names), None, Priority.RANKED, why, asks_for={"transpose": True})
        return
    numeric = [column for column in head.filled if column.is_numeric and not describes_the_row(column.name)]
    worded = [column for column in head.filled if not column.is_numeric]
    names = next((column for column in worded if len(column.vocabulary) == len(column.cells)), None)
    if len(numeric) > 1 and (evidence := _of_numbers(numeric, names)):
        rankers = numeric
    elif len(worded) > 1 and (evidence := _of_names(worded)):
        rankers = worded
    else:
        return
    columns = tuple(column.name for column in rankers)
    yield Candidate(columns, None, Priority.RANKED, evidence, asks_for={"transpose": True})
