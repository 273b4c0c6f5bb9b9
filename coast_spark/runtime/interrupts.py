"""Ctrl-C and SIGTERM: stop the jobs of the call in progress, and let it clean up.

A signal becomes one exception in the main thread. It is not raised inside a request to Spark: that would break the
connection, and the request would go on to start jobs and fill caches after we had released them. Instead a thread
cancels our jobs, which carry a tag, until the request returns. Further signals are ignored while the call cleans up.

The handlers are in place only during a call, and only instead of Python's or PySpark's own.
"""

from __future__ import annotations

import _thread
import atexit
import signal
import sys
import threading
import time
import traceback
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import FrameType
from typing import TYPE_CHECKING, Any, TypeVar

from .job_labels import describe, description, tag_methods, with_this_threads_labels

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

T = TypeVar("T")
POLL_SECONDS = 0.1  # between checks for a signal, and between attempts to cancel jobs
GRACE_SECONDS = 10.0  # this long after a signal, we no longer wait for Spark or protect the clean-up
_SPARK_CLIENTS = ("py4j.", "pyspark.sql.connect.client")  # the modules that send requests to Spark
_exit_steps: list[Callable[[], object]] = []


def _is_pysparks(handler: object) -> bool:
    return str(getattr(handler, "__module__", "")).startswith("pyspark.")


def _inside_request(frame: FrameType | None) -> bool:
    modules = (each.f_globals.get("__name__") for each, _ in traceback.walk_stack(frame))
    return any(str(module).startswith(_SPARK_CLIENTS) for module in modules)


class _Call:
    """One call of the library, with the threads that it starts."""

    def __init__(self) -> None:
        self.stopping = False
        self.signal_number: int | None = None
        self._thread = threading.current_thread()
        self._callers_error = sys.exc_info()[1]
        self._tag = f"coast-{uuid.uuid4().hex}"
        self._tagged: set[tuple[Any, threading.Thread]] = set()  # Spark keeps tags for each thread
        self._callers_descriptions: dict[Any, str | None] = {}  # by session, to put back
        self._handlers: dict[int, Any] = {}  # to put back
        self._raised = False
        self._deadline = 0.0
        self._canceller: threading.Thread | None = None

    def take_signals(self) -> None:
        if self._thread is not threading.main_thread():
            return
        for number, default in ((signal.SIGINT, signal.default_int_handler), (signal.SIGTERM, signal.SIG_DFL)):
            self._handlers[number] = signal.getsignal(number)
            if self._handlers[number] is default:
                signal.signal(number, self._on_signal)
        self._take_from_pyspark()

    def _take_from_pyspark(self) -> None:
        """Take SIGINT back from PySpark, which sets its handler when a session starts, whoever had one.

        That handler cancels every job of the application, through a connection that the interrupted thread may be
        using.
        """
        if threading.current_thread() is not threading.main_thread() or signal.SIGINT not in self._handlers:
            return
        if _is_pysparks(handler := signal.getsignal(signal.SIGINT)):
            earlier = self._handlers[signal.SIGINT]
            if earlier is signal.default_int_handler or _is_pysparks(earlier):
                self._handlers[signal.SIGINT] = handler
                signal.signal(signal.SIGINT, self._on_signal)
            elif earlier is not None:  # None is a handler that was not set from Python
                signal.signal(signal.SIGINT, earlier)

    def watch(self, spark: SparkSession) -> None:
        self._take_from_pyspark()
        if (key := (spark, threading.current_thread())) not in self._tagged:
            self._tagged.add(key)
            with suppress(Exception):  # a platform may refuse tags
                add, _, _ = tag_methods(spark)
                add(self._tag)
            self._callers_descriptions.setdefault(spark, description(spark))
            self.describe_jobs()

    @property
    def sessions(self) -> set[Any]:
        return {spark for spark, _ in self._tagged.copy()}

    def describe_jobs(self) -> None:
        """Have the Spark UI show this thread's current step, after whatever the caller's description says."""
        for spark, callers in self._callers_descriptions.copy().items():
            describe(spark, ": ".join(filter(None, [callers, "coast_spark", _step.get()])))

    def cancel_jobs(self) -> None:
        for spark in self.sessions:
            with suppress(Exception):  # the signal may have ended the JVM too
                _, _, cancel = tag_methods(spark)
                cancel(self._tag)

    def exception(self) -> BaseException:
        """The exception that the signal becomes. A shell reports death by a signal as 128 plus its number."""
        return SystemExit(128 + signal.SIGTERM) if self.signal_number == signal.SIGTERM else KeyboardInterrupt()

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if self.signal_number is None:
            self._deadline = time.monotonic() + GRACE_SECONDS
        if self.signal_number != signal.SIGTERM:
            self.signal_number = number
        self.stopping = True
        cleaning_up = sys.exc_info()[1] not in (None, self._callers_error)
        is_overdue = time.monotonic() > self._deadline
        if is_overdue or not (self._raised or cleaning_up or _inside_request(frame)):
            self._raised = True
            raise self.exception()
        if not self._raised and self._canceller is None:
            self._canceller = threading.Thread(target=self._cancel_until_raised, args=(number,), daemon=True)
            self._canceller.start()

    def _cancel_until_raised(self, number: int) -> None:
        """Cancel and signal again and again, since a request that is still being planned has no job yet."""
        while not self._raised:
            self.cancel_jobs()
            time.sleep(POLL_SECONDS)
            if self._raised:
                return
            if hasattr(signal, "pthread_kill"):  # which also wakes a thread that waits on a socket
                signal.pthread_kill(self._thread.ident or 0, number)
            else:
                _thread.interrupt_main(signal.Signals(number))

    def stop(self) -> None:
        """Cancel the jobs one last time as an exception propagates, so that those that clean up are spared."""
        self.stopping = True
        if threading.current_thread() is self._thread:
            self._raised = True
            if self._canceller:
                self._canceller.join(GRACE_SECONDS)
            self.cancel_jobs()

    def end(self) -> None:
        """Remove the tags, and restore the descriptions and the handlers. After SIGTERM, end the process."""
        was_raised = self._raised
        self._raised = True  # from here on a signal is only noted
        if self.signal_number and not was_raised:
            self.stop()
        for spark, thread in self._tagged.copy():
            if thread is self._thread and self.signal_number != signal.SIGTERM:
                with suppress(Exception):
                    _, remove, _ = tag_methods(spark)
                    remove(self._tag)
        if self.signal_number != signal.SIGTERM:
            for spark, callers in self._callers_descriptions.items():
                describe(spark, callers)
        self._take_from_pyspark()
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._on_signal:
                signal.signal(number, handler)
        if self.signal_number == signal.SIGTERM:  # end the process, as the signal would have done at once
            for step in _exit_steps:
                step()
            signal.raise_signal(signal.SIGTERM)


_call: ContextVar[_Call | None] = ContextVar("call", default=None)
_step: ContextVar[str | None] = ContextVar("step", default=None)


@contextmanager
def interruptible() -> Iterator[None]:
    """A context for work that has something to clean up.

    A signal leaves it as KeyboardInterrupt or SystemExit, whatever error it caused on the way. After SIGTERM, the
    outermost of these contexts ends the process.
    """
    outer = _call.get()
    call = outer or _Call()
    try:
        if not outer:
            _call.set(call)
            call.take_signals()
        yield
    except (KeyboardInterrupt, SystemExit):  # ours, or from the user's own handler
        call.stop()
        raise
    except Exception:
        if not call.signal_number:
            raise
        call.stop()
        raise call.exception() from None
    finally:
        if not outer:
            _call.set(None)
            call.end()
    if not outer and call.signal_number:  # it came during the last request, or something swallowed the exception
        raise call.exception()


def watch(spark: SparkSession) -> SparkSession:
    """Have the jobs that this thread starts in the session cancelled, if the call is interrupted."""
    if call := _call.get():
        call.watch(spark)
    return spark


@contextmanager
def describing_jobs(step: str) -> Iterator[None]:
    """Name the step that the jobs inside belong to. It is a decorator too."""
    call = _call.get()
    token = _step.set(step)
    try:
        if call:
            call.describe_jobs()
        yield
    finally:
        _step.reset(token)
        if call and not call.stopping:
            call.describe_jobs()


def as_callers_work(work: Callable[[], T]) -> Callable[[], T]:
    """The work, for another thread, so that whoever may cancel or schedule the caller's jobs may do so with its."""
    for spark in call.sessions if (call := _call.get()) else ():
        work = with_this_threads_labels(spark, work)
    return work


def is_stopping() -> bool:
    return bool((call := _call.get()) and call.stopping)


def stop_if_interrupted() -> None:
    """Raise if the call was interrupted. Threads other than the main one get no signals, so they must ask."""
    if (call := _call.get()) and call.stopping:
        raise call.exception()


def cancel_jobs() -> None:
    if call := _call.get():
        call.cancel_jobs()


def at_exit(step: Callable[[], object]) -> None:
    """Run `step` at exit, as `atexit.register` does, and also when SIGTERM ends the process during a call."""
    atexit.register(step)
    _exit_steps.append(step)
