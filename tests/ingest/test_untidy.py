import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from tests.oracle import as_pandas, essence


def same(data, tidy, **options):
    model = cs.fit(data, max_leaves=3, **options)
    assert essence(model) == essence(cs.fit(tidy, max_leaves=3))
    return model


def wide(*rows):
    return pd.DataFrame(rows, columns=list("abcd")[: len(rows[0])])


def test_bare_integers_are_refused_with_both_readings():
    with pytest.raises(cs.CoastError) as caught:
        cs.fit(np.array([[2, 0, 1], [0, 1, 2]]))
    for part in ("item 2 > item 0 > item 1", "item 1 > item 2 > item 0", "layout='orders'", "layout='ranks'"):
        assert part in str(caught.value)


@pytest.mark.parametrize("columns", [[0, 1, 2], ["rank1", "rank2", "rank3"], ["V1", "V2", "V3"]])
def test_numbered_columns_of_integers_are_refused(columns):
    with pytest.raises(cs.CoastError, match="orders or ranks"):
        cs.fit(pd.DataFrame([[2, 3, 1], [1, 2, 3]], columns=columns))


def test_ratings_are_refused_until_their_direction_is_given():
    ratings = wide([5, 3, 3], [4, 2, 5], [2, 5, 4])
    with pytest.raises(cs.CoastError, match=r"(?s)ranks or scores.*b = c > a.*a > b = c"):
        cs.fit(ratings)
    same(ratings, [[["a"], ["b", "c"]], ["c", "a", "b"], ["b", "c", "a"]], layout="scores")


def test_a_far_larger_column_is_not_taken_for_an_item():
    with pytest.raises(cs.CoastError, match="'revenue' are far larger"):
        cs.fit(wide([5, 3, 3], [4, 2, 5]).assign(revenue=[900, 1500]), layout="scores")


def test_a_coded_answer_beside_ranks_is_not_an_item_but_a_ranked_weight_is():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((60, 4)).argsort(axis=1) + 1, columns=["price", "weight", "colour", "size"])
    summary = cs.fit(data.assign(education=rng.integers(1, 4, 60), spend=rng.integers(50, 99, 60))).summary()
    assert (summary["items"], summary["n_rankings"]) == (["colour", "price", "size", "weight"], 60)


@pytest.mark.parametrize("ranks", [[1, 1, 2], [1, 1, 3], [1.5, 1.5, 3], [0, 0, 2]])
def test_equal_ranks_in_every_convention(ranks):
    base = min(int(ranks[0]), 1)
    same(wide(ranks, [base + 2, base + 1, base]), [[["a", "b"], ["c"]], ["c", "b", "a"]], layout="ranks")


def test_zero_is_settled_by_all_the_rows_not_the_first(engine):
    data = wide(*[[0, 1, 2]] * 500, *[[3, 1, 2]] * 600)
    same(data, [["b", "c"]] * 500 + [["b", "c", "a"]] * 600, engine=engine)


def test_mixed_evidence_on_zero_is_refused():
    data = wide(*[[0, 1, 2]] * 5, [3, 1, 2])
    with pytest.raises(cs.CoastError, match="zero='rank' or zero='unranked'"):
        cs.fit(data)
    same(data, [list("abc")] * 5 + [list("bca")], zero="rank")


def test_orders_padded_with_zero_or_minus_one():
    same(np.array([[3, 1, 0, 0], [2, 0, 0, 0]]), [["3", "1"], ["2"]], layout="orders")
    with pytest.raises(cs.CoastError, match="row 1: '-1' looks like padding"):
        cs.fit(np.array([[3, 1, -1], [2, 1, 3]]), layout="orders")


def test_repeats_skips_and_spellings_are_counted(engine):
    ballots = [["Tea", " tea", "Milk"], ["Milk", None, "Tea"], ["Tea", "NA", None], [None, None, None]]
    data = pd.DataFrame(ballots, columns=["first", "second", "third"])
    model = same(data, [["Tea", "Milk"], ["Milk", "Tea"], ["Tea"], []], engine=engine)
    assert (model.summary()["repeated_items"], model.summary()["skipped_places"]) == (1, 1)
    assert "The first ranking is: Tea, then Milk" in model.notices[0]
    assert any("several spellings" in line for line in model.notices)


def test_full_width_letters_are_merged_and_stray_punctuation_is_pointed_out():
    model = cs.fit([["Milk", "Tea"], ["Milk", "Tea."], ["Ｍｉｌｋ", "Tea"]])
    assert model.summary()["items"] == ["Milk", "Tea", "Tea."]
    assert any("'Tea', 'Tea.' differ only in punctuation" in line for line in model.notices)


def test_case_can_be_kept_apart():
    assert cs.fit([["a", "A", "b"]], match_case=True).summary()["items"] == ["A", "a", "b"]


def test_zero_weights_have_no_effect_and_an_unranked_item_stays():
    same(
        pd.DataFrame({"ranking": [list("ab"), list("zab"), list("ba")], "weight": [2, 0, 1]}),
        [list("ab")] * 2 + [list("ba")],
    )
    model = cs.fit(wide([1, None, 2], [2, None, 1]), max_leaves=1)
    assert model.leaves["median"][0][-1] == "b"
    assert "Nobody ranked 'b'." in model.notices


BAD = "id,a,b,c,weight\n1,1,2,3,1\n2,x,2,3,1\n3,3,2,1,-2\n4,1,2\n5,2,1,3,2\n6,3,1,2,1\n7,1,3,2,1\n"


def test_invalid_rows_are_listed_with_place_and_cause(engine, tmp_path):
    (tmp_path / "bad.csv").write_text(BAD)
    with pytest.raises(cs.CoastError) as caught:
        cs.fit(tmp_path / "bad.csv", engine=engine)
    for part in (
        "3 invalid rows among 7",
        "line 3: for 'a', 'x' is not a number",
        "line 4: in the weight",
        "line 5: it has only 3",
    ):
        assert part in str(caught.value)


def test_rows_in_equal_rows_used_plus_rows_set_aside(engine, tmp_path):
    (tmp_path / "bad.csv").write_text(BAD)
    summary = cs.fit(
        tmp_path / "bad.csv", on_invalid="skip", quarantine=tmp_path / "q.parquet", engine=engine
    ).summary()
    assert [summary[name] for name in ("rows", "rows_used", "rows_set_aside", "n_rankings")] == [7, 4, 3, 5]
    quarantined = pd.read_parquet(tmp_path / "q.parquet").sort_values("id")
    assert quarantined["id"].tolist() == ["2", "3", "4"]
    assert "negative" in quarantined["invalid_reason"].iloc[1]


def test_parquet_rows_are_placed_by_file_and_row(engine, tmp_path):
    pd.DataFrame({"ranking": [[1, 2, 3], [2, 1, 3], [1, 2]]}).to_parquet(tmp_path / "r.parquet")
    with pytest.raises(cs.CoastError, match="row 3: it has 2 ranks for 3 items"):
        cs.fit(tmp_path / "r.parquet", layout="ranks", engine=engine)


def test_a_bad_row_of_a_long_table_sets_its_user_aside(engine, tmp_path):
    rows = [("u", "a", "1"), ("v", "a", "2"), ("u", "b", "two"), ("v", "b", "1"), (None, "a", "1"), ("v", "b", "3")]
    data = pd.DataFrame(rows, columns=["user", "item", "rank"])
    model = cs.fit(data, on_invalid="skip", quarantine=tmp_path / "q.parquet", engine=engine)
    assert (model.summary()["rows_used"], model.summary()["repeated_items"], model.leaves["median"][0]) == (
        3,
        1,
        ["b", "a"],
    )
    assert len(pd.read_parquet(tmp_path / "q.parquet")) == 3


def test_a_new_item_at_scoring_time_is_left_out_and_counted(engine):
    model = cs.fit([list("abc"), list("cba")], max_leaves=2)
    scored = as_pandas(model.transform([list("azbc"), list("abc")], engine=engine))
    assert scored["unknown_items"].tolist() == [1, 0]
    assert scored["distance"].tolist() == [0, 0]


def test_a_model_of_rank_vectors_scores_orders_of_names():
    model = cs.fit(np.array([[1, 2, 3], [3, 2, 1]]), layout="ranks", items=list("abc"), max_leaves=2)
    assert model.transform([list("cba")])[["leaf", "distance"]].values.tolist() == [[1, 0]]


def test_weights_that_the_training_data_lacked_are_used():
    data = pd.DataFrame({"ranking": [list("ab"), list("ba")]})
    assert cs.fit(data).evaluate(data.assign(weight=[5, 2]))["n_rankings"] == 7


def test_a_new_column_at_scoring_time_is_a_new_item(engine, request):
    data = wide([1, 3, 4, 2], [4, 3, 2, 1])
    data = (
        request.getfixturevalue("spark").createDataFrame(data.values.tolist(), list(data))
        if engine == "spark"
        else data
    )
    scored = as_pandas(cs.fit(wide([1, 2, 3], [3, 2, 1]), max_leaves=2).transform(data))
    assert (scored["unknown_items"].tolist(), scored["distance"].tolist()) == ([1, 1], [0, 0])


@pytest.mark.long
def test_the_item_limit_and_the_way_past_it(engine):
    data = [["a", "b", *(f"{at} of {row}" for at in range(170))] for row in range(1200)] + [["c", "a"]] * 2
    with pytest.raises(cs.CoastError, match="limit is 200,000.*check layout and column.*max_items"):
        cs.fit(data, engine=engine)
    same(data, [["a", "b"]] * 1200 + [["c", "a"]] * 2, max_items=3, engine=engine)


def test_top_three_of_a_thousand_items():
    rng = np.random.default_rng(0)
    ballots = [
        ["x", "y", str(at)] if at % 2 else [str(at), "y", "z"] for at in [*range(997), *rng.integers(997, size=200)]
    ]
    summary = cs.fit(ballots, max_leaves=2).summary()
    assert len(summary["items"]) == 1000
    assert sorted(leaf["median"][:2] for leaf in summary["leaves"]) == [["x", "y"], ["y", "z"]]


def test_a_very_large_tie():
    names = [f"n{at}" for at in range(300)]
    leaf = cs.fit([[["top"], names, ["last"]]], max_leaves=1).summary()["leaves"][0]
    assert (leaf["median"][0], leaf["median"][-1], leaf["distortion"]) == ("top", "last", 300 * 299 / 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_leafs": 3}, "Did you mean 'max_leaves'"),
        ({"split": "exakt"}, "Did you mean 'exact'"),
        ({"max_leaves": 0}, "at least 1"),
        ({"epsilon": float("nan")}, "epsilon must be"),
        ({"column": "rankng"}, "Did you mean 'ranking'"),
        ({"quarantine": "q.csv"}, "needs on_invalid='skip'"),
        ({"max_items": 500_000}, "limit of 200,000"),
        ({"tree_items": 5000}, "limit of 1,000"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(cs.CoastError, match=message):
        cs.fit([list("ab")], **options)


@pytest.mark.parametrize(
    "column, cell, row",
    [
        ("item", None, 6),
        ("item", "w", 6),
        ("rank", "-0.5", 6),
        ("rank", "soon", 6),
        ("weight", "?", 6),
        ("weight", "2", 4),
    ],
)
def test_an_error_in_a_long_table_names_the_faulty_row(column, cell, row, engine):
    table = {"user": list("aaabbb"), "item": list("xyzxyz"), "rank": list("123123"), "weight": ["1"] * 6}
    table[column][5] = cell
    options = {"column": ["user", "item", "rank"], "weight": "weight", "items": list("xyz"), "values": "ranks"}
    with pytest.raises(cs.CoastError, match=f"row {row}, user 'b'"):
        cs.fit(table, layout="long", engine=engine, **options)
