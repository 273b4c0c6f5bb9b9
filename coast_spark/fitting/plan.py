"""What a fit will do, decided once from the options and the first pass over the data.

One decision needs the grown tree, and `Plan.given_tree` makes it. `fit.py` runs the plan.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ..engine.population import Population
from ..groups.groups import GroupMethod, Groups
from ..groups.mixture.fit import Wanted
from ..model.segment import GROUP_ITEMS
from ..runtime.errors import CoastError
from ..runtime.options import MAX_GROUPS, MAX_NEAREST_GROUPS, FitOptions
from ..tree.size import SizeCause
from ..tree.tree import Tree
from .grow_tree import GrownTree, sizes_itself


@dataclass(frozen=True)
class TreePlan:
    by_attributes: bool  # its questions are about people's attributes, and not about pairs
    auto_sized: bool
    n_items: int  # that it covers
    wide: bool  # the catalogue has other items too


@dataclass(frozen=True)
class GroupPlan:
    method: GroupMethod
    wanted: Wanted
    n_items: int  # that each group's pair counts and median are over


class AnomalyReference(Enum):
    """What a ranking is judged against."""

    CELLS = auto()  # the pair counts of the leaves, and of any k-medians groups
    MIXTURE = auto()  # the tastes of the groups
    ONE_TASTE = auto()  # a taste fitted to everyone, where the cells see only part of the catalogue


@dataclass(frozen=True)
class Plan:
    tree: TreePlan
    groups: GroupPlan | None
    fallback_groups: GroupPlan | None = None  # become `groups` if the tree turns out to be a poor summary

    @property
    def mixture(self) -> GroupPlan | None:
        """The groups, if a mixture finds them."""
        return self.groups if self.groups and self.groups.method == "mixture" else None

    @property
    def anomaly_reference(self) -> AnomalyReference:
        if self.mixture:
            return AnomalyReference.MIXTURE
        return AnomalyReference.ONE_TASTE if self.tree.wide else AnomalyReference.CELLS

    def given_tree(self, grown: GrownTree) -> Plan:
        """The final plan: with the fallback groups, if the tree is a poor summary.

        It is if no question tells the tastes apart, or if most rankings are undecided on its questions.
        """
        groups = self.groups
        if self.fallback_groups and grown.reason and grown.reason.cause is SizeCause.NO_QUESTION:
            groups = replace(self.fallback_groups, method="mixture")  # which is what saw them
        elif self.fallback_groups and _mostly_undecided(grown.grown):
            groups = self.fallback_groups
        return replace(self, groups=groups, fallback_groups=None)


def make_plan(population: Population, options: FitOptions, earlier: Groups | None = None) -> Plan:
    """Decide what a fit does. In an update, what the options leave open stays as it was for the `earlier` groups."""
    n_covered = len(population.leading_items(options.tree_items))
    tree = TreePlan(
        by_attributes=bool(options.split_on),
        auto_sized=sizes_itself(options),
        n_items=n_covered,
        wide=n_covered < len(population.items),
    )
    groups = _group_plan(population, options, tree, earlier)
    _check_group_count(population, groups)
    if options.groups or options.group_method != "auto" or options.min_group_size is not None:
        return Plan(tree, groups)
    if tree.by_attributes or not tree.auto_sized:  # the user asked for a certain tree, and for nothing else
        return Plan(tree, None)
    # A tree cannot see the whole catalogue, or keep a person in one segment.
    if tree.wide or population.by_user or earlier:
        return Plan(tree, groups)
    return Plan(tree, None, fallback_groups=groups)


def _check_group_count(population: Population, groups: GroupPlan) -> None:
    count = groups.wanted.count
    limit = MAX_GROUPS if groups.method == "mixture" else MAX_NEAREST_GROUPS
    if count and count > limit:
        distinct = population.sample("lists", representative=False)
        if len(distinct.hashes) > limit or not distinct.is_everything:
            raise CoastError(
                f"groups={count} is past the limit of {limit:,} for group_method={groups.method!r}. "
                "Give fewer, or groups='auto'."
            )


def _group_plan(population: Population, options: FitOptions, tree: TreePlan, earlier: Groups | None) -> GroupPlan:
    """The groups that this fit has, if it has any."""
    method = _group_method(population, options, tree, earlier)
    has_own_items = method == "mixture" and tree.wide
    n_items = min(tree.n_items, GROUP_ITEMS[population.spec.unranked]) if has_own_items else tree.n_items
    count = options.groups if isinstance(options.groups, int) else None
    min_size = options.min_group_size or 0.0
    min_share = min_size if min_size < 1 else min_size / population.weight
    return GroupPlan(method, Wanted(count, float(np.float32(min_share))), n_items)


def _group_method(population: Population, options: FitOptions, tree: TreePlan, earlier: Groups | None) -> GroupMethod:
    if options.group_method == "nearest":
        if population.by_user:
            raise CoastError("With user, only the mixture can give each person one group. Leave out group_method.")
        return "nearest"
    if options.group_method == "mixture" or population.by_user:
        return "mixture"
    if earlier and not tree.wide:
        return earlier.method
    some_unknown = population.spec.unranked == "unknown" and population.mean_length < len(population.items) - 1e-9
    return "mixture" if tree.wide or population.short or some_unknown else "nearest"


def _mostly_undecided(tree: Tree) -> bool:
    """Whether under half of the rankings order the pair of the tree's average question."""
    if not tree.questions:
        return False
    first, second = np.array(list(tree.questions.values())).T
    decided = tree.root.before[first, second] + tree.root.before[second, first]
    return bool(decided.mean() < tree.root.weight / 2)
