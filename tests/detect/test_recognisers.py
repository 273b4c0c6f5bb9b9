"""Rankings come back as they were written, or are refused. There is no third outcome."""

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.detect.load import load
from coast_spark.runtime.options import read_options
from tests.cases import long_but_the_last
from tests.detect import shapes


def read(table, **options):
    """Each ranking's tiers, by the path that a fit takes."""
    with load(table, read_options(options)) as population:
        blocks = [packed.over(population.items.keys) for packed in population.engine._blocks]
        return [
            [set(population.items.named(tier)) for tier in block.tiers(row)]
            for block in blocks
            for row in range(len(block))
        ]


def as_sets(rankings):
    return [[set(tier) for tier in tiers if tier] for tiers in rankings]


def case(shape, seed):
    rng = np.random.default_rng([seed, shapes.SHAPES.index(shape)])
    table, rankings = shape(rng, int(rng.integers(15, 60)))
    return pd.DataFrame(table if shape is shapes.transposed else shapes.among_others(rng, table)), as_sets(rankings)


@pytest.mark.parametrize("shape", long_but_the_last(shapes.SHAPES), ids=lambda shape: shape.__name__)
def test_rankings_among_other_columns_come_back_or_are_refused(shape):
    refused = []
    for seed in range(40):
        table, rankings = case(shape, seed)
        try:
            assert read(table) == rankings, seed
        except cs.CoastError:
            refused.append(seed)
    assert len(refused) == 40 if shape is shapes.transposed else len(refused) <= 12, refused


@pytest.mark.long
def test_the_advice_for_items_in_rows_is_right():
    for seed in range(20):
        table, rankings = case(shapes.transposed, seed)
        assert read(table, **cs.inspect(table).rankings["options"][0]) == rankings
        assert read(table.set_index("Fruit"), transpose=True) == rankings


def no_rankings(rng, rows=60):
    def drawn(values):
        return [shapes.pick(rng, values) for _ in range(rows)]

    days, goods = pd.date_range("2026-01-01", periods=rows).astype(str), ["tea", "jam", "rye", "oil", "ale"]
    crossed = {"store": np.repeat([f"s{at}" for at in range(rows // 5)], 5), "product": goods * (rows // 5)}
    yield crossed | {"sales": rng.random(rows) * 900}
    yield crossed | {"quantity": rng.integers(1, 9, rows), "price": rng.random(rows) * 9, "date": days}
    yield {
        "order_id": crossed["store"],
        "line": [1, 2, 3, 4, 5] * (rows // 5),
        "product": [its for _ in range(rows // 5) for its in rng.permutation(goods)],
    }
    yield {"region": drawn(["N", "S"])} | {month: rng.random(rows) * 90 for month in ("Jan", "Feb", "Mar")}
    yield {
        "time": days,
        "level": drawn(["INFO", "WARN"]),
        "message": drawn(["started, ok", "failed, retrying", "done"]),
    }
    yield {"line": [f"{day} INFO request {at} served" for at, day in enumerate(days)]}
    yield {
        "user": drawn(list("abcdefg")),
        "path": drawn(["home > shop > cart", "home > help", "home > shop"]),
        "ms": rng.integers(9, 900, rows),
    }
    yield {"origin": drawn(goods), "destination": drawn(goods), "delay": rng.normal(0, 9, rows)}
    yield {"id": range(rows)} | {name: drawn([0, 1]) for name in goods}
    yield {name: drawn([1, None]) for name in goods}
    yield {name: drawn([name, None]) for name in goods}
    yield {name: drawn([at + 1, None]) for at, name in enumerate(goods)}
    yield {"Which do you buy?": [";".join(its for its in goods if rng.random() < 0.6) for _ in range(rows)]}
    yield {"id": range(rows), "tags": [[its for its in goods if rng.random() < 0.6] for _ in range(rows)]}
    yield {"height": rng.normal(170, 9, rows), "temperature": rng.normal(37, 1, rows), "pulse": rng.normal(70, 9, rows)}
    yield {
        "name": drawn(["Oak, A.", "Elm, B.", "Fir, C."]),
        "first_quarter": rng.integers(99, 9999, rows),
        "second_quarter": rng.integers(99, 9999, rows),
    }
    yield {f"Q1_{at}": drawn(["Agree", "Disagree", "Neutral"]) for at in range(1, 6)}
    yield {"home": drawn(goods), "away": drawn(goods)}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long
def test_tables_that_hold_no_rankings_are_refused(seed):
    for table in no_rankings(np.random.default_rng(seed)):
        with pytest.raises(cs.CoastError):
            print(cs.fit(pd.DataFrame(table), max_leaves=1).notices)


def test_a_named_layout_does_not_let_the_left_side_win():
    table = pd.DataFrame({"left": list("abcabc"), "right": list("bcacab"), "winner": list("bcacab")})
    with pytest.raises(cs.CoastError, match="first column would always win"):
        cs.fit(table, layout="orders")
    with pytest.raises(cs.CoastError, match="'label' holds '0', '1', which does not say"):
        cs.fit(table.drop(columns="winner").assign(label=[0, 1] * 3))
    assert read(table, layout="pairs", column=["winner", "left"]) == read(table)


@pytest.mark.parametrize(
    ("ends", "order"), [(("1 (best)", "3 (worst)"), "abc"), (("1 - least liked", "3 - most liked"), "cba")]
)
def test_labels_on_the_ends_say_the_direction(ends, order):
    table = pd.DataFrame([[ends[0], "2", ends[1]], ["2", ends[0], ends[1]]], columns=list("abc"))
    assert read(table)[0] == [{item} for item in order]


def test_a_tie_and_a_code_that_come_only_after_the_first_rows():
    ballots = pd.DataFrame([["a", "b"], ["b", "c"]] * 300 + [["a|c", "b"]], columns=["1st choice", "2nd choice"])
    assert read(ballots)[-1] == [{"a", "c"}, {"b"}]
    ranks = pd.DataFrame([[1, 2, 3], [2, 1, 3]] * 300 + [[99, 1, -99]], columns=list("abc"))
    assert read(ranks, unranked="unknown")[-1] == [{"b"}]


def test_a_slash_in_a_name_is_no_tie():
    assert read(pd.DataFrame([["Rock/Pop", "Jazz"], ["Jazz", "Rock/Pop"]], columns=["first", "second"]))[0] == [
        {"Rock/Pop"},
        {"Jazz"},
    ]


def test_the_order_in_which_qualtrics_showed_the_items_is_no_ranking():
    rng = np.random.default_rng(0)
    ranks, shown = (rng.random((20, 3)).argsort(axis=1) + 1 for _ in range(2))
    table = pd.DataFrame(np.hstack([ranks, shown]), columns=["Q1_1", "Q1_2", "Q1_3", "Q1_DO_1", "Q1_DO_2", "Q1_DO_3"])
    assert read(table) == read(table.iloc[:, :3])


def test_a_task_that_makes_no_sense_is_an_invalid_row():
    rows = [["a", "b", "c", "a", "c"]] * 30 + [["a", "b", "c", "z", "c"], ["a", "b", "c", "b", "b"]]
    with pytest.raises(
        cs.CoastError, match="(?s)'best' is 'z', which was not shown.*'b' is both the best and the worst"
    ):
        cs.fit(
            pd.DataFrame(rows, columns=["x", "y", "z", "best", "worst"]),
            layout="best_worst",
            column=["x", "y", "z", "best", "worst"],
        )
