import json
import os
from functools import reduce
from operator import getitem
from pathlib import Path

import pandas as pd
import pytest

import coast_spark as cs
from tests.cases import on_the_other_sparks
from tests.oracle import assert_close

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def model():
    return cs.fit(cs.simulate(300, items=6, components=3, phi=0.2, top=4), groups=3)


def test_a_saved_model_is_the_same_model(model, tmp_path):
    for each in (model, model.prune(leaves=2)):
        each.save(tmp_path / "m.json")
        loaded, data = cs.load(tmp_path / "m.json"), cs.simulate(50, items=6, seed=1)
        assert loaded.summary() == each.summary()
        pd.testing.assert_frame_equal(loaded.transform(data), each.transform(data), check_exact=True)
        pd.testing.assert_frame_equal(loaded.curve(), each.curve())


def like(expected, found):
    """What was found, without the keys that later releases added."""
    if isinstance(expected, dict):
        return {key: like(value, found[key]) for key, value in expected.items()}
    return [like(*pair) for pair in zip(expected, found, strict=True)] if isinstance(expected, list) else found


@pytest.mark.parametrize("name", ["model-v1", "model-v2", "model-v2-small-group", "model-v3", "model-v4"])
def test_each_format_version_still_opens(name):
    model, expected = cs.load(FIXTURES / f"{name}.json"), json.loads((FIXTURES / f"{name}-results.json").read_text())
    assert_close(like(expected["summary"], model.summary()), expected["summary"])
    scored = model.transform([row["ranking"] for row in expected["scores"]])[list(expected["scores"][0])]
    assert_close(json.loads(scored.to_json(orient="records", double_precision=15)), expected["scores"])


def test_a_saved_model_of_the_most_ranked_items_still_says_so():
    assert cs.load(FIXTURES / "model-v3-cut.json")._fitted.account.items_cut == 2


def test_a_saved_tree_over_attributes_still_opens():
    model = cs.load(FIXTURES / "model-v2-attributes.json")
    people = {"age": [20, 20, 50, None], "country": ["A", "A", "e", "Z"], "member": [True, False, True, True]}
    assert model.assign(people)["leaf_name"].tolist() == ["members", "guests", "B and E", "the rest"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:500], "cut short"),
        (lambda text: "", "cut short"),
        (lambda text: '{"weights": [1]}', "not a coast_spark model"),
        (lambda text: "\x00\x01 binary", "not a coast_spark model"),
        (lambda text: text.replace('"version":4', '"version":5'), "version 5.*upgrade"),
        (lambda text: text.replace('"nodes"', '"knots"'), "damaged.*'nodes' is missing"),
        (lambda text: text.replace('"median":[', '"median":[0,', 1), "damaged.*not an order"),
    ],
)
def test_a_bad_file_is_explained(model, tmp_path, change, message):
    path = tmp_path / "m.json"
    model.save(path)
    path.write_text(change(path.read_text()))
    with pytest.raises(cs.CoastError, match=message):
        cs.load(path)


def places_in(value, place=()):
    inner = value.items() if isinstance(value, dict) else enumerate(value[:1]) if isinstance(value, list) else ()
    return [found for key, each in inner for found in [(*place, key), *places_in(each, (*place, key))]]


@pytest.mark.long
@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_edited_file_works_or_is_refused(version):
    text = (FIXTURES / f"model-v{version}.json").read_text()
    ranking = json.loads((FIXTURES / f"model-v{version}-results.json").read_text())["scores"][0]["ranking"]
    edits, refused = (
        [(place, value) for place in places_in(json.loads(text)) for value in (None, "x", -1, 1e308, [])],
        0,
    )
    for (*above, key), value in edits:
        document = json.loads(text)
        reduce(getitem, above, document)[key] = value
        try:
            edited = cs.load(json.dumps(document))
            assert str(edited) and len(edited.transform([ranking])) == 1
        except cs.CoastError:
            refused += 1
    assert refused > 0.8 * len(edits)


def test_a_failed_save_leaves_the_old_file(model, tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    model.save(tmp_path / "m.json")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(cs.CoastError, match="No space left"):
        model.prune(leaves=1).save(tmp_path / "m.json")
    assert cs.load(tmp_path / "m.json").summary() == model.summary()
    assert os.listdir(tmp_path) == ["m.json"]


@on_the_other_sparks
def test_a_model_goes_wherever_spark_can_write(model, remote):
    with pytest.raises(cs.CoastError, match="no model at"):
        cs.load(f"{remote}/m.json")
    model.prune(leaves=1).save(f"{remote}/m.json")
    model.save(f"{remote}/m.json")
    assert cs.load(f"{remote}/m.json").summary() == model.summary()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("unranked", ["last", "unknown"])
def test_a_model_of_a_catalogue_is_saved_without_loss(unranked, weighted, tmp_path):
    data = cs.simulate(400, items=2000, components=2, phi=0.2).assign(
        weight=lambda rows: 1 + rows["id"] % 7 / 3 * weighted
    )
    model = cs.fit(data, unranked=unranked, groups=2, max_leaves=3, tree_items=30, median="borda")
    for each in (model, model.prune(leaves=2)):
        each.save(tmp_path / "m.json")
        loaded = cs.load(tmp_path / "m.json")
        assert loaded.summary() == each.summary()
        for table in (lambda m: m.transform(data), lambda m: m.item_stats("leaf"), lambda m: m.item_stats("group")):
            pd.testing.assert_frame_equal(table(loaded), table(each), check_exact=True)
    text = (tmp_path / "m.json").read_text()
    (tmp_path / "m.json").write_text(text.replace('"zlib":"', '"zlib":"AAAA', 1))
    with pytest.raises(cs.CoastError, match="damaged"):
        cs.load(tmp_path / "m.json")


@pytest.mark.long
def test_top_five_lists_of_a_thousand_items_take_little_room(tmp_path):
    data = cs.simulate(8000, items=1000, components=4, family="catalogue", top=5)
    cs.fit(data, max_leaves=4, groups=4, median="borda").save(tmp_path / "m.json")
    assert (tmp_path / "m.json").stat().st_size < 1e6


def test_version_1_saved_again_is_the_same_model(tmp_path):
    old = cs.load(FIXTURES / "model-v1.json")
    old.save(tmp_path / "m.json")
    assert cs.load(tmp_path / "m.json").summary() == old.summary()
    with pytest.raises(cs.CoastError, match="format version 1.*Fit it again"):
        old.item_stats()


def test_a_saved_model_quotes_nobody(tmp_path):
    rows = [(f"u{number}", item, 1 + number % 3) for number in range(60) for item in "abc"[number % 2 :]]
    rows = [("hermit", "b", 9), ("hermit", "a", 1)] * 60 + rows + [("hermit", "a", "secret")]
    log = pd.DataFrame(rows, columns=["user", "item", "quantity"])
    model = cs.fit(log.astype(str), column=list(log), layout="events", on_invalid="skip", max_leaves=1)
    quotes = ["first ranking is: b, then a", "'hermit'", "secret"]
    assert all(quote in " ".join(model.notices) for quote in quotes)
    model.save(tmp_path / "m.json")
    saved = (tmp_path / "m.json").read_text()
    assert not any(quote in saved + model.report() for quote in quotes)
    assert "Set aside 1 of 271 rows as invalid." in cs.load(tmp_path / "m.json").notices

    document = json.loads(saved)
    document["account"]["notices"] = model.notices  # as earlier releases stored them
    earlier = cs.load(json.dumps(document))
    earlier.save(tmp_path / "m.json")
    assert earlier.notices == model.notices and (tmp_path / "m.json").read_text() == saved
