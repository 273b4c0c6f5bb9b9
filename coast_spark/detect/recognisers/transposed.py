"""A row for each item and a column for each ranker. It is never read unasked, but it stops a misreading."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..candidate import Candidate, Standing
from ..head import Column, Head, matrix
from ..values import rank_like, tied_share
from ..words import ITEM_WORDS, PERSON_WORDS, describes_the_row, is_unnamed, mentions, numbered, says_a_place

_ITEM_WORDS = ITEM_WORDS - {"choice"} | {"contestant", "entry", "team", "wine", "skater", "title"}


def _are_people(columns: list[Column]) -> bool:
    return sum(
        mentions(its.name, PERSON_WORDS - {"subject", "member", "worker", "customer", "user"})
        or mentions(its.name, PERSON_WORDS)
        and bool(numbered(its.name))
        for its in columns
    ) >= max(2, 0.7 * len(columns))


def _of_numbers(columns: list[Column], names: Column | None) -> str | None:
    values = matrix(columns)
    if _are_people(columns):
        return "the columns are named as people"
    if len(values) < 3 or rank_like(values) >= 0.9 and (tied_share(values) < 0.5 or not names):
        return None
    seldom_tie = sum(len(its.vocabulary) >= 0.75 * len(its.texts) for its in columns) >= 0.7 * len(columns)
    if seldom_tie and rank_like(values.T) >= 0.7 and np.nanmax(values) >= 3:
        return "each column counts 1, 2, 3 down the rows"
    alike = (np.sort(values, axis=0) == np.sort(values[:, -1:], axis=0)).all(axis=0)
    if alike.sum() >= max(3, 0.7 * len(columns)) and len(np.unique(values[:, -1])) > min(5, len(values) - 1) and names:
        return "every column hands out the same points"
    return (
        f"{names.name!r} names a different item in each row"
        if names and mentions(names.name, _ITEM_WORDS) and not mentions(names.name, PERSON_WORDS)
        else None
    )


def _of_names(columns: list[Column]) -> str | None:
    are_lists = all(
        len(its.vocabulary) == len(its.texts) > 1 and its.vocabulary & columns[0].vocabulary for its in columns
    )
    are_places = any(says_a_place(its.name) or is_unnamed(its.name) or numbered(its.name) for its in columns)
    return (
        "each column lists the same items, once each"
        if are_lists and (_are_people(columns) or not are_places and len(columns[0].cells) > 2)
        else None
    )


def propose(head: Head) -> Iterator[Candidate]:
    if head.options.transpose is not None:
        return
    plain = [its for its in head.columns.values() if its.is_plain and its.vocabulary]
    numeric, worded = [its for its in plain if its.numbers is not None], [its for its in plain if its.numbers is None]
    numeric = [its for its in numeric if not describes_the_row(its.name)]
    names = next((its for its in worded if len(its.vocabulary) == len(its.cells)), None)
    for columns, evidence in (
        (numeric, len(numeric) > 1 and _of_numbers(numeric, names)),
        (worded, len(worded) > 1 and _of_names(worded)),
    ):
        if evidence:
            yield Candidate(
                tuple(its.name for its in columns), None, Standing.RANKED, evidence, asks_for={"transpose": True}
            )
            return
