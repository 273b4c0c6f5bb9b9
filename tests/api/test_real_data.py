"""Real rankings, against figures from scikit-learn and an integer program."""

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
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


@pytest.mark.parametrize(("name", "unranked", "items", "rankings", "variability", "distortion", "of_eight"), FIGURES)
def test_known_figures(real_data, engine, name, unranked, items, rankings, variability, distortion, of_eight):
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


@pytest.mark.slow
def test_movielens_falls_into_groups_that_a_film_fan_would_know(real_data):
    folder = real_data / "movielens"
    model = cs.fit(folder / "ratings.csv", labels=folder / "movies.csv")
    titles = model.summary()["labels"]
    distinctive = [{titles[str(film)] for film in films} for films in model.groups["distinctive"]]
    assert (len(titles), 4 <= len(distinctive) <= 12) == (9066, True)
    assert any({"Inception (2010)", "Dark Knight, The (2008)"} <= films for films in distinctive)


@pytest.mark.slow
def test_the_next_films_of_movielens(real_data):
    ratings = pd.read_csv(real_data / "movielens" / "ratings.csv")
    hidden = np.random.default_rng(0).random(len(ratings)) < 0.2
    shown, later = ratings[~hidden], ratings[hidden].groupby("userId")["movieId"].agg(set)
    found = cs.fit(shown, groups=8, max_leaves=1).complete(shown, top=10).groupby("userId")["next_items"].first()
    assert np.mean([len(films & set(found[user])) / 10 for user, films in later.items()]) >= 0.195


def test_the_charts_fit_with_no_options(real_data, engine):
    summary = cs.fit(real_data / "charts.soi", engine=engine).summary()
    assert (len(summary["items"]), summary["n_rankings"], len(summary["groups"]) > 1) == (2361, 54, True)
