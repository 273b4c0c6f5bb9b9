"""The `coast` command. Results go to standard output; notices, progress and errors to standard error."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

from ..report.text import printable
from ..runtime.errors import CoastError, EngineError, without_java_trace
from .parser import parse


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        with without_java_trace():
            command, flags, options = parse(sys.argv[1:] if arguments is None else list(arguments))
            if output := command(flags, options):
                encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
                print(output.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except (CoastError, EngineError) as error:
        print(f"coast: {printable(error)}", file=sys.stderr)
        return error.exit_code
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    return 0


def run(arguments: Sequence[str] | None = None) -> None:
    """The entry point. It exits only to fail, so that a host which calls it in its own process carries on."""
    if code := main(arguments):
        sys.exit(code)


def run_on_spark(arguments: Sequence[str]) -> None:
    """For the scripts in jobs/: whoever submits to a cluster means it to be used, however small the input."""
    os.environ.setdefault("COAST_SPARK_LOG", "ERROR")
    chosen = any(word.partition("=")[0] == "--engine" for word in arguments)
    run(arguments if chosen else [*arguments, "--engine", "spark"])
