"""The interpretations of a candidate's columns: one if the table proves it, and otherwise each that may hold."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..data.items import item_key, item_keys, tidy
from ..data.missing import BLANKS
from ..data.values import find_decimal, flat, is_text, parse_number
from ..formats.grid import as_written
from ..formats.memory import SPARSE_FIELDS
from ..formats.table import ArrowTable
from ..ingest.cells import Entries, Lists, container_of, worded_number
from ..ingest.entries import entries_of
from ..ingest.layouts import BASKETS, EVENTS, LAYOUTS, LONG, ORDERS, PAIRS, RANKS, SCORES, RowLayout
from ..ingest.long_tables import first_rankings
from ..ingest.people import are_codes
from ..ingest.remarks import ZeroEvidence
from ..ingest.spec import InputSpec
from ..ingest.strings import split_strings
from ..ingest.tasks import TICKED, UNTICKED
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, listed, shown
from .compounds import tie_separator
from .head import HEAD_ROWS, Candidate, Column, Head
from .recognisers.choices import title_of
from .recognisers.item_columns import item_names
from .recognisers.one_column import find_separator
from .rules import with_rules
from .values import are_serial, foreseen_codes, missing_codes, tied_share, valued_direction
from .words import (
    AMOUNT_WORDS,
    ITEM_WORDS,
    MEASURE_WORDS,
    RANK_WORDS,
    RECOMMENDED_WORDS,
    SCORE_WORDS,
    TALLY_WORDS,
    is_unnamed,
    labelled_direction,
    mentions,
    named_direction,
    numbered,
    titled_direction,
    without_remark,
)

_NOT_ORDERS = {
    r"\d+(\s*:\s*| )[^\d\s][^:,;|]*|.*\s\*\s*\d+": "which has a count in it. Put the counts in a column called weight",
    r"[^>]*\S\s+<\s+\S[^>]*": "and '<' is used in both directions. Write the best first, with '>' between the items",
    r"\{[^{}:]*,[^{}:]*\}": (
        "and braces mark a tie. If its items are in no order, give layout='baskets'; or else write it with square "
        "brackets or none"
    ),
}

_HEAD_ENTRIES = 50_000
_POSITION_STEMS = RANK_WORDS | {"", "column", "col", "c", "v", "x", "r", "p", "top", "order", "ranking"}


# Strings that hold more than names: numbering is taken off, and the rest is refused


def is_numbered(cells: list[str], separator: str) -> bool:
    """Whether every cell counts its items, as '1. tea, 2. milk' does."""
    rows = [list(filter(str.strip, cell.split(separator))) for cell in cells]
    counts_up = (re.match(rf"\s*{place}[.:)]\s+\S", part) for row in rows for place, part in enumerate(row, 1))
    return any(len(row) > 1 for row in rows) and all(counts_up)


def checked_lists(head: Head, spec: InputSpec) -> InputSpec:
    (column,) = head.of(spec.columns)
    if is_numbered(column.texts, spec.separator or ">"):
        return replace(spec, worded=True)
    starts = [cell.split()[0] for cell in column.texts]
    if spec.separator == " " and is_unnamed(column.name) and are_serial(starts) and not head.options.column:
        raise CoastError(
            f"In {head.table.name}, each line starts with a rising number, which is its id and not an item. Give "
            "user='column_1', and layout='baskets' if the items are in no order (--user column_1 --layout baskets) or "
            "else layout='orders'."
        )
    lists = [cell for cell in column.texts if re.search(r"[\s>,]", cell)]
    for pattern, advice in _NOT_ORDERS.items():
        alike = [cell for cell in lists if re.fullmatch(pattern, cell)]
        if len(alike) > max(1, 0.9 * len(lists)) and not head.options.layout:
            raise CoastError(f"In {head.table.name}, {column.name!r} holds {shown(alike[0])}, {advice}.")
    return spec


# Whether the values are items, ranks or scores, and which of them mean 'not ranked'


@dataclass(frozen=True)
class Interpretation:
    spec: InputSpec
    options: dict[str, Any] = field(default_factory=dict)  # that choose it among the others


def as_orders(head: Head, spec: InputSpec) -> InputSpec:
    """The spec as orders, with any separator of ties and any padding that the first rows show."""
    spec = replace(spec, layout=ORDERS, names=None)
    if spec.container == "text":
        spec = checked_lists(head, spec)
    entries = entries_of(head.rows, spec)
    assert entries.codes is not None
    labels = item_keys(entries.labels, True).to_pylist()
    if spec.container == "columns":
        spec = replace(spec, tie_separator=tie_separator(entries.labels))
    if not all(re.fullmatch(r"-?\d*", label) for label in labels):
        return spec
    codes = entries.padded(entries.codes, -1)

    def pads(text: str) -> bool:
        """Whether the text comes again and again at the end of a row, with no item after it."""
        is_text_cell = np.isin(codes, [code for code, label in enumerate(labels) if label == text])
        repeats = (is_text_cell.sum(axis=1) > 1).any()
        has_items_after = (is_text_cell[:, :-1] & ~is_text_cell[:, 1:] & (codes[:, 1:] >= 0)).any()
        return bool(repeats and not has_items_after)

    padding = [code for code in ("-99", "-999", "-9", "99", "999") if code in labels and (code[0] == "-" or pads(code))]
    spec = replace(spec, missing=(*spec.missing, *padding))
    if spec.declared and not any(name.isdecimal() for name in spec.declared):
        return replace(spec, names=spec.declared)
    return replace(spec, zero="unranked") if spec.zero is None and pads("0") else spec


def _is_worded(text: str) -> bool:
    try:
        parse_number(text, ".")
    except ValueError:
        return worded_number(text) is not None
    return bool(re.search(r"\d(st|nd|rd|th)$", text))


def are_numbered_names(texts: set[str]) -> bool:
    """Whether texts are items such as '1 - Prologue' and '2 - The Storm', though written as '1 - best' is."""
    return bool(texts) and all(map(_is_worded, texts)) and not labelled_direction(texts)


def _could_be_orders(values: Array) -> bool:
    ascending = np.sort(values, axis=1)
    repeats = ((ascending[:, 1:] == ascending[:, :-1]) & (ascending[:, 1:] != 0)).any(axis=1)
    return bool((values[np.isfinite(values)] % 1 == 0).all() and repeats.mean() < 0.5)


def _may_be_choices(head: Head, spec: InputSpec, values: Array) -> bool:
    """Whether the columns are only numbered, and hold whole numbers that never repeat in a row."""
    stems = {(numbered(without_remark(name)) or (name,))[0] for name in spec.columns}
    is_bare = len(stems) == 1 and not head.table.labels and not spec.worded
    return is_bare and _could_be_orders(values) and not tied_share(values)


def _are_one_set_of_ids(values: Array) -> bool:
    """Whether every row has the same large numbers, which neither ranks nor scores would."""
    is_one_set = len(values) >= 5 and bool((np.sort(values, axis=1) == np.sort(values[0])).all())
    return is_one_set and values.shape[1] > 2 and bool(np.nanmin(values) > values.shape[1])


def _are_recommended_ids(spec: InputSpec, values: Array) -> bool:
    """Whether a column that is named for items has numbers that no row repeats, and too large to be ranks."""
    is_named_so = spec.container != "columns" and mentions(spec.columns[0], RECOMMENDED_WORDS)
    return is_named_so and not tied_share(values) and bool(np.nanmax(values, initial=0) > 2 * values.shape[1])


def _values_of(entries: Entries) -> Array:
    """The entries' numbers, a row for each ranking. One with a word in it still shows what its numbers are."""
    assert entries.values is not None
    values = entries.padded(entries.values, np.nan).astype(float)
    sound = np.delete(values, list(entries.problems), axis=0)
    return sound if len(sound) * 2 > len(values) else values


def _long_entries(head: Head, spec: InputSpec, whole: bool) -> Entries:
    """The entries of a long table's first rankings.

    A ranker's rows may be anywhere, so the whole table may have to be grouped.
    """
    table = head.table if whole and head.whole and len(head.rows) * 2 > HEAD_ROWS else ArrowTable(head.rows)
    return entries_of(first_rankings(table, spec, HEAD_ROWS), spec)


def _value_columns(head: Head, spec: InputSpec) -> list[Column]:
    if spec.layout.is_long_table:
        return head.of(spec.columns[-1:])
    return head.of(spec.columns) if spec.container == "columns" else []


def stated_direction(head: Head, spec: InputSpec) -> str | None:
    """Whether the cells' own words, or else the question's, say 'ranks' or 'scores'."""
    columns = _value_columns(head, spec)
    texts = {text for column in columns if is_text(column.values.type) for text in column.texts}
    return labelled_direction(texts) or titled_direction(title_of(head, [column.name for column in columns]))


def _direction_by_name(head: Head, spec: InputSpec) -> str | None:
    if spec.values:
        return spec.values
    if spec.record_fields and (of_field := named_direction(spec.record_fields[1:])):
        return of_field
    if spec.layout.is_long_table:
        # Unless the user says that the table is long, a quantity shows a log, in which repeats add up.
        is_tallied = mentions(spec.columns[-1], TALLY_WORDS) or head.options.combine in ("sum", "max")
        return named_direction(spec.columns[-1:]) or ("scores" if is_tallied and head.options.layout else None)
    return named_direction(map(head.label, spec.columns) if spec.container == "columns" else spec.columns)


def _directed(spec: InputSpec, direction: str, ends: dict[str, str]) -> InputSpec:
    """The spec as ranks or as scores.

    `ends` are words for the best and the worst, which become the lowest or highest value.
    """
    highest = 1e6 if spec.layout.is_long_table else float(len(spec.columns))
    lowest_end = "best" if direction == "ranks" else "worst"
    codes = tuple((word, 1.0 if end == lowest_end else highest) for word, end in ends.items())
    if spec.layout.is_long_table:
        return replace(spec, codes=codes, values=direction)
    return replace(spec, codes=codes, layout=LAYOUTS[direction])


def _with_unranked_marks(spec: InputSpec, values: Array, codes: list[float]) -> InputSpec:
    """The spec with the codes for 'not ranked', and a first guess at what 0 means, which the full pass checks."""
    if spec.numbers == "ranks" and spec.container == "columns":
        codes = codes + foreseen_codes(values)
    marks = (f"{code:g}" for code in codes)
    spec = replace(spec, missing=tuple(dict.fromkeys([*spec.missing, *marks])))
    if spec.layout != RANKS or spec.zero:
        return spec
    evidence = ZeroEvidence.of(values.ravel(), np.full(len(values), values.shape[1]), values.shape[1])
    return replace(spec, zero=evidence.verdict(final=False))


def _are_amounts(head: Head, spec: InputSpec, values: Array) -> bool:
    """Whether scores would be plays or purchases: by their name, or because no scale of ratings goes so high."""
    if spec.record_fields == SPARSE_FIELDS:
        return True
    if spec.is_long and (mentions(spec.columns[-1], AMOUNT_WORDS) or head.options.combine == "sum"):
        return not mentions(spec.columns[-1], SCORE_WORDS) or head.options.combine == "sum"
    return (
        spec.container in ("long", "map", "pairs") and np.count_nonzero(values > 100) > 0.05 * np.isfinite(values).sum()
    )


def _of_numbers(head: Head, spec: InputSpec, bare: bool) -> list[Interpretation]:
    """What some numbers may be.

    The user's word decides, then the cells' words, the names, and last the values. `bare` numbers may be items.
    """
    is_long, options = spec.layout.is_long_table, head.options
    columns = _value_columns(head, spec)
    texts = {text for column in columns if is_text(column.values.type) for text in column.texts}
    ends = {column.cells[row]: end for column in columns for row, end in column.ends.items()}
    spec = replace(spec, worded=bool(ends) or any(map(_is_worded, texts)))
    given = options.values or head.told_numbers
    stated = given or stated_direction(head, spec)
    # 'Most preferred' may stand for 1 or for the highest number, so neither names nor values can tell.
    named = None if ends else _direction_by_name(head, spec)

    as_ranks = _directed(spec, "ranks", ends)
    entries = _long_entries(head, as_ranks, not (stated or named)) if is_long else entries_of(head.rows, as_ranks)
    values = _values_of(entries)
    codes = missing_codes(values) if values.size else []
    values = np.where(np.isin(values, codes), np.nan, values)

    are_amounts = _are_amounts(head, spec, values)

    def read_as(direction: str) -> InputSpec:
        directed = replace(_directed(spec, direction, ends), are_amounts=are_amounts and direction == "scores")
        # 99 plays are no code, and in a sum -99 is a return.
        marks = [code for code in codes if not directed.are_amounts or (code < 0 and options.combine != "sum")]
        return _with_unranked_marks(directed, values, marks)

    if stated or not values.size:
        return [Interpretation(read_as(stated or "ranks"))]
    if bare and named != "scores" and _could_be_orders(values):
        if _are_one_set_of_ids(values) or _are_recommended_ids(spec, values):
            return [Interpretation(as_orders(head, spec))]
        layouts = ["ranks"] if named or valued_direction(values) else ["ranks", "scores"]
        of_numbers = [Interpretation(read_as(layout), {"layout": layout}) for layout in layouts]
        return [Interpretation(as_orders(head, spec), {"layout": "orders"}), *of_numbers]
    is_measured = is_long and mentions(
        spec.columns[-1], MEASURE_WORDS | AMOUNT_WORDS | {"time"}
    )  # 1 and 2 are no ranks
    if direction := named or (None if ends or is_measured else valued_direction(values)):
        return [Interpretation(read_as(direction))]
    option = "values" if is_long else "layout"
    possible = [Interpretation(read_as(direction), {option: direction}) for direction in ("ranks", "scores")]
    if spec.container == "columns" and _may_be_choices(head, spec, values):
        return [Interpretation(as_orders(head, spec), {"layout": "orders"}), *possible]
    return possible


# From a candidate to its specs


def _weight(head: Head, candidate: Candidate) -> str | None:
    """The column of people's weights. In a log, a column called weight is an event's and not a person's."""
    if head.options.weight is not None or candidate.layout == EVENTS:
        return head.weight
    columns = candidate.columns
    named = (name for name in head.names if name.lower() in ("weight", "weights") and name not in columns)
    return next((name for name in named if head.all_columns[name].is_numeric), None)


def _container(head: Head, candidate: Candidate) -> str:
    if len(candidate.columns) > 1:
        return "long" if candidate.layout and candidate.layout.is_long else "columns"
    (column,) = head.of(candidate.columns)
    if (container := container_of(column.values.type)) is None:
        raise CoastError(
            f"The column {column.name!r} holds one {column.values.type} in each row, which is not a ranking. "
            "Give several columns, or one with lists, maps or delimited strings; vector_to_array turns a "
            "pyspark.ml vector into a list."
        )
    return container


def _decimal_mark(head: Head, spec: InputSpec) -> str | None:
    # The outcome of a comparison may be a number too, such as 0,5 for a tie.
    names = spec.columns[2:] if spec.layout == PAIRS else spec.layout.number_columns(spec)
    in_text = [column for column in head.of([*names, *filter(None, [spec.weight])]) if is_text(column.values.type)]
    return find_decimal(text for column in in_text for text in column.texts)


def _outline(head: Head, candidate: Candidate) -> InputSpec:
    """A candidate's spec, with all that does not depend on what its numbers mean."""
    options, names, layout = head.options, candidate.columns, candidate.layout or RANKS
    for written, count in Counter(map(as_written, head.names)).items():
        if count > 1 and written in map(as_written, names):
            raise CoastError(
                f"{head.table.name}: the header has the column {written!r} {count} times. Give each its own name."
            )
    container, weight = _container(head, candidate), _weight(head, candidate)
    user, used = None if head.user in names else head.user, {*names, weight, head.user}
    spec = InputSpec(
        layout,
        names,
        container,
        weight,
        tuple(name for name in head.names if name not in used),
        declared=options.items and tuple(map(tidy, options.items)),
        separator=(find_separator(head.all_columns[names[0]].texts) or ">") if container == "text" else None,
        zero=options.zero,
        unranked=options.unranked or layout.default_unranked,
        weight_kind=options.weight_kind,
        user=user,
        missing=options.missing or (),
    )
    spec = replace(spec, decimal=options.decimal or _decimal_mark(head, spec))
    spec = replace(spec, **candidate.spec_fields)
    return replace(spec, ids_are_codes=any(are_codes(column.values) for column in head.of(spec.id_columns)))


def _with_case(head: Head, spec: InputSpec) -> InputSpec:
    for names in filter(None, (spec.names if spec.container != "marks" else None, spec.declared)):
        if repeated := [key for key, count in Counter(item_key(name, True) for name in names).items() if count > 1]:
            raise CoastError(f"The item {repeated[0]!r} is listed more than once.")
        if len({item_key(name, False) for name in names}) < len(names):
            return replace(spec, match_case=True)
    return replace(spec, match_case=bool(head.options.match_case))


def _positions(head: Head, width: int) -> tuple[str, ...]:
    items = head.options.items
    if items and len(items) != width:
        raise CoastError(f"items has {len(items)} names, but the rows of {head.table.name} have {width} numbers.")
    return items or tuple(map(str, range(width)))


def _named_columns(head: Head, spec: InputSpec) -> tuple[InputSpec, bool]:
    """The spec with its items' names; and whether the columns are only numbered, and so could be places."""
    items, numbers = head.options.items, list(map(numbered, spec.columns))
    if items and not head.options.column and all(numbers):  # `items` names Q1_1, Q1_2, ... wherever they stand
        spec = replace(spec, columns=tuple(sorted(spec.columns, key=lambda name: numbered(name) or ("", 0))))
    names = item_names(head, spec.columns)
    stems = {(numbered(name) or ("named",))[0] for name in spec.columns}
    bare = len(stems) == 1 and stems <= _POSITION_STEMS and not head.table.labels
    if all(name.startswith("column_") for name in names):
        names = tuple(map(str, range(len(names))))
    given_keys = {item_key(item, False) for item in items or ()}
    renames = len(items or ()) == len(names) and given_keys.isdisjoint(item_key(name, False) for name in names)
    return replace(spec, names=_positions(head, len(names)) if (items and bare) or renames else names), bare


def fields_in(column: pa.Array) -> list[str]:
    """The names of the fields in a column of lists of records."""
    records = Lists.of(column).inner
    if pa.types.is_map(records.type):
        return Lists.of(records).inner.field(0).unique().to_pylist()
    return [child.name for child in records.type]


def _record_fields(name: str, column: pa.Array) -> tuple[str, str]:
    """The field with the item, and the field with its rank or score, in a list of records."""
    fields = fields_in(column)
    values = [field for field in fields if mentions(field, RANK_WORDS | SCORE_WORDS | {"value"})] or fields[1:]
    items = [field for field in fields if field not in values]
    items = [field for field in items if mentions(field, ITEM_WORDS)] or items
    if len(items) != 1 or len(values) != 1:
        raise CoastError(
            f"The records in {name!r} have the fields {listed(fields)}. If they come best first, name the item's, "
            f"as in column={f'{name}.{(items or fields)[0]}'!r}; or else also that of its rank or score."
        )
    return items[0], values[0]


def _named_cells(head: Head, spec: InputSpec, layout: RowLayout | None) -> tuple[InputSpec, bool]:
    """The spec of one column with its items' names, and whether its numbers could be items.

    Where the cells can only be orders, the spec says so.
    """
    (source,) = head.of(spec.columns)
    column = source.values
    if spec.container == "text":
        maps = any(text.startswith(('{"', "{'", "[{", "[Row(")) for text in source.texts)
        tied = any("{" in text or "[" in text[1:] for text in source.texts)
        numbered_list = is_numbered(source.texts, spec.separator or ">")
        if layout is None and not maps and (spec.separator == ">" or tied or numbered_list):
            return as_orders(head, spec), False
        column = split_strings(column, spec.separator or ">", False)[0]
    container = container_of(column.type)
    if container in ("map", "pairs", "struct"):
        fields = spec.record_fields or _record_fields(source.name, column) if container == "pairs" else None
        if fields == SPARSE_FIELDS:
            spec = replace(spec, names=spec.declared)
        return replace(spec, record_fields=fields), False
    if container == "groups" and layout is None:
        return as_orders(head, spec), False
    rows = Lists.of(column)
    entries = Column("", flat(rows.inner[:_HEAD_ENTRIES]), spec.decimal, spec.missing)
    numeric = entries.is_numeric and not (is_text(entries.values.type) and are_numbered_names(set(entries.texts)))
    lengths = Counter(rows.lengths[rows.lengths > 0].tolist())
    width, usual = max(lengths.items(), key=lambda seen: seen[::-1], default=(0, 0))
    # Ranks and scores have one number for every item, so lists of many lengths are orders.
    if layout is None and (not numeric or usual < 0.7 * lengths.total() or not width):
        return as_orders(head, spec), False
    return replace(spec, names=_positions(head, width)), True


def _as_baskets(head: Head, spec: InputSpec) -> InputSpec:
    """The spec as baskets.

    A column of ticks for each item is read as scores, with a tick for 1 and anything else not ranked.
    """
    columns = head.of(spec.columns)
    if len(columns) < 2 or not all(column.is_ticks or column.blank for column in columns):
        return replace(as_orders(head, spec), layout=BASKETS, tie_separator=None)
    codes = tuple((word, 1.0) for word in sorted(TICKED) if word.isalpha())
    missing = (*spec.missing, *sorted(UNTICKED - BLANKS))
    return replace(_named_columns(head, spec)[0], layout=SCORES, codes=codes, missing=missing, are_amounts=True)


def _possible(head: Head, spec: InputSpec, layout: RowLayout | None) -> list[Interpretation]:
    """Settle what the layout leaves open. `layout` is None where the values must say whether they are items."""
    if layout == ORDERS and spec.container != "marks":
        return [Interpretation(as_orders(head, spec))]
    if layout == BASKETS:
        return [Interpretation(_as_baskets(head, spec))]
    if layout == EVENTS:
        if head.options.values == "ranks":
            raise CoastError("A log's amounts are not ranks. Leave out values, or give layout='long'.")
        return [Interpretation(replace(spec, values="scores", are_amounts=True))]
    if layout == LONG:
        return _of_numbers(head, spec, False)
    if layout in (None, RANKS, SCORES):
        spec, bare = _named_columns(head, spec) if spec.container == "columns" else _named_cells(head, spec, layout)
        return [Interpretation(spec)] if spec.layout == ORDERS else _of_numbers(head, spec, bare)
    return [Interpretation(spec)]  # its recogniser has said all there is to say


def interpretations(head: Head, candidate: Candidate) -> list[Interpretation]:
    """Every spec that the candidate's columns may have. With more than one, the user is asked."""
    spec = _outline(head, candidate)
    possible = _possible(head, spec, candidate.layout)
    if len(possible) > 1 and spec.is_long and (head.options.event_weights or head.options.half_life_days):
        possible = [Interpretation(each.spec) for each in possible if each.spec.numbers == "scores"]
    return [replace(each, spec=with_rules(head, _with_case(head, each.spec))) for each in possible]
