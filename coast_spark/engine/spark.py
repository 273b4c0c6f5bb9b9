"""The Spark engine: executors hold the rankings and count, and the driver decides what to count next.

The first pass (`pack`) reads and validates the input once. Each partition becomes blocks of small integers, which Spark
caches, and a summary for the driver: the items, the invalid rows and a bounded sample. With too many items, the
names stay on the executors: `most_ranked` shuffles them by key, and the input is packed again with the best of them.

Every later pass (`reduce`) is one job. The driver sends a task, such as "count the pairs in these cells", and each
partition returns a partial result for each key. Results are sums, or otherwise mergeable, so executors merge them key
by key and the driver receives one for each. To save a stage, it merges those of up to four partitions itself.

So a fit costs one scan of the input, and one scan of the blocks for each pass. Memory does not grow with the rows:
`Population` sizes a pass to `PASS_BYTES` of counts, and merging takes as many rounds as keep a task's input near
`MOST_MERGED_BYTES`. `sizing.py` says how many tasks each stage has.

Spark rebuilds lost blocks from the user's DataFrame, which may give other rows the second time. Each `reduce` therefore
also sums the rankings' hashes, and fails if the sum is not the first pass's.

Only the DataFrame API is used, and no setting is changed, so all of it runs over Spark Connect.
"""

from __future__ import annotations

import gc
import math
import struct
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pyarrow as pa

from ..count import accelerator
from ..data.most_ranked import MostRanked, Spellings, keyed
from ..data.packed import Packed
from ..runtime import executors, pickling
from ..runtime.arrays import slices, slices_costing
from ..runtime.errors import CoastError
from ..runtime.executors import map_batches, partition_id, takes_arrow, task_slots, without_needless_warnings
from ..runtime.interrupts import is_stopping, watch
from ..runtime.messages import notice
from .base import Engine, Task, by_key, fold, fold_finished
from .packing import InputRows, PackSummary, PackTask, Scratch, Summary, Totals
from .sizing import MOST_MERGED_BYTES, merge_tasks, pass_tasks, pass_work

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

T = TypeVar("T")
_HEADER = struct.Struct("<qq")  # the length sent, and the length before compression or 0
_MAPPED_BYTES = 40 * 2**20  # of the inputs of one job of `map`. Past 48 MB, Spark would give them all to one task
_COLLECTED_BYTES = 8 * 2**20  # of one part of a large result
_FEW_PARTS = 4  # a result of more parts reaches the driver a part at a time
_SPREAD_WORK = 2**22  # the least that repays a shuffle to an idle slot
_MOST_SPREAD_WORK = 2**26  # a task receives its share of whole blocks in one batch
_PARTS_FOR_A_TASK = 4  # blocks are cut so that each task is dealt about so many
_HASHED_BYTES = 40  # that a name takes in a hash table, beside its text
_TALLY_ROWS = 2**16  # in a batch for the JVM, which holds it outside its heap
_MERGED_BY_DRIVER = 4  # partitions whose results the driver merges itself, to save a stage
_EARLY_SUMMARIES = 8  # partitions whose summaries come with the job that packs
# Spark's cache and its Arrow batches both hold 10,000 rows at a time, however large. Blocks are cut into
# pieces this size so that neither ever holds more than 20 MB.
_PIECE_BYTES = 2048
_HASH_KEY = -1  # of a pass's `_HashSum`; its own keys start at 0
_KILL_SECONDS = 4.5  # Spark looks for cancelled tasks every 2 seconds, and gives their Python workers 2 more


# Python values as binary cells, between the tasks of one job. None of this is stored for users.


def encode(value: Any, compress: bool = False) -> bytes:
    content = pickling.dumps(value)
    if compress:
        packed = pa.compress(content, "lz4", asbytes=True)
        return _HEADER.pack(len(packed), len(content)) + packed
    return _HEADER.pack(len(content), 0) + content


def decode(message: Any) -> Any:
    view = memoryview(message)
    original = _HEADER.unpack_from(view)[1]
    content = view[_HEADER.size :]
    return pickling.loads(pa.decompress(content, original, "lz4") if original else content)


def in_pieces(message: bytes, size: int) -> pa.Array:
    """The message as consecutive cells of at most `size` bytes, with no copy."""
    offsets = np.append(np.arange(0, len(message), size), len(message)).astype(np.int32)
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, [None, pa.py_buffer(offsets), pa.py_buffer(message)])


def from_pieces(columns: Iterable[pa.Array]) -> Iterator[Any]:
    return map(decode, messages(columns))


def messages(columns: Iterable[pa.Array]) -> Iterator[memoryview]:
    """The messages whose pieces arrive in order."""
    waiting = b""
    for column in columns:
        offsets = np.frombuffer(column.buffers()[1], np.int64 if pa.types.is_large_binary(column.type) else np.int32)
        start, end = int(offsets[column.offset]), int(offsets[column.offset + len(column)])
        if start == end:
            continue
        view = memoryview(waiting + memoryview(column.buffers()[2])[start:end])
        while len(view) >= _HEADER.size and len(view) >= (length := _HEADER.size + _HEADER.unpack_from(view)[0]):
            yield view[:length]
            view = view[length:]
        waiting = bytes(view)
    if waiting:
        raise RuntimeError("A partition ended in the middle of a packed block.")


# Passes


@cache
def _freeze_imports(modules: int) -> None:
    """Spark's worker collects garbage after every task, and walking the objects of pandas and Numba takes
    as long as a small task does. Once for each set of imports, put what is alive out of the collector's sight."""
    gc.collect()
    gc.freeze()


def _encoded(result: Any) -> bytes:
    """A result also carries the news that Numba failed, which the driver would not see in an executor's log."""
    return encode((result, accelerator.failure()), compress=True)


def _decoded(message: Any) -> Any:
    result, failure = decode(message)
    if failure:
        accelerator.report_failure(failure, " on an executor")
    return result


def _results(
    frame: DataFrame, task: Callable[[Iterator[pa.RecordBatch]], Iterable[tuple[int, Any]]], with_source: bool
) -> DataFrame:
    """A row for each key and result that the task gives in each partition."""

    def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        accelerator.leave_notice_to_driver()
        pa.default_memory_pool().release_unused()  # what packing left in this worker
        for key, result in task(batches):
            arrays = [pa.array([key], pa.int32()), pa.array([_encoded(result)], pa.binary())]
            yield pa.RecordBatch.from_arrays(arrays, ["key", "value"])
        _freeze_imports(len(sys.modules))

    return map_batches(frame, run, "key int, value binary", with_source)


def _received(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, Any]]:
    for batch in batches:
        for key, value in zip(batch.column(0).to_pylist(), batch.column(1)):
            yield key, _decoded(value.as_buffer())


def _pack_partition(
    packer: PackTask[Any], piece_bytes: int, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """A row for each piece of each block or spill, and then one with the partition's summary."""
    for output in packer(batches, partition_id()):
        if not isinstance(output, Packed | Spellings):
            blocks, summaries = pa.array([b""]), pa.array([_encoded(output)])
        else:
            shrinks = isinstance(output, Spellings) or int(output.block.lengths.sum()) * 4 < output.block.size
            blocks = in_pieces(encode(output, compress=shrinks), piece_bytes)
            summaries = pa.nulls(len(blocks), pa.binary())
        is_installed = pa.repeat(executors.is_installed_here, len(blocks))
        yield pa.RecordBatch.from_arrays([blocks, summaries, is_installed], ["block", "summary", "is_installed"])


def _keyed_spellings(match_case: bool, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """The items' keys and weights in the rows of `_pack_partition`: those spilled, and those still in a summary."""
    summaries: list[bytes] = []

    def pieces() -> Iterator[pa.Array]:
        for batch in batches:
            summaries.extend(batch.column(1).drop_null().to_pylist())
            yield batch.column(0)

    spills = (output for output in from_pieces(pieces()) if isinstance(output, Spellings))
    for spellings in chain(spills, (_decoded(message).spellings for message in summaries)):
        rows = keyed(spellings, match_case)
        yield from (rows[part] for part in slices(len(rows), _TALLY_ROWS))


def _in_parts(most_work: float, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """A row for each part of each block. A person's rankings stay together."""
    for packed in from_pieces(batch.column(0) for batch in batches):
        block = packed.block
        for people in slices(block.n_people, math.ceil(block.n_people * most_work / block.work)):
            part = Packed(packed.keys, block.take_people(people), 0 if people.start else packed.hash_sum)
            yield pa.RecordBatch.from_pydict({"block": [encode(part)]})


def _as_pieces(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for message in (cell.as_py() for batch in batches for cell in batch.column(0)):
        yield pa.RecordBatch.from_arrays([in_pieces(message, _PIECE_BYTES)], ["block"])


def _mapped(function: Callable[[Any], T], batches: Iterator[pa.RecordBatch]) -> Iterator[tuple[int, T]]:
    return ((number, function(each)) for number, each in _received(batches))


class _HashSum(int):
    """The sum of the hashes of the rankings that a pass saw. It travels beside the pass's own results."""


def _with_hash_sum(task: Task[Any], blocks: Iterator[Packed]) -> Iterator[tuple[int, Any]]:
    hash_sums = []

    def noted() -> Iterator[Packed]:
        for packed in blocks:
            hash_sums.append(packed.hash_sum)
            yield packed

    yield from task(noted())
    yield _HASH_KEY, _HashSum(sum(hash_sums))


def _merge_with_hash_sum(merge: Callable[[Any, Any], Any], first: Any, second: Any) -> Any:
    return _HashSum(first + second) if isinstance(first, _HashSum) else merge(first, second)


class SparkEngine:
    name = "spark"

    def __init__(self, frame: DataFrame, scratch: Scratch | None, tasks: int | None = None) -> None:
        """`tasks` is the number that each pass is to have, if the user gave one."""
        self._spark, self._scratch, self._tasks = watch(frame.sparkSession), scratch, tasks
        self._slots = cache(partial(task_slots, self._spark))
        self._packed = self._blocks = frame
        self._partitions = 1
        self._totals: Totals | None = None  # of the blocks, once they are kept where passes may read them in any parts
        self._with_source = True  # until the executors have said that they have the package
        self._hash_sum: int | None = None  # until the blocks have been seen once
        # Each step is added before there is anything to release, so that no signal can come between the two.
        self._releases: list[Callable[[], Any]] = []

    @property
    def _piece_bytes(self) -> int:
        return 2**30 if self._scratch else _PIECE_BYTES  # a file may be read back split between any two rows

    def pack(self, rows: InputRows, packer: PackTask[Summary]) -> Summary:
        self.release()
        self._totals = None
        task = partial(_pack_partition, packer, self._piece_bytes)
        self._packed = packed = self._keep(
            rows.map_partitions(task, "block binary, summary binary, is_installed boolean")
        )
        summary = self._merged_summary(packed, packer)
        self._blocks, self._partitions = packed.select("block"), summary.partitions
        self._hash_sum = summary.totals.hash_sum
        if self._releases and not summary.too_many_items:
            self._totals = summary.totals
            if packer.keep_blocks and summary.totals.rankings and not self._scratch:
                self._spread(summary.totals)
        return summary

    def most_ranked(self, summary: PackSummary, count: int, match_case: bool) -> MostRanked:
        size = summary.tally_size
        tasks = math.ceil((size.nbytes + _HASHED_BYTES * size.names) / MOST_MERGED_BYTES)
        # Names are summed within each batch already, so a popular item makes no task larger than the others.
        rows = map_batches(self._packed, partial(_keyed_spellings, match_case), "key string, weight double")
        best = self._results(rows.repartition(tasks, "key"), lambda batches: [(0, MostRanked.of(batches, count))])
        best_bytes = size.nbytes * min(tasks * count / size.names, 1)
        return self._gather(best, partial(MostRanked.merged, count=count), best_bytes, 1, tasks)[0]

    def _merged_summary(self, packed: DataFrame, packer: PackTask[Summary]) -> Summary:
        from pyspark.sql import functions as f

        summaries = packed.where(f.col("summary").isNotNull()).select(
            f.lit(0).alias("key"), f.col("summary").alias("value"), "is_installed"
        )
        if not self._releases:  # a second job would read the input again, so their size has to be guessed
            return self._collect(summaries.select("key", "value"), packer.merge, 32, 1).get(0, packer.of_no_rows())
        # The job that packs also brings the summaries of the first few partitions, which are often all there are,
        # and the sizes of the others. A partition of the scratch files may hold any number of summaries.
        is_early = f.spark_partition_id() < (0 if self._scratch else _EARLY_SUMMARIES)
        rows = summaries.select(f.length("value"), f.when(is_early, f.col("value")), "is_installed").collect()
        self._with_source = not all(row.is_installed for row in rows)
        parts = [(0, _decoded(value)) for _, value, _ in rows if value is not None]
        if sizes := [size for size, value, _ in rows if value is None]:
            others = summaries.where(~is_early).select("key", "value")
            parts += self._gather(others, packer.merge, sum(sizes), 1, len(sizes)).items()
        merged = fold(parts, packer.merge)
        return merged.get(0, packer.of_no_rows())

    def _spread(self, totals: Totals) -> None:
        """Deal the blocks of a few large partitions out to the idle slots, for all the passes to come."""
        if self._tasks:
            tasks = self._tasks if self._tasks > self._partitions else 0
        else:
            worthwhile = totals.work // _SPREAD_WORK
            is_idle = worthwhile >= 2 * self._partitions and self._slots() >= 2 * self._partitions
            tasks = max(min(worthwhile, self._slots()), totals.work // _MOST_SPREAD_WORK) if is_idle else 0
        if not tasks:
            return
        cut = partial(_in_parts, totals.work / tasks / _PARTS_FOR_A_TASK)
        dealt = map_batches(self._blocks, cut, "block binary", self._with_source).repartition(tasks)
        self._blocks, self._partitions = map_batches(dealt, _as_pieces, "block binary", self._with_source), tasks
        self._releases.append(self._blocks.unpersist)
        self._blocks.persist()

    def _keep(self, packed: DataFrame) -> DataFrame:
        if self._scratch:
            return self._written(packed, self._scratch)
        self._releases.append(packed.unpersist)
        try:
            packed.persist()
        except Exception:  # serverless compute refuses, with an error of its own kind
            if is_stopping():
                raise
            self._releases.pop()
            notice("Spark refused to cache, so each pass reads the input again. The scratch option avoids that.")
        return packed

    def _written(self, packed: DataFrame, scratch: Scratch) -> DataFrame:
        folder = scratch.new_folder()
        remove = partial(scratch.remove, folder)
        # The tasks of a write that failed or was cancelled take a moment to end, and may make the folder again.
        self._releases = [remove, partial(time.sleep, _KILL_SECONDS), remove]
        scratch.write(packed, folder)
        self._releases = [remove]
        return scratch.read(packed.schema, folder)

    # Stages

    def _results(self, frame: DataFrame, task: Callable[[Any], Iterable[tuple[int, Any]]]) -> DataFrame:
        return _results(frame, task, self._with_source)

    def _tasks_for(self, groups: int) -> int:
        """The tasks of a pass. Joining a few partitions unevenly would gain nothing."""
        if not self._totals:
            return self._partitions
        if self._tasks:
            return min(self._tasks, self._partitions)
        tasks = pass_tasks(pass_work(self._totals, groups), self._slots)
        return tasks if self._partitions >= 2 * tasks else self._partitions

    def _partials(self, task: Task[T], groups: int = 0) -> DataFrame:
        tasks = self._tasks_for(groups)
        blocks = self._blocks.coalesce(tasks) if tasks < self._partitions else self._blocks
        return self._results(blocks, lambda batches: task(from_pieces(batch.column(0) for batch in batches)))

    def _folded(self, results: DataFrame, merge: Callable[[T, T], T]) -> DataFrame:
        return self._results(results, lambda batches: fold(_received(batches), merge).items())

    def _collect(
        self, results: DataFrame, merge: Callable[[T, T], T], tasks: int, keys: int, merged_bytes: float = 0
    ) -> dict[int, T]:
        """Merge on the executors: first with so many tasks, and then with fewer until each key has one."""
        from pyspark.sql.functions import spark_partition_id

        while tasks > keys:
            tasks_for_a_key = math.ceil(tasks / keys)
            results = self._folded(results.repartition(tasks, "key", spark_partition_id() % tasks_for_a_key), merge)
            tasks = max(math.ceil(tasks / 16), min(keys, tasks // 2))
        results = results.repartition(tasks, "key") if tasks > 1 else results.repartition(1)
        merged, parts = self._folded(results, merge), min(math.ceil(merged_bytes / _COLLECTED_BYTES), keys)
        if parts <= _FEW_PARTS:
            return {row.key: _decoded(row.value) for row in merged.collect()}
        # `collect` would hold several copies of it all in the JVM, and on Spark 4 `toLocalIterator` never frees a part.
        merged = merged.repartition(parts, "key")
        if hasattr(type(merged), "toArrow"):
            return dict(_received(merged.toArrow().to_batches()))
        return {row.key: _decoded(row.value) for row in merged.toLocalIterator()}

    def _gather(
        self, results: DataFrame, merge: Callable[[T, T], T], total_bytes: float, keys: int, partitions: int
    ) -> dict[int, T]:
        if partitions > _MERGED_BY_DRIVER or total_bytes > MOST_MERGED_BYTES:
            tasks = merge_tasks(total_bytes, keys, partitions, self._slots)
            return self._collect(results, merge, tasks, keys, total_bytes / partitions)
        return fold(((row.key, _decoded(row.value)) for row in results.collect()), merge)

    def reduce(
        self, task: Task[T], merge: Callable[[T, T], T], result_bytes: int, keys: int = 1, groups: int = 0
    ) -> dict[int, T]:
        partials, tasks = self._partials(partial(_with_hash_sum, task), groups), self._tasks_for(groups)
        results = self._gather(partials, partial(_merge_with_hash_sum, merge), result_bytes * tasks, keys, tasks)
        # Blocks that are not cached, or were lost, are made again from a DataFrame that may give other rows.
        hash_sum = results.pop(_HASH_KEY, 0)
        self._hash_sum = hash_sum if self._hash_sum is None else self._hash_sum
        if (hash_sum - self._hash_sum) % 2**64:
            raise CoastError(
                "The input changed between passes: it gave other rankings when Spark evaluated it again. "
                "Work on a saved copy of it, or give the scratch option."
            )
        return results

    def shuffle(self, task: Task[T], merge: Callable[[T, T], T], finish: Callable[[T], T], keys: int) -> T:
        def run(batches: Any) -> Iterable[tuple[int, T]]:
            return fold_finished(fold(_received(batches), merge).values(), merge, finish).items()

        finished = self._results(self._partials(task).repartition(keys, "key"), run)
        return self._collect(finished, lambda first, second: finish(merge(first, second)), math.ceil(keys / 16), 1)[0]

    def joined(self, other: Engine, deals: Sequence[Task[T]], join: Callable[[list[T]], Packed], keys: int) -> Engine:
        assert isinstance(other, SparkEngine)
        piece_bytes = self._piece_bytes

        def run(batches: Any) -> Iterator[pa.RecordBatch]:
            for parts in by_key(_received(batches)):
                yield pa.RecordBatch.from_arrays([in_pieces(encode(join(parts)), piece_bytes)], ["block"])

        dealt = self._partials(deals[0]).union(other._partials(deals[1])).repartition(keys, "key")
        engine = SparkEngine(self._blocks, self._scratch)
        self._releases.append(engine.release)
        engine._blocks, engine._partitions = engine._keep(map_batches(dealt, run, "block binary")), keys
        return engine

    def map(self, function: Callable[[Any], T], inputs: Sequence[Any]) -> list[T]:
        messages = list(map(_encoded, inputs))
        jobs = slices_costing(np.array(list(map(len, messages)), np.int64), _MAPPED_BYTES)
        return [result for part in jobs for result in self._map_job(function, messages[part])]

    def _map_job(self, function: Callable[[Any], T], messages: list[bytes]) -> list[T]:
        """Spark cuts local rows into a run for each slot, and sends a task only its own."""
        largest_first = sorted(range(len(messages)), key=lambda number: -len(messages[number]))
        slots = min(self._slots(), len(messages))
        dealt = [(number, messages[number]) for slot in range(slots) for number in largest_first[slot::slots]]
        rows: Any = pa.table(list(map(list, zip(*dealt))), ["key", "value"]) if takes_arrow(self._spark) else dealt
        with without_needless_warnings():
            frame = self._spark.createDataFrame(rows, "key long, value binary")
        found = self._results(frame, partial(_mapped, function)).collect()
        return [_decoded(row.value) for row in sorted(found, key=lambda row: row.key)]

    def release(self) -> None:
        while self._releases:
            self._releases[-1]()
            self._releases.pop()
