import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.cli import main

DATA = [[1, 2, 3]] * 3 + [[3, 2, 1]] * 2
NAMES = {1: "Tea, green", 2: "Milk", 3: "Cola"}


@pytest.fixture(scope="module")
def model():
    return cs.fit(DATA, layout="orders", max_leaves=2)


@pytest.mark.parametrize(
    "text",
    [
        'id,title,genre\n1,"Tea, green",hot\n2,Milk,cold\n3,Cola,cold\n9,Unranked,cold\n',
        "drink;code\nTea, green;1\nMilk;2\nCola;3\n",
        '1,"Tea, green"\n2,Milk\n3,Cola\n',
    ],
)
def test_labels_from_a_file(model, tmp_path, text):
    (tmp_path / "labels.csv").write_text(text)
    assert model.with_labels(tmp_path / "labels.csv").summary()["labels"] == {str(k): v for k, v in NAMES.items()}


@pytest.mark.parametrize(
    "labels", [NAMES, pd.Series(NAMES), pd.DataFrame({"name": NAMES.values(), "item": [1.0, 2, 3]})]
)
def test_people_see_names_and_data_keeps_ids(model, labels):
    named = cs.fit(DATA, layout="orders", max_leaves=2, labels=labels)
    assert "Tea, green before Milk?" in str(named) and "Cola" in named.contrasts()["text"][0]
    assert named.leaves["median"].tolist() == model.leaves["median"].tolist() == [[1, 2, 3], [3, 2, 1]]
    assert named.transform(DATA).equals(model.transform(DATA))
    assert named.to_sql() == model.to_sql()
    assert str(named.with_labels(None)) == str(model)


def test_labels_are_saved_and_can_be_given_later(model, tmp_path, capsys):
    model.with_labels(NAMES).save(tmp_path / "m.json")
    assert "Milk" in str(cs.load(tmp_path / "m.json"))
    (tmp_path / "fr.csv").write_text("item,name\n2,Lait\n")
    assert main(["show", "--model", str(tmp_path / "m.json"), "--labels", str(tmp_path / "fr.csv")]) == 0
    assert "1 before Lait?" in capsys.readouterr().out


def test_labels_from_a_json_object(model, tmp_path):
    (tmp_path / "labels.json").write_text('{"1": "Tea", "3": "Cola"}')
    assert model.with_labels(tmp_path / "labels.json").summary()["labels"] == {"1": "Tea", "3": "Cola"}


def test_items_that_share_a_name_stay_apart(model):
    assert "Tea [1] > Tea [2] > 3" in str(model.with_labels({1: "Tea", 2: "Tea"}))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({7: "Tea"}, "names none of the items"),
        ([(1, "Tea"), (1, "Coffee")], "calls 1 both 'Tea' and 'Coffee'"),
        (pd.DataFrame({"id": [1], "a": ["x"], "b": ["y"]}), "any of 'a', 'b' could hold the names"),
        (pd.DataFrame({"id": [1]}), "needs a column of items and one of names"),
        (7, "must be a mapping"),
    ],
)
def test_bad_labels(model, labels, message):
    with pytest.raises(cs.CoastError, match=message):
        model.with_labels(labels)


@pytest.mark.parametrize("rows", ["", "1,\n2,\n"])
def test_labels_without_names_say_so(tmp_path, rows):
    (tmp_path / "l.csv").write_text("id,title\n" + rows)
    with pytest.raises(cs.CoastError, match="column 'title' is empty"):
        cs.fit([[1, 2]], layout="orders", labels=tmp_path / "l.csv")
