"""The search's policy for an update, under which people keep their group unless they changed.

One step of EM starts from the earlier tastes, and part of their sums is carried over into today's. The search then
runs as for a new fit, but asks more of the evidence before it splits, merges or ends an *established* group, which is
one that continues a group of the earlier model. It is asked again every night, and a change costs those who build on
the groups.

The policy gives out no ids. It reports which earlier group each component descends from (`Origin`), and what became of
the others (`Ending`). `fitting` decides the ids from that evidence.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array, dot
from ...runtime.errors import percent
from .carry import EarlierTastes
from .choices import Choices
from .component import Component, lead_between, loss_of_merging
from .e_step import Estimate, TasteTotals
from .policy import EmPlan
from .scopes import Scope
from .settings import SearchSettings
from .sums import DenseTaste, Prior, TasteSums
from .trial import TrialSplit, Verdict


@dataclass(frozen=True)
class Origin:
    """The evidence of where a group comes from. Earlier groups go by their ids in the earlier model."""

    id: int | None = None  # the earlier group that it continues, if any
    parent: int | None = None  # or else the earlier group that it was split from, if any
    evidence: str = "It draws people whom no other group suits."


@dataclass(frozen=True)
class Ending:
    """The evidence of what became of an earlier group that no group continues."""

    into: int | None  # the earlier group that it was merged with, if any
    evidence: str


class UpdatePolicy:
    """A `SearchPolicy` that favours the established groups, and records each group's descent."""

    def __init__(
        self,
        scope: Scope,
        start: Estimate,
        groups: Sequence[Component],
        earlier: EarlierTastes,
        least_weight: float,
        is_count_given: bool,
        max_prior_strength: float,
    ) -> None:
        """The `groups` are the components of `start`, and the first of them are the `earlier` tastes.

        The search's prior is capped at `max_prior_strength`, since the model's may be so strong that no split holds.
        """
        self._scope = scope
        self._settings = scope.settings
        usual, *lesser = scope.settings.carried_shares
        self._carried_shares = [scope.settings.damped_carried_share if earlier.damping else usual, *lesser]
        self._least_weight = least_weight
        self._is_count_given = is_count_given
        self._max_prior_strength = max_prior_strength
        self._earlier_ids = list(earlier.ids)
        self._earlier_mixture = start.only(list(range(len(earlier.ids)))).mixture
        self._is_new_item = ~np.isin(np.arange(len(start.prior.wins)), earlier.positions)

        self.endings: dict[int, Ending] = {}  # by earlier group
        self._origins = {group: Origin(key) for group, key in zip(groups, earlier.ids)}
        self._carried_share: float | None = None  # of the earlier sums; the first step chooses it
        self._carried_sums: dict[Component, TasteSums] = {}
        self._frozen: set[Component] = set()  # they have taken their one step, and keep its worths
        self._min_split_gain = 0.0

    # What it reports

    def origin(self, group: Component) -> Origin:
        return self._origins.get(group, Origin())

    @property
    def tastes_have_changed(self) -> bool:
        """Whether today's lists prefer less of the earlier sums than is usually carried over."""
        return self._carried_share is not None and self._carried_share < self._carried_shares[0]

    def _is_established(self, group: Component) -> bool:
        return self.origin(group).id is not None

    def _record_ending(self, group: Component, evidence: str, into: int | None = None) -> None:
        if (key := self.origin(group).id) is not None:
            self.endings[key] = Ending(into, evidence)

    # EM, with sums carried over

    def plan_em(self, affordable_steps: int) -> EmPlan:
        if self._carried_share is None:  # the earlier sums are not today's, so nobody is to be held out of them
            return EmPlan(n_steps=1, held_out=False, max_prior_strength=self._max_prior_strength)
        n_steps = min(affordable_steps, self._settings.update_steps_per_round)
        return EmPlan(n_steps, held_out=True, max_prior_strength=self._max_prior_strength)

    def sums_for_m_step(
        self, groups: Sequence[Component], totals: Mapping[int, TasteTotals], before: Estimate
    ) -> dict[int, TasteSums]:
        """Add the carried sums to today's.

        Every step moves some people who sit on a border. So unless tastes have changed, an established group is frozen
        after the first step, and the steps that settle a split or a merge are for the groups that it made.
        """
        is_first_step = self._carried_share is None
        if is_first_step:
            share = self._carried_share = self._best_carried_share(groups, totals, before)
            self._carried_sums = {group: TasteSums.total([group.sums], [share]) for group in self._origins}
        sums = {taste: self._next_sums(groups[taste], total.sums) for taste, total in totals.items()}
        if is_first_step and not self.tastes_have_changed:
            self._frozen = {groups[taste] for taste in totals if self._is_established(groups[taste])}
        return sums

    def unfreeze(self) -> None:
        """Let the next steps of EM move every group."""
        self._frozen.clear()

    def _next_sums(self, group: Component, today: TasteSums) -> TasteSums:
        if group in self._frozen:
            return replace(group.sums, weight=today.weight)
        if (carried := self._carried_sums.get(group)) is None:
            return today
        sums = (today + carried).dense()
        # A new item was not there to be chosen. Where no member lists it, that is not worth the room.
        sums[today.items[self._is_new_item[today.items]], 1] -= carried.exposure
        return TasteSums.of_dense(sums, today.weight).quantised()

    def _best_carried_share(
        self, groups: Sequence[Component], totals: Mapping[int, TasteTotals], start: Estimate
    ) -> float:
        """The share under which the largest groups' members are likeliest, each held out of today's sums."""
        scope, settings = self._scope, self._settings
        scores = np.zeros(len(self._carried_shares))
        ones = np.ones(len(start.prior.wins))
        prior = scope.m_step([total.sums for total in totals.values()], start.prior.strength).prior
        largest = sorted(totals, key=lambda taste: -totals[taste].sums.weight)[: settings.groups_for_carried_share]
        for taste in largest:
            sample = totals[taste].sample
            if not sample or not self._is_established(groups[taste]):
                continue
            choices = Choices(scope.people(sample).take_people(slice(settings.update_test_people)))
            people = np.arange(choices.lists.n_people)
            own_weights = scope.influence.length_factors(choices) * np.minimum(choices.lists.row_weights, 1)
            today, earlier = totals[taste].sums.dense(), start.sums[taste].dense()
            for number, share in enumerate(self._carried_shares):
                dense = DenseTaste.of(today + share * earlier, prior, ones)
                log_likelihoods = dense.held_out(choices, people, own_weights, np.ones(len(people)))
                scores[number] += totals[taste].sums.weight * log_likelihoods.mean()
        return self._carried_shares[int(scores.astype(np.float32).argmax())]

    # Endings

    def survivors(
        self, groups: Sequence[Component], totals: Mapping[int, TasteTotals], weights_before: Array, needed: list[int]
    ) -> list[int]:
        """Keep the needed groups, and also each established one unless there is evidence that it has ended."""
        kept = set(needed)
        # A new taste's people were spread over the groups, so several may each have split off a part of it. No part is
        # missed while the others stand, and their parents are not tried again. So the largest stays.
        spare = [taste for taste in totals if taste not in kept and totals[taste].sums.weight >= self._least_weight]
        parts = [taste for taste in spare if self.origin(groups[taste]).parent is not None]
        if len(parts) > 1:
            kept.add(max(parts, key=lambda taste: np.float32(totals[taste].sums.weight)))
        for taste, group in enumerate(groups):
            if taste in kept or not self._is_established(group):
                continue
            if evidence := self._evidence_of_ending(totals.get(taste), weights_before[taste]):
                self._record_ending(group, evidence)
            else:
                kept.add(taste)
        return sorted(kept)

    def _evidence_of_ending(self, total: TasteTotals | None, weight_before: float) -> str | None:
        """The evidence that an established group has ended, or None if it has not."""
        weight = total.sums.weight if total else 0.0
        everyone = self._scope.weight
        fell = f"Its share fell from {percent(weight_before / everyone)} to {percent(weight / everyone)}"
        if not total or weight < self._least_weight:
            return f"{fell}, which is too small for a group."
        has_kept_its_size = weight > self._settings.shrunk_share * weight_before
        if has_kept_its_size or total.would_be_missed(weight, self._settings.needed_z):
            return None
        return f"{fell}, and other groups suit those people."

    def record_replacements(self, groups: Sequence[Component]) -> None:
        """Find the groups that lost their people and gained others at once. Such a group continues no earlier one."""
        earlier, settings = self._earlier_mixture, self._settings
        everyone = reduce(np.add, (share * earlier.of_taste(taste) for taste, share in enumerate(earlier.shares)))
        for group in groups:
            if (key := self.origin(group).id) is None or not group.people:
                continue
            own = earlier.of_taste(self._earlier_ids.index(key))
            members = Choices(group.people.take_people(slice(settings.update_test_people)))
            lead, error = _lead_per_choice(members, own, everyone)
            expected = dot(own, np.log(own / everyone))
            falls_short = lead + settings.needed_z * error < settings.min_own_lead_share * expected
            if expected > settings.min_distinct_lead and falls_short:
                self._record_ending(
                    group,
                    f"Another taste took its place. Its earlier worths fit its members little better than everyone's "
                    f"do: by {lead:.2f} in log-likelihood for each choice, where {expected:.2f} is to be expected.",
                )
                self._origins[group] = Origin(evidence=f"Its taste took the place of group {key}'s.")
                self._carried_sums.pop(group, None)

    # Merges

    def may_merge(self, first: Component, second: Component) -> bool:
        if not (self._is_established(first) and self._is_established(second)):
            return True
        return not self._is_count_given and lead_between(first, second) < self._settings.update_merge_lead

    def record_merge(self, first: Component, second: Component, both: Component) -> None:
        """The merged group continues the established one of the two, or else the heavier."""
        main, other = sorted((first, second), key=lambda group: (not self._is_established(group), -group.weight))
        self._origins[both] = self.origin(main)
        if carried := [self._carried_sums[group] for group in (main, other) if group in self._carried_sums]:
            self._carried_sums[both] = TasteSums.total(carried)
        why = "Joining the two loses least" if self._is_count_given else "Held-out lists no longer tell the two apart"
        lead = max(lead_between(first, second), 0)
        evidence = f"{why}: members prefer their own by {lead:.2f} in log-likelihood for each choice."
        self._record_ending(other, evidence if np.isfinite(lead) else f"{why}.", into=self.origin(main).id)

    # Splits

    def prepare_splits(self, groups: Sequence[Component], prior: Prior) -> None:
        """Among a given number of groups, a split must be worth the merge that makes room for it."""
        if self._is_count_given:
            pairs = [(group, rival) for group in groups for rival in group.rivals if rival in groups]
            self._min_split_gain = min((loss_of_merging(*pair, prior) for pair in pairs), default=np.inf)

    def accepts_split(self, group: Component) -> bool:
        assert group.split
        best_gain = max(split.gain for split in _real_splits(group.split))
        is_worth_a_merge = best_gain / group.sampled_share > self._min_split_gain
        return is_worth_a_merge and _strongest_evidence(group.split, self._settings).over_threshold(self._settings) > 1

    def record_split(self, group: Component, halves: Sequence[Component], prior: Prior) -> None:
        """The half that is likelier under the earlier worths continues the group, even if it is the smaller."""
        assert group.split
        if group.has_real_split:
            z, gain = _strongest_evidence(group.split, self._settings)
            evidence = (
                f"Held-out lists bear the split out by {z:.1f} standard errors, and its smaller part gains {gain:.2f} "
                "in log-likelihood for each choice."
            )
        else:
            evidence = "The number of groups is given, and this is the best split that was found."
        origin = self.origin(group)
        parent = origin.parent if origin.id is None else origin.id
        self._origins |= dict.fromkeys(halves, Origin(None, parent, evidence))
        if origin.id is not None:
            carried = self._carried_sums[group]
            main = _likeliest_under(carried if carried.wins.any() else group.sums, halves, prior)
            self._origins[main] = origin
            self._carried_sums[main] = carried


def _lead_per_choice(choices: Choices, worths: Array, other_worths: Array) -> tuple[float, float]:
    """The log-likelihood per choice by which these lists prefer `worths` to the others, and its standard error."""
    under_one, under_other = (choices.under(each[choices.items]).log_likelihoods for each in (worths, other_worths))
    leads = choices.lists.by_person(under_one - under_other)
    n_choices = max(choices.counts.sum(), 1)
    return leads.sum() / n_choices, leads.std() * len(leads) ** 0.5 / n_choices


def _likeliest_under(sums: TasteSums, groups: Sequence[Component], prior: Prior) -> Component:
    """The group whose wins have the highest mean log-worth under the taste that `sums` give."""
    log_worths = np.log(prior.mixture([sums], np.ones(1)).of_taste(0))

    def mean_log_worth(group: Component) -> float:
        return dot(group.sums.wins, log_worths[group.sums.items]) / group.sums.wins.sum(initial=1e-9)

    return max(groups, key=mean_log_worth)


class _SplitEvidence(NamedTuple):
    z: float
    gain: float  # in log-likelihood per choice of the smaller half

    @classmethod
    def of(cls, split: TrialSplit) -> _SplitEvidence:
        fewer_choices = min(half.sums.wins.sum(dtype=float) for half in split.halves)
        return cls(split.z, max(split.gain, 0) / max(fewer_choices, 1e-9))

    def over_threshold(self, settings: SearchSettings) -> float:
        """The evidence as a multiple of what an update asks for: above 1, it is enough."""
        by_both = min(self.z / settings.update_split_z, self.gain / settings.update_split_gain)
        return max(by_both, self.z / settings.update_clear_split_z)


def _real_splits(split: TrialSplit) -> Iterator[TrialSplit]:
    """A split, and the real splits below it."""
    yield split
    for half in split.halves:
        if half.split and half.split.verdict is Verdict.REAL:
            yield from _real_splits(half.split)


def _strongest_evidence(split: TrialSplit, settings: SearchSettings) -> _SplitEvidence:
    """The evidence for a split, or for a real split below it if that says more."""
    return max(map(_SplitEvidence.of, _real_splits(split)), key=lambda evidence: evidence.over_threshold(settings))
