"""The types of what the public functions take, and what shows their options to `help` and to notebooks."""

from __future__ import annotations

import datetime
import inspect
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import IO, TYPE_CHECKING, Any, Literal, Protocol

from ..runtime.arrays import Array
from ..runtime.options import Option, options_of
from ..storage.locations import Location

if sys.version_info >= (3, 11):
    from typing import Unpack as Unpack
elif TYPE_CHECKING:
    from typing_extensions import Unpack as Unpack
else:

    class Unpack:
        """Python 3.10 has none, and only type checkers need more than this."""

        def __class_getitem__(cls, keywords: type) -> Any:
            return Any


class HasColumns(Protocol):
    """A Spark, pandas or Polars DataFrame, or an Arrow table."""

    @property
    def columns(self) -> Any: ...


class BatchReader(Protocol):
    """An Arrow stream."""

    def read_next_batch(self) -> Any: ...

    def __next__(self) -> Any: ...


class SparseMatrix(Protocol):
    """SciPy's, in any format."""

    def tocsr(self) -> Any: ...


if TYPE_CHECKING:
    from typing_extensions import TypeVar

    Frame = TypeVar("Frame", bound=HasColumns, default=Any)
else:
    from typing import TypeVar

    Frame = TypeVar("Frame", bound=HasColumns)

Function = TypeVar("Function", bound=Callable[..., Any])
OtherData = Location | Sequence[Any] | Mapping[Any, Any] | Array | SparseMatrix | IO[Any] | BatchReader
Data = HasColumns | OtherData | Iterable[Any]
Labels = Mapping[Any, Any] | HasColumns | Location
Names = str | float | Iterable[str | float]
Day = str | datetime.date
Solver = Callable[[Any], Any]
Smoothing = Literal["mallows", "depth"]

_DOCSTRING_WIDTH = 112  # the column at which an option's help is wrapped
# The annotation for each kind of option. A word has only its choices.
_TYPES = {
    "solver": "Solver",
    "whole": "int",
    "number": "float",
    "switch": "bool",
    "text": "str",
    "location": "Location",
    "names": "Names",
    "table": "Labels",
    "date": "Day",
    "weights": "Mapping[Any, float]",
    "exclusions": "Iterable[Any]",
}


def type_of(option: Option) -> str:
    """The option's type, as it is written in an annotation."""
    words = ", ".join(f'"{choice}"' for choice in option.choices)
    literal = f"Literal[{words}]" if words else None
    return " | ".join(filter(None, [_TYPES.get(option.kind), literal, "None"]))


def described(option: Option) -> str:
    """The option's help as a sentence, followed by its default."""
    default = "" if option.default is None else f" Default: {option.default}."
    return f"{option.help[0].upper()}{option.help[1:]}.{default}"


class _Written(str):
    """An annotation that a signature prints without quotes."""

    def __repr__(self) -> str:
        return str(self)


def takes(*records: type) -> Callable[[Function], Function]:
    """Spell out a function's `**options` in its signature and its docstring. Its behaviour stays as it is."""

    def spell_out(function: Function) -> Function:
        signature = inspect.signature(function)
        options = options_of(*records)
        *named, _ = signature.parameters.values()
        keywords = [
            inspect.Parameter(
                option.name,
                inspect.Parameter.KEYWORD_ONLY,
                default=option.default,
                annotation=_Written(type_of(option)),
            )
            for option in options
        ]
        function.__signature__ = signature.replace(parameters=[*named, *keywords])  # type: ignore[attr-defined]
        lines = [
            textwrap.fill(
                f"{option.name}: {described(option)}",
                _DOCSTRING_WIDTH,
                initial_indent=" " * 4,
                subsequent_indent=" " * 8,
            )
            for option in options
        ]
        function.__doc__ = "\n".join([inspect.cleandoc(function.__doc__ or ""), "", "Options:", *lines])
        return function

    return spell_out
