"""The last stage of a fit: EM that damps long lists, so that the borders between tastes follow noise less.

The more it damps, the better two samples agree, until tastes merge. So it starts strong, and eases off whenever
held-out half-lists agree less through its tastes than they did through the search's.

Each fold is judged by the others. Leave-one-out would have to guess what part of a person each taste had counted, and
with soft responsibilities a wrong guess sends people to and fro.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...data.block import Block
from .damping import Damping
from .em import Convergence, moved_share
from .folds import FoldedSums
from .half_lists import HalfLists


class DampedFit(NamedTuple):
    folded: FoldedSums  # whose scope has the damping that it ended with
    convergence: Convergence


def fit_damped(
    folded: FoldedSums, damping: Damping, half_lists: HalfLists, watched: Block, is_count_given: bool
) -> DampedFit | None:
    """Go on from an E step of the search's tastes. None unless held-out lists call for damping, and bear it out."""
    settings = folded.source.scope.settings
    folded = folded.with_strength(settings.damped_prior_strength)
    at_first = half_lists.judged_by(folded)
    temperature = at_first.best_temperature
    if temperature.of(np.array(damping.usual_choices)) < settings.min_damped_temperature:
        return None
    kept = settings.min_kept_information_if_given if is_count_given else settings.min_kept_information
    least_information = kept * at_first.information(temperature.correlation)

    usual_steps, max_steps = settings.usual_damped_steps, settings.max_damped_steps
    if folded.source.folds.count == 2:
        usual_steps, max_steps = settings.large_input_damped_steps, 2 * settings.large_input_damped_steps

    for n_iter in range(settings.damped_steps_per_check, max_steps + 1, settings.damped_steps_per_check):
        scope = folded.source.with_damping(damping)
        for _ in range(settings.damped_steps_per_check):
            before, folded = folded, scope.e_step(folded.without_each)
        moved = moved_share(before.of_everyone, folded.of_everyone, watched)
        result = DampedFit(folded, Convergence(moved <= settings.members_tol, n_iter, moved, "members"))
        is_borne_out = half_lists.judged_by(folded).information(temperature.correlation) >= least_information
        if not is_borne_out:
            damping = replace(damping, correlation=damping.correlation * settings.damping_relief)
        elif moved <= settings.damped_members_tol or n_iter >= usual_steps:
            return result
    return None
