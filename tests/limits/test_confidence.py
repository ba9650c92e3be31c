"""Limits that are to hold for the distribution."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchrisk as tr
from scripts.benchmarks.limited import Loading, loading
from torchrisk._risk.binomial import allowed
from torchrisk._risk.bounds import bounded

from ..helpers import Cost, drawing_plainly, stop_after

CHANCE, MEAN, QUICK = tr.VaR(0.95), tr.Expectation(), {"method": tr.Descent(), "seed": 0}


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(1, 200_000), st.floats(1e-4, 0.5), st.floats(1e-3, 0.3))
def test_the_allowed_count_is_the_binomials(n, chance, error):
    k = allowed(n, chance, error)
    assert stats.binom.cdf(k, n, chance) <= error < stats.binom.cdf(k + 1, n, chance)


@pytest.mark.parametrize("bad", [0, 7, 400])
def test_the_mean_of_an_indicator_has_clopper_and_pearsons_bound(bad):
    found = bounded(MEAN, (torch.arange(400) < bad).float(), None, 0.05, 0, event=True)
    assert found.high == pytest.approx(stats.beta.ppf(0.95, bad + 1, 400 - bad) if bad < 400 else 1)


def test_a_vars_bound_is_the_order_statistic_that_the_binomial_allows():
    k = int(stats.binom.ppf(0.05, 1000, 0.05)) - 1
    assert bounded(CHANCE, torch.arange(1000.0), None, 0.05, 0).high == 999 - k
    assert bounded(CHANCE, torch.arange(58.0), None, 0.05, 0).high == np.inf
    assert bounded(CHANCE, torch.arange(59.0), None, 0.05, 0).high == 58


@pytest.mark.slow
def test_the_true_limit_holds_at_a_small_price():
    found = [loading(Loading.draw(4000), CHANCE, 0.95, **QUICK) for _ in range(10)]
    assert all(result.limits[0].holds and result.limits[0].estimate.high <= 1 for result in found)
    assert sum(Loading.true_risk(result.parameters["x"], CHANCE) <= 1 for result in found) >= 8
    assert np.median([result.value for result in found]) < 0.97 * Loading.optimum(CHANCE)


@pytest.mark.slow
@pytest.mark.parametrize("risk", [CHANCE, tr.CVaR(0.9)], ids=repr)
@pytest.mark.parametrize("method", [None, tr.Descent(), tr.Evolution()], ids=str)
def test_a_sampler_certifies_on_new_draws(risk, method):
    drawn = []

    def draw(n):
        rows = Loading.draw(n)
        drawn.extend([rows] * drawing_plainly())
        return rows

    result = loading(draw, risk, 0.999, method=method, seed=0)
    (limit,), x = result.limits, result.parameters["x"]
    assert limit.holds and Loading.true_risk(x, risk) <= 1
    assert result.value < 0.95 * Loading.optimum(risk)
    assert limit.value == pytest.approx(float(risk(drawn[0] @ x))) and limit.value <= 1
    assert limit.estimate.value == pytest.approx(float(risk(torch.cat(drawn[1:]) @ x)))
    assert limit.multiplier == pytest.approx(-Loading.optimum(risk), rel=0.1)
    assert max(map(len, drawn)) == 1000 and "was certified on" in result.message


def test_the_scenarios_that_certify_are_never_trained_on():
    calls, p = [], Loading.draw(2000)
    cost, limits = Loading(), [tr.Limit("load", CHANCE, 1, confidence=0.95)]
    cost.register_forward_pre_hook(lambda _, given: calls.append(given[0]))
    result = tr.minimize(cost, p, MEAN, bounds=(0, None), limits=limits, **QUICK)
    # After three passes to set up, which choose nothing, comes the scoring of the start.
    training = calls[3]
    others = [rows for rows in calls[4:] if not torch.isin(rows[:, 0], training[:, 0]).all()]
    assert len(training) == 1000 and "leave 1,000 for training" in result.message
    assert all(torch.equal(rows, others[0]) for rows in others)
    assert len(torch.cat([training, others[0]]).unique(dim=0)) == 2000
    unseen = float(CHANCE(others[0] @ result.parameters["x"]))
    assert result.limits[0].estimate.value == pytest.approx(unseen)


def test_validation_certifies_and_further_tries_tighten():
    p, other = Loading.draw(2000), 1.12 * Loading.draw(5000)
    result = loading(p, CHANCE, 0.95, validation=other, **QUICK)
    over = int((other @ result.parameters["x"] > 1).sum())
    assert result.limits[0].holds and 0 < stats.binom.cdf(over, 5000, 0.05) <= 0.05
    assert result.value < 0.85 * Loading.optimum(CHANCE)


def test_a_limit_that_fails_on_unseen_scenarios_is_not_said_to_hold():
    result = loading(Loading.draw(2000), CHANCE, 0.95, validation=9 * Loading.draw(2000), **QUICK)
    assert result.status is tr.Status.INFEASIBLE and not result.limits[0].holds
    assert result.limits[0].value <= 1 < result.limits[0].estimate.value
    assert "could not be certified" in result.message


@pytest.mark.slow
def test_too_few_scenarios_and_how_many_would_do():
    with pytest.warns(tr.TorchriskWarning, match="at least 598 scenarios"):
        result = loading(Loading.draw(100), tr.VaR(0.99), 0.95, **QUICK)
    assert result.status is tr.Status.INFEASIBLE and not result.limits[0].holds
    assert "at least 598" in result.message and result.limits[0].value <= 1
    assert loading(Loading.draw(598), tr.VaR(0.99), 0.95, **QUICK).limits[0].holds


def test_several_limits_are_certified_together():
    def outputs(x, p):
        return {"cost": -x.sum().expand(len(p)), "a": x[0] * p[:, 0], "b": x[1] * p[:, 1]}

    limits = [
        tr.Limit("a", tr.VaR(0.9), 1, confidence=0.99),
        tr.Limit("b", tr.CVaR(0.9), 1, confidence=0.99),
        tr.LinearLimit("x", [0, 0, 1], None, 1),
    ]
    cost = Cost(torch.zeros(3), outputs)
    result = tr.minimize(cost, lambda n: torch.rand(n, 2), MEAN, limits=limits, **QUICK)
    shares = cost.x.detach() * torch.tensor([0.9, 0.95, 1])
    assert all(limit.holds for limit in result.limits) and (shares > 0.97).all()
    assert (shares <= 1 + 1e-6).all()


def test_the_chance_of_an_event_without_a_gradient():
    cost = Cost([0.1], lambda x, p: {"cost": 0 * p - x, "crash": x * p > 1})
    limits = [tr.Limit("crash", MEAN, 0.1, confidence=0.99)]
    result = tr.minimize(cost, torch.rand, MEAN, bounds=(0, 5), limits=limits, seed=0)
    assert result.limits[0].holds and 0.97 < 0.9 * cost.x.item() <= 1


def test_weights_count():
    p = torch.rand(20_000)
    cost = Cost([0.1], lambda x, p: {"cost": 0 * p - x, "load": x * p})
    limits = [tr.Limit("load", tr.VaR(0.81), 1, confidence=0.999)]
    assert tr.minimize(cost, p, MEAN, weights=p, limits=limits, **QUICK).limits[0].holds
    assert 0.98 < 0.9 * cost.x.item() <= 1  # The weighted law has the distribution function p².


def test_a_stopped_run_is_still_certified():
    result = loading(Loading.draw, CHANCE, 0.999, callback=stop_after(12), **QUICK)
    assert result.status is tr.Status.STOPPED and result.limits[0].holds
    assert Loading.true_risk(result.parameters["x"], CHANCE) <= 1


def rarely(output, risk, at_most, n):
    cost = Cost([1.0], lambda x, p: {"cost": x**2 + p, "rare": output(p)})
    limits, p = [tr.Limit("rare", risk, at_most, confidence=0.95)], torch.rand(n) / 2 + 0.5
    return tr.minimize(cost, p, MEAN, validation=torch.rand(n) / 2 + 0.5, limits=limits, seed=0)


@pytest.mark.parametrize("risk", [MEAN, tr.CVaR(0.9)], ids=repr)
def test_a_sample_without_its_rare_events_certifies_no_mean(risk):
    result = rarely(lambda p: 100.0 * (p < 0.01), risk, 0.5, 300)
    assert not result.limits[0].holds and "Nearly all of them tie" in result.message


def test_an_event_that_never_happens_takes_the_binomials_number():
    with pytest.warns(tr.TorchriskWarning, match="at least 2,995"):
        assert "at least 2,995" in rarely(lambda p: p < 0, MEAN, 0.001, 200).message
    assert rarely(lambda p: p < 0, MEAN, 0.001, 2995).limits[0].holds


def test_a_limit_that_was_never_tested_is_not_said_to_hold():
    limits = [tr.Limit("load", MEAN, 9, confidence=0.95), tr.Limit("cost", MEAN, -9)]
    result = tr.minimize(Loading(), Loading.draw, MEAN, bounds=(0, 1), limits=limits, **QUICK)
    assert [limit.holds for limit in result.limits] == [False, False]


def test_the_certified_point_is_returned_when_more_scenarios_are_scored_at_the_end(monkeypatch):
    cost, rows, unseen = Loading(), [], Loading.draw(1000)
    cost.register_forward_pre_hook(lambda _, given: rows.append(len(given[0])))
    monkeypatch.setattr("time.perf_counter", lambda: 1e-5 * sum(rows))
    limits = [tr.Limit("load", CHANCE, 1, confidence=0.95)]
    options = {"validation": unseen, "time_limit": 12, "method": tr.Descent(3), "seed": 0}
    result = tr.minimize(cost, Loading.draw(250_000), MEAN, bounds=(0, 1), limits=limits, **options)
    assert result.limits[0].holds and result.validation.value == pytest.approx(result.value)
