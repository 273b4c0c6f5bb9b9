"""How the items are spelled, and how much weight uses each spelling."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..runtime.arrays import Array, rounded
from .items import item_keys, positions_in, texts
from .reading import Reading


@dataclass(frozen=True, eq=False)
class Spellings:
    """Tidy names, each with the weight of the entries that use it."""

    names: pa.Array = field(default_factory=lambda: texts([]))
    weights: Array = field(default_factory=lambda: np.zeros(0))

    def __add__(self, other: Spellings) -> Spellings:
        both = pa.concat_arrays([self.names, other.names]).dictionary_encode()
        weights = np.concatenate([self.weights, other.weights])
        return Spellings(both.dictionary, np.bincount(both.indices.to_numpy(), weights, len(both.dictionary)))

    def exceed(self, limit: int, match_case: bool) -> bool:
        """Whether they are of more than so many items."""
        return len(self.names) > limit and len(item_keys(self.names, match_case).unique()) > limit


@dataclass(frozen=True, eq=False)
class Mentions:
    """The items that an input mentions, in order of their keys."""

    keys: pa.Array
    names: pa.Array  # each item's declared spelling, or else its commonest
    weights: Array  # of the entries that rank it
    varied: list[list[str]]  # the spellings of each item that has several

    @classmethod
    def of(cls, spellings: Spellings, reading: Reading) -> Mentions:
        declared = texts(reading.declared or ())
        spellings += Spellings(declared, np.zeros(len(declared)))
        # Fractional weights add up a little differently on each engine, which must not decide a tie.
        weights = rounded(spellings.weights, 40)
        uses = pa.table(
            {
                "key": item_keys(spellings.names, reading.match_case),
                "undeclared": positions_in(spellings.names, declared) < 0,
                "rarity": -weights,
                "name": spellings.names,
            }
        )
        order = pc.sort_indices(uses, [(name, "ascending") for name in uses.column_names]).to_numpy()
        encoded, names = uses["key"].combine_chunks().take(order).dictionary_encode(), spellings.names.take(order)
        item_of = encoded.indices.to_numpy()
        firsts, counts = np.unique(item_of, return_index=True, return_counts=True)[1:]
        varied = [
            sorted(names[start : start + n].to_pylist()) for start, n in zip(firsts[counts > 1], counts[counts > 1])
        ]
        return cls(encoded.dictionary, names.take(firsts), np.bincount(item_of, weights[order], len(firsts)), varied)

    def weights_of(self, keys: pa.Array) -> Array:
        return np.append(self.weights, 0.0)[positions_in(keys, self.keys)]
