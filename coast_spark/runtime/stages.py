"""How many seconds each stage of a fit or a night took. They are only reported, and never decide anything."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class StageSeconds(dict[str, float]):
    """The seconds by stage, in a summary. Any two are equal, so that the summaries of equal models stay equal."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StageSeconds) or super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other


class _Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._lock = threading.Lock()
        self._running: dict[int, tuple[str, float]] = {}  # by thread: its stage, and since when

    def switch_to(self, name: str | None) -> str | None:
        """Count this thread's time for another stage, or for none. Returns the stage that it was in."""
        now = time.monotonic()
        with self._lock:
            before, since = self._running.pop(threading.get_ident(), (None, now))
            if before:
                self.seconds[before] = self.seconds.get(before, 0.0) + now - since
            if name:
                self._running[threading.get_ident()] = name, now
        return before


_stopwatch: ContextVar[_Stopwatch | None] = ContextVar("stopwatch", default=None)


@contextmanager
def timing_stages() -> Iterator[None]:
    token = _stopwatch.set(_Stopwatch())
    try:
        yield
    finally:
        _stopwatch.reset(token)


@contextmanager
def stage(name: str | None) -> Iterator[None]:
    """Count the time inside for this stage or for none, and not for the one around it. It is a decorator too."""
    stopwatch = _stopwatch.get() or _Stopwatch()
    outer = stopwatch.switch_to(name)
    try:
        yield
    finally:
        stopwatch.switch_to(outer)


def stage_seconds() -> dict[str, float]:
    """The seconds of each stage so far. Stages on different threads overlap, so they may add up to over the whole."""
    stopwatch = _stopwatch.get() or _Stopwatch()
    stopwatch.switch_to(stopwatch.switch_to(None))
    return {name: round(seconds, 2) for name, seconds in stopwatch.seconds.items()}
