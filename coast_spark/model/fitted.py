"""Everything a fit found, as data."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from .. import median as solvers
from ..count.cells import Cell
from ..count.listings import Listings
from ..engine.account import Account
from ..groups.luce import Tastes
from ..groups.partition import Groups
from ..median import Median
from ..rankings.block import are_short
from ..rankings.items import Items, Name
from ..rankings.reading import Reading
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, counted
from ..runtime.options import FitOptions
from ..runtime.summaries import Of
from ..tree.tree import Tree
from .conditions import condition_text, rule_texts
from .misfit import Calibration
from .prediction import Opinions, PairOpinions, Predictor, TasteOpinions

_NEARLY_ALL = 0.95  # of those who list an item, for a question about it to amount to whether they list it
CUSTOM = "custom"
"""What a saved model records in place of a user's median function."""


@dataclass(frozen=True)
class Firmness:
    """What resamples say of one segment."""

    stability: float  # its mean best Jaccard overlap with a segment of a refit
    share: float
    share_low: float
    share_high: float
    places: list[list[int]]  # for each item of its median, the best and the worst likely place, from 1


@dataclass(frozen=True, eq=False)
class Fitted:
    catalogue: Items
    covered: Array  # the positions in the catalogue of the items that the tree covers
    reading: Reading
    options: FitOptions
    seed: int
    split: str  # the rule that ran
    engine: str
    unit: float  # the weight of one observation
    fingerprint: str  # of the training rankings
    account: Account
    grown: Tree  # may go on past `tree`, after automatic sizing or pruning
    tree: Tree
    ids: dict[Cell, int]
    medians: dict[Cell, Median]  # of the leaves
    calibration: Calibration
    mean_length: float | None  # of the training rankings; None in a model of format version 1
    size_reason: str | None = None
    doubtful: tuple[Cell, ...] = ()  # the cells whose question about an attribute may be chance
    groups: Groups | None = None
    listings: dict[Cell, Listings] | None = None  # of the leaves; None in a model of format version 1
    one_taste: Tastes | None = None  # everyone's, where neither the tree nor a mixture covers the catalogue
    predictor: Predictor = field(default_factory=Predictor.plain)
    firmness: dict[Of, list[Firmness]] = field(default_factory=dict)  # if it was measured
    labels: dict[Name, str] = field(default_factory=dict)
    names: dict[str, dict[int, str]] = field(default_factory=dict)  # by "leaf" and "group": those that a user gave
    _solved: dict[Cell, Median] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def items(self) -> Items:
        """Those that the tree covers."""
        return self.catalogue.only(self.covered)

    @property
    def wide(self) -> bool:
        """Whether the catalogue has items that the tree does not cover."""
        return len(self.covered) < len(self.catalogue)

    @property
    def tastes(self) -> Tastes | None:
        return self.groups.tastes if self.groups and self.groups.tastes else self.one_taste

    @property
    def short(self) -> bool:
        """Whether the training rankings were short lists."""
        return self.mean_length is not None and are_short(self.mean_length, len(self.catalogue))

    @property
    def open_ended(self) -> bool:
        """Whether the items are a catalogue, in which new ones are to be expected."""
        return self.wide or self.short

    @property
    def by_attributes(self) -> bool:
        """Whether the questions are about people's attributes, and not about pairs."""
        return bool(self.options.split_on)

    @property
    def groups_lead(self) -> bool:
        """Whether the groups are a better summary than the tree."""
        return bool(self.groups and (self.groups.tastes or self.options.groups is None) and not self.by_attributes)

    @property
    def ranking_unit(self) -> float:
        """About the weight of one ranking. `unit` is a person's, who may have several."""
        people, rows = self.account.n_people, self.account.rows_used
        return self.unit * people / rows if people and self.reading.layout != "long" else self.unit

    @property
    def leading(self) -> Of:
        return "group" if self.groups_lead else "leaf"

    def without_attributes(self) -> Fitted:
        """For work that needs no leaf, and so no column but the rankings'."""
        others = (*self.reading.others, *self.reading.attribute_names)
        return replace(self, reading=replace(self.reading, attributes=(), others=others))

    def opinions(self) -> Opinions:
        if self.tastes:
            return TasteOpinions(self.tastes)
        cells = self.groups.counts if self.groups else [self.tree.counts[leaf] for leaf in self.tree.leaves]
        return PairOpinions(cells, self.tree.root, self.unit)

    def label(self, name: Name) -> str:
        return self.labels.get(name, str(name))

    def labels_of(self, names: Iterable[Name]) -> dict[str, str]:
        """The entry `labels` of a result that mentions these items."""
        return {str(name): self.label(name) for name in names}

    def shown(self, positions: Any) -> list[str]:
        """What to show for some of the tree's items."""
        return [self.label(name) for name in self.items.named(positions)]

    def listings_of(self, cell: Cell) -> Listings | None:
        """Of a leaf, or of a cell above the leaves."""
        parts = [listings for leaf, listings in (self.listings or {}).items() if leaf[: len(cell)] == cell]
        return reduce(operator.add, parts) if parts else None

    def median(self, cell: Cell) -> Median:
        """The median of any cell that was grown, solved from its counts when first needed."""
        if cell not in self.medians and cell not in self._solved:
            method = "exact" if self.options.median == CUSTOM else self.options.median
            counts, seconds = self.grown.counts[cell], self.options.median_time_limit
            self._solved[cell] = solvers.solve(counts, method, seconds, self.seed)
        return self.medians.get(cell) or self._solved[cell]

    @property
    def leaf_orders(self) -> Array:
        """The order of each leaf's median, a row for each leaf."""
        return np.stack([self.medians[leaf].order for leaf in self.tree.leaves])

    def distortion(self, tree: Tree) -> float:
        return sum(tree.share(leaf) * self.median(leaf).distortion for leaf in tree.leaves)

    def leaf(self, leaf_id: int) -> Cell:
        for cell, its_id in self.ids.items():
            if its_id == leaf_id:
                return cell
        raise CoastError(f"The model has no leaf {leaf_id!r}. Its leaves are {sorted(self.ids.values())}.")

    def cut_to(self, tree: Tree) -> Fitted:
        ids = {leaf: number for number, leaf in enumerate(tree.leaves)}
        medians = {leaf: self.median(leaf) for leaf in ids}
        listings = {leaf: summed for leaf in ids if (summed := self.listings_of(leaf))}
        firmness: dict[Of, list[Firmness]] = {of: each for of, each in self.firmness.items() if of != "leaf"}
        whole = len(listings) == len(ids)
        given = self.names.get("leaf", {})
        names = {ids[leaf]: given[self.ids[leaf]] for leaf in ids if self.ids.get(leaf) in given}
        return replace(
            self,
            tree=tree,
            ids=ids,
            medians=medians,
            size_reason=None,
            listings=listings if whole else None,
            firmness=firmness,
            names=self.names | {"leaf": names},
        )

    @cached_property
    def _presences(self) -> dict[Cell, float]:
        """The questions that amount to 'is a on the list?', with the share of a's listers that say yes."""
        if self.reading.unranked != "last" or self.by_attributes:
            return {}
        presences = {}
        for cell, (first, second) in self.grown.questions.items():
            counts = self.grown.counts[cell]
            below = [summed for leaf, summed in (self.listings or {}).items() if leaf[: len(cell)] == cell]
            listers = sum(summed.weight_ranking(self.covered[first]) for summed in below) or counts.before[first].max()
            yes = counts.before[first, second]
            if self.open_ended:
                amounts_to_it = (
                    yes >= _NEARLY_ALL * listers and counts.before[second, first] <= (counts.weight - yes) / 2
                )
            else:  # among a few items, only where the question would name one that nobody here ranks
                amounts_to_it = yes >= listers * (1 - 1e-8) and not self._ranked_in(cell, second)
            if amounts_to_it:
                presences[cell] = yes / listers
        return presences

    def _ranked_in(self, cell: Cell, item: int) -> bool:
        listings = self.listings_of(cell)
        return bool(
            listings.weight_ranking(self.covered[item]) if listings else self.grown.counts[cell].before[item].any()
        )

    def undecided(self, cell: Cell) -> float:
        """The share of a no branch that does not order its question's pair; 0 if the question is about presence."""
        if not cell or cell[-1].answer or self.by_attributes or cell[:-1] in self._presences:
            return 0.0
        (first, second, _), counts = cell[-1], self.grown.counts[cell]
        share = 1 - counts.before[second, first] / counts.weight
        return float(share) if share > 1e-9 else 0.0

    def _presence(self, cell: Cell, a: str, b: str) -> str:
        """Where a few list b above a, the words say so, and stay exactly true."""
        return f"{a} on the list" + ("" if self._presences[cell] >= 1 - 1e-8 else f" (above {b})")

    def question(self, cell: Cell, shorten: Callable[[str], str] = str) -> str:
        if self.by_attributes:
            attribute, condition = self.grown.questions[cell]
            return condition_text(self.reading.attributes[attribute], condition, True, shorten) + "?"
        a, b = map(shorten, self.shown(self.grown.questions[cell]))
        return f"has {self._presence(cell, a, b)}?" if cell in self._presences else f"{a} before {b}?"

    def answers(self, cell: Cell) -> list[str]:
        """The way to a cell, in words. Where rankings have ties, 'no' does not mean the reverse order."""
        if self.by_attributes:
            return rule_texts(self.reading.attributes, cell)
        words = []
        for depth, (first, second, answer) in enumerate(cell):
            a, b = self.shown([first, second])
            if cell[:depth] in self._presences:
                words.append(("has " if answer else "does not have ") + self._presence(cell[:depth], a, b))
                continue
            counts = self.grown.counts[cell[: depth + 1]]
            reversed_ = counts.before[second, first] >= counts.weight * (1 - 1e-9)
            words.append(f"{a} before {b}" if answer else f"{b} before {a}" if reversed_ else f"{a} not before {b}")
        return words

    def warning_of_chance(self) -> str | None:
        if not (cells := [cell for cell in self.doubtful if cell in self.tree.questions]):
            return None
        questions = counted(len(self.tree.questions), "question")
        return f'{len(cells)} of the {questions} may be chance, such as "{self.question(cells[0])}"'

    def rule(self, cell: Cell) -> str:
        return " and ".join(self.answers(cell)) or "everyone"
