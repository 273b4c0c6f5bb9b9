"""The Spark engine.

Executors read the input once, validate it and pack it into blocks, which Spark caches. Every later pass
maps a task over the blocks of each partition, and merges the partial results on the executors, key by
key. The driver receives one result for each key, however many partitions there are; or, to save a stage, those
of up to four partitions as they are. The first pass also brings the inventories of the first four partitions.

Only the DataFrame API is used, and no setting is changed, so all of it runs over Spark Connect.
"""

from __future__ import annotations

import gc
import math
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow as pa

from ..rankings.inventory import Inventory, Totals
from ..rankings.packed import Packed
from ..rankings.packer import Packer
from ..read.table import Table
from ..runtime.errors import CoastError
from ..runtime.executors import executors_share, map_batches, task_slots
from ..runtime.messages import notice
from ..storage import disk, places, remote
from . import wire
from .base import Task, fold, fold_finished

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

T = TypeVar("T")
_RESULTS = "key int, value binary"
_REDUCER_BYTES = 64 * 2**20  # the most that one merging task should be sent
_TASK_CELLS = 2**23  # places worth a task of their own
_SPREAD_CELLS = 2**22  # the fewest that repay a shuffle to an idle slot
_MOST_SPREAD_CELLS = 2**26  # a task receives its share of whole blocks in one batch
_FEW_TASKS = 8
_MERGED_BY_DRIVER = 4  # partitions
# Spark's cache and its Arrow batches both hold 10,000 rows at a time, however large. Blocks are cut into
# pieces this size so that neither ever holds more than 20 MB.
_PIECE_BYTES = 2048


@cache
def _freeze_imports(modules: int) -> None:
    """Spark's worker collects garbage after every task, and walking the objects of pandas and Numba takes
    as long as a small task does. Once for each set of imports, put what is alive out of the collector's sight."""
    gc.collect()
    gc.freeze()


def _sent(results: Iterable[tuple[int, Any]]) -> Iterator[pa.RecordBatch]:
    for key, result in results:
        arrays = [pa.array([key], pa.int32()), pa.array([wire.encode(result, True)], pa.binary())]
        yield pa.RecordBatch.from_arrays(arrays, ["key", "value"])
    _freeze_imports(len(sys.modules))


def _received(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, Any]]:
    for batch in batches:
        for key, value in zip(batch.column(0).to_pylist(), batch.column(1)):
            yield key, wire.decode(value.as_buffer())


def _pack_partition(packer: Packer, piece_bytes: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """A row for each piece of each block, and then one with the partition's inventory."""
    for output in packer(batches, on_spark=True):
        if isinstance(output, Packed):
            mostly_unranked = int(output.block.lengths.sum()) * 4 < output.block.size
            blocks = wire.in_pieces(wire.encode(output, compress=mostly_unranked), piece_bytes)
            inventories = pa.nulls(len(blocks), pa.binary())
        else:
            blocks, inventories = pa.array([b""]), pa.array([wire.encode(output, compress=True)])
        yield pa.RecordBatch.from_arrays([blocks, inventories], ["block", "inventory"])


def _folded(results: DataFrame, merge: Callable[[T, T], T]) -> DataFrame:
    return map_batches(results, lambda batches: _sent(fold(_received(batches), merge).items()), _RESULTS)


def _collect(results: DataFrame, merge: Callable[[T, T], T], total_bytes: float, keys: int) -> dict[int, T]:
    """Merge on the executors, in as many rounds as keep each task's input small."""
    from pyspark.sql.functions import spark_partition_id

    tasks = math.ceil(total_bytes / _REDUCER_BYTES)
    while tasks > keys:
        lanes = math.ceil(tasks / keys)
        results = _folded(results.repartition(tasks, "key", spark_partition_id() % lanes), merge)
        tasks = math.ceil(tasks / 16)
    results = results.repartition(tasks, "key") if tasks > 1 else results.repartition(1)
    return {row.key: wire.decode(row.value) for row in _folded(results, merge).collect()}


def _gather(
    results: DataFrame, merge: Callable[[T, T], T], total_bytes: float, keys: int, partitions: int
) -> dict[int, T]:
    if partitions > _MERGED_BY_DRIVER or total_bytes > _REDUCER_BYTES:
        return _collect(results, merge, total_bytes, keys)
    return fold(((row.key, wire.decode(row.value)) for row in results.collect()), merge)


class SparkEngine:
    name = "spark"

    def __init__(self, frame: DataFrame, scratch: str | None) -> None:
        self._spark, self._scratch = frame.sparkSession, scratch
        self._blocks = frame
        self._partitions = 1
        self._release: Callable[[], Any] | None = None

    def pack(self, table: Table, packer: Packer) -> Inventory:
        self.release()
        piece_bytes = 2**30 if self._scratch else _PIECE_BYTES  # a file may be read back split between any two rows
        task = partial(_pack_partition, packer, piece_bytes)
        packed = self._keep(table.map_partitions(task, "block binary, inventory binary"))
        inventory = self._merged_inventory(packed, packer)
        self._blocks, self._partitions = packed.select("block"), inventory.partitions
        if self._release:
            self._even_out(inventory.totals, may_spread=packer.keep_blocks and not self._scratch)
        return inventory

    def _merged_inventory(self, packed: DataFrame, packer: Packer) -> Inventory:
        from pyspark.sql import functions as f

        inventories = packed.where(f.col("inventory").isNotNull()).select(
            f.lit(0).alias("key"), f.col("inventory").alias("value")
        )
        if not self._release:  # a second job would read the input again, so their size has to be guessed
            return _collect(inventories, packer.merge, 32 * _REDUCER_BYTES, 1).get(0, Inventory())
        # The job that packs also brings the inventories of the first few partitions, which are often all there are,
        # and the sizes of the others. A partition of the scratch files may hold any number of inventories.
        is_early = f.spark_partition_id() < (0 if self._scratch else _MERGED_BY_DRIVER)
        rows = inventories.select(f.length("value"), f.when(is_early, f.col("value"))).collect()
        parts = [(0, wire.decode(value)) for _, value in rows if value is not None]
        if sizes := [size for size, value in rows if value is None]:
            parts += _gather(inventories.where(~is_early), packer.merge, sum(sizes), 1, len(sizes)).items()
        merged = fold(parts, packer.merge)
        return merged.get(0, Inventory())

    def _even_out(self, totals: Totals, may_spread: bool) -> None:
        """Starting a Python task costs more than a tiny partition does, and a huge one leaves slots idle."""
        width = totals.places / max(totals.rankings, 1)  # the work on a ranking is about its square
        tasks = max(_FEW_TASKS, math.ceil(totals.places * max(width, 64) / 64 / _TASK_CELLS))
        if self._partitions > 2 * tasks:
            self._blocks, self._partitions = self._blocks.coalesce(tasks), tasks
        elif may_spread:
            self._spread(totals.places)

    def _spread(self, cells: int) -> None:
        """Deal the blocks of a few large partitions out to the idle slots, for all the passes to come."""
        tasks = cells // _SPREAD_CELLS
        if tasks < 2 * self._partitions or (tasks := min(tasks, task_slots(self._spark))) < 2 * self._partitions:
            return
        tasks = max(tasks, cells // _MOST_SPREAD_CELLS)

        def whole(batches: Any) -> Iterator[pa.RecordBatch]:
            for message in wire.messages(batch.column(0) for batch in batches):
                yield pa.RecordBatch.from_pydict({"block": [bytes(message)]})

        def cut(batches: Any) -> Iterator[pa.RecordBatch]:
            for message in (cell.as_py() for batch in batches for cell in batch.column(0)):
                yield pa.RecordBatch.from_arrays([wire.in_pieces(message, _PIECE_BYTES)], ["block"])

        dealt = map_batches(self._blocks, whole, "block binary").repartition(tasks)
        blocks, release_first = map_batches(dealt, cut, "block binary").persist(), self._release
        assert release_first
        self._blocks, self._partitions = blocks, tasks
        self._release = lambda: (blocks.unpersist(), release_first())

    def _keep(self, packed: DataFrame) -> DataFrame:
        if self._scratch:
            self._check_scratch(self._scratch)
            location = places.join(self._scratch, f"coast-{uuid.uuid4().hex}")
            self._release = lambda: (
                disk.remove(path) if (path := places.local_path(location)) else remote.clear(location)
            )
            packed.write.option("compression", "none").parquet(places.spark_location(location))
            return self._spark.read.schema(packed.schema).parquet(places.literal(location))
        try:
            packed.persist()
        except Exception:  # serverless compute refuses, with an error of its own kind
            notice("Spark refused to cache, so each pass reads the input again. The scratch option avoids that.")
        else:
            self._release = packed.unpersist
        return packed

    def _check_scratch(self, scratch: str) -> None:
        try:
            if path := places.local_path(scratch):
                path.mkdir(parents=True, exist_ok=True)
                if not executors_share(self._spark, path):
                    raise CoastError(f"The executors do not see scratch={scratch!r}. Give a URI on shared storage.")
        except OSError as error:
            raise CoastError(f"Cannot write in scratch={scratch!r}: {error.strerror}.") from None

    def _partials(self, task: Task[T]) -> DataFrame:
        return map_batches(
            self._blocks, lambda batches: _sent(task(wire.from_pieces(batch.column(0) for batch in batches))), _RESULTS
        )

    def reduce(self, task: Task[T], merge: Callable[[T, T], T], result_bytes: int, keys: int = 1) -> dict[int, T]:
        return _gather(self._partials(task), merge, result_bytes * self._partitions, keys, self._partitions)

    def shuffle(self, task: Task[T], merge: Callable[[T, T], T], finish: Callable[[T], T], keys: int) -> T:
        def run(batches: Any) -> Iterator[pa.RecordBatch]:
            return _sent(fold_finished(fold(_received(batches), merge).values(), merge, finish).items())

        finished = map_batches(self._partials(task).repartition(keys, "key"), run, _RESULTS)
        return _collect(finished, lambda first, second: finish(merge(first, second)), keys * 2**22, 1)[0]

    def map(self, function: Callable[[Any], T], inputs: Sequence[Any]) -> list[T]:
        # The inputs travel with the task: a DataFrame made from Python rows would cost a stage of its own.
        messages = [wire.encode(each, True) for each in inputs]

        def run(batches: Any) -> Iterator[pa.RecordBatch]:
            numbers = (number for batch in batches for number in batch.column(0).to_pylist())
            return _sent((number, function(wire.decode(messages[number]))) for number in numbers)

        tasks = max(1, min(len(inputs), self._partitions))
        rows = map_batches(self._spark.range(0, len(inputs), 1, tasks), run, _RESULTS).collect()
        return [wire.decode(row.value) for row in sorted(rows, key=lambda row: row.key)]

    def release(self) -> None:
        release, self._release = self._release, None
        if release:
            release()
