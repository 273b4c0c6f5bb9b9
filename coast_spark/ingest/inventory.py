"""What the first pass learns of the whole input. Each partition takes an inventory, and they are merged."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.attributes import SeenValues
from ..data.items import item_keys, positions_in, texts
from ..data.most_ranked import WEIGHT_BITS, Spellings
from ..data.packed import Packed
from ..data.sample import Budget, Sample
from ..engine.packing import TallySize, Totals
from ..runtime.arrays import Array, Summable, rounded
from ..runtime.options import MAX_LENGTH
from .remarks import Remarks
from .spec import InputSpec

EXAMPLES = 5
"""How many invalid rows an error lists."""
OTHER_NAMES = MAX_LENGTH
"""How many names are noted of the items that a pass leaves out: all that one ranking can have."""
_NO_RANKING = 2**62  # the least of anything, before a ranking has been seen


# The spellings of items, and the weight that uses each


@dataclass(frozen=True, eq=False)
class Mentions:
    """The items that an input mentions, in order of their keys."""

    keys: pa.Array
    names: pa.Array  # each item's declared spelling, or else its commonest
    weights: Array  # of the entries that rank it
    varied: list[list[str]]  # the spellings of each item that has several

    @classmethod
    def of(cls, spellings: Spellings, spec: InputSpec) -> Mentions:
        declared = spec.declared_items
        spellings += Spellings(declared, np.zeros(len(declared)))
        weights = rounded(spellings.weights, WEIGHT_BITS)
        uses = pa.table(
            {
                "key": item_keys(spellings.names, spec.match_case),
                "undeclared": positions_in(spellings.names, declared) < 0,
                "rarity": -weights,
                "name": spellings.names,
            }
        )
        order = pc.sort_indices(uses, [(name, "ascending") for name in uses.column_names]).to_numpy()
        encoded, names = uses["key"].combine_chunks().take(order).dictionary_encode(), spellings.names.take(order)
        item_of = encoded.indices.to_numpy()
        firsts, counts = np.unique(item_of, return_index=True, return_counts=True)[1:]
        varied = [
            sorted(names[start : start + n].to_pylist()) for start, n in zip(firsts[counts > 1], counts[counts > 1])
        ]
        return cls(encoded.dictionary, names.take(firsts), np.bincount(item_of, weights[order], len(firsts)), varied)

    def weights_of(self, keys: pa.Array) -> Array:
        return np.append(self.weights, 0.0)[positions_in(keys, self.keys)]


# Counts and totals


class Position(NamedTuple):
    """Where a batch is, to put what partitions found in the order of the input."""

    partition: int
    first_row: int


class Example(NamedTuple):
    position: Position
    text: str  # where an invalid row is, and what is wrong with it


class FirstRanking(NamedTuple):
    position: Position
    tiers: list[list[str]]  # the keys of its first items


class Busiest(NamedTuple):
    """The ranking of a log or a long table that has the most rows."""

    rows: int = 0
    id: str = ""


@dataclass(frozen=True, eq=False)
class RowCounts(Summable):
    rows: int = 0  # of the input: a long table has several for each ranking
    set_aside: int = 0  # of those rows, as invalid
    unreadable: int = 0  # of those set aside, for what they hold and not for what they lack
    zero_weight: int = 0  # rankings
    empty: int = 0  # rankings that rank nothing
    left_out: int = 0  # rankings that had items other than the wanted ones
    emptied: int = 0  # of those, with no wanted item
    entries: int = 0  # of wanted items
    entries_left_out: int = 0


@dataclass
class Inventory:
    partitions: int = 0  # that had rows
    counts: RowCounts = field(default_factory=RowCounts)
    totals: Totals = field(default_factory=Totals)
    remarks: Remarks = field(default_factory=Remarks)
    spellings: Spellings = field(default_factory=Spellings)  # of the wanted items
    others: Spellings = field(default_factory=Spellings)  # the first `OTHER_NAMES` of the rest
    tally_size: TallySize = field(default_factory=TallySize)
    lightest: float = math.inf  # the least weight
    shortest: int = _NO_RANKING  # the fewest items that a ranking ranks
    least_stated: int = _NO_RANKING  # the fewest pairs that a ranking orders
    examples: list[Example] = field(default_factory=list)
    first: FirstRanking | None = None
    busiest: Busiest = field(default_factory=Busiest)
    seen_values: dict[str, SeenValues] = field(default_factory=dict)  # of each attribute
    too_many_items: bool = False  # then it says only that, and the `tally_size`
    sample: Sample | None = None
    sample_keys: pa.Array = field(default_factory=lambda: texts([]))  # the items that the sample is over

    def add(self, other: Inventory) -> None:
        """Take in all that another batch or partition found."""
        self.partitions += other.partitions
        self.counts += other.counts
        self.tally_size += other.tally_size
        self.too_many_items |= other.too_many_items
        if self.too_many_items:
            self.spellings = self.spellings.followed_by(other.spellings)
            return
        self.totals += other.totals
        self.remarks += other.remarks
        self.spellings += other.spellings
        self.others = self.others.first_with(other.others, OTHER_NAMES)
        self.lightest = min(self.lightest, other.lightest)
        self.shortest = min(self.shortest, other.shortest)
        self.least_stated = min(self.least_stated, other.least_stated)
        self.examples = sorted(self.examples + other.examples, key=lambda example: example.position)[:EXAMPLES]
        self.first = min(filter(None, (self.first, other.first)), default=None)
        self.busiest = max(self.busiest, other.busiest)
        for name, seen in other.seen_values.items():
            self.seen_values.setdefault(name, SeenValues(seen.most)).add(seen)
        if other.sample is not None:
            self._add_sample(other.sample, other.sample_keys)

    def _add_sample(self, other: Sample, other_keys: pa.Array) -> None:
        block, hashes = other.block, other.hashes
        if self.sample is not None and not self.sample.is_everything:  # only a lower hash can get in
            is_lower = hashes <= self.sample.hashes[-1]
            block, hashes = block.take(is_lower), hashes[is_lower]
        keys = pa.concat_arrays([self.sample_keys, other_keys]).unique()
        block, budget = Packed(other_keys, block).over(keys), Budget.for_lists(len(keys))
        if self.sample is None:
            self.sample = Sample.of(block, hashes, budget, other.is_everything)
        else:
            widened = self.sample.block.moved(np.arange(len(self.sample_keys)), len(keys))
            self.sample = replace(self.sample, block=widened).merged(Sample(block, hashes, other.is_everything), budget)
        self.sample_keys = keys

    def spill(self) -> Spellings:
        """Give up the spellings, which are of too many items, and drop all else that grows with the items."""
        spilled, self.spellings = self.spellings, Spellings()
        self.too_many_items, self.remarks, self.sample, self.sample_keys = True, Remarks(), None, texts([])
        return spilled
