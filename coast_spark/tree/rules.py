"""What a split rule does: it says which questions to count over all the rows, and picks among the counts.

The rules themselves are in `pair_rules` and `list_rule`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..count.cells import Cell
from ..count.pairs import Pairs
from ..engine.population import Population
from ..rankings.block import Block
from ..rankings.sample import Sample
from ..runtime.arrays import Array
from .criteria import Criterion
from .tree import Tree


class Sums(Protocol):
    """What a rule keeps of a cell while the tree grows: usually its `Counts`."""

    @property
    def weight(self) -> float: ...

    @property
    def variability(self) -> float: ...

    def __sub__(self, other: Any) -> Sums: ...


@dataclass(frozen=True, eq=False)
class Split:
    question: int
    gain: float
    yes: Sums


@dataclass(frozen=True, eq=False)
class View:
    """The part of a sample that lies in one cell."""

    block: Block
    complete: bool
    scale: float  # from the sample's weights to the population's

    @classmethod
    def of(cls, sample: Sample, weight: float) -> View:
        return cls(sample.block, sample.complete, 1.0 if sample.complete else weight / sample.block.total)


@dataclass(frozen=True, eq=False)
class Guess:
    """The questions to count in a cell, and the split that its view suggests."""

    asked: Array
    split: Split | None


@dataclass(frozen=True, eq=False)
class Counted:
    """What all the rows of a cell say of some questions."""

    cell: Cell
    sums: Sums
    split: Split | None
    fallback: Array  # other questions to try, if none of these can split the cell


@dataclass(frozen=True)
class Rule(ABC):
    pairs: Pairs
    criterion: Criterion
    least: float  # the weight that each side of a split needs

    needs_sample = True  # the result depends on the sample, so a cell must have a fair one

    @abstractmethod
    def estimate(self, view: View) -> Sums:
        """The cell's sums, scaled up from its view."""

    @abstractmethod
    def guess(self, view: View) -> Guess: ...

    @abstractmethod
    def count(self, population: Population, wanted: Mapping[Cell, Guess]) -> Iterator[Counted]:
        """Count the guesses' questions over all the rows. A cell with many may come back in several parts."""

    @abstractmethod
    def tree(self, population: Population, sums: dict[Cell, Sums], questions: dict[Cell, tuple[int, int]]) -> Tree:
        """The finished tree, with the pair counts of every cell."""

    def sample_of(self, population: Population) -> View:
        return View.of(population.sample, population.weight)

    def to_count(self, view: View, shortlist: Array) -> Array:
        return shortlist

    def ceiling(self, view: View, guess: Split) -> float:
        """A gain that the cell will not exceed, so that hopeless leaves need no counting."""
        return guess.gain * (1 + 1e-6 if view.complete else 1.5)

    def settles(self, view: View) -> bool:
        """Whether the guess on this view is certain, with no count."""
        return False

    def likeness(self, cell: Cell) -> Cell:
        """Cells with one likeness hold so nearly the same rankings that they can share a guess."""
        return cell

    def carries_over(self, view: View, split: Split) -> bool:
        """Whether a split that was counted in one cell may stand in its near twin, whose view this is."""
        return False

    def items_of(self, split: Split) -> tuple[int, int]:
        return int(self.pairs.first[split.question]), int(self.pairs.second[split.question])

    def precedence(self, split: Split) -> int:
        """Of splits that gain the same, the lowest wins."""
        return int(self.pairs.precedence(np.array(split.question)))
