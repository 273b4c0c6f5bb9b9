"""Notices and progress. They go to standard error, or to the application's logging once it has any."""

from __future__ import annotations

import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TextIO

from .errors import printable
from .interrupts import describing_jobs

log = logging.getLogger("coast_spark")
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)
_CLEAR_LINE = "\r\x1b[K"  # return to the start of a terminal's line, and erase it
_PATIENCE = 2.0  # seconds of work before progress is worth a line
_LOG_INTERVAL_SECONDS = 30.0  # between later lines of progress in a log
_TERMINAL_INTERVAL_SECONDS = 0.5  # between redraws of the line in a terminal


def to_standard_error(text: str, end: str = "\n") -> None:
    """Print to standard error, and carry on if nobody is listening any more, as after `2>&1 | head -1`."""
    try:
        print(text, end=end, file=sys.stderr, flush=True)
    except OSError:
        silence(sys.stderr)


def silence(stream: TextIO) -> None:
    """Point a broken stream at nothing, or Python would fail to flush it on exit."""
    with open(os.devnull, "w") as nothing, suppress(OSError):
        os.dup2(nothing.fileno(), stream.fileno())


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not logging.getLogger().handlers:
            to_standard_error((_CLEAR_LINE if sys.stderr.isatty() else "") + record.getMessage())


log.addHandler(_StandardError())
if log.level == logging.NOTSET:
    log.setLevel(logging.INFO)


def notice(text: str) -> None:
    """Tell the user something about their data or the run."""
    if not _quiet.get():
        log.info("%s", printable(text))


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
    """Show a step of work: in the descriptions of its Spark jobs, and to the user if it takes long."""
    with describing_jobs(text), _ticking(text):
        yield


@contextmanager
def _ticking(text: str) -> Iterator[None]:
    """A ticking line in a terminal, and a log line now and then elsewhere."""
    if _quiet.get() or not log.isEnabledFor(logging.INFO):
        yield
        return
    done = threading.Event()
    started = time.monotonic()
    terminal = sys.stderr.isatty()

    def tick() -> None:
        wait = _TERMINAL_INTERVAL_SECONDS if terminal else _PATIENCE
        while not done.wait(wait):
            line = f"{printable(text)} ... {time.monotonic() - started:.0f} s"
            if terminal:
                to_standard_error(_CLEAR_LINE + line, end="")
            else:
                log.info("%s", line)
                wait = _LOG_INTERVAL_SECONDS
        if terminal:
            to_standard_error(_CLEAR_LINE, end="")

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
