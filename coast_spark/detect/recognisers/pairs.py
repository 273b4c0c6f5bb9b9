"""A row for each comparison: a winner and a loser; or two sides, and who won or what each scored."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations

from ...rankings.tasks import is_tie
from ...runtime.errors import listed
from ..candidate import Candidate, Codes, Standing
from ..head import Column, Head
from ..words import OUTCOME_WORDS, SCORE_WORDS, is_unnamed, mentions, says_a_place, words
from .outcomes import WINS, differences, is_tie_flag, names_the_loser, outcome_codes, side_words

_WINNER = {"winner", "winning", "won", "w", "preferred", "chosen", "better", "top", "selected"}
_LOSER = {"loser", "losing", "lost", "l", "rejected", "worse", "bottom", "dispreferred", "unchosen", "not"}
_IDENTITIES = {"name", "id", "item", "model", "team", "player"}
_FIGURES = SCORE_WORDS | {"rank", "age", "seed", "goals", "pts", "elo", "ht"}
_TALLIES = SCORE_WORDS | WINS | {"goals", "pts", "runs", "sets"}
_SEARCHED_COLUMNS, _ENOUGH_ROWS = 80, 10


def _are_sides(first: Column, second: Column) -> bool:
    """Two columns of the same things, and different ones in a row."""
    rows = [pair for pair in zip(first.cells, second.cells) if all(pair)]
    seldom_equal = sum(a == b for a, b in rows) * 4 <= len(rows)
    shared = len(first.vocabulary & second.vocabulary)
    return bool(rows) and seldom_equal and shared * 5 >= min(len(first.vocabulary), len(second.vocabulary))


def _candidate(columns: Sequence[Column], evidence: str, codes: Codes = (), fault: str | None = None) -> Candidate:
    names = tuple(column.name for column in columns)
    return Candidate(names, "pairs", Standing.RANKED, evidence, vouched=True, settled={"codes": codes}, fault=fault)


def _named_winner_and_loser(winner: str, loser: str) -> bool:
    own, other = differences(winner, loser)
    # The winner may have no word of its own, as in 'chosen' and 'not chosen'.
    says_winner = bool(own & _WINNER) if own else mentions(winner, _WINNER)
    says_loser = bool(other & _LOSER) and not own & _LOSER
    return says_winner and says_loser and len(own | other) <= 3 and not mentions(winner, _FIGURES)


def _winners_and_losers(columns: list[Column]) -> Iterator[Candidate]:
    """winner_name comes before winner_id, and both before winner_country, in which two rivals may be alike."""
    ordered = (ordered for pair in combinations(columns, 2) for ordered in (pair, pair[::-1]))
    named = [(winner, loser) for winner, loser in ordered if _named_winner_and_loser(winner.name, loser.name)]
    identities = [pair for pair in named if set(words(pair[0].name)) <= _WINNER | _IDENTITIES]

    def fits(winner: Column, loser: Column) -> bool:
        are_ids = bool(identities) and winner.is_numeric
        return are_ids or len(winner.cells) < _ENOUGH_ROWS or _are_sides(winner, loser)

    fitting = [pair for pair in identities or named if fits(*pair)]
    in_words = [pair for pair in fitting if not pair[0].is_numeric]
    ties = list(filter(is_tie_flag, columns))[:1]
    for winner, loser in (in_words or fitting)[:3]:
        codes = outcome_codes(winner, loser, ties[0]) if ties else None
        read = [winner, loser, *ties] if codes else [winner, loser]
        yield _candidate(read, "the columns are named as a winner and a loser", codes or ())


def _by_outcome(first: Column, second: Column, others: list[Column]) -> Candidate | None:
    """A column that is called an outcome may hold codes. Any other counts only if it names the winning item."""
    has_sides = bool(side_words(first.name, second.name))
    codes_can_tell = has_sides or is_unnamed(first.name) and is_unnamed(second.name)
    headers = {first.name.casefold(), second.name.casefold()}
    named = [column for column in others if mentions(column.name, OUTCOME_WORDS)]
    unnamed = [
        column
        for column in others
        if column not in named
        and not column.is_numeric
        and (has_sides or is_unnamed(column.name) or len(column.cells) >= _ENOUGH_ROWS)
    ]
    for outcome in named + unnamed:
        codes = outcome_codes(first, second, outcome)
        if codes is None or all(map(is_tie, outcome.vocabulary)):
            continue
        if not codes or outcome in named and (codes_can_tell or outcome.vocabulary & headers):
            return _candidate([first, second, outcome], f"{outcome.name!r} says which of two won", codes)
    return None


def _by_scores(first: Column, second: Column, others: list[Column]) -> Candidate | None:
    sides = side_words(first.name, second.name)
    countable = (column for column in others if column.is_numeric or column.vocabulary <= {"true", "false"})
    tallies = [column for column in countable if mentions(column.name, _TALLIES)]
    for pair in combinations(tallies, 2):
        for one, two in (pair, pair[::-1]):
            if sides and side_words(one.name, two.name) == sides:
                return _candidate([first, second, one, two], "each of two sides has a score")
    return None


def _with_unclear_outcome(first: Column, second: Column, others: list[Column]) -> Candidate | None:
    outcome = next((column for column in others if mentions(column.name, OUTCOME_WORDS)), None)
    if (
        outcome is None
        or not side_words(first.name, second.name)
        or _are_sides(outcome, first)
        and _are_sides(outcome, second)
    ):
        return None
    if names_the_loser(outcome):
        fault = f"{outcome.name!r} seems to name the loser. Make a column of the winner, and give it with that one"
        return _candidate([first, second, outcome], "", fault=fault)
    fault = (
        f"{first.name!r} and {second.name!r} look like two sides, but {outcome.name!r} holds "
        f"{listed(sorted(outcome.vocabulary), 4)}, which does not say which of them won. "
        "Put the winning item or the name of its column there, or 'tie'"
    )
    return _candidate([first, second, outcome], "", fault=fault)


def _may_be_sides(first: Column, second: Column) -> bool:
    if mentions(f"{first.name} {second.name}", WINS):
        return False
    by_name = bool(side_words(first.name, second.name)) and not mentions(first.name, _TALLIES)
    if by_name and not first.is_numeric and len(first.cells) < _ENOUGH_ROWS:
        return True
    return (by_name or not first.is_numeric and not second.is_numeric) and _are_sides(first, second)


def _is_third_side(column: Column, first: Column, second: Column) -> bool:
    """A third column of the same things, unless it is the outcome, makes it a larger task."""
    if column.is_numeric != first.is_numeric or mentions(column.name, OUTCOME_WORDS | _TALLIES):
        return False
    return len(column.vocabulary) > 2 and _are_sides(column, first) and _are_sides(column, second)


def _two_sides(columns: list[Column]) -> Iterator[Candidate]:
    for first, second in combinations(columns, 2):
        if not _may_be_sides(first, second):
            continue
        others = [column for column in columns if column not in (first, second)]
        if any(_is_third_side(column, first, second) for column in others):
            continue
        wins = [column for column in others if mentions(column.name, WINS)]
        if says_a_place(first.name):  # these are two choices, unless the second sometimes wins
            candidate = _by_outcome(first, second, [column for column in wins if column.cells != first.cells])
            yield from filter(None, [candidate])
            continue
        if candidate := _by_scores(first, second, wins):  # a flag for each side leaves room for ties
            yield candidate
            continue
        for decide in (_by_outcome, _by_scores, _with_unclear_outcome):
            if candidate := decide(first, second, others):
                yield candidate
                break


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
    columns = [column for column in head.filled if column.name != head.user][:_SEARCHED_COLUMNS]
    candidates = list(_winners_and_losers(columns)) or list(_two_sides(columns))
    is_bare_pair = len(columns) == 2 and all(is_unnamed(column.name) for column in columns)
    if not candidates and is_bare_pair and head.options.layout == "pairs":
        candidates = [_candidate(columns, "the table has two columns")]
    # Of several, those named as sides come first, then those that can be read, then names before ids.
    candidates = [candidate for candidate in candidates if side_words(*candidate.columns[:2])] or candidates
    readable = [candidate for candidate in candidates if not candidate.fault]
    in_words = [candidate for candidate in readable if not head.columns[candidate.columns[0]].is_numeric]
    yield from in_words or readable or candidates
