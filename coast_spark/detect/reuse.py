"""How to read new rows for a model that was fitted on others."""

from __future__ import annotations

from dataclasses import replace

import pyarrow as pa

from ..data.items import Items, item_key
from ..formats.table import Table
from ..ingest.cells import container_of, is_list
from ..ingest.layouts import BASKETS, EVENTS, LAYOUTS, LONG, ORDERS
from ..ingest.people import are_codes
from ..ingest.spec import InputSpec, Rules
from ..runtime.errors import CoastError, EmptyInputError, listed
from ..runtime.messages import notice
from ..runtime.options import ReadOptions
from .head import HEAD_ROWS, Head
from .interpret import stated_direction
from .recognisers.item_columns import item_names
from .rules import with_rules
from .verdict import detect, without_columns


def _same_shape(own: InputSpec, table: Table, options: ReadOptions) -> bool:
    """Whether the model's own spec holds for the table, but for the names of the columns."""
    columns = options.column or own.columns
    if options.layout not in (None, own.layout.name) or options.values not in (None, own.values):
        return False
    declares_its_own = table.declared and not table.transposed
    has_columns = len(columns) == len(own.columns) and {*columns, *filter(None, [own.worst_flag])} <= set(table.columns)
    if options.items or declares_its_own or not has_columns:
        return False
    if own.layout.is_task or own.container == "marks" or options.question:
        return columns == own.columns and not options.question
    if own.container == "columns":
        return columns == own.columns and (bool(options.column) or not _more_items(own, table, options))
    if own.is_long:
        return True
    kind = table.column_type(columns[0])
    names_for_numbers = own.numbers and is_list(kind) and pa.types.is_string(kind.value_type)
    return container_of(kind) == own.container and not (
        names_for_numbers and not table.lazy and _are_orders(table, options)
    )


def _detected(table: Table, options: ReadOptions) -> InputSpec | None:
    try:
        return detect(table, options, [])
    except CoastError:
        return None


def _are_orders(table: Table, options: ReadOptions) -> bool:
    seen = _detected(table, options)
    return seen is not None and seen.layout == ORDERS


def _are_orders_or_unknown(table: Table, options: ReadOptions) -> bool:
    """Whether its rows may be lists of items, which a model of baskets takes for baskets too."""
    seen = _detected(table, options)
    return seen is None or seen.lists_items


def _more_items(own: InputSpec, table: Table, options: ReadOptions) -> bool:
    """Whether the table has columns of items, or of choices, that the model's data did not."""
    if set(table.columns) <= {*own.inputs, *own.others} or table.is_streaming:
        return False
    seen = _detected(table, replace(options, layout=own.layout.name))
    return seen is not None and bool(set(seen.columns) - set(own.others) > set(own.columns))


def _as_labelled(spec: InputSpec, table: Table, options: ReadOptions) -> InputSpec:
    """The spec as this table's labels have it.

    Another wave of a survey may have the same columns for other items, or the scale turned round.
    """
    if spec.container != "columns" or not spec.numbers:
        return spec
    head = Head(table, options)
    if table.labels and spec.names:
        names = item_names(head, spec.columns)
        if not {item_key(name, False) for name in names}.isdisjoint(item_key(name, False) for name in spec.names):
            spec = replace(spec, names=names)
    if options.layout or (table.lazy and not table.labels):
        return spec
    try:
        stated = stated_direction(head, spec)
    except EmptyInputError:
        return spec
    if not stated and spec.worded and spec.numbers == "scores":
        notice(
            f"{table.name} does not say which end is best. As in the model's data, higher is better; or give layout."
        )
    return replace(spec, layout=LAYOUTS[stated], codes=()) if stated and stated != spec.numbers else spec


def _own_spec(own: InputSpec, items: Items, table: Table, options: ReadOptions) -> InputSpec:
    weight = options.weight
    if weight is None:
        new = [name for name in table.columns if name.lower() == "weight" and name not in (*own.columns, *own.others)]
        weight = own.weight if own.weight in table.columns else None if own.layout == EVENTS else next(iter(new), None)
    table.check_has([weight] if weight else [])
    spec = replace(own, columns=options.column or own.columns, weight=weight or None)
    spec = replace(spec, zero=options.zero or own.zero, decimal=options.decimal or own.decimal)
    spec = replace(spec, missing=tuple(dict.fromkeys([*own.missing, *(options.missing or ())])))
    spec = _as_labelled(spec, table, options)
    # A separator, a code, or the meaning of 0, belongs to the file and not to the model.
    if table.lazy or (own.container not in ("text", "columns") and own.numbers != "ranks") or own.container == "marks":
        return spec
    seen = _detected(table, replace(options, layout=spec.layout.name, column=spec.columns, values=spec.values))
    if seen is None:
        return spec
    if spec.zero and seen.zero and seen.zero != spec.zero:
        notice(f"0 is read as in the model's data, zero={spec.zero!r}, but {table.name} looks like zero={seen.zero!r}.")
    return replace(
        spec,
        separator=seen.separator if own.container == "text" and _lists_items(table, items, seen) else own.separator,
        zero=spec.zero or (seen.zero if own.numbers == "ranks" or own.container == "text" else None),
        missing=tuple(dict.fromkeys([*spec.missing, *seen.missing])),
        codes=tuple((dict(seen.codes) | dict(own.codes)).items()),
        tie_separator=own.tie_separator or seen.tie_separator,
    )


def _lists_items(table: Table, items: Items, seen: InputSpec) -> bool:
    """Whether new rows bear out another separator. Single choices do not, nor does a known item's own comma."""
    cells = table.head(HEAD_ROWS)[seen.columns[0]].cast(pa.string()).drop_null().to_pylist()
    return any((seen.separator or ">") in cell and items.find(cell) is None for cell in cells)


def _user(own: InputSpec, table: Table, options: ReadOptions, columns: tuple[str, ...]) -> str | None:
    user = own.user if options.user is None else options.user
    if options.user:
        table.check_has([options.user])
    elif user and user not in table.columns:
        notice(f"{table.name} has no column {user!r}, so each row is taken for a person of its own.")
    return user if user in table.columns and user not in columns else None


def _rules_that_carry_over(own: InputSpec, detected: InputSpec) -> Rules:
    """The model's rules for a log with other columns. Any other list is only cut as the model's were."""
    if detected.layout == LAYOUTS[own.layout.name]:
        return own.rules
    return Rules(keep_top=None if detected.layout.is_task else own.rules.keep_top)


def with_columns_of(own: InputSpec, table: Table, options: ReadOptions) -> ReadOptions:
    """The options with the columns of a model's log or long table, unless they choose others or the table lacks one.

    A column that is added to the input then cannot change what is ranked.
    """
    chooses_others = options.column or options.question or options.layout not in (None, own.layout.name)
    if own.layout not in (EVENTS, LONG) or chooses_others or not set(own.columns) <= set(table.columns):
        return options
    values = options.values or (own.values if own.layout == LONG else None)
    if own.layout == EVENTS and values:  # which asks for a long table
        return options
    return replace(options, layout=own.layout.name, column=own.columns, values=values)


def check_attributes(table: Table, names: list[str]) -> None:
    if absent := [name for name in names if name not in table.columns]:
        raise CoastError(f"The model was fitted with split_on, and needs {listed(absent)}, which {table.name} lacks.")


def spec_for(own: InputSpec, items: Items, table: Table, options: ReadOptions, weighted: bool) -> InputSpec:
    """The model's own spec if the table has the same shape; otherwise one detected as for a fit."""
    if own.attributes:
        check_attributes(table, own.attribute_names)
        if set(table.columns) <= set(own.attribute_names):
            raise CoastError(f"{table.name} has attributes and no rankings. Use assign for such people.")
        rankings = without_columns(table, own.attribute_names)
        spec = spec_for(replace(own, attributes=()), items, rankings, options, weighted)
        attributes = tuple(attribute.also_missing(options.missing) for attribute in own.attributes)
        return replace(spec, attributes=attributes)
    if table.transposed:  # the column option was about the table as it came
        options = replace(options, column=table.declared["column"])
    if options.unranked not in (None, own.unranked):
        raise CoastError(f"The model was fitted with unranked={own.unranked!r}, so new rankings are read that way too.")
    if options.max_items or options.match_case not in (None, own.match_case):
        raise CoastError("max_items and match_case are settled by the model. Leave them out here.")
    if _same_shape(own, table, options):
        spec = with_rules(Head(table, options), _own_spec(own, items, table, options), may_look=not table.lazy)
    elif table.is_streaming:
        raise CoastError(f"A stream must have the model's own columns, {listed(own.columns)}, with the same types.")
    elif (
        own.layout == EVENTS
        and [name in table.columns for name in own.columns] == [True, True, False]
        and not options.column
    ):
        raise CoastError(
            f"The model ranks by the column {own.value_column!r}, which {table.name} lacks. To rank by another amount "
            "or by the number of rows, name the columns with column (--column)."
        )
    else:
        shares_columns = bool(set(own.columns) & set(table.columns))  # then some items came or went
        if shares_columns and own.container == "columns":
            options = replace(options, layout=options.layout or own.layout.name)
        missing = options.missing
        if own.layout == BASKETS and not options.layout and _are_orders_or_unknown(table, options):
            options = replace(options, layout="baskets")
        if shares_columns and own.container in ("columns", "long"):
            missing = (*own.missing, *(missing or ()))
        spec = _named(detect(table, replace(options, missing=missing or None), []), own, items, table)
        spec = with_rules(Head(table, options), replace(spec, rules=_rules_that_carry_over(own, spec)))
    weight = spec.weight if weighted else None
    spec = replace(
        spec, weight_kind=options.weight_kind or own.weight_kind, user=_user(own, table, options, spec.columns)
    )
    if not table.lazy and spec.id_columns and not spec.ids_are_codes:
        head = table.select(spec.id_columns).head(HEAD_ROWS)
        spec = replace(spec, ids_are_codes=any(are_codes(head[name]) for name in spec.id_columns))
    spec = replace(spec, item_map=own.item_map, titles=own.titles)
    return replace(spec, weight=weight, declared=None, unranked=own.unranked, match_case=own.match_case)


def _named(spec: InputSpec, own: InputSpec, items: Items, table: Table) -> InputSpec:
    """The spec, with bare positions meaning what they meant in the model's data."""
    if not spec.names or spec.names != tuple(map(str, range(len(spec.names)))):
        return spec
    if own.names and len(own.names) == len(spec.names):
        return replace(spec, names=own.names)
    if not set(spec.names) >= set(items.index):
        raise CoastError(
            f"Nothing says which item each number of {table.name} is for. Name them with the items option."
        )
    return spec
