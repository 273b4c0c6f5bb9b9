"""Every option, defined once: keywords, flags, ML Params and nightly settings all come from here."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from .errors import CoastError, suggestion

MAX_ITEMS = 200_000
MAX_LEAVES, MAX_GROUPS = 2000, 200
MAX_LENGTH = 50_000
"""The most items in one ranking: a place has 16 bits."""
MAX_TREE_ITEMS = 1000
"""The most items that anything defined on pairs can cover: every cell keeps a count for each pair."""
TREE_ITEMS = 200
"""How many it covers by default, in a catalogue past that limit."""


def _option(default: Any, kind: str, text: str, *choices: str, least: float = 0) -> Any:
    return field(default=default, metadata={"kind": kind, "help": text, "choices": choices, "least": least})


@dataclass(frozen=True)
class ReadOptions:
    """How to get rankings out of a source, and where to do the work."""

    layout: str | None = _option(
        None, "word", "what a row holds", "orders", "ranks", "scores", "long", "pairs", "best_worst"
    )
    column: tuple[str, ...] | None = _option(
        None,
        "names",
        "the column or columns with the ranking. long: user, item, value. pairs: winner, loser; or two sides, then "
        "who won or their two scores. best_worst: those shown, best, worst",
    )
    question: str | None = _option(None, "text", "which of several rankings to read: its title, or its columns' stem")
    user: str | None = _option(None, "text", "the column that ties several rankings to one person; empty for none")
    transpose: bool | None = _option(None, "switch", "items are rows, and rankers are columns")
    missing: tuple[str, ...] | None = _option(None, "names", "further values that mean 'not ranked'")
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
    quarantine: str | None = _option(None, "text", "where to write the rows set aside, with the reasons")
    items: tuple[str, ...] | None = _option(None, "names", "all item names, in the order of an array's positions")
    max_items: int | None = _option(None, "whole", "keep only this many of the most-ranked items", least=2)
    values: str | None = _option(None, "word", "what the numbers of a long table are", "ranks", "scores")
    zero: str | None = _option(None, "word", "whether a 0 is the first rank or marks a gap", "rank", "unranked")
    match_case: bool | None = _option(None, "switch", "names that differ in letter case are different items")
    format: str | None = _option(
        None, "text", "csv, tsv, jsonl, xlsx, parquet, preflib, blt, abif, spss, stata, table, or Spark's"
    )
    encoding: str | None = _option(None, "text", "the encoding of a text file")
    delimiter: str | None = _option(
        None, "text", "what stands between the fields of a text file; a space for any run of them"
    )
    decimal: str | None = _option(None, "word", "the decimal mark of numbers written as text", ".", ",")
    header: bool | None = _option(None, "switch", "whether a CSV file or sheet has a row of column names")
    sheet: str | None = _option(None, "text", "the sheet of a workbook")
    engine: str = _option("auto", "word", "where the work runs", "auto", "spark", "local")
    scratch: str | None = _option(None, "text", "a folder for packed rankings, used in place of Spark's cache")
    seed: int = _option(0, "whole", "the seed of every random choice")


@dataclass(frozen=True)
class FitOptions:
    """How to grow the tree and summarise its leaves."""

    max_leaves: int | str | None = _option(
        None, "whole", "the most leaves; auto when no stopping rule is given", "auto", least=1
    )
    max_depth: int | None = _option(None, "whole", "the most questions on the way to a leaf")
    epsilon: float | None = _option(None, "number", "a leaf at or below this variability is not split")
    min_leaf_size: float | None = _option(None, "number", "the least total weight of a leaf")
    split_on: tuple[str, ...] | None = _option(
        None, "names", "ask about these columns of the people, and not about pairs; NAME:category for coded ones"
    )
    split: str = _option("auto", "word", "how a question is chosen", "auto", "exact", "screened", "balanced")
    criterion: str = _option(
        "variability", "word", "what a split lowers: the paper's V' or its V''", "variability", "minority"
    )
    median: str | Callable[..., Any] = _option(
        "exact", "solver", "how a median is found", "exact", "copeland", "borda", "local_search", "depth_climb"
    )
    median_time_limit: float = _option(10.0, "number", "the seconds allowed for each exact median")
    groups: int | str | None = _option(None, "whole", "also find this many groups of like rankings", "auto", least=1)
    group_method: str = _option(
        "auto", "word", "a ranking joins its nearest median, or its likeliest taste", "auto", "nearest", "mixture"
    )
    tree_items: int | None = _option(
        None, "whole", "how many of the most-ranked items the tree covers: all up to 1,000, else 200", least=2
    )
    stability: bool | None = _option(None, "switch", "also measure how firm the segments are, on resamples")
    labels: Any = _option(None, "table", "what to show for ids: a mapping, or a table or file of item and name")


def _checked(name: str, value: Any, rule: Mapping[str, Any]) -> Any:
    kind, choices, least = rule["kind"], rule["choices"], rule["least"]
    if isinstance(value, str) and value in choices or kind == "solver" and callable(value):
        return value
    if kind in ("word", "solver"):
        raise CoastError(f"{name}={value!r} is not known. {suggestion(value, choices)}")
    if kind in ("whole", "number"):
        wanted = numbers.Integral if kind == "whole" else numbers.Real
        number: Any = value
        if isinstance(value, wanted) and not isinstance(value, bool) and least <= number < math.inf:
            return int(number) if kind == "whole" else float(number)
        what = "a whole number" if kind == "whole" else "a number"
        words = "".join(f" or {choice!r}" for choice in choices)
        raise CoastError(f"{name} must be {what} of at least {least}{words}, not {value!r}.")
    if kind == "table":  # checked when it is read
        return os.fspath(value) if isinstance(value, os.PathLike) else value
    if kind == "switch" and isinstance(value, bool):
        return value
    if kind == "text" and isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if kind == "names":
        if name == "missing" and isinstance(value, list | tuple) and not value:
            return None
        single = isinstance(value, str) or not hasattr(value, "__iter__")
        if names := tuple(map(str, [value] if single else value)):
            return names
    what = {"switch": "true or false", "text": "text", "names": "a name or a list of names"}[kind]
    raise CoastError(f"{name} must be {what}, not {value!r}.")


def _build(given: Mapping[str, Any], *kinds: type) -> list[Any]:
    known = {option.name for kind in kinds for option in fields(kind)}
    for name in given.keys() - known:
        raise CoastError(f"There is no option {name!r} here. {suggestion(name, sorted(known))}")
    return [
        kind(
            **{
                o.name: _checked(o.name, given[o.name], o.metadata)
                for o in fields(kind)
                if given.get(o.name) is not None
            }
        )
        for kind in kinds
    ]


def _consistent(read: ReadOptions) -> ReadOptions:
    if read.max_items is not None and read.max_items > MAX_ITEMS:
        raise CoastError(f"max_items={read.max_items} is past the limit of {MAX_ITEMS:,} items.")
    if read.quarantine and read.on_invalid != "skip":
        raise CoastError("quarantine receives the rows set aside, so it needs on_invalid='skip'.")
    return read


def read_options(given: Mapping[str, Any]) -> ReadOptions:
    """Validate the keywords of a function that only reads rankings."""
    return _consistent(_build(given, ReadOptions)[0])


def all_options(given: Mapping[str, Any]) -> tuple[ReadOptions, FitOptions]:
    """Validate the keywords of a function that reads rankings and fits."""
    read, fit = _build(given, ReadOptions, FitOptions)
    if fit.tree_items is not None and fit.tree_items > MAX_TREE_ITEMS:
        raise CoastError(
            f"tree_items={fit.tree_items} is past the limit of {MAX_TREE_ITEMS:,}, since the tree counts every pair. "
            "Groups by the mixture use all the items, whatever tree_items is."
        )
    if fit.split_on and fit.split == "balanced":
        raise CoastError("split='balanced' is a rule for pairs. With split_on, give 'exact' or 'screened'.")
    return _consistent(read), fit


def check_rate(name: str, value: Any) -> float:
    """Validate a probability strictly between 0 and 1."""
    if not isinstance(value, float | int) or not 0 < value < 1:
        raise CoastError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def check_whole(name: str, value: Any, least: int = 1) -> int:
    """Validate a count."""
    return _checked(name, value, {"kind": "whole", "choices": (), "least": least})
