"""What the mathematics asks of an engine, and the engine that runs in this process."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

from ..rankings.packed import Packed
from ..rankings.survey import Packer, Survey
from ..read.arrow_spark import local_batches
from ..read.table import Table

T = TypeVar("T")
Task = Callable[[Iterator[Packed]], Iterable[tuple[int, T]]]
"""The blocks of one partition -> (key, partial result)."""


class Engine(Protocol):
    name: str

    def pack(self, table: Table, packer: Packer) -> Survey:
        """Read the table once and keep its blocks, in place of any kept before."""

    def reduce(self, task: Task[T], merge: Callable[[T, T], T], result_bytes: int, keys: int = 1) -> dict[int, T]:
        """One pass over the blocks; one merged result for each key. `result_bytes` is a partition's output."""

    def shuffle(self, task: Task[T], merge: Callable[[T, T], T], finish: Callable[[T], T], keys: int) -> T:
        """As `reduce`, for results too large to collect: each is cut down by `finish` before all are merged."""

    def map(self, function: Callable[[Any], T], inputs: Sequence[Any]) -> list[T]:
        """Apply a function to a few inputs, on the executors if there are any."""

    def release(self) -> None:
        """Drop the blocks."""


def fold(results: Iterable[tuple[int, T]], merge: Callable[[T, T], T]) -> dict[int, T]:
    merged: dict[int, T] = {}
    for key, result in results:
        merged[key] = merge(merged[key], result) if key in merged else result
    return merged


def fold_finished(results: Iterable[T], merge: Callable[[T, T], T], finish: Callable[[T], T]) -> dict[int, T]:
    return fold(((0, finish(result)) for result in results), lambda first, second: finish(merge(first, second)))


class LocalEngine:
    name = "local"

    def __init__(self, blocks: Iterable[Packed] = ()) -> None:
        self._blocks = list(blocks)

    def pack(self, table: Table, packer: Packer) -> Survey:
        made = list(packer(local_batches(table.data), False))
        self._blocks = [each for each in made if isinstance(each, Packed)]
        return next((each for each in made if isinstance(each, Survey)), Survey())

    def reduce(self, task: Task[T], merge: Callable[[T, T], T], result_bytes: int, keys: int = 1) -> dict[int, T]:
        return fold(task(iter(self._blocks)), merge)

    def shuffle(self, task: Task[T], merge: Callable[[T, T], T], finish: Callable[[T], T], keys: int) -> T:
        return fold_finished(self.reduce(task, merge, 0).values(), merge, finish)[0]

    def map(self, function: Callable[[Any], T], inputs: Sequence[Any]) -> list[T]:
        return [function(each) for each in inputs]

    def release(self) -> None:
        self._blocks = []
