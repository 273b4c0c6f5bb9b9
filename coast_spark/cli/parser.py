"""The flags of each command. Those that are also keywords come from `runtime.options`."""

from __future__ import annotations

import argparse
import csv
from collections.abc import Callable
from dataclasses import fields
from typing import Any, NoReturn

from .. import __version__
from ..runtime.errors import CoastError, suggestion
from ..runtime.options import FitOptions, ReadOptions
from . import commands

Command = Callable[[argparse.Namespace, dict[str, Any]], str | None]
_MODEL = "the model file"
_INPUT = "a file, folder, glob, URI, table:NAME, or - for standard input"
_OUTPUT = "a .parquet, .csv, .tsv or .jsonl location, or table:NAME"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise CoastError(f"{message}. See `{self.prog} --help`.")


def _names(text: str) -> list[str]:
    return next(csv.reader([text], skipinitialspace=True), [])


def _number(text: str) -> Any:
    """Words pass through, for the option's own check to accept ('auto') or explain."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text


def _numbers(text: str) -> list[Any]:
    return [_number(part) for part in _names(text)]


def _add_options(parser: argparse.ArgumentParser, kind: type, title: str) -> None:
    group = parser.add_argument_group(title)
    for option in fields(kind):
        rule, settings = option.metadata, dict[str, Any]()
        if rule["kind"] == "switch":
            settings["action"] = argparse.BooleanOptionalAction
        else:
            settings["type"] = {"whole": _number, "number": _number, "names": _names}.get(rule["kind"], str)
            shapes = {"whole": ["N"], "number": ["X"], "names": ["A,B,..."], "text": ["TEXT"], "table": ["FILE"]}.get(
                rule["kind"], []
            )
            settings["metavar"] = "|".join([*shapes, *rule["choices"]])
        default = "" if option.default is None else f" (default: {option.default})"
        group.add_argument("--" + option.name.replace("_", "-"), help=rule["help"] + default, **settings)


def _build() -> tuple[_Parser, dict[str, _Parser]]:
    top = _Parser(prog="coast", description="Understand a population of rankings.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"coast {__version__}")
    subparsers, parsers = top.add_subparsers(metavar="COMMAND", required=True), {}

    def command(
        name: str, *inputs: str, model: bool | None = True, json: bool = False, fits: bool = False, reads: bool = False
    ) -> Any:
        action = getattr(commands, name)
        parser = parsers[name] = subparsers.add_parser(
            name, help=action.__doc__, description=action.__doc__, allow_abbrev=False
        )
        parser.set_defaults(command=action)
        for source in inputs:
            parser.add_argument(source, metavar=source.upper(), help=_INPUT)
        if model is not None:
            parser.add_argument("--model", required=model, help=_MODEL)
        if json:
            parser.add_argument("--json", action="store_true", help="print the result as JSON")
        if fits:
            _add_options(parser, FitOptions, "the tree")
        if inputs or reads:
            _add_options(parser, ReadOptions, "the input")
        return parser.add_argument

    def takes_labels(flag: Any) -> None:
        flag("--labels", metavar="FILE", help="a table of item and name, to show in place of the model's labels or ids")

    def writes_rows(flag: Any, required: bool = True) -> None:
        flag("--output", required=required, help=_OUTPUT)
        flag("--output-format", help="the format to write, such as delta, where the name does not say")

    command("inspect", "input", model=None, json=True)
    flag = command("fit", "input", model=False, json=True, fits=True)
    flag("--by", type=_names, metavar="A,B,...", help="fit one model for each segment; --model is then a table")
    writes_rows(flag := command("score", "input"))
    flag("--by", type=_names, metavar="A,B,...", help="use the table of models that `fit --by` wrote")
    flag("--anomaly-rate", type=float, default=0.01, help="the share of ordinary rankings to flag (default: 0.01)")
    flag("--prefix", default="", help="text to put before the new columns' names")
    writes_rows(flag := command("assign", "input"))
    takes_labels(flag)
    flag("--top", type=int, default=5, help="how many of the leaf's best items to list (default: 5)")
    flag("--prefix", default="", help="text to put before the new columns' names")
    flag = command("name", json=True)
    flag("names", nargs="+", metavar="ID=NAME", help="a segment and its name; an empty one is automatic again")
    flag("--of", metavar="leaf|group", help="the segments (default: those that the model leads with)")
    flag("--output", help="where to save the model (default: in its place)")
    command("compare", "a", "b", model=False, json=True, fits=True)
    takes_labels(command("show", json=True))
    command("evaluate", "input", json=True)
    takes_labels(flag := command("prune", json=True))
    flag("--leaves", type=int, help="the most leaves to keep")
    flag("--penalty", type=float, help="the variability that each leaf must be worth")
    flag("--output", required=True, help="where to save the smaller model")
    writes_rows(flag := command("complete", "input"))
    takes_labels(flag)
    flag("--top", type=int, help="how many next items to list")
    flag("--pair", type=_names, action="append", default=[], metavar="A,B", help="add the chance that A is before B")
    flag("--prefix", default="", help="text to put before the new columns' names")
    flag = command("profile", "input", json=True)
    flag("--on", type=_names, required=True, metavar="A,B,...", help="the columns to describe the segments by")
    flag("--of", default="leaf", metavar="leaf|group", help="the segments (default: leaf)")
    takes_labels(flag := command("items", json=True))
    flag("--of", metavar="group|leaf|everyone", help="the segments (default: the groups, if there are any)")
    flag("--top", type=int, help="how many of each segment's most-ranked items (default: 10, or all with --output)")
    writes_rows(flag, required=False)
    takes_labels(flag := command("report", reads=True))
    flag("--output", required=True, help="the HTML file")
    flag("--data", help="rankings to show the oddest of: " + _INPUT)
    flag("--title", default="How people rank", help="the report's heading")
    command("sql")("--dialect", default="spark", metavar="spark|standard", help="(default: spark)")
    writes_rows(flag := command("simulate", model=None))
    flag("--rankings", type=int, default=10_000, help="how many (default: 10000)")
    flag("--items", default="10", metavar="N|A,B,...", help="how many items, or their names (default: 10)")
    flag("--components", type=int, default=4, help="how many centres (default: 4)")
    flag("--phi", type=_numbers, default=[0.5], metavar="X[,X...]", help="spread, from 0 to 1 (default: 0.5)")
    flag("--shares", type=_numbers, metavar="X,X,...", help="the components' sizes (default: equal)")
    flag("--family", metavar="mallows|plackett_luce|catalogue", help="(default: mallows; past 1,000 items, catalogue)")
    flag("--layout", default="orders", metavar="orders|ranks", help="(default: orders)")
    flag("--top", type=int, help="keep each ranking's best few")
    flag("--seed", type=int, default=0, help="(default: 0)")
    flag("--centre-seed", type=int, help="the seed of the centres alone, for two samples of one population")
    flag("--engine", default="auto", metavar="auto|spark|local", help="(default: auto)")
    flag = command("nightly", model=None, json=True)
    flag("--config", required=True, help="the TOML settings")
    flag("--date", help="the day, as YYYY-MM-DD (default: yesterday, in the settings' timezone)")
    flag("--engine", metavar="auto|spark|local", help="where the work runs, in place of the settings' choice")
    return top, parsers


def parse(arguments: list[str]) -> tuple[Command, argparse.Namespace, dict[str, Any]]:
    """The command, all its flags, and the reading and fitting options among them that were given."""
    top, parsers = _build()
    if arguments and not arguments[0].startswith("-") and arguments[0] not in parsers:
        raise CoastError(f"There is no command {arguments[0]!r}. {suggestion(arguments[0], parsers)}")
    flags, unknown = top.parse_known_args(arguments or ["--help"])
    if unknown:
        parser, word = parsers[flags.command.__name__], unknown[0].partition("=")[0]
        if not word.startswith("-"):
            parser.error(f"{word!r} is one argument too many; put a glob in quotes")
        raise CoastError(f"There is no flag {word}. {suggestion(word, parser._option_string_actions)}")
    kinds = (ReadOptions, FitOptions) if hasattr(flags, "max_leaves") else (ReadOptions,)
    names = [option.name for kind in kinds for option in fields(kind)]
    return (
        flags.command,
        flags,
        {name: getattr(flags, name) for name in names if getattr(flags, name, None) is not None},
    )
