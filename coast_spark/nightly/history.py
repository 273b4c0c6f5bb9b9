"""One table of all the days: a row for each day and segment, with the day's metrics. It is made from the records."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import pyarrow as pa

from ..read.arrow_spark import to_arrow
from ..read.formats_out import Format
from ..read.source import open_table
from ..read.table import Table
from ..read.write import Output
from ..report.days import ids_and_shares
from ..runtime.errors import CoastError, without_java_trace
from ..runtime.messages import quiet
from ..runtime.options import ReadOptions
from ..runtime.summaries import Record
from ..storage.guard import METRICS as METRICS_KIND
from ..storage.guard import check_replaceable
from ..storage.logs import has
from ..storage.places import join
from ..storage.remote import SUCCESS
from .store import Store, by_date

METRICS = pa.schema(
    [(name, pa.string()) for name in ("run", "date", "model_run", "refit_reason")]
    + [(name, pa.int64()) for name in ("rows", "rows_used", "rows_set_aside", "n_leaves")]
    + [(name, pa.float64()) for name in ("n_rankings", "distortion", "drift_p_value", "drift_effect", "seconds")]
    + [(name, pa.bool_()) for name in ("drift", "refitted", "small_day")]
)
_HISTORY = pa.schema([*METRICS, ("of", pa.string()), ("id", pa.int64()), ("share", pa.float64())])


def _rows_at(store: Store, location: str) -> list[dict[str, Any]]:
    """No rows if the table is gone or damaged: a share that cannot be found is null."""
    try:
        with quiet(), without_java_trace():
            table = open_table(location, ReadOptions(engine="local" if store.local else "auto"))
            return (to_arrow(table.data) if table.on_spark else table.data).to_pylist()
    except CoastError:
        return []


class _Segment(NamedTuple):
    run: str
    of: str
    id: int


def _shares(store: Store, record: Record, of: str, earlier: dict[_Segment, float]) -> Mapping[int, float | None]:
    """By id. A record of version 1 has none: they are in the earlier history, or else in the run's folder."""
    ids, shares = ids_and_shares(record, of)
    if shares is not None:
        return dict(zip(ids, shares))
    segments = [_Segment(record["run"], of, segment_id) for segment_id in ids]
    if all(segment in earlier for segment in segments):
        return {segment.id: earlier[segment] for segment in segments}
    rows = _rows_at(store, store.file(record["run"], "leaves.parquet" if of == "leaf" else "groups.parquet"))
    published = {row["id"]: row["weight_today"] for row in rows}
    return {segment_id: published.get(segment_id) for segment_id in ids}


def write_history(store: Store, records: list[Record]) -> None:
    location = join(store.root, "history.parquet")
    check_replaceable(location, METRICS_KIND, is_input=True)  # it is the job's own, even when it is damaged
    output, earlier_rows = Output(location, Format("parquet")), _rows_at(store, location)
    earlier = {_Segment(row["run"], row["of"], row["id"]): row["share"] for row in earlier_rows}
    rows: list[dict[str, Any]] = [
        {**record, "of": of, "id": segment_id, "share": share}
        for record in by_date(records)
        for of in ("leaf", "group")
        for segment_id, share in _shares(store, record, of, earlier).items()
    ]
    is_whole = store.local or has(location, SUCCESS)
    if not is_whole or earlier.keys() != {(row["run"], row["of"], row["id"]) for row in rows}:
        output.write(Table(pa.Table.from_pylist(rows, _HISTORY)))
