"""From a log to rankings: each option against pandas, and what is left out or invalid."""

import datetime
import re
from decimal import Context
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import coast_spark as cs
from coast_spark.data.times import moments_of, spark_moments
from coast_spark.formats.table import ArrowTable, SparkTable
from coast_spark.ingest import people, spark_sums
from coast_spark.model.file import dumps
from tests import oracle
from tests.cases import on_the_other_sparks
from tests.logs import ITEMS, START, random_log, totals

COUNTS, AMOUNTS = ["user", "item"], ["user", "item", "quantity"]
WEIGHTS = {"view": 0.1, "cart": 0.3, "buy": 2}
WINDOW = {"since": "2025-03-08", "until": datetime.date(2025, 3, 21)}
WRITINGS = {
    "typed": lambda at: at,
    "zoned": lambda at: at.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    "text": lambda at: at.dt.strftime("%Y-%m-%d %H:%M:%S"),
    "offset": lambda at: (at + pd.Timedelta("5.5h")).dt.strftime("%Y-%m-%dT%H:%M:%S.000+05:30"),
    "american": lambda at: at.dt.strftime("%m/%d/%Y %I:%M:%S %p"),
    "seconds": lambda at: (at - pd.Timestamp(0)) // pd.Timedelta("1s"),
    "milliseconds": lambda at: ((at - pd.Timestamp(0)) // pd.Timedelta("1ms")).astype(str),
    "nanoseconds": lambda at: (at - pd.Timestamp(0)) // pd.Timedelta("1ns"),
}
CASES = [
    ("seconds", {"column": AMOUNTS, **WINDOW, "half_life_days": 7, "event_weights": WEIGHTS}),
    ("text", {"column": COUNTS}),
    ("offset", {"column": COUNTS, "combine": "latest", **WINDOW}),
    ("zoned", {"column": AMOUNTS, "combine": "earliest", "since": "2025-03-08"}),
    ("american", {"column": AMOUNTS, "combine": "mean", "until": "2025-03-21", "event_weights": WEIGHTS}),
    ("typed", {"column": AMOUNTS, "combine": "max", "half_life_days": 3.5, **WINDOW}),
]


def fitted(data, **options):
    return cs.fit(data, **{"layout": "events", "max_leaves": 1} | options)


def assert_has_rankings(model, expected):
    """The same rankings, one by one, and pair shares that are the definition's."""
    assert model.summary()["items"] == list(expected.columns)
    assert model.summary()["n_rankings"] == len(expected)
    shares = model.pair_probabilities().to_numpy()[np.triu_indices(expected.shape[1], 1)]
    assert shares == pytest.approx(oracle.pair_vectors(-expected).mean(axis=0), abs=1e-12)
    ranks = expected.rank(axis=1, ascending=False, method="min")
    assert (
        model._fitted.fingerprint == cs.fit(ranks, layout="ranks", column=list(ranks), max_leaves=1)._fitted.fingerprint
    )


def check_against_pandas(seed, writing, options, engine):
    log = random_log(seed)
    options = options | {"time": "at"} | ({"event": "kind"} if "event_weights" in options else {})
    written, expected = log.assign(at=WRITINGS[writing](log["at"])), totals(log, **options)
    model = fitted(written, engine=engine, **options)
    assert_has_rankings(model, expected)
    return model, written, expected, {name: options[name] for name in options.keys() & WINDOW}


@pytest.mark.quick_cases(*map(str, range(14)))
@pytest.mark.parametrize("seed", range(40))
def test_any_options_give_the_rankings_that_pandas_does(seed, monkeypatch):
    monkeypatch.setattr(people, "_ENTRIES", 64 if seed % 2 else people._ENTRIES)  # many batches
    rng = np.random.default_rng(seed)
    extras = [*WINDOW.items(), ("half_life_days", float(rng.choice([3.5, 7, 10]))), ("event_weights", WEIGHTS)]
    options = {name: value for name, value in extras if rng.random() < 0.5}
    options |= {
        "column": AMOUNTS[: 2 + seed // 5 % 2],
        "combine": ["sum", "max", "mean", "latest", "earliest"][seed % 5],
    }
    model, written, expected, window = check_against_pandas(seed, list(WRITINGS)[seed % 8], options, "local")

    # The saved model has the rules, and gives each person the distance of pandas' ranking to its median.
    scored = cs.load(dumps(model._fitted)).transform(written, per="person", **window).set_index("user")
    median = [[model.leaves["median"][0].index(item) for item in expected.columns]]
    distances = np.abs(oracle.pair_vectors(-expected) - oracle.pair_vectors(median)).sum(axis=1)
    assert scored["distance"].to_dict() == dict(zip(expected.index, distances))
    rows = model.transform(written, **window)
    assert rows["distance"].astype(float).equals(written["user"].map(scored["distance"]).astype(float))


def test_spark_gives_them_too(spark, far_zone):
    check_against_pandas(1, *CASES[0], "spark")


@on_the_other_sparks
@pytest.mark.parametrize(("writing", "options"), CASES[1:])
def test_spark_gives_them_for_each_rule_and_each_kind_of_time(writing, options, spark, far_zone):
    check_against_pandas(1, writing, options, "spark")


@on_the_other_sparks
def test_spark_reads_a_time_as_python_does_or_leaves_it(spark, far_zone):
    texts = ["2025-03-01", "2025-04-06 02:30:00", "2025-09-28T02:30:00.25", "2025-03-01T23:30:00-03:00", "1740787200"]
    left = ["2025-02-30", "2025-03-01 9:30", "20250301", "soon", "", None, "1.7e9", "99"]
    local = pa.array([datetime.datetime(2025, 9, 28, 2, 30, 1, 5), datetime.datetime(1969, 12, 31, 12)])
    for column, read in ((pa.array(texts + left), len(texts)), (local, 2), (local.cast(pa.date32()), 2)):
        table = ArrowTable(pa.table({"at": column})).to_spark()
        expression = spark_moments(table.data["at"], table.column_type("at"), True)
        moments = [row[0] for row in table.data.select(expression).collect()]
        assert moments == [*moments_of(column, True)[:read], *[None] * (len(column) - read)]


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("2025/3/1 9:05", "2025-03-01 09:05"),
        ("01.03.2025 09:05:07", "2025-03-01 09:05:07"),
        ("1 Mar 2025, 12:05 am", "2025-03-01 00:05"),
        ("March 1, 2025 12:05 PM", "2025-03-01 12:05"),
        ("2025-03-01 23:05:07.123456789 UTC", "2025-03-01 23:05:07.123456"),
        (" 2025-03-01T00:30:00+0100", "2025-02-28 23:30"),
        ("2025-03-01 23", "2025-03-01 23:00"),
        ("Sat, 01 Mar 2025 09:05:07 GMT", "2025-03-01 09:05:07"),
        ("01/Mar/2025:09:05:07 -0100", "2025-03-01 10:05:07"),
        ("20250301T090507Z", "2025-03-01 09:05:07"),
        ("20250301090507", "2025-03-01 09:05:07"),
        ("20240229", "2024-02-29"),
        ("1740819907.5", "2025-03-01 09:05:07.5"),
        *((text, None) for text in ("20250229", "2025-13-01", "2025-03-01 24:00", "1 Mah 2025", "202503010905", "0")),
        ("3/1/2025", None),
    ],
)
def test_times_as_people_write_them(text, meant):
    expected = (pd.Timestamp(meant) - pd.Timestamp(0)) / pd.Timedelta("1us") if meant else np.nan
    np.testing.assert_equal(moments_of(pa.array([text]), True), [expected])


@on_the_other_sparks
def test_a_late_date_shows_whether_days_or_months_come_first(engine):
    log = random_log(2, rows=2000).sort_values("at")
    written = log.assign(at=log["at"].dt.strftime("%d/%m/%Y %H:%M"))
    options = {"column": AMOUNTS, "half_life_days": 7}
    model = fitted(written, engine=engine, **options)
    assert_has_rankings(model, totals(log, **options))
    assert len(model.transform(written[:40], per="person")) == len(totals(log[:40], **options))
    with pytest.raises(cs.CoastError, match="do not settle whether the day or the month comes first"):
        fitted(written[:40], **options)


@on_the_other_sparks
def test_a_window_with_no_rows_says_so(engine):
    with pytest.raises(cs.CoastError, match="has no rows with 'at' from 2031-01-01"):
        fitted(random_log(0), since="2031-01-01", engine=engine)


def test_a_date_with_its_hour_is_not_taken_for_seconds():
    log = random_log(0)
    with pytest.raises(cs.CoastError, match="could be a date and an hour"):
        fitted(log.assign(at=log["at"].dt.strftime("%Y%m%d%H").astype(int)), half_life_days=7)


def test_decay_over_many_half_lives_neither_overflows_nor_drops_an_item():
    days = {"new": 4000, "older": 3999, "old": 3600, "ancient": 0}
    log = pd.DataFrame({"user": "a", "item": list(days), "at": START + pd.to_timedelta(list(days.values()), "D")})
    assert fitted(log, half_life_days=1).leaves["median"][0] == list(days)


@on_the_other_sparks
def test_spellings_of_a_person_and_of_an_item_are_summed_together(engine):
    rows = [("7.0", "Tea", 2), (" 7", "tea ", 2), ("7", "milk", 3), ("8", "TEA", 5), ("8", "Tea", -5), ("8", "milk", 1)]
    log = pd.DataFrame([*rows, ("NULL", "tea", 1), ("\\N", "milk", 1)], columns=AMOUNTS)
    model = fitted(log, engine=engine)
    assert_has_rankings(model, pd.DataFrame({"milk": [3, 1], "Tea": [4, np.nan]}))
    assert "Left out 2 rows with no 'user'" in model.notices[1]
    assert model.transform(log, per="person")["user"].tolist() == [" 7", "8"]  # as written, to join on


@on_the_other_sparks
def test_what_is_left_out_is_counted_in_one_notice(engine):
    log = random_log(3)
    named = log[log["kind"] != "search"]
    known = named.dropna(subset="user")
    sums = (known["quantity"] * known["kind"].map(WEIGHTS)).groupby([known["user"], known["item"]]).sum().round(9)
    emptied = (sums.groupby("user").max() <= 0).sum()
    model = fitted(log, column=AMOUNTS, event_weights=WEIGHTS, engine=engine)
    assert emptied > 1
    assert model.notices[1] == (
        f"Left out {len(named) - len(known)} rows with no 'user', such as guests have. "
        f"Left out {len(log) - len(named)} rows whose 'kind' is not in event_weights: 'search'. "
        f"Subtracted {(known['quantity'] < 0).sum()} rows with a negative value, such as returns have. "
        f"Left out {(sums <= 0).sum()} totals of 0 or less, each of one person and item. "
        f"That leaves no ranking for {emptied} people."
    )
    assert (model.summary()["rows"], model.summary()["rows_set_aside"]) == (len(log), 0)


@on_the_other_sparks
def test_a_bad_row_is_named_and_set_aside_alone(engine, tmp_path):
    clean = random_log(4, rows=120)
    bad = {
        "u1,sku1,lots,buy,2025-03-09": "in 'quantity', 'lots' is not a number",
        "u1,sku1,,buy,2025-03-09": "in 'quantity', the amount is missing",
        "u1,sku1,1,buy,2025-02-30": "in 'at', '2025-02-30' is not a time",
        "u2,NULL,1,buy,2025-03-09": "'item' names no item",
        "u2,sku1,1,buy,2025-03-09,too,many": "it has 7",
    }
    harmless = [",sku1,,view,never", "u1,sku1,lots,buy,2025-03-01"]  # a guest's, and one outside the window
    path, aside = tmp_path / "log.csv", tmp_path / "aside.parquet"
    path.write_text(clean.to_csv(index=False) + "\n".join([*bad, *harmless]))
    options = {"column": AMOUNTS, "time": "at", "since": "2025-03-08", "engine": engine}
    with pytest.raises(cs.CoastError, match="5 invalid rows") as error:
        fitted(path, **options)
    for line, cause in enumerate(bad.values(), len(clean) + 2):
        assert re.search(f"log.csv, line {line}, user 'u.': {re.escape(cause)}", str(error.value))
    model = fitted(path, on_invalid="skip", quarantine=aside, **options)
    assert_has_rankings(model, totals(clean, **options))
    assert model.summary()["rows_set_aside"] == pq.read_table(aside).num_rows == 5


@on_the_other_sparks
def test_a_decimal_comma_far_down_a_log_is_found(engine):
    rows = [("a", "x", "1")] * 600 + [("b", "x", "1.200"), ("b", "y", "2,5")]
    model = fitted(pd.DataFrame(rows, columns=AMOUNTS), engine=engine)
    assert model.pair_probabilities().loc["x", "y"] == 1


@on_the_other_sparks
def test_an_amount_of_99_is_no_code_unless_the_user_says_so(engine):
    log = pd.DataFrame([("a", "x", 99), ("a", "y", 50), ("a", "y", 49), ("a", "z", 2), ("a", "w", 1)], columns=AMOUNTS)
    assert fitted(log).pair_probabilities().loc["x", ["y", "z"]].tolist() == [0.5, 1]
    assert fitted(log, missing=[99], engine=engine).leaves["median"][0] == ["y", "z", "w"]


@on_the_other_sparks
def test_keep_top_keeps_the_best_and_favours_no_item_among_ties(engine):
    rng = np.random.default_rng(0)
    names = [f"i{number:02}" for number in range(40)]
    rows = [(person, item) for person in range(600) for item in [*rng.choice(names, 12, False), "zz", "zz"]]
    log = pd.DataFrame(rows, columns=COUNTS)
    model = fitted(log, keep_top=4, engine=engine)
    shares = model.item_stats("everyone").set_index("item")["share_ranked"]
    assert shares["zz"] == 1
    assert shares.sum() == pytest.approx(4)
    assert 0.035 < shares[names].min() < shares[names].max() < 0.12  # 3 / 40, give or take 4 standard errors
    assert model._fitted.fingerprint == fitted(log.sample(frac=1, random_state=0), keep_top=4)._fitted.fingerprint


def test_keep_top_cuts_any_ranking_and_new_ones_alike():
    data = cs.simulate(200, items=ITEMS, components=2)
    model = cs.fit(data, keep_top=3, max_leaves=2)
    cut = data.assign(ranking=data["ranking"].str[:3])
    assert model._fitted.fingerprint == cs.fit(cut, max_leaves=2)._fitted.fingerprint
    assert model.transform(data)["distance"].equals(model.transform(cut)["distance"])


@pytest.mark.parametrize("writing", ["typed", "zoned", "seconds"])
@on_the_other_sparks
def test_the_window_is_pushed_down_and_sums_come_before_any_shuffle(writing, spark, tmp_path, capsys):
    log = random_log(5)
    table = pa.Table.from_pandas(log.assign(at=WRITINGS[writing](log["at"])))
    pq.write_table(table, tmp_path / "log.parquet", coerce_timestamps="us")
    frame = spark.read.parquet(str(tmp_path / "log.parquet"))
    scored = fitted(log, column=AMOUNTS).transform(frame, per="person", time="at", **WINDOW)
    scored.explain(mode="formatted")
    plan = capsys.readouterr().out
    assert re.search(r"PushedFilters: .*(GreaterThanOrEqual|LessThan)\(at,", plan)
    assert plan.index("partial_sum") < plan.index("hashpartitioning")
    assert (plan.count("ReadSchema"), "Join" in plan) == (1, False)
    assert sorted(row.user for row in scored.collect()) == list(totals(log, AMOUNTS, **WINDOW).index)


@on_the_other_sparks
def test_one_persons_many_rows_reach_python_as_a_few(spark):
    log = random_log(6, rows=5000).assign(user="bot")
    spec = fitted(log, column=AMOUNTS, half_life_days=7, event_weights=WEIGHTS)._fitted.spec
    frame = ArrowTable(pa.Table.from_pandas(log)).to_spark().data.select(spec.inputs)
    assert spark_sums.summed(SparkTable(frame), spec).count() <= 2 * len(ITEMS) + 1  # returns, and the unnamed kind


@on_the_other_sparks
@pytest.mark.parametrize("bots_share", [0, 0.6])
def test_a_log_is_shuffled_once_unless_a_person_is_heavy(bots_share, spark, monkeypatch, capsys):
    log = random_log(7, rows=900)[AMOUNTS]
    rng = np.random.default_rng(0)
    log["user"] = np.where(rng.random(len(log)) < bots_share, "bot", rng.integers(40, size=len(log)).astype(str))
    map_partitions = SparkTable.map_partitions

    def explained(table, *arguments):
        packed = map_partitions(table, *arguments)
        packed.explain()
        return packed

    monkeypatch.setattr(SparkTable, "map_partitions", explained)
    on_spark = fitted(ArrowTable(pa.Table.from_pandas(log)).to_spark().data, column=AMOUNTS)
    assert capsys.readouterr().out.count("Exchange hashpartitioning") == (2 if bots_share else 1)
    assert oracle.essence(on_spark) == oracle.essence(fitted(log, column=AMOUNTS))


# Long tables


@pytest.mark.parametrize("combine", ["sum", "max", "mean", "latest", "earliest"])
def test_a_long_table_combines_as_a_log_does(combine):
    log = random_log(7).dropna(subset="user")
    options = {"column": AMOUNTS, "combine": combine, "time": "at", **WINDOW}
    model = fitted(log, layout="long", **options)
    assert_has_rankings(model, totals(log, **options))
    assert any(re.search(f"more than once; the .*({combine}|highest)", line) for line in model.notices)


def test_the_latest_rank_stands_and_the_notice_says_so():
    rows = [("a", "x", 1, 1), ("a", "y", 2, 1), ("a", "x", 3, 2), ("b", "x", 2, 1), ("b", "y", 1, 1)]
    table = pd.DataFrame(rows, columns=["user", "item", "rank", "step"])
    best, latest = cs.fit(table, layout="long", column=list(table)[:3]), cs.fit(table, combine="latest", time="step")
    assert [model.pair_probabilities().loc["x", "y"] for model in (best, latest)] == [0.5, 0]
    assert "the row with the lowest 'rank' stood. For another rule give combine" in best.notices[1]
    assert "the row with the latest 'step' stood." in latest.notices[1]


@on_the_other_sparks
def test_several_columns_may_be_the_key(engine):
    log = random_log(8).dropna(subset="user")
    model = fitted(log, layout="long", column=["kind", *AMOUNTS], engine=engine)
    expected = totals(log.assign(user=log["kind"] + log["user"]), AMOUNTS, "max")
    assert_has_rankings(model, expected)
    scored = model.transform(log, per="person")
    assert sorted(scored["kind"] + scored["user"]) == list(expected.index)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"since": "2025-03-09", "until": "2025-03-08"}, "is after until"),
        ({"since": "2025-03-09 12:00"}, "since must be a whole day"),
        ({"values": "ranks"}, "A log's amounts are not ranks"),
        ({"half_life_days": 0}, "more than 0"),
        ({"event": "kind"}, "needs event_weights, to say what each of 'buy', 'cart'"),
        ({"event_weights": {"view": "1"}}, "must map each kind to a number"),
        ({"event_weights": {"purchase": 1}}, "Nobody in the table has a ranking.*not in event_weights: 'buy'"),
        ({"time": "when"}, "has no column 'when'"),
        ({"time": "quantity"}, "'quantity' is named twice"),
        ({"column": ["user"]}, "the person and the item, and then any amount"),
        ({"layout": "long", "values": "ranks", "combine": "sum"}, "holds ranks, which can be neither summed"),
        ({"layout": "orders", "column": ["item", "kind"], "combine": "sum"}, "'combine' can be used only where"),
    ],
)
def test_options_that_cannot_hold_are_refused(options, message):
    with pytest.raises(cs.CoastError, match=message):
        fitted(random_log(0), **{"column": AMOUNTS} | options)


@pytest.mark.quick_cases("*-local")
@pytest.mark.parametrize(
    ("combine", "engine"),
    [*((rule, "local") for rule in ("sum", "max", "mean", "latest", "earliest")), ("sum", "spark")],
    indirect=["engine"],
)
def test_decay_orders_rows_thousands_of_half_lives_apart_as_exact_fractions_do(combine, engine):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"user": rng.integers(25, size=500), "item": rng.choice(list("abcdefgh"), 500)})
    log = log.assign(
        quantity=rng.integers(-2, 9, 500), day=rng.integers(12, size=500) * 700 + rng.integers(3, size=500)
    )
    log = log.drop_duplicates(["user", "item", "day"]).sort_values("day")
    rules = {
        "sum": sum,
        "max": max,
        "mean": lambda v: sum(v) / len(v),
        "latest": lambda v: v[-1],
        "earliest": lambda v: v[0],
    }
    exact = {
        key: rules[combine](
            [Fraction(amount) * 2**day for amount, day in rows[["quantity", "day"]].to_numpy().tolist()]
        )
        for key, rows in log.groupby(["user", "item"])
    }
    listed = {key: total for key, total in exact.items() if total > 0 or combine != "sum"}
    # Totals that a float's digits cannot tell apart are tied.
    listed = {key: Context(prec=12).divide(*total.as_integer_ratio()) for key, total in listed.items()}
    expected = pd.Series({key: sorted(listed.values()).index(total) for key, total in listed.items()}).unstack()
    log["at"] = pd.Timestamp("2000-01-01") + pd.to_timedelta(log.pop("day"), unit="D")
    assert_has_rankings(fitted(log, column=AMOUNTS, half_life_days=1, combine=combine, engine=engine), expected)
