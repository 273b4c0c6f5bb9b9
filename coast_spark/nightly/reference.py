"""What drift is measured from: a bounded sample of one night's rankings, and its form in the nightly state."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..count.item_counts import ItemCounts
from ..data.block import PERSON_SHIFT, Block, Ragged, joined, place_type
from ..data.items import Items
from ..engine.population import Population
from ..ingest.overlap import Popularity
from ..ingest.sides import drawn_by_id
from ..ingest.spec import InputSpec
from ..model.file import unpack
from ..model.fitted import Fitted
from ..runtime.arrays import Array, runs
from ..stats.compare import MIN_OBSERVATIONS

# The size of the sample. More would show smaller drifts, in a larger state and a longer night.
MOST_ROWS = 30_000  # rankings
_MOST_ENTRIES = 1_500_000  # listed items, in all of them

_STREAM = 2  # of random numbers; `compare` has 0 and 1

AttributeKinds = list[tuple[str, str, bool]]


def attribute_kinds(spec: InputSpec) -> AttributeKinds:
    """What must agree, for one table's rows to answer the questions about another's."""
    return [(attribute.name, attribute.kind, attribute.match_case) for attribute in spec.attributes]


def _stored(values: Array, kind: str) -> str:
    """An array as text, without loss. The numbers' first bytes come first, which compresses quickly and well."""
    planes = np.ascontiguousarray(values, kind).reshape(-1, 1).view(np.uint8).T
    squeezed = zlib.compressobj(1, strategy=zlib.Z_RLE)
    return base64.b64encode(squeezed.compress(planes.tobytes()) + squeezed.flush()).decode()


def _restored(text: str, kind: str, count: int) -> Array:
    width = np.dtype(kind).itemsize
    inflater = zlib.decompressobj()
    content = inflater.decompress(base64.b64decode(text), count * width + 1)
    if not inflater.eof or len(content) != count * width:
        raise ValueError("an array of the reference has the wrong length")
    return np.frombuffer(content, np.uint8).reshape(width, count).T.copy().view(kind).ravel()


@contextmanager
def _as_value_errors() -> Iterator[None]:
    try:
        yield
    except (TypeError, AttributeError, OverflowError, zlib.error) as error:
        raise ValueError(f"the reference cannot be read: {error}") from None


def _checked(n_items: int, lengths: Array, items: Array, places: Array, weights: Array, unknown: bool) -> Ragged:
    are_of_the_items = ((items >= 0) & (items < n_items)).all() and (lengths >= 0).all()
    if not are_of_the_items or (places >= np.repeat(lengths, lengths)).any() or not (weights > 0).all():
        raise ValueError("the reference's rankings are not of its items")
    kind = place_type(int(lengths.max(initial=0)))
    rankings = Ragged(n_items, lengths.astype(np.int32), items.astype(np.int32), places.astype(kind), unknown=unknown)
    return rankings.weighted(weights)


def _with_people(rankings: Ragged, sizes: Array) -> Ragged:
    """The rankings grouped by person, given how many each person has."""
    if sizes.sum() != len(rankings) or (sizes < 1).any():
        raise ValueError("the reference's people do not fit its rankings")
    sizes = sizes.astype(np.int64)
    return rankings.with_ranking_keys(runs(np.arange(len(sizes)) << int(PERSON_SHIFT), sizes).astype(np.uint64))


@dataclass(frozen=True, eq=False)
class Reference:
    """A night's rankings, or a random sample of its people. With ids, every night samples the same people."""

    rankings: Ragged  # over `items`
    popularity: Popularity  # in all that night's rankings
    survey: bool
    attributes: AttributeKinds

    @classmethod
    def of(cls, today: Population) -> Reference:
        most = min(MOST_ROWS, _MOST_ENTRIES / max(today.mean_length, 1))
        count = today.rankings if today.by_user else today.people
        rate = 1.0 if today.rankings <= most else min(most / count, 1.0)
        if today.identified and (today.survey or not today.spec.weight):  # a count of people has no one id
            draw = partial(drawn_by_id, rate, _STREAM)
            size = int(8 * most * (2 + today.mean_length))
            drawn = today.total(draw, size // 8, _end_to_end)
        else:
            drawn = today.thinned(rate, _STREAM).with_ids(None)
        return cls(drawn.ragged(), Popularity.of(today), today.survey, attribute_kinds(today.spec))

    @property
    def items(self) -> Items:
        return self.popularity.items

    @property
    def is_sample(self) -> bool:
        return self.rankings.total < self.popularity.weight * (1 - 1e-9)

    @property
    def unit(self) -> float:
        """The weight of one observation."""
        return self.rankings.squared_weight / self.rankings.total if self.survey else 1.0

    @property
    def is_enough(self) -> bool:
        """Whether there are enough rankings to test. A handful could never be shown to have drifted."""
        return len(self.rankings) > 0 and self.rankings.total / self.unit >= MIN_OBSERVATIONS

    def record(self) -> dict[str, Any]:
        rankings, popularity = self.rankings, self.popularity
        record = {
            "names": list(self.items.names),
            "match_case": self.items.match_case,
            "ranked": _stored(popularity.ranked, "<f8"),
            "weight": float(popularity.weight),
            "unit": float(popularity.unit),
            "is_cut": popularity.is_cut,
            "survey": self.survey,
            "unknown": rankings.unknown,
            "attribute_kinds": list(map(list, self.attributes)),
            "rows": len(rankings),
            "lengths": _stored(rankings.lengths, "<u2"),
            "items": _stored(rankings.items, "<u4"),
            "places": _stored(rankings.places, "<u2"),
            "weights": _stored(rankings.row_weights, "<f8"),
        }
        if rankings.ranking_keys is not None:
            record |= {"people": rankings.n_people, "sizes": _stored(np.diff(rankings.person_offsets), "<u4")}
        if rankings.ids is not None:
            record["id_hashes"] = _stored(rankings.ids, "<u8")
        if rankings.attributes is not None:
            record["attributes"] = _stored(rankings.attributes, "<f8")
        return record

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Reference:
        """Restore a saved reference. Raises ValueError or LookupError if it is damaged."""
        with _as_value_errors():
            items = Items(tuple(record["names"]), bool(record["match_case"]))
            rows = record["rows"]
            if len(items.keys.unique()) < max(len(items), 2):
                raise ValueError("the reference's items are not all different")
            lengths = _restored(record["lengths"], "<u2", rows)
            weights = _restored(record["weights"], "<f8", rows)
            size = int(lengths.sum(dtype=np.int64))
            entries = _restored(record["items"], "<u4", size), _restored(record["places"], "<u2", size)
            rankings = _checked(len(items), lengths, *entries, weights, bool(record["unknown"]))
            if "sizes" in record:
                rankings = _with_people(rankings, _restored(record["sizes"], "<u4", record["people"]))
            if "id_hashes" in record:
                rankings = rankings.with_ids(_restored(record["id_hashes"], "<u8", rows))
            if kinds := [(name, kind, match_case) for name, kind, match_case in record["attribute_kinds"]]:
                values = _restored(record["attributes"], "<f8", len(kinds) * rows)
                rankings = rankings.with_attributes(values.reshape(len(kinds), rows))
            ranked = _restored(record["ranked"], "<f8", len(items))
            weight, unit = record["weight"], record["unit"]
            if not (weight > 0 and unit > 0):
                raise ValueError("the reference has no weight")
            popularity = Popularity(items, ranked, weight, unit, bool(record["is_cut"]))
            return cls(rankings, popularity, bool(record["survey"]), kinds)

    @classmethod
    def from_state_1(cls, record: dict[str, Any], fitted: Fitted) -> Reference:
        """Restore the reference of a state of version 1, where it was of the model's own rankings, and had no ids."""
        with _as_value_errors():
            lengths, weights = (unpack(record[name], (record["rows"],)) for name in ("lengths", "row_weights"))
            items, places = (unpack(record[name], (int(lengths.sum()),)) for name in ("items", "places"))
            unknown = fitted.spec.unranked == "unknown"
            kinds = attribute_kinds(fitted.spec)
            rankings = _checked(len(fitted.catalogue), lengths.astype(np.int64), items, places, weights, unknown)
            if "sizes" in record:
                rankings = _with_people(rankings, unpack(record["sizes"], (record["people"],)))
            if kinds:
                values, missing = (
                    unpack(record[name], (len(kinds), len(lengths))) for name in ("attributes", "missing")
                )
                rankings = rankings.with_attributes(np.where(missing, np.nan, values))
        counts = fitted.item_counts_of(()) or ItemCounts.of(rankings)
        popularity = Popularity(
            fitted.catalogue, counts.ranked, counts.weight, fitted.unit, bool(fitted.account.items_cut)
        )
        return cls(rankings, popularity, bool(record["survey"]), kinds)


def _end_to_end(first: Block, second: Block) -> Block:
    return joined([first, second])
