"""From the options `exclude` and `roll_up`, and a table of the items, to the `ItemMap` that rows are read by."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import pyarrow as pa

from ..data.items import Items, item_key, item_keys
from ..engine.population import Population
from ..formats.table import Table
from ..ingest.entries import entries_of
from ..ingest.item_map import ItemMap, Target
from ..ingest.long_tables import first_rankings
from ..ingest.spec import InputSpec
from ..model.item_table import ItemAttribute
from ..runtime.errors import CoastError, counted, suggestion
from ..runtime.messages import notice, quiet
from ..runtime.options import FitOptions
from .item_attributes import AttributeColumn, AttributeTable, value_key
from .labels import LabelTable

_HEAD_ROWS = 2000  # whose items tell which column of a table has the items
_MAX_VALUES_EACH = 1.2  # on average, for an attribute to describe what was rolled up, as a department does a category


@dataclass(frozen=True)
class ItemRules:
    """The two options."""

    items: tuple[str, ...]  # that are excluded by name
    values: Mapping[str, tuple[str, ...]]  # that are excluded, by attribute
    roll_up: str | None

    @classmethod
    def of(cls, options: FitOptions) -> ItemRules:
        by_attribute = defaultdict[str, tuple[str, ...]](tuple)
        for attribute, value in options.exclude or ():
            by_attribute[attribute] += (value,)
        return cls(by_attribute.pop("", ()), dict(by_attribute), options.roll_up or None)

    @property
    def attributes(self) -> list[str]:
        return list(dict.fromkeys(filter(None, [*self.values, self.roll_up])))

    def __bool__(self) -> bool:
        return bool(self.items or self.attributes)

    def item_map(
        self, columns: Mapping[str, Mapping[str, list[str]]], earlier: ItemMap | None, match_case: bool
    ) -> ItemMap:
        """The map, given each attribute's values by item key. Items that they lack stay as in the `earlier` map."""
        targets: dict[str, Target] = dict(earlier.by_key) if earlier else {}
        for key in {key for column in columns.values() for key in column}:
            targets.pop(key, None)
        if self.roll_up and self.roll_up in columns:
            targets |= {key: tuple(sorted(set(values))) for key, values in columns[self.roll_up].items()}
        for attribute in self.values.keys() & columns.keys():
            excluded = set(map(value_key, self.values[attribute]))
            has_one = {value for values in columns[attribute].values() for value in values}
            has_one = {value for value in has_one if value_key(value) in excluded}
            targets |= {key: None for key, values in columns[attribute].items() if not has_one.isdisjoint(values)}
        named = tuple(sorted({item_key(item, match_case) for item in self.items}))
        return ItemMap.of(targets | dict.fromkeys(named), named, self.roll_up)


def _values_by_item(table: AttributeTable, name: str, ids: pa.Array, match_case: bool) -> dict[str, list[str]]:
    if name not in table.columns:
        raise CoastError(f"The items have no attribute {name!r}. {suggestion(name, table.columns)}")
    column, by_item = table.values_of(name), defaultdict[str, list[str]](list)
    for key, values in zip(item_keys(ids, match_case).to_pylist(), column.by_row):
        by_item[key] += map(column.spellings.__getitem__, values)
    return by_item


def _first_items(table: Table, spec: InputSpec) -> Items:
    if spec.is_long:
        rankings = first_rankings(table.limit(_HEAD_ROWS), spec, _HEAD_ROWS)
    else:
        rankings = table.select(spec.inputs).head(_HEAD_ROWS).combine_chunks().to_batches()[0]
    return Items.of(entries_of(rankings, spec).labels.to_pylist(), spec.match_case)


def _complain(text: str, is_strict: bool) -> None:
    """A slip stops a first fit. Later, what is excluded may well have left the catalogue."""
    if is_strict:
        raise CoastError(text)
    notice(text)


def with_item_map(
    spec: InputSpec,
    rows: Table,
    options: FitOptions,
    given: AttributeTable | AttributeColumn | None,
    earlier: ItemMap | None = None,
    is_strict: bool = True,
) -> InputSpec:
    """The spec with the map that the options call for. `earlier` is one that was made by the same options.

    An attribute is a column of the `given` table of items, or else of the rows.
    """
    if not (rules := ItemRules.of(options)):
        return replace(spec, item_map=None)
    table = given if isinstance(given, AttributeTable) else None
    ids = table.ids_among(_first_items(rows, spec)) if table and rules.attributes else None
    columns = {}
    for name in rules.attributes:
        if name in rows.columns and not (table and name in table.columns):
            own = AttributeColumn(rows, name).under(spec)
            columns[name] = _values_by_item(own, name, own.ids, spec.match_case)
            if mixed := sorted(key for key, values in columns[name].items() if len(set(values)) > 1):
                notice(
                    f"{name!r} has several values for {counted(len(mixed), 'item')}, such as {mixed[0]!r}. It is read "
                    "as an attribute of the item, so each value applies to all of that item's rows."
                )
        elif table:
            columns[name] = _values_by_item(table, name, ids, spec.match_case)
        elif not earlier:
            advice = suggestion(name, rows.columns)
            raise CoastError(f"{name!r} is no column of {rows.name}, and no item_attributes are given. {advice}")
    for name in rules.values.keys() & columns.keys():
        known = sorted({value for values in columns[name].values() for value in values})
        for value in rules.values[name]:
            if value_key(value) not in map(value_key, known):
                _complain(
                    f"exclude names the {name} {value!r}, which no item has. {suggestion(value, known)}", is_strict
                )
    if len(columns) < len(rules.attributes):  # a map cannot be made again from some of its columns
        columns = {}
    return replace(spec, item_map=rules.item_map(columns, earlier, spec.match_case))


def check_excluded_were_there(options: FitOptions, population: Population, is_strict: bool = True) -> None:
    """Complain of each item that is excluded by name, and that no row had."""
    item_map = population.spec.item_map
    for item in ItemRules.of(options).items:
        if item_key(item, population.items.match_case) in population.excluded_items:
            continue
        with quiet():
            labels = {} if options.labels is None else LabelTable.read(options.labels).names_for(population.items)
        titled = [name for name, label in labels.items() if item_key(label, False) == item_key(item, False)]
        names = item_map.by_key.keys() - set(item_map.named) if item_map.roll_up else population.items.names
        advice = (
            f"That is a label: give the id, {titled[0]!r}." if titled else suggestion(item, sorted(map(str, names)))
        )
        if item_map.roll_up and value_key(item) in {value_key(name) for name in map(str, population.items.names)}:
            advice = f"For that {item_map.roll_up}, give exclude={{{item_map.roll_up!r}: {item!r}}}."
        _complain(f"exclude names the item {item!r}, which no row has. {advice}", is_strict)


def renewed(spec: InputSpec, options: FitOptions, table: AttributeTable, catalogue: Items) -> InputSpec:
    """A model's spec, whose map also knows the items of a newer table."""
    rules = ItemRules.of(options)
    if not spec.item_map or not rules.attributes or set(rules.attributes).isdisjoint(table.columns):
        return spec
    ids = table.ids_among(_known_items(spec, catalogue), must_match=False)  # it may list only what is new
    columns = {name: _values_by_item(table, name, ids, spec.match_case) for name in rules.attributes}
    return replace(spec, item_map=rules.item_map(columns, spec.item_map, spec.match_case))


def _known_items(spec: InputSpec, catalogue: Items) -> Items:
    """The items that a model's rows have."""
    if spec.item_map and spec.item_map.roll_up:
        return Items(tuple(spec.item_map.keys.to_pylist()), spec.match_case)
    return catalogue


def attributes_of(table: AttributeTable, spec: InputSpec, catalogue: Items) -> dict[str, ItemAttribute]:
    """The attributes of a model's items. Those that were rolled up get the ones that their own items mostly share."""
    roll_up = spec.item_map and spec.item_map.roll_up
    if not roll_up or roll_up not in table.columns:
        return table.attributes_for(catalogue)
    column = table.columns[roll_up]
    if pa.types.is_list(column.type):
        return {}
    with quiet():
        attributes = table.only([name for name in table.columns if name != roll_up], column).attributes_for(catalogue)
    return {name: each for name, each in attributes.items() if each.lengths.mean() <= _MAX_VALUES_EACH}
