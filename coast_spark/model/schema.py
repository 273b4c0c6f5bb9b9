"""Whether a model file that someone may have edited still is a model. Each check raises ValueError with the cause."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from itertools import takewhile
from typing import Any, get_args

import numpy as np

from ..count.item_counts import ItemCounts
from ..count.pairs import Counts
from ..data.attributes import KINDS
from ..groups.kinds import GroupKind
from ..ingest.layouts import LAYOUTS
from ..runtime.errors import shown
from ..runtime.options import all_options, read_options
from .fitted import CUSTOM, Fitted
from .item_model import MODELLED_ITEMS

_SLACK = 1 + 1e-6  # fractional weights are summed in more than one order


def _whole(least: float, most: float) -> Callable[[Any], bool]:
    return lambda value: type(value) is int and least <= value <= most


def _number(least: float, most: float) -> Callable[[Any], bool]:
    return lambda value: type(value) in (int, float) and least <= value <= most


# A shape is a type, a test, a value, a tuple of alternatives, [the shape of each element] or {key: shape}.
# A key that ends in "?" may be absent.
_ID = _whole(0, 2**31 - 1)  # an id or a position, which fits 32 bits
_COUNT = _whole(0, 2**63)  # a number of rows or people
_REAL = _number(-1e30, 1e30)
_SHARE = _number(0, _SLACK)
_WEIGHT = _number(5e-324, 2**53)  # positive, and within the whole numbers that float64 holds exactly
_TEXT = (str, None)
_NAMES = ([str], None)
_STABILITY = {**dict.fromkeys(["stability", "share", "share_low", "share_high"], _SHARE), "places": [[_ID]]}
_SEGMENT = {
    "weight": _WEIGHT,
    "median?": [_ID],
    "lower_bound?": _REAL,
    "squared_weight?": _number(0, 2**106),
    "listings?": {"count?": _ID},
}
_GROUP = {
    **_SEGMENT,
    "id": _ID,
    "covered": ([_ID], None),
    "kind?": get_args(GroupKind),
    "family?": _ID,
    "firm_weight?": _number(0, 2**53),
}
_TASTES = (
    None,
    {
        "strength?": _number(1e-3, 1e3),
        "each?": [{"count": _ID, "scale": _number(1e-30, 1e30), "exposure": _number(0, 1e30)}],
    },
)
_ATTRIBUTE = {"name": str, "kind": KINDS, "missing": [str], "decimal": _TEXT, "match_case": bool}
_CONDITION = {
    "attribute": _ID,
    "below": (_number(-1e308, 1e308), None),
    "among": [str],
    "if_missing": bool,
    "saw_missing": bool,
}
_CODES = [lambda pair: isinstance(pair, list) and len(pair) == 2 and isinstance(pair[0], str) and _REAL(pair[1])]
_GIVEN_NAMES = [lambda pair: isinstance(pair, list) and len(pair) == 2 and _ID(pair[0]) and isinstance(pair[1], str)]
_NAMED_ITEMS = [lambda pair: isinstance(pair, list) and len(pair) == 2 and _ID(pair[0]) and isinstance(pair[1], list)]
_DOCUMENT = {
    "items": ([str], [_whole(-(10**18), 10**18)]),
    "labels": ([_TEXT], None),
    "item_attributes?": [{"name": str, "values": [str]}],
    "covered": ([_ID], None),
    "reading": {
        "layout": lambda value: isinstance(value, str) and value in LAYOUTS,
        "columns": [str],
        "container": ("list", "groups", "map", "pairs", "struct", "text", "columns", "long", "marks"),
        **dict.fromkeys(["weight", "separator", "decimal"], _TEXT),
        **dict.fromkeys(["names", "declared", "fields"], _NAMES),
        "others": [str],
        "values": ("ranks", "scores", None),
        "zero": ("rank", "unranked", None),
        "match_case": bool,
        "unranked": ("last", "unknown"),
        **dict.fromkeys(["user?", "tie_separator?"], _TEXT),
        "missing?": [str],
        "codes?": _CODES,
        "rules?": dict,
        **dict.fromkeys(["worded?", "ids_are_codes?", "are_amounts?"], bool),
        "attributes?": [_ATTRIBUTE],
        "item_map?": {"roll_up": _TEXT, "named": [str], "classes": [{"become": _NAMES, "items": [str]}]},
        "weight_kind?": ("people", "survey", None),
    },
    "options": {"median": str, "median_time_limit": _REAL, "labels?": None, "item_attributes?": None},
    "seed": lambda value: type(value) is int and value >= 0,
    **dict.fromkeys(["split", "engine", "fingerprint"], str),
    "unit": _WEIGHT,
    "account": {
        **dict.fromkeys(["rows", "rows_used", "rows_set_aside", "repeated_items", "skipped_places"], _COUNT),
        **dict.fromkeys(["n_people?", "items_cut?"], _COUNT),
        "notices": [str],
    },
    "mean_length": (_number(0, 1e9), None),
    "size_reason": _TEXT,
    "nodes": [{**_SEGMENT, "question": ([_ID], _CONDITION, None), "leaf": (_ID, None)}],
    "anomaly": {
        "references": [_ID],
        "groups?": [_ID],
        "bands": [{"shortest": _ID, **dict.fromkeys(["centres", "scales", "knots"], [_REAL]), "tails": [_SHARE]}],
    },
    "groups": (
        {
            "reason": _TEXT,
            "is_continuum?": bool,
            "has_own_families?": bool,
            "members": [_GROUP],
            "tastes": _TASTES,
            "overlap": [{"node": _ID}],
            "damping?": {"correlation": _SHARE, "usual_choices": _number(1, 1e9)},
            "temperature?": {"base": _number(1e-3, 1e3), "correlation": _SHARE},
            "halves?": ({"count": _whole(1, 2**20)}, None),
            "length_explained?": (_SHARE, None),
        },
        None,
    ),
    "one_taste": _TASTES,
    "item_model?": {"count": _whole(1, MODELLED_ITEMS), "skipped": (list, dict)},
    "firmness": {"leaf?": [_STABILITY], "group?": [_STABILITY]},
    "names?": {"leaf?": _GIVEN_NAMES, "group?": _GIVEN_NAMES, "family?": _GIVEN_NAMES},
    "named_after?": dict.fromkeys(["leaf?", "group?", "family?"], _NAMED_ITEMS),
    "changes?": [
        {"of": ("leaf", "group"), "id": _ID, "change": ("born", "ended"), "other": (_ID, None), "evidence": str}
    ],
    "next_ids?": {"leaf?": _ID, "group?": _ID, "family?": _ID},
}


def _test_of(shape: Any) -> Callable[[Any], bool]:
    """A test of whether a value fits a plain shape. None passes for a list or a dict, which must be looked into."""
    if isinstance(shape, tuple):
        return reduce(lambda first, second: lambda value: first(value) or second(value), map(_test_of, shape))
    if isinstance(shape, type):
        return lambda value: isinstance(value, shape)
    return shape if callable(shape) else lambda value: not isinstance(shape, list | dict) and value == shape


def _violation(value: Any, shape: Any, place: str) -> str | None:
    """What is wrong with a value, if anything. A file may hold millions, so only a misfit costs any words."""
    if isinstance(shape, tuple):
        faults = list(takewhile(bool, (_violation(value, alternative, place) for alternative in shape)))
        return max(map(str, faults), key=len) if len(faults) == len(shape) else None
    if isinstance(shape, list) and isinstance(value, list):
        fits = _test_of(shape[0])
        suspects = ((index, each) for index, each in enumerate(value) if not fits(each))
        return next(filter(None, (_violation(each, shape[0], f"{place}[{index}]") for index, each in suspects)), None)
    if isinstance(shape, dict) and isinstance(value, dict):
        for key, inner in shape.items():
            name = key.removesuffix("?")
            if name not in value and name == key:
                return f"{name!r} is missing" + (f" from {place}" if place else "")
            if name in value and (fault := _violation(value[name], inner, f"{place}.{name}".lstrip("."))):
                return fault
        return None
    return None if _test_of(shape)(value) else f"{place} cannot be {shown(value, 40)}"


def check_document(document: dict[str, Any]) -> None:
    """Check the types and ranges of the values, before anything is built from them."""
    if fault := _violation(document, _DOCUMENT, ""):
        raise ValueError(fault)
    options = document["options"]
    all_options(options | {"median": None} if options["median"] == CUSTOM else options)
    spec = document["reading"]
    layout = LAYOUTS[spec["layout"]]
    is_long = layout.is_long
    has_long_form = bool(spec["values"]) and spec["container"] == "long"
    if len(spec["columns"]) < layout.column_counts[0] or is_long != has_long_form:
        raise ValueError("the reading's columns do not suit its layout")
    _check_rules(dict(spec.get("rules", {})), is_long)


def _check_rules(rules: dict[str, Any], is_long: bool) -> None:
    """Check the rules of a reading. All but the order of a date's parts are options."""
    _require(rules.pop("date_order", None) in (None, "day_first", "month_first"), "its order of dates is not known")
    read = read_options(rules)
    needs_time = read.half_life_days or read.combine in ("latest", "earliest")
    has_columns = bool(read.event) == bool(read.event_weights) and (read.time or not needs_time)
    _require(has_columns and (is_long or rules.keys() <= {"keep_top"}), "the reading's rules do not suit its columns")


def _require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)


def _check_segment(counts: Counts, item_counts: ItemCounts | None) -> None:
    most = counts.weight * _SLACK
    _require(counts.before.max() <= most and counts.decided.max() <= most, "a count is more than its segment's weight")
    if item_counts and item_counts.sums.size:
        within = item_counts.sums.min() >= 0 and item_counts.sums[:2].max() <= most
        _require(
            within and item_counts.sums[2].max() <= most * item_counts.n_items, "an item's sums do not fit its segment"
        )


def _check_calibration(fitted: Fitted) -> None:
    leaves, groups = fitted.calibration.leaves, fitted.calibration.groups
    if fitted.tastes:
        n_groups = len(fitted.tastes)
        n_references = len(groups)
    else:
        n_groups = len(fitted.ids_of("group"))
        n_references = len(groups) + len(leaves)
    _require(n_references and max(groups, default=-1) < n_groups, "the anomaly scores have no segment to refer to")
    for band in fitted.calibration.bands:
        sized = len(band.centres) == len(band.scales) == n_references and len(band.tails) == len(band.knots) + 1 > 1
        _require(sized and band.scales.min() > 0 and band.tails.min() > 0, "the anomaly scores' bands do not fit")


def _check_groups(fitted: Fitted) -> None:
    if not (groups := fitted.groups):
        return
    _require(0 < len(set(groups.ids)) == len(groups.ids), "the groups' ids are not distinct")
    for group, counts in enumerate(groups.counts):
        _check_segment(counts, groups.item_counts[group] if groups.item_counts else None)
    if groups.has_own_families:
        _require(groups.families and groups.item_counts, "its own families are missing")
    elif groups.families:
        kinds = set(zip(groups.families, groups.kinds or ()))
        _require(groups.item_counts and len(kinds) == len(set(groups.families)), "a family is not of one kind")
    whole = all(len(covered) == len(groups.covered[0]) for covered in groups.covered)
    _require(groups.tastes or whole, "groups without worths must cover the same items")
    for leaf in fitted.tree.leaves:
        _require(any(cell[: len(leaf)] == leaf for cell in groups.overlap), "a leaf has no weights in the groups")


def check_model(fitted: Fitted) -> None:
    """Check that the parts of a model agree with each other."""
    _require(len(fitted.catalogue.index) == len(fitted.catalogue), "an item is named twice")
    _require(fitted.by_attributes == bool(fitted.spec.attributes), "split_on and the attributes do not agree")
    _require(len(set(fitted.ids.values())) == len(fitted.ids), "two leaves have one id")
    for cell, counts in fitted.grown.counts.items():
        _check_segment(counts, (fitted.item_counts or {}).get(cell))
        below = [fitted.grown.counts[child].weight for child in fitted.grown.children(cell)]
        _require(not below or np.isclose(sum(below), counts.weight, 1e-6, 0), "a node's weight is not its children's")
    _check_calibration(fitted)
    _check_groups(fitted)
    medians = {"leaf": list(fitted.medians.values()), "group": fitted.groups.medians if fitted.groups else []}
    for of, estimates in fitted.stability_estimates.items():
        shapes = [(len(median.order), 2) for median in medians[of]]
        _require([np.shape(each.places) for each in estimates] == shapes, f"the stability does not fit each {of}")
