"""A population in, a fitted model out."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from ..count.pairs import Counts
from ..engine.notices import look_like_shown_subsets
from ..engine.population import Population
from ..groups.census import Census
from ..groups.mixture import Start, mixture_groups, real_tastes, search_sample, settle_mixture
from ..groups.nearest import nearest_groups
from ..groups.people import people_of
from ..median import Median, needs_no_search, solve
from ..runtime.errors import CoastError, counted
from ..runtime.messages import notice, progress
from ..runtime.options import MAX_GROUPS, FitOptions
from ..runtime.threads import one_blas_thread, side_work, thread_count
from ..tree.tree import Tree
from .fit_tree import fit_tree, sizes_itself
from .fitted import Fitted
from .labels import LabelTable
from .misfit import calibrate_leaves, calibrate_tastes
from .prediction import learn
from .segment import GROUP_ITEMS
from .stability import firmness

Solver = Callable[[list[Counts]], list[Median]]


def _few_can_answer(tree: Tree) -> bool:
    """Whether most rankings are undecided on the tree's questions."""
    if not tree.questions:
        return False
    first, second = np.array(list(tree.questions.values())).T
    decided = tree.root.before[first, second] + tree.root.before[second, first]
    return bool(decided.mean() < tree.root.weight / 2)


def _groups_wanted(options: FitOptions, tree_falls_short: bool) -> int | str | None:
    unasked = sizes_itself(options) and tree_falls_short and not options.split_on
    return options.groups or ("auto" if unasked or options.group_method != "auto" else None)


def _group_method(options: FitOptions, population: Population, wide: bool) -> str:
    if population.by_user:
        if options.group_method == "nearest":
            raise CoastError("With user, only the mixture can give each person one group. Leave out group_method.")
        return "mixture"
    if options.group_method != "auto":
        return options.group_method
    some_unknown = population.reading.unranked == "unknown" and population.mean_length < len(population.items) - 1e-9
    return "mixture" if wide or population.short or some_unknown else "nearest"


def _medians(population: Population, options: FitOptions, cells: list[Counts]) -> list[Median]:
    solver = partial(solve, method=options.median, seconds=options.median_time_limit, seed=population.seed)
    if options.median == "exact" and all(map(needs_no_search, cells)):  # sooner done than a job is started
        return list(map(solver, cells))
    with progress("Solving medians"):
        return population.engine.map(solver, cells)


def _with_mixture(fitted: Fitted, population: Population, start: Start, solver: Solver) -> Fitted:
    shape, mixture = fitted.tree.shape(fitted.covered), settle_mixture(population, start)
    n_covered = min(len(fitted.covered), GROUP_ITEMS[fitted.reading.unranked]) if fitted.wide else len(fitted.covered)
    groups, mixture, listings = mixture_groups(population, shape, mixture, n_covered, solver)
    return replace(fitted, groups=groups, listings=listings, calibration=calibrate_tastes(mixture, population))


def _with_nearest_groups(fitted: Fitted, population: Population, wanted: int | str, solver: Solver) -> Fitted:
    groups = nearest_groups(population.over(fitted.items), fitted.covered, fitted.tree, wanted, solver)
    census = Census(fitted.tree.shape(fitted.covered), groups.router().route, dict.fromkeys(groups.ids))
    listings, members = census.take(population)
    return replace(
        fitted, listings=listings, groups=replace(groups, listings=[members[group].listings for group in groups.ids])
    )


def _calibrated_without_mixture(fitted: Fitted, population: Population) -> Fitted:
    """Odd rankings are judged against the leaves; or, where those see only some items, against everyone's taste."""
    if not fitted.wide:
        return replace(fitted, calibration=calibrate_leaves(fitted.tree, population))
    everyone = settle_mixture(population, search_sample(population, 1))
    return replace(fitted, one_taste=everyone.tastes, calibration=calibrate_tastes(everyone, population))


def _with_predictor(fitted: Fitted, population: Population) -> Fitted:
    return replace(fitted, predictor=learn(people_of(population), fitted.opinions(), population.seed))


def _report_shortfalls(fitted: Fitted, wanted: int | str | None) -> None:
    groups = fitted.groups
    if warning := fitted.warning_of_chance():
        notice(f"{warning} With max_leaves='auto' those are left out.")
    if groups and isinstance(wanted, int) and len(groups.ids) < wanted:
        notice(f"Found {counted(len(groups.ids), 'group')}, not {wanted}: the others would have no ranking.")
    medians = [*fitted.medians.values(), *(groups.medians if groups and groups.tastes else ())]
    if fitted.options.median == "exact" and (unproved := [median for median in medians if not median.optimal]):
        gap = max(1 - median.lower_bound / median.distortion for median in unproved)
        notice(
            f"{len(unproved)} of the medians could not be proved optimal; each is within {gap:.2%} of the optimum. "
            "A higher median_time_limit may close the gap."
        )


def _mention_hidden_tastes(fitted: Fitted, population: Population, wanted: int | str | None) -> None:
    """With `last`, chance in what people were shown can drown tastes that the order within their lists has."""
    found_one = len(fitted.groups.ids) == 1 if fitted.groups else fitted.size_reason and not fitted.tree.questions
    if (
        fitted.by_attributes
        or not found_one
        or isinstance(wanted, int)
        or population.reading.unranked != "last"
        or population.strict
    ):
        return
    doubtful = population.reading.numbers == "scores" or look_like_shown_subsets(population.lowest_hashes.block)
    if doubtful and len(real_tastes(population.over(fitted.items), 2, 2**16, unknown=True)) > 1:
        notice(
            "Read with unranked='last', these rankings look like one taste, but the order within them shows "
            "several. Give unranked='unknown' (--unranked unknown) to see them."
        )


def _check_groups(population: Population, groups: int | str | None) -> None:
    distinct = population.lowest_hashes
    if isinstance(groups, int) and groups > MAX_GROUPS and (len(distinct.hashes) > MAX_GROUPS or not distinct.complete):
        raise CoastError(f"groups={groups} is past the limit of {MAX_GROUPS}. Give fewer, or groups='auto'.")


def fit_population(population: Population, options: FitOptions) -> Fitted:
    """The tree; then any groups, each segment's items, the anomaly scale and the predictor; and the medians."""
    _check_groups(population, options.groups)
    labels = LabelTable.read(options.labels).names_for(population.items) if options.labels is not None else {}
    wide = len(population.leading_items(options.tree_items)) < len(population.items)
    by_mixture = _group_method(options, population, wide) == "mixture"
    wanted = _groups_wanted(options, wide or bool(population.by_user))
    solver = partial(_medians, population, options)
    is_large = not population.lowest_hashes.complete
    overlaps = population.engine.name == "spark" or is_large and thread_count() > 1
    if overlaps:
        import scipy.sparse  # two threads that import parts of SciPy at once can fail
        import scipy.special  # noqa: F401

    # Work on the sample uses one core and a pass uses the others, so what nothing waits for runs beside.
    with side_work(at_once=overlaps) as start:
        search = start(partial(search_sample, population, wanted)) if wanted and by_mixture else None
        fitted = fit_tree(population, options)
        wanted = wanted or _groups_wanted(options, not options.split_on and _few_can_answer(fitted.grown))
        medians = start(partial(solver, [fitted.tree.counts[leaf] for leaf in fitted.tree.leaves]))
        if wanted and by_mixture:
            with progress("Searching for groups"):
                searched = search() if search else search_sample(population, wanted)
            fitted = _with_predictor(_with_mixture(fitted, population, searched, solver), population)
        elif wanted:
            fitted = _with_nearest_groups(fitted, population, wanted, solver)
            fitted = _with_predictor(_calibrated_without_mixture(fitted, population), population)
        else:
            census = start(partial(Census(fitted.tree.shape(fitted.covered)).take, population))
            with one_blas_thread if overlaps else nullcontext():
                fitted = _with_predictor(_calibrated_without_mixture(fitted, population), population)
            fitted = replace(fitted, listings=census()[0])
        fitted = replace(fitted, medians=dict(zip(fitted.tree.leaves, medians())), labels=labels)
    _report_shortfalls(fitted, wanted)
    _mention_hidden_tastes(fitted, population, wanted)
    return replace(fitted, firmness=firmness(fitted, population)) if options.stability else fitted
