"""The name of an array in annotations, and slices that bound memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy.typing as npt

Array = npt.NDArray[Any]


def slices(length: int, step: int) -> Iterator[slice]:
    """Consecutive slices of at most `step` (and at least one) that cover `length`."""
    step = max(1, step)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))
