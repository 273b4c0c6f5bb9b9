"""The columns of `split_on`: what kind of value each holds, from its type or its first rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from ..rankings.attributes import DATE, ZONED, Attribute, as_text
from ..rankings.items import item_key
from ..rankings.numbers import BLANKS, find_decimal, flat, is_number, is_text, parse_number
from ..rankings.reading import Reading
from ..read.table import Table
from ..runtime.errors import CoastError
from ..runtime.options import ReadOptions
from .verdict import detect

_ROWS = 5000
_AS_CATEGORY = ":category"
_MOSTLY = 0.9  # of the cells; the others are then invalid, and do not turn ages into 80 categories


def _is_number(text: str) -> bool:
    try:
        parse_number(text, ",") if "," in text else parse_number(text, ".")
    except ValueError:
        return False
    return not re.match(r"0\d", text)  # a leading zero marks a code


def _of_text(attribute: Attribute, column: pa.Array) -> Attribute:
    written = (cell.strip() for cell in column.cast(pa.string()).drop_null().to_pylist())
    cells = [cell for cell in written if item_key(cell, False) not in (*BLANKS, *attribute.missing)]
    if not cells:
        return attribute
    if sum(bool(DATE.fullmatch(cell)) for cell in cells) >= _MOSTLY * len(cells):
        return replace(attribute, kind="instant" if ZONED.fullmatch(cells[0]) else "date")
    has_codes = any(re.fullmatch(r"0\d+", cell) for cell in cells)
    if not has_codes and sum(map(_is_number, cells)) >= _MOSTLY * len(cells):
        return replace(attribute, kind="number", decimal=attribute.decimal or find_decimal(cells))
    return attribute


def attribute_of(name: str, column: pa.Array, options: ReadOptions, as_category: bool = False) -> Attribute:
    """From the first cells of a column."""
    attribute = Attribute(name, "category", (), options.decimal, bool(options.match_case)).also_missing(options.missing)
    kind = (column := flat(column)).type
    if as_category or pa.types.is_boolean(kind):
        return attribute
    if is_number(kind):
        return replace(attribute, kind="number")
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return replace(attribute, kind="instant" if getattr(kind, "tz", None) else "date")
    if is_text(kind):
        return _of_text(attribute, column)
    raise CoastError(f"The column {name!r} holds {kind}. split_on takes numbers, dates, flags and categories.")


def without_columns(table: Table, names: Sequence[str]) -> Table:
    if not names:
        return table
    return table.with_data(table.select([name for name in table.columns if name not in names]).data)


def detect_with_attributes(
    table: Table, options: ReadOptions, split_on: Sequence[str], notes: list[str], earlier: Sequence[Attribute] = ()
) -> Reading:
    """The attributes are no part of the ranking, whatever they look like. An empty one keeps its `earlier` kind."""
    if not split_on:
        return detect(table, options, notes)
    names = [name if name in table.columns else name.removesuffix(_AS_CATEGORY) for name in split_on]
    table.check_has(names)
    for name in names:
        if names.count(name) > 1 or name in (*(options.column or ()), options.weight, options.user):
            raise CoastError(f"{name!r} is named twice. A column of split_on can have no other role.")
    reading = detect(without_columns(table, names), options, notes)
    head = table.select(names).head(_ROWS)
    attributes = [attribute_of(name, head[name], options, name != given) for name, given in zip(names, split_on)]
    before = {
        attribute.name: attribute
        for attribute in earlier
        if attribute.name in names and not any(as_text(flat(head[attribute.name])).to_pylist())
    }
    attributes = [before.get(attribute.name, attribute) for attribute in attributes]
    kinds = {"number": "numbers", "date": "dates", "instant": "dates in UTC", "category": "categories"}
    notes.append(
        "The questions are about "
        + ", ".join(f"{attribute.name!r} ({kinds[attribute.kind]})" for attribute in attributes)
        + "."
    )
    return replace(reading, attributes=tuple(attributes))
