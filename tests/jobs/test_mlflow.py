"""The flavour, in this process and with a folder for a tracking store. `test_clients` serves a model."""

import io
import json
import re
import sys
from contextlib import suppress

import pandas as pd
import pytest

import coast_spark as cs
from tests.jobs.processes import ROOT, free_of_telemetry
from tests.model.test_contract import KINDS, complete, lists


def log(seed, day):
    rows = lists(seed, day).explode("ranking", ignore_index=True)
    rows = pd.DataFrame({"customer": rows["id"], "product": rows["ranking"], "quantity": 1 + rows.index % 3})
    return rows.assign(time=pd.Timestamp("2026-03-01", tz="UTC") + pd.to_timedelta(rows.index % 40, "D"))


def ranks(seed, day):
    """With gaps, and items named like the new columns."""
    names = dict(zip(sorted(complete(seed, 1)["ranking"][0]), ["leaf", "distance", "group", "Green tea", *"abcd"]))
    orders = complete(seed, day)["ranking"]
    return pd.DataFrame([{names[item]: rank + 1 for rank, item in enumerate(order[:6])} for order in orders])


def tied(seed, day):
    return pd.DataFrame({"ranking": [[list(order[:2]), list(order[2:5])] for order in complete(seed, day)["ranking"]]})


SHAPES = KINDS | {
    "log": (log, {"groups": 3, "tree_items": 20, "time": "time", "half_life_days": 10}),
    "ranks": (ranks, {"layout": "ranks", "max_leaves": 3}),
    "ties": (tied, {"max_leaves": 3}),
}
pytestmark = pytest.mark.filterwarnings("ignore:::mlflow")
QUICK = ("long table", "ranks")


@pytest.fixture(autouse=True)
def mlflow(tmp_path, monkeypatch):
    for name, value in free_of_telemetry(tmp_path).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("sys.path", list(sys.path))  # loading a pyfunc puts its code there
    return pytest.importorskip("mlflow")


@pytest.fixture
def flavour(mlflow):
    import coast_spark.mlflow

    return coast_spark.mlflow


def request(pyfunc, rows, **params):
    """What the server does with a request, less the socket."""
    from mlflow.pyfunc.scoring_server import invocations

    records = json.loads(rows.to_json(orient="records", date_format="iso", double_precision=15))
    body = json.dumps({"dataframe_records": records, "params": params})
    answer = invocations(body, "application/json", pyfunc, pyfunc.metadata.get_input_schema()).response
    return json.loads(answer, parse_constant=pytest.fail)["predictions"]


def csv_request(pyfunc, rows):
    from mlflow.pyfunc.scoring_server import invocations

    answer = invocations(rows.to_csv(index=False), "text/csv", pyfunc, pyfunc.metadata.get_input_schema()).response
    return json.loads(answer, parse_constant=pytest.fail)["predictions"]


def as_json(ranking):
    return json.dumps(list(ranking))


def scores(model, rows, **options):
    return model.transform(rows, prefix="new_", **options).filter(like="new_").rename(columns=lambda name: name[4:])


def with_none(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


@pytest.mark.parametrize("with_example", [False, pytest.param(True, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[] if kind in QUICK else pytest.mark.long) for kind in SHAPES]
)
def test_the_pyfunc_and_a_request_agree_with_transform(kind, with_example, flavour, mlflow, tmp_path):
    draw, options = SHAPES[kind]
    model, rows = cs.fit(draw(0, 1), **options), draw(0, 2).iloc[:120].set_axis(range(120, 0, -1))
    flavour.save_model(model, tmp_path / "m", input_example=rows.head(40) if with_example else None)
    pyfunc = mlflow.pyfunc.load_model(str(tmp_path / "m"))
    expected = scores(model, rows)
    pd.testing.assert_frame_equal(pyfunc.predict(rows), expected, check_exact=True)
    assert request(pyfunc, rows) == expected.to_dict("records")
    lists_as_json = {"ranking": rows["ranking"].map(as_json)} if "ranking" in rows else {}
    assert csv_request(pyfunc, rows.assign(**lists_as_json)) == expected.to_dict("records")
    assert request(pyfunc, rows[:1]) == pyfunc.predict(rows[:1]).to_dict("records")
    outputs = pyfunc.metadata.signature.outputs
    assert dict(zip(outputs.input_names(), outputs.numpy_types())) == expected.dtypes.to_dict()
    assert flavour.load_model(tmp_path / "m").summary() == model.summary()


@pytest.mark.parametrize(
    "customers",
    [["7", "07", "007", "8"], [str(2**60 + n) for n in range(3)] + [None]],
    ids=["leading zeros", "long ids beside a guest"],
)
def test_a_csv_request_keeps_its_ids(customers, flavour, mlflow, tmp_path):
    products = ["001", "01", "1", "002", "003"]
    rows = pd.DataFrame([{"customer": customers[row // 3], "product": products[row % 5]} for row in range(12)])
    model = cs.fit(rows, layout="events", column=["customer", "product"], max_leaves=2)
    flavour.save_model(model, tmp_path / "m")
    answers = csv_request(mlflow.pyfunc.load_model(str(tmp_path / "m")), rows)
    assert answers == with_none(scores(model, rows))
    assert [answer["unknown_items"] for answer in answers[:9]] == [0] * 9


@pytest.mark.parametrize("layout", ["orders", "scores"])
def test_lists_of_numbers_in_csv_mean_what_they_did_in_the_fit(layout, flavour, mlflow, tmp_path):
    rows = pd.DataFrame({"ranking": [[1, 2, 3], [2, 3, 1], [3, 1, 2], [1, 2, 3]]})
    model = cs.fit(rows, layout=layout, max_leaves=2)
    flavour.save_model(model, tmp_path / "m")
    assert csv_request(mlflow.pyfunc.load_model(str(tmp_path / "m")), rows) == scores(model, rows).to_dict("records")


def test_csv_for_another_model_is_read_as_before(flavour, mlflow):
    from mlflow.pyfunc import scoring_server
    from mlflow.types.schema import AnyType, ColSpec, Schema

    flavour._read_csv_as_text(Schema([ColSpec(AnyType(), "time")]))
    other = Schema([ColSpec("datetime", "time"), ColSpec(AnyType(), "id")])
    with suppress(mlflow.MlflowException):  # before 3.19, MLflow refuses it
        assert scoring_server.parse_csv_input(io.StringIO("time,id\n2026-03-01,007"), other)["id"].tolist() == [7]


@pytest.mark.long
def test_spark_udf_gives_transform_s_nulls(flavour, mlflow, spark, tmp_path):
    model = cs.fit(ranks(0, 1), layout="ranks", groups=3, group_method="mixture")
    flavour.save_model(model, tmp_path / "m")
    rows = ranks(0, 2)[:30]
    rows.iloc[0, 0] = float("inf")  # invalid
    rows.iloc[1, 1:] = None  # too little to tell the group by
    frame = spark.createDataFrame(with_none(rows), ", ".join(f"`{name}` double" for name in rows)).coalesce(1)
    options = {"on_invalid": "skip", "min_probability": 0.99}
    expected = scores(model, rows, **options)
    assert expected["leaf"].isna().sum() == 1 < expected["group"].isna().sum() < len(rows)

    def scored(result_type=None):
        udf = mlflow.pyfunc.spark_udf(spark, str(tmp_path / "m"), result_type, "local", params=options)
        return udf()

    default, chosen = zip(*frame.select(scored(), scored("group long, invalid_reason string")).collect())
    assert [row.asDict() for row in default] == with_none(expected.drop(columns="invalid_reason"))
    assert (type(default[-1].leaf), type(default[-1].is_anomaly)) == (int, bool)
    assert [row.asDict() for row in chosen] == with_none(expected[["group", "invalid_reason"]])


def test_parameters_and_bad_rows(flavour, mlflow, tmp_path):
    rows = log(0, 1).drop(columns="time").rename(columns={"customer": "group"})
    model = cs.fit(rows, layout="events", column=["group", "product", "quantity"], groups=2, tree_items=10)
    flavour.save_model(model, tmp_path / "m")
    pyfunc = mlflow.pyfunc.load_model(str(tmp_path / "m"))
    options = {"per": "person", "anomaly_rate": 0.4}
    people = model.transform(rows, prefix="new_", **options).rename(columns={"new_group": "coast_group"})
    people = people.rename(columns=lambda name: name.removeprefix("new_"))
    assert request(pyfunc, rows, **options) == people.to_dict("records")
    assert people["is_anomaly"].mean() > 0.2 and len(people) == rows["group"].nunique()
    bad = rows[:30].astype({"quantity": object})
    bad.loc[0, "quantity"] = "plenty"
    with pytest.raises(mlflow.MlflowException, match="'plenty'"):
        request(pyfunc, bad)
    first, *_, last = request(pyfunc, bad, on_invalid="skip")
    assert (first["distance"], last["invalid_reason"]) == (None, None) and "plenty" in first["invalid_reason"]


@pytest.mark.long
def test_a_request_for_probabilities(flavour, mlflow, tmp_path):
    rows = complete(0, 1)
    model = cs.fit(rows, groups=3, group_method="mixture")
    flavour.save_model(model, tmp_path / "m")
    answers = request(mlflow.pyfunc.load_model(str(tmp_path / "m")), rows[:20], probabilities=True)
    expected = model.transform(rows[:20], probabilities=True)["group_probabilities"]
    assert [answer["group_probabilities"] for answer in answers] == list(map(list, expected))


def test_what_is_saved(flavour, mlflow, tmp_path):
    rows = complete(0, 1).assign(email="private")
    model = cs.fit(rows, max_leaves=2)
    flavour.save_model(model, tmp_path / "m", input_example=rows[:3].rename(columns={"ranking": "order"}))
    assert str(mlflow.models.Model.load(tmp_path / "m").signature.inputs) == "['order': Any (required)]"
    assert "private" not in (tmp_path / "m" / "input_example.json").read_text()
    required = re.findall(r"(?m)^[\w-]+", (tmp_path / "m" / "requirements.txt").read_text())
    assert sorted(required) == ["mlflow", "numpy", "pandas", "pyarrow", "scipy"]
    assert (tmp_path / "m/code/coast_spark/report/page.css").exists()
    with pytest.raises(mlflow.MlflowException, match="already exists"):
        flavour.save_model(model, tmp_path / "m")
    with pytest.raises(cs.CoastError, match="Give a coast_spark.Model"):
        flavour.save_model("model.json", tmp_path / "other")
    with pytest.raises(mlflow.MlflowException, match="not str"):
        flavour._load_pyfunc(tmp_path / "m/data/model.json").predict("rankings.csv")


@pytest.mark.long
def test_the_manual_s_example(flavour):
    names = {}
    (example,) = re.findall(r"(?ms)^```py\n(.*?)^```", (ROOT / "docs" / "mlflow.md").read_text())
    exec(example, names)
    pd.testing.assert_frame_equal(names["people"], names["model"].transform(names["log"], per="person"))
    assert names["loaded"].summary() == names["model"].summary()


def test_large_ids_beside_a_null_are_kept_whole_or_refused(flavour, mlflow, tmp_path):
    records = [{"customer": 2**60 + row // 2, "product": "abc"[row % 3]} for row in range(20)]
    flavour.save_model(cs.fit(records), tmp_path / "m")
    records.append({"customer": None, "product": "a"})
    people = flavour._load_pyfunc(tmp_path / "m/data/model.json").predict(records, {"per": "person"})
    assert people["customer"].tolist() == [2**60 + row for row in range(10)]
    with pytest.raises(mlflow.MlflowException, match="has lost digits"):  # MLflow has made floats of them
        mlflow.pyfunc.load_model(str(tmp_path / "m")).predict(records, {"per": "person"})
