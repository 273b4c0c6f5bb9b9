"""Records that add up field by field, as the partial results of batches and partitions do."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from operator import add, sub
from typing import Any, TypeVar

S = TypeVar("S", bound="Summable")


@dataclass(frozen=True, eq=False)
class Summable:
    def _combined(self: S, other: S, combine: Callable[[Any, Any], Any]) -> S:
        return type(self)(*(combine(getattr(self, field.name), getattr(other, field.name)) for field in fields(self)))

    def __add__(self: S, other: S) -> S:
        return self._combined(other, add)

    def __sub__(self: S, other: S) -> S:
        return self._combined(other, sub)
