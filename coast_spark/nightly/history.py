"""One table of all the days: a row for each day and segment, with the day's metrics. It is made from the records."""

from __future__ import annotations

import pyarrow as pa

from ..read.arrow_spark import to_arrow
from ..read.formats_out import Format
from ..read.source import open_table
from ..read.table import Table
from ..read.write import Output
from ..runtime.errors import CoastError, without_java_trace
from ..runtime.messages import quiet
from ..runtime.options import ReadOptions
from ..storage.guard import METRICS as METRICS_KIND
from ..storage.guard import check_replaceable
from ..storage.logs import has
from ..storage.places import join
from ..storage.remote import SUCCESS
from .records import Record
from .store import Store, by_date

METRICS = pa.schema(
    [(name, pa.string()) for name in ("run", "date", "model_run", "refit_reason")]
    + [(name, pa.int64()) for name in ("rows", "rows_used", "rows_set_aside", "n_leaves")]
    + [(name, pa.float64()) for name in ("n_rankings", "distortion", "drift_p_value", "drift_effect", "seconds")]
    + [(name, pa.bool_()) for name in ("drift", "refitted", "small_day")]
)
_HISTORY = pa.schema([*METRICS, ("of", pa.string()), ("id", pa.int64()), ("share", pa.float64())])


def _rows_at(location: str) -> list[Record]:
    """No rows if the table is gone or damaged: a share that cannot be found is null."""
    try:
        with quiet(), without_java_trace():
            table = open_table(location, ReadOptions())
            return (to_arrow(table.data) if table.on_spark else table.data).to_pylist()
    except CoastError:
        return []


def _shares(store: Store, record: Record, of: str, earlier: dict[tuple[str, str, int], float]) -> list[float | None]:
    """A record of version 1 has none. They are in the earlier history, or else in the run's folder."""
    ids = record[f"{of}_ids"]
    if record[f"{of}_shares"] is not None:
        return record[f"{of}_shares"]
    if all((record["run"], of, its_id) in earlier for its_id in ids):
        return [earlier[record["run"], of, its_id] for its_id in ids]
    segments = _rows_at(store.file(record["run"], "leaves.parquet" if of == "leaf" else "groups.parquet"))
    return list(map({segment["id"]: segment["weight_today"] for segment in segments}.get, ids))


def write_history(store: Store, records: list[Record]) -> None:
    location = join(store.root, "history.parquet")
    check_replaceable(location, METRICS_KIND, is_input=True)  # it is the job's own, even when it is damaged
    output, earlier_rows = Output(location, Format("parquet")), _rows_at(location)
    earlier = {(row["run"], row["of"], row["id"]): row["share"] for row in earlier_rows}
    rows = [
        {name: record[name] for name in METRICS.names} | {"of": of, "id": its_id, "share": share}
        for record in by_date(records)
        for of in ("leaf", "group")
        for its_id, share in zip(record[f"{of}_ids"], _shares(store, record, of, earlier))
    ]
    is_whole = store.local or has(location, SUCCESS)
    if not is_whole or earlier.keys() != {(row["run"], row["of"], row["id"]) for row in rows}:
        output.write(Table(pa.Table.from_pylist(rows, _HISTORY)))
