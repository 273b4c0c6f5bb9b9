"""`docs/reference.md`, from the signatures, the docstrings and the tables of options."""

from __future__ import annotations

import argparse
import ast
import inspect
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import coast_spark as cs
from coast_spark import ml, nightly, plot, types
from coast_spark.api import params
from coast_spark.api.hints import described, type_of
from coast_spark.cli.parser import parsers_by_command
from coast_spark.runtime import results as summaries
from coast_spark.runtime.options import FitOptions, Option, ReadOptions, options_of

_OPENING = """\
# Reference

Look up an argument, an option or a key of a result. `make docs` writes this page from the source. The
[tutorial](tutorial.md) is the place to start, and the [glossary](glossary.md) explains the terms.

[Functions](#functions) · [Model](#model) · [Results](#results) · [Options](#options) · [Nightly job](#nightly-job) ·
[Plots](#plots) · [pyspark.ml](#pysparkml) · [Commands](#commands) · [Dictionaries](#dictionaries)

The examples use `import coast_spark as cs`, the `rankings` of [`simulate`](#simulate) and the `model` of [`fit`](#fit).

These short names for types are for reading this page, and are not there to import.

| type | is |
|---|---|
| `Data` | a `Frame` or `OtherData` |
| `OtherData` | a location, an array, a sparse matrix, a list of rankings or records, a dict, or an Arrow stream |
| `Day` | a date, or text such as `"2025-03-01"` |
| `Frame`, `HasColumns` | a Spark, pandas or Polars frame, or an Arrow table; the kind given is the kind returned |
| `Location` | a path, a [URI or `table:NAME`](storage.md#locations) |
| `Name`, `Names` | an item, as text or a whole number; one name or a list of them |
| `Of` | `"leaf"`, `"group"` or `"family"` |
| `Labels` | a mapping from ids to their titles or attributes, or a table or file of them |
| `Layout`, `EngineName`, `Smoothing` | a word of the option `layout`; of `engine`; `"mallows"` or `"depth"` |
| `Solver` | [your own median function](tree.md#medians) |
"""
_OPTION_LINKS = {
    "FitKeywords": "The [options of fitting](#options-of-fitting) and [of reading](#options-of-reading).",
    "ReadKeywords": "The [options of reading](#options-of-reading).",
}


@dataclass(frozen=True)
class Docstring:
    text: str
    arguments: dict[str, str]
    returns: str
    example: str

    @classmethod
    def of(cls, documented: object) -> Docstring:
        text, *parts = re.split(r"(?m)^(Args|Returns|Example|Options):\n", inspect.getdoc(documented) or "")
        sections = {title: textwrap.dedent(body).strip() for title, body in zip(parts[::2], parts[1::2])}
        entries = re.findall(r"(?ms)^(\w+): (.*?)(?=^\w|\Z)", sections.get("Args", ""))
        arguments = {name: _one_line(words) for name, words in entries}
        return cls(_one_line(text), arguments, _one_line(sections.get("Returns", "")), sections.get("Example", ""))


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _row(*cells: str) -> str:
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def _table(headings: list[str], rows: Iterable[Iterable[str]]) -> str:
    return "\n".join([_row(*headings), "|---" * len(headings) + "|", *(_row(*row) for row in rows)])


def public_members(kind: type) -> dict[str, Any]:
    """Its own first, each class's in the order of its source."""
    bases = [base for base in kind.__mro__ if base.__module__.startswith("coast_spark")]
    return {name: member for base in bases for name, member in vars(base).items() if not name.startswith("_")}


def public_functions(module: ModuleType) -> list[Callable[..., Any]]:
    """In the order of their source."""
    functions = filter(inspect.isfunction, (getattr(module, name) for name in module.__all__))
    return sorted(functions, key=lambda function: (function.__module__, function.__code__.co_firstlineno))


def definition_of(function: Callable[..., Any]) -> ast.FunctionDef:
    """As it is written, since the signature at run time spells out every option."""
    definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    assert isinstance(definition, ast.FunctionDef)
    definition.args.args = [argument for argument in definition.args.args if argument.arg != "self"]
    return definition


def _function(function: Callable[..., Any], owner: str = "") -> Iterator[str]:
    definition, doc = definition_of(function), Docstring.of(function)
    arguments = definition.args
    kinds = {its.arg: ast.unparse(its.annotation) for its in arguments.args + arguments.kwonlyargs if its.annotation}
    lines = [f"- `{name}: {kind}` {doc.arguments[name]}" for name, kind in kinds.items()]
    if arguments.kwarg and isinstance(unpacked := arguments.kwarg.annotation, ast.Subscript):
        lines.append(f"- `**{arguments.kwarg.arg}` {_OPTION_LINKS[ast.unparse(unpacked.slice)]}")
    for argument in filter(None, [*arguments.args, *arguments.kwonlyargs, arguments.kwarg]):
        argument.annotation = None
    assert definition.returns
    yield f"### {owner}{function.__name__}"
    yield f"`{function.__name__}({ast.unparse(arguments)}) -> {ast.unparse(definition.returns)}`"
    yield doc.text + (f" Returns {doc.returns[0].lower()}{doc.returns[1:]}" if doc.returns else "")
    yield "\n".join(lines)
    if doc.example:
        yield f"```pycon\n{doc.example}\n```"


def _functions(module: ModuleType, owner: str = "") -> Iterator[str]:
    for function in public_functions(module):
        yield from _function(function, owner)


def _errors(module: ModuleType) -> str:
    members = (getattr(module, name) for name in module.__all__)
    errors = [member for member in members if isinstance(member, type) and issubclass(member, Exception)]
    return _table(["error", "means"], ([f"`{error.__name__}`", Docstring.of(error).text] for error in errors))


def _properties(kind: type) -> str:
    properties = {name: member for name, member in public_members(kind).items() if isinstance(member, property)}
    rows = (
        [f"`{name}`", f"`{member.fget.__annotations__['return']}`", Docstring.of(member).text]
        for name, member in properties.items()
    )
    return _table(["property", "type", "holds"], rows)


def _model() -> Iterator[str]:
    yield from (Docstring.of(cs.Model).text, _properties(cs.Model))
    for method in filter(inspect.isfunction, public_members(cs.Model).values()):
        yield from _function(method, "Model.")


def _results() -> Iterator[str]:
    yield "Each prints as a few sentences, and its `summary()` is one of the [dictionaries](#dictionaries)."
    for kind in (cs.Comparison, cs.Explanation, cs.Inspection, cs.Stability):
        yield from (f"### {kind.__name__}", Docstring.of(kind).text, _properties(kind))


def _option_table(options: Iterable[Option], title: str = "option") -> str:
    rows = ([f"`{its.name}`", f"`{type_of(its).removesuffix(' | None')}`", described(its)] for its in options)
    return _table([title, "type", "meaning"], rows)


def _options() -> Iterator[str]:
    yield (
        "`max_leaves=` in Python is `--max-leaves` on the command line, `maxLeaves` in pyspark.ml, and `max_leaves` "
        "under `[options]` in the nightly settings. `None` stands for the default. To annotate a dict of options, use "
        "`FitKeywords` or `ReadKeywords` from `coast_spark.types`."
    )
    yield from ("### Options of fitting", _option_table(options_of(FitOptions)))
    yield from ("### Options of reading", _option_table(options_of(ReadOptions)))


def _stages() -> Iterator[str]:
    yield "`from coast_spark.ml import Coast`. Every Param has a getter and a setter."
    for stage, options in ((ml.Coast, params.ESTIMATOR), (ml.CoastEvaluator, params.EVALUATOR)):
        own = [option for name, option in options.items() if name not in params.FIT_OPTIONS]
        yield from (f"### {stage.__name__}", Docstring.of(stage).text, _option_table(own, "Param"))
    yield "### CoastModel"
    yield f"{Docstring.of(ml.CoastModel).text} Its Params are {', '.join(f'`{name}`' for name in params.MODEL)}."


def _usage(parser: argparse.ArgumentParser) -> str:
    """Its inputs and the flags that are not options."""
    own = [action for group in parser._action_groups[:2] for action in group._group_actions if action.dest != "help"]
    inputs = [str(action.metavar) for action in own if not action.option_strings]
    flags = [(action.option_strings[0], action.required) for action in own if action.option_strings]
    return " ".join([parser.prog, *inputs, *(flag if required else f"[{flag}]" for flag, required in flags)])


def _commands() -> Iterator[str]:
    yield (
        "`coast COMMAND --help` describes each flag. Whatever reads rankings also takes the options of reading, and "
        "`fit` and `compare` take those of fitting. Results go to standard output and notices to standard error. "
        "The exit code is 2 for bad input, and 1 if Spark failed."
    )
    rows = ([f"`{_usage(parser)}`", parser.description or ""] for parser in parsers_by_command()[1].values())
    yield _table(["command", "does"], rows)


def _keys(name: str) -> Iterator[list[str]]:
    """The rows of a dictionary's own keys, and of those that it inherits from a class with no table."""
    source = inspect.getsource(getattr(summaries, name))
    for base in _bases(name):
        if not _has_table(base):
            yield from _keys(base)
    for key, kind, comment in re.findall(r"(?m)^    (\w+): ([^#\n]+?)(?:  # (.*))?$", source):
        optional = "?" if "total=False" in source else ""
        yield [f"`{key}`{optional}", f"`{kind}`", comment]


def _bases(name: str) -> list[str]:
    definition = ast.parse(inspect.getsource(getattr(summaries, name))).body[0]
    assert isinstance(definition, ast.ClassDef)
    return [base for base in map(ast.unparse, definition.bases) if base != "TypedDict"]


def _has_table(name: str) -> bool:
    return name in ("SegmentSummary", "Record") or name not in _all_bases()


def _dictionary_names() -> list[str]:
    return re.findall(r"(?m)^class (\w+)", inspect.getsource(summaries))


def _all_bases() -> set[str]:
    return {base for name in _dictionary_names() for base in _bases(name)}


def _shared_tables(name: str) -> Iterator[str]:
    for base in _bases(name):
        yield from [base] if _has_table(base) else _shared_tables(base)


def _dictionaries() -> Iterator[str]:
    importable = ", ".join(f"`{name}`" for name in types.__all__ if hasattr(summaries, name))
    yield f"A key marked ? is there only where it applies. For annotations, `coast_spark.types` has {importable}."
    for name in filter(_has_table, _dictionary_names()):
        shared = "".join(f" It also has the keys of `{base}`." for base in _shared_tables(name))
        yield from (f"### {name}", Docstring.of(getattr(summaries, name)).text + shared)
        yield _table(["key", "type", "holds"], _keys(name))


def files() -> dict[str, str]:
    """The page's text, by its path in the repository."""
    sections = {
        "Functions": [*_functions(cs), "### Errors", _errors(cs)],
        "Model": _model(),
        "Results": _results(),
        "Options": _options(),
        "Nightly job": [*_functions(nightly, "nightly."), _errors(nightly)],
        "Plots": [_one_line(plot.__doc__ or ""), *_functions(plot, "plot.")],
        "pyspark.ml": _stages(),
        "Commands": _commands(),
        "Dictionaries": _dictionaries(),
    }
    paragraphs = [paragraph for title, body in sections.items() for paragraph in (f"## {title}", *body) if paragraph]
    return {"docs/reference.md": "\n\n".join([_OPENING.rstrip(), *paragraphs]) + "\n"}
