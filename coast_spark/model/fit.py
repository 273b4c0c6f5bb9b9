"""A population in, a fitted model out."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from ..count.pairs import Counts
from ..engine.population import Population
from ..groups.nearest import find_groups
from ..median import Median, solve
from ..runtime.messages import notice, progress
from ..runtime.options import FitOptions
from ..tree.grow import Grower
from ..tree.size import grow_to_plateau
from .anomaly import calibrate
from .fitted import Fitted


def _sizes_itself(options: FitOptions) -> bool:
    rules = (options.max_leaves, options.max_depth, options.epsilon, options.min_leaf_size)
    return options.max_leaves == "auto" or all(rule is None for rule in rules)


def fit_population(population: Population, options: FitOptions) -> Fitted:
    grower, reason = Grower(population, options), None
    if _sizes_itself(options):
        grown, tree, reason = grow_to_plateau(grower)
    else:
        grown = tree = grower.grow(options.max_leaves if isinstance(options.max_leaves, int) else math.inf)

    def medians_of(cells: list[Counts]) -> list[Median]:
        solver = partial(solve, method=options.median, seconds=options.median_time_limit, seed=population.seed)
        with progress("Solving medians"):
            return population.engine.map(solver, cells)

    with ThreadPoolExecutor(1) as driver:  # the driver would be idle while the executors solve
        calibration = driver.submit(
            calibrate, tree, population.sample.block, population.sample.complete, population.unit
        )
        medians = medians_of([tree.counts[leaf] for leaf in tree.leaves])
        groups = find_groups(population, tree, options.groups, medians_of) if options.groups else None
    if options.median == "exact" and (unproved := [median for median in medians if not median.optimal]):
        gap = max(1 - median.lower_bound / median.distortion for median in unproved)
        notice(
            f"{len(unproved)} of the medians could not be proved optimal; each is within {gap:.2%} of the optimum. "
            "A higher median_time_limit may close the gap."
        )
    return Fitted(
        items=population.items,
        reading=population.reading,
        options=options,
        seed=population.seed,
        split=grower.split,
        engine=population.engine.name,
        unit=population.unit,
        fingerprint=population.fingerprint,
        account=population.account,
        grown=grown,
        tree=tree,
        ids={leaf: at for at, leaf in enumerate(tree.leaves)},
        medians=dict(zip(tree.leaves, medians)),
        calibration=calibration.result(),
        size_reason=reason,
        groups=groups,
    )
