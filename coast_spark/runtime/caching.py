"""`cached_property` without a lock, as Python has it from 3.12.

Before that, one lock serves all the instances of a class, so threads that work on different blocks wait for each other.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any


class _Unlocked(functools.cached_property):
    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        return instance.__dict__.setdefault(self.attrname, self.func(instance))


if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:
    cached_property = _Unlocked
