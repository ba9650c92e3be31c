"""Answers under limits, against closed forms and linear programs."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import torchrisk as tr
from examples.hedge import daily_returns
from scripts.benchmarks import limited
from torchrisk._problem.box import Box
from torchrisk._problem.polytope import Rows

from ..helpers import NOTHING, Cost, certain, every_method, stop_after

MEAN = tr.Expectation()
DAYS = daily_returns().to_numpy()[-2000:]


def reach(start, shape=lambda load: load, dtype=torch.float32):
    """Go as far as a random load allows."""
    return Cost([start], lambda x, p: {"cost": 0 * p - x, "load": shape(x * p - 1)}, dtype)


def loads(n=400):
    return 0.5 + torch.rand(n)


@pytest.mark.parametrize("method", [None, tr.Descent(), tr.Evolution()], ids=str)
def test_three_instruments(method):
    returns = limited.instruments(1000, 0)
    result, program = (
        limited.least_cvar(returns, 0.95, method=method, seed=0),
        limited.highs(returns, 0.95),
    )
    assert result.value == pytest.approx(program.fun, rel=5e-4)
    weights = result.parameters["weights"].double().numpy()
    assert abs(weights.sum() - 1) < 1e-6 and weights @ limited.MEANS > 0.011 * (1 - 1e-6)
    prices = [-program.eqlin.marginals[0], -program.ineqlin.marginals[-1]]
    assert [limit.multiplier for limit in result.limits] == pytest.approx(prices, rel=0.05)


def test_best_return_under_a_risk_limit():
    result = limited.best_return(DAYS, 0.025, method=tr.Descent(), seed=0)
    assert result.status is tr.Status.CONVERGED
    assert result.value == pytest.approx(-0.00081048, rel=5e-4)
    losses = -torch.tensor(DAYS).float() @ result.parameters["weights"]
    assert result.limits[0].value == pytest.approx(tr.CVaR(0.95)(losses).item())
    assert tr.CVaR(0.95)(losses.double()) <= 0.025
    assert result.limits[0].multiplier == pytest.approx(0.05936, rel=0.05)  # HiGHS's marginal.


def test_a_limit_that_cannot_be_kept():
    result = limited.best_return(DAYS, 0.02, seed=0)
    risk, budget = result.limits
    assert result.status is tr.Status.INFEASIBLE and not risk.holds and budget.holds
    assert risk.value == pytest.approx(0.022541, rel=2e-3) and risk.multiplier == math.inf
    assert "CVaR(alpha=0.95) of 'cost' at most 0.02" in result.message
    assert f"{risk.value:.6g}" in result.message


@pytest.mark.slow
def test_the_joint_chance_limit():
    z = limited.Joint.draw(10_000)
    result = limited.joint(z, method=tr.Descent(), seed=0)
    assert -result.value == pytest.approx(20.818, rel=0.01)
    assert ((z**2 @ result.parameters["x"] ** 2).amax(1) > 100).sum() <= 1000
    assert result.limits[0].multiplier == pytest.approx(20.818 / 200, rel=0.05)


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("start", [0.1, 3.0], ids=["inside", "outside"])
@pytest.mark.parametrize("risk", [tr.VaR(0.9), tr.CVaR(0.8), tr.WorstCase(), MEAN], ids=repr)
def test_any_measure_under_any_method(method, start, risk):
    p, weights = loads(), torch.rand(400)
    limits, cost = [tr.Limit("load", risk, 0)], reach(start)
    options = {"weights": weights, "bounds": (0, 5), "method": method, "seed": 0}
    result = tr.minimize(cost, p, MEAN, limits=limits, **options)
    assert risk(cost(p)["load"].detach().double(), weights) <= 0 and result.limits[0].holds
    assert -result.value == pytest.approx(1 / float(risk(p, weights)), rel=2e-3)


SHAPES = {
    "cut off": torch.relu,
    "squared": lambda load: load.relu().square(),
    "boolean": lambda load: load > 0,
    "float indicator": lambda load: (load > 0).float(),
}


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.1, 3.0], ids=["inside", "outside"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_chance_limit_on_an_output_that_is_flat_where_it_is_safe(shape, start):
    p, limits = loads(), [tr.Limit("load", tr.VaR(0.9), 0)]
    result = tr.minimize(reach(start, SHAPES[shape]), p, MEAN, bounds=(0, 5), limits=limits, seed=0)
    assert result.limits[0].holds
    assert -result.value == pytest.approx(1 / float(tr.VaR(0.9)(p)), rel=5e-3)


def test_a_penalty_that_the_cost_outgrows_does_not_make_it_unbounded():
    p, limits = loads(), [tr.Limit("load", MEAN, 0.1)]
    result = tr.minimize(reach(0.1, SHAPES["boolean"]), p, MEAN, limits=limits, seed=0)
    assert -result.value == pytest.approx(1 / float(tr.VaR(0.9)(p)), rel=5e-3)
    cubic = Cost([0.5], lambda x, p: {"cost": p[:, 0] - x**3, "x": p[:, 0] + x})
    result = tr.minimize(cubic, NOTHING, MEAN, limits=[tr.Limit("x", MEAN, 2)], seed=0)
    assert result.value == pytest.approx(-8, rel=1e-3)


def test_unbounded_within_the_limits():
    cost, limits = certain([0.0, 1.0], lambda x: -x[0]), [tr.LinearLimit("x", [0, 1], 0, 2)]
    assert tr.minimize(cost, NOTHING, MEAN, limits=limits).status is tr.Status.UNBOUNDED


@pytest.mark.parametrize("cost_unit", [1e-6, 1e6])
@pytest.mark.parametrize("limit_unit", [1e-6, 1e6])
def test_units_do_not_matter(cost_unit, limit_unit):
    def outputs(x, p):
        return {
            "cost": cost_unit * (x - 2 + p).square().sum(1),
            "size": limit_unit * (x @ x + p[:, 0]),
        }

    limits = [tr.Limit("size", MEAN, 2 * limit_unit)]
    result = tr.minimize(Cost([5.0, -3.0], outputs), NOTHING, MEAN, limits=limits, seed=0)
    assert result.value == pytest.approx(2 * cost_unit, rel=1e-3)
    assert result.limits[0].multiplier == pytest.approx(cost_unit / limit_unit, rel=0.03)


def test_a_limit_with_room_costs_nothing():
    p, limits = torch.randn(300, 2), [tr.Limit("cost", tr.CVaR(0.9), 100)]
    cost = Cost([5.0, 5.0], lambda x, p: (x - p).square().sum(1))
    result = tr.minimize(cost, p, MEAN, limits=limits, seed=0)
    assert result.status is tr.Status.CONVERGED and result.limits[0].multiplier == 0
    torch.testing.assert_close(cost.x.detach(), p.mean(0), atol=2e-3, rtol=0)


@pytest.mark.parametrize("seed", range(8))
def test_random_linear_programs(seed):
    rng = np.random.default_rng(seed)
    d, dtype = rng.integers(2, 12), (torch.float32, torch.float64)[seed % 2]
    matrix, inner, prices = rng.normal(size=(d, d)), rng.uniform(-1, 1, d), rng.normal(size=d)
    room = np.where(np.arange(d) < seed % 3, 0, rng.exponential(size=d))
    low, high = matrix @ inner - room, matrix @ inner + room
    rows = optimize.LinearConstraint(matrix, low, high)
    best = optimize.milp(prices, constraints=rows, bounds=optimize.Bounds(-2, 2)).fun
    cost = certain(np.zeros(d), lambda x: x * torch.tensor(prices).to(x), dtype)
    limits = [tr.LinearLimit("x", matrix, low, high)]
    result = tr.minimize(cost, NOTHING, MEAN, bounds=(-2, 2), limits=limits, method=tr.Descent())
    values, slack = matrix @ cost.x.detach().double().numpy(), 100 * torch.finfo(dtype).eps
    assert (low - slack <= values).all() and (values <= high + slack).all()
    assert result.value == pytest.approx(best, abs=1e-3)
    np.testing.assert_allclose(result.limits[0].value, values)


def test_linear_limits_that_contradict_the_bounds():
    limits = [tr.LinearLimit("x", [1, 1], 3, None)]
    cost = certain([0.0, 0.0], torch.square)
    result = tr.minimize(cost, NOTHING, MEAN, bounds=(0, 1), limits=limits, seed=0)
    assert result.status is tr.Status.INFEASIBLE and result.limits[0].value == 2
    assert "linear limit on 'x' by 1" in result.message


def test_a_parameter_that_only_a_limit_uses():
    cost = certain([0.0], torch.square)
    cost.spare = torch.nn.Parameter(torch.zeros(2, 2))
    limits = [tr.LinearLimit("spare", [1, 0, 0, 1], 2, 2)]
    assert tr.minimize(cost, NOTHING, MEAN, limits=limits).limits[0].holds
    assert cost.spare.trace().item() == pytest.approx(2)


@pytest.mark.parametrize("steps", [0, 3, 12, 30])
def test_a_run_that_is_cut_short_returns_the_best_within_the_limits(steps):
    seen, p = [], loads()

    def callback(record):
        seen.append((cost.x.item(), record.best))
        return record.step == steps

    cost, limits = reach(0.1), [tr.Limit("load", tr.CVaR(0.8), 0)]
    result = tr.minimize(cost, p, MEAN, limits=limits, callback=callback, seed=0)
    assert all(x * tr.CVaR(0.8)(p) <= 1 + 1e-6 and best == pytest.approx(-x) for x, best in seen)
    assert result.limits[0].holds and result.value == min(best for _, best in seen)


def test_no_time_to_get_within_the_limits():
    limits = [tr.Limit("load", tr.CVaR(0.8), 0)]
    for options, why in (
        ({"time_limit": 0}, "time limit"),
        ({"callback": stop_after(0)}, "callback"),
    ):
        result = tr.minimize(reach(3.0), loads(), MEAN, limits=limits, **options)
        assert result.status is tr.Status.INFEASIBLE and why in result.message


@pytest.mark.parametrize("passes", [40, 80, 160])
def test_a_time_limit_ends_near_the_limit(passes, monkeypatch):
    calls, p = [], limited.Loading.draw(3000)
    monkeypatch.setattr("time.perf_counter", lambda: 1e-4 * len(calls))
    cost, limits = limited.Loading(), [tr.Limit("load", tr.CVaR(0.9), 1)]
    cost.register_forward_pre_hook(lambda *_: calls.append(1))
    options = {"bounds": (0, None), "time_limit": 1e-4 * passes, "seed": 0}
    result = tr.minimize(cost, p, MEAN, limits=limits, **options)
    assert result.status is tr.Status.TIME_LIMIT and 0.97 < result.limits[0].value <= 1


def test_validation_chooses_only_among_points_within_the_limits():
    p, limits = loads(), [tr.Limit("load", tr.CVaR(0.8), 0)]
    result = tr.minimize(reach(3.0), p, MEAN, limits=limits, validation=1.2 * p, seed=0)
    assert result.limits[0].holds and result.limits[0].estimate.value == pytest.approx(
        0.2, abs=0.01
    )
    assert result.validation.value == pytest.approx(result.value)
    assert "A Limit with a confidence" in result.message


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 12))
def test_the_projection_is_the_nearest_point(seed, d, r):
    rng = np.random.default_rng(seed)
    matrix, inner = rng.normal(size=(r, d)) * (rng.random((r, d)) < 0.7), rng.uniform(-1, 1, d)
    room = rng.exponential(0.3, (2, r)) * (rng.random((2, r)) < 0.7)
    rows = Rows(np.arange(d), matrix, matrix @ inner - room[0], matrix @ inner + room[1])
    ones, y = torch.ones(d, dtype=torch.float64), rng.uniform(-1, 1, d)
    x = rows.project(torch.tensor(y), Box(-ones, ones), ones)
    assert not rows.excess(x).any() and x.abs().max() <= 1
    # No point of the set lies at an acute angle.
    sides = optimize.LinearConstraint(matrix, rows.low, rows.high)
    furthest = optimize.milp(x.numpy() - y, constraints=sides, bounds=optimize.Bounds(-1, 1))
    assert furthest.fun >= (x.numpy() - y) @ x.numpy() - 1e-5


def test_outputs_that_are_not_finite():
    p, limits = loads(), [tr.Limit("load", tr.VaR(0.9), 0)]
    result = tr.minimize(reach(0.0, torch.log1p), p, MEAN, bounds=(0, 5), limits=limits, seed=0)
    assert -result.value == pytest.approx(1 / float(tr.VaR(0.9)(p)), rel=2e-3)
    never = reach(0.0, lambda load: load * math.nan)
    result = tr.minimize(never, p, MEAN, bounds=(0, 5), limits=limits, method=tr.Descent())
    assert result.status is tr.Status.INFEASIBLE and "with NaN or infinity" in result.message
