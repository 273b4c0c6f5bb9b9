import pytest

import coast_spark as cs
from coast_spark.fitting import fit
from coast_spark.fitting.plan import AnomalyReference, GroupPlan
from coast_spark.groups.mixture.fit import Wanted

CELLS = AnomalyReference.CELLS
MIXTURE = AnomalyReference.MIXTURE
ONE_TASTE = AnomalyReference.ONE_TASTE
COMPLETE = {"items": 6}
SHORT = {"items": 40, "top": 2, "phi": 0.95}


@pytest.fixture
def plans(monkeypatch):
    """A fit's plan before and after its tree is grown."""
    seen, run_stages = [], fit._run_stages

    def recording(plan, *arguments):
        final, results = run_stages(plan, *arguments)
        seen.extend([plan, final])
        return final, results

    monkeypatch.setattr(fit, "_run_stages", recording)
    return seen


@pytest.mark.parametrize(
    ("shape", "options", "groups", "reference"),
    [
        (COMPLETE, {}, None, CELLS),
        (COMPLETE, {"groups": 2}, GroupPlan("nearest", Wanted(2), 6), CELLS),
        (COMPLETE, {"group_method": "mixture", "max_leaves": 2}, GroupPlan("mixture", Wanted(), 6), MIXTURE),
        (COMPLETE, {"tree_items": 4}, GroupPlan("mixture", Wanted(), 4), MIXTURE),
        (COMPLETE, {"tree_items": 4, "max_leaves": 2}, None, ONE_TASTE),
        (
            COMPLETE,
            {"tree_items": 4, "groups": 2, "group_method": "nearest"},
            GroupPlan("nearest", Wanted(2), 4),
            ONE_TASTE,
        ),
        (SHORT, {"max_leaves": 2}, None, CELLS),
    ],
)
def test_the_options_decide_the_groups_and_the_anomaly_reference(shape, options, groups, reference, plans):
    cs.fit(cs.simulate(200, components=2, **shape), **options)
    assert [(plan.groups, plan.anomaly_reference) for plan in plans] == [(groups, reference)] * 2


def test_groups_are_added_once_the_tree_shows_that_few_can_answer_it(plans):
    model = cs.fit(cs.simulate(300, components=2, **SHORT))
    first, final = plans
    assert first.groups is None and final.groups == first.fallback_groups
    assert model.summary()["group_method"] == "mixture"
