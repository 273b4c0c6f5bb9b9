"""A model's profile is computed once, and no view can spoil it for the next."""

import json
import pickle
import subprocess
import sys
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import coast_spark as cs
from coast_spark.describe import profile
from tests.nightly.job import Job


@pytest.fixture(scope="module")
def fitted():
    return cs.fit(cs.simulate(400, items=6, components=3, phi=0.3), max_leaves=3, groups=2)._fitted


@pytest.fixture
def model(fitted):
    return cs.Model(fitted)


@pytest.fixture
def calls(monkeypatch):
    counts = Counter()

    def count(name, function):
        def counted(*arguments, **keywords):
            counts[name] += 1
            return function(*arguments, **keywords)

        monkeypatch.setattr(profile, name, counted)

    for name in ("segment_names", "item_effects", "distinctive_items", "contrast_with_rest", "everyone"):
        count(name, getattr(profile, name))
    monkeypatch.setattr("coast_spark.report.page.find_spec", lambda name: None)
    return counts


def test_all_the_views_share_one_profile(model, calls):
    for view in (str, cs.Model.summary, cs.Model.report, cs.Model._repr_html_):
        view(model)
    model.contrasts(top=5)
    model.explain(model.summary()["items"])
    for_each_segment = dict.fromkeys(["item_effects", "distinctive_items", "contrast_with_rest"], 5)
    assert calls == {"segment_names": 2, "everyone": 1, **for_each_segment}


def test_a_summary_solves_no_median_and_contrasts_no_pairs(model, calls):
    model.summary()
    assert not calls["everyone"] and not calls["contrast_with_rest"]


def test_a_night_names_its_leaves_once_for_its_tables_and_its_report(tmp_path, calls):
    job = Job(tmp_path)
    job.run(job.day(1))
    assert calls["segment_names"] == 1


def test_changing_a_result_does_not_change_the_next(model):
    def views():
        return str(model), json.dumps(model.summary()), model.contrasts().to_csv()

    before, summary, contrasts = views(), model.summary(), model.contrasts()
    contrasts["items"][0][0]["rank"] = -1
    for row in [*summary["leaves"], *summary["groups"], *contrasts.to_dict("records")]:
        for value in row.values():
            if isinstance(value, list):
                value.clear()
    assert views() == before


def test_a_pickled_model_leaves_its_profile_behind(model):
    printed, copy = str(model), pickle.loads(pickle.dumps(model))
    assert "_profile" not in vars(copy) and str(copy) == printed


def test_json_holds_the_summary_of_an_unproved_median(fitted):
    medians = {leaf: replace(median, lower_bound=np.float64(0)) for leaf, median in fitted.medians.items()}
    summary = json.loads(json.dumps(cs.Model(replace(fitted, medians=medians)).summary()))
    assert summary["leaves"][0]["median_optimal"] is False


def test_printing_and_notebooks_do_not_import_matplotlib():
    code = (
        "import sys, coast_spark as cs; model = cs.load('tests/fixtures/model-v2.json'); "
        "str(model), model._repr_html_(); assert 'matplotlib' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
