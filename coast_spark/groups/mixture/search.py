"""Find how many tastes there are, and what they are. Executors count, and the driver picks.

The search goes in rounds:

1. A pass gives each person to their likely tastes, and returns each taste's sums and a sample of its own members
   (`e_step.py`). That is a step of EM.
2. Each group is tried for a split on its own sample, and each pair of close groups for being one (`trial.py`). Trials
   are independent, so executors run them. A group is tried again only if its members have changed.
3. The driver merges the doubles, and takes the real splits, the largest gain first.

It stops at a round that changes nothing. A small taste that no sample of everyone would show is a large part of some
group's sample in the end, so more rankings give finer groups. The first rounds run on the driver's sample, where they
cost no job, and those of a very large input on a part of it (`scopes.py`).

What bounds the cost: a pass takes time in proportion to entries times tastes, and returns two numbers for each item
that a taste's members listed. The samples have a bounded size, whatever the number of rows.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from functools import partial
from itertools import count

import numpy as np

from ...data.block import joined
from ...runtime.arrays import Array
from .component import _SKETCH, Component, _sketch_of_both, lead_between, loss_of_merging
from .e_step import Estimate, TasteTotals
from .scopes import Scope
from .sums import TasteSums
from .trial import SplitTrial, Verdict, best_split

_MAX_ROUNDS = 24
_ROUND_EFFORT, _MAX_STEPS = 2**20, 10  # a round takes as many steps of EM as the first allows; see `Scope.cost`
_MANY = 16  # groups
_CATCH_ALL_SHARE, _CATCH_ALL_LEVELS, _CATCH_ALL_GROWTH = 0.1, 7, 0.1  # it is used for as long as the groups grow so
NEEDED_Z = 3.0  # standard errors by which held-out lists must miss a group
# In log-likelihood for each choice, by which two groups' members prefer their own. Doubles are far below this; a higher
# bound would cost trials of groups that plainly differ.
_CLOSE_LEAD = 0.35


class Search:
    def __init__(self, scope: Scope, start: Estimate, least_weight: float) -> None:
        self.scope, self.prior, self.least_weight = scope, start.prior, least_weight
        self.groups = [Component(sums, coverage) for sums, coverage in zip(start.sums, start.coverages.tolist())]
        self.one_step_back: Estimate | None = None  # unless the groups have changed since that step of EM
        self.rounds, self.has_settled, self.has_forced = 0, False, False
        self._seeds = count()

    @property
    def estimate(self) -> Estimate:
        coverages = np.array([group.coverage for group in self.groups])
        return Estimate([group.sums for group in self.groups], self.prior, coverages)

    def verdicts(self) -> set[Verdict]:
        """Of the splits that were not taken."""
        return {group.split.verdict for group in self.groups if group.split}

    def grow(self, most: int, least_growth: float) -> None:
        """Take the real splits, up to so many groups. Of many groups, a round must change that share to go on."""
        before, is_growing = 0, True
        while not self.has_settled and self.rounds < _MAX_ROUNDS:
            catch_all = self._assign(
                with_catch_all=len(self.groups) > _MANY and self.scope.has_catch_all and is_growing
            )
            has_grown, before = len(self.groups) > before * (1 + _CATCH_ALL_GROWTH), len(self.groups)
            changed = [group for group in self.groups if not group.was_tried_on(group.sketch)]
            doubles = self._try([*catch_all, *changed], list(self._close_pairs()))
            self._merge(doubles)
            if before < most - 1:  # the catch-all stays only as its halves
                self.groups += [group for group in catch_all if self._holds(group)]
            self._split(most, forced=False)
            is_growing = has_grown and len(self.groups) > before * (1 + _CATCH_ALL_GROWTH)
            changes = len(self.groups) - before + 2 * len(doubles)
            self.rounds, self.has_settled = self.rounds + 1, changes <= least_growth * before * (before > _MANY)

    def confirm(self) -> None:
        """Drop what the last round split off in vain, by the step of EM that would come next in any case."""
        if not self.one_step_back:
            self.step()

    def step(self) -> None:
        self._assign()

    def resize(self, wanted: int | None) -> None:
        """To exactly so many groups, if the lists allow: by the cheapest merges, or by the best splits, real or not."""
        if wanted is None:
            return
        if len(self.groups) > wanted:
            self._merge_cheapest(wanted)
        held = 0
        for _ in range(_MAX_ROUNDS):
            if len(self.groups) < wanted:
                self._assign()
                if len(self.groups) <= held:  # EM has emptied the new ones
                    return
                held = len(self.groups)
                self._try([group for group in self.groups if not group.split], [])
            if not self._split(wanted, forced=True):
                return
            self.has_forced = True

    # The steps of a round

    def _assign(self, with_catch_all: bool = False) -> list[Component]:
        """Some steps of EM, of which the last draws the samples. Returns the catch-all, if it has members.

        Among many groups, the people of a taste that is still missing are scattered over all of them, too thinly to be
        seen in any. The *catch-all* has everyone's worths, and draws them together for one trial on a large sample.
        """
        no_sums = TasteSums.of_dense(np.zeros((len(self.prior.wins) + 1, 2)), _CATCH_ALL_SHARE * self.scope.weight)
        catch_all = Component(no_sums, levels=_CATCH_ALL_LEVELS)
        for steps_left in reversed(range(self._steps())):
            has_catch_all = with_catch_all and not steps_left
            self.groups += [catch_all] * has_catch_all
            before = self.estimate
            tallies = self._tallies(before, not steps_left, has_catch_all)
            kept = list(tallies) if self.has_forced else self._needed(tallies, before.weights)
            for taste, tally in tallies.items():
                self._update(self.groups[taste], tally)
            self.prior = self.scope.estimate([tally.sums for tally in tallies.values()], self.prior.strength).prior
            kept = [taste for taste in kept if self.groups[taste] is not catch_all] or kept
            self.groups = [self.groups[taste] for taste in kept]
            self.one_step_back = None if has_catch_all else before.only(kept)
        return [catch_all] if catch_all.people and catch_all not in self.groups else []

    def _steps(self) -> int:
        cheap_steps = int(np.clip(_ROUND_EFFORT / self.scope.cost(len(self.groups)), 1, _MAX_STEPS))
        return cheap_steps if len(self.groups) > 1 else 1

    def _tallies(self, estimate: Estimate, sampled: bool, has_catch_all: bool) -> dict[int, TasteTotals]:
        return self.scope.tallies(estimate, sampled, not self.has_forced, has_catch_all)

    def _needed(self, tallies: dict[int, TasteTotals], weights_before: Array) -> list[int]:
        """Without the groups that are too small, or that held-out lists would hardly miss. Several trials often find
        parts of the same new taste, and EM would take many passes to empty all but one of those."""
        largest = max(tallies, key=lambda taste: tallies[taste].sums.weight)
        return [
            taste
            for taste, tally in tallies.items()
            if taste == largest
            or tally.sums.weight >= self.least_weight
            and tally.losses[0] - weights_before[taste] > NEEDED_Z * np.sqrt(tally.losses[1])
        ]

    def _update(self, group: Component, tally: TasteTotals) -> None:
        group.sums, group.coverage = tally.sums, 1.0
        group.people = self.scope.people(tally.sample) if tally.sample else None
        group.sketch = tally.sample.hashes[:_SKETCH] if tally.sample else group.sketch[:0]
        weights, leads = tally.rivals.astype(np.float32)
        commonest = np.argsort(-weights, kind="stable")[:3].tolist()
        group.rivals = {self.groups[taste]: (weights[taste], leads[taste]) for taste in commonest if weights[taste]}
        group.rivals.pop(group, None)

    def _close_pairs(self) -> Iterator[tuple[Component, Component]]:
        """Groups whose members hardly prefer their own to the other, the closest first. No group is in two pairs."""
        free, leads = set(self.groups), []
        for group in self.groups:
            for rival, (weight, _) in group.rivals.items():
                if weight >= sum(each for each, _ in group.rivals.values()) / 2:
                    leads.append((lead_between(group, rival), group, rival))
        for lead, group, rival in sorted(leads, key=lambda each: each[0]):
            if lead < _CLOSE_LEAD and {group, rival} <= free and group.people and rival.people:
                both = _sketch_of_both(group, rival)
                if not (group.was_tried_on(both) or rival.was_tried_on(both)):
                    free -= {group, rival}
                    yield group, rival

    def _trial(self, *groups: Component) -> SplitTrial:
        samples = [group.people for group in groups if group.people]
        lists, seed = joined(samples).ragged(), (self.scope.seed, next(self._seeds))
        least = self.least_weight * min(1.0, lists.person_weights.sum() / sum(group.weight for group in groups))
        if len(groups) == 1:
            return SplitTrial(lists, groups[0].sums.only_of(lists), least, groups[0].levels, seed)
        sides = np.arange(lists.n_people) < samples[0].n_people
        return SplitTrial(lists, groups[0].with_other(groups[1]).sums.only_of(lists), 0.0, 1, seed, sides)

    def _try(
        self, groups: list[Component], pairs: list[tuple[Component, Component]]
    ) -> list[tuple[Component, Component]]:
        """Give each of the groups its best split, and return the pairs that are one taste."""
        groups = [group for group in groups if group.people]
        trials = [*(self._trial(group) for group in groups), *(self._trial(*pair) for pair in pairs)]
        splits = self.scope.map(partial(best_split, self.prior, self.scope.influence), trials) if trials else []
        for group, split in zip(groups, splits):
            group.split, group.tried = split, (*group.tried, group.sketch)
        for first, second in pairs:
            first.tried = (*first.tried, _sketch_of_both(first, second))
        return [
            pair for pair, split in zip(pairs, splits[len(groups) :]) if not split or split.verdict is not Verdict.REAL
        ]

    def _merge(self, pairs: list[tuple[Component, Component]]) -> None:
        gone = {group for pair in pairs for group in pair}
        self.one_step_back = None if pairs else self.one_step_back
        self.groups = [group for group in self.groups if group not in gone] + [self._joined(*pair) for pair in pairs]

    def _joined(self, first: Component, second: Component) -> Component:
        return first.with_other(second)

    def _holds(self, group: Component) -> bool:
        """Whether its split is to be taken."""
        return group.split is not None and group.split.verdict is Verdict.REAL

    def _halves(self, group: Component) -> list[Component]:
        assert group.split
        return [Component(half.sums, group.sampled_share, group.tried, half.split) for half in group.split.halves]

    def _split(self, most: int, forced: bool) -> bool:
        """Best first, as a tree grows."""
        queue: list[tuple[float, float, int, Component]] = []
        numbers, before = count(), len(self.groups)

        def offer(group: Component) -> None:
            if group.split and (forced or self._holds(group)):
                gain = float(np.float32(max(group.split.gain, 0) / group.sampled_share))
                heapq.heappush(queue, (-gain, -group.weight, next(numbers), group))

        for group in self.groups:
            offer(group)
        while queue and len(self.groups) < most:
            self.groups.remove(group := heapq.heappop(queue)[-1])
            self.one_step_back = None
            for half in self._halves(group):
                self.groups.append(half)
                offer(half)
        return len(self.groups) > before

    def _merge_cheapest(self, wanted: int) -> None:
        """Agglomeration: each step joins a group with a rival, where that loses least likelihood."""
        if not all(group.rivals for group in self.groups):
            self._assign()
        successors, losses = dict[Component, Component](), dict[tuple[Component, Component], float]()

        def current(group: Component) -> Component:
            return current(successors[group]) if group in successors else group

        while len(self.groups) > wanted:
            alive = set(self.groups)
            rivals = {
                group: [each for each in map(current, group.rivals) if each in alive - {group}] for group in alive
            }
            pairs = [
                (group, rival) for group in self.groups for rival in rivals[group] or self.groups if rival is not group
            ]
            losses |= {pair: loss_of_merging(*pair, self.prior) for pair in pairs if pair not in losses}
            self._merge([pair := min(pairs, key=losses.__getitem__)])
            successors |= dict.fromkeys(pair, self.groups[-1])
