import numpy as np
import pytest

import coast_spark as cs
from tests.oracle import pair_vectors, random_ranks


def subtrees(tree, cell=()):
    """The number of leaves and the variability of every subtree."""
    found = [(1, tree.counts[cell].weight / tree.root.weight * tree.counts[cell].variability)]
    if cell in tree.questions:
        yes, no = (subtrees(tree, child) for child in tree.children(cell))
        found += [(a + b, x + y) for a, x in yes for b, y in no]
    return found


@pytest.mark.parametrize("seed", range(5))
def test_pruning_matches_brute_force(seed):
    ranks = random_ranks(np.random.default_rng(seed), 120, 6, ["strict", "top"][seed % 2])
    model = cs.fit(ranks, layout="ranks", max_leaves=11, split=["exact", "balanced"][seed % 2])
    everything = subtrees(model._fitted.tree)
    for size in range(1, 12):
        pruned = model.prune(leaves=size).summary()
        assert len(pruned["leaves"]) == size
        assert pruned["variability"] == pytest.approx(min(value for leaves, value in everything if leaves == size))
    sequence = model.curve().dropna(subset="penalty")
    for penalty in [*np.geomspace(0.003, 2, 12), *(sequence["penalty"] + 1e-7)]:
        size = min(everything, key=lambda found: found[1] + penalty * found[0])[0]
        assert len(model.prune(penalty=float(penalty)).leaves) == size
        assert sequence["leaves"][sequence["penalty"] <= penalty].min() == size


def test_the_held_out_curve_is_the_mean_distance_of_each_pruned_model():
    train, test = np.split(random_ranks(np.random.default_rng(0), 400, 6, "ties"), 2)
    model = cs.fit(train, layout="ranks", max_leaves=5)
    for row in model.curve(test).itertuples():
        pruned = model.prune(leaves=row.leaves)
        medians = pair_vectors(np.argsort(pruned.leaves["median"].tolist(), axis=1))[pruned.transform(test)["leaf"]]
        assert row.held_out_distortion == pytest.approx(np.abs(pair_vectors(test) - medians).sum(axis=1).mean())
        assert row.distortion == pytest.approx(pruned.transform(train)["distance"].mean())


@pytest.mark.parametrize("family", ["mallows", "plackett_luce"])
@pytest.mark.parametrize("components", [1, 4, 8, 14])
def test_auto_finds_the_number_of_components(family, components):
    summary = cs.fit(cs.simulate(700, items=50, components=components, phi=0.3, family=family, seed=5)).summary()
    assert len(summary["leaves"]) == components
    assert summary["size_reason"].startswith(f"Chose {components} lea")


@pytest.mark.parametrize(("items", "phi"), [(4, 0.5), (8, 1.0), (20, 0.9)])
def test_auto_does_not_split_a_single_mode(items, phi):
    assert len(cs.fit(cs.simulate(3000, items=items, components=1, phi=phi)).leaves) == 1
