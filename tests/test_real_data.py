"""PrefLib files, against figures from scikit-learn and an integer program."""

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
