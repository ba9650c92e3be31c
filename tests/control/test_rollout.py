import math

import pytest
import torch
from torch import nn

import torchrisk as tr
from examples import cart
from torchrisk.control import Rollout, runge_kutta


def test_the_cart_against_a_plain_loop():
    cost, p = cart.cart().double(), cart.scenarios(3).double()
    path = cost.trajectory(p)
    for i, (m, k, x, v) in enumerate(p.tolist()):
        total = 0
        for t in range(40):
            u = cost.controller(torch.tensor([x, v], dtype=torch.float64)).item()
            assert [*path.states[i, t].tolist(), path.actions[i, t].item()] == pytest.approx(
                [x, v, u]
            )
            total += x**2 + 0.05 * u**2 + 200 * max(x - 0.1, 0) ** 2
            v += 0.1 * (2 * u + k - 0.1 * v) / m
            x += 0.1 * v
        assert cost(p)[i].item() == path.costs[i].item() == pytest.approx(total)
    assert path.states.shape == (3, 41, 2)


class Integral(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(-1.0))

    def forward(self, seen, total):
        return self.gain * (total + seen), total + seen


def test_memory_observation_disturbances_and_terminal_cost():
    cost = Rollout(
        Integral(),
        lambda x, u, wind: x + u + wind,
        lambda x, u, wind: u**2,
        horizon=2,
        initial_state=[1],
        terminal_cost=lambda x, p: 100 * x[:, 0],
        observe=lambda x, wind: 2 * x,
        at_step=lambda p, t: p[:, t, None],
        initial_memory=lambda p: torch.zeros(len(p), 1),
    )
    # u = -2 and x = 2, then u = -6 and x = 1.
    assert cost(torch.tensor([[3.0, 5.0]])).item() == 4 + 36 + 100
    result = tr.minimize(cost, torch.randn(20, 2), tr.CVaR(0.5), bounds=(-1, 1), seed=0)
    assert result.value < result.history[0].best


def test_only_the_controller_is_trained():
    plant = nn.Bilinear(1, 1, 1)
    plant.forward = lambda x, u, p: x + u + plant.bias
    cost = Rollout(
        nn.Linear(1, 1), plant, lambda x, u, p: x[:, 0] ** 2, horizon=3, initial_state=lambda p: p
    ).double()
    before = plant.bias.clone()
    result = tr.minimize(cost, torch.ones(4, 1), tr.Expectation(), seed=0)
    assert set(result.parameters) == {"controller.weight", "controller.bias"}
    assert result.value == pytest.approx(1) and torch.equal(plant.bias, before)
    assert plant.bias.dtype == torch.float64


def test_runge_kutta_is_of_fourth_order():
    def error(substeps):
        step = runge_kutta(lambda x, u, p: u - p * x, 0.5, substeps)
        return abs(step(torch.zeros(1, 1).double(), 1.0, 1.0).item() - (1 - math.exp(-0.5)))

    assert error(4) / error(8) == pytest.approx(16, rel=0.1)


def test_a_wrong_shape_names_the_function():
    cost = Rollout(
        nn.Linear(2, 1), cart.dynamics, lambda x, u, p: x, horizon=2, initial_state=[0, 0]
    )
    with pytest.raises(tr.InputError, match=r"stage_cost must return.*\(5,\).*\(5, 2\)"):
        cost(cart.scenarios(5))


def test_a_plant_module_follows_the_mode_and_keeps_its_buffers():
    class Plant(nn.BatchNorm1d):
        def forward(self, state, action, p):
            return super().forward(state + action + p)

    plant = Plant(1)
    cost = Rollout(nn.Linear(1, 1), plant, lambda x, u, p: u**2, horizon=2, initial_state=[0])
    tr.evaluate(cost, torch.randn(9, 1), tr.CVaR())
    assert plant.num_batches_tracked == 0 and plant.running_mean == 0
    cost.eval()
    assert not plant.training
