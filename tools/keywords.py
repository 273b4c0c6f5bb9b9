"""The options as types. A type checker cannot run `runtime/options.py`, so its tables are written out for it."""

from __future__ import annotations

import subprocess
import sys
import textwrap
from collections.abc import Iterator, Mapping

from coast_spark.api import params
from coast_spark.api.hints import described, type_of
from coast_spark.runtime.options import FitOptions, Option, ReadOptions, options_of

_OPENING = '''"""{what}

Written by `make docs` from `{source}`. Edit that, and not this.
"""

from collections.abc import Iterable, Mapping
from typing import {typing}

from ..hints import Day, Labels, Location, Names, Solver
'''


def _docstring(text: str, depth: int) -> str:
    indent = " " * 4 * depth
    return textwrap.fill(f'"""{text}"""', 120, initial_indent=indent, subsequent_indent=indent)


def _keywords(name: str, base: str, what: str, options: Mapping[str, Option]) -> Iterator[str]:
    yield f"class {name}({base}, total=False):"
    yield _docstring(what, 1)
    for keyword, option in options.items():
        yield f"    {keyword}: {type_of(option)}"
        yield _docstring(described(option), 1)


def _accessors(name: str, options: Mapping[str, Option]) -> Iterator[str]:
    yield f"class {name}:"
    yield "    if TYPE_CHECKING:"
    for param, option in options.items():
        suffix = param[0].upper() + param[1:]
        yield f"        {param}: Param[Any]"
        yield f"        def get{suffix}(self) -> {type_of(option)}: ..."
        yield f"        def set{suffix}(self, value: {type_of(option)}) -> Self: ..."


def _formatted(lines: list[str], path: str) -> str:
    command = [sys.executable, "-m", "ruff", "format", "--stdin-filename", path]
    return subprocess.run(command, input="\n".join(lines), capture_output=True, text=True, check=True).stdout


def _named(record: type) -> dict[str, Option]:
    return {option.name: option for option in options_of(record)}


def files() -> dict[str, str]:
    """The text of each file, by its path in the repository."""
    keywords = [
        _OPENING.format(
            what="The types of `**options`.", source="runtime/options.py", typing="Any, Literal, TypedDict"
        ),
        *_keywords("ReadKeywords", "TypedDict", "The options of whatever reads rankings.", _named(ReadOptions)),
        *_keywords("FitKeywords", "ReadKeywords", "The options of whatever also fits a model.", _named(FitOptions)),
    ]
    param_types = [
        _OPENING.format(
            what="The types of the Params, getters and setters that `ml.py` makes.",
            source="api/params.py",
            typing="TYPE_CHECKING, Any, Literal, TypedDict",
        ),
        "if TYPE_CHECKING:",
        "    from pyspark.ml.param import Param",
        "    from typing_extensions import Self",
        *_keywords("CoastKeywords", "TypedDict", "What `Coast` takes.", params.ESTIMATOR),
        *_keywords("EvaluatorKeywords", "TypedDict", "What `CoastEvaluator` takes.", params.EVALUATOR),
        *_accessors("EstimatorParams", params.ESTIMATOR),
        *_accessors("ModelParams", params.MODEL),
        *_accessors("EvaluatorParams", params.EVALUATOR),
    ]
    sources = {
        "coast_spark/api/generated/keywords.py": keywords,
        "coast_spark/api/generated/param_types.py": param_types,
    }
    return {path: _formatted(lines, path) for path, lines in sources.items()}
