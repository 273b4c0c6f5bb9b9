"""Which segment a row is in. Keys are compared as text, so that they match across engines and file formats."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from ..rankings.numbers import flat, is_text
from ..read.table import Table
from ..runtime.arrays import Array
from ..runtime.errors import CoastError

Key = tuple[str | None, ...]


def _key_text(column: pa.Array) -> pa.Array:
    if pa.types.is_timestamp(column.type):  # one spelling, whatever the unit and the zone's name
        column = column.cast(pa.timestamp("us", column.type.tz), safe=False).cast(pa.timestamp("us"))
    return column.cast(pa.string())


def by_segment(rows: pa.Table | pa.RecordBatch, by: Sequence[str]) -> Iterator[tuple[Key, Array]]:
    """Each segment's rows, in order of first appearance."""
    texts = [_key_text(flat(rows.column(name))) for name in by]
    codes = np.stack([text.dictionary_encode().indices.fill_null(-1).to_numpy() for text in texts])
    order = np.lexsort(codes)
    parts = np.split(order, np.flatnonzero(np.diff(codes[:, order]).any(axis=0)) + 1) if len(order) else []
    for part in sorted(parts, key=lambda part: part[0]):
        yield tuple(text[int(part[0])].as_py() for text in texts), part


def _as_times(keys: pa.Array, wanted: pa.DataType, zone: str) -> pa.Array:
    """Keys that have lost their type in a text file, or their zone in `toPandas()`, as they were."""
    import pandas as pd

    times = [None if value is None else pd.Timestamp(value) for value in keys.to_pylist()]
    if wanted.tz:
        times = [time if time is None or time.tzinfo else time.tz_localize(zone, ambiguous=True) for time in times]
    return pa.array(times, pa.timestamp("us", "UTC"))


def keyed_like(models: pa.Table, table: Table, by: Sequence[str]) -> pa.Table:
    """The table of models, with keys that are spelled as those of the rows to score."""
    for name in by:
        keys, wanted = flat(models[name]), table.column_type(name)
        lost_zone = pa.types.is_timestamp(keys.type) and not keys.type.tz
        if pa.types.is_timestamp(wanted) and (is_text(keys.type) or lost_zone):
            zone = table.data.sparkSession.conf.get("spark.sql.session.timeZone") if table.on_spark else wanted.tz
            try:
                keys = _as_times(keys, wanted, zone)
            except (ValueError, KeyError) as error:
                raise CoastError(f"{name!r} holds times in {table.name}, and not in the models: {error}.") from None
            models = models.set_column(models.column_names.index(name), name, keys)
    return models
