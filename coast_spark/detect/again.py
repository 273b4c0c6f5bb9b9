"""How to read new rows for a model that was fitted on others."""

from __future__ import annotations

from dataclasses import replace

import pyarrow as pa

from ..rankings.cells import container_of, is_list
from ..rankings.items import Items, item_key
from ..rankings.reading import Reading
from ..read.table import Table
from ..runtime.errors import CoastError, EmptyInputError, listed
from ..runtime.messages import notice
from ..runtime.options import ReadOptions
from .attributes import without_columns
from .head import HEAD_ROWS, Head
from .meaning import stated_direction
from .recognisers.item_columns import item_names
from .verdict import detect


def _same_shape(own: Reading, table: Table, options: ReadOptions) -> bool:
    """Whether the model's own reading holds for the table, but for the names of the columns."""
    columns = options.column or own.columns
    if options.layout not in (None, own.layout) or options.values not in (None, own.values):
        return False
    declares_its_own = table.declared and not table.transposed
    has_columns = len(columns) == len(own.columns) and set(columns) <= set(table.columns)
    if options.items or declares_its_own or not has_columns:
        return False
    if own.layout in ("pairs", "best_worst") or own.container == "marks" or options.question:
        return columns == own.columns and not options.question
    if own.container == "columns":
        return columns == own.columns and (bool(options.column) or not _more_items(own, table, options))
    if own.container == "long":
        return True
    kind = table.column_type(columns[0])
    names_for_numbers = own.numbers and is_list(kind) and pa.types.is_string(kind.value_type)
    return container_of(kind) == own.container and not (
        names_for_numbers and not table.lazy and _are_orders(table, options)
    )


def _detected(table: Table, options: ReadOptions) -> Reading | None:
    try:
        return detect(table, options, [])
    except CoastError:
        return None


def _are_orders(table: Table, options: ReadOptions) -> bool:
    seen = _detected(table, options)
    return seen is not None and seen.layout == "orders"


def _more_items(own: Reading, table: Table, options: ReadOptions) -> bool:
    """Whether the table has columns of items, or of choices, that the model's data did not."""
    if set(table.columns) <= {*own.inputs, *own.others} or table.on_spark and table.data.isStreaming:
        return False
    seen = _detected(table, replace(options, layout=own.layout))
    return seen is not None and bool(set(seen.columns) - set(own.others) > set(own.columns))


def _as_labelled(reading: Reading, table: Table, options: ReadOptions) -> Reading:
    """Another wave of a survey may have the same columns for other items, or the scale turned round, and say so."""
    if reading.container != "columns" or not reading.numbers:
        return reading
    head = Head(table, options)
    if table.labels and reading.names:
        names = item_names(head, reading.columns)
        if not {item_key(name, False) for name in names}.isdisjoint(item_key(name, False) for name in reading.names):
            reading = replace(reading, names=names)
    if options.layout or table.lazy and not table.labels:
        return reading
    try:
        stated = stated_direction(head, reading)
    except EmptyInputError:
        return reading
    if not stated and reading.worded and reading.layout == "scores":
        notice(
            f"{table.name} does not say which end is best. As in the model's data, higher is better; or give layout."
        )
    return replace(reading, layout=stated, codes=()) if stated and stated != reading.layout else reading


def _own_reading(own: Reading, table: Table, options: ReadOptions) -> Reading:
    weight = options.weight
    if weight is None:
        new = [name for name in table.columns if name.lower() == "weight" and name not in (*own.columns, *own.others)]
        weight = own.weight if own.weight in table.columns else next(iter(new), None)
    table.check_has([weight] if weight else [])
    reading = replace(own, columns=options.column or own.columns, weight=weight or None)
    reading = replace(reading, zero=options.zero or own.zero, decimal=options.decimal or own.decimal)
    reading = replace(reading, missing=tuple(dict.fromkeys([*own.missing, *(options.missing or ())])))
    reading = _as_labelled(reading, table, options)
    # A separator, a code, or the meaning of 0, belongs to the file and not to the model.
    if table.lazy or own.container not in ("text", "columns") and own.numbers != "ranks" or own.container == "marks":
        return reading
    seen = _detected(table, replace(options, layout=reading.layout, column=reading.columns, values=reading.values))
    if seen is None:
        return reading
    if reading.zero and seen.zero and seen.zero != reading.zero:
        notice(
            f"0 is read as in the model's data, zero={reading.zero!r}, but {table.name} looks like zero={seen.zero!r}."
        )
    return replace(
        reading,
        separator=seen.separator if own.container == "text" and _lists_items(table, reading, seen) else own.separator,
        zero=reading.zero or (seen.zero if own.numbers == "ranks" or own.container == "text" else None),
        missing=tuple(dict.fromkeys([*reading.missing, *seen.missing])),
        codes=tuple((dict(seen.codes) | dict(own.codes)).items()),
        tie_separator=own.tie_separator or seen.tie_separator,
    )


def _lists_items(table: Table, own: Reading, seen: Reading) -> bool:
    """Whether new rows bear out another separator. One row alone may not show that its spaces part its items."""
    cells = table.head(HEAD_ROWS)[own.columns[0]].cast(pa.string()).drop_null().to_pylist()
    return own.separator != " " or any((seen.separator or ">") in cell for cell in cells)


def _user(own: Reading, table: Table, options: ReadOptions, columns: tuple[str, ...]) -> str | None:
    user = own.user if options.user is None else options.user
    if options.user:
        table.check_has([options.user])
    elif user and user not in table.columns:
        notice(f"{table.name} has no column {user!r}, so each row is taken for a person of its own.")
    return user if user in table.columns and user not in columns else None


def check_attributes(table: Table, names: list[str]) -> None:
    if absent := [name for name in names if name not in table.columns]:
        raise CoastError(f"The model was fitted with split_on, and needs {listed(absent)}, which {table.name} lacks.")


def reading_for(own: Reading, items: Items, table: Table, options: ReadOptions, weighted: bool) -> Reading:
    """The model's own reading if the table has the same shape; otherwise one detected as for a fit."""
    if own.attributes:
        check_attributes(table, own.attribute_names)
        if set(table.columns) <= set(own.attribute_names):
            raise CoastError(f"{table.name} has attributes and no rankings. Use assign for such people.")
        rankings = without_columns(table, own.attribute_names)
        reading = reading_for(replace(own, attributes=()), items, rankings, options, weighted)
        attributes = tuple(attribute.also_missing(options.missing) for attribute in own.attributes)
        return replace(reading, attributes=attributes)
    if table.transposed:  # the column option was about the table as it came
        options = replace(options, column=table.declared["column"])
    if options.unranked not in (None, own.unranked):
        raise CoastError(f"The model was fitted with unranked={own.unranked!r}, so new rankings are read that way too.")
    if options.max_items or options.match_case not in (None, own.match_case):
        raise CoastError("max_items and match_case are settled by the model. Leave them out here.")
    if _same_shape(own, table, options):
        reading = _own_reading(own, table, options)
    elif table.on_spark and table.data.isStreaming:
        raise CoastError(f"A stream must have the model's own columns, {listed(own.columns)}, with the same types.")
    else:
        shares_columns = bool(set(own.columns) & set(table.columns))  # then some items came or went
        if shares_columns and own.container == "columns":
            options = replace(options, layout=options.layout or own.layout)
        missing = options.missing
        if shares_columns and own.container in ("columns", "long"):
            missing = (*own.missing, *(missing or ()))
        reading = _named(detect(table, replace(options, missing=missing or None), []), own, items, table)
    weight = reading.weight if weighted else None
    reading = replace(
        reading, weight_kind=options.weight_kind or own.weight_kind, user=_user(own, table, options, reading.columns)
    )
    return replace(reading, weight=weight, declared=None, unranked=own.unranked, match_case=own.match_case)


def _named(reading: Reading, own: Reading, items: Items, table: Table) -> Reading:
    """Bare positions mean what they meant in the model's data."""
    if not reading.names or reading.names != tuple(map(str, range(len(reading.names)))):
        return reading
    if own.names and len(own.names) == len(reading.names):
        return replace(reading, names=own.names)
    if not set(reading.names) >= set(items.index):
        raise CoastError(
            f"Nothing says which item each number of {table.name} is for. Name them with the items option."
        )
    return reading
