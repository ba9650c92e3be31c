import numpy as np
import pytest
import torch
from scipy.optimize import linprog, lsq_linear

import torchrisk as tr
from examples import hedge
from scripts.benchmarks.peers import highs_hedge

from ..helpers import NOTHING, Cost, certain, plain_risk


@pytest.mark.parametrize("method", [None, tr.Descent()])
def test_hedge_reaches_the_linear_programs_optimum(method):
    returns = hedge.daily_returns()
    result = tr.minimize(
        hedge.Hedge(), returns, tr.CVaR(0.95), bounds=hedge.BOUNDS, method=method, seed=0
    )
    assert result.value == pytest.approx(0.05179768, rel=1e-4)


def test_subsamples_and_tails_lose_nothing_and_save_work():
    returns = (0.01 * torch.randn(60_000, 20) + 0.01 * torch.randn(60_000, 1)).double()
    short, full = (
        tr.minimize(
            hedge.Hedge(),
            returns,
            tr.CVaR(0.99),
            bounds=hedge.BOUNDS,
            method=tr.Descent(subsample=s),
            seed=0,
        )
        for s in (True, False)
    )
    assert short.value == pytest.approx(full.value, rel=5e-5)
    assert short.evaluations < full.evaluations / 2


def test_weights_count_as_repeats():
    returns, repeats = 0.01 * torch.randn(600, 20).double() + 0.01, torch.randint(0, 4, (600,))
    optimum = highs_hedge(returns.repeat_interleave(repeats, 0).numpy(), 0.9, hedge.BOUNDS)
    cost, options = (
        hedge.Hedge().double(),
        {"bounds": hedge.BOUNDS, "method": tr.Descent(), "seed": 0},
    )
    result = tr.minimize(cost, returns, tr.CVaR(0.9), weights=repeats, **options)
    assert result.value == pytest.approx(optimum, rel=5e-4)


def test_minimax_regression_against_a_linear_program():
    a, b = np.random.default_rng(0).normal(size=(200, 8)), np.random.default_rng(1).normal(size=200)
    rows = np.block([[a, -np.ones((200, 1))], [-a, -np.ones((200, 1))]])
    optimum = linprog([0] * 8 + [1], rows, np.concatenate([b, -b]), bounds=(None, None)).fun
    cost = Cost(torch.zeros(8), lambda x, p: (p[0] @ x - p[1]).abs(), torch.float64)
    result = tr.minimize(cost, (a, b), tr.WorstCase(), method=tr.Descent(), seed=0)
    assert result.value == pytest.approx(optimum, rel=5e-4)


@pytest.mark.parametrize("d", [20, 450])
def test_bounded_least_squares_against_scipy(d):
    a, b = (
        torch.randn(2 * d, d).double() * torch.logspace(0, 1, d),
        10 * torch.randn(2 * d).double(),
    )
    optimum = lsq_linear(a.numpy(), b.numpy(), (0, 0.1), tol=1e-12).cost / d
    cost = Cost(torch.zeros(d), lambda x, p: (p[0] @ x - p[1]) ** 2, torch.float64)
    result = tr.minimize(
        cost, (a, b), tr.Expectation(), bounds=(0, 0.1), method=tr.Descent(), seed=0
    )
    assert result.value == pytest.approx(optimum, rel=1e-5)


def test_variables_of_very_different_scale(dtype):
    scales = torch.logspace(-6, 6, 7, dtype=dtype)
    cost = certain(
        torch.zeros(7),
        lambda x: (x / scales - 1).square().sum() + (x / scales - 1).sum() ** 2,
        dtype,
    )
    tr.minimize(cost, NOTHING, tr.Expectation(), method=tr.Descent(), seed=0)
    assert (cost.x / scales).tolist() == pytest.approx([1] * 7, rel=1e-3)


def test_a_network_of_zeros_leaves_its_saddle():
    net = torch.nn.Sequential(torch.nn.Linear(1, 30), torch.nn.Tanh(), torch.nn.Linear(30, 1))
    cost = Cost([0.0], lambda x, p: (net(p) - p).square())
    cost.net = net.apply(lambda layer: [p.data.zero_() for p in layer.parameters()])
    p = torch.linspace(0, 1, 30)[:, None]
    assert tr.minimize(cost, p, tr.Expectation(), method=tr.Descent(60), seed=0).value < 1e-3


def test_var_is_near_the_best_on_a_grid():
    p, risk = torch.randn(400).exp(), tr.VaR(0.8)
    cost = Cost([6.0], lambda x, p: (x - p).abs())
    result = tr.minimize(cost, p, risk, method=tr.Descent(), seed=0)
    assert result.value == pytest.approx(plain_risk(cost, p, risk))
    assert result.value < 1.03 * risk((torch.linspace(0, 3, 3000)[:, None] - p).abs()).min()


def test_the_edge_of_a_nan_region_is_a_stall():
    cost = certain([0.0], lambda x: -x + 0 * (1 - x).sqrt().detach())
    result = tr.minimize(cost, NOTHING, tr.Expectation(), method=tr.Descent(), seed=0)
    assert result.status is tr.Status.STALLED and "bounds" in result.message


def test_without_memory_it_is_search_and_accelerate():
    cost = certain(
        [-1.2, 1.0], lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, torch.float64
    )
    assert (
        tr.minimize(cost, NOTHING, tr.Expectation(), method=tr.Descent(memory=0), seed=0).value
        < 1e-6
    )
