"""`CONVERGED` means a minimum, whatever the kinks, the units and the constants."""

import pytest
import torch

import torchrisk as tr
from examples import cart
from examples.hedge import daily_returns
from scripts.benchmarks.audit import Convex
from scripts.benchmarks.suite.smooth import Cart
from torchrisk.control import Rollout

from ..helpers import NOTHING, Cost, certain

MEAN = tr.Expectation()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_slice_of_the_audit(seed):
    result, excess = Convex.random(seed, most=25).solve(method=tr.Descent() if seed % 3 else None)
    assert result.status is tr.Status.CONVERGED and -1e-6 < excess < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "constant"), [(0, 0), (1, -0.022541), (2, 1)])
def test_a_narrow_valley_with_a_kink_for_its_floor(seed, constant):
    returns = daily_returns().to_numpy()[-2000:]
    cost = Cost(torch.full((20,), 0.05), lambda x, p: constant - p @ x + 100 * (x.sum() - 1).abs())
    result = tr.minimize(cost, returns, tr.CVaR(0.95), bounds=(0, 0.1), seed=seed)
    assert result.status is tr.Status.CONVERGED
    assert result.value - constant == pytest.approx(0.022541, rel=1e-3)


def test_with_too_many_variables_to_show_it_a_kink_is_not_called_a_minimum():
    prices = torch.rand(500)
    cost = certain(torch.full((500,), 0.002), lambda x: x @ prices + 1e4 * (x.sum() - 1).abs())
    result = tr.minimize(cost, NOTHING, MEAN, bounds=(0, 1), method=tr.Descent(), seed=0)
    assert result.status is not tr.Status.CONVERGED or result.value < prices.min() + 0.005
    smooth = certain(torch.zeros(500), lambda x: (1 + prices) * (x - prices).square())
    assert tr.minimize(smooth, NOTHING, MEAN, method=tr.Descent()).status is tr.Status.CONVERGED


@pytest.mark.parametrize("unit", [1e-4, 100, 1e4, 1e8])
def test_the_deeper_of_two_wells_in_any_unit(unit):
    def wells(x):
        return (
            -(-(((x / unit - 0.1) / 0.1) ** 2)).exp()
            - 2 * (-(((x / unit - 0.75) / 0.1) ** 2)).exp()
        )

    for seed in range(4):
        result = tr.minimize(certain([0.0], wells), NOTHING, MEAN, bounds=(0, unit), seed=seed)
        assert result.value == pytest.approx(-2, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_an_unbounded_cost_of_flat_pieces(seed):
    torch.manual_seed(seed)
    cost = Cost(torch.zeros(5), lambda x, p: (p[:, :4] @ x[:4] - x[0] * p[:, 4]).abs() - x.sum())
    result = tr.minimize(cost, torch.randn(200, 5), tr.CVaR(0.9), method=tr.Descent(), seed=0)
    assert result.status is tr.Status.UNBOUNDED


@pytest.mark.parametrize("seed", range(3))
def test_whole_numbers(seed):
    torch.manual_seed(seed)
    demand = torch.poisson(torch.tensor([20.0, 50, 200]).expand(1000, 3))
    cost = Cost(torch.ones(3), lambda x, p: (x.round() - 3 * x.round().minimum(p)).sum(1))
    result = tr.minimize(cost, demand, tr.CVaR(0.9), bounds=(0, 1000), seed=seed)
    assert len(result.history) < 2000 and "default method" not in result.message
    best = cost.x.detach().round()
    for move in torch.cat([torch.eye(3), -torch.eye(3)]):
        assert tr.CVaR(0.9)(cost.function(best + move, demand)) >= result.value - 1e-3


def test_the_defaults_advice_names_no_setting_of_a_stage():
    def chasing(x):  # It can always be lowered a little more, and has no gradient.
        return (torch.logspace(0, 6, 60) * x.detach().cumsum(0)).square()

    result = tr.minimize(certain(torch.ones(60), chasing), NOTHING, MEAN, seed=0)
    assert result.status is not tr.Status.CONVERGED
    assert not any(word in result.message for word in ("max_generations", "Descent", "spread"))


@pytest.mark.parametrize("valley", [False, True])
def test_a_population_of_many_variables_that_gathers_in_a_valley_says_so(valley):
    def cost(x):
        return (x - torch.linspace(0, 2, 50)).square().sum() + 100 * valley * (x.sum() - 50).abs()

    module = certain(torch.ones(50), lambda x: 1 + cost(x), torch.float64)
    result = tr.minimize(module, NOTHING, MEAN, method=tr.Evolution(), seed=0)
    assert (result.value > 1.1) == valley
    assert result.status is (tr.Status.STALLED if valley else tr.Status.CONVERGED)


@pytest.mark.parametrize("method", [None, tr.Descent(), tr.Evolution()])
@pytest.mark.parametrize("at", [2, "the end"])
def test_a_callback_that_changes_the_cost(method, at):
    def solve(callback):
        cost.target, cost.x.data = 1.0, torch.zeros(2)
        return tr.minimize(cost, NOTHING, MEAN, method=method, seed=0, callback=callback)

    def edit(record):
        if record.step == step:
            cost.target = 3.0

    cost = certain([0.0, 0.0], lambda x: (x - cost.target).square() + cost.target)
    step = len(solve(None).history) - 1 if at == "the end" else at
    result = solve(edit)
    assert result.value == pytest.approx(float(cost(NOTHING)[0].detach()))
    if at == "the end":
        assert result.status is tr.Status.STALLED and "changed the cost" in result.message
    else:
        assert result.status is tr.Status.CONVERGED and result.value == pytest.approx(6, abs=1e-3)


@pytest.mark.slow
def test_without_a_time_limit_a_network_is_not_put_to_thousands_of_passes():
    torch.manual_seed(0)
    cost, passes = cart.cart(), []
    cost.register_forward_hook(lambda *_: passes.append(1))
    result = tr.minimize(
        cost, Cart.draw(40), tr.CVaR(0.9), method=tr.Descent(tolerance=1e-2), seed=0
    )
    assert result.status is tr.Status.STALLED and "that is usual" in result.message
    assert len(passes) < 1000


@pytest.mark.filterwarnings("ignore:Cost cannot be batched")
@pytest.mark.parametrize("seed", range(12))
def test_a_start_on_a_clipped_plateau(seed):
    cost = Cost(0.0, lambda x, p: (min(max(x.item(), 5), 35) - p) ** 2)
    result = tr.minimize(cost, torch.linspace(20, 22, 20), MEAN, seed=seed)
    assert result.status is tr.Status.CONVERGED and result.value == pytest.approx(7 / 19, rel=1e-3)


@pytest.mark.parametrize("seed", [0, 3])
def test_the_exact_gain_of_a_regulator_has_converged(seed):
    torch.manual_seed(seed)
    gain, options = torch.nn.Linear(1, 1, bias=False), {"horizon": 30, "initial_state": lambda p: p}
    cost = Rollout(gain, lambda x, u, p: x + u, lambda x, u, p: (x * x + u * u)[:, 0], **options)
    assert tr.minimize(cost, torch.randn(100, 1), MEAN, seed=seed).status is tr.Status.CONVERGED
    assert gain.weight.item() == pytest.approx((1 - 5**0.5) / 2, abs=1e-3)


@pytest.mark.filterwarnings("ignore:Cost cannot be batched")
@pytest.mark.parametrize("gradient", [False, True])
def test_a_plateau_in_one_variable_of_two(gradient):
    def function(x, p):
        x = x if gradient else torch.tensor(x.tolist())
        return (x[0] - 1) ** 2 + (x[1].clamp(5, 35) - p) ** 2

    result = tr.minimize(Cost([0.0, 0.0], function), torch.linspace(20, 22, 20), MEAN, seed=0)
    assert result.value == pytest.approx(7 / 19, rel=1e-3)


@pytest.mark.filterwarnings("ignore:Cost cannot be batched")
@pytest.mark.parametrize("seed", [1, 4])
def test_a_variable_that_has_wandered_far_along_its_plateau(seed):
    cost = Cost([0.0, 0.0], lambda x, p: (x.detach().clamp(500, 2000) - p).square().sum(1) / 1e6)
    p = 1200 + 20 * torch.randn(60, 2)
    result = tr.minimize(cost, p, MEAN, seed=seed)
    assert result.value == pytest.approx(p.var(0, correction=0).sum().item() / 1e6, rel=1e-2)


# Each is 0 at its lowest, and level around 0.
PLATEAUS = {
    "far and narrow": (2, lambda x: (x.clamp(-30_010, -30_000) + 30_003) ** 2),
    "many": (60, lambda x: (x.clamp(5, 35) - 21) ** 2),
    "only together": (3, lambda x: (x.clamp(5, 35) - 21).square().max()),
    "a well": (2, lambda x: (x - 3).square().clamp(max=1)),
    "saturated": (2, lambda x: (x - 30).tanh() ** 2),
}


@pytest.mark.parametrize("name", PLATEAUS)
def test_a_descent_leaves_a_plateau(name):
    d, function = PLATEAUS[name]
    cost = certain(torch.zeros(d + 1), lambda x: (x[0] - 1) ** 2 + function(x[1:]).sum())
    assert tr.minimize(cost, NOTHING, MEAN, method=tr.Descent(), seed=0).value < 1e-3
