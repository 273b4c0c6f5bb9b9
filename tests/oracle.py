"""The definitions, written the slow and obvious way, with none of the library's code."""

import itertools

import numpy as np
import pytest


def pair_vectors(ranks, unranked="last"):
    """Rows of ranks, NaN for unranked, to pair vectors."""
    ranks = np.asarray(ranks, float)
    if unranked == "last":
        ranks = np.where(np.isnan(ranks), np.inf, ranks)
    i, j = np.triu_indices(ranks.shape[1], 1)
    return np.where(ranks[:, i] < ranks[:, j], 1.0, np.where(ranks[:, i] > ranks[:, j], 0.0, 0.5))


def variability(x, weights):
    mean = np.average(x, axis=0, weights=weights)
    return np.average((x - mean) ** 2, axis=0, weights=weights).sum()


def minority(x, weights):
    mean = np.average(x, axis=0, weights=weights)
    return np.minimum(mean, 1 - mean).sum()


def all_ranks(n):
    return np.array(list(itertools.permutations(range(n))))


def least_distortion(x, weights, n):
    mean = np.average(x, axis=0, weights=weights)
    return np.abs(pair_vectors(all_ranks(n)) - mean).sum(axis=1).min()


def best_first_leaves(
    x, weights, max_leaves=np.inf, max_depth=np.inf, epsilon=0, min_leaf_size=0, impurity=variability
):
    """The rows of each leaf, yes side first."""

    def best_split(rows, depth):
        best = None
        if depth >= max_depth or variability(x[rows], weights[rows]) <= epsilon + 1e-12:
            return None
        for pair, answer in itertools.product(range(x.shape[1]), (1, 0)):
            sides = rows[x[rows, pair] == answer], rows[x[rows, pair] != answer]
            if all(len(side) and weights[side].sum() >= min_leaf_size for side in sides):
                whole, *parts = (weights[side].sum() * impurity(x[side], weights[side]) for side in (rows, *sides))
                if best is None or whole - sum(parts) > best[0] + 1e-9:
                    best = whole - sum(parts), (pair, -answer), sides
        return best

    leaves = [(np.arange(len(x)), 0)]
    splits = [best_split(*leaves[0])]
    while len(leaves) < max_leaves and any(splits):
        at = min(
            (at for at, split in enumerate(splits) if split), key=lambda at: (-round(splits[at][0], 8), splits[at][1])
        )
        leaves[at : at + 1] = [(side, leaves[at][1] + 1) for side in splits[at][2]]
        splits[at : at + 1] = [best_split(*leaf) for leaf in leaves[at : at + 2]]
    return [rows for rows, _ in leaves]


def random_ranks(rng, rows, n, kind="strict"):
    """A noisy three-centre population, with ranks from 1."""
    centres = rng.normal(size=(3, n))
    ranks = (centres[rng.integers(3, size=rows)] + rng.normal(size=(rows, n))).argsort(axis=1).argsort(axis=1) + 1.0
    if kind == "ties":
        ranks = np.ceil(ranks / rng.integers(1, 4, size=(rows, 1)))
    if kind == "top":
        ranks[ranks > rng.integers(1, n + 1, size=(rows, 1))] = np.nan
    if kind == "holes":
        ranks[rng.random(ranks.shape) < 0.3] = np.nan
    return ranks


def essence(model):
    """What must not depend on the engine, the source or the order of the rows."""
    summary = model.summary()
    return {
        name: summary.get(name) for name in ("items", "n_rankings", "variability", "distortion", "leaves", "groups")
    }


def assert_close(first, second):
    """Equal, up to rounding in the floats."""
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        for key in first:
            assert_close(first[key], second[key])
    elif isinstance(first, list):
        assert len(first) == len(second)
        for a, b in zip(first, second):
            assert_close(a, b)
    else:
        assert first == (pytest.approx(second, abs=1e-9) if isinstance(first, float) else second)


def as_pandas(table):
    return table.toPandas() if hasattr(table, "toPandas") else table


def short_lists(rng, rows, n, longest=4, ties=False):
    """Ranks of a few popular items each, from three tastes; NaN for the rest."""
    tastes = rng.normal(size=(3, n)) - np.log(np.arange(n) + 2)
    ranks = (-tastes[rng.integers(3, size=rows)] - rng.gumbel(size=(rows, n))).argsort(axis=1).argsort(axis=1) + 1.0
    ranks[ranks > rng.integers(1, longest + 1, size=(rows, 1))] = np.nan
    return np.ceil(ranks / rng.integers(1, 3, size=(rows, 1))) if ties else ranks


def luce_log_likelihood(ranks, worths, unranked):
    """Of one row of ranks. Tied items share a denominator, and a last tier is no choice."""
    places = np.where(np.isnan(ranks), np.inf if unranked == "last" else -np.inf, ranks)
    return sum(
        np.log(worths[item] / worths[places >= places[item]].sum())
        for item in np.flatnonzero(~np.isnan(ranks))
        if (places > places[item]).any()
    )
