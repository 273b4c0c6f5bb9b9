"""Small files whose headers or cells are worded in ways that could reverse or lose a choice."""

import pandas as pd
import pytest

import coast_spark as cs
from tests.detect.test_recognisers import read

ROWS = ["tea,milk,cola", "milk,cola,tea", "cola,tea,milk", "tea,cola,milk"]
ORDERS = [row.replace(",", " > ") for row in ROWS]
BATTLES = ["tea,milk", "milk,cola", "cola,tea", "milk,tea"]
WON = ["milk > tea", "milk > cola", "tea > cola", "milk = tea"]


def saved(folder, lines, name="data.csv"):
    (folder / name).write_text("\n".join(lines) + "\n")
    return folder / name


def in_words(data, **options):
    return [" > ".join(" = ".join(sorted(tier)) for tier in tiers) for tiers in read(data, **options)]


@pytest.mark.parametrize(
    "header",
    [
        "Top choice,Second choice,Third choice",
        "1st choice,2nd choice (optional),3rd choice (optional)",
        "First choice (required),Second choice,Third choice",
        "Winner,2nd,3rd",
        "Choice,Choice 2,Choice 3",
        "Rank [3 - Best],Rank [2],Rank [1]",
        "Rank [1 (most liked)],Rank [2],Rank [3 (least liked)]",
        "Vote [3 points],Vote [2 points],Vote [1 point]",
    ],
)
def test_every_choice_is_read_in_its_place(tmp_path, header):
    assert in_words(saved(tmp_path, [header, *ROWS])) == ORDERS


@pytest.mark.parametrize(
    ("header", "outcomes"),
    [
        ("model_a,model_b,winner", "model_b model_a model_b tie"),
        ("home,away,winner", "away home away draw"),
        ("first,second,winner", "milk milk tea tie"),
        ("team,opponent,result", "L W L D"),
        ("model_a,model_b,winner_model_a,winner_model_b,winner_tie", "0,1,0 1,0,0 0,1,0 0,0,1"),
    ],
)
def test_who_won(tmp_path, header, outcomes):
    assert in_words(saved(tmp_path, [header, *map(",".join, zip(BATTLES, outcomes.split()))])) == WON


def test_a_flag_for_ties_and_a_list_of_pairs(tmp_path):
    lines = ["winner,loser,tie", "milk,tea,", "milk,cola,false", "tea,cola,false", "milk,tea,true"]
    assert in_words(saved(tmp_path, lines)) == WON
    assert in_words([("milk", "tea"), ("milk", "cola")], layout="pairs") == WON[:2]


@pytest.mark.parametrize("form", ["{} -> {} -> {}", "1. {}, 2. {}, 3. {}", "1: {}\n2: {}\n3: {}", "{}\n{}\n{}"])
def test_strings_with_more_than_names(form):
    assert in_words({"ranking": [form.format(*row.split(",")) for row in ROWS]}) == ORDERS


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"ranking": ["4: a > b", "2: b > a"]}, "has a count"),
        ({"ranking": ["a > b * 4", "b > a * 2", "a"]}, "has a count"),
        ({"first": list("abcb"), "second": list("bcaa"), "outcome": [1, -1, 0, 1]}, "No rankings"),
        ({"ranking": ["a < b < c", "b < a < c"]}, "both directions"),
        ({"ranking": ["{a,b,c}", "{b,a,c}"]}, "braces mark a tie"),
        ({"option_a": list("abcb"), "option_b": list("bcaa"), "not_chosen": list("bcca")}, "name the loser"),
        (
            {"Rank [a]": ["High", "Low"], "Rank [b]": ["Low", "Medium"], "Rank [c]": ["Medium", "High"]},
            "seem to be ranks",
        ),
        ({"rank": range(1, 9), "country": list("abcdefgh"), "score": [9.5, 8, 7, 6.2, 5, 4, 3.1, 2]}, "not items"),
    ],
)
def test_what_would_be_misread_is_refused(table, message):
    with pytest.raises(cs.CoastError, match=message):
        cs.fit(table)


def test_times_are_not_taken_for_scores():
    table = {"heat": list("AAABBB"), "athlete": list("xyzyxz"), "time": [10.1, 10.7, 11.3, 10.2, 10.4, 10.9]}
    with pytest.raises(cs.CoastError, match="ranks or scores"):
        cs.fit(table, layout="long", column=list(table))


def test_a_favourite_beside_the_ranks(tmp_path):
    lines = ["favourite,tea,milk,cola", "tea,1,2,3", "milk,3,1,2", "cola,2,3,1", "tea,1,3,2"]
    assert in_words(saved(tmp_path, lines)) == ORDERS


def test_a_party_after_each_candidate(tmp_path):
    lines = ["3 1", "4 3 1 2 0", "0", '"Fig" "Red"', '"Plum" "Blue"', '"Pear" "Green"', '"Ward 1"']
    assert in_words(saved(tmp_path, lines, "ward.blt")) == ["Pear > Fig > Plum"]


def qualtrics(folder, title, items, rows):
    labels = ",".join(f"{title} - {item}" for item in items)
    ids = ",".join(['"{""ImportId"":""x""}"'] * 4)
    answers = [f"R_{at},{row}" for at, row in enumerate(rows)]
    return saved(folder, ["ResponseId,Q1_1,Q1_2,Q1_3", f"Response ID,{labels}", ids, *answers])


def test_a_title_says_the_direction_and_a_later_wave_its_own_items(tmp_path):
    first = qualtrics(tmp_path, "Rank these", ["tea", "milk", "cola"], ["1,2,3", "1,2,3", "2,1,3"])
    assert in_words(pd.read_csv(first, header=[0, 1, 2]))[0] == ORDERS[0]
    model = cs.fit(first, max_leaves=1)
    for title, items in [
        ("Rank these", ["cola", "milk", "tea"]),
        ("From 1 (worst) to 3 (best)", ["tea", "milk", "cola"]),
    ]:
        wave = qualtrics(tmp_path, title, items, ["3,2,1", "3,2,1", "2,3,1"])
        assert in_words(wave)[0] == ORDERS[0]
        assert model.transform(wave)["distance"].tolist() == [0, 0, 1]
