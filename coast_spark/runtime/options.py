"""Every option, defined once: keywords, their types, flags, ML Params, nightly settings and the reference.

After a change here, `make docs` writes the types and the reference again.
"""

from __future__ import annotations

import datetime
import math
import numbers
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args

from .errors import CoastError, suggestion

Layout = Literal["orders", "baskets", "ranks", "scores", "long", "events", "pairs", "best_worst"]
Per = Literal["row", "person"]
EngineName = Literal["auto", "spark", "local"]

MAX_ITEMS = 200_000
"""The most items in a model. Past it, only the most-ranked are kept."""
MAX_LEAVES = 2000
"""The most leaves in a tree."""
MAX_GROUPS = 1000
"""The most groups that the mixture finds."""
MAX_NEAREST_GROUPS = 200
"""The most groups that k-medians finds."""
MAX_LENGTH = 50_000
"""The most items in one ranking: a place has 16 bits."""
MAX_TREE_ITEMS = 1000
"""The most items that anything defined on pairs can cover: every cell keeps a count for each pair."""
TREE_ITEMS = 200
"""How many items the tree covers by default, in a catalogue of more than `MAX_TREE_ITEMS`."""


Kind = Literal[
    "word", "solver", "whole", "number", "switch", "text", "location", "names", "table", "date", "weights", "exclusions"
]


@dataclass(frozen=True)
class Option:
    """The definition of one option: its name, the values that it takes, and its help."""

    name: str
    kind: Kind
    help: str = ""
    choices: tuple[str, ...] = ()  # the words that it takes, beside whatever its kind does
    least: int = 0  # the smallest number that it takes
    default: Any = None


def _option(default: Any, kind: Kind, help: str, *choices: str, least: int = 0) -> Any:
    return field(default=default, metadata={"kind": kind, "help": help, "choices": choices, "least": least})


def options_of(*records: type) -> list[Option]:
    """The options that are the fields of these records: `ReadOptions`, `FitOptions` or both."""
    return [
        Option(member.name, default=member.default, **member.metadata)
        for record in records
        for member in fields(record)
    ]


@dataclass(frozen=True)
class ReadOptions:
    """How to get rankings out of a source, and where to do the work."""

    layout: str | None = _option(None, "word", "what a row holds; detected unless given", *get_args(Layout))
    column: tuple[str, ...] | None = _option(
        None,
        "names",
        "the column or columns with the ranking; events.aid is a field in a list of records. events: person, item and "
        "any amount. long: one or more keys, item, value. pairs: winner, loser; or two sides, then who won or their "
        "two scores. best_worst: those shown, best, worst",
    )
    combine: str | None = _option(
        None,
        "word",
        "what a person's rows of one item come to: by default their sum in a log, and their best in a long table",
        "sum",
        "max",
        "mean",
        "latest",
        "earliest",
    )
    time: str | None = _option(None, "text", "the column that says when: dates, timestamps, text or epoch numbers")
    since: str | None = _option(None, "date", "the first day whose rows count")
    until: str | None = _option(None, "date", "the last day whose rows count")
    day_first: bool | None = _option(None, "switch", "3/4/2026 is 3 April, where the dates do not settle it")
    half_life_days: float | None = _option(None, "number", "a row counts half as much for each so many days of age")
    event: str | None = _option(None, "text", "the column with the kind of event")
    event_weights: tuple[tuple[str, float], ...] | None = _option(
        None, "weights", "what each kind of event counts for; rows of other kinds are left out"
    )
    keep_top: int | None = _option(None, "whole", "keep only each ranking's best so many items", least=1)
    question: str | None = _option(None, "text", "which of several rankings to read: its title, or its columns' stem")
    user: str | None = _option(None, "text", "the column that ties several rankings to one person; empty for none")
    transpose: bool | None = _option(None, "switch", "items are rows, and rankers are columns")
    missing: tuple[str, ...] | None = _option(None, "names", "further values that mean 'not ranked', or a guest's id")
    weight: str | None = _option(None, "text", "the column of weights; an empty name for none")
    weight_kind: str | None = _option(
        None, "word", "a weight counts people (the default if all are whole), or is one person's", "people", "survey"
    )
    unranked: str | None = _option(
        None,
        "word",
        "unranked items tie below the others (last, the default), or say nothing (unknown, as in tasks)",
        "last",
        "unknown",
    )
    on_invalid: str = _option("error", "word", "stop at invalid rows, or set them aside", "error", "skip")
    quarantine: str | None = _option(None, "location", "where to write the rows set aside, with the reasons")
    items: tuple[str, ...] | None = _option(None, "names", "all item names, in the order of an array's positions")
    max_items: int | None = _option(
        None, "whole", "keep only this many of the most-ranked items; by default, and at most, 200,000", least=2
    )
    values: str | None = _option(None, "word", "what the numbers of a long table are", "ranks", "scores")
    zero: str | None = _option(None, "word", "whether a 0 is the first rank or marks a gap", "rank", "unranked")
    match_case: bool | None = _option(None, "switch", "names that differ in letter case are different items")
    format: str | None = _option(
        None,
        "text",
        "the files' format, where their names do not say: csv, tsv, jsonl, xlsx, parquet, preflib, blt, abif, spss, "
        "stata, table, or one of Spark's",
    )
    encoding: str | None = _option(None, "text", "the encoding of a text file")
    delimiter: str | None = _option(
        None, "text", "what stands between the fields of a text file; a space for any run of them"
    )
    decimal: str | None = _option(None, "word", "the decimal mark of numbers written as text", ".", ",")
    header: bool | None = _option(None, "switch", "whether a CSV file or sheet has a row of column names")
    sheet: str | None = _option(None, "text", "the sheet of a workbook")
    engine: str = _option(
        "auto",
        "word",
        "where the work runs; auto takes Spark for its DataFrames and for large files",
        *get_args(EngineName),
    )
    person_attributes: Any = _option(
        None, "table", "a table or file with a row for each person, whose columns serve profile, report and split_on"
    )
    scratch: str | None = _option(None, "location", "a folder for packed rankings, used in place of Spark's cache")
    partitions: int | None = _option(
        None, "whole", "how many tasks a pass has on Spark; by default it follows the cluster and the work", least=1
    )
    seed: int = _option(0, "whole", "the seed of every random choice")


@dataclass(frozen=True)
class FitOptions:
    """How to grow the tree and summarise its leaves."""

    max_leaves: int | str | None = _option(
        None, "whole", "the most leaves; auto, which finds the number, when no stopping rule is given", "auto", least=1
    )
    max_depth: int | None = _option(None, "whole", "the most questions on the way to a leaf")
    epsilon: float | None = _option(None, "number", "a leaf at or below this variability is not split")
    min_leaf_size: float | None = _option(None, "number", "the least total weight of a leaf")
    split_on: tuple[str, ...] | None = _option(
        None, "names", "ask about these columns of the people, and not about pairs; NAME:category for coded ones"
    )
    split: str = _option(
        "auto",
        "word",
        "how a question is chosen: the best of all, the best of a shortlist, or the most even",
        "auto",
        "exact",
        "screened",
        "balanced",
    )
    criterion: str = _option(
        "variability",
        "word",
        "what a split lowers: each pair's variance, or the share that its majority overrules",
        "variability",
        "minority",
    )
    median: str | Callable[..., Any] = _option(
        "auto",
        "solver",
        "how each segment's consensus order is found; auto is exact, but in a catalogue it proves only what is cheap",
        "auto",
        "exact",
        "copeland",
        "borda",
        "local_search",
        "depth_climb",
    )
    median_time_limit: float = _option(10.0, "number", "the seconds allowed for each exact median")
    groups: int | str | None = _option(
        None,
        "whole",
        "also find this many groups of like rankings; auto, which finds the number, for short lists with no size given",
        "auto",
        least=1,
    )
    min_group_size: float | None = _option(
        None, "number", "the least weight of a group that auto keeps; below 1, a share of the whole weight"
    )
    group_method: str = _option(
        "auto", "word", "a ranking joins its nearest median, or its likeliest taste", "auto", "nearest", "mixture"
    )
    tree_items: int | None = _option(
        None, "whole", "how many of the most-ranked items the tree covers: all up to 1,000, else 200", least=2
    )
    stability: bool | None = _option(None, "switch", "also measure the segments' stability, by the bootstrap")
    labels: Any = _option(
        None, "table", "what to show for ids: a column of the input, a mapping, or a table or file of item and name"
    )
    item_attributes: Any = _option(
        None,
        "table",
        "genres, brands or the like, to describe segments by: a column of the input, a mapping, or a table or file",
    )
    exclude: tuple[tuple[str, str], ...] | None = _option(
        None, "exclusions", "items to leave out: a list, or a mapping from one of the item_attributes to its values"
    )
    roll_up: str | None = _option(None, "text", "one of the item_attributes, whose values take the items' place")
    recommend: bool | None = _option(None, "switch", "also learn which items go together, for complete and audience")


def _checked_number(option: Option, value: Any) -> float:
    is_whole = option.kind == "whole"
    is_number = isinstance(value, numbers.Integral if is_whole else numbers.Real) and not isinstance(value, bool)
    if is_number and option.least <= value < math.inf:
        return int(value) if is_whole else float(value)
    what = "a whole number" if is_whole else "a number"
    words = "".join(f" or {choice!r}" for choice in option.choices)
    raise CoastError(f"{option.name} must be {what} of at least {option.least}{words}, not {value!r}.")


def _checked_names(option: Option, value: Any) -> tuple[str, ...] | None:
    if option.name == "missing" and isinstance(value, list | tuple) and not value:
        return None
    is_single = isinstance(value, str) or not hasattr(value, "__iter__")
    if names := tuple(map(str, [value] if is_single else value)):
        return names
    raise CoastError(f"{option.name} must be a name or a list of names, not {value!r}.")


def _checked_date(option: Option, value: Any) -> str:
    """The day as YYYY-MM-DD. A timestamp at midnight is a day too, since pandas gives days so."""
    if match := re.fullmatch(r"(\d{4})-?(\d\d)-?(\d\d)([T ]00:00(:00(\.0+)?)?)?", str(value)):
        with suppress(ValueError):
            return datetime.date(*map(int, match.groups()[:3])).isoformat()
    raise CoastError(f"{option.name} must be a whole day, as a date or as text such as '2025-03-01', not {value!r}.")


def _checked_weights(option: Option, value: Any) -> tuple[tuple[str, float], ...]:
    try:
        weights = dict(value)
    except (TypeError, ValueError):
        weights = {}
    are_numbers = all(isinstance(weight, numbers.Real) and math.isfinite(weight) for weight in weights.values())
    if not weights or not are_numbers:
        example = "such as {'view': 1, 'purchase': 5} (--event-weights view=1,purchase=5)"
        raise CoastError(f"{option.name} must map each kind to a number, {example}, not {value!r}.")
    if len({str(kind).strip().lower() for kind in weights}) < len(weights):
        raise CoastError(f"{option.name} names a kind twice, since letter case does not count: {value!r}.")
    return tuple((str(kind), float(weight)) for kind, weight in weights.items())


def _checked_exclusions(option: Option, value: Any) -> tuple[tuple[str, str], ...]:
    """Pairs of an attribute and one of its values, with an empty attribute for an item."""

    def listed(given: Any) -> list[Any]:
        return [given] if isinstance(given, str) or not hasattr(given, "__iter__") else list(given)

    if isinstance(value, Mapping):
        pairs = [(attribute, each) for attribute, values in value.items() for each in listed(values)]
    else:
        pairs = [tuple(each) if isinstance(each, list | tuple) else ("", each) for each in listed(value)]
    if all(len(pair) == 2 and all(isinstance(part, str | numbers.Real) for part in pair) for pair in pairs):
        return tuple((str(attribute), str(each)) for attribute, each in pairs)
    example = "such as ['POST'] or {'department': ['FUEL']} (--exclude POST, or --exclude department=FUEL)"
    raise CoastError(f"{option.name} must list items, or map an attribute to its values, {example}, not {value!r}.")


def _checked(option: Option, value: Any) -> Any:
    """The value as the option's record holds it."""
    if isinstance(value, str) and value in option.choices:
        return value
    match option.kind:
        case "solver" if callable(value):
            return value
        case "word" | "solver":
            raise CoastError(f"{option.name}={value!r} is not known. {suggestion(value, option.choices)}")
        case "whole" | "number":
            return _checked_number(option, value)
        case "names":
            return _checked_names(option, value)
        case "date":
            return _checked_date(option, value)
        case "weights":
            return _checked_weights(option, value)
        case "exclusions":
            return _checked_exclusions(option, value)
        case "table":  # checked when it is read
            return os.fspath(value) if isinstance(value, os.PathLike) else value
        case "switch" if isinstance(value, bool):
            return value
        case "text" | "location" if isinstance(value, str | os.PathLike):
            return os.fspath(value)
    expected = "true or false" if option.kind == "switch" else "text"
    raise CoastError(f"{option.name} must be {expected}, not {value!r}.")


def _check_known(given: Mapping[str, Any], *records: type) -> None:
    known = sorted(option.name for option in options_of(*records))
    for name in given.keys() - known:
        raise CoastError(f"There is no option {name!r} here. {suggestion(name, known)}")


def _values(given: Mapping[str, Any], record: type) -> dict[str, Any]:
    """The checked values of the record's options that were given. None stands for the default, and is left out."""
    options = [option for option in options_of(record) if given.get(option.name) is not None]
    return {option.name: _checked(option, given[option.name]) for option in options}


def _consistent(read: ReadOptions) -> ReadOptions:
    """The same options, once they are known to be within their limits and not to contradict one another."""
    if read.max_items is not None and read.max_items > MAX_ITEMS:
        raise CoastError(f"max_items={read.max_items} is past the limit of {MAX_ITEMS:,} items.")
    if read.since and read.until and read.since > read.until:
        raise CoastError(f"since={read.since!r} is after until={read.until!r}.")
    if read.half_life_days == 0:
        raise CoastError("half_life_days must be more than 0.")
    if read.quarantine and read.on_invalid != "skip":
        raise CoastError("quarantine receives the rows set aside, so it needs on_invalid='skip'.")
    return read


def without_placement(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, less those that say only where and in how many tasks the work is done."""
    return {name: value for name, value in options.items() if name not in ("engine", "scratch", "partitions")}


def read_options(given: Mapping[str, Any]) -> ReadOptions:
    """Validate the keywords of a function that only reads rankings."""
    _check_known(given, ReadOptions)
    return _consistent(ReadOptions(**_values(given, ReadOptions)))


def all_options(given: Mapping[str, Any]) -> tuple[ReadOptions, FitOptions]:
    """Validate the keywords of a function that reads rankings and fits."""
    _check_known(given, ReadOptions, FitOptions)
    read = ReadOptions(**_values(given, ReadOptions))
    fit = FitOptions(**_values(given, FitOptions))
    if fit.tree_items is not None and fit.tree_items > MAX_TREE_ITEMS:
        raise CoastError(
            f"tree_items={fit.tree_items} is past the limit of {MAX_TREE_ITEMS:,}, since the tree counts every pair. "
            "Groups by the mixture use all the items, whatever tree_items is."
        )
    if fit.min_group_size is not None and isinstance(fit.groups, int):
        raise CoastError(
            f"min_group_size is for groups='auto', and groups={fit.groups} gives their number. Leave one out."
        )
    if fit.split_on and fit.split not in ("auto", "exact", "screened"):
        raise CoastError(f"split={fit.split!r} is a rule for pairs. With split_on, give 'exact' or 'screened'.")
    return _consistent(read), fit


def check_rate(name: str, value: Any) -> float:
    """Validate a probability strictly between 0 and 1."""
    if not isinstance(value, float | int) or not 0 < value < 1:
        raise CoastError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def check_per(value: Any) -> bool:
    """Validate the argument `per`, and say whether it asks for people."""
    return _checked(Option("per", "word", choices=get_args(Per)), value) == "person"


def check_switch(name: str, value: Any) -> bool:
    """Validate a yes or no."""
    return _checked(Option(name, "switch"), value)


def check_whole(name: str, value: Any, least: int = 1) -> int:
    """Validate a count."""
    return _checked(Option(name, "whole", least=least), value)
