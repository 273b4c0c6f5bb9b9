"""The segments of a model, behind one interface.

A `Segmentation` divides rankings into `Segment`s. There are three kinds: the leaves of a tree, whether it asks about
pairs or attributes; groups by k-medians; and groups by the mixture. Each routes rankings, assigns them for scoring, and
describes its segments, and `tests/model/test_contract.py` holds them all to the same promises. Many groups
are also gathered into families.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import ClassVar, NamedTuple

import numpy as np

from ..count.cells import Cell
from ..count.item_counts import ItemCounts
from ..count.pairs import Counts
from ..data.block import Block
from ..data.items import Name, most_ranked
from ..groups.groups import Groups
from ..groups.kinds import GroupKind
from ..groups.mixture.choices import Choices
from ..groups.mixture.damping import UNCALIBRATED
from ..groups.mixture.plackett_luce import PlackettLuceMixture
from ..median import Median, solve
from ..runtime.arrays import Array, rounded
from ..runtime.results import Of
from .anomaly import Nearest
from .fitted import Fitted
from .residuals import residuals_to_tastes

GROUP_ITEMS = {"last": 100, "unknown": 30}
"""How many leading items a group's median has, in a wide catalogue. A heuristic: with many more, a small group's median
is seldom proved optimal."""

# Bounds on the wait for everyone's median.
_MAX_PROVED_ITEMS = 50  # with more, it is found by local search
_PROOF_SECONDS = 2.0  # the time limit of the exact solver

Router = Callable[[Block], Array]
"""A function from a block over the catalogue to each ranking's position among the segments."""


@dataclass(frozen=True, eq=False)
class Segment:
    """A leaf, a group, a family or everyone, in one shape for whatever describes them."""

    id: int | None  # None for everyone
    share: float
    covered: Array  # the catalogue's items that `counts` and `order` are over
    counts: Counts
    median: Median | None  # everyone's is solved only on request, and a family has none
    item_counts: ItemCounts | None
    tastes: PlackettLuceMixture | None = None  # the mixture that it is a part of
    parts: tuple[int, ...] = ()  # its positions among the groups or the tastes: several for a family
    rule: Cell = ()  # of a leaf
    kind: GroupKind | None = None  # of a group or a family, unless it was saved in format version 1 or 2

    @property
    def worths(self) -> Array | None:
        """The worth of every item, if it is one taste. They are not kept, since a model may have a thousand tastes."""
        return self.tastes.of_taste(self.parts[0]) if self.tastes and len(self.parts) == 1 else None

    @property
    def is_set_apart(self) -> bool:
        """Whether it is no taste, but copies or a scatter."""
        return self.kind not in (None, "taste")

    @property
    def order(self) -> Array | None:
        return self.median.order if self.median else None

    @property
    def is_everyone(self) -> bool:
        return self.share > 1 - 1e-9

    def median_names(self, fitted: Fitted) -> list[Name]:
        order = fitted.median(()).order if self.order is None else self.order
        return fitted.catalogue.named(self.covered[order].tolist())


class Likelihoods(NamedTuple):
    """What a model's tastes say of each ranking."""

    tastes: Array  # its person's likeliest
    probabilities: Array  # of that one
    nearest: Nearest  # among the tastes that anomaly scores refer to
    responsibilities: Array  # [ranking, taste]; it has no tastes unless `of_every_taste` asked for them

    @classmethod
    def of(cls, fitted: Fitted, block: Block, of_every_taste: bool = False) -> Likelihoods | None:
        """The likelihoods of a block's rankings, or None in a model without tastes."""
        if not (mixture := fitted.tastes):
            return None
        temperature = fitted.groups.temperature if fitted.groups else UNCALIBRATED
        kept = len(mixture) if of_every_taste else 0
        parts = [(np.zeros(0, np.intp), np.zeros(0), np.zeros((0, kept)), np.zeros(0, np.intp), np.zeros(0))]
        for choices in [Choices(block)] if len(block) == 1 else mixture.parts_of(block):
            by_list = choices.log_likelihoods(mixture.table)
            by_person = choices.pooled(by_list)
            posteriors = mixture.probabilities(by_person, choices.person_counts, temperature)
            of_people = mixture.likeliest(by_person), posteriors.max(axis=1), posteriors[:, :kept].copy()
            nearest = Nearest.of(residuals_to_tastes(choices, by_list[:, fitted.calibration.groups]))
            parts.append((*map(choices.lists.to_rankings, of_people), *nearest))  # type: ignore[arg-type]
        tastes, probabilities, responsibilities, references, residuals = map(np.concatenate, zip(*parts))
        return cls(tastes, probabilities, Nearest(references, residuals), responsibilities)


class Batch(NamedTuple):
    """A block over the catalogue, with the work that several of its scores share."""

    block: Block
    covered: Block  # the same over the tree's items
    rows_by_leaf: dict[Cell, Array]
    likelihoods: Likelihoods | None

    @classmethod
    def of(cls, fitted: Fitted, block: Block, of_every_taste: bool = False) -> Batch:
        covered = block.only(fitted.covered)
        likelihoods = Likelihoods.of(fitted, block, of_every_taste)
        return cls(block, covered, dict(fitted.tree.rows_by_leaf(covered)), likelihoods)


class Assignment(NamedTuple):
    """The segment that each ranking is assigned to."""

    ids: Array  # of its segment
    probabilities: Array | None = None  # that it belongs there, where membership is not certain


class Segmentation(ABC):
    """A division of rankings into segments."""

    of: ClassVar[Of]
    has_probabilities: ClassVar[bool] = False

    @property
    @abstractmethod
    def ids(self) -> list[int]:
        """The segments' ids, in their order."""

    @abstractmethod
    def router(self) -> Router:
        """A function that routes rankings. It holds no counts, so it is small enough to send to a task."""

    @abstractmethod
    def assign(self, batch: Batch) -> Assignment:
        """Assign a batch's rankings to the segments that the router gives."""

    @abstractmethod
    def segments(self) -> list[Segment]: ...


@dataclass(frozen=True, eq=False)
class Leaves(Segmentation):
    """The leaves of the tree. A ranking goes where its answers lead."""

    fitted: Fitted
    of = "leaf"

    @property
    def ids(self) -> list[int]:
        return self.fitted.ids_of("leaf")

    def router(self) -> Router:
        return self.fitted.tree.shape(self.fitted.covered).route

    def assign(self, batch: Batch) -> Assignment:
        ids = np.zeros(len(batch.block), np.int32)
        for leaf, rows in batch.rows_by_leaf.items():
            ids[rows] = self.fitted.ids[leaf]
        return Assignment(ids)

    def segments(self) -> list[Segment]:
        return [leaf_segment(self.fitted, leaf) for leaf in self.fitted.tree.leaves]


@dataclass(frozen=True, eq=False)
class _GroupSegmentation(Segmentation):
    fitted: Fitted
    groups: Groups
    of = "group"

    @property
    def ids(self) -> list[int]:
        return self.groups.ids

    @cached_property
    def _ids(self) -> Array:
        return np.array(self.ids, np.int32)

    def segments(self) -> list[Segment]:
        groups = self.groups
        return [
            Segment(
                id=groups.ids[group],
                share=counts.weight / self.fitted.tree.root.weight,
                covered=groups.covered[group],
                counts=counts,
                median=groups.medians[group],
                item_counts=groups.item_counts[group] if groups.item_counts else None,
                tastes=groups.tastes,
                parts=(group,),
                kind=groups.kinds[group] if groups.kinds else None,
            )
            for group, counts in enumerate(groups.counts)
        ]


class KMediansGroups(_GroupSegmentation):
    """Groups by k-medians. A ranking goes to the nearest median."""

    def router(self) -> Router:
        return self.groups.router().route

    def assign(self, batch: Batch) -> Assignment:
        return Assignment(self._ids[self.groups.route(batch.block)])


@dataclass(frozen=True, eq=False)
class MixtureGroups(_GroupSegmentation):
    """Groups by the mixture. A person goes to the taste with the highest responsibility for their rankings."""

    tastes: PlackettLuceMixture
    has_probabilities = True

    def router(self) -> Router:
        return self.tastes.predict

    def assign(self, batch: Batch) -> Assignment:
        assert batch.likelihoods
        return Assignment(self._ids[batch.likelihoods.tastes], batch.likelihoods.probabilities)


@dataclass(frozen=True, eq=False)
class _FamilyRouter:
    to_group: Router
    positions: Array  # of each group's family

    def __call__(self, block: Block) -> Array:
        return self.positions[self.to_group(block)]


@dataclass(frozen=True, eq=False)
class Families(Segmentation):
    """Families of groups. A ranking goes to its group's family."""

    groups: Segmentation
    of_groups: list[int]  # the id of each group's family
    of = "family"

    @property
    def ids(self) -> list[int]:
        return sorted(set(self.of_groups))

    def router(self) -> Router:
        return _FamilyRouter(self.groups.router(), np.searchsorted(self.ids, self.of_groups))

    @cached_property
    def _by_group_id(self) -> tuple[Array, Array]:
        """The groups' ids in ascending order, and their families'."""
        return np.sort(self.groups.ids), np.array(self.of_groups, np.int32)[np.argsort(self.groups.ids)]

    def given_groups(self, group_ids: Array) -> Array:
        """The id of the family of each of these groups."""
        groups, families = self._by_group_id
        return families[groups.searchsorted(group_ids)]

    def assign(self, batch: Batch) -> Assignment:
        return Assignment(self.given_groups(self.groups.assign(batch).ids))

    def segments(self) -> list[Segment]:
        groups = list(zip(self.groups.segments(), self.of_groups))
        return [_family(key, [group for group, family in groups if family == key]) for key in self.ids]


def _family(family_id: int, groups: list[Segment]) -> Segment:
    """A family as a segment. It has the pairs that all its groups counted, which in a catalogue may be few or none."""
    covered = reduce(np.intersect1d, (group.covered for group in groups))
    counts = (group.counts.among(np.searchsorted(group.covered, covered)) for group in groups)
    return Segment(
        id=family_id,
        share=sum(group.share for group in groups),
        covered=covered,
        counts=sum(counts, Counts.empty(len(covered))),
        median=None,
        item_counts=ItemCounts.total([group.item_counts for group in groups if group.item_counts]),
        tastes=groups[0].tastes,
        parts=tuple(part for group in groups for part in group.parts),
        kind=groups[0].kind if len({group.kind for group in groups}) == 1 else "taste",
    )


def segmentations(fitted: Fitted) -> dict[str, Segmentation]:
    """The model's "leaf" segmentation, and then its "group" one if it has groups."""
    found: list[Segmentation] = [Leaves(fitted)]
    if groups := fitted.groups:
        found.append(MixtureGroups(fitted, groups, groups.tastes) if groups.tastes else KMediansGroups(fitted, groups))
    return {segmentation.of: segmentation for segmentation in found}


def families_in(fitted: Fitted) -> Families | None:
    return Families(segmentations(fitted)["group"], fitted.families) if fitted.families else None


def segmentation_of(fitted: Fitted, of: str) -> Segmentation:
    """The segmentation by 'leaf', or by 'group' or 'family' in a model that has them."""
    if of == "family" and (families := families_in(fitted)):
        return families
    return segmentations(fitted)[of]


def everyone(fitted: Fitted, with_order: bool = False) -> Segment:
    """The whole population as a segment. In a catalogue, its order is of the most-ranked items, as a group's is."""
    tastes = fitted.tastes if fitted.tastes and len(fitted.tastes) == 1 else None
    covered = fitted.covered
    counts = fitted.tree.root
    item_counts = fitted.item_counts_of(())
    most = GROUP_ITEMS[fitted.spec.unranked]
    if with_order and item_counts and fitted.open_ended and len(covered) > most:
        leading = most_ranked(rounded(item_counts.ranked[covered], 32), most)
        covered, counts = covered[leading], counts.among(leading)
    # A mixture of tastes is the hardest kind of median to prove, and printing a model should not wait for that.
    method = "exact" if len(covered) <= _MAX_PROVED_ITEMS else "local_search"
    median = solve(counts, method, _PROOF_SECONDS, fitted.seed) if with_order else None
    return Segment(None, 1.0, covered, counts, median, item_counts, tastes, parts=(0,))


def leaf_segment(fitted: Fitted, leaf: Cell) -> Segment:
    share = fitted.tree.share(leaf)
    counts = fitted.tree.counts[leaf]
    median = fitted.medians[leaf]
    return Segment(fitted.ids[leaf], share, fitted.covered, counts, median, fitted.item_counts_of(leaf), rule=leaf)


def segments_of(fitted: Fitted, of: str) -> list[Segment]:
    """The model's segments by 'leaf', 'group', 'family' or 'everyone'; none if it has no such segments."""
    if of == "everyone":
        return [everyone(fitted)]
    return segmentation_of(fitted, of).segments() if fitted.ids_of(of) else []
