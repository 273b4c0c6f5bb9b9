"""A cell is the answers that lead to it."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..data.block import Block
from ..runtime.arrays import Array


@dataclass(frozen=True)
class Condition:
    """What a question asks of an attribute: whether it is below a number, or among some categories."""

    below: float | None = None
    among: tuple[float, ...] = ()
    names: tuple[str, ...] = ()  # of the categories in `among`
    if_missing: bool = False  # the answer for a missing value
    saw_missing: bool = False  # that answer was learned; else it is the larger side's

    def met_by(self, values: Array) -> Array:
        met = np.isin(values, self.among) if self.below is None else values < self.below
        return (met | np.isnan(values)) if self.if_missing else met


Question = tuple[int, Any]
"""(i, j) for 'is item i strictly before item j?'; or (a, a Condition) for 'does attribute a meet it?'."""


class Step(NamedTuple):
    """A question and its answer."""

    subject: int  # the first item, or the attribute
    against: Any  # the second item, or the Condition
    answer: bool

    @property
    def question(self) -> Question:
        return self.subject, self.against


Cell = tuple[Step, ...]
"""The steps from the root down; the root is ()."""


class Answers:
    """A block's answers to questions about its attributes, or about a few items, whose places are looked up once."""

    def __init__(self, block: Block, items: Iterable[int], positions: Array | None = None) -> None:
        """With `positions`, item i is `positions[i]` in the block."""
        about = np.array(sorted(set(items)), np.intp)
        self._asked = block.dense_in(about if positions is None else positions[about])
        self._number = {item: number for number, item in enumerate(about.tolist())}
        self._attributes = block.attributes

    def listed(self, item: int) -> Array:
        return self._asked.places[self._number[item]] != self._asked.unranked

    def before(self, first: int, second: int, rows: Array | slice = slice(None)) -> Array:
        return self._asked.places[self._number[first], rows] < self._asked.behind[self._number[second], rows]

    def to(self, question: Question, rows: Array | slice = slice(None)) -> Array:
        subject, about = question
        if not isinstance(about, Condition):
            return self.before(subject, about, rows)
        assert self._attributes is not None
        return about.met_by(self._attributes[subject, rows])

    def inside(self, cell: Cell) -> Array:
        inside = np.ones(len(self._asked), bool)
        for step in cell:
            inside &= self.to(step.question) == step.answer
        return inside


def items_asked(questions: Iterable[Question]) -> list[int]:
    return [item for question in questions if not isinstance(question[1], Condition) for item in question]


def pair_steps(cell: Cell) -> Cell:
    """What the cell says of its rankings themselves: nothing, in a tree over attributes."""
    return tuple(step for step in cell if not isinstance(step.against, Condition))


def items_in(cells: Iterable[Cell]) -> list[int]:
    return items_asked(step.question for cell in cells for step in cell)


def rows_in(block: Block, cell: Cell) -> Array:
    return Answers(block, items_in([cell])).inside(cell)


def blocks_in(block: Block, cells: Collection[Cell]) -> Iterator[tuple[Cell, Block]]:
    """The rankings of each cell that has any."""
    answers = Answers(block, items_in(cells))
    for cell in cells:
        if (inside := answers.inside(cell)).any():
            yield cell, block if inside.all() else block.take(inside)
