"""The task of the first pass: parse each batch once, and give its block and what the later steps need to know.

A partition with too many items gives no more blocks. It spills each batch's spellings instead, for the engine to tally.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.attributes import SeenValues
from ..data.block import Block
from ..data.ids import ids_of
from ..data.most_ranked import Spellings
from ..data.packed import Packed
from ..data.sample import Sample, content_hashes, sample_hashes
from ..engine.packing import TallySize, Totals
from ..formats.table import PROBLEM, LocatedBatch, located_batches
from ..runtime.threads import map_in_order
from .cells import Blank, Lists
from .entries import ENTRIES, entries_of
from .invalid import examples_of
from .inventory import EXAMPLES, Busiest, Example, FirstRanking, Inventory, Position, RowCounts
from .long_tables import as_rankings, rows_of_entries, source_rows
from .parse import Parsed, attribute_cells, parse
from .people import id_hashes, rebatched
from .remarks import Remarks
from .spec import InputSpec

_QUOTED_TIERS = 7


@dataclass(frozen=True, eq=False)
class Packer:
    spec: InputSpec
    wanted: pa.Array | None  # the keys of the items to keep, or None for all
    most_items: int  # that are packed, when all are wanted
    fitting: bool
    seed: int
    keep_blocks: bool
    identified: bool = False  # each ranking gets the hash of its person's id, if there is one

    def __call__(
        self, batches: Iterator[pa.RecordBatch], partition: int | None = None
    ) -> Iterator[Packed | Spellings | Inventory]:
        """The blocks or the spills of one partition, and then its inventory if it has any rows."""
        inventory = Inventory()
        located = located_batches(rebatched(batches, self.spec), partition)
        for packed, of_batch in map_in_order(partial(self._pack, inventory), located):
            inventory.add(of_batch)
            if self._is_past_limit(inventory):
                inventory.tally_size += TallySize.of(inventory.spellings)
                pa.default_memory_pool().release_unused()  # the hash tables of so many names
                yield inventory.spill()
            elif self.keep_blocks and packed and len(packed.block):
                yield packed
        if inventory.counts.rows:
            yield replace(inventory, partitions=1, tally_size=inventory.tally_size + TallySize.of(inventory.spellings))

    def merge(self, first: Inventory, second: Inventory) -> Inventory:
        """Add the second to the first."""
        first.add(second)
        if self._is_past_limit(first):
            first.spill()  # the engine still has each partition's own
        return first

    def of_no_rows(self) -> Inventory:
        return Inventory()

    def _is_past_limit(self, inventory: Inventory) -> bool:
        if self.wanted is not None:
            return False
        return inventory.too_many_items or inventory.spellings.exceed(self.most_items, self.spec.match_case)

    def _pack(self, so_far: Inventory, located: LocatedBatch) -> tuple[Packed | None, Inventory]:
        """The rankings of a batch that count, and its own inventory. `so_far` only tells what work to spare."""
        grouped = as_rankings(located.batch, self.spec)
        packed, inventory = None, Inventory()
        if len(grouped.rankings):
            packed, inventory = self._pack_rankings(so_far, replace(located, batch=grouped.rankings))
        inventory.counts += RowCounts(rows=grouped.left_out.rows)
        inventory.remarks += Remarks(left_out=grouped.left_out, not_ranked=grouped.left_out.not_ranked)
        return packed, inventory

    def _pack_rankings(self, so_far: Inventory, located: LocatedBatch) -> tuple[Packed, Inventory]:
        parsed = parse(located.batch, self.spec, self.wanted, self.fitting)
        if self.identified and self.spec.person_columns:
            ids = id_hashes([located.batch.column(name) for name in self.spec.person_columns])
            parsed.packed = replace(parsed.packed, block=parsed.packed.block.with_ids(ids))
        faults = examples_of(located, parsed.problems, self.spec, self.fitting, EXAMPLES)
        packed, inventory = _account_for_rows(located, parsed, faults)
        if self.fitting and len(self.spec.key_columns) == 1:
            inventory.busiest = _busiest(located.batch, self.spec.key_columns[0])
        if self.fitting and parsed.problems:
            unreadable = _count_unreadable(located.batch.take(sorted(parsed.problems)), self.spec)
            inventory.counts = replace(inventory.counts, unreadable=unreadable)
        is_past_limit = self.wanted is None and len(packed.keys) > self.most_items
        inventory.too_many_items = so_far.too_many_items or is_past_limit
        if len(packed.block) and not inventory.too_many_items:
            inventory = self._with_rankings(inventory, packed)
            if self.fitting:
                inventory.seen_values = dict(self._seen_values(located.batch, packed.block, so_far))
        return replace(packed, hash_sum=inventory.totals.hash_sum), inventory

    def _with_rankings(self, inventory: Inventory, packed: Packed) -> Inventory:
        block = packed.block
        hashes = sample_hashes(block, packed.keys, self.seed)
        are_of_content = self.seed == 0 and block.ranking_keys is None and block.attributes is None
        return replace(
            inventory,
            totals=Totals.of(block, hashes if are_of_content else content_hashes(block, packed.keys, 0)),
            lightest=float(block.row_weights.min()),
            shortest=int(block.lengths.min()),
            least_stated=int(block.stated.min()),
            sample=Sample(block, hashes),  # cut down to size when it is merged
            sample_keys=packed.keys,
        )

    def _seen_values(self, batch: pa.RecordBatch, block: Block, so_far: Inventory) -> Iterator[tuple[str, SeenValues]]:
        columns = () if block.attributes is None else block.attributes
        for attribute, values, cells in zip(self.spec.attributes, columns, attribute_cells(batch, self.spec)):
            seen = so_far.seen_values.get(attribute.name)
            if not (seen and seen.too_many):
                yield attribute.name, SeenValues.of(attribute, values, block.row_weights, cells)


def _busiest(rankings: pa.RecordBatch, key: str) -> Busiest:
    sizes = source_rows(rankings)
    ids = ids_of(rankings.column(key).filter(pa.array(sizes == sizes.max())))
    return Busiest(int(sizes.max()), pc.max(ids).as_py())


def _count_unreadable(invalid: pa.RecordBatch, spec: InputSpec) -> int:
    """How many of these rows do not fit the spec. A blank id, a bad weight or a null says nothing about that."""
    sizes = np.ones(len(invalid), np.int64)
    if spec.is_long:  # each row for itself, since one bad row may set aside all of its user's
        source = Lists.of(invalid.column(ENTRIES)).inner
        sizes = rows_of_entries(source)
        invalid = pa.RecordBatch.from_pydict(
            {ENTRIES: pa.LargeListArray.from_arrays(np.arange(len(source) + 1), source)}
        )
        malformed = source.field(PROBLEM) if source.type.get_field_index(PROBLEM) >= 0 else None
    else:
        malformed = invalid.column(PROBLEM) if PROBLEM in invalid.schema.names else None
    rows = {row for row, cause in entries_of(invalid, spec).problems.items() if not isinstance(cause, Blank)}
    if malformed is not None:
        rows.update(np.flatnonzero(malformed.is_valid().to_numpy(zero_copy_only=False)).tolist())
    return int(sizes[list(rows)].sum())


def _account_for_rows(located: LocatedBatch, parsed: Parsed, faults: list[str]) -> tuple[Packed, Inventory]:
    """Count every row of a batch as used or not, and return the rankings that are."""
    keys, block = parsed.packed.keys, parsed.packed.block
    invalid = sorted(parsed.problems)
    is_valid = np.ones(len(block), bool)
    is_valid[invalid] = False
    if parsed.nobodys is not None:
        is_valid &= ~parsed.nobodys
    is_used = is_valid & (block.row_weights > 0)
    sizes = source_rows(located.batch)
    counts = RowCounts(
        rows=int(sizes.sum()),
        set_aside=int(sizes[invalid].sum()),
        zero_weight=int((is_valid & ~is_used).sum()),
        empty=int((is_used & (block.lengths == 0)).sum()),
        left_out=int((is_used & (parsed.left_out > 0)).sum()),
        emptied=int((is_used & (parsed.left_out > 0) & (block.lengths == 0)).sum()),
        entries=int(block.lengths[is_used].sum()),
        entries_left_out=int(parsed.left_out[is_used].sum()),
    )
    position = Position(located.partition or 0, located.first_row)
    examples = [Example(position, text) for text in faults]
    first = None
    if len(rows := np.flatnonzero(is_used & (block.lengths > 0))):
        first = FirstRanking(position, [keys.take(tier).to_pylist() for tier in block.tiers(rows[0])[:_QUOTED_TIERS]])
    inventory = Inventory(
        counts=counts,
        remarks=parsed.remarks,
        spellings=parsed.spellings,
        others=parsed.others,
        examples=examples,
        first=first,
    )
    return Packed(keys, block if is_used.all() else block.take(is_used)), inventory
