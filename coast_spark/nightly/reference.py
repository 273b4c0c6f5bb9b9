"""What drift is measured from: the rankings that a model was fitted on, or a random sample of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..engine.population import People, Population
from ..model.fitted import Fitted
from ..model.packing import pack, unpack
from ..rankings.block import PERSON_SHIFT, place_type
from ..rankings.forms import Ragged
from ..runtime.arrays import runs

MOST_ROWS, _MOST_ENTRIES = 100_000, 4_000_000
_STREAM = 2  # of random numbers; `compare` has 0 and 1


@dataclass(frozen=True, eq=False)
class Reference:
    rankings: Ragged  # over the model's catalogue
    survey: bool

    @classmethod
    def of(cls, population: Population) -> Reference:
        most = min(MOST_ROWS, _MOST_ENTRIES / max(population.mean_length, 1))
        rate = (
            1.0
            if population.rankings <= most
            else most / (population.rankings if population.by_user else population.people)
        )
        return cls(population.thinned(min(rate, 1.0), _STREAM).ragged(), population.survey)

    def population(self, fitted: Fitted) -> Population:
        block, weights = self.rankings.in_best_form(), self.rankings.row_weights
        population = Population.of_block(block, fitted.catalogue, fitted.reading, fitted.seed)
        if block.marks is not None:
            return replace(population, by_user=People(block.n_people, weights @ weights / block.total))
        return replace(population, survey=True, unit=weights @ weights / block.total) if self.survey else population

    def record(self) -> dict[str, Any]:
        rankings = self.rankings
        arrays = {name: getattr(rankings, name) for name in ("lengths", "items", "places", "row_weights")}
        packed = {name: pack(values.astype(float)) for name, values in arrays.items()}
        if rankings.marks is not None:  # only how many rankings each person has, and not who they are
            packed |= {"people": rankings.n_people, "sizes": pack(np.diff(rankings.person_offsets).astype(float))}
        if rankings.attributes is not None:
            missing = np.isnan(rankings.attributes)
            packed |= {
                "attributes": pack(np.where(missing, 0, rankings.attributes).clip(-1e99, 1e99)),
                "missing": pack(missing * 1.0),
            }
        return {"rows": len(rankings), "survey": self.survey, **packed}

    @classmethod
    def from_record(cls, record: dict[str, Any], fitted: Fitted) -> Reference:
        lengths, weights = (unpack(record[name], (record["rows"],)) for name in ("lengths", "row_weights"))
        items, places = (unpack(record[name], (int(lengths.sum()),)) for name in ("items", "places"))
        n_items = len(fitted.catalogue)
        if min(lengths.min(), weights.min()) < 0 or ((items < 0) | (items >= n_items)).any():
            raise ValueError("the rankings are not of the model's items")
        rankings = Ragged(
            n_items,
            lengths.astype(np.int32),
            items.astype(np.int32),
            places.astype(place_type(int(lengths.max()))),
            unknown=fitted.reading.unranked == "unknown",
        )
        if "sizes" in record:
            sizes = unpack(record["sizes"], (record["people"],)).astype(np.int64)
            rankings = rankings.marked(runs(np.arange(len(sizes)) << int(PERSON_SHIFT), sizes).astype(np.uint64))
        if fitted.by_attributes:
            shape = len(fitted.reading.attributes), len(rankings)
            values, missing = unpack(record["attributes"], shape), unpack(record["missing"], shape)
            rankings = rankings.with_attributes(np.where(missing, np.nan, values))
        return cls(rankings.weighted(weights), bool(record["survey"]))
