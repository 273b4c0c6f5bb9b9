"""What words say: a column's name, and whether low or high numbers are better."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from ..ingest.cells import ORDINALS, worded_number


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


RANK_WORDS = _set("rank ranks ranked position positions pos place placing priority")
SCORE_WORDS = _set("score scores rating ratings points stars utility utilities grade relevance")
RANKING_WORDS = (
    RANK_WORDS | SCORE_WORDS | _set("ranking rankings order orders ballot preference preferences prefs items")
)
RECOMMENDED_WORDS = _set("recommendation recommendations recommended recs prediction predictions items products ids")
"""Of a list that holds items, even where they are numbers."""
ORDERING_WORDS = _set("rank ranks ranked ranking rankings order ballot sort prioritise prioritize recommendations")
"""Those that still mean a ranking inside a sentence, as 'position' and 'items' do not."""
PERSON_WORDS = _set(
    "user uid userid voter respondent customer person participant judge rater member assessor annotator jury juror "
    "reviewer critic panelist panellist worker subject"
)
USER_WORDS = PERSON_WORDS | _set("session query qid ballot")
ITEM_WORDS = _set("item itemid product candidate option alternative movie sku doc document song brand choice")
THING_WORDS = ITEM_WORDS - {"choice"} | _set("contestant entry team wine skater title")
CHOICE_WORDS = _set("choice preference pref pick favourite favorite")
COUNT_WORDS = _set("count counts votes voters n freq frequency wt wgt multiplicity")
# The names of a log's columns. After the English words come German, Portuguese, Spanish and French ones.
CUSTOMER_WORDS = PERSON_WORDS | _set(
    "visitor client account listener player shopper buyer viewer reader subscriber household profile cust student "
    "kunde kunden nutzer benutzer cliente usuario utilisateur"
)
VISIT_WORDS = _set("session playlist pid basket cart device cookie")
"""Of what stands for a person in a log that names none."""
RECEIPT_WORDS = _set(
    "order transaction trans txn invoice receipt bill ticket bestellung bestell rechnung rechnungs beleg bon pedido "
    "factura commande facture"
)
"""Of what does so failing that, as a purchase of several items."""
CATALOGUE_WORDS = _set(
    "item product sku article stock asin isbn upc ean aid iid movie film video track song artist album book game app "
    "content page url post story news recipe podcast episode show doc document course venue business listing anime "
    "items art tra lineitem artikel produkt produto producto articulo produit"
)
LESSER_ITEM_WORDS = _set("title brand category genre description")
"""Of what stands for an item in a log that names none."""
ID_WORDS = _set("id uuid guid key code no nr number hash uri pseudo unique anonymous nummer codigo cod numero")
NAME_WORDS = _set("name title nome nombre nom")
JOINING_WORDS = _set("of de do da del du ordered each")
"""Which add nothing to a name's meaning."""
TALLY_WORDS = _set(
    "quantity qty units count counts cnt plays playcount listens scrobbles streams views clicks visits purchases "
    "downloads likes frequency freq weight spend spent revenue sales menge anzahl umsatz quantidade cantidad "
    "quantite"
)
"""Of amounts of which more is surely better."""
AMOUNT_WORDS = TALLY_WORDS | _set("amount total duration dwell playtime played watched watch hours minutes seconds ms")
PRICE_WORDS = _set("price cost duration preis preco precio prix")
"""Of amounts that may be the item's own, and the same in all its rows."""
TIME_WORDS = _set("time timestamp ts date datetime day dt dat at when created epoch unixtime uts")
KIND_WORDS = _set("event action type kind behavior behaviour interaction activity")
BEST_WORDS = _set("best most top highest winner winning won preferred chosen better favourite favorite selected")
WORST_WORDS = _set("worst least bottom lowest loser losing lost rejected worse dispreferred")
OUTCOME_WORDS = BEST_WORDS | WORST_WORDS | _set("win wins result outcome choice preference vote label verdict ftr")
MEASURE_WORDS = _set(
    "price prices amount amounts sales revenue cost costs quantity qty units total subtotal tax profit discount "
    "balance spend fee duration latency ms bytes elapsed seconds temperature temp humidity pressure height length "
    "days monetary recency odds width latitude longitude lat lon lng cpu memory volume speed distance "
    "stock salary jan feb mar apr jun jul aug sep oct nov dec january february"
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
OCCASION_WORDS = _set(
    "wave round session task trial block set question ques occasion scenario context condition treatment situation "
    "when meal visit period phase stage week quarter season"
)
"""Of what parts one person's several rankings."""
_LOG_WORDS = frozenset().union(
    CUSTOMER_WORDS,
    VISIT_WORDS,
    RECEIPT_WORDS,
    CATALOGUE_WORDS,
    LESSER_ITEM_WORDS,
    ID_WORDS,
    NAME_WORDS,
    AMOUNT_WORDS,
    PRICE_WORDS,
    JOINING_WORDS,
)
_LONGEST_LOG_WORD = max(map(len, _LOG_WORDS))
_FILLER = _set("at code number num of in seconds start end survey sample response group")
_SUFFIXES = ("st", "nd", "rd", "th")
_FIRST_OR_SECOND = re.compile(r"erst|zweit|premi[eè]r|deuxi[eè]m|prim(er|[ao]$)|se[gc][uo]nd|eerste|tweede|gold|silver")

# '1 (least important)', '5 = best', '1 being the lowest'
_EXPLAINED = re.compile(r"(?i)\b(\d+)\s*(\(|=|is\b|being\b|means\b|for\b|the\b)((?:\s*[^\W\d]+){1,3})")


# Column names


@lru_cache(maxsize=2**14)
def words(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _run_together(word: str) -> tuple[str, ...] | None:
    """The words of a log's names that this one is made of, if any."""
    if word in _LOG_WORDS:
        return (word,)
    for cut in range(min(len(word), _LONGEST_LOG_WORD), 1, -1):
        if word[:cut] in _LOG_WORDS - JOINING_WORDS and (rest := _run_together(word[cut:])):
            return (word[:cut], *rest)
    return None


@lru_cache(maxsize=2**14)
def log_words(name: str) -> tuple[str, ...]:
    """The `words` of a name without accents, and with 'CUSTOMERNAME' or 'visitorid' taken apart."""
    bare = "".join(letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
    parts = (part for word in words(bare) for part in _run_together(word) or (word,))
    return tuple(part for part in parts if part not in JOINING_WORDS)


def mentions(name: str, vocabulary: Iterable[str]) -> bool:
    return not set(words(name)).isdisjoint(vocabulary)


def describes_the_row(name: str) -> bool:
    """Whether a name is like 'user_id' or 'Start Date', and not like 'Country Music' or 'user 3'."""
    parts = words(name)
    if parts[-1:] == ("id",) or parts[:1] == ("unnamed",) or (not parts and name.strip() == "#"):
        return True
    return bool(set(parts) & _ABOUT_A_ROW) and set(parts) <= _ABOUT_A_ROW | _FILLER


def without_remark(name: str) -> str:
    """The name without a remark: 'Choice 4' of 'Choice 4 (optional)' or 'Choice 4*'."""
    return re.sub(r"\s*(\([^\d()]*\)|\*)$", "", name)


def is_unnamed(name: str) -> bool:
    """Whether a name was made up for a table without a header."""
    return bool(re.fullmatch(r"column_\d+|\d+|_c\d+", name))


def without_contest_id(name: str) -> str:
    return re.sub(r"(?<=\S)\s*\(\d+\)$", "", name)


def numbered(name: str) -> tuple[str, int] | None:
    """A name's stem and number, such as ('choice', 2) of '2nd choice', and ('choice of 5', 1) of 'Choice 1 of 5'."""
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
    """Whether a name says a place, as 'first' does, and also 'Erstwunsch', 'gold', 'top3' and 'runner_up'."""
    if re.search(r"(?i)(\b|_)(top|best)[ _]?\d", name):
        return True
    return (
        is_ordinal(name)
        or mentions(name, CHOICE_WORDS | RANK_WORDS | {"runner"})
        or any(map(_FIRST_OR_SECOND.match, words(name)))
    )


def end_of(text: str) -> str | None:
    """Whether words such as 'Most preferred' and 'least' mean the 'best' or the 'worst'."""
    if mentions(text, WORST_WORDS | {"last", "poor", "terrible"}):
        return "worst"
    return "best" if mentions(text, BEST_WORDS | {"excellent"}) else None


def named_direction(names: Iterable[str]) -> str | None:
    """Whether names say 'ranks' or 'scores', if every one of them does."""
    names = list(names)
    ranks, scores = (all(mentions(name, vocabulary) for name in names) for vocabulary in (RANK_WORDS, SCORE_WORDS))
    return None if ranks == scores else "ranks" if ranks else "scores"


# Direction: whether cells, headers or a question's title say that low or high is better


def _end_of_label(label: str) -> str | None:
    """The end of a scale that a number's label names. There 'high' and 'low' are ends too."""
    return end_of(label) or ("best" if mentions(label, {"high"}) else "worst" if mentions(label, {"low"}) else None)


def _by_ends(ends: dict[str, float]) -> str | None:
    if len(ends) == 2:
        return "ranks" if ends["best"] < ends["worst"] else "scores"
    for end, number in ends.items():
        return "ranks" if (end == "best") == (number <= 1) else "scores"
    return None


def labelled_direction(texts: Iterable[str]) -> str | None:
    """Whether cells such as '1 (best)', '5 - most important', '3 points' and '2nd choice' are 'ranks' or 'scores'."""
    worded = {text: as_number for text in sorted(texts) if (as_number := worded_number(text))}
    ends = {end: float(number.replace(",", ".")) for number, label in worded.values() if (end := _end_of_label(label))}
    if ends:
        return _by_ends(ends)
    if any(re.search(r"(?i)\d\s*(stars?|points?|pts)", text) for text in worded):
        return "scores"
    return "ranks" if any(re.search(r"(?i)\d(st|nd|rd|th)\b|^(first|second)\b", text) for text in worded) else None


def titled_direction(title: str) -> str | None:
    """Whether a title such as 'Rank from 1 (least important) to 5 (most important)' asks for 'ranks' or 'scores'."""
    explained = [(float(number), link, _end_of_label(words)) for number, link, words in _EXPLAINED.findall(title)]
    explained = [(number, link, end) for number, link, end in explained if end]
    if len(explained) == 1 and explained[0][0] > 1 and explained[0][1].lower() in ("(", "for", "the"):
        return None  # as in 'your top 3 (best first)'
    return _by_ends({end: number for number, _, end in explained if end})
