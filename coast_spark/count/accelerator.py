"""When to use Numba: only once there has been enough work to repay loading it."""

from __future__ import annotations

import os
from functools import cache
from types import ModuleType

_WORTH_COMPILING = 2e8  # answers handled by this process
_work_done = 0.0


@cache
def _load_compiled() -> ModuleType | None:
    try:
        from . import compiled
    except ImportError:
        return None
    return compiled


def compiled_for(answers: float) -> ModuleType | None:
    """The compiled kernels, if they should handle this many more answers."""
    global _work_done
    _work_done += answers
    setting = os.environ.get("COAST_NUMBA")
    return _load_compiled() if setting == "1" or setting != "0" and _work_done > _WORTH_COMPILING else None
