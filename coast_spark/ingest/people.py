"""Grouping by person. A person's rows are made adjacent, and stay together in every batch and block.

That is needed for a long table, where they make one ranking, and with `user`, where they are several. Spark does it
with one shuffle and a sort, so the input is evaluated once and the JVM never holds a person's rows as one value.

With `user`, each ranking gets a 64-bit *key*: a hash of its person, and in the low bits its number among that
person's rankings, in order of their content. So keys depend on neither the engine nor the order of the rows.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..data.block import PERSON_SHIFT
from ..data.ids import cell_texts, id_of, ids_of, lost_digits, spark_ids
from ..data.missing import NO_ID
from ..data.sample import mixed
from ..data.values import NUMBER, flat, is_number, is_text
from ..formats.arrow_spark import spark_column, uncollated
from ..formats.table import ArrowTable, SparkTable, Table
from ..runtime.arrays import Array, runs, slices_costing
from ..runtime.errors import CoastError
from .cells import Lists, is_list
from .spec import InputSpec

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

PERSON_HASH = "_coast_person_hash"
"""The column that `dealt_by_person` partitions by."""
_GOLDEN_RATIO = 0x9E3779B97F4A7C15  # SplitMix64's step
_ENTRIES = 2**21
_BYTES_AN_ENTRY = 6  # of a ranking written as text
_ENTRIES_A_LONG_ROW = 2  # it repeats its user, and is given its user's scores
_BYTES = 2**26  # of small batches that are held back to be joined, other columns included


def _words_for_no_id(spec: InputSpec) -> list[str]:
    return sorted(NO_ID - {"NA"} if spec.ids_are_codes else NO_ID)


def _ids_named_missing(spec: InputSpec) -> list[str]:
    """The ids that `missing` names, in lower case.

    Outside a log only words count, since 0 may stand for no rating and still be someone's id.
    """
    ids = (id_of(text).lower() for text in spec.missing)
    return [text for text in ids if spec.layout.is_log or not re.match(NUMBER, text)]


def _are_no_ids(ids: pa.Array, spec: InputSpec) -> Array:
    are_none = pc.is_in(ids, pa.array(_words_for_no_id(spec)))
    if named := _ids_named_missing(spec):
        are_none = pc.or_(are_none, pc.is_in(pc.utf8_lower(ids), pa.array(named)))
    return are_none.to_numpy(zero_copy_only=False)


def _changes(column: pa.Array) -> Array:
    """Whether each cell may differ from the one before. Tidying ids is slow, so only these are looked at closely."""
    if not (is_text(column.type) or is_number(column.type)) or pa.types.is_null(column.type) or not len(column):
        return np.ones(len(column), bool)
    return np.append(True, pc.not_equal(column[1:], column[:-1]).fill_null(True).to_numpy(zero_copy_only=False))


def is_nobody(column: pa.Array, spec: InputSpec) -> Array:
    """Whether each cell is no id."""
    if pa.types.is_integer(column.type) and not spec.missing:
        return column.is_null().to_numpy(zero_copy_only=False)
    changes = _changes(column)
    return _are_no_ids(ids_of(column.filter(pa.array(changes))), spec)[np.cumsum(changes) - 1]


def id_problems(column: pa.Array, name: str, spec: InputSpec) -> dict[int, str]:
    """The rows whose id is missing or rounded, each with the cause. They must not pass for one person."""
    if pa.types.is_integer(column.type) and not is_nobody(column, spec).any():
        return {}
    ids = ids_of(column)
    problems = {row: f"in {name!r}, {cause}" for row, cause in lost_digits(ids).items()}
    nobodys = np.flatnonzero(_are_no_ids(ids, spec))
    for row, word in zip(nobodys.tolist(), ids.take(nobodys).to_pylist()):
        problems[row] = f"{name!r} is {word!r}, which stands for no id" if word else f"{name!r} is blank"
    return problems


def _spark_is_nobody(table: Table, name: str, spec: InputSpec) -> Any:
    from pyspark.sql.functions import lower

    ids = spark_ids(spark_column(name), table.column_type(name))
    return ids.isin(_words_for_no_id(spec)) | lower(ids).isin(["", *_ids_named_missing(spec)])


def with_ids_only(table: Table, spec: InputSpec) -> Table:
    """The table without the rows that are nobody's."""
    data = table.data
    for name in spec.id_columns:
        if isinstance(table, SparkTable):
            data = data.where(~_spark_is_nobody(table, name, spec))
        else:
            data = data.filter(pa.array(~is_nobody(flat(data[name]), spec)))
    return table.with_data(data)


def are_codes(column: pa.Array) -> bool:
    """Whether ids are like 'EU' and 'APAC', among which 'NA' is a place and not a gap."""
    others = set(ids_of(column).unique().to_pylist()) - NO_ID
    return bool(others) and all(len(text) <= 5 and text.isalpha() and text.isupper() for text in others)


def spark_keys(table: Table, names: Sequence[str]) -> list[Any]:
    """Columns to partition and sort by, which are equal where `ids_of` are."""

    def key(name: str) -> Any:
        column, kind = spark_column(name), table.column_type(name)
        if "map<" in str(kind):
            raise CoastError(
                f"The column {name!r} holds a map, which cannot say whose a row is. Give one of its values."
            )
        return spark_ids(column, kind) if is_text(kind) else column

    return list(map(key, names))


def _codes(column: pa.Array, is_id: bool) -> Array:
    """A number for each distinct value, in order of first appearance."""
    column = flat(column)
    if not pa.types.is_integer(column.type):
        column = ids_of(column) if is_id else cell_texts(column)
    return column.dictionary_encode(null_encoding="encode").indices.to_numpy()


def starts_of_runs(batch: pa.RecordBatch, ids: Sequence[str], by: Sequence[str] = ()) -> Array:
    """The first row, and each row that differs from the one before in an id or a `by` column."""
    columns = {name: batch.column(name) for name in (*ids, *by)}
    rows = np.flatnonzero(np.any(list(map(_changes, columns.values())), axis=0))
    codes = [_codes(column.take(rows), name in ids) for name, column in columns.items()]
    return rows[np.any([np.diff(each, prepend=-1) != 0 for each in codes], axis=0)]


def grouped_by_person(
    table: Table, spec: InputSpec, by: Sequence[str] = (), partitions: int | None = None, spread_guests: bool = False
) -> tuple[Table, Array | None]:
    """The table with each person's rows together, for each value of `by`; and in process, where each came from.

    `spread_guests` is for a log that Spark has not summed, where one task would otherwise get all the guests' rows.
    """
    if not (ids := spec.id_columns):
        return table, None
    if not isinstance(table, ArrowTable):
        return _shuffled_by_person(table, spec, by, partitions, spread_guests), None
    order = np.lexsort([_codes(table.data[name], name in ids) for name in reversed([*by, *ids])])
    return table.with_data(table.numbered().take(order)), order


def _repartitioned(frame: DataFrame, keys: list[Any], partitions: int | None) -> DataFrame:
    return frame.repartition(partitions, *keys) if partitions else frame.repartition(*keys)


def dealt_by_person(table: Table, spec: InputSpec, partitions: int | None) -> DataFrame:
    """The rows with each person's in one partition. If `PERSON_HASH` is kept, `grouped_by_person` only sorts them."""
    from pyspark.sql.functions import xxhash64

    hashed = table.data.withColumn(PERSON_HASH, xxhash64(*spark_keys(table, spec.person_columns)))
    return _repartitioned(hashed, [PERSON_HASH], partitions)


def _shuffled_by_person(
    table: Table, spec: InputSpec, by: Sequence[str], partitions: int | None, spread_guests: bool
) -> Table:
    if table.is_streaming:
        way_out = "Score each batch in foreachBatch" if spec.is_long else "Give user='' to score each row alone"
        raise CoastError(f"A stream cannot bring a person's rows together. {way_out}.")
    from pyspark.sql.functions import when, xxhash64

    segments, ids = [uncollated(table.data, name) for name in by], spark_keys(table, spec.id_columns)
    person = [*segments, *ids[: len(spec.person_columns)]]
    if PERSON_HASH in table.all_columns:  # Spark leaves out a shuffle into the partitions that the rows are in
        person = [spark_column(PERSON_HASH)]
    # Spark sorts by the first 8 bytes of the first key, which text often shares, and evaluates keys again on each tie.
    # So a hash goes first, and the keys are columns. One key that is a whole number gets Spark's radix sort.
    is_one_number = len([*segments, *ids]) == 1 and pa.types.is_integer(table.column_type(spec.id_columns[0]))
    in_order = ids if is_one_number else [xxhash64(*person), *segments, *ids]
    keys = {f"_coast_key_{number}": key for number, key in enumerate(in_order)}
    if spread_guests:  # by their content, so that a retried task deals them as before
        content = xxhash64(*map(spark_column, filter(None, [*spec.columns, spec.rules.time])))
        person.append(when(_spark_is_nobody(table, spec.columns[0], spec), content))
    shuffled = _repartitioned(table.data, person, partitions).withColumns(keys)
    return table.with_data(shuffled.sortWithinPartitions(*keys).drop(*keys, PERSON_HASH))


def whole_people(batches: Iterable[pa.RecordBatch], spec: InputSpec) -> Iterator[pa.RecordBatch]:
    """The same rows, with each batch's last person held back until all their rows are there."""
    if not spec.id_columns:
        yield from batches
        return
    names, held, last = spec.person_columns, list[pa.RecordBatch](), None
    for batch in filter(len, batches):
        cut, cells = int(starts_of_runs(batch, names)[-1]), [batch.column(name)[-1:] for name in names]
        its_last = [ids_of(cell)[0].as_py() for cell in cells]
        if cut or its_last != last or any(is_nobody(cell, spec)[0] for cell in cells):  # rows of nobody need not wait
            yield from as_one([*held, batch[:cut]] if cut else held)
            held = []
        held.append(batch[cut:])
        last = its_last
    yield from as_one(held)


def as_one(batches: list[pa.RecordBatch]) -> list[pa.RecordBatch]:
    """One batch with all their rows, or none if there are no batches."""
    return batches if len(batches) < 2 else pa.Table.from_batches(batches).combine_chunks().to_batches()


def id_hashes(columns: Sequence[pa.Array]) -> Array:
    """64 bits for each row, from the text of its ids. Nightly states store them, so they must never change."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for ids in map(ids_of, columns):
        offsets = np.frombuffer(ids.buffers()[1], np.int32, len(ids) + 1, 4 * ids.offset)
        letters, lengths = np.frombuffer(ids.buffers()[2] or b"", np.uint8)[offsets[0] : offsets[-1]], np.diff(offsets)
        # The sum of each byte times a random number for its position.
        factors = mixed(np.arange(1, lengths.max(initial=0) + 1, dtype=np.uint64) * np.uint64(_GOLDEN_RATIO))
        sums = np.zeros(len(letters) + 1, np.uint64)
        np.cumsum(factors[runs(np.zeros_like(lengths), lengths)] * letters, out=sums[1:])
        hashes = mixed(mixed(hashes) + np.diff(sums[offsets - offsets[0]]))
    return hashes


def ranking_keys_of(ids: pa.Array, contents: Array) -> Array:
    """The 64-bit key of each ranking, from its person and a hash of what it says."""
    encoded = ids.dictionary_encode()
    names = encoded.dictionary.to_pylist()
    digests = b"".join(hashlib.blake2b(name.encode(), digest_size=8).digest() for name in names)
    people = np.frombuffer(digests, "<u8")[encoded.indices.to_numpy()] >> PERSON_SHIFT
    order = np.lexsort((contents, people))
    numbers = np.empty(len(order), np.uint64)
    numbers[order] = np.arange(len(order)) - np.searchsorted(people[order], people[order])
    return people << PERSON_SHIFT | numbers % (np.uint64(1) << PERSON_SHIFT)


# Batches of about equal work. Sources cut them by rows, but a row may hold 3 entries or 10,000.


def _entries(column: pa.Array) -> Array:
    """About how many entries each cell holds."""
    column = flat(column)
    if is_list(column.type) or pa.types.is_map(column.type):
        lists = Lists.of(column)
        inner = len(Lists.of(lists.inner).inner) if is_list(lists.inner.type) else len(lists.inner)
        return lists.lengths * -(-inner // max(len(lists.inner), 1))
    if is_text(column.type):
        return pc.binary_length(column.cast(pa.string())).fill_null(0).to_numpy() // _BYTES_AN_ENTRY
    return np.full(len(column), column.type.num_fields)


def _costs(batch: pa.RecordBatch, spec: InputSpec) -> Array:
    if spec.container in ("columns", "marks"):
        return np.full(batch.num_rows, len(spec.columns))
    if spec.is_long:
        return np.full(batch.num_rows, _ENTRIES_A_LONG_ROW)
    return 1 + _entries(batch.column(spec.columns[0]))


def rebatched(batches: Iterable[pa.RecordBatch], spec: InputSpec, row_cost: int = 0) -> Iterator[pa.RecordBatch]:
    """The same rows in the same order. Cutting bounds the memory; joining spreads the cost of a batch's item names."""
    return whole_people(_even_batches(batches, spec, row_cost), spec)


def _even_batches(batches: Iterable[pa.RecordBatch], spec: InputSpec, row_cost: int) -> Iterator[pa.RecordBatch]:
    waiting: list[pa.RecordBatch] = []
    held = 0
    for batch in batches:
        costs = _costs(batch, spec) + row_cost
        for rows in slices_costing(costs, _ENTRIES):
            part, cost = batch[rows], int(costs[rows].sum())
            if waiting and (held + cost > _ENTRIES or not part.schema.equals(waiting[0].schema)):
                whole, waiting, held = as_one(waiting), [], 0  # the parts are freed before the work on them
                yield from whole
            waiting.append(part)
            held += max(cost, part.nbytes * _ENTRIES // _BYTES)
    yield from as_one(waiting)
