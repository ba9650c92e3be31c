"""Plans on which a quick descent alone ends short, and says that it has converged."""

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are
from scipy.optimize import linprog

import torchrisk as tr
from scripts.benchmarks.control_peers import hanging, swing
from torchrisk.control import StochasticMPC

ONE, MEAN, GOLDEN = torch.zeros(1, 1), tr.Expectation(), (1 + 5**0.5) / 2


def certain(dynamics, stage_cost, horizon, **options):
    return StochasticMPC(dynamics, stage_cost, ONE, MEAN, horizon=horizon, seed=0, **options)


@pytest.mark.parametrize(
    ("unit", "bounds"), [(1e4, None), (1e-4, None), (1e6, ([-5, -5e6], [5, 5e6]))]
)
def test_actions_in_very_different_units(unit, bounds):
    units = torch.tensor([1, unit])
    mpc = certain(
        lambda x, u, p: x + u / units,
        lambda x, u, p: (x.square() + (u / units).square()).sum(1),
        10,
        n_actions=2,
        bounds=bounds,
    )
    # The second action first matters once quick ends have come to be trusted.
    for state in torch.tensor([[1.0, 0], [0.9, 0], [0.8, 0], [1, 1], [-1, 2]]):
        assert (mpc.step(state) / units).tolist() == pytest.approx(-state / GOLDEN, abs=0.03)
        assert mpc.result.value == pytest.approx(GOLDEN * float(state @ state), rel=2e-3)


def test_it_goes_round_an_obstacle_that_lies_dead_ahead():
    def cost(x, u, p):
        depth = (0.25 - (x - torch.tensor([2.0, 0])).square().sum(1)).relu()
        way = (x - torch.tensor([4.0, 0])).square() + 0.1 * u.square()
        return way.sum(1) + 1000 * depth.square()

    mpc = certain(lambda x, u, p: x + 0.2 * u, cost, 15, n_actions=2, bounds=(-1, 1))
    state, total = torch.zeros(1, 2), 0
    for _ in range(30):
        action = mpc.step(state[0])[None]
        state, total = state + 0.2 * action, total + cost(state, action, ONE).item()
    assert total == pytest.approx(118, rel=0.01)


def test_a_start_whose_gradient_is_nan():
    mpc = certain(
        lambda x, u, p: x + 0.5 * (u - x.sqrt()),
        lambda x, u, p: (x - 1).square() + 0.01 * u.square(),
        10,
        bounds=(0, None),
    )
    assert mpc.step([0.0]).item() == pytest.approx(1.95, abs=0.02)
    assert mpc.result.value == pytest.approx(1.12, abs=0.005)


def test_a_plan_that_rides_a_kink():
    mpc = certain(
        lambda x, u, p: x + 0.2 * torch.cat([x[:, 1:], u], 1),
        lambda x, u, p: x.square().sum(1) + 0.1 * u[:, 0] ** 2 + 100 * (-0.3 - x[:, 1]).relu(),
        20,
        bounds=(-2, 2),
    )
    assert mpc.step([2.0, 0]).item() == pytest.approx(-1.5, abs=0.01)
    assert mpc.result.value == pytest.approx(48.43, rel=1e-3)


def test_a_stiff_penalty_against_a_linear_program():
    def cost(x, *_):
        return 2 - x + 1e5 * (x - 1).relu()

    drift, steps = 0.02 * torch.randn(50, 1), np.arange(1, 11)
    options = {"horizon": 10, "terminal_cost": cost, "bounds": (-0.5, 0.5), "seed": 0}
    mpc = StochasticMPC(lambda x, u, p: x + u + p, cost, drift, MEAN, **options)
    # The penalty is exact: no scenario passes 1.
    sums = np.tri(10)
    best = linprog(-sums.sum(0), sums, 1 - steps * drift.max().item(), bounds=(-0.5, 0.5))
    assert mpc.step([0.0]).item() == pytest.approx(0.5, abs=0.01)
    assert mpc.result.value == pytest.approx(22 + best.fun - 55 * drift.mean().item(), rel=0.01)


def test_a_pendulum_swings_up_though_every_solve_is_cut_short(monkeypatch):
    passes = []

    def charged(x, p):
        passes.append(None)
        return 0 * x[:, 0]

    monkeypatch.setattr("time.perf_counter", lambda: len(passes))
    mpc = certain(swing, hanging, 15, bounds=(-2, 2), terminal_cost=charged, time_limit=5)
    state, statuses = torch.tensor([[3.0, 0]]), []
    mpc.prepare(state[0])
    for _ in range(80):
        state = swing(state, mpc.step(state[0])[None])
        statuses.append(mpc.status)
    assert statuses.count(tr.Status.TIME_LIMIT) > 60
    assert state[0, 0].cos() > 0.95


def test_an_unstable_plant_is_solved_or_float64_is_advised(dtype):
    a, b = np.array([[2, 1, 0], [0, 1.2, 1], [0, 0, 0.5]]), np.eye(3)[:, 2:]
    riccati = solve_discrete_are(a, b, np.eye(3), np.eye(1))
    a, b, last = (torch.tensor(matrix, dtype=dtype) for matrix in (a, b, riccati))
    mpc = certain(
        lambda x, u, p: x @ a.T + u @ b.T,
        lambda x, u, p: x.square().sum(1) + u[:, 0] ** 2,
        20,
        terminal_cost=lambda x, p: (x @ last * x).sum(1),
    )
    mpc.step(torch.eye(3, dtype=dtype)[0])
    if dtype == torch.float64:
        assert mpc.status is tr.Status.CONVERGED
        assert mpc.result.value == pytest.approx(riccati[0, 0], rel=1e-3)
    else:
        assert mpc.status is tr.Status.STALLED and "Try float64" in mpc.result.message


def test_a_middle_of_the_bounds_that_overflows():
    mpc = certain(
        lambda x, u, p: x + 0.1 * (u - x**3),
        lambda x, u, p: x.square() + 0.1 * u.square(),
        20,
        bounds=(0, 1000),
    )
    assert mpc.step([1.0]) == 0 and mpc.status is tr.Status.CONVERGED
