"""A row for each ranker and item, with its rank or its score."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from ..candidate import Candidate, Standing
from ..head import Column, Head
from ..values import rank_like, tied_share
from ..words import (
    ITEM_WORDS,
    MEASURE_WORDS,
    RANK_WORDS,
    SCORE_WORDS,
    USER_WORDS,
    describes_the_row,
    is_unnamed,
    mentions,
    numbered,
    words,
)

_VALUE_WORDS = RANK_WORDS | SCORE_WORDS | {"value", "ranking", "preference", "order"}
_PLACE_WORDS = RANK_WORDS | {"ranking", "finish", "finishing", "platz", "rang", "posicion", "standing"}
_SEARCHED_COLUMNS = 25


def _one(vocabulary: frozenset[str], among: Sequence[str]) -> str | None:
    found = [name for name in among if mentions(name, vocabulary)]
    found = found if len(found) < 2 else [name for name in found if set(words(name)) <= vocabulary | {"id"}]
    return found[0] if len(found) == 1 else None


def _by_names(head: Head, plain: list[str]) -> tuple[str, ...] | None:
    numeric = [name for name in plain if head.columns[name].numbers is not None]
    # A rank is what a score was turned into, so it stands for both.
    value = _one(_VALUE_WORDS, numeric) or _one(RANK_WORDS, numeric)
    rest = [
        name for name in plain if name != value and not (name in numeric and mentions(name, RANK_WORDS | SCORE_WORDS))
    ]
    item = _one(ITEM_WORDS, rest)
    rest = [name for name in rest if name != item]
    tasks = [name for name in rest if name != head.user]
    user = _one(USER_WORDS, tasks) or _one(USER_WORDS, rest) or _one(frozenset({"id"}), rest)
    others = [name for name in rest if name != user and not describes_the_row(name)]
    if user and value and not item and len(others) == 1 and (head.options.layout == "long" or others[0] not in numeric):
        item = others[0]
    return (user, item, value) if user and item and value else None


def _distinct_share(*columns: Column) -> float:
    return len(set(zip(*(column.cells for column in columns)))) / len(columns[0].cells)


def _is_crossed(user: Column, item: Column) -> bool:
    """Both come again and again, and seldom twice together."""
    return _distinct_share(user) < 1 and _distinct_share(item) < 1 and _distinct_share(user, item) >= 0.95


def _counts_up(user: Column, value: Column) -> bool:
    """Whether each ranker's values are 1, 2, 3."""
    groups: dict[str, list[float]] = defaultdict(list)
    for key, number in zip(user.cells, value.any_numbers.tolist()):
        groups[key].append(number)
    width = max(map(len, groups.values()))
    values = np.array([numbers + [np.nan] * (width - len(numbers)) for numbers in groups.values()])
    return (
        len(groups) * 2 <= len(user.cells)
        and rank_like(values) >= 0.9
        and tied_share(values) <= 0.4
        and len(value.vocabulary) > 1
    )


def _one_of_twins(columns: list[Column]) -> list[Column]:
    """Of an id and a name that always go together, the name."""
    kept: list[Column] = []
    for column in sorted(columns, key=lambda its: its.numbers is not None or describes_the_row(its.name)):
        if not any(
            _distinct_share(column) == _distinct_share(column, other) == _distinct_share(other) for other in kept
        ):
            kept.append(column)
    return sorted(kept, key=columns.index)


def _by_shape(head: Head, plain: list[str]) -> Iterator[Candidate]:
    """Where names are unusual. Values that count up show who ranks; with scores, only a name or the user can."""
    headerless = all(map(is_unnamed, plain))
    columns = [its for its in head.of(plain) if its.vocabulary]
    values = [
        its
        for its in columns
        if its.numbers is not None and (headerless or mentions(its.name, _PLACE_WORDS | _VALUE_WORDS))
    ]
    if len(values) > 2 and not headerless:  # a column for each item
        return
    keys = _one_of_twins(
        [
            its
            for its in columns
            if (headerless or its not in values)
            and 1 < len(its.vocabulary) < len(its.cells)
            and not mentions(its.name, MEASURE_WORDS)
            and not (its.any_numbers % 1 > 0).any()
        ]
    )
    things = [its for its in keys if not describes_the_row(its.name) or mentions(its.name, {"id", "name", "country"})]
    crossed = [
        (user, item)
        for user, item in permutations(keys, 2)
        if item in things and _is_crossed(user, item) and len(item.cells) >= 1.5 * len(user.vocabulary)
    ]
    # Places go with the rows of a sorted table whatever its columns, so an item must not follow from its value.
    triples = [
        (*pair, value)
        for pair in crossed
        for value in values
        if value not in pair and _distinct_share(pair[1], value) > _distinct_share(pair[1])
    ]
    ranked = [
        its
        for its in triples
        if (headerless or mentions(its[2].name, _PLACE_WORDS | {"value", "preference"})) and _counts_up(its[0], its[2])
    ]
    named = [its for its in ranked or triples if mentions(its[0].name, USER_WORDS) or mentions(its[1].name, ITEM_WORDS)]
    worded = [its for its in named or ranked or triples if its[1].numbers is None]
    for triple in (worded or named or ranked or triples)[:4]:
        names = tuple(column.name for column in triple)
        if ranked:
            yield Candidate(
                names,
                "long",
                Standing.RANKED,
                f"{names[2]!r} counts 1, 2, 3 for each {names[0]!r}",
                settled={"values": "ranks"} if headerless else {},
            )
        elif not headerless or names == tuple(plain[:3]):
            evidence = f"each {names[0]!r} has a row for several of {names[1]!r}"
            yield Candidate(names, "long", Standing.RATED, evidence, asks_for={"layout": "long", "column": list(names)})


def _with_tasks(head: Head, candidate: Candidate) -> Iterator[Candidate]:
    """Where one ranker has an item again and again, some other column parts their rankings."""
    user, item, value = head.of(candidate.columns)
    if _distinct_share(user, item) >= 0.8 or head.user and _distinct_share(user, item, *head.of([head.user])) >= 0.8:
        yield candidate
        return
    others = [its for its in head.columns.values() if its.is_plain and its.name not in candidate.columns]
    tasks = [its for its in others if _distinct_share(user, its, item) >= 0.98 and _distinct_share(user, its) <= 0.6]
    for task in tasks[:2]:
        columns = (task.name, item.name, value.name)
        options = {"layout": "long", "column": list(columns), "user": user.name}
        if set(value.vocabulary) == {"-1", "0", "1"}:  # the worst, those between, and the best
            options |= {"values": "scores", "unranked": head.options.unranked or "unknown"}
        evidence = f"each {user.name!r} has several rankings, one for each {task.name!r}"
        yield replace(candidate, columns=columns, evidence=evidence, asks_for={} if head.user == user.name else options)
    if not tasks:
        yield candidate


def propose(head: Head) -> Iterator[Candidate]:
    declared = head.options.layout == "long"
    plain = [name for name, its in head.columns.items() if its.is_plain and name.lower() != "weight"]
    count = len(head.columns) - sum(name.lower() == "weight" for name in head.columns)
    plain = [name for name in plain if numbered(name) is None or is_unnamed(name)]
    if names := _by_names(head, plain):
        yield from _with_tasks(
            head,
            Candidate(
                names, "long", Standing.RANKED, "the columns are named as a user, an item and a value", vouched=True
            ),
        )
        return
    if count == len(plain) == 3 and head.columns[plain[2]].numbers is not None:
        user, item, value = head.of(plain)
        if declared or _is_crossed(user, item) and item.numbers is None and not describes_the_row(value.name):
            if not _counts_up(user, value) and _counts_up(item, value):
                user, item = item, user
            evidence = f"each {user.name!r} has a row for several of {item.name!r}"
            is_shown = declared or mentions(value.name, _VALUE_WORDS | _PLACE_WORDS) or _counts_up(user, value)
            standing = Standing.RANKED if is_shown else Standing.RATED
            yield Candidate((user.name, item.name, value.name), "long", standing, evidence, vouched=declared)
            return
    if 3 <= len(plain) <= _SEARCHED_COLUMNS:
        found = list(_by_shape(head, plain))
        yield from found
        if (
            not found
            and len(plain) > 3
            and (value_name := _one(_VALUE_WORDS, plain))
            and (who := _one(USER_WORDS | {"id"}, plain))
        ):
            for item in head.of(plain):
                if (
                    item.name not in (value_name, who)
                    and item.numbers is None
                    and head.columns[value_name].numbers is not None
                ):
                    base = Candidate((who, item.name, value_name), "long", Standing.RANKED, "")
                    yield from (its for its in _with_tasks(head, base) if its is not base)
