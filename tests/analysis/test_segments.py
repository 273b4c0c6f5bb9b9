import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.analysis import segments
from coast_spark.cli import main
from tests.oracle import as_pandas, essence


@pytest.fixture(scope="module")
def data():
    sizes = {"FR": 60, "JP": 300, None: 40}
    parts = [
        cs.simulate(rows, items=5 + at, seed=at).assign(country=name) for at, (name, rows) in enumerate(sizes.items())
    ]
    bad = pd.DataFrame({"id": [0], "component": [0], "ranking": [["item_0"]], "country": ["XX"]})
    return pd.concat([*parts, bad]).sample(frac=1, random_state=0).assign(id=range(401)).reset_index(drop=True)


def test_each_segment_is_fitted_and_scored_as_if_alone(data, engine, monkeypatch):
    monkeypatch.setattr(segments, "LARGE_SEGMENT", 200)
    models = as_pandas(cs.fit_by(data, by="country", max_leaves=3, engine=engine))
    scored = as_pandas(cs.transform_by(data, models, by="country", engine=engine)).sort_values("id", ignore_index=True)
    assert len(models) == 4
    for row in models.itertuples():
        mine = data["country"].fillna("") == (row.country or "")
        if row.country == "XX":
            assert "at least 2 items" in row.error
            assert scored["invalid_reason"][mine].tolist() == ["its segment has no model"]
            continue
        alone, model = cs.fit(data[mine], max_leaves=3), cs.load(row.model)
        assert essence(model) == essence(alone)
        assert model.summary()["engine"] == (engine if row.country == "JP" else "local")
        assert scored["anomaly_score"][mine].tolist() == alone.transform(data[mine])["anomaly_score"].tolist()


def test_a_user_of_a_long_table_has_one_ranking_in_each_segment(engine, tmp_path):
    rows = [
        (shop, "u", item, rank)
        for shop, order in (("north", "abc"), ("south", "cba"))
        for rank, item in enumerate(order, 1)
    ]
    pd.DataFrame(rows, columns=["shop", "user", "item", "rank"]).to_csv(tmp_path / "d.csv", index=False)
    common = [str(tmp_path / "d.csv"), "--by", "shop", "--model", str(tmp_path / "m.parquet"), "--engine", engine]
    assert main(["fit", *common]) == 0
    assert main(["score", *common, "--output", str(tmp_path / "s.parquet")]) == 0
    assert pd.read_parquet(tmp_path / "s.parquet")["distance"].tolist() == [0] * 6
