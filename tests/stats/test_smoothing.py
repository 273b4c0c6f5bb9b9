import math

import numpy as np
import pytest
from scipy import optimize, stats

import coast_spark as cs
from coast_spark.stats import evaluate
from coast_spark.stats.smoothing import UniformOnCell
from tests.oracle import all_ranks, assert_close, pair_vectors, random_ranks


@pytest.mark.parametrize("smoothing", ["depth", "mallows"])
@pytest.mark.parametrize(
    ("n", "kind"), [(2, "strict"), (3, "ties"), (4, "top"), (5, "ties"), (6, "strict"), (7, "strict")]
)
def test_densities_sum_to_one(n, kind, smoothing):
    model = cs.fit(random_ranks(np.random.default_rng(n), 300, n, kind), layout="ranks", max_leaves=20)
    assert n == 2 or any(
        len({end for i, j, _ in leaf for end in (i, j)}) < 2 * len(leaf) for leaf in model._fitted.tree.leaves
    )
    assert np.exp(model.log_density(all_ranks(n) + 1, smoothing=smoothing)["log_density"]).sum() == pytest.approx(1)


def test_the_depth_density_is_local_depth_over_its_sum_in_the_leaf():
    model, ranks = (
        cs.fit(random_ranks(np.random.default_rng(0), 200, 5), layout="ranks", max_leaves=6),
        all_ranks(5) + 1,
    )
    scored = model.transform(ranks)
    share = model.leaves["weight"].to_numpy()[scored["leaf"]]
    expected = share * scored["local_depth"] / np.bincount(scored["leaf"], scored["local_depth"])[scored["leaf"]]
    np.testing.assert_allclose(np.exp(model.log_density(ranks, smoothing="depth")["log_density"]), expected)


@pytest.mark.parametrize("seed", range(8))
def test_the_uniform_law_on_a_cell_matches_enumeration(seed):
    rng, ranks = np.random.default_rng(seed), all_ranks(7)
    member = rng.permutation(7)
    cell = tuple((i, j, bool(member[i] < member[j])) for i, j in (rng.permutation(7)[:2].tolist() for _ in range(seed)))
    for i, j, answer in cell:
        ranks = ranks[(ranks[:, i] < ranks[:, j]) == answer]
    uniform = UniformOnCell(cell, 7)
    assert uniform.log_size == pytest.approx(math.log(len(ranks)))
    np.testing.assert_allclose(uniform.probabilities(), (ranks[:, :, None] < ranks[:, None]).mean(axis=0), atol=1e-12)


def goodness_of_fit(orders, density):
    index = {tuple(np.argsort(ranks)): at for at, ranks in enumerate(all_ranks(4))}
    seen = np.bincount([index[tuple(order)] for order in orders], minlength=24)
    return stats.chisquare(seen, density / density.sum() * len(orders)).pvalue


@pytest.mark.parametrize("smoothing", ["depth", "mallows"])
def test_draws_follow_the_density(smoothing):
    model = cs.fit(random_ranks(np.random.default_rng(0), 300, 4), layout="ranks", max_leaves=4)
    density = np.exp(model.log_density(all_ranks(4) + 1, smoothing=smoothing)["log_density"])
    assert goodness_of_fit(model.sample(20_000, smoothing=smoothing)["ranking"], density) > 0.001


@pytest.mark.parametrize("family", ["mallows", "plackett_luce"])
def test_simulation_follows_its_law(family):
    from coast_spark.api.simulate import luce_decay

    centre, ranks = [2, 0, 3, 1], all_ranks(4)
    data = cs.simulate(20_000, items=list("0123"), components=[centre], phi=0.6, family=family)
    apart = np.abs(pair_vectors(ranks) - pair_vectors([np.argsort(centre)])).sum(axis=1)
    density = 0.6**apart
    if family == "plackett_luce":
        worth = np.exp(-luce_decay(0.6, 4) * np.argsort(centre))[np.argsort(ranks, axis=1)]
        luce = (worth / np.cumsum(worth[:, ::-1], axis=1)[:, ::-1]).prod(axis=1)
        assert luce @ apart == pytest.approx(density @ apart / density.sum())
        density = luce
    assert goodness_of_fit([order.astype(int) for order in data["ranking"]], density) > 0.001


def test_held_out_likelihood_prefers_the_mallows_smoothing(engine):
    train, test = (cs.simulate(800, items=8, phi=0.3, seed=seed, centre_seed=0) for seed in (1, 2))
    model = cs.fit(train)
    found = model.evaluate(test, engine=engine)["log_likelihood"]
    assert found["mallows"] == pytest.approx(model.log_density(test)["log_density"].mean())
    assert found["mallows"] > found["depth"] > found["uniform"]


@pytest.mark.parametrize("seed", range(4))
def test_wasserstein_matches_an_assignment_and_its_bounds_hold(seed, monkeypatch):
    train, test = np.split(random_ranks(np.random.default_rng(seed), 120, 6, "ties"), 2)
    model = cs.fit(train, layout="ranks", max_leaves=4)
    atoms = np.repeat(
        np.argsort(model.leaves["median"].tolist(), axis=1), model.leaves["n_rankings"].astype(int), axis=0
    )
    costs = np.abs(pair_vectors(test)[:, None] - pair_vectors(atoms)).sum(axis=2)
    expected = costs[optimize.linear_sum_assignment(costs)].mean()
    assert_close(model.evaluate(test)["wasserstein"], {"lower": expected, "upper": expected, "exact": True})
    monkeypatch.setattr(evaluate, "_MAX_TRANSPORT_VARIABLES", 0)
    bounds = model.evaluate(test)["wasserstein"]
    assert bounds["lower"] - 1e-9 <= expected <= bounds["upper"] + 1e-9
