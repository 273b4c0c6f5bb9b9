"""Dense and ragged blocks answer alike."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import coast_spark as cs
from coast_spark.data.items import item_key, item_keys, texts, tidied, tidy
from coast_spark.data.sample import content_hashes
from coast_spark.ingest import people as batches
from tests.blocks import dense_block, force_form
from tests.oracle import assert_close, essence, random_ranks, short_lists


def tiers(block):
    return [block.tiers(row) for row in range(len(block))]


@pytest.mark.parametrize("seed", range(12))
def test_both_forms_answer_alike(seed):
    rng = np.random.default_rng(seed)
    ranks = random_ranks(rng, 40, 9, ["strict", "ties", "top", "holes"][seed % 4])
    ranks[rng.random(ranks.shape) < 0.1 * (seed % 3)] = np.nan
    ranks[seed] = np.nan
    dense = dense_block(ranks, rng.random(40), ["last", "unknown"][seed // 6])
    ragged, rows, (first, second) = dense.ragged(), rng.integers(40, size=15), rng.integers(9, size=(2, 20))
    positions = np.where(rng.random(9) < 0.3, -1, rng.permutation(12)[:9])
    for ask in (
        lambda block: (block.lengths, block.stated, block.complete),
        lambda block: block.before(first, second),
        lambda block: block.mean_ranks(),
        lambda block: content_hashes(block, texts("abcdefghi"), 3),
        lambda block: block.take(rows).row_weights,
    ):
        np.testing.assert_array_equal(ask(ragged), ask(dense))
    for change in (
        lambda block: block.take(rows),
        lambda block: block.top(3),
        lambda block: block.moved(positions, 12),
    ):
        assert tiers(change(ragged)) == tiers(change(dense))
        np.testing.assert_array_equal(change(ragged).stated, change(dense).stated)


@pytest.mark.quick_cases("0", "3", "7")
@pytest.mark.parametrize("seed", range(8))
def test_both_forms_give_the_same_trees_groups_and_scores(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    ranks = short_lists(rng, 150, [12, 40][seed % 2], ties=seed % 3 == 0)
    data = pd.DataFrame({"ranking": list(ranks), "weight": rng.integers(1, 4, 150)})
    options = {"unranked": ["last", "unknown"][seed // 4], "group_method": ["nearest", "mixture"][seed // 2 % 2]}
    found = []
    for ragged in (False, True):
        force_form(monkeypatch, ragged)
        model = cs.fit(data, layout="ranks", max_leaves=5, groups=2, **options)
        found.append((essence(model), model.transform(data).drop(columns="ranking"), model.item_stats()))
    assert_close(found[0][0], found[1][0])
    for dense, ragged in zip(found[0][1:], found[1][1:]):
        pd.testing.assert_frame_equal(dense, ragged)


def test_the_size_of_the_batches_changes_nothing(monkeypatch):
    data = cs.simulate(400, items=1200, components=2, top=6)
    whole = cs.fit(data, groups=2, max_leaves=3, tree_items=20)
    scored = whole.transform(data)
    monkeypatch.setattr(batches, "_ENTRIES", 300)
    cut = cs.fit(data, groups=2, max_leaves=3, tree_items=20)
    assert essence(cut) == essence(whole)
    pd.testing.assert_frame_equal(cut.transform(data), scored, check_exact=True)


def test_names_are_tidied_alike_one_by_one_and_in_bulk():
    names = [
        "a",
        "A b",
        " a",
        "a  b",
        "3.0",
        "3.50",
        "'=x",
        "'tis",
        "Straße",
        "ｆｕｌｌ",
        "",
        "x\ty",
        "x\n",
        "e\u0301",
        "10",
    ]
    assert tidied(texts(names)).to_pylist() == list(map(tidy, names))
    for match_case in (False, True):
        assert item_keys(texts(names), match_case).to_pylist() == [item_key(name, match_case) for name in names]


def layouts(lists):
    long = [(user, item, rank) for user, items in enumerate(lists) for rank, item in enumerate(items, 1)]
    maps = [[(item, -0.5 * rank) for rank, item in enumerate(items)] for items in lists]
    return {
        "lists": pa.table({"ranking": lists}),
        "tiers": pa.table({"ranking": [[[item] for item in items] for items in lists]}),
        "text": pa.table({"ranking": [" > ".join(items) for items in lists]}),
        "maps": pa.table({"scores": pa.array(maps, pa.map_(pa.string(), pa.float64()))}),
        "records": pa.table({"ranking": [[{"item": i, "rank": r} for r, i in enumerate(items, 1)] for items in lists]}),
        "long": pd.DataFrame(long, columns=["user", "item", "rank"]).sample(frac=1, random_state=0),
    }


@pytest.mark.long
def test_one_list_of_ten_thousand_among_short_ones_in_every_layout():
    rng = np.random.default_rng(0)
    lists = [[f"n{at}" for at in rng.permutation(12_000)[: 3 if row else 10_000]] for row in range(60)]
    found = [cs.fit(table, max_leaves=2, tree_items=10).item_stats("everyone") for table in layouts(lists).values()]
    for stats in found[1:]:
        pd.testing.assert_frame_equal(stats, found[0])
    last = found[0].set_index("item").loc[lists[0][-1]]
    assert (last["share_ranked"], last["mean_place"]) == (1 / 60, 10_000)


def test_a_list_past_the_limit_is_an_invalid_row():
    data = [[1, 2], list(range(50_001)), [2, 1]]
    with pytest.raises(cs.CoastError, match="row 2: it ranks 50,001 items, and the limit is 50,000"):
        cs.fit(data, layout="orders")
    assert cs.fit(data, layout="orders", on_invalid="skip").summary()["rows_set_aside"] == 1
