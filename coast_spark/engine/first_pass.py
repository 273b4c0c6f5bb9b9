"""The first pass over an input, which validates its rows and packs them into the engine's blocks.

Detection saw only the first rows. Where the whole input overturns what those suggested, the pass is made again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import pyarrow as pa

from ..rankings.invalid import invalid_rows_error, set_aside
from ..rankings.inventory import Inventory
from ..rankings.items import most_ranked, too_many_items
from ..rankings.long import one_row_per_ranking
from ..rankings.packer import Packer
from ..rankings.people import by_person
from ..rankings.reading import Reading
from ..rankings.spellings import Mentions
from ..rankings.ties import tie_separator
from ..read.table import Table
from ..read.write import Output
from ..runtime.errors import EmptyInputError, counted
from ..runtime.messages import progress
from ..runtime.options import MAX_ITEMS, ReadOptions
from ..storage.guard import QUARANTINE
from .base import Engine


@dataclass(frozen=True, eq=False)
class Packing:
    """How the rows were packed, and what was found."""

    reading: Reading
    wanted: pa.Array | None  # the keys of the items that were kept, or None for all
    inventory: Inventory
    notes: tuple[str, ...] = ()


class FirstPass:
    def __init__(
        self, engine: Engine, table: Table, options: ReadOptions, fitting: bool, keep_blocks: bool = True
    ) -> None:
        self._engine, self._table, self._options = engine, table, options
        self._fitting, self._keep_blocks = fitting, keep_blocks
        self._quarantine = None
        if options.quarantine:  # a place that cannot be written to is refused before the work
            self._quarantine = Output.checked(options.quarantine, QUARANTINE, inputs=[table])

    def run(self, reading: Reading, wanted: pa.Array | None = None) -> Packing:
        """Leave the engine with the blocks of the valid rows, or raise the error that lists the invalid ones."""
        packing = self._pack(reading, wanted)
        if self._fitting:
            packing = self._with_ties_split(packing)
            packing = self._within_item_limit(packing)
            packing = self._with_zero_settled(packing)
        if not packing.inventory.counts.set_aside:
            self._write_quarantine(packing, self._table)
        else:
            packing = self._with_invalid_rows_handled(packing)
        if not packing.inventory.counts.rows:
            raise EmptyInputError(f"{self._table.name} has no rows.")
        return packing

    def _pack(self, reading: Reading, wanted: pa.Array | None = None, table: Table | None = None) -> Packing:
        table = table or self._table
        rankings = one_row_per_ranking(table.select(reading.inputs), reading)
        rankings, _ = by_person(rankings, reading)
        packer = Packer(
            reading,
            wanted,
            tally_all=bool(self._options.max_items),
            fitting=self._fitting,
            seed=self._options.seed,
            keep_blocks=self._keep_blocks,
        )
        with progress(f"Reading {table.name}"):
            return Packing(reading, wanted, self._engine.pack(rankings, packer))

    def _with_ties_split(self, packing: Packing) -> Packing:
        """A choice such as 'tea|coffee' may first come up far down the table."""
        reading = packing.reading
        if reading.layout != "orders" or reading.container != "columns" or reading.tie_separator:
            return packing
        separator = tie_separator(packing.inventory.spellings.names)
        return self._pack(replace(reading, tie_separator=separator)) if separator else packing

    def _within_item_limit(self, packing: Packing) -> Packing:
        reading, spellings, max_items = packing.reading, packing.inventory.spellings, self._options.max_items
        limit = max_items or MAX_ITEMS
        if len(spellings.names) + len(reading.declared or ()) <= limit:  # spares merging the spellings
            return packing
        mentions = Mentions.of(spellings, reading)
        if len(mentions.keys) <= limit:
            return packing
        if not max_items:
            raise too_many_items(f"at least {len(mentions.keys):,}", mentions.names[:3].to_pylist())
        packing = self._pack(reading, mentions.keys.take(most_ranked(mentions.weights, max_items)))
        shortened = counted(packing.inventory.counts.left_out, "ranking")
        note = f"Kept the {max_items:,} most-ranked of {len(mentions.keys):,} items; {shortened} lost some."
        return replace(packing, notes=(note,))

    def _with_zero_settled(self, packing: Packing) -> Packing:
        if packing.reading.numbers != "ranks" or self._options.zero is not None:
            return packing
        reading = replace(packing.reading, zero=packing.inventory.remarks.zeros.verdict())
        if (reading.zero == "unranked") == (packing.reading.zero == "unranked"):  # the blocks are the same
            return replace(packing, reading=reading)
        return self._within_item_limit(self._pack(reading))

    def _with_invalid_rows_handled(self, packing: Packing) -> Packing:
        counts, examples = packing.inventory.counts, packing.inventory.examples
        # Files and line numbers cost time to carry, so the first pass went without them.
        table = Table(self._table.located(), self._table.name) if self._table.located else self._table
        self._write_quarantine(packing, table)
        if self._options.on_invalid == "error" or not packing.inventory.totals.rankings:
            if table is not self._table:
                examples = self._pack(packing.reading, packing.wanted, table).inventory.examples
            raise invalid_rows_error(table.name, counts.set_aside, counts.rows, [example.text for example in examples])
        where = f" They are in {self._options.quarantine}." if self._quarantine else ""
        note = f"Set aside {counts.set_aside:,} of {counted(counts.rows, 'row')} as invalid, first {examples[0].text}."
        return replace(packing, notes=(*packing.notes, note + where))

    def _write_quarantine(self, packing: Packing, table: Table) -> None:
        if not self._quarantine:
            return
        n_rows = packing.inventory.counts.set_aside
        if table.on_spark and not n_rows:  # the columns alone, with no pass over the rows
            table = table.with_data(table.data.limit(0))
        invalid_rows = set_aside(table, packing.reading, packing.wanted, self._fitting)
        self._quarantine.write(replace(invalid_rows, rows=n_rows))
