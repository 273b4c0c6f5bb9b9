"""Real rankings, against figures from scikit-learn and an integer program."""

import html

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from coast_spark import nightly
from coast_spark.detect.load import load
from coast_spark.runtime.options import read_options
from tests.cases import in_process_and_some_on_spark
from tests.oracle import essence

FIGURES = [  # items, rankings, variability and distortion of one leaf, variability of eight
    ("courses.soc", "last", 9, 146, 5.740054, 8.869863, 3.103584),
    ("breakfast.soc", "last", 15, 42, 22.821995, 36.428571, None),
    ("web-search.soc", "last", 77, 4, 315.25, 496.5, None),
    ("dublin-west.soi", "last", 9, 29_988, 5.580698, 13.842487, 3.319265),
    ("dublin-west.soi", "unknown", 9, 29_988, 2.505356, 16.655212, 1.978536),
    ("burlington.toi", "last", 6, 8_980, 2.045804, 4.679287, 0.844802),
    ("cities.soi", "unknown", 36, 392, 3.688193, 310.477041, 3.370989),
]


@in_process_and_some_on_spark("figures", FIGURES, FIGURES[-2:])  # weighted ballots, with ties and with gaps
def test_known_figures(real_data, engine, figures):
    name, unranked, items, rankings, variability, distortion, of_eight = figures
    model = cs.fit(real_data / name, unranked=unranked, max_leaves=8 if of_eight else 1, engine=engine)
    root = model.prune(leaves=1).summary()
    assert (len(root["items"]), root["n_rankings"], root["engine"]) == (items, rankings, engine)
    assert (root["variability"], root["distortion"]) == pytest.approx((variability, distortion), abs=1e-6)
    assert root["leaves"][0]["median_optimal"]
    assert model.summary()["variability"] == pytest.approx(of_eight or variability, abs=1e-6)


@pytest.mark.parametrize("name", ["courses.soc", "burlington.toi"])
def test_the_old_layout_gives_the_same_model(real_data, name):
    old, new = (cs.fit(real_data / file, max_leaves=8) for file in (name.replace(".", "-old-format."), name))
    assert essence(old) == essence(new)


def check_from_save_to_report(model, path, folder):
    model.save(folder / "m.json")
    loaded = cs.load(folder / "m.json")
    pd.testing.assert_frame_equal(loaded.transform(path), model.transform(path), check_exact=True)
    page = loaded.report(None, path)
    leading = loaded.groups if len(loaded.groups) else loaded.leaves
    assert all(html.escape(segment, quote=False)[:12] in page for segment in leading["name"])


@pytest.mark.slow
def test_movielens_falls_into_groups_that_a_film_fan_would_know(real_data, tmp_path):
    folder = real_data / "movielens"
    model = cs.fit(folder / "ratings.csv", labels=folder / "movies.csv")
    titles = model.summary()["labels"]
    distinctive = [{titles[str(film)] for film in films} for films in model.groups["distinctive"]]
    assert (len(titles), 4 <= len(distinctive) <= 12) == (9066, True)
    assert any({"Inception (2010)", "Dark Knight, The (2008)"} <= films for films in distinctive)
    check_from_save_to_report(model, folder / "ratings.csv", tmp_path)


@pytest.mark.slow
def test_the_next_films_of_movielens(real_data):
    ratings = pd.read_csv(real_data / "movielens" / "ratings.csv")
    hidden = np.random.default_rng(0).random(len(ratings)) < 0.2
    shown, later = ratings[~hidden], ratings[hidden].groupby("userId")["movieId"].agg(set)
    found = cs.fit(shown, groups=8, max_leaves=1).complete(shown, top=10).groupby("userId")["next_items"].first()
    assert np.mean([len(films & set(found[user])) / 10 for user, films in later.items()]) >= 0.195


@pytest.mark.quick_cases("local")
def test_the_charts_fit_with_no_options(real_data, engine):
    summary = cs.fit(real_data / "charts.soi", engine=engine).summary()
    assert (len(summary["items"]), summary["n_rankings"], len(summary["groups"]) > 1) == (2361, 54, True)


RANKING_FILES = [
    *("apa.soi", "breakfast.soc", "burlington.toi", "burlington-old-format.toi", "charts.soi", "cities.soi"),
    *("courses.soc", "courses-old-format.soc", "dublin-west.soi", "web-search.soc"),
]


@pytest.mark.long
@pytest.mark.parametrize("name", RANKING_FILES)
def test_each_file_from_fit_to_report(real_data, name, tmp_path):
    check_from_save_to_report(cs.fit(real_data / name), real_data / name, tmp_path)


@pytest.mark.slow
def test_four_fridays_of_a_shop(real_data, tmp_path):
    """Each customer's top 20 by spend over 28 days. The first model has a group of under 3%."""
    files = sorted((real_data / "retail").glob("2011-*.csv.gz"))
    days = {pd.Timestamp(file.name[:10]): file for file in files if file.name > "2011-08"}
    lines = pd.concat(pd.read_csv(file, dtype={"StockCode": str}).assign(day=day) for day, file in days.items())
    lines["spend"] = lines["Quantity"] * lines["UnitPrice"]
    (tmp_path / "n.toml").write_text(f'input = "{tmp_path}/{{date}}.parquet"\noutput = "{tmp_path}/out"')
    for friday in pd.date_range("2011-09-02", periods=4, freq="7D"):
        window = lines[lines["day"].between(friday - pd.Timedelta(days=27), friday)]
        spend = window.groupby(["CustomerID", "StockCode"], as_index=False)["spend"].sum().query("spend > 0")
        top = spend.sort_values("spend", ascending=False, kind="stable").groupby("CustomerID").head(20)
        lists = top.groupby("CustomerID")["StockCode"].agg(list).rename("ranking").reset_index()
        lists.to_parquet(tmp_path / f"{friday.date()}.parquet")
        run = nightly.run(tmp_path / "n.toml", friday.date())
        assert run["rows_used"] == len(lists)
        assert cs.load(f"{run['location']}/model.json").groups["id"].tolist() == run["group_ids"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "people", "items"),
    [
        ("retail", {}, 4326, 3649),
        ("grocery/transactions.parquet", {}, 2469, None),
        (
            "steam.csv.gz",
            {"event": "column_3", "event_weights": {"play": 1}},
            11_350,
            3598,
        ),  # two pairs differ in spaces
        ("gowalla.txt.gz", {"layout": "baskets", "user": "column_1"}, 29_858, 38_546),
    ],
)
def test_each_log_is_read_by_its_first_offer(real_data, name, options, people, items):
    offer = cs.inspect(real_data / name, **options).rankings["options"][0]
    with load(real_data / name, read_options(options | offer)) as population:
        assert (population.weight, len(population.items)) == (people, items or len(population.items))
