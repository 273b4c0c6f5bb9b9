"""The model as one JSON document. A change to its shape needs a new VERSION and a migration from the last."""

from __future__ import annotations

import json
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ..count.cells import Cell
from ..count.pairs import Counts
from ..groups.nearest import Groups
from ..median import Median
from ..rankings.items import Items
from ..rankings.reading import Reading
from ..runtime.arrays import Array
from ..runtime.errors import CoastError
from ..runtime.options import FitOptions
from ..tree.tree import Tree, children
from .anomaly import Band, Calibration
from .fitted import CUSTOM, Fitted

FORMAT, VERSION = "coast-model", 1
_PLAIN = ("seed", "split", "engine", "unit", "fingerprint", "account", "size_reason")
_BAND_ARRAYS = ("centres", "scales", "knots", "tails")


def _numbers(values: Array) -> list[Any]:
    return (values.astype(np.int64) if (values % 1 == 0).all() else values).tolist()


def _cell_record(counts: Counts, median: Median | None) -> dict[str, Any]:
    record = {"weight": counts.weight, "before": _numbers(counts.before)}
    return record | ({"median": median.order.tolist(), "lower_bound": median.lower_bound} if median else {})


def dumps(fitted: Fitted) -> str:
    grown, groups = fitted.grown, fitted.groups
    index = {cell: at for at, cell in enumerate(grown.cells)}
    options = {option.name: getattr(fitted.options, option.name) for option in fields(FitOptions)}
    document = {
        "format": FORMAT,
        "version": VERSION,
        "items": fitted.items.names,
        "reading": asdict(fitted.reading),
        "options": options | ({"median": CUSTOM} if callable(fitted.options.median) else {}),
        **{name: getattr(fitted, name) for name in _PLAIN},
        "nodes": [
            {"question": grown.questions.get(cell), "leaf": fitted.ids.get(cell)}
            | _cell_record(grown.counts[cell], fitted.medians.get(cell))
            for cell in grown.cells
        ],
        "anomaly": {
            "references": [index[cell] for cell in fitted.calibration.references],
            "bands": [
                {"shortest": band.shortest} | {name: getattr(band, name).tolist() for name in _BAND_ARRAYS}
                for band in fitted.calibration.bands
            ],
        },
        "groups": groups
        and {
            "reason": groups.reason,
            "members": [
                {"id": its_id} | _cell_record(counts, median)
                for its_id, counts, median in zip(groups.ids, groups.counts, groups.medians)
            ],
            "overlap": [
                {"node": index[cell], "weights": _numbers(weights)} for cell, weights in groups.overlap.items()
            ],
        },
    }
    return json.dumps(document, separators=(",", ":"), allow_nan=False) + "\n"


def _counts(record: dict[str, Any], n_items: int) -> Counts:
    counts = Counts(float(record["weight"]), np.array(record["before"], float))
    if counts.before.shape != (n_items, n_items) or not counts.weight > 0 or not (counts.before >= 0).all():
        raise ValueError("a node's counts do not fit the items")
    return counts


def _median(record: dict[str, Any], counts: Counts) -> Median:
    if sorted(record["median"]) != list(range(counts.n_items)):
        raise ValueError("a median is not an order of the items")
    return Median.of(np.array(record["median"]), counts, float(record["lower_bound"]))


def _restored(document: dict[str, Any]) -> Fitted:
    settled: dict[str, Any] = {name: tuple(v) if isinstance(v, list) else v for name, v in document["reading"].items()}
    reading = Reading(**settled)
    items = Items(tuple(document["items"]), reading.match_case)
    grown, ids, medians = Tree({}, {}), dict[Cell, int](), dict[Cell, Median]()
    waiting: list[Cell] = [()]
    for node in document["nodes"]:
        cell = waiting.pop()
        grown.counts[cell] = _counts(node, len(items))
        if node["leaf"] is not None:
            ids[cell], medians[cell] = int(node["leaf"]), _median(node, grown.counts[cell])
        if node["question"] is not None:
            first, second = node["question"]
            if not {first, second} <= set(range(len(items))):
                raise ValueError("a question is about an item that is not there")
            grown.questions[cell] = first, second
            waiting.extend(reversed(children(cell, (first, second))))
    tree = grown.keeping(grown.questions.keys() - ids.keys()) if not waiting else None
    if tree is None or tree.leaves != list(ids):
        raise ValueError("the nodes do not form a tree")
    references = [grown.cells[at] for at in document["anomaly"]["references"]]
    bands = [
        Band(int(band["shortest"]), *(np.array(band[name], float) for name in _BAND_ARRAYS))
        for band in document["anomaly"]["bands"]
    ]
    groups = None
    if stored := document["groups"]:
        counts = [_counts(member, len(items)) for member in stored["members"]]
        groups = Groups(
            [int(member["id"]) for member in stored["members"]],
            counts,
            list(map(_median, stored["members"], counts)),
            {grown.cells[part["node"]]: np.array(part["weights"], float) for part in stored["overlap"]},
            stored["reason"],
        )
    return Fitted(
        items=items,
        reading=reading,
        options=FitOptions(**document["options"]),
        grown=grown,
        tree=tree,
        ids=ids,
        medians=medians,
        calibration=Calibration(references, bands),
        groups=groups,
        **{name: document[name] for name in _PLAIN},
    )


def loads(text: str, name: str) -> Fitted:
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
        if version != VERSION:
            raise ValueError(f"there is no version {version!r}")
        return _restored(document)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise CoastError(f"{name} is a damaged model file: {cause}. Copy or fit it again.") from None
