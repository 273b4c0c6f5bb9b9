"""Tables that resemble another shape than their own, under other names, sizes and orders of columns."""

import json

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from tests.detect.shapes import orders, pick, strict
from tests.detect.test_recognisers import as_sets, read

SEEDS = range(4)


def shuffled(rng, table):
    names = list(table)
    return pd.DataFrame(table)[[names[at] for at in rng.permutation(len(names))]]


def offers(data):
    return list(cs.inspect(data).rankings["options"])


def matches(rng):
    """The two sides of each."""
    _, lists = orders(rng, rng.integers(15, 50), False)
    return [list(map(str, rng.permutation(order)[:2])) for order in lists]


def decided(sides, margins):
    return [[[a], [b]] if gap > 0 else [[b], [a]] if gap < 0 else [[a, b]] for (a, b), gap in zip(sides, margins)]


def halfway_is_a_tie(rng, _):
    sides, stem = matches(rng), pick(rng, ["generator_", "model", "system "])
    said = rng.choice([1.0, 1.5, 2.0], len(sides))
    table = {f"{stem}1": [a for a, _ in sides], f"{stem}2": [b for _, b in sides]}
    return shuffled(rng, table | {pick(rng, ["preference", "winner", "label"]): said}), decided(sides, 1.5 - said)


def score_in_one_cell(rng, _):
    sides, mark = matches(rng), pick(rng, ["-", ":", " - ", "\u2013"])
    goals = rng.integers(0, 5, (len(sides), 2))
    first, second = pick(rng, [("Team 1", "Team 2"), ("home", "away"), ("player_a", "player_b")])
    table = {first: [a for a, _ in sides], second: [b for _, b in sides]}
    lines = {pick(rng, ["FT", "Score", "result"]): goals, "HT": goals // 2}
    table |= {name: [f"{a}{mark}{b}" for a, b in its] for name, its in lines.items()}
    table["kickoff"] = [pick(rng, ["15:00", "20:45"]) for _ in sides]
    return pd.DataFrame(table), decided(sides, goals[:, 0] - goals[:, 1])


def winner_beside_set_scores(rng, _):
    sides, mark = matches(rng), pick(rng, [" ", ", "])
    winner, loser = pick(rng, [("winner_name", "loser_name"), ("Winner", "Loser")])
    sets = [mark.join(rng.choice(["6-3", "4-6", "7-6(4)", "6-0", "7-5"], rng.integers(2, 4))) for _ in sides]
    table = {winner: [a for a, _ in sides], loser: [b for _, b in sides], pick(rng, ["score", "Sets", "result"]): sets}
    table |= {name: rng.integers(1, 200, len(sides)) for name in ("winner_rank", "loser_rank")}
    return shuffled(rng, table), strict(sides)


def items_beside_their_scores(rng, _):
    rows, width = rng.integers(3, 30), rng.integers(3, 7)
    item, value = pick(rng, [("rec{}", "score{}"), ("item_{}", "prob_{}"), ("product {}", "distance {}")])
    prefix = pick(rng, ["", "KX-"])
    lists = [[f"{prefix}{at + 100}" for at in rng.permutation(900)[:width]] for _ in range(rows)]
    values = np.sort(rng.random((rows, width)), axis=1)[:, :: 1 if "distance" in value else -1]
    table = {item.format(at + 1): [its[at] for its in lists] for at in range(width)}
    table |= {value.format(at + 1): values[:, at] for at in range(width)}
    return shuffled(rng, table | {"user": range(rows)}), strict(lists)


def ids_with_a_remark(rng, _):
    width, stem = rng.integers(3, 6), pick(rng, ["Wahl ", "Voeu ", "Kurs_"])
    pool = rng.permutation(60)[: width + 4] + 1
    lists = [list(map(str, rng.permutation(pool)[:width])) for _ in range(rng.integers(25, 50))]
    names = [f"{stem}{at + 1}" for at in range(width)]
    names[-1] += pick(rng, [" (Ersatz)", " optional", " - reserve"])
    return shuffled(rng, {name: [int(its[at]) for its in lists] for at, name in enumerate(names)}), strict(lists)


def flags_for_best_and_worst(rng, _):
    names = pick(
        rng,
        [
            ("resp.id", "ques", "alt", "best_choice", "worst_choice"),
            ("respondent", "set", "item", "most", "least"),
            ("sid", "screen", "feature", "is_best", "is_worst"),
        ],
    )
    tasks = [order[:4] for order in orders(rng, 3 * rng.integers(4, 9), False)[1]]
    flag, step = pick(rng, [int, bool]), pick(rng, [3, len(tasks)])
    rows = [
        (f"p{task // 3}", task % step + 1, item, flag(item == order[0]), flag(item == order[-1]))
        for task, order in enumerate(tasks)
        for item in rng.permutation(order)
    ]
    return shuffled(rng, dict(zip(names, zip(*rows)))), [[its[:1], its[1:-1], its[-1:]] for its in tasks]


def trec_run(rng, folder):
    lists = [[f"D{query}-{at}" for at in rng.permutation(rng.integers(4, 12))] for query in range(rng.integers(2, 6))]
    counts_up, mark = rng.random() < 0.5, pick(rng, ["\t", " "])
    rows = [
        (301 + query, "Q0", name, at + 1 if counts_up else rng.integers(1, 900), 20.5 - at, f"run{query}")
        for query, names in enumerate(lists)
        for at, name in enumerate(names)
    ]
    (folder / "run.txt").write_text("".join(mark.join(map(str, row)) + "\n" for row in rows))
    return folder / "run.txt", strict(lists)


def object_of_rankings(rng, folder):
    _, lists = orders(rng, rng.integers(3, 9), True)
    as_maps = rng.random() < 0.5
    cells = [{item: 0.93 - at / 10 for at, item in enumerate(its)} if as_maps else its for its in lists]
    (folder / "run.json").write_text(json.dumps({f"q{at}": cell for at, cell in enumerate(cells)}, indent=1))
    return folder / "run.json", strict(lists)


def ballots_as_csv(rng, folder):
    items, lists = orders(rng, rng.integers(8, 30), True)
    mark, end = pick(rng, [",", ";"]), pick(rng, [[], [""], ["0"]])
    rows = [[len(items), 2], *([1, *(items.index(item) + 1 for item in its), *end] for its in lists)]
    rows += [["0"]] * (end == ["0"])
    labelled = rng.random() < 0.5
    rows += [[f'" Candidate {at + 1}"'] * labelled + [f'"{item}"', '"Party"'] for at, item in enumerate(items)]
    (folder / "ward.csv").write_text("".join(mark.join(map(str, row)) + "\n" for row in [*rows, ['"Ward"']]))
    with pytest.raises(cs.CoastError, match="format='blt'"):
        cs.fit(folder / "ward.csv")
    return folder / "ward.csv", strict(lists), {"format": "blt"}


def preamble_above_ballots(rng, folder):
    items, lists = orders(rng, rng.integers(10, 40), True)
    width, cell = len(items) + 2, pick(rng, ["{}", "{{'{}'}}"])
    rows = [["Profile"], ["Candidates"], [f"({item})" for item in items], ["Seats"], ["2"], ["Kept"], ["False"]]
    rows += [["Ballot", *(f"Choice {at + 1}" for at in range(len(items))), "Weight"]]
    rows += [[str(at), *(list(map(cell.format, its)) + [""] * 8)[: len(items)], "1"] for at, its in enumerate(lists)]
    padded = rng.random() < 0.5  # as a spreadsheet saves it
    (folder / "p.csv").write_text("".join(",".join(row + [""] * (width - len(row)) * padded) + "\n" for row in rows))
    return folder / "p.csv", strict(lists)


def captions_under_the_header(rng, folder):
    items, lists = orders(rng, rng.integers(10, 40), False)
    kinds = [
        {"fruit": ["Overall liking", *(" > ".join(its) for its in lists)]},
        {item: [f"Rank of no. {at}", *(its.index(item) + 1 for its in lists)] for at, item in enumerate(items)},
        {f"c{at + 1}": [f"Your choice {at + 1}", *(its[at] for its in lists)] for at in range(len(items))},
    ]
    table = {"id": ["Who answered", *range(len(lists))]} | pick(rng, kinds)
    pd.DataFrame(table).to_csv(folder / "c.csv", index=False, sep=pick(rng, [",", ";"]))
    return folder / "c.csv", strict(lists)


SHAPES = [
    *(halfway_is_a_tie, score_in_one_cell, winner_beside_set_scores, items_beside_their_scores, ids_with_a_remark),
    *(flags_for_best_and_worst, trec_run, object_of_rankings, ballots_as_csv, preamble_above_ballots),
    captions_under_the_header,
]


@pytest.mark.quick_cases(
    "halfway_is_a_tie", "winner_beside_set_scores", "items_beside_their_scores", "captions_under_the_header"
)
@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.__name__)
def test_the_only_reading_that_is_offered_is_right(shape, tmp_path):
    for seed in SEEDS:
        data, rankings, *given = shape(np.random.default_rng(seed), tmp_path)
        (options,) = given or offers(data)
        found = [[set(map(str, tier)) for tier in tiers] for tiers in read(data, **options)]
        assert found == as_sets(rankings), seed


@pytest.mark.parametrize("seed", SEEDS)
def test_a_long_table_with_several_values_asks_which(seed):
    rng = np.random.default_rng(seed)
    items, lists = orders(rng, rng.integers(6, 12), False)
    user, item = pick(rng, [("region", "entry"), ("from_country", "to_country"), ("judge", "wine")])
    values = pick(rng, [("total_points", "jury_points", "tele_points"), ("score", "nose score", "taste score")])
    rows = [
        (f"u{at}", name, 20 - its.index(name), *rng.integers(1, 25, 2))
        for at, its in enumerate(lists)
        for name in items
    ]
    table = shuffled(rng, dict(zip((user, item, *values), zip(*rows))))
    offered = offers(table)
    assert all(options["column"][:2] == [user, item] for options in offered if options)
    (options,) = (options for options in offered if not options or options["column"][2] == values[0])
    assert read(table, **options) == as_sets(strict(lists))


def test_scores_of_items_in_several_waves_stay_a_column_for_each_item():
    rng = np.random.default_rng(0)
    scores = {f"score_{item}": rng.integers(1, 10, 30) for item in ("tea", "jam", "rye")}
    for person in ("respondent", "pid"):
        table = pd.DataFrame({person: np.repeat(range(10), 3), "wave": ["a", "b", "c"] * 10} | scores)
        assert read(table) == read(pd.DataFrame(scores))


@pytest.mark.parametrize("seed", SEEDS)
def test_counts_of_wins_and_logs_of_impressions_are_refused(seed):
    rng = np.random.default_rng(seed)
    pairs = [(a, b) for a in range(1, 7) for b in range(1, a)]
    names = pick(
        rng,
        [
            ("first", "second", "wins_first", "wins_second"),
            ("player1", "player2", "win1", "win2"),
            ("model_a", "model_b", "a_wins", "b_wins"),
            ("left", "right", "votes_left", "votes_right"),
        ],
    )
    name = pick(rng, [int, "m{}".format])
    rows = [(name(a), name(b), *rng.integers(0, 30, 2)) for a, b in pairs]
    with pytest.raises(cs.CoastError, match="counts of its wins"):
        cs.fit(shuffled(rng, dict(zip(names, zip(*rows)))))

    slot, click = pick(rng, [("position", "click"), ("Rank", "clicked"), ("display_position", "n_clicks")])
    log = {"item_id": rng.integers(0, 30, 40), slot: rng.integers(1, 4, 40), click: rng.random(40) < 0.1}
    log[click] = log[click].astype(int)
    log |= {f"affinity_{at}": rng.random(40) * (seed % 2) for at in range(rng.integers(2, 7))}
    with pytest.raises(cs.CoastError, match="about the row"):
        cs.fit(shuffled(rng, log), zero="unranked")


def test_numbers_that_label_the_rows_are_no_item():
    scores = np.random.default_rng(0).random((30, 2)) * 40
    for labels in (np.arange(30), np.repeat([11, 12, 13], 10)):
        with pytest.raises(cs.CoastError, match="'k' count or label the rows"):
            cs.fit(pd.DataFrame({"k": labels, "tea": scores[:, 0], "jam": scores[:, 1]}))


def test_captions_in_a_dataframe_are_not_taken_for_items():
    table = pd.DataFrame({"ranking": ["Overall liking", *["a > b > c", "b > c > a"] * 4]})
    with pytest.raises(cs.CoastError, match="second row of the header"):
        cs.fit(table)
    assert read(table, header=True)[0] == [{"Overall liking"}]


@pytest.mark.parametrize("first", ["First,Second", "1st,2nd", "DNF,DNS"])
def test_a_first_row_of_worded_ranks_is_no_row_of_captions(first, tmp_path):
    (tmp_path / "d.csv").write_text(f"Fig,Kiwi\n{first}\n" + "1,2\n2,1\n" * 5)
    assert len(read(tmp_path / "d.csv")) == 11


def test_transpose_names_the_columns_that_it_cannot_turn():
    with pytest.raises(cs.CoastError, match="'a', 'b' hold lists or objects"):
        cs.fit(pd.DataFrame({"a": [["x", "y"]] * 2, "b": [["y", "x"]] * 2}), transpose=True)
