"""The errors users see, and the translation of Spark's into them."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from .interrupts import interruptible


def printable(text: object) -> str:
    """The text with its control characters replaced, since they could drive a terminal or break an SVG."""
    return re.sub(
        r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]", "\ufffd", str(text)
    )


class CoastError(ValueError):
    """Bad input or options, also as a subclass. The message names the place, the cause and the way out."""

    exit_code = 2

    def __str__(self) -> str:
        return printable(super().__str__())


class MissingLibraryError(CoastError, ImportError):
    """An optional library is needed for this, and is not installed."""


class EmptyInputError(CoastError):
    """The input is not there, or holds no ranking to work with."""


class InvalidRowsError(CoastError):
    """Some rows are not rankings."""

    examples: Sequence[str] = ()  # the location and cause of the first few, if it was raised in this process
    causes: Sequence[str] = ()  # their causes alone, if it was raised for one batch


class EngineError(RuntimeError):
    """Spark could not start or finish a job, for a reason other than the input."""

    exit_code = 1


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence with the nearest known word, or with the choices when none is near."""
    names = [str(name) for name in known]
    by_lower = {name.lower(): name for name in names}
    near = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    if near:
        return f"Did you mean {by_lower[near[0]]!r}?"
    return f"The choices are {listed(names, 30)}."


def listed(names: Iterable[object], most: int = 8) -> str:
    """Quoted names with commas between, cut after `most`."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def shown(value: object, width: int = 80) -> str:
    """The value's repr, cut to `width` characters, for an error to quote."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def counted(count: float, noun: str, plural: str | None = None) -> str:
    """A count with its noun, such as '1 row' or '2,000 rows'."""
    number = f"{count:,.0f}" if count == int(count) else f"{count:,.2f}"
    if count == 1:
        return f"{number} {noun}"
    return f"{number} {plural or noun + 's'}"


def percent(share: float) -> str:
    """A share as a percentage, which is never rounded to 0% or 100%."""
    if 0 < share < 0.0005:
        return "<0.1%"
    if 0.9995 <= share < 1 - 1e-9:
        return ">99.9%"
    needs_a_decimal = 0 < share < 0.0995 or 0.995 < share < 0.9995
    return f"{share:.1%}" if needs_a_decimal else f"{share:.0%}"


# The class and message of one of these errors, in the traceback of a task. Spark passes on only that text.
_OWN_ERROR = re.compile(r"coast_spark\w*\.runtime\.errors\.(\w+): (.*?)(?:\n\s*\n|\n\s+at |\Z)", re.DOTALL)
# Spark's error classes and messages that blame the input, and not the cluster.
_BAD_INPUT = re.compile(
    r"PATH_NOT_FOUND|TABLE_OR_VIEW_NOT_FOUND|UNABLE_TO_INFER_SCHEMA|DATA_SOURCE_NOT_FOUND|CANNOT_READ_FILE_FOOTER"
    r"|CANNOT_MERGE|FAILED_READ_FILE|PARSE_SYNTAX_ERROR|SCHEMA_NOT_FOUND|UNSUPPORTED_DATA_TYPE|COLUMN_ALREADY_EXISTS"
    r"|is not a Parquet file|No FileSystem for scheme|Failed to find (the )?data source"
)
_MAX_QUOTED_CHARACTERS = 600  # of Spark's own message


def is_missing_format(error: Exception) -> bool:
    """Whether Spark lacks the library for a format, such as Delta's."""
    return bool(re.search(r"Failed to find (the )?data source", str(error)))


def _missing_module_error(module: str) -> EngineError:
    if "." in module:  # Python names the library alone if all of it is missing
        library = module.partition(".")[0]
        return EngineError(
            f"The executors' version of {library} has no {module!r}, which the driver's objects need. "
            f"Install the driver's version of {library} on every node."
        )
    return EngineError(
        f"The executors' Python has no module {module!r}. Install it on every node, or point "
        "PYSPARK_PYTHON at a Python that has NumPy, pandas, PyArrow and SciPy."
    )


def _bad_input_error(line: str, match: re.Match[str]) -> CoastError:
    """The error for a line of Spark's that blames the input, without the names of Java's exceptions before it."""
    start = max((name.end() for name in re.finditer("Exception: ", line[: match.start()])), default=0)
    kind = EmptyInputError if match[0] == "PATH_NOT_FOUND" else CoastError
    return kind(f"Spark says: {line[start:][:_MAX_QUOTED_CHARACTERS]}")


def _translated(error: Exception) -> CoastError | EngineError:
    """The one-line error that stands for an exception of PySpark or Py4J."""
    text = str(error)
    if own := _OWN_ERROR.search(text):
        kind = {"InvalidRowsError": InvalidRowsError, "EmptyInputError": EmptyInputError}.get(own[1], CoastError)
        return kind(own[2].strip())
    if missing := re.search(r"ModuleNotFoundError: No module named '([\w.]+)'", text):
        return _missing_module_error(missing[1])
    # Java's stack frames are left out.
    lines = [line.strip(": ") for line in text.splitlines() if line.strip() and not re.match(r"\s+(at |\.\.\.)", line)]
    for line in lines:
        if match := _BAD_INPUT.search(line):
            return _bad_input_error(line, match)
    causes = [line for line in lines if re.search(r"(Error|Exception)\b[:\]]", line)]
    cause = causes[-1] if causes else " ".join(map(str.strip, lines)) or repr(error)  # gRPC's has a field on each line
    return EngineError(f"Spark failed: {cause[:_MAX_QUOTED_CHARACTERS]}")


@contextmanager
def spark_call() -> Iterator[None]:
    """Re-raise Spark's exceptions as one line; the original stays in `__context__` for debugging.

    Running out of memory is explained likewise. Every call that may use Spark is made in here, so it is also where
    Ctrl-C and SIGTERM are handled.
    """
    try:
        with interruptible():
            yield
    except MemoryError:
        raise CoastError(
            "This process ran out of memory. Allow it more, or have the executors do the work with engine='spark'."
        ) from None
    except Exception as error:
        if not type(error).__module__.startswith(("pyspark", "py4j", "grpc")):
            raise
        raise _translated(error) from None
