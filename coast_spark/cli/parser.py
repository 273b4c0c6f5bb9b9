"""The flags of each command. Those that are also keywords come from `runtime.options`."""

from __future__ import annotations

import argparse
import csv
from collections.abc import Callable
from typing import Any, NoReturn

from .. import __version__
from ..runtime.errors import CoastError, suggestion
from ..runtime.options import FitOptions, ReadOptions, options_of
from . import commands

Command = Callable[[argparse.Namespace, dict[str, Any]], str | None]
_INPUT_HELP = "a file, folder, glob, URI, table:NAME, or - for standard input"
_OUTPUT_HELP = "a .parquet, .csv, .tsv or .jsonl location, or table:NAME"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise CoastError(f"{message}. See `{self.prog} --help`.")


def _names(text: str) -> list[str]:
    return next(csv.reader([text], skipinitialspace=True), [])


def _number(text: str) -> Any:
    """The text as an int or a float. A word passes through, for the option's check to accept ('auto') or explain."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text


def _numbers(text: str) -> list[Any]:
    return [_number(part) for part in _names(text)]


def _weights(text: str) -> Any:
    """The mapping in view=1,purchase=5. Anything else passes through, for the option's own check to explain."""
    pairs = [name.rpartition("=") for name in _names(text)]
    return {kind: _number(weight) for kind, _, weight in pairs} if all(sign for _, sign, _ in pairs) else text


def _exclusions(text: str) -> list[Any]:
    """The items and values in POST,department=FUEL,MISC. A word after an attribute's value is another of its values."""
    attribute, pairs = "", []
    for name in _names(text):
        before, sign, after = name.partition("=")
        attribute = before if sign else attribute
        pairs.append((attribute, after if sign else name))
    return pairs


# What the help shows for the value of each kind of option.
_PLACEHOLDERS = {
    "whole": "N",
    "number": "X",
    "names": "A,B,...",
    "text": "TEXT",
    "location": "TEXT",
    "table": "FILE|COLUMN",
    "date": "YYYY-MM-DD",
    "weights": "KIND=X,...",
    "exclusions": "ITEM|ATTRIBUTE=VALUE,...",
}
# What parses the value of each kind of option. The other kinds stay text.
_CONVERTERS: dict[str, Any] = {
    "whole": _number,
    "number": _number,
    "names": _names,
    "weights": _weights,
    "exclusions": _exclusions,
}


class _Flags:
    """One command's parser, with the flags that several commands share. Each method returns it, for the next."""

    def __init__(self, parser: argparse.ArgumentParser) -> None:
        self.parser = parser

    def add(self, name: str, **settings: Any) -> _Flags:
        self.parser.add_argument(name, **settings)
        return self

    def options(self, record: type, title: str) -> _Flags:
        group = self.parser.add_argument_group(title)
        for option in options_of(record):
            flag = "--" + option.name.replace("_", "-")
            text = option.help + ("" if option.default is None else f" (default: {option.default})")
            if option.kind == "switch":
                group.add_argument(flag, help=text, action=argparse.BooleanOptionalAction)
            else:
                shapes = "|".join(filter(None, [_PLACEHOLDERS.get(option.kind), *option.choices]))
                group.add_argument(flag, help=text, type=_CONVERTERS.get(option.kind, str), metavar=shapes)
        return self

    def fits(self) -> _Flags:
        return self.options(FitOptions, "the tree")

    def reads(self, *inputs: str) -> _Flags:
        for name in inputs:
            self.add(name, metavar=name.upper(), help=_INPUT_HELP)
        return self.options(ReadOptions, "the input")

    def model(self, required: bool = True) -> _Flags:
        return self.add("--model", required=required, help="the model file")

    def json(self) -> _Flags:
        return self.add("--json", action="store_true", help="print the result as JSON")

    def labels(self) -> _Flags:
        text = "a table of item and name, to show in place of the model's labels or ids"
        return self.add("--labels", metavar="FILE", help=text).item_attributes()

    def item_attributes(self) -> _Flags:
        text = "a table of items and their genres, brands or the like, in place of the model's"
        return self.add("--item-attributes", metavar="FILE", help=text)

    def writes_table(self, required: bool = True) -> _Flags:
        self.add("--output", required=required, help=_OUTPUT_HELP)
        return self.add("--output-format", help="the format to write, such as delta, where the name does not say")

    def adds_columns(self) -> _Flags:
        self.reads("input").model().writes_table()
        return self.add("--prefix", default="", help="text to put before the new columns' names")

    def per(self) -> _Flags:
        text = "write every row of the input, or one for each person, with their segment's name (default: row)"
        return self.add("--per", default="row", metavar="row|person", help=text)


_NewCommand = Callable[[Command], _Flags]


def _fitting_commands(command: _NewCommand) -> None:
    command(commands.inspect).json().reads("input")

    fit = command(commands.fit).model(required=False).json().fits().reads("input")
    fit.add("--by", type=_names, metavar="A,B,...", help="fit one model for each segment; --model is then a table")
    fit.add("--start-from", metavar="MODEL", help="update this model, keeping its ids, names and options")

    compare = command(commands.compare).model(required=False).json().fits().reads("a", "b")
    compare.add("--paired", type=_names, metavar="ID", help="the column of ids, where both sides have the same people")

    nightly = command(commands.nightly).json()
    nightly.add("--config", required=True, help="the TOML settings")
    nightly.add("--date", help="the day, as YYYY-MM-DD, or yesterday in the settings' timezone (the default)")
    nightly.add("--as-of", metavar="TIME", help="reckon yesterday from this time, such as a scheduler's trigger time")
    nightly.add("--engine", metavar="auto|spark|local", help="where the work runs, in place of the settings' choice")
    nightly.add("--restart", action="store_true", help="fit from nothing, and not as an update of the last model")
    text = "update the model and delete every other run's files, to erase people who were removed from the input"
    nightly.add("--purge", action="store_true", help=text)
    nightly.add("--fail-on-alert", action="store_true", help="publish, and then exit with 5 if there are alerts")


def _commands_on_rows(command: _NewCommand) -> None:
    score = command(commands.score).adds_columns().per().item_attributes()
    score.add("--by", type=_names, metavar="A,B,...", help="use the table of models that `fit --by` wrote")
    score.add("--anomaly-rate", type=float, default=0.01, help="the share of ordinary rankings to flag (default: 0.01)")
    score.add("--probabilities", action="store_true", help="add every group's probability, as an array")
    score.add("--min-probability", type=float, help="leave the group and the family empty below this probability")

    assign = command(commands.assign).adds_columns().labels()
    assign.add("--top", type=int, default=5, help="how many of the leaf's best items to list (default: 5)")

    complete = command(commands.complete).adds_columns().per().labels()
    complete.add("--top", type=int, help="how many next items to list")
    complete.add(
        "--pair", type=_names, action="append", default=[], metavar="A,B", help="add the probability that A is before B"
    )

    command(commands.evaluate).model().json().reads("input")

    profile = command(commands.profile).model().json().labels().reads("input")
    profile.add("--on", type=_names, required=True, metavar="A,B,...", help="the columns to describe the segments by")
    profile.add("--of", default="leaf", metavar="leaf|group|family", help="the segments (default: leaf)")

    totals = command(commands.totals).model().json().labels().writes_table(required=False).reads("input")
    text = "the columns to add up; one may be a product, such as 'Quantity*UnitPrice'"
    totals.add("--on", type=_names, required=True, metavar="A,B,...", help=text)
    totals.add("--of", metavar="group|family|leaf", help="the segments (default: the groups, if there are any)")

    audience = command(commands.audience).adds_columns().labels()
    audience.add("--item", required=True, metavar="ID|LABEL", help="the item to offer")
    audience.add("--top", type=int, help="how many people (default: all who lack it)")


def _commands_on_a_model(command: _NewCommand) -> None:
    command(commands.show).model().json().labels()

    items = command(commands.items).model().json().labels().writes_table(required=False)
    items.add("--of", metavar="group|family|leaf|everyone", help="the segments (default: the groups, if there are any)")
    items.add("--item", metavar="ID|LABEL", help="only this item, or value of --by, and the keenest segments first")
    items.add("--by", metavar="ATTRIBUTE", help="a row for each value of this attribute of the items, such as genre")
    text = "how many items of each segment, or segments of --item (default: 10, or all with --output)"
    items.add("--top", type=int, help=text)

    name = command(commands.name).model().json()
    name.add("names", nargs="+", metavar="ID=NAME", help="a segment and its name; an empty one is automatic again")
    name.add(
        "--of", metavar="leaf|group|family", help="the segments (default: the groups if they lead, else the leaves)"
    )
    name.add("--output", help="where to save the model (default: in its place)")

    families = command(commands.families).model().json()
    families.add("families", nargs="*", metavar="NAME=ID,ID", help="a family's name and the ids of its groups")
    families.add("--output", help="where to save the model (default: in its place)")

    prune = command(commands.prune).model().json().labels()
    prune.add("--leaves", type=int, help="the most leaves to keep")
    prune.add("--penalty", type=float, help="the variability that each leaf must be worth")
    prune.add("--output", required=True, help="where to save the smaller model")

    report = command(commands.report).model().labels().reads()
    report.add("--output", required=True, help="the HTML file")
    report.add("--data", help="rankings, to say who is in each segment and to quote the oddest: " + _INPUT_HELP)
    report.add("--no-oddest", dest="oddest", action="store_false", help="quote no individual's ranking")
    text = "columns of --data to add up by segment (default: a log's amount)"
    report.add("--totals", type=_names, metavar="A,B,...", help=text)
    report.add("--title", default="How people rank", help="the report's heading")

    command(commands.sql).model().add("--dialect", default="spark", metavar="spark|standard", help="(default: spark)")


def _simulate_command(command: _NewCommand) -> None:
    simulate = command(commands.simulate).writes_table()
    simulate.add("--rankings", type=int, default=10_000, help="how many (default: 10000)")
    simulate.add("--items", default="10", metavar="N|A,B,...", help="how many items, or their names (default: 10)")
    simulate.add("--components", type=int, default=4, help="how many centres (default: 4)")
    simulate.add("--phi", type=_numbers, default=[0.5], metavar="X[,X...]", help="spread, from 0 to 1 (default: 0.5)")
    simulate.add("--shares", type=_numbers, metavar="X,X,...", help="the components' sizes (default: equal)")
    simulate.add(
        "--family", metavar="mallows|plackett_luce|catalogue", help="(default: mallows; past 1,000 items, catalogue)"
    )
    simulate.add("--layout", default="orders", metavar="orders|ranks", help="(default: orders)")
    simulate.add("--top", type=int, help="keep each ranking's best few")
    simulate.add("--seed", type=int, default=0, help="(default: 0)")
    simulate.add("--centre-seed", type=int, help="the seed of the centres alone, for two samples of one population")
    simulate.add("--engine", default="auto", metavar="auto|spark|local", help="(default: auto)")


def parsers_by_command() -> tuple[_Parser, dict[str, _Parser]]:
    """The parser of `coast`, and that of each command."""
    text = "Find segments of people in a log or in rankings, value them, and keep them current."
    top = _Parser(prog="coast", description=text, allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"coast {__version__}")
    subparsers = top.add_subparsers(metavar="COMMAND", required=True)
    parsers = {}

    def command(action: Command) -> _Flags:
        name = action.__name__
        text = action.__doc__
        parsers[name] = subparsers.add_parser(name, help=text, description=text, allow_abbrev=False)
        parsers[name].set_defaults(command=action)
        return _Flags(parsers[name])

    for add_commands in (_fitting_commands, _commands_on_rows, _commands_on_a_model, _simulate_command):
        add_commands(command)
    return top, parsers


def parse(arguments: list[str]) -> tuple[Command, argparse.Namespace, dict[str, Any]]:
    """The command, all its flags, and the reading and fitting options among them that were given."""
    top, parsers = parsers_by_command()
    if arguments and not arguments[0].startswith("-") and arguments[0] not in parsers:
        raise CoastError(f"There is no command {arguments[0]!r}. {suggestion(arguments[0], parsers)}")
    flags, unknown = top.parse_known_args(arguments or ["--help"])
    if unknown:
        parser = parsers[flags.command.__name__]
        word = unknown[0].partition("=")[0]
        if not word.startswith("-"):
            parser.error(f"{word!r} is one argument too many; put a glob in quotes")
        raise CoastError(f"There is no flag {word}. {suggestion(word, parser._option_string_actions)}")
    records = (ReadOptions, FitOptions) if hasattr(flags, "max_leaves") else (ReadOptions,)
    given = {option.name: getattr(flags, option.name, None) for option in options_of(*records)}
    return flags.command, flags, {name: value for name, value in given.items() if value is not None}
