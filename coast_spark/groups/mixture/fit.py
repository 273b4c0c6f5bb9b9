"""Fit a Plackett-Luce mixture: search the driver's sample, search on over all the rankings, and finish by EM."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ...data.block import Block, Ragged, are_short
from ...engine.population import Population
from ...runtime.arrays import Array, dot
from ...runtime.messages import progress
from ...runtime.options import MAX_GROUPS
from ...runtime.stages import stage
from ...tree.size import ONE_CHOICE_GROUP, ONE_SLIGHT_GROUP, ONE_TASTE_GROUP, SizeReason
from .carry import EarlierTastes
from .choices import Choices
from .component import components_of
from .continuum import few_people, is_continuum
from .damping import NO_DAMPING, UNCALIBRATED, Damping, Temperature
from .e_step import Estimate
from .em import Convergence, fit_one_taste, fit_tastes, moved_share, with_best_strength
from .folds import FoldedScope, FoldedSums
from .half_lists import HalfLists, damping_for
from .last_stage import fit_damped
from .people import Influence, copied_lists, people_of, spread_over
from .plackett_luce import PlackettLuceMixture
from .policy import FreshFitPolicy
from .remembered import no_surer_than_before
from .scopes import PopulationScope, SampleScope, Scope
from .search import Search
from .settings import SearchSettings
from .sums import TasteSums
from .trial import Verdict
from .update import Ending, Origin, UpdatePolicy

SETTINGS = SearchSettings()
"""The settings of every fit and update. The search and EM are given them, by their scope."""


@dataclass(frozen=True)
class Wanted:
    """The number of groups that a fit asks for."""

    count: int | None = None  # None for as many as the lists bear out
    least_share: float = 0.0  # of a group, where no count is given
    limit: int = MAX_GROUPS

    @property
    def most(self) -> int:
        """The most groups to grow. Splits are greedy, so a given number is better reached from above."""
        return self.limit if self.count is None else self.count + self.count // 3

    def least_weight(self, scope: Scope) -> float:
        return max(scope.settings.min_group_people, self.least_share * scope.weight)


# On the driver's sample


def _strength_for_search(people: Ragged) -> float:
    """The strength of the prior during a search.

    The choices of a long list come in runs, such as the films of a series, and say less than their number. A stronger
    prior then gives groups that two samples agree on better (docs/quality.md). With `unknown`, an item is compared with
    few others.
    """
    if people.unknown:
        return SETTINGS.max_prior_strength
    choices = people.size / people.n_people
    return float(np.clip(round(choices / SETTINGS.choices_per_prior_win), 1, SETTINGS.max_prior_strength))


def _one_taste(people: Ragged, population: Population) -> tuple[SampleScope, Estimate]:
    """The scope of these people, and one taste fitted to them all."""
    scope = SampleScope(SETTINGS, people, population.items.keys, population.seed, Influence.of(population))
    even = np.full(people.n_items, 1 / people.n_items)
    strength = _strength_for_search(people)
    return scope, fit_one_taste(scope, even, strength, SETTINGS.start_tol, SETTINGS.start_max_iter)[0]


def _fresh_search(scope: Scope, start: Estimate, wanted: Wanted) -> Search:
    return Search(scope, components_of(start), start.prior, wanted.least_weight(scope), FreshFitPolicy())


def _search_people(
    people: Ragged, population: Population, wanted: Wanted, tol: float = 0.0, max_rounds: int | None = None
) -> Search:
    scope, start = _one_taste(people, population)
    search = _fresh_search(scope, start, wanted)
    if wanted.most > 1 and Choices(people).person_counts.max(initial=0) > 1:
        search.grow(wanted.most, tol, max_rounds)
    return search


def _is_small(population: Population) -> bool:
    """Whether the driver's sample has every distinct ranking."""
    return population.sample("lists", representative=False).is_everything


def search_sample(population: Population, wanted: Wanted) -> Search:
    """Search the driver's sample: to the end if it has every ranking, and else while the groups multiply.

    A sample with much of the population only starts the search, since each later round would be made twice.
    """
    people = people_of(population, independent=True)
    if _is_small(population):
        return _search_people(people, population, wanted)
    is_much = not wanted.count and people.n_people > SETTINGS.max_stage_share * population.people
    return _search_people(people, population, wanted, SETTINGS.sample_tol, max_rounds=1 if is_much else None)


def _reason(search: Search, wanted: Wanted, count: int) -> SizeReason:
    """Say why there are `count` groups, which are left of those that the search ended with."""
    verdicts = search.verdicts()
    if not search.rounds:
        return ONE_CHOICE_GROUP
    if count == 1 and Verdict.SMALL not in verdicts:
        return ONE_SLIGHT_GROUP if Verdict.SLIGHT in verdicts else ONE_TASTE_GROUP
    if Verdict.REAL in verdicts and len(search.groups) >= wanted.most:
        rest = "That is the most auto takes, and further splits hold too."
    elif not search.has_settled:
        rest = f"The search stopped at its limit of {search.rounds} rounds, and further splits may hold."
    elif Verdict.SMALL in verdicts:
        rest = "A further split holds too, but would leave a group that is too small to keep."
    elif Verdict.SLIGHT in verdicts:
        rest = "Further splits hold too, but are too slight to tell from the scatter of one taste."
    else:
        rest = "No further split that was tried holds."
    if count == 1:
        return SizeReason(
            "Chose 1 group: a split holds on rankings set aside, but would leave a group too small to keep."
        )
    return SizeReason(
        f"Chose {count} groups: each split predicts rankings set aside better, which does not say that a refit would "
        f"draw the same border. {rest}"
    )


@dataclass(frozen=True, eq=False)
class RealTastes:
    """How many tastes a sample shows, whatever segments are then made of them."""

    lists: Ragged
    responsibilities: Array  # [list, taste]
    reason: SizeReason

    def __len__(self) -> int:
        return self.responsibilities.shape[1]


def real_tastes(population: Population, wanted: Wanted, entries: int, unknown: bool | None = None) -> RealTastes:
    """Count the tastes in about so many entries of the sample, read with another meaning of `unknown` if given."""
    people = people_of(population, independent=True)
    min_lists = SETTINGS.min_lists_to_count_tastes
    rows = max(min_lists, int(entries / max(population.mean_length, 2)))
    count = min(people.n_people, max(min_lists, rows * people.n_people // len(people)))
    people = spread_over(people, count)
    search = _search_people(people if unknown is None else replace(people, unknown=unknown), population, wanted)
    reason = _reason(search, wanted, len(search.groups))
    return RealTastes(people, search.estimate.mixture.responsibilities(people), reason)


def cut_a_continuum(population: Population, route: Callable[[Block], Array], is_taste: Array) -> bool:
    """Whether groups that are no mixture's cut a continuum, judged by the tastes that EM reaches from them."""
    people = few_people(people_of(population, independent=True))
    scope, everyone = _one_taste(people, population)
    labels = route(people)
    present = np.unique(labels).tolist()
    worths = everyone.worths(0)
    sums = [TasteSums.of(Choices(people.take(labels == group)), scope.influence, worths) for group in present]
    estimate = scope.m_step(sums, everyone.prior.strength)
    for _ in range(SETTINGS.em_steps_from_labels):
        totals = scope.e_step(estimate)
        present = [present[taste] for taste in totals]
        estimate = scope.m_step([total.sums for total in totals.values()], estimate.prior.strength)
    return is_continuum(estimate, scope.influence, people, is_taste[present])


# On all the rankings


@dataclass(frozen=True, eq=False)
class MixtureFit:
    """A fitted mixture, with how it was reached. After an update, it has the evidence of each taste's descent."""

    estimate: Estimate
    influence: Influence
    convergence: Convergence
    search: Search
    wanted: Wanted
    folded: FoldedSums | None = None  # the last E step, in folds; None for one taste
    temperature: Temperature = UNCALIBRATED
    undamped: Estimate | None = None  # what the last stage started from, if it was kept
    origins: list[Origin] | None = None  # of each taste, after an update
    endings: dict[int, Ending] = field(default_factory=dict)

    @property
    def tastes(self) -> PlackettLuceMixture:
        return self.estimate.mixture

    @property
    def reason(self) -> SizeReason | None:
        if self.wanted.count:
            return None
        if self.origins and len(self.estimate) > 1:
            return SizeReason(
                f"There are {len(self.estimate)} groups: an update splits, merges or ends one only on strong evidence."
            )
        return _reason(self.search, self.wanted, len(self.estimate))

    @property
    def most_entries(self) -> Array:
        """For each taste, about the most that its members have, once no list counts for more than it does in EM."""
        return np.array([1.5 * self.influence.unit * sums.wins.sum(dtype=float) for sums in self.estimate.sums])

    def only(self, kept: list[int]) -> MixtureFit:
        origins = self.origins and [self.origins[taste] for taste in kept]
        folded = self.folded.only(kept) if self.folded and len(kept) > 1 else None
        undamped = self.undamped and self.undamped.only(kept)
        return replace(self, estimate=self.estimate.only(kept), folded=folded, undamped=undamped, origins=origins)

    def cuts_a_continuum(self, population: Population, is_taste: Array) -> bool:
        """Damped tastes already reach over their borders, so the test is of the search's."""
        people = few_people(people_of(population, independent=True))
        influence = replace(self.influence, damping=NO_DAMPING) if self.undamped else self.influence
        return is_continuum(self.undamped or self.estimate, replace(influence, unit=1.0), people, is_taste)


def _sums_of_copied_lists(scope: PopulationScope, found: Estimate, wanted: Wanted) -> list[TasteSums]:
    """With no number given, a much-copied list gets its own taste, or at its full weight it would take over one."""
    copied = [] if wanted.count else copied_lists(scope.population, found.mixture, wanted.least_share)
    copies = (Choices(lists.weighted(lists.row_weights * scope.share)) for lists in copied)
    return [TasteSums.of(choices, scope.influence, found.worths(0)) for choices in copies]


def _start_for(search: Search, scope: PopulationScope, wanted: Wanted) -> Estimate:
    """The tastes of a search, as the start for more people. The driver's sample counted a much-copied list once."""
    found = search.estimate
    sums = _sums_of_copied_lists(scope, found, wanted) if isinstance(search.scope, SampleScope) else []
    seen_share = search.scope.weight / max(scope.weight - sum(each.weight for each in sums), search.scope.weight)
    return Estimate([*found.sums, *sums], found.prior, np.append(found.coverages * seen_share, np.ones(len(sums))))


def _watched_lists(population: Population) -> Block:
    """The lists whose changes of group tell whether EM has converged."""
    return population.sample("lists").block.at_most(SETTINGS.watched_lists)


def _search_in_stages(search: Search, scope: PopulationScope, wanted: Wanted) -> Search:
    """Go on from a search of the sample, over ever more of the rankings."""
    for part in scope.stages():
        search = _fresh_search(part, _start_for(search, part, wanted), wanted)
        search.grow(wanted.most, SETTINGS.population_tol if part is scope else SETTINGS.stage_tol)
    search.confirm()
    search.resize(wanted.count)
    return search


def _refine_one_taste(scope: PopulationScope, estimate: Estimate) -> tuple[Estimate, Convergence]:
    if _is_small(scope.population):
        tol, max_iter = SETTINGS.driver_one_taste_tol, SETTINGS.driver_one_taste_max_iter
    else:
        tol, max_iter = SETTINGS.one_taste_tol, SETTINGS.one_taste_max_iter
    return fit_one_taste(scope, estimate.worths(0), strength=1.0, tol=tol, max_iter=max_iter)


@stage("last_stage")
def _finished(fit: MixtureFit, scope: PopulationScope, watched: Block, may_damp: bool) -> MixtureFit:
    """The fit after an E step in folds, any last stage, and the calibration of its probabilities."""
    if len(fit.estimate) == 1:
        return fit
    people = people_of(scope.population, independent=True)
    folded = FoldedScope.of(scope).e_step([fit.estimate])
    if not (half_lists := HalfLists.of(people, folded.source.folds, len(fit.estimate))):
        return replace(fit, folded=folded)
    damping = damping_for(people, SETTINGS) if may_damp else NO_DAMPING
    if damping and (damped := fit_damped(folded, damping, half_lists, watched, bool(fit.wanted.count))):
        estimate, influence = damped.folded.of_everyone, damped.folded.source.scope.influence
        n_before, n_after = (len(np.unique(each.mixture.predict(watched))) for each in (fit.estimate, estimate))
        if not fit.wanted.count or n_after >= n_before:  # or else it has lost a group that was asked for
            fit = replace(
                fit, estimate=estimate, influence=influence, convergence=damped.convergence, undamped=fit.estimate
            )
            folded = damped.folded
    return replace(fit, folded=folded, temperature=half_lists.temperature_to_report(folded))


@dataclass(frozen=True, eq=False)
class FoundTastes:
    """What a search or an update found, and the work that is left to make it a fit."""

    estimate: Estimate
    search: Search
    wanted: Wanted
    finish: Callable[[], MixtureFit]

    @property
    def are_real(self) -> bool:
        """Whether their number says something of the lists, and was not only asked for."""
        return not self.search.has_forced and self.wanted.count != 1

    def in_sample(self, population: Population, covered: Array) -> RealTastes:
        """The tastes of some sampled lists, which are then cut to the covered items."""
        people = spread_over(people_of(population, independent=True), SETTINGS.watched_lists)
        reason = _reason(self.search, self.wanted, len(self.estimate))
        return RealTastes(people.only(covered).ragged(), self.estimate.mixture.responsibilities(people), reason)


def find_tastes(population: Population, wanted: Wanted) -> FoundTastes:
    search = search_sample(population, wanted)
    scope = PopulationScope(SETTINGS, population, Influence.of(population))
    # A taste that the sample does not show would not be worth merging two that it does.
    has_enough = len(search.groups) >= (wanted.count or np.inf)
    if _is_small(population) or has_enough or not search.rounds:
        search.resize(wanted.count)
        estimate = _start_for(search, scope, wanted)
        before = None
    else:
        with progress("Searching for groups"):
            search = _search_in_stages(search, scope, wanted)
        estimate = search.estimate
        before = search.one_step_back
    return FoundTastes(estimate, search, wanted, partial(_refined, scope, search, wanted, before, estimate))


def _refined(
    scope: PopulationScope, search: Search, wanted: Wanted, before: Estimate | None, estimate: Estimate
) -> MixtureFit:
    with progress("Refining the groups by EM"):
        if len(estimate) == 1:
            estimate, convergence = _refine_one_taste(scope, estimate)
            return MixtureFit(estimate, scope.influence, convergence, search, wanted)
        watched = _watched_lists(scope.population)
        estimate, convergence = fit_tastes(scope, before, estimate, watched, held_out=not search.has_forced)
        estimate = with_best_strength(estimate, scope.influence, watched, SETTINGS)
        fit = MixtureFit(estimate, scope.influence, convergence, search, wanted)
        return _finished(fit, scope, watched, may_damp=True)


def fit_mixture(population: Population, wanted: Wanted) -> MixtureFit:
    return find_tastes(population, wanted).finish()


def refit_sample(population: Population, count: int, damping: Damping) -> PlackettLuceMixture:
    """A quick fit of so many tastes to a bootstrap replicate: the search, and the last stage if the model had it."""
    search = search_sample(population, Wanted(count))
    search.resize(count)
    if not damping or len(search.groups) < 2:
        return search.estimate.mixture
    scope = FoldedScope.of(PopulationScope(SETTINGS, population, replace(Influence.of(population), damping=damping)))
    folded = scope.e_step([search.estimate]).with_strength(SETTINGS.damped_prior_strength)
    for _ in range(SETTINGS.usual_damped_steps):
        folded = scope.e_step(folded.without_each)
    return folded.of_everyone.mixture


# From an earlier mixture


def _update_has_converged(before: Estimate, after: Estimate, watched: Block, moved: float) -> bool:
    """Whether an update needs no further step of EM, after one that moved this share of the watched lists.

    On short lists from a catalogue, one step takes the worths nearly all the way. On others it may not.
    """
    if moved > SETTINGS.update_members_tol:
        return False
    if not watched.unknown and are_short(float(watched.lengths.mean()), watched.n_items):
        return True
    gains = after.mixture.log_likelihoods(watched) - before.mixture.log_likelihoods(watched)
    n_choices = dot(Choices(watched).person_counts, watched.person_weights)
    return dot(gains, watched.person_weights) <= SETTINGS.update_gain_tol * n_choices


def _finish_update(
    search: Search, policy: UpdatePolicy, model_strength: float, watched: Block
) -> tuple[Estimate, Convergence]:
    """Take steps of EM over all the groups, if the search's last step did not converge.

    The estimates have the earlier model's strength of prior, since another would move people.
    """
    n_iter = 1
    while True:
        estimate = search.estimate.with_strength(model_strength)
        before = search.one_step_back.with_strength(model_strength) if search.one_step_back else None
        moved = moved_share(before, estimate, watched) if before else 1.0
        is_done = before is not None and _update_has_converged(before, estimate, watched, moved)
        if is_done or n_iter >= SETTINGS.update_max_iter:
            return estimate, Convergence(moved <= SETTINGS.update_members_tol, n_iter, moved, "members")
        policy.unfreeze()
        search.run_em()
        n_iter += 1


def update_mixture(population: Population, wanted: Wanted, earlier: EarlierTastes) -> FoundTastes:
    power = SETTINGS.update_temperature_power
    influence = replace(Influence.of(population), damping=earlier.damping, temperature_power=power)
    scope = PopulationScope(SETTINGS, population, influence)
    watched = _watched_lists(population)
    start = earlier.estimate(len(population.items), scope.weight)
    start = Estimate.of([*start.sums, *_sums_of_copied_lists(scope, start, wanted)], start.prior)
    groups = components_of(start)
    least_weight = wanted.least_weight(scope)
    policy = UpdatePolicy(
        scope,
        start,
        groups,
        earlier,
        least_weight,
        is_count_given=bool(wanted.count),
        max_prior_strength=_strength_for_search(watched.ragged()),
    )
    search = Search(scope, groups, start.prior, least_weight, policy)
    with progress("Updating the groups"):
        search.grow(max(wanted.most, (wanted.count or 0) + 1), SETTINGS.population_tol)
        search.confirm()
        search.resize(wanted.count)
        estimate, convergence = _finish_update(search, policy, start.prior.strength, watched)
        policy.record_replacements(search.groups)
    if policy.tastes_have_changed and not earlier.damping:  # people move in any case
        estimate = with_best_strength(estimate, scope.influence, watched, SETTINGS)
    origins = [policy.origin(group) for group in search.groups]
    fit = MixtureFit(estimate, scope.influence, convergence, search, wanted, origins=origins, endings=policy.endings)
    return FoundTastes(estimate, search, wanted, partial(_calibrated_as_before, fit, scope, watched, earlier))


def _calibrated_as_before(
    fit: MixtureFit, scope: PopulationScope, watched: Block, earlier: EarlierTastes
) -> MixtureFit:
    fit = _finished(fit, scope, watched, may_damp=False)
    if not fit.folded or earlier.firm_share is None:
        return fit
    temperature = no_surer_than_before(fit.tastes, fit.temperature, fit.folded, watched, earlier.firm_share)
    return replace(fit, temperature=temperature)
