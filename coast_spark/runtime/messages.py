"""Notices and progress. They go to standard error, or to the application's logging once it has any."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("coast_spark")
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)
_CLEAR_LINE = "\r\x1b[K"
_PATIENCE = 2.0  # seconds of work before progress is worth a line


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not logging.getLogger().handlers:
            print((_CLEAR_LINE if sys.stderr.isatty() else "") + record.getMessage(), file=sys.stderr)


log.addHandler(_StandardError())
if log.level == logging.NOTSET:
    log.setLevel(logging.INFO)


def notice(text: str) -> None:
    """Tell the user something about their data or the run."""
    if not _quiet.get():
        log.info("%s", text)


@contextmanager
def quiet() -> Iterator[None]:
    """Silence inner fits, which would otherwise speak once per segment."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


@contextmanager
def progress(text: str) -> Iterator[None]:
    """Show long work: a ticking line in a terminal, a log line now and then elsewhere."""
    if _quiet.get() or not log.isEnabledFor(logging.INFO):
        yield
        return
    done, started, terminal = threading.Event(), time.monotonic(), sys.stderr.isatty()

    def tick() -> None:
        wait = 0.5 if terminal else _PATIENCE
        while not done.wait(wait):
            line = f"{text} ... {time.monotonic() - started:.0f} s"
            if terminal:
                print(_CLEAR_LINE + line, end="", file=sys.stderr, flush=True)
            else:
                log.info("%s", line)
                wait = 30.0
        if terminal:
            print(_CLEAR_LINE, end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
