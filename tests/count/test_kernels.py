import importlib.util

import numpy as np
import pytest
from scipy.stats import rankdata

from coast_spark.count import accelerator, kernels, ragged
from coast_spark.count.item_counts import ItemCounts
from coast_spark.count.pairs import Pairs
from coast_spark.data.block import Dense
from coast_spark.engine import spark as wire
from tests.blocks import dense_block
from tests.oracle import pair_vectors, random_ranks


@pytest.fixture(params=["numba", "numpy"])  # --one-case keeps the last, and the oldest libraries have no Numba
def route(request, monkeypatch):
    if request.param == "numba" and not importlib.util.find_spec("numba"):
        pytest.skip("Numba is not installed")
    monkeypatch.setenv("COAST_NUMBA", "1" if request.param == "numba" else "0")
    yield
    assert accelerator.failure() is None  # or NumPy stood in for a kernel


@pytest.fixture(params=["dense", "ragged"])
def block_of(request):
    return lambda *arguments: getattr(dense_block(*arguments), request.param)()


CASES = [(1, 2, "strict"), (700, 13, "strict"), (17_000, 5, "ties"), (513, 9, "holes"), (300, 60, "short")]


def case(rows, n, kind):
    rng = np.random.default_rng(rows)
    ranks = random_ranks(rng, rows, n, kind)
    return rng, np.where(ranks > 2, np.nan, ranks) if kind == "short" else ranks


@pytest.mark.quick_cases(
    "*-1-2-strict-none-last",
    "*-700-13-strict-whole-last",
    "*-700-13-strict-fractional-unknown",
    "*-ties-none-last",
    "*-ties-whole-unknown",
    "*-holes-whole-last",
    "*-holes-fractional-unknown",
    "*-short-none-unknown",
    "*-short-fractional-last",
)
@pytest.mark.parametrize("unranked", ["last", "unknown"])
@pytest.mark.parametrize("weights", ["none", "whole", "fractional"])
@pytest.mark.parametrize(("rows", "n", "kind"), CASES)
def test_joint_counts_are_the_product_of_the_answers(route, block_of, rows, n, kind, weights, unranked):
    rng, ranks = case(rows, n, kind)
    w = {"none": None, "whole": rng.integers(1, 10**9, rows).astype(float), "fractional": rng.random(rows)}[weights]
    pairs, x = Pairs(n, kind == "strict"), pair_vectors(ranks, unranked)
    yes = np.hstack([x == 1, x == 0])[:, : len(pairs)].astype(float)
    for asked in (rng.integers(len(pairs), size=11), np.arange(len(pairs))[:80], rng.permutation(len(pairs))[:80]):
        expected = (np.vstack([np.ones(rows), yes.T[asked]]) * (1 if w is None else w)) @ yes
        found = kernels.joint_counts(block_of(ranks, w, unranked), pairs, asked)
        np.testing.assert_allclose(found, expected, rtol=1e-12 if weights == "fractional" else 0)


@pytest.mark.parametrize("unranked", ["last", "unknown"])
@pytest.mark.parametrize(("rows", "n", "kind"), CASES)
def test_distances_follow_the_definition(route, block_of, rows, n, kind, unranked):
    rng, ranks = case(rows, n, kind)
    orders = np.stack([rng.permutation(n) for _ in range(5)])
    expected = np.abs(pair_vectors(orders.argsort(axis=1))[:, None] - pair_vectors(ranks, unranked)).sum(axis=2)
    np.testing.assert_array_equal(kernels.distances(block_of(ranks, None, unranked), orders), expected)


@pytest.mark.parametrize(("rows", "n"), [(2, 33), (700, 35), (1024, 40)])
def test_squared_covariances_follow_the_definition(route, rows, n):
    ranks = case(rows, n, "strict")[1]
    found = kernels.squared_covariances(dense_block(ranks), Pairs(n, True))
    assert (found is None) == (accelerator.compiled_for(0) is None)
    if found:
        x = pair_vectors(ranks)
        np.testing.assert_array_equal(found[0], x.sum(axis=0))
        np.testing.assert_allclose(found[1], ((np.cov(x.T, bias=True) * rows**2) ** 2).sum(axis=1), rtol=1e-9)


def test_a_sum_over_pairs_is_the_same_to_the_last_bit_in_any_batch(route, block_of):
    rng, ranks = case(200, 20, "strict")
    terms = rng.normal(size=(3, 20, 20))
    mixed = kernels.sum_over_pairs(block_of(np.vstack([ranks, random_ranks(rng, 9, 20, "top")])), terms)
    np.testing.assert_array_equal(kernels.sum_over_pairs(block_of(ranks), terms), mixed[:, :200])
    np.testing.assert_array_equal(kernels.sum_over_pairs(block_of(ranks[:1]), terms), mixed[:, :1])


def test_counts_stay_exact_past_float32(route):
    rows = 2**24 + 3
    block = Dense(np.repeat(np.array([[0], [1]], np.uint8), rows, axis=1))
    assert kernels.count_block(block, Pairs(2, True)).before[0, 1] == rows


@pytest.mark.parametrize("kind", ["ties", "holes"])
@pytest.mark.parametrize("unranked", ["last", "unknown"])
def test_mean_ranks_are_the_row_sums_of_the_pair_vectors(block_of, kind, unranked):
    block = block_of(case(50, 7, kind)[1], None, unranked)
    np.testing.assert_allclose(block.mean_ranks().mean(axis=0), kernels.count_block(block).mean_ranks)


def test_messages_survive_any_cut_into_batches():
    import pyarrow as pa

    values = [list(range(at * 50)) for at in range(6)]
    pieces = pa.concat_arrays([wire.in_pieces(wire.encode(value, at % 2 == 0), 7) for at, value in enumerate(values)])
    assert list(wire.from_pieces(pieces[start : start + 5] for start in range(0, len(pieces), 5))) == values
    with pytest.raises(RuntimeError, match="middle of a packed block"):
        list(wire.from_pieces([pieces[:-1]]))


@pytest.mark.parametrize("unranked", ["last", "unknown"])
@pytest.mark.parametrize(("rows", "n", "kind"), CASES)
def test_both_forms_give_one_sum_over_pairs_to_the_last_bit(route, rows, n, kind, unranked):
    rng, ranks = case(rows, n, kind)
    block, terms = dense_block(ranks, None, unranked), rng.normal(size=(3, n, n))
    np.testing.assert_array_equal(kernels.sum_over_pairs(block, terms), kernels.sum_over_pairs(block.ragged(), terms))


@pytest.mark.parametrize("rows, n, kind", CASES)
def test_the_sums_of_each_labels_items(rows, n, kind, route):
    ranks = random_ranks(np.random.default_rng(0), rows, n, "strict" if kind == "strict" else "ties")
    labels = np.random.default_rng(1).choice([0, 1, 4], rows)
    places = rankdata(ranks, axis=1)
    by_label = dict(ItemCounts.by_label(dense_block(ranks), labels))
    assert sorted(by_label) == np.unique(labels).tolist()
    for label, item_counts in by_label.items():
        own = places[labels == label]
        on_top = own == own.min(axis=1, keepdims=True)
        assert item_counts.for_every_item().tolist() == [[len(own)] * n, on_top.sum(0).tolist(), own.sum(0).tolist()]


def test_the_sums_over_the_yes_sides_of_questions(route):
    rng, ranks = case(300, 60, "short")
    ranks, weights = np.ceil(ranks / 2), rng.integers(1, 9, 300).astype(float)  # with ties
    block, last = dense_block(ranks, weights).ragged(), np.nan_to_num(ranks, nan=np.inf)
    insides, owners = np.stack([np.ones(300, bool), rng.random(300) < 0.5]), rng.integers(-1, 2, 300)
    asked = [(rng.integers(4, size=40), rng.integers(4, 60, 40)), (np.array([1, 2]), np.array([2, 1]))]
    found = ragged.sum_by_answer(block, np.ones(block.size), insides, owners, asked)
    for cell, (firsts, seconds) in enumerate(asked):
        sides = np.vstack([owners == cell, insides[cell] & (last[:, firsts] < last[:, seconds]).T])
        np.testing.assert_array_equal(
            found[cell], sides * weights @ np.c_[np.ones(300), block.stated, ~np.isnan(ranks)]
        )


def test_a_complete_ranking_may_leave_its_last_item_unranked(route):
    ranks = random_ranks(np.random.default_rng(0), 50, 5)
    block = dense_block(np.where(ranks == 5, np.nan, ranks))
    assert block.complete.all() and block.mean_ranks().tolist() == ranks.tolist()
    ((_, item_counts),) = ItemCounts.by_label(block, np.zeros(50, int))
    expected = [(ranks < 5).sum(axis=0), (ranks == 1).sum(axis=0), (ranks * (ranks < 5)).sum(axis=0)]
    assert item_counts.for_every_item().tolist() == np.stack(expected).tolist()
