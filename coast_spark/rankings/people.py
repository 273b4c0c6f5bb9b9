"""With `user`, a person's rankings are brought together, and stay together in every batch and block.

Each ranking gets a 64-bit *mark*: a hash of its person, and in the low bits its number among that person's
rankings, in order of their content. So marks depend on neither the engine nor the order of the rows.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..read.arrow_spark import spark_column
from ..read.table import LINE, Table
from ..runtime.arrays import Array
from ..runtime.errors import CoastError
from .block import PERSON_SHIFT
from .numbers import flat
from .reading import Reading

_SPACES, _HARD_SPACE = " \t", "\u00a0"


def person_ids(column: pa.Array) -> pa.Array:
    return pc.utf8_trim(pc.replace_substring(flat(column).cast(pa.string()), _HARD_SPACE, " "), _SPACES).fill_null("")


def spark_ids(name: str) -> Any:
    """As `person_ids`."""
    from pyspark.sql import functions as f

    text = f.replace(spark_column(name).cast("string"), f.lit(_HARD_SPACE), f.lit(" "))
    return f.coalesce(f.btrim(text, f.lit(_SPACES)), f.lit(""))


def by_person(table: Table, reading: Reading, by: Sequence[str] = ()) -> tuple[Table, Array | None]:
    """The rankings with each person's side by side; and in process, where each of them came from."""
    if not reading.user:
        return table, None
    if table.on_spark:
        if table.data.isStreaming:
            raise CoastError("A stream cannot bring a person's rows together. Give user='' to score each row alone.")
        keys = [*map(spark_column, by), spark_ids(reading.user)]
        return table.with_data(table.data.repartition(*keys).sortWithinPartitions(*keys)), None
    codes = [person_ids(table.data[name]).dictionary_encode().indices.to_numpy() for name in (reading.user, *by)]
    data, order = table.data, np.lexsort(codes)
    if LINE not in data.column_names and reading.layout != "long":
        data = data.append_column(LINE, [np.arange(1, len(data) + 1)])
    return table.with_data(data.take(order)), order


def whole_people(batches: Iterable[pa.RecordBatch], reading: Reading) -> Iterator[pa.RecordBatch]:
    """The same rows, with each batch's last person held back until all their rows are there."""
    if not reading.user:
        yield from batches
        return
    held: list[pa.RecordBatch] = []
    last = None
    for batch in filter(len, batches):
        ids = person_ids(batch.column(reading.user))
        others = np.flatnonzero(pc.not_equal(ids, ids[-1]).to_numpy(zero_copy_only=False))
        cut = int(others[-1]) + 1 if len(others) else 0
        if cut or ids[-1].as_py() != last or last == "":  # rows of nobody are invalid, and need not wait
            yield from pa.Table.from_batches([*held, batch[:cut]]).combine_chunks().to_batches()
            held = []
        held.append(batch[cut:])
        last = ids[-1].as_py()
    if held:
        yield from pa.Table.from_batches(held).combine_chunks().to_batches()


def marks_of(ids: pa.Array, contents: Array) -> Array:
    """From each ranking's person, and a hash of what it says."""
    encoded = ids.dictionary_encode()
    names = encoded.dictionary.to_pylist()
    digests = b"".join(hashlib.blake2b(name.encode(), digest_size=8).digest() for name in names)
    people = np.frombuffer(digests, "<u8")[encoded.indices.to_numpy()] >> PERSON_SHIFT
    order = np.lexsort((contents, people))
    numbers = np.empty(len(order), np.uint64)
    numbers[order] = np.arange(len(order)) - np.searchsorted(people[order], people[order])
    return people << PERSON_SHIFT | numbers % (np.uint64(1) << PERSON_SHIFT)
