"""The first pass over an input, which validates its rows and packs them into the engine's blocks.

Detection saw only the first rows. Where the whole input overturns what those suggested, the pass is made again.
So it is where there are too many items, with only the most-ranked.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.most_ranked import MostRanked, Spellings, keyed
from ..engine.base import Engine
from ..formats.arrow_spark import local_batches
from ..formats.table import Table
from ..formats.write import Output
from ..runtime.errors import CoastError, EmptyInputError, counted, listed, percent
from ..runtime.executors import BatchTask
from ..runtime.messages import progress
from ..runtime.notices import Notice
from ..runtime.options import MAX_ITEMS, ReadOptions
from ..runtime.stages import stage
from ..storage.guard import QUARANTINE
from .invalid import MEND_OR_SKIP, invalid_rows_error, set_aside
from .inventory import Inventory, RowCounts
from .packer import Packer
from .pass_result import PassResult, Recheck
from .people import grouped_by_person
from .spark_sums import suits_one_shuffle, summed
from .spec import InputSpec

# Unreadable rows cast doubt on the spec if they are at least this many, and this many times the valid ones.
_FEWEST_UNREADABLE = 10
_UNREADABLE_FOR_EACH_VALID = 4
# Items for each entry, from which they look like ids or free text. At this share, 8 entries in 10 have a name of
# their own, so even true items would leave little to find.
_NEARLY_ALL_DISTINCT = 0.9


@dataclass(frozen=True, eq=False)
class _TableRows:
    """A table as the `InputRows` that an engine takes."""

    table: Table

    def batches(self) -> Iterator[pa.RecordBatch]:
        return local_batches(self.table.data)

    def map_partitions(self, task: BatchTask, schema: str) -> Any:
        return self.table.to_spark().map_partitions(task, schema)


@dataclass(frozen=True, eq=False)
class Packing:
    """How the rows were packed, and what was found."""

    spec: InputSpec
    wanted: pa.Array | None  # the keys of the items that were kept, or None for all
    inventory: Inventory
    notes: tuple[Notice, ...] = ()
    items_cut: int = 0  # how many were left out as too rare


def _check_files_have_columns(table: Table, spec: InputSpec) -> None:
    """A file may lack the column of one item, but not one without which its rows would be guests' or empty."""
    for file, absent in table.lacking.items():
        needed = [name for name in (*spec.columns, spec.rules.time, spec.rules.event) if name in absent]
        if needed and (spec.container != "columns" or absent.issuperset(spec.columns)):
            raise CoastError(
                f"{file} has no column {listed(needed)}, which the other files of {table.name} are read by. "
                "If it was renamed, give it one name in all of them."
            )


def _is_misread(counts: RowCounts) -> bool:
    """Whether the rows that do not fit the spec are so many that those which do may be a preamble or an accident."""
    valid = counts.rows - counts.set_aside
    return counts.unreadable >= _FEWEST_UNREADABLE and counts.unreadable > _UNREADABLE_FOR_EACH_VALID * valid


def _misread_advice(spec: InputSpec) -> str:
    """The advice for a table that seems misread, where skipping the invalid rows would be wrong."""
    return (
        f"Most rows cannot be read as {spec.describe()}, so that reading is in doubt, and on_invalid='skip' will "
        "not fit the few that remain. Take out any lines above the header, or correct layout, column, delimiter or "
        "missing. If these rows really are bad, filter them out first."
    )


def _cut_note(name: str, packing: Packing, is_asked_for: bool) -> str:
    """What the limit on items cost. Raises an error if the user set no limit, and they seem to be no items at all."""
    assert packing.wanted is not None
    counts, others, kept = packing.inventory.counts, packing.inventory.others.names, len(packing.wanted)
    items, entries = kept + packing.items_cut, counts.entries + counts.entries_left_out
    examples = listed(others.take(pc.sort_indices(others)[:3]).to_pylist())
    may_be_misread = not (is_asked_for or packing.spec.declared or packing.spec.names)
    if may_be_misread and items >= _NEARLY_ALL_DISTINCT * entries:
        raise CoastError(
            f"Read as {packing.spec.describe()}, {name} has {items:,} items in {entries:,} entries, and the limit is "
            f"{kept:,}. Nearly every one occurs only once, as row ids and free text do. If {examples} are not items, "
            "check layout and column. If they are, keep the most-ranked ones with max_items (--max-items)."
        )
    share = percent(counts.entries_left_out / max(entries, 1))
    emptied = f", and all those of {counted(counts.emptied, 'ranking')}" if counts.emptied else ""
    sentences = [
        f"Kept the {kept:,} most-ranked of {items:,} items; {counted(counts.left_out, 'ranking')} lost some.",
        f"That leaves out {share} of the entries{emptied}.",
    ]
    if may_be_misread:
        sentences.append(f"If names such as {examples} are not items, check layout and column.")
    return " ".join(sentences)


def _give_same_blocks(first: InputSpec, second: InputSpec) -> bool:
    """Whether two specs pack alike. While a fit is undecided about 0, it reads it as a rank."""
    return replace(first, zero=first.zero or "rank") == replace(second, zero=second.zero or "rank")


class FirstPass:
    def __init__(
        self,
        engine: Engine,
        table: Table,
        options: ReadOptions,
        fitting: bool,
        keep_blocks: bool = True,
        identified: bool = False,
    ) -> None:
        self._engine, self._table, self._options = engine, table, options
        self._fitting, self._keep_blocks, self._identified = fitting, keep_blocks, identified
        self._quarantine = None
        if options.quarantine:  # a location that cannot be written to is refused before the work
            self._quarantine = Output.checked(options.quarantine, QUARANTINE, inputs=[table])

    @stage("read")
    def run(self, spec: InputSpec, wanted: pa.Array | None = None, rechecks: Sequence[Recheck] = ()) -> Packing:
        """Leave the engine with the blocks of the valid rows, or raise the error that lists the invalid ones."""
        _check_files_have_columns(self._table, spec)
        packing = self._pack(spec, wanted)
        if self._fitting:
            packing = self._rechecked(packing, rechecks)
            packing = self._within_max_items(packing)
            packing = self._with_cut_noted(packing)
        else:
            packing = self._with_codes_noted(packing)
        if not packing.inventory.counts.set_aside:
            self._write_quarantine(packing, self._table)
        else:
            packing = self._with_invalid_rows_handled(packing)
        if not packing.inventory.counts.rows:
            raise EmptyInputError(f"{self._table.name} has no rows{packing.spec.rules.window()}.")
        return packing

    def _pack(self, spec: InputSpec, wanted: pa.Array | None = None, table: Table | None = None) -> Packing:
        """Pack the rows with the `wanted` items; by default all, or the most-ranked if they are too many."""
        table = table or self._table
        partitions = self._options.partitions
        sums = summed(
            table.select(spec.inputs), spec, shuffle_first=suits_one_shuffle(table, spec), partitions=partitions
        )
        rows, _ = grouped_by_person(sums, spec, partitions=partitions)
        packer = Packer(
            spec,
            wanted,
            most_items=MAX_ITEMS,
            fitting=self._fitting,
            seed=self._options.seed,
            keep_blocks=self._keep_blocks,
            identified=self._identified,
        )
        with progress(f"Reading {table.name}"):
            inventory = self._engine.pack(_TableRows(rows), packer)
        if not inventory.too_many_items:
            return Packing(spec, wanted, inventory)
        with progress("Finding the most-ranked items"):
            best = self._engine.most_ranked(inventory, self._options.max_items or MAX_ITEMS, spec.match_case)
        return self._cut_to(best, spec)

    def _cut_to(self, best: MostRanked, spec: InputSpec) -> Packing:
        items = max(best.among, len(spec.declared or ()))
        return replace(self._pack(spec, best.keys), items_cut=items - len(best.keys))

    def _rechecked(self, packing: Packing, rechecks: Sequence[Recheck]) -> Packing:
        for recheck in rechecks:
            spec = recheck(PassResult(self._table.name, self._options, packing.spec, packing.inventory))
            packing = replace(packing, spec=spec) if _give_same_blocks(spec, packing.spec) else self._pack(spec)
        return packing

    def _with_codes_noted(self, packing: Packing) -> Packing:
        """The packing with a notice of any codes.

        A model's spec stands, since a few new rows may not show the whole scale.
        """
        codes = packing.inventory.remarks.notation.scale.far_codes(packing.spec)
        if not codes:
            return packing
        each = ", ".join(f"{code:g}" for code in codes)
        note = f"{self._table.name} has {each}, far outside its other numbers. For 'not ranked', give missing=[{each}]."
        return replace(packing, notes=(*packing.notes, Notice(note)))

    def _within_max_items(self, packing: Packing) -> Packing:
        """The packing cut to `max_items`, where the driver has all the names and so tallies them itself."""
        spec, limit, declared = packing.spec, self._options.max_items or MAX_ITEMS, packing.spec.declared_items
        spellings = packing.inventory.spellings.followed_by(Spellings(declared, np.zeros(len(declared))))
        if packing.items_cut or len(spellings) <= limit:
            return packing
        best = MostRanked.of([keyed(spellings, spec.match_case)], limit)
        return self._cut_to(best, spec) if best.among > limit else packing

    def _with_cut_noted(self, packing: Packing) -> Packing:
        if not packing.items_cut:
            return packing
        return replace(packing, notes=(Notice(_cut_note(self._table.name, packing, bool(self._options.max_items))),))

    def _with_invalid_rows_handled(self, packing: Packing) -> Packing:
        counts, examples = packing.inventory.counts, packing.inventory.examples
        # Files and line numbers cost time to carry, so the first pass went without them.
        table = self._table.with_locations()
        self._write_quarantine(packing, table)
        is_misread, is_strict = _is_misread(counts), self._options.on_invalid == "error"
        has_nothing_left = self._keep_blocks and not packing.inventory.totals.rankings  # scores can all be null
        if is_strict or is_misread or has_nothing_left:
            if table is not self._table:
                examples = self._pack(packing.spec, packing.wanted, table).inventory.examples
            advice = MEND_OR_SKIP
            if is_misread:
                advice = _misread_advice(packing.spec)
            elif has_nothing_left:
                advice = "No valid ranking is left, so mend them."
            rows = [example.text for example in examples]
            raise invalid_rows_error(table.name, counts.set_aside, counts.rows, rows, advice)
        where = f" They are in {self._options.quarantine}." if self._quarantine else ""
        how_many = f"Set aside {counts.set_aside:,} of {counted(counts.rows, 'row')} as invalid"
        note = Notice(f"{how_many}.{where}", f"{how_many}, first {examples[0].text}.{where}")
        return replace(packing, notes=(*packing.notes, note))

    def _write_quarantine(self, packing: Packing, table: Table) -> None:
        if not self._quarantine:
            return
        n_rows = packing.inventory.counts.set_aside
        if not n_rows:  # the columns alone, with no pass over the rows
            table = table.limit(0)
        invalid_rows = set_aside(table, packing.spec, packing.wanted, self._fitting)
        self._quarantine.write(invalid_rows.with_known_count(n_rows))
