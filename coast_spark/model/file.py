"""The model as one JSON document. A change to its shape needs a new VERSION and a migration from the last."""

from __future__ import annotations

import base64
import json
import math
import zlib
from dataclasses import asdict, fields
from typing import Any, NamedTuple, get_args

import numpy as np

from ..count.cells import Cell, Condition, Question
from ..count.item_counts import ItemCounts
from ..count.pairs import Counts
from ..data.items import Items
from ..engine.population import RowAccount
from ..groups.groups import GroupMethod, Groups
from ..groups.mixture.damping import Damping, Temperature
from ..groups.mixture.halves import Halves
from ..groups.mixture.plackett_luce import PlackettLuceMixture, Taste
from ..ingest.spec import InputSpec
from ..median import Median
from ..runtime.arrays import Array
from ..runtime.errors import CoastError
from ..runtime.options import MAX_TREE_ITEMS, FitOptions
from ..runtime.results import Of
from ..runtime.version import __version__
from ..tree.size import SizeReason
from ..tree.tree import Tree, children
from .anomaly import Band
from .fitted import CUSTOM, Fitted, StabilityEstimate, condition_text
from .item_model import ItemModel
from .item_table import ItemAttribute, ItemTable
from .prediction import BANDS, Predictor
from .residuals import Calibration, sizeable
from .schema import check_document, check_model

FORMAT = "coast-model"  # marks a document as a model
VERSION = 4  # that is written. Every earlier one is still read
_PLAIN_FIELDS = ("seed", "split", "engine", "unit", "fingerprint", "mean_length")  # of `Fitted`, stored as they are
_BAND_ARRAYS = ("centres", "scales", "knots", "tails")  # the fields of a `Band` that are arrays
_LISTINGS = ("ranked", "first", "double_places")  # the keys of the rows of `ItemCounts.sums`
_LISTING_FACTORS = np.array([[1], [1], [2]])  # for those rows: tied items share places, whose doubles are whole
_MAX_LIST_SIZE = 400  # numbers: an array of no more is kept as a readable list
_PACKED_TYPES = ("<u1", "<u2", "<u4", "<u8", "<f4", "<f8")  # that a compressed array may have
JsonObject = dict[str, Any]


# Arrays of numbers in JSON, without loss. A small one is a list; a large one is compressed.


def _whole(values: Array) -> bool:
    return bool((values == np.floor(values)).all())


def _narrowest(values: Array) -> Array:
    if _whole(values) and 0 <= values.min() <= values.max() < 2**53:
        return values.astype(np.min_scalar_type(int(values.max())))
    single = values.astype(np.float32)
    return single if np.array_equal(single, values) else values


def pack(values: Array) -> Any:
    """An array as JSON. If compressed, it has the first bytes of all the numbers, then the second bytes, and so on."""
    if values.size <= _MAX_LIST_SIZE:
        fits_integers = _whole(values) and np.abs(values).max(initial=0) < 2**53
        return (values.astype(np.int64) if fits_integers else values).tolist()
    flat = values.ravel()
    present = flat != 0
    narrow = _narrowest(flat[present]) if present.any() else np.zeros(0, np.uint8)
    kind = f"<{narrow.dtype.kind}{narrow.itemsize}"
    planes = narrow.astype(kind).view(np.uint8).reshape(-1, narrow.itemsize).T
    squeezed = zlib.compressobj(6, zlib.DEFLATED, 15, 9, zlib.Z_RLE)  # counts have runs, but no repeated phrases
    content = squeezed.compress(np.packbits(present).tobytes() + planes.tobytes()) + squeezed.flush()
    return {"type": kind, "zlib": base64.b64encode(content).decode()}


def unpack(stored: Any, shape: tuple[int, ...]) -> Array:
    """The array that `pack` stored. Raises ValueError if it does not have this shape."""
    if isinstance(stored, dict):
        if stored["type"] not in _PACKED_TYPES:
            raise ValueError(f"there is no type {stored['type']!r}")
        kind = np.dtype(stored["type"])
        size = math.prod(shape)
        mask_bytes = -(-size // 8)
        inflater = zlib.decompressobj()
        content = inflater.decompress(base64.b64decode(stored["zlib"]), mask_bytes + size * kind.itemsize + 1)
        raw = np.frombuffer(content, np.uint8)
        present = np.unpackbits(raw[:mask_bytes], count=size).astype(bool)
        if not inflater.eof or len(raw) != mask_bytes + np.count_nonzero(present) * kind.itemsize:
            raise ValueError("an array does not fit the items")
        values = np.zeros(size)
        values[present] = np.ascontiguousarray(raw[mask_bytes:].reshape(kind.itemsize, -1).T).view(kind).ravel()
        values = values.reshape(shape)
    else:
        values = np.array(stored, float)
    if values.shape != shape or not (np.abs(values) < 1e100).all():
        raise ValueError("an array does not fit the items")
    return values


def pack_counts(before: Array) -> Any:
    """Pair counts as JSON.

    On short lists an item is before nearly all others equally often, so only the shortfalls are kept.
    """
    if before.size <= _MAX_LIST_SIZE:
        return pack(before)
    most = before.max(axis=1)
    if np.count_nonzero(before != most[:, None]) < np.count_nonzero(before):
        shortfalls = most[:, None] - before
        np.fill_diagonal(shortfalls, 0)
        # A fraction may not survive the subtraction; it is then stored as itself, negated.
        inexact = most[:, None] - shortfalls != before
        np.fill_diagonal(inexact, False)
        shortfalls[inexact] = -before[inexact]
        return {"most": pack(most), "shortfalls": pack(shortfalls)}
    return pack(before)


def unpack_counts(stored: Any, n_items: int) -> Array:
    if not isinstance(stored, dict) or "most" not in stored:
        return unpack(stored, (n_items, n_items))
    most = unpack(stored["most"], (n_items,))
    shortfalls = unpack(stored["shortfalls"], (n_items, n_items))
    before = np.where(shortfalls < 0, -shortfalls, most[:, None] - shortfalls)
    np.fill_diagonal(before, 0)
    return before


# Writing


def _segment_record(median: Median | None, item_counts: ItemCounts | None) -> JsonObject:
    record: JsonObject = {"median": median.order.tolist(), "lower_bound": median.lower_bound} if median else {}
    if item_counts:
        record["squared_weight"] = item_counts.squared_weight
        record["listings"] = {
            "count": len(item_counts.items),
            "skipped": _skips(item_counts.items),
            **{name: pack(sums) for name, sums in zip(_LISTINGS, item_counts.sums * _LISTING_FACTORS)},
        }
    return record


def _attribute_record(attribute: ItemAttribute) -> JsonObject:
    arrays = {name: pack(getattr(attribute, name).astype(float)) for name in ("lengths", "codes")}
    return {"name": attribute.name, "values": attribute.values, **arrays}


def _question_record(question: Question | None) -> Any:
    """A question as JSON: two items; or an attribute and its condition, with categories by name."""
    if question is None or not isinstance(condition := question[1], Condition):
        return question
    record = {"attribute": question[0], "below": condition.below, "among": condition.names}
    return record | {"if_missing": condition.if_missing, "saw_missing": condition.saw_missing}


def _node_record(fitted: Fitted, cell: Cell) -> JsonObject:
    counts = fitted.grown.counts[cell]
    below = [fitted.grown.counts[child] for child in fitted.grown.children(cell)]
    is_their_sum = bool(below) and np.array_equal(below[0].before + below[1].before, counts.before)
    return {
        "question": _question_record(fitted.grown.questions.get(cell)),
        **({"may_be_chance": True} if cell in fitted.doubtful else {}),
        "leaf": fitted.ids.get(cell),
        "weight": counts.weight,
        "before": None if is_their_sum else pack_counts(counts.before),
        **_segment_record(fitted.medians.get(cell), (fitted.item_counts or {}).get(cell)),
    }


def _skips(items: Array) -> Any:
    """Pack ascending items as how many are left out before each."""
    return pack(np.diff(items.astype(float), prepend=-1) - 1)


def _taste_record(taste: Taste) -> JsonObject:
    own = {"count": len(taste.items), "skipped": _skips(taste.items), "worths": pack(taste.worths.astype(float))}
    return own | {"scale": taste.scale, "exposure": taste.exposure}


def _tastes_record(mixture: PlackettLuceMixture | None) -> JsonObject | None:
    if mixture is None:
        return None
    rarities = pack(mixture.rarities.astype(float))
    tastes = list(map(_taste_record, mixture.tastes))
    return {"shares": mixture.shares.tolist(), "strength": mixture.strength, "rarities": rarities, "each": tastes}


def _halves_record(halves: Halves) -> JsonObject:
    return {
        "count": len(halves.people),
        "tastes": pack(halves.tastes.ravel().astype(float)),
        "people": pack(halves.people),
    }


def _groups_record(groups: Groups, n_items: int, node_numbers: dict[Cell, int]) -> JsonObject:
    members = [
        {
            "id": groups.ids[group],
            **({"kind": groups.kinds[group]} if groups.kinds else {}),
            **({"family": groups.families[group]} if groups.families else {}),
            **({"firm_weight": groups.firm_weights[group]} if groups.firm_weights else {}),
            "covered": None if len(groups.covered[group]) == n_items else groups.covered[group].tolist(),
            "weight": counts.weight,
            "before": pack_counts(counts.before),
            **_segment_record(groups.medians[group], groups.item_counts[group] if groups.item_counts else None),
        }
        for group, counts in enumerate(groups.counts)
    ]
    overlap = [{"node": node_numbers[cell], "weights": weights.tolist()} for cell, weights in groups.overlap.items()]
    return {
        "reason": groups.reason and groups.reason.text,
        "is_continuum": groups.is_continuum,
        **({"has_own_families": True} if groups.has_own_families else {}),
        "members": members,
        "overlap": overlap,
        "tastes": _tastes_record(groups.tastes),
        "damping": asdict(groups.damping),
        "temperature": asdict(groups.temperature),
        "halves": groups.halves and _halves_record(groups.halves),
        "length_explained": groups.length_explained,
    }


def _sizeable_tastes(tastes: PlackettLuceMixture | None) -> list[int]:
    """The groups that anomaly scores refer to, in a file that does not list them."""
    return sizeable(tastes.shares).tolist() if tastes else []


def _calibration_record(fitted: Fitted, node_numbers: dict[Cell, int]) -> JsonObject:
    calibration = fitted.calibration
    bands = [
        {"shortest": band.shortest} | {name: getattr(band, name).tolist() for name in _BAND_ARRAYS}
        for band in calibration.bands
    ]
    groups = {} if calibration.groups == _sizeable_tastes(fitted.tastes) else {"groups": calibration.groups}
    return {"references": [node_numbers[cell] for cell in calibration.leaves], **groups, "bands": bands}


def _item_model_record(model: ItemModel) -> JsonObject:
    return {"count": len(model.items), "skipped": _skips(model.items), "weights": pack(model.weights.toarray())}


def dumps(fitted: Fitted) -> str:
    node_numbers = {cell: number for number, cell in enumerate(fitted.grown.cells)}
    options = {option.name: getattr(fitted.options, option.name) for option in fields(FitOptions)}
    predictor, slopes = fitted.predictor, fitted.predictor.slopes
    named_after = {of: list(items.items()) for of, items in fitted.named_after.items()}
    document = {
        "format": FORMAT,
        "version": VERSION,
        "coast_spark_version": __version__,
        "items": fitted.catalogue.names,
        "labels": [fitted.labels.get(name) for name in fitted.catalogue.names] if fitted.labels else None,
        "item_attributes": list(map(_attribute_record, fitted.item_attributes.values())),
        "covered": fitted.covered.tolist() if fitted.wide else None,
        "reading": fitted.spec.record(),
        "options": options | ({"median": CUSTOM} if callable(fitted.options.median) else {}),
        **{name: getattr(fitted, name) for name in _PLAIN_FIELDS},
        "size_reason": fitted.size_reason and fitted.size_reason.text,
        "account": fitted.account.record(),
        "nodes": [_node_record(fitted, cell) for cell in fitted.grown.cells],
        "anomaly": _calibration_record(fitted, node_numbers),
        "groups": fitted.groups and _groups_record(fitted.groups, len(fitted.catalogue), node_numbers),
        "one_taste": _tastes_record(fitted.one_taste),
        "predictor": {"blends": predictor.blends.tolist(), "slopes": None if slopes is None else pack(slopes)},
        "firmness": {of: list(map(asdict, each)) for of, each in fitted.stability_estimates.items()},
        "names": {of: list(names.items()) for of, names in fitted.names.items()},
        **({"item_model": _item_model_record(fitted.item_model)} if fitted.item_model else {}),
        **({} if fitted.changes is None else {"changes": fitted.changes}),
        **({"named_after": named_after} if any(named_after.values()) else {}),
        **({"next_ids": fitted.next_ids} if fitted.next_ids else {}),
    }
    return json.dumps(document, separators=(",", ":"), allow_nan=False) + "\n"


# Reading


def _from_version_1(document: JsonObject) -> JsonObject:
    """Migrate a document of version 1, whose tree and groups covered every item, with no labels, tastes or listings."""
    if groups := document["groups"]:
        members = [member | {"covered": None} for member in groups["members"]]
        groups = groups | {"members": members, "tastes": None}
    return (
        document
        | dict.fromkeys(("labels", "covered", "one_taste", "mean_length", "predictor"))
        | {"groups": groups, "firmness": {}}
    )


def _reason(text: str | None) -> SizeReason | None:
    return None if text is None else SizeReason.from_text(text)


def _covered(stored: list[int] | None, n_items: int) -> Array:
    covered = np.arange(n_items) if stored is None else np.array(stored, np.intp)
    if not 2 <= len(covered) <= MAX_TREE_ITEMS or (np.diff([-1, *covered, n_items]) <= 0).any():
        raise ValueError("the covered items are not among the items")
    return covered


def _counts(record: JsonObject, before: Array) -> Counts:
    counts = Counts(float(record["weight"]), before)
    if not counts.weight > 0 or not (counts.before >= 0).all():
        raise ValueError("a node's counts do not fit the items")
    return counts


def _median(record: JsonObject, counts: Counts) -> Median:
    if sorted(record["median"]) != list(range(counts.n_items)):
        raise ValueError("a median is not an order of the items")
    return Median.of(np.array(record["median"]), counts, float(record["lower_bound"]))


def _whole_numbers(stored: Any, count: int, below: int) -> Array:
    values = unpack(stored, (count,))
    if not _whole(values) or values.min(initial=0) < 0 or values.max(initial=0) >= below:
        raise ValueError("an array does not fit the items")
    return values.astype(np.int64)


def _listed_items(listings: JsonObject, n_items: int) -> Array:
    """The items that a record has numbers for. Before version 3 that was every item."""
    if "skipped" not in listings:
        return np.arange(n_items)
    items = np.cumsum(_whole_numbers(listings["skipped"], min(listings["count"], n_items), n_items) + 1) - 1
    if items.max(initial=0) >= n_items:
        raise ValueError("a segment ranks an item that is not there")
    return items


def _item_counts(records: list[JsonObject], n_items: int) -> list[ItemCounts] | None:
    if not any("listings" in record for record in records):
        return None
    item_counts = []
    for record in records:
        items = _listed_items(record["listings"], n_items).astype(np.int32)
        sums = np.stack([unpack(record["listings"][name], items.shape) for name in _LISTINGS]) / _LISTING_FACTORS
        weights = float(record["weight"]), float(record["squared_weight"])
        is_ranked = sums[0] > 0
        item_counts.append(ItemCounts(n_items, *weights, items[is_ranked], sums.compress(is_ranked, axis=1)))
    return item_counts


def _attribute(record: JsonObject, n_items: int) -> ItemAttribute:
    values = tuple(record["values"])
    lengths = _whole_numbers(record["lengths"], n_items, len(values) + 1)
    return ItemAttribute(record["name"], values, lengths, _whole_numbers(record["codes"], lengths.sum(), len(values)))


def _item_table(document: JsonObject, catalogue: Items) -> ItemTable:
    labels = zip(catalogue.names, document["labels"], strict=True) if document["labels"] else ()
    attributes = document.get("item_attributes", ())
    return ItemTable(
        labels={name: str(label) for name, label in labels if label is not None},
        attributes={record["name"]: _attribute(record, len(catalogue)) for record in attributes},
    )


def _positive(stored: Any, shape: tuple[int, ...]) -> Array:
    values = unpack(stored, shape)
    if not ((values > 0) & (values < 1e30)).all():
        raise ValueError("a share or a worth is not positive, or is too large")
    return values


def _taste(record: JsonObject, rarities: Array) -> Taste:
    items = _listed_items(record, len(rarities))
    return Taste.of(items, _positive(record["worths"], items.shape), record["scale"], record["exposure"], rarities)


def _tastes(record: JsonObject | None, count: int, n_items: int) -> PlackettLuceMixture | None:
    if record is None:
        return None
    shares = _positive(record["shares"], (count,))
    if "each" not in record:  # version 2 has every worth
        return PlackettLuceMixture.of_worths(shares, _positive(record["worths"], (count, n_items)))
    if len(record["each"]) != count:
        raise ValueError("the tastes do not fit the groups")
    rarities = _positive(record["rarities"], (n_items,)).astype(np.float32)
    return PlackettLuceMixture(
        shares, [_taste(taste, rarities) for taste in record["each"]], rarities, record["strength"]
    )


def _predictor(record: JsonObject | None, n_items: int) -> Predictor:
    if record is None:
        return Predictor.plain()
    slopes = None if record["slopes"] is None else unpack(record["slopes"], (2 * n_items + 1, n_items))
    return Predictor(unpack(record["blends"], (len(BANDS), 2)), slopes)


def _item_model(record: JsonObject | None, n_items: int) -> ItemModel | None:
    if record is None:
        return None
    items = _listed_items(record, n_items)
    return ItemModel.of_dense(items, unpack(record["weights"], (len(items), len(items))))


def _question(stored: Any, n_covered: int, spec: InputSpec) -> Question:
    if isinstance(stored, dict) != bool(spec.attributes):
        raise ValueError("a question is not of the model's kind")
    if not spec.attributes:
        first, second = stored
        if not {first, second} <= set(range(n_covered)):
            raise ValueError("a question is about an item that is not there")
        return first, second
    attribute = spec.attributes[stored["attribute"]]
    below = stored["below"]
    names = tuple(stored["among"])
    is_unsuitable = (below is not None) if attribute.is_category else bool(names)
    if is_unsuitable:
        raise ValueError("a question does not suit its attribute")
    codes = tuple(map(attribute.code, names))
    below = None if below is None else float(below)
    condition = Condition(below, codes, names, stored["if_missing"], stored["saw_missing"])
    condition_text(attribute, condition, True)  # fails for a day that no calendar has
    return stored["attribute"], condition


def _nodes_by_cell(nodes: list[JsonObject], n_covered: int, spec: InputSpec) -> dict[Cell, JsonObject]:
    by_cell: dict[Cell, JsonObject] = {}
    waiting: list[Cell] = [()]
    for node in nodes:
        question = None if node["question"] is None else _question(node["question"], n_covered, spec)
        cell = waiting.pop()
        by_cell[cell] = node | {"question": question}
        if question:
            waiting.extend(reversed(children(cell, question)))
    if waiting:
        raise ValueError("the nodes do not form a tree")
    return by_cell


def _grown(nodes: dict[Cell, JsonObject], n_covered: int) -> Tree:
    grown = Tree({}, {cell: node["question"] for cell, node in nodes.items() if node["question"] is not None})
    for cell, node in reversed(nodes.items()):
        if node["before"] is None:
            yes, no = grown.children(cell)
            before = grown.counts[yes].before + grown.counts[no].before
        else:
            before = unpack_counts(node["before"], n_covered)
        grown.counts[cell] = _counts(node, before)
    return grown


def _halves(record: JsonObject | None, n_groups: int) -> Halves | None:
    if record is None:
        return None
    people = unpack(record["people"], (record["count"],))
    if people.min(initial=0) < 0:
        raise ValueError("a number of people is negative")
    return Halves(_whole_numbers(record["tastes"], 3 * len(people), n_groups).reshape(3, -1), people)


def _groups(stored: JsonObject, grown: Tree, n_items: int) -> Groups:
    members = stored["members"]
    covered = [_covered(member["covered"], n_items) for member in members]
    counts = [_counts(member, unpack_counts(member["before"], len(items))) for member, items in zip(members, covered)]
    return Groups(
        ids=[int(member["id"]) for member in members],
        covered=covered,
        counts=counts,
        medians=list(map(_median, members, counts)),
        overlap={grown.cells[part["node"]]: unpack(part["weights"], (len(members),)) for part in stored["overlap"]},
        reason=_reason(stored["reason"]),
        tastes=_tastes(stored["tastes"], len(members), n_items),
        item_counts=_item_counts(members, n_items),
        kinds=[member["kind"] for member in members] if any("kind" in member for member in members) else None,
        is_continuum=stored.get("is_continuum", False),
        families=[member["family"] for member in members] if any("family" in member for member in members) else None,
        has_own_families=stored.get("has_own_families", False),
        damping=Damping(**stored.get("damping", {})),
        temperature=Temperature(**stored.get("temperature", {})),
        halves=_halves(stored.get("halves"), len(members)),
        firm_weights=[member["firm_weight"] for member in members] if "firm_weight" in members[0] else None,
        length_explained=stored.get("length_explained"),
    )


def _calibration(stored: JsonObject, grown: Tree, tastes: PlackettLuceMixture | None) -> Calibration:
    bands = [
        Band(int(band["shortest"]), *(np.array(band[name], float) for name in _BAND_ARRAYS)) for band in stored["bands"]
    ]
    leaves = [grown.cells[number] for number in stored["references"]]
    return Calibration(leaves, stored.get("groups", _sizeable_tastes(tastes)), bands)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _restored(document: JsonObject) -> Fitted:
    spec = InputSpec.from_record(document["reading"])
    catalogue = Items(tuple(document["items"]), spec.match_case)
    covered = _covered(document["covered"], len(catalogue))
    nodes = _nodes_by_cell(document["nodes"], len(covered), spec)
    grown = _grown(nodes, len(covered))
    leaves = {cell: node for cell, node in nodes.items() if node["leaf"] is not None}
    tree = grown.keeping(grown.questions.keys() - leaves.keys())
    if tree.leaves != list(leaves):
        raise ValueError("the nodes do not form a tree")
    groups = _groups(document["groups"], grown, len(catalogue)) if document["groups"] else None
    one_taste = _tastes(document["one_taste"], 1, len(catalogue))
    item_counts = _item_counts(list(leaves.values()), len(catalogue))
    return Fitted(
        catalogue=catalogue,
        covered=covered,
        spec=spec,
        options=FitOptions(**{name: _as_tuples(value) for name, value in document["options"].items()}),
        grown=grown,
        tree=tree,
        doubtful=tuple(cell for cell, node in nodes.items() if node.get("may_be_chance") and node["question"]),
        ids={cell: int(node["leaf"]) for cell, node in leaves.items()},
        medians={cell: _median(node, grown.counts[cell]) for cell, node in leaves.items()},
        calibration=_calibration(document["anomaly"], grown, groups.tastes if groups and groups.tastes else one_taste),
        groups=groups,
        item_counts=dict(zip(leaves, item_counts)) if item_counts else None,
        one_taste=one_taste,
        predictor=_predictor(document["predictor"], len(catalogue)),
        stability_estimates={
            of: [StabilityEstimate(**record) for record in each] for of, each in document["firmness"].items()
        },
        names={of: dict(pairs) for of, pairs in document.get("names", {}).items()},
        named_after={of: dict(pairs) for of, pairs in document.get("named_after", {}).items()},
        changes=document.get("changes"),
        next_ids=document.get("next_ids", {}),
        item_model=_item_model(document.get("item_model"), len(catalogue)),
        item_table=_item_table(document, catalogue),
        size_reason=_reason(document["size_reason"]),
        account=RowAccount.from_record(document["account"]),
        **{name: document[name] for name in _PLAIN_FIELDS},
    )


class Outline(NamedTuple):
    group_method: GroupMethod | None  # None without groups
    rows: int  # that it was fitted on
    has_families: bool = False


def outline(text: str) -> Outline:
    """A little about a saved model, without unpacking it."""
    try:
        document = json.loads(text)
        groups = document["groups"]
        method: GroupMethod | None = None
        if groups:
            method = "mixture" if groups.get("tastes") else "nearest"
        has_families = bool(groups) and "family" in groups["members"][0]
        return Outline(method, max(1, int(document["account"]["rows"])), has_families)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, OverflowError):
        return Outline(None, 1)  # `loads` says what is wrong with it


def given_names(text: str | None) -> dict[str, dict[int, str]]:
    """The names that a user gave, without unpacking the model; none if it is gone or damaged."""
    try:
        names = json.loads(text or "")["names"]
        return {of: {int(key): str(name) for key, name in names.get(of, ())} for of in get_args(Of)}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError):
        return {}


def own_families(text: str | None) -> dict[int, int] | None:
    """Each group's family, if a user gathered them, without unpacking the model. None if it is gone or damaged."""
    try:
        groups = json.loads(text or "")["groups"]
        members = groups["members"] if groups and groups.get("has_own_families") else ()
        return {int(member["id"]): int(member["family"]) for member in members}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError):
        return None


def loads(text: str, name: str) -> Fitted:
    """Open a model from its text. `name` is what an error calls it."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        if FORMAT in text[:100] or not text.strip():
            raise CoastError(f"{name} is a model file that is cut short or damaged. Copy or fit it again.") from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise CoastError(f"{name} is not a coast_spark model. Give a file written by `coast fit` or `model.save`.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise CoastError(
            f"{name} has format version {version}, and this coast_spark reads up to {VERSION}. "
            "A newer one wrote it: upgrade."
        )
    try:
        if version not in range(1, VERSION + 1):
            raise ValueError(f"there is no version {version!r}")
        if version == 1:
            document = _from_version_1(document)
        check_document(document)
        fitted = _restored(document)
        check_model(fitted)
        return fitted
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, zlib.error) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise CoastError(f"{name} is a damaged model file: {cause}. Copy or fit it again.") from None
