"""A batch of rows to a block over the items it mentions, with every untidy or invalid row accounted for."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ..read.grid import SHORT
from ..read.table import FILE, LINE, PROBLEM
from ..runtime.arrays import Array
from ..runtime.errors import shown
from .block import Block, place_type, places_from
from .entries import ENTRIES, Entries, Ragged, entries_of
from .items import item_key, tidy
from .long import USER
from .numbers import flat, to_numbers
from .reading import Reading
from .zero import zero_evidence


class TooManyItems(Exception):
    """Raised before a block is allocated."""

    def __init__(self, spellings: dict[tuple[str, str], float]) -> None:
        self.spellings = spellings


@dataclass
class Parsed:
    keys: list[str]  # the item of each row of the block
    block: Block  # every row of the batch; an invalid one ranks nothing
    problems: dict[int, str]
    spellings: dict[tuple[str, str], float]  # (key, spelling) -> weight of the entries that use it
    left_out: Array  # for each row, how many of its items are not among those wanted
    notes: Counter[str] = field(default_factory=Counter)


def source_rows(batch: pa.RecordBatch) -> Array:
    """How many rows of the input each ranking stands for."""
    grouped = ENTRIES in batch.schema.names
    return Ragged.of(batch.column(ENTRIES)).lengths if grouped else np.ones(batch.num_rows, np.int64)


def place_of(batch: pa.RecordBatch, row: int, partition: str, start: int) -> str:
    """Where a row is, as exactly as its source knows."""
    record, user = {name: batch.column(name)[row].as_py() for name in (FILE, LINE) if name in batch.schema.names}, ""
    if ENTRIES in batch.schema.names:
        user = f"user {shown(batch.column(USER)[row].as_py())}"
        entries = batch.column(ENTRIES)[row].as_py()
        faulty = [entry for entry in entries if entry.get(PROBLEM) or _unreadable(entry["value"])]
        record = min(faulty or entries, key=lambda entry: entry.get(LINE) or 0)
    file, line = record.get(FILE), record.get(LINE)
    unit = "line" if file and not re.search(r"\.(parquet|xls.)$", file) else "row"
    parts = [file, line and f"{unit} {line}", user]
    return ", ".join(filter(None, parts)) or f"{partition}row {start + row + 1}"


def _unreadable(value: object) -> bool:
    return isinstance(value, str) and bool(to_numbers(pa.array([value]), None)[1])


def _source_problems(batch: pa.RecordBatch, reading: Reading, entries: Entries) -> dict[int, str]:
    """What the file's reader found wrong."""
    if reading.layout != "long":
        column = batch.column(PROBLEM) if PROBLEM in batch.schema.names else pa.nulls(0)
        found = _present(column)
        if reading.layout == "orders" and reading.container == "columns" and entries.codes is not None:
            chose = np.count_nonzero(entries.codes >= 0, axis=1)
            return {row: cause for row, cause in found.items() if not (cause.startswith(SHORT) and chose[row])}
        return found
    rows = Ragged.of(batch.column(ENTRIES))
    found = _present(rows.inner.field(PROBLEM)) if rows.inner.type.get_field_index(PROBLEM) >= 0 else {}
    problems = dict(zip(rows.row_of(list(found)), found.values()))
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
        rows = Ragged.of(batch.column(ENTRIES))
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


def _first_of_rows(mask: Array) -> zip[tuple[int, int]]:
    rows = np.flatnonzero(mask.any(axis=1))
    return zip(rows.tolist(), mask[rows].argmax(axis=1).tolist() if len(rows) else [])


def _check_items(entries: Entries, reading: Reading) -> None:
    if reading.layout == "orders" and reading.names:  # the orders hold positions in a list of names
        known = {str(at): name for at, name in enumerate(reading.names)}
        entries.labels = [known.get(item_key(label, True), label) for label in entries.labels]
    declared = reading.declared and {item_key(name, reading.match_case) for name in reading.declared}
    if entries.codes is None:
        return
    if declared:
        bad = [at for at, label in enumerate(entries.labels) if item_key(label, reading.match_case) not in declared]
        cause = "is not one of the items"
    else:
        bad = [at for at, label in enumerate(entries.labels) if label == "-1" and reading.layout == "orders"]
        cause = "looks like padding; leave it out, or list it in items"
    if bad:
        for row, at in _first_of_rows(np.isin(entries.codes, bad)):
            entries.problems.setdefault(row, f"{shown(entries.labels[entries.codes[row, at]])} {cause}")


def _lower_is_better(entries: Entries, reading: Reading, notes: Counter[str], zero_allowed: bool) -> Array | None:
    values = entries.values
    if values is None or reading.numbers is None or not values.size:
        return values
    if reading.numbers == "scores":
        return -values.astype(float)
    if np.fmin.reduce(values, axis=None) <= 0:
        for row, at in _first_of_rows(values < 0):
            entries.problems.setdefault(row, f"the rank {values[row, at]:g} is negative")
    if reading.zero is None and not zero_allowed:
        for row, _ in _first_of_rows(values == 0):
            entries.problems.setdefault(
                row, "it has a rank of 0, which the model's data never had; give zero='rank' or zero='unranked'"
            )
    if zero_allowed:
        notes += zero_evidence(np.delete(values, list(entries.problems), axis=0) if entries.problems else values)
    return np.where(values == 0, np.nan, values) if reading.zero == "unranked" else values


def permutation_places(values: Array) -> Array | None:
    """Item-major places, if every row is 0..n-1 or every row is 1..n: the common case, with no sort."""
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


def _scattered(codes: Array, places: Array, n_items: int, gaps: bool) -> Array:
    """Item-major places from row-major entries; code -1 lands in a spare row."""
    rows, width = codes.shape
    kind = place_type(min(width, n_items))
    block = np.full((rows, n_items + gaps), np.iinfo(kind).max, kind)
    block[np.arange(rows)[:, None], codes] = places
    return np.ascontiguousarray(block[:, :n_items].T)


def _places(codes: Array, values: Array | None, n_items: int, notes: Counter[str]) -> Array:
    present = codes >= 0
    gaps, count = not present.all(), np.count_nonzero(present)
    if values is None:
        places = np.cumsum(present, axis=1) - 1 if gaps else np.arange(codes.shape[1])
    else:
        places = places_from(np.where(present, values, np.nan))
    block = _scattered(codes, places, n_items, gaps)
    if np.count_nonzero(block != np.iinfo(block.dtype).max) == count:
        return block
    # Some row names an item twice. Its best place stands, and the places after the repeat close up.
    places = np.where(present, places, np.nan)
    order = np.lexsort((places, codes), axis=1)
    codes, places = np.take_along_axis(codes, order, axis=1), np.take_along_axis(places, order, axis=1)
    again = np.zeros(codes.shape, bool)
    again[:, 1:] = (codes[:, 1:] == codes[:, :-1]) & (codes[:, 1:] >= 0)
    notes["repeated"] += int(again.any(axis=1).sum())
    return _scattered(np.where(again, -1, codes), places_from(np.where(again, np.nan, places)), n_items, True)


def _label_weights(codes: Array, weights: Array | None, n_labels: int) -> Array:
    each = None if weights is None else np.repeat(weights, codes.shape[1])
    return np.bincount(codes.ravel() + 1, each, n_labels + 1)[1:]


def parse(
    batch: pa.RecordBatch, reading: Reading, wanted: Container[str] | None, most_items: int, fitting: bool
) -> Parsed:
    """Parse a batch. Items outside `wanted` are left out; `fitting` gathers evidence on what 0 means."""
    entries, notes, rows = entries_of(batch, reading), Counter[str](), batch.num_rows
    weights, weight_problems = _weights(batch, reading)
    entries.problems = weight_problems | entries.problems | _source_problems(batch, reading, entries)
    _check_items(entries, reading)
    problems, codes = entries.problems, entries.codes
    labels = [tidy(label) for label in entries.labels]
    keys = [item_key(label, reading.match_case) for label in labels]
    all_wanted = wanted is None or all(key in wanted for key in keys)

    if codes is None and not problems and all_wanted and len(set(keys)) == len(keys) <= most_items:
        assert entries.values is not None
        places = permutation_places(entries.values)
        from_zero = places is not None and entries.values[0].min() == 0
        zero_is_rank = reading.numbers == "scores" or reading.zero == "rank" or reading.zero is None and fitting
        if places is not None and (not from_zero or zero_is_rank):
            if reading.numbers == "scores":
                places = places.dtype.type(len(keys) - 1) - places
            else:
                notes["zero_once" if from_zero else "zero_absent_full"] += rows
            block = Block(places, None, reading.unranked == "unknown").weighted(weights)
            return Parsed(
                keys, block, {}, dict.fromkeys(zip(keys, labels), block.total), np.zeros(rows, np.int32), notes
            )

    values = _lower_is_better(entries, reading, notes, fitting)
    declared = np.full(len(labels), codes is None)
    if codes is None:
        codes = np.broadcast_to(np.arange(len(labels), dtype=np.int32), (rows, len(labels)))
    if problems:
        codes = codes.copy()
        codes[list(problems)] = -1
    if values is not None and np.isnan(values).any():
        declared |= _label_weights(np.where(np.isnan(values), codes, -1), weights, len(labels)) > 0
        codes = np.where(np.isnan(values), -1, codes)
    elif reading.layout == "orders" and codes.size and codes.min() < 0:
        notes["skipped"] += int(((codes[:, :-1] < 0) & (codes[:, 1:] >= 0)).any(axis=1).sum())

    used = _label_weights(codes, weights, len(labels))
    spellings: dict[tuple[str, str], float] = {}
    for at in np.flatnonzero(declared | (used > 0)).tolist():
        spellings[keys[at], labels[at]] = spellings.get((keys[at], labels[at]), 0.0) + float(used[at])
    kept = list(dict.fromkeys(key for key, _ in spellings) if wanted is None else {k: 0 for k in keys if k in wanted})
    if len(kept) > most_items:
        raise TooManyItems(spellings)
    left_out = np.zeros(rows, np.int32)
    if kept != keys:
        index = {key: at for at, key in enumerate(kept)}
        moved = np.array([*(index.get(key, -1) for key in keys), -1], np.int32)[codes]
        left_out, codes = ((moved < 0) & (codes >= 0)).sum(axis=1, dtype=np.int32), moved
    block = Block(_places(codes, values, len(kept), notes), None, reading.unranked == "unknown").weighted(weights)
    return Parsed(kept, block, problems, spellings, left_out, notes)
