"""A row for each comparison: a winner and a loser; or two sides, and who won or what each scored."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

from ...data.items import word_key
from ...ingest.layouts import PAIRS
from ...ingest.tasks import FIRST, SECOND, TIE, is_tie, score_line
from ...runtime.errors import listed
from ..head import Candidate, Codes, Column, Head, Priority
from ..words import (
    COUNT_WORDS,
    OUTCOME_WORDS,
    SCORE_WORDS,
    describes_the_row,
    is_unnamed,
    mentions,
    numbered,
    says_a_place,
    words,
)

WINS = {"win", "wins", "won", "winner", "chosen", "preferred", "better", "selected"}
_LOSSES = {"loser", "losing", "lost", "rejected", "worse", "worst", "bottom", "dispreferred", "unchosen"}
_LOSSES |= {"not", "least", "less", "dislike", "disliked", "eliminated"}
_OWN_RESULTS = {"w": FIRST, "win": FIRST, "won": FIRST, "l": SECOND, "loss": SECOND, "lost": SECOND, "d": TIE, "t": TIE}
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
    ("team", "opponent"),
    ("player", "opponent"),
]
_DRAW_MARKS = ("d", "x", "=", "1/2-1/2", "1\u20442-1\u20442", "0.5-0.5", "0.5")
_HOW_FAR_LOST = {"1": 0.0, "true": 0.0, "yes": 0.0, "0": 1.0, "false": 1.0, "no": 1.0, "0.5": TIE}

_WINNER = {"winner", "winning", "won", "w", "preferred", "chosen", "better", "top", "selected"}
_LOSER = {"loser", "losing", "lost", "l", "rejected", "worse", "bottom", "dispreferred", "unchosen", "not"}
_IDENTITIES = {"name", "id", "item", "model", "team", "player"}
_FIGURES = SCORE_WORDS | {"rank", "age", "seed", "goals", "pts", "elo", "ht"}
_TALLIES = SCORE_WORDS | WINS | {"goals", "pts", "runs", "sets"}
_PARTS_OF_A_MATCH = SCORE_WORDS | {"goals", "pts", "runs", "sets", "games", "frames", "legs", "rounds", "maps"}
_COUNTS = COUNT_WORDS | {"games", "matches", "played", "total", "draws", "ties", "losses", "round", "week"}
_FINAL_SCORE = OUTCOME_WORDS | _TALLIES | {"ft", "final", "full", "fulltime", "scoreline"}
_SEARCHED_COLUMNS = 80  # the first of a table, among which every pair is tried for the two sides
_ENOUGH_ROWS = 10  # with fewer, only the columns' names are evidence


# Which side an outcome gives the win to: 'left', 'model_a', 'H', '2-1' or a flag


def differences(first: str, second: str) -> tuple[set[str], set[str]]:
    """The words that each of two names has and the other has not."""
    return set(words(first)) - set(words(second)), set(words(second)) - set(words(first))


def side_words(first: str, second: str) -> tuple[str, str] | None:
    """The words that tell two sides apart, such as ('home', 'away') of home_team and away_team."""
    own, other = differences(first, second)
    for one, two in _SIDES:
        for pair in ((one, two), (two, one)):
            if pair[0] in own and pair[1] in other:
                return pair
    return None


def _side_of(key: str, first: str, second: str) -> float | None:
    """What an outcome says, if it names a side by its column or by the word that tells the columns apart."""
    if is_tie(key) or (key in _DRAW_MARKS and key not in (side_words(first, second) or ())):
        return TIE
    if len(re.findall(r"\d+", key)) > 1 and key not in (word_key(first), word_key(second)):
        return None  # the 1 in '1.5' or in '3-1' is not side 1
    said, (own, other) = set(words(key)), differences(first, second)
    if len(key) == 1 and key.isalpha() and not said & (own | other):  # H and A, or L and R
        own, other = {word[0] for word in own}, {word[0] for word in other}
    if bool(said & own) != bool(said & other):
        return FIRST if said & own else SECOND

    # 'A' and 'left' mean the first column, whatever it is called, unless it is called the second.
    says_first, says_second = bool(said & {"a", "left"}), bool(said & {"b", "right"})
    if own & {"b", "right"} or len(said) > 2 or says_first == says_second:
        return None
    return FIRST if says_first else SECOND


def is_tie_flag(column: Column) -> bool:
    return mentions(column.name, {"tie", "tied", "draw", "drawn"}) and column.vocabulary <= _HOW_FAR_LOST.keys()


def names_the_loser(outcome: Column) -> bool:
    return mentions(outcome.name, _LOSSES)


def holds_score_lines(column: Column) -> bool:
    return 0 < 0.9 * len(column.texts) <= sum(bool(score_line(cell)) for cell in column.cells)


def _flag_codes(first: str, second: str, outcome: Column) -> Codes | None:
    """The outcomes of a column such as 'home_win' or 'tie', whose name has the side and whose cells say yes or no."""
    own, other = differences(first, second)
    if is_tie_flag(outcome) and mentions(first, WINS):
        return (("", FIRST), *((key, FIRST if lost else TIE) for key, lost in _HOW_FAR_LOST.items()))
    if not mentions(outcome.name, WINS) or not mentions(outcome.name, own | other):
        return None
    if not outcome.vocabulary <= _HOW_FAR_LOST.keys():
        return None
    side = FIRST if mentions(outcome.name, own) else SECOND
    return tuple((key, abs(side - lost)) for key, lost in _HOW_FAR_LOST.items())


def _word_codes(first: str, second: str, said: set[str]) -> dict[str, float]:
    """The outcomes of the words seen, and of those that a later row may well have."""
    own, other = differences(first, second)
    keys = [word_key(first), word_key(second), *sorted(own | other), *sorted(said)]
    codes = {key: side for key in keys if (side := _side_of(key, first, second)) is not None}
    if said - codes.keys() - {"1.5"} == {"1", "2"}:
        codes |= {"1": FIRST, "2": SECOND}
    if {"1", "2"} <= codes.keys():
        codes["1.5"] = TIE
    if mentions(second, {"opponent", "opp"}):  # a team's own record
        codes |= _OWN_RESULTS
    return codes


def outcome_codes(first: Column, second: Column, outcome: Column) -> Codes | None:
    """What each word of the outcome means; no codes for an item or a score. None if it is not understood."""
    if names_the_loser(outcome) or not outcome.vocabulary:
        return None
    decided = [row for row in zip(first.cells, second.cells, outcome.cells) if row[2] and not is_tie(row[2])]
    if sum(said in (a, b) for a, b, said in decided) >= 0.9 * len(decided) or holds_score_lines(outcome):
        return ()
    if flags := _flag_codes(first.name, second.name, outcome):
        return flags
    if "0" in outcome.vocabulary and side_words(first.name, second.name) != ("0", "1"):
        return None  # 0 may be the first side, a loss or a tie
    codes = _word_codes(first.name, second.name, outcome.vocabulary)
    understood = sum(said in codes or bool(score_line(said)) for *_, said in decided)
    return tuple(codes.items()) if understood >= 0.9 * len(decided) else None


# Finding the sides and the outcome


def _are_sides(first: Column, second: Column) -> bool:
    """Whether two columns hold the same things, and different ones in a row."""
    rows = [pair for pair in zip(first.cells, second.cells) if all(pair)]
    seldom_equal = sum(a == b for a, b in rows) * 4 <= len(rows)
    shared = len(first.vocabulary & second.vocabulary)
    return bool(rows) and seldom_equal and shared * 5 >= min(len(first.vocabulary), len(second.vocabulary))


def _candidate(columns: Sequence[Column], evidence: str, codes: Codes = (), fault: str | None = None) -> Candidate:
    names = tuple(column.name for column in columns)
    return Candidate(
        names, PAIRS, Priority.RANKED, evidence, is_proved_by_names=True, spec_fields={"codes": codes}, fault=fault
    )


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
    codes_can_tell = has_sides or (is_unnamed(first.name) and is_unnamed(second.name))
    headers = {first.name.casefold(), second.name.casefold()}
    named = [column for column in others if mentions(column.name, OUTCOME_WORDS)]
    unnamed = [
        column
        for column in others
        if column not in named
        and not column.is_numeric
        and (has_sides or is_unnamed(column.name) or len(column.cells) >= _ENOUGH_ROWS)
    ]
    for outcome in (column for column in named + unnamed if not holds_score_lines(column)):
        codes = outcome_codes(first, second, outcome)
        if codes is None or all(map(is_tie, outcome.vocabulary)):
            continue
        if not codes or (outcome in named and (codes_can_tell or outcome.vocabulary & headers)):
            return _candidate([first, second, outcome], f"{outcome.name!r} says which of two won", codes)
    return None


def _one_for_each_side(first: Column, second: Column, figures: list[Column]) -> tuple[Column, Column] | None:
    sides = side_words(first.name, second.name)
    ordered = (ordered for pair in combinations(figures, 2) for ordered in (pair, pair[::-1]))
    return next(((one, two) for one, two in ordered if sides and side_words(one.name, two.name) == sides), None)


def _by_scores(first: Column, second: Column, others: list[Column]) -> Candidate | None:
    countable = (column for column in others if column.is_numeric or column.vocabulary <= {"true", "false"})
    scores = _one_for_each_side(first, second, [column for column in countable if mentions(column.name, _TALLIES)])
    return _candidate([first, second, *scores], "each of two sides has a score") if scores else None


def _by_counts(first: Column, second: Column, others: list[Column]) -> Candidate | None:
    """A row that sums up many comparisons of its pair is not one comparison."""
    counts = [
        column
        for column in others
        if column.is_numeric
        and mentions(column.name, WINS | COUNT_WORDS)
        and not mentions(column.name, _PARTS_OF_A_MATCH)
    ]
    wins = _one_for_each_side(first, second, counts)
    if not wins or not any((column.any_numbers > 1).any() for column in wins):
        return None
    fault = (
        f"each row is a pair, with counts of its wins in {wins[0].name!r} and {wins[1].name!r}. Write a row for each "
        "pair and outcome: the two sides, a column 'winner' with the item or 'tie', and the count in a column 'weight'"
    )
    return _candidate([first, second, *wins], "", fault=fault)


def _is_never_behind(one: Column, other: Column) -> bool:
    lines = zip(map(score_line, one.cells), map(score_line, other.cells))
    return all(late[0] >= early[0] and late[1] >= early[1] for late, early in lines if late and early)


def _by_score_line(first: Column, second: Column, others: list[Column]) -> Candidate | None:
    """A cell such as '2-1'. The final score is never behind that at half-time; a time of day may look like either."""
    lines = [column for column in others if holds_score_lines(column) and not describes_the_row(column.name)]
    final = [column for column in lines if all(_is_never_behind(column, other) for other in lines)]
    named = [column for column in final or lines if mentions(column.name, _FINAL_SCORE)]
    if not (chosen := named or final or lines):
        return None
    candidate = _candidate([first, second, chosen[0]], f"{chosen[0].name!r} holds the two sides' scores")
    is_sure = len(named) == 1
    return candidate if is_sure else replace(candidate, asks_for={"layout": "pairs", "column": list(candidate.columns)})


def _with_unclear_outcome(first: Column, second: Column, others: list[Column]) -> Candidate | None:
    outcome = next((column for column in others if mentions(column.name, OUTCOME_WORDS)), None)
    if (
        outcome is None
        or not side_words(first.name, second.name)
        or (_are_sides(outcome, first) and _are_sides(outcome, second))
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
    if mentions(f"{first.name} {second.name}", WINS) or (holds_score_lines(first) and holds_score_lines(second)):
        return False
    by_name = bool(side_words(first.name, second.name)) and not mentions(first.name, _TALLIES)
    if by_name and not first.is_numeric and len(first.cells) < _ENOUGH_ROWS:
        return True
    return (by_name or (not first.is_numeric and not second.is_numeric)) and _are_sides(first, second)


def _is_third_side(column: Column, first: Column, second: Column) -> bool:
    """Whether a third column holds the same things, and so makes it a larger task, unless it is the outcome."""
    stems = {(numbered(side.name) or (side.name,))[0] for side in (first, second, column)}
    if len(stems) == 1 and not is_unnamed(column.name):  # rec3 beside rec1 and rec2, though no item comes up twice
        return True
    if column.is_numeric != first.is_numeric or mentions(column.name, OUTCOME_WORDS | _TALLIES | _COUNTS):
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
        is_decided = _by_outcome(first, second, others) or _by_score_line(first, second, others)
        has_scores = _by_scores(first, second, [column for column in others if column not in wins])
        if not is_decided and not has_scores and (candidate := _by_counts(first, second, others)):
            yield candidate
            continue
        if says_a_place(first.name):  # these are two choices, unless the second sometimes wins
            candidate = _by_outcome(first, second, [column for column in wins if column.cells != first.cells])
            yield from filter(None, [candidate])
            continue
        flags = [column for column in wins if not (column.any_numbers > 1).any()]
        if candidate := _by_scores(first, second, flags):  # a flag for each side leaves room for ties
            yield candidate
            continue
        for decide in (_by_outcome, _by_scores, _by_score_line, _with_unclear_outcome):
            if candidate := decide(first, second, others):
                yield candidate
                break


def given(head: Head, names: Sequence[str]) -> Candidate:
    """The candidate for columns that the user named."""
    columns = head.of(names)
    if len(names) != 3:
        return _candidate(columns, "")
    codes = outcome_codes(*columns)
    fault = (
        f"{names[2]!r} holds {listed(sorted(columns[2].vocabulary), 4)}, which does not say who won. Put the winning "
        f"item there, or the name of its column ({names[0]!r} or {names[1]!r}), or 'tie', or a score as 2-1"
    )
    return _candidate(columns, "", codes or (), fault if codes is None else None)


def propose(head: Head) -> Iterator[Candidate]:
    columns = [column for column in head.filled if column.name != head.user][:_SEARCHED_COLUMNS]
    candidates = list(_winners_and_losers(columns)) or list(_two_sides(columns))
    is_bare_pair = len(columns) == 2 and all(is_unnamed(column.name) for column in columns)
    if not candidates and is_bare_pair and head.is_told(PAIRS):
        candidates = [_candidate(columns, "the table has two columns")]
    # Of several, those named as sides come first, then those that can be read, then names before ids.
    candidates = [candidate for candidate in candidates if side_words(*candidate.columns[:2])] or candidates
    readable = [candidate for candidate in candidates if not candidate.fault]
    in_words = [candidate for candidate in readable if not head.columns[candidate.columns[0]].is_numeric]
    yield from in_words or readable or candidates
