from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs
from coast_spark.data.values import flat
from coast_spark.detect import recognisers
from coast_spark.detect.head import Candidate, Priority
from coast_spark.ingest import layouts
from coast_spark.ingest.entries import choice_entries
from coast_spark.ingest.spec import InputSpec, Rules
from coast_spark.runtime.options import Layout

PLAIN = InputSpec(layouts.ORDERS, ("a", "b", "c"), "columns")


def test_the_option_names_every_layout():
    assert set(get_args(Layout)) == set(layouts.LAYOUTS)


@pytest.mark.parametrize(
    "changes, stored",
    [
        ({}, None),
        ({"layout": layouts.SCORES, "container": "pairs", "record_fields": ("sku", "stars")}, ("sku", "stars")),
        ({"layout": layouts.BEST_WORST, "picks": ("best",)}, ("best",)),
        ({"container": "marks", "places": ("1", "2", "1")}, ("1", "2", "1")),
        ({"layout": layouts.FLAGGED_TASKS, "container": "long", "values": "scores", "worst_flag": "d"}, ("d",)),
        ({"layout": layouts.EVENTS, "container": "long", "rules": Rules("sum", event_weights=(("buy", 2.0),))}, None),
    ],
)
def test_a_spec_is_stored_with_one_key_for_its_details(changes, stored):
    spec = replace(PLAIN, **changes)
    assert spec.record()["fields"] == stored
    assert InputSpec.from_record(spec.record()) == spec


class Eliminations(layouts.RowLayout):
    name = summary = "eliminations"

    def entries(self, batch, spec, wording):
        return choice_entries([flat(batch.column(name)) for name in reversed(spec.columns)], spec, wording)

    def describe(self, spec):
        return "items in the order in which they dropped out"


def propose(head):
    if names := tuple(name for name in head.columns if name.startswith("dropped_")):
        yield Candidate(names, Eliminations(), Priority.NAMED, "they are named so", is_proved_by_names=True)


def test_one_class_and_one_recogniser_add_a_layout(monkeypatch, tmp_path):
    monkeypatch.setitem(layouts.LAYOUTS, "eliminations", Eliminations())
    monkeypatch.setattr(recognisers, "RECOGNISERS", [(propose, (Eliminations(),)), *recognisers.RECOGNISERS])
    rng = np.random.default_rng(0)
    orders = [list(np.array(list("abcd"))[np.argsort(np.arange(4) + rng.normal(size=4))]) for _ in range(200)]
    table = pd.DataFrame([order[::-1] for order in orders], columns=[f"dropped_{turn}" for turn in range(1, 5)])
    cs.fit(table, max_leaves=2).save(tmp_path / "model.json")
    model, expected = cs.load(tmp_path / "model.json"), cs.fit(orders, max_leaves=2)
    assert "in which they dropped out" in model.notices[0]
    assert model.transform(table)["distance"].tolist() == expected.transform(orders)["distance"].tolist()
    assert model.predict(table.iloc[0]) == model.predict(orders[0]) == expected.predict(orders[0])
    assert model.explain(table.iloc[0]).summary() == expected.explain(orders[0]).summary()
    assert cs.fit(table, column=list(table), max_leaves=2).leaves.equals(expected.leaves)
    with pytest.raises(cs.CoastError, match="SQL cannot be written"):
        model.to_sql()


def test_no_sql_is_written_that_would_ignore_the_worst_pick():
    rows = [(task, item, item == "abc"[task % 3], item == "bca"[task % 3]) for task in range(30) for item in "abc"]
    model = cs.fit(pd.DataFrame(rows, columns=["task", "item", "best", "worst"]), max_leaves=2)
    assert "the worst in 'worst'" in model.notices[0]
    with pytest.raises(cs.CoastError, match="SQL cannot be written for tasks"):
        model.to_sql()


def test_explain_reads_rows_as_predict_does():
    rng = np.random.default_rng(0)
    choices = pd.DataFrame([rng.permutation(list("abcd"))[:3] for _ in range(60)]).add_prefix("choice_")
    log = pd.DataFrame({"user": np.repeat(range(30), 6), "item": rng.choice(list("abcd"), 180), "quantity": 2})
    row, rows = choices.iloc[0][::-1], log[log["user"] == 0]
    for table, frame, values in ((choices, choices[:1], [row, row.to_dict()]), (log, rows, [rows.to_dict("records")])):
        model = cs.fit(table, max_leaves=2)
        for value in values:
            explained = model.explain(value).summary()
            assert explained == model.explain(frame).summary()
            assert explained["distance"] == model.predict(value)["distance"]
