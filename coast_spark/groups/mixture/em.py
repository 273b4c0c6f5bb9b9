"""EM to the end, once the tastes are found: for one taste, which is plain maximum likelihood, and for several."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...data.block import Block
from ...runtime.arrays import Array, dot, rounded
from .choices import LEAST_WORTH, Choices
from .e_step import Estimate
from .people import Influence
from .scopes import Scope
from .settings import SearchSettings
from .sums import DenseTaste, TasteSums


@dataclass(frozen=True)
class Convergence:
    """How a run of EM ended."""

    converged: bool
    n_iter: int  # E steps
    last_change: float
    change_of: Literal["worths", "members"]  # relative, or the share of lists that changed group


def _change_of_worths(before: Array, after: Array, wins: Array) -> float:
    """The root mean square change of the log-worths, weighted by the items' wins."""
    return float(np.sqrt(dot(np.log(after / before) ** 2, wins) / max(float(wins.sum()), 1e-300)))


# One taste


def _squarem_step(path: list[Array], wins: Array) -> Array:
    """Where two steps of EM are heading: Varadhan and Roland's squared extrapolation, in the log-worths."""
    start, middle, end = map(np.log, path)
    step, bend = middle - start, end - 2 * middle + start
    reach = np.clip(np.sqrt(dot(step**2, wins) / max(dot(bend**2, wins), 1e-300)), 1, 50)
    logs = start + 2 * reach * step + reach**2 * bend
    worths = np.exp(logs - logs.max())
    return rounded(np.maximum(worths / worths.sum(), LEAST_WORTH), 24)


def fit_one_taste(
    scope: Scope, worths: Array, strength: float, tol: float, max_iter: int
) -> tuple[Estimate, Convergence]:
    """Fit one taste by minorise-maximise steps from these worths, with an extrapolation after every two.

    An extrapolation that lowers the likelihood is taken back.
    """
    path = [worths]  # the plain steps since the last extrapolation
    extrapolated: Array | None = None
    estimate: Estimate | None = None
    best_log_likelihood = -np.inf
    change = np.inf
    n_iter = 0
    while change > tol and n_iter < max_iter:
        n_iter += 1
        current = path[-1] if extrapolated is None else extrapolated
        sums, log_likelihood = scope.one_taste_e_step(current)
        if extrapolated is not None:
            if log_likelihood < best_log_likelihood:
                path = path[-1:]
                extrapolated = None
                continue
            path = []
        best_log_likelihood = log_likelihood
        estimate = scope.m_step([sums], strength)
        path.append(estimate.mixture.of_taste(0))
        wins = sums.for_every_item()[0]
        change = _change_of_worths(current, path[-1], wins)
        extrapolated = _squarem_step(path, wins) if len(path) == 3 and change > tol else None
    assert estimate
    return estimate, Convergence(change <= tol, n_iter, change, "worths")


# Several


def moved_share(before: Estimate, after: Estimate, watched: Block) -> float:
    """The share of the watched lists whose likeliest taste differs between two estimates."""
    return float(
        np.average(before.mixture.predict(watched) != after.mixture.predict(watched), weights=watched.row_weights)
    )


def _worths_are_steady(before: Estimate, after: Estimate, tol: float) -> bool:
    def change(taste: int, sums: TasteSums) -> float:
        return _change_of_worths(before.worths(taste)[sums.items], after.worths(taste)[sums.items], sums.wins)

    changes = [change(taste, sums) for taste, sums in enumerate(after.sums)]
    return dot(np.square(changes), after.mixture.shares) <= tol**2


def fit_tastes(
    scope: Scope, before: Estimate | None, estimate: Estimate, watched: Block, held_out: bool
) -> tuple[Estimate, Convergence]:
    """Run EM until few of the watched lists change group. `before` is given if `estimate` is the step after it.

    Held out, people on a border may change sides for ever. So the last steps are plain EM, which does converge.
    """
    settings = scope.settings
    cheap_steps = min(int(settings.final_work / scope.cost(len(estimate))), settings.max_cheap_steps)
    n_iter = 0
    while True:
        if before is not None and len(before) != len(estimate):  # a taste was dropped, so the two do not compare
            before = None
        is_cheap = n_iter < cheap_steps
        if not is_cheap or (before and _worths_are_steady(before, estimate, settings.worths_tol)):
            moved = moved_share(before, estimate, watched) if before else 1.0
            converged = moved <= settings.members_tol
            if converged or n_iter >= cheap_steps + settings.max_plain_steps:
                return estimate, Convergence(converged, n_iter, moved, "members")
        totals = scope.e_step(estimate, held_out=held_out and is_cheap)
        before = estimate
        estimate = scope.m_step([total.sums for total in totals.values()], estimate.prior.strength)
        n_iter += 1


def with_best_strength(estimate: Estimate, influence: Influence, watched: Block, settings: SearchSettings) -> Estimate:
    """The estimate with the prior under which members of the largest groups are likeliest, each held out."""
    lists = watched.ragged()
    scores = np.zeros(len(settings.prior_strengths))
    ones = np.ones(lists.n_items)
    groups = estimate.mixture.predict(lists)[lists.person_offsets[:-1]]
    n_judged = min(settings.groups_for_strength, len(np.unique(groups)))
    for taste in np.argsort(-np.bincount(groups), kind="stable")[:n_judged].tolist():
        choices = Choices(lists.take_people(np.flatnonzero(groups == taste)))
        sums = estimate.sums[taste].dense()
        own = influence.own_weights(choices)
        people = np.arange(choices.lists.n_people)
        rarities = estimate.prior.held_out_rarities(choices, own, estimate.worths(taste))
        for number, strength in enumerate(settings.prior_strengths):
            dense = DenseTaste.of(sums, estimate.prior.with_strength(strength), ones)
            log_likelihoods = dense.held_out(
                choices, people, own, np.ones(len(people)), np.float32(strength) * rarities
            )
            scores[number] += dot(choices.lists.weighted(own).person_weights, log_likelihoods)
    return estimate.with_strength(settings.prior_strengths[int(scores.astype(np.float32).argmax())])
