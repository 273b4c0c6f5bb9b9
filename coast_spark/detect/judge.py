"""Whether what a candidate gives looks like rankings. Each check says what is wrong, or nothing."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from ..data.items import item_key, item_keys, word_key
from ..formats.table import ArrowTable
from ..ingest.cells import worded_number
from ..ingest.long_tables import first_rankings
from ..ingest.notices import abridged
from ..ingest.parse import parse
from ..ingest.people import rebatched
from ..ingest.spec import InputSpec
from ..runtime.errors import listed
from .head import Candidate, Column, Head, Priority, matrix
from .recognisers.pairs import holds_score_lines
from .values import are_rankings, long_keys, may_be_key, missing_codes, numbers_rows, rank_like
from .words import (
    COUNT_WORDS,
    ITEM_WORDS,
    MEASURE_WORDS,
    ORDERING_WORDS,
    OUTCOME_WORDS,
    RANK_WORDS,
    SCORE_WORDS,
    TALLY_WORDS,
    WORST_WORDS,
    describes_the_row,
    end_of,
    is_ordinal,
    is_unnamed,
    mentions,
    numbered,
    says_a_place,
    words,
)

_ROWS = 300  # rankings that are looked at
_LEADING = 20  # items of each ranking whose pairs are counted
Tiers = list[list[str]]

_ENOUGH_ROWS = 10  # fewer prove nothing against a candidate
_ENOUGH_REPEATED_PAIRS = 8  # that come again in the same order, before that says something
_PAIRS_FOR_ONE_ORDER = 50  # that come again, before hardly any reversal says something
_REVERSED_SHARE = 0.05  # of those pairs: a catalogue's order has a few exceptions
_ALIKE_STARTS = 0.8  # of the lists
_OTHERS_IN_A_WIDE_TABLE = 2  # columns that a reading leaves unexplained, for each that it uses
_FEWEST_IDS = 12  # different whole numbers, which no scale of ratings has
AS_BASKETS = "If a row's items are in no order, give layout='baskets' (--layout baskets)"
_TALLIES = SCORE_WORDS | {"goals", "rank", "votes"}
_LEVELS = re.compile(r"(?i)(high|medium|low|most|middle|least|best|worst|top|bottom|gold|silver|bronze)\b")
_NOT_A_NAME = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?:\d\d.*|-?\d+\.\d+|\S+@\S+\.\w+|(\S+ ){11,}.*")
_COUNTERS = {"click", "clicks", "clicked", "impressions", "views", "wins", "losses", "draws", "games"}
_FIGURES = RANK_WORDS | SCORE_WORDS | _COUNTERS
_SET_SCORE = re.compile(r"[\[(]?(\d{1,3})(?:\(\d+\))?[-:/\u2013](\d{1,3})\]?(\(?[\d-]*\))?")
_A_PLACE = re.compile(r"(?i)\d+(st|nd|rd|th)\b|\d+ \(|first\b|second\b|third\b")


# A trial: the first rankings, as the real parser reads them


@dataclass(frozen=True, eq=False)
class Trial:
    """The first rankings of a table, as the real parser reads them by one spec."""

    spec: InputSpec
    items: list[str]
    rankings: list[Tiers]  # the valid ones
    problems: list[str]

    @classmethod
    def of(cls, head: Head, spec: InputSpec) -> Trial:
        rows = ArrowTable(head.rows).select(spec.inputs)
        spec_alone = replace(spec, user=None)
        if spec.is_long:
            if not len(batch := first_rankings(rows, spec, _ROWS)):  # the first rows of a log may all be left out
                return cls(spec, [], [], [])
        else:
            batch = next(rebatched(rows.data.combine_chunks().to_batches(), spec_alone))
        parsed = parse(batch[:_ROWS], spec_alone, None, True)
        names, lists = parsed.spellings.names, parsed.packed.block.ragged().in_item_order()
        spelled = dict(zip(item_keys(names, spec.match_case).to_pylist(), names.to_pylist()))
        items = [spelled.get(key, key) for key in parsed.packed.keys.to_pylist()]
        rankings = []
        for row in (row for row in range(len(lists)) if row not in parsed.problems):
            entries = slice(lists.offsets[row], min(lists.offsets[row + 1], lists.offsets[row] + 5 * _LEADING))
            tiers = np.split(lists.items[entries], np.flatnonzero(lists.opens_tier[entries]))[1:]
            rankings.append([[items[item] for item in tier.tolist()] for tier in tiers])
        return cls(spec, items, rankings, list(parsed.problems.values()))

    @cached_property
    def item_counts(self) -> Counter[str]:
        return Counter(item for tiers in self.rankings for tier in tiers for item in tier)

    @cached_property
    def lengths(self) -> list[int]:
        return [sum(map(len, tiers)) for tiers in self.rankings if tiers]

    @cached_property
    def pairs(self) -> Counter[tuple[str, str]]:
        """How often one item is put before another that is ranked too."""
        placed = (
            [(item, place) for place, tier in enumerate(tiers) for item in tier][:_LEADING] for tiers in self.rankings
        )
        return Counter((a, b) for row in placed for (a, above), (b, below) in combinations(row, 2) if above < below)

    @property
    def has_reversal(self) -> bool:
        return any(pair[::-1] in self.pairs for pair in self.pairs)

    @property
    def keeps_one_order(self) -> bool:
        """Whether lists of many lengths nearly all follow one order of the items, as baskets follow a catalogue's."""
        reversed_pairs = sum(min(times, self.pairs[pair[::-1]]) for pair, times in self.pairs.items()) / 2
        is_shown = self.repeated_pairs >= _PAIRS_FOR_ONE_ORDER and len(set(self.lengths)) > 2
        # Lists of the best few would agree too, but they would start alike.
        starts = Counter(tiers[0][0] for tiers in self.rankings if tiers)
        start_alike = max(starts.values(), default=0) > _ALIKE_STARTS * starts.total()
        return is_shown and not start_alike and reversed_pairs < _REVERSED_SHARE * self.repeated_pairs

    @property
    def repeated_pairs(self) -> int:
        return self.pairs.total() - len(self.pairs)

    def in_words(self, count: int) -> list[str]:
        """The first rankings that have more than one item, written as 'a > b = c'."""
        several = [tiers for tiers in self.rankings if sum(map(len, tiers)) > 1] or self.rankings
        return [_in_words(tiers) for tiers in several[:count]]


def _in_words(tiers: Tiers) -> str:
    def name(item: str) -> str:
        return f"item {item}" if item_key(item, True).isdecimal() else item

    steps = [abridged(list(map(name, tier)), " = ", 6) for tier in tiers]
    return abridged(steps, " > ", 8) or "(nothing ranked)"


# The checks


@dataclass(frozen=True)
class Case:
    """All that a check looks at."""

    head: Head
    candidate: Candidate
    trial: Trial
    is_beside_log: bool = False  # other columns are named as a person, who repeats, and an item

    @property
    def is_choices(self) -> bool:
        return self.trial.spec.layout.is_ordered and self.trial.spec.container == "columns"

    @property
    def is_alone(self) -> bool:
        """Whether the table has no other column."""
        return len(self.head.columns) == len(self.candidate.columns)

    @property
    def is_numbers(self) -> bool:
        return self.trial.spec.container == "columns" and bool(self.trial.spec.numbers)


def _unreadable(case: Case) -> str | None:
    """A ranking that the names or the values show is kept, so that its rows' own errors are seen."""
    problems = [] if case.trial.spec.layout.is_log else case.trial.problems  # a log is known by its names
    doubtful = case.candidate.priority < Priority.RANKED and len(case.head.columns) > len(case.candidate.columns)
    return f"most rows cannot be read: {problems[0]}" if doubtful and len(problems) > len(case.trial.rankings) else None


def _items_do_not_recur(case: Case) -> str | None:
    trial = case.trial
    is_text = trial.spec.container in ("text", "columns")
    if case.candidate.is_proved_by_names or not is_text or len(trial.lengths) < _ENOUGH_ROWS:
        return None
    has_arrows = trial.spec.separator == ">" and max(trial.lengths) > 1
    if has_arrows or mentions(case.candidate.title, ORDERING_WORDS - {"order"}):
        return None
    return "nothing in it comes up twice" if len(trial.item_counts) >= 0.98 * trial.item_counts.total() else None


def _single_items(case: Case) -> str | None:
    """One column of first choices is a poll, but among other columns it could be anything."""
    lengths = case.trial.lengths
    if case.candidate.is_proved_by_names or case.is_alone or case.is_numbers:
        return None
    return "no row has more than one item" if lengths and max(lengths) < 2 else None


def _never_reordered(case: Case) -> str | None:
    """Tick boxes, tags and paths always come in one order, and so do measurements on different scales."""
    trial, candidate, spec = case.trial, case.candidate, case.trial.spec
    if candidate.is_proved_by_names or trial.has_reversal or spec.layout.is_long_table or not trial.pairs:
        return None
    if case.is_numbers:
        is_shown = trial.repeated_pairs >= _ENOUGH_REPEATED_PAIRS and candidate.priority < Priority.RATED
        return "the columns never change places" if is_shown else None
    if case.is_choices and all(map(says_a_place, candidate.columns)):
        return None
    is_alone = case.is_alone
    is_plain_text = spec.container == "text" and spec.separator != ">"
    is_unanimous = len({str(tiers) for tiers in trial.rankings if tiers}) == 1
    if is_unanimous and (not is_plain_text or is_alone or candidate.priority >= Priority.RANKED):
        return None
    if spec.separator == ">" and is_alone:
        return None
    # Among other columns, text with commas must show an order that changes. Anything else must show that none does.
    needed = 0 if is_plain_text and not is_alone else _ENOUGH_REPEATED_PAIRS * (1 if spec.container == "text" else 3)
    if trial.repeated_pairs < needed:
        return None
    return f"its items never change places, as with tick boxes. {AS_BASKETS}"


def _in_a_catalogues_order(case: Case) -> str | None:
    spec = case.trial.spec
    if not spec.layout.is_ordered or spec.separator == ">" or is_called_a_ranking(case.head, case.candidate):
        return None
    return f"its items hardly ever change places. {AS_BASKETS}" if case.trial.keeps_one_order else None


def is_called_a_ranking(head: Head, candidate: Candidate) -> bool:
    """Whether the columns' names say so, or make them one question."""
    labels = list(map(head.label, candidate.columns))
    is_question = candidate.priority == Priority.RATED or all(re.search(r"\[.+\]$| - ", label) for label in labels)
    is_labelled = all(name in head.table.labels for name in candidate.columns)
    says_so = any(says_a_place(label) or mentions(label, ORDERING_WORDS - {"order"}) for label in labels)
    is_numbered = all(numbered(label) and not is_unnamed(label) for label in labels)
    return candidate.is_proved_by_names or is_question or is_labelled or says_so or is_numbered


def _shows_a_ranking(case: Case) -> bool:
    """Whether rows put several items in order, and differ about it."""
    trial = case.trial
    if case.is_numbers:
        values = matrix(case.head.of(case.candidate.columns))
        has_several = sum(len(tiers) > 1 for tiers in trial.rankings) > 0.3 * len(trial.rankings)
        is_ranks = are_rankings(case.head.of(case.candidate.columns)) and np.nanmax(values, initial=0) > 1
        return bool(has_several and is_ranks and trial.has_reversal)
    contested = sum(times for pair, times in trial.pairs.items() if pair[::-1] in trial.pairs)
    return contested * 2 > trial.pairs.total()


def _stray_columns(case: Case) -> str | None:
    """A few columns of a wide table or of a log are a ranking only if their names or their values say so."""
    head, candidate = case.head, case.candidate
    if case.trial.spec.container != "columns" or case.trial.spec.layout.is_task:
        return None
    if is_called_a_ranking(head, candidate) or len(head.rows) < _ENOUGH_ROWS:
        return None
    varied = [column for column in head.of(candidate.columns) if len(column.vocabulary) > 1]
    others = [each for each in head.filled if each.name not in candidate.columns and not describes_the_row(each.name)]
    is_wide = len(others) > _OTHERS_IN_A_WIDE_TABLE * max(len(varied), 1)
    if (is_wide or case.is_beside_log) and not _shows_a_ranking(case):
        return "neither their names nor their values show a ranking, and they would leave most of the table unexplained"
    return None


def _keys_for_items(case: Case) -> str | None:
    """Doubts two columns of ids beside one of money, as in a log whose names are not known."""
    if not case.is_numbers or case.candidate.priority != Priority.NUMBERS or case.candidate.is_proved_by_names:
        return None
    columns = case.head.of(case.candidate.columns)
    keys = [column.name for column in columns if may_be_key(column) and len(column.vocabulary) >= _FEWEST_IDS]
    measured = [column for column in columns if np.mean(column.any_numbers % 1 > 0) > 0.5]
    if len(keys) < 2 or not measured:
        return None
    return f"{listed(keys, 4)} have only whole numbers, unlike {measured[0].name!r}, and may be ids"


def _ticks_for_items(case: Case) -> str | None:
    names = {item.lower() for item in case.trial.item_counts}
    return "the columns hold only TRUE and FALSE" if names and names <= {"true", "false"} else None


def _ticks(case: Case) -> str | None:
    if not case.is_numbers or case.candidate.is_proved_by_names:
        return None
    values = matrix(case.head.of(case.candidate.columns))
    values = np.where(np.isin(values, [-99, *missing_codes(values)]), np.nan, values)
    distinct = set(np.unique(values[np.isfinite(values)]).tolist())
    is_one_of_two = values.shape[1] == 2 and bool((values.sum(axis=1) == 1).all())
    has_enough = len(values) >= 5 or (values.shape[1] > 2 and len(values) > 1)
    is_flags = distinct <= {0, 1} and not is_one_of_two and has_enough
    # Coded ticks: each column is blank or has a number of its own.
    one_number_each = all(len(np.unique(column[np.isfinite(column)])) <= 1 for column in values.T)
    own_codes = one_number_each and len(values) >= _ENOUGH_ROWS and np.isnan(values).any() and rank_like(values) < 0.9
    return "the columns hold only ticks" if is_flags or own_codes else None


def _measurements(case: Case) -> str | None:
    spec = case.trial.spec
    if spec.layout.is_long_table:
        is_asked_for = case.head.options.values and mentions(spec.columns[-1], TALLY_WORDS)
        is_measured = mentions(spec.columns[-1], MEASURE_WORDS) and not mentions(spec.columns[-1], SCORE_WORDS)
        is_measured = is_measured and not is_asked_for
        return f"{spec.columns[-1]!r} is a measurement, and nobody's rank or score" if is_measured else None
    if not case.is_numbers or case.candidate.priority != Priority.NUMBERS:
        return None
    measured = [name for name in spec.columns if mentions(name, MEASURE_WORDS)]
    return f"{listed(measured, 4)} are measurements" if len(measured) * 2 >= len(spec.columns) else None


def _other_scales(case: Case) -> str | None:
    if not case.is_numbers or case.candidate.priority != Priority.NUMBERS or case.candidate.is_proved_by_names:
        return None
    columns = [column for column in case.head.of(case.candidate.columns) if np.isfinite(column.any_numbers).any()]
    values = matrix(columns)
    values = np.abs(np.where(np.isin(values, missing_codes(values)), 0, values))
    if len(columns) < 3:
        return None
    sizes = np.nanmedian(values, axis=0)
    usual = np.nanquantile(values[:, sizes <= np.median(sizes)], 0.95)
    odd = [column.name for column, size in zip(columns, sizes) if size > 5 * max(usual, 1)]
    if not odd:
        return None
    return f"the numbers in {listed(odd)} are far larger than those of the other columns, so they may not be an item's"


def _is_a_level(item: str) -> bool:
    return bool(_LEVELS.match(item)) or (is_ordinal(item) and end_of(item) is not None)


def _not_names(case: Case) -> str | None:
    trial = case.trial
    if not trial.spec.lists_items or case.candidate.priority == Priority.NAMED:
        return None
    odd = [
        item
        for item in trial.item_counts
        if _NOT_A_NAME.fullmatch(item) or (_A_PLACE.match(item) and worded_number(item))
    ]
    return f"{listed(odd, 3)} are not the names of items" if len(odd) * 2 > len(trial.item_counts) else None


def _levels_for_items(case: Case) -> str | None:
    """Doubts choices such as 'High' or 'Gold', which under a column for each item are ranks in unknown words."""
    if not case.is_choices or all(numbered(case.head.label(name)) for name in case.candidate.columns[1:]):
        return None
    is_grid = all(name.endswith("]") for name in case.candidate.columns)
    levels = [item for item in case.trial.item_counts if _is_a_level(item) or (is_grid and numbered(item))]
    if len(levels) < max(2, 0.75 * len(case.trial.item_counts)):
        return None
    return f"{listed(levels, 3)} seem to be ranks, and not items. Write them as numbers"


def _figures_for_items(case: Case) -> str | None:
    """Doubts columns such as 'Position' and 'Clicks', which are things to rank only where the rows show a ranking."""
    names = case.candidate.columns
    if not case.is_numbers:
        return None
    figures = [name for name in names if name.lower() in _FIGURES]
    # In a name such as 'n_clicks' the word counts too, unless it is what all the columns share.
    coded = [name for name in names if re.fullmatch(r"[a-z\d_.]+", name) and mentions(name, _FIGURES)]
    figures = figures or (coded if len(coded) < len(names) and not case.candidate.is_proved_by_names else [])
    is_all = all(name.lower() in RANK_WORDS | SCORE_WORDS for name in names)
    if is_all or (figures and not are_rankings(case.head.of(names))):
        return f"the numbers in {listed(figures)} are about the row, and these are not items"
    are_of_sides = all(mentions(name, {"winner", "loser"}) for name in names)
    return f"{listed(names, 4)} are about the winner and the loser, and are not items" if are_of_sides else None


def _ids_for_items(case: Case) -> str | None:
    if not case.is_numbers or case.candidate.priority != Priority.NUMBERS:
        return None
    columns = case.head.of(case.candidate.columns)
    ids = [one.name for one in columns if numbers_rows(one, [other for other in columns if other is not one])]
    return f"the numbers in {listed(ids)} count or label the rows, and are not an item's" if ids else None


def _tallies_for_items(case: Case) -> str | None:
    """Doubts columns such as 'wins_first' and 'wins_second', which are numbered as choices are."""
    names = case.candidate.columns
    if not case.is_choices or not all(column.is_numeric for column in case.head.of(names)):
        return None
    are_tallies = all(mentions(name, COUNT_WORDS | SCORE_WORDS | {"wins", "goals"}) for name in names)
    return f"the numbers in {listed(names, 4)} are counts or scores, and not items" if are_tallies else None


def _set_scores_for_items(case: Case) -> str | None:
    """Doubts items such as '6-3 7-5'. Ranges such as '18-24' may be items, and always rise."""
    spec, item_counts = case.trial.spec, case.trial.item_counts
    if spec.container == "text" and holds_score_lines(*case.head.of(spec.columns)):
        return "its cells are the scores of matches"
    if not spec.layout.is_ordered or spec.separator == ">":
        return None
    scores = {item: match for item in item_counts if (match := _SET_SCORE.fullmatch(item))}
    is_named = all(mentions(name, _TALLIES - {"rank"} | {"result", "sets"}) for name in spec.columns)
    some_fall = any(int(match[1]) > int(match[2]) for match in scores.values())
    are_scores = is_named or (some_fall and not case.candidate.is_proved_by_names and not case.is_alone)
    if are_scores and sum(item_counts[item] for item in scores) * 2 > item_counts.total():
        return f"{listed(list(scores), 3)} are the scores of a match, and not items"
    return None


def _rows_are_items(case: Case) -> str | None:
    """Several figures about one item, in a long table, look like one ranker's figures about several items."""
    if not case.is_numbers or not (keys := long_keys(case.head, case.candidate.columns)):
        return None
    each = " and ".join(repr(key.name) for key in keys)
    return f"the first rows each name a {each}, as in a log or a long table, so these seem to be about one item"


def _asked_to_tick(case: Case) -> str | None:
    asks = re.search(r"(?i)\ball that apply", case.candidate.title) and not mentions(
        case.candidate.title, ORDERING_WORDS
    )
    return "its title asks for ticks, and not for an order" if asks else None


def _order_unsaid(case: Case) -> str | None:
    """Two columns of the same things may be an origin and a destination."""
    names = case.candidate.columns
    if not case.is_choices or case.candidate.is_proved_by_names or len(names) > 2 or all(map(is_unnamed, names)):
        return None
    if {words(name) for name in names} == {("first",), ("last",)}:
        return "these seem to be people's names"
    is_all_there_is = all(name in names or describes_the_row(name) for name in case.head.columns)
    is_numbered = is_all_there_is and all(numbered(name) and mentions(name, ITEM_WORDS) for name in names)
    if is_numbered or end_of(names[0]) == "best" or any(says_a_place(case.head.label(name)) for name in names):
        return None
    return "nothing says that the first is preferred to the second"


def _may_be_outcome(column: Column, choices: list[Column]) -> bool:
    if not mentions(column.name, OUTCOME_WORDS) or len(words(column.name)) > 3 or len(column.vocabulary) < 2:
        return False
    names_an_item = any(column.vocabulary & choice.vocabulary for choice in choices)
    may_pick_one = len(choices) == 2 or len(column.vocabulary) <= len(choices) + 2 or names_an_item
    return may_pick_one and column.cells != choices[0].cells


def _meaning_reversed(case: Case) -> str | None:
    """Doubts columns of things in no order, beside a column that says which was preferred."""
    names, head = case.candidate.columns, case.head
    may_be_sides = list(map(words, names)) == [("first",), ("second",)]
    if not case.is_choices or (all(says_a_place(head.label(name)) for name in names) and not may_be_sides):
        return None
    if early := [name for name in names[:-1] if mentions(name, WORST_WORDS)]:
        return f"{early[0]!r} is not last, so the columns do not run from best to worst"
    others = [column for column in head.filled if column.name not in (*names, *case.candidate.explains)]
    told = [column.name for column in others if _may_be_outcome(column, head.of(names))]
    scores = [column for column in others if column.is_numeric and mentions(column.name, _TALLIES)]
    if len(scores) == len(names):
        steps = np.diff(matrix(scores), axis=1)
        if (steps > 0).any() and (steps < 0).any():
            told += [column.name for column in scores]
    return f"{listed(told, 4)} may say which is preferred, and would be ignored" if told else None


Check = Callable[[Case], str | None]
_EVEN_IF_NAMED: list[Check] = [_set_scores_for_items]
"""The only checks of a column that is called the ranking."""
_ALWAYS: list[Check] = [
    *_EVEN_IF_NAMED,
    _unreadable,
    _not_names,
    _meaning_reversed,
    _other_scales,
    _ids_for_items,
    _ticks_for_items,
]
"""The checks whose doubt holds even if the user has named the layout."""
_UNLESS_TOLD: list[Check] = [
    _ticks,
    _measurements,
    _single_items,
    _items_do_not_recur,
    _order_unsaid,
    _never_reordered,
    _levels_for_items,
    _figures_for_items,
    _tallies_for_items,
    _rows_are_items,
    _asked_to_tick,
    _in_a_catalogues_order,
    _stray_columns,
    _keys_for_items,
]
"""The checks that give way to the user's word."""


def doubt_about(case: Case) -> tuple[str, bool] | None:
    """The first thing that is wrong; and whether it holds even if the user has named the layout."""
    for check in _EVEN_IF_NAMED if case.candidate.is_called_the_ranking else _ALWAYS + _UNLESS_TOLD:
        if fault := check(case):
            return fault, check in _ALWAYS
    return None


def padding_word(case: Case) -> str | None:
    """A name that fills the rest of a ballot, again and again, and never starts one: 'XXX' or 'blank'."""
    if not case.is_choices or case.trial.spec.declared or len(case.head.rows) < 5:
        return None
    columns = case.head.of(case.candidate.columns)
    rows = [list(filter(None, row)) for row in zip(*(column.cells for column in columns))]
    for word in {row[-1] for row in rows if len(row) > 2 and row[-1] == row[-2]} - {*case.trial.spec.missing, "0"}:
        having = [row for row in rows if word in row and set(row) != {word}]
        runs_to_the_end = sum(set(row[row.index(word) :]) == {word} for row in having)
        repeats = sum(row.count(word) > 1 for row in having)
        starts = sum(row[0] == word for row in having)
        if repeats >= 2 and runs_to_the_end >= 0.9 * len(having) and starts * 20 <= len(having):
            return next(text for column in columns for text in column.texts if word_key(text) == word)
    return None
