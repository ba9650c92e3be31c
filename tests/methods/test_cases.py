"""Small problems with known answers, for every stage and for the default."""

import math

import pytest
import torch

import torchrisk as tr
from examples import crater

from ..helpers import NOTHING, Cost, certain, every_method

MEAN = tr.Expectation()


@every_method
@pytest.mark.parametrize(
    ("function", "start", "bounds", "answer"),
    [
        pytest.param(lambda x: x - x.log(), [10], None, [1], id="nan-trials"),
        pytest.param(lambda x: x - x.log(), [-0.3], None, [1], id="nan-start"),
        pytest.param(lambda x: 1e-12 * (x - 3) ** 2, [0], None, [3], id="tiny-cost"),
        pytest.param(lambda x: 1e12 * (x - 3) ** 2, [0], None, [3], id="huge-cost"),
        pytest.param(lambda x: (x * 1e12 - 3) ** 2, [0], None, [3e-12], id="tiny-variable"),
        pytest.param(lambda x: (x / 1e12 - 3) ** 2, [0], None, [3e12], id="huge-variable"),
        pytest.param(lambda x: x**2, [0], None, [0], id="already-there"),
        pytest.param(lambda x: (1 - x) ** 1.5, [0.5], (0, 1), [1], id="on-a-bound"),
        pytest.param(lambda x: (x - 1) ** 2, [0, 0], ([0, 2], [3, 2]), [1, 2], id="fixed"),
        pytest.param(lambda x: (x - 1) ** 2, [0], (2, 2), [2], id="all-fixed"),
        pytest.param(lambda x: (x**2 - 1) ** 2, [0], (0, None), [1], id="from-a-maximum"),
        pytest.param(
            lambda x: x.square().sum().sqrt() + (x - 2).square().sum(),
            [0],
            None,
            [1.5],
            id="nan-gradient",
        ),
    ],
)
def test_known_answers(function, start, bounds, answer, method, dtype):
    cost = certain(start, function, dtype)
    result = tr.minimize(cost, NOTHING, MEAN, bounds=bounds, method=method, seed=0)
    assert cost.x.tolist() == pytest.approx(answer, rel=2e-3, abs=0)
    if not isinstance(method, tr.HullSearch):
        assert result.status is tr.Status.CONVERGED


@every_method
def test_fewer_scenarios_than_the_design_set(method, dtype):
    cost = Cost([0.0], lambda x, d: (x + d) ** 2, dtype)
    result = tr.minimize(cost, [0.0, 1.0, 5.0], MEAN, method=method, seed=0)
    # HullSearch's blends are random.
    assert cost.x.item() == pytest.approx(-2, abs=0.02 if type(method) is tr.HullSearch else 0.01)
    assert result.value == pytest.approx(14 / 3, rel=1e-4)


@every_method
@pytest.mark.parametrize("risk", [MEAN, tr.VaR(), tr.CVaR()], ids=repr)
@pytest.mark.parametrize("at_centre", [False, True])
def test_crater(method, risk, at_centre):
    cost = crater.Crater()
    if at_centre:
        cost.x.data = cost.centre.clone()
    tr.minimize(cost, crater.scenarios, risk, bounds=crater.BOUNDS, method=method, seed=1)
    assert crater.true_risk(cost.x.detach(), risk) < 1.006 * crater.optimum(risk)


@every_method
@pytest.mark.parametrize("blind", [torch.round, torch.detach, lambda x: 3 * torch.sign(x - 0.5)])
def test_no_useful_gradient(method, blind):
    cost = certain([0.0, 0.0], lambda x: (blind(x) - 3) ** 2)
    result = tr.minimize(cost, NOTHING, MEAN, bounds=(-5, 5), method=method, seed=0)
    if method is None or isinstance(method, tr.Evolution):
        assert result.value < 1e-6
    else:
        assert result.value < result.history[0].best
        assert result.status is not tr.Status.CONVERGED or result.value < 1e-6


@every_method
def test_a_flat_cost_is_not_called_converged(method):
    result = tr.minimize(
        certain([1.0, 2.0], lambda x: 0 * x + 1), NOTHING, MEAN, method=method, seed=0
    )
    assert result.status is tr.Status.STALLED and "flat" in result.message
    assert result.parameters["x"].tolist() == [1, 2]


@every_method
@pytest.mark.parametrize(
    "function", [torch.neg, lambda x: -x.square(), lambda x: -x.exp(), lambda x: -x.abs().log1p()]
)
def test_an_unbounded_cost_is_not_called_converged(method, function, dtype):
    result = tr.minimize(certain([1.0], function, dtype), NOTHING, MEAN, method=method, seed=0)
    if not isinstance(method, tr.HullSearch):
        assert result.status is tr.Status.UNBOUNDED and "bounds" in result.message
    assert result.status is not tr.Status.CONVERGED
    assert math.isfinite(result.value)


@every_method
def test_a_diverged_scenario_is_never_dropped(method):
    cost = Cost([0.0], lambda x, p: (x - 5) ** 2 + 0 * (p - x).sqrt().detach())
    result = tr.minimize(cost, [1.0, 9.0, 9.0], MEAN, method=method, seed=0)
    assert cost.x <= 1 and math.isfinite(result.value)
    if not isinstance(method, tr.HullSearch):
        assert cost.x > 0.99


@every_method
def test_a_scenario_that_always_diverges(method):
    p = torch.cat([torch.tensor([-1.0]), torch.ones(19)])
    cost = Cost([0.0], lambda x, p: (x - 2 * p.sqrt()) ** 2)
    failed = tr.minimize(cost, p, tr.CVaR(0.5), method=method, seed=0)
    assert (failed.status, failed.value, cost.x.item()) == (tr.Status.FAILED, math.inf, 0)
    assert tr.minimize(cost, p, tr.VaR(0.8), method=method, seed=0).value < 1e-5


@every_method
def test_weights(method):
    p, weights = torch.linspace(0, 1, 500), torch.zeros(500)
    weights[-20:] = torch.arange(20.0)
    cost = Cost([0.0], lambda x, p: (x - p) ** 2)
    tr.minimize(cost, p, MEAN, weights=weights, method=method, seed=0)
    assert cost.x.item() == pytest.approx(float(weights @ p / weights.sum()), abs=1e-3)


@pytest.mark.parametrize(
    "method", [None, tr.Descent(), tr.Evolution(), [tr.Descent(), tr.HullSearch()]]
)
def test_a_risk_is_bounded_although_its_mean_and_its_scenarios_are_not(method):
    cost = Cost([2.0], lambda x, p: x * p + 1)
    result = tr.minimize(cost, 0.3 + torch.randn(300), tr.CVaR(0.9), method=method, seed=0)
    assert result.value == pytest.approx(1, abs=1e-4)
    assert result.status is not tr.Status.UNBOUNDED


@pytest.mark.parametrize("method", [None, tr.Descent(), tr.Evolution()])
@pytest.mark.parametrize(
    ("function", "bounds"),
    [
        pytest.param(
            lambda x: (x - 1) ** 2 - 1e-9 * (1 + (40 * x).exp()).log(), (-99, 99), id="overflow"
        ),
        pytest.param(lambda x: 1e40 * ((x - 1) ** 2 - 1), None, id="huge"),
        pytest.param(lambda x: (x - 1) ** 2 + (x - 1) ** 30, (-1e12, 1e12), id="wide-box"),
        pytest.param(lambda x: 1e4 * (x - 0.9999) - (x - 0.9999).log(), None, id="near-nan"),
    ],
)
def test_a_solved_problem_is_called_converged(function, bounds, method):
    cost = certain([2.0], function, torch.float64)
    result = tr.minimize(cost, NOTHING, MEAN, bounds=bounds, method=method, seed=0)
    assert result.status is tr.Status.CONVERGED and cost.x.item() == pytest.approx(1, abs=1e-2)


@every_method
def test_a_pole_is_not_called_converged(method):
    result = tr.minimize(
        certain([0.5], torch.log), NOTHING, MEAN, bounds=(0, 1), method=method, seed=0
    )
    assert result.status is not tr.Status.CONVERGED
