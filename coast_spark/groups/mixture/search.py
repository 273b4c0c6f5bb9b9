"""Find how many tastes there are, and what they are. Executors count, and the driver picks.

The search goes in rounds:

1. A pass gives each person to their likely tastes, and returns each taste's sums and a sample of its own members
   (`e_step.py`). That is a step of EM.
2. Each group is tried for a split on its own sample, and each pair of close groups for being one (`trial.py`). Trials
   are independent, so executors run them. A group is tried again only if its members have changed.
3. The driver merges the duplicates, and takes the real splits, the largest gain first.

It stops at a round that changes nothing. A small taste that no sample of everyone would show is a large part of some
group's sample in the end, so more rankings give finer groups. The first rounds run on the driver's sample, where they
cost no job, and those of a very large input on a part of it (`scopes.py`).

What bounds the cost: a pass takes time in proportion to entries times tastes, and returns two numbers for each item
that a taste's members listed. The samples have a bounded size, whatever the number of rows.

Every threshold is in `settings.py`. Where an update differs from a fresh fit, the search asks a policy (`policy.py`).
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from functools import partial
from itertools import count

import numpy as np

from ...data.block import joined
from ...runtime.arrays import Array
from .component import Component, ComponentPair, Rivalry, lead_between, loss_of_merging, merged, pooled, sketch_of_both
from .e_step import Estimate, TasteTotals
from .policy import EmPlan, SearchPolicy
from .scopes import Scope
from .sums import Prior, TasteSums
from .trial import SplitTrial, Verdict, best_split


class Search:
    """Split-and-merge EM over one scope, from some starting groups."""

    def __init__(
        self, scope: Scope, groups: list[Component], prior: Prior, least_weight: float, policy: SearchPolicy
    ) -> None:
        self.scope = scope
        self.groups = list(groups)
        self.prior = prior
        self.one_step_back: Estimate | None = None  # before the last step of EM, unless the groups have changed since
        self.rounds = 0
        self.has_settled = False  # the last round changed too little for another
        self.has_forced = False  # a split was taken only to reach a given number of groups
        self._least_weight = least_weight  # of a group
        self._policy = policy
        self._settings = scope.settings
        self._trial_numbers = count()

    @property
    def estimate(self) -> Estimate:
        coverages = np.array([group.coverage for group in self.groups])
        return Estimate([group.sums for group in self.groups], self.prior, coverages)

    def verdicts(self) -> set[Verdict]:
        """The verdicts on the splits that were not taken."""
        return {group.split.verdict for group in self.groups if group.split}

    def grow(self, most: int, tol: float, max_rounds: int | None = None) -> None:
        """Run rounds that take the real splits, up to `most` groups.

        Among many groups, a round that changes at most the share `tol` of them, or just one, is the last.
        """
        settings = self._settings
        growth_factor = 1 + settings.catch_all_min_growth
        n_last_round = 0
        is_growing = True
        while not self.has_settled and self.rounds < (max_rounds or settings.max_rounds):
            has_many = len(self.groups) > settings.many_groups
            catch_all = self.run_em(with_catch_all=has_many and self.scope.has_catch_all and is_growing)
            n_before = len(self.groups)
            n_merges = self._merge_and_split(most, catch_all)
            n_after = len(self.groups)

            # The last round's new groups must have survived EM, and this round must have added more.
            is_growing = n_before > n_last_round * growth_factor and n_after > n_before * growth_factor
            n_last_round = n_before
            n_splits = n_after - n_before + n_merges
            tolerance = max(tol * n_before, 1) if tol and n_before > settings.many_groups else 0
            self.has_settled = n_splits + n_merges <= tolerance
            self.rounds += 1

    def confirm(self) -> None:
        """Drop what the last round split off in vain, by the step of EM that would come next in any case."""
        if not self.one_step_back:
            self.run_em()

    def resize(self, wanted: int | None) -> None:
        """Reach so many groups, if the lists allow: by the cheapest merges, or by the best splits, real or not."""
        if wanted is None:
            return
        if len(self.groups) > wanted:
            self._merge_cheapest(wanted)
        n_survived = 0
        for _ in range(self._settings.max_rounds):
            if len(self.groups) < wanted:
                self.run_em()
                if len(self.groups) <= n_survived:  # EM has emptied the new ones
                    return
                n_survived = len(self.groups)
                self._run_trials([group for group in self.groups if not group.split], [])
            if not self._take_splits(wanted, forced=True):
                return
            self.has_forced = True

    def _merge_and_split(self, most: int, catch_all: Component | None) -> int:
        """Run a round's trials, and act on their verdicts. Returns the number of merges."""
        changed = [group for group in self.groups if not self._was_tried_on(group, group.sketch)]
        pairs = [pair for pair in self._close_pairs() if self._policy.may_merge(*pair)]
        has_room_for_two = len(self.groups) < most - 1
        duplicates = self._run_trials([catch_all, *changed] if catch_all else changed, pairs)
        self._merge(duplicates)
        if catch_all and has_room_for_two and self._should_split(catch_all):  # it stays only as its halves
            self.groups.append(catch_all)
        self._policy.prepare_splits(self.groups, self.prior)
        self._take_splits(most, forced=False)
        return len(duplicates)

    # EM

    def run_em(self, with_catch_all: bool = False) -> Component | None:
        """Take some steps of EM, of which the last draws the samples. Returns the catch-all, if it has members.

        Among many groups, the people of a taste that is still missing are scattered over all of them, too thinly to be
        seen in any. The *catch-all* has everyone's worths, and draws them together for one trial on a large sample.
        """
        plan = self._policy.plan_em(self._affordable_steps())
        for _ in range(plan.n_steps - 1):
            self._em_step(plan, sampled=False, catch_all=None)
        catch_all = self._new_catch_all() if with_catch_all else None
        self._em_step(plan, sampled=True, catch_all=catch_all)
        return catch_all if catch_all and catch_all.people and catch_all not in self.groups else None

    def _affordable_steps(self) -> int:
        if len(self.groups) <= 1:
            return 1
        steps = self._settings.round_work / self.scope.cost(len(self.groups))
        return int(np.clip(steps, 1, self._settings.max_steps_per_round))

    def _new_catch_all(self) -> Component:
        """A component with no wins of its own, which therefore has the prior's worths."""
        weight = self._settings.catch_all_share * self.scope.weight
        return Component(TasteSums.of_dense(np.zeros((len(self.prior.wins) + 1, 2)), weight), is_catch_all=True)

    def _em_step(self, plan: EmPlan, sampled: bool, catch_all: Component | None) -> None:
        """Take an E step and an M step, and drop the groups that are no longer needed."""
        if catch_all:
            self.groups.append(catch_all)
        before = self.estimate
        held_out = plan.held_out and not self.has_forced
        totals = self.scope.e_step(before, sampled, held_out, has_catch_all=catch_all is not None)

        if self.has_forced:
            kept = list(totals)
        else:
            kept = self._policy.survivors(self.groups, totals, before.weights, self._needed(totals, before.weights))
        kept = [taste for taste in kept if self.groups[taste] is not catch_all] or kept

        sums = self._policy.sums_for_m_step(self.groups, totals, before)
        for taste, total in totals.items():
            self._refresh(self.groups[taste], sums[taste], total)
        strength = min(self.prior.strength, plan.max_prior_strength)
        self.prior = self.scope.m_step([total.sums for total in totals.values()], strength).prior
        self.groups = [self.groups[taste] for taste in kept]
        self.one_step_back = None if catch_all else before.only(kept)

    def _needed(self, totals: dict[int, TasteTotals], weights_before: Array) -> list[int]:
        """The largest group, and those that are large enough and that held-out lists would miss.

        Several trials often find parts of the same new taste, and EM would take many passes to empty all but one.
        """

        def is_needed(taste: int) -> bool:
            is_large_enough = totals[taste].sums.weight >= self._least_weight
            return is_large_enough and totals[taste].would_be_missed(weights_before[taste], self._settings.needed_z)

        largest = max(totals, key=lambda taste: totals[taste].sums.weight)
        return [taste for taste in totals if taste == largest or is_needed(taste)]

    def _refresh(self, group: Component, sums: TasteSums, total: TasteTotals) -> None:
        """Give a group its new sums, and the sample and the rivals that the pass found."""
        group.sums = sums
        group.coverage = 1.0
        group.people = self.scope.people(total.sample) if total.sample else None
        group.sketch = total.sample.hashes[: self._settings.sketch_size] if total.sample else group.sketch[:0]
        weights, leads = total.rivals.astype(np.float32)
        commonest = np.argsort(-weights, kind="stable")[: self._settings.rivals_kept].tolist()
        group.rivals = {
            self.groups[taste]: Rivalry(weights[taste], leads[taste]) for taste in commonest if weights[taste]
        }
        group.rivals.pop(group, None)

    # Trials

    def _was_tried_on(self, group: Component, sketch: Array) -> bool:
        return group.was_tried_on(sketch, self._settings.same_sample_jaccard)

    def _close_pairs(self) -> Iterator[ComponentPair]:
        """Groups whose members hardly prefer their own to the other, the closest first. No group is in two pairs."""
        main_rivals = [
            (group, rival)
            for group in self.groups
            for rival, rivalry in group.rivals.items()
            if rivalry.weight >= sum(each.weight for each in group.rivals.values()) / 2
        ]
        free = set(self.groups)
        for group, rival in sorted(main_rivals, key=lambda pair: lead_between(*pair)):
            is_close = lead_between(group, rival) < self._settings.max_merge_lead
            if is_close and {group, rival} <= free and group.people and rival.people:
                both = sketch_of_both(group, rival, self._settings.sketch_size)
                if not (self._was_tried_on(group, both) or self._was_tried_on(rival, both)):
                    free -= {group, rival}
                    yield group, rival

    def _next_seed(self) -> tuple[int, int]:
        return self.scope.seed, next(self._trial_numbers)

    def _trial_of_group(self, group: Component) -> SplitTrial:
        assert group.people
        lists = joined([group.people]).ragged()
        least_weight = self._least_weight * min(1.0, lists.person_weights.sum() / group.weight)
        levels = self._settings.catch_all_trial_levels if group.is_catch_all else self._settings.trial_levels
        return SplitTrial(lists, group.sums.only_of(lists), least_weight, levels, self._next_seed())

    def _trial_of_pair(self, first: Component, second: Component) -> SplitTrial:
        """A trial of two groups as one, which starts from the split that they are now."""
        assert first.people and second.people
        lists = joined([first.people, second.people]).ragged()
        start = pooled(first, second).sums.only_of(lists)
        sides = np.arange(lists.n_people) < first.people.n_people
        return SplitTrial(lists, start, least_weight=0.0, levels=1, seed=self._next_seed(), sides=sides)

    def _run_trials(self, groups: list[Component], pairs: list[ComponentPair]) -> list[ComponentPair]:
        """Give each of the groups its best split, and return the pairs that are one taste."""
        groups = [group for group in groups if group.people]
        trials = [self._trial_of_group(group) for group in groups] + [self._trial_of_pair(*pair) for pair in pairs]
        run_trial = partial(best_split, self._settings, self.prior, self.scope.influence.undamped)
        splits = self.scope.map(run_trial, trials) if trials else []
        for group, split in zip(groups, splits):
            group.split = split
            group.tried = (*group.tried, group.sketch)
        for first, second in pairs:
            first.tried = (*first.tried, sketch_of_both(first, second, self._settings.sketch_size))
        of_pairs = splits[len(groups) :]
        return [pair for pair, split in zip(pairs, of_pairs) if not split or split.verdict is not Verdict.REAL]

    # Splits

    def _should_split(self, group: Component) -> bool:
        return group.has_real_split and self._policy.accepts_split(group)

    def _take_splits(self, most: int, forced: bool) -> bool:
        """Take splits best first, as a tree grows; if `forced`, real or not. Returns whether any was taken."""
        queue: list[tuple[float, float, int, Component]] = []
        arrivals = count()
        n_before = len(self.groups)

        def offer(group: Component) -> None:
            if group.split and (forced or self._should_split(group)):
                gain = float(np.float32(max(group.split.gain, 0) / group.sampled_share))
                heapq.heappush(queue, (-gain, -group.weight, next(arrivals), group))

        for group in self.groups:
            offer(group)
        while queue and len(self.groups) < most:
            group = heapq.heappop(queue)[-1]
            halves = group.halves()
            self._policy.record_split(group, halves, self.prior)
            self.groups.remove(group)
            self.one_step_back = None
            for half in halves:
                self.groups.append(half)
                offer(half)
        return len(self.groups) > n_before

    # Merges

    def _merge(self, pairs: list[ComponentPair]) -> None:
        """Replace each pair by one group, at the end of the list."""
        for first, second in pairs:
            both = merged(first, second, self._settings.sketch_size)
            self._policy.record_merge(first, second, both)
            self.groups = [group for group in self.groups if group not in (first, second)] + [both]
            self.one_step_back = None

    def _merge_cheapest(self, wanted: int) -> None:
        """Agglomerate: each step joins a group with a rival, where that loses least likelihood."""
        if not all(group.rivals for group in self.groups):
            self.run_em()
        merged_into: dict[Component, Component] = {}
        losses: dict[ComponentPair, float] = {}

        def current(group: Component) -> Component:
            return current(merged_into[group]) if group in merged_into else group

        while len(self.groups) > wanted:
            alive = set(self.groups)
            pairs: list[ComponentPair] = []
            for group in self.groups:
                rivals = [rival for rival in map(current, group.rivals) if rival in alive and rival is not group]
                pairs += [(group, other) for other in rivals or self.groups if other is not group]
            losses |= {pair: loss_of_merging(*pair, self.prior) for pair in pairs if pair not in losses}
            cheapest = min(pairs, key=losses.__getitem__)
            self._merge([cheapest])
            merged_into |= dict.fromkeys(cheapest, self.groups[-1])
