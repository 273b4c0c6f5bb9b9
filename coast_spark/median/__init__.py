"""A cell's median, from its pair counts alone. A new solver is one entry in `HEURISTICS`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..count.pairs import Counts
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, shown
from . import heuristics
from .exact import CHEAP_PROOF, ProofLimits, kemeny, majority_order

Method = str | Callable[[Array], Any]

HEURISTICS: dict[str, Callable[[Array, np.random.Generator], Array]] = {
    "borda": lambda margins, rng: heuristics.borda(margins),
    "copeland": lambda margins, rng: heuristics.copeland(margins),
    "local_search": heuristics.local_search,
    "depth_climb": heuristics.depth_climb,
}


@dataclass(frozen=True, eq=False)
class Median:
    """A consensus order, with its mean distance to the rankings and a proved bound on the best possible."""

    order: Array  # item positions, best first
    distortion: float
    lower_bound: float  # no order has a lower distortion

    @property
    def optimal(self) -> bool:
        return self.distortion <= self.lower_bound

    @property
    def gap(self) -> float:
        """The most by which the distortion may be above the optimum, as a share of the distortion."""
        return 0.0 if self.optimal else 1 - self.lower_bound / self.distortion

    @classmethod
    def of(cls, order: Array, counts: Counts, lower_bound: float) -> Median:
        distortion = counts.distortion(order)
        return cls(order, distortion, distortion if distortion - lower_bound <= 1e-11 * counts.n_pairs else lower_bound)


def gap_text(gap: float) -> str:
    """A gap as a percentage, rounded up so that it is still a bound."""
    return f"{math.ceil(gap * 10_000) / 10_000:.2%}"


def _clean_margins(counts: Counts) -> Array:
    """The margins without the rounding noise of fractional weights, which would break ties differently on each
    engine."""
    margins = counts.margins
    return margins if (margins % 1 == 0).all() else np.round(margins / counts.weight * 2**36) * (counts.weight / 2**36)


def _own_order(function: Callable[[Array], Any], counts: Counts) -> Array:
    """The order that a user's function gives, checked to be a permutation."""
    given = function(counts.probabilities)
    order = np.asarray(given)
    has_whole_numbers = order.shape == (counts.n_items,) and order.dtype.kind in "iu"
    if not has_whole_numbers or set(order.tolist()) != set(range(len(order))):
        raise CoastError(
            f"The median function must return each of the positions 0 to {counts.n_items - 1} once, best first; "
            f"it returned {shown(given)}."
        )
    return order.astype(np.int64)


def needs_no_search(counts: Counts) -> bool:
    """Whether the majorities are transitive, so that their order is the median."""
    return majority_order(_clean_margins(counts)) is not None


def method_for(option: Method, is_catalogue: bool) -> Method:
    """What the option `median` comes to. Where the tree covers every item, `auto` is `exact`."""
    return "exact" if option == "auto" and not is_catalogue else option


def solve(counts: Counts, method: Method, seconds: float, seed: int) -> Median:
    """The median by a named method or by a user's function. `seconds` limits the exact solver."""
    margins = _clean_margins(counts)
    rng = np.random.default_rng(seed)
    overruled = 0.0  # a proved lower bound on the majorities that any order overrules
    if callable(method):
        order = _own_order(method, counts)
    elif method in ("exact", "auto"):
        order, overruled = kemeny(margins, rng, ProofLimits(seconds) if method == "exact" else CHEAP_PROOF)
    else:
        order = HEURISTICS[method](margins, rng)
    return Median.of(order, counts, counts.minority + overruled / counts.weight)
