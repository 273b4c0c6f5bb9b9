"""`max_leaves="auto"`: stop where the curve of variability reaches its plateau.

Held-out error keeps falling past the true number of modes, because a question always explains its own
pair and, by transitivity, part of the pairs that share an item with it. So a split has to beat what a
question would gain in a population with a single mode and the same spread.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, cast

from ..count.cells import Cell
from ..count.pairs import Counts
from ..runtime.errors import counted
from .grow import Grower
from .prune import by_value
from .tree import Tree

_FIRST_TRY, _MOST_LEAVES, _LOOK_AHEAD = 11, 48, 3
_MARGIN = 1.5  # over a single mode's gain: the best of many questions is above their average
_LEAST_GAIN = 0.01  # of the whole variability, so that stray rankings do not each get a leaf
_CLEARLY_SHORT = 0.5  # of the hurdle
ONE_LEAF = (
    "Chose 1 leaf: these rankings look like one taste, since no question stands out from the scatter around a single "
    "consensus. max_leaves still gives a finer summary."
)


class Sizing(NamedTuple):
    grown: Tree
    chosen: Tree  # a subtree of it
    reason: str | None  # None where the user gave the size


def _single_mode_gain(counts: Counts) -> float:
    """What a question would gain, for each ranking, in a cell that has one mode and this variability V'.

    Picture n items in runs of w, each run shuffled at random. A run has w (w - 1) / 2 pairs of variance 1/4, so
    V' = n (w - 1) / 8. A question within a run explains all of its own pair. It has a correlation of 1/3 with each
    of the 2 (w - 2) pairs that share an item with it, and so explains 1/9 of those. Its gain is

        (1 + 2 (w - 2) / 9) / 4  =  7/36 + (w - 1) / 18  =  7/36 + 4/9 V' / n.

    Undecided pairs shrink the constant in proportion; V' has shrunk already.
    """
    decided_share = counts.before.sum() / (counts.weight * counts.n_pairs)
    return 7 / 36 * decided_share + 4 / 9 * counts.variability / counts.n_items


def _hurdle(tree: Tree, cell: Cell, unit: float) -> float:
    """What the cell's split must take off the model's variability, to be kept."""
    counts = tree.counts[cell]
    by_one_mode = _MARGIN * _single_mode_gain(counts) * tree.share(cell)
    by_chance = 2 * counts.variability * unit / tree.root.weight  # the optimism of a fitted mean, as in Mallows' Cp
    return max(by_one_mode, _LEAST_GAIN * tree.root.variability) + by_chance


def _clear_plateau(grower: Grower) -> int | None:
    """The number of leaves, where the sample leaves no doubt of it and looking further would cost passes."""
    population = grower.population
    if not population.strict or population.first_sample.complete:
        return None
    draft = grower.draft(_FIRST_TRY)
    guessed = Tree(cast(dict[Cell, Counts], draft.sums), dict(draft.questions))
    chosen = _over_the_hurdle(guessed, population.unit)
    dropped = guessed.questions.keys() - chosen.questions.keys()
    fall_far_short = all(
        guessed.gain(cell) < _CLEARLY_SHORT * _hurdle(guessed, cell, population.unit) for cell in dropped
    )
    return len(chosen.leaves) if len(dropped) >= _LOOK_AHEAD and fall_far_short and not draft.to_sample else None


def grow_to_plateau(grower: Grower, choose: Callable[[Tree], Tree] | None = None) -> Sizing:
    """Grow until the last few leaves were of no use. `choose` takes the place of the hurdle."""
    unit = grower.population.unit
    if size := _clear_plateau(grower):
        grown = grower.grow(size + 1)  # one more, to see the next question fall short on all the rows
        chosen = _over_the_hurdle(grown, unit)
        if len(chosen.leaves) == size:
            return Sizing(grown, chosen, _reason(grown, chosen, unit))
    limit = _FIRST_TRY
    while True:
        grown = grower.grow(limit)
        chosen = choose(grown) if choose else _over_the_hurdle(grown, unit)
        if len(grown.leaves) < limit or len(chosen.leaves) + _LOOK_AHEAD <= limit or limit == _MOST_LEAVES:
            return Sizing(grown, chosen, _reason(grown, chosen, unit))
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
