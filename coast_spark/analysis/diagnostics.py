"""How far to trust each leaf, from its counts alone."""

from __future__ import annotations

from statistics import NormalDist
from typing import Any

import numpy as np

from ..count.cells import Cell
from ..count.pairs import Counts
from ..model.fitted import Fitted


def wilson(share: float, observations: float, z: float) -> tuple[float, float]:
    """Wilson's score interval: the two roots in q of (share - q)^2 = z^2 q (1 - q) / observations."""
    pull = z**2 / observations
    half = float(z * np.sqrt(max(share * (1 - share), 0) / observations + pull / (4 * observations)))
    low, high = (share + pull / 2 - half) / (1 + pull), (share + pull / 2 + half) / (1 + pull)
    return max(0.0, float(low)), min(1.0, float(high))


def transitivity(counts: Counts) -> str:
    """The paper's definition: 'weak' if p >= 1/2 is transitive, 'strict' if also no p is 1/2, else 'none'."""
    at_least = counts.margins >= -1e-11 * counts.weight
    as_numbers = at_least.astype(np.float32)
    if ((as_numbers @ as_numbers > 0) & ~at_least).any():
        return "none"
    return "strict" if (at_least & at_least.T).sum() == counts.n_items else "weak"


def _observations(fitted: Fitted, cell: Cell) -> float:
    """How many people of equal weight would estimate the cell's share as well. Survey weights may differ by leaf."""
    total, share = fitted.tree.root.weight, fitted.grown.share(cell)
    own, everyone = fitted.listings_of(cell), fitted.listings_of(())
    if fitted.unit == 1 or not own or not everyone or not 0 < share < 1:
        return total / fitted.unit
    squares = own.squared_weight * (1 - share) ** 2 + (everyone.squared_weight - own.squared_weight) * share**2
    return share * (1 - share) * total**2 / squares


def cell_diagnostics(fitted: Fitted, cell: Cell, confidence: float) -> dict[str, Any]:
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    counts, median, share = fitted.grown.counts[cell], fitted.median(cell), fitted.grown.share(cell)
    upper, lower = median.order[:-1], median.order[1:]
    # A sign test among the rankings that decide the pair.
    unsure = counts.margins[upper, lower] <= z * np.sqrt(counts.decided[upper, lower] * fitted.unit)
    low, high = wilson(share, _observations(fitted, cell), z) if cell else (1.0, 1.0)
    return {
        "weight": share,
        "weight_low": low,
        "weight_high": high,
        "distortion": median.distortion,
        "variability": counts.variability,
        "minority": counts.minority,
        "transitivity": transitivity(counts),
        "noise_margin": float(np.abs(counts.probabilities - 0.5)[np.triu_indices(counts.n_items, 1)].min()),
        "too_close": list(zip(fitted.items.named(upper[unsure]), fitted.items.named(lower[unsure]))),
    }


def diagnostics(fitted: Fitted, confidence: float) -> list[dict[str, Any]]:
    """A row for each leaf, one for the model (the leaves weighted by share), and one for everyone as a single cell."""
    shares = fitted.tree.shares
    leaves = [{"leaf": fitted.ids[leaf]} | cell_diagnostics(fitted, leaf, confidence) for leaf in fitted.tree.leaves]
    model: dict[str, Any] = {"leaf": "model", "weight": 1.0, "weight_low": 1.0, "weight_high": 1.0}
    model |= {
        name: float(shares @ [leaf[name] for leaf in leaves]) for name in ("distortion", "variability", "minority")
    }
    model["transitivity"] = next(
        kind for kind in ("none", "weak", "strict") if any(leaf["transitivity"] == kind for leaf in leaves)
    )
    model |= {"noise_margin": min(leaf["noise_margin"] for leaf in leaves), "too_close": None}
    return [*leaves, model, {"leaf": "everyone"} | cell_diagnostics(fitted, (), confidence)]
