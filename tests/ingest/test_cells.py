"""One meaning for a cell: the Arrow form, the Spark form and the form for one value agree, on awkward values too."""

import datetime
import math
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from coast_spark.data.ids import id_of, ids_of, lost_digits, spark_ids
from coast_spark.data.times import (
    DAY,
    days_of,
    moments_of,
    settled_date_order,
    spark_days,
    spark_may_be_within,
    spark_moments,
)
from coast_spark.data.values import find_decimal, parse_amount, to_numbers
from coast_spark.formats.arrow_spark import spark_column, to_spark
from coast_spark.formats.spark_udf import _from_pandas

TEXT_IDS = {
    **dict.fromkeys(["7", "7.0", " 7\t", "\u00a07.0\u2003", "\ufeff7\n"], "7"),
    **dict.fromkeys(["4006381333082.0", "4.006381333082e+12", "4.006381333082E12"], "4006381333082"),
    **dict.fromkeys(["", "\t", "\u00a0", "\u200b "], ""),
    **{"1e+05": "100000", "1.0E7": "10000000", "-1.0": "-1", "a\u00a0b": "a b", "\tNULL": "NULL"},
    **{text: text for text in ("007", "007.0", "7.00", "7.5", "1e5", "1.5E3", "2.5e+00", "U1", "a+b@example.com")},
    **{text: text for text in ("1234567890123456789", "4.00638E+12", "1.2345678901234568e+18")},
}
TYPED_IDS = [
    (pa.array([7, None, 2**62 + 1]), ["7", "", str(2**62 + 1)]),
    (pa.array([7.0, None, math.nan, -0.0, 2.5, 12345678.0]), ["7", "", "", "0", "2.5", "12345678"]),
    (pa.array([4006381333082.0, 2.0**53 - 1, 1.5e18]), ["4006381333082", str(2**53 - 1), "1.500000E+18"]),
    (pa.array([7, 2**24 - 1, 2e7], pa.float32()), ["7", "16777215", "2.000000E+07"]),
    (pa.array([Decimal(7), Decimal(0), Decimal(10**20), None], pa.decimal128(38, 10)), ["7", "0", str(10**20), ""]),
    (pa.array(TEXT_IDS), list(TEXT_IDS.values())),
]


def on_spark(spark, column, form):
    frame = to_spark(pa.table({"row": range(len(column)), "cell": column}), spark)
    return [row[1] for row in sorted(frame.select("row", form(spark_column("cell"), column.type)).collect())]


def test_ids_in_every_type():
    assert [id_of(text) for text in TEXT_IDS] == list(TEXT_IDS.values())
    assert [ids_of(column).to_pylist() for column, _ in TYPED_IDS] == [ids for _, ids in TYPED_IDS]


@pytest.mark.oldest
def test_ids_in_every_type_on_spark(spark):
    assert [on_spark(spark, column, spark_ids) for column, _ in TYPED_IDS] == [ids for _, ids in TYPED_IDS]


def test_whole_floats_are_ids_just_while_no_other_integer_becomes_them():
    numbers = (2.0 ** np.random.default_rng(0).uniform(0, 62, 500)).astype(np.int64)
    for kind, bits in ((np.float64, 53), (np.float32, 24)):
        floats = numbers.astype(kind)
        for column in (pa.array(floats), pa.array(map(repr, floats.tolist())))[: 1 if bits == 24 else 2]:
            ids = ids_of(column)
            assert sorted(lost_digits(ids)) == np.flatnonzero(floats >= 2**bits).tolist()
            assert np.array_equal(np.array(ids.to_pylist()) == numbers.astype(str), floats < 2**bits)


@pytest.mark.parametrize("cells", [[None, "tea"], [None, "010"], [None, None]])
def test_a_null_before_text_in_a_pandas_udf(cells):
    assert _from_pandas(pa.array(cells, pa.string()).to_pandas()).to_pylist() == cells


def test_amounts():
    amounts = {
        **{"$2.39": 2.39, "-$2.39": -2.39, "$-2.39": -2.39, "($2.39)": -2.39, "US$ 1,072.02": 1072.02, "3 EUR": 3},
        **{"00:14:04": 844, "14:04": 844, "26:00:00.5": 93600.5, "1 days 02:00:00": 93600, "TRUE": 1, "false": 0},
    }
    assert {text: parse_amount(text, ".") for text in amounts} == amounts
    assert parse_amount("1.072,02\u00a0€", find_decimal(["1.072,02\u00a0€", "R$ 5"])) == 1072.02
    assert to_numbers(pa.array(pd.to_timedelta(["00:14:04", None])), None)[0].tolist()[0] == 844
    for text in ("$", "2 kg", "14:64", "$2$", "(3)"):
        with pytest.raises(ValueError, match="not a number"):
            parse_amount(text, ".")


SPELLINGS = [
    lambda at: at.isoformat(),
    lambda at: at.tz_convert("America/St_Johns").isoformat(),
    lambda at: f"{at:%Y-%m-%dT%H:%M}Z",
    lambda at: f"{at:%Y/%m/%d %H:%M:%S} UTC",
    lambda at: f"{at.tz_convert('Asia/Tokyo'):%Y-%m-%d %H:%M:%S %z}",
    lambda at: f"{at.tz_convert('Asia/Tokyo'):%Y-%m-%d %H:%M:%S %z %Z}",
    lambda at: f"{at.tz_convert('Europe/Paris').isoformat()}[Europe/Paris]",
    lambda at: f"{at:%a, %d %b %Y %H:%M:%S} GMT",
    lambda at: f"\u00a0{at.year}-{at.month}-{at.day} {at:%H:%M}z\t",
    lambda at: str(int(at.timestamp())),
]
MINUTES = np.random.default_rng(1).integers(0, 500 * 24 * 60, 400)
INSTANTS = pd.Timestamp("2025-12-20", tz="UTC") + pd.to_timedelta(MINUTES, unit="m")
WRITTEN = pa.array([SPELLINGS[row % len(SPELLINGS)](at) for row, at in enumerate(INSTANTS)])
SECONDS = np.array([at.timestamp() for at in INSTANTS])
TYPED = pa.array(INSTANTS).cast(pa.timestamp("us", "UTC"))


def days_by_pandas(zone):
    return [(at.date() - datetime.date(1970, 1, 1)).days for at in INSTANTS.tz_convert(zone)]


@pytest.mark.parametrize("zone", ["UTC", "Asia/Kathmandu", "America/New_York"])
def test_a_day_in_any_spelling(zone):
    for column in (WRITTEN, TYPED, pa.array(SECONDS * 1000)):
        assert np.array_equal(moments_of(column, True), SECONDS * 1e6)
        assert days_of(column, ZoneInfo(zone)).tolist() == days_by_pandas(zone)


def test_what_follows_a_date_matters_only_if_it_may_be_another_zone():
    cells = pa.array(["1970-01-05_b", "1970-01-05 23:00 JST", "1970-01-05 23:00 PST", "1970-01-05T23:00:00-08:00"])
    assert days_of(cells, None).tolist() == [4, 4, 4, 4]
    assert np.array_equal(days_of(cells, ZoneInfo("Asia/Tokyo")), [4, 4, np.nan, 5], equal_nan=True)


@pytest.mark.oldest
def test_spark_reads_a_time_alike_or_not_at_all(spark, far_zone):
    awkward = pa.concat_arrays([WRITTEN, pa.array(["2026-02-31", "2026-03-01", "x", "", None, "20260301"])])
    first, last = 20_480, 20_600
    for column in (awkward, TYPED, TYPED.cast(pa.timestamp("us")), pa.array(SECONDS.astype(np.int64))):
        moments = moments_of(column, True)
        read = np.array(on_spark(spark, column, lambda cell, kind: spark_moments(cell, kind, True)), float)
        assert np.isfinite(read).mean() > 0.25 and (np.isnan(read) | (read == moments)).all()
        kept = np.array(on_spark(spark, column, lambda cell, kind: spark_may_be_within(cell, kind, first, last)))
        is_outside = (moments < first * DAY) | (moments >= (last + 1) * DAY)
        assert kept[~is_outside].all() and not kept[is_outside & np.isfinite(read)].any()
    found = on_spark(spark, TYPED, lambda cell, kind: spark_days(cell, kind, "America/New_York"))
    assert found == days_by_pandas("America/New_York")


def test_the_dates_settle_their_order_unless_a_few_contradict_a_known_one():
    assert settled_date_order({"3/4/2026": 99, "3/13/2026": 1}, None) == "month_first"
    assert settled_date_order({"3/4/2026": 99, "3/13/2026": 1}, "day_first") == "day_first"
    assert settled_date_order({"3/4/2026": 50, "3/13/2026": 50}, "day_first") == "month_first"
    assert settled_date_order({"3/4/2026": 50}, None) is None
