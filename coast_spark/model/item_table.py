"""What a model knows of its items besides their ids."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..data.items import Items, Name
from ..runtime.arrays import Array, offsets_of, runs


@dataclass(frozen=True, eq=False)
class ItemAttribute:
    """One attribute, such as a genre, of which each item of a catalogue has any number of values."""

    name: str
    values: tuple[str, ...]
    lengths: Array  # how many values each item of the catalogue has
    codes: Array  # their positions in `values`, end to end

    @cached_property
    def _offsets(self) -> Array:
        return offsets_of(self.lengths)

    def codes_of(self, items: Array) -> Array:
        return self.codes[runs(self._offsets[items], self.lengths[items])]

    def totals(self, items: Array, amounts: Array) -> Array:
        """Sum amounts from [amount, item] to [amount, value]. An item counts in full for each of its values."""
        codes, lengths = self.codes_of(items), self.lengths[items]
        return np.stack([np.bincount(codes, np.repeat(row, lengths), len(self.values)) for row in amounts])


@dataclass(frozen=True, eq=False)
class ItemTable:
    """The labels and the attributes of a catalogue's items."""

    labels: dict[Name, str] = field(default_factory=dict)  # of the items that have one
    attributes: dict[str, ItemAttribute] = field(default_factory=dict)  # by name

    def moved(self, old: Items, new: Items, positions: Array) -> ItemTable:
        """The table over a `new` catalogue, given each `old` item's position in it, or -1. New items are blank."""
        pairs = zip(old.names, positions.tolist()) if self.labels else ()
        labels = {new.names[to]: self.labels[name] for name, to in pairs if to >= 0 and name in self.labels}
        kept = np.flatnonzero(positions >= 0)
        kept = kept[np.argsort(positions[kept])]
        attributes = {}
        for name, attribute in self.attributes.items():
            lengths = np.zeros(len(new), attribute.lengths.dtype)
            lengths[positions[kept]] = attribute.lengths[kept]
            attributes[name] = replace(attribute, lengths=lengths, codes=attribute.codes_of(kept))
        return ItemTable(labels, attributes)

    def updated_by(self, later: ItemTable) -> ItemTable:
        """Both tables in one. Later labels replace these item by item, and later attributes replace them all."""
        return ItemTable(self.labels | later.labels, later.attributes or self.attributes)
