"""What an engine is handed for the first pass: some rows, a task that packs them, and a place for scratch.

The engine never looks inside a row. It keeps the blocks that the task gives, and merges what the task found.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np
import pyarrow as pa

from ..data.block import Block
from ..data.most_ranked import Spellings
from ..data.packed import Packed
from ..runtime.arrays import Array, Summable, dot

if TYPE_CHECKING:
    from pyspark.sql import DataFrame
    from pyspark.sql.types import StructType


@dataclass(frozen=True, eq=False)
class TallySize(Summable):
    """The size of the spellings that partitions hold, before they are merged."""

    names: int = 0
    nbytes: int = 0

    @classmethod
    def of(cls, spellings: Spellings) -> TallySize:
        return cls(len(spellings), spellings.names.nbytes + spellings.weights.nbytes)


@dataclass(frozen=True, eq=False)
class Totals(Summable):
    """Sums over the rankings that count: those that are valid and have a weight."""

    rankings: int = 0
    people: int = 0
    places: int = 0  # that their blocks store
    work: int = 0  # as in `Block.work`
    fractional: int = 0  # rankings whose weight is not whole
    weight: float = 0.0
    squared_weight: float = 0.0
    squared_person_weight: float = 0.0
    hash_sum: int = 0  # each ranking's hash times its weight

    @classmethod
    def of(cls, block: Block, hashes: Array) -> Totals:
        """The totals of one block. `hashes` are of the rankings' content, under a fixed seed."""
        weights = block.row_weights
        is_whole = weights == np.floor(weights)
        # A whole weight counts as that many equal rows. Any other counts by its bits.
        times = np.where(is_whole, weights.astype(np.uint64), np.ascontiguousarray(weights).view(np.uint64))
        return cls(
            rankings=len(block),
            people=block.n_people,
            places=block.size,
            work=block.work,
            fractional=int(np.count_nonzero(~is_whole)),
            weight=block.total,
            squared_weight=dot(weights, weights),
            squared_person_weight=block.squared_weight,
            hash_sum=int((hashes * times).sum()),
        )

    @property
    def fingerprint(self) -> str:
        """A digest that is the same for the same rankings and weights, in any order."""
        return f"{self.hash_sum % 2**64:016x}"


class PackSummary(Protocol):
    """The part of what a packing task found that the engine plans by."""

    partitions: int  # that had rows
    totals: Totals
    too_many_items: bool  # then the task spilled spellings in place of blocks
    spellings: Spellings  # that it did not spill
    tally_size: TallySize


Summary = TypeVar("Summary", bound=PackSummary)


class PackTask(Protocol[Summary]):
    """Turns rows into blocks, one partition at a time."""

    @property
    def keep_blocks(self) -> bool:
        """False if the rows are only to be checked."""

    def __call__(
        self, batches: Iterator[pa.RecordBatch], partition: int | None = None
    ) -> Iterator[Packed | Spellings | Summary]:
        """The blocks or the spills of one partition, and then its summary if it has any rows."""

    def merge(self, first: Summary, second: Summary) -> Summary:
        """The summary of two partitions together."""

    def of_no_rows(self) -> Summary:
        """The summary of an empty input."""


class InputRows(Protocol):
    """An input, in the form that each engine takes."""

    def batches(self) -> Iterator[pa.RecordBatch]:
        """The rows, in this process."""

    def map_partitions(
        self, task: Callable[[Iterator[pa.RecordBatch]], Iterator[pa.RecordBatch]], schema: str
    ) -> DataFrame:
        """A DataFrame of what the task makes of each partition's rows."""


class Scratch(Protocol):
    """Storage that the driver and all the executors see, where blocks are kept in place of Spark's cache."""

    def new_folder(self) -> str:
        """The location of a folder that does not exist yet. Raises an error if the storage cannot be used."""

    def write(self, frame: DataFrame, folder: str) -> None: ...

    def read(self, schema: StructType, folder: str) -> DataFrame: ...

    def remove(self, folder: str) -> None: ...
