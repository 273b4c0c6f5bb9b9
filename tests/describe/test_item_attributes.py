"""Describing segments by the genres, brands or the like of their items."""

import json

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.cli import main

pytestmark = pytest.mark.usefixtures("no_pictures")
DRINKS = [["tea", "milk", "cola", "gin"]] * 30 + [["gin", "cola", "milk", "tea"]] * 20
KINDS = {"tea": ["Hot", "Soft"], "milk": ["Soft"], "cola": ["Fizzy", "Soft"], "gin": []}


@pytest.fixture(scope="module")
def drinks():
    return cs.fit(DRINKS, max_leaves=2)


def values_of(model, name):
    attribute = model._fitted.item_attributes[name]
    codes = (attribute.codes_of(np.array([item])) for item in range(len(attribute.lengths)))
    return {item: [attribute.values[code] for code in its] for item, its in zip(model.summary()["items"], codes)}


def by_pandas(entries, films, of):
    """The table by genre, worked out with pandas. `entries` has a row for each person and item, with its place."""
    entries = entries.assign(first=entries["place"] == entries.groupby("person")["place"].transform("min"))
    tagged = entries.merge(films.explode("genre"), on="item").groupby([of, "genre"])
    counts, sizes = tagged.size(), entries.groupby(of).size()
    shares = counts.div(sizes, level=0)
    outside = (counts.groupby("genre").transform("sum") - counts).div(len(entries) - sizes, level=0)
    return pd.DataFrame(
        {
            "per_ranking": counts.div(entries.groupby(of)["person"].nunique(), level=0),
            "share_of_entries": shares,
            "share_first": tagged["first"].sum().div(entries.groupby(of)["first"].sum(), level=0),
            "mean_place": tagged["place"].mean(),
            "lift": shares / outside,
        }
    )


def assert_as_by_pandas(model, entries, films, of):
    found = model.item_stats(of, by="genre").query("per_ranking > 0").set_index([of, "genre"]).sort_index()
    expected = by_pandas(entries, films, of)
    assert found.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(found, expected[found.columns], rtol=1e-9)


@pytest.fixture(scope="module")
def log():
    """Half of the people mostly rate the films whose number ends in 0 to 2, which are horror, and like them."""
    rng, rows = np.random.default_rng(0), []
    for person in range(200):
        odds = np.where(np.arange(200) % 10 < 3, 8.0 if person % 2 else 0.5, 1)
        rows += [(person, item, rng.integers(1, 6)) for item in rng.choice(200, 12, False, odds / odds.sum())]
    return pd.DataFrame(rows, columns=["person", "item", "rating"])


FILMS = pd.DataFrame(
    {
        "item": range(190),
        "genre": [(["<Horror>"] if at % 10 < 3 else []) + (["Old"] if at % 7 == 0 else []) for at in range(190)],
    }
)


@pytest.fixture(scope="module")
def model(log):
    return cs.fit(log, column=list(log), groups=2, max_leaves=2, tree_items=20, median="borda", item_attributes=FILMS)


@pytest.mark.parametrize("of", ["group", "leaf"])
def test_the_figures_against_pandas(model, log, of):
    entries = model.transform(log).assign(place=log.groupby("person")["rating"].rank(ascending=False))
    assert_as_by_pandas(model, entries, FILMS, of)


@pytest.mark.slow
def test_the_genres_of_movielens_against_pandas(real_data, caplog):
    ratings, movies = real_data / "movielens/ratings.csv", real_data / "movielens/movies.csv"
    model = cs.fit(ratings, max_leaves=3, tree_items=20, median="borda", item_attributes=movies)
    assert "'genres' (19 values, divided at '|', none for 17 items). Left out 'title'" in caplog.text
    entries = model.transform(pd.read_csv(ratings)).rename(columns={"userId": "person", "movieId": "item"})
    films = pd.read_csv(movies).query("genres != '(no genres listed)'")
    films = pd.DataFrame({"item": films["movieId"], "genre": films["genres"].str.split("|")})
    assert_as_by_pandas(
        model, entries.assign(place=entries.groupby("person")["rating"].rank(ascending=False)), films, "leaf"
    )


def test_a_genre_names_the_group_that_it_says_more_of_than_two_titles(model):
    keen, other = model.item_stats(by="genre", item="<horror>").to_dict("records")
    verb, example = keen["name"].split(" the genre <Horror>, such as item ")
    assert verb == "often rate" and int(example) % 10 < 3 and "Horror" not in other["name"]
    shares = f"{keen['share_of_entries']:.0%} against {other['share_of_entries']:.0%}"
    assert f"  genre:       <Horror> ({shares})\n" in str(model)
    page = model.report()
    assert "By genre" in page and "<span>&lt;Horror&gt;</span>" in page and "<Horror>" not in page
    unrelated = model.with_item_attributes({at: "odd" if at % 20 < 10 else "even" for at in range(200)})
    assert unrelated.groups["name"].equals(model.with_item_attributes(None).groups["name"])


def test_among_a_few_items_a_value_has_the_mean_place_of_its_items(drinks):
    page = drinks.with_item_attributes(KINDS).report()
    assert "<span>Soft</span>" in page and "<b>2.0</b> vs 3.0" in page


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "a.csv",
            "drink,title,kind\ntea,Tea,Hot|Soft\nmilk,Milk,soft\ncola,Cola, Fizzy | Soft\ngin,Gin,(none listed)\n",
        ),
        ("a.csv", "kind,drink\nHot,tea\nSoft,tea\nSoft,milk\nSoft,MILK\nFizzy,cola\nSoft,cola\nN/A,gin\nHard,rum\n"),
        ("a.csv", 'drink,kind\ntea,"Hot, Soft"\nmilk,Soft\ncola,"Fizzy,Soft"\ngin,\nx,Hot\ny,"Fizzy, Hot"\n'),
        ("a.csv", "drink,kind\ntea,['Hot' 'Soft']\nmilk,['Soft']\ncola,\"['Fizzy', 'Soft']\"\ngin,[]\n"),
        ("a.json", json.dumps({drink: {"kind": kinds} for drink, kinds in KINDS.items()})),
        ("a.jsonl", "\n".join(json.dumps({"drink": drink, "kind": kinds}) for drink, kinds in KINDS.items())),
    ],
)
def test_from_a_file(drinks, tmp_path, name, text):
    (tmp_path / name).write_text(text)
    described = drinks.with_item_attributes(tmp_path / name)
    assert values_of(described, "kind") == KINDS and described.summary()["item_attributes"] == ["kind"]


@pytest.mark.parametrize(
    ("given", "name"),
    [
        (KINDS, "category"),
        (pd.Series(KINDS, name="kind"), "kind"),
        (pd.Series(KINDS, name="kind").rename_axis("drink").to_frame(), "kind"),
        ({drink: {"kind": ";".join(kinds) or None} for drink, kinds in KINDS.items()}, "kind"),
    ],
)
def test_from_memory(drinks, given, name):
    assert values_of(drinks.with_item_attributes(given), name) == KINDS


def test_a_comma_in_a_brand_divides_nothing_and_missing_items_get_a_notice(drinks, caplog):
    brands = {"tea": "Leaf, Inc.", "milk": "Cow &amp; Co, Inc.", "cola": "leaf, inc"}
    found = values_of(drinks.with_item_attributes(brands), "category")
    assert (found["cola"], found["milk"]) == (["Leaf, Inc."], [brands["milk"]])
    assert "lacks 1 item, such as 'gin'" in caplog.text


def test_from_a_column_of_a_log(model, log):
    rows = log.assign(shelf=log["item"].map(lambda item: "ABC"[item % 3]))
    options = {"column": list(log), "max_leaves": 1, "tree_items": 5, "item_attributes": "shelf"}
    stats = cs.fit(rows, **options).item_stats("everyone", by="shelf")
    assert dict(zip(stats["shelf"], stats["share_of_entries"])) == pytest.approx(
        rows["shelf"].value_counts(normalize=True).to_dict()
    )


def test_they_are_saved_and_can_be_given_to_a_command(drinks, tmp_path, capsys):
    path, table, output = (str(tmp_path / name) for name in ("m.json", "a.csv", "by.csv"))
    drinks.with_item_attributes(KINDS).save(path)
    assert values_of(cs.load(path), "category") == KINDS
    (tmp_path / "a.csv").write_text("drink,family\ntea,warm\nmilk,warm\ncola,cold\ngin,cold\n")
    flags = ["items", "--model", path, "--item-attributes", table, "--by", "family", "--output"]
    assert main([*flags, output]) == main([*flags, output]) == 0
    assert sorted(pd.read_csv(output).query("item_family == 'warm'")["mean_place"]) == [1.5, 3.5]
    assert main([*flags, table]) == 2 and "given as --item-attributes" in capsys.readouterr().err
    with pytest.raises(cs.CoastError, match="damaged"):
        cs.load((tmp_path / "m.json").read_text().replace('"codes":[0,', '"codes":[7,'))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"rum": "hard"}, "has none of the items"),
        (pd.DataFrame({"drink": ["tea"]}), "needs a column of items and at least one of attributes"),
        (pd.DataFrame({"drink": ["tea", "gin"], "title": ["Tea", "Gin"]}), "left out 'title', since nearly every"),
        (pd.DataFrame({"tea": ["gin", "milk"], "Hot": ["Hard", "Soft"]}), "starts with the item 'tea'"),
        (7, "must be a mapping"),
    ],
)
def test_a_bad_table(drinks, given, message):
    with pytest.raises(cs.CoastError, match=message):
        drinks.with_item_attributes(given)


def test_a_bad_question(drinks):
    with pytest.raises(cs.CoastError, match="Give item_attributes"):
        drinks.item_stats(by="kind")
    with pytest.raises(cs.CoastError, match="no attribute 'catgory'. Did you mean 'category'"):
        drinks.with_item_attributes(KINDS).item_stats(by="catgory")
