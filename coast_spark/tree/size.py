"""The size of a tree: as given, or chosen by `max_leaves="auto"`.

Held-out error keeps falling past the true number of modes, because a question always explains its own pair and, by
transitivity, part of the pairs that share an item with it. So `auto` cannot cross-validate. It keeps a split by one
of three tests:

- Strict, complete rankings: it gains more than a question would around a single mode of the same spread.
- Gaps or ties, where questions also gain by sorting long lists from short ones, or by who saw what: it separates
  tastes that stand out from a null replicate, which is the same data simulated from one taste.
- Attributes, which explain no pair by construction: it is significant (see `attributes.significance`).

The first two grow too large a tree and prune it; the third stops as it grows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import Protocol, cast

import numpy as np

from ..count.cells import Cell, rows_in
from ..count.pairs import Counts
from ..data.block import Ragged
from ..engine.population import Population
from ..runtime.arrays import Array
from ..runtime.errors import counted
from ..runtime.options import FitOptions
from .attributes.bins import Bins, bins_for
from .attributes.splitter import SIGNIFICANCE_LEVEL, AttributeSplitter
from .grow import Grower, Splitter, StoppingRule
from .incumbents import EarlierTree, Incumbents
from .pair_rules import pair_splitter
from .tree import Tree, by_value

# Why a size was chosen automatically: a cause for code to act on, and a sentence for the user.


class SizeCause(Enum):
    """What a reason for a size means, for code that acts on it."""

    ONE_TASTE = auto()
    ONE_CHOICE = auto()  # no ranking makes more than one, so the tastes cannot be counted
    NO_QUESTION = auto()  # there are several tastes, and no question tells them apart
    OTHER = auto()


@dataclass(frozen=True)
class SizeReason:
    """Why a size was chosen: a sentence for the user, and its cause."""

    text: str
    cause: SizeCause = SizeCause.OTHER

    @classmethod
    def from_text(cls, text: str) -> SizeReason:
        """The reason that a model file stores. It keeps only the sentence, so these must keep their wording."""
        known = (ONE_TASTE_LEAF, ONE_TASTE_GROUP, ONE_SLIGHT_GROUP, ONE_CHOICE_LEAF, ONE_CHOICE_GROUP, NO_QUESTION_LEAF)
        return next((reason for reason in known if reason.text == text), cls(text))


_ONE_CHOICE = "no ranking makes more than one choice, and that cannot tell one taste from several."
ONE_CHOICE_LEAF = SizeReason(f"Chose 1 leaf: {_ONE_CHOICE}", SizeCause.ONE_CHOICE)
ONE_CHOICE_GROUP = SizeReason(f"Chose 1 group: {_ONE_CHOICE}", SizeCause.ONE_CHOICE)
ONE_TASTE_LEAF = SizeReason(
    "Chose 1 leaf: these rankings look like one taste, since no question stands out from the scatter around a single "
    "consensus. max_leaves still gives a finer summary.",
    SizeCause.ONE_TASTE,
)
NO_QUESTION_LEAF = SizeReason(
    "Chose 1 leaf: there are several tastes, but no question tells them apart. Groups do.", SizeCause.NO_QUESTION
)
ONE_TASTE_GROUP = SizeReason(
    "Chose 1 group: these rankings look like one taste, since no split stands out from what one taste would give. "
    "A number for groups still gives a finer summary.",
    SizeCause.ONE_TASTE,
)
ONE_SLIGHT_GROUP = SizeReason(
    "Chose 1 group: these rankings look like one taste. A split does hold on rankings set aside, but it is too slight "
    "to tell from the scatter around a single consensus. A number for groups still gives a finer summary.",
    SizeCause.ONE_TASTE,
)


# The rules for a size

# The constants are heuristics, with no record of how they were tuned. They are checked together, on simulated tastes,
# by the benchmarks `size`, `one_taste`, `several` and `attribute_rules`. Raising a minimum or a margin gives fewer
# false leaves, and misses more small or close segments.
_SINGLE_MODE_MARGIN = 1.5  # over a single mode's gain: the best of many questions is above their average
_MIN_GAIN = 0.01  # of the whole variability, so that stray rankings do not each get a leaf
_MIN_SEPARATION = 0.02  # of the variance of the tastes' responsibilities
_MIN_SHARE_OF_A_TASTE = 0.15  # among many tastes, this much of what setting one apart would explain is enough
_SEPARATION_BY_NOISE = 4  # over the number of lists; a split at random explains about 1 over that number
_MIN_RELATIVE_GAIN = 0.03  # of an attribute's largest gain: among millions of people, even a trifle is significant
_MIN_PEOPLE = 10  # in a leaf by attributes, since the test is an approximation for large samples
# An update is tried every night, so it asks more of a new split.
_UPDATE_MARGIN = 1.6  # times the threshold of a fresh fit
_UPDATE_SIGNIFICANCE_LEVEL = 0.001  # for a question about an attribute
_MAX_LEAVES = 48  # the most that `auto` takes
_MAX_ATTRIBUTE_LEAVES = 32  # the most that it takes in a tree over attributes
# These trade passes against the risk of stopping before a good split that lies below poor ones.
_FIRST_SIZE = 11  # the leaves of the first tree, which is doubled until it is large enough
_LOOK_AHEAD = 3  # the splits that must have been grown in vain
_CLEARLY_SHORT = 0.5  # of its threshold, for a split to be given up on the sample alone


class Tastes(Protocol):
    """The tastes that stand out from a null replicate, in a sample of lists."""

    @property
    def lists(self) -> Ragged: ...

    @property
    def responsibilities(self) -> Array:
        """The posterior of each list, as [list, taste]."""

    @property
    def reason(self) -> SizeReason: ...


@dataclass(frozen=True, eq=False)
class SizedTree:
    """A grown tree, with the subtree that was chosen and why."""

    grown: Tree
    chosen: Tree  # a subtree of it
    split: str  # the rule that ran
    reason: SizeReason | None = None  # None where the user gave the size
    doubtful: tuple[Cell, ...] = ()  # the cells whose question about an attribute is not significant
    earlier_today: Tree | None = None  # after an update: the earlier tree, with today's counts


def grow_to_given_size(population: Population, options: FitOptions, earlier: EarlierTree | None = None) -> SizedTree:
    max_leaves = options.max_leaves if isinstance(options.max_leaves, int) else math.inf
    if options.split_on:
        return _attribute_tree(population, bins_for(population), options, max_leaves, auto=False, earlier=earlier)[0]
    grower = _grower(pair_splitter(population, options), StoppingRule.of(options), options, earlier)
    tree = grower.grow(max_leaves)
    return SizedTree(tree, tree, grower.splitter.name, earlier_today=_earlier_today(grower))


def grow_to_auto_size(
    population: Population,
    options: FitOptions,
    find_tastes: Callable[[Population], Tastes] | None,
    earlier: EarlierTree | None = None,
    is_beside_groups: bool = False,
) -> SizedTree:
    """Grow a tree and choose its size. Without `find_tastes`, rankings with gaps or ties are judged as strict ones.

    A tree that only stands beside groups is sized on the sample, and so counts no more splits than it keeps.
    """
    if options.split_on:
        return grow_significant(population, options, math.inf, earlier)
    grower = _grower(pair_splitter(population, options, is_beside_groups), StoppingRule.of(options), options, earlier)
    margin = _UPDATE_MARGIN if earlier else 1.0
    if population.strict or not find_tastes:
        return _with_earlier_splits(_against_single_mode(grower, margin), grower)
    size_on_sample = is_beside_groups and not earlier
    if size_on_sample:
        grower.draft(1 + _LOOK_AHEAD)  # while the groups are still being found
    return _with_earlier_splits(_by_tastes(grower, find_tastes(population), margin, size_on_sample), grower)


def _grower(splitter: Splitter, stopping: StoppingRule, options: FitOptions, earlier: EarlierTree | None) -> Grower:
    return Grower(Incumbents(splitter, earlier, options) if earlier else splitter, stopping)


def _earlier_today(grower: Grower) -> Tree | None:
    """In an update, the earlier tree with today's counts; otherwise None."""
    return grower.splitter.today if isinstance(grower.splitter, Incumbents) else None


def _with_earlier_splits(sized: SizedTree, grower: Grower) -> SizedTree:
    """In an update, a split that just misses the test of size stays for as long as it explains about as much."""
    sized = replace(sized, earlier_today=_earlier_today(grower))
    if not isinstance(grower.splitter, Incumbents) or grower.splitter.still_explaining <= sized.chosen.questions.keys():
        return sized
    wanted = grower.splitter.still_explaining | sized.chosen.questions.keys()
    grown = grower.grow(max(len(sized.grown.leaves), len(wanted) + 1))
    chosen = grown.keeping(wanted)
    if len(chosen.leaves) <= len(sized.chosen.leaves):
        return sized
    text = f"Kept {len(chosen.leaves)} leaves: an update keeps a question that explains about as much as it did."
    return replace(sized, grown=grown, chosen=chosen, reason=SizeReason(text))


def _grow_to_plateau(grower: Grower, prune: Callable[[Tree], Tree]) -> tuple[Tree, Tree]:
    """Grow until `prune` drops the last few splits. Returns the tree and what is left of it."""
    earlier = _earlier_today(grower)
    limit = min(len(earlier.leaves) + _LOOK_AHEAD, _MAX_LEAVES) if earlier else _FIRST_SIZE
    while True:
        grown = grower.grow(limit)
        chosen = prune(grown)
        if len(grown.leaves) < limit or len(chosen.leaves) + _LOOK_AHEAD <= limit or limit == _MAX_LEAVES:
            return grown, chosen
        limit = min(2 * limit, _MAX_LEAVES)


def _size_on_sample(grower: Grower, prune: Callable[[Tree], Tree]) -> int:
    """The leaves to grow so as to reach the last split that `prune` keeps of a draft. It makes no pass."""
    limit = 1 + _LOOK_AHEAD
    while True:
        draft = grower.draft(limit)
        kept = prune(Tree(cast(dict[Cell, Counts], draft.sums), draft.questions)).questions
        size = max((leaves for leaves, cell in enumerate(draft.questions, 2) if cell in kept), default=1)
        wanted = min(size + _LOOK_AHEAD, _MAX_LEAVES)
        if draft.n_leaves < limit or wanted <= limit:
            return size
        limit = wanted


# Strict, complete rankings


def _against_single_mode(grower: Grower, margin: float) -> SizedTree:
    """Keep the splits that gain more than a question would around a single mode."""
    unit = grower.splitter.population.unit
    if size := _clear_plateau(grower, margin):
        grown = grower.grow(size + 1)  # one more, to see the next question fall short on all the rows
        chosen = _over_threshold(grown, unit, margin)
    if not size or len(chosen.leaves) != size:
        grown, chosen = _grow_to_plateau(grower, lambda tree: _over_threshold(tree, unit, margin))
    return SizedTree(grown, chosen, grower.splitter.name, _single_mode_reason(grown, chosen, unit, margin))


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


def _threshold(tree: Tree, cell: Cell, unit: float) -> float:
    """What the cell's split must take off the model's variability, to be kept."""
    counts = tree.counts[cell]
    by_one_mode = _SINGLE_MODE_MARGIN * _single_mode_gain(counts) * tree.share(cell)
    optimism = 2 * counts.variability * unit / tree.root.weight  # of a fitted mean, as in Mallows' Cp
    return max(by_one_mode, _MIN_GAIN * tree.root.variability) + optimism


def _over_threshold(grown: Tree, unit: float, margin: float) -> Tree:
    return by_value(grown, lambda cell: grown.gain(cell) - margin * _threshold(grown, cell, unit))


def _clear_plateau(grower: Grower, margin: float) -> int | None:
    """The number of leaves, where the sample leaves no doubt of it and looking further would cost passes."""
    population = grower.splitter.population
    if not population.strict or population.sample(representative=False).is_everything:
        return None
    draft = grower.draft(_FIRST_SIZE)
    guessed = Tree(cast(dict[Cell, Counts], draft.sums), draft.questions)
    chosen = _over_threshold(guessed, population.unit, margin)
    dropped = guessed.questions.keys() - chosen.questions.keys()
    fall_far_short = all(
        guessed.gain(cell) < _CLEARLY_SHORT * _threshold(guessed, cell, population.unit) for cell in dropped
    )
    return len(chosen.leaves) if len(dropped) >= _LOOK_AHEAD and fall_far_short and not draft.to_sample else None


def _single_mode_reason(grown: Tree, chosen: Tree, unit: float, margin: float) -> SizeReason:
    size = counted(len(chosen.leaves), "leaf", "leaves")
    whole = grown.root.variability
    further = [cell for cell in chosen.leaves if cell in grown.questions]
    if not further:
        why = "that is the most auto takes" if len(grown.leaves) == _MAX_LEAVES else "no further split is possible"
        return SizeReason(f"Chose {size}: {why}.")
    if not chosen.questions:
        return ONE_TASTE_LEAF
    best = max(further, key=grown.gain)
    needed = margin * _threshold(grown, best, unit)
    kept = f"they explain {1 - chosen.variability / whole:.0%} of the disagreement, and "
    return SizeReason(
        f"Chose {size}: {kept}the best further question would explain {grown.gain(best) / whole:.1%}, short of the "
        f"{needed / whole:.1%} that would stand out from the scatter around a single consensus."
    )


# Rankings with gaps or ties


def _by_tastes(grower: Grower, tastes: Tastes, margin: float, size_on_sample: bool) -> SizedTree:
    """Keep the splits that tell these tastes apart."""
    if tastes.responsibilities.shape[1] == 1:
        grown = grower.grow(2)
        reason = ONE_CHOICE_LEAF if tastes.reason.cause is SizeCause.ONE_CHOICE else ONE_TASTE_LEAF
        return SizedTree(grown, grown.keeping(()), grower.splitter.name, reason)
    prune = partial(_separating, tastes=tastes, margin=margin)
    if size_on_sample:
        grown = grower.grow(_size_on_sample(grower, prune))
        chosen = prune(grown)
    else:
        grown, chosen = _grow_to_plateau(grower, prune)
    if chosen.questions:
        reason = SizeReason(
            f"Chose {len(chosen.leaves)} leaves: their questions tell apart tastes that stand out from what one taste "
            "would give with the same gaps and ties, and further questions add little."
        )
    else:
        reason = NO_QUESTION_LEAF
    return SizedTree(grown, chosen, grower.splitter.name, reason)


def _separating(tree: Tree, tastes: Tastes, margin: float) -> Tree:
    """The subtree whose splits each explain enough of the variance of the responsibilities."""
    weights, responsibilities = tastes.lists.row_weights, tastes.responsibilities

    def sum_of_squares(cell: Cell) -> float:
        rows = rows_in(tastes.lists, cell)
        if not rows.any():
            return 0.0
        centred = responsibilities[rows] - np.average(responsibilities[rows], 0, weights[rows])
        return float(weights[rows] @ (centred**2).sum(axis=1))

    total = max(sum_of_squares(()), 1e-300)
    within = {cell: sum_of_squares(cell) / total for cell in tree.cells}
    least = min(_MIN_SEPARATION, _MIN_SHARE_OF_A_TASTE / (responsibilities.shape[1] - 1))
    threshold = margin * (least + _SEPARATION_BY_NOISE / len(weights))
    return by_value(tree, lambda cell: within[cell] - sum(within[child] for child in tree.children(cell)) - threshold)


# Attributes


def grow_significant(
    population: Population, options: FitOptions, max_leaves: float, earlier: EarlierTree | None = None
) -> SizedTree:
    """A tree over attributes that asks only significant questions."""
    sized = _attribute_tree(population, bins_for(population), options, max_leaves, auto=True, earlier=earlier)[0]
    tree = sized.chosen
    if tree.questions:
        text = (
            f"Chose {len(tree.leaves)} leaves: each question divides the rankings better than chance would, allowing "
            "for the search, and further ones do not or add little."
        )
    else:
        text = "Chose 1 leaf: no attribute divides the rankings better than chance would, allowing for the search."
    return replace(sized, reason=SizeReason(text))


def _attribute_tree(
    population: Population,
    bins: list[Bins],
    options: FitOptions,
    max_leaves: float,
    auto: bool,
    earlier: EarlierTree | None,
) -> tuple[SizedTree, AttributeSplitter]:
    """Grow a tree over attributes. With `auto` it asks only significant questions that gain more than a trifle."""
    stopping = StoppingRule.of(options)
    if auto:
        min_weight = max(stopping.min_weight, _MIN_PEOPLE * population.unit)
        stopping = replace(stopping, min_weight=min_weight, min_relative_gain=_MIN_RELATIVE_GAIN)
        max_leaves = min(max_leaves, _MAX_ATTRIBUTE_LEAVES)
    level = _UPDATE_SIGNIFICANCE_LEVEL if earlier and auto else SIGNIFICANCE_LEVEL
    splitter = AttributeSplitter(population, bins, options, stopping.min_weight, auto, level)
    if not earlier and (sample := splitter.pilot_population()):
        # Whatever the size, only the sample's significant questions are likely to recur on all the rows.
        cheaply = FitOptions(split="screened", max_depth=options.max_depth)
        piloted, pilot = _attribute_tree(sample, bins, cheaply, max_leaves, auto=True, earlier=None)
        splitter.expect(piloted.chosen, pilot)
    grower = _grower(splitter, stopping, options, earlier)
    tree = grower.grow(max_leaves)
    doubtful = splitter.not_significant(tree)
    return SizedTree(tree, tree, splitter.name, None, doubtful, _earlier_today(grower)), splitter
