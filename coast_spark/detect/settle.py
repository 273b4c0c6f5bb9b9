"""The ways of reading a candidate's columns: one if the table proves it, and otherwise each that may hold."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..rankings.cells import Entries, Lists, container_of
from ..rankings.entries import entries_of
from ..rankings.items import item_key, item_keys, tidy, too_many_items
from ..rankings.long import one_row_per_ranking
from ..rankings.numbers import find_decimal, flat, is_text, parse_number
from ..rankings.reading import Reading
from ..rankings.strings import split_strings
from ..rankings.ties import tie_separator
from ..rankings.wording import worded_number
from ..rankings.zero import zero_evidence, zero_verdict
from ..read.grid import as_written
from ..read.table import Table
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, listed
from ..runtime.options import MAX_ITEMS
from .candidate import Candidate
from .head import HEAD_ROWS, Column, Head
from .recognisers.item_columns import item_names
from .recognisers.one_column import find_separator
from .values import foreseen_codes, missing_codes, valued_direction
from .words import ITEM_WORDS, RANK_WORDS, SCORE_WORDS, end_of, mentions, named_direction, numbered

_HEAD_ENTRIES = 50_000
_POSITION_STEMS = RANK_WORDS | {"", "column", "col", "c", "v", "x", "r", "p", "top", "order", "ranking"}


@dataclass(frozen=True)
class Way:
    reading: Reading
    options: dict[str, Any] = field(default_factory=dict)  # that choose it among the others


def _weight(head: Head, columns: tuple[str, ...]) -> str | None:
    if head.options.weight is not None:
        return head.weight
    named = (name for name in head.names if name.lower() in ("weight", "weights") and name not in columns)
    return next((name for name in named if head.all_columns[name].numbers is not None), None)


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
    numeric = (
        names[2:]
        if layout in ("long", "pairs")
        else names
        if container == "columns" and layout in (None, "ranks", "scores")
        else ()
    )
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


def _as_orders(head: Head, reading: Reading) -> Reading:
    reading = replace(reading, layout="orders", names=None)
    entries = entries_of(head.rows, reading)
    assert entries.codes is not None
    labels = item_keys(entries.labels, True).to_pylist()
    if reading.container == "columns":
        reading = replace(reading, tie_separator=tie_separator(entries.labels))
    if not all(re.fullmatch(r"-?\d*", label) for label in labels):
        return reading
    codes = entries.padded(entries.codes, -1)

    def pads(text: str) -> bool:
        """Again and again at the end of a row."""
        found = np.isin(codes, [at for at, label in enumerate(labels) if label == text])
        return bool((found.sum(axis=1) > 1).any() and not (found[:, :-1] & ~found[:, 1:] & (codes[:, 1:] >= 0)).any())

    padding = [code for code in ("-99", "-999", "-9", "99", "999") if code in labels and (code[0] == "-" or pads(code))]
    reading = replace(reading, missing=(*reading.missing, *padding))
    if reading.declared and not any(name.isdecimal() for name in reading.declared):
        return replace(reading, names=reading.declared)
    return replace(reading, zero="unranked") if reading.zero is None and pads("0") else reading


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
    renames = (
        items
        and len(items) == len(names)
        and not {item_key(its, False) for its in items} & {item_key(its, False) for its in names}
    )
    return replace(reading, names=_positions(head, len(names)) if items and bare or renames else names), bare


def _record_fields(name: str, column: pa.Array) -> tuple[str, str]:
    """In a list of records, the field with the item and the field with its rank or score."""
    records = Lists.of(column).inner
    if pa.types.is_map(records.type):
        fields = Lists.of(records).inner.field(0).unique().to_pylist()
    else:
        fields = [child.name for child in records.type]
    values = [its for its in fields if mentions(its, RANK_WORDS | SCORE_WORDS | {"value"})] or fields[1:]
    items = [its for its in fields if its not in values]
    items = [its for its in items if mentions(its, ITEM_WORDS)] or items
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
        if layout is None and not maps and (reading.separator == ">" or tied):
            return _as_orders(head, reading), False
        column = split_strings(column, reading.separator or ">", False)[0]
    container = container_of(column.type)
    if container in ("map", "pairs", "struct"):
        return replace(reading, fields=_record_fields(source.name, column)) if container == "pairs" else reading, False
    if container == "groups" and layout is None:
        return _as_orders(head, reading), False
    rows = Lists.of(column)
    numeric = Column("", flat(rows.inner[:_HEAD_ENTRIES]), reading.decimal, reading.missing).numbers is not None
    lengths = Counter(rows.lengths[rows.lengths > 0].tolist())
    width, usual = max(lengths.items(), key=lambda seen: seen[::-1], default=(0, 0))
    # Ranks and scores have one number for every item, so lists of many lengths are orders.
    if layout is None and (not numeric or usual < 0.7 * lengths.total() or not width):
        return _as_orders(head, reading), False
    return replace(reading, names=_positions(head, width)), True


def _labelled_direction(texts: Iterable[str]) -> str | None:
    """From cells such as '1 (best)', '5 - most important' and '2nd choice'."""
    worded = {text: found for text in texts if (found := worded_number(text))}
    ends = {end: float(number.replace(",", ".")) for number, label in worded.values() if (end := end_of(label))}
    if len(ends) == 2:
        return "ranks" if ends["best"] < ends["worst"] else "scores"
    if ends:
        ((end, number),) = ends.items()
        return "ranks" if (end == "best") == (number <= 1) else "scores"
    if any(re.search(r"(?i)\d\s*(stars?|points?|pts)", text) for text in worded):
        return "scores"
    return "ranks" if any(re.search(r"(?i)\d(st|nd|rd|th)\b|^first\b", text) for text in worded) else None


def _is_worded(text: str) -> bool:
    try:
        parse_number(text, ".")
    except ValueError:
        return worded_number(text) is not None
    return bool(re.search(r"\d(st|nd|rd|th)$", text))


def _could_be_orders(values: Array) -> bool:
    ascending = np.sort(values, axis=1)
    repeats = ((ascending[:, 1:] == ascending[:, :-1]) & (ascending[:, 1:] != 0)).any(axis=1)
    return bool((values[np.isfinite(values)] % 1 == 0).all() and repeats.mean() < 0.5)


def _are_one_set_of_ids(values: Array) -> bool:
    """Every row has the same large numbers, which neither ranks nor scores would."""
    is_one_set = len(values) >= 5 and bool((np.sort(values, axis=1) == np.sort(values[0])).all())
    return is_one_set and values.shape[1] > 2 and bool(np.nanmin(values) > values.shape[1])


def _values_of(entries: Entries) -> Array:
    """A row for each ranking. One with a word in it still shows what its numbers are."""
    assert entries.values is not None
    values = entries.padded(entries.values, np.nan).astype(float)
    sound = np.delete(values, list(entries.problems), axis=0)
    return sound if len(sound) * 2 > len(values) else values


def _long_entries(head: Head, reading: Reading, whole: bool) -> Entries:
    """A ranker's rows may be anywhere, so the whole table may have to be grouped."""
    table = head.table if whole and head.whole and len(head.rows) * 2 > HEAD_ROWS else Table(head.rows)
    return entries_of(one_row_per_ranking(table, reading).head(HEAD_ROWS), reading)


def _number_ways(head: Head, reading: Reading, bare: bool) -> list[Way]:
    is_long, options = reading.layout == "long", head.options
    columns = head.of(reading.columns[2:] if is_long else reading.columns if reading.container == "columns" else ())
    texts = {text for column in columns if is_text(column.values.type) for text in column.texts}
    ends = {column.cells[row]: end for column in columns for row, end in column.ends.items()}
    given = options.values or (options.layout if options.layout in ("ranks", "scores") else None)
    said = _labelled_direction(texts)
    labels = [head.label(column.name) for column in columns] or reading.columns
    named = (
        reading.values
        or reading.fields
        and named_direction(reading.fields[1:])
        or named_direction(reading.columns[2:] if is_long else labels)
    )
    named = named if not ends else None  # 'Most preferred' may stand for 1, or for the highest number

    def directed(direction: str, base: Reading) -> Reading:
        width = len(reading.columns) if not is_long else 10**6
        codes = tuple(
            (word, 1.0 if (end == "best") == (direction == "ranks") else float(width)) for word, end in ends.items()
        )
        return replace(base, codes=codes, **{"values" if is_long else "layout": direction})  # type: ignore[arg-type]

    reading = replace(reading, worded=bool(ends) or any(map(_is_worded, texts)))
    as_ranks = directed("ranks", reading)
    values = _values_of(
        _long_entries(head, as_ranks, not (given or said or named)) if is_long else entries_of(head.rows, as_ranks)
    )
    codes = missing_codes(values) if values.size else []
    values = np.where(np.isin(values, codes), np.nan, values)

    def finished(direction: str) -> Reading:
        later = foreseen_codes(values) if direction == "ranks" and reading.container == "columns" else []
        marks = (f"{code:g}" for code in codes + later)
        done = directed(direction, replace(reading, missing=tuple(dict.fromkeys([*reading.missing, *marks]))))
        if direction != "ranks" or is_long or done.zero:
            return done
        # A first guess, which the full pass checks.
        evidence = zero_evidence(values.ravel(), np.full(len(values), values.shape[1]), values.shape[1])
        return replace(done, zero=zero_verdict(evidence, final=False))

    if given or said or not values.size:
        return [Way(finished(given or said or "ranks"))]
    if bare and named != "scores" and _could_be_orders(values):
        if _are_one_set_of_ids(values):
            return [Way(_as_orders(head, reading))]
        layouts = ["ranks"] if named or valued_direction(values) else ["ranks", "scores"]
        return [
            Way(_as_orders(head, reading), {"layout": "orders"}),
            *(Way(finished(its), {"layout": its}) for its in layouts),
        ]
    if direction := named or (valued_direction(values) if not ends else None):
        return [Way(finished(direction))]
    return [Way(finished(its), {"values" if is_long else "layout": its}) for its in ("ranks", "scores")]


def ways_to_read(head: Head, candidate: Candidate) -> list[Way]:
    reading, layout = _outline(head, candidate), candidate.layout
    if layout in ("pairs", "best_worst") or reading.container == "marks":
        ways = [Way(reading)]
    elif layout == "orders":
        ways = [Way(_as_orders(head, reading))]
    elif layout == "long":
        ways = _number_ways(head, reading, False)
    else:
        reading, bare = (
            _named_columns(head, reading) if reading.container == "columns" else _named_cells(head, reading, layout)
        )
        ways = [Way(reading)] if reading.layout == "orders" else _number_ways(head, reading, bare)
    return [replace(way, reading=_with_case(head, way.reading)) for way in ways]
