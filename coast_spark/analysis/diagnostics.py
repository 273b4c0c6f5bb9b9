"""How far to trust each leaf, from its counts alone."""

from __future__ import annotations

from statistics import NormalDist
from typing import Any

import numpy as np

from ..count.cells import Cell
from ..count.pairs import Counts
from ..model.fitted import Fitted


def wilson(share: float, observations: float, z: float) -> tuple[float, float]:
    pull = z**2 / observations
    half = z * np.sqrt(max(share * (1 - share), 0) / observations + pull / (4 * observations))
    return max(0.0, float((share + pull / 2 - half) / (1 + pull))), min(
        1.0, float((share + pull / 2 + half) / (1 + pull))
    )


def transitivity(counts: Counts) -> str:
    """The paper's definition: 'weak' if p >= 1/2 is transitive, 'strict' if also no p is 1/2, else 'none'."""
    at_least = counts.margins >= -1e-11 * counts.weight
    as_numbers = at_least.astype(np.float32)
    if ((as_numbers @ as_numbers > 0) & ~at_least).any():
        return "none"
    return "strict" if (at_least & at_least.T).sum() == counts.n_items else "weak"


def _cell(fitted: Fitted, cell: Cell, z: float) -> dict[str, Any]:
    counts, median, share = fitted.grown.counts[cell], fitted.median(cell), fitted.grown.share(cell)
    upper, lower = median.order[:-1], median.order[1:]
    # A sign test among the rankings that decide the pair.
    unsure = counts.margins[upper, lower] <= z * np.sqrt(counts.decided[upper, lower] * fitted.unit)
    low, high = wilson(share, fitted.tree.root.weight / fitted.unit, z) if cell else (1.0, 1.0)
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


def diagnostics(fitted: Fitted, confidence: float, everyone: bool = True) -> list[dict[str, Any]]:
    """A row for each leaf, one for the model (the leaves weighted by share), and one for everyone as a single cell."""
    z, shares = NormalDist().inv_cdf((1 + confidence) / 2), fitted.tree.shares
    leaves = [{"leaf": fitted.ids[leaf]} | _cell(fitted, leaf, z) for leaf in fitted.tree.leaves]
    model: dict[str, Any] = {"leaf": "model", "weight": 1.0, "weight_low": 1.0, "weight_high": 1.0}
    model |= {
        name: float(shares @ [leaf[name] for leaf in leaves]) for name in ("distortion", "variability", "minority")
    }
    model["transitivity"] = next(
        kind for kind in ("none", "weak", "strict") if any(leaf["transitivity"] == kind for leaf in leaves)
    )
    model |= {"noise_margin": min(leaf["noise_margin"] for leaf in leaves), "too_close": None}
    return [*leaves, model, *([{"leaf": "everyone"} | _cell(fitted, (), z)] if everyone else [])]
