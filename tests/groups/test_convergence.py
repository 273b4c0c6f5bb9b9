import logging
from dataclasses import replace

import pytest

import coast_spark as cs
from coast_spark.fitting import fit
from coast_spark.groups import kmedians
from coast_spark.groups.mixture import fit as mixture


@pytest.fixture
def results_of(monkeypatch):
    """The results of a fit's calls to one of its stages."""

    def record(name):
        results, stage = [], getattr(fit, name)
        monkeypatch.setattr(fit, name, lambda *arguments: results.append(stage(*arguments)) or results[-1])
        return results

    return record


def em_notices(caplog, groups):
    with caplog.at_level(logging.INFO, "coast_spark"):
        cs.fit(cs.simulate(300, items=8, components=2, phi=0.6), groups=groups, group_method="mixture", max_leaves=1)
    return [message for message in caplog.messages if message.startswith("EM stopped")]


def test_em_converges_in_silence(results_of, caplog):
    fits = results_of("_finish_mixture")
    assert not em_notices(caplog, 2)
    assert fits[0].convergence.converged and 0 < fits[0].convergence.n_iter < 300


@pytest.mark.parametrize(("groups", "meaning"), [(1, "worths are approximate"), (2, "Fewer groups")])
def test_em_says_when_it_ran_out_of_steps(groups, meaning, results_of, caplog, monkeypatch):
    never_converges = {"driver_one_taste_tol": -1.0, "members_tol": -1.0}
    two_steps = {"driver_one_taste_max_iter": 2, "max_cheap_steps": 1, "max_plain_steps": 1}
    monkeypatch.setattr(mixture, "SETTINGS", replace(mixture.SETTINGS, **never_converges, **two_steps))
    fits = results_of("_finish_mixture")
    [message] = em_notices(caplog, groups)
    assert "limit of 2 steps" in message and meaning in message
    assert (fits[0].convergence.converged, fits[0].convergence.n_iter) == (False, 2)


@pytest.mark.parametrize("max_passes", [1, 21])
def test_k_medians_counts_its_passes(max_passes, results_of, monkeypatch):
    search_orders = kmedians.search_orders
    poor_start = [1, 0, 2, 3, 4, 5]
    monkeypatch.setattr(kmedians, "search_orders", lambda *arguments: search_orders(*arguments)[:, poor_start])
    monkeypatch.setattr(kmedians, "_MAX_PASSES", max_passes)
    fits = results_of("fit_kmedians")
    cs.fit(cs.simulate(200, items=6, components=2, phi=0.2), groups=2, max_leaves=2)
    assert fits[0].converged == (max_passes > 1)
    assert fits[0].n_iter == 1 if max_passes == 1 else 1 < fits[0].n_iter < max_passes
