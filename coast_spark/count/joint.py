"""The counts that a split is chosen from: for a cell, and for the yes side of each of a few questions in it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..rankings.block import Block
from ..runtime.arrays import Array
from .cells import Cell, rows_in
from .kernels import joint_counts
from .pairs import Pairs


class Request(NamedTuple):
    cell: Cell
    asked: Array  # the questions whose yes sides are to be counted in it


@dataclass(frozen=True, eq=False)
class Joint:
    """A cell's weight and `joint_counts`."""

    weight: float
    yes: Array

    @classmethod
    def empty(cls, pairs: Pairs, asked: Array) -> Joint:
        return cls(0.0, np.zeros((len(asked) + 1, len(pairs))))

    def __add__(self, other: Joint) -> Joint:
        return Joint(self.weight + other.weight, np.add(self.yes, other.yes, dtype=float))

    def __reduce__(self) -> tuple[Any, ...]:
        """Whole counts travel in half the bytes."""
        small = self.yes.astype(np.uint32) if self.weight < 2**32 else self.yes
        return Joint, (self.weight, small if np.array_equal(small, self.yes) else self.yes)


class JointCounter:
    """The task of a pass of growth. Its keys are the positions of the requests.

    Where a cell lies within another that asks the same questions, its rankings are counted for the inner one alone,
    and `whole` adds them to the outer one.
    """

    def __init__(self, pairs: Pairs, requests: Sequence[Request]) -> None:
        self._pairs, self._requests = pairs, requests
        self._inner: list[list[int]] = [[] for _ in requests]
        keys = {(cell, asked.tobytes()): key for key, (cell, asked) in enumerate(requests)}
        for (cell, asked), key in keys.items():
            for depth in reversed(range(len(cell))):
                if (nearest_outer := keys.get((cell[:depth], asked))) is not None:
                    self._inner[nearest_outer].append(key)
                    break

    def __call__(self, blocks: Iterator[Block]) -> Iterable[tuple[int, Joint]]:
        partials: dict[int, Joint] = {}
        for block in blocks:
            for key, (cell, asked) in enumerate(self._requests):
                is_own = rows_in(block, cell)
                for inner in self._inner[key]:
                    is_own &= ~rows_in(block, self._requests[inner].cell)
                if is_own.any():
                    own = block if is_own.all() else block.take(is_own)
                    so_far = partials.get(key) or Joint.empty(self._pairs, asked)
                    partials[key] = Joint(so_far.weight + own.total, joint_counts(own, self._pairs, asked, so_far.yes))
        return partials.items()

    def whole(self, merged: Mapping[int, Joint]) -> Iterator[tuple[Request, Joint]]:
        """Each request's counts, from the merged results of the task. Inner cells come first."""
        joints = dict(merged)
        for key, request in sorted(enumerate(self._requests), key=lambda keyed: -len(keyed[1].cell)):
            parts = [joints[part] for part in (key, *self._inner[key]) if part in joints]
            joints[key] = sum(parts, Joint.empty(self._pairs, request.asked))
            yield request, joints[key]
