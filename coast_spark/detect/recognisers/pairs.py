"""A row for each comparison: a winner and a loser; or two sides, and who won or what each scored."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations

from ...rankings.items import item_key
from ...rankings.tasks import FIRST, SECOND, TIE, is_tie
from ...runtime.errors import listed
from ..candidate import Candidate, Standing
from ..head import Column, Head
from ..words import OUTCOME_WORDS, SCORE_WORDS, is_ordinal, is_unnamed, mentions, says_a_place, words

Codes = tuple[tuple[str, float], ...]
_WINNER = {"winner", "winning", "won", "w", "preferred", "chosen", "better", "top", "selected"}
_LOSER = {"loser", "losing", "lost", "l", "rejected", "worse", "bottom", "dispreferred", "unchosen", "not"}
_SIDES = [
    ("a", "b"),
    ("1", "2"),
    ("0", "1"),
    ("left", "right"),
    ("home", "away"),
    ("home", "visitor"),
    ("white", "black"),
    ("x", "y"),
    ("i", "j"),
    ("one", "two"),
    ("first", "second"),
    ("red", "blue"),
]
_WINS = {"win", "wins", "won", "winner", "chosen", "preferred", "better", "selected"}
_TALLIES = SCORE_WORDS | _WINS | {"goals", "pts", "runs", "sets"}
_SEARCHED_COLUMNS = 80


def _differences(first: str, second: str) -> tuple[set[str], set[str]]:
    return set(words(first)) - set(words(second)), set(words(second)) - set(words(first))


def _side_words(first: str, second: str) -> tuple[str, str] | None:
    """('home', 'away') of home_team and away_team."""
    own, other = _differences(first, second)
    for one, two in _SIDES:
        for pair in ((one, two), (two, one)):
            if pair[0] in own and pair[1] in other:
                return pair
    return None


def _are_sides(first: Column, second: Column) -> bool:
    """Two columns of the same things, and different ones in a row."""
    rows = [pair for pair in zip(first.cells, second.cells) if all(pair)]
    shared = len(first.vocabulary & second.vocabulary)
    return (
        bool(rows)
        and sum(a == b for a, b in rows) * 4 <= len(rows)
        and shared * 5 >= min(len(first.vocabulary), len(second.vocabulary))
    )


def _side_of(key: str, first: str, second: str) -> float | None:
    """What an outcome says, if it names a side by its column or by the word that tells the columns apart."""
    if is_tie(key) or key in ("d", "x", "=", "1/2-1/2", "0.5") and key not in (_side_words(first, second) or ()):
        return TIE
    if key in ("1-0", "0-1"):
        return FIRST if key == "1-0" else SECOND
    said, (own, other) = set(words(key)), _differences(first, second)
    if len(key) == 1 and key.isalpha() and not said & (own | other):  # H and A, or L and R
        own, other = ({word[0] for word in its} for its in (own, other))
    if bool(said & own) == bool(said & other):
        said_first, said_second = (said & {pair[at] for pair in _SIDES[:4:3]} for at in (0, 1))
        return (
            None
            if own & {"b", "right"} or len(said) > 2 or bool(said_first) == bool(said_second)
            else FIRST
            if said_first
            else SECOND
        )
    return FIRST if said & own else SECOND


def outcome_codes(first: Column, second: Column, outcome: Column) -> Codes | None:
    """What each word of the outcome means; none if it names the winning item. None if it is not understood."""
    rows = [row for row in zip(first.cells, second.cells, outcome.cells) if row[2] and not is_tie(row[2])]
    if mentions(outcome.name, _LOSER - {"l", "not"} | {"worst"}) or not outcome.vocabulary:
        return None
    if sum(said in (a, b) for a, b, said in rows) >= 0.9 * len(rows):
        return ()
    own, other = _differences(first.name, second.name)
    about = FIRST if mentions(outcome.name, own) else SECOND if mentions(outcome.name, other) else None
    flags = {"1": 0.0, "true": 0.0, "yes": 0.0, "0": 1.0, "false": 1.0, "no": 1.0, "0.5": TIE}
    if about is not None and mentions(outcome.name, _WINS) and outcome.vocabulary <= flags.keys():  # 'home_win'
        return tuple((key, abs(about - lost)) for key, lost in flags.items())
    if "0" in outcome.vocabulary and _side_words(first.name, second.name) != ("0", "1"):
        return None  # 0 may be the first side, a loss or a tie
    usual = [item_key(name, False) for name in (first.name, second.name)] + sorted(own | other)
    codes = {
        key: side
        for key in [*usual, *sorted(outcome.vocabulary)]
        if (side := _side_of(key, first.name, second.name)) is not None
    }
    if outcome.vocabulary <= {"1", "2", *codes} and not {"1", "2"} & codes.keys() and {"1", "2"} <= outcome.vocabulary:
        codes |= {"1": FIRST, "2": SECOND}
    understood = sum(said in codes for *_, said in rows)
    return tuple(codes.items()) if understood >= 0.9 * len(rows) else None


def _candidate(columns: Sequence[Column], evidence: str, codes: Codes = (), fault: str | None = None) -> Candidate:
    names = tuple(column.name for column in columns)
    return Candidate(names, "pairs", Standing.RANKED, evidence, vouched=True, settled={"codes": codes}, fault=fault)


def _winner_and_loser(columns: list[Column]) -> Iterator[Candidate]:
    found = []
    for pair in combinations(columns, 2):
        for winner, loser in (pair, pair[::-1]):
            own, other = _differences(winner.name, loser.name)
            are_named = (
                (own & _WINNER or not own and mentions(winner.name, _WINNER)) and other & _LOSER and not own & _LOSER
            )
            if (
                are_named
                and len(own | other) <= 3
                and not mentions(winner.name, SCORE_WORDS | {"rank", "age", "seed", "goals", "pts", "elo", "ht"})
            ):
                found.append((winner, loser))
    # winner_name before winner_id, and both before winner_country, in which two rivals may be alike.
    plain = [
        pair
        for pair in found
        if set(words(pair[0].name)) <= _WINNER | {"name", "id", "item", "model", "team", "player"}
    ]
    fitting = [
        pair
        for pair in plain or found
        if _are_sides(*pair) or len(pair[0].cells) < 10 or plain and pair[0].numbers is not None
    ]
    best = [pair for pair in fitting if pair[0].numbers is None] or fitting
    yield from (_candidate(pair, "the columns are named as a winner and a loser") for pair in best[:3])


def _with_outcome(first: Column, second: Column, others: list[Column]) -> Candidate | None:
    sides = _side_words(first.name, second.name)
    named = [its for its in others if mentions(its.name, OUTCOME_WORDS | {"preferred"})]
    understood = [
        (its, codes)
        for its in named
        + [
            its
            for its in others
            if its not in named and its.numbers is None and (sides or is_unnamed(its.name) or len(its.cells) >= 10)
        ]
        if (codes := outcome_codes(first, second, its)) is not None and not all(map(is_tie, its.vocabulary))
    ]
    understood = [(its, codes) for its, codes in understood if its in named or not codes]
    if not sides and not all(
        map(is_unnamed, (first.name, second.name))
    ):  # with no word for the sides, only a name can tell
        understood = [
            (its, codes)
            for its, codes in understood
            if not codes or its.vocabulary & {first.name.casefold(), second.name.casefold()}
        ]
    if understood:
        return _candidate(
            [first, second, understood[0][0]], f"{understood[0][0].name!r} says which of two won", understood[0][1]
        )
    for pair in combinations(
        [
            its
            for its in others
            if mentions(its.name, _TALLIES) and (its.numbers is not None or its.vocabulary <= {"true", "false"})
        ],
        2,
    ):
        for one, two in (pair, pair[::-1]):
            if sides and _side_words(one.name, two.name) == sides:
                return _candidate([first, second, one, two], "each of two sides has a score")
    if sides and named:
        fault = (
            f"{first.name!r} and {second.name!r} look like two sides, but {named[0].name!r} holds "
            f"{listed(sorted(named[0].vocabulary), 4)}, which does not say which of them won. "
            "Put the winning item or the name of its column there, or 'tie'"
        )
        return _candidate([first, second, named[0]], "", fault=fault)
    return None


def given(head: Head, names: Sequence[str]) -> Candidate:
    """From the columns that the user named."""
    columns = head.of(names)
    if len(names) != 3:
        return _candidate(columns, "")
    codes = outcome_codes(*columns)
    fault = (
        f"{names[2]!r} holds {listed(sorted(columns[2].vocabulary), 4)}, which does not say who won. Put the winning "
        f"item there, or the name of its column ({names[0]!r} or {names[1]!r}), or 'tie'"
    )
    return _candidate(columns, "", codes or (), fault if codes is None else None)


def propose(head: Head) -> Iterator[Candidate]:
    columns = [its for its in head.columns.values() if its.is_plain and its.vocabulary and its.name != head.user][
        :_SEARCHED_COLUMNS
    ]
    found = list(_winner_and_loser(columns))
    textual = [its for its in columns if its.numbers is None]
    for first, second in () if found else combinations(columns, 2):
        by_name = (
            _side_words(first.name, second.name)
            and not is_ordinal(first.name)
            and not says_a_place(first.name)
            and not mentions(first.name, _TALLIES)
        )
        by_values = first in textual and second in textual and not says_a_place(first.name)
        if (
            (by_name or by_values)
            and not mentions(first.name + " " + second.name, _WINS)
            and (_are_sides(first, second) or by_name and first in textual and len(first.cells) < 10)
        ):
            others = [its for its in columns if its not in (first, second)]
            # A third column of the same things, unless it is the outcome, makes it a larger task.
            rivals = [
                its
                for its in others
                if (its.numbers is None) == (first.numbers is None)
                and _are_sides(its, first)
                and _are_sides(its, second)
                and not mentions(its.name, OUTCOME_WORDS | _TALLIES)
                and len(its.vocabulary) > 2
            ]
            if not rivals and (candidate := _with_outcome(first, second, others)):
                found.append(candidate)
    if (
        not found
        and head.options.layout == "pairs"
        and len(columns) == 2
        and all(is_unnamed(its.name) for its in columns)
    ):
        found.append(_candidate(columns, "the table has two columns"))
    found = [its for its in found if _side_words(*its.columns[:2])] or found
    readable = [its for its in found if not its.fault]
    yield from [its for its in readable if head.columns[its.columns[0]].numbers is None] or readable or found
