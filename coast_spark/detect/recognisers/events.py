"""A log: a row for each thing that a person did with an item.

It is read unasked where its columns' names say which is which. Failing that, their values suggest the roles.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from ...ingest.layouts import EVENTS
from ..head import Candidate, Column, Head, Priority
from ..rules import holds_kinds, holds_times
from ..values import comes_in_runs, determines, may_be_key
from ..words import (
    AMOUNT_WORDS,
    CATALOGUE_WORDS,
    CUSTOMER_WORDS,
    ID_WORDS,
    LESSER_ITEM_WORDS,
    MEASURE_WORDS,
    NAME_WORDS,
    PRICE_WORDS,
    RECEIPT_WORDS,
    TALLY_WORDS,
    TIME_WORDS,
    VISIT_WORDS,
    describes_the_row,
    log_words,
)

_MOST_OFFERS = 6
_MOST_SUGGESTIONS = 4
_SEARCHED_COLUMNS = 40
_RECEIPTS_A_PERSON = 4  # at most, in the first rows. A column with fewer values is a shop or a country
_FEWEST_SCATTERED_PEOPLE = 6  # fewer values, which do not come in runs either, are categories
_DISTINCT_PEOPLE = 0.7  # for each row, at most, where no name says that they are people
_MANY_ITEMS = 15  # of the columns with so many values, the first is taken for the item
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?")
_EMAIL_WORDS = frozenset({"email"})

Subject = Callable[[str], frozenset[str]]
"""From a column's name to the words that say what it is of; none if it is not of this kind."""


# Roles by name


def _says(name: str, vocabulary: frozenset[str]) -> bool:
    return not vocabulary.isdisjoint(log_words(name))


def _only(vocabulary: frozenset[str]) -> Subject:
    """A test for names made of these words alone, such as 'product_id' or 'visitorid', and not 'user_agent'."""

    def subject(name: str) -> frozenset[str]:
        parts = frozenset(log_words(name))
        is_named_so = parts <= vocabulary | ID_WORDS | NAME_WORDS and parts != {"stock"}
        return parts & vocabulary if is_named_so else frozenset()

    return subject


def _ends_as_an_item(name: str) -> frozenset[str]:
    """The noun of a name such as 'master_metadata_track_name'."""
    *_, noun, suffix = "", "", *log_words(name)
    return frozenset({noun}) & CATALOGUE_WORDS if suffix in ID_WORDS | NAME_WORDS else frozenset()


_PERSON_NAMES = (_only(CUSTOMER_WORDS), _only(CUSTOMER_WORDS | VISIT_WORDS), _only(CUSTOMER_WORDS | _EMAIL_WORDS))
_RECEIPT_NAME = _only(RECEIPT_WORDS)
_ITEM_NAMES = (_only(CATALOGUE_WORDS), _only(LESSER_ITEM_WORDS), _ends_as_an_item)


def _is_a_person(name: str) -> bool:
    return any(subject(name) for subject in _PERSON_NAMES)


def _is_an_item(name: str) -> bool:
    return any(subject(name) for subject in _ITEM_NAMES)


def _is_mostly_empty(column: Column) -> bool:
    return len(column.texts) * 2 < len(column.cells)


def _named_as(columns: list[Column], *subjects: Subject) -> list[Column]:
    """The columns with the first kind of name that any has.

    Of several for one thing, an id that most rows have stands.
    """
    for subject_of in subjects:
        by_subject: dict[frozenset[str], Column] = {}
        for column in sorted(columns, key=lambda column: (_is_mostly_empty(column), _says(column.name, NAME_WORDS))):
            if subject := subject_of(column.name):
                by_subject.setdefault(subject, column)
        if by_subject:
            return sorted(by_subject.values(), key=columns.index)
    return []


def _items_among(columns: list[Column]) -> list[Column]:
    """The columns that are named as items.

    A nearly empty one, such as podcasts among tracks, counts only if there is no other.
    """
    filled = [column for column in columns if not _is_mostly_empty(column)]
    return _named_as(filled, *_ITEM_NAMES) or _named_as(columns, *_ITEM_NAMES[:2])


def _says_when(column: Column) -> bool:
    is_clock = bool(column.texts) and all(map(_CLOCK.fullmatch, column.texts))
    return holds_times(column) or is_clock or _says(column.name, TIME_WORDS)


def _owners_of(receipt: Column, columns: list[Column]) -> list[Column]:
    """The columns that may say whose each receipt is."""
    fewest = max(3, len(receipt.vocabulary) / _RECEIPTS_A_PERSON)
    return [
        column
        for column in columns
        if fewest <= len(column.vocabulary) < len(receipt.vocabulary)
        and may_be_key(column)
        and determines(receipt, column)
        and not _says_when(column)
    ]


def _people_among(columns: list[Column]) -> list[Column]:
    """The columns that are named as people.

    A receipt stands for a person only beside any column that may be the real one.
    """
    if people := _named_as(columns, *_PERSON_NAMES):
        return people
    receipts = [column for column in _named_as(columns, _RECEIPT_NAME) if may_be_key(column)]
    unnamed = [column for column in columns if not _is_an_item(column.name)]
    return [*(_owners_of(receipts[0], unnamed) if receipts else ()), *receipts]


def _is_log_like(head: Head, person: Column, others: list[Column]) -> bool:
    """Whether people come again, or the table has a log's other columns.

    In the first rows of a large one, nobody need repeat.
    """
    if head.options.layout or head.options.column or len(person.vocabulary) < len(person.texts):
        return True
    return any(holds_times(each) or holds_kinds(each) or _says(each.name, AMOUNT_WORDS) for each in others)


def _has_figures(column: Column) -> bool:
    """Whether most cells have a digit.

    '$3' and an empty column count, so that an amount that cannot be read is not passed over.
    """
    return sum(any(map(str.isdigit, text)) for text in column.texts) * 2 >= len(column.texts)


def _figures(columns: list[Column]) -> tuple[list[str], list[str]]:
    """The columns that are named as amounts, the likeliest first; and those of numbers whose names say nothing."""
    columns = [column for column in columns if not (holds_times(column) or holds_kinds(column))]
    amounts = [
        column
        for column in filter(_has_figures, columns)
        if _says(column.name, AMOUNT_WORDS | PRICE_WORDS) and log_words(column.name)[-1] != "id"
    ]
    # A price that is never given is no rival to another amount.
    amounts = [each for each in amounts if each.texts or not _says(each.name, PRICE_WORDS)] or amounts
    amounts.sort(key=lambda column: (len(column.texts) < len(column.cells), not _says(column.name, TALLY_WORDS)))
    numbers = [column.name for column in columns if column.is_numeric and not column.blank]
    known = ID_WORDS | MEASURE_WORDS | LESSER_ITEM_WORDS | AMOUNT_WORDS | PRICE_WORDS
    unknown = [name for name in numbers if not (_says(name, known) or name.endswith("id") or describes_the_row(name))]
    return [column.name for column in amounts], unknown


def _by_position(head: Head, columns: list[Column]) -> Iterator[Candidate]:
    """A log by the order of its columns, if the user has said that it is one, or named columns that say so."""
    names = tuple(column.name for column in columns if not holds_times(column))
    if len(names) not in (2, 3):
        return
    if not head.options.column and _is_an_item(names[0]) and not _is_an_item(names[1]):
        names = (names[1], names[0], *names[2:])
    if len(names) == 2:
        is_told = _is_a_person(names[0]) and not _is_a_person(names[1])
    else:
        is_told = _says(names[2], AMOUNT_WORDS) and not _says(names[1], AMOUNT_WORDS)
    if head.is_told(EVENTS) or (head.options.column and is_told):
        yield Candidate(names, EVENTS, Priority.LOGGED, "its columns are in a log's order", is_proved_by_names=True)


def propose(head: Head) -> Iterator[Candidate]:
    options = head.options
    if options.values:
        return
    plain = [column for column in head.columns.values() if column.is_plain]
    free = [column for column in plain if column.name not in (options.time, options.event, head.user)]
    people = _people_among(free)
    items = _items_among([column for column in free if column not in people])
    if not people or not items:
        yield from _by_position(head, free)
        return
    others = [column for column in plain if column not in (*people, *items)]
    if not _is_log_like(head, people[0], others):
        return

    amounts, unknown = _figures([column for column in others if column in free])
    measures: list[tuple[str, ...]] = [(name,) for name in amounts or unknown]
    # A view has a price too, and 'latest' may mean the latest item. Then the rows alone may be what counts.
    is_plain_amount = any(not _says(name, PRICE_WORDS) and head.columns[name].texts for name in amounts)
    if not options.column and (not is_plain_amount or options.combine in ("latest", "earliest")):
        measures.insert(0 if len(unknown) > 1 and not amounts else len(measures), ())
    choices = [(person.name, item.name, *rest) for person, item, rest in product(people, items, measures or [()])]

    # Several other columns of numbers may be a survey's answers, beside its respondent and their usual brand.
    priority = Priority.LAST_RESORT if len(unknown) > 1 and not options.layout else Priority.LOGGED
    for names in choices[:_MOST_OFFERS]:
        evidence = f"{names[0]!r} names a person and {names[1]!r} an item"
        asks_for = {"layout": "events", "column": list(names)} if len(choices) > 1 else {}
        yield Candidate(names, EVENTS, priority, evidence, is_proved_by_names=True, asks_for=asks_for)


# Roles by the values alone, which need no known name


def _is_a_count(column: Column) -> bool:
    """Whether a column has small whole numbers, the least of them the commonest, as quantities have and ids not."""
    values = column.any_numbers[np.isfinite(column.any_numbers)]
    are_small = column.is_numeric and len(values) > 0 and bool(np.mean(values <= 3) > 0.3)
    return are_small and not comes_in_runs(column)


def _likely_people(keys: list[Column]) -> list[Column]:
    """The columns that may be people: the rows of one visit stand together, and a customer has several visits."""
    if named := _people_among(keys):
        return named
    keys = [column for column in keys if not _is_an_item(column.name)]
    keys = [column for column in keys if len(column.vocabulary) <= _DISTINCT_PEOPLE * len(column.texts)]
    if in_runs := [column for column in keys if comes_in_runs(column)]:
        finest = max(in_runs, key=lambda column: len(column.vocabulary))
        return [*_owners_of(finest, keys)[:1], finest]
    return [column for column in keys if len(column.vocabulary) >= _FEWEST_SCATTERED_PEOPLE][:2]


def _name_the_same_things(first: Column, second: Column) -> bool:
    """Whether two columns of words draw on one list, as a basket's do. Ids that are numbers may overlap by chance."""
    shared = first.vocabulary & second.vocabulary
    return not first.is_numeric and len(shared) * 2 > min(len(first.vocabulary), len(second.vocabulary))


def _likely_item(person: Column, keys: list[Column]) -> Column | None:
    """The column that is most like an item: each person has several of its values, and each has several people."""

    crossed = [column for column in keys if not determines(person, column) and not determines(column, person)]
    crossed = [column for column in crossed if not _name_the_same_things(person, column)]
    # Each kind of evidence narrows the choice, unless none has it.
    likely = [column for column in crossed if _is_an_item(column.name)] or crossed
    likely = [column for column in likely if not comes_in_runs(column)] or likely
    enough = min(max((len(column.vocabulary) for column in likely), default=0), _MANY_ITEMS)
    return next((column for column in likely if len(column.vocabulary) >= enough), None)


def _likely_amount(columns: list[Column]) -> Column | None:
    """The column that is most like an amount.

    A whole number that is neither named as one nor small may as well be a code.
    """
    varied = [column for column in columns if column.has_amounts and len(column.vocabulary) > 1 and not column.is_ticks]
    varied = [column for column in varied if not _says(column.name, ID_WORDS)]
    named = _figures(varied)[0]
    likely = [
        *(column for name in named for column in varied if column.name == name),
        *filter(_is_a_count, varied),
        *(column for column in varied if not column.is_numeric or (column.any_numbers % 1 > 0).any()),
    ]
    return next(iter(likely), varied[0] if len(varied) == 1 else None)


def suggest(head: Head) -> list[Candidate]:
    """Which column is the person, which the item and which the amount: the likeliest answers, first to last."""
    plain = [column for column in head.filled if column.name not in (head.options.event, head.user)]
    columns = [column for column in plain[:_SEARCHED_COLUMNS] if not holds_times(column)]
    unique = [column.name for column in columns if len(column.vocabulary) == len(column.cells)]
    if any(_is_a_person(name) or _only(CATALOGUE_WORDS)(name) for name in unique):
        return []  # a row for each person, or for each item
    keys = [column for column in columns if may_be_key(column) and not _says_when(column)]
    keys = [column for column in keys if column.is_numeric or not column.has_amounts]
    keys = [each for each in keys if not _is_a_count(each) or _is_an_item(each.name) or _is_a_person(each.name)]
    answers: list[tuple[str, ...]] = []
    for person in _likely_people(keys):
        if not (item := _likely_item(person, keys)):
            continue
        rest = [column for column in columns if not determines(person, column) and column is not item]
        if amount := _likely_amount(rest):
            answers.append((person.name, item.name, amount.name))
        answers.append((person.name, item.name))
    return [
        Candidate(
            names,
            EVENTS,
            Priority.SUGGESTED,
            f"both {names[0]!r} and {names[1]!r} repeat, as a log's people and items do",
            asks_for={"layout": "events", "column": list(names)},
        )
        for names in answers[:_MOST_SUGGESTIONS]
    ]
