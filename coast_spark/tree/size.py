"""`max_leaves="auto"`: stop where the curve of variability reaches its plateau.

Held-out error keeps falling past the true number of modes, because a question always explains its own
pair and, by transitivity, part of the pairs that share an item with it. So a split has to beat what a
question would gain in a population with a single mode and the same spread.
"""

from __future__ import annotations

from collections.abc import Callable

from ..count.cells import Cell
from ..runtime.errors import counted
from .grow import Grower
from .prune import by_value
from .tree import Tree

_FIRST_TRY, _MOST_LEAVES, _LOOK_AHEAD = 11, 48, 3
_MARGIN = 1.5  # over a single mode's gain: the best of many questions is above their average
_LEAST_GAIN = 0.01  # of the whole variability, so that stray rankings do not each get a leaf
ONE_LEAF = (
    "Chose 1 leaf: these rankings look like one taste, since no question stands out from the scatter around a single "
    "consensus. max_leaves still gives a finer summary."
)


def _hurdle(tree: Tree, cell: Cell, unit: float) -> float:
    counts = tree.counts[cell]
    # Among w shuffled items a question gains (1 + 2 (w - 2) / 9) / 4, and w - 1 is 8 V' / n.
    # Undecided pairs shrink the gain in proportion.
    decided = counts.before.sum() / (counts.weight * counts.n_pairs)
    single_mode = 7 / 36 * decided + 4 / 9 * counts.variability / counts.n_items
    chance = 2 * counts.variability * unit / tree.root.weight  # the optimism of a fitted mean, as in Mallows' Cp
    return max(_MARGIN * single_mode * tree.share(cell), _LEAST_GAIN * tree.root.variability) + chance


def grow_to_plateau(grower: Grower, choose: Callable[[Tree], Tree] | None = None) -> tuple[Tree, Tree, str]:
    """The tree that was grown, the subtree chosen, and why. `choose` takes the place of the hurdle."""
    unit, limit = grower.population.unit, _FIRST_TRY
    while True:
        grown = grower.grow(limit)
        chosen = choose(grown) if choose else _over_the_hurdle(grown, unit)
        if len(grown.leaves) < limit or len(chosen.leaves) + _LOOK_AHEAD <= limit or limit == _MOST_LEAVES:
            return grown, chosen, _reason(grown, chosen, unit)
        limit = min(2 * limit, _MOST_LEAVES)


def _over_the_hurdle(grown: Tree, unit: float) -> Tree:
    return by_value(grown, lambda cell: grown.gain(cell) - _hurdle(grown, cell, unit))


def _reason(grown: Tree, chosen: Tree, unit: float) -> str:
    size, whole = counted(len(chosen.leaves), "leaf", "leaves"), grown.root.variability
    further = [cell for cell in chosen.leaves if cell in grown.questions]
    if not further:
        return f"Chose {size}: " + (
            "that is the most auto takes." if len(grown.leaves) == _MOST_LEAVES else "no further split is possible."
        )
    if not chosen.questions:
        return ONE_LEAF
    best = max(further, key=grown.gain)
    kept = f"they explain {1 - chosen.variability / whole:.0%} of the disagreement, and "
    return (
        f"Chose {size}: {kept}the best further question would explain {grown.gain(best) / whole:.1%}, short of the "
        f"{_hurdle(grown, best, unit) / whole:.1%} that would stand out from the scatter around a single consensus."
    )
