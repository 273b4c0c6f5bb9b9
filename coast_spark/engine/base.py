"""What the mathematics asks of an engine, and the engine that runs in this process."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

from ..data.most_ranked import MostRanked, Spellings, keyed
from ..data.packed import Packed
from ..runtime.arrays import slices
from ..runtime.interrupts import stop_if_interrupted
from ..runtime.threads import map_all, map_in_order
from .packing import InputRows, PackSummary, PackTask, Summary

T = TypeVar("T")
Task = Callable[[Iterator[Packed]], Iterable[tuple[int, T]]]
"""The blocks of one partition -> (key, partial result)."""
_PARTITION_WORK = 2**22  # the least `Block.work` that repays a thread of its own
_MOST_PARTITIONS = 16  # each returns a partial result, which one thread merges
_PARTIAL_BYTES = 2**27  # of the results of all the partitions


class Engine(Protocol):
    name: str

    def pack(self, rows: InputRows, packer: PackTask[Summary]) -> Summary:
        """Read the rows once and keep its blocks, in place of any kept before."""

    def most_ranked(self, summary: PackSummary, count: int, match_case: bool) -> MostRanked:
        """The most-ranked items of the last `pack`, which found too many and returned this summary."""

    def reduce(
        self, task: Task[T], merge: Callable[[T, T], T], result_bytes: int, keys: int = 1, groups: int = 0
    ) -> dict[int, T]:
        """One pass over the blocks; one merged result for each key.

        `result_bytes` is a partition's output, and `groups` how many the task weighs each entry under.
        """

    def shuffle(self, task: Task[T], merge: Callable[[T, T], T], finish: Callable[[T], T], keys: int) -> T:
        """A pass whose results are too large to collect: each is cut down by `finish` before all are merged."""

    def joined(self, other: Engine, deals: Sequence[Task[T]], join: Callable[[list[T]], Packed], keys: int) -> Engine:
        """A new engine, with a block for each key: made of what one task gives here and another on a like engine."""

    def map(self, function: Callable[[Any], T], inputs: Sequence[Any]) -> list[T]:
        """Apply a function to a few inputs, on the executors if there are any."""

    def release(self) -> None:
        """Drop the blocks. If it is cut short, calling it again finishes the work."""


def fold(results: Iterable[tuple[int, T]], merge: Callable[[T, T], T]) -> dict[int, T]:
    """The results of each key, merged into one."""
    merged: dict[int, T] = {}
    for key, result in results:
        merged[key] = merge(merged[key], result) if key in merged else result
    return merged


def by_key(results: Iterable[tuple[int, T]]) -> list[list[T]]:
    """The results of each key, in order of the keys."""
    lists: dict[int, list[T]] = {}
    for key, result in results:
        lists.setdefault(key, []).append(result)
    return [lists[key] for key in sorted(lists)]


def fold_finished(results: Iterable[T], merge: Callable[[T, T], T], finish: Callable[[T], T]) -> dict[int, T]:
    return fold(((0, finish(result)) for result in results), lambda first, second: finish(merge(first, second)))


def _until_interrupted(inputs: Iterable[T]) -> Iterator[T]:
    for each in inputs:
        stop_if_interrupted()
        yield each


class LocalEngine:
    """Runs the tasks on the threads of this process."""

    name = "local"

    def __init__(self, blocks: Iterable[Packed] = ()) -> None:
        self._blocks = list(blocks)
        self._spills: list[Spellings] = []

    def pack(self, rows: InputRows, packer: PackTask[Summary]) -> Summary:
        self.release()
        outputs = list(packer(rows.batches()))
        self._blocks = [output for output in outputs if isinstance(output, Packed)]
        self._spills = [output for output in outputs if isinstance(output, Spellings)]
        summaries = (output for output in outputs if not isinstance(output, Packed | Spellings))
        return next(summaries, packer.of_no_rows())

    def most_ranked(self, summary: PackSummary, count: int, match_case: bool) -> MostRanked:
        return MostRanked.of(map_in_order(lambda spill: keyed(spill, match_case), self._spills), count)

    def reduce(
        self, task: Task[T], merge: Callable[[T, T], T], result_bytes: int, keys: int = 1, groups: int = 0
    ) -> dict[int, T]:
        def run(partition: list[Packed]) -> dict[int, T]:
            return fold(task(_until_interrupted(partition)), merge)

        partials = map_in_order(run, self._partitions(result_bytes))
        return fold((result for partial in partials for result in partial.items()), merge)

    def _partitions(self, result_bytes: int) -> list[list[Packed]]:
        """Runs of blocks for the threads. The cores have no say in them, so sums come out alike on any machine."""
        work = sum(packed.block.work for packed in self._blocks)
        count = min(work // _PARTITION_WORK, _MOST_PARTITIONS, _PARTIAL_BYTES // max(result_bytes, 1))
        blocks_in_each = math.ceil(len(self._blocks) / max(count, 1))
        return [self._blocks[part] for part in slices(len(self._blocks), blocks_in_each)] or [[]]

    def shuffle(self, task: Task[T], merge: Callable[[T, T], T], finish: Callable[[T], T], keys: int) -> T:
        return fold_finished(self.reduce(task, merge, 0).values(), merge, finish)[0]

    def joined(self, other: Engine, deals: Sequence[Task[T]], join: Callable[[list[T]], Packed], keys: int) -> Engine:
        assert isinstance(other, LocalEngine)
        dealt = (part for each, deal in zip((self, other), deals) for part in deal(_until_interrupted(each._blocks)))
        return LocalEngine(map_in_order(join, by_key(dealt)))

    def map(self, function: Callable[[Any], T], inputs: Sequence[Any]) -> list[T]:
        return map_all(function, inputs)

    def release(self) -> None:
        self._blocks, self._spills = [], []
