"""A row for each task: the items that were shown, and the best and the worst of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from string import ascii_lowercase

from ...rankings.cells import container_of
from ...rankings.items import item_key
from ...runtime.errors import listed
from ..candidate import Candidate, Standing
from ..head import Column, Head
from ..words import BEST_WORDS, WORST_WORDS, describes_the_row, mentions, says_a_place, words
from .choices import families
from .one_column import find_separator


def _shown_in(columns: Sequence[Column]) -> list[list[str]]:
    """Each row's items."""
    if len(columns) > 1:
        return [list(row) for row in zip(*(column.cells for column in columns))]
    if container_of(columns[0].values.type) == "list":
        return [[item_key(str(item), False) for item in cell or ()] for cell in columns[0].values.to_pylist()]
    separator = find_separator(columns[0].texts) or ","
    return [[item_key(part.strip(" []'\""), False) for part in cell.split(separator)] for cell in columns[0].cells]


def _seldom_repeat(columns: Sequence[Column]) -> bool:
    rows = [list(filter(None, row)) for row in _shown_in(columns)]
    return sum(len(set(row)) < len(row) for row in rows) * 10 <= len(rows)


def _positions(shown: Sequence[Column], width: int, picks: Sequence[Column]) -> tuple[tuple[str, float], ...] | None:
    """Where the picks are letters, numbers from 1, or the names of columns: the position that each stands for."""
    used = set().union(*(pick.vocabulary for pick in picks))
    names, last_words = [item_key(its.name, False) for its in shown], [(words(its.name) or ("",))[-1] for its in shown]
    for keys in (names, last_words, ascii_lowercase[:width], [str(at + 1) for at in range(width)]):
        if used <= set(keys) and len(set(keys)) == width:
            return tuple((key, float(at)) for at, key in enumerate(keys))
    return None


def of_columns(shown: Sequence[Column], picks: dict[str, Column]) -> Candidate:
    rows = _shown_in(shown)
    picked = [(cell, row) for pick in picks.values() for cell, row in zip(pick.cells, rows) if cell]
    by_name = sum(cell in row for cell, row in picked) >= 0.9 * len(picked)
    codes = () if by_name else _positions(shown, max(map(len, rows)), list(picks.values()))
    names = tuple(column.name for column in (*shown, *picks.values()))
    fault = f"{listed(its.name for its in picks.values())} do not name items among {listed(its.name for its in shown)}"
    settled = {"fields": tuple(picks), "codes": codes or ()}
    if len(shown) == 1 and shown[0].is_plain:
        settled["separator"] = find_separator(shown[0].texts) or ","  # type: ignore[assignment]
    evidence = "the picks are among the items shown"
    return Candidate(
        names,
        "best_worst",
        Standing.RANKED,
        evidence,
        vouched=True,
        settled=settled,
        fault=fault if codes is None else None,
    )


def given(head: Head, names: Sequence[str]) -> Candidate:
    """From the columns that the user named: those shown, the best and the worst. A last 'best' has no worst."""
    *shown, best, worst = columns = head.of(names)
    if mentions(best.name, WORST_WORDS) and not mentions(worst.name, WORST_WORDS):
        best, worst = worst, best
    elif len(names) == 2 or mentions(worst.name, BEST_WORDS | {"choice"}) and not mentions(worst.name, WORST_WORDS):
        return of_columns(columns[:-1], {"best": worst})
    return of_columns(shown, {"best": best, "worst": worst})


def propose(head: Head) -> Iterator[Candidate]:
    plain = [its for its in head.columns.values() if its.is_plain and its.vocabulary]
    worsts = [its for its in plain if mentions(its.name, WORST_WORDS | {"neg"})]
    bests = [
        its
        for its in plain
        if its not in worsts and (mentions(its.name, BEST_WORDS | {"pos"}) or words(its.name) == ("choice",))
    ]
    if not bests:
        return
    rest = [
        its
        for its in head.columns.values()
        if its not in bests + worsts
        and its.name != head.user
        and not describes_the_row(its.name)
        and not says_a_place(its.name)
    ]
    lists = [
        [its]
        for its in rest
        if container_of(its.values.type) == "list"
        or its.numbers is None
        and its.is_plain
        and find_separator(its.texts, False)
    ]
    in_columns = [
        family
        for numeric in (False, True)
        for family in families(
            [its for its in rest if its.is_plain and its.vocabulary and (its.numbers is not None) == numeric]
        )
    ]
    for best in bests:
        # Of several pairs, such as best_yield and worst_yield, each is a question.
        topic = set(words(best.name)) - BEST_WORDS - {"pos"}
        worst = next(
            (its for its in worsts if set(words(its.name)) - WORST_WORDS - {"neg"} == topic),
            worsts[0] if len(worsts) == len(bests) == 1 else None,
        )
        picks = {"best": best} | ({"worst": worst} if worst else {})
        # With no worst, two columns are a comparison, and a list may be a ranking beside its own first item.
        sets = (
            in_columns + lists
            if worst
            else [its for its in in_columns if len(its) > 2]
            + [its for its in lists if mentions(its[0].name, {"shown", "options", "set", "offered", "alternatives"})]
        )
        found = [of_columns(shown, picks) for shown in sets if _seldom_repeat(shown)]
        # Names are surer than positions, and positions in the nearest columns surer than those in others.
        places = {name: at for at, name in enumerate(head.columns)}
        found.sort(
            key=lambda its: (
                bool(its.settled["codes"]),
                abs(places[its.columns[-len(picks) - 1]] - places[best.name] + 1),
            )
        )
        for candidate in [its for its in found if not its.fault][:1]:
            rows = _shown_in(head.of(candidate.columns[: -len(picks)]))
            if candidate.settled["codes"] or any(cell != row[0] for cell, row in zip(best.cells, rows) if row):
                yield replace(candidate, title=" ".join(word for word in words(best.name) if word in topic))
