"""A population in, a fitted model out: make the plan, run its stages, and build the model from what they found.

    tree       `grow_tree`
    groups     by k-medians or by the mixture, if the plan has any
    items      each leaf's item counts; the groups' pass takes them too
    scoring    the calibration of anomaly scores, and the predictor that completes lists
    medians    of the leaves

`plan.py` decides what is done, the stages do it, and only `_run_stages` knows what runs beside what. An update
runs the same stages from a `Start`, and `succession.py` then decides the ids.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from ..count.cells import Cell
from ..count.item_counts import ItemCounts
from ..count.pairs import Counts
from ..engine.population import Population
from ..groups.families import families_of
from ..groups.groups import Groups, MedianSolver, SegmentStats
from ..groups.kinds import kinds_of
from ..groups.kmedians import fit_kmedians
from ..groups.mixture.fit import (
    FoundTastes,
    MixtureFit,
    Wanted,
    cut_a_continuum,
    find_tastes,
    fit_mixture,
    real_tastes,
    update_mixture,
)
from ..groups.mixture.members import mixture_groups
from ..groups.mixture.people import people_of
from ..ingest.notices import look_like_shown_subsets
from ..median import Median, gap_text, method_for, needs_no_search, solve
from ..model.fitted import Fitted
from ..model.item_model import ItemModel
from ..model.item_table import ItemTable
from ..model.prediction import Predictor, fit_predictor, pair_model
from ..model.residuals import Calibration, calibrate_cells, calibrate_tastes
from ..runtime.errors import counted
from ..runtime.messages import notice, progress
from ..runtime.options import FitOptions
from ..runtime.stages import stage
from ..runtime.threads import one_blas_thread, side_work, thread_count
from .evidence import IdEvidence, gather_evidence
from .grow_tree import GrownTree, grow_tree
from .item_options import item_table_for
from .plan import AnomalyReference, GroupPlan, Plan, make_plan
from .stability import bootstrap_stability
from .start import Start
from .succession import assign_ids

_HIDDEN_TASTE_ENTRIES = 2**16  # of the sample; bounds the cost of a check that only leads to a notice
_DRIVER_MEDIANS = 40  # the most cheap medians that the driver solves sooner than a job would
_NOTICEABLE_GAP = 0.001  # with `auto`, a smaller gap is reported in the summary alone


@dataclass(frozen=True, eq=False)
class _Grouping:
    groups: Groups
    leaf_item_counts: dict[Cell, ItemCounts]
    mixture: MixtureFit | None = None


@dataclass(frozen=True, eq=False)
class _Scoring:
    calibration: Calibration = field(default_factory=lambda: Calibration([], [], []))
    predictor: Predictor = field(default_factory=Predictor.plain)
    one_taste: MixtureFit | None = None


@dataclass(frozen=True, eq=False)
class _Results:
    """What the stages found. The defaults are those of a tree alone."""

    grown: GrownTree
    medians: list[Median] = field(default_factory=list)
    item_counts: dict[Cell, ItemCounts] | None = None
    grouping: _Grouping | None = None
    scoring: _Scoring = field(default_factory=_Scoring)


def fit_population(population: Population, options: FitOptions, earlier: Fitted | None = None) -> Fitted:
    """Fit a model from nothing, or as an update of an `earlier` one."""
    return assign_ids(*fit_before_ids(population, options, earlier))


@stage("model")
def fit_before_ids(
    population: Population, options: FitOptions, earlier: Fitted | None = None
) -> tuple[Fitted, IdEvidence | None]:
    """A model whose segments are numbered by position, and in an update the evidence for `assign_ids`."""
    plan = make_plan(population, options, earlier.groups if earlier else None)
    start = Start(earlier, population) if earlier else None
    item_table = item_table_for(options, population.spec, population.items)
    if start:
        item_table = start.item_table().updated_by(item_table)
    plan, results = _run_stages(plan, population, options, start)
    fitted = _build_model(population, options, results, item_table)
    if options.recommend:
        with stage("recommend"), progress("Counting which items go together"):
            fitted = replace(fitted, item_model=ItemModel.fitted_to(population))
    evidence = None
    if start:
        mixture = results.grouping.mixture if results.grouping else None
        evidence = gather_evidence(fitted, start, results.grown.earlier_today, mixture)
    _report_shortfalls(plan, fitted)
    _report_convergence(results)
    _report_hidden_tastes(plan, fitted, population)
    if options.stability:  # the bootstrap refits a finished model, here as in `Model.stability`
        fitted = replace(fitted, stability_estimates=bootstrap_stability(fitted, population))
    return fitted, evidence


def fit_tree(population: Population, options: FitOptions, against_null: bool = True) -> Fitted:
    """A model that can only route rankings and word its rules: no medians, groups, item counts or anomaly scores."""
    return _build_model(population, options, _Results(grow_tree(population, options, against_null)), ItemTable())


def _build_model(population: Population, options: FitOptions, results: _Results, item_table: ItemTable) -> Fitted:
    grown, scoring = results.grown, results.scoring
    return Fitted(
        catalogue=population.items,
        covered=grown.covered,
        spec=population.spec.without_dates(),
        options=replace(options, labels=None, item_attributes=None),
        seed=population.seed,
        split=grown.split,
        engine=population.engine.name,
        unit=population.unit,
        fingerprint=population.fingerprint,
        account=population.account,
        grown=grown.grown,
        tree=grown.tree,
        ids={leaf: number for number, leaf in enumerate(grown.tree.leaves)},
        medians=dict(zip(grown.tree.leaves, results.medians)),
        calibration=scoring.calibration,
        mean_length=population.mean_length,
        size_reason=grown.reason,
        doubtful=grown.doubtful,
        groups=results.grouping.groups if results.grouping else None,
        item_counts=results.item_counts,
        one_taste=scoring.one_taste.tastes if scoring.one_taste else None,
        predictor=scoring.predictor,
        item_table=item_table,
    )


# What runs beside what


def _run_stages(plan: Plan, population: Population, options: FitOptions, start: Start | None) -> tuple[Plan, _Results]:
    """The final plan, and its results. Work on the sample uses one core and a pass uses the others, so they overlap.

    The mixture's fit runs beside the tree's growth, and the leaves' medians beside all that follows it. In a catalogue
    the tree waits only for the search, to be sized by its tastes. Without groups, the pass for item counts runs beside
    the scoring stage.
    """
    overlap = _is_worth_overlapping(population)
    if overlap:
        import scipy.sparse  # two threads that import parts of SciPy at once can fail
        import scipy.special  # noqa: F401

    with side_work(at_once=overlap) as aside:
        tastes = cache(aside(partial(_find_tastes, population, plan.mixture.wanted, start))) if plan.mixture else None
        mixture = aside(partial(_finish_mixture, tastes)) if tastes else None
        grown = grow_tree(
            population, options, against_null=True, start=start, groups=tastes if plan.tree.wide else None
        )
        plan = plan.given_tree(grown)
        leaf_counts = [grown.tree.counts[leaf] for leaf in grown.tree.leaves]
        solver = partial(_solve_medians, population, options, plan)
        medians = aside(partial(solver, leaf_counts))
        if plan.groups:
            grouping = _find_groups(plan.groups, population, solver, grown, mixture, start)
            grouping = _characterised(grouping, plan, population, start)
            scoring = _fit_scoring(plan, population, grown, grouping)
            return plan, _Results(grown, medians(), grouping.leaf_item_counts, grouping, scoring)
        item_counts = aside(partial(_count_items, population, grown))
        with one_blas_thread if overlap else nullcontext():
            scoring = _fit_scoring(plan, population, grown, None)
        return plan, _Results(grown, item_counts=item_counts(), medians=medians(), scoring=scoring)


def _is_worth_overlapping(population: Population) -> bool:
    is_large = not population.sample("lists", representative=False).is_everything
    return population.engine.name == "spark" or (is_large and thread_count() > 1)


# The stages


@stage("medians")
def _solve_medians(population: Population, options: FitOptions, plan: Plan, cells: list[Counts]) -> list[Median]:
    method = method_for(options.median, plan.tree.wide)
    solver = partial(solve, method=method, seconds=options.median_time_limit, seed=population.seed)
    are_few_and_cheap = method == "auto" and len(cells) <= _DRIVER_MEDIANS
    is_quicker_than_a_job = are_few_and_cheap or (method == "exact" and all(map(needs_no_search, cells)))
    with progress("Solving medians"):
        # Threads would gain nothing here, and would use up one another's time limits.
        if is_quicker_than_a_job or population.engine.name == "local":
            return list(map(solver, cells))
        return population.engine.map(solver, cells)


def _count_items(population: Population, grown: GrownTree) -> dict[Cell, ItemCounts]:
    return SegmentStats(grown.tree.shape(grown.covered)).collect(population).leaves


@stage("groups")
def _find_tastes(population: Population, wanted: Wanted, start: Start | None) -> FoundTastes:
    earlier = start.tastes() if start else None
    return update_mixture(population, wanted, earlier) if earlier else find_tastes(population, wanted)


@stage("groups")
def _finish_mixture(tastes: Callable[[], FoundTastes]) -> MixtureFit:
    return tastes().finish()


def _find_groups(
    plan: GroupPlan,
    population: Population,
    solver: MedianSolver,
    grown: GrownTree,
    started: Callable[[], MixtureFit] | None,
    start: Start | None,
) -> _Grouping:
    """Find the groups by the plan's method. `started` waits for the mixture, if its fit was started earlier."""
    if plan.method == "nearest":
        earlier = start.medians(grown.covered, grown.tree.root) if start else None
        kmedians = fit_kmedians(population, grown.covered, grown.tree, plan.wanted, solver, earlier)
        return _Grouping(kmedians.groups, kmedians.leaf_item_counts)
    with progress("Searching for groups"):
        mixture = started() if started else _finish_mixture(partial(_find_tastes, population, plan.wanted, start))
    shape = grown.tree.shape(grown.covered)
    return _Grouping(*mixture_groups(population, shape, mixture, plan.n_items, solver))


def _characterised(grouping: _Grouping, plan: Plan, population: Population, start: Start | None) -> _Grouping:
    """The grouping with its groups' kinds and families, and whether they are cuts of a continuum."""
    groups = grouping.groups
    by_items = population.spec.unranked == "last" and (plan.tree.wide or population.short)
    assert groups.item_counts
    most_entries = grouping.mixture.most_entries if grouping.mixture else np.full(len(groups.ids), np.inf)
    kinds = kinds_of(groups.counts, groups.item_counts, by_items, population.survey, most_entries)
    earlier = dict(zip(start.earlier.ids_of("group"), start.earlier.families or ())) if start else {}
    origins = grouping.mixture.origins if grouping.mixture else None
    families_before = [earlier.get(origin.id, -1) if origin.id is not None else -1 for origin in origins or ()]
    unknown = population.spec.unranked == "unknown"
    families = families_of(groups.item_counts, kinds, unknown, families_before, groups.halves)
    is_taste = np.array(kinds) == "taste"
    if origins and groups.damping and start and start.earlier.groups:  # an update has no undamped tastes to test
        is_continuum = start.earlier.groups.is_continuum and len(kinds) > 1
    elif grouping.mixture:
        is_continuum = grouping.mixture.cuts_a_continuum(population, is_taste)
    else:
        is_continuum = len(kinds) > 1 and cut_a_continuum(population, groups.route, is_taste)
    return replace(grouping, groups=replace(groups, kinds=kinds, families=families, is_continuum=is_continuum))


@stage("scoring")
def _fit_scoring(plan: Plan, population: Population, grown: GrownTree, grouping: _Grouping | None) -> _Scoring:
    groups, mixture = (grouping.groups, grouping.mixture) if grouping else (None, None)
    one_taste = None
    if plan.anomaly_reference is AnomalyReference.ONE_TASTE:
        mixture = one_taste = fit_mixture(population, Wanted(1))
    if mixture:
        calibration = calibrate_tastes(mixture, groups.kinds if groups and not one_taste else None, population)
    else:
        calibration = calibrate_cells(grown.tree, plan.tree.auto_sized, groups, population)
    pairs = pair_model(mixture.tastes if mixture else None, groups, grown.tree, population.unit)
    people = people_of(population)
    with one_blas_thread:  # its systems are so small that threads only wait for one another
        return _Scoring(calibration, fit_predictor(people, pairs, population.seed), one_taste)


# Notices


def _report_shortfalls(plan: Plan, fitted: Fitted) -> None:
    if warning := fitted.warning_of_chance():
        notice(f"{warning} With max_leaves='auto' those are left out.")
    group_medians = fitted.groups.medians if fitted.groups else []
    if plan.groups and len(group_medians) < (plan.groups.wanted.count or 0):
        found = counted(len(group_medians), "group")
        why = "the others would have no ranking."
        if plan.mixture and (fitted.mean_length or 0) <= 1:
            why = "single choices cannot tell one taste from several. group_method='nearest' divides them anyway."
        notice(f"Found {found}, not {plan.groups.wanted.count}: {why}")
    # A k-medians centre is left as it is when a better one would gain little, so it claims no optimum.
    medians = [*fitted.medians.values(), *(group_medians if plan.mixture else ())]
    method = method_for(fitted.options.median, fitted.wide)
    unproved = [median for median in medians if not median.optimal]
    gap = max((median.gap for median in unproved), default=0.0)
    if (method == "exact" and unproved) or (method == "auto" and gap > _NOTICEABLE_GAP):
        remedy = "A higher median_time_limit" if method == "exact" else "median='exact'"
        notice(
            f"{len(unproved)} of the medians could not be proved optimal. The gap to the optimum is at most "
            f"{gap_text(gap)}. {remedy} may close it."
        )


def _report_convergence(results: _Results) -> None:
    mixture = results.scoring.one_taste or (results.grouping.mixture if results.grouping else None)
    if mixture is None or (em := mixture.convergence).converged:
        return
    change = f"{em.last_change:.2%}" if em.last_change >= 1e-4 else "less than 0.01%"
    last_step = f"moved {change} of the lists" if em.change_of == "members" else f"changed the worths by {change}"
    meaning = (
        "Each group's share and median are still those of its members, but similar groups could trade a few. "
        "Fewer groups usually converge sooner."
        if len(mixture.tastes) > 1
        else "The model can be used as it is, but its worths are approximate."
    )
    notice(f"EM stopped at its limit of {em.n_iter} steps before converging; the last one {last_step}. {meaning}")


def _report_hidden_tastes(plan: Plan, fitted: Fitted, population: Population) -> None:
    """Give a notice if the rankings look like one taste only because unranked items count as last.

    Chance in what people were shown can then drown tastes that the order within their lists has.
    """
    if fitted.groups:
        chose_one = len(fitted.groups.ids) == 1 and plan.groups is not None and not plan.groups.wanted.count
    else:
        chose_one = plan.tree.auto_sized and not fitted.tree.questions
    if not chose_one or plan.tree.by_attributes or population.spec.unranked != "last" or population.strict:
        return
    sample = population.sample("lists", representative=False)
    if population.spec.numbers != "scores" and not look_like_shown_subsets(sample.block):
        return
    if len(real_tastes(population.over(fitted.items), Wanted(None, 0.01, 2), _HIDDEN_TASTE_ENTRIES, unknown=True)) > 1:
        notice(
            "Read with unranked='last', these rankings look like one taste, but the order within them shows "
            "several. Give unranked='unknown' (--unranked unknown) to see them."
        )
