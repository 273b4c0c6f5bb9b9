"""What pandas keeps outside plain columns: indexes, Series, and its own types."""

import pandas as pd
import pytest

import coast_spark as cs

LONG = pd.DataFrame({"user": list("aaabbb"), "item": list("xyzzyx"), "rank": [1, 2, 3] * 2})
ORDERS = [["x", "y", "z"], ["z", "y", "x"]]


@pytest.mark.parametrize("index", [["user"], ["user", "item"]])
def test_an_error_mentions_an_index_that_was_not_read(index):
    with pytest.raises(cs.CoastError, match=r"with 'user'.*reset_index\(\)"):
        cs.fit(LONG.set_index(index))


def test_a_missing_column_may_be_in_the_index():
    with pytest.raises(cs.CoastError, match="reset_index"):
        cs.fit_by(pd.DataFrame({"shop": [1, 2], "ranking": ORDERS}).set_index("shop"), "shop")


@pytest.mark.parametrize(
    "labels",
    [
        {"x": "Ex", "y": pd.NA},
        pd.Series({"x": "Ex", "y": None}, dtype="string"),
        pd.DataFrame({"item": ["x", "y"], "title": ["Ex", None]}).set_index("item"),
    ],
)
def test_labels_with_gaps_or_an_index(labels):
    assert cs.fit(ORDERS, labels=labels).summary()["labels"] == {"x": "Ex"}


@pytest.mark.parametrize(
    "series, ranking",
    [
        (pd.Series({1: 2, 2: 3, 3: 1}), [[3], [1], [2]]),
        (pd.Series({1: 2, 2: None, 3: 1}), [[3], [1]]),
        (pd.Series([2, 3, 1]), [[2], [3], [1]]),
        (pd.Series(["2", "1"], index=[7, 8]), [[2], [1]]),
    ],
)
def test_explaining_a_series(series, ranking):
    model = cs.fit([[1, 2, 3], [3, 2, 1], [2, 1, 3]], layout="orders")
    assert model.explain(series).summary()["ranking"] == ranking


def test_periods_and_durations_are_profiled_in_words():
    data = pd.DataFrame(
        {"ranking": ORDERS, "month": pd.PeriodIndex(["2024-01", None], freq="M"), "wait": pd.to_timedelta([1, 1], "D")}
    )
    values = cs.fit(data, max_leaves=1).profile(data, ["month", "wait"])["value"].tolist()
    assert values[:2] == ["(missing)", "2024-01"] and values[2].startswith("1 day")


def test_scoring_keeps_the_frame_and_its_index():
    data = pd.DataFrame({"ranking": ["x > y", "y > x"], "note": ["a", None]}, index=[5, 5])
    before = data.copy()
    scored = cs.fit(data, max_leaves=2).transform(data)
    pd.testing.assert_frame_equal(data, before)
    pd.testing.assert_frame_equal(scored[["ranking", "note"]], before)
