"""Random rankings written in each shape that is recognised, and columns that are none of theirs."""

import numpy as np

ITEMS = ["Plum", "Fig", "green pear", "Lime", "Kiwi", "Date palm", "Yuzu", "Sloe"]
ORDINALS = ["1st", "2nd", "3rd", "4th", "5th", "6th", "7th", "8th"]
WORDS = ["First", "Second", "Third", "Fourth", "Fifth", "Sixth", "Seventh", "Eighth"]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def orders(rng, rows, partial):
    items = list(rng.permutation(ITEMS)[: rng.integers(3, 9)])
    noisy = np.arange(len(items)) + rng.normal(0, 2, (rows, len(items)))
    whole = [[str(items[at]) for at in np.argsort(row)] for row in noisy]
    return list(map(str, items)), [
        order[: rng.integers(2, len(items) + 1)] if partial and at else order for at, order in enumerate(whole)
    ]


def strict(lists):
    return [[[item] for item in order] for order in lists]


def one_column(rng, rows):
    separator = pick(rng, [" > ", ";", ", ", "|"])
    _, lists = orders(rng, rows, rng.random() < 0.5)
    end = ";" * (separator == ";" and rng.random() < 0.5)
    return {
        pick(rng, ["Sort the fruits", "fruit_rank", "answer", "Q3"]): [separator.join(its) + end for its in lists]
    }, strict(lists)


def choices(rng, rows):
    items, lists = orders(rng, rows, True)
    header = pick(
        rng, ["Choice {n}", "{o} Choice", "Fruit [{w}]", "Mayor Choice {n} of 8 Ward 3 ({n}24306)", "rank{n}"]
    )
    blank = pick(rng, [None, "", "undervote", "overvote"])
    names = [header.format(n=at + 1, o=ORDINALS[at], w=WORDS[at]) for at in range(len(items))]
    return {name: [(its + [blank] * 8)[at] for its in lists] for at, name in enumerate(names)}, strict(lists)


def item_columns(rng, rows):
    items, lists = orders(rng, rows, rng.random() < 0.5)
    header = pick(rng, ["{}", "rank_{}", "Rank the fruits [{}]", "Put these in order - {}", "{} (rank)"])
    cell = pick(
        rng,
        [
            lambda at: at + 1,
            lambda at: f"{ORDINALS[at]} choice",
            WORDS.__getitem__,
            lambda at: f"{at + 1}{' (best)' * (at == 0)}",
        ],
    )
    blank = pick(rng, [None, -99, 99, "DNF"])
    return {
        header.format(item): [cell(its.index(item)) if item in its else blank for its in lists] for item in items
    }, strict(lists)


def long(rng, rows):
    _, lists = orders(rng, rows, True)
    names = pick(
        rng,
        [
            ("user", "item", "rank"),
            ("Race", "Driver", "Position"),
            ("taster", "wine", "place"),
            ("voter", "song", "points"),
        ],
    )
    sign = -1 if names[2] == "points" else 1
    entries = [
        (f"r{row}", item, 9 * (sign < 0) + sign * (at + 1))
        for row, its in enumerate(lists)
        for at, item in enumerate(its)
    ]
    return {names[at]: [entry[at] for entry in entries] for at in rng.permutation(3)}, strict(lists)


def pairs(rng, rows):
    won = [[its[at] for at in sorted(rng.permutation(len(its))[:2])] for its in orders(rng, rows, False)[1]]
    swapped, tied = rng.random(rows) < 0.5, rng.random(rows) < 0.1
    kind = rng.integers(6)
    if kind == 0:
        names = pick(
            rng,
            [("winner", "loser"), ("winner_name", "loser_name"), ("chosen", "rejected"), ("top_item", "bottom_item")],
        )
        return {names[at]: [pair[at] for pair in won] for at in rng.permutation(2)}, strict(won)
    first, second = pick(
        rng, [("model_a", "model_b"), ("left", "right"), ("home_team", "away_team"), ("player1", "player2")]
    )
    table = {
        first: [pair[int(its)] for pair, its in zip(won, swapped)],
        second: [pair[1 - int(its)] for pair, its in zip(won, swapped)],
    }
    if kind in (1, 2):
        table[pick(rng, ["winner", "result", "preferred"])] = np.where(
            tied,
            pick(rng, ["tie", "draw"]),
            [pair[0] for pair in won] if kind == 1 else np.where(swapped, second, first),
        )
    elif kind == 3:
        table |= {
            f"{first}_score": np.where(tied, 1, 2 - 2 * swapped),
            f"{second}_score": np.where(tied, 1, 3 * swapped),
        }
    elif kind == 4:
        table[f"{second}_wins"], tied = swapped.astype(int), tied & False
    else:
        table["label"], tied = swapped.astype(int), tied & False  # which nothing explains
    return table, [[pair] if is_tie else [pair[:1], pair[1:]] for pair, is_tie in zip(won, tied)]


def best_worst(rng, rows):
    lists = [[its[at] for at in sorted(rng.permutation(len(its))[:4])] for its in orders(rng, rows, False)[1]]
    shown, kind = [list(map(str, rng.permutation(its))) for its in lists], rng.integers(3)
    table = (
        {"shown": ["|".join(its) for its in shown]}
        if kind == 0
        else {f"option_{'abcd'[at]}": [its[at] for its in shown] for at in range(len(shown[0]))}
    )
    for name, end in zip(pick(rng, [("best", "worst"), ("most_important", "least_important")]), (0, -1)):
        table[name] = ["ABCD"[each.index(its[end])] if kind == 2 else its[end] for each, its in zip(shown, lists)]
    return table, [[its[:1], its[1:-1], its[-1:]] for its in lists]


def marks(rng, rows):
    items, lists = orders(rng, rows, True)
    header = pick(rng, ["Choice_{n}_1:Mayor:{place}:Vote For 1:{item}:NON", "{item}({place})"])
    cells = [(number, item, at) for at in range(len(items)) for number, item in enumerate(items)]
    return {
        header.format(n=n, item=item, place=at + 1): [int(its[at : at + 1] == [item]) for its in lists]
        for n, item, at in cells
    }, strict(lists)


def transposed(rng, rows):
    items, lists = orders(rng, min(rows, 9), False)
    people = pick(
        rng,
        [
            [f"Judge {letter}" for letter in "ABCDEFGHI"],
            ["oak", "ash", "elm", "fir", "yew", "box", "bay", "may", "gum"],
        ],
    )
    return {"Fruit": items} | {
        name: [its.index(item) + 1 for item in items] for name, its in zip(people, lists)
    }, strict(lists)


SHAPES = [one_column, choices, item_columns, long, pairs, best_worst, marks, transposed]


def other_columns(rng, rows):
    """Blocks of columns, each of which stays together."""

    def drawn(values):
        return [pick(rng, values) for _ in range(rows)]

    boxes = ["Bus", "Tram", "Bike", "Ferry"]
    return [
        {"id": range(1, rows + 1)},
        {"Timestamp": [f"2026-03-01 10:{at % 60:02}:00" for at in range(rows)]},
        {"age": rng.integers(18, 80, rows)},
        {"children": rng.integers(0, 4, rows)},
        {"spend": rng.random(rows).round(2) * 300},
        {"country": drawn(["FR", "JP", "BR"])},
        {"Any comment on your position?": drawn(["Good, mostly", "No, not really, no", "None", "Too long; too dull"])},
        {"Which items do you own?": ["".join(f"{box};" for box in boxes if rng.random() < 0.6) for _ in range(rows)]},
        {f"Do you use [{box}]": drawn([0, 1]) for box in boxes},
        {f"How good is it? [{box}]": rng.integers(1, 6, rows) for box in boxes},
        {f"Do you agree? [{box}]": drawn(["Agree", "Disagree", "Neutral"]) for box in boxes},
        {"born in": drawn(["Oslo", "Lima", "Kyiv", "Pune"]), "lives in": drawn(["Oslo", "Lima", "Kyiv", "Pune"])},
    ]


def among_others(rng, table):
    others = other_columns(rng, len(next(iter(table.values()))))
    blocks = [table, *(others[at] for at in rng.permutation(len(others))[: rng.integers(0, 5)])]
    return {name: values for at in rng.permutation(len(blocks)) for name, values in blocks[at].items()}
