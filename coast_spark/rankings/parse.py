"""A batch of rows to a block over the items it mentions, with every untidy or invalid row accounted for."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..read.grid import SHORT
from ..read.table import PROBLEM
from ..runtime.arrays import Array, offsets_of
from ..runtime.errors import shown
from ..runtime.options import MAX_LENGTH, MAX_TREE_ITEMS
from .block import Block
from .cells import Entries, Lists
from .entries import ENTRIES, entries_of
from .forms import Dense
from .items import item_keys, positions_in, texts, tidied
from .long import USER, attribute_field
from .numbers import flat, to_numbers
from .packed import Packed
from .people import marks_of, person_ids
from .places import block_of, permutation_places
from .reading import Reading
from .remarks import Remarks
from .sample import sample_hashes
from .spellings import Spellings
from .zero import ZeroEvidence


@dataclass
class Parsed:
    packed: Packed  # every row of the batch; an invalid one ranks nothing
    problems: dict[int, str]
    spellings: Spellings
    left_out: Array  # for each row, how many of its items are not among those wanted
    remarks: Remarks


def source_rows(batch: pa.RecordBatch) -> Array:
    """How many rows of the input each ranking stands for."""
    grouped = ENTRIES in batch.schema.names
    return Lists.of(batch.column(ENTRIES)).lengths if grouped else np.ones(batch.num_rows, np.int64)


def _source_problems(batch: pa.RecordBatch, reading: Reading, entries: Entries) -> dict[int, str]:
    """What the file's reader found wrong."""
    if reading.layout != "long":
        column = batch.column(PROBLEM) if PROBLEM in batch.schema.names else pa.nulls(0)
        present = _present(column)
        if reading.layout == "orders" and reading.container == "columns" and entries.codes is not None:
            chose = np.count_nonzero(entries.padded(entries.codes, -1) >= 0, axis=1)
            return {row: cause for row, cause in present.items() if not (cause.startswith(SHORT) and chose[row])}
        return present
    rows = Lists.of(batch.column(ENTRIES))
    present = _present(rows.inner.field(PROBLEM)) if rows.inner.type.get_field_index(PROBLEM) >= 0 else {}
    problems = dict(zip(rows.row_of(list(present)), present.values()))
    nameless = np.flatnonzero(batch.column(USER).to_numpy(zero_copy_only=False) == "").tolist()
    return dict.fromkeys(nameless, f"{reading.columns[0]!r} is blank") | problems


def _present(column: pa.Array) -> dict[int, str]:
    if column.null_count == len(column):
        return {}
    rows = np.flatnonzero(column.is_valid().to_numpy(zero_copy_only=False))
    return dict(zip(rows.tolist(), column.drop_null().to_pylist()))


def _weights(batch: pa.RecordBatch, reading: Reading) -> tuple[Array | None, dict[int, str]]:
    if not reading.weight:
        return None, {}
    if reading.layout != "long":
        weights, causes = to_numbers(flat(batch.column(reading.weight)), reading.decimal)
    else:
        rows = Lists.of(batch.column(ENTRIES))
        each, unread = to_numbers(rows.inner.field("weight"), reading.decimal)
        starts = np.cumsum(rows.lengths) - rows.lengths
        weights, highest = np.fmin.reduceat(each, starts), np.fmax.reduceat(each, starts)
        differing = np.flatnonzero(weights < highest).tolist()
        causes = {row: f"one user has both {weights[row]:g} and {highest[row]:g}" for row in differing}
        causes |= dict(zip(rows.row_of(list(unread)), unread.values()))
    weights = weights.astype(float)
    for row in np.flatnonzero(~(weights >= 0)).tolist():
        causes.setdefault(row, "it is missing" if np.isnan(weights[row]) else f"{weights[row]:g} is negative")
    weights[list(causes)] = 0
    return weights, {row: f"in the weight {reading.weight!r}, {cause}" for row, cause in causes.items()}


def attribute_cells(batch: pa.RecordBatch, reading: Reading) -> list[pa.Array]:
    """Each attribute's column. In a long table it has a cell for each of a user's rows."""
    if reading.layout != "long":
        return [batch.column(name) for name in reading.attribute_names]
    entries = Lists.of(batch.column(ENTRIES)).inner
    return [entries.field(attribute_field(index)) for index in range(len(reading.attributes))]


def _attributes(batch: pa.RecordBatch, reading: Reading) -> tuple[Array | None, dict[int, str]]:
    if not reading.attributes:
        return None, {}
    columns, problems = [], dict[int, str]()
    for attribute, cells in zip(reading.attributes, attribute_cells(batch, reading)):
        values, causes = attribute.read(cells)
        if reading.layout == "long":  # it may be given on any of the user's rows, but not differently
            rows = Lists.of(batch.column(ENTRIES))
            starts = offsets_of(rows.lengths)[:-1]
            values, highest = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
            differing = np.flatnonzero(values < highest).tolist()
            causes = dict(zip(rows.row_of(list(causes)), causes.values()))
            causes |= dict.fromkeys(differing, f"{attribute.name!r} differs among the rows of one user")
        columns.append(values)
        problems |= causes
    return np.stack(columns), problems


def _check_items(entries: Entries, reading: Reading) -> None:
    holds_positions = reading.layout == "orders" and reading.container != "marks"
    if holds_positions and reading.names:
        numbers = positions_in(item_keys(entries.labels, True), texts(range(len(reading.names))))
        named = tidied(texts(reading.names)).take(pa.array(numbers, mask=numbers < 0))
        entries.labels = pc.coalesce(named, entries.labels)
    if entries.codes is None:
        return
    if reading.declared:
        bad = positions_in(item_keys(entries.labels, reading.match_case), reading.declared_keys) < 0
        cause = "is not one of the items"
    else:
        bad = pc.equal(entries.labels, "-1").to_numpy(zero_copy_only=False) & (reading.layout == "orders")
        cause = "looks like padding; leave it out, or list it in items"
    if bad.any():
        for row, entry in entries.first_in_rows(np.append(bad, False)[entries.codes]):
            entries.problems.setdefault(row, f"{shown(entries.labels[entries.codes[entry]].as_py())} {cause}")


def _in_valid_rows(entries: Entries) -> Array:
    valid = np.ones(len(entries.lengths), bool)
    valid[list(entries.problems)] = False
    return np.repeat(valid, entries.lengths)


def _lower_is_better(entries: Entries, reading: Reading, fitting: bool) -> tuple[Array | None, ZeroEvidence]:
    """The entries' values, with NaN for unranked. Rows with an impossible rank are added to the problems."""
    values = entries.values
    if values is None or reading.numbers is None or not values.size:
        return values, ZeroEvidence()
    if reading.numbers == "scores":
        return -values.astype(float), ZeroEvidence()
    if np.fmin.reduce(values) <= 0:
        for row, entry in entries.first_in_rows(values < 0):
            entries.problems.setdefault(
                row,
                f"the rank {values[entry]:g} is negative; if it means 'not ranked', give missing=[{values[entry]:g}]",
            )
    zeros = ZeroEvidence()
    if fitting:
        sound = np.where(_in_valid_rows(entries), values, np.nan) if entries.problems else values
        zeros = ZeroEvidence.of(sound, entries.lengths, int(entries.lengths.max()))
    elif reading.zero is None:
        for row, _ in entries.first_in_rows(values == 0):
            entries.problems.setdefault(
                row, "it has a rank of 0, which the model's data never had; give zero='rank' or zero='unranked'"
            )
    return np.where(values == 0, np.nan, values) if reading.zero == "unranked" else values, zeros


def _permutations(entries: Entries, reading: Reading, fitting: bool) -> tuple[Array, ZeroEvidence] | None:
    """Item-major places, if every row gives the labels the ranks 0..n-1, or 1..n: the common case, with no sort."""
    if entries.codes is not None or entries.values is None or entries.problems or len(entries.labels) > MAX_TREE_ITEMS:
        return None
    values = entries.padded(entries.values, np.nan)
    if (places := permutation_places(values)) is None:
        return None
    if reading.numbers == "scores":
        return places.dtype.type(len(places) - 1) - places, ZeroEvidence()
    if values[0].min() > 0:
        return places, ZeroEvidence(absent_full=len(values))
    zero_is_a_rank = reading.zero == "rank" or reading.zero is None and fitting
    return (places, ZeroEvidence(once=len(values))) if zero_is_a_rank else None


def _label_weights(codes: Array, lengths: Array, weights: Array | None, n_labels: int) -> Array:
    each = None if weights is None else np.repeat(weights, lengths)
    return np.bincount(codes + 1, each, n_labels + 1)[1:].astype(float)


def _rows_with(marked: Array, lengths: Array) -> Array:
    """How many marked entries each row has."""
    return np.diff(offsets_of(marked)[offsets_of(lengths)]).astype(np.int32)


def _skipped_places(codes: Array, lengths: Array) -> int:
    """How many rows have a choice after a blank one."""
    after_blank = np.append(False, (codes[:-1] < 0) & (codes[1:] >= 0))
    after_blank[offsets_of(lengths)[:-1][lengths > 0]] = False
    return int(np.count_nonzero(_rows_with(after_blank, lengths)))


def _set_aside_long_rows(entries: Entries, codes: Array, values: Array | None, wanted: Array) -> None:
    if entries.lengths.max(initial=0) > MAX_LENGTH:
        ranked = np.append(wanted, False)[codes] & (True if values is None else ~np.isnan(values))
        lengths = _rows_with(ranked, entries.lengths)
        for row in np.flatnonzero(lengths > MAX_LENGTH).tolist():
            entries.problems.setdefault(row, f"it ranks {lengths[row]:,} items, and the limit is {MAX_LENGTH:,}")


def parse(batch: pa.RecordBatch, reading: Reading, wanted: pa.Array | None, fitting: bool) -> Parsed:
    """Parse a batch. Items whose keys are not `wanted` are left out; `fitting` gathers evidence on what 0 means."""
    entries = entries_of(batch, reading)
    attributes, unreadable = _attributes(batch, reading)
    entries.problems |= unreadable
    ids = person_ids(batch.column(reading.user)) if reading.user else None
    if ids is not None:
        nameless = np.flatnonzero(pc.equal(ids, "").to_numpy(zero_copy_only=False)).tolist()
        entries.problems |= dict.fromkeys(nameless, f"{reading.user!r} is blank")
    parsed = _parsed(entries, batch, reading, wanted, fitting)
    keys, block = parsed.packed.keys, parsed.packed.block.with_attributes(attributes)
    parsed.packed = Packed(keys, block if ids is None else block.marked(marks_of(ids, sample_hashes(block, keys, 0))))
    return parsed


def _parsed(
    entries: Entries, batch: pa.RecordBatch, reading: Reading, wanted: pa.Array | None, fitting: bool
) -> Parsed:
    rows, remarks = batch.num_rows, Remarks(not_ranked=entries.not_ranked)
    weights, weight_problems = _weights(batch, reading)
    entries.problems = weight_problems | entries.problems | _source_problems(batch, reading, entries)
    _check_items(entries, reading)
    labels, lengths, unknown = entries.labels, entries.lengths, reading.unranked == "unknown"
    keys = item_keys(labels, reading.match_case)
    is_wanted = np.ones(len(keys), bool) if wanted is None else positions_in(keys, wanted) >= 0

    own_items = is_wanted.all() and len(keys.unique()) == len(keys)
    if own_items and (permutations := _permutations(entries, reading, fitting)):
        places, zeros = permutations
        block: Block = Dense(places, None, unknown).weighted(weights)
        spellings = Spellings(labels, np.full(len(labels), block.total))
        return Parsed(Packed(keys, block), {}, spellings, np.zeros(rows, np.int32), replace(remarks, zeros=zeros))

    values, zeros = _lower_is_better(entries, reading, fitting)
    codes = np.tile(np.arange(len(labels), dtype=np.int32), rows) if entries.codes is None else entries.codes
    _set_aside_long_rows(entries, codes, values, is_wanted)
    if entries.problems:
        codes = np.where(_in_valid_rows(entries), codes, -1)

    # An item with a column of its own, or named with no value, is declared even if nobody ranks it.
    declared = np.full(len(labels), entries.codes is None)
    if values is not None and (blank := np.isnan(values)).any():
        declared |= _label_weights(np.where(blank, codes, -1), lengths, weights, len(labels)) > 0
        codes = np.where(blank, -1, codes)
    elif reading.layout == "orders" and codes.size and codes.min() < 0:
        remarks = replace(remarks, skipped=_skipped_places(codes, lengths))
    used = _label_weights(codes, lengths, weights, len(labels))
    mentioned = declared | (used > 0)

    kept = keys.filter(pa.array(mentioned if wanted is None else is_wanted)).unique()
    left_out = np.zeros(rows, np.int32)
    if not kept.equals(keys):
        moved = np.append(positions_in(keys, kept), np.int32(-1))[codes]
        left_out, codes = _rows_with((moved < 0) & (codes >= 0), lengths), moved
    block, repeated = block_of(lengths, codes, values, len(kept), unknown)
    remarks = replace(remarks, repeated=repeated, zeros=zeros)
    spellings = Spellings(labels.filter(pa.array(mentioned)), used[mentioned])
    return Parsed(Packed(kept, block.weighted(weights)), entries.problems, spellings, left_out, remarks)
