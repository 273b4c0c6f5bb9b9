"""The Kemeny median, proved.

Some median keeps the strongly connected components of the majority graph in topological order, so each
component is solved alone: a small one by dynamic programming over subsets, a larger one by HiGHS. Where a proof would
pass its `ProofLimits`, local search gives the order, and a packing of cycles the lower bound.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import Array
from .heuristics import borda, disagreement, improve, local_search

# Heuristics on cost: n items have 2^n subsets, and their integer program has about n^3 / 6 possible constraints.
_SUBSET_ITEMS = 13  # the largest component that is solved by dynamic programming
_NEW_CYCLES = 20_000  # the most constraints that are added in one round


@dataclass(frozen=True)
class ProofLimits:
    """How far HiGHS may go for one median."""

    seconds: float = math.inf
    items: int = 300  # of a component
    rounds: float = math.inf  # of adding constraints, for a component
    nodes: int | None = None  # of branch and bound, in a round


CHEAP_PROOF = ProofLimits(items=24, rounds=8, nodes=1)
"""Limits on work alone, so that a busy machine gives the same median. A proof within them takes milliseconds."""


def majority_order(margins: Array) -> Array | None:
    """If the items win 0, 1, 2, ... majorities, those are transitive, and their order is the only median."""
    wins = (margins > 0).sum(axis=1)
    order = np.argsort(-wins)
    return order if np.array_equal(wins[order[::-1]], np.arange(len(wins))) else None


def components(margins: Array) -> Iterator[Array]:
    """Yield the strongly connected components in an order that no majority contradicts, and else by mean rank."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import connected_components

    beats = margins > 0
    preferred = borda(margins)
    component = connected_components(csr_matrix(beats), connection="strong")[1]
    beats &= component[:, None] != component
    above = np.bincount(component, beats.sum(axis=0))  # majorities over each component that are still to be placed
    while (ready := above[component[preferred]] == 0).any():
        chosen = component[preferred[ready.argmax()]]
        members = np.flatnonzero(component == chosen)
        yield members
        above -= np.bincount(component, beats[members].sum(axis=0))
        above[chosen] = -1


def _by_subsets(margins: Array) -> Array:
    """The best order, by dynamic programming: least[S] is the least cost of putting the items of S first."""
    n = len(margins)
    subsets = np.arange(1 << n)
    bit = 1 << np.arange(n)
    member = (subsets[:, None] & bit) > 0
    overruled = member @ margins.clip(min=0).T  # [S, i]: the cost of putting i after all of S
    least = np.zeros(1 << n)
    last = np.zeros(1 << n, int)  # of each subset: the last item in its best order
    sizes = member.sum(axis=1)
    for size in range(1, n + 1):
        layer = subsets[sizes == size]
        costs = np.where(member[layer], least[layer[:, None] ^ bit] + overruled[layer], np.inf)
        least[layer], last[layer] = costs.min(axis=1), costs.argmin(axis=1)
    order = []
    subset = (1 << n) - 1
    while subset:
        order.append(last[subset])
        subset ^= 1 << order[-1]
    return np.array(order[::-1])


def _cycles(ahead: Array) -> Array:
    """Triples i < j < k whose relaxed pair variables break transitivity, the worst first."""
    triples, excesses = [], []
    for i in range(len(ahead) - 2):
        row = ahead[i, i + 1 :]
        excess = np.triu(np.abs(row[:, None] + ahead[i + 1 :, i + 1 :] - row - 0.5) - 0.5, 1)
        j, k = np.nonzero(excess > 1e-6)
        triples.append(np.column_stack([np.full(len(j), i), i + 1 + j, i + 1 + k]))
        excesses.append(excess[j, k])
    return np.concatenate(triples)[np.argsort(-np.concatenate(excesses), kind="stable")[:_NEW_CYCLES]]


def _by_program(margins: Array, best: Array, limits: ProofLimits, deadline: float) -> tuple[Array, float]:
    """Improve on `best` by an integer program. Returns the best order found, and a proved lower bound.

    The broken 3-cycle constraints are added round by round, first to the relaxation and then with integers.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import csr_matrix

    n = len(margins)
    upper = np.triu_indices(n, 1)
    whole = bool((margins % 1 == 0).all())
    scale = 1.0 if whole else 1e6 / np.abs(margins).max()  # HiGHS's tolerances are absolute
    variable = np.zeros((n, n), np.int32)
    variable[upper] = np.arange(len(upper[0]))
    objective = -margins[upper] * scale
    constant = margins[upper].clip(min=0).sum()
    cost = disagreement(margins, best)
    bound = 0.0
    integral = False
    ahead = np.triu(best.argsort()[:, None] < best.argsort(), 1).astype(float)
    ahead[upper] = np.where(margins[upper] == 0, ahead[upper], margins[upper] > 0)
    triples = _cycles(ahead)
    rounds = 0
    while (seconds := deadline - time.monotonic()) > 0 and rounds < limits.rounds:
        rounds += 1
        i, j, k = triples.T
        columns = np.column_stack([variable[i, j], variable[j, k], variable[i, k]]).ravel()
        starts = np.arange(0, len(columns) + 1, 3, dtype=np.int32)
        rows = csr_matrix((np.tile([1.0, 1.0, -1.0], len(i)), columns, starts), shape=(len(i), len(objective)))
        result = milp(
            objective,
            constraints=LinearConstraint(rows, 0, 1),
            integrality=np.full(len(objective), 1 if integral else 0),
            bounds=Bounds(0, 1),
            options={"time_limit": seconds, "node_limit": limits.nodes, "mip_rel_gap": 0},
        )
        if result.status == 0:  # solved to optimality
            proved = result.fun
        elif integral:
            proved = result.mip_dual_bound
        else:
            proved = None
        if proved is not None and np.isfinite(proved):
            relaxed = constant + proved / scale
            bound = max(bound, np.ceil(relaxed - 1e-6 - 1e-9 * abs(relaxed)) if whole else relaxed)
        if result.x is None:
            break
        ahead[upper] = result.x
        rounded = improve(margins, borda(ahead + np.tril(1 - ahead.T, -1)))
        if (rounded_cost := disagreement(margins, rounded)) < cost:
            best, cost = rounded, rounded_cost
        if cost <= bound + 1e-5 / scale:
            return best, cost
        broken = _cycles(ahead)
        if not len(broken) and integral and result.status == 0:
            return best, cost
        integral = integral or not len(broken)
        triples = np.concatenate([triples, broken])
    return best, min(bound, cost)


def _packed_cycles(margins: Array, order: Array) -> float:
    """A lower bound on any order's `disagreement`, from the 3-cycles through the majorities that this one overrules.

    Every order overrules a majority of each cycle. So cycles that share out the margins add up to a bound.
    """
    left = margins[np.ix_(order, order)].clip(min=0).astype(float)
    bound = 0.0
    later, earlier = np.nonzero(np.tril(left))
    shortest_first = np.argsort(later - earlier, kind="stable")  # they have the fewest cycles to choose from
    for low, high in zip(later[shortest_first].tolist(), earlier[shortest_first].tolist()):
        between = slice(high + 1, low)
        room = np.minimum(left[high, between], left[between, low])
        if (total := room.sum()) > 0:
            used = room * min(left[low, high] / total, 1.0)
            left[high, between] -= used
            left[between, low] -= used
            bound += min(left[low, high], total)
    return bound


def kemeny(margins: Array, rng: np.random.Generator, limits: ProofLimits) -> tuple[Array, float]:
    """The best order found within the limits, and a proved lower bound on any order's `disagreement`."""
    if (transitive := majority_order(margins)) is not None:
        return transitive, 0.0
    deadline = time.monotonic() + limits.seconds
    order = []
    bound = 0.0
    for members in components(margins):
        inner = margins[np.ix_(members, members)]
        within = np.zeros(1, int)
        if 1 < len(members) <= _SUBSET_ITEMS:
            within = _by_subsets(inner)
            bound += disagreement(inner, within)
        elif len(members) > 1:
            within = local_search(inner, rng, kicks=3)
            if len(members) <= limits.items:
                within, proved = _by_program(inner, within, limits, deadline)
            else:
                proved = _packed_cycles(inner, within)
            bound += proved
        order.append(members[within])
    return np.concatenate(order), bound
