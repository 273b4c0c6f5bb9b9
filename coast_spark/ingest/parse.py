"""A batch of rows to a block over the items it mentions, with every untidy or invalid row accounted for."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.block import Block, Dense, Ragged, place_type, places_from, suits_ragged
from ..data.ids import ids_of, lost_digits
from ..data.items import item_keys, positions_in, texts, tidied, word_keys
from ..data.most_ranked import Spellings
from ..data.packed import Packed
from ..data.sample import sample_hashes
from ..data.values import flat, to_numbers
from ..formats.memory import SPARSE_FIELDS
from ..formats.table import PROBLEM, PROBLEM_KIND, ProblemKind
from ..runtime.arrays import Array, offsets_of, order_within
from ..runtime.errors import shown
from ..runtime.options import MAX_LENGTH, MAX_TREE_ITEMS
from .cells import Entries, Lists, present_texts
from .combine import combined, within_top
from .compounds import respelled
from .entries import ENTRIES, entries_of
from .long_tables import attribute_field, rows_of_entries
from .people import id_problems, ranking_keys_of
from .remarks import Notation, Remarks, ZeroEvidence
from .spec import InputSpec

_COMPARED_LENGTH = 20  # up to which comparing all the entries of a list is quicker than a sort


# From entries and their values to places in a ranking


def permutation_places(values: Array) -> Array | None:
    """Item-major places, if every row is 0..n-1 or every row is 1..n."""
    rows, n = values.shape
    if not values.size or (low := values.min()) not in (0, 1) or values.max() != low + n - 1:
        return None
    small = values.astype(place_type(n + 1))
    if values.dtype.kind == "f" and (small != values).any():
        return None
    places = np.ascontiguousarray(small.T)
    places -= places.dtype.type(low)
    if n <= 64:
        seen = np.zeros(rows, np.uint64)
        for item in places:
            seen |= np.uint64(1) << item
        return places if (seen == np.uint64(2**n - 1)).all() else None
    filled = np.zeros((n, rows), bool)
    filled[places, np.arange(rows)] = True
    return places if filled.all() else None


def _scattered(codes: Array, values: Array | None, n_items: int) -> Array | None:
    """Item-major places from rows of one length with no blank; None if some row names an item twice."""
    rows, width = codes.shape
    kind = place_type(width)
    places = np.full((rows, n_items), np.iinfo(kind).max, kind)
    within = np.arange(width) if values is None else places_from(values.reshape(codes.shape))
    places[np.arange(rows)[:, None], codes] = within
    return np.ascontiguousarray(places.T) if np.count_nonzero(places != np.iinfo(kind).max) == codes.size else None


def _sorted_lists(lengths: Array, codes: Array, values: Array | None, n_items: int, unknown: bool) -> Ragged:
    starts = np.repeat(offsets_of(lengths)[:-1], lengths)
    tier_starts = np.arange(len(codes))
    if values is not None:
        order = order_within(lengths, values)
        codes, values = codes[order], values[order]
        tier_starts[1:][values[1:] == values[:-1]] = 0
        tier_starts = np.maximum(np.maximum.accumulate(tier_starts), starts)
    places = (tier_starts - starts).astype(place_type(int(lengths.max(initial=0))))
    return Ragged(n_items, lengths.astype(np.int32), codes.astype(np.int32, copy=False), places, None, unknown)


def _repeats(lists: Ragged) -> Array:
    """The entries whose item came earlier in their ranking."""
    kind: type = np.int32 if len(lists) * lists.n_items < 2**31 else np.int64
    cells = lists.rows.astype(kind) * kind(lists.n_items) + lists.items
    repeats = np.zeros(len(cells), bool)
    if (longest := int(lists.lengths.max(initial=0))) <= _COMPARED_LENGTH:
        for gap in range(1, longest):
            repeats[gap:] |= cells[gap:] == cells[:-gap]
        return repeats
    ascending = np.sort(cells)
    if (again := ascending[1:] == ascending[:-1]).any():
        repeats[np.argsort(cells, kind="stable")[1:][again]] = True
    return repeats


def block_of(lengths: Array, codes: Array, values: Array | None, n_items: int, unknown: bool) -> tuple[Block, int]:
    """The rankings, and how many of them named an item twice; its best place stands, and later places close up.

    `codes` are the rows' items end to end, -1 for none. Lower `values` come first, or without them earlier entries.
    """
    if not (present := codes >= 0).all():
        lengths = np.diff(offsets_of(present)[offsets_of(lengths)])
        codes, values = codes[present], None if values is None else values[present]
    if len(codes) and lengths.min() == lengths.max() and not suits_ragged(lengths, n_items):
        places = _scattered(codes.reshape(len(lengths), -1), values, n_items)
        if places is not None:
            return Dense(places, None, unknown), 0
    lists = _sorted_lists(lengths, codes, values, n_items, unknown)
    repeats = _repeats(lists)
    return lists.keeping(~repeats).in_best_form(), len(np.unique(lists.rows[repeats]))


# Parsing a batch


@dataclass
class Parsed:
    packed: Packed  # every row of the batch; an invalid one ranks nothing
    problems: dict[int, str]
    spellings: Spellings  # of the wanted items
    left_out: Array  # for each row, how many of its items are not among those wanted
    remarks: Remarks
    nobodys: Array | None = None  # for each row, whether combining left nothing on its list
    others: Spellings = field(default_factory=Spellings)  # of the items that are not wanted


def _source_problems(batch: pa.RecordBatch, spec: InputSpec, entries: Entries) -> dict[int, str]:
    """What the file's reader found wrong, and in a long table any row's own fault."""
    if not spec.is_long:
        column = batch.column(PROBLEM) if PROBLEM in batch.schema.names else pa.nulls(0)
        present = present_texts(column)
        are_choices = spec.lists_items and spec.container == "columns"
        if present and are_choices and entries.codes is not None and PROBLEM_KIND in batch.schema.names:
            is_short = batch.column(PROBLEM_KIND).fill_null(0).to_numpy() == ProblemKind.SHORT_ROW
            chose = np.count_nonzero(entries.padded(entries.codes, -1) >= 0, axis=1)
            return {row: cause for row, cause in present.items() if not (is_short[row] and chose[row])}
        return present
    rows = Lists.of(batch.column(ENTRIES))
    present = present_texts(rows.inner.field(PROBLEM)) if rows.inner.type.get_field_index(PROBLEM) >= 0 else {}
    problems = dict(zip(rows.row_of(list(present)), present.values()))
    for name in reversed(spec.key_columns):
        problems = id_problems(batch.column(name), name, spec) | problems
    return problems


def _weights(batch: pa.RecordBatch, spec: InputSpec) -> tuple[Array | None, dict[int, str]]:
    if not spec.weight:
        return None, {}
    if not spec.is_long:
        weights, causes = to_numbers(flat(batch.column(spec.weight)), spec.decimal)
    else:
        rows = Lists.of(batch.column(ENTRIES))
        each, unread = to_numbers(rows.inner.field("weight"), spec.decimal)
        starts = np.cumsum(rows.lengths) - rows.lengths
        weights, highest = np.fmin.reduceat(each, starts), np.fmax.reduceat(each, starts)
        differing = np.flatnonzero(weights < highest).tolist()
        causes = {row: f"one user has both {weights[row]:g} and {highest[row]:g}" for row in differing}
        causes |= dict(zip(rows.row_of(list(unread)), unread.values()))
    weights = weights.astype(float)
    for row in np.flatnonzero(~(weights >= 0)).tolist():
        causes.setdefault(row, "it is missing" if np.isnan(weights[row]) else f"{weights[row]:g} is negative")
    weights[list(causes)] = 0
    return weights, {row: f"in the weight {spec.weight!r}, {cause}" for row, cause in causes.items()}


def attribute_cells(batch: pa.RecordBatch, spec: InputSpec) -> list[pa.Array]:
    """The column of each attribute. In a long table it has a cell for each of a user's rows."""
    if not spec.is_long:
        return [batch.column(name) for name in spec.attribute_names]
    entries = Lists.of(batch.column(ENTRIES)).inner
    return [entries.field(attribute_field(index)) for index in range(len(spec.attributes))]


def _commonest(values: Array, entries: Lists) -> Array:
    """The value that most of each ranking's rows have; of several such, the lowest."""
    import pandas as pd

    rankings = np.repeat(np.arange(len(entries.lengths)), entries.lengths)
    rows = pd.Series(rows_of_entries(entries.inner)).groupby([rankings, values]).sum()  # sorted, and without NaN
    commonest = rows.sort_values(ascending=False, kind="stable").index.to_frame(index=False).drop_duplicates(0)
    chosen = np.full(len(entries.lengths), np.nan)
    chosen[commonest[0].to_numpy()] = commonest[1].to_numpy()
    return chosen


def _attributes(batch: pa.RecordBatch, spec: InputSpec) -> tuple[Array | None, dict[int, str], Counter[str]]:
    """The attributes' values, the problems, and for a log how many people have several values of each."""
    columns, problems, changed = [], dict[int, str](), Counter[str]()
    for attribute, cells in zip(spec.attributes, attribute_cells(batch, spec) if spec.attributes else ()):
        values, causes = attribute.read(cells)
        if spec.is_long:  # it may be given on any of the user's rows
            rows, each = Lists.of(batch.column(ENTRIES)), values
            starts = offsets_of(rows.lengths)[:-1]
            values, highest = np.fmin.reduceat(each, starts), np.fmax.reduceat(each, starts)
            differing = np.flatnonzero(values < highest).tolist()
            causes = dict(zip(rows.row_of(list(causes)), causes.values()))
            if spec.layout.is_long_table:
                causes |= dict.fromkeys(differing, f"{attribute.name!r} differs among the rows of one user")
            elif differing:  # over the time of a log, people move and grow older
                values, changed[attribute.name] = _commonest(each, rows), len(differing)
        columns.append(values)
        problems |= causes
    return np.stack(columns) if columns else None, problems, changed


def _check_items(entries: Entries, spec: InputSpec) -> None:
    holds_positions = (spec.lists_items and spec.container != "marks") or spec.record_fields == SPARSE_FIELDS
    if holds_positions and spec.names:
        numbers = positions_in(word_keys(entries.labels), texts(range(len(spec.names))))
        named = tidied(texts(spec.names)).take(pa.array(numbers, mask=numbers < 0))
        entries.labels = pc.coalesce(named, entries.labels)
    if entries.codes is None:
        return
    if spec.declared:
        bad = positions_in(item_keys(entries.labels, spec.match_case), spec.declared_keys) < 0
        cause = "is not one of the items"
    else:
        bad = pc.equal(entries.labels, "-1").to_numpy(zero_copy_only=False) & spec.lists_items
        cause = "looks like padding; leave it out, or list it in items"
    causes = {code: f"{shown(entries.labels[code].as_py())} {cause}" for code in np.flatnonzero(bad).tolist()}
    causes |= {code: f"the item {why}" for code, why in lost_digits(entries.labels).items()}
    if causes:
        for row, entry in entries.first_in_rows(np.isin(entries.codes, list(causes))):
            entries.problems.setdefault(row, causes[entries.codes[entry]])


def _in_valid_rows(entries: Entries) -> Array:
    valid = np.ones(len(entries.lengths), bool)
    valid[list(entries.problems)] = False
    return np.repeat(valid, entries.lengths)


def _lower_is_better(entries: Entries, spec: InputSpec, fitting: bool) -> tuple[Array | None, ZeroEvidence]:
    """The entries' values, with NaN for unranked. Rows with an impossible rank are added to the problems."""
    values = entries.values
    if values is None or spec.numbers is None or not values.size:
        return values, ZeroEvidence()
    if spec.numbers == "scores":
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
    elif spec.zero is None:
        for row, _ in entries.first_in_rows(values == 0):
            entries.problems.setdefault(
                row, "it has a rank of 0, which the model's data never had; give zero='rank' or zero='unranked'"
            )
    return np.where(values == 0, np.nan, values) if spec.zero == "unranked" else values, zeros


def _permutations(entries: Entries, spec: InputSpec, fitting: bool) -> tuple[Array, ZeroEvidence] | None:
    """Item-major places, if every row gives the labels the ranks 0..n-1, or 1..n: the common case, with no sort."""
    if entries.codes is not None or entries.values is None or entries.problems or len(entries.labels) > MAX_TREE_ITEMS:
        return None
    values = entries.padded(entries.values, np.nan)
    if (places := permutation_places(values)) is None:
        return None
    if spec.numbers == "scores":
        return places.dtype.type(len(places) - 1) - places, ZeroEvidence()
    if values[0].min() > 0:
        return places, ZeroEvidence(absent_full=len(values))
    zero_is_a_rank = spec.zero == "rank" or (spec.zero is None and fitting)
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
            cause = f"it ranks {lengths[row]:,} items, and the limit is {MAX_LENGTH:,}; keep_top would cut it"
            entries.problems.setdefault(row, cause)


def parse(batch: pa.RecordBatch, spec: InputSpec, wanted: pa.Array | None, fitting: bool) -> Parsed:
    """Parse a batch. Items whose keys are not `wanted` are left out; `fitting` gathers evidence on what 0 means."""
    entries = entries_of(batch, spec)
    if wanted is not None and not fitting:
        entries = respelled(entries, spec, wanted)
    attributes, unreadable, changed = _attributes(batch, spec)
    entries.problems |= unreadable
    ids = None
    if spec.user:
        ids = ids_of(batch.column(spec.user))
        entries.problems |= id_problems(batch.column(spec.user), spec.user, spec)
    parsed = _parsed(entries, batch, spec, wanted, fitting)
    parsed.remarks = replace(parsed.remarks, changed=changed)
    keys, block = parsed.packed.keys, parsed.packed.block.with_attributes(attributes)
    parsed.packed = Packed(
        keys, block if ids is None else block.with_ranking_keys(ranking_keys_of(ids, sample_hashes(block, keys, 0)))
    )
    return parsed


def _parsed(entries: Entries, batch: pa.RecordBatch, spec: InputSpec, wanted: pa.Array | None, fitting: bool) -> Parsed:
    rows, remarks = (
        batch.num_rows,
        Remarks(not_ranked=entries.not_ranked, notation=Notation.of(batch, entries, spec, wanted, fitting)),
    )
    weights, weight_problems = _weights(batch, spec)
    entries.problems = weight_problems | entries.problems | _source_problems(batch, spec, entries)
    _check_items(entries, spec)
    source = Lists.of(batch.column(ENTRIES)).inner if spec.is_long else None
    unknown_to_map = np.zeros(rows, np.int32)
    for item_map in filter(None, [spec.titles, spec.item_map]):
        mapped = item_map.applied_to(entries, None if source is None else rows_of_entries(source), spec.match_case)
        entries, remarks = mapped.entries, replace(remarks, unmapped=mapped.left_out)
        source = source if source is None or len(source) == len(mapped.sources) else source.take(mapped.sources)
        unknown_to_map = unknown_to_map if fitting else mapped.unknown.astype(np.int32)
    nobodys = None
    if spec.is_combined:
        entries, nobodys, repeated, returns = combined(entries, source, spec)
        remarks = replace(remarks, repeated=repeated, returns=returns)
    labels, lengths, unknown = entries.labels, entries.lengths, spec.unranked == "unknown"
    keys = item_keys(labels, spec.match_case)
    is_wanted = np.ones(len(keys), bool) if wanted is None else positions_in(keys, wanted) >= 0

    permutations = _permutations(entries, spec, fitting) if is_wanted.all() and not spec.rules.keep_top else None
    if permutations and len(keys.unique()) == len(keys):
        places, zeros = permutations
        block: Block = Dense(places, None, unknown).weighted(weights)
        spellings = Spellings(labels, np.full(len(labels), block.total))
        return Parsed(Packed(keys, block), {}, spellings, np.zeros(rows, np.int32), replace(remarks, zeros=zeros))

    values, zeros = _lower_is_better(entries, spec, fitting)
    codes = np.tile(np.arange(len(labels), dtype=np.int32), rows) if entries.codes is None else entries.codes
    if spec.rules.keep_top:  # before unknown items are left out, so that new rows are cut as a fit's were
        codes = within_top(lengths, codes, values, keys, spec.rules.keep_top)
    _set_aside_long_rows(entries, codes, values, is_wanted)
    if entries.problems:
        codes = np.where(_in_valid_rows(entries), codes, -1)

    # An item with a column of its own, or named with no value, is declared even if nobody ranks it.
    declared = np.full(len(labels), entries.codes is None)
    if values is not None and (blank := np.isnan(values)).any():
        declared |= _label_weights(np.where(blank, codes, -1), lengths, weights, len(labels)) > 0
        codes = np.where(blank, -1, codes)
    elif spec.layout.is_ordered and not spec.item_map and codes.size and codes.min() < 0:
        remarks = replace(remarks, skipped=_skipped_places(codes, lengths))
    used = _label_weights(codes, lengths, weights, len(labels))
    mentioned = declared | (used > 0)

    is_kept = mentioned if wanted is None else is_wanted
    encoded = keys.filter(pa.array(is_kept)).dictionary_encode()
    kept, left_out = encoded.dictionary, np.zeros(rows, np.int32)
    if len(kept) < len(keys):
        positions = np.full(len(keys) + 1, -1, np.int32)
        positions[:-1][is_kept] = encoded.indices.to_numpy()
        moved = positions[codes]
        left_out, codes = _rows_with((moved < 0) & (codes >= 0), lengths), moved
    block, repeated = block_of(lengths, codes, values, len(kept), unknown)
    is_rolled_up = spec.item_map and spec.item_map.roll_up  # then repeats are to be expected
    remarks = replace(remarks, repeated=0 if is_rolled_up else remarks.repeated + repeated, zeros=zeros)
    spellings, others = (Spellings(labels, used).where(mentioned & which) for which in (is_wanted, ~is_wanted))
    packed = Packed(kept, block.weighted(weights))
    return Parsed(packed, entries.problems, spellings, left_out + unknown_to_map, remarks, nobodys, others)
