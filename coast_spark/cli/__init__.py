"""The `coast` command. Results go to standard output; notices, progress and errors to standard error."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Sequence

from ..runtime.errors import CoastError, EngineError, printable, spark_call
from ..runtime.messages import silence, to_standard_error
from .parser import parse

_INTERRUPTED_EXIT_CODE = 130  # 128 plus SIGINT's number, as a shell reports Ctrl-C


def _print_result(text: str) -> None:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except OSError as error:
        silence(sys.stdout)
        if not isinstance(error, BrokenPipeError):  # which says only that a reader such as `head` has seen enough
            raise CoastError(f"Cannot write to standard output: {error.strerror}.") from None


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    try:
        with spark_call():
            command, flags, options = parse(sys.argv[1:] if arguments is None else list(arguments))
            if output := command(flags, options):
                _print_result(output)
    except (CoastError, EngineError) as error:
        to_standard_error(f"coast: {printable(error)}")
        return error.exit_code
    except KeyboardInterrupt:
        return _INTERRUPTED_EXIT_CODE
    return 0


def _is_not_py4js(record: logging.LogRecord) -> bool:
    """Whether a record is from outside Py4J, which logs the trace of an error that it also raises if the JVM dies."""
    return os.path.basename(os.path.dirname(record.pathname)) != "py4j"


def run(arguments: Sequence[str] | None = None) -> None:
    """The entry point. It exits only to fail, so that a host which calls it in its own process carries on."""
    logging.getLogger().addFilter(_is_not_py4js)
    if code := main(arguments):
        sys.exit(code)


def run_on_spark(arguments: Sequence[str]) -> None:
    """Run a command on Spark unless it names an engine, for the scripts in jobs/.

    Whoever submits to a cluster means it to be used, however small the input.
    """
    os.environ.setdefault("COAST_SPARK_LOG", "ERROR")
    chosen = any(word.partition("=")[0] == "--engine" for word in arguments)
    run(arguments if chosen else [*arguments, "--engine", "spark"])
