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

    def put_into(self, options: FitOptions, spec: InputSpec) -> FitOptions:
        """The options with both as tables, now that `spec` says which column of the input has the items."""
        return replace(
            options,
            labels=self.labels.under(spec) if self.labels else None,
            item_attributes=self.attributes.under(spec) if self.attributes else None,
        )


def item_table_for(options: FitOptions, catalogue: Items) -> ItemTable:
    """What the options say of each item of a catalogue."""
    labels, attributes = options.labels, options.item_attributes
    return ItemTable(
        labels={} if labels is None else LabelTable.read(labels).names_for(catalogue),
        attributes={} if attributes is None else AttributeTable.read(attributes).attributes_for(catalogue),
    )


def with_items_read_again(fitted: Fitted, labels: LabelTable | None, attributes: AttributeTable | None) -> Fitted:
    """A model that is kept, with today's labels and attributes, which change without the rankings."""
    if labels:
        fitted = fitted.with_labels(labels.or_else(fitted.labels).names_for(fitted.catalogue))
    if attributes:
        fitted = fitted.with_item_attributes(attributes.attributes_for(fitted.catalogue))
    return fitted
