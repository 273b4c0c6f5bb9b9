"""The members of a real small segment are not odd, and a handful of outliers is not its own reference."""

import numpy as np
import pandas as pd
import pytest

import coast_spark as cs

UNEQUAL = {"components": 3, "shares": [60, 37, 3], "centre_seed": 0}


@pytest.mark.quick_cases("taste", "leaf")
@pytest.mark.parametrize(
    ("population", "options", "judged_against"),
    [
        ({"items": 1200, "phi": 0.1}, {}, "group"),
        ({"items": 20, "phi": 0.3}, {}, "leaf"),
        ({"items": 12, "phi": 0.3}, {"max_leaves": 4}, "leaf"),
        ({"items": 20, "phi": 0.5}, {"max_leaves": 2, "groups": 3}, "group"),
    ],
    ids=["taste", "leaf", "leaf of a given size", "nearest median"],
)
def test_a_real_small_segment_is_not_odd(population, options, judged_against, tmp_path):
    cs.fit(cs.simulate(1000, seed=1, **UNEQUAL, **population), **options).save(tmp_path / "m.json")
    model = cs.load(tmp_path / "m.json")
    fresh = model.transform(cs.simulate(6000, seed=2, **UNEQUAL, **population))
    flagged = fresh.groupby("component")["is_anomaly"].mean()
    assert flagged[:2].max() < 0.025 and flagged[2] < 0.06  # its scale is estimated from about 25 members
    member = fresh[fresh["component"] == 2].iloc[0]
    assert model.explain(member["ranking"]).summary()["judged_against"] == f"{judged_against} {member[judged_against]}"


def test_a_small_group_of_random_rankings_stays_odd():
    rng, real = np.random.default_rng(0), cs.simulate(2000, items=20, phi=0.3, seed=1, **UNEQUAL)
    junk = pd.DataFrame({"component": 3, "ranking": [rng.permutation(real["ranking"][0]) for _ in range(50)]})
    model = cs.fit(pd.concat([real, junk]), max_leaves=3, groups=5)
    assert len(model.groups) == 5
    assert model.transform(junk)["is_anomaly"].mean() > 0.8  # a few happen to resemble the small group
