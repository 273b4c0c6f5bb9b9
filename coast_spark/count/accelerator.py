"""When to use Numba: only once there has been enough work to repay loading it, and only while it works."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from types import ModuleType

from ..runtime.errors import printable
from ..runtime.interrupts import stop_if_interrupted
from ..runtime.messages import log

_WORTH_COMPILING = 2e8  # the answers that a process handles before loading Numba repays its cost
_work_done = 0.0
_is_counted: ContextVar[bool] = ContextVar("is_counted", default=True)
_has_failed = False  # in this process
_failure: str | None = None  # the first that this process knows of, which may be another's
_announces = True
_lock = threading.Lock()


def failure() -> str | None:
    return _failure


def leave_notice_to_driver() -> None:
    """Log no failure in this process: an executor sends `failure()` along with its results."""
    global _announces
    _announces = False


def report_failure(cause: str, place: str = "") -> None:
    global _failure
    with _lock:
        is_first = _failure is None
        _failure = _failure or cause
    if is_first and _announces:  # not as a `notice`, which an inner fit would silence for good
        log.info(
            "%s",
            f"Numba failed{place} ({printable(cause)}), so NumPy does its work: the same results, more slowly. "
            "Reinstall Numba, point NUMBA_CACHE_DIR at an empty folder, or set COAST_NUMBA=0 to go without it.",
        )


def _give_up(error: Exception) -> None:
    global _has_failed
    stop_if_interrupted()  # Ctrl-C can come out of the compiler as another error
    _has_failed = True
    first_line = str(error).strip().partition("\n")[0]
    report_failure(f"{type(error).__name__}: {first_line[:200]}")


@cache
def _load_compiled() -> ModuleType | None:
    try:
        from . import compiled
    except Exception as error:
        if not (isinstance(error, ModuleNotFoundError) and error.name == "numba"):  # it is optional
            _give_up(error)
        return None
    return compiled


@contextmanager
def uncounted() -> Iterator[None]:
    """Leave the work inside out of the count, so that no number of quick calls makes one wait for Numba to load."""
    token = _is_counted.set(False)
    try:
        yield
    finally:
        _is_counted.reset(token)


def compiled_for(answers: float) -> ModuleType | None:
    """The compiled kernels, if they should handle this many more answers. Call them through `ran`."""
    global _work_done
    if _is_counted.get():
        _work_done += answers
    setting = os.environ.get("COAST_NUMBA")
    is_wanted = setting == "1" or (setting != "0" and _work_done > _WORTH_COMPILING)
    return _load_compiled() if is_wanted and not _has_failed else None


def ran(kernel: Callable[..., None], *arguments: object) -> bool:
    """Run a kernel. False if Numba could not compile it or use its cache, which it does before writing any output."""
    try:
        kernel(*arguments)
    except MemoryError:  # the one error of a kernel that has started
        raise
    except Exception as error:
        _give_up(error)
        return False
    return True
