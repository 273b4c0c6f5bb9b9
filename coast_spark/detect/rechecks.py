"""Checks of a detected spec against all the rows. Each returns a better spec, or the same one."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from ..data.items import item_key
from ..ingest.pass_result import PassResult, Recheck
from ..ingest.spec import InputSpec
from ..runtime.errors import CoastError, counted, shown
from .compounds import are_numbered, hidden_lists, joined_items, tie_separator
from .words import RANK_WORDS, SCORE_WORDS, mentions

_NEGATIVE_PADDING = ("-99", "-999", "-9")  # never an item, wherever it stands
_PADDING = ("0", "99", "999")  # not an item if it only fills the rest of rankings

_REPEATING_SHARE = 0.1  # of the people. Fewer who repeat an item have revised it, or were recorded twice


def _separator(result: PassResult) -> InputSpec:
    """Finds a separator that came late. Single choices show none, and lists may come only after them."""
    spec, inventory = result.spec, result.inventory
    if not result.is_strings or not (lists := hidden_lists(result.names, spec.separator)):
        return spec
    is_in_use = inventory.remarks.notation.separated > 0
    if not is_in_use and lists.mark != "<":
        return replace(spec, separator=lists.mark)
    lengths = result.occurrences(lists.names)[1]
    are_bundles = np.count_nonzero(lengths > 1) * 2 > len(lengths)  # such as 'tea, milk', ranked among other items
    if are_bundles or not lists.is_certain:
        return spec
    others = f", and {spec.separator!r} in other rows" if is_in_use else ""
    way_out = "Write the best first, with '>'" if lists.mark == "<" else "Write all the rankings with one mark"
    raise CoastError(
        f"In {result.name}, {spec.columns[0]!r} has {lists.mark!r} between the items of {shown(lists.names[0])}"
        f"{others}. {way_out} between their items; or, if that is one item's name, list all the items in items."
    )


def _leftover_marks(result: PassResult) -> InputSpec:
    """Refuses names that still have a mark between items, now that the separator is found."""
    spec, names = result.spec, result.names
    if not result.is_strings:
        return spec
    faulty = joined_items(names)
    if not faulty and spec.separator == ">":  # 'a->b' leaves 'a-', which unlike the grade A- is never last
        arrow_tails = sorted(names.filter(pc.ends_with(names, "-")).to_pylist())
        places, lengths = result.occurrences(arrow_tails)
        faulty = arrow_tails if len(arrow_tails) > 1 and len(places) >= 20 and (places < lengths - 1).all() else []
    if faulty:
        raise CoastError(
            f"In {result.name}, {spec.columns[0]!r} is split at {spec.separator!r}, which gives items such as "
            f"{shown(faulty[0])}. Write all the rankings in one way, as in 'a > b = c'; or, if these are names of "
            "items, list all the items in items."
        )
    return spec


def _numbering(result: PassResult) -> InputSpec:
    """Finds numbers before the names, as in '1. tea, 2. milk'."""
    is_numbered = result.is_strings and are_numbered(result.names)
    return replace(result.spec, worded=True) if is_numbered else result.spec


def _ties(result: PassResult) -> InputSpec:
    """Finds a mark between two names in one choice."""
    spec = result.spec
    if not spec.layout.is_ordered or spec.container != "columns":
        return spec
    separator = tie_separator(result.names)
    if separator and spec.tie_separator not in (None, separator) and separator in "|;=" and not spec.declared:
        raise CoastError(
            f"{result.name} has both {spec.tie_separator!r} and {separator!r} between two names in one choice. "
            "Write all the ties in one way; or, if these are names of items, list all the items in items."
        )
    return replace(spec, tie_separator=spec.tie_separator or separator)


def _decimal_mark(result: PassResult) -> InputSpec:
    """Settles the decimal mark.

    A number such as 1.234 is a little over one, unless another shows that the table has decimal commas.
    """
    marks = result.inventory.remarks.notation.decimal_marks
    proved = [mark for mark in ".," if marks[mark]]
    # Without a decimal mark, 1.234 was read as if there were a point, and 1,234 made its row invalid.
    would_differ = marks["?"] and (proved == [","] or (proved == ["."] and result.inventory.counts.set_aside))
    return replace(result.spec, decimal=proved[0]) if would_differ else result.spec


def _codes(result: PassResult) -> InputSpec:
    """Settles the codes for 'not ranked'.

    A -99 may first come far down the table, and 99 is no code if the later scores go up to 100.
    """
    spec, scale = result.spec, result.inventory.remarks.notation.scale
    if not spec.numbers:
        return spec
    guessed = set(spec.missing) - set(result.options.missing or ()) if spec.numbers == "scores" else set()
    are_scores = {text for text in guessed if re.fullmatch(r"-?\d+", text) and scale.reaches(float(text))}
    codes = [f"{code:g}" for code in scale.far_codes(spec)]
    return replace(spec, missing=(*(text for text in spec.missing if text not in are_scores), *codes))


def _only_ends_rankings(name: str, result: PassResult) -> bool:
    places, lengths = result.occurrences([name])
    is_last = (places == lengths - 1)[lengths > 1]
    return len(is_last) > 0 and bool(is_last.mean() >= 0.9)


def _padding(result: PassResult) -> InputSpec:
    """Finds padding: what fills the rest of a ranking again and again, and has no item after it."""
    spec, names = result.spec, result.names
    if not spec.lists_items or spec.container == "marks" or spec.declared:
        return spec
    doubled = result.inventory.remarks.notation.doubled
    commonest = sorted(doubled, key=lambda name: (-doubled[name], name))[:3]
    padding = [name for name in commonest if doubled[name] > 1 and _only_ends_rankings(name, result)]
    if pc.all(pc.match_substring_regex(names, r"^-?\d+(\.0+)?$")).as_py():
        codes = [item_key(name, True) for name in padding if item_key(name, True) in _PADDING]
        codes += [code for code in _NEGATIVE_PADDING if pc.any(pc.equal(names, code)).as_py()]
        zero = spec.zero or ("unranked" if "0" in codes else None)
        return replace(spec, zero=zero, missing=(*spec.missing, *(code for code in codes if code != "0")))
    if padding and spec.container == "columns" and not result.options.column:
        raise CoastError(
            f"In {result.name}, {padding[0]!r} fills the rest of {doubled[padding[0]]:,} rows, so it seems to mean "
            f"'not ranked'. If so, give missing=[{padding[0]!r}]. "
            f"If it is an item, give column={list(spec.columns)}."
        )
    return spec


def _repeats(result: PassResult) -> InputSpec:
    """Refuses a long table that turns out to be a log, though its first rows had one row for each person and item."""
    spec, options, inventory = result.spec, result.options, result.inventory
    is_guessed = not (options.layout or options.column or options.values or options.combine)
    if (
        not spec.layout.is_long_table
        or not is_guessed
        or mentions(spec.columns[-1], RANK_WORDS | SCORE_WORDS | {"value"})
    ):
        return spec
    if spec.numbers == "scores" and inventory.remarks.repeated > _REPEATING_SHARE * inventory.totals.rankings:
        raise CoastError(
            f"In {result.name}, {counted(inventory.remarks.repeated, 'person', 'people')} of {spec.columns[0]!r} have "
            f"several rows of one {spec.item_column!r}, as in a log. To add up their {spec.value_column!r}, give "
            f"combine='sum' (--combine sum); for the highest, combine='max'."
        )
    return spec


def _meaning_of_zero(result: PassResult) -> InputSpec:
    """Settles from every row whether a rank of 0 is the first rank, or marks an unranked item."""
    if result.spec.numbers != "ranks" or result.options.zero is not None:
        return result.spec
    return replace(result.spec, zero=result.inventory.remarks.zeros.verdict())


RECHECKS: list[Recheck] = [
    _separator,
    _numbering,
    _leftover_marks,
    _ties,
    _padding,
    _decimal_mark,
    _codes,
    _repeats,
    _meaning_of_zero,
]
"""They run in this order, since the names that one gives are what the next looks at."""
