"""Update a mixture, so that people keep their group unless they changed.

One step of EM starts from the earlier tastes, and part of their sums is carried over into today's. The search then
runs as for a new fit, but asks more of the evidence before it splits, merges or ends an *established* group: it is
asked again every night, and a change costs those who build on the groups.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from ...runtime.arrays import Array, dot
from ...runtime.errors import percent
from .carry import EarlierTastes
from .choices import Choices
from .component import Component, lead_between, loss_of_merging
from .e_step import Estimate, TasteTotals
from .scopes import Scope
from .search import NEEDED_Z, Search
from .sums import DenseTaste, TasteSums
from .trial import TrialSplit, Verdict

# The thresholds are checked together, on the retail log and on planted tastes (the benchmark `replay`).
_CARRIED = (0.5, 0.1, 0.01, 0.0)  # of the earlier sums: the first, unless today's held-out lists prefer less
# Standard errors; with this gain in log-likelihood for each choice of the smaller half; or standard errors alone.
_SPLIT_Z, _SPLIT_GAIN, _PLAIN_Z = 6.0, 0.35, 15.0
_MERGED_LEAD = 0.05  # for each choice, by which two groups' members prefer their own
_SHRUNK = 0.25  # of its share, for a group to have to show again that it is needed
# Of the lead that a taste's own people have in log-likelihood over everyone's worths, the least that its members must
# show; and the least such lead, for each choice, that can be told from none.
_OWN_PEOPLE, _DISTINCT = 0.2, 0.2
_JUDGED_GROUPS, _JUDGED_PEOPLE = 12, 2000


@dataclass(frozen=True)
class Origin:
    """Of a group of an updated mixture."""

    id: int | None = None  # of an established group
    parent: int | None = None  # the established group that a new one was split from
    evidence: str = "It draws people whom no other group suits."


@dataclass(frozen=True)
class Ending:
    """Of an established group."""

    into: int | None  # the group that it was merged with
    evidence: str


@dataclass(frozen=True, eq=False)
class _Heritage:
    origin: Origin = field(default_factory=Origin)
    carried: TasteSums | None = None


class Update(Search):
    def __init__(
        self,
        scope: Scope,
        start: Estimate,
        earlier: EarlierTastes,
        least_weight: float,
        is_fixed: bool,
        strength: float,
    ) -> None:
        """The first groups of `start` are the `earlier`. `is_fixed` says that the number of groups is given. The search
        has a prior of this `strength`, since the model's own may be so strong that no split could hold."""
        super().__init__(scope, start, least_weight)
        ids, self._is_new = earlier.ids, ~np.isin(np.arange(len(start.prior.wins)), earlier.positions)
        self._strengths = start.prior.strength, min(start.prior.strength, strength)
        self.endings: dict[int, Ending] = {}
        self._heritage = {group: _Heritage(Origin(key), group.sums) for group, key in zip(self.groups, ids)}
        self._earlier = start.only(list(range(len(ids)))).mixture, list(ids)
        self._is_fixed, self._has_stepped, self._least_gain = is_fixed, False, 0.0
        self._at_rest: set[Component] = set()  # they have taken their step, and no change has touched them
        self.carried = _CARRIED[0]

    def as_model(self, estimate: Estimate) -> Estimate:
        """With the earlier model's strength of prior, since another would move people."""
        return replace(estimate, prior=estimate.prior.with_strength(self._strengths[0]))

    def origin(self, group: Component) -> Origin:
        return self._heritage.get(group, _Heritage()).origin

    def _is_established(self, group: Component) -> bool:
        return self.origin(group).id is not None

    def _end(self, group: Component, evidence: str, into: int | None = None) -> None:
        if (key := self.origin(group).id) is not None:
            self.endings[key] = Ending(into, evidence)

    # EM, with sums carried over

    def _steps(self) -> int:
        return min(super()._steps(), 2) if self._has_stepped else 1

    def _tallies(self, estimate: Estimate, sampled: bool, has_catch_all: bool) -> dict[int, TasteTotals]:
        if self._has_stepped:
            return super()._tallies(estimate, sampled, has_catch_all)
        # The earlier sums are not today's, so nobody is to be held out of them.
        tallies, self._has_stepped = self.scope.tallies(estimate, sampled, False, has_catch_all), True
        self.carried, self.prior = self._best_carried(tallies, estimate), self.prior.with_strength(self._strengths[1])
        for group, heritage in self._heritage.items():
            assert heritage.carried
            self._heritage[group] = replace(heritage, carried=TasteSums.total([heritage.carried], [self.carried]))
        return tallies

    def _best_carried(self, tallies: dict[int, TasteTotals], start: Estimate) -> float:
        """By the likelihood of the largest groups' members, each held out of today's sums."""
        scores, ones = np.zeros(len(_CARRIED)), np.ones(len(start.prior.wins))
        prior = self.scope.estimate([tally.sums for tally in tallies.values()], start.prior.strength).prior
        for taste in sorted(tallies, key=lambda taste: -tallies[taste].sums.weight)[:_JUDGED_GROUPS]:
            if (sample := tallies[taste].sample) and self._is_established(self.groups[taste]):
                choices = Choices(self.scope.people(sample).take_people(slice(_JUDGED_PEOPLE)))
                own, people = self.scope.influence.damping(choices), np.arange(choices.lists.n_people)
                own = own * np.minimum(choices.lists.row_weights, 1)
                today, earlier = tallies[taste].sums.dense(), start.sums[taste].dense()
                for number, carried in enumerate(_CARRIED):
                    dense = DenseTaste.of(today + carried * earlier, prior, ones)
                    log_likelihoods = dense.held_out(choices, people, own, np.ones(len(people)))
                    scores[number] += tallies[taste].sums.weight * log_likelihoods.mean()
        return _CARRIED[int(scores.astype(np.float32).argmax())]

    def _update(self, group: Component, tally: TasteTotals) -> None:
        """Every step moves some people who sit on a border, so the steps that settle a change are for its groups."""
        before = group.sums
        super()._update(group, tally)
        if group in self._at_rest:
            group.sums = replace(before, weight=tally.sums.weight)
        elif carried := self._heritage.get(group, _Heritage()).carried:
            sums = (tally.sums + carried).dense()
            # A new item was not there to be chosen. Where no member lists it, that is not worth the room.
            sums[tally.sums.items[self._is_new[tally.sums.items]], 1] -= carried.exposure
            group.sums = TasteSums.of_dense(sums, tally.sums.weight).quantised()
        if not self.rounds and not self.tastes_have_changed and self._is_established(group):
            self._at_rest.add(group)

    @property
    def tastes_have_changed(self) -> bool:
        return self.carried < _CARRIED[0]

    def step_all(self) -> None:
        self._at_rest.clear()
        self.step()

    # Endings

    def _needed(self, tallies: dict[int, TasteTotals], weights_before: Array) -> list[int]:
        needed = set(super()._needed(tallies, weights_before))
        # A new taste's people were spread over the groups, so several may each have split off a part of it. No part is
        # missed while the others stand, and their parents are not tried again. So the largest stays.
        spare = (taste for taste in tallies if taste not in needed and tallies[taste].sums.weight >= self.least_weight)
        parts = [taste for taste in spare if self.origin(self.groups[taste]).parent is not None]
        if len(parts) > 1:
            needed.add(max(parts, key=lambda taste: np.float32(tallies[taste].sums.weight)))
        for taste, group in enumerate(self.groups):
            if taste in needed or not self._is_established(group):
                continue
            if evidence := self._against(tallies.get(taste), weights_before[taste]):
                self._end(group, evidence)
            else:
                needed.add(taste)
        return sorted(needed)

    def _against(self, tally: TasteTotals | None, weight_before: float) -> str | None:
        """The evidence that an established group has ended."""
        weight = tally.sums.weight if tally else 0.0
        fell = (
            f"Its share fell from {percent(weight_before / self.scope.weight)} to {percent(weight / self.scope.weight)}"
        )
        if not tally or weight < self.least_weight:
            return f"{fell}, which is too small for a group."
        is_missed = tally.losses[0] - weight > NEEDED_Z * np.sqrt(tally.losses[1])
        return None if is_missed or weight > _SHRUNK * weight_before else f"{fell}, and other groups suit those people."

    def end_the_replaced(self) -> None:
        """A group may lose its people and gain others at once. Then it is a new group, and its id must not go on."""
        earlier, ids = self._earlier
        everyone = reduce(np.add, (share * earlier.of_taste(taste) for taste, share in enumerate(earlier.shares)))
        for group in self.groups:
            if (key := self.origin(group).id) is None or not group.people:
                continue
            choices, own = Choices(group.people.take_people(slice(_JUDGED_PEOPLE))), earlier.of_taste(ids.index(key))
            by_own, by_everyone = (choices.under(each[choices.items]).log_likelihoods for each in (own, everyone))
            leads, n_choices = choices.lists.by_person(by_own - by_everyone), max(choices.counts.sum(), 1)
            lead, error = leads.sum() / n_choices, leads.std() * len(leads) ** 0.5 / n_choices
            expected = dot(own, np.log(own / everyone))
            if expected > _DISTINCT and lead + NEEDED_Z * error < _OWN_PEOPLE * expected:
                self._end(
                    group,
                    f"Another taste took its place. Its earlier worths fit its members little better than everyone's "
                    f"do: by {lead:.2f} in log-likelihood for each choice, where {expected:.2f} is to be expected.",
                )
                self._heritage[group] = _Heritage(Origin(evidence=f"Its taste took the place of group {key}'s."))

    # Merges

    def _close_pairs(self) -> Iterator[tuple[Component, Component]]:
        for pair in super()._close_pairs():
            are_established = all(map(self._is_established, pair))
            if not are_established or not self._is_fixed and lead_between(*pair) < _MERGED_LEAD:
                yield pair

    def _joined(self, first: Component, second: Component) -> Component:
        both = super()._joined(first, second)
        heir, other = sorted((first, second), key=lambda group: (not self._is_established(group), -group.weight))
        carried = [each for group in (heir, other) if (each := self._heritage.get(group, _Heritage()).carried)]
        self._heritage[both] = _Heritage(self.origin(heir), TasteSums.total(carried) if carried else None)
        why = "Joining the two loses least" if self._is_fixed else "Held-out lists no longer tell the two apart"
        lead = max(lead_between(first, second), 0)
        evidence = f"{why}: members prefer their own by {lead:.2f} in log-likelihood for each choice."
        self._end(other, evidence if np.isfinite(lead) else f"{why}.", self.origin(heir).id)
        return both

    # Splits

    def _split(self, most: int, forced: bool) -> bool:
        """Among a given number of groups, a split must be worth the merge that makes room for it."""
        if self._is_fixed and not forced:
            pairs = [(group, rival) for group in self.groups for rival in group.rivals if rival in self.groups]
            self._least_gain = min((loss_of_merging(*pair, self.prior) for pair in pairs), default=np.inf)
        return super()._split(most, forced)

    def _holds(self, group: Component) -> bool:
        if not group.split or not super()._holds(group):
            return False
        is_worth_it = _whole_gain(group.split) / group.sampled_share > self._least_gain
        return is_worth_it and _force(_strongest(group.split)) > 1

    def _halves(self, group: Component) -> list[Component]:
        """The half that is likelier under the earlier worths carries the group on, even if it is the smaller."""
        halves, heritage, origin = super()._halves(group), self._heritage.get(group), self.origin(group)
        assert group.split
        z, gain = _strongest(group.split)
        evidence = (
            f"Held-out lists bear the split out by {z:.1f} standard errors, and its smaller part gains {gain:.2f} in "
            "log-likelihood for each choice."
            if group.split.verdict is Verdict.REAL
            else "The number of groups is given, and this is the best split that was found."
        )
        parent = origin.parent if origin.id is None else origin.id
        self._heritage |= dict.fromkeys(halves, _Heritage(Origin(None, parent, evidence)))
        if heritage and origin.id is not None:
            earlier = heritage.carried if heritage.carried and heritage.carried.wins.any() else group.sums
            logs = np.log(self.prior.mixture([earlier], np.ones(1)).of_taste(0))
            heir = max(
                halves, key=lambda half: dot(half.sums.wins, logs[half.sums.items]) / half.sums.wins.sum(initial=1e-9)
            )
            self._heritage[heir] = heritage
        return halves


def _real_splits(split: TrialSplit) -> Iterator[TrialSplit]:
    yield split
    for half in split.halves:
        if half.split and half.split.verdict is Verdict.REAL:
            yield from _real_splits(half.split)


def _force(evidence: tuple[float, float]) -> float:
    """Above 1 if it is enough."""
    z, gain = evidence
    return max(min(z / _SPLIT_Z, gain / _SPLIT_GAIN), z / _PLAIN_Z)


def _strongest(split: TrialSplit) -> tuple[float, float]:
    """The standard errors and the gain for each choice of the smaller half; of a split below it, if that says more."""

    def evidence(each: TrialSplit) -> tuple[float, float]:
        return each.z, max(each.gain, 0) / max(min(half.sums.wins.sum(dtype=float) for half in each.halves), 1e-9)

    return max(map(evidence, _real_splits(split)), key=_force)


def _whole_gain(split: TrialSplit) -> float:
    return max(each.gain for each in _real_splits(split))
