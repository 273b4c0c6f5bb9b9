"""A population in, a fitted model out."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from ..count.pairs import Counts
from ..engine.population import Population
from ..groups.census import Census
from ..groups.mixture import Start, mixture_groups, search_sample, settle_mixture
from ..groups.nearest import nearest_groups
from ..median import Median, solve
from ..runtime.messages import notice, progress
from ..runtime.options import FitOptions
from ..tree.grow import Grower
from ..tree.size import grow_to_plateau
from ..tree.tree import Tree
from .fitted import Fitted
from .labels import LabelTable
from .misfit import Calibration, calibrate_leaves, calibrate_tastes

T = TypeVar("T")
Solver = Callable[[list[Counts]], list[Median]]
GROUP_ITEMS = {"last": 100, "unknown": 30}
"""The leading items of a group's median, in a wide catalogue. With many more, a small group's is seldom proved."""


def _sizes_itself(options: FitOptions) -> bool:
    rules = (options.max_leaves, options.max_depth, options.epsilon, options.min_leaf_size)
    return options.max_leaves == "auto" or all(rule is None for rule in rules)


def _few_can_answer(tree: Tree) -> bool:
    """Whether most rankings are undecided on the tree's questions."""
    if not tree.questions:
        return False
    first, second = np.array(list(tree.questions.values())).T
    decided = tree.root.before[first, second] + tree.root.before[second, first]
    return bool(decided.mean() < tree.root.weight / 2)


def _groups_wanted(options: FitOptions, tree_falls_short: bool) -> int | str | None:
    unasked = _sizes_itself(options) and tree_falls_short
    return options.groups or ("auto" if unasked or options.group_method != "auto" else None)


def _group_method(options: FitOptions, population: Population, wide: bool) -> str:
    if options.group_method != "auto":
        return options.group_method
    some_unknown = population.reading.unranked == "unknown" and population.mean_length < len(population.items) - 1e-9
    return "mixture" if wide or population.short or some_unknown else "nearest"


def _medians(population: Population, options: FitOptions, cells: list[Counts]) -> list[Median]:
    solver = partial(solve, method=options.median, seconds=options.median_time_limit, seed=population.seed)
    with progress("Solving medians"):
        return population.engine.map(solver, cells)


def fit_tree(population: Population, options: FitOptions) -> Fitted:
    """The tree alone: no medians yet, no groups, no sums for each item, and no anomaly scores."""
    covered = population.leading_items(options.tree_items)
    grower, reason = Grower(population.over(population.items.only(covered)), options), None
    if _sizes_itself(options):
        grown, tree, reason = grow_to_plateau(grower)
    else:
        grown = tree = grower.grow(options.max_leaves if isinstance(options.max_leaves, int) else math.inf)
    return Fitted(
        catalogue=population.items,
        covered=covered,
        reading=population.reading,
        options=replace(options, labels=None),
        seed=population.seed,
        split=grower.split,
        engine=population.engine.name,
        unit=population.unit,
        fingerprint=population.fingerprint,
        account=population.account,
        grown=grown,
        tree=tree,
        ids={leaf: at for at, leaf in enumerate(tree.leaves)},
        medians={},
        calibration=Calibration([], []),
        mean_length=population.mean_length,
        size_reason=reason,
    )


def _with_mixture(fitted: Fitted, population: Population, start: Start, solver: Solver) -> Fitted:
    shape, mixture = fitted.tree.shape(fitted.covered), settle_mixture(population, start)
    n_covered = min(len(fitted.covered), GROUP_ITEMS[fitted.reading.unranked]) if fitted.wide else len(fitted.covered)
    groups, mixture, listings = mixture_groups(population, shape, mixture, n_covered, solver)
    return replace(fitted, groups=groups, listings=listings, calibration=calibrate_tastes(mixture, population))


def _without_mixture(fitted: Fitted, population: Population, wanted: int | str | None, solver: Solver) -> Fitted:
    narrow, shape = population.over(fitted.items), fitted.tree.shape(fitted.covered)
    calibration = None if fitted.wide else calibrate_leaves(fitted.tree, narrow)
    if wanted:
        groups = nearest_groups(narrow, fitted.covered, fitted.tree, wanted, solver)
        listings, members = Census(shape, groups.router().route, dict.fromkeys(groups.ids)).take(population)
        fitted = replace(fitted, groups=replace(groups, listings=[members[at].listings for at in groups.ids]))
    else:
        listings = Census(shape).take(population)[0]
    if calibration:
        return replace(fitted, listings=listings, calibration=calibration)
    everyone = settle_mixture(population, search_sample(population, 1))
    return replace(
        fitted, listings=listings, one_taste=everyone.tastes, calibration=calibrate_tastes(everyone, population)
    )


def _report_shortfalls(fitted: Fitted, wanted: int | str | None) -> None:
    groups = fitted.groups
    if groups and isinstance(wanted, int) and len(groups.ids) < wanted:
        notice(f"Found {len(groups.ids)} groups, not {wanted}: the others would have no ranking.")
    medians = [*fitted.medians.values(), *(groups.medians if groups and groups.tastes else ())]
    if fitted.options.median == "exact" and (unproved := [median for median in medians if not median.optimal]):
        gap = max(1 - median.lower_bound / median.distortion for median in unproved)
        notice(
            f"{len(unproved)} of the medians could not be proved optimal; each is within {gap:.2%} of the optimum. "
            "A higher median_time_limit may close the gap."
        )


def fit_population(population: Population, options: FitOptions) -> Fitted:
    labels = LabelTable.read(options.labels).names_for(population.items) if options.labels is not None else {}
    wide = len(population.leading_items(options.tree_items)) < len(population.items)
    by_mixture, wanted = _group_method(options, population, wide) == "mixture", _groups_wanted(options, wide)
    solver = partial(_medians, population, options)
    # The driver and the executors would take turns to be idle, so work that nothing waits for goes to a thread.
    with ThreadPoolExecutor(1) as thread:

        def beside(work: Callable[[], T]) -> Callable[[], T]:
            """Start the work, and return how to get its result. In process nobody is idle, so it is done then."""
            if population.engine.name == "local":
                return work
            import scipy.sparse  # noqa: F401  (two threads that import SciPy at once can fail)

            return thread.submit(copy_context().run, work).result

        searching = beside(partial(search_sample, population, wanted)) if wanted and by_mixture else None
        fitted = fit_tree(population, options)
        wanted = wanted or _groups_wanted(options, _few_can_answer(fitted.grown))
        solving = beside(partial(solver, [fitted.tree.counts[leaf] for leaf in fitted.tree.leaves]))
        if wanted and by_mixture:
            with progress("Searching for groups"):
                start = searching() if searching else search_sample(population, wanted)
            fitted = _with_mixture(fitted, population, start, solver)
        else:
            fitted = _without_mixture(fitted, population, wanted, solver)
        fitted = replace(fitted, medians=dict(zip(fitted.tree.leaves, solving())), labels=labels)
    _report_shortfalls(fitted, wanted)
    return fitted
