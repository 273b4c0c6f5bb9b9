"""What the name of a column says."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import lru_cache

from ..rankings.wording import ORDINALS


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


RANK_WORDS = _set("rank ranks ranked position positions pos place placing priority")
SCORE_WORDS = _set("score scores rating ratings points stars utility utilities grade relevance")
RANKING_WORDS = (
    RANK_WORDS | SCORE_WORDS | _set("ranking rankings order orders ballot preference preferences prefs items")
)
ORDERING_WORDS = _set("rank ranks ranked ranking rankings order ballot sort prioritise prioritize recommendations")
"""Those that still mean a ranking inside a sentence, as 'position' and 'items' do not."""
PERSON_WORDS = _set(
    "user uid userid voter respondent customer person participant judge rater member assessor annotator jury juror "
    "reviewer critic panelist panellist worker subject"
)
USER_WORDS = PERSON_WORDS | _set("session query qid ballot")
ITEM_WORDS = _set("item itemid product candidate option alternative movie sku doc document song brand choice")
CHOICE_WORDS = _set("choice preference pref pick favourite favorite")
COUNT_WORDS = _set("count counts votes voters n freq frequency wt wgt multiplicity")
BEST_WORDS = _set("best most top highest winner winning won preferred chosen better favourite favorite selected")
WORST_WORDS = _set("worst least bottom lowest loser losing lost rejected worse dispreferred")
OUTCOME_WORDS = BEST_WORDS | WORST_WORDS | _set("win wins result outcome choice preference vote label verdict ftr")
MEASURE_WORDS = _set(
    "price prices amount amounts sales revenue cost costs quantity qty units total subtotal tax profit discount "
    "balance spend fee duration latency ms bytes elapsed seconds temperature temp humidity pressure height length "
    "odds width latitude longitude lat lon lng cpu memory volume speed distance stock salary "
    "jan feb mar apr jun jul aug sep oct nov dec january february"
)
"""Of quantities that are measured, and are nobody's opinion."""
_ABOUT_A_ROW = (
    (USER_WORDS - _set("jury juror critic worker subject reviewer"))
    | COUNT_WORDS
    | _set(
        "id index row no nr unnamed age year month day date time timestamp ts created updated submitted zip zipcode "
        "postcode phone income gender sex country region segment plan weight weights duration progress finished "
        "status comment comments note notes component label wave precinct district ward email name"
    )
)
_FILLER = _set("at code number num of in seconds start end survey sample response group")
_SUFFIXES = ("st", "nd", "rd", "th")
_FIRST_OR_SECOND = re.compile(r"erst|zweit|premi[eè]r|deuxi[eè]m|prim(er|[ao]$)|se[gc][uo]nd|eerste|tweede|gold|silver")


@lru_cache(maxsize=2**14)
def words(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def mentions(name: str, vocabulary: Iterable[str]) -> bool:
    return not set(words(name)).isdisjoint(vocabulary)


def describes_the_row(name: str) -> bool:
    """'user_id' or 'Start Date', but not 'Country Music' or 'user 3'."""
    parts = words(name)
    if parts[-1:] == ("id",) or parts[:1] == ("unnamed",) or not parts and name.strip() == "#":
        return True
    return bool(set(parts) & _ABOUT_A_ROW) and set(parts) <= _ABOUT_A_ROW | _FILLER


def is_unnamed(name: str) -> bool:
    """Of a table without a header."""
    return bool(re.fullmatch(r"column_\d+|\d+|_c\d+", name))


def without_contest_id(name: str) -> str:
    return re.sub(r"(?<=\S)\s*\(\d+\)$", "", name)


def numbered(name: str) -> tuple[str, int] | None:
    """'2nd choice' -> ('choice', 2), 'rank_3' -> ('rank', 3), 'Choice 1 of 5 (0243)' -> ('choice of 5', 1)."""
    parts = list(words(without_contest_id(name))) if re.search(r"\d.*\(\d+\)$", name) else list(words(name))
    suffixed = {index - 1 for index, part in enumerate(parts) if part in _SUFFIXES}
    spelled = {index for index, part in enumerate(parts) if part in ORDINALS}
    parts = [str(ORDINALS.index(part) + 1) if part in ORDINALS else part for part in parts]
    numbers = [index for index, part in enumerate(parts) if part.isdecimal()]
    if not numbers:
        return None
    ordinals = [index for index in numbers if index in suffixed | spelled]
    after_a_word = [index for index in numbers if index and parts[index - 1] in CHOICE_WORDS | {"rank"}]
    number = parts.pop((ordinals or after_a_word or numbers)[-1])
    return " ".join(part for part in parts if part not in _SUFFIXES), int(number)


def is_ordinal(name: str) -> bool:
    return mentions(name, ORDINALS) or bool(re.search(r"\d(st|nd|rd|th)\b", name.lower()))


def says_a_place(name: str) -> bool:
    """Also 'Erstwunsch', 'gold', 'top3' and 'runner_up'."""
    if re.search(r"(?i)(\b|_)(top|best)[ _]?\d", name):
        return True
    return (
        is_ordinal(name)
        or mentions(name, CHOICE_WORDS | RANK_WORDS | {"runner"})
        or any(map(_FIRST_OR_SECOND.match, words(name)))
    )


def end_of(text: str) -> str | None:
    """'best' or 'worst', for words such as 'Most preferred' and 'least'."""
    if mentions(text, WORST_WORDS | {"last", "poor", "terrible"}):
        return "worst"
    return "best" if mentions(text, BEST_WORDS | {"excellent"}) else None


def named_direction(names: Iterable[str]) -> str | None:
    """'ranks' or 'scores', when every one of the names says so."""
    names = list(names)
    ranks, scores = (all(mentions(name, vocabulary) for name in names) for vocabulary in (RANK_WORDS, SCORE_WORDS))
    return None if ranks == scores else "ranks" if ranks else "scores"
