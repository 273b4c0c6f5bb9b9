"""Everything a fit found, as data."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import median as solvers
from ..count.cells import Cell, Condition
from ..count.item_counts import ItemCounts
from ..data.attributes import Attribute
from ..data.block import are_short
from ..data.items import Items, Name
from ..data.times import EPOCH
from ..detect.words import CUSTOMER_WORDS, VISIT_WORDS, mentions
from ..engine.population import RowAccount
from ..groups.groups import Groups
from ..groups.mixture.plackett_luce import PlackettLuceMixture
from ..ingest.spec import InputSpec
from ..median import Median
from ..runtime.arrays import Array
from ..runtime.errors import CoastError, counted, listed
from ..runtime.options import FitOptions
from ..runtime.results import Of, SegmentChange
from ..tree.size import SizeReason
from ..tree.tree import Tree
from .item_model import ItemModel
from .item_table import ItemAttribute, ItemTable
from .prediction import PairModel, Predictor, pair_model
from .residuals import Calibration

# Of those who list an item, for a question about it to be worded as whether they list it. A heuristic: lower gives
# more questions the plain wording, and fits it less well.
_NEARLY_ALL = 0.95
_MAX_NAMED_CATEGORIES = 8  # categories that a condition spells out
CUSTOM = "custom"
"""What a saved model records in place of a user's median function."""


@dataclass(frozen=True)
class StabilityEstimate:
    """What the bootstrap says of one segment."""

    stability: float  # its mean best Jaccard overlap with a segment of a refit
    share: float
    share_low: float
    share_high: float
    places: list[list[int]]  # for each item of its median, the best and the worst likely place, from 1


@dataclass(frozen=True, eq=False)
class Fitted:
    """A fitted model. `Model` wraps one, and `file.py` saves it."""

    catalogue: Items
    covered: Array  # the positions in the catalogue of the items that the tree covers
    spec: InputSpec
    options: FitOptions
    seed: int
    split: str  # the rule that ran
    engine: str
    unit: float  # the weight of one observation
    fingerprint: str  # of the training rankings
    account: RowAccount
    grown: Tree  # may go on past `tree`, after automatic sizing or pruning
    tree: Tree
    ids: dict[Cell, int]
    medians: dict[Cell, Median]  # of the leaves
    calibration: Calibration
    mean_length: float | None  # of the training rankings; None in a model of format version 1
    size_reason: SizeReason | None = None
    doubtful: tuple[Cell, ...] = ()  # the cells whose question about an attribute may be chance
    groups: Groups | None = None
    item_counts: dict[Cell, ItemCounts] | None = None  # of the leaves; None in a model of format version 1
    # Everyone's, where neither the tree nor a mixture covers the catalogue.
    one_taste: PlackettLuceMixture | None = None
    predictor: Predictor = field(default_factory=Predictor.plain)
    stability_estimates: dict[Of, list[StabilityEstimate]] = field(default_factory=dict)  # if it was measured
    item_model: ItemModel | None = None  # with the option `recommend`
    item_table: ItemTable = field(default_factory=ItemTable)
    names: dict[str, dict[int, str]] = field(default_factory=dict)  # by kind of segment: those that a user gave
    # After an update: the items that each segment's automatic name had before it.
    named_after: dict[str, dict[int, list[Name]]] = field(default_factory=dict)
    changes: list[SegmentChange] | None = None  # from the model that it is an update of
    next_ids: dict[str, int] = field(default_factory=dict)  # by kind of segment: above the ids of all earlier models
    stage_seconds: dict[str, float] = field(default_factory=dict)  # never saved, so that equal fits give equal files
    _solved: dict[Cell, Median] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def items(self) -> Items:
        """The items that the tree covers."""
        return self.catalogue.only(self.covered)

    @property
    def labels(self) -> dict[Name, str]:
        return self.item_table.labels

    @property
    def item_attributes(self) -> dict[str, ItemAttribute]:
        return self.item_table.attributes

    @property
    def wide(self) -> bool:
        """Whether the catalogue has items that the tree does not cover."""
        return len(self.covered) < len(self.catalogue)

    @property
    def tastes(self) -> PlackettLuceMixture | None:
        """The Plackett-Luce model, if any, that scores anomalies and completes lists."""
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
        if not self.groups or self.by_attributes:
            return False
        return bool(self.groups.tastes or self.options.groups is None or self.groups.has_own_families)

    @property
    def ranking_unit(self) -> float:
        """About the weight of one ranking. `unit` is a person's, who may have several."""
        people, rows = self.account.n_people, self.account.rows_used
        return self.unit * people / rows if people and not self.spec.is_long else self.unit

    @property
    def counts_people(self) -> bool:
        """Whether each ranking is known to be one person's, and not a session's, a query's or a race's."""
        spec = self.spec
        if len(spec.key_columns) != 1 or spec.user or spec.worst_flag or spec.weight:
            return False
        (key,) = spec.key_columns
        return not mentions(key, VISIT_WORDS) and (spec.layout.is_log or mentions(key, CUSTOMER_WORDS))

    @property
    def leading(self) -> Of:
        """The segments that an id stands for, unless the user says which."""
        return "group" if self.groups_lead else "leaf"

    @property
    def families(self) -> list[int] | None:
        """The id of each group's family."""
        return self.groups.families if self.groups else None

    def outermost(self, of: Of) -> Of:
        """What a reader meets first in the place of these segments: of many groups, their families."""
        return "family" if of == "group" and self.families else of

    def ids_of(self, of: str) -> list[int]:
        """The ids of the leaves, groups or families, in their order; none if the model has no such segments."""
        if of == "leaf":
            return [self.ids[leaf] for leaf in self.tree.leaves]
        if of == "group" and self.groups:
            return self.groups.ids
        return sorted(set(self.families or ())) if of == "family" else []

    def stabilities(self, of: Of) -> list[float] | None:
        """The stability of each segment, in their order: by the bootstrap if it ran, or else by a mixture's halves."""
        if estimates := self.stability_estimates.get(of):
            return [estimate.stability for estimate in estimates]
        groups = self.groups
        if of == "leaf" or not groups or not groups.firm_weights:
            return None
        positions = (
            np.searchsorted(self.ids_of(of), groups.families or ()) if of == "family" else np.arange(len(groups.ids))
        )
        return groups.halves.stabilities(positions).tolist() if groups.halves else [1.0]

    def next_id(self, of: str) -> int:
        """The lowest id that no segment has had, with all the higher ones."""
        return max(self.next_ids.get(of, 0), 1 + max(self.ids_of(of), default=-1))

    def for_scoring(self) -> Fitted:
        """The model to send to a task: without what only describes the segments, which is most of a large one."""
        groups = self.groups and (
            self.groups.router() if self.groups.tastes else replace(self.groups, item_counts=None)
        )
        return replace(self, groups=groups, item_counts=None, item_model=None, item_table=ItemTable())

    def with_labels(self, labels: dict[Name, str]) -> Fitted:
        return replace(self, item_table=replace(self.item_table, labels=labels))

    def with_item_attributes(self, attributes: dict[str, ItemAttribute]) -> Fitted:
        return replace(self, item_table=replace(self.item_table, attributes=attributes))

    def without_attributes(self) -> Fitted:
        """The model for work that needs no leaf, and so reads no column but the rankings'."""
        others = (*self.spec.others, *self.spec.attribute_names)
        return replace(self, spec=replace(self.spec, attributes=(), others=others))

    def pair_model(self) -> PairModel:
        return pair_model(self.tastes, self.groups, self.tree, self.unit)

    def label(self, name: Name) -> str:
        return self.labels.get(name, str(name))

    def labels_of(self, names: Iterable[Name]) -> dict[str, str]:
        """The entry `labels` of a result that mentions these items."""
        return {str(name): self.label(name) for name in names}

    def shown(self, positions: Any) -> list[str]:
        """What to show for some of the tree's items."""
        return [self.label(name) for name in self.items.named(positions)]

    def item_counts_of(self, cell: Cell) -> ItemCounts | None:
        """The item counts of a leaf, or of a cell above the leaves."""
        parts = [item_counts for leaf, item_counts in (self.item_counts or {}).items() if leaf[: len(cell)] == cell]
        return ItemCounts.total(parts) if parts else None

    def median(self, cell: Cell) -> Median:
        """The median of any cell that was grown, solved from its counts when first needed."""
        if cell not in self.medians and cell not in self._solved:
            method = solvers.method_for("auto" if self.options.median == CUSTOM else self.options.median, self.wide)
            counts = self.grown.counts[cell]
            seconds = self.options.median_time_limit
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
        """The model with a subtree of the grown tree in place of its own, whose leaves are numbered afresh."""
        ids = {leaf: number for number, leaf in enumerate(tree.leaves)}
        medians = {leaf: self.median(leaf) for leaf in ids}
        item_counts = {leaf: summed for leaf in ids if (summed := self.item_counts_of(leaf))}
        of_groups = self.stability_estimates.copy()
        of_groups.pop("leaf", None)
        whole = len(item_counts) == len(ids)
        given = self.names.get("leaf", {})
        names = {ids[leaf]: given[self.ids[leaf]] for leaf in ids if self.ids.get(leaf) in given}
        return replace(
            self,
            tree=tree,
            ids=ids,
            medians=medians,
            size_reason=None,
            changes=self.changes and [change for change in self.changes if change["of"] != "leaf"],
            item_counts=item_counts if whole else None,
            stability_estimates=of_groups,
            names=self.names | {"leaf": names},
            named_after=self.named_after | {"leaf": {}},
        )

    @cached_property
    def _presences(self) -> dict[Cell, float]:
        """The questions that amount to 'is a on the list?', with the share of a's listers that say yes."""
        if self.spec.unranked != "last" or self.by_attributes:
            return {}
        presences = {}
        for cell, (first, second) in self.grown.questions.items():
            counts = self.grown.counts[cell]
            below = [summed for leaf, summed in (self.item_counts or {}).items() if leaf[: len(cell)] == cell]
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
        item_counts = self.item_counts_of(cell)
        return bool(
            item_counts.weight_ranking(self.covered[item])
            if item_counts
            else self.grown.counts[cell].before[item].any()
        )

    def undecided(self, cell: Cell) -> float:
        """The share of a no branch that does not order its question's pair; 0 if the question is about presence."""
        if not cell or cell[-1].answer or self.by_attributes or cell[:-1] in self._presences:
            return 0.0
        first, second, _ = cell[-1]
        counts = self.grown.counts[cell]
        share = 1 - counts.before[second, first] / counts.weight
        return float(share) if share > 1e-9 else 0.0

    def _presence(self, cell: Cell, a: str, b: str) -> str:
        """The words for having `a` on the list. Where a few list `b` above it, they say so, and stay exactly true."""
        return f"{a} on the list" + ("" if self._presences[cell] >= 1 - 1e-8 else f" (above {b})")

    def question(self, cell: Cell, shorten: Callable[[str], str] = str) -> str:
        if self.by_attributes:
            attribute, condition = self.grown.questions[cell]
            return condition_text(self.spec.attributes[attribute], condition, True, shorten) + "?"
        a, b = map(shorten, self.shown(self.grown.questions[cell]))
        return f"has {self._presence(cell, a, b)}?" if cell in self._presences else f"{a} before {b}?"

    def answers(self, cell: Cell) -> list[str]:
        """The way to a cell, in words. Where rankings have ties, 'no' does not mean the reverse order."""
        if self.by_attributes:
            return rule_texts(self.spec.attributes, cell)
        words = []
        for depth, (first, second, answer) in enumerate(cell):
            a, b = self.shown([first, second])
            if cell[:depth] in self._presences:
                words.append(("has " if answer else "does not have ") + self._presence(cell[:depth], a, b))
                continue
            counts = self.grown.counts[cell[: depth + 1]]
            if answer:
                words.append(f"{a} before {b}")
            elif counts.before[second, first] >= counts.weight * (1 - 1e-9):
                words.append(f"{b} before {a}")
            else:
                words.append(f"{a} not before {b}")
        return words

    def warning_of_chance(self) -> str | None:
        if not (cells := [cell for cell in self.doubtful if cell in self.tree.questions]):
            return None
        questions = counted(len(self.tree.questions), "question")
        return f'{len(cells)} of the {questions} may be chance, such as "{self.question(cells[0])}"'

    def rule(self, cell: Cell) -> str:
        return " and ".join(self.answers(cell)) or "everyone"


def with_names(fitted: Fitted, of: str, names: Mapping[Any, str | None]) -> Fitted:
    """The model with a user's names for some segments. An empty name takes back an earlier one."""
    if not isinstance(names, Mapping):
        raise CoastError(f"names must be a mapping from id to name, not {type(names).__name__}.")
    ids = {str(key): key for key in fitted.ids_of(of)}
    given = dict(fitted.names.get(of, {}))
    for key, name in names.items():
        if str(key) not in ids:
            raise CoastError(f"The model has no {of} {key!r}. Its ids are {listed(sorted(ids.values()), 30)}.")
        if not isinstance(name, str | None):
            raise CoastError(f"The name of {of} {key} must be text, not {name!r}.")
        given[ids[str(key)]] = " ".join((name or "").split())
    return replace(fitted, names=fitted.names | {of: {key: name for key, name in sorted(given.items()) if name}})


# Conditions on attributes, in words


def threshold_text(attribute: Attribute, below: float) -> str:
    if attribute.kind != "number":
        return (EPOCH + datetime.timedelta(below)).isoformat()
    return str(int(below)) if below.is_integer() and abs(below) < 1e15 else repr(below)


def _of_known_values(name: str, attribute: Attribute, condition: Condition, answer: bool, names: list[str]) -> str:
    if condition.below is not None:
        if_yes, if_no = ("<", ">=") if attribute.kind == "number" else ("before", "from")
        return f"{name} {if_yes if answer else if_no} {threshold_text(attribute, condition.below)}"
    if len(names) == 1:
        return f"{name} {'is' if answer else 'is not'} {names[0]}"
    n_unnamed = len(condition.names) - _MAX_NAMED_CATEGORIES
    more = f" and {n_unnamed} more" if n_unnamed > 0 else ""
    return f"{name} {'in' if answer else 'not in'} {{{', '.join(names)}{more}}}"


def condition_text(
    attribute: Attribute, condition: Condition, answer: bool, shorten: Callable[[str], str] = str
) -> str:
    """A condition in words, such as 'age < 40', 'country not in {B, E}' or 'joined from 2024-01-01 or is missing'."""
    name = shorten(attribute.name)
    if condition.below is None and not condition.among:
        return f"{name} is {'missing' if answer else 'known'}"
    text = _of_known_values(
        name, attribute, condition, answer, list(map(shorten, condition.names[:_MAX_NAMED_CATEGORIES]))
    )
    takes_missing = condition.saw_missing and condition.if_missing == answer
    return f"{text} or is missing" if takes_missing else text


class _Answer(NamedTuple):
    condition: Condition
    is_yes: bool


def _makes_needless(later: Condition, answer: bool, earlier: Condition, earlier_answer: bool) -> bool:
    """Whether a later answer about an attribute implies an earlier one, as 'age < 30' does 'age < 40'."""
    if later.below is None:
        return answer
    return earlier.below is not None and answer == earlier_answer


class _Clause(NamedTuple):
    text: str
    is_disjunction: bool


def _about_one(attribute: Attribute, steps: list[_Answer]) -> _Clause:
    """The answers about one attribute that no later one implies: one or two bounds, or one set of categories."""
    kept = [
        step
        for index, step in enumerate(steps)
        if not any(_makes_needless(*later, *step) for later in steps[index + 1 :])
    ]
    last, last_answer = steps[-1]
    with_missing = last.saw_missing and last.if_missing == last_answer
    kept = [_Answer(replace(condition, saw_missing=False), answer) for condition, answer in kept]
    if any(condition.among for condition, _ in kept):
        inside = [name for condition, answer in kept if answer for name in condition.names]
        outside = sorted(name for condition, answer in kept if not answer for name in condition.names)
        names = tuple(name for name in inside if name not in outside) if inside else tuple(outside)
        kept = [_Answer(Condition(None, tuple(map(attribute.code, names)), names), bool(inside))]
    elif any(condition.below is not None for condition, _ in kept):
        kept = sorted((step for step in kept if step.condition.below is not None), key=lambda step: step.is_yes)
    else:
        with_missing = False  # the question was itself about that
    text = " and ".join(condition_text(attribute, *step) for step in kept)
    if with_missing:
        text += f", or {attribute.name} is missing"
    return _Clause(text, with_missing)


def rule_texts(attributes: Sequence[Attribute], cell: Cell) -> list[str]:
    """What the way to a cell says of each attribute, ready to be joined by 'and'."""
    subjects = dict.fromkeys(step.subject for step in cell)
    clauses = [
        _about_one(
            attributes[subject], [_Answer(step.against, step.answer) for step in cell if step.subject == subject]
        )
        for subject in subjects
    ]
    return [f"({text})" if len(clauses) > 1 and is_disjunction else text for text, is_disjunction in clauses]
