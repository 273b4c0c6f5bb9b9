"""Which of two sides a column of outcomes gives the win to: by 'left', 'model_a', 'H', '1-0' or a flag."""

from __future__ import annotations

from ...rankings.items import item_key
from ...rankings.tasks import FIRST, SECOND, TIE, is_tie
from ..candidate import Codes
from ..head import Column
from ..words import mentions, words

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
_DRAW_MARKS = ("d", "x", "=", "1/2-1/2", "0.5")
_HOW_FAR_LOST = {"1": 0.0, "true": 0.0, "yes": 0.0, "0": 1.0, "false": 1.0, "no": 1.0, "0.5": TIE}


def differences(first: str, second: str) -> tuple[set[str], set[str]]:
    """The words that each of two names has and the other has not."""
    return set(words(first)) - set(words(second)), set(words(second)) - set(words(first))


def side_words(first: str, second: str) -> tuple[str, str] | None:
    """('home', 'away') of home_team and away_team."""
    own, other = differences(first, second)
    for one, two in _SIDES:
        for pair in ((one, two), (two, one)):
            if pair[0] in own and pair[1] in other:
                return pair
    return None


def _side_of(key: str, first: str, second: str) -> float | None:
    """What an outcome says, if it names a side by its column or by the word that tells the columns apart."""
    if is_tie(key) or key in _DRAW_MARKS and key not in (side_words(first, second) or ()):
        return TIE
    if key in ("1-0", "0-1"):
        return FIRST if key == "1-0" else SECOND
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


def _flag_codes(first: str, second: str, outcome: Column) -> Codes | None:
    """Of a column such as 'home_win', whose name has the side and whose cells say yes or no; or 'tie'."""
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
    """Of the words seen, and of those that a later row may well have."""
    own, other = differences(first, second)
    keys = [item_key(first, False), item_key(second, False), *sorted(own | other), *sorted(said)]
    codes = {key: side for key in keys if (side := _side_of(key, first, second)) is not None}
    if said - codes.keys() == {"1", "2"}:
        codes |= {"1": FIRST, "2": SECOND}
    if mentions(second, {"opponent", "opp"}):  # a team's own record
        codes |= _OWN_RESULTS
    return codes


def outcome_codes(first: Column, second: Column, outcome: Column) -> Codes | None:
    """What each word of the outcome means; no codes if it names the winning item. None if it is not understood."""
    if names_the_loser(outcome) or not outcome.vocabulary:
        return None
    decided = [row for row in zip(first.cells, second.cells, outcome.cells) if row[2] and not is_tie(row[2])]
    if sum(said in (a, b) for a, b, said in decided) >= 0.9 * len(decided):
        return ()
    if flags := _flag_codes(first.name, second.name, outcome):
        return flags
    if "0" in outcome.vocabulary and side_words(first.name, second.name) != ("0", "1"):
        return None  # 0 may be the first side, a loss or a tie
    codes = _word_codes(first.name, second.name, outcome.vocabulary)
    understood = sum(said in codes for *_, said in decided)
    return tuple(codes.items()) if understood >= 0.9 * len(decided) else None
