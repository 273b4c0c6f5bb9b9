"""What becomes of each item before a person's rows are combined: it stays, is left out, or is rolled up.

The parser applies the map, so it holds wherever a model reads rows. On Spark, `spark_sums` first replaces each item by
one that stands for its whole class, which the map treats alike, so that the rows of a class are summed there.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..data.items import item_key, item_keys, positions_in, texts
from ..runtime.arrays import Array, Summable, offsets_of, runs
from .cells import Entries

Target = tuple[str, ...] | None
"""The names that take an item's place: none if it has no value. None if it is excluded."""

_FEW_LABELS = 1000  # which are sooner looked up one by one than the map's keys are hashed


@dataclass(frozen=True, eq=False)
class Unmapped(Summable):
    """The rows or entries that a map left out."""

    excluded: int = 0
    valueless: int = 0  # whose item has no value to be rolled up into
    unknown: int = 0  # whose item the map does not know
    named: Counter[str] = field(default_factory=Counter)  # by each item that was excluded by name


class Mapped(NamedTuple):
    entries: Entries
    sources: Array  # for each entry, the one that it came from
    unknown: Array  # for each row, how many of its items the map does not know
    left_out: Unmapped


@dataclass(frozen=True, eq=False)
class ItemMap:
    """Items by their keys, in classes that each have one target."""

    keys: pa.Array
    classes: Array  # of each key
    targets: tuple[Target, ...]  # of each class
    named: tuple[str, ...] = ()  # the keys that were excluded by name, and not by a value
    roll_up: str | None = None  # the attribute. With one, an unknown item is left out, and without one it stays

    @classmethod
    def of(cls, targets: Mapping[str, Target], named: tuple[str, ...] = (), roll_up: str | None = None) -> ItemMap:
        keys = sorted(targets)
        numbers: dict[Target, int] = {}
        classes = [numbers.setdefault(targets[key], len(numbers)) for key in keys]
        return cls(texts(keys), np.array(classes, np.int32), tuple(numbers), named, roll_up)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def by_key(self) -> dict[str, Target]:
        return {key: self.targets[number] for key, number in zip(self.keys.to_pylist(), self.classes.tolist())}

    @cached_property
    def _own_values(self) -> set[str]:
        """The values that stand for themselves, in rows that are rolled up already. A number may be an unknown item."""
        values = (value for target in self.targets for value in target or ())
        return {item_key(value, False) for value in values if not value.isdecimal()}

    def _targets_of(self, keys: pa.Array) -> dict[int, Target]:
        """The target of each key that the map knows, by its position."""
        if len(keys) <= _FEW_LABELS:
            return {index: self.by_key[key] for index, key in enumerate(keys.to_pylist()) if key in self.by_key}
        positions = positions_in(keys, self.keys)
        known = np.flatnonzero(positions >= 0)
        return dict(zip(known.tolist(), map(self.targets.__getitem__, self.classes[positions[known]].tolist())))

    def names_for(self, names: tuple[str, ...], match_case: bool) -> list[str]:
        """The items that these become."""
        known = self._targets_of(item_keys(texts(names), match_case))
        targets = (known.get(index, () if self.roll_up else (name,)) for index, name in enumerate(names))
        return list(dict.fromkeys(name for target in targets for name in target or ()))

    def applied_to(self, entries: Entries, rows_each: Array | None, match_case: bool) -> Mapped:
        """The entries with their new items. One that is left out keeps its place, with no item.

        An item with several values becomes an entry for each, and they tie. `rows_each` is how many rows of the input
        each entry stands for.
        """
        n_labels, n_rows = len(entries.labels), len(entries.lengths)
        codes = np.tile(np.arange(n_labels, dtype=np.int32), n_rows) if entries.codes is None else entries.codes
        keys = item_keys(entries.labels, match_case)
        known = self._targets_of(keys)
        is_unknown = np.zeros(n_labels + 1, bool)  # the last is for the code -1
        if self.roll_up:
            others = np.setdiff1d(np.arange(n_labels), list(known))
            is_unknown[others] = [item_key(key, False) not in self._own_values for key in keys.take(others).to_pylist()]

        new_codes = dict[str, int]()
        becomes: list[list[int]] = [[-1 if unknown else code] for code, unknown in enumerate(is_unknown[:-1].tolist())]
        for code, target in known.items():
            becomes[code] = [new_codes.setdefault(name, n_labels + len(new_codes)) for name in target or ()] or [-1]
        becomes.append([-1])
        counts = np.array(list(map(len, becomes)))
        all_codes = np.array([code for each in becomes for code in each], np.int32)
        sources = np.repeat(np.arange(len(codes)), counts[codes])
        values = entries.values
        if values is None and len(sources) > len(codes):
            values = np.arange(len(codes), dtype=float)
        mapped = replace(
            entries,
            labels=pa.concat_arrays([entries.labels, texts(new_codes)]),
            lengths=np.diff(offsets_of(counts[codes])[offsets_of(entries.lengths)]),
            codes=all_codes[runs(offsets_of(counts)[:-1][codes], counts[codes])],
            values=None if values is None else values[sources],
        )

        is_given = codes >= 0 if entries.values is None else (codes >= 0) & ~np.isnan(entries.values)
        uses = np.bincount(codes[is_given], None if rows_each is None else rows_each[is_given], n_labels)
        named = Counter[str]()
        for code in np.flatnonzero(positions_in(keys, texts(self.named)) >= 0).tolist():
            named[keys[code].as_py()] += max(int(uses[code]), 1)
        left_out = Unmapped(
            excluded=int(uses[[code for code, target in known.items() if target is None]].sum()),
            valueless=int(uses[[code for code, target in known.items() if target == ()]].sum()),
            unknown=int(uses[is_unknown[:-1]].sum()),
            named=named,
        )
        strangers = np.flatnonzero(is_unknown[codes] & is_given)
        rows = np.repeat(np.arange(n_rows), entries.lengths)[strangers]
        distinct = np.unique(rows * n_labels + positions_in(keys, keys)[codes[strangers]])
        return Mapped(mapped, sources, np.bincount(distinct // max(n_labels, 1), minlength=n_rows), left_out)

    def stand_ins(self) -> tuple[pa.Array, pa.Array]:
        """Keys, and for each the first of its class. Those that were excluded by name stay, to be counted."""
        rows = np.flatnonzero(positions_in(self.keys, texts(self.named)) < 0)
        firsts, of_rows = np.unique(self.classes[rows], return_index=True, return_inverse=True)[1:]
        return self.keys.take(rows), self.keys.take(rows[firsts][of_rows])

    # As a model file has it

    def record(self) -> dict[str, Any]:
        items = defaultdict(list)
        for key, target in self.by_key.items():
            items[target].append(key)
        classes = [{"become": target, "items": keys} for target, keys in items.items()]
        return {"roll_up": self.roll_up, "named": self.named, "classes": classes}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> ItemMap:
        targets = {
            key: None if each["become"] is None else tuple(each["become"])
            for each in record["classes"]
            for key in each["items"]
        }
        return cls.of(targets, tuple(record["named"]), record["roll_up"])
