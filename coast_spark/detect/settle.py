"""The ways of reading a candidate's columns: one if the table proves it, and otherwise each that may hold."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import pyarrow as pa

from ..rankings.cells import Lists, container_of
from ..rankings.items import item_key, tidy, too_many_items
from ..rankings.numbers import find_decimal, flat, is_text
from ..rankings.reading import Reading
from ..rankings.strings import split_strings
from ..read.grid import as_written
from ..runtime.errors import CoastError, listed
from ..runtime.options import MAX_ITEMS
from .candidate import Candidate
from .head import Column, Head
from .lists import is_numbered
from .meaning import Way, are_numbered_names, as_orders, number_ways
from .recognisers.item_columns import item_names
from .recognisers.one_column import find_separator
from .words import ITEM_WORDS, RANK_WORDS, SCORE_WORDS, mentions, numbered

_HEAD_ENTRIES = 50_000
_POSITION_STEMS = RANK_WORDS | {"", "column", "col", "c", "v", "x", "r", "p", "top", "order", "ranking"}


def _weight(head: Head, columns: tuple[str, ...]) -> str | None:
    if head.options.weight is not None:
        return head.weight
    named = (name for name in head.names if name.lower() in ("weight", "weights") and name not in columns)
    return next((name for name in named if head.all_columns[name].is_numeric), None)


def _container(head: Head, candidate: Candidate) -> str:
    if candidate.layout == "long" or len(candidate.columns) > 1:
        return "long" if candidate.layout == "long" else "columns"
    (column,) = head.of(candidate.columns)
    if (container := container_of(column.values.type)) is None:
        raise CoastError(
            f"The column {column.name!r} holds one {column.values.type} in each row, which is not a ranking. "
            "Give several columns, or one with lists, maps or delimited strings; vector_to_array turns a "
            "pyspark.ml vector into a list."
        )
    return container


def _outline(head: Head, candidate: Candidate) -> Reading:
    """All that does not depend on what the numbers mean."""
    options, names, layout = head.options, candidate.columns, candidate.layout
    for written, count in Counter(map(as_written, head.names)).items():
        if count > 1 and written in map(as_written, names):
            raise CoastError(
                f"{head.table.name}: the header has the column {written!r} {count} times. Give each its own name."
            )
    container, weight = _container(head, candidate), _weight(head, names)
    numeric: tuple[str, ...] = ()
    if layout in ("long", "pairs"):
        numeric = names[2:]
    elif container == "columns" and layout in (None, "ranks", "scores"):
        numeric = names
    in_text = [column for column in head.of([*numeric, *filter(None, [weight])]) if is_text(column.values.type)]
    user, used = None if head.user in names else head.user, {*names, weight, head.user}
    reading = Reading(
        layout or "ranks",
        names,
        container,
        weight,
        tuple(name for name in head.names if name not in used),
        declared=options.items and tuple(map(tidy, options.items)),
        separator=(find_separator(head.all_columns[names[0]].texts) or ">") if container == "text" else None,
        decimal=options.decimal or find_decimal(text for column in in_text for text in column.texts),
        zero=options.zero,
        unranked=options.unranked or ("unknown" if layout in ("pairs", "best_worst") else "last"),
        weight_kind=options.weight_kind,
        user=user,
        missing=options.missing or (),
    )
    return replace(reading, **candidate.settled)


def _with_case(head: Head, reading: Reading) -> Reading:
    for names in filter(None, (reading.names if reading.container != "marks" else None, reading.declared)):
        if repeated := [key for key, count in Counter(item_key(name, True) for name in names).items() if count > 1]:
            raise CoastError(f"The item {repeated[0]!r} is listed more than once.")
        if len(names) > MAX_ITEMS and not head.options.max_items:
            raise too_many_items(f"{len(names):,}", list(names))
        if len({item_key(name, False) for name in names}) < len(names):
            return replace(reading, match_case=True)
    return replace(reading, match_case=bool(head.options.match_case))


def _positions(head: Head, width: int) -> tuple[str, ...]:
    items = head.options.items
    if items and len(items) != width:
        raise CoastError(f"items has {len(items)} names, but the rows of {head.table.name} have {width} numbers.")
    return items or tuple(map(str, range(width)))


def _named_columns(head: Head, reading: Reading) -> tuple[Reading, bool]:
    """With its items' names; and whether the columns are only numbered, and so could be places."""
    items, numbers = head.options.items, list(map(numbered, reading.columns))
    if items and not head.options.column and all(numbers):  # `items` names Q1_1, Q1_2, ... wherever they stand
        reading = replace(reading, columns=tuple(sorted(reading.columns, key=lambda name: numbered(name) or ("", 0))))
    names = item_names(head, reading.columns)
    stems = {(numbered(name) or ("named",))[0] for name in reading.columns}
    bare = len(stems) == 1 and stems <= _POSITION_STEMS and not head.table.labels
    if all(name.startswith("column_") for name in names):
        names = tuple(map(str, range(len(names))))
    given_keys = {item_key(item, False) for item in items or ()}
    renames = len(items or ()) == len(names) and given_keys.isdisjoint(item_key(name, False) for name in names)
    return replace(reading, names=_positions(head, len(names)) if items and bare or renames else names), bare


def _record_fields(name: str, column: pa.Array) -> tuple[str, str]:
    """In a list of records, the field with the item and the field with its rank or score."""
    records = Lists.of(column).inner
    if pa.types.is_map(records.type):
        fields = Lists.of(records).inner.field(0).unique().to_pylist()
    else:
        fields = [child.name for child in records.type]
    values = [field for field in fields if mentions(field, RANK_WORDS | SCORE_WORDS | {"value"})] or fields[1:]
    items = [field for field in fields if field not in values]
    items = [field for field in items if mentions(field, ITEM_WORDS)] or items
    if len(items) != 1 or len(values) != 1:
        raise CoastError(
            f"The records in {name!r} have the fields {listed(fields)}. Keep two: the item and its rank or score."
        )
    return items[0], values[0]


def _named_cells(head: Head, reading: Reading, layout: str | None) -> tuple[Reading, bool]:
    """As `_named_columns`, for one column. Where its cells can only be orders, the reading says so."""
    (source,) = head.of(reading.columns)
    column = source.values
    if reading.container == "text":
        maps = any(text.startswith(('{"', "{'", "[{", "[Row(")) for text in source.texts)
        tied = any("{" in text or "[" in text[1:] for text in source.texts)
        numbered_list = is_numbered(source.texts, reading.separator or ">")
        if layout is None and not maps and (reading.separator == ">" or tied or numbered_list):
            return as_orders(head, reading), False
        column = split_strings(column, reading.separator or ">", False)[0]
    container = container_of(column.type)
    if container in ("map", "pairs", "struct"):
        return replace(reading, fields=_record_fields(source.name, column)) if container == "pairs" else reading, False
    if container == "groups" and layout is None:
        return as_orders(head, reading), False
    rows = Lists.of(column)
    entries = Column("", flat(rows.inner[:_HEAD_ENTRIES]), reading.decimal, reading.missing)
    numeric = entries.is_numeric and not are_numbered_names(set(entries.texts))
    lengths = Counter(rows.lengths[rows.lengths > 0].tolist())
    width, usual = max(lengths.items(), key=lambda seen: seen[::-1], default=(0, 0))
    # Ranks and scores have one number for every item, so lists of many lengths are orders.
    if layout is None and (not numeric or usual < 0.7 * lengths.total() or not width):
        return as_orders(head, reading), False
    return replace(reading, names=_positions(head, width)), True


def ways_to_read(head: Head, candidate: Candidate) -> list[Way]:
    reading, layout = _outline(head, candidate), candidate.layout
    if layout in ("pairs", "best_worst") or reading.container == "marks":
        ways = [Way(reading)]
    elif layout == "orders":
        ways = [Way(as_orders(head, reading))]
    elif layout == "long":
        ways = number_ways(head, reading, False)
    else:
        in_columns = reading.container == "columns"
        reading, bare = _named_columns(head, reading) if in_columns else _named_cells(head, reading, layout)
        ways = [Way(reading)] if reading.layout == "orders" else number_ways(head, reading, bare)
    return [replace(way, reading=_with_case(head, way.reading)) for way in ways]
