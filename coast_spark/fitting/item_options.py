"""From the options `labels` and `item_attributes` to a model's `ItemTable`."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..data.items import Items
from ..formats.table import Table
from ..ingest.spec import InputSpec
from ..model.fitted import Fitted
from ..model.item_table import ItemTable
from ..runtime.options import FitOptions
from .item_attributes import AttributeColumn, AttributeTable, attributes_in
from .item_rules import ItemRules, attributes_of, renewed, with_item_map
from .labels import LabelTable, TitleColumn, labels_in


@dataclass(frozen=True, eq=False)
class ItemOptions:
    """The two options, opened. Each is a table of its own, or names a column of the input."""

    labels: LabelTable | TitleColumn | None
    attributes: AttributeTable | AttributeColumn | None

    @classmethod
    def opened(cls, options: FitOptions, table: Table) -> ItemOptions:
        """Open them before the first pass over `table`, so that a fault in them does not wait for it."""
        return cls(labels_in(options.labels, table), attributes_in(options.item_attributes, table))

    @property
    def label_table(self) -> LabelTable | None:
        """The labels, unless they are a column of the input."""
        return self.labels if isinstance(self.labels, LabelTable) else None

    @property
    def attribute_table(self) -> AttributeTable | None:
        """The attributes, unless they are a column of the input."""
        return self.attributes if isinstance(self.attributes, AttributeTable) else None

    def with_item_map(
        self, spec: InputSpec, table: Table, options: FitOptions, earlier: Fitted | None = None, is_strict: bool = True
    ) -> InputSpec:
        """The spec that excludes and rolls up as the options say. It keeps the items of an `earlier` model."""
        is_alike = earlier and ItemRules.of(earlier.options) == ItemRules.of(options)
        earlier_map = earlier.spec.item_map if earlier and is_alike else None
        return with_item_map(spec, table, options, self.attributes, earlier_map, is_strict and not is_alike)

    def put_into(self, options: FitOptions, spec: InputSpec) -> FitOptions:
        """The options with both as tables, now that `spec` says which column of the input has the items."""
        return replace(
            options,
            labels=self.labels.under(spec) if self.labels else None,
            item_attributes=self.attributes.under(spec) if self.attributes else None,
        )


def item_table_for(options: FitOptions, spec: InputSpec, catalogue: Items) -> ItemTable:
    """What the options say of each item of a catalogue."""
    labels, attributes = options.labels, options.item_attributes
    return ItemTable(
        labels={} if labels is None else LabelTable.read(labels).names_for(catalogue),
        attributes={} if attributes is None else attributes_of(AttributeTable.read(attributes), spec, catalogue),
    )


def with_attribute_table(fitted: Fitted, table: AttributeTable) -> Fitted:
    """The model with these attributes of the items, by which it also excludes and rolls up any new ones."""
    spec = renewed(fitted.spec, fitted.options, table, fitted.catalogue)
    return replace(fitted, spec=spec).with_item_attributes(attributes_of(table, spec, fitted.catalogue))


def with_items_read_again(fitted: Fitted, labels: LabelTable | None, attributes: AttributeTable | None) -> Fitted:
    """A model that is kept, with today's labels and attributes, which change without the rankings."""
    if labels:
        fitted = fitted.with_labels(labels.or_else(fitted.labels).names_for(fitted.catalogue))
    if attributes:
        fitted = with_attribute_table(fitted, attributes)
    return fitted
